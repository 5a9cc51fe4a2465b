"""Fedorov's exchange of one run for another, kept going past local optima by a tabu list."""

import numpy as np

from mespmodels.engines.counts.leverages import whiten
from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.jit.compiler import PLAIN, compiled, fortran

LONGEST_CALL = 1e8  # nominal nanoseconds; a call cannot be interrupted


@compiled
def exchange(
    points: Matrix, box: Indices, rows: tuple[Matrix, Vector], runs: Indices, best: Indices, dice: Matrix
) -> float:
    """Make one exchange of `runs` for each row of `dice`, and more while they gain. Returns the work in nanoseconds.

    `best` receives the best counts met. A row of `dice` holds how long each of the two moves may not be undone.
    """
    (n, m), (uses, limits) = points.shape, rows
    weights, scores, slack = np.empty(n), np.empty(n), np.empty(len(limits))
    scaled, R, whitened = np.empty((n, m)), np.empty((m, m)), np.empty((m, n))
    movable = 0
    for i in range(n):
        movable += box[1, i] > box[0, i]
    members, held = np.empty(n, np.intp), np.empty((min(movable, runs.sum()), m))
    cross, kept_until, barred_until = np.empty((len(held), n)), np.zeros(n), np.zeros(n)
    record, work = -np.inf, 0.0
    for step in range(len(dice) + 20 * len(held) + 20):
        for i in range(n):
            weights[i] = runs[i]
        value = whiten(points, weights, n, 0.0, scaled, R, whitened, scores)[0]
        if value > record + 1e-10:
            record = value
            for i in range(n):
                best[i] = runs[i]
        elif step >= len(dice) or np.isnan(value):
            break
        if work > LONGEST_CALL:
            break
        count = 0
        for i in range(n):
            if runs[i] > box[0, i]:
                members[count] = i
                for a in range(m):
                    held[count, a] = whitened[a, i]
                count += 1
        fortran("dgemm", (PLAIN, PLAIN, n, count, m, 1.0, whitened, n, held, m, 0.0, cross, n))
        work += 2000 + 12 * m * m + n * (10 + 0.05 * m * m + count * (1.5 + 0.05 * m) + 2 * len(limits))
        for a in range(len(limits)):
            slack[a] = limits[a]
            for i in range(n):
                slack[a] -= uses[a, i] * runs[i]
        leaving, joining, highest, aspired = -1, -1, 1e-4, np.exp(record - value + 1e-9)
        for k in range(count):
            i = members[k]
            for j in range(n):
                ratio = (1 - scores[i]) * (1 + scores[j]) + cross[k, j] ** 2
                if ratio > highest and j != i and runs[j] < box[1, j]:
                    allowed = ratio > aspired or max(kept_until[i], barred_until[j]) <= step
                    for a in range(len(limits)):
                        allowed = allowed and uses[a, j] - uses[a, i] <= slack[a]
                    if allowed:
                        leaving, joining, highest = i, j, ratio
        if leaving >= 0:
            runs[leaving], runs[joining] = runs[leaving] - 1, runs[joining] + 1
            if step < len(dice):
                barred_until[leaving], kept_until[joining] = step + dice[step, 0], step + dice[step, 1]
    return work
