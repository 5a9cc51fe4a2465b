"""Rows of Ax <= b, rewritten so that rounding neither loses a feasible subset nor admits another."""

import numpy as np
from scipy import sparse

from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import Flags, Sparse, Vector

DECISIVE = 1e3


def tolerant_rows(A: Sparse, b: Vector) -> tuple[Sparse, Vector]:
    """Rows that admit the same subsets, with b widened by the rounding of a row's sum."""
    A = sparse.csr_array(A, dtype=float, copy=True)
    A.eliminate_zeros()
    owner = np.repeat(np.arange(len(b)), np.diff(A.indptr))

    def by_row(values: Vector | Flags) -> Vector:
        return np.asarray(np.bincount(owner, values, len(b)), dtype=float)

    # An entry that decides its row alone, such as a cost of 1e15, still does when capped; uncapped, it sets the slack.
    smallest = np.full(len(b), np.inf)
    np.minimum.at(smallest, owner, np.abs(A.data))
    for sign in (1, -1):
        opposed = np.abs(b) + by_row(np.maximum(-sign * A.data, 0))
        A.data = sign * np.minimum(sign * A.data, DECISIVE * np.maximum(opposed, smallest)[owner])
    size = by_row(np.abs(A.data))
    exact = (by_row(A.data != np.round(A.data)) == 0) & (size < 2**52)
    return A, b + tolerances.ROW_SLACK * (np.where(exact, 0, size) + np.abs(b))


def tightened(A: Sparse, b: Vector) -> Vector:
    """b, lowered to what a row of whole numbers can reach: 2x + 2y <= 3 is 2x + 2y <= 2."""
    if not A.nnz:
        return b
    whole = (A.data == np.round(A.data)) & (np.abs(A.data) < 2**31)
    used = np.flatnonzero(np.diff(A.indptr))
    divisors = np.gcd.reduceat(np.where(whole, A.data, 0).astype(np.int64), A.indptr[used])
    eligible = np.logical_and.reduceat(whole, A.indptr[used]) & (np.abs(divisors) > 1)
    rows, divisors = used[eligible], np.abs(divisors[eligible])
    b = b.copy()
    b[rows] = np.minimum(b[rows], np.floor(b[rows] / divisors + 1e-6) * divisors)
    return b
