"""Depth-first search in the window bound's order: the prefix is exact, and a table or a diagram bounds the rest.

A column's Cholesky row is computed only when the search reaches it, and the part of it that belongs to
choices not yet taken back survives from the last visit.
"""

import numpy as np

from mespmodels.engines.window.kernels.diagrams import Guide, follow
from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.jit.compiler import compiled, guiding

FINISHED, FOUND, PAUSED = range(3)
# Columns of `marks`: the children tried, the column taken, the row's valid length, the count, the guide's states.
TRIED, COLUMN, VALID, TAKEN, STATE, CHILD = range(6)
MARKS = CHILD + 2
# Columns of `products`: of the prefix, of each child's prefix, and of each child's bound.
PREFIX, CHILD_PREFIX, CHILD_BOUND = 0, 1, 3
PRODUCTS = CHILD_BOUND + 2


@guiding
def _complete_rows(gram: Matrix, rows: Matrix, variances: Matrix, inverses: Vector, marks: Indices, step: int) -> None:
    """Inner products have the same error bound in any order."""
    out, into = rows[2 * step], rows[2 * step + 1]
    for earlier in range(marks[step, VALID], step):
        column = np.uintp(marks[earlier, COLUMN])
        if_out, if_in = gram[2 * step, column], gram[2 * step + 1, column]
        for k in range(np.uintp(earlier)):
            if_out -= out[k] * rows[column, k]
            if_in -= into[k] * rows[column, k]
        out[earlier], into[earlier] = if_out * inverses[earlier], if_in * inverses[earlier]
        variances[2 * step, earlier + 1] = variances[2 * step, earlier] - out[earlier] * out[earlier]
        variances[2 * step + 1, earlier + 1] = variances[2 * step + 1, earlier] - into[earlier] * into[earlier]


@compiled
def descend(
    grams: Matrix,
    recursion: tuple[Guide, Matrix],
    side_rows: tuple[int, Matrix, Matrix, Vector],
    stack: tuple[Matrix, Matrix, Matrix, Indices, Matrix],
    step: int,
    limits: tuple[float, float],
) -> tuple[int, int, float, int]:
    """Run from `step` until a subset's product reaches `threshold`, the budget is spent or nothing is left.

    `uses[column]` are nonnegative, and their sum must stay within slack[0], which the last row of `slack` exceeds
    the true room by at most. Returns why it stopped, the step to resume at, the work in nominal nanoseconds, and
    the nodes.
    """
    (guide, weights), (left, uses, slack, prices), (threshold, budget) = recursion, side_rows, limits
    rows, variances, inverses, marks, products = stack
    m, work, nodes = len(weights), 0.0, 0
    while step >= 0:
        if step == m:
            credit = 0.0  # what the prices added for the room that this subset leaves
            for a in range(len(prices)):
                credit += prices[a] * max(slack[m, a] - slack[m + 1, a], 0.0)
            step -= 1
            if products[m, PREFIX] * np.exp(-credit) >= threshold:
                return FOUND, step, work, nodes
        if marks[step, TRIED] == 0:
            if work > budget:
                return PAUSED, step, work, nodes
            nodes += 1
            work += len(grams) * (40 + (step - marks[step, VALID]) * (8 + 0.09 * step)) + 0.5 * slack.shape[1]
            for t in range(len(grams)):
                _complete_rows(grams[t], rows[t], variances[t], inverses[t], marks, step)
            marks[step + 1, VALID], marks[step, VALID] = min(marks[step + 1, VALID], marks[step, VALID]), step
            for side in range(2):
                child, rest = follow(guide, step, marks[step, STATE], side)
                prefix = products[step, PREFIX] * weights[step, side]
                for t in range(len(grams)):
                    prefix *= variances[t, 2 * step + side, step]
                fits = rest > 0 and 0 <= left - marks[step, TAKEN] - side < m - step
                for a in range(slack.shape[1]):
                    fits &= uses[2 * step + side, a] <= slack[step, a]
                marks[step, CHILD + side], products[step, CHILD_PREFIX + side] = child, prefix
                products[step, CHILD_BOUND + side] = prefix * rest if fits else -1.0
        side = np.intp(products[step, CHILD_BOUND + 1] > products[step, CHILD_BOUND]) ^ (marks[step, TRIED] & 1)
        if marks[step, TRIED] == 2 or products[step, CHILD_BOUND + side] < threshold:
            step -= 1
            continue
        marks[step, TRIED] += 1
        marks[step, COLUMN] = column = 2 * step + side
        for t in range(len(grams)):
            inverses[t, step] = 1 / np.sqrt(variances[t, column, step])
        for a in range(slack.shape[1]):
            slack[step + 1, a] = slack[step, a] - uses[column, a]
        products[step + 1, PREFIX] = products[step, CHILD_PREFIX + side]
        marks[step + 1, STATE], marks[step + 1, TAKEN] = marks[step, CHILD + side], marks[step, TAKEN] + side
        marks[step + 1, VALID], marks[step + 1, TRIED] = min(marks[step + 1, VALID], step), 0
        step += 1
    return FINISHED, step, work, nodes
