"""The engines for a D-optimal design."""

from functools import partial

import numpy as np

from mespmodels.engines.base import Contender, Context, Engine, Forecast, Warm
from mespmodels.engines.common.adapters import Flipped, FlippedContender, InOrder
from mespmodels.engines.counts.engine import CountEngine
from mespmodels.engines.forecast import Branching
from mespmodels.engines.kinds import entropy
from mespmodels.engines.kinds.general import smooth_engine
from mespmodels.engines.linx.engine import LinxEngine, linx_node_work
from mespmodels.engines.pivot.engine import OPENING_WORK, PivotEngine
from mespmodels.engines.portfolio import Portfolio
from mespmodels.engines.smooth.engine import SmoothEngine
from mespmodels.engines.strategy import Chosen, Strategy
from mespmodels.engines.structure import engine as structure
from mespmodels.engines.symmetry.engine import with_symmetry
from mespmodels.engines.symmetry.invariance import DesignInvariance
from mespmodels.formulations.core.arrays import State
from mespmodels.formulations.instances.design import Design
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.tuning.recipe import LARGEST_REDUCTION

LARGEST_DESIGN_AS_MESP = 400


def design_engine(instance: Design, strategy: Strategy) -> Chosen:
    if not (strategy.proving or strategy.bounds):
        return _automatic(instance, strategy)
    chosen = _named(instance, strategy)
    return chosen and (_in_order(instance, chosen[0]), chosen[1])


def _in_order(instance: Design, engine: Engine) -> Engine:
    return engine if instance.replicates is None else InOrder(instance.replicates, engine)


def _named(instance: Design, strategy: Strategy) -> Chosen:
    if strategy.bounds == ("natural",) or instance.n > LARGEST_REDUCTION:
        return smooth_engine(instance, strategy)
    reduced, flipped = instance.as_entropy()
    chosen = entropy.entropy_engine(reduced, strategy)
    return chosen and (Flipped(chosen[0]) if flipped else chosen[0], f"{chosen[1]}, on the equivalent MESP")


def _automatic(instance: Design, strategy: Strategy) -> tuple[Engine, str]:
    own: list[Contender] = [CountEngine(instance)]
    if len(instance.region.b) > 1:  # the search on counts prices each row by itself, which is slow where they interact
        natural = partial(SmoothEngine, instance, "natural")
        own.append(Branching(natural, instance.s, lambda free, left: 3e-3 + 2e-6 * free, fall=0.1, cold=4))
    if instance.replicates is not None or instance.n > LARGEST_DESIGN_AS_MESP:
        engine = with_symmetry(DesignInvariance(instance), _in_order(instance, Portfolio(own, instance.s)), strategy)
        return engine, "branch and bound: counts on the natural bound"
    reduced, flipped = instance.as_entropy()
    borrowed = [
        FlippedContender(engine) if flipped else engine for engine in _borrowed(instance, reduced, flipped, strategy)
    ]
    invariance = DesignInvariance(instance, np.diagonal(reduced.C))
    portfolio = with_symmetry(invariance, Portfolio([*borrowed, *own], instance.s), strategy)
    if special := structure.detect(reduced, strategy.gap):
        direct = Flipped(special[0]) if flipped else special[0]
        return structure.WithFallback(direct, portfolio), f"{special[1]}, on the equivalent MESP"
    return portfolio, "branch and bound: counts on the natural bound, or the equivalent MESP, chosen by forecast"


def _borrowed(instance: Design, reduced: Entropy, flipped: bool, strategy: Strategy) -> list[Contender]:
    """With as many runs as parameters all candidates depend on each other, and a window's forecast is far too low.

    Without a firm prior, which is when the MESP is flipped, linx is then far weaker than the natural bound too.
    """
    if instance.s < instance.points.shape[1]:
        return entropy.contenders(reduced, strategy)
    linx = Branching(partial(LinxEngine, reduced), reduced.s, linx_node_work, fall=0.3, cold=2)
    return [_SampledPivot(reduced)] if flipped else [_SampledPivot(reduced), linx]


class _SampledPivot(PivotEngine):
    """It samples at its first trial, which costs less than a trial of the search on counts and often spares one."""

    def trial_work(self, free: int, left: int) -> float:
        return super().trial_work(free, left) + 2 * OPENING_WORK

    def forecast(self, state: State, warm: Warm, context: Context, effort: float) -> Forecast:
        return super().forecast(state, warm, context, max(effort, OPENING_WORK))
