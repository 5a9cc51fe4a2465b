"""The engines for a D-optimal design."""

from dataclasses import replace

import numpy as np

from mespmodels.engines.base import Entrant
from mespmodels.engines.common.adapters import Flipped, InOrder
from mespmodels.engines.counts.engine import CountEngine
from mespmodels.engines.kinds import entropy, general, implicit
from mespmodels.engines.strategy import Strategy
from mespmodels.engines.structure.engine import special_entrants
from mespmodels.engines.symmetry.engine import with_symmetry
from mespmodels.engines.symmetry.invariance import DesignInvariance
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.instances.design import Design
from mespmodels.tuning.recipe import LARGEST_REDUCTION

LARGEST_DESIGN_AS_MESP = 400


def entrants(instance: Design, strategy: Strategy) -> list[Entrant]:
    if not (strategy.proving or strategy.bounds):
        return _automatic(instance, strategy)
    if (
        strategy.bounds in implicit.BOUNDS
        and instance.n > LARGEST_REDUCTION
        and (listed := _unformed(instance, strategy))
    ):
        return listed
    if instance.n > LARGEST_REDUCTION and strategy.proving:
        raise InputError(
            f"A certificate takes a design of up to {LARGEST_REDUCTION:,} candidates, not {instance.n:,}. "
            "Solve without one."
        )
    if instance.n > LARGEST_REDUCTION and strategy.bounds in (("groups",), ("pivot",), ("window",)):
        raise InputError(
            f"The {strategy.bounds[0]} engine searches the equivalent MESP, which for this design needs a matrix of "
            f"order {instance.n:,}. Use the bound auto."
        )
    if strategy.bounds == ("natural",) or instance.n > LARGEST_REDUCTION:
        return _in_order(instance, general.entrants(instance, strategy))
    reduced, flipped = instance.as_entropy()
    return _in_order(instance, _borrowed(entropy.entrants(reduced, strategy), flipped))


def _automatic(instance: Design, strategy: Strategy) -> list[Entrant]:
    counts = CountEngine(instance)
    own = [Entrant("branch and bound: counts on the natural bound", lambda _: counts, counts.first_work)]
    if len(instance.region.b) > 1:  # the search on counts prices each row by itself, which is slow where they interact
        own += general.entrants(instance, strategy)
    if instance.replicates is not None or instance.n > LARGEST_DESIGN_AS_MESP:
        own = with_symmetry(DesignInvariance(instance), _in_order(instance, own), strategy)
        # With more runs than parameters, the factorization bound is no better than the natural one.
        return own + (_unformed(instance, strategy) if instance.s <= instance.dimension else [])
    reduced, flipped = instance.as_entropy()
    listed = entropy.general_entrants(reduced, strategy)
    # With as many runs as parameters all candidates depend on each other, which leaves a window nothing to use.
    # Without a firm prior, which is when the MESP is flipped, linx is then far weaker than the natural bound too.
    names = list(listed) if instance.s < instance.dimension else ["pivot"] if flipped else ["pivot", "linx"]
    invariance = DesignInvariance(instance, np.diagonal(reduced.C))
    racing = with_symmetry(invariance, _borrowed([listed[name] for name in names], flipped) + own, strategy)
    return _borrowed(special_entrants(reduced, strategy.gap), flipped) + racing


def _unformed(instance: Design, strategy: Strategy) -> list[Entrant]:
    """The engines for the equivalent MESP, where that is a factor."""
    reduced = None if instance.replicates is not None or strategy.proving else instance.as_implicit_entropy()
    return [] if reduced is None else _borrowed(implicit.entrants(reduced, strategy), False)


def _in_order(instance: Design, listed: list[Entrant]) -> list[Entrant]:
    if (counts := instance.replicates) is None:
        return listed
    return [entrant.wrapped(lambda engine: InOrder(counts, engine)) for entrant in listed]


def _borrowed(listed: list[Entrant], flipped: bool) -> list[Entrant]:
    named = [replace(entrant, name=f"{entrant.name}, on the equivalent MESP") for entrant in listed]
    return [Flipped.entrant(entrant) if flipped else entrant for entrant in named]
