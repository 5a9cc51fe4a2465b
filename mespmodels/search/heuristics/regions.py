"""Better subsets for a large MESP: hold most variables as they are, and search again among a few neighbours.

A random kick of a large subset is nearly always a loss, because it must be mended in several places at once.
"""

from collections.abc import Callable

import numpy as np

from mespmodels.engines.base import Engine, Node, Verdict
from mespmodels.engines.common.adapters import Screened
from mespmodels.engines.kinds.entropy import contenders
from mespmodels.engines.kinds.mutual import window_engine
from mespmodels.engines.portfolio import Portfolio
from mespmodels.engines.strategy import Strategy
from mespmodels.formulations.core import linalg, tolerances
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Indices, State, indicator
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.formulations.instances.entropy_sum import EntropySum
from mespmodels.search.driver import Search
from mespmodels.search.incumbents import Incumbents

SMALLEST, LARGEST = 70, 150
REGION_WORK = 0.025  # nominal seconds of search in each


class Regions:
    def __init__(
        self,
        instance: Entropy | EntropySum,
        random: np.random.Generator,
        seconds_left: Callable[[], float],
        memory: float,
    ) -> None:
        self._strategy = Strategy(memory=memory)
        self._instance, self._random, self._seconds_left = instance, random, seconds_left
        self._C = instance.C if isinstance(instance, Entropy) else instance.parts[0].C
        self._deviations = linalg.deviations(self._C)
        self._visits = np.zeros(instance.n)

    @staticmethod
    def suit(instance: Entropy | EntropySum) -> bool:
        return len(instance.region.free) > 1.5 * SMALLEST

    def improve(self, subset: Indices) -> tuple[Indices, float]:
        """A subset that is no worse, and the nominal seconds that it took."""
        instance, state = self._instance, self._freed(subset)
        small, kept = instance.restrict(state)
        work = 5e-4 + 1e-8 * instance.s**2 + 1e-11 * instance.s**3
        if not 0 < small.s < small.n:
            return subset, work
        engine = Screened(small, _engine(small, self._strategy))
        search = Search(small, engine, Incumbents(small, tolerances.OPTIMAL_GAP))
        search.offer(start := np.flatnonzero(np.isin(kept, subset)))
        search.frontier.add(Node(small.region.state.copy(), np.inf))
        search.seconds_left, budget = self._seconds_left, work + max(REGION_WORK, 2 * work)

        def count(_: State, verdict: Verdict) -> None:
            nonlocal work
            work += verdict.work + 5e-5

        search.observe = count
        search.run(lambda: work > budget or search.expired())
        if search.leader is None or np.array_equal(search.leader, start):
            return subset, work
        self._visits[kept] *= 0.5
        return np.concatenate([np.flatnonzero(state == IN), kept[search.leader]]), work

    def _freed(self, subset: Indices) -> State:
        """The subset's own state, but with the variables most correlated with a neglected one free."""
        C, free = self._C, self._instance.region.free
        centre = free[(self._visits[free] + self._random.random(len(free))).argmin()]
        size = min(int(self._random.integers(SMALLEST, LARGEST)), 2 * len(free) // 3)
        nearest = free[np.argsort(-np.abs(C[centre, free]) / self._deviations[free], kind="stable")[:size]]
        self._visits[nearest[: size // 3]] += 1
        state = np.where(indicator(subset, len(C)), IN, OUT).astype(np.int8)
        state[nearest] = FREE
        return state


def _engine(instance: Entropy | EntropySum, strategy: Strategy) -> Engine:
    if isinstance(instance, EntropySum):
        return window_engine(instance, strategy)
    return Portfolio(contenders(instance, strategy), instance.s)
