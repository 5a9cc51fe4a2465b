"""The feasible set: s of n variables, some of them fixed, under Ax <= b."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import (
    FREE,
    IN,
    OUT,
    Indices,
    SparseRows,
    State,
    Vector,
    all_free,
    flipped,
    indicator,
)
from mespmodels.formulations.core.cuts import Cuts
from mespmodels.formulations.core.majorant import Majorant
from mespmodels.formulations.core.rows import tolerant_rows
from mespmodels.formulations.core.spacing import Spacing


@cache
def _no_rows(n: int) -> SparseRows:
    return sparse.csr_array((0, n))


@dataclass(frozen=True, eq=False)
class Region:
    s: int
    state: State
    A: SparseRows
    b: Vector  # already widened by the rows' tolerance
    origins: Indices = field(default_factory=lambda: np.zeros(0, np.intp))  # set by `restrict`: the rows it kept
    cuts: Cuts | None = None  # conditions on x and xx' that `admits` checks, and that bounds may ignore
    spacings: tuple[Spacing, ...] = ()  # likewise; `restrict` and `complemented` drop both

    @staticmethod
    def plain(n: int, s: int) -> "Region":
        return Region(s, all_free(n), _no_rows(n), np.zeros(0))

    def with_rows(self, A: SparseRows, b: Vector) -> "Region":
        """This region under further rows Ax <= b."""
        if not len(b):
            return self
        A, widened = tolerant_rows(A, b)
        return replace(self, A=sparse.vstack([self.A, A], format="csr"), b=np.concatenate([self.b, widened]))

    def spelled_out(self) -> "Region":
        """The same region, with rows in place of its spacings. Raises InputError if they are too many."""
        region = replace(self, spacings=()) if self.spacings else self
        for spacing in self.spacings:
            region = region.with_rows(*spacing.rows())
        return region

    def with_state(self, state: State) -> "Region":
        return replace(self, state=state)

    @property
    def n(self) -> int:
        return len(self.state)

    @cached_property
    def free(self) -> Indices:
        return np.flatnonzero(self.state == FREE)

    @cached_property
    def lower(self) -> Vector:
        return np.asarray(self.state == IN, dtype=float)

    @cached_property
    def upper(self) -> Vector:
        return np.asarray(self.state != OUT, dtype=float)

    @cached_property
    def left(self) -> int:
        """How many of the free variables are still to be chosen."""
        return self.s - int(np.count_nonzero(self.state == IN))

    @cached_property
    def row_sizes(self) -> Vector:
        """Each row's length, for solvers that want rows of equal weight."""
        sizes: Vector = np.sqrt(self.A.multiply(self.A).sum(axis=1)) if len(self.b) else np.zeros(0)
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def unit_rows(self) -> tuple[SparseRows, Vector]:
        return sparse.csr_array(self.A.multiply(1 / self.row_sizes[:, None])), self.b / self.row_sizes

    def admits(self, subset: Indices) -> bool:
        sides = self.state[np.unique(subset)]
        if not len(subset) == len(sides) == self.s or (sides == OUT).any() or (sides == FREE).sum() != self.left:
            return False
        if self.cuts is not None and not self.cuts.hold_at(indicator(subset, self.n)):
            return False
        if not all(spacing.allows(subset) for spacing in self.spacings):
            return False
        return not len(self.b) or bool((self.A @ indicator(subset, self.n) <= self.b).all())

    def restrict(self, state: State, kept: Indices) -> "Region":
        """The region over the `kept` variables, given `state` for the others, less rows that cannot bind."""
        taken = state == IN
        taken[kept] = False
        s = self.s - int(np.count_nonzero(taken))
        if not len(self.b):
            return Region(s, state[kept], _no_rows(len(kept)), self.b)
        A, b = self.A[:, kept], self.b - self.A @ taken
        binding = np.flatnonzero(A.maximum(0).sum(axis=1) > b)
        return Region(s, state[kept], A[binding], b[binding], binding)

    def complemented(self) -> "Region":
        """The region of 1 - x."""
        return Region(self.n - self.s, flipped(self.state), -self.A, self.b - self.A @ np.ones(self.n))

    def centre(self) -> Vector:
        x = self.lower.copy()
        x[self.free] = self.left / max(len(self.free), 1)
        return x

    def best_vertex(self, scores: Vector) -> Indices:
        """The subset with the highest scores, ignoring the rows."""
        ranked = self.free[np.argsort(-scores[self.free], kind="stable")]
        return np.sort(np.concatenate([np.flatnonzero(self.state == IN), ranked[: max(self.left, 0)]]))

    def count_price(self, scores: Vector) -> float:
        """The count's multiplier: the score of the last free variable that the best vertex takes."""
        ranked = np.sort(scores[self.free])[::-1]
        return float(ranked[min(max(self.left, 1), len(ranked)) - 1]) if len(ranked) else 0.0

    def project(self, y: Vector) -> Vector:
        """The nearest point that meets the count and the fixings, ignoring the rows."""
        x = self.lower.copy()
        x[self.free] = project_to_count(y[self.free], self.left)
        return x

    def charge(self, majorant: Majorant, multipliers: Vector) -> Majorant:
        """The majorant that nonnegative multipliers of the rows make of another."""
        if not multipliers.any():
            return majorant
        size = float(multipliers @ (np.abs(self.b) + self._row_magnitudes))
        allowance = tolerances.roundoff(int(np.count_nonzero(multipliers)), size)
        constant = majorant.constant + float(multipliers @ self.b) + allowance
        return Majorant(constant, majorant.scores - multipliers @ self.A)

    @cached_property
    def _row_magnitudes(self) -> Vector:
        magnitudes: Vector = abs(self.A).sum(axis=1)
        return magnitudes

    def bound(self, majorant: Majorant) -> float:
        """The majorant's largest value, ignoring the rows: `charge` it first to bring them in."""
        return majorant.bound(self.state, self.s)

    def priced_bound(self, majorant: Majorant) -> float:
        """The majorant's largest value over the whole polytope."""
        return self.bound(self.charge(majorant, self.best_multipliers(majorant.scores)))

    def best_multipliers(self, scores: Vector) -> Vector:
        """The multipliers that lower a majorant most: an LP's dual solution, or zeros if that fails."""
        if len(self.b) and np.isfinite(scores).all():
            found = self._linear_program(-scores, *self.unit_rows)
            if found is not None:
                return found[1]
        return np.zeros(len(self.b))

    def best_point(self, scores: Vector) -> tuple[Vector, Vector] | None:
        """The polytope's point of highest score, and the rows' multipliers; None if the LP fails."""
        return self._linear_program(-scores, *self.unit_rows) if np.isfinite(scores).all() else None

    def refutation(self) -> Vector | None:
        """Multipliers that prove the rows unsatisfiable even by fractional points, if there are any."""
        if not len(self.b):
            return None
        A, b = self.unit_rows
        excess = sparse.hstack([A, -np.ones((len(b), 1))])
        found = self._linear_program(np.append(np.zeros(self.n), 1.0), excess, b)
        if found is not None and self.bound(self.charge(Majorant.flat(0.0, self.n), found[1])) < 0:
            return found[1]
        return None

    def _linear_program(self, cost: Vector, A: SparseRows, b: Vector) -> tuple[Vector, Vector] | None:
        from scipy.optimize import linprog

        extra = len(cost) - self.n
        limits = np.vstack([np.column_stack([self.lower, self.upper]), np.tile([0, np.inf], (extra, 1))])
        count = np.append(np.ones(self.n), np.zeros(extra))[None]
        answer = linprog(cost, A_ub=A, b_ub=b, A_eq=count, b_eq=[self.s], bounds=limits)
        if answer.status != 0:
            return None
        multipliers: Vector = np.maximum(-answer.ineqlin.marginals, 0) / self.row_sizes
        return answer.x, multipliers


def project_to_count(y: Vector, count: float) -> Vector:
    """The nearest point of the unit box whose entries sum to `count`."""
    n = len(y)
    if count <= 0 or count >= n:
        return np.full(n, float(count > 0))
    # The sum of clip(y + shift) is piecewise linear in the shift, with a kink at each end of the box.
    kinks = np.concatenate([-y, 1 - y])
    order = kinks.argsort(kind="stable")
    kinks = kinks[order]
    slopes = np.where(order < n, 1, -1).cumsum()
    sums = (slopes[:-1] * (kinks[1:] - kinks[:-1])).cumsum()
    piece = min(int(sums.searchsorted(count)), len(sums) - 1)
    shift = kinks[piece + 1] - (sums[piece] - count) / max(slopes[piece], 1)
    projected: Vector = np.minimum(np.maximum(y + shift, 0.0), 1.0)
    return projected
