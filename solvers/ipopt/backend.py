"""Ipopt on the formulation's own Pyomo model, through cyipopt.

Pyomo's own route to cyipopt needs a compiled library that no wheel ships, so the model's rows and its grey
box are handed over here.
"""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np

from mespmodels.formulations.core.arrays import PyomoModel, Vector
from mespmodels.formulations.core.base import Formulation, Point
from mespmodels.formulations.core.errors import BackendError, InputError
from mespmodels.solvers.base import Backend, Request
from mespmodels.solvers.certify import certify, is_converged

_OPTIONS = {
    "option_file_name": "",  # or an ipopt.opt in the working folder would overrule everything
    "print_level": 0,
    "sb": "yes",
    "bound_relax_factor": 0.0,  # or x goes negative
    "max_iter": 1000,
    "mu_strategy": "adaptive",
    "limited_memory_max_history": 30,
}
_INVALID_OPTION = -12
_SOLVED = (0, 1)
_STOPPED = (3, 5, 6, -1, -4, -5)  # by tiny steps or by a limit; every other status is a failure


@Formulation.pyomo_model.register
def _pyomo_model(formulation: Formulation) -> PyomoModel:
    from mespmodels.formulations.export.pyomo_model import build

    region, model = formulation.workspace.get("pyomo", (None, None))
    if region is not formulation.region:
        region, model = formulation.workspace["pyomo"] = formulation.region, build(formulation, formulation.region)
    return model


def run(problem: Any, start: Vector, options: Mapping[str, Any]) -> tuple[Vector, dict[str, Any]]:
    """Solve a cyipopt problem quietly, under these options over our own."""
    for key, value in {**_OPTIONS, **options}.items():
        try:
            problem.add_option(key, value.item() if isinstance(value, np.generic) else value)
        except TypeError as error:
            raise InputError(f"Ipopt refused the option {key} = {value!r}. Mend it in the config.") from error
    x, report = problem.solve(start)
    if report["status"] == _INVALID_OPTION:
        raise InputError(
            "Ipopt refused its options; one may name a linear solver that this build lacks. Mend them in the config."
        )
    return x, report


def message(report: Mapping[str, Any]) -> str:
    text = report["status_msg"]
    return f"{(text.decode() if isinstance(text, bytes) else text).rstrip('.')} (status {report['status']})"


class _Callbacks:
    """The Pyomo model as cyipopt calls it; Ipopt minimises."""

    def __init__(self, grey_box: Any, A: Any, request: Request) -> None:
        self._box, self._A, self._entries, self._request = grey_box, A, A.tocoo(), request
        self._x: Vector | None = None
        self.iterations = 0
        if grey_box.has_hessian:
            self.hessian = self._hessian

    def _at(self, x: Vector) -> Any:
        import cyipopt

        if self._x is None or not np.array_equal(x, self._x):
            self._x = x.copy()
            self._box.set_input_values(x)
        if not np.isfinite(self._box.evaluate_outputs()[0]):
            raise cyipopt.CyIpoptEvaluationError
        return self._box

    def objective(self, x: Vector) -> float:
        return -float(self._at(x).evaluate_outputs()[0])

    def gradient(self, x: Vector) -> Any:
        return -self._at(x).evaluate_jacobian_outputs().data

    def constraints(self, x: Vector) -> Any:
        return self._A @ x

    def jacobian(self, x: Vector) -> Any:
        return self._entries.data

    def jacobianstructure(self) -> Any:
        return self._entries.row, self._entries.col

    def _hessian(self, x: Vector, multipliers: Vector, weight: float) -> Any:
        self._box.set_output_constraint_multipliers([-weight])
        return self._at(x).evaluate_hessian_outputs().data

    def intermediate(self, mode: int, iteration: int, *progress: float) -> bool:
        self.iterations = iteration
        return self._request.seconds_left() > 0


class Ipopt(Backend):
    name = "ipopt"
    needs = ("smooth",)
    install = "conda install -c conda-forge cyipopt, or pip install cyipopt where Ipopt is there (docs/install.md)"
    description = "Ipopt on the Pyomo model, through cyipopt"

    def available(self) -> bool:
        return find_spec("cyipopt") is not None

    def memory(self, formulation: Formulation) -> float:
        return 100.0 * formulation.region.n**2 if "hessian" in formulation.capabilities else 0.0

    def cost(self, formulation: Formulation) -> float:
        return 0.05 + 2e-8 * formulation.region.n**3

    def solve(self, formulation: Formulation, request: Request) -> Point:
        import cyipopt

        from mespmodels.formulations.export.pyomo_edits import linear_rows

        region, model = formulation.region, formulation.pyomo_model()
        if not 0 < region.left < len(region.free):
            return Point(region.centre(), formulation.tangent(region.centre()).value)
        A, least, most = linear_rows(model, [model.cardinality, *model.side.values()])
        lower, upper = region.lower.copy(), region.upper.copy()
        # A row on one variable becomes its bound: as a row, x = 0 would leave Ipopt no interior.
        single = np.diff(A.indptr) == 1
        for row in np.flatnonzero(single):
            j, ends = A.indices[A.indptr[row]], np.sort([least[row], most[row]] / A.data[A.indptr[row]])
            lower[j], upper[j] = np.clip(ends, lower[j], upper[j])
        A, least, most = A[~single], least[~single], most[~single]
        grey_box = model.relaxation.get_external_model()
        callbacks = _Callbacks(grey_box, A, request)
        problem = cyipopt.Problem(len(lower), len(least), callbacks, lower, upper, least, most)
        options = {
            "tol": request.tolerance / 100,
            "jac_c_constant": "yes",
            "jac_d_constant": "yes",
            "hessian_approximation": "exact" if grey_box.has_hessian else "limited-memory",
        }
        x, report = run(
            problem, region.centre() if request.start is None else request.start.x, options | dict(request.options)
        )
        solved = report["status"] in _SOLVED
        # After a failure Ipopt reports an objective of zero.
        value = -float(report["obj_val"]) if solved else formulation.tangent(np.clip(x, 0, 1)).value
        point = Point(x, value, converged=solved, iterations=callbacks.iterations)
        # Ipopt can also fail at the optimum itself, where the rows leave it no interior.
        if (
            not solved
            and report["status"] not in _STOPPED
            and not is_converged(formulation, certify(formulation, point))
        ):
            raise BackendError(message(report))
        return point
