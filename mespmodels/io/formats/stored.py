"""What a file can hold, and how one of several stored things is chosen."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.formulations.core.errors import InputError, unknown
from mespmodels.io import cells, source
from mespmodels.io.dataset import Options, Remarks
from mespmodels.io.table import Table
from mespmodels.text import listed


class Log(NamedTuple):
    """Readings one by one, where each station keeps its own times."""

    readings: Vector
    times: Vector
    stations: Indices


@dataclass(frozen=True, eq=False)
class Field:
    """Readings whose axes the file names: a row for each time, and a column for each station or cell of a grid."""

    values: Matrix
    labels: list[str] | None
    xy: Matrix | None
    crs: str | None
    in_degrees: bool
    gridded: bool
    log: Log | None = None  # in place of the rows

    @property
    def n(self) -> int:
        return int(self.values.shape[1])


Content = Table | Field | Matrix


@dataclass(frozen=True)
class Stored:
    """An array or a table whose shape is known before it is loaded."""

    shape: tuple[int, ...]
    loader: Callable[[], Content]
    placed: bool = False  # whether it is a table with coordinates
    auxiliary: bool = False  # whether it only describes another, as flags of quality do
    has_axes: bool = False  # whether --select applies, which may leave it one axis
    unreadable: str = ""  # what it is, if it may hold the data but cannot be loaded
    gathered: int = 0  # how many of its numbers are also stored as vectors of their own
    by_name: bool = False  # whether it is taken only if it is named

    @property
    def is_wide(self) -> bool:
        return self.has_axes or sum(size > 1 for size in self.shape) > 1

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def description(self) -> str:
        return f"{self.unreadable}, which cannot be read" if self.unreadable else " x ".join(map(str, self.shape))

    def load(self) -> Content:
        source.require_within(max(self.shape, default=0), source.MOST_ROWS, "rows or columns")
        source.require_cells(self.size, "entries")
        with reading("its data"):
            return self.loader()


def dense(stored: ArrayLike) -> Matrix:
    array = stored.toarray() if hasattr(stored, "toarray") else np.asanyarray(stored)
    if array.dtype.kind == "c" or array.dtype.names == ("real", "imag"):
        raise InputError("The array is complex. Save a real array: its real part, if the rest is only rounding.")
    return np.atleast_1d(np.ma.filled(array.astype(float, copy=False), np.nan))


@contextmanager
def reading(what: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"Cannot read {what}: it is beyond the limit of the free memory. Read a part of it.") from None
    except (NotImplementedError, RecursionError) as error:
        raise InputError(
            f"Cannot read {what}: it holds something that is not supported ({error}). Save the data alone in a file."
        ) from None
    except Exception as error:  # each library has its own ways to say that a file is damaged
        raise InputError(
            f"Cannot read {what}: {str(error) or type(error).__name__}. The file may be damaged; save it again."
        ) from None


def choose(stored: dict[str, Stored], options: Options, flag: str = "variable") -> str:
    """The one that is named, or else the only candidate: a matrix, a table or a grid, with coordinates for sites."""
    if (name := options.layer or options.variable or options.sheet) is not None:
        if name.lstrip("/") not in stored:
            raise unknown(flag, name, stored)
        return name.lstrip("/")
    wide = [name for name, item in stored.items() if item.is_wide]
    placed = [name for name, item in stored.items() if item.placed and options.kind == "sites"]
    candidates = placed or [name for name in wide if not stored[name].auxiliary] or wide or list(stored)
    vectors = [name for name in stored if name not in wide]
    if not placed and len(candidates) == 1 and _is_outweighed(stored[candidates[0]], [stored[v].size for v in vectors]):
        candidates = wide + vectors
    candidates = list(dict.fromkeys([*(name for name, item in stored.items() if item.unreadable), *candidates]))
    if not candidates:
        raise InputError("It holds no numeric array or table. Save the matrix as a variable of its own.")
    if len(candidates) > 1 or stored[candidates[0]].by_name:
        shown = listed((f"{name} ({stored[name].description})" for name in candidates), 20)
        largest = max(candidates, key=lambda name: (not stored[name].unreadable, stored[name].size))
        quoted = largest if largest.isidentifier() else f"'{largest}'"
        held = "several candidates" if len(candidates) > 1 else "data only in a slot or an attribute"
        raise InputError(f"It holds {held}: {shown}. Choose one with --{flag}, as in --{flag} {quoted}.")
    return candidates[0]


def _is_outweighed(item: Stored, vectors: list[int]) -> bool:
    """Whether vectors of these lengths may be the data instead, or a column that it lacks. No one vector is."""
    spare = sum(vectors) - item.gathered
    return 2 * spare > item.shape[0] if item.gathered else spare - max(vectors, default=0) > item.size


def mind_unused(options: Options, remarks: Remarks, *flags: str) -> None:
    for flag in flags:
        if flag == "select" and options.select:
            raise InputError("--select chooses on an axis of a grid in NetCDF or GeoTIFF, and this is none. Drop it.")
        if flag != "select" and vars(options)[flag] != vars(Options())[flag]:
            remarks.warnings.append(f"--{flag} has no meaning for this format, and was not used.")


def selections(options: Options) -> dict[str, str]:
    """What --select asks for, by axis."""
    pairs = [[part.strip() for part in str(given).split("=", 1)] for given in options.select]
    if not all(len(pair) == 2 and all(pair) for pair in pairs) or len({pair[0] for pair in pairs}) < len(pairs):
        raise InputError(
            f"--select takes one NAME=VALUE for each axis, such as level=500, not {listed(options.select)}."
        )
    return {pair[0]: pair[1] for pair in pairs}


def position(axis: str, ticks: list[str], wanted: str) -> int:
    """Where on an axis a value stands. A number may be spelled otherwise, and a date may lack its end."""
    number = cells.number(wanted, ".")
    found = [k for k, tick in enumerate(ticks) if tick == wanted] or [
        k
        for k, tick in enumerate(ticks)
        if (cells.is_date(wanted) and tick.startswith(wanted.replace("T", " ")))
        or (
            number is not None
            and (own := cells.number(tick, ".")) is not None
            and math.isclose(own, number, rel_tol=1e-6)
        )
    ]
    if len(found) != 1:
        raise InputError(
            f"--select {axis}={wanted} fits {len(found)} of that axis's values: {listed(ticks)}. Give one."
        )
    return found[0]


def surplus_axis(axis: str, what: str, ticks: list[str], other_remedy: str = "") -> InputError:
    return InputError(
        f"Its axis {axis} {what}. Choose one of its {len(ticks):,} values ({listed(ticks, 6)}), "
        f"as in --select {axis}={ticks[0].replace(' ', 'T') if cells.is_date(ticks[0]) else ticks[0]}{other_remedy}."
    )
