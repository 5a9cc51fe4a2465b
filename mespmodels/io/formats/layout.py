"""Where the table is in a text file: its delimiter, and the lines above and below it that are not data."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from mespmodels.formulations.core.errors import InputError
from mespmodels.io import angles, cells
from mespmodels.io.dataset import Remarks

SAMPLE_ROWS = 200
SAMPLE_BYTES = 400_000
_DELIMITERS = ("\t", ";", "|", ",", None)  # None is any run of spaces
_WORDS = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_NAMED = {"tab": "\t", "\\t": "\t", "space": None, " ": None, "whitespace": None, "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class Row:
    line: int  # counted from 1
    cells: list[str]
    over_units: bool = False  # whether a row of units stood under it, so that it can only be the heading

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def extent(self) -> int:
        """How many cells it has, up to the last that is filled."""
        return len(self.cells) - next((k for k, cell in enumerate(reversed(self.cells)) if cell), len(self.cells))

    @cached_property
    def numbers(self) -> int:
        return sum(cells.is_number(c) or c == cells.UNCALCULATED or angles.is_marked(c) for c in self.cells[:50])

    @property
    def missing(self) -> int:
        return sum(bool(cell) and cells.is_missing(cell) for cell in self.cells[:50])

    @property
    def is_gap(self) -> bool:
        """A row of data in which every value is written as missing."""
        return all(map(cells.is_missing, self.cells)) and not self.is_rule

    @property
    def is_rule(self) -> bool:
        return not any(cell.strip("-\u2013\u2014") for cell in self.cells)

    @property
    def is_widths(self) -> bool:
        """The row under the heading of a USGS table, such as 5s 15s 20d 14n."""
        return len(self.cells) > 1 and all(re.fullmatch(r"\d+[sdn]", cell) for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        first = self.cells[0]
        return (
            first.startswith(("#", "%", "//", "```")) and not cells.is_missing(first) and not first.endswith(("!", "?"))
        )


def split_rows(text: str, delimiter: str | None, most: int | None = None) -> list[Row]:
    """The rows that are not blank: the first `most` of them, besides comments."""
    if delimiter is None:
        words = ([q.replace('""', '"') or bare for q, bare in _WORDS.findall(line)] for line in text.split("\n"))
        rows: Iterator[Row] = (Row(line, [cells.tidy(cell) for cell in row]) for line, row in enumerate(words, 1))
    else:
        rows = _delimited(text, delimiter)
    found, count = [], 0
    for row in rows:
        if row.filled:
            found.append(row)
            count += not row.is_comment
            if count == most:
                break
    return found


def _delimited(text: str, delimiter: str) -> Iterator[Row]:
    reader, line = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), 1
    with suppress(csv.Error):  # a field too long for csv means that this is not the delimiter
        for row in reader:
            yield Row(line, [cells.tidy(cell) for cell in row])
            line = reader.line_num + 1


def sample_of(content: bytes) -> str:
    """The first lines: some hundreds of kilobytes, and at least a few."""
    end = content.find(b"\n", SAMPLE_BYTES)
    while 0 <= end < 10 * SAMPLE_BYTES and content.count(b"\n", 0, end) < 8:
        end = content.find(b"\n", end + 1)
    return content[: end if end >= 0 else 10 * SAMPLE_BYTES].decode(errors="ignore")


def delimiter_of(sample: str, given: str | None) -> str | None:
    if given is not None:
        if given not in _NAMED and len(given) != 1:
            raise InputError(f"The delimiter must be one character, 'tab' or 'space', not {given!r}.")
        return _NAMED.get(given, given)
    if declared := re.match(r'"?sep=(.)"?\s*\n', sample):
        return declared[1]
    sample = re.sub(r"SRID=\d+;", "", sample)  # as PostGIS writes points

    def merit(delimiter: str | None) -> tuple[float, float]:
        """The share of the text that ends up in cells that are numbers, then the share of rows that are split."""
        if delimiter and delimiter not in sample:
            return -1.0, 0.0
        rows = [row for row in split_rows(sample[: SAMPLE_BYTES // 4], delimiter, 60) if not row.is_comment]
        split = sum(len(row.cells) > 1 for row in rows) / max(len(rows), 1)
        if delimiter in ("\t", ";", "|") and split > 0.6:
            return 2.0, split
        widths = [len(row.cells) for row in rows]
        # A heading with as many commas as the rows below it rules out decimal commas.
        even = delimiter == "," and len(rows) > 1 and len(set(widths)) == 1 and widths[0] > 1
        if even and not any(cells.is_number(word) for cell in rows[0].cells for word in cell.split()):
            return 1.5, split
        pieces = [cell for row in rows for cell in row.cells[:200]]
        # With spaces as the delimiter, "1,5" is a number only if some row has several.
        numeric = sum(len(cell) + 1 for cell in pieces if cells.is_number(cell) and (split > 0.5 or "," not in cell))
        return round(numeric / max(sum(len(cell) + 1 for cell in pieces), 1), 1) + 0.3 * (
            delimiter == "," and split > 0.6
        ), split

    best = max(_DELIMITERS, key=merit)
    if best == "\t":
        # Tabs and spaces may both part the columns, and then only the two together fit the heading.
        tabbed, spaced = (
            [r for r in split_rows(sample[: SAMPLE_BYTES // 4], d, 20) if not r.is_comment] for d in (best, None)
        )
        if tabbed and len(tabbed[0].cells) == 1 and len({len(row.cells) for row in spaced}) == 1:
            return None
    return best


def without_preamble(rows: list[Row]) -> list[Row]:
    """The rows from the heading, or else from the first row of data."""
    previous = [None, *rows]
    rows = [
        row
        for row, before in zip(rows, previous, strict=False)
        if not (row.is_widths and before and len(before.cells) == len(row.cells) and not before.is_comment)
    ]
    data = [row for row in rows if row.numbers and not row.is_comment]
    if not data:
        return [row for row in rows if not row.is_comment and row.filled >= min(2, max(r.filled for r in rows))]
    typical = Counter(row.filled for row in data).most_common()
    widest = max(width for width, count in typical if count == typical[0][1])
    ragged = typical[0][1] == 1 and len(data) > 2

    def is_data(row: Row) -> bool:
        return (
            not row.is_comment and row.numbers > 0 and (ragged or 2 * row.filled > widest or row.numbers == row.filled)
        )

    fewest = min(row.numbers for row in data[-3:])
    first = next((k for k, row in enumerate(rows) if is_data(row) and 2 * (row.numbers + row.missing) >= fewest), 0)
    if len(rows) > first + 2 and _numbers_over_units(rows, first):
        return [replace(rows[first], over_units=True), *(row for row in rows[first + 2 :] if not row.is_comment)]
    if apex := _apex(data):
        first = rows.index(apex)
    while first and _continues(rows[first - 1], rows[first]):
        first -= 1
    return _from_heading(rows, first)


def _numbers_over_units(rows: list[Row], k: int) -> bool:
    """Whether what passes for the first row of data is a heading, such as 1, 2, 3, with units under it."""
    names, units = rows[k].cells, rows[k + 1]
    if (
        units.numbers
        or units.is_gap
        or units.is_comment
        or 2 * units.filled <= rows[k].filled
        or not rows[k + 2].numbers
    ):
        return False
    # Readings, too, can have a row of words under them, such as <LOD. But they have a heading above, or no order.
    if k and not rows[k - 1].is_comment and rows[k - 1].filled >= rows[k].filled - 1 > 0:
        return False
    numbers = [cell.replace(",", ".") for cell in names if cells.is_number(cell)]
    values = [cells.number(cell, ".") or 0.0 for cell in numbers]
    ordered = len(values) > 2 and values in (sorted(values), sorted(values, reverse=True))
    worded = not any(cell.startswith(("<", ">")) or cells.is_date(cell) for cell in units.cells)
    return worded and len(set(values)) == len(values) and (ordered or all(map(str.isdecimal, numbers)))


def _continues(above: Row, row: Row) -> bool:
    """Whether a row with no numbers is data all the same: its readings are missing, or it is dated like the next."""
    dated = any(cells.is_date(a) and cells.is_date(b) for a, b in zip(above.cells[:5], row.cells, strict=False))
    alike = dated and len(above.cells) == len(row.cells) > 1 and 2 * above.filled > row.filled
    return not above.is_comment and (alike or above.is_gap or Row(0, above.cells[1:]).is_gap)


def _from_heading(rows: list[Row], first: int) -> list[Row]:
    # A row may be sparse because readings are missing, but then a full heading stands above it.
    reach, width = max(row.filled for row in rows[first : first + 60]), max(len(row.cells) for row in rows[first:])
    for k in range(first - 1, -1, -1):
        commented = rows[k].is_comment and (k < first - 1 or rows[k].numbers)
        names = _uncommented(rows[k])
        # There may be no headings over several columns of row names.
        beneath = zip(names.cells[:3], rows[first].cells, strict=False)
        corner = sum(
            not name and not cells.is_number(cell) and not cells.is_date(cell) and bool(cell) for name, cell in beneath
        )
        fits = names.filled >= reach - max(corner, 1) and len(names.cells) <= width + 1
        if fits and not commented and (names.filled > 1 or reach == 1):
            top = k
            while top and _is_units(rows[top]) and _stands_over(rows[top - 1], rows[top]):
                top -= 1
            if top < k:
                return [_uncommented(rows[top]), *rows[first:]]
            while k + 1 < first and not rows[k + 1].cells[0] and not rows[k + 1].numbers and _is_units(rows[k + 1]):
                k += 1
            return [names, *(row for row in rows[k + 1 :] if not row.is_comment)]
    # A few rows that are too long do not make a title of the heading that fits the others.
    if first and not (above := rows[first - 1]).is_comment and not above.numbers and above.filled == above.extent > 1:
        below = [row for row in rows[first:] if not row.is_comment]
        if 2 * sum(row.extent == above.extent for row in below) > len(below):
            return [above, *below]
    return [row for row in rows[first:] if not row.is_comment or len(row.cells) == len(rows[first].cells) > 1]


def _stands_over(above: Row, row: Row) -> bool:
    if above.is_comment:
        return row.is_comment and len(above.cells) == len(row.cells)
    return above.filled >= row.filled


def _apex(data: list[Row]) -> Row | None:
    """The first row of a lower triangle, which is too short to pass for data on its own."""
    # A sample may end in the middle of the last row, or in a note.
    for start in range(min(len(data) - 2, 4)):
        sizes = [row.filled for row in data[start:]]
        steps = sizes[:-1] if len(sizes) > 3 else sizes
        if sizes[0] <= 3 and steps == list(range(sizes[0], sizes[0] + len(steps))):
            return data[start]
    return None


def table_rows(every_row: list[Row], remarks: Remarks) -> list[Row]:
    rows = without_preamble(every_row) if every_row else []
    if not rows:
        raise InputError("It holds no table. Check that it is the right file.")
    if rows[0].line > every_row[0].line:
        remarks.notes.append(f"skipped the text above line {rows[0].line}")
    return rows


def _uncommented(row: Row) -> Row:
    """NumPy writes a heading as a comment."""
    if not row.cells[0].startswith("# ") and row.cells[0] != "#":
        return row
    first = row.cells[0][1:].strip()
    return Row(row.line, [first, *row.cells[1:]] if first else row.cells)


def _is_units(row: Row) -> bool:
    names = [cell for cell in row.cells if cell]
    return len(set(names)) < len(names) or all(cell[0] in "([" for cell in names)
