"""Pivot search: depth-first pivoted Cholesky, pruned without any convex solve.

A subset's determinant is at most the product of its variances, times 1 - correlation^2 for each pair
of members that are consecutive in a fixed order. The best such chain through every candidate comes from
two passes of dynamic programming, and an order that keeps correlated variables close makes it tight.

Level d of the stack holds the candidates that remain after d choices. `levels[d]` describes it;
`members[d]` names its variables, `variances[d]` and the two matrices in `heap` are indexed alike, and
`alive[d]` lists those not yet discarded. `products[d]` is the determinant of the choices so far, and
`ceilings[d]` bounds every determinant still to be found at that level.
"""

from math import lgamma

import numpy as np

from mespmodels.engines.common.hadamard import split_at
from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.formulations.core.tolerances import EPS
from mespmodels.jit.compiler import compiled, inner
from mespmodels.jit.lanes import NARROW, larger, narrow, store

# Columns of `levels`.
START, SIZE, ALIVE, TAKEN = range(4)
FINISHED, FOUND, PAUSED = range(3)
FAVOUR = 0.6


@compiled
def chain_order(C: Matrix) -> Indices:
    """An order in which each variable is strongly correlated with those just before it."""
    m = len(C)
    order, pull, crowd = np.empty(m, np.intp), np.empty(m), np.empty(m)
    for i in range(m):
        pull[i] = crowd[i] = 0.0
    for i in range(m):
        for j in range(m):
            crowd[j] += C[i, j] * C[i, j] / (C[i, i] * C[j, j])
    for place in range(m):
        chosen, best = 0, -np.inf
        for j in range(m):
            # Isolated variables go first, or they would be left for the end, far from each other.
            worth = (pull[j] + 1e-9) / (abs(crowd[j]) + 1.0)
            if pull[j] >= 0 and not worth <= best:
                chosen, best = j, worth
        order[place], pull[chosen] = chosen, -1.0
        for j in range(m):
            if pull[j] >= 0:
                tie = C[chosen, j] * C[chosen, j] / (C[chosen, chosen] * C[j, j])
                pull[j] = 0.75 * pull[j] + tie
                crowd[j] -= tie
    return order


@inner
def _filter_by_chains(
    heap: Vector,
    level: tuple[int, int, Vector, Indices, int],
    left: int,
    need: float,
    out: tuple[Vector, Vector, Vector],
) -> int:
    """Keep the candidates that lie on a chain of `left` whose product reaches `need`."""
    (start, size, variances, alive, count), (forward, backward, through) = level, out
    width = (left + NARROW - 2) // NARROW * NARROW + 1
    for lane in range(NARROW):
        forward[lane] = 0.0
    links, nothing = start + size * size, narrow(forward, 0)
    for j in range(count):
        own, row = variances[alive[j]], links + alive[j] * size
        forward[j * width] = own
        for lane in range(0, left - 1, NARROW):
            chains = nothing
            for i in range(np.uintp(j)):
                chains = larger(chains, narrow(forward, np.intp(i) * width + lane) * heap[np.uintp(row + alive[i])])
            store(forward, j * width + lane + 1, chains * own)
    best = 0.0
    for j in range(count):
        best = max(best, forward[j * width + left - 1])
    if best < need:
        return 0
    for j in range(count - 1, -1, -1):
        own, row = variances[alive[j]], links + alive[j] * size
        backward[j * width] = own
        for lane in range(0, left - 1, NARROW):
            chains = nothing
            for i in range(np.uintp(j + 1), np.uintp(count)):
                chains = larger(chains, narrow(backward, np.intp(i) * width + lane) * heap[np.uintp(row + alive[i])])
            store(backward, j * width + lane + 1, chains * own)
    kept = 0
    for j in range(count):
        best, once = 0.0, 1 / max(variances[alive[j]], 1e-305)  # both halves of a chain count its middle
        for k in range(left):
            best = max(best, forward[np.uintp(j * width + k)] * once * backward[np.uintp(j * width + left - 1 - k)])
        alive[kept], through[kept] = alive[j], best
        kept += not best < need
    return kept


@inner
def _filter_by_variances(values: Vector, names: Indices, count: int, left: int, need: float, scratch: Vector) -> int:
    """Keep the candidates that reach `need` together with the left - 1 largest variances."""
    if count < left:
        return 0
    least = split_at(values[:count], left, scratch)[1]
    product = 1.0
    for j in range(left):
        product *= scratch[j]
    if product < need:
        return 0
    floor = min(least * need / product, least)
    kept = 0
    for j in range(count):
        names[kept], values[kept] = names[j], values[j]
        kept += not values[j] < floor
    return kept


@inner
def _eliminate(heap: Vector, start: int, size: int, pivot: int, kept: Indices, count: int, scratch: Matrix) -> None:
    """Write the next level's correlations and links after this level's."""
    target = start + 2 * size * size
    loading, scale = scratch[0], scratch[1]
    for j in range(count):
        loading[j] = heap[start + pivot * size + kept[j]]
        scale[j] = 1 / np.sqrt(heap[start + size * size + pivot * size + kept[j]])
    for i in range(count):
        source, row = start + kept[i] * size, target + i * count
        for j in range(count):
            partial = heap[np.uintp(source + kept[j])] - loading[i] * loading[j]
            heap[np.uintp(row + j)] = partial * (scale[i] * scale[j])
    for j in range(count * count):
        entry = heap[np.uintp(target + j)]
        heap[np.uintp(target + count * count + j)] = max(1 - entry * entry, 0.0) + 2 * EPS


@compiled
def search(
    stack: tuple[Vector, Indices, Indices, Indices, Matrix, Vector, Vector],
    resources: tuple[Matrix, Matrix],
    depth: int,
    limits: tuple[float, float],
    chains: bool,
    dice: Vector,
) -> tuple[int, int, float, int]:
    """Run from `depth` until a subset reaches `target`, the budget is spent or nothing is left.

    `rows[variable]` holds nonnegative uses of the resources in `slack`. Returns why it stopped, the depth to
    resume at, the work done in nanoseconds of a nominal machine, and the nodes. With `dice` (one uniform number a
    level) it instead follows one random path and returns Knuth's estimate of the whole search's work.
    """
    heap, levels, members, alive, variances, products, ceilings = stack
    (rows, slack), (target, budget), (total, m) = resources, limits, members.shape
    forward, backward = np.empty(m * (total + NARROW + 1)), np.empty(m * (total + NARROW + 1))
    values, names, scratch = np.empty(m), np.empty(m, np.intp), np.empty((2, m))
    work, weight, seen, sampled, nodes = 0.0, 1.0, 0.0, 1.0, 0
    while depth >= 0:
        if work > budget:
            return PAUSED, depth, work, nodes
        start, size, count = levels[depth, START], levels[depth, SIZE], levels[depth, ALIVE]
        left, own, living = total - depth, variances[depth], alive[depth]
        need = target / products[depth]
        work, nodes = work + weight * (60 + 12 * count), nodes + 1
        if chains and 1 < left <= count:
            work += weight * 0.7 * count * count * ((left + NARROW - 2) // NARROW)
            count = _filter_by_chains(heap, (start, size, own, living, count), left, need, (forward, backward, values))
        else:
            for j in range(count):
                values[j] = own[living[j]]
            count = _filter_by_variances(values, living, count, left, need, scratch[0])
        if count < left:
            if len(dice) and not seen:
                break
            depth += 1 if len(dice) else -1
            weight, seen = weight * max(seen / sampled, 1.0), 0.0
            continue

        place, highest = 0, 0.0
        for j in range(count):
            highest = max(highest, values[j])
            if own[living[j]] > own[living[place]]:
                place = j
        ceilings[depth] = products[depth] * highest if chains else np.inf
        pivot = living[place]
        count -= 1
        for j in range(place, count):
            living[j] = living[j + 1]
        variable = members[depth, pivot]
        levels[depth, ALIVE], levels[depth, TAKEN] = count, variable
        if left == 1:
            if len(dice):
                break
            return FOUND, depth, work, nodes

        links = start + size * size + pivot * size
        for j in range(count):
            names[j], values[j] = living[j], own[living[j]] * heap[np.uintp(links + living[j])]
        for a in range(rows.shape[1]):
            slack[depth + 1, a] = room = slack[depth, a] - rows[variable, a]
            if rows[variable, a] > 0:
                fitting = 0
                for j in range(count):
                    names[fitting], values[fitting] = names[j], values[j]
                    fitting += rows[members[depth, names[j]], a] <= room
                count = fitting
        work += weight * rows.shape[1] * 10
        count = _filter_by_variances(values, names, count, left - 1, need / own[pivot], scratch[0])
        if count < left - 1:
            continue
        if len(dice):
            # Reservoir sampling, with odds that grow with the number of subsets a child holds.
            odds = np.exp(min(FAVOUR * (lgamma(count + 1) - lgamma(left) - lgamma(count - left + 2)), 600.0))
            seen += odds
            chance = odds / seen
            if dice[depth] >= chance:
                dice[depth] = (dice[depth] - chance) / (1 - chance)
                continue
            dice[depth], sampled = dice[depth] / chance, odds
        work += weight * 1.2 * count * count
        if left > 2:
            _eliminate(heap, start, size, pivot, names, count, scratch)
        below = depth + 1
        ceilings[below] = ceilings[depth]
        products[below] = products[depth] * own[pivot]
        levels[below, START], levels[below, SIZE], levels[below, ALIVE] = (start + 2 * size * size, count, count)
        for j in range(count):
            members[below, j], variances[below, j], alive[below, j] = members[depth, names[j]], values[j], j
        if not len(dice):
            depth = below
    return FINISHED, depth, work, nodes
