"""The engine for any objective that has a smooth bound."""

from mespmodels.engines.smooth.engine import SmoothEngine
from mespmodels.engines.strategy import Chosen, Strategy
from mespmodels.formulations.instances.base import Instance


def smooth_engine(instance: Instance, strategy: Strategy) -> Chosen:
    name = instance.default_bounds[0]
    if strategy.proving or strategy.bounds not in ((), (name,)):
        return None
    return SmoothEngine(instance, name), f"branch and bound: {name}"
