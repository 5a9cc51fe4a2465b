"""Columns from cells that already have types, as in workbooks and data frames. Only text is ever parsed."""

from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mespmodels.formulations.core.arrays import Vector
from mespmodels.formulations.core.errors import InputError
from mespmodels.io import cells, source
from mespmodels.io.dataset import Options
from mespmodels.io.table import Column, Table, of_numbers

if TYPE_CHECKING:
    import pandas as pd


def without_marks(numbers: Vector, options: Options, decimal: str = ".") -> Vector:
    """With NaN for the numbers that --na lists."""
    marks = {cells.number(cells.tidy(str(mark)), point) for mark in options.na for point in {".", decimal}}
    return np.where(np.isin(numbers, [m for m in marks if m is not None]), np.nan, numbers) if marks else numbers


def column(name: str | None, values: Sequence[object], options: Options, place: int = 0) -> Column:
    """Numbers, text, dates and None, in any mixture."""
    marks = {cells.tidy(str(mark)) for mark in options.na}
    texts = {value: cells.tidy(value) for value in values if isinstance(value, str)}
    parsed = {value: None if text in marks else _number_in(text, options) for value, text in texts.items()}
    if not options.decimal:
        _refuse_mixed_marks([texts[value] for value, number in parsed.items() if number is not None])
    numbers, worded = np.full(len(values), np.nan), np.zeros(len(values), dtype=bool)
    for row, value in enumerate(values):
        if isinstance(value, str):
            if (number := parsed[value]) is not None:
                numbers[row] = number
            else:
                worded[row] = not (texts[value] in marks or cells.is_missing(texts[value]))
        elif isinstance(value, int | float | Decimal | np.integer | np.floating) and not isinstance(value, bool):
            numbers[row] = value
        else:
            worded[row] = value is not None
    padded = any(map(cells.is_padded, texts.values()))
    return Column(name, without_marks(numbers, options), worded, partial(map, cells.spelled, values), place, padded)


def _number_in(text: str, options: Options) -> float | None:
    if options.decimal:
        return cells.number(text, options.decimal)
    with_point = cells.number(text, ".")
    return cells.number(text, ",") if with_point is None else with_point


def _refuse_mixed_marks(numerals: list[str]) -> None:
    """Each text is read with the mark that fits it, a point first, so no text may fit both unless points rule."""
    if cells.decimal_mark(numerals, None) == ",":
        for text in numerals:
            if len({cells.number(text, mark) for mark in ".,"} - {None}) > 1:
                raise InputError(
                    f"The mark in the text {text!r} could separate decimals or thousands. "
                    "Give --decimal , or --decimal ."
                )


def from_frame(frame: "pd.DataFrame", options: Options, *, headed: bool = True) -> Table:
    if not frame.size:
        raise InputError("Its table is empty. Check that it is the right file.")
    return Table(columns_of(frame, options, headed=headed), np.arange(len(frame)) + 1, "Row")


def columns_of(frame: "pd.DataFrame", options: Options, *, headed: bool = True) -> list[Column]:
    """An index that does more than count the rows becomes the first column."""
    source.require_within(len(frame), source.MOST_ROWS, "rows")
    columns = []
    for level in range(frame.index.nlevels if len(frame) else 0):
        key = of_series(frame.index.names[level], frame.index.get_level_values(level).to_series(), options)
        if key.name or not np.array_equal(key.numbers, np.arange(len(frame)) + (key.numbers[0] == 1)):
            columns.append(replace(key, declared=key.declared if key.declared == "time" else "label"))
    columns += [of_series(name if headed else None, series, options) for name, series in frame.items()]
    return [replace(column, place=j) for j, column in enumerate(columns)]


def of_series(heading: object, series: "pd.Series", options: Options) -> Column:
    name = cells.spelled(heading) or None
    if series.dtype.kind in "iuf":
        numbers = without_marks(series.to_numpy(dtype=float, na_value=np.nan), options)
        if series.dtype.kind == "f":
            return of_numbers(name, numbers)
        # Long codes have more digits than a float keeps.
        return replace(of_numbers(name, numbers), spell=lambda: map(cells.spelled, _objects(series)))
    found = column(name, _objects(series), options)
    if series.dtype.kind in "mM" or series.dtype.name.startswith("period"):
        return replace(found, declared="time")
    if series.dtype.name == "category" and (found.is_text or found.is_whole):
        return replace(found, declared="factor")
    return found


def _objects(series: "pd.Series") -> list[object]:
    return [
        None if absent else value.decode(errors="backslashreplace") if isinstance(value, bytes) else value
        for value, absent in zip(series.astype(object).tolist(), series.isna().tolist(), strict=True)
    ]
