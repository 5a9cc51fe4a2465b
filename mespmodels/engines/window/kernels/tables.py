"""The window bound's recursion over all patterns, sixteen at a time.

A term is the variance of a step's column given the window's columns. The recursion multiplies where the
mathematics adds logarithms, so rounding is relative and no logarithm is taken. `ahead[step, pattern]` is the
largest product of terms and weights from that step on; each step's weights are scaled so that it stays below 1.
"""

import numpy as np

from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.jit.compiler import compiled, inner
from mespmodels.jit.lanes import (
    WIDE,
    Halves,
    evens,
    halved,
    larger,
    odds,
    permuted,
    single,
    store,
    store_halved,
    wide,
)

LANE_BITS = 4
# Products are raised to this, which keeps them valid and away from subnormal numbers.
FLOOR = np.float32(1e-18)
# Covers every rounding of one step in single precision; see docs/numerics.md.
INFLATION = 1 + 2.0**-21


@inner
def successor(pattern: int, side: int, drop: int) -> int:
    longer = 2 * pattern + side
    return longer if drop == 63 else (longer >> drop >> 1 << drop) | (longer & ((1 << drop) - 1))


@inner
def _eliminate(stack: Vector, source: int, target: int, pivot: int, diagonal: int, size: int) -> None:
    """The lower triangle at `target` is that at `source` less the row at `pivot`, times itself over its diagonal."""
    inverse, entry = 1.0 / wide(stack, diagonal), 0
    for a in range(size):
        factor = wide(stack, pivot + WIDE * a) * inverse
        for b in range(a + 1):
            store(stack, target + entry, wide(stack, source + entry) - factor * wide(stack, pivot + WIDE * b))
            entry += WIDE


@inner
def _multiply_terms(
    gram: Matrix, window: Indices, step: int, stack: Vector, terms: Matrix, start: int, first: bool
) -> None:
    """The lanes tell apart the newest variables. The others are eliminated depth first, sharing what they can."""
    size = len(window)
    lane_bits = min(size, LANE_BITS)
    levels, order = size - lane_bits, 2 * size + 2
    columns, starts = np.empty(order, np.intp), np.empty(levels + 2, np.intp)
    for a in range(order):
        columns[a] = 2 * (window[(a // 2 - 1 + lane_bits) % size] if a > 1 else step) + a % 2
    starts[0] = 0
    for level in range(levels + 1):
        starts[level + 1] = starts[level] + WIDE * (level + 1) * (2 * level + 3)
    top = starts[levels]
    row = top + WIDE * order * (order + 1) // 2
    choice = row + WIDE * order
    for lane in range(WIDE):
        stack[choice + lane] = 0.0
    zero, entry = wide(stack, choice), top
    for a in range(order):
        for b in range(a + 1):
            store(stack, entry, zero + gram[columns[a], columns[b]])
            entry += WIDE
    for bit in range(lane_bits - 1, -1, -1):
        for lane in range(WIDE):
            stack[choice + lane] = (lane >> bit) & 1
        inside, outside, rest = wide(stack, choice), 1.0 - wide(stack, choice), 2 * (levels + 1 + bit)
        out_row = top + WIDE * rest * (rest + 1) // 2
        in_row = out_row + WIDE * (rest + 1)
        for b in range(rest + 1):
            taken = wide(stack, in_row + WIDE * (b + (b == rest)))
            store(stack, row + WIDE * b, outside * wide(stack, out_row + WIDE * b) + inside * taken)
        _eliminate(stack, top, top, row, row + WIDE * rest, rest)
    for block in range(1 << levels):
        changed = 1
        while changed < levels and not (block >> (changed - 1)) & 1:
            changed += 1
        for level in range(changed, 1, -1):
            column = 2 * level + ((block >> (level - 1)) & 1)
            pivot = starts[level] + WIDE * (column * (column + 1) >> 1)
            _eliminate(stack, starts[level], starts[level - 1], pivot, pivot + WIDE * column, 2 * level)
        if levels:
            column = 2 + (block & 1)
            pivot = starts[1] + WIDE * 3 * (column - 1)
            inverse, out, into = 1.0 / wide(stack, pivot + WIDE * column), wide(stack, pivot), wide(stack, pivot + WIDE)
            if_out = single(wide(stack, starts[1]) - out * inverse * out)
            if_in = single(wide(stack, starts[1] + 2 * WIDE) - into * inverse * into)
        else:
            if_out, if_in = single(wide(stack, 0)), single(wide(stack, 2 * WIDE))
        place = start + 2 * WIDE * block
        store(terms, place, if_out if first else if_out * wide(terms, place))
        store(terms, place + WIDE, if_in if first else if_in * wide(terms, place + WIDE))


@inner
def _recur(
    terms: Vector, count: int, drop: int, weights: Vector, after: Vector, before: Vector, kept: Halves, row: int
) -> float:
    """One step backward, from `after` to `before` and, if there is such a row, to `kept`. Returns the largest."""
    places, tops = np.empty(2 * WIDE, np.int32), np.empty(WIDE, np.float32)
    for lane in range(WIDE):
        places[lane], places[WIDE + lane] = successor(lane, 0, drop) % WIDE, successor(lane, 1, drop) % WIDE
        tops[lane] = FLOOR
    weight_out, weight_in = np.float32(weights[0] * INFLATION), np.float32(weights[1] * INFLATION)
    out_places, in_places, top = wide(places, 0), wide(places, WIDE), wide(tops, 0)
    for pattern in range(0, count, WIDE):
        if drop > LANE_BITS:
            place = successor(pattern, 0, drop)
            if_out, if_in = evens(after, place), odds(after, place)
        else:
            if_out, if_in = permuted(wide(after, pattern), out_places), permuted(wide(after, pattern), in_places)
        if_out = wide(terms, 2 * pattern) * weight_out * if_out
        if_in = wide(terms, 2 * pattern + WIDE) * weight_in * if_in
        best = larger(larger(if_out, if_in), FLOOR)
        store(before, pattern, best)
        if row < len(kept):
            store_halved(kept, row * kept.shape[1] + pattern, best)
        top = larger(top, best)
    store(tops, 0, top)
    largest = FLOOR
    for lane in range(min(count, WIDE)):
        largest = max(largest, tops[lane])
    return float(largest)


@compiled
def recur(
    layout: tuple[Matrix, Indices, Indices, Indices],
    stores: tuple[Matrix, Matrix, Halves],
    fresh: bool,
    weights: Matrix,
    largest: Vector,
    steps: tuple[int, int],
) -> None:
    """Take the steps from last - 1 down to `first`, dividing each one's weights by the largest product after it.

    `terms` has a row for each step, or one for all; with `fresh` they are computed. `rolling` holds two steps'
    products in full precision, and `ahead` every step's in half, unless it has no rows.
    """
    (grams, held, drops, clashes), (terms, rolling, ahead), (last, first) = layout, stores, steps
    width = held.shape[1] - 1
    stack = np.empty(WIDE * (width + 4) ** 3 + 8)
    stack = stack[(-stack.ctypes.data) % 64 // 8 :]
    for step in range(last - 1, first - 1, -1):
        size, row = min(step, width), step % len(terms)
        start = row * terms.shape[1]
        if fresh:
            for t in range(len(grams)):
                _multiply_terms(grams[t], held[step, :size], step, stack, terms, start, t == 0)
            for pattern in range(1 << size if clashes[step] else 0):
                if pattern & clashes[step]:
                    terms[row, 2 * pattern - pattern % WIDE + WIDE] = 0.0
        for side in range(2):
            weights[step, side] /= largest[step + 1]
        after, before = rolling[(step + 1) % 2], rolling[step % 2]
        largest[step] = _recur(terms[row], 1 << size, drops[step], weights[step], after, before, ahead, step)


@compiled
def best_path(drops: Indices, terms: Matrix, weights: Matrix, ahead: Halves) -> Vector:
    """The choices that attain the bound, to the precision of `ahead`."""
    path, pattern = np.empty(len(drops)), 0
    for step in range(len(drops)):
        place, row = 2 * pattern - pattern % WIDE, (step + 1) * ahead.shape[1]
        out, into = successor(pattern, 0, drops[step]), successor(pattern, 1, drops[step])
        if_out = terms[step, place] * weights[step, 0] * halved(ahead, row + out)
        if_in = terms[step, place + WIDE] * weights[step, 1] * halved(ahead, row + into)
        path[step], pattern = if_in > if_out, into if if_in > if_out else out
    return path
