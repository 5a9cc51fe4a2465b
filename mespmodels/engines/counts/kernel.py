"""Depth-first search over a design's counts, on the natural bound."""

from typing import NamedTuple

import numpy as np

from mespmodels.engines.counts.natural_node import Data, Space, relax
from mespmodels.engines.symmetry.precedence import AT_LEAST, CANDIDATE, TAKEN, exclude_images
from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.jit.compiler import compiled, inner

FINISHED, FOUND, PAUSED = range(3)


class Stack(NamedTuple):
    """Level l is the node after l taken decisions. Declining a decision changes its level in place."""

    low: Indices
    high: Indices
    x: Matrix
    duals: Matrix
    bounds: Vector
    depths: Indices  # how many decisions lead to each level
    decisions: Indices


@inner
def _obey_rows(uses: Matrix, limits: Vector, runs: int, low: Indices, high: Indices) -> bool:
    for a in range(len(limits)):
        slack, least, left = limits[a], np.inf, runs
        for i in range(len(low)):
            slack, left = slack - uses[a, i] * low[i], left - low[i]
            if high[i] > low[i]:
                least = min(least, uses[a, i])
        if left > 0:
            slack -= left * least
        if slack < 0:
            return False
        for i in range(len(low)):
            if high[i] > low[i] and (uses[a, i] - least) * (high[i] - low[i]) > slack:
                high[i] = low[i] + int(slack / (uses[a, i] - least))
    return True


@inner
def _pack(data: Data, low: Indices, high: Indices, x: Vector, space: Space) -> tuple[int, int, int]:
    """How many candidates are open, how many are packed, and how many runs are left: -1 if the box is empty."""
    names, y, room, n, left, spare = space.names, space.y, space.room, len(low), data.runs, 0
    for i in range(n):
        left -= low[i]
    for i in range(n):
        high[i] = min(high[i], low[i] + left)
        spare += high[i] - low[i]
    if left < 0 or spare < left:
        return 0, 0, -1
    if spare == left:
        left = 0
        for i in range(n):
            low[i] = high[i]
    count = 0
    for i in range(n):
        if high[i] > low[i]:
            names[count], count = i, count + 1
    packed, total = count, 0.0
    for i in range(n):
        if high[i] == low[i] and low[i] > 0:
            names[packed], packed = i, packed + 1
    points, rows, known = data.points, space.rows, space.known
    for k in range(packed):
        i = names[k]
        known[k], room[k] = low[i], high[i] - low[i]
        y[k] = min(max(x[i] - low[i], 0.0), room[k])
        total += y[k]
        for a in range(points.shape[1]):
            rows[k, a] = points[i, a]
    # Restore the count: in proportion where that fits, and the rest to whoever has room.
    scale, short = left / max(total, 1e-9), float(left)
    for k in range(count):
        y[k] = min(y[k] * scale, room[k])
        short -= y[k]
    for sweep in range(2):
        for k in range(count):
            if short > 1e-12 and (sweep or y[k] > 0):
                added = min(short, room[k] - y[k])
                y[k], short = y[k] + added, short - added
    return count, packed, left


@inner
def _unpack(
    space: Space, count: int, left: int, priced: bool, low: Indices, high: Indices, x: Vector
) -> tuple[int, int]:
    """Write the narrowed box and the point back. Returns the candidate to branch on, or -1, and at what count."""
    names, known, room, y = space.names, space.known, space.room, space.y
    # Taking the largest share strengthens the bound most, until runs are so many that only rounding matters.
    favourite = 0.55 if left > 4 * space.rows.shape[1] else 1.5
    chosen, at_least, best = -1, 0, -1.0
    for k in range(count):
        i = names[k]
        low[i], high[i], x[i] = int(known[k]), int(known[k] + room[k]), known[k] + y[k]
        whole = min(np.floor(max(y[k] - 0.02, 0.0)), room[k] - 1)
        share = min(max(y[k] - whole, 0.0), 1.0)
        # Under prices a large share may go to a cheap candidate that hardly matters.
        worth = share * (2 * favourite - share) * (space.scores[k] ** 2 if priced else 1.0)
        if room[k] > 0 and worth > best:
            chosen, at_least, best = i, int(known[k] + whole) + 1, worth
    return chosen, at_least


@compiled
def search(
    data: Data, stack: Stack, space: Space, level: int, target: float, budget: float, care: float
) -> tuple[int, int, float, int]:
    """Run from `level` until a design may beat `target`, the budget in nominal nanoseconds is spent, or none is left.

    After FOUND, the design is `low` of the level returned; resume there with its `bounds` at -inf. A budget
    of 0 bounds and narrows the node in hand, and does not branch.
    """
    decisions, depths, work, nodes = stack.decisions, stack.depths, 0.0, 0
    while True:
        if work > budget or level + 1 == len(depths) or depths[level] == len(decisions):
            return PAUSED, level, work, nodes
        low, high, x, depth = stack.low[level], stack.high[level], stack.x[level], depths[level]
        steps = exclude_images(data.images, decisions, depth, low, high) if stack.bounds[level] > target else -1
        work += 300 + 3 * max(steps, 0) + len(low) * (5 + 3 * len(data.limits))
        count = packed = left = -1
        if steps >= 0 and _obey_rows(data.uses, data.limits, data.runs, low, high):
            count, packed, left = _pack(data, low, high, x, space)
        bound = -np.inf
        if left >= 0:
            nodes += 1
            bound, spent = relax(data, space, (count, packed, left), stack.duals[level], target, care)
            work += spent
        stack.bounds[level] = bound = min(bound, stack.bounds[level])
        if bound <= target:
            if level == 0:
                return FINISHED, level, work, nodes
            level -= 1
            depth = depths[level]
            decisions[depth, TAKEN], depths[level] = 0, depth + 1
            stack.high[level, decisions[depth, CANDIDATE]] = decisions[depth, AT_LEAST] - 1
            continue
        if left == 0:
            return FOUND, level, work, nodes
        i, at_least = _unpack(space, count, left, len(data.limits) > 0, low, high, x)
        if i < 0 or budget == 0:
            continue
        decisions[depth, CANDIDATE], decisions[depth, AT_LEAST], decisions[depth, TAKEN] = i, at_least, 1
        level += 1
        for j in range(len(low)):
            stack.low[level, j], stack.high[level, j], stack.x[level, j] = low[j], high[j], x[j]
        for a in range(stack.duals.shape[1]):
            stack.duals[level, a] = stack.duals[level - 1, a]
        stack.low[level, i], depths[level], stack.bounds[level] = at_least, depth + 1, bound
