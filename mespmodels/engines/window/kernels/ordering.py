"""The order in which the window bound decides variables, and which of them it remembers at each step.

`ties[i, j]` is what forgetting i costs when j is decided. A full window forgets the variable that is least tied
to those still to come. That rule does not depend on the width, so a wider window holds every narrower one.
"""

import numpy as np

from mespmodels.formulations.core.arrays import Flags, Indices, Matrix, Vector
from mespmodels.jit.compiler import compiled, guiding


@compiled
def affinities(grams: Matrix, x: Vector) -> Matrix:
    """About -log(1 - cosine^2) between two variables' columns, if both are drawn by x."""
    m = len(x)
    ties = np.empty((m, m), np.float32)
    for i in range(m):
        for j in range(m):
            tie = 0.0
            for t in range(len(grams)):
                for a in range(2):
                    for b in range(2):
                        square = grams[t, 2 * i + a, 2 * j + b] ** 2
                        tie += square * (1 + square) * (x[i] if a else 1 - x[i]) * (x[j] if b else 1 - x[j])
            ties[i, j] = tie + 1e-20
        ties[i, i] = 0.0
    return ties


@compiled
def grow(ties: Matrix, width: int) -> Indices:
    """An order that always takes the variable most tied to the window and least to the rest."""
    m = len(ties)
    order, held = np.empty(m, np.intp), np.empty(width + 1, np.intp)
    future, pull, barred = np.empty(m, np.float32), np.empty(m, np.float32), np.empty(m, np.float32)
    for i in range(m):
        future[i] = pull[i] = barred[i] = 0.0
    for i in range(m):
        for j in range(m):
            future[j] += ties[i, j]
    for step in range(m):
        chosen, best = 0, -np.inf
        for j in range(m):
            worth = (abs(pull[j]) + 1e-6) / (abs(future[j]) + abs(pull[j]) + 1e-4) - barred[j]
            if worth > best:
                chosen, best = j, worth
        order[step], barred[chosen], held[min(step, width)] = chosen, 1e30, chosen
        for j in range(m):
            future[j] -= ties[chosen, j]
            pull[j] += ties[chosen, j]
        if step >= width:
            weakest = 0
            for k in range(width + 1):
                if future[held[k]] < future[held[weakest]]:
                    weakest = k
            gone, held[weakest] = held[weakest], held[width]
            for j in range(m):
                pull[j] -= ties[gone, j]
    return order


@guiding
def _step(ties: Matrix, new: int, tie: float, held: Indices, futures: Matrix, row: int) -> float:
    """Write the window after `new` in row + 1, from the one in `row`. Returns the tie that is forgotten."""
    weakest, least = -1, np.float32(tie)
    for k in range(held.shape[1]):
        future = futures[row, k] - ties[new, np.uintp(held[row, k])]
        held[row + 1, k], futures[row + 1, k] = held[row, k], future
        weakest = k if future < least else weakest
        least = future if future < least else least
    if weakest >= 0:
        held[row + 1, weakest], futures[row + 1, weakest] = new, tie
    return float(least) if least > 0 else 0.0


@compiled
def anneal(ties: Matrix, order: Indices, width: int, reach: int, dice: Matrix, heats: Vector) -> float:
    """Move stretches of the order, one try for each row of `dice`, to lower the tie that is lost. Returns that.

    A try is followed only until its window is again that of the present order.
    """
    m = len(order)
    held, futures = np.empty((m + 1, width), np.int32), np.empty((m + 1, width), np.float32)
    new_held, new_futures = np.empty((m + 1, width), np.int32), np.empty((m + 1, width), np.float32)
    losses, new_losses, later, new_later = np.empty(m), np.empty(m), np.empty(m), np.empty(m)
    trial, marks = np.empty(m, np.intp), np.empty(m, np.intp)
    for k in range(width):
        held[0, k], futures[0, k] = order[0], -1.0  # an empty place
    lost = 0.0
    for step in range(m):
        trial[step], marks[step], later[step] = order[step], -1, 0.0
        for j in range(step + 1, m):
            later[step] += ties[order[step], order[j]]
        losses[step] = _step(ties, order[step], later[step], held, futures, step)
        lost += losses[step]
    stamp = 0
    for move in range(len(dice)):
        span = min(2 + int(dice[move, 1] * reach), m)
        low = int(dice[move, 0] * (m - span + 1))
        moved = min(1 + int(dice[move, 2] ** 4 * span / 2), span - 1)
        # The first `cut` of the stretch trade places with the others.
        cut, high = moved if move & 1 else span - moved, low + span
        for step in range(low, high):
            source = step + cut if step + cut < high else step + cut - span
            trial[step], new_later[step] = order[source], later[source]
        for a in range(low, high - cut):
            for b in range(high - cut, high):
                new_later[a] += ties[trial[a], trial[b]]
                new_later[b] -= ties[trial[a], trial[b]]
        for k in range(width):
            new_held[low, k], new_futures[low, k] = held[low, k], futures[low, k]
        change, end, allowed = 0.0, low, -heats[move] * np.log(dice[move, 3] + 1e-12)
        while end < m:
            tie = new_later[end] if end < high else later[end]
            new_losses[end] = _step(ties, trial[end], tie, new_held, new_futures, end)
            change += new_losses[end] - losses[end]
            end += 1
            if end >= high:
                stamp, differing = stamp + 1, 0
                for k in range(width):
                    marks[held[end, k]] = stamp
                for k in range(width):
                    differing += marks[new_held[end, k]] != stamp
                if not differing:
                    break
        if change <= allowed:
            lost += change
            for step in range(low, high):
                order[step], later[step] = trial[step], new_later[step]
            for step in range(low, end):
                losses[step] = new_losses[step]
                for k in range(width):
                    held[step + 1, k], futures[step + 1, k] = new_held[step + 1, k], new_futures[step + 1, k]
        for step in range(low, high):
            trial[step] = order[step]
    return lost


@compiled
def windows(ties: Matrix, conflicts: Flags, width: int) -> tuple[Indices, Indices, Indices, float]:
    """For variables in their order: each step's window, newest first; the bit that it then drops; the bits in
    conflict with its variable; and the tie that is lost in all.

    Bit k of a pattern is the choice for place k of the window. A step shifts the pattern up, puts its own
    choice in bit 0, and closes the gap of the dropped bit, which is 63 while the window is not yet full.
    """
    m = len(ties)
    held, drops, clashes = np.empty((m + 1, width + 1), np.intp), np.empty(m, np.intp), np.empty(m, np.intp)
    future, lost = np.empty(m), 0.0
    for step in range(m):
        size, future[step], clashes[step], drops[step] = min(step, width), 0.0, 0, 63
        for j in range(step + 1, m):
            future[step] += ties[step, j]
        held[step + 1, 0] = step
        for k in range(size):
            held[step + 1, k + 1] = old = held[step, k]
            future[old] -= ties[old, step]
            clashes[step] |= np.intp(conflicts[old, step]) << k
        if size == width:
            weakest = width
            for k in range(width - 1, -1, -1):
                if future[held[step + 1, k]] < future[held[step + 1, weakest]]:
                    weakest = k
            drops[step], lost = weakest, lost + future[held[step + 1, weakest]]
            for k in range(weakest, width):
                held[step + 1, k] = held[step + 1, k + 1]
    return held, drops, clashes, max(lost, 0.0)
