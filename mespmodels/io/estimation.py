"""Covariances from observations."""

from collections.abc import Hashable, Sequence

import numpy as np

from mespmodels import gate
from mespmodels.formulations.core import linalg
from mespmodels.formulations.core.arrays import Flags, Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.io.dataset import Remarks
from mespmodels.problems import checks
from mespmodels.text import counted, listed

FEWEST_ROWS = 3


def estimate(
    observations: gate.Data, *, pairwise: bool = False, shrink: bool = False, standardize: bool = False
) -> gate.Data:
    """The covariance of the columns of an array or DataFrame.

    By default it is the sample covariance of the N complete rows, with divisor N - 1.

    Parameters
    ----------
    observations : array or DataFrame
        A row for each time and a column for each variable. NaN, None, pandas' NA and masked entries are missing.
    pairwise : bool
        Estimate each pair from the rows where both are present. The result can be indefinite: see `nearest_psd`.
    shrink : bool
        Apply Ledoit and Wolf's shrinkage toward a multiple of the identity.
    standardize : bool
        Return correlations.

    Returns
    -------
    array or DataFrame
        The covariance, labelled if `observations` is.

    Raises
    ------
    InputError
        If there are dates, text or infinite values, or too few complete rows.

    Examples
    --------
    >>> mm.io.estimate([[1, 2], [2, 4], [3, 3], [np.nan, 9]]).tolist()
    [[1.0, 0.5], [0.5, 1.0]]
    """
    given = gate.readings(observations, "observations")
    C = covariance(given.values, given.columns, Remarks(), pairwise=pairwise, shrink=shrink, standardize=standardize)
    return gate.like(observations, C, given.columns)


def covariance(
    values: Matrix,
    labels: Sequence[Hashable] | None,
    remarks: Remarks,
    *,
    pairwise: bool,
    shrink: bool,
    standardize: bool,
) -> Matrix:
    rows, n = values.shape
    if n > checks.LARGEST_ORDER:
        raise InputError(
            f"There are {n:,} variables, beyond the limit of {checks.LARGEST_ORDER:,}. Use fewer, or --transpose."
        )
    names, present = labels or list(range(n)), ~np.isnan(values)
    if pairwise and shrink:
        raise InputError("Shrinkage needs complete rows. Give --shrink or --pairwise, not both.")
    if pairwise:
        remarks.notes.append("pairwise covariance")
        C = _pairwise(values, present, names)
        return linalg.correlation(C) if standardize else C

    complete = present.all(axis=1)
    count = int(complete.sum())
    gaps = (~present).sum(axis=0)
    worst = listed((f"{names[j]} ({gaps[j]})" for j in np.argsort(-gaps)[:3] if gaps[j]), 3)
    options = f"Give --pairwise --repair, or --drop the columns with most gaps: {worst}; --shrink helps with few rows."
    if count < FEWEST_ROWS:
        raise InputError(
            f"Only {count} of its {rows} rows are complete, too few for a covariance. "
            f"{options if worst else 'Add rows.'}"
        )
    if count <= n and not shrink:
        remedy = options if worst else "--shrink gives a definite estimate."
        remarks.warnings.append(
            f"With {count} complete rows for {n} variables the covariance is singular, so s must be below {count}. "
            f"{remedy}"
        )
    remarks.notes.append(
        f"{counted(count, 'complete row')} used" + (f", {rows - count:,} dropped" if count < rows else "")
    )
    centred = values[complete]
    centred -= centred[0].copy()  # so that a constant column gives exactly zero
    centred -= centred.mean(axis=0)
    if standardize:
        spread = np.sqrt(np.einsum("ij,ij->j", centred, centred) / (count - 1))
        centred /= np.where(spread > 0, spread, 1)
        remarks.notes.append("standardized")
    C = centred.T @ centred / (count - 1)
    if shrink:
        intensity = _ledoit_wolf_intensity(centred)
        remarks.notes.append(f"Ledoit-Wolf shrinkage {intensity:.3g}")
        C = (1 - intensity) * C + intensity * np.trace(C) / n * np.eye(n)
    return C


def _pairwise(values: Matrix, present: Flags, names: Sequence[Hashable]) -> Matrix:
    seen = present.astype(float)
    counts = seen.T @ seen
    if counts.min() < 2:
        i, j = np.unravel_index(counts.argmin(), counts.shape)
        raise InputError(f"{names[i]!r} and {names[j]!r} have fewer than two readings together. --drop one of them.")
    centred = np.where(present, values - np.nanmedian(values, axis=0), 0)
    sums = centred.T @ seen
    C: Matrix = (centred.T @ centred - sums * sums.T / counts) / (counts - 1)
    return C


def _ledoit_wolf_intensity(centred: Matrix) -> float:
    count, n = centred.shape
    S = centred.T @ centred / count
    distance = float(((S - np.trace(S) / n * np.eye(n)) ** 2).sum())
    noise = float((np.einsum("ij,ij->i", centred, centred) ** 2).mean() - (S**2).sum()) / count
    return min(noise / distance, 1.0) if distance > 0 else 0.0
