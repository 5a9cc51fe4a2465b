"""Checks on what a user passes in. Each failure names its cause and a remedy; nothing is repaired."""

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh, lapack

from mespmodels import gate
from mespmodels.formulations.core import linalg, tolerances
from mespmodels.formulations.core.arrays import Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.threads import one_blas_thread

LARGEST_ORDER = 20_000
REPAIR = "pass --repair on the command line, or use mespmodels.io.nearest_psd"
_BLOCK = 512


def whole_number(value: gate.Data, name: str, least: int, most: float = np.inf) -> int:
    value = gate.scalar(value)
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0
    if not whole or not least <= int(value) <= most:
        span = f"of at least {least}" if most == np.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def real_array(given: gate.Data, name: str) -> Matrix:
    """A private copy in double precision, with every entry finite."""
    return gate.numbers(given, name).values


@dataclass(frozen=True)
class Semidefinite:
    matrix: Matrix
    rank: int
    deficit: float  # how far below zero an eigenvalue may lie, at unit variances


def square(given: gate.Data, name: str) -> Matrix:
    C = real_array(given, name)
    if C.ndim != 2 or C.shape[0] != C.shape[1] or not C.size:
        raise InputError(
            f"{name} must be a square matrix, but its shape is {C.shape}. "
            "If it holds observations, pass their covariance (mespmodels.io.estimate)."
        )
    if len(C) > LARGEST_ORDER:
        raise InputError(f"{name} has {len(C):,} variables, beyond the limit of {LARGEST_ORDER:,}. Use fewer.")
    return C


def semidefinite(C: Matrix, name: str, labels: Sequence[Hashable], precision: float = tolerances.EPS) -> Semidefinite:
    """Check a private square array. Every test is made at unit variances, so units do not matter.

    `precision` is that of the type that the matrix came in, whose rounding is no fault of the user's.
    """
    variances = np.diagonal(C)
    if (variances < 0).any():
        worst = int(variances.argmin())
        raise InputError(
            f"{name} is indefinite, not positive semidefinite: the variance of {labels[worst]!r} is "
            f"{variances[worst]:.3g}. Check the data, or drop that variable."
        )
    if ((variances > 1e140) | ((variances > 0) & (variances < 1e-140))).any():
        raise InputError(f"{name} has variances outside 1e-140 to 1e140. Change the units of those variables.")
    _symmetrise(C, name, labels, max(tolerances.ASYMMETRY, 8 * precision))
    allowed = max(tolerances.INDEFINITENESS, min(4 * precision * len(C), tolerances.LARGEST_ALLOWANCE))
    with one_blas_thread():
        scaled = linalg.correlation(C)
        if not C[variances == 0].any():
            scaled.flat[:: len(C) + 1] -= tolerances.zero_pivot(len(C))
            if not lapack.dpotrf(scaled.T, lower=1, overwrite_a=1, clean=0)[1]:
                return Semidefinite(C, len(C), 0.0)
        del scaled
        factor, independent = linalg.pivoted_factor(C)
        others = np.setdiff1d(np.arange(len(C)), independent)
        units = linalg.deviations(C)[others]
        rest = factor[others] / units[:, None]
        deficit = float(np.linalg.norm(linalg.correlation(C[np.ix_(others, others)]) - rest @ rest.T))
        if not deficit <= tolerances.INDEFINITENESS / 100 * max(1, len(C) / 100) or C[variances == 0].any():
            least = float(eigh(linalg.correlation(C), eigvals_only=True, subset_by_index=(0, 0))[0])
            if least < -allowed or C[variances == 0].any():
                raise _indefinite(C, name, least)
            deficit = max(-least, 0.0) + tolerances.roundoff(len(C), 1.0)
            if deficit > tolerances.INDEFINITENESS:  # rounding moves zero eigenvalues up as far as down
                clear = eigh(linalg.correlation(C), eigvals_only=True, subset_by_value=(4 * deficit, np.inf))
                return Semidefinite(C, min(len(clear), len(independent)), deficit)
    return Semidefinite(C, len(independent), deficit)


def _indefinite(C: Matrix, name: str, scaled_least: float) -> InputError:
    least = float(eigh(C, eigvals_only=True, subset_by_index=(0, 0))[0])
    size = f"its least eigenvalue is {least:.3g} ({scaled_least:.3g} at unit variances)"
    if scaled_least >= -tolerances.INDEFINITENESS:
        size = "a variable of zero variance has a nonzero covariance"
    return InputError(
        f"{name} is indefinite, not positive semidefinite: {size}, which is more than the rounding of arithmetic. "
        f"If it was saved to few decimals or estimated pairwise, {REPAIR}."
    )


def _symmetrise(C: Matrix, name: str, labels: Sequence[Hashable], allowed: float) -> None:
    """Average away an asymmetry that is only rounding, a block at a time to spare memory."""
    units = linalg.deviations(C)
    worst, pair = 0.0, (0, 0)
    for first in range(0, len(C), _BLOCK):
        rows = slice(first, first + _BLOCK)
        difference = np.abs(C[rows, first:] - C[first:, rows].T)
        if difference.any():
            difference /= units[rows, None] * units[first:]
            i, j = divmod(int(difference.argmax()), difference.shape[1])
            if difference[i, j] > worst:
                worst, pair = float(difference[i, j]), (first + i, first + j)
    if worst > allowed:
        i, j = pair
        raise InputError(
            f"{name} is asymmetric, not symmetric: the two entries for {labels[i]!r} and {labels[j]!r} are "
            f"{C[i, j]:.10g} and {C[j, i]:.10g}, which differ by {abs(C[i, j] - C[j, i]):.3g}. "
            f"If that is rounding in a saved file, {REPAIR}."
        )
    if worst:
        C.flags.writeable = True
        C += C.T.copy()
        C /= 2
        C.flags.writeable = False
