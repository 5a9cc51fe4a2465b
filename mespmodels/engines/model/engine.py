"""The engine that runs any formulation on any back end."""

import numpy as np

from mespmodels.engines.base import Context, Engine, Verdict, Warm, lift
from mespmodels.formulations.core.arrays import State
from mespmodels.formulations.core.base import Point
from mespmodels.formulations.core.errors import BackendError, InputError
from mespmodels.formulations.instances.base import Instance
from mespmodels.solvers.base import Request
from mespmodels.tuning.recipe import Method, Recipe

TOLERANCE = 1e-4


class ModelEngine(Engine):
    def __init__(self, instance: Instance, recipe: Recipe, method: Method) -> None:
        self._instance, self._recipe, self._method = instance, recipe, method

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        node, kept = self._instance.restrict(state)
        majorant, x, failure = node.quick_majorant(), node.region.centre(), None
        if node.region.bound(majorant) > context.cutoff:
            start = None if warm is None else Point(node.region.project(warm[kept].astype(float)))
            try:
                formulation = self._recipe.at_node(state, kept).build(node)
                found, _ = self._method.solve(formulation, Request(start, TOLERANCE, seconds_left=context.seconds_left))
                x = found.point.x
                majorant = min(found.majorant, majorant, key=node.region.bound)
            except BackendError as error:
                failure = str(error)
            except (InputError, np.linalg.LinAlgError):
                # The recipe was checked on the whole problem; a node can still be too singular for it.
                if warm is None and len(kept) == len(state):
                    raise
        verdict = lift(majorant, x, kept, state, node.s, context.cutoff)
        verdict.warm = None if verdict.x is None else verdict.x.astype(np.float32)
        verdict.work, verdict.failure = 5e-3 + 1e-8 * min(len(kept), 500) ** 3, failure
        return verdict
