"""Everything that a search needs, in a form that can be sent to another process."""

from dataclasses import dataclass

from mespmodels.engines.kinds.selection import Strategy, engine_for
from mespmodels.formulations.instances.base import Instance
from mespmodels.formulations.instances.design import Design
from mespmodels.search.driver import Search
from mespmodels.search.heuristics.exchange import Exchange
from mespmodels.search.heuristics.local import Heuristics
from mespmodels.search.incumbents import Incumbents


@dataclass(frozen=True)
class Job:
    instance: Instance
    strategy: Strategy
    top: int = 1
    seed: int = 0
    heuristics: bool = True

    def prepare(self) -> tuple[Search, Heuristics | None, str]:
        """A search with nothing in its frontier yet, its heuristics, and its method in words."""
        engine, method = engine_for(self.instance, self.strategy)
        search = Search(self.instance, engine, Incumbents(self.instance, self.strategy.gap, self.top))
        if not self.heuristics:
            return search, None, method
        kind = Exchange if isinstance(self.instance, Design) else Heuristics
        heuristics = kind(
            self.instance, search.incumbents, self.seed, lambda: search.seconds_left(), self.strategy.memory
        )
        search.observe = heuristics.observe
        return search, heuristics, method
