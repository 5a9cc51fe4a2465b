"""Search on a smooth relaxation, which is solved at each node only as far as the cutoff requires."""

from collections.abc import Callable

import numpy as np

from mespmodels.engines.base import Context, Engine, Verdict, Warm, lift
from mespmodels.engines.common.branching import branch_by_curvature
from mespmodels.formulations.core.arrays import Indices, State, Vector
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.majorant import Majorant, Tangent
from mespmodels.formulations.core.region import Region
from mespmodels.solvers.native.gradient import Iterate, ascend
from mespmodels.tuning.recipe import Recipe

FEWEST_STEPS, WARM_STEPS, COLD_STEPS = 8, 25, 300
PATIENCE, WIDE_PATIENCE, WIDE_GAP = 2.0, 100.0, 3.0
CALL_WORK = 0.5  # nominal seconds for one node; its children go on from where it stopped
# Leaving a variable out is the side that moves the bound least, so its drop counts for more.
OUT_WEIGHT = 2.5


def solve_node(
    tangent_at: Callable[[Vector], Tangent],
    region: Region,
    kept: Indices,
    state: State,
    start: Vector,
    context: Context,
    *,
    warm: bool,
    step_work: Callable[[int], float],
    prices: Vector | None = None,
    sharpen: Callable[[Tangent], Majorant] = lambda tangent: tangent.majorant,
    probe: Callable[[Verdict, Iterate], None] = lambda verdict, iterate: None,
    widest: float = np.inf,
) -> tuple[Verdict, Iterate]:
    """The verdict on a node whose `kept` variables span `region`, and the point that it rests on.

    `probe` may lower the verdict's forced bounds before the branch is chosen.
    """
    cutoff, bound, best, work = context.cutoff, np.inf, None, 0.0
    for steps, iterate in enumerate(ascend(tangent_at, region, start, prices, widest), 1):
        work += (cost := step_work(int(np.count_nonzero(iterate.x))))
        majorant = region.charge(sharpen(iterate.tangent), iterate.multipliers)
        if (tried := region.bound(majorant)) < bound or best is None:
            bound, best = tried, (majorant, iterate)
        doubt = abs(bound - iterate.merit) + iterate.violation if iterate.merit > -np.inf else np.inf
        # A first bound, or one that branching will hardly move, is worth finishing.
        patience = PATIENCE if warm and not WIDE_GAP < iterate.merit - cutoff < np.inf else WIDE_PATIENCE
        settled = doubt < 1e-6 or iterate.merit - patience * doubt > cutoff
        if bound <= cutoff or settled or steps >= (WARM_STEPS if warm else COLD_STEPS):
            break
        longest = min(CALL_WORK, context.allowance) if iterate.merit - cutoff > WIDE_GAP else CALL_WORK
        if context.seconds_left() < cost or (work > longest and steps >= FEWEST_STEPS):
            break
    assert best is not None
    majorant, iterate = best
    verdict = lift(majorant, iterate.x, kept, state, region.s, cutoff)
    verdict.work = work
    probe(verdict, iterate)
    branch_by_curvature(verdict, kept, iterate.tangent.curvature, cutoff, OUT_WEIGHT)
    return verdict, iterate


class SmoothEngine(Engine):
    def __init__(self, instance: Instance, name: str) -> None:
        self._instance, self._recipe = instance, Recipe((name,), "none")

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        node, kept = self._instance.restrict(state)
        region = node.region
        if node.all_singular(region.state):
            return Verdict(-np.inf)
        start = (
            region.centre()
            if warm is None
            else region.project(np.where(warm[kept] > 0, warm[kept], -1e-3).astype(float))
        )
        verdict, _ = solve_node(
            self._recipe.build(node).tangent,
            region,
            kept,
            state,
            start,
            context,
            warm=warm is not None,
            step_work=lambda support: 4e-4 + 2e-7 * len(kept),
        )
        verdict.warm = None if verdict.x is None else verdict.x.astype(np.float32)
        return verdict
