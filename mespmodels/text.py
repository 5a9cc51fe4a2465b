"""Users' text made safe for each place that it is shown."""

import html
import math
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any


def printable(text: object) -> str:
    """With control characters spelled out, so that they cannot steer a terminal."""
    return "".join(
        ascii(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") or "\u202a" <= character <= "\u202e"
        else character
        for character in str(text)
    )


def for_html(text: object) -> str:
    # Notebooks typeset whatever stands between two dollar signs of one element.
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def for_plot(text: object) -> str:
    return printable(text).replace("$", r"\$")


def for_spreadsheet(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    risky = isinstance(cell, str) and (cell.lstrip().startswith(("=", "+", "-", "@")) or cell[:1] in ("\t", "\r"))
    return f"'{cell}" if risky else cell


def from_spreadsheet(cell: Any) -> Any:
    """Without the apostrophe that `for_spreadsheet` adds."""
    return cell[1:] if isinstance(cell, str) and cell and for_spreadsheet(cell[1:]) == cell else cell


def listed(items: Iterable[object], most: int = 8) -> str:
    names = [printable(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def html_table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    head = "".join(f"<th>{for_html(cell)}</th>" for cell in header)
    body = "".join("<tr>" + "".join(f"<td>{for_html(cell)}</td>" for cell in row) + "</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def jsonable(value: Any) -> Any:
    """The value in the types of strict JSON: no NaN and no infinity."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): jsonable(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
