"""The objective ldet C[S,S], for a C that is never formed."""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from mespmodels.formulations.core import linalg, tolerances
from mespmodels.formulations.core.arrays import IN, OUT, Indices, Matrix, State, Vector
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.majorant import Majorant
from mespmodels.formulations.core.sources import CovarianceSource, require_room
from mespmodels.formulations.instances.entropy import (
    TINY,
    Entropy,
    determinant_swap_gains,
    greedy_variances,
    regression,
)


@dataclass(frozen=True, eq=False)
class ImplicitEntropy(Instance):
    """As `Entropy`, from the diagonal of C and a few of its rows."""

    source: CovarianceSource
    offset: float = 0.0

    kind = Entropy.kind
    default_bounds = Entropy.default_bounds

    @property
    def dimension(self) -> int:
        return self.s

    @property
    def padding(self) -> float:
        """Enough for the entries of one subset, and for s eliminations among them."""
        return tolerances.padding(self.s, self.s) + self.source.slack(self.s)

    def value(self, subset: Indices) -> float:
        return self.offset + self.source.logdet(subset)

    def formed(self) -> Entropy:
        require_room(self.n)
        return Entropy.of(self.region.spelled_out(), self.source, self.offset)

    def restrict(self, state: State) -> tuple["ImplicitEntropy", Indices]:
        """Without the variables that are out. Those that are in stay, fixed."""
        live = np.flatnonzero(state != OUT)
        source = self.source if len(live) == self.n else self.source.restricted(live)
        spacings = tuple(spacing.restricted(live) for spacing in self.region.spacings)
        return ImplicitEntropy(replace(self.region.restrict(state, live), spacings=spacings), source, self.offset), live

    def quick_majorant(self) -> Majorant:
        return Majorant(self.offset, np.log(np.maximum(self.source.diagonal, TINY) * (1 + self.padding)))

    def addition_scores(self, subset: Indices) -> Vector:
        return regression(self.source, subset, self.padding)[2]

    def greedy_scores(self) -> Generator[Vector, int, None]:
        return greedy_variances(self.source, self.s, self.padding, np.flatnonzero(self.region.state == IN))

    def swap_gains(self, subset: Indices) -> Matrix:
        return determinant_swap_gains(self.source, subset, self.padding)

    def all_singular(self, state: State) -> bool:
        if self.value(np.flatnonzero(state == IN)) == -np.inf:
            return True
        return rank_up_to(self.restrict(state)[0].source, self.s) < self.s

    def contributions(self, subset: Indices) -> Vector:
        precision = regression(self.source.restricted(subset), np.arange(len(subset)), 0.0)[0]
        return np.asarray(-np.log(np.diagonal(precision)))


def rank_up_to(source: CovarianceSource, most: int) -> int:
    """The numerical rank, or `most` if it is at least that."""
    sample = np.arange(0, source.n, max(source.n // (most + 100), 1))  # which usually settles it
    if len(sample) < source.n and linalg.rank_above(source.block(sample, sample), tolerances.DOUBTFUL_PIVOT**3) >= most:
        return most
    variances, steps = np.maximum(source.diagonal, TINY), greedy_variances(source, most, 0.0)
    remaining = next(steps)
    for rank in range(most):
        shares = remaining / variances
        if not shares.max() > tolerances.zero_pivot(most):
            return rank
        remaining = steps.send(int(shares.argmax()))
    return most
