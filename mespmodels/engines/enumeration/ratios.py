"""Depth-first enumeration of det A[S,S] / det B[S,S], or of their product, by two Cholesky factorizations side by side.

Members are chosen in falling order of their place, so the candidates of a level are those before the last choice.
Level d holds what remains after d choices: `variances[d]` the diagonals of both Schur complements, and
`covariances[d]` their lower triangles. The last level needs no triangles, and the one before it only looks for a
pair that reaches the target. `cursors[d]` is the latest choice at level d.
"""

import numpy as np

from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.jit.compiler import compiled, inner

FINISHED, FOUND, PAUSED, DOUBT = range(4)
# Nominal nanoseconds.
STEP_WORK, ROW_WORK, ENTRY_WORK = 25.0, 14.0, 0.35


@inner
def _next_pair(covariances: Matrix, variances: Matrix, depth: int, last: int, need: float, product: bool) -> int:
    """The highest place up to `last` that is in doubt, or reaches `need` with an earlier one; 0 if there is none."""
    for i in range(last, 0, -1):
        upper, lower, hits = variances[depth, 0, i], variances[depth, 1, i], 0
        for k in range(i):
            j = np.uintp(k)
            above = upper * variances[depth, 0, j] - covariances[depth, 0, i, j] ** 2
            below = lower * variances[depth, 1, j] - covariances[depth, 1, i, j] ** 2
            hits += not ((above * below < need if product else above < need * below) and below > 0)
        if hits or not lower > 0:
            return i
    return 0


@inner
def _eliminate(covariances: Matrix, variances: Matrix, depth: int, pivot: int, triangles: bool) -> None:
    for side in range(2):
        inverse = 1 / variances[depth, side, pivot]
        for k in range(pivot):
            j = np.uintp(k)
            entry = covariances[depth, side, pivot, j]
            variances[depth + 1, side, j] = variances[depth, side, j] - entry * entry * inverse
        for i in range(1, pivot if triangles else 0):
            loading = covariances[depth, side, pivot, i] * inverse
            for k in range(i):
                j = np.uintp(k)
                covariances[depth + 1, side, i, j] = (
                    covariances[depth, side, i, j] - loading * covariances[depth, side, pivot, j]
                )


@compiled
def search(
    covariances: Matrix,
    variances: Matrix,
    cursors: Indices,
    ratios: Vector,
    twins: Indices,
    uses: Matrix,
    slack: Matrix,
    depth: int,
    target: float,
    budget: float,
    product: bool,
) -> tuple[int, int, float, int]:
    """Run from `depth` until a subset reaches `target`, a choice is in doubt, or the budget or the subsets run out.

    Places that share a number in `twins` are never chosen together. `uses[place]` holds nonnegative uses of the
    resources in `slack`. Returns why it stopped, the depth to resume at, its nominal nanoseconds, and its nodes.
    """
    work, nodes = 0.0, 0
    while depth >= 0:
        if work > budget:
            return PAUSED, depth, work, nodes
        left, place, need = len(cursors) - depth, cursors[depth] - 1, target / ratios[depth]
        work, nodes = work + STEP_WORK, nodes + 1
        if left == 2:
            start, place = place, _next_pair(covariances, variances, depth, place, need, product)
            work += (start - place) * (ROW_WORK + ENTRY_WORK * (start + place) / 2) / 2
        if place < left - 1:
            depth -= 1
            continue
        cursors[depth] = place
        upper, lower = variances[depth, 0, place], variances[depth, 1, place]
        if left == 1 and lower > 0 and (upper * lower < need if product else upper < need * lower):
            continue
        allowed = True
        for earlier in range(depth):
            allowed &= twins[cursors[earlier]] != twins[place]
        for row in range(uses.shape[1]):
            slack[depth + 1, row] = slack[depth, row] - uses[place, row]
            allowed &= slack[depth + 1, row] >= 0
        work += uses.shape[1]
        if not allowed:
            continue
        if left == 1:
            return FOUND, depth, work, nodes
        if not (lower > 0 and upper > 0):
            return DOUBT, depth, work, nodes
        _eliminate(covariances, variances, depth, place, left > 2)
        work += place * (ROW_WORK + ENTRY_WORK * place / 2) / 2 if left > 2 else place
        depth += 1
        cursors[depth], ratios[depth] = place, ratios[depth - 1] * (upper * lower if product else upper / lower)
    return FINISHED, depth, work, nodes
