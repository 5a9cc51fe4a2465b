"""Several readings at one station and time."""

from collections.abc import Callable

import numpy as np

from mespmodels.formulations.core.arrays import Indices, Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.io.dataset import Remarks
from mespmodels.io.table import Column
from mespmodels.text import counted

RULES = ("mean", "first", "last")


def groups(columns: list[Column]) -> Indices:
    """For each row, a number that it shares with the rows that are the same in these columns."""
    import pandas as pd

    codes = np.zeros(len(columns[0].numbers), dtype=np.intp)
    for column in columns:
        by_text = column.worded.any() or np.abs(column.numbers).max() > 1e15
        own, distinct = pd.factorize(
            np.array(column.text, object) if by_text else column.numbers, use_na_sentinel=False
        )
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def merged(
    values: Matrix, group: Indices, rule: str | None, complaint: Callable[[int], InputError], remarks: Remarks
) -> Matrix:
    """One row for each group, in the order of their numbers. A missing value is no reading."""
    import pandas as pd

    grouped = pd.DataFrame(values).groupby(group)
    first: Matrix = grouped.first().to_numpy()
    differs = ((values != first[np.unique(group, return_inverse=True)[1]]) & ~np.isnan(values)).any(axis=1)
    if differs.any() and rule is None:
        raise complaint(int(differs.argmax()))
    if extra := len(values) - len(first):
        how = f"merged by their {rule}" if differs.any() else "counted once"
        remarks.notes.append(f"{counted(extra, 'repeated reading')} {how}")
    return grouped.agg(rule).to_numpy() if rule and differs.any() else first
