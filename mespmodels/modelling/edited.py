"""A formulation under a user's edits: solved and exported at the scale that is best for them."""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mespmodels.bound_result import Bound
from mespmodels.engines import lending  # noqa: F401  (registers it)
from mespmodels.formulations.core.arrays import Expression, PyomoModel, Vector
from mespmodels.formulations.core.base import ConicModel, Formulation, Point
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.threads import one_blas_thread
from mespmodels.formulations.export.cvxpy_model import is_dual
from mespmodels.formulations.export.edits import Edits
from mespmodels.solvers.base import Request
from mespmodels.solvers.certify import Certified, certify, is_converged
from mespmodels.solvers.conic import models as conic_models
from mespmodels.solvers.dispatch import Dispatcher
from mespmodels.tuning.recipe import Method


class Edited:
    def __init__(self, formulation: Formulation, x: Expression | None) -> None:
        self.formulation, self.edits, self._on_own_x = formulation, Edits(formulation, x), x is not None
        self._tuned_at: int | None = None  # the version of the edits for which the scale is at its best
        self._exported: tuple[tuple[int, int], ConicModel] | None = None
        self._objective_is_out = False

    def __getstate__(self) -> dict[str, object]:
        """Without the cvxpy problem, which may hold a solver's native memory."""
        return vars(self) | {"_exported": None, "_objective_is_out": False}

    @property
    def is_tuned(self) -> bool:
        return self._tuned_at == self.edits.version

    def _solve(self, method: Method) -> tuple[Certified, Dispatcher]:
        with one_blas_thread():
            found, dispatcher = method.solve(self.formulation, Request(), tuned=self.is_tuned)
        # A scale that one call's options led to must not pass for the best in the next.
        is_best = found.scale_found and not method.options.get(dispatcher.backend.name)
        self._tuned_at = self.edits.version if is_best else None
        return found, dispatcher

    def _tune(self) -> None:
        """Set the scale to its best, so that solving the exported model gives the bound."""
        self.edits.apply()
        if not self.is_tuned and len(self.formulation.log_scale):
            self._solve(Method())

    def bound(self, method: Method) -> Bound:
        began = time.perf_counter()
        self.edits.apply()
        found, dispatcher = self._solve(method)
        return self._reported(found, dispatcher.backend.name, dispatcher.reason, began)

    def bound_at(self, x: Vector) -> Bound:
        began, formulation = time.perf_counter(), self.formulation
        if "smooth" not in formulation.capabilities:
            raise InputError(f"A point x alone gives no dual point of the {formulation.name} bound. Use bound().")
        self._tune()
        if ((x < formulation.region.lower - 1e-6) | (x > formulation.region.upper + 1e-6)).any():
            raise InputError("x must lie between 0 and 1, and agree with the variables that are forced in or out.")
        with one_blas_thread(), np.errstate(all="ignore"):
            found = certify(formulation, Point(x))
            if found.anchor is None or np.abs(found.anchor.x - x).max() > 1e-5:
                raise InputError(f"The {formulation.name} relaxation is not finite at this x. Give another point.")
            found = replace(found, point=replace(found.point, value=formulation.value(found.point)))
        return self._reported(found, "none", "the point was given", began)

    def _reported(self, found: Certified, backend: str, reason: str, began: float) -> Bound:
        formulation, point, own_dual = self.formulation, found.point, {}
        with one_blas_thread():
            converged = is_converged(formulation, found)
            if formulation.shows_dual and found.value > -np.inf and found.anchor is not None:
                with suppress(np.linalg.LinAlgError, KeyError):
                    own_dual = formulation.dual(found.anchor)
        point.x.flags.writeable = False
        tau = formulation.region.count_price(found.majorant.scores)
        self.edits.load(point if found.value > -np.inf else None, found.multipliers, tau)
        return Bound(
            name=formulation.name,
            value=float(found.value),
            primal_value=float(point.value),
            backend=backend,
            reason=reason,
            converged=converged,
            seconds=time.perf_counter() - began,
            x=point.x,
            parameters=formulation.parameters() | formulation.notes,
            majorant=found.majorant,
            _region=formulation.region,
            _certified=found,
            _own_dual=own_dual,
        )

    def _require(self, capability: str, what: str) -> None:
        if capability not in self.formulation.capabilities:
            forms = {"conic": "to_cvxpy()", "smooth": "to_pyomo()"}
            others = " or ".join(call for needed, call in forms.items() if needed in self.formulation.capabilities)
            raise InputError(f"The {self.formulation.name} bound has no {what} form. Use {others or 'bound()'}.")

    def conic(self) -> ConicModel:
        self._require("conic", "cvxpy")
        self._tune()
        edits, formulation = self.edits, self.formulation
        key = edits.version, edits.additions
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

    def objective(self) -> Expression:
        objective = self.conic().problem.objective.expr
        self._objective_is_out = True
        return objective

    def pyomo(self, algebraic: bool) -> PyomoModel:
        if is_dual(self.formulation):
            name = self.formulation.name
            raise InputError(
                f"The {name} bound has no Pyomo form, since its objective is not smooth. Use to_cvxpy(), or "
                f"formulate {name.replace('dfact', 'ddfact')}, which is its dual and has the same value."
            )
        self._require("algebraic" if algebraic else "smooth", "algebraic Pyomo" if algebraic else "Pyomo")
        if not self.edits.has_pyomo(algebraic):
            self._tune()
        elif not algebraic:
            with suppress(InputError):  # an edit that only Pyomo's solvers can take leaves the scale as it is
                self._tune()
        with one_blas_thread():
            return self.edits.to_pyomo(algebraic)
