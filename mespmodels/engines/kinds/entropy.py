"""The engines for a MESP."""

from functools import partial

from mespmodels.engines.base import Contender
from mespmodels.engines.common.adapters import Flipped
from mespmodels.engines.factorization.engine import FactorizationEngine, factorization_work
from mespmodels.engines.forecast import Branching
from mespmodels.engines.linx.engine import LinxEngine, linx_node_work
from mespmodels.engines.pivot.engine import PivotEngine
from mespmodels.engines.portfolio import Portfolio
from mespmodels.engines.strategy import Chosen, Strategy
from mespmodels.engines.structure import engine as structure
from mespmodels.engines.symmetry.engine import with_symmetry
from mespmodels.engines.symmetry.invariance import EntropyInvariance
from mespmodels.engines.window.engine import WindowEngine
from mespmodels.formulations.instances.eigenvalues import LeadingEigenvalues
from mespmodels.formulations.instances.entropy import Entropy


def entropy_engine(instance: Entropy, strategy: Strategy) -> Chosen:
    proving = strategy.proving
    match strategy.bounds:
        case ():
            portfolio = Portfolio(contenders(instance, strategy), instance.s, proving=proving)
            general = with_symmetry(EntropyInvariance(instance), portfolio, strategy)
            if not proving and (special := structure.detect(instance, strategy.gap)):
                return structure.WithFallback(special[0], general), special[1]
            return general, "branch and bound: pivot search, window, linx or factorization, chosen by forecast"
        case ("linx",):
            return LinxEngine(instance, proving=proving), "branch and bound: doubly scaled linx with probing"
        case ("window",):
            engine = WindowEngine(
                instance.region, LinxEngine(instance, proving=proving), memory=strategy.memory, proving=proving
            )
            return engine, "branch and bound: window"
        case ("pivot",):
            return PivotEngine(instance, proving=proving), "branch and bound: pivot search"
    return factorization_engine(instance, strategy)


def contenders(instance: Entropy, strategy: Strategy) -> list[Contender]:
    """The engines for a MESP."""
    s, proving = instance.s, strategy.proving
    linx, factorization = LinxEngine(instance, proving=proving), partial(FactorizationEngine, instance, proving=proving)
    relaxations = [
        WindowEngine(instance.region, linx, memory=strategy.memory, proving=proving),
        Branching(lambda: linx, s, linx_node_work, fall=0.3, cold=2),
        Branching(factorization, s, factorization_work, fall=0.3, cold=8),
    ]
    if not proving:  # no checker knows the complement
        relaxations.append(
            Branching(
                lambda: Flipped(FactorizationEngine(instance.complemented())),
                s,
                lambda free, left: factorization_work(free, free - left) + 1e-11 * instance.n**3,
                fall=0.3,
                cold=8,
            )
        )
    return [PivotEngine(instance, proving=proving), *relaxations]


def factorization_engine(instance: Entropy | LeadingEigenvalues, strategy: Strategy) -> Chosen:
    if strategy.bounds not in ((), ("ddfact",), ("dfact",), ("ddfact-aug",), ("dfact-aug",)):
        return None
    name = (strategy.bounds or ("ddfact-aug",))[0]
    engine = FactorizationEngine(instance, augmented=name.endswith("-aug"), proving=strategy.proving)
    return engine, f"branch and bound: {name}"
