"""NetCDF, opened by xarray: which variables it offers, and the part of each that --select leaves."""

import io
import re
from collections.abc import Hashable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING

from mespmodels.formulations.core.errors import InputError, unknown
from mespmodels.io import extras, systems
from mespmodels.io.dataset import Options, Remarks, states_observations
from mespmodels.io.formats import axes, cf, dimensions, typed
from mespmodels.io.formats.stored import Content, Stored, position, reading, selections
from mespmodels.io.table import Declared

if TYPE_CHECKING:
    import xarray as xr

# Nothing is read on opening. `cf` unpacks, since xarray applies neither valid ranges nor default fills.
_AS_STORED = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False, "decode_coords": "all"}
_DECLARED: dict[axes.Kind | None, Declared] = {
    "time": "time",
    "lat": "latitude",
    "lon": "longitude",
    "x": "x",
    "y": "y",
}
_PLACING = ("time", "projection_x_coordinate", "projection_y_coordinate")
_STRUCTURAL = {"cf_role", "sample_dimension", "instance_dimension"}


def is_classic(content: bytes) -> bool:
    return content.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05"))


def classic(
    file: Path | io.BytesIO, version: int, options: Options, remarks: Remarks, opened: ExitStack
) -> dict[str, Stored]:
    extras.require("Reading a NetCDF file", "xarray", *["netCDF4"] * (version == 5))
    import xarray

    with reading("it as NetCDF"):
        if version == 5:
            import netCDF4

            memory = None if isinstance(file, Path) else file.getvalue()
            store = xarray.backends.NetCDF4DataStore(
                netCDF4.Dataset(file if memory is None else "memory", memory=memory)
            )
            data = xarray.open_dataset(store, **_AS_STORED)
        else:
            data = xarray.open_dataset(file, engine="scipy", **_AS_STORED)
        opened.callback(_close, data)
        return variables(data, options, remarks)


def _close(data: "xr.Dataset") -> None:
    with reading("it as NetCDF"):  # SciPy warns if a traceback still holds a variable
        data.close()


def in_group(stream: IO[bytes], group: str, opened: ExitStack) -> "xr.Dataset":
    """A group of NetCDF-4, with the coordinates that it takes from the groups above it."""
    import xarray

    stream.seek(0)
    data = xarray.open_dataset(stream, engine="h5netcdf", group=group or None, phony_dims="sort", **_AS_STORED)
    opened.callback(_close, data)
    if group:
        above = _with_coordinates(in_group(stream, group.rpartition("/")[0], opened))
        shared = {name: c.variable for name, c in above.coords.items() if c.sizes.items() <= data.sizes.items()}
        return data.assign_coords({name: each for name, each in shared.items() if name not in data.variables})
    return data


def _with_coordinates(data: "xr.Dataset") -> "xr.Dataset":
    """Files do not always list every variable that describes the readings as a coordinate."""
    return data.set_coords(
        [
            name
            for name, array in data.data_vars.items()
            if axes.kind_of(name, array.attrs) in ("lat", "lon")
            or array.attrs.get("standard_name") in _PLACING
            or (str(name).lower() == "time" and array.ndim)
            or _gives_own_times(data, array)
            or (axes.declared(array.attrs) in ("time", "x", "y") and array.ndim == 1)
            or array.attrs.keys() & _STRUCTURAL
            or (array.dtype.kind not in "biuf" and array.ndim == 1)
        ]
    )


def _gives_own_times(data: "xr.Dataset", array: "xr.DataArray") -> bool:
    """Whether it has a time for each reading of another variable, whose axes have no dates."""
    named = re.fullmatch("date|(date_?)?time(stamp)?", str(array.name), re.I)
    return (
        array.ndim > 1
        and bool(named or axes.declared(array.attrs) == "time")
        and all(axes.declared(data[dim].attrs) != "time" for dim in array.dims)
        and sum(set(other.dims) == set(array.dims) for other in data.data_vars.values()) > 1
    )


def variables(data: "xr.Dataset", options: Options, remarks: Remarks) -> dict[str, Stored]:
    """Each array of several axes; and the columns along an axis as one table, unless they only describe those."""
    data, found = _with_coordinates(data), {}
    flags = {name for a in data.data_vars.values() for name in str(a.attrs.get("ancillary_variables", "")).split()}
    for name, array in data.data_vars.items():
        ragged = dimensions.ragged(data, array) is not None
        if array.dtype.kind in "biuf" and (array.ndim > 1 or ragged) and not str(name).endswith(("_bnds", "_bounds")):
            selected = {dim for axis in selections(options) if axis in array.coords for dim in array[axis].dims}
            sizes = zip(array.dims, array.shape, strict=True)
            shape = tuple(size for dim, size in sizes if dim not in selected and dim not in selections(options))
            thin = not ragged and sum(size > 1 for size in array.shape) < 2
            found[str(name)] = Stored(
                shape or (1,),
                partial(_content, data, array, options, remarks),
                auxiliary=name in flags or thin or "flag_meanings" in array.attrs,
                has_axes=True,
            )
    taken = {dim for name in found for dim in data[name].dims}
    series = [
        axis
        for axis in data.sizes.keys() - taken
        if axes.kind_of(axis, data[axis].attrs) == "time" and sum(a.dims == (axis,) for a in data.values()) > 1
    ]
    for axis in sorted(series, key=str) if found else data.sizes:
        names = [name for name, array in data.variables.items() if array.dims == (axis,) and name != axis]
        if names:
            placed = {axes.kind_of(name, data[name].attrs) for name in names} & set(axes.HORIZONTAL)
            load = partial(_table, data, axis, names, options, remarks)
            found[str(axis)] = Stored(
                (data.sizes[axis], len(names)), load, len(placed) > 1, set(names) <= set(data.coords)
            )
    return found


def _content(data: "xr.Dataset", array: "xr.DataArray", options: Options, remarks: Remarks) -> Content:
    for axis, wanted in selections(options).items():
        if axis not in array.dims and (axis not in array.coords or array[axis].ndim > 1):
            raise unknown("axis", axis, array.dims)
        ticks = cf.spelled(array[axis])
        if wanted not in ticks:
            ticks = cf.dates_of(array[axis]) or ticks
        k = position(axis, ticks, wanted)
        array = array.isel(dict.fromkeys(array[axis].dims, k))
        remarks.notes.append(f"at {axis}={ticks[k]}")
    return dimensions.arranged(data, array, options, remarks)


def _table(data: "xr.Dataset", axis: Hashable, names: list[Hashable], options: Options, remarks: Remarks) -> Content:
    import pandas as pd

    kind = axes.kind_of(axis, data[axis].attrs)
    if kind in ("level", "member") and options.kind in (None, "observations") and not options.transpose:
        raise InputError(f"Its only axis, {axis}, holds {kind}s, and neither times nor places. Give readings in time.")
    depths = dimensions.depths_along(data, axis) if options.kind in (None, "observations") else []
    if depths and not (options.transpose or options.long or states_observations(options)):
        raise InputError(
            f"Its rows lie along {depths[0]}, which holds levels or members, and have no times. "
            "Give --as observations to take each row for an observation all the same, or --range if they are sites."
        )
    columns = {
        name: cf.spelled(array) if array.dtype.kind not in "biuf" or "cf_role" in array.attrs else cf.values_of(array)
        for name, array in ((name, data[name]) for name in names)
    }
    for name in names:
        if axes.declared(data[name].attrs) in ("lat", "lon") and data[name].dtype.kind == "f":
            columns[name] = cf.values_of(data[name]) * cf.degrees_per_unit(data[name])
    frame = pd.DataFrame(columns, pd.Index(cf.spelled(data[axis]), name=axis) if axis in data.coords else None)
    table = typed.from_frame(frame, options)
    kinds = {str(name): axes.declared(data[name].attrs) for name in names} | {str(axis): kind}
    kinds |= {name: axes.kind_of(name, data[name].attrs) for name in ("rlon", "rlat") if name in names}
    planar = [data[name] for name in names if kinds[str(name)] == "x"]
    crs = None
    if planar and "lat" not in kinds.values():
        mapped = next((data[name] for name in names if "grid_mapping" in data[name].encoding), planar[0])
        crs = dimensions.system(data, mapped, planar[0], options, remarks)
        if dimensions.is_stray_angle(planar[0], systems.stated(crs, options)):
            crs = None
            if "lat" in (axes.kind_of(name, data[name].attrs) for name in names) and not options.columns:
                kinds = {name: None if own in ("x", "y") else own for name, own in kinds.items()}
            elif options.kind == "sites":
                _require_a_metric(planar[0], options)
    declared = {name: _DECLARED[own] for name, own in kinds.items() if own in _DECLARED}
    declared |= {str(name): "label" for name in depths if name in data.coords and not options.transpose}
    return replace(
        table, columns=[replace(c, declared=declared.get(c.name or "", c.declared)) for c in table.columns], crs=crs
    )


def _require_a_metric(x: "xr.DataArray", options: Options) -> None:
    """Distances on the globe are the same about any pole. Radians may instead be a satellite's angles of view."""
    in_degrees = cf.degrees_per_unit(x) == 1
    unused = options.columns and str(x.name) not in options.columns
    if not (unused or options.geographic is False or (options.geographic and in_degrees)):
        on_globe = "--geographic if they are degrees about a rotated pole, to measure in km; or " * in_degrees
        raise InputError(
            f"{x.name} and its partner are angles in no known system, and not lengths. "
            f"Give {on_globe}--no-geographic to take them as planar."
        )
