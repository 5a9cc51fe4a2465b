"""Geo-EAS, the format of GSLIB and SGeMS: a title, the number of columns, a line naming each, and then the rows."""

import re
from dataclasses import replace

import numpy as np

from mespmodels.io import cells
from mespmodels.io.dataset import Remarks
from mespmodels.io.formats import layout
from mespmodels.io.table import Table
from mespmodels.text import listed

_HUGE = 1e20  # Geo-EAS writes 1e31 for a missing value, and GSLIB trims at 1e21
# That of SGeMS, that of well logs, and any run of nines, from -99 on.
_FILLS = (-9966699, -999.25, *(-float("9" * whole + "." + "9" * part) for whole in range(2, 10) for part in range(5)))


def heading_and_rows(sample: str) -> list[layout.Row] | None:
    """The heading and the first rows, or None if the text is not Geo-EAS."""
    lines = sample.split("\n")
    # A grid's dimensions may follow the count.
    count = re.fullmatch(r"\s*(\d{1,5})(\s+[-+.\deE]+)*\s*", lines[1]) if len(lines) > 3 else None
    if count is None or not 0 < (width := int(count[1])) < len(lines) - 2:
        return None
    # Units may stand after a name.
    names = [re.split(r"\s{2,}|\t", line.strip())[0] for line in lines[2 : 2 + width]]
    rows = layout.split_rows("\n" * (2 + width) + "\n".join(lines[2 + width :]), None, layout.SAMPLE_ROWS)
    if not all(name and not cells.is_number(name.split()[0]) for name in names):
        return None
    if not rows or len(rows[0].cells) != width or not rows[0].numbers:
        return None
    return [layout.Row(2 + width, names), *rows]


def without_fill(table: Table, remarks: Remarks) -> Table:
    """A usual mark counts as one if it lies far below the rest of its column."""
    columns, marks = [], set[float]()
    for column in table.columns:
        missing = np.isfinite(column.numbers) & (np.abs(column.numbers) >= _HUGE)
        usual = np.isin(column.numbers, _FILLS)
        rest = column.numbers[~missing & ~usual]
        missing |= usual & (column.numbers < 2 * np.fmin.reduce(rest, initial=0))
        marks |= set(column.numbers[missing].tolist())
        columns.append(replace(column, numbers=np.where(missing, np.nan, column.numbers)))
    remarks.notes += [f"{listed(f'{mark:.8g}' for mark in sorted(marks))} taken as missing"] * bool(marks)
    return replace(table, columns=columns)
