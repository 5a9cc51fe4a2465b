"""The typed table that every format ends in."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np

from mespmodels.formulations.core.arrays import Flags, Indices, Matrix, Vector
from mespmodels.formulations.core.errors import InputError, unknown
from mespmodels.io import cells

Declared = Literal["label", "time", "factor", "latitude", "longitude", "x", "y"]
Shape = Mapping[str, object] | bytes | None  # a geometry, as GeoJSON has it or as well-known binary


@dataclass(frozen=True, eq=False)
class Column:
    name: str | None
    numbers: Vector  # NaN where the cell is missing or is text
    worded: Flags  # where the cell is text
    spell: Callable[[], Iterable[str]]  # every cell as written, which may take a second pass over the file
    place: int = 0  # in the file, counted from the table's first column
    padded: bool = False  # whether whole numbers are written with leading zeros
    declared: Declared | None = None  # what the format itself says that it is

    @cached_property
    def text(self) -> list[str]:
        return list(self.spell())

    @cached_property
    def is_text(self) -> bool:
        return bool(self.worded.any() and self.worded.sum() > np.isfinite(self.numbers).sum())

    @cached_property
    def is_empty(self) -> bool:
        return bool(np.isnan(self.numbers[:1]).all() and not self.worded.any() and np.isnan(self.numbers).all())

    @cached_property
    def is_whole(self) -> bool:
        """Whether it has numbers, and none with a fraction."""
        return not (self.is_text or self.is_empty) and not any(
            ((part != np.rint(part)) & ~np.isnan(part)).any() for part in (self.numbers[:50], self.numbers)
        )

    @cached_property
    def is_distinct(self) -> bool:
        """Whether every row has a cell of its own."""
        if self.worded.any() or self.padded or np.abs(self.numbers).max() > 1e15:
            return "" not in self.text and len(set(self.text)) == len(self.text)
        return not np.isnan(self.numbers).any() and len(np.unique(self.numbers)) == len(self.numbers)

    @property
    def counts_rows(self) -> bool:
        return len(self.numbers) > 2 and self.numbers[0] in (0, 1) and bool((np.diff(self.numbers) == 1).all())

    def words(self, most: int = 50) -> list[str]:
        """The first cells that are text."""
        return [self.text[row] for row in np.flatnonzero(self.worded)[:most]]

    def rows(self, kept: Flags | Indices | slice) -> "Column":
        return replace(
            self, numbers=self.numbers[kept], worded=self.worded[kept], spell=lambda: np.array(self.text, object)[kept]
        )


@dataclass(frozen=True, eq=False)
class Table:
    columns: list[Column]
    lines: Indices  # of each row in the file
    unit: str = "Line"  # what the file calls a row
    uneven: str | None = None  # the complaint, if rows differ in length as only a matrix's may
    crs: str | None = None  # the reference system of the columns that are declared as coordinates
    shapes: Sequence[Shape] = ()  # the geometries that those columns stand for
    columns_first: bool = False  # whether its own columns of coordinates go before the geometry

    @cached_property
    def named(self) -> bool:
        return any(column.name for column in self.columns)

    def title(self, column: Column) -> str:
        return column.name or f"column {column.place + 1}"

    def handle(self, column: Column) -> str:
        """What to type after a flag to name the column."""
        name = column.name or str(column.place)
        return name if re.fullmatch(r"[\w.-]+", name) else repr(name)

    def where(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"

    def headed(self, name: str) -> Column | None:
        for spelling in (str, str.casefold):
            matches = [column for column in self.columns if spelling(column.name or "") == spelling(cells.tidy(name))]
            if len(matches) > 1:
                raise InputError(
                    f"Duplicate labels: {len(matches)} columns are named {name!r}. Give each its own name."
                )
            if matches:
                return matches[0]
        return None

    def find(self, name: str | int) -> Column:
        """The column with that heading, or at that position counted from 0."""
        found = self.headed(str(name)) or next((c for c in self.columns if str(c.place) == str(name)), None)
        if found is None:
            raise unknown("column", name, [column.name or column.place for column in self.columns])
        return found

    def numbers(self, columns: Sequence[Column], *, complete: bool = False) -> Matrix:
        """The columns side by side. Text among them is an error, and with `complete` so is a missing value."""
        for column in columns:
            bad = column.worded | (~np.isfinite(column.numbers) if complete else np.isinf(column.numbers))
            if bad.any():
                row = int(bad.argmax())
                remedy = "Mend that cell."
                if column.worded[row] and not complete:
                    remedy = "If it marks a missing value, give it to --na; otherwise mend it, or --drop the column."
                raise self.complaint(column, row, f"is not a finite number. {remedy}")
        return np.column_stack([column.numbers for column in columns]) if columns else np.zeros((len(self.lines), 0))

    def complaint(self, column: Column, row: int, fault: str) -> InputError:
        cell = column.text[row]
        if cell == cells.UNCALCULATED:
            fault = "is there. Open the workbook in a spreadsheet and save it, so that its formulas are calculated."
            return InputError(f"{self.where(row)}, {self.title(column)}: a formula with no stored value {fault}")
        return InputError(f"{self.where(row)}, {self.title(column)}: {repr(cell) if cell else 'an empty cell'} {fault}")

    def rows(self, kept: Flags | Indices | slice) -> "Table":
        return replace(self, columns=[column.rows(kept) for column in self.columns], lines=self.lines[kept])


def of_numbers(name: str | None, numbers: Vector, place: int = 0) -> Column:
    return Column(name, numbers, np.zeros(len(numbers), dtype=bool), partial(map, cells.spelled, numbers), place)


def from_array(array: Matrix, names: Sequence[str] | None = None) -> Table:
    by_column = array.reshape(len(array), -1).T
    columns = [of_numbers(names[j] if names else None, numbers, j) for j, numbers in enumerate(by_column)]
    return Table(columns, np.arange(len(array)) + 1, "Row")
