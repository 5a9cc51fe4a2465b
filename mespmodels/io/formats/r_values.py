"""R's objects as rdata parses them, with their attributes. No R code is run, and functions are never looked into."""

import re
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from mespmodels.formulations.core.arrays import Matrix
from mespmodels.io import source
from mespmodels.io.formats.stored import dense

if TYPE_CHECKING:
    from rdata.parser import RObject

WORKSPACE = rb"RD[XAB][23]\r?\n"
_UTF8, _LATIN1 = 8, 4  # the flags of a string


@dataclass(frozen=True, eq=False)
class Value:
    """An atomic vector has `data`, and a list or an environment `items`. An S4 object's slots are attributes."""

    data: NDArray[np.generic] | None = None
    items: list["Value"] | None = None
    attributes: dict[str, "Value"] = field(default_factory=dict)

    def __getitem__(self, attribute: str) -> "Value":
        return self.attributes.get(attribute, NULL)

    @property
    def length(self) -> int:
        return len(self.items or ()) if self.data is None else len(self.data)

    @property
    def cells(self) -> list[object]:
        """With None for NA."""
        return [] if self.data is None else list(self.data.tolist())

    @property
    def texts(self) -> list[str]:
        return ["" if cell is None else str(cell) for cell in self.cells]

    @property
    def is_numeric(self) -> bool:
        return self.data is not None and self.data.dtype.kind in "biufc" and not self.inherits("factor")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(int, self["dim"].texts)) or (self.length,)

    @property
    def numbers(self) -> Matrix:
        return dense([] if self.data is None else self.data).reshape(self.shape, order="F")

    @property
    def members(self) -> list[tuple[str, "Value"]]:
        """A name may be empty, or be there twice."""
        items = self.items or []
        return list(zip(self["names"].texts or [""] * len(items), items, strict=False))

    def member(self, name: str) -> "Value":
        return next((item for own, item in self.members if own == name), NULL)

    def inherits(self, *classes: str) -> bool:
        return not set(classes).isdisjoint(self["class"].texts)


NULL = Value()


def parse(content: bytes, encoding: str | None) -> Value:
    """A workspace comes as a list of its objects."""
    from rdata import parser

    expanded = 0

    def within_limits(kind: bytes, state: "RObject") -> object:
        """R stores 1:n as three numbers."""
        nonlocal expanded
        if kind.startswith(b"compact"):
            expanded += int(state.value[0])
            source.require_within(int(state.value[0]), source.MOST_ROWS, "rows")
            source.require_cells(expanded, "entries")
        return parser.DEFAULT_ALTREP_MAP[kind](state)

    try:
        parsed = parser.parse_data(
            content,
            extension=".rda" if re.match(WORKSPACE, content) else ".rds",
            altrep_constructor_dict={kind: partial(within_limits, kind) for kind in parser.DEFAULT_ALTREP_MAP},
        )
    except (KeyError, ValueError) as error:
        if isinstance(error, KeyError) or re.match(r"2[45]\d is not a valid", str(error)):  # kinds that rdata lacks
            raise NotImplementedError(f"an R object of the kind {str(error).split()[0]}") from None
        raise
    return _Converter(encoding or parsed.extra.encoding).value(parsed.object)


def _named(pairs: list[tuple[str, Value]]) -> Value:
    names = Value(np.array([name for name, _ in pairs], object))
    return Value(items=[item for _, item in pairs], attributes={"names": names})


@dataclass(frozen=True)
class _Converter:
    encoding: str | None
    entered: set[int] = field(default_factory=set)  # environments, which may be shared or hold themselves

    def value(self, stored: "RObject") -> Value:
        stored = stored.referenced_object or stored
        kind = stored.info.type.name
        if kind == "LIST":
            return _named(self._pairs(stored))
        if kind == "ENV" and id(stored) not in self.entered:
            self.entered.add(id(stored))
            chains = [stored.value.frame, *(stored.value.hash_table.value or ())]
            return _named(sorted((pair for chain in chains for pair in self._pairs(chain)), key=lambda pair: pair[0]))
        if kind == "PROM":  # an argument of a function, which has its value once it was used
            return self.value(stored.value[0])
        if kind not in ("LGL", "INT", "REAL", "CPLX", "STR", "VEC", "S4"):
            return NULL
        value = Value(attributes=dict(self._pairs(stored.attributes)))
        if kind == "VEC":
            return replace(value, items=list(map(self.value, stored.value)))
        if kind == "STR":
            return replace(value, data=np.array(list(map(self._text, stored.value)), object))
        if kind == "REAL" and value.inherits("integer64"):  # the bits of integers, stored as those of doubles
            return replace(value, data=np.ma.masked_equal(np.asarray(stored.value, "f8").view("i8"), -(2**63)))
        if kind == "REAL":  # R's NA is a NaN that signals
            return replace(value, data=np.where(np.isnan(stored.value), np.nan, stored.value))
        return replace(value, data=stored.value)

    def _pairs(self, link: "RObject | None") -> list[tuple[str, Value]]:
        pairs = []
        while link is not None and link.info.type.name == "LIST":
            symbol = link.tag and (link.tag.referenced_object or link.tag)
            pairs.append(((self._text(symbol.value) if symbol else None) or "", self.value(link.value[0])))
            link = link.value[1]
        return pairs

    def _text(self, stored: "RObject") -> str | None:
        if stored.value is None:
            return None
        encoding = "utf-8" if stored.info.gp & _UTF8 else "cp1252" if stored.info.gp & _LATIN1 else self.encoding
        try:
            return str(stored.value, encoding or "utf-8")
        except (UnicodeError, LookupError):  # an old file, saved on Windows, does not name its encoding
            return str(stored.value, "cp1252", "backslashreplace")
