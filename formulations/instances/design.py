"""The D-optimal objective ldet(B + A[S]'A[S])."""

from collections.abc import Generator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr, solve_triangular

from mespmodels.formulations.core import exact, linalg, tolerances
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Indices, Matrix, State, Vector
from mespmodels.formulations.core.counts import Counts
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.majorant import Majorant
from mespmodels.formulations.core.sources import FactorSource
from mespmodels.formulations.instances.entropy import TINY, Entropy
from mespmodels.formulations.instances.implicit import ImplicitEntropy

# Keeps heuristics going while a partial design is still singular.
_RIDGE = 1e-9
MOST_RUN_ENTRIES = 200_000_000


def gram_pivots(rows: Matrix) -> tuple[Vector, Vector]:
    """The share of its length that each column has apart from others, largest first; and the lengths."""
    lengths = np.linalg.norm(rows, axis=0)
    if len(rows) < rows.shape[1] or not lengths.all():
        return np.zeros(len(lengths)), lengths
    longest_first = np.argsort(-np.abs(rows / lengths).max(axis=1))
    return np.abs(np.diagonal(qr((rows / lengths)[longest_first], mode="r", pivoting=True)[0])), lengths


def gram_logdet(rows: Matrix) -> float:
    """ldet(rows' rows), without forming the product; -inf where the columns are dependent."""
    pivots, lengths = gram_pivots(rows)
    if pivots[-1] <= tolerances.zero_length(len(pivots)):
        return -np.inf
    if pivots[-1] < tolerances.DOUBTFUL_PIVOT**1.5:
        pivots, lengths = gram_pivots(exact.product(rows, exact.orthogonaliser(rows)))
    return 2 * float(np.log(pivots).sum() + np.log(lengths).sum())


@dataclass(frozen=True, eq=False)
class Design(Instance):
    candidates: Matrix  # a row for each
    prior_rows: Matrix  # any matrix whose Gram matrix is B
    replicates: Counts | None = None  # with these, the region has a variable for each possible run
    basis: Matrix | None = None  # the rows are the user's times this, which has determinant 1

    kind = "DOptimal"
    default_bounds = ("natural",)

    @cached_property
    def counts(self) -> Counts:
        return self.replicates or Counts.once(self.n)

    @cached_property
    def points(self) -> Matrix:
        """A, with a row for each variable. The search on counts does without it."""
        if self.replicates is not None and self.n * self.dimension > MOST_RUN_ENTRIES:
            raise InputError(
                f"This needs a row for each of {self.n:,} possible runs, which are too many to hold. "
                "Give replicates a lower limit, or leave the bound and the back end at their defaults."
            )
        return self.candidates if self.replicates is None else self.candidates[self.replicates.owners]

    @property
    def dimension(self) -> int:
        return int(self.candidates.shape[1])

    def rows(self, variables: Indices) -> Matrix:
        return self.candidates[self.counts.owner_of(variables)]

    def canonical(self, subset: Indices) -> Indices:
        """The one subset that stands for all those with the same counts."""
        if self.replicates is None or len(np.unique(subset)) < len(subset):
            return subset
        return self.counts.variables(self.counts.owner_of(subset))

    def information_rows(self, subset: Indices) -> Matrix:
        return np.vstack([self.prior_rows, self.rows(subset)])

    def value(self, subset: Indices) -> float:
        return gram_logdet(self.information_rows(subset))

    def restrict(self, state: State) -> tuple["Design", Indices]:
        free = np.flatnonzero(state == FREE)
        known = self.information_rows(np.flatnonzero(state == IN))
        kept, most = np.unique(self.counts.owners[free], return_counts=True)
        counts = Counts(most) if len(kept) < len(free) else None
        return Design(self.region.restrict(state, free), self.candidates[kept], known, counts, self.basis), free

    def majorant_from(self, R: Matrix) -> Majorant:
        """The majorant that any nonsingular triangular R gives, since ldet M <= tr M - m."""
        m = len(R)
        scores = ((self.candidates @ R.T) ** 2).sum(axis=1)
        known = float(((self.prior_rows @ R.T) ** 2).sum())
        lengths = np.linalg.norm(R, axis=0)
        allowance = tolerances.roundoff(m, 2.0)
        scores += allowance * np.sqrt(scores) * (np.abs(self.candidates) @ lengths)
        known += allowance * float(np.sqrt(known) * np.linalg.norm(np.abs(self.prior_rows) @ lengths))
        return Majorant(known - m - 2 * float(np.log(np.abs(np.diagonal(R))).sum()), scores.repeat(self.counts.most))

    def whitener(self, x: Vector) -> Matrix:
        """The inverse factor of B + A'Diag(x)A."""
        return self._whitener_of(np.add.reduceat(np.maximum(x, 0), self.counts.starts))

    def _whitener_of(self, weights: Vector) -> Matrix:
        support = np.flatnonzero(weights > 0)
        rows = np.vstack([self.prior_rows, self.candidates[support] * np.sqrt(weights[support, None])])
        if len(rows) < rows.shape[1]:
            raise np.linalg.LinAlgError("the design is singular")
        return linalg.whitener(rows.T)

    def quick_majorant(self) -> Majorant:
        return self.majorant_from(self._whitener_of(self.counts.most * (self.s / self.n)))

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
        whitened, runs = self._whitened(subset), self.counts.owner_of(subset)
        leverages = (whitened**2).sum(axis=1)
        ratios = np.outer(1 - leverages[runs], 1 + leverages) + (whitened[runs] @ whitened.T) ** 2
        gains: Matrix = np.log(np.maximum(ratios, TINY))
        return gains if self.replicates is None else gains[:, self.counts.owners]

    def contributions(self, subset: Indices) -> Vector:
        """From the leverages, but for runs that the others can hardly do without."""
        total, rows = self.value(subset), self.information_rows(subset)
        spared = 1 - (np.linalg.qr(rows)[0][len(self.prior_rows) :] ** 2).sum(axis=1)
        gains: Vector = -np.log(np.maximum(spared, TINY))
        for i in np.flatnonzero(spared < tolerances.DOUBTFUL_PIVOT):
            gains[i] = total - self.value(np.delete(subset, i))
        return gains

    def all_singular(self, state: State) -> bool:
        known = self.information_rows(np.flatnonzero(state == IN))
        lengths = np.linalg.norm(known, axis=0)
        rank = np.linalg.matrix_rank(known / np.where(lengths > 0, lengths, 1)) if len(known) else 0
        too_few = rank + self.s - np.count_nonzero(state == IN) < self.dimension
        live = self.candidates[self.counts.of(np.flatnonzero(state != OUT)) > 0]
        return bool(too_few) or gram_logdet(np.vstack([self.prior_rows, live])) == -np.inf

    def as_entropy(self, padded: bool = True, flipped: bool = False) -> tuple[Entropy, bool]:
        """The equivalent MESP, and whether it chooses the candidates to leave out, as it does if `flipped`.

        With `padded`, its values are never below this instance's, whatever the rounding.
        """
        m = self.dimension
        if not flipped and (prior_value := gram_logdet(self.prior_rows)) > -np.inf:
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

    def as_implicit_entropy(self) -> ImplicitEntropy | None:
        """The equivalent MESP on a factor, with values never below this instance's; None if rounding forbids it.

        There is one under a definite prior, and one with no prior where the runs are as many as the parameters.
        """
        if not self.prior_rows.any() and self.s == self.dimension:
            points = np.ascontiguousarray(self.points)
            correlations = linalg.correlation(points.T @ points)
            if np.linalg.eigvalsh(correlations)[0] < tolerances.DOUBTFUL_PIVOT:
                return None
            # Powers of two balance the columns exactly, and keep the subsets' blocks from looking singular.
            powers = np.exp2(np.round(np.log2(np.linalg.norm(points, axis=0))))
            offset = 2 * float(np.log(powers).sum())
            offset += tolerances.roundoff(self.s, 2 * float(np.abs(np.log(powers)).sum()))
            return ImplicitEntropy(self.region, FactorSource(points / powers, np.zeros(self.n)), offset)
        if (prior_value := gram_logdet(self.prior_rows)) == -np.inf:
            return None
        R = linalg.triangular_factor(self.prior_rows)
        source = FactorSource(np.ascontiguousarray(solve_triangular(R, self.points.T, trans="T").T), np.ones(self.n))
        # An error in a whitened row moves the value by at most its own length.
        allowance = _allowance(R) * (1 + self.s * float(np.sqrt(source.diagonal.max())))
        if allowance + self.s * source.slack(self.s) * source.diagonal.max() > tolerances.OPTIMAL_GAP / 10:
            return None
        return ImplicitEntropy(self.region, source, prior_value + allowance)


def _is_well_conditioned(C: Matrix) -> bool:
    return bool(np.linalg.eigvalsh(linalg.correlation(C))[0] > tolerances.DOUBTFUL_PIVOT**1.5)


def _allowance(R: Matrix) -> float:
    return tolerances.roundoff(len(R), float(np.linalg.cond(R / np.linalg.norm(R, axis=0))))
