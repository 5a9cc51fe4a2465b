"""The engine for a smooth relaxation that is solved only as far as the cutoff requires."""

from typing import Any

import numpy as np

from mespmodels.formulations.arrays import State
from mespmodels.formulations.instances.base import Instance
from mespmodels.solvers.engines.base import Context, Engine, Verdict, lift
from mespmodels.solvers.native.gradient import ascend
from mespmodels.solvers.recipe import Recipe

WARM_STEPS, COLD_STEPS = 40, 1000


class SmoothEngine(Engine):
    def __init__(self, instance: Instance, name: str) -> None:
        self._instance, self._recipe = instance, Recipe((name,), "none")

    def examine(self, state: State, warm: Any, context: Context) -> Verdict:
        node, kept = self._instance.restrict(state)
        region, cutoff = node.region, context.cutoff
        if node.all_singular(region.state):
            return Verdict(-np.inf)
        x = region.centre() if warm is None else region.project(warm[kept].astype(float))
        bound, best, work = np.inf, None, 5e-4
        for steps, iterate in enumerate(ascend(self._recipe.build(node).tangent, region, x), 1):
            work += 2e-4 + 2e-7 * len(kept)
            majorant = region.charge(iterate.tangent.majorant, iterate.multipliers)
            if (tried := region.bound(majorant)) < bound or best is None:
                bound, best = tried, (majorant, iterate.x)
            doubt = abs(bound - iterate.merit) + iterate.violation
            # The first bound may be all that a large problem gets, so it is worth finishing.
            settled = doubt < 1e-5 or (warm is not None and iterate.merit - cutoff > 2 * doubt)
            if bound <= cutoff or settled or steps >= (COLD_STEPS if warm is None else WARM_STEPS) or context.expired():
                break
        assert best is not None
        verdict = lift(*best, kept, state, self._instance.s, cutoff)
        verdict.work, verdict.warm = work, None if verdict.x is None else verdict.x.astype(np.float32)
        return verdict
