"""Everything that a search needs, in a form that can be sent to another process."""

from collections.abc import Callable
from dataclasses import dataclass, field

from mespmodels.engines.kinds.selection import entrants_for
from mespmodels.engines.strategy import Strategy
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.instances.design import Design
from mespmodels.formulations.instances.implicit import ImplicitEntropy
from mespmodels.search.driver import Ledger
from mespmodels.search.heuristics.local import Heuristics
from mespmodels.search.incumbents import Incumbents
from mespmodels.search.race import Race
from mespmodels.search.steering import Steering


@dataclass(frozen=True)
class Job:
    instance: Instance
    strategy: Strategy
    top: int = 1
    seed: int = 0
    heuristics: bool = True
    steering: Steering = field(default_factory=Steering)

    def prepare(self, seconds_left: Callable[[], float]) -> tuple[Race, Heuristics | None]:
        """A race with no open node yet, and the heuristics that listen to it."""
        ledger = Ledger(Incumbents(self.instance, self.strategy.gap, self.top), seconds_left, self.steering)
        race = Race(entrants_for(self.instance, self.strategy, self.steering.asked), ledger)
        if not self.heuristics:
            return race, None
        kind = Heuristics
        if isinstance(self.instance, Design):
            from mespmodels.search.heuristics.exchange import Exchange as kind
        elif isinstance(self.instance, ImplicitEntropy):
            from mespmodels.search.heuristics.pools import Pooled as kind
        heuristics = kind(ledger, self.seed, self.strategy.memory)
        ledger.listeners.append(heuristics)
        return race, heuristics
