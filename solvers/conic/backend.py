"""Any cvxpy solver with semidefinite and exponential cones, on the formulation's own cvxpy problem."""

import itertools
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.metadata import metadata
from importlib.util import find_spec
from typing import TypeAlias, cast

import numpy as np
from scipy import sparse

from mespmodels.formulations.core.arrays import Expression, Vector
from mespmodels.formulations.core.base import Formulation, Point
from mespmodels.formulations.core.errors import BackendError
from mespmodels.formulations.export.cvxpy_model import is_dual
from mespmodels.solvers.base import Backend, Request, accepted
from mespmodels.solvers.certify import certify
from mespmodels.solvers.conic import models as conic_models
from mespmodels.solvers.conic.program import ConeProgram, Triangle

Solution: TypeAlias = tuple[Vector, bool, int]  # the variables, whether it converged, and the iterations

MOST_LEVEL_STEPS = 25
MOST_SCS_STEPS = 10_000
SCS_RUNS = (12, 12, 12, 100, 400)  # iterations between looks at a node's bound; SCS adapts only in the long ones
SCS_INTERRUPTED = -5
OVERRUN = 0.5  # seconds past a time limit that a solve may be expected to end


def _install_hint(solver: str) -> str:
    """cvxpy has an extra for only some of its solvers."""
    extras = metadata("cvxpy").get_all("Provides-Extra") or []
    if solver.lower() in map(str.lower, extras):
        return f"pip install 'cvxpy[{solver}]'"
    return f"the steps for {solver} at https://www.cvxpy.org/install/"


class Conic(Backend):
    """Interior-point solvers keep a dense block for each cone, which the estimates here assume."""

    needs = ("conic",)
    time_option: str | None = None  # the solver's own name for its time limit
    starts_warm = False  # whether what cvxpy caches for it is a solution, and no more
    cone_order: Triangle | None = None  # how it lists a symmetric matrix, if it takes a ConeProgram

    def __init__(self, solver: str, install: str = "") -> None:
        self.solver, self.name = solver, solver.lower()
        self.install = install or _install_hint(solver)
        self.description = f"{solver} through cvxpy"

    def available(self) -> bool:
        return self._installed() and self._has_cones()

    def _installed(self) -> bool:
        import cvxpy as cp

        return self.solver in cp.installed_solvers()

    def _has_cones(self) -> bool:
        from cvxpy.constraints import ExpCone
        from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

        cones = SOLVER_MAP_CONIC[self.solver].SUPPORTED_CONSTRAINTS if self.solver in SOLVER_MAP_CONIC else []
        # cvxpy lists MOSEK's exponential cone only once it has imported MOSEK.
        exponential = ExpCone in cones or (self.solver == "MOSEK" and not self._installed())
        return exponential and any("PSD" in cone.__name__ for cone in cones)

    def objection(self, formulation: Formulation) -> str | None:
        if type(self) is Conic and not self._has_cones():
            return "through cvxpy it does not take both semidefinite and exponential cones"
        return super().objection(formulation)

    def memory(self, formulation: Formulation) -> float:
        return 50.0 * sum((order * (order + 1) / 2) ** 2 for order in formulation.cone_orders())

    def cost(self, formulation: Formulation) -> float:
        return 0.2 + 2e-11 * sum(float(order) ** 6 for order in formulation.cone_orders())

    def settings(self, request: Request) -> dict[str, object]:
        return {}

    def first_try(self, formulation: Formulation) -> dict[str, object]:
        """Settings for a short solve beforehand. If it succeeds, the real one starts from its solution."""
        return {}

    def unbroken_seconds(self, formulation: Formulation) -> float:
        """About how long it runs before it first looks at the clock: compiling, setting up, and one step."""
        return 2e-12 * sum(float(order) ** 6 for order in formulation.cone_orders())

    def _has_time(self, formulation: Formulation, request: Request) -> bool:
        return self.unbroken_seconds(formulation) <= max(request.seconds_left(), 0) + OVERRUN

    def solve(self, formulation: Formulation, request: Request) -> Point:
        """Solve at fixed levels, then move them by a secant step until they match the solution's own."""
        if not self._has_time(formulation, request):
            raise BackendError("at this size it cannot be stopped within the time that is left, so it was not started")
        if self.time_option is None and request.seconds_left() < np.inf:
            message = f"{self.name} is not told of the time limit, so its last solve may overrun it."
            warnings.warn(f"{message} Give it a limit of its own under [solvers.{self.name}].", RuntimeWarning, 2)
        if request.session is not None and self.cone_order and {"algebraic", "smooth"} <= formulation.capabilities:
            return self._solve_at_node(formulation, request)
        if request.start is not None:
            formulation.levels = formulation.levels_at(request.start.x)
        previous: tuple[Vector, Vector] | None = None
        for _ in range(MOST_LEVEL_STEPS):
            point = self._solve_once(formulation, request)
            levels = formulation.levels
            out_of_time = request.seconds_left() <= 0 or not self._has_time(formulation, request)
            if not len(levels) or not point.converged or out_of_time:
                break
            miss = formulation.levels_at(np.clip(point.x, 1e-300, 1)) - levels
            size = float(np.abs(miss).max())
            # A small miss that no longer shrinks is the solver's own noise.
            if size < 10 * request.tolerance or (previous is not None and np.abs(previous[1]).max() / 2 < size < 1e-3):
                break
            gain = np.ones(len(levels))
            if previous is not None:
                change = previous[1] - miss
                gain = np.clip((levels - previous[0]) / np.where(change == 0, np.inf, change), 0.5, 30)
            previous = levels, miss
            formulation.levels = levels + np.clip(gain * miss, -2, 2)
        return point

    def _solve_at_node(self, formulation: Formulation, request: Request) -> Point:
        """Without cvxpy, and in coordinates where the matrix is the identity near the start."""
        assert self.cone_order is not None
        region = formulation.region
        x = formulation.start() if request.start is None else 0.99 * request.start.x + 0.01 * formulation.start()
        program = ConeProgram.of(formulation.log_det_form(x), region, x, self.cone_order)
        solution, converged, iterations = self._solve_program(program, formulation, request)
        x = np.clip(solution[: region.n], region.lower, region.upper)
        return Point(x, formulation.tangent(x).value, converged=converged, iterations=iterations)

    def _solve_program(self, program: ConeProgram, formulation: Formulation, request: Request) -> Solution:
        raise NotImplementedError

    def _trial(self, key: str, value: object) -> None:
        import cvxpy as cp

        if key == "verbose" and value not in (True, False):
            raise TypeError("it must be true or false")
        x = cp.Variable()
        self._run(cp.Problem(cp.Maximize(cp.log(x)), [x <= 1]), lambda: {**self.settings(Request()), key: value}, {})

    def _options(self, formulation: Formulation, request: Request) -> dict[str, object]:
        options = self.settings(request) | accepted(self.name, request.options, self._trial)
        # Less the step that is under way when the limit comes.
        seconds = request.seconds_left() - self.unbroken_seconds(formulation) / 2
        if self.time_option is not None and seconds < np.inf:
            given = cast(float, options.get(self.time_option) or np.inf)
            options[self.time_option] = float(min(max(seconds, 1e-3), given))
        return options

    def _run(self, problem: Expression, options: Callable[[], dict[str, object]], starts: dict[str, object]) -> None:
        """Solve a cvxpy problem. Its own cache is passed by: Clarabel would find an earlier call's options there."""
        import cvxpy as cp

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # accuracy is judged by the certificate, not by the solver
            try:
                data, chain, inverse = problem.get_problem_data(self.solver, solver_opts=options())
                settings = options()  # again, for the time that is left after compiling
                verbose = bool(settings.pop("verbose", False))
                raw = chain.solver.solve_via_data(data, True, verbose, settings, starts)
                # SCS takes Ctrl-C for itself.
                if isinstance(raw, dict) and raw.get("info", {}).get("status_val") == SCS_INTERRUPTED:
                    raise KeyboardInterrupt
                problem.unpack_results(raw, chain, inverse)
            except cp.SolverError as error:
                raise BackendError(str(error)) from error

    def _solve_once(self, formulation: Formulation, request: Request) -> Point:
        import cvxpy as cp

        model, options = formulation.conic_model(), partial(self._options, formulation, request)
        problem = model.problem
        starts = conic_models.starts(formulation) if self.starts_warm else {}
        if trying := {} if request.options else self.first_try(formulation):
            with suppress(BackendError):
                self._run(problem, lambda: options() | trying, starts)
        self._run(problem, options, starts)
        x = model.read_x()
        if x is None:
            raise BackendError(f"it ended with status {problem.status!r} and no point")
        iterations = problem.solver_stats.num_iters or 0
        # This only says whether the levels and the scale are worth moving on from here; the certificate judges.
        capped = bool(request.options) or iterations >= MOST_SCS_STEPS
        converged = problem.status == cp.OPTIMAL or (problem.status == cp.OPTIMAL_INACCURATE and not capped)
        return Point(np.array(x), float(problem.value), None, model.declaration.read(), converged, iterations)


class SCS(Conic):
    time_option, starts_warm = "time_limit_secs", True
    cone_order = "rows"

    def __init__(self) -> None:
        super().__init__("SCS", "pip install scs")

    def available(self) -> bool:
        return find_spec("scs") is not None

    def memory(self, formulation: Formulation) -> float:
        return 60.0 * formulation.region.n * sum(float(order) ** 2 for order in formulation.cone_orders())

    def cost(self, formulation: Formulation) -> float:
        return 0.1 + 1e-6 * sum(float(order) ** 3 for order in formulation.cone_orders())

    def settings(self, request: Request) -> dict[str, object]:
        accuracy = max(request.tolerance / 10, 1e-10)
        return {"eps_abs": accuracy, "eps_rel": accuracy, "max_iters": MOST_SCS_STEPS}

    def first_try(self, formulation: Formulation) -> dict[str, object]:
        # On dfact-aug, SCS stalls for thousands of steps as it adapts its scale, and needs about 150 at a fixed one.
        return {"adaptive_scale": False, "scale": 1.0, "max_iters": 500} if is_dual(formulation) else {}

    def unbroken_seconds(self, formulation: Formulation) -> float:
        return sum(1e-9 * order**4 + 1e-7 * formulation.region.n * order**2 for order in formulation.cone_orders())

    def _solve_program(self, program: ConeProgram, formulation: Formulation, request: Request) -> Solution:
        """In short runs, each from the last, until the bound is good enough for the node."""
        import scs

        options = {"verbose": False, "linear_solver": "qdldl", **self._options(formulation, request)}
        if "eps" in options:  # cvxpy's name for both
            options["eps_abs"] = options["eps_rel"] = options.pop("eps")
        most, region = cast(int, options["max_iters"]), formulation.region
        deadline = time.perf_counter() + cast(float, options.get("time_limit_secs") or np.inf)
        cones = {"z": 1, "l": program.inequalities, "s": [2 * program.order], "ep": program.order}
        data = {"A": program.A, "b": program.b, "c": program.c}
        runs, solver = itertools.chain(SCS_RUNS, itertools.repeat(SCS_RUNS[-1])), None
        answer, iterations = {"x": program.x, "y": program.y, "s": program.b - program.A @ program.x}, 0
        while True:
            run = min(next(runs), most - iterations)
            if solver is None or run != SCS_RUNS[0]:  # the short runs share their setting up
                left = {"time_limit_secs": max(deadline - time.perf_counter(), 1e-3)} if deadline < np.inf else {}
                solver = scs.SCS(data, cones, **options | left | {"max_iters": run})
            answer = solver.solve(True, answer["x"], answer["y"], answer["s"])
            options["scale"] = answer["info"]["scale"]
            status, iterations = answer["info"]["status_val"], iterations + max(answer["info"]["iter"], 1)
            if status == SCS_INTERRUPTED:
                raise KeyboardInterrupt
            if not np.isfinite(answer["x"]).all():
                raise BackendError(f"it ended with status {answer['info']['status']!r} and no point")
            found = certify(formulation, Point(region.project(answer["x"][: region.n])))
            value = formulation.value(found.point)
            is_feasible = (region.A @ found.point.x <= region.b + request.tolerance * region.row_sizes).all()
            is_near = is_feasible and found.value - value < max(request.tolerance, request.leeway(value))
            converged = status == scs.SOLVED or is_near or found.value <= request.cutoff
            if converged or iterations >= most or time.perf_counter() > deadline:
                return found.point.x, converged, iterations


class Clarabel(Conic):
    time_option = "time_limit"
    cone_order = "columns"

    def __init__(self) -> None:
        super().__init__("CLARABEL", "pip install clarabel")

    def available(self) -> bool:
        return find_spec("clarabel") is not None

    def _trial(self, key: str, value: object) -> None:
        if isinstance(value, int | float) and value < 0:  # Clarabel does not check its tolerances
            raise ValueError("it cannot be negative")
        super()._trial(key, value)

    def settings(self, request: Request) -> dict[str, object]:
        # The certificate is first order in the point's error, which is about the root of the solver's gap.
        gap = max(request.tolerance**2, 1e-13)
        return {"tol_gap_abs": gap, "tol_gap_rel": gap, "tol_feas": 1e-9, "time_limit": np.inf, "accept_unknown": True}

    def _solve_program(self, program: ConeProgram, formulation: Formulation, request: Request) -> Solution:
        import clarabel

        settings = clarabel.DefaultSettings()
        for key, value in {"verbose": False, **self._options(formulation, request)}.items():
            if key not in ("accept_unknown", "use_quad_obj"):  # cvxpy's own
                setattr(settings, key, value)
        cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(program.inequalities)]
        cones += [clarabel.PSDTriangleConeT(2 * program.order), *[clarabel.ExponentialConeT()] * program.order]
        no_squares = sparse.csc_array((len(program.c),) * 2)
        answer = clarabel.DefaultSolver(no_squares, program.c, program.A, program.b, cones, settings).solve()
        return np.array(answer.x), str(answer.status) in ("Solved", "AlmostSolved"), answer.iterations
