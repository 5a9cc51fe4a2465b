"""Heuristics for designs: exchanges of runs in compiled code, on counts."""

from functools import cached_property

import numpy as np

from mespmodels.engines.common.basis import Basis
from mespmodels.formulations.core.arrays import IN, Indices, Matrix, Vector
from mespmodels.formulations.instances.design import Design
from mespmodels.formulations.instances.entropy import TINY
from mespmodels.search.heuristics.fedorov import exchange
from mespmodels.search.heuristics.local import BATCH_WORK, GRACE, LARGEST_DENSE_ROWS, Heuristics

WORTH_LOADING = 0.05  # nominal seconds of search; an easy problem ends without the kernel
LARGEST_PLAIN_SWAPS = 100_000
LARGEST_PLAIN_GREEDY = 1_000_000
POOL = 400  # candidates of the highest leverage, beside those in use
MOST_MOVABLE = 1000  # of those in use; the ones of the lowest leverage


class Exchange(Heuristics):
    _instance: Design
    _wandered: Indices | None = None  # where the last walk ended

    @cached_property
    def _basis(self) -> Basis:
        return Basis.of(self._instance)

    @property
    def _is_large(self) -> bool:
        """Whether work for each run on each variable is out of the question."""
        return self._instance.s * self._instance.n >= LARGEST_PLAIN_GREEDY

    @cached_property
    def _count_rows(self) -> Matrix | None:
        """The side constraints on counts, unless they are too many to hold so."""
        region, starts = self._region, self._instance.counts.starts
        return region.A[:, starts].toarray() if len(region.b) * len(starts) <= LARGEST_DENSE_ROWS else None

    def _variables(self, runs: Indices) -> Indices:
        return self._instance.counts.variables(np.repeat(np.arange(len(runs)), runs))

    def _greedy(self, preference: Vector | None) -> Indices | None:
        region, counts, uses = self._region, self._instance.counts, self._count_rows
        if not self._is_large or uses is None:
            return super()._greedy(preference)
        runs, high = counts.box(region.state)
        if preference is not None:
            liked = region.best_vertex(preference)
            wanted = counts.of(liked[(preference[liked] > 0) | (region.state[liked] == IN)])
            runs = np.maximum(runs, wanted * 9 // 10) if len(uses) else wanted  # rows need some runs to be met with
        if region.admits(subset := self._variables(self._filled(runs, high, uses))):
            return subset
        return super()._greedy(preference) if self._instance.replicates is None else None

    def _filled(self, runs: Indices, high: Indices, uses: Matrix) -> Indices:
        """Add runs where the leverage is highest. Past the time limit, leverages no longer follow each other."""
        basis, s, m, step = self._basis, self._instance.s, self._instance.dimension, 0
        while (left := s - int(runs.sum())) > 0:
            is_late = step >= m and self._seconds_left() < -GRACE / 3
            if step % m == 0 and not is_late:  # updates lose their digits while the design is singular
                inverse, leverages = _leverages(basis, runs)
            room = _room(uses, self._region.b - uses @ runs, high - runs, left) if len(uses) else high - runs
            if is_late and not len(uses):
                order = np.argsort(-leverages)
                shares = np.minimum(room[order], 1 + left // (4 * m))
                runs[order] += np.clip(left - (shares.cumsum() - shares), 0, shares)
                continue
            best = int(np.where(room > 0, leverages, -np.inf).argmax())
            times = min(left, room[best], 1 + (left // (4 * m) if is_late else (s - left) // (20 * m)))
            runs[best], step, shrink = runs[best] + times, step + 1, 1 + times * max(leverages[best], 0.0)
            self._balance -= 2e-5 + 1e-9 * len(runs) * (m + 5 * len(uses))
            if is_late:
                leverages[best] /= shrink
            else:
                along = inverse @ basis.candidates[best] * np.sqrt(times / shrink)
                inverse, leverages = inverse - np.outer(along, along), leverages - (basis.candidates @ along) ** 2
        return runs

    def _fill_ranking(self) -> None:
        leader, counts = self._incumbents.leader, self._instance.counts
        if not self._is_large or leader is None or self._incumbents.cutoff > -np.inf:
            return super()._fill_ranking()
        runs, (low, high) = counts.of(leader), counts.box(self._region.state)
        leverages = _leverages(self._basis, runs)[1]
        runs[np.where(runs > low, leverages, np.inf).argmin()] -= 1
        joining = np.flatnonzero(runs < high)
        for new in joining[np.argsort(-leverages[joining])][: 2 * self._incumbents.capacity + 5].tolist():
            if self._seconds_left() > 0 and runs.min() >= 0:
                self._incumbents.offer(self._variables(runs + (np.arange(len(runs)) == new)))

    def _descend(self, subset: Indices) -> Indices:
        design, counts = self._instance, self._instance.counts
        small = self._search_work < WORTH_LOADING and design.s * design.n < LARGEST_PLAIN_SWAPS
        if small or (uses := self._count_rows) is None:
            return subset if design.s * design.n > 10 * LARGEST_DENSE_ROWS else super()._descend(subset)
        runs, walking = counts.of(subset), self._rounds > 0
        if (
            walking
            and self._wandered is not None
            and self._rounds % 7
            and design.value(subset) == self._incumbents.value
        ):
            runs = self._wandered
        while self._seconds_left() > -GRACE / 3:
            before, runs = runs, self._exchanged(runs, uses, BATCH_WORK * walking)
            # A design is at a local optimum of all the candidates once a fresh pool gains nothing.
            if walking or np.array_equal(before, runs):
                break
        return self._variables(runs)

    def _exchanged(self, runs: Indices, uses: Matrix, effort: float) -> Indices:
        design, basis = self._instance, self._basis
        (n, m), known, pool = basis.candidates.shape, len(basis.prior_rows), np.arange(len(runs))
        low, high = design.counts.box(self._region.state)
        if n > POOL:
            leverages, used = _leverages(basis, runs)[1], np.flatnonzero(runs)
            pool = np.union1d(used, np.argpartition(np.where(high > runs, -leverages, 1), POOL)[:POOL])
            kept = used[np.argsort(leverages[used])[MOST_MOVABLE:]]
            low[kept] = high[kept] = runs[kept]
            self._balance -= n * (4e-8 + 3e-10 * m * m)
        ones = np.ones(known, np.intp)  # the prior's rows are runs that cannot move
        walker, limits = np.append(runs[pool], ones), np.array([np.append(side[pool], ones) for side in (low, high)])
        rows = np.ascontiguousarray(np.hstack([uses[:, pool], np.zeros((len(uses), known))])), self._region.b.copy()
        chosen = min(design.s, len(pool), MOST_MOVABLE)
        step_work = 2e-6 + 1.2e-8 * m * m + 1e-10 * len(pool) * (m + chosen) * (m + 10)
        tenures = 2 + self._random.random((int(effort / step_work), 2)) * [min(10, len(pool) / 4), min(5, chosen / 4)]
        best, points = walker.copy(), np.vstack([basis.candidates[pool], basis.prior_rows])
        self._balance -= 3e-4 + 1e-9 * exchange(points, limits, rows, walker, best, tenures)
        self._wandered, better = np.zeros((2, n), np.intp)
        self._wandered[pool], better[pool] = walker[: len(pool)], best[: len(pool)]
        return np.asarray(better)


def _leverages(basis: Basis, runs: Indices) -> tuple[Matrix, Vector]:
    """The inverse of the information, with a ridge while it is singular, and each candidate's leverage."""
    used = np.flatnonzero(runs)
    information = basis.candidates[used].T * runs[used] @ basis.candidates[used] + basis.prior_rows.T @ basis.prior_rows
    inverse = np.linalg.inv(information + 1e-9 * np.eye(len(information)))
    return inverse, np.einsum("ij,ij->i", basis.candidates @ inverse, basis.candidates)


def _room(uses: Matrix, slack: Vector, room: Indices, left: int) -> Indices:
    """The room of the candidates that use no row faster than the runs left can afford, or else come nearest that.

    Those that are only nearest get one run.
    """
    spans = np.maximum(np.ptp(uses, axis=1, keepdims=True), TINY)
    excess = np.where(room > 0, ((uses - slack[:, None] / left) / spans).max(axis=0), np.inf)
    return np.where(excess <= 0, room, np.minimum(room, excess <= excess.min() + 1e-9))
