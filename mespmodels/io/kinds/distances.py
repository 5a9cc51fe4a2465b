"""A matrix of distances, as a covariance through a kernel."""

import numpy as np

from mespmodels.formulations.core.errors import InputError
from mespmodels.io.dataset import Dataset, Options, Remarks
from mespmodels.io.kinds import matrices, selection, sites
from mespmodels.io.table import Table
from mespmodels.problems.sites import doubt_about_scale
from mespmodels.text import counted


def from_table(table: Table, options: Options, remarks: Remarks) -> Dataset:
    kernel = sites.kernel_of(options, geographic=False)
    if isinstance(kernel.range, tuple):
        raise InputError("Distances have no direction. Give --range one number.")
    if (square := matrices.from_table(table, remarks, options.label)) is None:
        raise InputError(
            f"It is not a square matrix of distances, or a triangle with its diagonal: it has {len(table.lines)} rows "
            f"and {len(table.columns)} columns. Check --as."
        )
    D, labels = square
    if not np.triu(D, 1).any() or not np.tril(D, -1).any():
        D = D + D.T
        remarks.notes.append("one triangle, mirrored")
    kept = selection.kept(labels, len(D), options)
    D, labels = D[np.ix_(kept, kept)], selection.names(labels, len(D), kept)
    for odd, fault in (
        (~(D >= 0) | np.isinf(D), "is missing, infinite or negative"),
        (np.diag(np.diagonal(D) > 1e-6 * D.max()), "is not zero"),
        (~np.isclose(D, D.T, rtol=1e-4, atol=0), "differs from the way back"),
    ):
        if odd.any():
            first, second = (labels[k] if labels else k for k in divmod(int(odd.argmax()), len(D)))
            raise InputError(f"The distance from {first!r} to {second!r} {fault}. Mend it, or check --as.")
    D = (D + D.T) / 2
    np.fill_diagonal(D, 0)
    remarks.warnings += filter(None, [doubt_about_scale(kernel, D, D.max())])
    C = kernel.at_distances(D) + kernel.nugget * np.eye(len(D))
    if not options.repair and (least := np.linalg.eigvalsh(C)[0]) < -1e-9 * kernel.sill:
        raise InputError(
            f"Under this kernel its distances give no covariance, as can happen along roads or rivers: an eigenvalue "
            f"is {least:.3g}. Give a shorter --range, a --nugget, or --repair."
        )
    return Dataset("covariance", C, labels, f"the distances between {counted(len(D), 'site')}; {kernel}")
