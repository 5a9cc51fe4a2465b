"""The engines for a GMESP."""

from mespmodels.engines.base import Entrant
from mespmodels.engines.factorization.engine import FactorizationEngine, spectrum_work
from mespmodels.engines.kinds.entropy import factorization_entrants
from mespmodels.engines.pencil.engine import PencilEngine
from mespmodels.engines.strategy import Strategy
from mespmodels.formulations.instances.eigenvalues import LeadingEigenvalues


def entrants(instance: LeadingEigenvalues, strategy: Strategy) -> list[Entrant]:
    if strategy.proving:
        return []
    if strategy.bounds not in ((), ("pencil",)):
        return factorization_entrants(instance, strategy)
    s, factorization = instance.s, FactorizationEngine(instance)
    engine = PencilEngine(instance, factorization)
    pencil = Entrant(
        "branch and bound: pencil", lambda _: engine, lambda *size: 2 * engine.node_work(*size), steerable=True
    )
    # The pencil bound is never the weaker, but a point of the other costs little however many variables there are.
    cheaper = Entrant(
        "branch and bound: ddfact-aug",
        lambda _: factorization,
        lambda free, left: 15 * spectrum_work(free + s - left, min(free + s - left, 3 * s // 2)),
    )
    return [pencil] if strategy.bounds else [cheaper, pencil]
