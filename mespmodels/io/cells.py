"""What the text in one cell means: a number in some spelling, a missing value, a date, or a name."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

from mespmodels.formulations.core.errors import InputError
from mespmodels.gate.headings import heading_words as heading_words
from mespmodels.gate.headings import plain_name as plain_name

MISSING = frozenset(
    [
        "",
        "na",
        "n/a",
        "nan",
        "-nan",
        "null",
        "none",
        "#n/a",
        "#na",
        "<na>",
        "-",
        "--",
        ".",
        "?",
        "n.a.",
        "\u2013",
        "\u2014",
    ]
)

UNCALCULATED = "#UNCALCULATED!"  # stands for a formula that has no stored value
TOTALS = frozenset(["total", "totals", "sum", "mean", "average", "avg", "grandtotal", "subtotal", "summe"])

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?|[-+]?inf(inity)?", re.ASCII | re.IGNORECASE)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, '\u2019]\d{2,3})*[, '\u2019]\d{3}(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '\u2019]\d{3})+(,\d*)?"),
}
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"X?\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}\b.*|\d{{4}}-\d\d(-\d\dT.*)?|\d{{1,2}}:\d\d.*"
    rf"|(\d{{1,2}}[-/ .]*)?{_MONTH}[-/ ,]+\d{{1,4}}\b.*",
    re.IGNORECASE,
)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


def tidy(cell: str) -> str:
    """Without the spaces and invisible marks around it, and without Excel's ="..." wrapper."""
    cell = cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def spelled(value: object) -> str:
    """A typed cell as its owner would write it."""
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(float(value)).removesuffix(".0")
    return "" if value is None else tidy(value) if isinstance(value, str) else str(value).removesuffix(" 00:00:00")


def is_padded(cell: str) -> bool:
    return len(cell) > 1 and cell[0] == "0" and cell.isdecimal()


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell))


def is_month(cell: str) -> bool:
    return bool(re.fullmatch(_MONTH, cell, re.IGNORECASE))


def number(cell: str, decimal: str) -> float | None:
    """The value of a tidy cell, or None if it is not a number."""
    if not cell.isascii():
        if "\u00b2" in cell or "\u00b3" in cell:
            return None
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2013", "-")
    cell = cell.removeprefix("'")
    if cell[:1] == "(" and cell[-1:] == ")" and cell[1:2].isdigit():
        cell = f"-{cell[1:-1]}"
    elif cell[-1:] == "-" and cell[:1].isdigit():
        cell = f"-{cell[:-1]}"
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(rf"[^-+\d{decimal}]", "", cell)
    if decimal == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    return float(cell.lower().replace("d", "e")) if _PLAIN.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    """Under either decimal mark."""
    return number(cell, ".") is not None or number(cell, ",") is not None


def decimal_mark(cells: Iterable[str], delimiter: str | None) -> str:
    """The mark that the cells can only be read with. A sample like 1,234 alone settles nothing."""
    votes: dict[str, list[str]] = {".": [], ",": []}
    doubtful: dict[str, list[str]] = {".": [], ",": []}
    for cell in cells:
        if "," in cell or "." in cell:
            with_point, with_comma = number(cell, "."), number(cell, ",")
            if with_point is not None and with_comma is not None:
                doubtful["," if "," in cell else "."].append(cell)
            elif with_point is not None or with_comma is not None:
                votes["." if with_comma is None else ","].append(cell)
    mark, other = (",", ".") if len(votes[","]) > len(votes["."]) else (".", ",")
    # Outside semicolon files a point is a decimal point unless something says otherwise.
    if not votes[mark] and (open_cases := doubtful[","] or (doubtful["."] if delimiter == ";" else [])):
        raise InputError(
            f"The mark in {open_cases[-1]!r} could separate decimals or thousands. Give --decimal , or --decimal ."
        )
    # A few stray cells must not multiply all the others by a thousand.
    if len(doubtful[other]) > (10 * len(votes[mark]) if len(votes[mark]) > 1 else 2):
        raise InputError(
            f"If {votes[mark][0]!r} has the decimal mark, {doubtful[other][0]!r} and {len(doubtful[other]) - 1} "
            "more are thousands. Mend the odd cells, or give --decimal , or --decimal ."
        )
    return mark


def spelled_alike(names: Iterable[str]) -> list[str]:
    """The distinct names that differ from another only in case, width or a closing full stop."""
    plain = {name: unicodedata.normalize("NFKC", name).casefold().rstrip(".") for name in names}
    counts = Counter(plain.values())
    return [name for name, spelling in plain.items() if counts[spelling] > 1]


def loosely(label: str) -> str:
    """What remains of a label once R has made it a heading ("a b" is "a.b", "1" is "X1") or zeros are lost."""
    return re.sub(r"^x?0*(?=\d)", "", re.sub(r"[\W_]+", "", label.lower()))
