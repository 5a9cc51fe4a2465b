"""The majorant of any declaration, from any point and any multipliers.

With the multipliers projected into their cones, the Lagrangian is concave, and at least the objective wherever the
constraints hold. A plane above it is maximised over the box of the declaration's own variables, and what remains is
affine in x.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import cvxpy as cp
import numpy as np
from scipy import sparse

from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import Constraint, Expression, Matrix, Sparse, Vector
from mespmodels.formulations.core.base import Declaration, Point
from mespmodels.formulations.core.majorant import Majorant, Tangent
from mespmodels.formulations.plugins import atoms
from mespmodels.formulations.plugins.atoms import Unreadable
from mespmodels.formulations.plugins.plane import Plane

ROUNDS = 6  # of carrying bounds from variable to variable
_ATTRIBUTES = {"nonneg", "nonpos", "pos", "neg", "symmetric", "PSD", "NSD", "bounds"}


@dataclass(frozen=True)
class Condition:
    """sign * expression lies in a cone."""

    expression: Expression  # the constraint's own, since Python may have turned a == b into b == a
    sign: float
    cone: Literal["zero", "nonnegative", "semidefinite"]

    @staticmethod
    def of(constraint: Constraint) -> "Condition":
        match type(constraint).__name__:
            case "Equality" | "Zero":
                return Condition(constraint.expr, -1, "zero")
            case "Inequality" | "NonPos":
                return Condition(constraint.expr, -1, "nonnegative")
            case "NonNeg":
                return Condition(constraint.expr, 1, "nonnegative")
            case "PSD" if len(constraint.expr.shape) == 2:
                return Condition(constraint.expr, 1, "semidefinite")
            case other:
                raise Unreadable(f"it has a constraint of the class {other}. Write that with atoms and <=, == or >>")

    def projected(self, multiplier: Matrix) -> Matrix:
        """The nearest point of the dual cone."""
        multiplier = np.reshape(multiplier, self.expression.shape)
        if self.cone == "semidefinite":
            return _positive_part(multiplier)
        return multiplier if self.cone == "zero" else np.maximum(multiplier, 0)


def _positive_part(M: Matrix) -> Matrix:
    """Semidefinite in spite of rounding."""
    values, vectors = np.linalg.eigh((M + M.T) / 2)
    part = vectors * np.maximum(values, 0) @ vectors.T
    return np.asarray((part + part.T) / 2 + tolerances.roundoff(len(M), np.trace(part)) * np.eye(len(M)))


def own_variables(declaration: Declaration, x: Expression) -> list[Expression]:
    """In an order that is the same at each declaration."""
    given = {variable.id for variable in x.variables()}
    found = {v.id: v for part in (declaration.objective, *declaration.constraints) for v in part.variables()}
    return [found[key] for key in sorted(found.keys() - given)]


def parts(expression: Expression) -> Iterator[Expression]:
    """Every part of an expression that varies."""
    if not expression.is_constant():
        yield expression
        for argument in expression.args:
            yield from parts(argument)


class Lagrangian:
    def __init__(self, declaration: Declaration, x: Expression) -> None:
        self.objective, self.x = declaration.objective, x
        self.conditions = [Condition.of(constraint) for constraint in declaration.constraints]
        self.variables = own_variables(declaration, x)
        self.box = _box(self.variables, x, self.conditions, self.objective)

    def _values(self, point: Point) -> dict[int, Matrix]:
        given: Sequence[Matrix | None] = point.extras.get("variables", ())
        known = {self.x.id: point.x}
        for place, variable in enumerate(self.variables):
            lower, upper = self.box[variable.id]
            value = given[place] if len(given) == len(self.variables) else None
            usable = value is not None and np.shape(value) == variable.shape and np.isfinite(value).all()
            known[variable.id] = np.clip(value, lower, upper) if value is not None and usable else (lower + upper) / 2
        return known

    def _weights(self, point: Point) -> Iterator[tuple[Expression, Matrix]]:
        yield self.objective, np.ones(self.objective.shape)
        for condition, dual in zip(self.conditions, point.extras.get("duals", ()), strict=False):
            if dual is not None and np.size(dual) == condition.expression.size and np.isfinite(dual).all():
                yield condition.expression, condition.sign * condition.projected(np.asarray(dual, dtype=float))

    def value(self, point: Point, *, priced: bool = False) -> float:
        """The objective; or the Lagrangian, whose changes with the data are those of the relaxation's maximum."""
        known, weights = self._values(point), list(self._weights(point if priced else Point(point.x)))
        try:
            total = sum(float((weight * atoms.evaluate(part, known)).sum()) for part, weight in weights)
        except (np.linalg.LinAlgError, ValueError):
            return -np.inf
        return total if np.isfinite(total) else -np.inf

    def is_feasible(self, point: Point) -> bool:
        known = self._values(point)
        for condition in self.conditions:
            value = condition.sign * atoms.evaluate(condition.expression, known)
            if not np.abs(condition.projected(-value)).max() <= tolerances.CONVERGED_GAP:
                return False
        return True

    def majorant(self, point: Point, offset: float) -> Majorant:
        """Raises NoTangent where an atom has none."""
        plane = Plane()
        for part, weight in self._weights(point):
            plane.add(part, weight)
        plane.flatten(self._values(point))
        constant, size = offset + plane.constant, plane.size + float(np.sum(plane.sizes.get(self.x.id, 0.0)))
        for variable in self.variables:
            if variable.id in plane.slopes:
                lower, upper = self.box[variable.id]
                constant += _highest(variable, plane.slopes[variable.id], lower, upper)
                size += float((plane.sizes[variable.id] * np.maximum(np.abs(lower), np.abs(upper))).sum())
        allowance = tolerances.roundoff(4 * plane.longest + len(self.conditions), size)
        if not (allowance < tolerances.LARGEST_ALLOWANCE and np.isfinite(constant)):
            return Majorant.flat(np.inf, self.x.size)
        return Majorant(constant + allowance, plane.slopes.get(self.x.id, 0.0) + np.zeros(self.x.size))

    def tangent(self, x: Vector, offset: float) -> Tangent:
        value = self.value(Point(x))
        try:
            return (
                Tangent(offset + value, self.majorant(Point(x), offset)) if value > -np.inf else Tangent.outside(len(x))
            )
        except np.linalg.LinAlgError:
            return Tangent.outside(len(x))


def _definiteness(variable: Expression) -> int:
    return int(variable.attributes["PSD"]) - int(variable.attributes["NSD"])


def _is_symmetric(variable: Expression) -> bool:
    return bool(variable.attributes["symmetric"] or _definiteness(variable))


def _highest(variable: Expression, slope: Matrix, lower: Matrix, upper: Matrix) -> float:
    """The most that slope * variable can be."""
    slopes = [slope]
    if _is_symmetric(variable):
        slopes = [(slope + slope.T) / 2]
    if (sign := _definiteness(variable)) and np.isfinite(slope).all():
        # cvxpy keeps this cone's multiplier to itself, so the best one is rebuilt.
        slopes.append(slopes[0] + sign * _positive_part(-sign * slope))
    return min(float(np.maximum(each * lower, each * upper).sum()) for each in slopes)


def _stated_box(variable: Expression) -> tuple[Matrix, Matrix]:
    stated = {name for name, value in variable.attributes.items() if value is not None and value is not False}
    if other := stated - _ATTRIBUTES:
        raise Unreadable(f"its variable {_named(variable)} is {min(other)}. Use real, continuous, dense variables")
    lower, upper = (
        np.full(variable.shape, atoms.constant_value(end) if isinstance(end, cp.Expression) else end, dtype=float)
        for end in (variable.bounds if "bounds" in stated else (-np.inf, np.inf))
    )
    return (
        np.maximum(lower, 0) if stated & {"nonneg", "pos"} else lower,
        np.minimum(upper, 0) if stated & {"nonpos", "neg"} else upper,
    )


def _named(variable: Expression) -> str:
    return f"{variable.name()} of shape {variable.shape}" if variable.shape else str(variable.name())


def _box(
    variables: list[Expression], x: Expression, conditions: list[Condition], objective: Expression
) -> dict[int, tuple[Matrix, Matrix]]:
    """Finite bounds on each variable: its own, or those that the affine constraints imply."""
    box = {variable.id: _stated_box(variable) for variable in variables}
    if not all(np.isfinite(ends).all() for ends in box.values()):
        box[x.id] = np.zeros(x.size), np.ones(x.size)
        implicit = [Condition(v, _definiteness(v), "semidefinite") for v in variables if _definiteness(v)]
        implicit += [Condition.of(constraint) for constraint in objective.domain]
        box = _implied([x, *variables], box, [c for c in (*conditions, *implicit) if c.expression.is_affine()])
    for variable in variables:
        if not np.isfinite(box[variable.id]).all():
            raise Unreadable(
                f"its variable {_named(variable)} has no bounds, so no certificate can cover it. Give it finite ones "
                "that hold at every subset, as in cp.Variable(..., bounds=[0, 1])"
            )
    return box


def _implied(
    variables: list[Expression], box: Mapping[int, tuple[Matrix, Matrix]], conditions: list[Condition]
) -> dict[int, tuple[Matrix, Matrix]]:
    """Interval propagation. A semidefinite matrix has no entry above the mean of its two on the diagonal."""
    plain = [cp.Variable(variable.shape, value=np.zeros(variable.shape)) for variable in variables]
    random, blocks, constants = np.random.default_rng(0), [], []
    origin, probe = ({v.id: share * random.random(v.shape) for v in plain} for share in (0, 1))
    for condition in (condition for condition in conditions if not condition.expression.is_constant()):
        g = condition.sign * condition.expression.tree_copy(dict(zip(map(id, variables), plain, strict=True)))
        sides = [g, -g] if condition.cone == "zero" else [g]
        if condition.cone == "semidefinite":
            across = cp.reshape(cp.diag(g), (g.shape[0], 1), order="C") @ np.ones((1, g.shape[0]))
            sides = [across + across.T + g + g.T, across + across.T - g - g.T]
        for side in sides:
            if (row := _slopes(side, plain)) is None:
                continue
            constant, probed = (atoms.evaluate(side, dict(point)).ravel("F") for point in (origin, probe))
            terms = [block @ np.ravel(probe[v.id], "F") for block, v in zip(row, plain, strict=True)]
            size = np.abs(constant) + sum(abs(block).sum(axis=1) for block in row)
            if (np.abs(constant + sum(terms) - probed) <= 1e-10 * size).all():  # else cvxpy's derivative is wrong
                blocks.append(row)
                constants.append(constant)
    lower, upper = (np.concatenate([box[v.id][end].ravel("F") for v in variables]) for end in (0, 1))
    places, first = {}, 0
    for v in variables:
        numbers, first = np.arange(first, first + v.size).reshape(v.shape, order="F"), first + v.size
        places[v.id] = np.minimum(numbers, numbers.T) if _is_symmetric(v) else numbers  # one unknown for both halves
    if blocks:
        G, merged = (
            sparse.coo_array(sparse.block_array(blocks)),
            np.concatenate([p.ravel("F") for p in places.values()]),
        )
        G = sparse.coo_array((G.data, (G.row, merged[G.col])), G.shape)
        G.sum_duplicates()
        G.eliminate_zeros()
        for _ in range(ROUNDS):
            _tighten(G, np.concatenate(constants), lower, upper)
    return {key: (lower[numbers], upper[numbers]) for key, numbers in places.items()}


def _slopes(side: Expression, variables: list[Expression]) -> list[Sparse] | None:
    """cvxpy's derivatives of an affine expression, if it has any."""
    try:
        slopes = side.grad
        return [atoms.as_sparse(slopes.get(v, sparse.csr_array((v.size, side.size))), v.size).T for v in variables]
    except (NotImplementedError, ValueError):
        return None


def _tighten(G: Sparse, h: Vector, lower: Vector, upper: Vector) -> None:
    """From Gz + h >= 0: each term is at least minus the most that the rest of its row can be."""
    most = G.data * np.where(G.data > 0, upper[G.col], lower[G.col])
    endless, finite = np.isinf(most), np.where(np.isinf(most), 0, most)
    rest = (np.bincount(G.row, finite, len(h)) + h)[G.row] - finite
    rest += 1e-9 * (np.bincount(G.row, np.abs(finite), len(h)) + np.abs(h))[G.row]
    rest[np.bincount(G.row, endless, len(h))[G.row] > endless] = np.inf
    ends, rising = -rest / G.data, G.data > 0
    np.maximum.at(lower, G.col[rising], ends[rising])
    np.minimum.at(upper, G.col[~rising], ends[~rising])
