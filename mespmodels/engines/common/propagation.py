"""Side constraints at a node: bound propagation, and the rows that can still bind."""

import numpy as np

from mespmodels.formulations.core.arrays import FREE, IN, OUT, Indices, Matrix, State, Vector
from mespmodels.jit.compiler import compiled, inner


@inner
def _cheapest(columns: Indices, values: Vector, state: State, free: int, left: int) -> tuple[float, float, float]:
    """A row's least activity over the completions, the dearest entry used, and the cheapest entry not used.

    The row's entries are sorted by value; the free variables that it lacks count as zeros.
    """
    activity, zeros = 0.0, free
    for k in range(len(columns)):
        if state[columns[k]] == IN:
            activity += values[k]
        zeros -= state[columns[k]] == FREE
    dearest = -np.inf
    for k in range(len(columns) + 1):
        if zeros and (k == len(columns) or values[k] > 0):
            if left:
                dearest = 0.0
            if zeros > left:
                return activity, dearest, 0.0
            left, zeros = left - zeros, 0
        if k < len(columns) and state[columns[k]] == FREE:
            if not left:
                return activity, dearest, values[k]
            activity, dearest, left = activity + values[k], values[k], left - 1
    return activity, dearest, np.inf


@compiled
def propagate(starts: Indices, columns: Indices, values: Vector, b: Vector, s: int, state: State) -> bool:
    """Fix, in place, what single rows and the count imply. False if no completion can be feasible."""
    free, left = 0, s
    for j in range(len(state)):
        free += state[j] == FREE
        left -= state[j] == IN
    changed = True
    while changed:
        changed = False
        for a in range(len(b)):
            if not 0 <= left <= free:
                return False
            names, entries = columns[starts[a] : starts[a + 1]], values[starts[a] : starts[a + 1]]
            activity, dearest, spare = _cheapest(names, entries, state, free, left)
            room = b[a] - activity
            if room < 0:
                return False
            for k in range(len(names)):
                if state[names[k]] == FREE:
                    if entries[k] - dearest > room:
                        state[names[k]], free, changed = OUT, free - 1, True
                    elif spare - entries[k] > room:
                        state[names[k]], free, left, changed = IN, free - 1, left - 1, True
    return 0 <= left <= free


@compiled
def binding(
    starts: Indices, columns: Indices, values: Vector, b: Vector, state: State, free: Indices, most: int
) -> tuple[Indices, Matrix, Vector]:
    """Up to `most` rows that some completion could violate: their numbers, dense entries and room."""
    numbers, rooms = np.empty(len(b), np.intp), np.empty(len(b))
    count = 0
    for a in range(len(b)):
        room, reach = b[a], 0.0
        for k in range(starts[a], starts[a + 1]):
            if state[columns[k]] == IN:
                room -= values[k]
            elif state[columns[k]] == FREE:
                reach += max(values[k], 0.0)
        if reach > room and count < most:
            numbers[count], rooms[count] = a, room
            count += 1
    place = np.empty(len(state), np.intp)
    for j in range(len(free)):
        place[free[j]] = j
    dense = np.zeros((count, len(free)))
    for i in range(count):
        for k in range(starts[numbers[i]], starts[numbers[i] + 1]):
            if state[columns[k]] == FREE:
                dense[i, place[columns[k]]] = values[k]
    return numbers[:count], dense, rooms[:count]
