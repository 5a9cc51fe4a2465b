"""What a user calls on a model."""

import copy
from dataclasses import replace
from typing import Self

from numpy.typing import ArrayLike

from mespmodels.bound_result import Bound
from mespmodels.config import Config, ConfigSource
from mespmodels.formulations.core.arrays import Constraint, Expression, PyomoModel
from mespmodels.formulations.core.base import Formulation
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.threads import one_blas_thread
from mespmodels.modelling import presentation
from mespmodels.modelling.edited import Edited
from mespmodels.modelling.problem import as_edited
from mespmodels.problems.base import Problem
from mespmodels.tuning.recipe import Recipe


class Model:
    """One relaxation of one problem. Make it with `formulate`.

    Whatever is added to it, or changed in its Pyomo form, counts in `bound` and in `mespmodels.solve`, or is refused
    by name. A copy or a pickle has the edits so far, on variables of its own.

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
        self._edited = Edited(self.formulation, x)

    def __copy__(self) -> Self:
        """A shallow copy would pass its edits on to the original."""
        return copy.deepcopy(self, {id(self.problem): self.problem})

    @property
    def name(self) -> str:
        """The bound's name."""
        return self.formulation.name

    @property
    def x(self) -> Expression:
        """The cvxpy variable of the n shares. In dfact it is a multiplier, and serves `add_constraint` alone."""
        return self._edited.edits.x

    @property
    def X(self) -> Expression:
        """In bqp, the cvxpy matrix that stands for xx'. Other bounds raise InputError."""
        return self._edited.edits.X

    @property
    def objective(self) -> Expression:
        """The cvxpy expression to maximise under `constraints`; in dfact, to minimise."""
        return self._edited.objective()

    @property
    def constraints(self) -> list[Constraint]:
        """A new list of the cvxpy constraints: the count, the box, the rows, the bound's own, and those added."""
        return list(self._edited.conic().problem.constraints)

    def to_cvxpy(self) -> Expression:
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
        return self._edited.conic().problem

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
        return self._edited.pyomo(bool(algebraic))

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
        self._edited.edits.add(constraint)
        return self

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
        return self._edited.bound(self._settings(config).method(self._recipe.names, backend))

    def bound_at(self, x: ArrayLike) -> Bound:
        """The bound and the dual point that a point of your own gives, at the model's scale.

        Parameters
        ----------
        x : array
            A share from 0 to 1 for each variable. It need not meet the count or the rows.

        Returns
        -------
        Bound
            Its `primal_value` is the relaxation's objective at x, and `dual` and `fix` come from the tangent there.

        Raises
        ------
        InputError
            If the relaxation is not finite at x, or has variables besides x, as bqp does.

        Examples
        --------
        >>> found = mm.formulate(mm.MESP(np.diag([1.0, 2.0, 4.0]), 2), "ddfact").bound_at([0, 1, 1])
        >>> round(float(np.exp(found.value)), 6), found.dual["Theta"].shape
        (8.0, (3, 3))
        """
        return self._edited.bound_at(self.problem.labels.vector(x, "x", complete=True))

    def _settings(self, config: ConfigSource) -> Config:
        if config is None:
            return self.config
        settings = Config.load(config)
        for name, own in settings.keywords(self._recipe.names).items():
            for key, value in own.items():
                if repr(value) != repr(self._recipe.keywords.get(name, {}).get(key)):
                    raise InputError(f"The config sets {key} of {name}, but this model is built. Pass it to formulate.")
        return settings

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
        settings, problem = self._settings(config), as_edited(self.problem, self._edited.edits)
        # A mask that was searched for at the root is kept, where there is just one.
        mask = self.formulation.notes.get("mask", self._recipe.mask)
        return problem, replace(self._recipe, mask=mask, cuts=self._edited.edits.cuts), settings

    def __repr__(self) -> str:
        return presentation.as_text(self.problem, self._edited)

    def _repr_latex_(self) -> str:
        return presentation.as_latex(self.formulation)

    def _repr_html_(self) -> str:
        return presentation.as_html(self.problem, self._edited)
