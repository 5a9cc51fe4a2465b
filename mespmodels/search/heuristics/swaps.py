"""Iterated best-swap local search for ldet C[S,S], in O(ns) a swap.

Row i of `table` holds the coefficients of every variable on member i, then row i of the inverse of C[S,S].
"""

import numpy as np

from mespmodels.formulations.core.arrays import Flags, Indices, Matrix, Vector
from mespmodels.jit.compiler import compiled, guiding


@guiding
def _add(C: Matrix, padding: float, table: Matrix, remaining: Vector, subset: Indices, place: int, new: int) -> None:
    n = len(C)
    row = table[place]
    for j in range(n):
        row[j] = C[new, j]
    row[new] *= 1 + padding
    for i in range(len(subset)):
        row[n + i] = -table[i, new] if subset[i] >= 0 else 0.0
    for i in range(len(subset)):
        if subset[i] >= 0:
            other, weight = table[i], C[new, subset[i]]
            for j in range(n):
                row[j] -= weight * other[j]
    row[n + place] = 1.0
    pivot = max(row[new], padding * C[new, new])
    for j in range(n):
        remaining[j] -= row[j] * row[j] / pivot
    for j in range(len(row)):
        row[j] /= pivot
    for i in range(len(subset)):
        if subset[i] >= 0:
            other, weight = table[i], table[i, new]
            for j in range(len(row)):
                other[j] -= weight * row[j]
    subset[place] = new


@guiding
def _remove(table: Matrix, remaining: Vector, subset: Indices, place: int) -> None:
    n = len(remaining)
    row, pivot = table[place], table[place, n + place]
    subset[place] = -1
    for j in range(n):
        remaining[j] += row[j] * row[j] / pivot
    for i in range(len(subset)):
        if subset[i] >= 0:
            other, weight = table[i], table[i, n + place] / pivot
            for j in range(len(row)):
                other[j] -= weight * row[j]


@guiding
def _fits(uses: Matrix, room: Vector, old: int, new: int) -> bool:
    excess = 0.0
    for a in range(len(room)):
        excess = max(excess, uses[new, a] - uses[old, a] - room[a])
    return excess <= 0


@compiled
def improve(
    covariance: tuple[Matrix, float],
    start: Indices,
    regression: tuple[Matrix, Vector],
    allowed: tuple[Flags, Matrix, Vector],
    dice: Matrix,
    most_swaps: int,
) -> Indices:
    """The best subset met on a walk from `start`: a descent, then a kick and a descent for each row of `dice`.

    Only `movable` variables enter or leave, and the sum of the members' `uses` stays within `limits`.
    `regression` is the start's table and remaining variances, and is overwritten.
    """
    (C, padding), (table, remaining), (movable, uses, limits) = covariance, regression, allowed
    n, s, room = len(C), len(start), np.empty(len(limits))
    subset, best, open_to = np.empty(s, np.intp), np.empty(s, np.intp), np.empty(n)
    for i in range(s):
        best[i] = start[i]
    lead = 0.0  # of the current subset over the best
    for kick in range(-1, len(dice)):
        if kick < 0 or lead < -0.15 or kick % 32 == 31:
            lead = 0.0
            for j in range(n):
                open_to[j] = 1.0 if movable[j] else 0.0
                if kick >= 0:
                    remaining[j] = C[j, j] * (1 + padding)
            for a in range(len(room)):
                room[a] = limits[a]
            for i in range(s):
                subset[i] = -1 if kick >= 0 else best[i]
            for i in range(s):
                if kick >= 0:
                    _add(C, padding, table, remaining, subset, i, best[i])
                open_to[best[i]] = 0.0
                for a in range(len(room)):
                    room[a] -= uses[best[i], a]
        forced = 0 if kick < 0 else 2 + int(dice[kick, 0] * (dice.shape[1] - 2))
        for move in range(most_swaps):
            place, new, ratio = -1, -1, 1 + 1e-10 if move >= forced else 1e-4
            first = int(dice[kick, move + 1] * s) if move < forced else 0
            for i in range(first, first + 1 if move < forced else s):
                if movable[subset[i]]:
                    row, precision = table[i], table[i, n + i]
                    better = 0
                    for j in range(n):
                        better += (precision * remaining[j] + row[j] * row[j]) * open_to[j] > ratio
                    for j in range(n if better else 0):
                        trial = (precision * remaining[j] + row[j] * row[j]) * open_to[j]
                        if trial > ratio and _fits(uses, room, subset[i], j):
                            place, new, ratio = i, j, trial
            if place < 0:
                if move >= forced:
                    break
                continue
            old = subset[place]
            _remove(table, remaining, subset, place)
            _add(C, padding, table, remaining, subset, place, new)
            open_to[old], open_to[new] = 1.0, 0.0
            for a in range(len(room)):
                room[a] += uses[old, a] - uses[new, a]
            lead += np.log(ratio)
        if lead > 1e-10:
            lead = 0.0
            for i in range(s):
                best[i] = subset[i]
    return best
