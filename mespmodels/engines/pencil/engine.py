"""The engine for the pencil bound, of GMESP and of remote sampling."""

from dataclasses import dataclass

import numpy as np

from mespmodels.engines.base import Context, Engine, Verdict, Warm, lift
from mespmodels.formulations.core import saddle
from mespmodels.formulations.core.arrays import FREE, IN, Indices, State, Vector
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.instances.eigenvalues import LeadingEigenvalues
from mespmodels.formulations.instances.information import Information

WARM_STEPS, COLD_STEPS = 14, 40
USUAL_STEPS = 4
WARM_BARRIER = 3e-3
TO_CENTRE, NOISE_KEPT = 0.1, 0.93  # a warm start steps back from the boundaries
PATIENCE, FIRST_PATIENCE = 0.2, 10.0
LONGEST_STEP = 0.3  # nominal seconds
LEAST_DOUBT = 1e-7


@dataclass(slots=True)
class _Saddle:
    x: Vector
    level: float
    noise: Vector  # still below the denominator in every descendant


@dataclass(slots=True)
class _Fallen:
    warm: Warm  # the fallback's


class PencilEngine(Engine):
    """`fallback` takes the nodes that are too large for a Newton step, and those where the bound does not exist."""

    def __init__(self, instance: Information | LeadingEigenvalues, fallback: Engine) -> None:
        self._instance, self._fallback = instance, fallback

    def step_work(self, free: int, left: int) -> float:
        instance = self._instance
        if isinstance(instance, Information):
            return saddle.step_work(free, min(len(instance.targets), left), noisy=True)
        return saddle.step_work(free + instance.s - left, instance.t, noisy=False)

    def node_work(self, free: int, left: int) -> float:
        """Of a node with `left` of `free` variables to choose."""
        return USUAL_STEPS * self.step_work(free, left)

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        cost = self.step_work(
            int(np.count_nonzero(state == FREE)), self._instance.s - int(np.count_nonzero(state == IN))
        )
        if cost < LONGEST_STEP:
            try:
                with np.errstate(all="ignore"):  # a point that overflows has an infinite bound
                    verdict = self._bound(state, warm if isinstance(warm, _Saddle) else None, context, cost)
            except np.linalg.LinAlgError:
                pass
            else:
                return verdict
        verdict = self._fallback.examine(state, warm.warm if isinstance(warm, _Fallen) else None, context)
        verdict.warm = _Fallen(verdict.warm)
        return verdict

    def _bound(self, state: State, warm: _Saddle | None, context: Context, cost: float) -> Verdict:
        pencil, kept = self._instance.pencil(state)
        region, cutoff = self._instance.region.restrict(state, kept), context.cutoff
        start = saddle.cold_start(pencil, region) if warm is None else _warm_start(region, kept, warm)
        bound, best, steps = np.inf, None, 0
        for steps, step in enumerate(saddle.approach(pencil, region, start), 1):
            if (tried := region.bound(step.majorant)) < bound:
                bound, best = tried, step
            unsolved = abs(bound - step.value)
            # A first bound is worth finishing: it may be the only one that a hard problem gets.
            margin = PATIENCE * unsolved + step.doubt if warm else FIRST_PATIENCE * (unsolved + step.doubt)
            settled = unsolved + step.doubt < LEAST_DOUBT or step.value - margin > cutoff
            out_of_steps = steps >= (WARM_STEPS if warm else COLD_STEPS) or context.seconds_left() < cost
            if bound <= cutoff or settled or out_of_steps:
                break
        if best is None:
            raise np.linalg.LinAlgError("rounding hides the bound")
        verdict = lift(best.majorant, step.x, kept, state, region.s, cutoff)
        verdict.work = steps * cost
        if verdict.forced is not None:
            names, shares = kept[region.free], step.x[region.free]
            # The product of the drops that the curvature predicts, which the barrier overstates near 0 and 1.
            worth = np.nan_to_num((shares * (1 - shares)) ** 3 / np.maximum(step.freedom, 1e-12) ** 2)
            verdict.branch = int(names[np.where(verdict.forced[:, names].min(axis=0) > cutoff, worth, -1).argmax()])
            x, noise = np.zeros(len(state), np.float32), np.zeros(len(state))
            x[kept], noise[kept] = step.x, step.noise
            verdict.warm = _Saddle(x, step.level, noise if pencil.denominator is not None else np.zeros(0))
        return verdict


def _warm_start(region: Region, kept: Indices, warm: _Saddle) -> saddle.Start:
    x = (1 - TO_CENTRE) * region.project(warm.x[kept].astype(float)) + TO_CENTRE * region.centre()
    x[region.state == IN] = 1
    noise = NOISE_KEPT * warm.noise[kept] if len(warm.noise) else np.ones(len(kept))
    return saddle.Start(x, warm.level, noise, WARM_BARRIER, saddle.WARM_STRIDE)
