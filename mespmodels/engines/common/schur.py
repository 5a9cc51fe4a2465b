"""The covariance of a node's free variables given its chosen ones."""

import numpy as np

from mespmodels.formulations.core.arrays import FREE, IN, Indices, Matrix, State
from mespmodels.jit.compiler import LEFT, LOWER, PLAIN, TRANSPOSED, compiled, fortran, inner


@inner
def _gather(C: Matrix, rows: Indices, columns: Indices, unit: float) -> Matrix:
    block = np.empty((len(rows), len(columns)))
    for i in range(len(rows)):
        source = C[rows[i]]
        for j in range(len(columns)):
            block[i, j] = source[np.uintp(columns[j])] * unit
    return block


@compiled
def condition(C: Matrix, state: State, padding: float, unit: float) -> tuple[Matrix, Indices, int, float]:
    """For the padded unit * C: the Schur complement, the free variables, the count chosen and their ldet.

    The ldet is NaN if the chosen block is not definite.
    """
    free, chosen = np.empty(len(state), np.intp), np.empty(len(state), np.intp)
    m = k = 0
    for i in range(len(state)):
        if state[i] == FREE:
            free[m] = i
            m += 1
        elif state[i] == IN:
            chosen[k] = i
            k += 1
    free, chosen = free[:m], chosen[:k]
    rest = _gather(C, free, free, unit)
    for i in range(m):
        rest[i, i] *= 1 + padding
    if k == 0:
        return rest, free, k, 0.0
    factor = _gather(C, chosen, chosen, unit)
    for i in range(k):
        factor[i, i] *= 1 + padding
    if fortran("dpotrf", (LOWER, k, factor, k, 0)):
        return rest, free, k, np.nan
    gained = 0.0
    for i in range(k):
        gained += 2 * np.log(factor[i, i])
    cross = _gather(C, free, chosen, unit)
    fortran("dtrsm", (LEFT, LOWER, PLAIN, PLAIN, k, m, 1.0, factor, k, cross, k))
    fortran("dgemm", (TRANSPOSED, PLAIN, m, m, k, -1.0, cross, k, cross, k, 1.0, rest, m))
    return rest, free, k, gained
