"""`pyomo.environ.SolverFactory("mespmodels")`: solves an exported Pyomo model as it stands, and loads x and the duals.

A model with only linear rows added goes to the library's own back ends. Any other goes to Ipopt.
"""

import os
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import OptSolver, Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from scipy import sparse

from mespmodels.formulations.core.arrays import PyomoModel, Vector
from mespmodels.formulations.core.base import Formulation
from mespmodels.formulations.core.errors import BackendError, InputError
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.core.threads import one_blas_thread
from mespmodels.formulations.export import pyomo_edits
from mespmodels.formulations.export.edits import Link
from mespmodels.formulations.export.pyomo_model import GreyBox
from mespmodels.solvers.base import Options, Request
from mespmodels.solvers.certify import Certified, is_converged
from mespmodels.solvers.dispatch import Dispatcher
from mespmodels.solvers.ipopt.backend import Ipopt
from mespmodels.solvers.multipliers import least_multipliers

_ENDINGS = {
    0: TerminationCondition.optimal,
    1: TerminationCondition.optimal,
    2: TerminationCondition.infeasible,
    4: TerminationCondition.unbounded,
    -1: TerminationCondition.maxIterations,
    -4: TerminationCondition.maxTimeLimit,
    -5: TerminationCondition.maxTimeLimit,
}
_WITH_A_POINT = (TerminationCondition.optimal, TerminationCondition.maxIterations, TerminationCondition.maxTimeLimit)
_OF_BOUNDS = ("ipopt_zL_out", "ipopt_zU_out")
_PRINTED = 5  # Ipopt's usual print level


@dataclass(frozen=True)
class _Outcome:
    ending: TerminationCondition
    message: str
    values: pyo.ComponentMap = field(default_factory=pyo.ComponentMap)
    duals: pyo.ComponentMap = field(default_factory=pyo.ComponentMap)
    bound_duals: pyo.ComponentMap = field(default_factory=pyo.ComponentMap)  # of the lower and the upper bound


@contextmanager
def _over(formulation: Formulation, region: Region) -> Iterator[None]:
    before = formulation.region
    formulation.restrict_to(region)
    try:
        yield
    finally:
        formulation.restrict_to(before)


class PyomoSolver(OptSolver):  # type: ignore[misc]
    """Pyomo's solver interface for exported models.

    A dual is the optimum's derivative in the constraint's right-hand side. `options` are Ipopt's, and select it.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> m = mm.formulate(mm.MESP(np.diag([1.0, 2.0, 4.0]), 1), "ddfact").to_pyomo()
    >>> pyo.check_optimal_termination(pyo.SolverFactory("mespmodels").solve(m)), round(m.x[2].value, 3)
    (True, 1.0)
    """

    def __init__(self, options: Options | None = None, solver_io: str | None = None) -> None:
        super().__init__(type="mespmodels", options=options)

    def _get_version(self) -> tuple[int, ...]:
        return (*(int(part) for part in version("mespmodels").split(".") if part.isdigit()), 0, 0, 0)[:4]

    def solve(
        self,
        model: PyomoModel,
        *,
        tee: bool = False,
        options: Options | None = None,
        options_string: str = "",
        load_solutions: bool = True,
        timelimit: float | None = None,
        logfile: str | os.PathLike[str] | None = None,
        suffixes: Iterable[str] = (),
        report_timing: bool = False,
        keepfiles: bool = False,
        symbolic_solver_labels: bool = False,
    ) -> SolverResults:
        """Solve the model, and load its variables and suffixes. No files are made, so the last two change nothing."""
        began, suffixes = time.perf_counter(), list(suffixes)
        if not hasattr(model, "component_data_objects"):
            raise InputError(f"This solver takes a Pyomo model, not a {type(model).__name__}. Pass model.to_pyomo().")
        given = {**self.options, **(options or {}), **self._options_string_to_dict(options_string)}
        boxes = pyomo_edits.active(model, ExternalGreyBoxBlock)
        for block in boxes:
            if not isinstance(block.get_external_model(), GreyBox):
                raise InputError(f"The grey box {block.name!r} is not from mespmodels. Use SolverFactory('cyipopt').")
        exports = [
            block for block in model.block_data_objects(active=True) if isinstance(vars(block).get("link"), Link)
        ]
        for block in exports:
            if block.link.edits is not None:
                block.link.edits.mirror()
        of_bounds = any(name in suffixes or model.component(name) is not None for name in _OF_BOUNDS)
        needs_ipopt = given or of_bounds or ((tee or logfile) and Ipopt().available())
        with one_blas_thread():
            if not needs_ipopt and (reading := _linear_reading(model, boxes)):
                outcome = _by_back_end(model, reading, began + (np.inf if timelimit is None else timelimit))
                if tee:
                    print(outcome.message)
                if logfile:
                    Path(logfile).write_text(f"{outcome.message}\n", encoding="utf-8")
            else:
                own: dict[str, object] = {"tol": 1e-8, "acceptable_tol": 1e-6, "print_level": _PRINTED * bool(tee)}
                own |= {} if timelimit is None else {"max_cpu_time": max(float(timelimit), 1e-3)}
                own |= {"output_file": os.fspath(logfile), "file_print_level": _PRINTED} if logfile else {}
                with pyomo_edits.shares_rounded(x for block in exports for x in block.component("x").values()):
                    outcome = _by_ipopt(model, boxes, own, given)
        results = _results(model, outcome)
        results.solver.time = results.solver.wallclock_time = time.perf_counter() - began
        if report_timing:
            print(f"      {results.solver.time:6.2f} seconds required for solver")
        for name in ("dual", *suffixes):
            if model.component(name) is None:
                model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
        if load_solutions:
            _load(model, outcome, results)
        return results


def _load(model: PyomoModel, outcome: _Outcome, results: SolverResults) -> None:
    if results.solver.status == SolverStatus.error:
        raise BackendError(f"Ipopt failed on the Pyomo model: {outcome.message}.")
    if pyomo_edits.wants_duals(model):
        model.dual.clear()
    if isinstance(model, pyo.Model):
        model.solutions.load_from(results)
    else:  # a block has no store of solutions
        model.dual.update(outcome.duals.items())
        for variable, value in outcome.values.items():
            variable.set_value(value, skip_validation=True)
    results.solution.clear()


def _linear_reading(model: PyomoModel, boxes: list[PyomoModel]) -> pyomo_edits.Reading | None:
    if len(boxes) != 1 or boxes[0] is not model.component("relaxation"):
        return None
    try:
        reading = pyomo_edits.read(model, boxes[0].get_external_model().formulation.instance.region)
    except InputError:
        return None
    return reading if all(x.fixed or x.is_continuous() for x in model.x.values()) else None


def _by_back_end(model: PyomoModel, reading: pyomo_edits.Reading, deadline: float) -> _Outcome:
    formulation: Formulation = model.relaxation.get_external_model().formulation
    region = reading.region(formulation.instance.region)
    if not 0 <= region.left <= len(region.free) or region.refutation() is not None:
        return _Outcome(TerminationCondition.infeasible, "No point meets the constraints.")
    with _over(formulation, region):
        dispatcher = Dispatcher(formulation)
        found = dispatcher.solve(Request(tolerance=1e-8, seconds_left=lambda: deadline - time.perf_counter()))
        value, converged = formulation.value(found.point), is_converged(formulation, found)
    values = pyo.ComponentMap((x, float(found.point.x[i])) for i, x in model.x.items() if not x.fixed)
    values[model.value] = value
    own, added, (tau,) = np.split(_derivatives(region, found), [len(region.b) - len(reading.b), len(region.b)])
    stopped = (
        TerminationCondition.maxTimeLimit if time.perf_counter() > deadline else TerminationCondition.maxIterations
    )
    return _Outcome(
        TerminationCondition.optimal if converged else stopped,
        f"{dispatcher.backend.name}; the certified bound is {found.value!r}",
        values,
        reading.duals(model, own, added, float(tau)),
    )


def _derivatives(region: Region, found: Certified) -> Vector:
    """The optimum's, in the right-hand side of each row and then of the count."""
    x, tau = found.point.x, region.count_price(found.majorant.scores)
    gains = found.majorant.scores - tau
    return least_multipliers(
        sparse.vstack([region.A, sparse.csr_array(np.ones((1, region.n)))], format="csr"),
        (np.append(np.full(len(region.b), np.inf), 0.0), np.append(region.b - region.A @ x, 0.0)),
        (x - region.lower, region.upper - x),
        (np.append(found.multipliers, tau), -gains, gains),
    )[0]


def _by_ipopt(model: PyomoModel, boxes: list[PyomoModel], own: Options, given: Options) -> _Outcome:
    pyomo_edits.check_kinds(model)
    objectives = pyomo_edits.active(model, pyo.Objective)
    if len(objectives) != 1:
        raise InputError(f"The Pyomo model has {len(objectives)} active objectives. Keep one.")
    with ExitStack() as stack:
        for block in boxes:
            formulation, home = block.get_external_model().formulation, block.parent_block()
            base = formulation.instance.region
            pyomo_edits.limits(home, base)
            if not formulation.any_size and not pyomo_edits.keeps_size(home, base):
                raise InputError(
                    f"'cardinality' no longer says that the sum of x is {base.s}, and the {formulation.name} bound was "
                    "built for that size alone. Formulate problem.with_size(s)."
                )
            stack.enter_context(_over(formulation, base))
        # A fixed variable is a number in Pyomo's expressions, so Ipopt would not see its bounds.
        for variable in pyomo_edits.active(model, pyo.Var):
            if np.greater(*pyomo_edits.span(variable)):
                return _Outcome(TerminationCondition.infeasible, f"{variable.name} has no value within its bounds.")
        if not Ipopt().available():
            raise BackendError(f"This Pyomo model needs Ipopt. Install it with: {Ipopt.install}.")
        return _run_ipopt(model, objectives[0], boxes, own, given)


def _run_ipopt(model: PyomoModel, objective: object, boxes: list[PyomoModel], own: Options, given: Options) -> _Outcome:
    from mespmodels.solvers.ipopt.binding import run
    from mespmodels.solvers.ipopt.pyomo_nlp import NonlinearProgram

    constraints = pyomo_edits.active(model, pyo.Constraint)
    program = NonlinearProgram(objective, constraints, boxes)
    variables, before = program.variables, [variable.value for variable in program.variables]
    if (program.least > program.most).any():
        return _Outcome(TerminationCondition.infeasible, "A constraint's ends cross.")
    try:
        report = run(program, np.array([value or 0.0 for value in before]), own, given)
        ending = _ENDINGS.get(report.status, TerminationCondition.internalSolverError)
        if ending not in _WITH_A_POINT:
            return _Outcome(ending, report.message)
        multipliers = report.row_multipliers, report.lower_multipliers, report.upper_multipliers
        rows, lower, upper = program.derivatives(report) if report.solved else multipliers
    finally:
        for variable, value in zip(variables, before, strict=True):
            variable.set_value(value, skip_validation=True)
    values = pyo.ComponentMap((v, value) for v, value in zip(variables, report.x.tolist(), strict=True) if not v.fixed)
    duals = pyo.ComponentMap(zip(constraints, (-program.sign * rows).tolist(), strict=False))
    of_bounds = (program.sign * np.column_stack([lower, -upper])).tolist()
    return _Outcome(ending, report.message, values, duals, pyo.ComponentMap(zip(variables, of_bounds, strict=True)))


def _results(model: PyomoModel, outcome: _Outcome) -> SolverResults:
    results, optimal = SolverResults(), outcome.ending == TerminationCondition.optimal
    failed = outcome.ending == TerminationCondition.internalSolverError
    results.solver.name, results.solver.message = "mespmodels", outcome.message
    results.solver.termination_condition = outcome.ending
    results.solver.status = SolverStatus.ok if optimal else SolverStatus.error if failed else SolverStatus.warning
    results.problem.number_of_objectives = 1
    results.problem.number_of_constraints = len(pyomo_edits.active(model, pyo.Constraint))
    results.problem.number_of_variables = len(outcome.values)
    if len(outcome.values):
        solution, results._smap = Solution(), SymbolMap()
        results._smap.addSymbols((component, component.name) for component in (*outcome.values, *outcome.duals))
        solution.status = SolutionStatus.optimal if optimal else SolutionStatus.stoppedByLimit
        solution._cuid, solution.message = False, outcome.message
        for variable, value in outcome.values.items():
            of_bounds = zip(_OF_BOUNDS, outcome.bound_duals.get(variable, ()), strict=False)
            solution.variable[variable.name] = {"Value": value, **dict(of_bounds)}
        for constraint, dual in outcome.duals.items():
            solution.constraint[constraint.name] = {"Dual": dual}
        results.solution.insert(solution)
    return results
