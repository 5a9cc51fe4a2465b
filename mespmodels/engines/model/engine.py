"""The engine that runs any formulation on any back end. A node's model is built on its own, smaller instance."""

from dataclasses import dataclass, replace

import numpy as np

from mespmodels.engines.base import Context, Engine, Verdict, lift
from mespmodels.engines.common.branching import branch_by_curvature
from mespmodels.formulations import registry
from mespmodels.formulations.core.arrays import Indices, State, Vector
from mespmodels.formulations.core.base import Formulation, Point
from mespmodels.formulations.core.errors import BackendError, InputError
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.plugins.contract import is_only_declared
from mespmodels.solvers.base import Request, Session
from mespmodels.solvers.dispatch import Dispatcher
from mespmodels.solvers.native.hessians import curved_tangent
from mespmodels.tuning.following import Follower
from mespmodels.tuning.recipe import Method, Recipe

TOLERANCE = 1e-4
NODE_WORK = 4e-4  # nominal seconds, to build a node's model
SCALE_SOLVES = 10  # about how many solves it takes to find a scale from nothing


@dataclass(frozen=True, slots=True)
class Start:
    x: Vector
    log_scale: Vector  # in the root's layout


class ModelEngine(Engine):
    def __init__(self, instance: Instance, recipe: Recipe, method: Method) -> None:
        self._instance, self._recipe, self._method = instance, recipe, method
        self.root = recipe.build(instance)
        self._follower, self._session = Follower(self.root), Session()
        self._declared = any(is_only_declared(registry.lookup(name)[0]) for name in recipe.names)
        self._latest: Vector | None = None  # the scale for a node that brings none

    def examine(self, state: State, warm: Start | None, context: Context) -> Verdict:
        node, kept = self._instance.restrict(state)
        quick, failure = node.quick_majorant(), None
        if node.region.bound(quick) > context.cutoff:
            try:
                return self._solved(state, node, kept, warm, context)
            except BackendError as error:
                failure = str(error)
            except (InputError, np.linalg.LinAlgError):
                # The recipe was checked on the whole problem; a node can still be too singular for it.
                if warm is None and len(kept) == len(state):
                    raise
        verdict = lift(quick, node.region.centre(), kept, state, node.s, context.cutoff)
        verdict.warm, verdict.work, verdict.failure = warm, NODE_WORK, failure
        return verdict

    def _solved(self, state: State, node: Instance, kept: Indices, warm: Start | None, context: Context) -> Verdict:
        entries, inherited = self._follower.entries(kept), self._latest if warm is None else warm.log_scale
        formulation = self._recipe.at_node(state, kept).build(node, None if inherited is None else inherited[entries])
        start = None if warm is None else Point(node.region.project(warm.x[kept].astype(float)))
        session, cutoff = self._session.at(kept), context.cutoff
        request = Request(start, TOLERANCE, seconds_left=context.seconds_left, cutoff=cutoff, session=session)
        fits = len(formulation.log_scale) == len(entries)
        if inherited is not None and fits:
            dispatcher = Dispatcher(formulation, self._method.backend, self._method.options)
            found, own_scale, steps = self._follower.solve(dispatcher, request, entries)
            work = _work(formulation, dispatcher, steps)
        else:
            found, dispatcher = self._method.solve(formulation, replace(request, cutoff=-np.inf))
            own_scale = formulation.log_scale
            work = _work(formulation, dispatcher, found.point.iterations) * (SCALE_SOLVES if len(own_scale) else 1)
        self._latest = (self.root.log_scale if inherited is None else inherited).copy()
        if fits:
            self._latest[entries] = own_scale
        majorant = found.majorant
        if found.value > cutoff and node.region.bound(quick := node.quick_majorant()) < found.value:
            majorant = quick
        verdict = lift(majorant, found.point.x, kept, state, node.s, cutoff)
        verdict.work = NODE_WORK + work
        if self._declared and found.anchor is None and found.value > -np.inf:
            verdict.failure = (
                f"{self.root.name} had no tangent at the points that were tried. Check that it is finite inside the "
                "box, and that cvxpy can differentiate its atoms there."
            )
        if verdict.x is not None:
            verdict.warm = Start(verdict.x.astype(np.float32), self._latest)
            if "smooth" in formulation.capabilities:
                branch_by_curvature(verdict, kept, curved_tangent(formulation, found.point.x).curvature, cutoff)
        return verdict


def _work(formulation: Formulation, dispatcher: Dispatcher, steps: int) -> float:
    """Nominal seconds."""
    step = 2e-4 + 1e-9 * min(formulation.region.n, 500) ** 3
    return max(steps, 1) * step * (1 if dispatcher.backend.name == "native" else 4)
