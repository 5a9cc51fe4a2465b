"""R's .rda and .rds: the matrices, data frames and places at any depth of lists, environments, slots and attributes."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mespmodels.formulations.core.arrays import Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.io import cells, extras
from mespmodels.io.dataset import Options, Remarks
from mespmodels.io.formats import containers, r_spatial, r_values, shapes, typed
from mespmodels.io.formats.containers import Piece
from mespmodels.io.formats.r_values import NULL, Value
from mespmodels.io.formats.stored import Content, Stored, dense, reading
from mespmodels.io.table import Column, Table, of_numbers
from mespmodels.text import listed

_SECONDS = {"Date": 86400, "POSIXct": 1}
_OTHER_TIMES = ("yearmon", "yearqtr", "dates", "times", "ITime", "hms", "nanotime")
# What R, dplyr, readr and sf keep about an object's own structure.
_STRUCTURE = frozenset("names dim dimnames row.names class levels groups vars labels indices problems spec crs".split())
_Found = Iterator[tuple[str, Stored]]


def is_r_data(content: bytes) -> bool:
    serialized = rb"|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n"
    return bool(re.match(r_values.WORKSPACE + serialized, content))


def contents(content: bytes, options: Options, remarks: Remarks) -> dict[str, Stored]:
    extras.require("Reading an R data file", "rdata")
    workspace, reader = bool(re.match(r_values.WORKSPACE, content)), _Reader(options, remarks)
    with reading("it as R data"):
        value = r_values.parse(content, options.encoding)
        found = dict(reader.in_list("", value, loose=True) if workspace else reader.found("", value))
    if not found:
        names = [name for name, _ in value.members] if workspace else value["class"].texts
        raise InputError(
            f"It holds no matrix or data frame{': only ' + listed(names) if names else ''}. "
            "In R, convert the object with as.matrix or as.data.frame, and save that."
        )
    return found


@dataclass(frozen=True)
class _Reader:
    options: Options
    remarks: Remarks

    def found(self, path: str, value: Value) -> _Found:
        own = dict(self._in_value(path, value))
        name = path or containers.WHOLE
        is_s4 = value.data is None and value.items is None
        attached = {} if own and (is_s4 or value.inherits("sfc")) else dict(self._attached(name, value, is_s4))
        # An attribute of an array or a table describes it, unless it is the larger.
        if name in own and not own[name].gathered:
            minor = [key for key, item in attached.items() if item.size <= own[name].size]
            if unused := [f"{key} ({attached.pop(key).description})" for key in minor if key != self.options.variable]:
                own[name] = replace(own[name], loader=partial(self._without, own[name], unused))
        yield from (own | attached).items()

    def _attached(self, path: str, value: Value, is_s4: bool) -> _Found:
        """Only its class says what a slot or an attribute means, so none is taken unasked."""
        for name, member in value.attributes.items():
            if name not in _STRUCTURE or is_s4:
                for inner, item in self.found(f"{path}@{name}", member):
                    if is_s4 or item.is_wide:
                        yield inner, replace(item, by_name=True)

    def _without(self, item: Stored, attributes: list[str]) -> Content:
        self.remarks.notes.append(f"attribute {listed(attributes)} not used")
        return item.loader()

    def _in_value(self, path: str, value: Value) -> _Found:
        name = path or containers.WHOLE
        if value.inherits("data.frame") and value.items:
            yield from self._in_frame(path, value)
        elif value.inherits("sfc"):
            yield name, Stored((value.length, 2), partial(self._sf, NULL, value), placed=True)
        elif r_spatial.is_sp(value):
            shape = r_spatial.count(value), value["data"].length + 2
            yield name, Stored(shape, partial(self._sp, value), placed=True)
        elif value.inherits("dist") and value["Size"].length:
            yield name, Stored((int(value["Size"].numbers[0]),) * 2, partial(self._distances, value))
        elif value["Dim"].length == 2 and value["class"].length:
            yield name, Stored(tuple(map(int, value["Dim"].texts)), partial(self._of_package_matrix, value))
        elif value.is_numeric and value.length:
            headings = _dimnames(value["dimnames"])[1]
            yield name, Stored(value.shape, partial(self._array, value), shapes.name_a_place(headings))
        elif value.items is not None and not value.inherits("POSIXlt"):
            yield from self.in_list(path, value)

    def in_list(self, path: str, value: Value, *, loose: bool = False) -> _Found:
        """Under the names that R would use: fit$cov, and fits[[2]] for a member with no name of its own."""
        inner = [each for member_path, member in _paths(path, value) for each in self.found(member_path, member)]
        pieces = [
            Piece(name, member.length, member.is_numeric, partial(self._column, name, member))
            for name, member in value.members
            if member.data is not None and max(member.shape) == member.length
        ]
        yield from containers.tables(path, pieces, [item for _, item in inner], loose=loose).items()
        yield from inner

    def _in_frame(self, path: str, frame: Value) -> _Found:
        """A column may be a matrix, as spectra are kept, or a list. Those are candidates beside the frame."""
        names = [name for name, _ in frame.members]
        geometry = [member for _, member in frame.members if member.inherits("sfc")]
        geometry = [frame.member(name) for name in frame["sf_column"].texts if name in names] or geometry
        nested = [(name, member) for name, member in _paths(path, frame) if _width(member) > 1]
        plain = sum(member.is_numeric and _width(member) == 1 for _, member in frame.members)
        width = sum(_width(member) for _, member in frame.members)
        load = partial(self._sf, frame, geometry[0]) if geometry else partial(self._frame, frame)
        placed, design = bool(geometry) or shapes.name_a_place(names), self.options.kind == "design"
        # One column of numbers beside a matrix is its response.
        spare = bool(nested) and plain < 2 and not design
        yield path or containers.WHOLE, Stored((_height(frame), width + bool(geometry)), load, placed, spare)
        for name, member in nested:
            for inner, item in self.found(name, _with_row_names(member, frame)):
                yield inner, replace(item, auxiliary=item.auxiliary or design)

    def _frame(self, frame: Value) -> Table:
        if not _height(frame):
            raise InputError("Its table is empty. Check that it is the right file.")
        return Table(self._columns(frame), np.arange(_height(frame)) + 1, "Row")

    def _sf(self, frame: Value, geometry: Value) -> Table:
        found, crs = r_spatial.of_sf(geometry)
        return shapes.to_table(self._columns(frame), found, crs, self.options, self.remarks, columns_first=True)

    def _sp(self, value: Value) -> Table:
        return shapes.to_table(self._columns(value["data"]), *r_spatial.of_sp(value), self.options, self.remarks)

    def _columns(self, frame: Value) -> list[Column]:
        columns = [column for name, member in frame.members for column in self._spread(name, member, _height(frame))]
        return self._keyed(_row_names(frame), columns)

    def _keyed(self, row_names: list[str], columns: list[Column]) -> list[Column]:
        """Row names that do more than count become the first column."""
        if row_names not in (list(map(str, range(start, len(row_names) + start))) for start in (0, 1)):
            columns = [replace(typed.column(None, row_names, self.options), declared="label"), *columns]
        return [replace(column, place=j) for j, column in enumerate(columns)]

    def _spread(self, name: str, value: Value, height: int) -> Iterator[Column]:
        """The columns that one member of a data frame prints as."""
        if value.inherits("data.frame"):
            for own, member in value.members:
                yield from self._spread(f"{name}.{own}", member, height)
        elif value.data is not None and value.length != height:
            headings = _dimnames(value["dimnames"])[1] or range(1, _width(value) + 1)
            for heading, data in zip(headings, value.data.reshape(-1, height), strict=True):
                yield self._column(f"{name}.{heading}", replace(value, data=data, attributes={}))
        elif value.inherits("POSIXlt"):
            parts = (value.member(part).numbers for part in ("year", "yday", "hour", "min", "sec"))
            yield replace(
                of_numbers(name, np.column_stack(list(parts)) @ (366 * 86400, 86400, 3600, 60, 1)), declared="time"
            )
        elif value.items is not None and not value.inherits("sfc"):
            single = [
                item.cells[0] if len(item.cells) == 1 else "(a list)" if item.length else None for item in value.items
            ]
            yield typed.column(name, single, self.options)
        elif value.data is not None:
            yield self._column(name, value)

    def _column(self, name: str, value: Value) -> Column:
        import pandas as pd

        assert value.data is not None
        if value.inherits("factor"):
            levels = value["levels"].cells
            series = pd.Series(
                [None if code is None else levels[int(str(code)) - 1] for code in value.cells], dtype="category"
            )
        elif seconds := next((each for kind, each in _SECONDS.items() if value.inherits(kind)), 0):
            series = pd.Series(dense(value.data) * seconds).astype("datetime64[s]")
        elif value.data.dtype.kind in "fc":
            series = pd.Series(dense(value.data))
        else:
            series = pd.Series(value.cells, dtype="Int64" if value.data.dtype.kind == "i" else object)
        column = typed.of_series(name, series, self.options)
        return replace(column, declared="time") if value.inherits(*_OTHER_TIMES) else column

    def _labelled(self, numbers: Matrix, rows: list[str], headings: list[str]) -> Content:
        if numbers.ndim != 2 or not (rows or headings):
            return numbers
        numbers = typed.without_marks(numbers, self.options)
        columns = [of_numbers(cells.tidy(headings[j]) if headings else None, each) for j, each in enumerate(numbers.T)]
        return Table(self._keyed(rows, columns), np.arange(len(numbers)) + 1, "Row")

    def _array(self, value: Value) -> Content:
        return self._labelled(value.numbers, *_dimnames(value["dimnames"]))

    def _distances(self, value: Value) -> Content:
        D = np.zeros((int(value["Size"].numbers[0]),) * 2)
        D[np.triu_indices(len(D), 1)] = value.numbers
        return self._labelled(D + D.T, value["Labels"].texts, value["Labels"].texts)

    def _of_package_matrix(self, value: Value) -> Content:
        """The general, symmetric and diagonal classes of the package Matrix."""
        kind, x = value["class"].texts[0], value["x"].numbers
        M: Matrix = np.zeros(tuple(map(int, value["Dim"].texts)))
        upper = value["uplo"].texts == ["U"]
        if re.fullmatch("d[gs][CT]Matrix", kind):
            starts = value["p"].numbers.astype(int)
            columns = np.repeat(np.arange(M.shape[1]), np.diff(starts)) if len(starts) else value["j"].numbers
            np.add.at(M, (value["i"].numbers.astype(int), columns.astype(int)), x)
        elif re.fullmatch("(dge|dsy|dpo|cor)Matrix", kind):
            M = x.reshape(M.shape, order="F")
        elif re.fullmatch("(dsp|dpp|cop|pcor)Matrix", kind):
            M.T[(np.tril_indices if upper else np.triu_indices)(len(M))] = x
        elif kind == "ddiMatrix":
            np.fill_diagonal(M, x if len(x) else 1)
        else:
            raise InputError(f"It is a {kind}, which is not read. In R, convert it with as.matrix, and save that.")
        rows, headings = _dimnames(value["Dimnames"])
        if value["uplo"].length:
            half = np.triu(M) if upper else np.tril(M)
            M[:] = half + half.T - np.diag(np.diagonal(half))
            rows, headings = rows or headings, headings or rows
        return self._labelled(M, rows, headings)


def _paths(path: str, value: Value) -> list[tuple[str, Value]]:
    counts = Counter(name for name, _ in value.members)
    return [
        (f"{path}${name}".removeprefix("$") if name and counts[name] == 1 else f"{path}[[{k}]]", member)
        for k, (name, member) in enumerate(value.members, 1)
    ]


def _dimnames(names: Value) -> tuple[list[str], list[str]]:
    rows, headings, *_ = *(names.items or []), NULL, NULL
    return rows.texts, headings.texts


def _row_names(frame: Value) -> list[str]:
    """R stores the names 1 to n as NA and -n."""
    return [] if frame["row.names"].cells[:1] == [None] else frame["row.names"].texts


def _height(frame: Value) -> int:
    names = frame["row.names"]
    return abs(int(names.numbers[1])) if names.cells[:1] == [None] else names.length


def _width(member: Value) -> int:
    if member.inherits("data.frame"):
        return sum(_width(inner) for _, inner in member.members)
    return 1 if member.data is None else member.length // max(member.shape[0], 1)


def _with_row_names(member: Value, frame: Value) -> Value:
    """A matrix column's rows go by the frame's row names, or by its only column of distinct text."""
    texts = [each for _, each in frame.members if each.data is not None and each.data.dtype.kind == "O"]
    texts = [each for each in texts if len(set(each.texts)) == each.length == _height(frame)]
    named = frame["row.names"].data is not None and not frame["row.names"].is_numeric
    rows, columns, *_ = *(member["dimnames"].items or []), NULL, NULL
    rows = frame["row.names"] if named else texts[0] if len(texts) == 1 else rows
    return replace(member, attributes=member.attributes | {"dimnames": Value(items=[rows, columns])})
