"""The engines for a GMESP."""

from mespmodels.engines.factorization.engine import FactorizationEngine, spectrum_work
from mespmodels.engines.forecast import Branching
from mespmodels.engines.kinds.entropy import factorization_engine
from mespmodels.engines.pencil.engine import PencilEngine
from mespmodels.engines.portfolio import Portfolio
from mespmodels.engines.strategy import Chosen, Strategy
from mespmodels.formulations.instances.eigenvalues import LeadingEigenvalues


def eigenvalues_engine(instance: LeadingEigenvalues, strategy: Strategy) -> Chosen:
    if strategy.proving:
        return None
    if strategy.bounds not in ((), ("pencil",)):
        return factorization_engine(instance, strategy)
    s, factorization = instance.s, FactorizationEngine(instance)
    pencil = PencilEngine(instance, factorization)
    if strategy.bounds:
        return pencil, "branch and bound: pencil"

    def factorization_work(free: int, left: int) -> float:
        return 3 * spectrum_work(free + s - left, min(free + s - left, 3 * s // 2))

    # The pencil bound is never the weaker, but a point of the other costs little however many variables there are.
    contenders = [
        Branching(lambda: factorization, s, factorization_work, fall=0.2, cold=5),
        Branching(lambda: pencil, s, pencil.node_work, fall=0.2, cold=3),
    ]
    return Portfolio(contenders, s), "branch and bound: pencil or factorization, chosen by forecast"
