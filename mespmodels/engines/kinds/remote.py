"""The engines for remote sampling."""

from mespmodels.engines.base import Entrant
from mespmodels.engines.enumeration.engine import Enumerating
from mespmodels.engines.kinds import general
from mespmodels.engines.pencil.engine import PencilEngine
from mespmodels.engines.smooth.engine import SmoothEngine
from mespmodels.engines.strategy import Strategy
from mespmodels.formulations.instances.information import Information


def entrants(instance: Information, strategy: Strategy) -> list[Entrant]:
    if strategy.proving or strategy.bounds not in ((), ("pencil",), ("pivot",)):
        return general.entrants(instance, strategy)
    pencil = PencilEngine(instance, SmoothEngine(instance, "remote"))
    if strategy.bounds == ("pencil",):
        return [Entrant("branch and bound: pencil", lambda _: pencil, steerable=True)]
    engine = Enumerating(instance, pencil, pencil.node_work, always=bool(strategy.bounds))
    return [Entrant("enumeration" if strategy.bounds else "branch and bound: pencil and enumeration", lambda _: engine)]
