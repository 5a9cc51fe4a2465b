"""Covariances from observations."""

from collections.abc import Hashable, Sequence

import numpy as np

from mespmodels import gate
from mespmodels.formulations.core import linalg
from mespmodels.formulations.core.arrays import Flags, Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.sources import ALWAYS_FORMED, DenseSource, require_room
from mespmodels.io.dataset import Options, Remarks
from mespmodels.problems.covariance import Covariance, require_within_limit
from mespmodels.problems.samples import FEWEST_ROWS, Sample, spread_out
from mespmodels.text import counted, listed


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
    require_room(n := given.values.shape[1])
    options = Options(pairwise=pairwise, shrink=shrink, standardize=standardize)
    C = covariance(given.values, np.ones(n, bool), given.columns, options, Remarks())
    return gate.like(observations, C.to_numpy(), given.columns)


def covariance(
    values: Matrix, read: Flags, labels: Sequence[Hashable] | None, options: Options, remarks: Remarks
) -> Covariance:
    """`values` and `labels` are of the variables that are `read`. The others have zero variance."""
    (rows, n), shrink = values.shape, options.shrink
    require_within_limit(n, "Use fewer, or --transpose.")
    names, present = labels or range(n), ~np.isnan(values)
    if options.pairwise and shrink:
        raise InputError("Shrinkage needs complete rows. Give --shrink or --pairwise, not both.")
    if options.pairwise and (n <= ALWAYS_FORMED or not present.all()):
        require_room(len(read))
        remarks.notes.append("pairwise covariance")
        C = _pairwise(values, present, names)
        return Covariance(DenseSource(spread_out(linalg.correlation(C) if options.standardize else C, read)))

    complete = present.all(axis=1)
    count = int(complete.sum())
    gaps = (~present).sum(axis=0)
    worst = listed((f"{names[j]} ({gaps[j]})" for j in np.argsort(-gaps)[:3] if gaps[j]), 3)
    remedies = f"Give --pairwise --repair, or --drop the columns with most gaps: {worst}; --shrink helps with few rows."
    if count < FEWEST_ROWS:
        raise InputError(
            f"Only {count} of its {rows} rows are complete, too few for a covariance. "
            f"{remedies if worst else 'Add rows.'}"
        )
    if count <= n and not shrink:
        remedy = remedies if worst else "--shrink gives a definite estimate."
        remarks.warnings.append(
            f"With {count} complete rows for {n} variables the covariance is singular, so s must be below {count}. "
            f"{remedy}"
        )
    remarks.notes.append(
        f"{counted(count, 'complete row')} used" + (f", {rows - count:,} dropped" if count < rows else "")
    )
    sample = Sample.of(values[complete], read, shrink=shrink, standardize=options.standardize)
    remarks.notes += ["standardized"] * options.standardize
    remarks.notes += [f"Ledoit-Wolf shrinkage {sample.intensity:.3g}"] * shrink
    return Covariance._of_sample(sample)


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
