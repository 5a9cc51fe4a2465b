"""A bound that has only `declare`, with all the rest derived from that."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property
from numbers import Real

import cvxpy as cp
import numpy as np

from mespmodels.formulations.core.arrays import Constraint, Expression, Matrix, Vector
from mespmodels.formulations.core.base import Declaration, Formulation, Keywords, Point, Split
from mespmodels.formulations.core.errors import MespError
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.log_det import LogDet
from mespmodels.formulations.core.majorant import Majorant, Tangent
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.core.scalable import Scaling
from mespmodels.formulations.instances.entropy import CovarianceInstance
from mespmodels.formulations.plugins import atoms
from mespmodels.formulations.plugins.atoms import NoTangent, Unreadable, WrongTangent
from mespmodels.formulations.plugins.blame import blame, constructed, described
from mespmodels.formulations.plugins.lagrangian import Lagrangian, own_variables, parts
from mespmodels.formulations.plugins.terms import Terms

STEP = 1e-5  # of the differences that stand for derivatives in the scale and in C; no bound rests on them


class Declared(Formulation):
    """`author` sees the instance without its offset, which is added here, so it may add `instance.offset` or not."""

    def __init__(self, kind: type[Formulation], instance: Instance, keywords: Keywords) -> None:
        super().__init__(instance)
        self._keywords, self.offset, self._revision = keywords, 0.0, 0
        self._last: tuple[bytes, Tangent] | None = None
        if isinstance(instance, CovarianceInstance) and instance.offset:
            self.offset, instance = instance.offset, replace(instance, offset=0.0)
        self.author = author = constructed(kind, instance, keywords)
        self.name, self.any_size = author.name, author.any_size
        self.mathematics, self.latex = author.mathematics or f"{author.name}(x), as declared", author.latex

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in super().__getstate__().items() if key not in ("_reading", "_parts")}

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except Unreadable as fault:
            raise blame(type(self.author), str(fault)) from fault.__cause__

    def _stated(self, x: Expression) -> Declaration:
        try:
            found = self.author.declare(x)
        except MespError:
            raise
        except Exception as error:
            raise Unreadable(f"it raised {type(error).__name__}: {str(error).strip().rstrip('.')}") from error
        return _well_formed(found)

    def declare(self, x: Expression) -> Declaration:
        with self._blamed():
            stated = _convex(self._stated(x))
        variables = own_variables(stated, x)

        def read() -> dict[str, object]:
            duals = [constraint.dual_value for constraint in stated.constraints]
            return {"variables": [variable.value for variable in variables], "duals": duals}

        return Declaration(stated.objective + self.offset, stated.constraints, stated.refresh, read)

    def _read(self) -> Terms | Lagrangian:
        x = _plain_variable(self.region.n)
        with self._blamed():
            stated = self._stated(x)
            stated.refresh()
            if not stated.constraints and (terms := Terms.of(stated.objective, x)) is not None:
                return terms
            return Lagrangian(_convex(stated), x)

    @cached_property
    def _reading(self) -> Terms | Lagrangian:
        return self._read()

    def _changed(self) -> None:
        self.scaling, self.log_scale = self.author.scaling, self.author.log_scale
        self._revision, self._last = self._revision + 1, None
        vars(self).pop("_reading", None)

    @cached_property
    def _parts(self) -> list[Expression]:
        if isinstance(reading := self._reading, Terms):
            return []
        return [p for whole in (reading.objective, *(c.expression for c in reading.conditions)) for p in parts(whole)]

    @cached_property
    def capabilities(self) -> frozenset[str]:
        if isinstance(reading := self._reading, Terms):
            return frozenset({"conic", "smooth", "hessian", *(("algebraic", "split") if reading.determinant else ())})
        # An atom without a derivative shows now, and not after a solve.
        duals = [np.ones(condition.expression.shape) for condition in reading.conditions]
        trial = Point(np.linspace(0.4, 0.6, self.region.n), extras={"duals": duals})
        with self._blamed():
            try:
                reading.majorant(trial, 0.0)
            except NoTangent as error:
                if isinstance(error, WrongTangent) or (not reading.variables and reading.value(trial) > -np.inf):
                    raise Unreadable(
                        f"cvxpy gives no valid derivative of its atom {error}. Write that part with other atoms"
                    ) from error
            except np.linalg.LinAlgError:
                pass
        smooth = all(not p.args or atoms.is_affine(p) or atoms.name_of(p) in atoms.SMOOTH for p in self._parts)
        return frozenset({"conic", "smooth"} if smooth and not (reading.variables or reading.conditions) else {"conic"})

    def tangent(self, x: Vector) -> Tangent:
        if self._last is None or self._last[0] != x.tobytes():  # a node asks thrice at its final point
            with np.errstate(all="ignore"):
                self._last = x.tobytes(), self._reading.tangent(x, self.offset)
        return self._last[1]

    def majorant(self, point: Point) -> Majorant:
        if isinstance(self._reading, Terms):
            return self.tangent(point.x).majorant
        with self._blamed():
            return self._reading.majorant(point, self.offset)

    def value(self, point: Point) -> float:
        reading = self._reading
        with self._blamed():
            return self.offset + (reading.value(point.x) if isinstance(reading, Terms) else reading.value(point))

    def is_feasible(self, point: Point) -> bool:
        return isinstance(self._reading, Terms) or self._reading.is_feasible(point)

    def hessian(self, x: Vector) -> Matrix:
        assert isinstance(self._reading, Terms)
        return self._reading.hessian(x)

    def log_det_form(self, x: Vector) -> LogDet:
        assert isinstance(self._reading, Terms)
        return self._reading.log_det_form(x, self.offset)

    def split(self, x: Vector) -> Split:
        return Split.of(self.log_det_form(x))

    def cone_orders(self) -> list[int]:
        if isinstance(reading := self._reading, Terms):
            return reading.cone_orders()
        cones = [c.expression.shape[0] for c in reading.conditions if c.cone == "semidefinite"]
        return cones + [2 * p.args[0].shape[0] for p in self._parts if atoms.name_of(p) == "log_det"]

    def _priced(self, reading: Terms | Lagrangian, point: Point) -> float:
        with self._blamed():
            return reading.value(point.x) if isinstance(reading, Terms) else reading.value(point, priced=True)

    def scale_gradient(self, point: Point) -> Vector:
        here, moved = self._priced(self._reading, point), []
        try:
            for step in STEP * np.eye(len(self.log_scale)):
                self.author.rescale(self.log_scale + step)
                moved.append(self._priced(self._read(), point))
        finally:
            self.author.rescale(self.log_scale)
        return _slopes(np.array(moved), here)

    def matrix_gradient(self, point: Point) -> Matrix:
        instance, here = self.author.instance, self._priced(self._reading, point)
        assert isinstance(instance, CovarianceInstance)
        units = np.sqrt(np.outer(instance.C.diagonal(), instance.C.diagonal()))
        moved = np.full(units.shape, here)  # a mask leaves the diagonal alone
        for i, j in zip(*np.triu_indices(instance.n, 1), strict=True):
            C = instance.C.copy()
            C[i, j] = C[j, i] = C[i, j] + STEP * units[i, j]
            other = Declared(type(self.author), replace(instance, C=C), self._keywords)
            other.choose_scaling(self._asked)
            other.rescale(self.log_scale)
            moved[i, j] = moved[j, i] = self._priced(other._read(), point)
        return np.asarray(_slopes(moved, here) / np.maximum(2 * units, 1e-300))

    def choose_scaling(self, scaling: Scaling) -> None:
        self._asked = scaling
        self.author.choose_scaling(scaling)
        self._changed()

    def rescale(self, log_scale: Vector) -> None:
        self.author.rescale(log_scale)
        self._changed()

    def restrict_to(self, region: Region) -> None:
        self.region = region
        self.author.restrict_to(region)
        self._changed()

    def scale_limits(self) -> list[tuple[float, float]]:
        return self.author.scale_limits()

    @property
    def revision(self) -> int:
        return self._revision

    def start(self) -> Vector:
        return self.author.start()

    def parameters(self) -> dict[str, object]:
        return self.author.parameters()

    def dual(self, point: Point) -> dict[str, object]:
        return {"constraints": point.extras["duals"]} if point.extras.get("duals") else {}


@cache
def _plain_variable(n: int) -> Expression:
    """An x to read declarations on. It never holds a value, so all readings can share it."""
    return cp.Variable(n, name="x")


def _slopes(moved: Matrix, here: float) -> Matrix:
    with np.errstate(invalid="ignore"):
        return np.nan_to_num((moved - here) / STEP, posinf=0, neginf=0)


def _well_formed(found: object) -> Declaration:
    """The declaration, from any of the ways to return one."""
    if not isinstance(found, Declaration):
        found = Declaration(*found) if isinstance(found, tuple | list) and len(found) == 2 else Declaration(found)
    objective = found.objective.expr if isinstance(found.objective, cp.Maximize) else found.objective
    objective = cp.Constant(objective) if isinstance(objective, Real) else objective
    if not isinstance(objective, cp.Expression):
        raise Unreadable(
            f"it returned {described(objective)}. It must return a concave cvxpy expression to maximise, or that and a "
            "list of constraints"
        )
    if objective.size != 1:
        raise Unreadable(f"its objective has shape {objective.shape}, and is not a scalar. Is a cp.sum missing?")
    constraints: list[Constraint] = []
    for given in found.constraints if isinstance(found.constraints, list | tuple) else [found.constraints]:
        if not isinstance(given, cp.Constraint):
            raise Unreadable(f"one of its constraints is {described(given)}, and not a cvxpy constraint")
        if isinstance(given, cp.SOC):
            height, vectors = given.args
            given = cp.norm(vectors, 2, axis=given.axis if vectors.ndim > 1 else None) <= height
        constraints.append(given)
    return Declaration(objective, constraints, found.refresh)


def _convex(declaration: Declaration) -> Declaration:
    if not declaration.objective.is_concave():
        raise Unreadable("its objective is not concave by cvxpy's rules (https://www.cvxpy.org/tutorial/dcp/)")
    for number, constraint in enumerate(declaration.constraints):
        if not constraint.is_dcp():
            raise Unreadable(f"its constraint number {number}, counting from 0, is not convex by cvxpy's rules")
    return declaration
