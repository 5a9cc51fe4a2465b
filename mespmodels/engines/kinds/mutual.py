"""The engines for mutual information."""

from mespmodels.engines.base import Entrant
from mespmodels.engines.enumeration.summed import enumeration_entrant
from mespmodels.engines.linx.summed import LinxSumEngine, step_work
from mespmodels.engines.strategy import Strategy
from mespmodels.engines.window.engine import window_entrant
from mespmodels.formulations.instances.entropy_sum import EntropySum


def entrants(instance: EntropySum, strategy: Strategy) -> list[Entrant]:
    window = window_entrant(instance.region, lambda: LinxSumEngine(instance), strategy)
    linx = Entrant(
        "branch and bound: the sum of two doubly scaled linx bounds",
        lambda _: LinxSumEngine(instance),
        lambda free, left: 60 * step_work(free),
        steerable=True,
    )
    listed = {
        (): [window, linx, enumeration_entrant(instance)],
        ("window",): [window],
        ("linx",): [linx],
        ("linx-sum",): [linx],
    }
    return [] if strategy.proving else listed.get(strategy.bounds, [])
