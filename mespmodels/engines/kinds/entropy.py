"""The engines for a MESP."""

from functools import cache

from mespmodels.engines.base import Engine, Entrant
from mespmodels.engines.common.adapters import Flipped
from mespmodels.engines.factorization.engine import FactorizationEngine, factorization_work
from mespmodels.engines.groups.engine import group_entrants
from mespmodels.engines.linx.engine import LinxEngine, linx_node_work
from mespmodels.engines.pivot.engine import PivotEngine, opening_work
from mespmodels.engines.strategy import Strategy
from mespmodels.engines.structure.engine import special_entrants
from mespmodels.engines.symmetry.engine import with_symmetry
from mespmodels.engines.symmetry.invariance import EntropyInvariance
from mespmodels.engines.window.engine import window_entrant
from mespmodels.formulations.instances.eigenvalues import LeadingEigenvalues
from mespmodels.formulations.instances.entropy import Entropy


def entrants(instance: Entropy, strategy: Strategy) -> list[Entrant]:
    if strategy.bounds == ("groups",):
        return group_entrants(instance, strategy)
    general = general_entrants(instance, strategy)
    if strategy.bounds:
        named = [general[name] for name in ("pivot", "window", "linx") if strategy.bounds == (name,)]
        return named or factorization_entrants(instance, strategy)
    special = [] if strategy.proving else special_entrants(instance, strategy.gap)
    on_variables = with_symmetry(EntropyInvariance(instance), list(general.values()), strategy)
    return [*special, *on_variables, *group_entrants(instance, strategy)]


def general_entrants(instance: Entropy, strategy: Strategy) -> dict[str, Entrant]:
    proving = strategy.proving

    @cache  # the window starts from linx's weights, so whichever comes second finds them ready
    def linx() -> LinxEngine:
        return LinxEngine(instance, proving=proving)

    def complement(_: object) -> Engine:
        return Flipped(FactorizationEngine(instance.complemented()))

    listed = {
        "pivot": Entrant("branch and bound: pivot search", lambda _: PivotEngine(instance, proving), opening_work),
        "window": window_entrant(instance.region, linx, strategy),
        "linx": Entrant(
            "branch and bound: doubly scaled linx with probing",
            lambda _: linx(),
            lambda free, left: 8 * linx_node_work(free, left),
            steerable=True,
        ),
        "ddfact-aug": Entrant(
            "branch and bound: ddfact-aug",
            lambda _: FactorizationEngine(instance, proving=proving),
            lambda free, left: 12 * factorization_work(free, left),
        ),
    }
    if not proving:  # no checker knows the complement
        listed["ddfact-aug-comp"] = Entrant(
            "branch and bound: ddfact-aug on the complement",
            complement,
            lambda free, left: 12 * factorization_work(free, free - left) + 1e-10 * instance.n**3,
        )
    return listed


def factorization_entrants(instance: Entropy | LeadingEigenvalues, strategy: Strategy) -> list[Entrant]:
    if strategy.bounds not in (("ddfact",), ("dfact",), ("ddfact-aug",), ("dfact-aug",)):
        return []
    name = strategy.bounds[0]
    engine = FactorizationEngine(instance, augmented=name.endswith("-aug"), proving=strategy.proving)
    return [Entrant(f"branch and bound: {name}", lambda _: engine, steerable=True)]
