"""What the libraries for workbooks pass over: hidden rows and columns, and formulas that were never calculated."""

import io
import re
import zipfile
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, fromstring, iterparse

from mespmodels.io import source

CELL_BYTES = 100  # of a cell held as a Python object, and then as a number
_TRUE = ("1", "true")
_MOST_HIDDEN = 2**20  # the rows of a sheet
_FILLED_CELL = re.compile(
    rb"""<(?:\w+:)?c(?=[\s>])(?=[^>]*+(?<!/)>\s*<[^/])(?:[^>]*?\sr=["'](?P<column>[A-Z]+)(?P<row>\d+))?"""
)


@dataclass
class Unseen:
    """Rows and columns count from 0."""

    hidden_rows: list[int] = field(default_factory=list)
    hidden_columns: list[int] = field(default_factory=list)
    uncalculated: list[tuple[int, int]] = field(default_factory=list)


def address(row: int, column: int) -> str:
    letters = ""
    while column >= 0:
        letters, column = chr(ord("A") + column % 26) + letters, column // 26 - 1
    return f"{letters}{row + 1}"


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _attributes(element: Element) -> dict[str, str]:
    return {name.rpartition("}")[2]: value for name, value in element.items()}


def _book_and_page(content: bytes, sheet: str) -> tuple[Element, bytes]:
    archive = zipfile.ZipFile(io.BytesIO(content))
    book = fromstring(archive.read("xl/workbook.xml"))
    link = next(_attributes(entry)["id"] for entry in book.iterfind(".//{*}sheet") if entry.get("name") == sheet)
    links = fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(entry.attrib["Target"] for entry in links if entry.get("Id") == link)
    return book, archive.read(target[1:] if target.startswith("/") else f"xl/{target}")


def extent(content: bytes, sheet: str) -> tuple[int, int] | tuple[None, None]:
    """The last row and column with a value or a formula, from 1; None if the cells do not give their addresses."""
    from openpyxl.utils.cell import column_index_from_string

    height, letters = 1, {b"A"}
    for cell in _FILLED_CELL.finditer(_book_and_page(content, sheet)[1]):
        if cell["row"] is None:
            return None, None
        height = max(height, int(cell["row"]))
        letters.add(cell["column"])
    return height, max(column_index_from_string(each.decode()) for each in letters)


def in_xlsx(content: bytes, sheet: str) -> Unseen:
    from openpyxl.utils.cell import coordinate_to_tuple

    (book, page), unseen = _book_and_page(content, sheet), Unseen()
    if not re.search(rb"hidden=.[1t]|<(\w+:)?f[ >]", page):
        return unseen
    row, zeros, calculated = -1, [], False
    for _, element in iterparse(io.BytesIO(page)):
        if _tag(element) == "col" and element.get("hidden") in _TRUE:
            unseen.hidden_columns += range(int(element.attrib["min"]) - 1, min(int(element.attrib["max"]), 2**14))
        elif _tag(element) == "row":
            row = int(element.get("r", row + 2)) - 1
            unseen.hidden_rows += [row] if element.get("hidden") in _TRUE else []
            for place, cell in enumerate(element):
                if cell.find("{*}f") is not None:
                    column = coordinate_to_tuple(cell.attrib["r"])[1] - 1 if "r" in cell.attrib else place
                    value = cell.findtext("{*}v")
                    if value is None or (not value and cell.get("t") != "str"):
                        unseen.uncalculated.append((row, column))
                    elif value == "0":
                        zeros.append((row, column))
                    else:
                        calculated = True
            element.clear()
    # Some writers store 0 for every formula, and ask the spreadsheet to calculate on opening.
    if not calculated and any(entry.get("fullCalcOnLoad") in _TRUE for entry in book.iterfind("{*}calcPr")):
        unseen.uncalculated += zeros
    return unseen


def in_ods(content: bytes) -> dict[str, Unseen]:
    sheets, unseen, row, column, width = {}, Unseen(), 0, 0, 0
    for _, element in iterparse(io.BytesIO(zipfile.ZipFile(io.BytesIO(content)).read("content.xml"))):
        if _tag(element) not in ("table", "table-row", "table-column"):
            continue
        given = _attributes(element)
        hidden = given.get("visibility", "visible") != "visible"
        if _tag(element) == "table":
            sheets[given.get("name", "")], unseen, row, column, width = unseen, Unseen(), 0, 0, 0
        elif _tag(element) == "table-column":
            repeats = int(given.get("number-columns-repeated", 1))
            unseen.hidden_columns += range(column, min(column + repeats, 2**14)) if hidden else []
            column += repeats
        else:
            repeats, place, reach = int(given.get("number-rows-repeated", 1)), 0, 0
            for cell in map(_attributes, element):
                if "formula" in cell and not cell.keys() & {"value", "date-value", "string-value", "boolean-value"}:
                    unseen.uncalculated += [(row, place)] if cell.get("value-type") != "string" else []
                place += int(cell.get("number-columns-repeated", 1))
                reach = place if cell.keys() & {"value-type", "formula"} else reach
            if reach:
                width = max(width, reach)
                source.require_within(row + repeats, source.MOST_ROWS, "rows")
                source.require_cells((row + repeats) * width, bytes_each=CELL_BYTES)
                unseen.hidden_rows += range(row, min(row + repeats, _MOST_HIDDEN)) if hidden else []
            row += repeats
        element.clear()
    return sheets
