"""Good subsets of very many variables: search a small pool on its matrix, and refill it by pricing all swaps."""

from collections.abc import Callable

import numpy as np

from mespmodels.engines.base import MEMORY
from mespmodels.engines.rows.working_set import pass_work
from mespmodels.formulations.core import linalg
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Indices, Matrix, State, Vector, indicator
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.formulations.instances.implicit import ImplicitEntropy
from mespmodels.search.driver import Ledger
from mespmodels.search.heuristics.local import BATCH_WORK, GRACE, Heuristics, barred_swaps
from mespmodels.search.incumbents import Incumbents

POOL, LARGEST_POOL, SHORTLIST = 500, 2500, 12_000  # variables; a pool grows with the subset
RESTARTS, KICK_WORK, GREEDY_WORK = 6, 1e-3, 1.5e-10
GAIN = 1 + 1e-9


class _Pool(Heuristics):
    """The heuristics for a matrix, on a few variables of a larger instance."""

    _instance: Entropy

    def __init__(self, whole: ImplicitEntropy, variables: Indices, seconds: Callable[[], float], seed: int) -> None:
        part, self._kept = _among(whole, variables)
        dense = Entropy.of(part.region, part.source, part.offset)
        super().__init__(Ledger(Incumbents(dense, 0.0), seconds), seed)
        self._balance = -3e-4 - part.source.entry_work * part.n**2

    @property
    def work(self) -> float:
        return -self._balance

    def search(self, subset: Indices, restarts: int, afresh: bool) -> Indices:
        """Best swaps; then again from a part of the best subset and a random variable, so many times."""
        n, s, free = self._region.n, self._region.left, self._region.free
        if not afresh:
            self._improve(np.searchsorted(self._kept, subset), effort=0.0)
        for _ in range(restarts if len(free) else 0):
            if self._seconds_left() <= 0:
                break
            preference, new = np.zeros(n), self._random.choice(free)
            if (leader := self._incumbents.leader) is not None:
                leader = leader[self._region.state[leader] == FREE]
                likeness = np.abs(self._instance.source.block(np.array([new]), leader)[0])
                order = np.argsort(-likeness) if self._random.random() < 0.5 else self._random.permutation(s)
                preference[leader[order[self._random.integers(1, min(s, 10) + 1) :]]] = 1
            preference[new] = 2
            self._improve(self._greedy(preference), effort=KICK_WORK)
        leader = self._incumbents.leader
        return subset if leader is None else self._kept[leader]


class Pooled(Heuristics):
    _instance: ImplicitEntropy

    def __init__(self, ledger: Ledger, seed: int, memory: float = MEMORY) -> None:
        super().__init__(ledger, seed, memory)
        self._size = min(POOL + 10 * self._region.left, LARGEST_POOL)
        self._best_on_sample, self._contenders = -np.inf, np.zeros(0, np.intp)  # the last shortlist made from all
        self._favoured = np.zeros(0, np.intp)  # lately in a local optimum, or in the support of a relaxation
        self._budget()

    def _budget(self) -> None:
        """Under a time limit, half of what is left is kept for the bound."""
        self._reserve = (min(self._seconds_left(), 1e9) - GRACE) / 2

    def _spare_seconds(self) -> float:
        return self._seconds_left() - self._reserve

    def start(self, hints: list[Indices]) -> None:
        """Where a greedy choice among all would outlast the time limit, it is made on a sample."""
        region, s = self._region, self._region.s
        affordable = self._spare_seconds() / (s * (self._instance.source.entry_work + GREEDY_WORK * (s + 50)))
        if affordable < len(region.free):
            sample = self._sample(max(int(affordable / 2), 2 * region.left))
            part, kept = _among(self._instance, np.append(np.flatnonzero(region.state == IN), sample))
            found = Heuristics(Ledger(Incumbents(part, 0.0), self._seconds_left), 0)._greedy(None)
            self._improve(None if found is None else kept[found])
        if self._incumbents.leader is None:
            super().start(hints)

    def _feasible_point(self) -> Indices | None:
        """On a sample: sites that lie far apart, or else a solution of the rows."""
        region, given = self._region, np.flatnonzero(self._region.state == IN)
        needed = region.A.indices[region.A.data < 0]  # by a row that asks for at least so many
        counts = np.diff((region.A < 0).indptr)
        needed = needed[self._random.random(len(needed)) * np.repeat(counts, counts) < 10 * region.left]
        part, kept = _among(self._instance, np.concatenate([given, needed, self._sample(SHORTLIST // 4)]))
        sampled = Heuristics(Ledger(Incumbents(part, 0.0), self._seconds_left), 0)
        for spacing in part.region.spacings * (5 * RESTARTS):
            if self._seconds_left() <= 0:
                return None
            found = sampled._greedy(indicator(spacing.spread(part.region.state, part.s, self._random), part.n))
            if found is not None:
                return kept[found]
        found = sampled._feasible_point() if len(region.b) else None
        return None if found is None else kept[found]

    def _improve(self, subset: Indices | None, effort: float = BATCH_WORK) -> None:
        if subset is None or not self._region.admits(subset):
            return
        self._incumbents.offer(subset := np.sort(subset))
        movable = 0 < self._region.left < len(self._region.free)
        if movable and self._spare_seconds() > 0 and self._instance.value(subset) > -np.inf:
            self._climb(self._explored(subset) if effort else subset)

    def _round(self, state: State, x: Vector | None) -> None:
        if (leader := self._incumbents.leader) is None:
            return super()._round(state, x)
        if x is not None and x is not self._rounded_last:
            self._rounded_last = x
            self._favour(np.argpartition(-x, min(len(x) - 1, self._size // 4))[: min(self._size // 4, np.sum(x > 0))])
        self._rounds += 1
        self._budget()
        if self._incumbents.value > self._descended:
            return self._climb(leader, afresh=False)
        afresh = self._rounds % 2 == 0
        if not np.array_equal(found := self._explored(leader, afresh), leader):
            self._climb(found, afresh)

    def _favour(self, variables: Indices) -> None:
        self._favoured = np.append(variables, self._favoured[~np.isin(self._favoured, variables)])[: self._size // 3]

    def _sample(self, count: int) -> Indices:
        free = self._region.free
        if len(free) <= count:
            return free
        # The best sites are often at an edge, which an even sample only comes near.
        contenders = self._random.permutation(self._contenders)[: count // 2]
        return self._random.permutation(np.append(contenders, self._random.choice(free, count - len(contenders))))

    def _searched(self, subset: Indices, others: Indices, restarts: int = 0, afresh: bool = False) -> Indices:
        if self._spare_seconds() <= 0:
            return subset
        pool = _Pool(self._instance, np.append(subset, others), self._spare_seconds, int(self._random.integers(2**31)))
        found = pool.search(subset, restarts, afresh)
        self._balance -= pool.work
        self._incumbents.offer(found)
        return found

    def _explored(self, subset: Indices, afresh: bool = False) -> Indices:
        sample = self._sample(8 * self._size)
        rivals = self._rivals(subset, sample, self._size // 3)[0]
        return self._searched(
            subset, np.concatenate([rivals, sample[: self._size // 3], self._favoured]), RESTARTS, afresh
        )

    def _climb(self, subset: Indices, afresh: bool = True) -> None:
        """Best swaps on a sample. A subset that does well there goes on until no variable at all improves it."""
        free, shortlist, value = self._region.free, self._sample(SHORTLIST), self._instance.value(subset)
        complete = whole = len(free) <= SHORTLIST  # whether the shortlist has the subset's best swaps
        promising = False
        while self._spare_seconds() > 0:
            rivals, ratios = self._rivals(subset, shortlist, self._size // 2)
            better = self._searched(subset, rivals) if ratios.max() > GAIN else subset
            if (reached := self._instance.value(better)) > value:
                subset, value, complete = better, reached, whole
                continue
            if complete:
                self._descended = max(self._descended, value)
                break
            # The leader has had the finest tuning, so a fresh subset is compared with the others that have not.
            if afresh and not promising and value > self._best_on_sample:
                self._best_on_sample, promising = value, True
            if not promising and value < self._incumbents.value:
                break
            best = np.argpartition(-self._rivals(subset, free, 1)[1], SHORTLIST)[:SHORTLIST]
            shortlist, complete = free[best], True
            self._contenders = shortlist
        self._favour(subset)

    def _rivals(self, subset: Indices, candidates: Indices, count: int) -> tuple[Indices, Vector]:
        """For each member, its best replacement in each stretch of the candidates; and each candidate's best ratio.

        A ratio is what a swap multiplies the determinant by. The stretches keep near-duplicates from crowding in.
        """
        part, kept = _among(self._instance, np.append(subset, candidates))
        source, own, s = part.source, np.searchsorted(kept, subset), len(subset)
        block = source.block(own, own)
        block.flat[:: s + 1] *= 1 + part.padding
        R, barred = linalg.inverse_factor(block), barred_swaps(part.region, own)
        movable = part.region.state[own] == FREE
        columns, barred = R.T[movable], barred[movable]
        precisions, best = np.einsum("ij,ij->i", columns, columns)[:, None], np.zeros(part.n)
        width, rivals = min(part.n * len(columns) // count + 1, 2**17 // s + 256), []
        for first in range(0, part.n, width):
            if first and self._spare_seconds() <= 0:
                break
            span = slice(first, first + width)
            explained = R @ source.rows(own, span)
            ratios: Matrix = np.square(columns @ explained)
            ratios += precisions * (source.diagonal[span] - np.einsum("ij,ij->j", explained, explained))
            ratios[barred[:, span]] = 0
            best[span] = ratios.max(axis=0)
            rivals.append(first + ratios.argmax(axis=1))
        self._balance -= pass_work(source.entry_work + 5e-9 + 5e-11 * s, s, part.n) + 1e-7 * part.n
        found = np.unique(np.concatenate(rivals))
        return kept[found[np.argsort(-best[found])[: 2 * count]]], best[np.searchsorted(kept, candidates)]

    def _fill_ranking(self) -> None:
        leader = self._incumbents.leader
        if leader is None or self._incumbents.cutoff > -np.inf or self._seconds_left() <= 0 or not self._region.left:
            return
        free, wanted = self._region.free, 2 * self._incumbents.capacity + 5
        best = free[np.argsort(-self._rivals(leader, free, 1)[1])[:wanted]]
        part, kept = _among(self._instance, np.append(leader, best))
        own = np.searchsorted(kept, leader)
        gains = np.where(barred_swaps(part.region, own), -np.inf, part.swap_gains(own))
        for swap in np.argsort(-gains, axis=None)[:wanted].tolist():
            self._incumbents.offer(np.append(np.delete(leader, swap // part.n), kept[swap % part.n]))


def _among(whole: ImplicitEntropy, variables: Indices) -> tuple[ImplicitEntropy, Indices]:
    state = np.full(whole.n, OUT, np.int8)
    state[variables] = whole.region.state[variables]
    return whole.restrict(state)
