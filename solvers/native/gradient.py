"""Spectral projected gradient, with an augmented Lagrangian for the rows."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mespmodels.formulations.arrays import Vector
from mespmodels.formulations.majorant import Tangent
from mespmodels.formulations.region import Region

PENALTY = 2.0
MEMORY = 8


@dataclass(frozen=True, slots=True)
class Iterate:
    x: Vector
    tangent: Tangent
    multipliers: Vector  # of the region's rows
    merit: float  # the value less the rows' penalty
    slope: Vector  # its gradient
    violation: float


def ascend(
    tangent_at: Callable[[Vector], Tangent], region: Region, x: Vector, multipliers: Vector | None = None, widest: float = np.inf
) -> Iterator[Iterate]:
    """Yield every point tried on the way to the maximum; the caller decides when to stop.

    No variable enters a support that has `widest` members, so the maximum may then be missed.
    """
    constrained = bool(len(region.b))
    A, b = region.unit_rows if constrained else (None, region.b)
    if constrained and A.shape[0] * A.shape[1] < 50_000:
        A = A.toarray()
    prices = np.zeros(len(b)) if multipliers is None else multipliers * region.row_sizes
    penalty = PENALTY

    def priced(x: Vector, tangent: Tangent) -> Iterate:
        if not constrained:
            return Iterate(x, tangent, prices, tangent.value, tangent.majorant.scores, 0.0)
        moved = np.maximum(prices + penalty * (A @ x - b), 0)
        merit = tangent.value - float(moved @ moved - prices @ prices) / (2 * penalty)
        violation = float(np.abs(moved - prices).max()) / penalty
        return Iterate(x, tangent, moved / region.row_sizes, merit, tangent.majorant.scores - moved @ A, violation)

    here = priced(x, tangent_at(x))
    if here.merit == -np.inf:
        x = 0.5 * (x + region.centre())
        here = priced(x, tangent_at(x))
    yield here
    if here.merit == -np.inf:
        return
    step = 1 / max(float(np.ptp(here.slope)), 1.0)
    recent = deque([here.merit], maxlen=MEMORY)
    since_repricing = stalls = 0
    while stalls < 3:
        direction = _trial_point(region, here, step, widest) - here.x
        rise, length = float(here.slope @ direction), 1.0
        distance = float(np.abs(direction).max())
        since_repricing += 1
        if here.violation > 1e-12 and (distance < 0.5 * here.violation * step or since_repricing > 12):
            # Rows that stay violated through a whole round need a stiffer penalty.
            prices = here.multipliers * region.row_sizes
            previous, here = here.violation, priced(here.x, here.tangent)
            penalty *= 1.5 if since_repricing <= 2 and previous > 1e-7 and penalty < 1e6 else 1.0
            here = priced(here.x, here.tangent)
            recent, since_repricing = deque([here.merit], maxlen=MEMORY), 0
            yield here
            continue
        if distance < 1e-14:
            return
        while True:
            x = np.maximum(here.x + length * direction, 0)
            there = priced(x, tangent_at(x))
            yield there
            if there.merit >= min(recent) + 1e-4 * length * rise - 1e-14 * abs(here.merit):
                stalls = 0
                break
            if length < 1e-10:
                there, stalls = here, stalls + 1
                break
            curved = rise * length**2 / (2 * (here.merit + length * rise - there.merit))
            length = min(max(curved, 0.1 * length), 0.5 * length)
        moved, turned = there.x - here.x, here.slope - there.slope
        curvature = float(moved @ turned)
        step = min(max(float(moved @ moved) / curvature, 1e-10), 1e6) if curvature > 0 else 10 * step
        step = min(step, 1e6)
        here = there
        recent.append(here.merit)


def _trial_point(region: Region, here: Iterate, step: float, widest: float) -> Vector:
    target = here.x + step * here.slope
    # The cost of a point grows with its support, so only the most promising variables may enter.
    idle = np.flatnonzero(here.x == 0)
    support = region.n - len(idle)
    admitted = int(min(20 + support // 3, max(widest - support, 0)))
    if len(idle) > 2 * admitted:
        idle = idle[np.argsort(-np.where(region.upper[idle] > 0, target[idle], -np.inf))]
        target[idle[admitted:]] = target.min() - 2
    return region.project(target)
