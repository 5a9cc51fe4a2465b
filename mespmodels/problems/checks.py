"""Checks on what a user passes in. Each failure names its cause and a remedy; nothing is repaired."""

import numbers
import os
import sys
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import eigh, lapack

from mespmodels.formulations.core import linalg, tolerances
from mespmodels.formulations.core.arrays import Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.threads import one_blas_thread

LARGEST_ORDER = 20_000
REPAIR = "pass --repair on the command line, or use mespmodels.io.nearest_psd"
_BLOCK = 512


def whole_number(value: Any, name: str, least: int, most: float = np.inf) -> int:
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0
    if not whole or not least <= int(value) <= most:
        span = f"of at least {least}" if most == np.inf else f"from {least} to {most}"
        shown = value.item() if isinstance(value, np.generic) else value
        raise InputError(f"{name} must be a whole number {span}, not {shown!r}.")
    return int(value)


def with_nan(given: Any) -> NDArray[Any]:
    """As an array in which masked entries and pandas' NA are NaN."""
    array = np.asarray(given.astype(float).filled(np.nan) if np.ma.is_masked(given) else given)
    if array.dtype.kind == "O" and (pandas := sys.modules.get("pandas")):
        return np.where(pandas.isna(array), np.nan, array)
    return array


def real_array(given: Any, name: str) -> Matrix:
    """A private copy in double precision, with every entry finite."""
    if given is None or isinstance(given, str | os.PathLike) or hasattr(given, "kernel"):
        remedy = "" if given is None else " For a file, pass mespmodels.io.read(FILE).to_frame()."
        raise InputError(f"{name} takes numbers, not {'None' if given is None else type(given).__name__}.{remedy}")
    if sparse.issparse(given):
        if given.shape[0] * given.shape[1] > LARGEST_ORDER**2:
            raise InputError(f"{name} is {given.shape}, beyond the limit of {LARGEST_ORDER:,} variables. Use fewer.")
        given = given.toarray()
    try:
        array = with_nan(given)
        if array.dtype.kind == "c":
            raise InputError(f"{name} is complex. Pass a real array: its real part, if the rest is only rounding.")
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its entries are of type {array.dtype}")
        array = np.array(array, dtype=float, order="C")
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers ({error}).") from None
    if not np.isfinite(array).all():
        bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
        where = f"row {bad[0][0]}, column {bad[0][1]}" if array.ndim == 2 else f"position {bad[0][0]}"
        what = "NaN" if np.isnan(np.atleast_1d(array)[tuple(bad[0])]) else "an infinite entry"
        raise InputError(
            f"{name} has {what} at {where} (counting from 0), and {len(bad)} in all that are not finite. "
            "Fill them in, or drop those variables."
        )
    array.flags.writeable = False
    return array


@dataclass(frozen=True)
class Semidefinite:
    matrix: Matrix
    rank: int
    deficit: float  # how far below zero an eigenvalue may lie, at unit variances


def square(given: Any, name: str) -> Matrix:
    C = real_array(given, name)
    if C.ndim != 2 or C.shape[0] != C.shape[1] or not C.size:
        raise InputError(
            f"{name} must be a square matrix, but its shape is {C.shape}. "
            "If it holds observations, pass their covariance (mespmodels.io.estimate)."
        )
    if len(C) > LARGEST_ORDER:
        raise InputError(f"{name} has {len(C):,} variables, beyond the limit of {LARGEST_ORDER:,}. Use fewer.")
    return C


def semidefinite(C: Matrix, name: str, labels: Sequence[Hashable]) -> Semidefinite:
    """Check a private square array. Every test is made at unit variances, so units do not matter."""
    variances = np.diagonal(C)
    if (variances < 0).any():
        worst = int(variances.argmin())
        raise InputError(
            f"{name} is indefinite, not positive semidefinite: the variance of {labels[worst]!r} is "
            f"{variances[worst]:.3g}. Check the data, or drop that variable."
        )
    if ((variances > 1e140) | ((variances > 0) & (variances < 1e-140))).any():
        raise InputError(f"{name} has variances outside 1e-140 to 1e140. Change the units of those variables.")
    _symmetrise(C, name, labels)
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
            if least < -tolerances.INDEFINITENESS or C[variances == 0].any():
                raise _indefinite(C, name, least)
            deficit = max(-least, 0.0) + tolerances.roundoff(len(C), 1.0)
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


def _symmetrise(C: Matrix, name: str, labels: Sequence[Hashable]) -> None:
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
    if worst > tolerances.ASYMMETRY:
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
