"""Ipopt on the formulation's value, gradient and Hessian, which are also what the grey box of its Pyomo model calls."""

from importlib.util import find_spec

import numpy as np

from mespmodels.formulations.core.arrays import Indices, PyomoModel, Sparse, Vector
from mespmodels.formulations.core.base import Formulation, Point
from mespmodels.formulations.core.errors import BackendError
from mespmodels.formulations.core.majorant import Tangent
from mespmodels.solvers.base import Backend, Request
from mespmodels.solvers.certify import certify, is_converged

# At a node the start is nearly right, and a few rough steps are all that is needed.
_AT_A_NODE = {
    "bound_push": 1e-3,
    "bound_frac": 1e-3,
    "bound_mult_init_method": "mu-based",
    "mu_init": 1e-4,
    "fast_step_computation": "yes",
    "min_refinement_steps": 0,
    "nlp_scaling_method": "none",
}
_STOPPED = (3, 5, 6, -1, -4, -5)  # by tiny steps or by a limit; every other status is a failure


@Formulation.pyomo_model.register
def _pyomo_model(formulation: Formulation) -> PyomoModel:
    from mespmodels.formulations.export.pyomo_model import build

    region, model = formulation.workspace.get("pyomo", (None, None))
    if region is not formulation.region:
        region, model = formulation.workspace["pyomo"] = formulation.region, build(formulation, formulation.region)
    return model


class _Program:
    """The relaxation as cyipopt calls it; Ipopt minimises."""

    def __init__(self, formulation: Formulation, request: Request) -> None:
        self._formulation, self._request, region = formulation, request, formulation.region
        self.lower, self.upper = region.lower.copy(), region.upper.copy()
        self.has_hessian = "hessian" in formulation.capabilities
        self._rows, self._columns, self._entries = np.zeros(region.n, np.intp), np.arange(region.n), np.ones(region.n)
        self.least = self.most = np.array([float(region.s)])
        if len(region.b):
            self._add_rows(*region.unit_rows)
        self._triangle = np.nonzero(np.tri(region.n if self.has_hessian else 1, dtype=bool))
        self._last: tuple[Vector, Tangent] | None = None
        self.sufficient: Vector | None = None  # a point that is good enough for a node of a search
        self.iterations = 0

    def _add_rows(self, A: Sparse, b: Vector) -> None:
        """A row on one variable becomes its bound: as a row, x = 0 would leave Ipopt no interior."""
        single = np.diff(A.indptr) == 1
        for row in np.flatnonzero(single):
            j, ends = A.indices[A.indptr[row]], np.sort([-np.inf, b[row]] / A.data[A.indptr[row]])
            self.lower[j], self.upper[j] = np.clip(ends, self.lower[j], self.upper[j])
        others = A[~single].tocoo()
        self._rows, self._columns = np.append(self._rows, 1 + others.row), np.append(self._columns, others.col)
        self._entries = np.append(self._entries, others.data)
        self.least = np.append(self.least, np.full(np.count_nonzero(~single), -np.inf))
        self.most = np.append(self.most, b[~single])

    def tangent_at(self, x: Vector) -> Tangent:
        x = x.clip(0, 1)
        if self._last is None or not np.array_equal(x, self._last[0]):
            self._last = x, self._formulation.tangent(x)
        return self._last[1]

    def _tangent(self, x: Vector) -> Tangent:
        if not np.isfinite((tangent := self.tangent_at(x)).value):
            import cyipopt

            raise cyipopt.CyIpoptEvaluationError
        return tangent

    def objective(self, x: Vector) -> float:
        return -float(self._tangent(x).value)

    def gradient(self, x: Vector) -> Vector:
        return -self._tangent(x).majorant.scores

    def constraints(self, x: Vector) -> Vector:
        return np.asarray(np.bincount(self._rows, self._entries * x[self._columns], len(self.most)), dtype=float)

    def jacobian(self, x: Vector) -> Vector:
        return self._entries

    def jacobianstructure(self) -> tuple[Indices, Indices]:
        return self._rows, self._columns

    def hessianstructure(self) -> tuple[Indices, Indices]:
        return self._triangle[0], self._triangle[1]

    def hessian(self, x: Vector, multipliers: Vector, weight: float) -> Vector:
        self._tangent(x)
        return -weight * self._formulation.hessian(np.clip(x, 0, 1))[self._triangle]

    def intermediate(self, mode: int, iteration: int, *progress: float) -> bool:
        self.iterations, request = iteration, self._request
        if self._last and request.cutoff > -np.inf:
            x, tangent = self._last
            bound, is_feasible = self._formulation.region.bound(tangent.majorant), progress[1] < request.tolerance
            if bound <= request.cutoff or (is_feasible and bound - tangent.value < request.leeway(tangent.value)):
                self.sufficient = x
        return self.sufficient is None and request.seconds_left() > 0


class Ipopt(Backend):
    name = "ipopt"
    needs = ("smooth",)
    install = "conda install -c conda-forge cyipopt, or pip install cyipopt where Ipopt is there (docs/install.md)"
    description = "Ipopt, through cyipopt"

    def available(self) -> bool:
        return find_spec("cyipopt") is not None

    def memory(self, formulation: Formulation) -> float:
        return 100.0 * formulation.region.n**2 if "hessian" in formulation.capabilities else 0.0

    def cost(self, formulation: Formulation) -> float:
        return 0.01 + 2e-8 * formulation.region.n**3

    def solve(self, formulation: Formulation, request: Request) -> Point:
        from mespmodels.solvers.ipopt.binding import run

        region = formulation.region
        if not 0 < region.left < len(region.free):
            return Point(region.centre(), formulation.tangent(region.centre()).value)
        program = _Program(formulation, request)
        own = {"tol": request.tolerance / 100, "jac_c_constant": "yes", "jac_d_constant": "yes"}
        if request.session is not None and request.start is not None:
            own |= _AT_A_NODE
        report = run(program, region.centre() if request.start is None else request.start.x, own, request.options)
        x = report.x if program.sufficient is None else program.sufficient
        solved = report.solved or program.sufficient is not None
        point = Point(x, program.tangent_at(x).value, converged=solved, iterations=program.iterations)
        # Ipopt can also fail at the optimum itself, where the rows leave it no interior.
        if not (solved or report.status in _STOPPED or is_converged(formulation, certify(formulation, point))):
            raise BackendError(report.message)
        return point
