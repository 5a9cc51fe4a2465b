"""From the numbers that a NetCDF variable stores to those that it means, under the CF conventions."""

import math
from collections.abc import Mapping
from decimal import Decimal
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from mespmodels.formulations.core.arrays import Flags, Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.io import cells, source
from mespmodels.io.formats.stored import dense

if TYPE_CHECKING:
    import xarray as xr

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")
# What the NetCDF library leaves where nothing was written. Bytes have none, as all their values may be needed.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": 2 - 2**63, "u8": 2**64 - 2}
_FLOAT_FILL = 9.969209968386869e36
_SLICE_CELLS = 4_000_000


def unpacked(stored: NDArray[np.generic], attributes: Mapping[str, object], *, netcdf: bool = True) -> Matrix:
    """Scaled, and with NaN for fills and for what lies outside the valid range."""
    import xarray

    packing = {name: _numbers(attributes[name]) for name in _PACKING if name in attributes}
    stated = {name: given if name == "missing_value" else given[0] for name, given in packing.items() if given.size}
    if "_Unsigned" in attributes:
        stated["_Unsigned"] = str(attributes["_Unsigned"]).lower()
    values = dense(xarray.decode_cf(xarray.DataArray(stored, attrs=stated).to_dataset(name="it"))["it"].to_numpy())
    stored = stored.reshape(values.shape)
    return np.where(_invalid(stored, values, attributes) | (netcdf and _unwritten(stored, attributes)), np.nan, values)


def _numbers(attribute: object) -> NDArray[np.generic]:
    """Some programs write them as text."""
    given = np.ravel(np.asarray(attribute))
    if given.dtype.kind in "biuf":
        return given
    words = " ".join(given.astype(str)).replace(",", " ").split()
    return np.array([number for word in words if (number := cells.number(word.rstrip("f"), ".")) is not None])


def _unwritten(stored: NDArray[np.generic], attributes: Mapping[str, object]) -> Flags:
    if stored.dtype.kind == "f":
        return np.isclose(dense(stored), _FLOAT_FILL, rtol=1e-6)
    fill = None if "_FillValue" in attributes else _DEFAULT_FILLS.get(stored.dtype.str[1:])
    return np.zeros(stored.shape, dtype=bool) if fill is None else np.asarray(stored == fill)


def _invalid(stored: NDArray[np.generic], values: Matrix, attributes: Mapping[str, object]) -> Flags:
    both = _numbers(attributes.get("valid_range", ()))
    ends = [_numbers(attributes.get(name, ())) for name in ("valid_min", "valid_max")]
    limits = [both[:1], both[1:]] if both.size == 2 else ends
    invalid = np.zeros(values.shape, dtype=bool)
    unsigned = str(attributes.get("_Unsigned")).lower() == "true" and stored.dtype.kind == "i"
    for limit, beyond in zip(limits, (np.less, np.greater), strict=True):
        if not limit.size:
            continue
        # A limit is of the stored numbers, unless it is a float and they are integers that stand for floats.
        if limit.dtype.kind == "f" and stored.dtype.kind != "f":
            invalid |= beyond(values, limit[0]) & ~np.isclose(values, dense(limit)[0], rtol=1e-6, atol=0)
        elif unsigned:
            invalid |= beyond(*(each.astype(f"u{stored.itemsize}") for each in (stored, limit[:1])))
        else:
            invalid |= beyond(stored, limit[:1].astype(stored.dtype) if stored.dtype.kind == "f" else limit[:1])
    return invalid


def values_of(array: "xr.DataArray") -> Matrix:
    """Read a slice at a time, so that only the result is ever held whole."""
    source.require_cells(array.size, "entries")
    variable = array.variable
    if not variable.ndim:
        return unpacked(variable.to_numpy(), variable.attrs).reshape(())
    values, step = np.empty(variable.shape), max(1, _SLICE_CELLS * len(variable) // max(variable.size, 1))
    for first in range(0, len(values), step):
        values[first : first + step] = unpacked(variable[first : first + step].to_numpy(), variable.attrs)
    return values


def moments_of(clock: "xr.DataArray") -> Matrix:
    """Numbers that are equal where the times are, also if those are text."""
    import pandas as pd

    if clock.dtype.kind in "iuf":
        return values_of(clock)
    texts = pd.Series(spelled(clock))
    dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    for text in texts[dates.isna() & ~texts.map(cells.is_missing)][:1]:
        raise InputError(f"{clock.name} has the time {text!r}, which cannot be paired. Write it as 2020-01-31T12:00.")
    return np.reshape((dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(), clock.shape)


def degrees_per_unit(coordinate: "xr.DataArray") -> float:
    return 180 / np.pi if str(coordinate.attrs.get("units")).lower().startswith("rad") else 1


def as_meant(values: Matrix, coordinate: "xr.DataArray") -> Matrix:
    """Single precision as the decimals that were meant: 0.1, and not 0.10000000149."""
    return values.astype(np.float32).astype(str).astype(float) if coordinate.dtype.str[1:] == "f4" else values


def spelled(coordinate: "xr.DataArray") -> list[str]:
    numeric = coordinate.dtype.kind == "f" or "scale_factor" in coordinate.attrs
    return [
        cells.spelled(value.decode(errors="backslashreplace").strip("\0") if isinstance(value, bytes) else value)
        for value in np.ravel(
            as_meant(values_of(coordinate), coordinate) if numeric else coordinate.to_numpy()
        ).tolist()
    ]


def without_noise(coordinate: "xr.DataArray", ticks: list[str]) -> list[str]:
    """Ticks that were computed, and so fill their precision, to a hundredth of their step: -5 for -4.9999924."""
    if coordinate.dtype.kind != "f" or len(ticks) < 2 or spelled(coordinate) != ticks:
        return ticks
    values, digits = values_of(coordinate), 6 if coordinate.dtype.itemsize < 8 else 15
    if not np.isfinite(values).all() or all(
        Decimal(tick) == value or len(Decimal(tick).normalize().as_tuple().digits) <= digits
        for tick, value in zip(ticks, values.tolist(), strict=True)
    ):
        return ticks
    if not (step := np.diff(np.sort(values)).min()):
        return ticks
    decimals = max(0, math.ceil(1.99 - math.log10(step)))
    return [cells.spelled(round(value, decimals) + 0.0) for value in values.tolist()]


def dates_of(coordinate: "xr.DataArray") -> list[str] | None:
    """None if it holds no times, or their calendar is not known."""
    import xarray

    if " since " not in str(coordinate.attrs.get("units")):
        return None
    try:
        dates = xarray.decode_cf(xarray.Dataset({"it": coordinate.variable.to_base_variable()}))["it"].to_numpy()
    except (ValueError, OverflowError, ImportError):
        return None
    dates = dates.astype("datetime64[s]") if dates.dtype.kind == "M" else dates
    return [str(date).replace("T", " ") for date in np.ravel(dates)]
