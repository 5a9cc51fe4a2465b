"""The engine for pivot search: it settles a node outright, or as much of it as a budget allows."""

import numpy as np

from mespmodels.engines.base import Context, Engine, Node, Verdict, Warm, fixes_much, lift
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
OPENING_WORK = 1e-3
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
    return 1e-8 * left * free**2 * max(1, free / 200)  # a path weighs every child of each node on it


class Subtree:
    """The kernel's stack for one node, on whichever of C and its inverse has fewer to choose."""

    def __init__(self, instance: Entropy, rows: SideRows, state: State, heap: Matrix, chains: bool) -> None:
        C, free, taken, gained = condition(instance.C, state, instance.padding, 1.0)
        self.state, self.chains, self.work = state.copy(), chains, SETUP_WORK + 2e-8 * len(free) ** 2
        self.setup_work, self.nodes = self.work, 0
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
        outcome, self.depth, work, nodes = pivot.search(
            stack, (self.uses, self.slack), self.depth, (target, budget * 1e9), self.chains, dice
        )
        self.nodes += nodes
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

    def estimate(self, cutoff: float, effort: float) -> float:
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

    def is_of(self, state: State | None) -> bool:
        return state is not None and np.array_equal(self.state, state)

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


def opening_work(free: int, left: int) -> float:
    """Its opening is cheap, and settles more of the easy problems than any other engine's."""
    return OPENING_WORK + (2e-9 * free**2 if fits(free, min(left, free - left)) else 0.0)


class PivotEngine(Engine):
    def __init__(self, instance: Entropy, proving: bool = False) -> None:
        self._instance, self._proving = instance, proving
        self._rows, self._cost = SideRows(instance.region), REPLAY_COST if proving else 1
        self._heaps = [np.empty(0), np.empty(0)]  # for the search, and for samples of it
        self._held: Subtree | None = None  # the search that last paused
        self._root: State | None = None  # of the tree under way
        self._work = self._sample_at = 0.0

    def _subtree(self, state: State, heap: int) -> Subtree | None:
        free, left = np.count_nonzero(state == FREE), self._instance.s - np.count_nonzero(state == IN)
        if not fits(int(free), int(min(left, free - left))):
            return None
        if not len(self._heaps[heap]):
            self._heaps[heap] = np.empty(HEAP_ENTRIES)
        try:
            # A proof's checker replays the search with the variances alone.
            return Subtree(self._instance, self._rows, state, self._heaps[heap], chains=not self._proving)
        except TooLarge:
            return None

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        subtree, self._held = self._held, None
        if subtree is not None and subtree.is_of(state):
            return self._search(subtree, subtree.work, context)
        if context.highest_open == -np.inf:
            self._root, self._work, self._sample_at = state, 0.0, 0.0
        step = self.by_variances(state, context.cutoff) if np.count_nonzero(state == FREE) > LARGE else None
        if step is not None and (step.bound <= context.cutoff or fixes_much(step, state, context.cutoff)):
            return step
        if (subtree := self._subtree(state, 0)) is None:
            return step or self.by_variances(state, context.cutoff)
        return self._search(subtree, 0.0, context)

    def _search(self, subtree: Subtree, reported: float, context: Context) -> Verdict:
        # A proof records whole searches only, so what is not finished is lost.
        whole = LONGEST_HOLD / self._cost if self._proving and subtree.is_of(self._root) else SLICE / self._cost
        nodes, turn = subtree.nodes, min(max(context.allowance - subtree.work + reported, SETUP_WORK), SLICE)
        if subtree.advance(min(subtree.work + turn, max(whole, 3 * subtree.setup_work)), context):
            witness = {"kind": "pivot", "complement": subtree.taken_as == OUT} if self._proving else None
            verdict = Verdict(context.cutoff, witness=witness)
        elif (paused := subtree.work < whole) or self._proving:
            verdict = Verdict(np.inf, branch=int(subtree.names[subtree.first_variances.argmax()]), unfinished=paused)
            self._held = subtree if paused else None
        else:
            verdict = Verdict(np.inf, parts=subtree.remainder())
        verdict.work, verdict.inner_nodes = subtree.work - reported, subtree.nodes - nodes
        self._work += verdict.work
        if context.allowance < np.inf and self._work >= self._sample_at and verdict.bound > context.cutoff > -np.inf:
            self._sample(verdict, context.cutoff)
        return verdict

    def _sample(self, verdict: Verdict, cutoff: float) -> None:
        """Give the verdict an outlook, once that costs no more than the search has."""
        if self._root is None:
            return
        free, left = np.count_nonzero(self._root == FREE), self._instance.s - np.count_nonzero(self._root == IN)
        depth = int(min(left, free - left))
        self._sample_at = FEWEST_PATHS * _path_work(int(free), depth) / 2
        if self._work >= self._sample_at and (probe := self._subtree(self._root, 1)) is not None:
            verdict.outlook = self._cost * probe.estimate(cutoff, self._work / 4)
            verdict.work += probe.work
            self._sample_at = 3 * (self._work + probe.work)
        elif self._work < self._sample_at:  # its bound falls only at the end, and says nothing meanwhile
            verdict.outlook = depth * self._sample_at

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
