"""Whether the first row of a table holds names."""

from typing import Literal

import numpy as np

from mespmodels.formulations.core.errors import InputError
from mespmodels.io import angles, cells
from mespmodels.io.dataset import Options
from mespmodels.io.formats import layout

_KEY_NAMES = frozenset(
    ["date", "time", "datetime", "timestamp", "day", "year", "station", "site", "name", "id", "label"]
)


def is_heading(rows: list[layout.Row], decimal: str, options: Options) -> bool:
    if options.header is not None:
        return options.header
    scale = _as_scale(rows[:40], decimal, options)
    if rows[0].over_units or scale == "surely" or _has_names(rows, decimal, options):
        return True
    if scale == "perhaps":
        raise InputError(
            f"Line {rows[0].line} has numbers in order, unlike the lines below. "
            "Give --header if they are names, such as wavelengths, or --no-header."
        )
    return False


def _has_names(rows: list[layout.Row], decimal: str, options: Options) -> bool:
    first, below = rows[0].cells, [row.cells for row in rows[1:40]]
    marks = set(map(str, options.na))

    def is_word(cell: str) -> bool:
        if cell in marks or cells.is_missing(cell) or cell == cells.UNCALCULATED:
            return False
        return cells.number(cell, decimal) is None and not angles.is_marked(cell)

    if not below:
        return all(map(is_word, filter(None, first)))
    if rows[0].is_gap:
        return False
    # Factors and coordinates may all be text, so those tables need no number to show where their data begins.
    has_data = options.kind in ("design", "sites") or any(row.numbers for row in rows[1:])
    if any(map(is_word, first[len(first) > 1 :])) and not rows[0].numbers and has_data:
        return True
    # Decimals above decimals are data, even if a cell among them is spoiled.
    fractions = sum(not is_word(cell) and not cell.isdecimal() and not cells.is_missing(cell) for cell in first[:200])
    if 2 * fractions > len(first[:200]) and not is_word(below[0][0]) and cells.plain_name(first[0]) not in _KEY_NAMES:
        return False
    if not first[0] and {row[0] for row in below} <= set(first[1:]):
        return True
    under = [
        [row[j] for row in below if j < len(row) and not cells.is_missing(row[j])] for j in range(min(len(first), 200))
    ]
    if any(
        is_word(cell) and 2 * sum(map(is_word, column)) < len(column)
        for cell, column in zip(first, under, strict=False)
    ):
        return True
    # What is left are headings that are themselves numbers, such as station codes.
    codes = [cell for cell in first[1:] if cell]
    if len(set(codes)) < len(codes) or not codes or not all(map(str.isdecimal, codes)):
        return False
    if cells.plain_name(first[0]) in _KEY_NAMES or (not first[0] and len(under[0]) == len(below)) or _are_years(codes):
        return True
    if under[0] and all(map(cells.is_date, under[0])):
        return not cells.is_date(first[0])
    mirrored = [cells.number(row[0], decimal) for row in below[: len(codes)]] == [
        float(code) for code in codes[: len(below)]
    ]
    if mirrored or not first[0].isdecimal() or len(first) < 3:
        return False
    if list(map(int, first)) == list(range(int(first[0]), int(first[0]) + len(first))) and int(first[0]) <= 1:
        return True
    if all(2 * sum(map(str.isdecimal, column)) < len(column) for column in under):
        raise InputError(
            f"Line {rows[0].line} has whole numbers above columns of decimals. "
            "Give --header if they are names, or --no-header."
        )
    return False


def _as_scale(rows: list[layout.Row], decimal: str, options: Options) -> Literal["surely", "perhaps", "no"]:
    """Whether the first row is a scale, such as wavelengths: numbers in order, and unlike those below them."""
    if options.kind in ("covariance", "pairs", "distances", "sites") or len(rows) < 4:
        return "no"
    own = {j: n for j, cell in enumerate(rows[0].cells[:200]) if (n := cells.number(cell, decimal)) is not None}
    scale = np.array(list(own.values()))
    steps = np.diff(scale)
    if len(scale) < 3 or not np.isfinite(scale).all() or not ((steps > 0).all() or (steps < 0).all()):
        return "no"
    below = np.array([[cells.number("".join(r.cells[j : j + 1]), decimal) for j in own] for r in rows[1:]], dtype=float)
    # A matrix's first row may be in order too, but then it is also the first column.
    if np.allclose(scale[1 : len(rows)], below[: len(scale) - 1, 0], rtol=0.02):
        return "no"
    # A stream that is wrapped runs on in the next row.
    if (np.diff([scale[-1], *below[0]]) * steps[0] > 0).all():
        return "no"
    with np.errstate(invalid="ignore"):
        low, high = np.fmin.reduce(below), np.fmax.reduce(below)
        apart = np.mean(np.maximum(low - scale, scale - high) > 2 * (high - low)) > 0.6
        uneven = np.ptp(np.diff(np.vstack([scale, below])), axis=1) > 0.02 * np.abs(steps).min()
    even = not uneven[0] and uneven[1:].mean() > 0.5
    whole = all(rows[0].cells[j].isdecimal() for j in own)
    # Ratings and counts can step evenly by chance.
    return "surely" if apart and even else "perhaps" if apart or (even and len(scale) > 4 and not whole) else "no"


def _are_years(codes: list[str]) -> bool:
    first = int(codes[0][:5])
    return len(codes) > 3 and 1800 <= first <= 2100 and codes == [str(first + k) for k in range(len(codes))]
