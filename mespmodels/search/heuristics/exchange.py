"""Heuristics for designs: exchanges of runs in compiled code, on counts."""

from functools import cached_property

import numpy as np

from mespmodels.engines.common.basis import Basis
from mespmodels.formulations.core.arrays import IN, Indices, Vector
from mespmodels.formulations.instances.design import Design
from mespmodels.search.heuristics.fedorov import exchange
from mespmodels.search.heuristics.local import BATCH_WORK, LARGEST_DENSE_ROWS, Heuristics

WORTH_LOADING = 0.05  # nominal seconds of search; an easy problem ends without the kernel
LARGEST_PLAIN_SWAPS = 100_000
LARGEST_PLAIN_GREEDY = 1_000_000
POOL = 400  # candidates of the highest leverage, beside those in use


class Exchange(Heuristics):
    _instance: Design
    _wandered: Indices | None = None  # where the last walk ended

    @cached_property
    def _basis(self) -> Basis:
        return Basis.of(self._instance)

    def _greedy(self, preference: Vector | None) -> Indices | None:
        """On counts, where the runs are too many to place one variable at a time."""
        design, region, counts = self._instance, self._region, self._instance.counts
        if design.s * design.n < LARGEST_PLAIN_GREEDY or design.replicates is None or len(region.b):
            return super()._greedy(preference)
        (runs, high), basis = counts.box(region.state), self._basis
        if preference is not None:
            liked = region.best_vertex(preference)
            runs = counts.of(liked[(preference[liked] > 0) | (region.state[liked] == IN)])
        while (left := design.s - runs.sum()) > 0:
            best = int(np.where(runs < high, _leverages(basis, runs), -1).argmax())
            runs[best] += min(left, high[best] - runs[best], 1 + runs.sum() // (20 * design.dimension))
        return counts.variables(np.repeat(np.arange(len(runs)), runs))

    def _descend(self, subset: Indices) -> Indices:
        design, region, counts = self._instance, self._region, self._instance.counts
        small = self._search_work < WORTH_LOADING and design.s * design.n < LARGEST_PLAIN_SWAPS
        if small or len(region.b) * len(counts.most) > LARGEST_DENSE_ROWS:
            return super()._descend(subset)
        runs, walking = counts.of(subset), self._rounds > 0
        if (
            walking
            and self._wandered is not None
            and self._rounds % 7
            and design.value(subset) == self._incumbents.value
        ):
            runs = self._wandered
        while True:
            better = self._exchanged(runs, BATCH_WORK * walking)
            # A design is at a local optimum of all the candidates once those outside the pool gain nothing.
            if walking or len(runs) <= POOL or np.array_equal(better, runs) or self._seconds_left() <= 0:
                return counts.variables(np.repeat(np.arange(len(runs)), better))
            runs = better

    def _exchanged(self, runs: Indices, effort: float) -> Indices:
        design, basis = self._instance, self._basis
        (n, m), known, box = basis.candidates.shape, len(basis.prior_rows), design.counts.box(self._region.state)
        pool = np.arange(n)
        if n > POOL:
            leverages = np.where(box[1] > runs, _leverages(basis, runs), -1)
            pool = np.union1d(np.flatnonzero(runs), np.argpartition(-leverages, POOL)[:POOL])
            self._balance -= n * (4e-8 + 3e-10 * m * m)
        ones = np.ones(known, np.intp)  # the prior's rows are runs that cannot move
        walker, limits = np.append(runs[pool], ones), np.array([np.append(side[pool], ones) for side in box])
        uses = np.zeros((len(self._region.b), len(walker)))
        if len(uses):
            uses[:, : len(pool)] = self._region.A[:, design.counts.starts[pool]].toarray()
        chosen = min(design.s, len(pool))
        steps = int(effort / (2e-6 + 1.2e-8 * m * m + 1e-10 * len(pool) * (m + chosen) * (m + 10)))
        tenures = 2 + self._random.random((steps, 2)) * [min(10, len(pool) / 4), min(5, chosen / 4)]
        best, points = walker.copy(), np.vstack([basis.candidates[pool], basis.prior_rows])
        self._balance -= 3e-4 + 1e-9 * exchange(points, limits, (uses, self._region.b.copy()), walker, best, tenures)
        self._wandered, better = np.zeros((2, n), np.intp)
        self._wandered[pool], better[pool] = walker[: len(pool)], best[: len(pool)]
        return np.asarray(better)


def _leverages(basis: Basis, runs: Indices) -> Vector:
    used = np.flatnonzero(runs)
    information = basis.candidates[used].T * runs[used] @ basis.candidates[used] + basis.prior_rows.T @ basis.prior_rows
    solved = basis.candidates @ np.linalg.inv(information + 1e-9 * np.eye(len(information)))
    leverages: Vector = np.einsum("ij,ij->i", solved, basis.candidates)
    return leverages
