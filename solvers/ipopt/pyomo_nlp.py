"""Any smooth Pyomo model with our grey boxes in it, as cyipopt calls it.

Pyomo's own route to cyipopt needs a compiled library that no wheel ships, so Pyomo differentiates the expressions here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import cyipopt
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables
from pyomo.core.expr.calculus import diff_with_pyomo
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException
from pyomo.repn import generate_standard_repn
from scipy import sparse

from mespmodels.formulations.core.arrays import Constraint, Expression, Indices, PyomoModel, Vector
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.export.pyomo_edits import span
from mespmodels.solvers.ipopt.binding import Report
from mespmodels.solvers.multipliers import least_multipliers

_HYPERBOLIC: dict[str, Callable[[Expression], Expression]] = {
    "sinh": pyo.cosh,
    "cosh": pyo.sinh,
    "tanh": lambda u: 1 - pyo.tanh(u) ** 2,
    "asinh": lambda u: (u**2 + 1) ** -0.5,
    "acosh": lambda u: (u**2 - 1) ** -0.5,
    "atanh": lambda u: 1 / (1 - u**2),
}


def _chain_rule(name: str, node: Expression, values: pyo.ComponentMap, derivatives: pyo.ComponentMap) -> None:
    derivatives[node.args[0]] += derivatives[node] * _HYPERBOLIC[name](values[node.args[0]])


for _name in _HYPERBOLIC:  # Pyomo has these functions, and lacks their derivatives
    diff_with_pyomo._unary_map.setdefault(_name, partial(_chain_rule, _name))


@dataclass(frozen=True)
class _Function:
    """A function of a few of the variables. Entries at the same place add up."""

    value: Callable[[Vector], float]
    columns: list[int]
    gradient: Callable[[Vector], list[float]]
    pairs: list[tuple[int, int]]
    hessian: Callable[[Vector], list[float]]


def _slopes(expression: Expression) -> list[tuple[Expression, Expression]]:
    """Each free variable of the expression, with the derivative in it."""
    variables = list(identify_variables(expression, include_fixed=False))
    derivatives = differentiate(expression, wrt_list=variables, mode=Modes.reverse_symbolic) if variables else []
    return list(zip(variables, derivatives, strict=True))


class NonlinearProgram:
    """Minimise `sign` times the objective, under the constraints and then one equation for each grey box."""

    def __init__(self, objective: Expression, constraints: list[Constraint], boxes: list[PyomoModel]) -> None:
        self.variables: list[Expression] = []
        self._places: dict[int, int] = {}
        self.sign = 1.0 if objective.sense == pyo.minimize else -1.0
        self._objective = self._algebraic(objective.expr, objective.name)
        self._rows = [*(self._algebraic(c.body, c.name) for c in constraints), *map(self._boxed, boxes)]
        self.least = np.array([-np.inf if c.lb is None else c.lb for c in constraints] + [0.0] * len(boxes))
        self.most = np.array([np.inf if c.ub is None else c.ub for c in constraints] + [0.0] * len(boxes))
        self.has_hessian = all(box.get_external_model().has_hessian for box in boxes)
        shares = {id(x) for box in boxes for x in box.inputs.values()}
        self.lower, self.upper = np.array([span(v, is_share=id(v) in shares) for v in self.variables], dtype=float).T
        self._x: Vector | None = None

    def _place(self, variable: Expression) -> int:
        if id(variable) not in self._places:
            if not variable.fixed and not variable.is_continuous():
                raise InputError(
                    f"The variable {variable.name!r} is discrete, and this solver takes continuous models. To search "
                    "over subsets, pass the mespmodels model to mm.solve."
                )
            self._places[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return self._places[id(variable)]

    def _algebraic(self, expression: Expression, name: str) -> _Function:
        form = generate_standard_repn(expression, quadratic=False)
        linear = np.array([self._place(variable) for variable in form.linear_vars], dtype=np.intp)
        weights = [float(weight) for weight in form.linear_coefs]
        rest = 0.0 if form.nonlinear_expr is None else form.nonlinear_expr
        try:
            first = [(self._place(variable), slope) for variable, slope in _slopes(rest)]
            second = [(i, self._place(v), curve) for i, slope in first for v, curve in _slopes(slope)]
        except DifferentiationException as error:
            raise InputError(f"Pyomo cannot differentiate {name!r} ({error}). State it smoothly.") from None
        second = [entry for entry in second if entry[0] >= entry[1]]
        return _Function(
            lambda x: form.constant + x[linear] @ weights + pyo.value(rest, exception=False),
            [*linear.tolist(), *(i for i, _ in first)],
            lambda x: [*weights, *(pyo.value(slope, exception=False) for _, slope in first)],
            [(i, j) for i, j, _ in second],
            lambda x: [pyo.value(curve, exception=False) for _, _, curve in second],
        )

    def _boxed(self, block: PyomoModel) -> _Function:
        box = block.get_external_model()
        inputs: Indices = np.array([self._place(variable) for variable in block.inputs.values()])
        (output,) = (self._place(variable) for variable in block.outputs.values())
        rows, columns = (inputs[side] for side in np.tril_indices(len(inputs)))
        last = np.zeros(len(inputs)) - 1

        def at(x: Vector) -> PyomoModel:
            if not np.array_equal(last, x[inputs]):
                last[:] = x[inputs]
                box.set_input_values(last)
            return box

        def hessian(x: Vector) -> list[float]:
            box.set_output_constraint_multipliers([-1.0])
            return list(at(x).evaluate_hessian_outputs().data)

        return _Function(
            lambda x: x[output] - at(x).evaluate_outputs()[0],
            [output, *inputs.tolist()],
            lambda x: [1.0, *-at(x).evaluate_jacobian_outputs().data],
            list(zip(np.maximum(rows, columns).tolist(), np.minimum(rows, columns).tolist(), strict=True)),
            hessian,
        )

    def _evaluated(self, x: Vector, compute: Callable[[], object]) -> Vector:
        if self._x is None or not np.array_equal(x, self._x):
            self._x = x.copy()
            for variable, value in zip(self.variables, x.tolist(), strict=True):
                variable.set_value(value, skip_validation=True)
        try:
            values = np.array(compute(), dtype=float)
        except (ArithmeticError, TypeError, ValueError):  # outside an expression's domain
            raise cyipopt.CyIpoptEvaluationError from None
        if not np.isfinite(values).all():
            raise cyipopt.CyIpoptEvaluationError
        return values

    def objective(self, x: Vector) -> float:
        return self.sign * float(self._evaluated(x, lambda: self._objective.value(x)))

    def gradient(self, x: Vector) -> Vector:
        entries = self.sign * self._evaluated(x, lambda: self._objective.gradient(x))
        return np.asarray(np.bincount(np.array(self._objective.columns, dtype=np.intp), entries, len(x)), dtype=float)

    def constraints(self, x: Vector) -> Vector:
        return self._evaluated(x, lambda: [row.value(x) for row in self._rows])

    def jacobianstructure(self) -> tuple[list[int], list[int]]:
        rows = [number for number, row in enumerate(self._rows) for _ in row.columns]
        return rows, [column for row in self._rows for column in row.columns]

    def jacobian(self, x: Vector) -> Vector:
        return self._evaluated(x, lambda: [entry for row in self._rows for entry in row.gradient(x)])

    def hessianstructure(self) -> tuple[list[int], list[int]]:
        pairs = [(0, 0), *(pair for function in (self._objective, *self._rows) for pair in function.pairs)]
        return [i for i, _ in pairs], [j for _, j in pairs]

    def hessian(self, x: Vector, multipliers: Vector, weight: float) -> Vector:
        weighted = zip((self.sign * weight, *multipliers), (self._objective, *self._rows), strict=True)
        return self._evaluated(x, lambda: [0.0, *(w * entry for w, f in weighted for entry in f.hessian(x))])

    def derivatives(self, report: Report) -> tuple[Vector, Vector, Vector]:
        """The least multipliers of the rows, the lower bounds and the upper bounds."""
        x, values, shape = report.x, self.constraints(report.x), (len(self._rows), len(self.variables))
        return least_multipliers(
            sparse.coo_array((self.jacobian(x), self.jacobianstructure()), shape).tocsr(),
            (values - self.least, self.most - values),
            (x - self.lower, self.upper - x),
            (report.row_multipliers, report.lower_multipliers, report.upper_multipliers),
        )
