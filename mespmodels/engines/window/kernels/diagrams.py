"""The window bound's recursion over only those patterns that a narrower window leaves open.

The states of step d are starts[d] to starts[d + 1], in rising order of pattern. `children[state, side]` is
the state that a choice leads to, or -1. Terms, weights and `ahead` are as in tables.py.
"""

import numpy as np

from mespmodels.engines.window.kernels.tables import FLOOR, INFLATION, successor
from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.jit.compiler import compiled, inner
from mespmodels.jit.lanes import NARROW, Halves, halved, narrow, store

# The dropped bits and a table's products; or, if that has no rows, a diagram's children and products.
Guide = tuple[Indices, Halves, Indices, Vector]
# For each state of a step: its pattern, the largest product that reaches it, and its state in the guide.
Layer = tuple[Indices, Vector, Indices]


@inner
def follow(guide: Guide, step: int, state: int, side: int) -> tuple[int, float]:
    """The state that a choice leads to in a table or a diagram, or -1, and the largest product from there."""
    drops, table, children, ahead = guide
    if len(table):
        child = successor(state, side, drops[step])
        return child, float(halved(table, (step + 1) * table.shape[1] + child))
    child = children[np.uintp(state), side]
    return child, float(ahead[np.uintp(child)]) if child >= 0 else 0.0


@compiled
def multiply_terms(grams: Matrix, window: Indices, step: int, patterns: Indices, terms: Matrix) -> float:
    """Terms for rising patterns. Neighbours share the eliminations of their oldest variables. Returns the work."""
    size = len(window)
    order = 2 * size + 2
    starts = np.empty(size + 2, np.intp)
    starts[0] = 0
    for level in range(size + 1):
        starts[level + 1] = starts[level] + (2 * level + 2) * ((2 * level + 9) & -NARROW)
    stack = np.empty(starts[size + 1] + 8)
    stack = stack[(-stack.ctypes.data) % 64 // 8 :]
    work = 0
    for t in range(len(grams)):
        stride = (order + 7) & -NARROW
        for a in range(order):
            row = grams[t, 2 * (window[a // 2 - 1] if a > 1 else step) + a % 2]
            for b in range(stride):
                column = 2 * (window[b // 2 - 1] if 1 < b < order else step) + b % 2
                stack[starts[size] + a * stride + b] = row[column]
        work += order * order
        for state in range(len(patterns)):
            pattern, changed = patterns[state], size
            if state:
                changed = 1
                while (pattern ^ patterns[state - 1]) >> changed:
                    changed += 1
            for level in range(changed, 1, -1):
                column, stride = 2 * level + ((pattern >> (level - 1)) & 1), (2 * level + 9) & -NARROW
                source, target, shorter = starts[level], starts[level - 1], (2 * level + 7) & -NARROW
                pivot = source + column * stride
                inverse = 1 / stack[np.uintp(pivot + column)]
                for b in range(0, 2 * level, NARROW):
                    scaled = narrow(stack, pivot + b) * inverse
                    for a in range(b, 2 * level):
                        updated = narrow(stack, source + a * stride + b) - stack[np.uintp(pivot + a)] * scaled
                        store(stack, target + a * shorter + b, updated)
                work += 20 + level * (shorter + NARROW) // NARROW
            if size:
                pivot = np.uintp(starts[1] + NARROW * (2 + (pattern & 1)))
                last = stack[pivot:]
                inverse = 1 / last[2 + (pattern & 1)]
                if_out = stack[starts[1]] - last[0] * inverse * last[0]
                if_in = stack[starts[1] + NARROW + 1] - last[1] * inverse * last[1]
            else:
                if_out, if_in = stack[0], stack[NARROW + 1]
            terms[state, 0] = if_out if t == 0 else if_out * terms[state, 0]
            terms[state, 1] = if_in if t == 0 else if_in * terms[state, 1]
    return float(work)


@compiled
def extend(
    pruning: tuple[Guide, Matrix, float],
    rule: tuple[int, int, int],
    layer: Layer,
    terms: Matrix,
    children: Indices,
    first_child: int,
) -> Layer:
    """Extend each state both ways, drop what the guide rules out, and merge what forgetting makes alike."""
    (guide, weights, threshold), (step, drop, clash), (patterns, behind, coarse) = pruning, rule, layer
    most = 2 * len(patterns) + 1
    keys, values, guided, arcs = (
        np.empty(most, np.intp),
        np.empty(most),
        np.empty(most, np.int32),
        np.empty(most, np.int32),
    )
    count = 0
    for state in range(len(patterns)):
        for side in range(2):
            child, rest = follow(guide, step, coarse[state], side)
            value = behind[state] * terms[state, side] * (weights[step, side] * INFLATION)
            slot = np.uintp(count)
            keys[slot], values[slot], guided[slot], arcs[slot] = (
                2 * patterns[state] + side,
                value,
                child,
                2 * state + side,
            )
            children[state, side] = -1
            count += (value * rest >= threshold) & (child >= 0) & (side * (patterns[state] & clash) == 0)
    merged, reached, through = np.empty(count, np.intp), np.empty(count), np.empty(count, np.int32)
    targets, low, size, group = children.reshape(-1), (1 << min(drop, 62)) - 1, 0, 0
    while group < count:
        # Keys that agree above the dropped bit form two rising runs, which interleave once it is gone.
        high, middle = keys[group] >> drop >> 1, group
        while middle < count and keys[middle] >> drop == 2 * high:
            middle += 1
        end = middle
        while end < count and keys[end] >> drop == 2 * high + 1:
            end += 1
        a, b, previous = group, middle, -1
        while a < middle or b < end:
            takes_first = b == end or (a < middle and keys[a] & low <= keys[b] & low)
            arc = np.uintp(a if takes_first else b)
            a, b = a + takes_first, b + (not takes_first)
            key = keys[arc] if drop == 63 else (high << drop) | (keys[arc] & low)
            size += key != previous
            slot = np.uintp(size - 1)
            reached[slot] = values[arc] if key != previous else max(values[arc], reached[slot])
            merged[slot], through[slot], targets[np.uintp(arcs[arc])], previous = (
                key,
                guided[arc],
                first_child + size - 1,
                key,
            )
        group = end
    return merged[:size], reached[:size], through[:size]


@compiled
def recur(
    diagram: tuple[Indices, Indices, Matrix, Vector], weights: Matrix, largest: Vector, last: int, first: int
) -> None:
    """Take the steps from last - 1 down to `first`. A state from which no path goes on gets 0."""
    starts, children, terms, ahead = diagram
    for step in range(last - 1, first - 1, -1):
        for side in range(2):
            weights[step, side] /= largest[step + 1]
        top = float(FLOOR)
        for state in range(np.uintp(starts[step]), np.uintp(starts[step + 1])):
            best = alive = 0.0
            for side in range(2):
                child = children[state, side]
                rest = float(ahead[np.uintp(child)]) if child >= 0 else 0.0
                best, alive = max(best, terms[state, side] * (weights[step, side] * INFLATION) * rest), alive + rest
            ahead[state] = max(best, float(FLOOR)) * (alive > 0)
            top = max(top, ahead[state])
        largest[step] = top


@compiled
def best_path(children: Indices, terms: Matrix, weights: Matrix, ahead: Vector) -> Vector:
    """The choices that attain the bound. There must be a path."""
    path, state = np.empty(len(weights)), 0
    for step in range(len(weights)):
        best, chosen = -1.0, 0
        for side in range(2):
            child = children[state, side]
            if child >= 0 and ahead[child] > 0 and terms[state, side] * weights[step, side] * ahead[child] > best:
                best, chosen = terms[state, side] * weights[step, side] * ahead[child], side
        path[step], state = chosen, children[state, chosen]
    return path
