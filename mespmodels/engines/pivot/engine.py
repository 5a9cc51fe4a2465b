"""The engine for pivot search: it settles a node outright, or as much of it as a budget allows."""

from dataclasses import replace

import numpy as np

from mespmodels.engines.base import Contender, Context, Forecast, Node, Verdict, Warm, fixes_much, lift
from mespmodels.engines.common.schur import condition
from mespmodels.engines.common.side_rows import SideRows
from mespmodels.engines.pivot import kernel as pivot
from mespmodels.engines.pivot.kernel import ALIVE, FINISHED, FOUND, TAKEN
from mespmodels.formulations.core import linalg, tolerances
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Matrix, State
from mespmodels.formulations.core.majorant import Majorant
from mespmodels.formulations.instances.entropy import TINY, Entropy, regression

SLICE = 0.05  # nominal seconds of search before the driver gets control back
HEAP_ENTRIES = 12_000_000
FEWEST_PATHS, MOST_PATHS = 3, 40
SETUP_WORK = 1e-4
OPENING_WORK = 1e-3  # a search that ends so soon needs no forecast
REPLAY_COST = 30  # of a search in a proof's checker, against the kernel
LONGEST_HOLD = 1.0  # nominal seconds
HOPELESS = 1e4  # nominal seconds
LARGE = 300  # free variables; with more, the variances alone are worth trying first
OFFER_WORK = 1e-4
WIDEST_LOG_PRODUCT = 300.0


class TooLarge(Exception):
    """The stack of a node's search would not fit in the heap, or its products in floating point."""


def fits(free: int, left: int) -> bool:
    return 2 * left * free**2 <= HEAP_ENTRIES


def _path_work(free: int, left: int) -> float:
    return 1e-8 * left * free**2


class Subtree:
    """The kernel's stack for one node, on whichever of C and its inverse has fewer to choose."""

    def __init__(self, instance: Entropy, rows: SideRows, state: State, heap: Matrix, chains: bool) -> None:
        C, free, taken, gained = condition(instance.C, state, instance.padding, 1.0)
        self.state, self.chains, self.work = state.copy(), chains, SETUP_WORK + 2e-8 * len(free) ** 2
        self.work_at_forecast = 0.0
        self.left, self.taken_as, offset = instance.s - taken, IN, instance.offset + gained
        _, entries, room = rows.binding(state, free, 200_000)
        if 2 * self.left > len(free) and (complement := _safe_inverse(C)) is not None:
            C, offset = complement[0], offset + complement[1]
            self.left, self.taken_as = len(free) - self.left, OUT
            entries, room = -entries, room - entries.sum(axis=1)
        if not fits(len(free), self.left):
            raise TooLarge
        order = pivot.chain_order(C) if chains else np.arange(len(free))
        self.names, m = free[order], len(free)
        # With the count fixed, a row can be shifted until no entry is negative.
        floors = entries.min(axis=1)
        self.uses = np.ascontiguousarray((entries - floors[:, None]).T[order])
        self.slack = np.empty((self.left + 1, len(room)))
        self.slack[0] = room - floors * self.left + tolerances.roundoff(m, 1.0) * np.abs(entries).sum(axis=1)

        variances = np.maximum(np.diagonal(C)[order], TINY)
        # Dividing by the mean of the largest keeps products of many variances within range.
        largest = np.log(np.sort(variances)[-self.left :])
        log_scale = float(largest.mean())
        swing = float(np.maximum(largest - log_scale, 0).sum())
        if swing > WIDEST_LOG_PRODUCT:
            raise TooLarge
        self._least_product = TINY * np.exp(swing)  # part of a smaller product may have underflowed
        self.offset = offset + self.left * log_scale
        self.offset += tolerances.roundoff(4 * self.left, 1 + abs(offset) / self.left + abs(log_scale))
        self.first_variances = variances * np.exp(-log_scale)
        self.heap = heap
        correlations = heap[: m * m].reshape(m, m)
        correlations[:] = linalg.correlation(C)[order][:, order]
        heap[m * m : 2 * m * m] = np.maximum(1 - heap[: m * m] ** 2, 0) + 2 * tolerances.EPS
        self.levels = np.zeros((self.left, 4), np.intp)
        self.members, self.alive = np.empty((2, self.left, m), np.intp)
        self.variances, self.products = np.empty((self.left, m)), np.ones(self.left)
        self.ceilings = np.full(self.left, np.inf)
        self.restart()

    def restart(self) -> None:
        m = len(self.names)
        self.depth, self.levels[0], self.ceilings[0] = 0, (0, m, m, 0), np.inf
        self.members[0] = self.alive[0] = np.arange(m)
        self.variances[0] = self.first_variances

    def _run(self, cutoff: float, budget: float, dice: Matrix) -> tuple[int, float]:
        target = float(np.exp(min(cutoff - self.offset, 700.0)))
        target = target if target > self._least_product else 0.0
        stack = self.heap, self.levels, self.members, self.alive, self.variances, self.products, self.ceilings
        outcome, self.depth, work = pivot.search(
            stack, (self.uses, self.slack), self.depth, (target, budget * 1e9), self.chains, dice
        )
        return outcome, work * 1e-9

    def advance(self, budget: float, context: Context) -> bool:
        """Search until `work` reaches the budget; True if nothing is left."""
        while True:
            outcome, work = self._run(context.cutoff, budget - self.work, np.zeros(0))
            self.work += work
            if outcome != FOUND:
                return outcome == FINISHED
            decided = self.state.copy()
            decided[self.names] = 1 - self.taken_as
            decided[self.names[self.levels[:, TAKEN]]] = self.taken_as
            context.offer(np.flatnonzero(decided == IN))
            self.work += OFFER_WORK

    def forecast(self, cutoff: float, effort: float) -> float:
        """Knuth's estimate of the whole search's work. Sampling ends before it costs much of that, or of `effort`."""
        total, path_work = 0.0, _path_work(len(self.names), self.left)
        self.restart()
        for paths, dice in enumerate(np.random.default_rng(0).random((MOST_PATHS, self.left)), 1):
            total += self._run(cutoff, np.inf, dice)[1]
            self.work += path_work
            self.restart()
            spent = paths * path_work
            if total / paths > HOPELESS or (paths >= FEWEST_PATHS and spent > min(effort, total / paths / 30)):
                break
        # Few paths usually miss the rare ones that carry most of the weight.
        return total / paths * (1 + self.left / (2 * paths))

    def paused(self, work: float) -> Verdict:
        return Verdict(np.inf, branch=int(self.names[self.first_variances.argmax()]), work=work, unfinished=True)

    def remainder(self) -> list[Node]:
        """One node for each level of the stack, holding the candidates not yet tried there."""
        parts = []
        for depth in range(self.depth + 1):
            part = self.state.copy()
            part[self.names] = 1 - self.taken_as
            part[self.names[self.members[depth, self.alive[depth, : self.levels[depth, ALIVE]]]]] = FREE
            part[self.names[self.levels[:depth, TAKEN]]] = self.taken_as
            parts.append(Node(part, self.offset + float(np.log(max(self.ceilings[depth], self._least_product)))))
        return parts


def _safe_inverse(C: Matrix) -> tuple[Matrix, float] | None:
    """The padded inverse and its constant, unless rounding would make it much the weaker side."""
    try:
        P, constant = linalg.inverse(C)
    except np.linalg.LinAlgError:
        return None
    if np.diagonal(P) @ np.diagonal(C) > tolerances.DOUBTFUL_PIVOT**-2.5:
        return None
    P.flat[:: len(P) + 1] *= 1 + tolerances.padding(len(P), len(P))
    return P, constant


class PivotEngine(Contender):
    def __init__(self, instance: Entropy, *, proving: bool = False) -> None:
        self._instance, self._proving = instance, proving
        self._rows = SideRows(instance.region)
        self._heap, self._cost = np.empty(0), REPLAY_COST if proving else 1
        self._held: tuple[Subtree, float] | None = None  # the search that was last forecast, and that forecast

    def subtree(self, state: State) -> Subtree | None:
        free, left = np.count_nonzero(state == FREE), self._instance.s - np.count_nonzero(state == IN)
        if not fits(int(free), int(min(left, free - left))):
            return None
        self._held = None  # its stack is about to be overwritten
        if not len(self._heap):
            self._heap = np.empty(HEAP_ENTRIES)
        try:
            # A proof's checker replays the search with the variances alone.
            return Subtree(self._instance, self._rows, state, self._heap, chains=not self._proving)
        except TooLarge:
            return None

    def conclude(self, subtree: Subtree, finished: bool, context: Context) -> Verdict:
        if finished:
            witness = {"kind": "pivot", "complement": subtree.taken_as == OUT} if self._proving else None
            return Verdict(context.cutoff, work=subtree.work, witness=witness)
        if self._proving:
            # A proof records whole searches only, so split where the search would have.
            return replace(subtree.paused(subtree.work), unfinished=False)
        return Verdict(np.inf, parts=subtree.remainder(), work=subtree.work)

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        if (held := self._holding(state)) is None:
            if (subtree := self.subtree(state)) is None:
                return self.by_variances(state, context.cutoff)
            return self.conclude(subtree, subtree.advance(subtree.work + SLICE / self._cost, context), context)
        # A forecast can be far too low, so the node stays whole, for another engine to take, until that is unlikely.
        subtree, before = held[0], held[0].work
        finished = subtree.advance(before + min(2 * before, SLICE / self._cost), context)
        if not finished and subtree.work * self._cost < LONGEST_HOLD:
            return subtree.paused(subtree.work - before)
        self._held = None
        return replace(self.conclude(subtree, finished, context), work=subtree.work - before)

    def _holding(self, state: State) -> tuple[Subtree, float] | None:
        return self._held if self._held is not None and np.array_equal(self._held[0].state, state) else None

    def trial_work(self, free: int, left: int) -> float:
        # Its opening is cheap, and settles more of the easy problems than any other engine's.
        return 1e-8 * free**2 * fits(free, min(left, free - left))

    def forecast(self, state: State, warm: Warm, context: Context, effort: float) -> Forecast:
        """By Knuth's sampling of paths."""
        if (held := self._holding(state)) is not None and held[0].work > 2 * held[0].work_at_forecast:
            return Forecast(max(held[1], 4 * self._cost * held[0].work), np.inf, held[0].paused(0.0))
        step = self.by_variances(state, context.cutoff) if np.count_nonzero(state == FREE) > LARGE else None
        if step is not None and (step.bound <= context.cutoff or fixes_much(step, state, context.cutoff)):
            return Forecast(np.inf, step.bound, step)
        if (subtree := self.subtree(state)) is None:
            step = step or self.by_variances(state, context.cutoff)
            few = self._instance.s - np.count_nonzero(state == IN) <= 3
            work = step.work * len(state) if few else np.inf
            return Forecast(work if context.cutoff > -np.inf else 0.0, step.bound, step)
        # Where a path is short, a search that is long enough to see some has a fair chance of ending.
        opening = OPENING_WORK * (6 if _path_work(len(subtree.names), subtree.left) < 2.5 * OPENING_WORK else 1)
        if subtree.advance(subtree.work + opening / self._cost, context):
            return Forecast(0.0, -np.inf, self.conclude(subtree, True, context))
        # Until there is a cutoff no bound is of use, and this search is the quickest to find a subset.
        work, sampling = 0.0, FEWEST_PATHS * _path_work(len(subtree.names), subtree.left)
        if context.cutoff > -np.inf:
            affordable = sampling < max(3 * effort, OPENING_WORK)
            work = self._cost * subtree.forecast(context.cutoff, effort) if affordable else np.inf
        self._held, subtree.work_at_forecast = (subtree, work), subtree.work
        return Forecast(
            work, np.inf, subtree.paused(subtree.work), hope=np.inf if effort else min(work / 3, 5 * sampling)
        )

    def by_variances(self, state: State, cutoff: float) -> Verdict:
        """One step of the same search, in O(ns) memory."""
        instance, chosen, free = self._instance, np.flatnonzero(state == IN), np.flatnonzero(state == FREE)
        remaining = regression(instance.C, chosen, instance.padding)[2][free]
        scores = np.log(remaining + instance.padding * np.diagonal(instance.C)[free])
        block = instance.C[np.ix_(chosen, chosen)] * (1 + instance.padding * np.eye(len(chosen)))
        majorant = Majorant(instance.offset + float(np.linalg.slogdet(block)[1]), scores)
        verdict = lift(majorant, np.zeros(len(free)), free, state, instance.s - len(chosen), cutoff)
        verdict.branch, verdict.x = int(free[scores.argmax()]), None
        verdict.work = 2e-4 + 2e-8 * instance.n * (len(chosen) + 5)
        verdict.witness = {"kind": "variances"} if self._proving else None
        return verdict
