"""A formulation together with its exports, and with all that a user has added to it or changed in them."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from mespmodels.formulations.bqp import BQP
from mespmodels.formulations.core.arrays import IN, Constraint, Expression, PyomoModel, Sparse, Vector
from mespmodels.formulations.core.base import ConicModel, Declaration, Formulation, Point
from mespmodels.formulations.core.cuts import Cuts
from mespmodels.formulations.core.declaration import renumber
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.export.cvxpy_model import innermost, is_dual, maximised, minimised

# Importing cvxpy and Pyomo takes a second each, so a model that uses neither does not.
if TYPE_CHECKING:
    from mespmodels.formulations.export.cvxpy_edits import AddedConstraint, Unknowns
    from mespmodels.formulations.export.pyomo_edits import Reading, Watched


@dataclass(frozen=True, eq=False)
class Rows:
    """Ax <= b."""

    A: Sparse
    b: Vector

    @staticmethod
    def stacked(parts: Iterable["Rows"], n: int) -> "Rows":
        parts = [Rows(sparse.csr_array((0, n)), np.zeros(0)), *parts]
        return Rows(sparse.vstack([part.A for part in parts], format="csr"), np.concatenate([p.b for p in parts]))


def _same(first: Sparse, second: Sparse) -> bool:
    return bool(first.shape == second.shape and not (first != second).nnz)


def _flattened(given: object) -> Iterator[Constraint]:
    if isinstance(given, list | tuple | Iterator):
        for entry in given:
            yield from _flattened(entry)
    else:
        yield given


class Link:
    """Lets our Pyomo solver bring a model's `added` up to date. A clone of the Pyomo model is cut loose."""

    def __init__(self, edits: "Edits | None" = None) -> None:
        self.edits = edits

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Link, ()


class Edits:
    def __init__(self, formulation: Formulation, x: Expression | None = None) -> None:
        self.formulation, self._base, self._given_x = formulation, formulation.region, x
        self.cuts: Cuts | None = None
        self.version = 0  # rises with each change that `apply` finds
        self.additions = 0
        self._added: list[AddedConstraint] = []
        self._pyomo: dict[bool, Watched] = {}  # by whether it is algebraic
        self._readings: dict[bool, Reading] = {}
        self._applied = self._base
        if x is not None:
            from mespmodels.formulations.export.cvxpy_edits import checked_x

            if is_dual(formulation):
                raise InputError(f"In {formulation.name} x is a multiplier. To build on your own x, use ddfact.")
            self.add(checked_x(x, self._base.n))

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        for watched in self._pyomo.values():
            watched.model.link = Link(self)
        renumber([self._given_x, state.get("x"), *(entry.constraint for entry in self._added)])

    @cached_property
    def x(self) -> Expression:
        from mespmodels.formulations.export.cvxpy_edits import Multiplier

        if self._given_x is not None:
            return self._given_x
        return Multiplier(self._base.n, name="x") if is_dual(self.formulation) else self.formulation.x

    @property
    def x_is_expression(self) -> bool:
        return self._given_x is not None and bool(self._given_x.args)

    @cached_property
    def _unknowns(self) -> "Unknowns":
        from mespmodels.formulations.export.cvxpy_edits import Unknowns

        inner = innermost(self.formulation)
        return Unknowns(self.x, inner.X if isinstance(inner, BQP) else None, inner is not self.formulation)

    @cached_property
    def X(self) -> Expression:
        import cvxpy as cp

        if self._unknowns.X is None:
            raise InputError(f"The {self.formulation.name} bound has no matrix X. Use the bqp bound by itself.")
        if not self._unknowns.flipped:
            return self._unknowns.X
        by_row = cp.outer(self.x, np.ones(self._base.n))
        return self._unknowns.X + by_row + by_row.T - 1

    def add(self, given: object) -> None:
        """Add a constraint or a list of them: all, or none if one is refused."""
        from mespmodels.formulations.export.cvxpy_edits import AddedConstraint

        added, in_pyomo = [], []
        for constraint in _flattened(given):
            if not type(constraint).__module__.startswith("pyomo"):
                added.append(AddedConstraint(constraint, self._unknowns))
                continue
            homes = [watched for watched in self._pyomo.values() if watched.owns(constraint)]
            if not homes:
                raise InputError("A Pyomo constraint must be a linear relation on the x of this model's to_pyomo().")
            homes[0].check_linear(constraint)
            in_pyomo.append((homes[0].model, constraint))
        self.additions += 1
        known = {id(entry.constraint) for entry in self._added}
        self._added += {id(entry.constraint): entry for entry in added if id(entry.constraint) not in known}.values()
        for model, constraint in in_pyomo:
            model.side.add(constraint)
        with suppress(InputError):  # such as a parameter that has no value yet; `apply` will say so
            self.mirror()

    def _cvxpy_rows(self) -> Rows:
        rows = [entry.rows() for entry in self._added if not entry.is_cut]
        stack = sparse.vstack([sparse.csr_array((0, self._base.n + 1)), *rows], format="csr")
        return Rows(stack[:, 1:], -stack[:, [0]].toarray().ravel())

    def _rows_of(self, reading: "Reading") -> Rows:
        """All that a reading says, its fixed variables included, as rows."""
        fixed = np.flatnonzero(reading.state != self._base.state)
        taken = reading.state[fixed] == IN
        A = sparse.csr_array((np.where(taken, -1.0, 1.0), (np.arange(len(fixed)), fixed)), (len(fixed), self._base.n))
        return Rows.stacked([Rows(reading.A, reading.b), Rows(A, -taken.astype(float))], self._base.n)

    def _read_pyomo(self) -> dict[bool, "Reading"]:
        readings = {algebraic: watched.read() for algebraic, watched in self._pyomo.items()}
        if len(readings) > 1 and not all(reading.keeps_rows for reading in readings.values()):
            raise InputError(
                "The problem's own rows in 'side' were changed in one of this model's two Pyomo forms. "
                "Formulate the bound once for each form, or change the problem."
            )
        return readings

    def mirror(self) -> None:
        """Repeat in each Pyomo model the rows that were added elsewhere."""
        for algebraic, watched in self._pyomo.items():
            others = [self._rows_of(other.read()) for form, other in self._pyomo.items() if form != algebraic]
            rows = Rows.stacked([self._cvxpy_rows(), *others], self._base.n)
            watched.mirror(rows.A, rows.b)

    def _region(self, *, with_cvxpy_rows: bool) -> Region:
        """Its rows are the problem's own, those of each Pyomo model, and then those added in cvxpy."""
        region = self._base
        for number, reading in enumerate(self._readings.values()):
            rows = self._rows_of(reading)
            region = region.with_rows(rows.A, rows.b) if number else reading.region(region)
        if with_cvxpy_rows and self._added:
            rows = self._cvxpy_rows()
            region = region.with_rows(rows.A, rows.b)
        return region

    def apply(self) -> None:
        """Read every edit as it stands now, and restrict the formulation to match."""
        if not self._added and not self._pyomo:
            return
        self._readings = self._read_pyomo()
        self.mirror()
        region, old = self._region(with_cvxpy_rows=True), self._applied
        if not (_same(region.A, old.A) and np.array_equal(region.b, old.b) and np.array_equal(region.state, old.state)):
            self._applied, self.version = region, self.version + 1
            self.formulation.restrict_to(region)
        if rows := [entry.rows() for entry in self._added if entry.is_cut]:
            cuts = Cuts(sparse.vstack(rows, format="csr"))
            if self.cuts is None or not _same(cuts.rows, self.cuts.rows):
                self.cuts, self.version = cuts, self.version + 1
                self.formulation.restrict_by(cuts)

    def side_constraints(self) -> tuple[Rows, bool]:
        """What was last applied, as rows; and whether they add to the problem's own, or take their place."""
        parts = [*map(self._rows_of, self._readings.values()), self._cvxpy_rows()]
        return Rows.stacked(parts, self._base.n), all(reading.keeps_rows for reading in self._readings.values())

    def to_cvxpy(self, declaration: Declaration | None = None) -> ConicModel:
        """The problem as last applied, with the user's own constraints in it. An earlier declaration may be reused."""
        region = self._region(with_cvxpy_rows=False)
        if is_dual(self.formulation):
            return minimised(self.formulation, region, [rows for e in self._added for rows in e.symbolic_rows()])
        declaration = declaration or self.formulation.declare(self.x)
        declaration.refresh()
        return maximised(declaration, region, self.x, [entry.constraint for entry in self._added])

    def has_hidden_variables(self, declaration: Declaration) -> bool:
        """Whether the objective means nothing without the constraints that were declared with it."""
        shown = {v.id for part in (self.x, self._unknowns.X) if part is not None for v in part.variables()}
        return any(variable.id not in shown for variable in (declaration.objective + 0 * self.x[0]).variables())

    def has_pyomo(self, algebraic: bool) -> bool:
        return algebraic in self._pyomo

    def to_pyomo(self, algebraic: bool) -> PyomoModel:
        from mespmodels.formulations.export.pyomo_edits import Watched
        from mespmodels.formulations.export.pyomo_model import build

        if algebraic not in self._pyomo:
            model = build(self.formulation, self._base, algebraic=algebraic)
            self._pyomo[algebraic] = Watched(model, self._base)
            model.link = Link(self)
        self.mirror()
        return self._pyomo[algebraic].model

    def load(self, point: Point | None, multipliers: Vector, tau: float) -> None:
        """Put a solution into the user's variables and constraints; None clears the duals."""
        if "x" in vars(self) and point is not None:
            import cvxpy as cp

            if isinstance(self.x, cp.Variable):
                self.x.save_value(np.array(point.x))
            if self._unknowns.X is not None and "X" in point.extras:
                self._unknowns.X.save_value(point.extras["X"])
        count = sum(entry.count for entry in self._added if not entry.is_cut)
        cut_prices = None if point is None else point.extras.get("cut_prices")
        remaining = {
            False: None if point is None else multipliers[len(multipliers) - count :],
            True: None if cut_prices is None else np.maximum(cut_prices, 0),
        }
        for entry in self._added:
            prices = remaining[entry.is_cut]
            entry.load_dual(None if prices is None else prices[: entry.count])
            remaining[entry.is_cut] = None if prices is None else prices[entry.count :]
        if point is not None:
            self._load_pyomo(point, multipliers, tau)

    def _load_pyomo(self, point: Point, multipliers: Vector, tau: float) -> None:
        if not self._readings:
            return
        from mespmodels.formulations.export.pyomo_edits import wants_duals

        first = own = len(self._base.b) * all(reading.keeps_rows for reading in self._readings.values())
        for algebraic, reading in self._readings.items():
            model = self._pyomo[algebraic].model
            for i, variable in model.x.items():
                if not variable.fixed:
                    variable.set_value(float(point.x[i]), skip_validation=True)
            model.value.set_value(float(point.value) if np.isfinite(point.value) else None)
            if wants_duals(model):
                duals = reading.duals(model, multipliers[:own], multipliers[first : first + len(reading.b)], tau)
                model.dual.clear()
                model.dual.update((c, dual) for c, dual in duals.items() if c.parent_component() is not model.added)
            first += len(reading.b)
