"""A user's Pyomo model, read back. An edit either becomes part of the region or is refused by name."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.expr import RelationalExpression, identify_variables
from pyomo.core.expr.relational_expr import NotEqualExpression
from pyomo.repn import generate_standard_repn
from scipy import sparse

from mespmodels.formulations.core.arrays import FREE, IN, OUT, Constraint, Expression, PyomoModel, Sparse, State, Vector
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.export.pyomo_model import inequalities

_OWN_SOLVER = "To solve the model as edited, without a certificate, use pyomo.environ.SolverFactory('mespmodels')."
_PASSIVE = (pyo.Var, pyo.Param, pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Expression, pyo.Suffix, pyo.Block)
_BLOCKS = (pyo.Block, ExternalGreyBoxBlock)  # Pyomo itself does not look inside a grey box's block
ROUNDING = 1e-6  # a share's value or limit that is this near to 0 or 1 is that, as another solver's answer means it


def _refuse(edit: str, remedy: str = _OWN_SOLVER) -> NoReturn:
    raise InputError(f"In the Pyomo model {edit}, which a certified bound cannot take. {remedy}")


def active(model: PyomoModel, kind: type) -> list[PyomoModel]:
    return list(model.component_data_objects(kind, active=True, descend_into=_BLOCKS))


def check_kinds(model: PyomoModel) -> None:
    """Refuse the components that no solver of ours reads."""
    for component in model.component_objects(active=True, descend_into=_BLOCKS):
        states_sets = component.ctype is pyo.Suffix and component.local_name == "sosno"
        if states_sets or component.ctype not in (*_PASSIVE, *_BLOCKS, pyo.Constraint, pyo.Objective):
            raise InputError(
                f"The Pyomo model has the {component.ctype.__name__} {component.name!r}, which mespmodels cannot take. "
                "State it as constraints."
            )


def wants_duals(model: PyomoModel) -> bool:
    return isinstance(suffix := model.component("dual"), pyo.Suffix) and suffix.import_enabled()


def _rounded(share: float) -> float:
    return next((end for end in (0.0, 1.0) if abs(share - end) <= ROUNDING), share)


def span(variable: Expression, *, is_share: bool = False) -> tuple[float, float]:
    """The least and the most that a variable may be. They cross if it is fixed outside its bounds."""
    try:
        least, most = -np.inf if variable.lb is None else variable.lb, np.inf if variable.ub is None else variable.ub
    except ValueError as error:
        raise InputError(f"In the Pyomo model the bounds of {variable.name} are no numbers ({error}).") from None
    if is_share:
        least, most = _rounded(least), _rounded(most)
    if not variable.fixed:
        return least, most
    if variable.value is None or not np.isfinite(variable.value):
        raise InputError(f"In the Pyomo model {variable.name} is fixed without a value. Give it one, or unfix it.")
    value = _rounded(variable.value) if is_share else variable.value
    return (value, value) if least - ROUNDING <= value <= most + ROUNDING else (max(least, value), min(most, value))


@contextmanager
def shares_rounded(shares: Iterable[Expression]) -> Iterator[list[Expression]]:
    """For a while, the fixed shares are rid of their rounding errors. It gives those shares."""
    before = [(x, x.value) for x in shares if x.fixed and x.value is not None]
    try:
        for x, value in before:
            x.set_value(_rounded(value), skip_validation=True)
        yield [x for x, _ in before]
    finally:
        for x, value in before:
            x.fix(value, skip_validation=True)


@dataclass(frozen=True, eq=False)
class Reading:
    """What a model says of x: some variables fixed, and Ax <= b."""

    state: State
    A: Sparse
    b: Vector
    sources: list[tuple[Constraint | None, int]]  # each row's constraint, None for a variable's bound, and its sign
    keeps_rows: bool  # whether the problem's own rows stand unchanged; A then leaves them out

    def region(self, base: Region) -> Region:
        start = base if self.keeps_rows else Region.plain(base.n, base.s)
        return start.with_state(self.state).with_rows(self.A, self.b)

    def duals(self, model: PyomoModel, own: Vector, multipliers: Vector, tau: float) -> pyo.ComponentMap:
        """By constraint, the optimum's derivative in its right-hand side. `own` is for the problem's own rows."""
        duals = pyo.ComponentMap((constraint, 0.0) for constraint in _rows_of(model))
        duals[model.cardinality] = tau
        duals.update((model.side[row], float(price)) for row, price in enumerate(own, 1))
        for (constraint, sign), price in zip(self.sources, multipliers, strict=True):
            if constraint is not None:
                duals[constraint] += sign * float(price)
        return duals


def _linear_row(constraint: Constraint, place: dict[int, int]) -> tuple[list[int], list[float], float, float] | None:
    """The columns, coefficients and two ends of a constraint, if it is linear in the variables that have a place."""
    try:
        form, least, most = generate_standard_repn(constraint.body, quadratic=False), constraint.lb, constraint.ub
    except (ArithmeticError, TypeError, ValueError):  # a variable at an end, or a parameter without a value
        return None
    if not form.is_linear() or any(id(variable) not in place for variable in form.linear_vars):
        return None
    if not np.isfinite([form.constant, *form.linear_coefs]).all():
        _refuse(f"the constraint {constraint.name!r} has numbers that are not finite", "Mend or remove it.")
    least, most = -np.inf if least is None else least, np.inf if most is None else most
    columns = [place[id(variable)] for variable in form.linear_vars]
    return columns, form.linear_coefs, least - form.constant, most - form.constant


def linear_rows(model: PyomoModel, constraints: list[Constraint]) -> tuple[Sparse, Vector, Vector]:
    """The constraints as lower <= A x <= upper."""
    place = {id(variable): i for i, variable in model.x.items()}
    with shares_rounded(model.x.values()) as fixed:
        # A fixed share stays in its row where it can: the row's allowance for rounding goes by its terms.
        for x in fixed:
            x.unfix()
        rows = [_linear_row(constraint, place) for constraint in constraints]
        for x in fixed:
            x.fix(skip_validation=True)
        rows = [row or _linear_row(constraint, place) for row, constraint in zip(rows, constraints, strict=True)]
    A = sparse.lil_array((len(constraints), len(place)))
    lower, upper = np.empty((2, len(constraints)))
    for number, row in enumerate(rows):
        if row is None:
            _refuse(f"the constraint {constraints[number].name!r} is not linear in x alone, with known numbers")
        A[number, row[0]], lower[number], upper[number] = row[1:]
    return A.tocsr(), lower, upper


def _rows_of(model: PyomoModel) -> list[Constraint]:
    definition = model.relaxation if model.relaxation.ctype is pyo.Block else None
    constraints = active(model, pyo.Constraint)
    return [c for c in constraints if c is not model.cardinality and c.parent_block() is not definition]


def limits(model: PyomoModel, base: Region) -> tuple[Vector, Vector]:
    """The range of each share, which must lie within the problem's own."""
    lower, upper = np.array([span(x, is_share=True) for x in model.x.values()], dtype=float).T
    fixed = np.array([x.fixed for x in model.x.values()])
    outside = (lower < base.lower) | (upper > base.upper) | (fixed & ((upper < base.lower) | (lower > base.upper)))
    for i in np.flatnonzero(outside):
        raise InputError(
            f"In the Pyomo model {model.x[i].name} may lie outside the range [{base.lower[i]:g}, {base.upper[i]:g}] "
            "that this bound was built for. Restore its bounds, or formulate a problem without that restriction."
        )
    return lower, upper


def _states(model: PyomoModel, constraint: Constraint, row: Vector, least: float, most: float) -> bool:
    """Whether the constraint is active and says least <= row . x <= most."""
    if constraint is None or constraint.ctype is not pyo.Constraint or constraint.is_indexed() or not constraint.active:
        return False
    try:
        A, lower, upper = linear_rows(model, [constraint])
    except InputError:
        return False
    return (lower[0], upper[0]) == (least, most) and np.array_equal(A.toarray()[0], row)


def keeps_size(model: PyomoModel, base: Region) -> bool:
    return _states(model, model.component("cardinality"), np.ones(base.n), base.s, base.s)


def _check_components(model: PyomoModel, base: Region) -> None:
    for name in ("x", "value", "side", "added", "relaxation"):
        if model.component(name) is None or (name == "relaxation" and not model.relaxation.active):
            _refuse(f"{name!r} was removed or deactivated", "Formulate the bound again.")
    if list(model.x) != list(range(base.n)):
        _refuse("'x' was replaced", "Formulate the bound again.")
    if model.relaxation.ctype is not pyo.Block:
        tied = [*model.relaxation.inputs.values(), *model.relaxation.outputs.values()]
        if list(map(id, tied)) != list(map(id, [*model.x.values(), model.value])):
            _refuse("'relaxation' no longer ties 'value' to 'x'")
    check_kinds(model)
    limits(model, base)
    for x in model.x.values():
        if not (x.is_continuous() or x.is_integer()):
            _refuse(f"the domain of {x.name} is no interval", "State it as bounds.")
    for variable in active(model, pyo.Var):
        if variable.parent_component() is not model.x and np.greater(*span(variable)):
            _refuse(f"the variable {variable.name!r} has no value within its bounds", "Mend or remove it.")
    if not keeps_size(model, base):
        _refuse(
            f"'cardinality' no longer says that the sum of x is {base.s}",
            "For another size, formulate problem.with_size(s).",
        )
    if model.value.fixed or model.value.bounds != (None, None) or not model.value.is_continuous():
        _refuse("the variable 'value' is fixed or restricted")
    objectives = active(model, pyo.Objective)
    if len(objectives) != 1:
        _refuse(f"{len(objectives)} objectives are active", "Keep one.")
    form = generate_standard_repn(objectives[0].expr)
    terms = [(id(variable), weight) for variable, weight in zip(form.linear_vars, form.linear_coefs, strict=True)]
    if objectives[0].sense != pyo.maximize or not form.is_linear() or form.constant or terms != [(id(model.value), 1)]:
        _refuse(f"the objective {objectives[0].name!r} is no longer to maximise 'value'")


def read(model: PyomoModel, base: Region, *, with_added: bool = True) -> Reading:
    """The edits to a model that was built over `base`."""
    _check_components(model, base)
    lower, upper = limits(model, base)
    crossed = lower > upper
    state = np.where(crossed, base.state, np.where(upper == 0, OUT, np.where(lower == 1, IN, FREE))).astype(np.int8)
    own = [model.side[row] if row in model.side else None for row in range(1, len(base.b) + 1)]  # noqa: SIM401
    keeps_rows = all(_states(model, c, base.A[[row]].toarray()[0], -np.inf, base.b[row]) for row, c in enumerate(own))
    skipped = {id(c) for c in (*(own if keeps_rows else ()), *(() if with_added else model.added.values()))}
    constraints = [c for c in _rows_of(model) if id(c) not in skipped]
    A, least, most = linear_rows(model, constraints)
    A = sparse.vstack([A, sparse.eye_array(base.n)], format="csr")
    loose = (state == FREE) | crossed
    least = np.append(least, np.where((lower > 0) & loose, lower, -np.inf))
    most = np.append(most, np.where((upper < 1) & loose, upper, np.inf))
    above, below = np.flatnonzero(most < np.inf), np.flatnonzero(least > -np.inf)
    owners = [*constraints, *[None] * base.n]
    sources = [(owners[row], 1) for row in above] + [(owners[row], -1) for row in below]
    rows = sparse.vstack([A[above], -A[below]], format="csr")
    return Reading(state, rows, np.concatenate([most[above], -least[below]]), sources, keeps_rows)


class Watched:
    """An exported model, with what is needed to notice edits to the parts that the library keeps up."""

    def __init__(self, model: PyomoModel, base: Region) -> None:
        self.model, self._base = model, base
        self._own = [model.component(name) for name in ("x", "value", "relaxation")]
        self._definition, self._mirrored = self._snapshot(model.relaxation), self._snapshot(model.added)
        self._rows: tuple[Sparse, Vector] = sparse.csr_array((0, base.n)), np.zeros(0)

    @staticmethod
    def _snapshot(part: PyomoModel) -> list[object]:
        if part.ctype is pyo.Constraint:
            return [c.expr for c in part.values() if c.active]
        if part.ctype is not pyo.Block:
            return [part.get_external_model()]
        variables = [(v.fixed, v.bounds, v.is_continuous()) for v in part.component_data_objects(pyo.Var)]
        return [variables, *(c.expr for c in part.component_data_objects(pyo.Constraint, active=True))]

    def _check(self, name: str, snapshot: list[object], remedy: str) -> None:
        part = self.model.component(name)
        now = [None] if part is None else self._snapshot(part)
        if len(now) != len(snapshot) or not all(
            a is b or (isinstance(a, list) and a == b) for a, b in zip(now, snapshot, strict=True)
        ):
            _refuse(f"{name!r} was changed", remedy)

    def _check_mirror(self) -> None:
        self._check("added", self._mirrored, "It repeats rows that were added elsewhere; add your own to 'side'.")

    def read(self) -> Reading:
        for component in self._own:
            if component.parent_block() is not self.model:
                _refuse(f"{component.local_name!r} was removed or replaced", "Formulate the bound again.")
        self._check("relaxation", self._definition, _OWN_SOLVER)
        self._check_mirror()
        return read(self.model, self._base, with_added=False)

    def mirror(self, A: Sparse, b: Vector) -> None:
        """Have `added` state these rows."""
        if A.shape == self._rows[0].shape and not (self._rows[0] != A).nnz and np.array_equal(b, self._rows[1]):
            return
        self._check_mirror()
        self.model.del_component("added")
        self.model.added = pyo.ConstraintList()
        for row in inequalities(self.model, A, b):
            self.model.added.add(row)
        self._rows, self._mirrored = (A, b), self._snapshot(self.model.added)

    def owns(self, relation: object) -> bool:
        """Whether this is an equation or an inequality that mentions the model's x."""
        if not isinstance(relation, RelationalExpression) or isinstance(relation, NotEqualExpression):
            return False
        return any(variable.parent_component() is self.model.x for variable in identify_variables(relation))

    def check_linear(self, expression: Constraint) -> None:
        scratch = pyo.ConcreteModel()
        scratch.given = pyo.Constraint(expr=expression)
        try:
            linear_rows(self.model, [scratch.given])
        except InputError:
            raise InputError(
                f"The constraint {expression} is not linear in x alone, so a certified bound cannot take it. Put it on "
                f"the Pyomo model as a component. {_OWN_SOLVER}"
            ) from None
