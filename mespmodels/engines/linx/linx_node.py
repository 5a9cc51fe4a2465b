"""One whole search node under doubly scaled linx: solve, probe and choose a branching variable."""

import numpy as np

from mespmodels.engines.common.hadamard import probe, split_at, whiten
from mespmodels.engines.linx.newton import cosines, estimate_children, newton_step
from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.formulations.core.tolerances import EPS, LARGEST_ALLOWANCE
from mespmodels.jit.compiler import compiled, inner

# Rows of the table that holds a value for every variable of the problem.
LOG_WEIGHT_IN, LOG_WEIGHT_OUT, SHARE = range(3)
# A wider gap is no reason to settle for a rougher bound.
WIDE_GAP = 5.0


@inner
def _score(
    lengths: Vector, shares: Vector, rows: Matrix, limits: Vector, multipliers: Vector, scores: Vector, tilt: Vector
) -> tuple[float, float, float]:
    """Fill the majorant's scores. Returns its constant, the value at the shares, and their imbalance."""
    m = len(scores)
    constant = average = imbalance = size = 0.0
    surplus = -limits[0]
    for i in range(m):
        outside = np.log(lengths[m + i])
        lead = np.log(lengths[i]) - outside
        size += abs(outside) + abs(lead)
        for a in range(len(limits)):
            lead += multipliers[a] * rows[a, i]
            size += abs(multipliers[a] * rows[a, i])
        tilt[i], scores[i] = lead, 0.5 * lead
        constant += 0.5 * outside
        total = shares[i] + shares[m + i]
        average += scores[i] * shares[i] / total
        imbalance += (total - 1) * (total - 1)
        surplus += shares[i] / total
    for a in range(len(limits)):
        constant -= 0.5 * multipliers[a] * limits[a]
    return constant + 2 * (m + 2) * EPS * size, average, 3 * imbalance + 10 * surplus * surplus / m


@compiled
def examine(
    node: tuple[Matrix, Indices, int, float],
    constraints: tuple[Matrix, Vector],
    start: tuple[Matrix, Vector, Matrix],
    forced: Matrix,
    stopping: tuple[float, int, float, bool],
) -> tuple[float, float, int, int]:
    """Bound the choice of `left` variables of C, under rows @ x >= limits (row 0 is the count).

    `table` and `multipliers` hold the start and receive the point used. `forced` receives the bounds with
    each variable out and in. Steps end when the estimate clears the cutoff by `patience` times its own doubt.
    A `resumable` call that runs out of steps leaves the next one in `stride`: a point and its merit, then a
    direction and its length, which is otherwise 0.
    Returns the bound, the estimate, the branching variable, and the steps taken.
    """
    (C, free, left, offset), (rows, limits), (table, multipliers, stride) = node, constraints, start
    cutoff, steps, patience, resumable = stopping
    m, q = len(C), len(limits)
    point, base, step = np.empty(2 * m + q), stride[0], stride[1]
    columns, weights, lengths = np.empty((2 * m, m)), np.empty(2 * m), np.empty(2 * m)
    scores, tilt, scratch = np.empty(m), np.empty(m), np.empty(m)
    shares, cosine = np.empty(2 * m, np.float32), np.empty((2 * m, 2 * m), np.float32)
    blocks = np.empty((3 * m, m), np.float32)
    for i in range(m):
        point[i], point[m + i] = table[LOG_WEIGHT_IN, free[i]], table[LOG_WEIGHT_OUT, free[i]]
    for a in range(q):
        point[2 * m + a] = multipliers[a]

    bound = estimate = np.inf
    constant = noise = least = next_best = 0.0
    merit, length, taken = base[-1], step[-1], 0
    step[-1] = 0.0
    while True:
        taken += 1
        for j in range(len(point) if length else 0):
            point[j] = base[j] + length * step[j]
        for j in range(2 * m):
            point[j] = np.float32(point[j])  # exactly what a proof will store
            weights[j] = np.exp(point[j])
        constant, noise = whiten(C, weights, columns, lengths)
        if not noise < LARGEST_ALLOWANCE:
            return np.inf, np.inf, -1, taken
        for j in range(2 * m):
            shares[j] = max(weights[j] * lengths[j], 1e-12)
        rest, average, imbalance = _score(lengths, shares, rows, limits, point[2 * m :], scores, tilt)
        constant += offset + rest + noise
        top, least, next_best = split_at(scores, left, scratch)
        bound, estimate = constant + top, constant + average
        if bound <= cutoff:
            break
        doubt = abs(bound - estimate) + imbalance
        last = taken >= steps
        settled = doubt < 1e-7 or min(estimate - cutoff, WIDE_GAP) > patience * doubt or (last and not resumable)
        retreat = not settled and doubt > 1.5 * merit and length > 0.2
        if last or not retreat:
            cosines(columns, lengths, blocks, cosine)
        if retreat:
            length *= 0.4
        elif settled or not newton_step(cosine, (shares, tilt, point[2 * m :]), constraints, step[:-1], blocks):
            break
        else:
            length, merit = min(1.0, 2.5 * length) if length else 1.0, doubt
            for j in range(len(point)):
                base[j] = point[j]
        if last:
            base[-1], step[-1] = merit, length
            break

    for a in range(q):
        multipliers[a] = point[2 * m + a]
    for i in range(m):
        table[LOG_WEIGHT_IN, free[i]], table[LOG_WEIGHT_OUT, free[i]] = point[i], point[m + i]
        table[SHARE, free[i]] = shares[i] / (shares[i] + shares[m + i])
    if bound <= cutoff:
        return bound, estimate, -1, taken

    hopeful, likely = np.empty(2 * m), np.empty(2 * m)
    estimate_children(cosine, shares, tilt, hopeful, likely)
    branch, best = 0, -1.0
    for i in range(m):
        if_out, if_in = bound - max(scores[i] - next_best, 0.0), bound - max(least - scores[i], 0.0)
        if if_in > cutoff and bound + 0.7 * likely[i] + 0.3 * hopeful[i] <= cutoff:
            if_in = min(if_in, constant + probe(columns, lengths, weights, scores, i, left, noise))
        if if_out > cutoff and bound + 0.7 * likely[m + i] + 0.3 * hopeful[m + i] <= cutoff:
            if_out = min(if_out, constant + probe(columns, lengths, weights, scores, m + i, left, noise))
        forced[0, free[i]], forced[1, free[i]] = if_out, if_in
        worth = max(-hopeful[i], 1e-4) * max(-hopeful[m + i], 1e-4)
        if worth > best and min(if_out, if_in) > cutoff:
            branch, best = i, worth
    return bound, estimate, free[branch], taken
