"""The engine for any objective that has a smooth bound."""

from mespmodels.engines.base import Entrant
from mespmodels.engines.smooth.engine import SmoothEngine
from mespmodels.engines.strategy import Strategy
from mespmodels.formulations.core.instance import Instance


def entrants(instance: Instance, strategy: Strategy) -> list[Entrant]:
    name = instance.default_bounds[0]
    if strategy.proving or strategy.bounds not in ((), (name,)):
        return []
    return [
        Entrant(
            f"branch and bound: {name}",
            lambda _: SmoothEngine(instance, name),
            lambda free, left: 1e-2 + 1e-5 * free,
            steerable=True,
        )
    ]
