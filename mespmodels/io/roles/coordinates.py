"""Which columns are coordinates, and their values. One that cannot be read is an error, never passed over."""

import re

import numpy as np

from mespmodels.formulations.core.arrays import Vector
from mespmodels.formulations.core.errors import InputError
from mespmodels.gate.headings import DECLARED, MENTIONED, by_heading
from mespmodels.gate.headings import LETTERED as LETTERED
from mespmodels.gate.headings import Axis as Axis
from mespmodels.gate.headings import Clue as Clue
from mespmodels.io import angles, cells
from mespmodels.io.roles import patterns
from mespmodels.io.table import Column, Table

_SIDES: dict[Axis, str] = {"latitude": "NS", "longitude": "EW"}
_PARTS = {60: "m|min|mins|minutes?", 3600: "s|sec|secs|seconds?"}
_NUMBER = r"([-+]?\d+\.?\d*(?:e[-+]?\d+)?)"
_POINT = re.compile(rf"(?:SRID=\d+;)?POINT\s*Z?\s*\(\s*{_NUMBER}\s+{_NUMBER}[^)]*\)|c\({_NUMBER},\s*{_NUMBER}\)", re.I)
_PAIR = re.compile(r"[(\[]?\s*([-+]?\d+\.\d+)\s*[,; ]\s*([-+]?\d+\.\d+)\s*[)\]]?")


def clue(column: Column) -> Clue | None:
    if column.declared in ("latitude", "longitude", "x", "y"):
        return Clue(column.declared, DECLARED)
    if _side_letters(column):
        return None
    headed, sides = by_heading(column.name or ""), set[str]()
    if column.is_text and all(map(angles.is_marked, words := column.words(10))):
        sides = {found.side for found in map(angles.angle, words) if found}
        if headed and headed.axis in ("x", "y"):
            headed = Clue("longitude" if headed.axis == "x" else "latitude", headed.strength)
    lettered = [Clue(axis, LETTERED) for axis, letters in _SIDES.items() if sides & set(letters)]
    return headed or (lettered[0] if lettered else None)


def _side_letters(column: Column) -> bool:
    words = {word.upper() for word in column.words()} if column.is_text else set()
    return bool(words) and (words <= {"N", "S", "NORTH", "SOUTH"} or words <= {"E", "W", "EAST", "WEST"})


def clues(table: Table) -> dict[Column, Clue]:
    found = {column: known for column in table.columns if (known := clue(column)) and not column.is_empty}
    # The word long means longitude only in a heading that mirrors a latitude's, as start_long does start_lat.
    mirrors = [
        ["long" if word == "lat" else word for word in cells.heading_words(column.name or "")]
        for column, known in found.items()
        if known == Clue("latitude", MENTIONED)
    ]
    for column in table.columns if mirrors else []:
        if cells.heading_words(column.name or "") in mirrors:
            found.setdefault(column, Clue("longitude", MENTIONED))
    return found


def _paired(found: dict[Column, Clue]) -> list[Column]:
    """Those whose partner is there too, on evidence that would not fit a variable."""
    firm = {c: k.axis for c, k in found.items() if k.strength != LETTERED or k.axis in _SIDES}
    pairs = [pair for pair in ({"x", "y"}, {"latitude", "longitude"}) if pair <= set(firm.values())]
    return [column for column, axis in firm.items() if any(axis in pair for pair in pairs)]


def paired(table: Table) -> list[Column]:
    return _paired(clues(table))


def evident(table: Table, rows_are_stations: bool) -> list[Column]:
    """The coordinates that cannot be variables. A bare x and y can, unless each row is a station."""
    found = clues(table)
    if rows_are_stations:
        return [column for column, known in found.items() if known.strength != LETTERED or known.axis in _SIDES]
    return [
        column
        for column in _paired(found)
        if column.declared or (found[column].strength != MENTIONED and len(cells.plain_name(column.name or "_")) != 1)
    ]


def projected(table: Table) -> list[Column]:
    """An x and a y as large as metres on a national grid."""
    pair = [column for column in table.columns if column.name in ("x", "y", "X", "Y")]
    return pair if len(pair) == 2 and min(map(patterns.size, pair)) > 1e4 else []


def best(table: Table, found: dict[Column, Clue], axis: Axis) -> Column | None:
    """The column with the strongest claim to an axis."""
    rivals = [column for column, known in found.items() if known.axis == axis]
    rivals = [c for c in rivals if not any(c in parts(table, other).values() for other in rivals)]
    rivals = [column for column in rivals if found[column].strength == min(found[c].strength for c in rivals)]
    if len(rivals) > 1:
        # Agencies publish decimal degrees beside degrees, minutes and seconds.
        decimal = [
            column for column in rivals if re.search("^dec|decimal|dec$|dd$", cells.plain_name(column.name or ""))
        ]
        if len(decimal) != 1:
            raise InputError(
                f"Several columns could be coordinates: {', '.join(map(table.title, rivals))}. Name two with --columns."
            )
        rivals = decimal
    return rivals[0] if rivals else None


def parts(table: Table, whole: Column) -> dict[int, Column]:
    """The columns of minutes (60) and seconds (3600) that belong to one of degrees."""
    stem = re.sub("(d|deg|degrees?)$", "", cells.plain_name(whole.name or ""))
    return {
        divisor: column
        for divisor, endings in _PARTS.items()
        for column in table.columns
        if stem and whole.is_whole and re.fullmatch(f"{stem}({endings})", cells.plain_name(column.name or ""))
    }


def side_column(table: Table, whole: Column, axis: Axis) -> Column | None:
    """A column of hemisphere letters: next to the angle, or headed as its own."""
    end = max(column.place for column in [whole, *parts(table, whole).values()])
    for column in table.columns:
        if _side_letters(column) and column.words(1)[0][0].upper() in _SIDES[axis]:
            plain = cells.plain_name(column.name or "")
            named = plain.startswith((axis[:3], "hem")) or plain in ("ns", "ew", "sn", "we")
            if named or (column.place == end + 1 and (not plain or plain.startswith("dir"))):
                return column
    return None


def degrees(table: Table, column: Column, axis: Axis) -> Vector:
    """NaN where the cell is missing."""
    values, limit = column.numbers.copy(), 90 if axis == "latitude" else 360
    for row, cell in enumerate(column.text):
        # 7d05 would pass for a number with a Fortran exponent.
        if column.worded[row] or (not np.isnan(values[row]) and re.fullmatch(r"[-+]?\d+[dD]\d+", cell)):
            if (found := angles.angle(cell)) is None:
                raise table.complaint(column, row, f"is not a {axis}. Write it as 51.93, 51.93N or 51°56'N.")
            if found.side not in _SIDES[axis]:
                raise table.complaint(column, row, f"has the wrong letter for a {axis}. Check the columns' order.")
            values[row] = found.degrees
    for divisor, part in parts(table, column).items():
        sixtieths = table.numbers([part])[:, 0]
        if (odd := (np.abs(sixtieths) > 60) | (np.isnan(sixtieths) & ~np.isnan(values))).any():
            raise table.complaint(part, int(odd.argmax()), "is not a number from 0 to 60. Mend that cell.")
        below = np.array([cell.startswith(("-", "\u2212")) for cell in column.text]) | (values < 0) | (sixtieths < 0)
        values = np.where(below, -1, 1) * (np.abs(values) + np.abs(sixtieths) / divisor)
    if (sides := side_column(table, column, axis)) is not None:
        letters = np.array([cell[:1].upper() for cell in sides.text])
        unsigned = ~np.isin(letters, list(_SIDES[axis])) | ((values < 0) & (letters == _SIDES[axis][0]))
        if (odd := unsigned & ~np.isnan(values)).any():
            raise table.complaint(sides, int(odd.argmax()), f"does not fit the {axis} beside it. Mend that cell.")
        values = np.where(letters == _SIDES[axis][1], -np.abs(values), values)
    elif re.search(rf"[\W_]({_SIDES[axis][1]}|south|west)\W*$", column.name or "", re.I) and not (values < 0).any():
        values = -values
    if (odd := np.abs(values) > limit).any():
        raise table.complaint(
            column,
            int(odd.argmax()),
            f"is not a {axis}, which lies from -{limit} to {limit}. Check the columns' order; write packed degrees "
            "such as 515620 as 51°56'20\"; give a mark for missing values to --na, or metres --no-geographic.",
        )
    return values


def system_of(points: Column) -> str | None:
    """The reference system that PostGIS writes before each point."""
    codes = {found[1] for cell in points.text if (found := re.match(r"SRID=([1-9]\d*);", cell, re.I))}
    if len(codes) > 1:
        raise InputError(
            f"Its points are in several reference systems: {', '.join(sorted(codes))}. Transform them to one."
        )
    return f"EPSG:{codes.pop()}" if codes else None


def split(column: Column) -> list[Column] | None:
    """The two numbers of a column of points: POINT (x y) as GIS programs write it, or "a, b"."""
    pattern = next((p for p in (_POINT, _PAIR) if column.is_text and p.fullmatch(column.words(1)[0])), None)
    if pattern is None:
        return None
    found = list(map(pattern.fullmatch, column.text))
    pairs = np.array([[*filter(None, f.groups())] if f else ["nan"] * 2 for f in found], dtype=float)
    spoiled = [cell if not f else "" for cell, f in zip(column.text, found, strict=True)]
    return [
        Column(
            f"{column.name or 'point'} {name}", numbers, column.worded & np.isnan(numbers), spoiled.copy, column.place
        )
        for name, numbers in zip("xy" if pattern is _POINT else "12", pairs.T, strict=True)
    ]
