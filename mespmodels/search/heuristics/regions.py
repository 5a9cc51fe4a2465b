"""Better subsets for a large MESP: hold most variables as they are, and search again among a few neighbours.

A random kick of a large subset is nearly always a loss, because it must be mended in several places at once.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from mespmodels.engines.base import Entrant, Node
from mespmodels.engines.common.adapters import Screened
from mespmodels.engines.kinds import entropy, mutual
from mespmodels.engines.strategy import Strategy
from mespmodels.formulations.core import linalg, tolerances
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Indices, State, indicator
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.formulations.instances.entropy_sum import EntropySum
from mespmodels.search.driver import Ledger
from mespmodels.search.incumbents import Incumbents
from mespmodels.search.race import Race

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
        ledger = Ledger(Incumbents(small, tolerances.OPTIMAL_GAP), self._seconds_left)
        ledger.incumbents.offer(start := np.flatnonzero(np.isin(kept, subset)))
        race, budget = Race(_entrants(small, self._strategy), ledger), max(REGION_WORK, 2 * work)
        race.open([Node(small.region.state.copy(), np.inf)])
        race.run(lambda: ledger.work > budget or self._seconds_left() <= 0)
        leader, work = ledger.incumbents.leader, work + ledger.work
        if leader is None or np.array_equal(leader, start):
            return subset, work
        self._visits[kept] *= 0.5
        return np.concatenate([np.flatnonzero(state == IN), kept[leader]]), work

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


def _entrants(instance: Entropy | EntropySum, strategy: Strategy) -> list[Entrant]:
    if isinstance(instance, EntropySum):
        listed = mutual.entrants(instance, strategy)
    else:
        general = entropy.general_entrants(instance, strategy)
        listed = [general[name] for name in ("pivot", "window", "linx")]  # the others' first turns outlast a region's
    return [entrant.wrapped(partial(Screened, instance)) for entrant in listed]
