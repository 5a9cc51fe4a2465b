"""MATLAB's .mat files: the numeric arrays at any depth of structs and cells. Objects are named, but not read."""

import io
import math
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import numpy as np
from numpy.typing import NDArray

from mespmodels.formulations.core.arrays import Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.io import extras, source
from mespmodels.io.dataset import Options
from mespmodels.io.formats import containers, hdf5, typed
from mespmodels.io.formats.containers import Piece
from mespmodels.io.formats.stored import Stored, dense, reading
from mespmodels.io.table import Column

if TYPE_CHECKING:
    import h5py

_NUMBERS = ("double", "single", "sparse", "logical", "int", "uint")
_WITHOUT_DATA = ("string", "categorical", "datetime", "duration", "calendarDuration", "missing", "function_handle")
_COMPRESSED, _OBJECT = 15, 17  # a type of element, and a class of array


@dataclass(frozen=True)
class _Records:
    """A struct is one record, and an array of structs several."""

    rows: list[dict[str, "_Value"]]


_Value = Stored | str | list["_Value"] | _Records | None  # an array, a text, a cell array, structs, or anything else


def classic(content: bytes, options: Options) -> dict[str, Stored]:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import varmats_from_mat

    def load(part: io.BytesIO, name: str) -> NDArray[np.generic]:
        found: NDArray[np.generic] = loadmat(part, variable_names=[name])[name]
        return found

    found: dict[str, _Value] = {}
    with reading("it as .mat"):
        whole = io.BytesIO(content)
        for part in [part for _, part in varmats_from_mat(whole)] if content.startswith(b"MATLAB") else [whole]:
            if part is not whole and (named := _name_and_class(part)):
                found[named[0]] = _object(named[1])
                continue
            for name, shape, kind in whosmat(part):
                if kind.startswith(_NUMBERS) and not name.startswith("__"):
                    found[name] = Stored(shape, partial(lambda *where: dense(load(*where)), part, name))
                elif kind in ("struct", "cell", "char") and _is_wanted(name, options):
                    source.require_cells(math.prod(shape), "entries")
                    found[name] = _from_scipy(load(part, name))
        return dict(_members("", found, options))


def _name_and_class(part: io.BytesIO) -> tuple[str, str] | None:
    """Of the part's one variable, if it is an object. SciPy cannot list those, because they have no shape."""
    content = bytes(part.getbuffer()[:4096])
    order, head = "<" if content[126:128] == b"IM" else ">", content[128:]
    if struct.unpack_from(f"{order}I", head)[0] == _COMPRESSED:
        head = zlib.decompressobj().decompress(head[8:], 4096)
    if len(head) < 24 or struct.unpack_from(f"{order}I", head, 16)[0] & 0xFF != _OBJECT:
        return None
    words, at = [], 24
    for _ in ("name", "type system", "class"):
        tag, size = struct.unpack_from(f"{order}II", head, at)
        start, size = (at + 4, tag >> 16) if tag >> 16 else (at + 8, size)  # up to four letters fit in the tag
        words.append(head[start : start + size].decode("latin-1"))
        at = start + size + -(start + size) % 8
    return words[0], words[2]


def _object(kind: str) -> Stored | None:
    """A table or the like may be the data, so it is a candidate, though its format is MATLAB's secret."""

    def refuse() -> NoReturn:
        raise InputError(
            f"That is a MATLAB {kind}, which only MATLAB can read. Save its numbers as a matrix, "
            "or a table with writetable(T, 'data.csv')."
        )

    return None if kind in _WITHOUT_DATA else Stored((), refuse, unreadable=f"a MATLAB {kind}")


def _is_wanted(name: str, options: Options) -> bool:
    """SciPy reads a struct whole, so leave those that cannot hold the variable that is asked for."""
    wanted = options.variable or options.sheet
    return wanted is None or wanted.startswith((name, containers.WHOLE))


def _from_scipy(value: NDArray[np.generic]) -> _Value:
    from scipy.io.matlab import MatlabOpaque
    from scipy.sparse import issparse

    if isinstance(value, MatlabOpaque):  # the class stands before the last field, in every version of SciPy
        kind = value.item()[-2]
        return _object(kind.decode("latin-1") if isinstance(kind, bytes) else str(kind))
    if issparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc"):
        return Stored(value.shape, partial(dense, value)) if 0 not in value.shape else None
    if type(value) is not np.ndarray:  # a function, or an object of the old kind
        return None
    items = value.ravel(order="F")
    if value.dtype.names:
        return _Records([{name: _from_scipy(item[name]) for name in value.dtype.names} for item in items])
    if value.dtype.kind == "U":
        return str(items[0]) if len(items) == 1 else list(map(str, items))
    return list(map(_from_scipy, items.tolist()))


def version_73(file: Path | io.BytesIO, options: Options, opened: ExitStack) -> dict[str, Stored]:
    """HDF5, with every array transposed."""
    extras.require("Reading a MATLAB 7.3 file", "h5py")
    import h5py

    with reading("it as MATLAB 7.3"):
        stream = opened.enter_context(file.open("rb")) if isinstance(file, Path) else file
        root = opened.enter_context(h5py.File(stream, "r"))
        top = {name: item for name, item in hdf5.members(root).items() if "/" not in name and name[0] != "#"}
        return dict(_members("", {name: _from_hdf5(item) for name, item in top.items()}, options))


def _from_hdf5(item: "h5py.Group | h5py.Dataset") -> _Value:
    import h5py

    kind = item.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if item.attrs.get("MATLAB_empty"):
        return None
    if "MATLAB_sparse" in item.attrs:
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        return Stored(shape, partial(_sparse, item, shape))
    if isinstance(item, h5py.Group):
        fields = {name: _from_hdf5(member) for name, member in item.items()}
        # An array of structs keeps a list for each field, which unlike a cell array has no class.
        lists = [
            each for name, each in fields.items() if isinstance(each, list) and "MATLAB_class" not in item[name].attrs
        ]
        if lists and len(lists) == len(fields):
            return _Records([dict(zip(fields, row, strict=True)) for row in zip(*lists, strict=True)])
        return _Records([fields])
    if "MATLAB_object_decode" in item.attrs:
        return _object(kind)
    if kind.startswith(_NUMBERS):
        return Stored(item.shape[::-1], lambda: dense(item[()]).T)
    source.require_cells(item.size, "entries")
    if kind == "char":
        rows = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in np.atleast_2d(item[()].T)]
        return rows[0] if len(rows) == 1 else list(rows)
    if h5py.check_ref_dtype(item.dtype):
        return [_from_hdf5(item.file[reference]) for reference in item[()].ravel()]
    return None


def _sparse(group: "h5py.Group", shape: tuple[int, int]) -> Matrix:
    from scipy.sparse import csc_array

    if "data" not in group:
        return np.zeros(shape)
    source.require_cells(max(group["data"].size, group["ir"].size), "entries")
    matrix = csc_array((dense(group["data"][()]), group["ir"][()], group["jc"][()]), shape=shape)
    matrix.check_format()
    return dense(matrix)


def _found(path: str, value: _Value, options: Options) -> Iterator[tuple[str, Stored]]:
    """Under the names that MATLAB would use: run.C, runs{2} and sites(3).depths."""
    if isinstance(value, Stored):
        yield path, value
    elif isinstance(value, list):
        yield from _side_by_side(path, value, options)
        for k, item in enumerate(value, 1):
            yield from _found(f"{path}{{{k}}}", item, options)
    elif isinstance(value, _Records) and len(value.rows) == 1:
        yield from _members(path, value.rows[0], options)
    elif isinstance(value, _Records) and value.rows:
        fields = {name: [row[name] for row in value.rows] for name in value.rows[0]}
        yield from containers.tables(path, _pieces(fields.items(), options)).items()
        for name, values in fields.items():
            yield from _side_by_side(f"{path}.{name}", values, options)
        for k, row in enumerate(value.rows, 1):
            yield from _members(f"{path}({k})", row, options)


def _side_by_side(path: str, values: list[_Value], options: Options) -> Iterable[tuple[str, Stored]]:
    """The vectors of a cell array, or of one field of an array of structs."""
    vectors = [("", value) for value in values if isinstance(value, Stored)]
    return containers.tables(path, _pieces(vectors, options)).items()


def _members(path: str, members: dict[str, _Value], options: Options) -> Iterator[tuple[str, Stored]]:
    beside = [value for value in members.values() if isinstance(value, Stored)]
    yield from containers.tables(path, _pieces(members.items(), options), beside, loose=not path).items()
    for name, value in members.items():
        yield from _found(f"{path}.{name}" if path else name, value, options)


def _pieces(members: Iterable[tuple[str, _Value]], options: Options) -> list[Piece]:
    def is_scalar(item: _Value) -> bool:
        return isinstance(item, Stored) and item.size == 1 and not item.unreadable

    def column(items: list[_Value]) -> Column:
        values: list[object] = []
        for item in items:
            values += np.ravel(np.asarray(item.load())).tolist() if isinstance(item, Stored) else [item]
        return typed.column(None, values, options)

    pieces = []
    for name, value in members:
        if isinstance(value, Stored) and value.size == max(value.shape, default=0):
            pieces.append(Piece(name, max(value.shape), True, partial(column, [value])))
        elif isinstance(value, list) and all(
            item is None or isinstance(item, str) or is_scalar(item) for item in value
        ):
            pieces.append(Piece(name, len(value), any(map(is_scalar, value)), partial(column, value)))
    return pieces
