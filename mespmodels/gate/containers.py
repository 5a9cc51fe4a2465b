"""What each library's containers hold. No library is imported unless one of its objects has come in."""

import os
import sys
from collections.abc import Hashable, Iterable, Iterator, Mapping, ValuesView
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mespmodels.formulations.core.arrays import Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.tolerances import EPS
from mespmodels.text import listed

Data: TypeAlias = Any  # whatever a user passed, before the gate has looked at it
Frame: TypeAlias = Any  # pandas.DataFrame, which ships no types and is imported on first use
Series: TypeAlias = Any  # pandas.Series
Axis: TypeAlias = tuple[Hashable, ...] | None

MOST_DENSE_ENTRIES = 400_000_000
ARROW_INDEX = "__index_level_0__"  # the column in which Arrow and Parquet keep a pandas index that has no name


@dataclass(frozen=True, eq=False)
class Given:
    """A private, read-only copy of a user's numbers."""

    values: Matrix  # in double precision; NaN where missing
    rows: Axis = None  # the labels along the first axis, if the container had any
    columns: Axis = None
    precision: float = EPS  # the relative spacing of the type that the numbers came in
    ordered: bool = True  # false for a mapping, whose order means nothing

    def holding(self, values: Matrix) -> "Given":
        values.flags.writeable = False
        return replace(self, values=values)

    def flat(self) -> "Given":
        """A table of one column or one row, as a vector."""
        if self.values.ndim != 2 or 1 not in self.values.shape:
            return self
        along = self.rows if self.values.shape[1] == 1 and (len(self.values) > 1 or self.rows) else self.columns
        return replace(self, values=self.values.ravel(), rows=along, columns=None)


def _is(given: Data, library: str, *kinds: str) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(given, tuple(vars(module)[kind] for kind in kinds))


def _computed(given: Data) -> Data:
    """Dask's tables and columns as pandas', since any other way to their numbers drops the index."""
    return given.compute() if hasattr(type(given), "divisions") and hasattr(type(given), "compute") else given


def _foreign_frame(given: Data) -> Data:
    """A frame without an index, as polars and Arrow have, in narwhals' terms; None for anything else."""
    if _is(given, "pandas", "DataFrame") or not is_frame(given):
        return None
    import narwhals

    if _is(given, "pyarrow", "RecordBatch"):
        given = sys.modules["pyarrow"].table(given)
    frame = narwhals.from_native(given, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        return frame.collect()
    return frame if isinstance(frame, narwhals.DataFrame) else None


def is_frame(given: Data) -> bool:
    """Whether this is a table with named columns, of any library."""
    return _is(given, "pandas", "DataFrame") or hasattr(type(given), "columns")


def as_pandas(given: Data) -> Frame:
    """A table of any library as a private DataFrame, with its columns' types. Anything else is returned as it is."""
    if _is(given := _computed(given), "pandas", "DataFrame"):
        return given.copy()
    if (frame := _foreign_frame(given)) is None:
        return given
    import narwhals
    import pandas as pd

    table = pd.DataFrame({name: frame[name].to_list() for name in frame.columns})
    for name, kind in frame.schema.items():
        if kind == narwhals.Enum:
            table[name] = pd.Categorical(table[name], frame[name].cat.get_categories().to_list())
    return table


def like(given: Data, C: Matrix, labels: Axis) -> Data:
    """A square matrix with these labels on both axes, in the kind of container that `given` is."""
    if labels is None:
        return C
    if _is(given, "xarray", "DataArray"):
        axis = str(given.dims[-1])
        return type(given)(C, coords=[(f"{axis}_", list(labels)), (axis, list(labels))])
    import pandas as pd

    return pd.DataFrame(C, index=list(labels), columns=list(labels))


def plain_label(label: Data) -> Data:
    """NumPy's scalars as Python's. A date stays a date, though `item` would make a number of a fine one."""
    if isinstance(label, np.datetime64 | np.timedelta64) and isinstance(label.item(), int):
        coarse = label.astype(f"{label.dtype.kind}8[us]")
        return coarse.item() if coarse == label else label
    if isinstance(label, np.generic):
        return label.item()
    return tuple(map(plain_label, label)) if type(label) is tuple else label


def items(given: Data, role: str) -> Data:
    """A private list of the labels or indices in any container. One that is bare, or a tuple, is left so."""
    if isinstance(given, Mapping) or is_frame(given):
        raise InputError(f"{role} takes a list of labels or indices, not a {type(given).__name__}.")
    if _is(given, "xarray", "DataArray"):
        given = given.values
    elif hasattr(given, "to_pylist"):
        given = given.to_pylist()
    if np.ma.is_masked(given):
        raise InputError(f"{role} has masked entries. Leave them out, as with its method compressed().")
    if isinstance(given, np.ndarray) and not given.ndim:
        given = given[()]
    if isinstance(given, str | bytes | tuple) or not isinstance(given, Iterable):
        return plain_label(tuple(given) if isinstance(given, tuple) else given)
    return [item.tolist() if isinstance(item, np.ndarray) and item.ndim else scalar(item) for item in given]


def scalar(item: Data) -> Data:
    """NumPy's scalars, and arrays without axes, as Python's. Anything else is returned as it is."""
    if _is(item, "xarray", "DataArray") and item.ndim:
        return item
    return plain_label(np.asarray(item)[()] if _is(item, "xarray", "DataArray") or type(item) is np.ndarray else item)


def _axis(labels: Iterable[Data] | None) -> Axis:
    return None if labels is None else tuple(map(plain_label, labels))


def index_of(given: Data) -> Axis:
    """The labels of the entries of a Series, or of a DataArray with one axis."""
    if _is(given, "pandas", "Series"):
        return _axis(given.index)
    return _along(given, given.dims[0]) if _is(given, "xarray", "DataArray") and given.ndim == 1 else None


def _along(given: Data, axis: Hashable) -> Axis:
    """A DataArray's index of that axis; or else its one coordinate of text there, if that tells the entries apart."""
    if axis in given.indexes:
        return _axis(given.indexes[axis])
    texts = [own.values for own in given.coords.values() if own.dims == (axis,) and _has_words(own.values)]
    return _axis(texts[0]) if len(texts) == 1 and len(set(texts[0])) == len(texts[0]) else None


def numbers(given: Data, name: str, *, missing: bool = False) -> Given:
    """Real numbers from any container. With `missing`, NaN, nulls and masked entries pass, as NaN."""
    if isinstance(given, Given):
        return given
    if given is None or isinstance(given, str | os.PathLike) or hasattr(type(given), "kernel"):
        remedy = "" if given is None else " For a file, pass the covariance or to_frame() of mespmodels.io.read(FILE)."
        raise InputError(f"{name} takes numbers, not {'None' if given is None else type(given).__name__}.{remedy}")
    try:
        found = _unpacked(given, name)
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{name} must be a rectangular array of real numbers ({error}). Leave out dates and text."
        ) from None
    values = np.atleast_1d(found.values)
    if (bad := np.isinf(values) if missing else ~np.isfinite(values)).any():
        first = np.unravel_index(bad.argmax(), bad.shape)
        where = f"row {first[0]}, column {first[1]}" if values.ndim == 2 else f"position {first[0]}"
        names = [repr(axis[i]) for axis, i in zip((found.rows, found.columns), first, strict=False) if axis]
        raise InputError(
            f"{name} has {'NaN' if np.isnan(values[first]) else 'an infinite entry'} at {where} (counting from 0"
            f"{f'; labelled {listed(names)}' if names else ''}), and {bad.sum()} in all that are not finite. "
            "Fill them in, or drop those variables."
        )
    found.values.flags.writeable = False
    return found


def readings(given: Data, name: str) -> Given:
    """A row for each time and a column for each variable, with NaN for what is missing."""
    found = numbers(given, name, missing=True)
    if found.values.ndim != 2:
        raise InputError(
            f"{name} must be a table with a column for each variable, but its shape is {found.values.shape}."
        )
    return found


def _unpacked(given: Data, name: str) -> Given:
    if _is(given := _computed(given), "pandas", "DataFrame"):
        return _pandas_table(given, name)
    if (frame := _foreign_frame(given)) is not None:
        return _table({heading: frame[heading].to_numpy() for heading in frame.columns}, name)
    if isinstance(given, np.ndarray) and given.dtype.names and given.ndim == 1:
        return _table({heading: given[heading] for heading in given.dtype.names}, name)
    if _is(given, "xarray", "DataArray"):
        rows, columns, *_ = (*(_along(given, axis) for axis in given.dims), None, None)
        return replace(_array(given.values, name), rows=rows, columns=columns)
    if _is(given, "xarray", "Dataset"):
        raise InputError(f"{name} takes one variable of a Dataset, as in dataset[NAME].")
    if sparse.issparse(given):  # one kind of which is a mapping too
        if np.prod(given.shape, dtype=float) > MOST_DENSE_ENTRIES:
            raise InputError(f"{name} is {given.shape}, beyond the limit of 20,000 variables. Use fewer.")
        return _array(given.toarray(), name)
    if isinstance(given, Mapping):
        found = _sequence(list(given.values()), name)
        if found.values.ndim != 1:
            raise InputError(f"{name} as a mapping takes one number for each label. For a table, pass a DataFrame.")
        return replace(found, rows=_axis(given), ordered=False)
    if isinstance(given, list | tuple | Iterator | ValuesView):
        return _sequence(list(given), name)
    return replace(_array(given, name), rows=index_of(given))


def _array(given: Data, name: str) -> Given:
    array = np.asarray(given)
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex. Pass a real array: its real part, if the rest is only rounding.")
    if array.dtype.kind not in "biufO":
        raise TypeError(f"its entries are of type {array.dtype}")
    if array.dtype.kind == "O":
        if any(isinstance(entry, np.datetime64 | np.timedelta64) for entry in array.flat):
            raise TypeError("it holds dates")
        if pandas := sys.modules.get("pandas"):
            array = np.where(pandas.isna(array), np.nan, array)
    values = np.array(array, dtype=float, order="C")
    if np.ma.is_masked(given):
        values[np.ma.getmaskarray(given)] = np.nan
    precision = max(float(np.finfo(array.dtype).eps), EPS) if array.dtype.kind == "f" else EPS
    if precision > EPS and (np.abs(values) * precision <= 2).all() and not (values % 1).any():
        precision = EPS  # small whole numbers are exact in any type
    return Given(values, precision=precision)


def _sequence(entries: list[Data], name: str) -> Given:
    """Rows that have labels of their own are put in the order of the first."""
    if all(type(entry) in (int, float, bool) or isinstance(entry, np.generic) for entry in entries):
        return _array(entries, name)
    parts = [_unpacked(entry, name) for entry in entries]
    columns = next((part.rows for part in parts if part.rows is not None), None)
    for i, part in enumerate(parts):
        if columns is not None and part.rows is not None and part.rows != columns:
            place = {label: j for j, label in enumerate(part.rows)}
            if place.keys() != set(columns) or not len(place) == len(part.rows) == len(columns):
                raise InputError(f"Row {i} of {name} has other labels than the rows before it. Make them match.")
            parts[i] = part.holding(part.values[[place[label] for label in columns]])
    values = np.array([part.values for part in parts])
    return Given(values, None, columns, max(part.precision for part in parts))


def _is_text(column: NDArray[np.generic]) -> bool:
    if column.dtype.kind not in "OUT" or not any(isinstance(entry, str) for entry in column):
        return False
    try:
        column.astype(float)
    except (TypeError, ValueError):
        return True
    return False


def _stacked(columns: list[tuple[Hashable, NDArray[np.generic]]], rows: Axis, name: str) -> Given:
    if text := [heading for heading, column in columns if _is_text(column)]:
        first = text == [columns[0][0]]
        remedy = "If the first column holds names, make it the index, as with index_col=0. " * first
        raise InputError(
            f"{name} must hold real numbers, but has text in {listed(map(repr, text))}. {remedy}"
            "Leave out dates and text; for a design's categorical factors, use DOptimal.from_formula."
        )
    parts = [_array(column, name) for _, column in columns]
    values = np.column_stack([part.values for part in parts]) if parts else np.zeros((len(rows or ()), 0))
    headings = _axis(heading for heading, _ in columns)
    return Given(values, rows, headings, max((part.precision for part in parts), default=EPS))


def _pandas_table(frame: Frame, name: str) -> Given:
    if len(kinds := set(frame.dtypes)) == 1 and isinstance(kind := kinds.pop(), np.dtype) and kind.kind in "biuf":
        return replace(_array(frame.to_numpy(), name), rows=_axis(frame.index), columns=_axis(frame.columns))
    return _stacked([(heading, np.asarray(column)) for heading, column in frame.items()], _axis(frame.index), name)


def _table(columns: dict[str, NDArray[np.generic]], name: str) -> Given:
    """A table that has no index. Its rows are labelled by its one column of text, if that tells them apart."""
    text = [heading for heading, column in columns.items() if column.dtype.kind in "OUT" and _has_words(column)]
    rows = None
    if ARROW_INDEX in columns:
        rows = _axis(columns.pop(ARROW_INDEX))
    elif len(text) == 1 and len(set(columns[text[0]])) == len(columns[text[0]]):
        rows = _axis(columns.pop(text[0]))
    found = _stacked(list(columns.items()), rows, name)
    invented = list(columns) == [f"column_{j}" for j in range(len(columns))]  # as polars heads a bare array
    return replace(found, columns=None) if invented else found


def _has_words(column: NDArray[np.generic]) -> bool:
    return all(isinstance(entry, str) for entry in column) and len(column) > 0
