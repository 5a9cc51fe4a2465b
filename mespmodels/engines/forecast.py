"""How large a relaxation's tree will be: in a best-first search, the bound falls with the logarithm of the nodes."""

import heapq
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import count
from math import exp

import numpy as np

from mespmodels.engines.base import Contender, Context, Engine, Forecast, Verdict, Warm
from mespmodels.formulations.core.arrays import FREE, IN, OUT, State
from mespmodels.formulations.core.errors import InputError

FEWEST_NODES, MOST_BRANCHINGS = 10, 300  # of a rehearsal
WORTH_REHEARSING = 20.0  # times the work of the rehearsal
CAUTION = 3.0  # until then, the bound is taken to fall so many times slower than hoped


class Branching(Contender):
    """A relaxation's engine as a contender. It is built when first needed, and drops out if that is refused."""

    def __init__(
        self, build: Callable[[], Engine], s: int, node_work: Callable[[int, int], float], fall: float, cold: float
    ) -> None:
        """`node_work` takes a node's free variables and those left to choose; a first node costs `cold` times that.

        `fall` is a hopeful guess at how far the bound falls while the nodes grow e-fold. A rehearsal measures it.
        """
        self._build, self._s, self._node_work, self._fall, self._cold = build, s, node_work, fall, cold

    @cached_property
    def _engine(self) -> Engine | None:
        try:
            return self._build()
        except InputError:
            return None

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        return Verdict(np.inf) if self._engine is None else self._engine.examine(state, warm, context)

    def trial_work(self, free: int, left: int) -> float:
        return self._cold * self._node_work(free, left)

    def forecast(self, state: State, warm: Warm, context: Context, effort: float) -> Forecast:
        verdict = self.examine(state, warm, context)
        level = min(verdict.bound, verdict.estimate)
        if not context.cutoff < verdict.bound < np.inf:
            return Forecast(np.inf, verdict.bound, verdict)
        node_work = self._node_work(int(np.sum(state == FREE)), self._s - int(np.sum(state == IN)))
        gap, hope = level - context.cutoff, node_work * _growth(level - context.cutoff, self._fall)
        if effort < FEWEST_NODES * node_work or gap == np.inf:
            # A narrow gap often comes with near ties, and then the bound falls slowly too.
            fall = min(self._fall, max(gap, 1e-9) ** 0.5 / 4) / CAUTION
            return Forecast(node_work * _growth(gap, fall), verdict.bound, verdict, hope)
        work, gaps = self._rehearse(state, verdict, context, effort)
        verdict.work += work
        return Forecast(work * _growth_to_come(gaps), verdict.bound, verdict)

    def _rehearse(self, state: State, verdict: Verdict, context: Context, effort: float) -> tuple[float, list[float]]:
        """Begin the node's search, and throw it away. Returns its work, and its gap before each branching and after."""
        heap, tickets, work = [(-verdict.bound, 0, state, verdict)], count(1), 0.0
        gaps: list[float] = []
        while heap and work < effort and len(gaps) < MOST_BRANCHINGS and not context.expired():
            bound, _, state, parent = heapq.heappop(heap)
            gaps.append(-bound - context.cutoff)
            if 2 * len(gaps) >= FEWEST_NODES and _growth_to_come(gaps) < WORTH_REHEARSING:
                return work, gaps
            for child in self._children(state, parent, context.cutoff):
                verdict = self.examine(child, parent.warm, context)
                work += verdict.work
                if verdict.bound > context.cutoff:
                    heapq.heappush(heap, (max(bound, -verdict.bound), next(tickets), child, verdict))
        return work, [*gaps, max(-heap[0][0] - context.cutoff, 0.0) if heap else 0.0]

    def _children(self, state: State, verdict: Verdict, cutoff: float) -> Iterator[State]:
        for side in (OUT, IN) if verdict.branch >= 0 else ():
            child = state.copy()
            for value, bounds in zip((IN, OUT), () if verdict.forced is None else verdict.forced, strict=False):
                child[(bounds <= cutoff) & (state == FREE)] = value
            child[verdict.branch] = side
            if 0 < self._s - np.count_nonzero(child == IN) < np.count_nonzero(child == FREE):
                yield child


def _growth(gap: float, fall: float) -> float:
    return exp(min(gap / fall, 500.0))


def _growth_to_come(gaps: list[float]) -> float:
    """The first branchings are not like the rest, so only the last two thirds of them count."""
    return _growth(gaps[-1], max(gaps[len(gaps) // 3] - gaps[-1], 1e-3))
