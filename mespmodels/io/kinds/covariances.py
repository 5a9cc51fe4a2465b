"""From a square of numbers to a covariance matrix in which every variable keeps the index that it has in the file."""

from collections.abc import Sequence

import numpy as np

from mespmodels.formulations.core.arrays import Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.io.dataset import Dataset, Options, Remarks
from mespmodels.io.kinds import matrices, selection
from mespmodels.problems import checks
from mespmodels.text import listed


def from_square(M: Matrix, labels: Sequence[str] | None, options: Options, remarks: Remarks) -> Dataset:
    if options.keep:
        raise InputError("--keep applies to observations and designs, but this is a matrix. Drop it, or give --as.")
    M = _unless_zero_filled(matrices.completed(M, remarks), remarks)
    if options.columns or options.drop:
        kept = selection.kept(labels, len(M), options)
        M, labels = M[np.ix_(kept, kept)], [labels[i] if labels else str(i) for i in kept.tolist()]
    blank = np.flatnonzero(matrices.lacking(M)) if np.isnan(M).any() else np.zeros(0, dtype=np.intp)
    if len(blank):
        names = [labels[i] if labels else i for i in blank.tolist()]
        if partial := [name for name, i in zip(names, blank, strict=True) if M[i, i] > 0]:
            raise InputError(
                f"Every covariance of {listed(partial)} is missing (nan), though not the variance. "
                f"Fill them in, or give --drop {partial[0]}."
            )
        remarks.warnings.append(f"Missing (nan) throughout, and so never chosen: {listed(names)}.")
        M = M.copy()
        M[blank] = M[:, blank] = 0
    if not np.isfinite(M).all():
        checks.square(M, "The matrix")
    if not options.kind and not options.repair and len(M) > 3 and not matrices.nearly_symmetric(M):
        raise InputError(
            f"It is square but asymmetric, not symmetric: entries differ from their mirror images by up to "
            f"{np.abs(M - M.T).max():.3g}. If it is not a covariance, give --as observations or --as design; "
            "if it is, give --repair."
        )
    if options.kind is None and M.any() and not np.diagonal(M).any():
        raise InputError(
            "Its diagonal is zero, so it holds distances or a graph, and not covariances. "
            "For distances, give --as distances and --range."
        )
    summary = f"a covariance matrix, {len(M)} x {len(M)}{'' if labels is None else ', with labels'}"
    return Dataset("covariance", M, labels, summary, blank=tuple(blank.tolist()))


def _unless_zero_filled(M: Matrix, remarks: Remarks) -> Matrix:
    """One triangle with zeros for the other, mirrored. Averaging the two would halve every covariance."""
    if (np.abs(np.diagonal(M, 1) * np.diagonal(M, -1)) > 0).any():
        return M
    above, below = ((np.abs(part) > 0).any() for part in (np.triu(M, 1), np.tril(M, -1)))
    if above == below:
        return M
    M = np.where(M == 0, M.T, M)
    usable = np.diagonal(M) > 0
    if not usable.any() or not matrices.could_be_covariance(np.nan_to_num(M[np.ix_(usable, usable)])):
        raise InputError(
            "One of its triangles is all zeros, but the other does not hold covariances. "
            "If it is a Cholesky factor L, save L L'; if it is a design, give --as design."
        )
    remarks.warnings.append(
        "One triangle is all zeros, so the other was mirrored. If this is a Cholesky factor L, save L L' instead."
    )
    return M
