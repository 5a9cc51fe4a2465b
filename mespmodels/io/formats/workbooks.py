"""Workbooks: .xlsx by openpyxl, and .xls and .ods by calamine. Cells keep their types, and no formula is evaluated."""

import io
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import islice

import numpy as np

from mespmodels.formulations.core.errors import InputError, unknown
from mespmodels.io import cells, extras, source
from mespmodels.io.dataset import Options, Remarks
from mespmodels.io.formats import footer, layout, sheet_xml, typed
from mespmodels.io.formats.heading import is_heading
from mespmodels.io.formats.sheet_xml import Unseen, address
from mespmodels.io.formats.stored import reading
from mespmodels.io.table import Table
from mespmodels.text import counted, listed


class Book(ABC):
    visible: dict[str, bool]  # for each sheet

    @abstractmethod
    def __init__(self, content: bytes) -> None: ...

    @abstractmethod
    def rows(self, sheet: str) -> Iterator[list[object]]:
        """From the sheet's first row and column."""

    def unseen(self, sheet: str) -> Unseen:
        return Unseen()


class Xlsx(Book):
    def __init__(self, content: bytes) -> None:
        from openpyxl import load_workbook

        with reading("it as .xlsx"):
            pages = load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
        self._content, self._pages = content, {page.title: page for page in pages}
        self.visible = {page.title: page.sheet_state == "visible" for page in pages}

    def rows(self, sheet: str) -> Iterator[list[object]]:
        # The stated dimensions may be wrong, and count cells that have only a format.
        self._pages[sheet].reset_dimensions()
        height, width = sheet_xml.extent(self._content, sheet)
        source.require_cells((height or 0) * (width or 0), bytes_each=sheet_xml.CELL_BYTES)
        for row in self._pages[sheet].iter_rows(max_row=height, max_col=width):
            # A code may be stored as a number, and owe its leading zeros to a format such as 00000.
            yield [
                str(cell.value).zfill(len(cell.number_format))
                if type(cell.value) is int and re.fullmatch("00+", cell.number_format)
                else cell.value
                for cell in row
            ]

    def unseen(self, sheet: str) -> Unseen:
        return sheet_xml.in_xlsx(self._content, sheet)


class Xls(Book):
    suffix = ".xls"

    def __init__(self, content: bytes) -> None:
        extras.require(f"Reading a workbook ({self.suffix})", "python_calamine")
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

        with reading(f"it as {self.suffix}"):
            self._book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [sheet for sheet in self._book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        self.visible = {sheet.name: sheet.visible == SheetVisibleEnum.Visible for sheet in sheets}

    def rows(self, sheet: str) -> Iterator[list[object]]:
        return map(list, self._book.get_sheet_by_name(sheet).to_python(skip_empty_area=False))


class Ods(Xls):
    suffix = ".ods"

    def __init__(self, content: bytes) -> None:
        with reading("it as .ods"):
            self._unseen = sheet_xml.in_ods(content)  # first, since it checks the sheets' sizes
        super().__init__(content)

    def unseen(self, sheet: str) -> Unseen:
        return self._unseen[sheet]


def read(book: Book, options: Options, remarks: Remarks) -> Table:
    grid: list[list[object]] = []
    with reading("its sheets"):
        sheet, width = _chosen(book, options.sheet or options.variable), 0
        for row in book.rows(sheet):
            grid.append(row)
            width = max(width, len(row))
            if len(grid).bit_count() == 1:  # whenever the rows have doubled
                source.require_cells(width * len(grid), bytes_each=sheet_xml.CELL_BYTES)
        unseen = book.unseen(sheet)
    if len(book.visible) > 1:
        remarks.notes.append(f"sheet {sheet!r}")
    for i, j in unseen.uncalculated:
        grid += [[] for _ in range(i + 1 - len(grid))]
        grid[i] += [None] * (j + 1 - len(grid[i]))
        grid[i][j] = cells.UNCALCULATED
    table = _table([[]] * options.skip + grid[options.skip :], options, remarks)
    _warn(table, grid, unseen, remarks)
    return table


def _chosen(book: Book, sheet: str | None) -> str:
    if sheet is not None:
        if sheet not in book.visible:
            raise unknown("sheet", sheet, book.visible)
        return sheet
    shown = [title for title, visible in book.visible.items() if visible]
    tables = [title for title in shown if len(shown) > 1 and _holds_table(book, title)] or shown[:1]
    if len(tables) > 1:
        raise InputError(
            f"Several sheets hold tables: {listed(map(repr, tables), 20)}. Choose one with --sheet, "
            "or for a side table as FILE:SHEET."
        )
    return tables[0]


def _holds_table(book: Book, sheet: str) -> bool:
    """Whether several rows have numbers or formulas, unlike a cover or a sheet of notes."""
    rows = islice(book.rows(sheet), 60)
    numbered = sum(any(str(cell)[-1:].isdigit() for cell in row) for row in rows)
    return numbered >= 3 or len({i for i, _ in book.unseen(sheet).uncalculated}) >= 3


def _table(grid: list[list[object]], options: Options, remarks: Remarks) -> Table:
    width = max(map(len, grid), default=0)
    every_row = (
        layout.Row(line, [*map(cells.spelled, row), *[""] * (width - len(row))]) for line, row in enumerate(grid, 1)
    )
    rows = layout.table_rows(list(islice((row for row in every_row if row.filled), layout.SAMPLE_ROWS)), remarks)
    headed = is_heading(rows, options.decimal or ".", options)
    if headed and len(rows) == 1:
        raise InputError("It has a heading but no rows of numbers. Check that it is the right sheet.")
    first = rows[headed].line
    body = grid[first - 1 :]
    names = [*(rows[0].cells if headed else []), *[""] * width]
    columns = [
        typed.column(names[j] or None, [row[j] if j < len(row) else None for row in body], options, j)
        for j in range(width)
    ]
    gaps = np.array([any(isinstance(cell, str) and cell.strip(" -") for cell in row) for row in body])
    return footer.trimmed(Table(columns, np.arange(len(body)) + first, "Row"), gaps, rows[headed:], remarks)


def _warn(table: Table, grid: list[list[object]], unseen: Unseen, remarks: Remarks) -> None:
    lines = set(table.lines.tolist())
    if unseen.uncalculated:
        remarks.warnings.append(
            f"Formulas with no stored value: {listed(address(i, j) for i, j in unseen.uncalculated)}. "
            "A spreadsheet stores them when it saves the workbook."
        )
    if rows := [i + 1 for i in unseen.hidden_rows if i + 1 in lines]:
        remarks.warnings.append(
            f"{counted(len(rows), 'hidden row')} read like the rest: {listed(rows)}. Delete any that should not count."
        )
    if columns := [j for j in unseen.hidden_columns if any(j < len(row) and row[j] for row in grid)]:
        remarks.warnings.append(
            f"{counted(len(columns), 'hidden column')} read like the rest: "
            f"{listed(address(0, j)[:-1] for j in columns)}. --drop leaves columns out."
        )
    as_text = [
        f"{address(line - 1, j)} ({cell!r})"
        for line in table.lines
        for j, cell in enumerate(grid[line - 1])
        if isinstance(cell, str) and "," in cell and cells.is_number(cells.tidy(cell))
    ]
    if as_text:
        remarks.warnings.append(f"Text that was read as a number: {listed(as_text, 4)}. Check those cells.")
