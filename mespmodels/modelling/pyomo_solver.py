"""`pyomo.environ.SolverFactory("mespmodels")`: solves an exported Pyomo model as it stands, and loads x and the duals.

A model with only linear rows added goes to the library's own back ends. Any other goes to Ipopt.
"""

import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from mespmodels.formulations.core.arrays import PyomoModel
from mespmodels.formulations.core.base import Formulation
from mespmodels.formulations.core.errors import BackendError, InputError
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.core.threads import one_blas_thread
from mespmodels.formulations.export import pyomo_edits
from mespmodels.formulations.export.pyomo_model import GreyBox
from mespmodels.solvers.base import Request
from mespmodels.solvers.certify import is_converged
from mespmodels.solvers.dispatch import Dispatcher
from mespmodels.solvers.ipopt import backend as ipopt

_ENDINGS = {
    0: TerminationCondition.optimal,
    1: TerminationCondition.optimal,
    2: TerminationCondition.infeasible,
    4: TerminationCondition.unbounded,
    -1: TerminationCondition.maxIterations,
    -4: TerminationCondition.maxTimeLimit,
    -5: TerminationCondition.maxTimeLimit,
}
_UNDERSTOOD = (*pyomo_edits.PASSIVE, pyo.Constraint, pyo.Objective, ExternalGreyBoxBlock)


@dataclass(frozen=True)
class _Outcome:
    ending: TerminationCondition
    message: str
    values: pyo.ComponentMap = field(default_factory=pyo.ComponentMap)
    duals: pyo.ComponentMap = field(default_factory=pyo.ComponentMap)


@contextmanager
def _over(formulation: Formulation, region: Region) -> Iterator[None]:
    before = formulation.region
    formulation.restrict_to(region)
    try:
        yield
    finally:
        formulation.restrict_to(before)


@pyo.SolverFactory.register("mespmodels", doc="Models exported by mespmodels, grey box included")
class PyomoSolver:
    """Pyomo's solver interface for exported models.

    A dual is the optimum's derivative in the constraint's right-hand side. `options` are Ipopt's, and select it.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> m = mm.formulate(mm.MESP(np.diag([1.0, 2.0, 4.0]), 1), "ddfact").to_pyomo()
    >>> pyo.check_optimal_termination(pyo.SolverFactory("mespmodels").solve(m)), round(m.x[2].value, 3)
    (True, 1.0)
    """

    name = "mespmodels"

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        self.options = Bunch(**(options or {}))

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        pass

    def solve(
        self,
        model: PyomoModel,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        load_solutions: bool = True,
        timelimit: float | None = None,
    ) -> SolverResults:
        """Solve the model. Unless it is infeasible, its variables and the suffix `dual` are loaded."""
        began, settings = time.perf_counter(), {**self.options, **(options or {})}
        boxes = list(model.component_data_objects(ExternalGreyBoxBlock, active=True))
        for block in boxes:
            if not isinstance(block.get_external_model(), GreyBox):
                raise InputError(f"The grey box {block.name!r} is not from mespmodels. Use SolverFactory('cyipopt').")
        for block in list(model.block_data_objects(active=True)):
            if hasattr(block, "update_added"):
                block.update_added()
        with one_blas_thread():
            reading = None if settings or tee else _linear_reading(model, boxes)
            if reading is not None:
                outcome = _by_back_end(model, reading, began + (np.inf if timelimit is None else timelimit))
            else:
                limit = {} if timelimit is None else {"max_cpu_time": max(float(timelimit), 1e-3)}
                outcome = _by_ipopt(model, boxes, {"print_level": 5 * tee, **limit, **settings})
        results = _results(outcome)
        results.solver.wallclock_time = time.perf_counter() - began
        if model.component("dual") is None:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        if load_solutions:
            model.dual.clear()
            model.dual.update(outcome.duals.items())
            for variable, value in outcome.values.items():
                variable.set_value(value, skip_validation=True)
            results.solution.clear()
        return results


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
    own, added = np.split(found.multipliers, [len(found.multipliers) - len(reading.b)])
    stopped = (
        TerminationCondition.maxTimeLimit if time.perf_counter() > deadline else TerminationCondition.maxIterations
    )
    return _Outcome(
        TerminationCondition.optimal if converged else stopped,
        f"{dispatcher.backend.name}; the certified bound is {found.value!r}",
        values,
        reading.duals(model, own, added, region.count_price(found.majorant.scores)),
    )


def _by_ipopt(model: PyomoModel, boxes: list[PyomoModel], options: dict[str, Any]) -> _Outcome:
    for component in model.component_objects(active=True):
        if component.ctype not in _UNDERSTOOD:
            raise InputError(f"This solver cannot take the {component.ctype.__name__} {component.name!r}.")
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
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
        if not ipopt.Ipopt().available():
            raise BackendError(f"This Pyomo model needs Ipopt. Install it with: {ipopt.Ipopt.install}.")
        return _run_ipopt(model, objectives[0], boxes, options)


def _run_ipopt(model: PyomoModel, objective: object, boxes: list[PyomoModel], options: dict[str, Any]) -> _Outcome:
    import cyipopt

    from mespmodels.solvers.ipopt.pyomo_nlp import NonlinearProgram

    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    program = NonlinearProgram(objective, constraints, boxes)
    variables, before = program.variables, [variable.value for variable in program.variables]
    lower = np.array([v.value if v.fixed else -np.inf if v.lb is None else v.lb for v in variables], dtype=float)
    upper = np.array([v.value if v.fixed else np.inf if v.ub is None else v.ub for v in variables], dtype=float)
    if (lower > upper).any():
        return _Outcome(TerminationCondition.infeasible, "A variable's bounds cross.")
    problem = cyipopt.Problem(len(variables), len(program.least), program, lower, upper, program.least, program.most)
    hessians = {"hessian_approximation": "exact" if program.has_hessian else "limited-memory"}
    try:
        start = np.array([value or 0.0 for value in before])
        x, report = ipopt.run(problem, start, {"tol": 1e-8, "acceptable_tol": 1e-6, **hessians, **options})
    finally:
        for variable, value in zip(variables, before, strict=True):
            variable.set_value(value, skip_validation=True)
    ending = _ENDINGS.get(report["status"])
    if ending is None:
        raise BackendError(f"Ipopt failed on the Pyomo model: {ipopt.message(report)}.")
    if ending in (TerminationCondition.infeasible, TerminationCondition.unbounded):
        return _Outcome(ending, ipopt.message(report))
    values = pyo.ComponentMap((v, value) for v, value in zip(variables, x.tolist(), strict=True) if not v.fixed)
    duals = pyo.ComponentMap(zip(constraints, (-program.sign * report["mult_g"]).tolist(), strict=False))
    return _Outcome(ending, ipopt.message(report), values, duals)


def _results(outcome: _Outcome) -> SolverResults:
    results, optimal = SolverResults(), outcome.ending == TerminationCondition.optimal
    results.solver.name, results.solver.message = "mespmodels", outcome.message
    results.solver.termination_condition = outcome.ending
    results.solver.status = SolverStatus.ok if optimal else SolverStatus.warning
    if len(outcome.values):
        solution, results._smap = Solution(), SymbolMap()
        solution.status = SolutionStatus.optimal if optimal else SolutionStatus.stoppedByLimit
        solution._cuid = False
        for table, key, found in (
            (solution.variable, "Value", outcome.values),
            (solution.constraint, "Dual", outcome.duals),
        ):
            for component, number in found.items():
                results._smap.addSymbol(component, component.name)
                table[component.name] = {key: number}
        results.solution.insert(solution)
    return results
