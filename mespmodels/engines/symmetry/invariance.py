"""The symmetries of a problem: of its objective, its forced variables and its rows together."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from mespmodels.engines.common.basis import Basis
from mespmodels.engines.symmetry.detection import (
    AGREEMENT,
    Hashes,
    Symmetries,
    colours_of,
    find_symmetries,
    has_ties,
    mixed,
)
from mespmodels.formulations.core import linalg, tolerances
from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.formulations.core.counts import Counts
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.instances.design import Design
from mespmodels.formulations.instances.entropy import TINY, Entropy

LARGEST = 1600  # variables or candidates
MOST_ROW_ENTRIES = 2_000_000


class Invariance(ABC):
    def __init__(self, region: Region, counts: Counts) -> None:
        self._region, self.counts, self._n = region, counts, len(counts.most)
        self.work = 2e-3 + 4e-7 * self._n**2  # nominal seconds to find the symmetries
        self.expired: Callable[[], bool] = bool  # ends that search early

    def is_likely(self) -> bool:
        """A cheap test that nearly every problem without symmetry fails."""
        return 2 < self._n <= LARGEST and self._n * len(self._region.b) <= MOST_ROW_ENTRIES and self._has_ties()

    @abstractmethod
    def _has_ties(self) -> bool: ...

    @abstractmethod
    def _graph(self) -> tuple[Matrix, Indices]:
        """A matrix with entries of size 1 at most, and a mark for each variable, that determine the objective."""

    @abstractmethod
    def discrepancy(self, cutoff: float) -> float:
        """How much less than a subset worth more than the cutoff its image can be worth."""

    @cached_property
    def images(self) -> Indices:
        """A permutation in each column, compact so that a node can go through thousands."""
        return np.ascontiguousarray(self._symmetries.images.T, np.int16)

    @cached_property
    def _symmetries(self) -> Symmetries:
        region, (matrix, marks) = self._region, self._graph()
        low, high = self.counts.box(region.state)
        rows = np.column_stack([region.A[:, self.counts.starts].toarray(), region.b]) + 0.0  # no negative zeros
        entries: Hashes = mixed(rows.view(np.uint64))
        kinds = mixed(entries[:, :-1].sum(axis=1) + mixed(entries[:, -1]))
        in_rows = mixed(entries[:, :-1] + kinds[:, None]).sum(axis=0, dtype=np.uint64)
        known = {row.tobytes() for row in rows}

        def keeps_rows(permutation: Indices) -> bool:
            return all(row.tobytes() in known for row in rows[:, np.append(permutation, self._n)])

        return find_symmetries(
            matrix, mixed(mixed(mixed(marks) + mixed(low << 32 | high)) + in_rows), keeps_rows, self.expired
        )


class EntropyInvariance(Invariance):
    """Permutations that keep the variances, and the correlations up to the variables' signs."""

    def __init__(self, instance: Entropy) -> None:
        super().__init__(instance.region, Counts.once(instance.n))
        self._instance, self._logs = instance, np.log(np.maximum(np.diagonal(instance.C), TINY))

    def _has_ties(self) -> bool:
        if not has_ties(self._logs, AGREEMENT):
            return False
        C = self._instance.C
        return has_ties(
            np.einsum("ij,ij->i", C, C) / np.maximum(np.diagonal(C).max() ** 2, TINY), self._n * AGREEMENT / 100
        )

    def _graph(self) -> tuple[Matrix, Indices]:
        return linalg.correlation(self._instance.C), colours_of(self._logs)[0]

    @cached_property
    def _limits(self) -> tuple[float, float, float]:
        """The least eigenvalue of the correlations, the value that variances alone reach, and their spread."""
        instance, logs = self._instance, self._logs
        least = float(np.linalg.eigvalsh(linalg.correlation(instance.C))[0]) - tolerances.roundoff(self._n, self._n)
        spread = colours_of(logs)[1] + tolerances.roundoff(1, float(np.abs(logs).max()))
        return least, instance.offset + float(np.sort(logs)[self._n - instance.s :].sum()), spread

    def discrepancy(self, cutoff: float) -> float:
        (least, ceiling, spread), s = self._limits, self._instance.s
        # A correlation matrix's other eigenvalues have a product below e.
        least = max(least, float(np.exp(min(cutoff - ceiling, 0.0) - 1)), TINY)
        return s * spread + 2 * s * s * (self._symmetries.spread + 4 * tolerances.EPS) / least


class DesignInvariance(Invariance):
    """Permutations that keep the hat matrix of the even design, up to signs: they change the model's basis only."""

    def __init__(self, design: Design, variances: Vector | None = None) -> None:
        """The variances of the equivalent MESP, if it is at hand, spare the first test its arithmetic."""
        super().__init__(design.region, design.counts)
        self._design, self._variances = design, variances

    @cached_property
    def _basis(self) -> Basis:
        return Basis.of(self._design)

    @cached_property
    def _hat(self) -> Matrix:
        points, known = self._basis.candidates, self._basis.prior_rows
        information = self._design.s / self._n * points.T @ points + known.T @ known
        hat: Matrix = points @ np.linalg.solve(information, points.T)
        return hat

    def _has_ties(self) -> bool:
        sizes = (self._basis.candidates**2).sum(axis=1) if self._variances is None else self._variances
        return bool(self._design.candidates.any()) and has_ties(np.log(np.maximum(sizes, TINY)), 1e-8)

    def _graph(self) -> tuple[Matrix, Indices]:
        return (self._hat + self._hat.T) / (2 * np.diagonal(self._hat).max()), np.zeros(self._n, np.intp)

    def discrepancy(self, cutoff: float) -> float:
        basis, s, m = self._basis, self._design.s, self._basis.candidates.shape[1]
        leverage, known = float(np.diagonal(self._hat).max()), float((basis.prior_rows**2).sum())
        # The least eigenvalue of a design's information, from its determinant and its trace.
        others = (m - 1) * np.log((known + s * leverage) / max(m - 1, 1))
        least = max(float(np.exp(min(cutoff - basis.offset - others, 0.0))), TINY)
        by_rows = 4 * basis.blur * ((s + m) * m / least) ** 0.5
        in_hat = leverage * (self._symmetries.spread + tolerances.roundoff(m, 1.0))
        return float(by_rows + 2 * in_hat * s * (2 + m * (1 + least**-0.5) ** 2))
