"""Of all the multipliers that prove a point optimal, those that are the optimum's derivatives."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from mespmodels.formulations.core.arrays import Sparse, Vector

ACTIVE = 1e-5  # a smaller slack counts as none


def least_multipliers(
    J: Sparse, rows: tuple[Vector, Vector], bounds: tuple[Vector, Vector], found: tuple[Vector, Vector, Vector]
) -> tuple[Vector, Vector, Vector]:
    """Those of the rows with Jacobian J, the lower bounds and the upper bounds, that balance what `found` does.

    `rows` and `bounds` give the slack at the lower and at the upper ends; a row's multiplier is positive at the upper.
    At a vertex the multipliers are not unique, and where the rows leave no interior a solver's grow without limit. The
    derivative as a row is relaxed is its least. Where not all can be least, inequalities go before equations, and rows
    on few variables before those on many.
    """
    count, n = J.shape
    sides = sparse.hstack([J.T, -J.T, -sparse.eye_array(n), sparse.eye_array(n)], format="csr")
    balance = sides[bounds[0] + bounds[1] > 0]
    start = np.concatenate([found[0], -found[0], *found[1:]]).clip(min=0)
    slack = np.concatenate([rows[1], rows[0], *bounds])
    ends = np.column_stack([np.zeros(len(start)), np.where(slack < ACTIVE, np.inf, start)])
    weights = abs(J).sum(axis=1) / np.maximum(np.diff(J.indptr), 1) ** 2 * np.where(rows[0] + rows[1] > 0, 1, 1e-2)
    cost = np.concatenate([weights, weights, np.zeros(2 * n)])
    least = linprog(cost, A_eq=balance, b_eq=balance @ start, bounds=ends) if balance.shape[0] else None
    above, below, lower, upper = np.split(least.x if least and least.success else start, np.cumsum([count, count, n]))
    return above - below, lower, upper
