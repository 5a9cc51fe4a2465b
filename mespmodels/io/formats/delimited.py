"""Text tables: CSV, TSV and columns between spaces."""

import io
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, repeat
from typing import TYPE_CHECKING

import numpy as np
from packaging.version import Version

from mespmodels.formulations.core.arrays import Flags, Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.io import cells, source
from mespmodels.io.dataset import Options, Remarks
from mespmodels.io.formats import fixed_width, footer, geo_eas, layout, typed
from mespmodels.io.formats.heading import is_heading
from mespmodels.io.table import Column, Table

if TYPE_CHECKING:
    import pandas as pd

MOST_COLUMNS = 100_000
SMALL_BYTES = 20_000_000


def read(text: bytes, options: Options, remarks: Remarks) -> Table | Matrix:
    if options.skip:
        text = b"\n" * options.skip + b"".join(text.split(b"\n", options.skip)[options.skip :])
    if options.kind in (None, "covariance") and (stream := _one_line(text)) is not None:
        return stream
    if options.header is not False and (found := geo_eas.heading_and_rows(layout.sample_of(text))):
        remarks.notes.append("Geo-EAS")
        return geo_eas.without_fill(_table(_Body(text, None, ".", found[0], found[1:]), options, remarks), remarks)
    delimiter = layout.delimiter_of(layout.sample_of(text), options.delimiter)
    touching = delimiter is None and fixed_width.has_touching_numbers(layout.sample_of(text))
    if touching and (aligned := _by_position(text, options, remarks)) is not None:
        return aligned
    trial = Remarks()
    body = _located(text, delimiter, options, trial)
    table = _table(body, options, trial)
    if table.uneven:
        if delimiter is None and (aligned := _by_position(text, options, remarks)) is not None:
            return aligned
        if body.heading is not None and not (body.is_triangle if delimiter is None else body.is_ragged):
            raise InputError(table.uneven)
    remarks.notes += trial.notes
    return table


def _by_position(text: bytes, options: Options, remarks: Remarks) -> Table | None:
    if (separated := fixed_width.with_tabs(text)) is None:
        return None
    remarks.notes.append("columns of fixed width")
    return _table(_located(separated, "\t", options, remarks), options, remarks)


def _one_line(text: bytes) -> Matrix | None:
    """A stream with no line breaks, which is too wide to treat as a table."""
    if len(text) < 10_000 or re.search(rb"\n\s*\S", text.lstrip()):
        return None
    try:
        numbers = np.array(text.translate(bytes.maketrans(b",;dD", b"  ee")).split(), dtype=float)
    except ValueError:
        return None
    has_decimal_commas = re.search(rb"\d,\d", text) and re.search(rb"\d[; \t]+[-\d]", text)
    return None if has_decimal_commas else numbers[None]


@dataclass(frozen=True)
class _Body:
    """The rows of data, of which `rows` are the first."""

    text: bytes
    delimiter: str | None
    decimal: str
    heading: layout.Row | None
    rows: list[layout.Row]

    @cached_property
    def start(self) -> int:
        start = 0
        for _ in range(self.rows[0].line - 1):
            start = self.text.index(b"\n", start) + 1
        return start

    @cached_property
    def lines(self) -> list[bytes]:
        return self.text[self.start :].split(b"\n")

    @cached_property
    def width(self) -> int:
        # A lower triangle is widest at its end.
        tail = self.text[max(self.start, len(self.text) - 2 * layout.SAMPLE_BYTES) :].decode(errors="ignore")
        last = [line for line in tail.rstrip().split("\n")[-4:] if sum(map(str.isalpha, line)) < len(line) / 3]
        ending = layout.split_rows("\n".join(last), self.delimiter)
        return max(len(row.cells) for row in [*self.rows, self.heading or self.rows[0], *ending])

    @property
    def is_triangle(self) -> bool:
        return set(np.diff([len(row.cells) for row in self.rows if _is_data(row)])) in ({1}, {-1})

    @property
    def is_ragged(self) -> bool:
        """Whether most rows have a length of their own, as in a triangle, whatever its gaps."""
        return self.is_triangle or len({len(row.cells) for row in self.rows}) > max(2, len(self.rows) / 2)

    def row(self, index: int) -> layout.Row | None:
        found = layout.split_rows(b"".join(self.lines[index : index + 1]).decode(errors="ignore"), self.delimiter)
        return layout.Row(self.rows[0].line + index, found[0].cells) if found else None

    def parsed(self, **how: object) -> "pd.DataFrame":
        import pandas as pd

        stream = io.BytesIO(self.text)
        stream.seek(self.start)
        plainly = {"header": None, "skipinitialspace": True, "skip_blank_lines": False, "keep_default_na": False}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                return pd.read_csv(stream, sep=self.delimiter or r"\s+", names=range(self.width), **plainly, **how)
        except pd.errors.ParserError as error:
            where = re.search(r"(?:line|row) (\d+)", str(error))
            line = f"line {int(where[1]) + self.rows[0].line - 1}" if where else "some line"
            raise InputError(
                f"Near {line} there are more cells than in the rows above, or a quote is not closed. Mend that line."
            ) from None

    @cached_property
    def as_written(self) -> "pd.DataFrame":
        return self.parsed(dtype=object)

    def text_of(self, j: int) -> list[str]:
        small = len(self.text) < SMALL_BYTES
        codes, distinct = (self.as_written if small else self.parsed(dtype=object, usecols=[j]))[j].factorize()
        return list(np.array([*map(cells.tidy, distinct), ""], object)[codes])


def _located(text: bytes, delimiter: str | None, options: Options, remarks: Remarks) -> _Body:
    sample = layout.split_rows(layout.sample_of(text), delimiter, layout.SAMPLE_ROWS)
    rows = layout.table_rows([row for row in sample if not row.cells[0].startswith("sep=")], remarks)
    decimal = options.decimal or cells.decimal_mark(
        (cell for row in rows[len(rows) > 1 :] for cell in row.cells[:100]), delimiter
    )
    heading = rows[0] if is_heading(rows, decimal, options) else None
    if heading is not None and len(rows) == 1:
        raise InputError(
            "It has a heading but no rows of numbers. Check that it is the right file, and its --delimiter."
        )
    return _Body(text, delimiter, decimal, heading, rows[heading is not None :])


def _table(body: _Body, options: Options, remarks: Remarks) -> Table:
    import pandas as pd

    count, width = body.text.count(b"\n", body.start) + 1, body.width
    source.require_within(count, source.MOST_ROWS, "rows")
    if width > MOST_COLUMNS + 50 and not options.transpose:
        raise InputError(
            f"It has {width:,} columns, beyond the limit of {MOST_COLUMNS:,} variables in a text file. "
            "If they are times, give --transpose; otherwise save it as NetCDF or .npy."
        )
    source.require_cells(count * width)
    # Before 3.1, pandas' default parser can be off in the last digit, and its exact one is slow.
    inexact = Version(pd.__version__) < Version("3.1") and len(body.text) < SMALL_BYTES
    exact = {"float_precision": "round_trip"} if inexact else {}
    frame = body.parsed(decimal=body.decimal, na_values=["", "NA", "NaN", "nan"], **exact)
    padded = {j for row in body.rows for j, cell in enumerate(row.cells[:200]) if cells.is_padded(cell)}
    columns = [
        replace(_column(series, body.decimal, options, partial(body.text_of, j)), place=j)
        for j, series in frame.items()
    ]
    columns = [replace(column, padded=True) if column.place in padded else column for column in columns]
    table = Table(columns, np.arange(len(frame)) + body.rows[0].line, uneven=_unevenness(body, columns))
    gaps = _gaps(body, columns)
    if body.heading is not None:
        table = _headed(table, body, body.heading.cells, gaps)
    return footer.trimmed(table, gaps, body.rows, remarks)


def _headed(table: Table, body: _Body, heading: list[str], gaps: Flags) -> Table:
    """R writes no heading over its row names, and whitespace cannot show a blank corner: then all rows are longer."""

    def named(names: list[str]) -> Table:
        columns = zip(table.columns, chain(names, repeat("")), strict=False)
        return replace(table, columns=[replace(column, name=name or None) for column, name in columns])

    width, plain = len(heading), named(heading)
    if all(c.is_empty for c in table.columns[width:]) and not any(any(row.cells[width:]) for row in body.rows):
        return plain
    # Notes and totals may have any length.
    data = np.isin(table.lines, footer.trimmed(plain, gaps, body.rows, Remarks()).lines)
    beyond = np.any([column.worded | ~np.isnan(column.numbers) for column in table.columns[width:]], axis=0)
    lines = set(table.lines[data][: 2 * layout.SAMPLE_ROWS].tolist())
    rows = [row for row in body.rows if row.line in lines and not row.is_comment]
    longer = [row for row in rows if any(row.cells[width:])]
    longer = longer or list(filter(None, map(body.row, np.flatnonzero(data & beyond)[:1].tolist())))
    if not longer:
        return plain
    unlike = [row for row in rows if len(row.cells) != width + 1]
    if not unlike:
        return named(["", *heading])
    if 2 * len(unlike) < len(rows):
        odd = unlike[0]
        fault = f"Line {odd.line} has {len(odd.cells)} cells where others have {width + 1}, with their row names."
    else:
        fault = f"Line {longer[0].line} has {len(longer[0].cells)} cells, but the heading has {width}."
    complaint = f"{fault} Mend that line or the heading, and quote any cell that holds the delimiter."
    corner = body.is_ragged and max(len(row.cells) for row in longer) == width + 1
    return replace(named([""] * corner + heading), uneven=table.uneven or complaint)


def _column(series: "pd.Series", decimal: str, options: Options, spell: Callable[[], list[str]]) -> Column:
    if series.dtype.kind in "iuf":
        numbers = typed.without_marks(series.to_numpy(dtype=float), options, decimal)
        return Column(None, numbers, np.zeros(len(series), dtype=bool), spell)
    codes, distinct = series.factorize()
    values = distinct.tolist()
    once = typed.column(None, [*values, None], replace(options, decimal=decimal))
    if codes.min() >= 0 and all(isinstance(value, str) for value in values):
        spell = lambda: list(np.array(once.text, object)[codes])  # noqa: E731
    return Column(None, typed.without_marks(once.numbers[codes], options, decimal), once.worded[codes], spell)


def _gaps(body: _Body, columns: list[Column]) -> Flags:
    """The rows that hold nothing but missing values, as opposed to blank lines."""
    gaps = np.ones(len(columns[0].numbers), dtype=bool)
    for column in columns:
        if gaps.any():
            gaps &= np.isnan(column.numbers) & ~column.worded
    for index in np.flatnonzero(gaps).tolist():
        gaps[index] = (row := body.row(index)) is not None and not row.is_rule
    return gaps


def _is_data(row: layout.Row) -> bool:
    return bool(row.numbers) and 2 * row.numbers >= len(row.cells[:50]) and not row.is_comment


def _unevenness(body: _Body, columns: list[Column]) -> str | None:
    """Spaces cannot show which cell of a short row is missing."""
    if body.delimiter is not None:
        return None
    rows = list(filter(_is_data, body.rows))
    sizes = [len(row.cells) for row in rows]
    usual = max(set(sizes), key=sizes.count, default=1)
    last = columns[usual - 1]
    # Beyond the sample, only a row that seems to lack its last cell can be short.
    later = (body.row(index) for index in np.flatnonzero(np.isnan(last.numbers) & ~last.worded).tolist())
    odd = next((row for row in rows if len(row.cells) != usual), None) or next(
        (row for row in later if row and len(row.cells) != usual and _is_data(row)), None
    )
    if odd is None:
        return None
    return (
        f"Line {odd.line} has {len(odd.cells)} cells between spaces where others have {usual}. "
        "Write NA for missing values and quote names that have spaces, or save the file as CSV."
    )
