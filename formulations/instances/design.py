"""The D-optimal objective ldet(B + A[S]'A[S])."""

from collections.abc import Generator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr, solve_triangular

from mespmodels.formulations.core import linalg, tolerances
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Indices, Matrix, State, Vector
from mespmodels.formulations.core.counts import Counts
from mespmodels.formulations.core.majorant import Majorant
from mespmodels.formulations.instances.base import Instance
from mespmodels.formulations.instances.entropy import TINY, Entropy

# Keeps heuristics going while a partial design is still singular.
_RIDGE = 1e-9


def gram_logdet(rows: Matrix) -> float:
    """ldet(rows' rows), without forming the product; -inf where the columns are dependent."""
    lengths = np.linalg.norm(rows, axis=0)
    if len(rows) < rows.shape[1] or not lengths.all():
        return -np.inf
    longest_first = np.argsort(-np.abs(rows / lengths).max(axis=1))
    pivots = np.abs(np.diagonal(qr((rows / lengths)[longest_first], mode="r", pivoting=True)[0]))
    if pivots[-1] <= 16 * tolerances.zero_pivot(rows.shape[1]):
        return -np.inf
    return 2 * float(np.log(pivots).sum() + np.log(lengths).sum())


@dataclass(frozen=True, eq=False)
class Design(Instance):
    points: Matrix  # A, a candidate in each row
    prior_rows: Matrix  # any matrix whose Gram matrix is B
    replicates: Counts | None = None  # with these, `points` and the region have an entry for each possible run

    kind = "DOptimal"
    default_bounds = ("natural",)

    @cached_property
    def counts(self) -> Counts:
        return self.replicates or Counts.once(self.n)

    @cached_property
    def candidates(self) -> Matrix:
        """Each candidate's row, once."""
        return self.points if self.replicates is None else self.points[self.replicates.starts]

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    def canonical(self, subset: Indices) -> Indices:
        """The one subset that stands for all those with the same counts."""
        if self.replicates is None or len(np.unique(subset)) < len(subset):
            return subset
        return self.counts.variables(self.counts.owners[subset])

    def information_rows(self, subset: Indices) -> Matrix:
        return np.vstack([self.prior_rows, self.points[subset]])

    def value(self, subset: Indices) -> float:
        return gram_logdet(self.information_rows(subset))

    def restrict(self, state: State) -> tuple["Design", Indices]:
        free = np.flatnonzero(state == FREE)
        known = self.information_rows(np.flatnonzero(state == IN))
        return Design(self.region.restrict(state, free), self.points[free], known), free

    def majorant_from(self, R: Matrix) -> Majorant:
        """The majorant that any nonsingular triangular R gives, since ldet M <= tr M - m."""
        m = len(R)
        scores = ((self.points @ R.T) ** 2).sum(axis=1)
        known = float(((self.prior_rows @ R.T) ** 2).sum())
        lengths = np.linalg.norm(R, axis=0)
        allowance = tolerances.roundoff(m, 2.0)
        scores += allowance * np.sqrt(scores) * (np.abs(self.points) @ lengths)
        known += allowance * float(np.sqrt(known) * np.linalg.norm(np.abs(self.prior_rows) @ lengths))
        return Majorant(known - m - 2 * float(np.log(np.abs(np.diagonal(R))).sum()), scores)

    def whitener(self, x: Vector) -> Matrix:
        """The inverse factor of B + A'Diag(x)A."""
        support = np.flatnonzero(x > 0)
        rows = np.vstack([self.prior_rows, self.points[support] * np.sqrt(x[support, None])])
        if len(rows) < rows.shape[1]:
            raise np.linalg.LinAlgError("the design is singular")
        return linalg.whitener(rows.T)

    def quick_majorant(self) -> Majorant:
        return self.majorant_from(self.whitener(np.full(self.n, self.s / self.n)))

    def _whitened(self, subset: Indices) -> Matrix:
        weights = np.sqrt(np.maximum(self.counts.of(subset), _RIDGE))
        return self.candidates @ linalg.whitener(np.vstack([self.prior_rows, self.candidates * weights[:, None]]).T).T

    def addition_scores(self, subset: Indices) -> Vector:
        leverages: Vector = (self._whitened(subset) ** 2).sum(axis=1)[self.counts.owners]
        return leverages

    def greedy_scores(self) -> Generator[Vector, int, None]:
        whitened, owners = self._whitened(np.zeros(0, np.intp)), self.counts.owners
        leverages, inverse = (whitened**2).sum(axis=1), np.eye(whitened.shape[1])
        while True:
            row = whitened[owners[(yield leverages[owners])]]
            step = inverse @ row
            step /= np.sqrt(1 + max(float(step @ row), 0.0))
            leverages, inverse = leverages - (whitened @ step) ** 2, inverse - np.outer(step, step)

    def swap_gains(self, subset: Indices) -> Matrix:
        whitened, runs = self._whitened(subset), self.counts.owners[subset]
        leverages = (whitened**2).sum(axis=1)
        ratios = np.outer(1 - leverages[runs], 1 + leverages) + (whitened[runs] @ whitened.T) ** 2
        gains: Matrix = np.log(np.maximum(ratios, TINY))
        return gains if self.replicates is None else gains[:, self.counts.owners]

    def contributions(self, subset: Indices) -> Vector:
        total = self.value(subset)
        _, firsts, same = np.unique(self.counts.owners[subset], return_index=True, return_inverse=True)
        return np.array([total - self.value(np.delete(subset, i)) for i in firsts])[same]

    def all_singular(self, state: State) -> bool:
        known = self.information_rows(np.flatnonzero(state == IN))
        lengths = np.linalg.norm(known, axis=0)
        rank = np.linalg.matrix_rank(known / np.where(lengths > 0, lengths, 1)) if len(known) else 0
        too_few = rank + self.s - np.count_nonzero(state == IN) < self.points.shape[1]
        return bool(too_few) or self.value(np.flatnonzero(state != OUT)) == -np.inf

    def as_entropy(self, padded: bool = True) -> tuple[Entropy, bool]:
        """The equivalent MESP, and whether it chooses the candidates to leave out.

        With `padded`, its values are never below this instance's, whatever the rounding.
        """
        m = self.points.shape[1]
        prior_value = gram_logdet(self.prior_rows)
        if prior_value > -np.inf:
            R = linalg.triangular_factor(self.prior_rows)
            whitened = solve_triangular(R, self.points.T, trans="T").T
            C = np.eye(self.n) + whitened @ whitened.T
            # A weak prior would drown the identity in rounding; the other form has no such trouble.
            if np.diagonal(C).max() < tolerances.DOUBTFUL_PIVOT**-1 or _is_well_conditioned(C):
                return Entropy(self.region, C, prior_value + padded * _allowance(R)), False
        Q, R = np.linalg.qr(np.vstack([self.points, self.prior_rows]), mode="complete")
        rest = Q[: self.n, m:]
        C = rest @ rest.T + padded * tolerances.roundoff(len(Q), 1.0) * np.eye(self.n)
        offset = 2 * float(np.log(np.abs(np.diagonal(R))).sum()) + padded * _allowance(R[:m])
        return Entropy(self.region.complemented(), C, offset), True


def _is_well_conditioned(C: Matrix) -> bool:
    return bool(np.linalg.eigvalsh(linalg.correlation(C))[0] > tolerances.DOUBTFUL_PIVOT**1.5)


def _allowance(R: Matrix) -> float:
    return tolerances.roundoff(len(R), float(np.linalg.cond(R / np.linalg.norm(R, axis=0))))
