"""The engine that runs any formulation on any back end. A node's model is built on its own, smaller instance."""

from dataclasses import dataclass

import numpy as np

from mespmodels.engines.base import Context, Engine, Verdict, lift
from mespmodels.formulations.core.arrays import Indices, State, Vector
from mespmodels.formulations.core.base import Formulation, Point
from mespmodels.formulations.core.errors import BackendError, InputError
from mespmodels.formulations.core.instance import Instance
from mespmodels.solvers.base import Request, Session
from mespmodels.solvers.certify import Certified
from mespmodels.solvers.dispatch import Dispatcher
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
        self._latest: Vector | None = None  # the scale for a node that brings none

    def examine(self, state: State, warm: Start | None, context: Context) -> Verdict:
        node, kept = self._instance.restrict(state)
        majorant, x, failure, work = node.quick_majorant(), node.region.centre(), None, NODE_WORK
        log_scale = self._latest if warm is None else warm.log_scale
        if (quick := node.region.bound(majorant)) > context.cutoff:
            start = None if warm is None else Point(node.region.project(warm.x[kept].astype(float)))
            session = self._session.at(kept)
            request = Request(
                start, TOLERANCE, seconds_left=context.seconds_left, cutoff=context.cutoff, session=session
            )
            try:
                found, log_scale, work = self._solve(self._recipe.at_node(state, kept), node, kept, log_scale, request)
                x, majorant = found.point.x, found.majorant if found.value <= quick else majorant
            except BackendError as error:
                failure = str(error)
            except (InputError, np.linalg.LinAlgError):
                # The recipe was checked on the whole problem; a node can still be too singular for it.
                if warm is None and len(kept) == len(state):
                    raise
        verdict = lift(majorant, x, kept, state, node.s, context.cutoff)
        if verdict.x is not None and log_scale is not None:
            verdict.warm = Start(verdict.x.astype(np.float32), log_scale)
        verdict.work, verdict.failure = work, failure
        return verdict

    def _solve(
        self, recipe: Recipe, node: Instance, kept: Indices, inherited: Vector | None, request: Request
    ) -> tuple[Certified, Vector, float]:
        """The bound, the scale for the node's children, and the work."""
        entries = self._follower.entries(kept)
        formulation = recipe.build(node, None if inherited is None else inherited[entries])
        fits = len(formulation.log_scale) == len(entries)
        if inherited is not None and fits and formulation.scaling != "double":
            dispatcher = Dispatcher(formulation, self._method.backend, self._method.options)
            found, own, steps = self._follower.solve(dispatcher, request, entries)
            work = _work(formulation, dispatcher, steps)
        else:
            found, dispatcher = self._method.solve(formulation, request)
            own = formulation.log_scale
            work = _work(formulation, dispatcher, found.point.iterations) * (SCALE_SOLVES if len(own) else 1)
        self._latest = log_scale = (self.root.log_scale if inherited is None else inherited).copy()
        if fits:
            log_scale[entries] = own
        return found, log_scale, NODE_WORK + work


def _work(formulation: Formulation, dispatcher: Dispatcher, steps: int) -> float:
    """Nominal seconds. The native back end ranks itself first with a cost of 0, so its steps are counted here."""
    cost, n = dispatcher.backend.cost(formulation), min(formulation.region.n, 500)
    return cost if 0 < cost < np.inf else max(steps, 1) * (2e-4 + 1e-9 * n**3)
