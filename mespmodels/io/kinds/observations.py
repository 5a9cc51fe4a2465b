"""From readings to their covariance."""

import numpy as np

from mespmodels.formulations.core.arrays import Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.io import estimation
from mespmodels.io.dataset import Dataset, Options, Remarks
from mespmodels.io.kinds.arrangements import long, transposed, wide
from mespmodels.io.table import Table
from mespmodels.text import counted, listed

SENTINELS = (-99999, -9999, -999.99, -999.9, -999, -99.99, -99.9, -99, 999, 999.9, 9999, 99999)


def from_table(table: Table, options: Options, remarks: Remarks) -> Dataset:
    if options.long and options.transpose:
        raise InputError("--long and --transpose describe different layouts. Keep one.")
    if options.label is not None and not options.transpose:
        raise InputError(
            "--label names the rows, but here the variables are "
            + ("named by --long. Drop --label." if options.long else "the columns. Add --transpose, or drop --label.")
        )
    arrange = long if options.long else transposed if options.transpose else wide
    values, names = arrange(table, options, remarks)
    if values.shape[1] < 2 and not options.kind and not options.columns:
        raise InputError(
            f"It has one column of {len(values):,} numbers, which is no square matrix. "
            "Check its --delimiter, and that it is whole."
        )
    return from_readings(values, names, options, remarks)


def from_readings(values: Matrix, names: list[str] | None, options: Options, remarks: Remarks) -> Dataset:
    """A variable with no readings is left out if the others have labels, and otherwise holds its place."""
    n, present = values.shape[1], ~np.isnan(np.fmax.reduce(values, initial=np.nan))
    if not present.any():
        raise InputError("No readings are left. Check --columns and --drop.")
    if np.isinf(values).any():
        raise InputError("Some readings are infinite. Mend them, or give --na=inf.")
    titles = names or [f"column {j + 1}" for j in range(n)]
    readings = values
    if not present.all():
        values, titles = values[:, present], [title for title, there in zip(titles, present, strict=True) if there]
    _warn_of_oddities(values, titles, remarks)
    C = estimation.covariance(values, present, titles, options, remarks)
    blank = tuple(np.flatnonzero(~present).tolist())
    if blank:
        remarks.warnings.append(
            f"With no readings, and so never chosen: {listed(names[j] if names else j for j in blank)}."
        )
    summary = f"{counted(len(values), 'observation')} of {counted(n, 'variable')}"
    return Dataset("observations", C, names, summary, blank=blank, readings=readings)


def _warn_of_oddities(values: Matrix, titles: list[str], remarks: Remarks) -> None:
    names = np.array(titles, object)
    lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    if (constant := lowest == highest).any():
        remarks.warnings.append(
            f"Constant, and so of no information: {listed(names[constant])}. --drop leaves columns out."
        )
    for sentinel in SENTINELS:
        if (suspect := (lowest if sentinel < 0 else highest) == sentinel).any():
            remarks.warnings.append(
                f"{sentinel} occurs in {listed(names[suspect])}. If it marks a missing value, give --na={sentinel}."
            )
