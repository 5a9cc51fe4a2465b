"""The engines for mutual information."""

from mespmodels.engines.linx.summed import LinxSumEngine
from mespmodels.engines.strategy import Chosen, Strategy
from mespmodels.engines.window.engine import WindowEngine
from mespmodels.formulations.instances.entropy_sum import EntropySum


def mutual_engine(instance: EntropySum, strategy: Strategy) -> Chosen:
    if strategy.proving:
        return None
    if strategy.bounds in ((), ("window",)):
        return window_engine(instance, strategy), "branch and bound: window"
    if strategy.bounds in (("linx",), ("linx-sum",)):
        return LinxSumEngine(instance), "branch and bound: the sum of two doubly scaled linx bounds"
    return None


def window_engine(instance: EntropySum, strategy: Strategy) -> WindowEngine:
    return WindowEngine(instance.region, LinxSumEngine(instance), memory=strategy.memory)
