"""The engines for remote sampling."""

from mespmodels.engines.enumeration.engine import Enumerating
from mespmodels.engines.forecast import Branching
from mespmodels.engines.kinds.general import smooth_engine
from mespmodels.engines.pencil.engine import PencilEngine
from mespmodels.engines.smooth.engine import SmoothEngine
from mespmodels.engines.strategy import Chosen, Strategy
from mespmodels.formulations.instances.information import Information


def remote_engine(instance: Information, strategy: Strategy) -> Chosen:
    if strategy.proving or strategy.bounds not in ((), ("pencil",), ("pivot",)):
        return smooth_engine(instance, strategy)
    pencil = PencilEngine(instance, SmoothEngine(instance, "remote"))
    if strategy.bounds == ("pencil",):
        return pencil, "branch and bound: pencil"
    relaxation = Branching(lambda: pencil, instance.s, pencil.node_work, fall=0.3, cold=1)
    if strategy.bounds:
        return Enumerating(instance, relaxation, always=True), "enumeration"
    return Enumerating(instance, relaxation), "branch and bound: enumeration or pencil, chosen by forecast"
