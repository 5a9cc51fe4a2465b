"""From an array with named axes to readings at stations or on a grid, or to a labelled matrix."""

import math
import re
from collections.abc import Hashable, Iterable
from itertools import compress, product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mespmodels.formulations.core.arrays import Indices, Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.io import extras, source, systems
from mespmodels.io.dataset import Options, Remarks, states_observations
from mespmodels.io.formats import axes, cf, typed
from mespmodels.io.formats.stored import Content, Field, Log, surplus_axis

if TYPE_CHECKING:
    import xarray as xr

_DIRECTED = {"positive", "axis"}
_MAPPINGS = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
_STARTS = r"(start|begin|first)(_?(time|date))?|(time|date)(_?(start|begin|0))?|t0"
_TEXT = "OSUT"  # kinds of dtype
_SURPLUS: dict[axes.Kind | None, str] = {
    "level": "is vertical, and neither time nor a place",
    "member": "counts the members of an ensemble, and is neither time nor a place",
    "other": "is neither time nor a place",
    None: "is not known to be time or a place",
}


class _Where(NamedTuple):
    xy: Matrix | None = None
    crs: str | None = None
    in_degrees: bool = False


def arranged(data: "xr.Dataset", array: "xr.DataArray", options: Options, remarks: Remarks) -> Content:
    if len(set(array.dims)) < array.ndim:  # one axis twice, as a covariance has
        return _matrix(data, array, options)
    if (layout := ragged(data, array)) is not None:
        return _from_ragged(data, array, layout, options, remarks)
    array = _with_gathered(data, array.squeeze())
    pair = _coordinate_pair(array.coords.values(), options)
    kinds = _kinds(array, pair)
    if _is_matrix(array, kinds, pair):
        return _matrix(data, array, options)
    kinds |= {dim: "other" for dim in kinds if _may_be_vertical(data, array, dim, kinds[dim])}
    times, space = _times_and_space(array, kinds, options)
    remarks.notes += [f"axis {dim} taken for the variables" for dim in space if kinds[dim] is None]
    if not space:
        raise InputError("It has readings at one place only. Check --variable and --select.")
    source.require_cells(n := math.prod(array.sizes[dim] for dim in space), bytes_each=axes.LABEL_BYTES)
    values = typed.without_marks(_laid_out(array, cf.values_of(array), array, times, space), options)
    xy, crs, in_degrees = _where(data, array, pair, times, space, options, remarks)
    log = None
    if (clock := _clock(array)) is not None and set(clock.dims) & set(space) and set(clock.dims) & set(times):
        moments = _laid_out(clock, cf.moments_of(clock), array, times, space)
        log = _log(values.ravel(), moments.ravel(), np.tile(np.arange(n), len(values)))
    elif times and options.kind != "sites":
        _require_common_times(data, array, times, space, options, remarks)
    if len(space) == 1:
        return Field(values, _names(array, space[0]), xy, crs, in_degrees, False, log)
    headed = {dim: kinds[dim] if kinds[dim] in ("lat", "lon") else dim for dim in space}
    ticks = [[f"{headed[dim]}={tick}" for tick in cf.without_noise(array[dim], _ticks(array, dim))] for dim in space]
    present = ~np.isnan(np.fmax.reduce(values))
    labels = list(map(" ".join, compress(product(*ticks), present)))
    if log is not None:
        log = log._replace(stations=(np.cumsum(present) - 1)[log.stations])
    return Field(values[:, present], labels, None if xy is None else xy[present], crs, in_degrees, True, log)


def _require_common_times(
    data: "xr.Dataset",
    array: "xr.DataArray",
    times: list[Hashable],
    space: list[Hashable],
    options: Options,
    remarks: Remarks,
) -> None:
    """Readings without dates may count from a start that each place has for itself."""
    for clock in array.coords.values():
        dated = " since " in str(clock.attrs.get("units")) or re.fullmatch(
            f"dates?|years?{'|.*time.*' * (clock.dtype.kind in _TEXT)}", str(clock.name), re.I
        )
        if dated and set(clock.dims) & set(times):
            return
    for name, each in data.variables.items():
        timed = axes.declared(each.attrs) == "time" or re.fullmatch(_STARTS, str(name), re.I)
        if timed and each.ndim and set(each.dims) <= set(space) and len(set(cf.spelled(data[name])) - {""}) > 1:
            if not states_observations(options):
                raise InputError(
                    f"Its places differ in {name}, and the readings along {times[0]} have no dates, so they cannot be "
                    f"paired by time. Save each reading's time; or give --as observations if each {times[0]} is one "
                    "time at all places."
                )
            remarks.notes.append(f"paired by position along {times[0]}, without {name}")


def depths_along(data: "xr.Dataset", axis: Hashable) -> list[Hashable]:
    """The levels or members that order the rows of a table, unless the rows have times or names.

    A pressure or a depth may also be a measurement: one that is no coordinate, has no direction, and is in no order.
    """
    along = {name: data[name] for name, each in data.variables.items() if each.dims == (axis,)}
    kinds = {name: axes.kind_of(name, array.attrs) for name, array in along.items()}
    timed = any(kinds[n] == "time" and (_says_time(n) or axes.declared(a.attrs)) for n, a in along.items())
    if timed or _says_time(axis) or _has_names(data[axis], axis):
        return []

    def orders(array: "xr.DataArray") -> bool:
        steps = np.diff(values := cf.values_of(array))
        in_order = len(values) > 4 and not ((steps > 0).any() and (steps < 0).any())
        return bool(steps.any()) and bool(in_order or array.name in data.coords or array.attrs.keys() & _DIRECTED)

    return [n for n, a in along.items() if kinds[n] in ("level", "member") and a.dtype.kind in "iuf" and orders(a)]


def _with_gathered(data: "xr.Dataset", array: "xr.DataArray") -> "xr.DataArray":
    """An axis may list some cells of a grid, such as those on land. It then takes their coordinates."""
    for dim in array.dims:
        names = str(array[dim].attrs.get("compress", "")).split()
        if not names or not set(names) <= set(data.sizes):
            continue
        if odd := [name for name in names if axes.kind_of(name, data[name].attrs) not in (None, *axes.HORIZONTAL)]:
            raise InputError(f"Its axis {dim} gathers cells along {odd[0]}, which is no place. Save it as a full grid.")
        along = np.unravel_index(array[dim].to_numpy(), [data.sizes[name] for name in names])
        for name, cells in zip(names, along, strict=True):
            if name in data.coords:
                array = array.assign_coords({name: (dim, data[name].to_numpy()[cells], data[name].attrs)})
    return array


def _kinds(array: "xr.DataArray", pair: list["xr.DataArray"]) -> dict[Hashable, axes.Kind | None]:
    """A name alone does not make a second axis of time, or of space beside those that the places lie along."""
    kinds = {dim: _kind(array, dim, pair) for dim in array.dims}
    placed = {dim for position in pair for dim in position.dims}
    times = [dim for dim, kind in kinds.items() if kind == "time"]
    for dim, kind in kinds.items():
        if axes.declared(array[dim].attrs) or dim in placed:
            continue
        loose = (
            kind in (*axes.HORIZONTAL, "station") if placed else kind in axes.HORIZONTAL and "station" in kinds.values()
        )
        if loose or (kind == "time" and len(times) > 1 and not _says_time(dim)):
            kinds[dim] = None
    return kinds


def _says_time(dim: Hashable) -> bool:
    """Unlike obs or sample, which may count anything."""
    return bool(re.search(f"time|date|{axes.CALENDAR}", str(dim), re.I))


def _has_names(array: "xr.DataArray", dim: Hashable) -> bool:
    """Stations have names and perhaps heights, and levels only numbers."""
    return any(c.dims == (dim,) and c.dtype.kind in _TEXT for c in array.coords.values())


def _may_be_vertical(data: "xr.Dataset", array: "xr.DataArray", dim: Hashable, kind: axes.Kind | None) -> bool:
    """Files do not always mark the depths that run along an axis, or list them as a coordinate."""
    timed = _says_time(dim) or ((clock := _clock(array)) is not None and dim in clock.dims)
    if kind not in (None, "time") or timed or _has_names(array, dim):
        return False
    return any(
        name != array.name
        and each.dims[-1:] == (dim,)
        and (each.ndim == 1 or "positive" in each.attrs)
        and axes.kind_of(name, each.attrs) == "level"
        for name, each in data.variables.items()
    )


def _kind(array: "xr.DataArray", dim: Hashable, pair: list["xr.DataArray"]) -> axes.Kind | None:
    """By the axis's own coordinate, then by the others that run along it, and last by its name."""
    attributes = array[dim].attrs
    own = axes.kind_of(dim, attributes)
    if axes.declared(attributes):
        return own
    along = {axes.declared(c.attrs) for c in array.coords.values() if c.dims == (dim,)}
    clock, placed = _clock(array), any(dim in position.dims for position in pair)
    timed = clock is not None and dim in clock.dims
    # A buoy's place may change with time, and a station's time with its place.
    tracked = clock is not None and clock.dims[-1] == dim and all(position.ndim > 1 for position in pair)
    if "station" in along or (placed and own not in ("time", "level", "member") and not (tracked and own is None)):
        return own if own in axes.HORIZONTAL else "station"
    if own == "station" or (own == "time" and "time" in str(dim).lower()):
        return own
    # Each profile may have depths of its own.
    across = {axes.declared(c.attrs) for c in array.coords.values() if c.dims[-1:] == (dim,)}
    across -= {"level"} if _has_names(array, dim) else set()
    if "time" not in along and (surplus := [kind for kind in ("level", "member") if kind in across]):
        return surplus[0]
    return "time" if timed and own not in axes.HORIZONTAL else own


def _clock(array: "xr.DataArray") -> "xr.DataArray | None":
    """The coordinate that gives each reading's time."""
    clocks = [c for c in array.coords.values() if c.ndim and axes.kind_of(c.name, c.attrs) == "time"]

    def claim(clock: "xr.DataArray") -> tuple[bool, int, bool, bool]:
        named, declared = clock.attrs.get("standard_name", clock.name) == "time", bool(axes.declared(clock.attrs))
        return named and declared, clock.ndim, named, declared

    return max(clocks, key=claim, default=None)


def _is_matrix(array: "xr.DataArray", kinds: dict[Hashable, axes.Kind | None], pair: list["xr.DataArray"]) -> bool:
    """Two axes of which nothing is known, or two of one length and kind."""
    placed = {dim for position in pair for dim in position.dims}
    if array.ndim != 2 or "time" in kinds.values() or len(placed) == 2 or set(kinds.values()) == {"lat", "lon"}:
        return False
    first, second = (None if kind in axes.HORIZONTAL and not placed else kind for kind in kinds.values())
    if array.shape[0] != array.shape[1]:
        return first is None and second is None
    rows, columns = (_names(array, dim) for dim in array.dims)
    return (
        first == second
        or {first, second} == {None, "station"}
        or (None in (first, second) and bool(rows) and rows == columns)
    )


def _matrix(data: "xr.Dataset", array: "xr.DataArray", options: Options) -> Content:
    import pandas as pd

    rows, columns = (_names(data, dim) for dim in array.dims)
    return typed.from_frame(pd.DataFrame(cf.values_of(array), rows, columns), options, headed=columns is not None)


def _times_and_space(
    array: "xr.DataArray", kinds: dict[Hashable, axes.Kind | None], options: Options
) -> tuple[list[Hashable], list[Hashable]]:
    times = [dim for dim, kind in kinds.items() if kind == "time"]
    space = [dim for dim, kind in kinds.items() if kind in (*axes.HORIZONTAL, "station")]
    others = [dim for dim in kinds if dim not in times + space]
    if options.kind == "sites" and [kinds[dim] for dim in space] == ["station"]:  # their readings play no part
        return times + others, space
    if len(others) == 1 and kinds[others[0]] in (None, "other"):
        free, stated = kinds[others[0]] is None, states_observations(options)
        if times and not space and (free or stated):
            return times, others
        if space and not times and (stated or (free and options.kind == "observations")):
            return others, space
    for dim in sorted(others, key=lambda dim: kinds[dim] in (None, "other")):
        lacking = len(others) == 1 and kinds[dim] in (None, "other") and not (times and space)
        remedy = f"; or give --as observations to take it for the {'variables' if times else 'times'}" * lacking
        raise surplus_axis(str(dim), _SURPLUS[kinds[dim]], _ticks(array, dim), remedy)
    # Several axes of time make one only as the parts of a date do: the runs of a forecast cover the same days.
    for dim in times if len(times) > 1 else []:
        if not re.fullmatch(axes.CALENDAR, str(dim), re.I):
            raise surplus_axis(
                str(dim), "is one of several axes of time", cf.dates_of(array[dim]) or _ticks(array, dim)
            )
    return times, space


def _laid_out(
    owner: "xr.DataArray", values: Matrix, array: "xr.DataArray", times: list[Hashable], space: list[Hashable]
) -> Matrix:
    """The values of an array or of its coordinate, with a row for each time and a column for each place."""
    import xarray

    sizes = {dim: array.sizes[dim] for dim in (*times, *space)}
    spread: Matrix = xarray.Variable(owner.dims, values).set_dims(sizes).to_numpy()
    return spread.reshape(-1, math.prod(sizes[dim] for dim in space))


def _coordinate_pair(coordinates: Iterable["xr.DataArray"], options: Options) -> list["xr.DataArray"]:
    """Longitude and latitude, or x and y. Attributes count before names, and the first before the last."""
    numeric = [c for c in coordinates if c.dtype.kind in "iuf"]
    ranked = sorted(numeric, key=lambda c: (not c.ndim, axes.declared(c.attrs) is None))
    # Rows and columns run along x and y, but count no length.
    usable = [c for c in ranked if axes.declared(c.attrs) or str(c.name).lower() not in axes.COUNTERS]
    found = {axes.kind_of(c.name, c.attrs): c for c in reversed(usable)}
    preferred = axes.PAIRS[::-1] if options.geographic is False else axes.PAIRS
    pairs = ([found[east], found[north]] for east, north in preferred if east in found and north in found)
    return next((pair for pair in pairs if any(c.ndim for c in pair)), [])


def _where(
    data: "xr.Dataset",
    array: "xr.DataArray",
    pair: list["xr.DataArray"],
    times: list[Hashable],
    space: list[Hashable],
    options: Options,
    remarks: Remarks,
) -> _Where:
    if not {dim for position in pair for dim in position.dims} & set(space):
        return _Where()
    columns = []
    for position in pair:
        own_times = [dim for dim in times if dim in position.dims]
        track = _laid_out(position, cf.values_of(position), array, own_times, space)
        if np.nanmax(np.fmax.reduce(track) - np.fmin.reduce(track), initial=0) > 1e-6 * np.nanmax(np.abs(track)):
            remarks.warnings.append(f"Its places move: {position.name} changes with time. They have no coordinates.")
            return _Where()
        columns.append(cf.as_meant(np.fmax.reduce(track), position))
    if axes.kind_of(pair[0].name, pair[0].attrs) == "lon":
        return _Where(np.column_stack(columns) * cf.degrees_per_unit(pair[0]), None, True)
    crs = system(data, array, pair[0], options, remarks)
    if is_stray_angle(pair[0], crs):
        advice = "" if extras.has("pyproj") else f" {extras.advice('pyproj')}"
        remarks.warnings.append(
            f"{pair[0].name} and {pair[1].name} are angles in no known system, and not used.{advice}"
        )
        return _Where()
    return _Where(np.column_stack(columns), crs, False)


def is_stray_angle(x: "xr.DataArray", crs: str | None) -> bool:
    """Angles other than latitude and longitude are no lengths, and only their system can say where they are."""
    rotated = x.name == "rlon" or x.attrs.get("standard_name") == "grid_longitude"
    angular = rotated or str(x.attrs.get("units")).lower().startswith(("deg", "rad"))
    return angular and not (crs and extras.has("pyproj") and systems.is_geographic(crs))


def system(
    data: "xr.Dataset", array: "xr.DataArray", x: "xr.DataArray", options: Options, remarks: Remarks
) -> str | None:
    """From the grid mapping that the array names, or else the only one in the file."""
    name = str(array.encoding.get("grid_mapping") or array.attrs.get("grid_mapping")).partition(":")[0]
    others = [own for own, each in data.variables.items() if each.attrs.keys() & _MAPPINGS]
    kilometres = str(x.attrs.get("units")).lower().startswith(("km", "kilomet"))
    if kilometres and (given := systems.stated(None, options)):
        systems.require_kilometres(given)
    if len(names := [name] if name in data.variables else others) != 1:
        return None
    if (crs := systems.of_grid_mapping(data[names[0]].attrs, kilometres=kilometres)) is None:
        remarks.warnings.append(f"Its grid mapping, {names[0]}, was not understood. --crs names the projection.")
    return crs


def _ticks(array: "xr.DataArray", dim: Hashable) -> list[str]:
    return _names(array, dim) or list(map(str, range(array.sizes[dim])))


def _names(array: "xr.DataArray | xr.Dataset", dim: Hashable) -> list[str] | None:
    """The identifiers along an axis: those that CF marks as such, its own values, or any distinct text."""
    along = [c for c in array.coords.values() if c.dims == (dim,)]
    marked = [c for c in along if "cf_role" in c.attrs]
    own = [c for c in along if c.name == dim]
    texts = [c for c in along if c.dtype.kind in _TEXT]
    counting = all(c.dtype.kind in "iu" and c[0] in (0, 1) and (np.diff(c) == 1).all() for c in own)
    for coordinate in [*marked, *(texts if counting else []), *own, *texts]:
        if len(set(names := cf.spelled(coordinate))) == len(names):
            return names
    return None


def ragged(data: "xr.Dataset", array: "xr.DataArray") -> "xr.DataArray | None":
    """Where all stations' readings lie along one axis: the variable that counts each one's, or says whose each is."""
    for each in data.coords.values():
        if each.attrs.get("sample_dimension") in array.dims:
            return each
        if "instance_dimension" in each.attrs and each.ndim == 1 and each.dims[0] in array.dims:
            return each
    return None


def _from_ragged(
    data: "xr.Dataset", array: "xr.DataArray", layout: "xr.DataArray", options: Options, remarks: Remarks
) -> Field:
    counted = "sample_dimension" in layout.attrs
    sample = layout.attrs["sample_dimension"] if counted else layout.dims[0]
    station = layout.dims[0] if counted else layout.attrs["instance_dimension"]
    array = array.squeeze([dim for dim in array.dims if dim != sample and array.sizes[dim] == 1])
    for dim in array.dims:
        if dim != sample:
            raise surplus_axis(str(dim), _SURPLUS["other"], _ticks(array, dim))
    profiles = "profile" in str(data.attrs.get("featureType")).lower()
    if (clock := _clock(array)) is None or profiles:
        what = "profiles in depth or height" if profiles else "readings without times"
        raise InputError(f"It holds {what}, in a ragged array. Save one level as a time series at each station.")
    numbers = cf.values_of(layout)
    if counted:
        counts = np.nan_to_num(numbers).astype(np.intp)
        if counts.min() < 0 or counts.sum() > array.size:
            raise InputError(f"{layout.name} counts {counts.sum():,} readings, but there are {array.size:,}. Mend it.")
        numbers = np.pad(np.repeat(np.arange(len(counts)), counts), (0, array.size - counts.sum()), constant_values=-1)
    elif not np.isin(numbers[~np.isnan(numbers)], np.arange(data.sizes.get(station, 0))).all():
        raise InputError(f"{layout.name} names stations that the file does not have; they count from 0. Mend it.")
    owners = np.nan_to_num(numbers, nan=-1).astype(np.intp)
    readings = np.where(owners >= 0, typed.without_marks(cf.values_of(array), options), np.nan)
    described = data[station].assign_attrs(grid_mapping=array.encoding.get("grid_mapping"))
    pair = _coordinate_pair(described.coords.values(), options)
    where = _where(data, described, pair, [], [station], options, remarks)
    log = _log(readings, cf.moments_of(clock), owners)
    return Field(np.zeros((0, data.sizes[station])), _names(data, station), *where, False, log)


def _log(readings: Matrix, times: Matrix, stations: Indices) -> Log:
    """Without the padding, which has no reading or no time."""
    there = ~np.isnan(readings) & ~np.isnan(times)
    return Log(readings[there], times[there], stations[there])
