"""The search for a mask: a correlation matrix M such that the bound on C o M is lowest.

M = VV' with rows of unit length, and V moves by quasi-Newton. The problem is not convex, so the search starts
near both extremes, no mask and the identity, and keeps the best that it meets, those two included.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from mespmodels.formulations.core.arrays import Matrix, Vector

STEPS = 25


def best_mask(C: Matrix, evaluate: Callable[[Matrix], tuple[float, Matrix]]) -> Matrix:
    """`evaluate` gives the bound under a mask and its derivative in the masked matrix."""
    from scipy.optimize import minimize

    n = len(C)
    best: list[tuple[float, Matrix]] = []

    def consider(mask: Matrix) -> tuple[float, Matrix]:
        value, gradient = evaluate(mask)
        best[:] = [min([*best, (value, mask)], key=lambda entry: entry[0])]
        return value, gradient

    def bound(entries: Vector) -> tuple[float, Vector]:
        lengths = np.linalg.norm(entries.reshape(n, n), axis=1)[:, None]
        V = entries.reshape(n, n) / lengths
        value, gradient = consider(V @ V.T)
        by_row = 2 * (gradient * C) @ V
        return value, ((by_row - V * (by_row * V).sum(axis=1)[:, None]) / lengths).ravel()

    consider(np.ones((n, n)))
    with suppress(np.linalg.LinAlgError):
        consider(np.eye(n))
        for kept in (0.9, 0.2):
            start = np.linalg.cholesky(kept + (1 - kept) * np.eye(n)).ravel()
            minimize(bound, start, jac=True, method="L-BFGS-B", options={"maxfun": STEPS, "maxls": 5, "ftol": 1e-7})
    return best[0][1]
