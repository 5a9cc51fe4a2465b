"""A bound as a model: to inspect, to export, to edit, and to solve as edited."""

import copy
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from mespmodels.bound_result import Bound
from mespmodels.config import Config, ConfigSource
from mespmodels.engines import lending  # noqa: F401  (registers it)
from mespmodels.formulations.core.arrays import IN, OUT, Constraint, Expression, PyomoModel
from mespmodels.formulations.core.base import ConicModel, Formulation
from mespmodels.formulations.core.cuts import Cuts
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.core.threads import one_blas_thread
from mespmodels.formulations.export.cvxpy_model import is_dual
from mespmodels.formulations.export.edits import Edits
from mespmodels.formulations.instances.base import Instance
from mespmodels.problems.base import Problem
from mespmodels.solvers.base import Request
from mespmodels.solvers.certify import Certified, is_converged
from mespmodels.solvers.conic import models as conic_models
from mespmodels.solvers.dispatch import Dispatcher
from mespmodels.text import for_html, printable
from mespmodels.tuning.recipe import Method, Recipe


class Model:
    """One relaxation of one problem. Make it with `formulate`.

    Whatever is added to it, or changed in its Pyomo form, counts in `bound` and in `mespmodels.solve`, or is refused
    by name.

    Parameters
    ----------
    problem : Problem
        What is bounded; kept as the attribute `problem`.
    recipe : Recipe
        The bound's name, scaling, complement, mask and keywords.
    config : Config
        The settings that choose its back end.
    x : cvxpy expression, optional
        The caller's own variable, to build the bound on.

    Attributes
    ----------
    formulation : Formulation
        The bound's mathematics on plain arrays.

    Examples
    --------
    >>> model = mm.formulate(mm.MESP(np.diag([1.0, 2.0, 4.0]), 2), "ddfact")
    >>> model = model.add_constraint(model.x[1] + model.x[2] <= 1)
    >>> mm.solve(model).indices
    (0, 2)
    """

    def __init__(self, problem: Problem, recipe: Recipe, config: Config, x: Expression | None = None) -> None:
        self.problem, self._recipe, self.config = problem, recipe, config
        with one_blas_thread():
            self.formulation: Formulation = recipe.build(problem.instance)
        self._edits, self._on_own_x = Edits(self.formulation, x), x is not None
        self._tuned_at: int | None = None  # the version of the edits for which the scale is at its best
        self._exported: tuple[tuple[int, int], ConicModel] | None = None
        self._additions, self._objective_is_out = 0, False

    @property
    def name(self) -> str:
        """The bound's name."""
        return self.formulation.name

    @property
    def x(self) -> Expression:
        """The cvxpy variable of the n shares. In dfact it is a multiplier, and serves `add_constraint` alone."""
        return self._edits.x

    @property
    def X(self) -> Expression:
        """In bqp, the cvxpy matrix that stands for xx'. Other bounds raise InputError."""
        return self._edits.X

    @property
    def objective(self) -> Expression:
        """The cvxpy expression to maximise under `constraints`; in dfact, to minimise."""
        objective = self._conic().problem.objective.expr
        self._objective_is_out = True
        return objective

    @property
    def constraints(self) -> list[Constraint]:
        """A new list of the cvxpy constraints: the count, the box, the rows, the bound's own, and those added."""
        return list(self._conic().problem.constraints)

    def _require(self, capability: str, what: str) -> None:
        if capability not in self.formulation.capabilities:
            forms = {"conic": "to_cvxpy()", "smooth": "to_pyomo()"}
            others = [call for needed, call in forms.items() if needed in self.formulation.capabilities]
            raise InputError(f"The {self.name} bound has no {what} form. Use {' or '.join(others) or 'bound()'}.")

    def _tune(self) -> None:
        """Set the scale to its best, so that solving the exported model gives the bound."""
        self._edits.apply()
        if self._tuned_at != self._edits.version and len(self.formulation.log_scale):
            self._solve(Method())

    def _conic(self) -> ConicModel:
        self._require("conic", "cvxpy")
        self._tune()
        edits, formulation, key = self._edits, self.formulation, (self._edits.version, self._additions)
        if self._exported is None or self._exported[0] != key:
            if type(formulation).levels_at is not Formulation.levels_at:  # a plug-in whose own model has levels
                formulation.levels = formulation.levels_at(self._solve(Method())[0].point.x)
            # An objective that the user holds must go on fitting the constraints that are handed out later.
            earlier = self._exported[1] if self._exported and self._objective_is_out else None
            reused = None
            if earlier and np.array_equal(earlier.region.state, formulation.region.state):
                reused = earlier.declaration if edits.has_hidden_variables(earlier.declaration) else None
            with one_blas_thread():
                model = edits.to_cvxpy(reused)
            self._exported = key, model
            if not (reused or self._on_own_x or edits.cuts or len(formulation.levels_at(formulation.start()))):
                conic_models.keep(model, formulation, any_scale=False)
        return self._exported[1]

    def to_cvxpy(self) -> Any:
        """The relaxation as a cvxpy problem, exact under any convex constraints that you add to it.

        Returns
        -------
        cvxpy.Problem
            At the best scale. Its only parameters are those of added constraints. A cvxpy problem cannot change, so
            ask again after `add_constraint`.

        Raises
        ------
        InputError
            If the bound has no conic form.

        Examples
        --------
        >>> problem = mm.formulate(mm.MESP(np.diag([1.0, 1.0, np.e]), 2), "ddfact").to_cvxpy()
        >>> round(float(problem.solve(solver="CLARABEL")), 4)
        1.0
        """
        return self._conic().problem

    def to_pyomo(self, *, algebraic: bool = False) -> PyomoModel:
        """The relaxation as a Pyomo model, the same object at each call. See docs/models.md for its components.

        Parameters
        ----------
        algebraic : bool
            For linx, natural and nlp: plain Pyomo expressions through a Cholesky factor, which any solver of .nl files
            takes. Otherwise the objective is a grey box, for `SolverFactory("mespmodels")`.

        Returns
        -------
        pyomo.environ.ConcreteModel

        Raises
        ------
        InputError
            If the bound has no such form.

        Examples
        --------
        >>> model = mm.formulate(mm.MESP(np.diag([1.0, 1.0, np.e]), 2), "ddfact")
        >>> model.to_pyomo().x[2].fix(0)
        >>> round(model.bound().value, 4)
        0.0
        """
        from mespmodels.modelling import pyomo_solver  # noqa: F401  (registers it with Pyomo)

        if is_dual(self.formulation):
            raise InputError(
                f"The {self.name} bound has no Pyomo form, since its objective is not smooth. Use to_cvxpy(), or "
                f"formulate {self.name.replace('dfact', 'ddfact')}, which is its dual and has the same value."
            )
        self._require("algebraic" if algebraic else "smooth", "algebraic Pyomo" if algebraic else "Pyomo")
        if not self._edits.has_pyomo(bool(algebraic)):
            self._tune()
        elif not algebraic:
            with suppress(InputError):  # an edit that only Pyomo's solvers can take leaves the scale as it is
                self._tune()
        with one_blas_thread():
            return self._edits.to_pyomo(bool(algebraic))

    def add_constraint(self, constraint: Constraint | list[Constraint]) -> Self:
        """Add linear constraints, which the certificate and the search then respect.

        Parameters
        ----------
        constraint : constraint or list of them
            In cvxpy on `x`, and in bqp on `X` too; or in Pyomo on `to_pyomo().x`. A cvxpy Parameter is read anew at
            each `bound`, which also sets the constraint's `dual_value`.

        Returns
        -------
        Model
            This one.

        Raises
        ------
        InputError
            If one is not linear, or mentions another variable. None is added then.

        Examples
        --------
        >>> model = mm.formulate(mm.MESP(np.diag([1.0, np.e]), 1), "diagonal")
        >>> cap = model.x[1] <= 0.25
        >>> round(model.add_constraint([cap]).bound().value, 4), round(float(cap.dual_value), 4)
        (0.25, 1.0)
        """
        self._edits.add(constraint)
        self._additions += 1
        return self

    def _solve(self, method: Method) -> tuple[Certified, Dispatcher]:
        with one_blas_thread():
            solved = method.solve(self.formulation, Request(), tuned=self._tuned_at == self._edits.version)
        self._tuned_at = self._edits.version if solved[0].scale_found else None
        return solved

    def bound(self, backend: str | None = None, *, config: ConfigSource = None) -> Bound:
        """Solve the model as it stands, certify the result, and load x and the duals into its cvxpy and Pyomo objects.

        Parameters
        ----------
        backend : str, optional
            By default the configured one.
        config : mapping, path or Config, optional
            In place of the model's own, for the back end and its options.

        Returns
        -------
        Bound

        Raises
        ------
        InputError
            If the Pyomo model has an edit that a certified bound cannot take, such as another objective.
        BackendError
            If the back end is missing, unsuitable or fails.

        Examples
        --------
        >>> mm.formulate(mm.MESP(np.eye(4) + 1, 2), "linx").bound("admm").converged
        True
        """
        began = time.perf_counter()
        self._edits.apply()
        settings = self.config if config is None else Config.load(config)
        if config is not None:
            self._require_same_keywords(settings)
        found, dispatcher = self._solve(settings.method(self._recipe.names, backend))
        formulation, point, own_dual = self.formulation, found.point, {}
        with one_blas_thread():
            converged = is_converged(formulation, found)
            if formulation.shows_dual and found.value > -np.inf and found.anchor is not None:
                with suppress(np.linalg.LinAlgError, KeyError):
                    own_dual = formulation.dual(found.anchor)
        point.x.flags.writeable = False
        tau = formulation.region.count_price(found.majorant.scores)
        self._edits.load(point if found.value > -np.inf else None, found.multipliers, tau)
        return Bound(
            name=self.name,
            value=float(found.value),
            primal_value=float(point.value),
            backend=dispatcher.backend.name,
            reason=dispatcher.reason,
            converged=converged,
            seconds=time.perf_counter() - began,
            x=point.x,
            parameters=formulation.parameters() | formulation.notes,
            majorant=found.majorant,
            _region=formulation.region,
            _certified=found,
            _own_dual=own_dual,
        )

    def _require_same_keywords(self, settings: Config) -> None:
        for name, own in settings.keywords(self._recipe.names).items():
            for key, value in own.items():
                if repr(value) != repr(self._recipe.keywords.get(name, {}).get(key)):
                    raise InputError(f"The config sets {key} of {name}, but this model is built. Pass it to formulate.")

    def as_search(self, config: ConfigSource = None) -> tuple[Problem, Recipe, Config]:
        """What `mespmodels.solve` needs to search on this model.

        Parameters
        ----------
        config : mapping, path or Config, optional
            In place of the model's own.

        Returns
        -------
        tuple
            The problem as edited, the recipe of the bound to solve at each node, and the settings.
        """
        settings = self.config if config is None else Config.load(config)
        if config is not None:
            self._require_same_keywords(settings)
        self._edits.apply()
        (rows, adding), cuts, problem = self._edits.side_constraints(), self._edits.cuts, self.problem
        if not adding and getattr(problem.instance, "conflicts", None) is not None:
            raise InputError(
                "The rows in 'side' that state the graph were changed. Change the problem's edges instead."
            )
        if len(rows.b) or not adding or cuts:
            problem = copy.copy(problem)
            del problem.__dict__["instance"]
            A = sparse.vstack([problem.A, rows.A], format="csr") if adding else rows.A
            problem._set(A=A, b=np.concatenate([problem.b, rows.b]) if adding else rows.b)
        if cuts:
            data = [*problem._defining_arrays(), cuts.rows.indptr, cuts.rows.indices, cuts.rows.data]
            problem._set(_build=partial(_under_cuts, self.problem, cuts), _defining_arrays=data.copy)
        # A mask that was searched for at the root is kept, where there is just one.
        mask = self.formulation.notes.get("mask", self._recipe.mask)
        return problem, replace(self._recipe, mask=mask, cuts=cuts), settings

    def _figures(self) -> list[str]:
        lines = []
        try:
            self._edits.apply()
        except InputError as error:
            lines.append(printable(f"Not every edit is shown. {error}"))
        formulation, region = self.formulation, self.formulation.region
        sizes = [f"n = {region.n}", f"s = {region.s}", f"side constraints: {len(region.b)}"]
        sizes += [f"cuts: {self._edits.cuts.rows.shape[0]}"] if self._edits.cuts else []
        sizes += [f"fixed in: {(region.state == IN).sum()}", f"fixed out: {(region.state == OUT).sum()}"]
        if orders := formulation.cone_orders():
            sizes.append(f"semidefinite cones of order at most {', '.join(map(str, orders))}")
        values = formulation.parameters() | formulation.notes
        shown = "; ".join(f"{printable(name)} = {_brief(value)}" for name, value in values.items())
        if len(formulation.log_scale) and self._tuned_at != self._edits.version:
            shown += "  (the scale is where its search will start; bound() or an export finds the best)"
        return ["; ".join([*sizes, f"scaling: {formulation.scaling}"]), *([shown] if values else []), *lines]

    def __repr__(self) -> str:
        figures = self._figures()
        lines = [f"The {self.name} bound of {self.problem!r}", self.formulation.mathematics]
        if not self.formulation.mathematics.startswith("minimise"):
            lines[1] = f"maximise    {lines[1]}"
            rows = ",  Ax <= b" if len(self.formulation.region.b) else ""
            lines.append(f"subject to  sum(x) = s,  0 <= x <= 1{rows}")
        return "\n".join([*lines, *figures])

    def _repr_latex_(self) -> str:
        latex = self.formulation.latex
        if not latex.startswith(r"\min"):
            latex = rf"\max\;{latex}\quad\text{{s.t.}}\quad e^\top x={self.problem.s},\;0\le x\le e,\;Ax\le b"
        return f"$${latex}$$"

    def _repr_html_(self) -> str:
        title = f"<p>The <b>{for_html(self.name)}</b> bound of {for_html(repr(self.problem))}</p>"
        body = self._repr_latex_() if self.formulation.latex else f"<pre>{for_html(self.formulation.mathematics)}</pre>"
        return f"{title}<div>{body}</div>" + "".join(f"<p>{for_html(line)}</p>" for line in self._figures())


def _under_cuts(problem: Problem, cuts: Cuts, region: Region) -> Instance:
    return problem._build(replace(region, cuts=cuts))


def _brief(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if not isinstance(value, np.ndarray) or not value.size or value.dtype.kind not in "fiu":
        return printable(value)
    if value.ndim > 1:
        return f"a {' x '.join(map(str, value.shape))} matrix"
    if len(value) > 4 and value.min() == value.max():
        return f"{value.min():.6g} throughout"
    return f"[{', '.join(f'{v:.6g}' for v in value)}]" if len(value) <= 4 else f"{value.min():.6g} to {value.max():.6g}"
