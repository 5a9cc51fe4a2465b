"""GeoTIFF, by rasterio. Each band is one observation of the cells."""

import io
import re
from collections import Counter
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mespmodels.formulations.core.errors import InputError, unknown
from mespmodels.io import extras, source, systems
from mespmodels.io.dataset import Options, Remarks
from mespmodels.io.formats import axes, typed
from mespmodels.io.formats.stored import Field, Stored, dense, position, reading, selections, surplus_axis

if TYPE_CHECKING:
    from rasterio import DatasetReader

_SLICE_CELLS = 4_000_000
_FROM_NETCDF = "NETCDF_DIM_"  # how GDAL tags the bands that it made of other axes
_FROM_GRIB = {"GRIB_ELEMENT": "element", "GRIB_SHORT_NAME": "level", "GRIB_VALID_TIME": "time"}


def is_tiff(content: bytes) -> bool:
    return bool(re.match(rb"II[*+]\x00|MM\x00[*+]", content))


def contents(file: Path | io.BytesIO, options: Options, remarks: Remarks, opened: ExitStack) -> dict[str, Stored]:
    extras.require("Reading a GeoTIFF", "rasterio", "pyproj")
    import rasterio

    with reading("it as GeoTIFF"):
        image = opened.enter_context(rasterio.open(file, driver="GTiff"))
        if len(image.subdatasets) > 1:
            raise InputError("It has several pages. Save them as the bands of one image, as gdal_merge -separate does.")
        bands = _bands(image, options)
    return {"": Stored((len(bands), *image.shape), partial(_field, image, bands, options, remarks), has_axes=True)}


def _bands(image: "DatasetReader", options: Options) -> list[int]:
    """Those that are selected, counted from 1."""
    bands = [band for band, use in zip(image.indexes, image.colorinterp, strict=True) if use.name != "alpha"]
    along = {"band": {band: str(band) for band in bands}} | _tagged_axes(image, bands)
    for axis, wanted in selections(options).items():
        if axis not in along:
            raise unknown("axis", axis, along)
        if axis == "band" and wanted in image.descriptions:
            wanted = str(image.descriptions.index(wanted) + 1)
        ticks = list(dict.fromkeys(along[axis][band] for band in bands))
        bands = [band for band in bands if along[axis][band] == ticks[position(axis, ticks, wanted)]]
    for axis, values in along.items():
        ticks = list(dict.fromkeys(values[band] for band in bands))
        about = {key.partition("#")[2]: value for key, value in image.tags().items() if key.startswith(f"{axis}#")}
        if axis != "band" and len(ticks) > 1 and axes.kind_of(axis, about) != "time":
            raise surplus_axis(axis, "is neither time nor a place", ticks)
    return bands


def _tagged_axes(image: "DatasetReader", bands: list[int]) -> dict[str, dict[int, str]]:
    """Each band's position on the axes of the file that it was made from."""
    along: dict[str, dict[int, str]] = {}
    seen = Counter[tuple[str | None, ...]]()
    for band in bands:
        tags = image.tags(band)
        own = {tag.removeprefix(_FROM_NETCDF): value for tag, value in tags.items() if tag.startswith(_FROM_NETCDF)}
        own |= {axis: tags[tag].removesuffix("sec UTC").strip() for tag, axis in _FROM_GRIB.items() if tag in tags}
        if "GRIB_VALID_TIME" in tags:  # what is there twice for one time comes from several members or runs
            seen[field := tuple(map(tags.get, _FROM_GRIB))] += 1
            own["member"] = str(seen[field])
        for axis, value in own.items():
            if axis not in along:
                along[axis] = dict.fromkeys(bands, "none")
            along[axis][band] = value
    return along


def _field(image: "DatasetReader", bands: list[int], options: Options, remarks: Remarks) -> Field:
    from rasterio.windows import Window

    scales, offsets = (np.array(each)[np.array(bands) - 1, None] for each in (image.scales, image.offsets))
    step, slices, masks = max(1, _SLICE_CELLS // (len(bands) * image.width)), [], []
    for top in range(0, image.height, step):
        window = Window(0, top, image.width, min(step, image.height - top))
        stored = dense(image.read(bands, window=window, masked=True)).reshape(len(bands), -1)
        values = typed.without_marks(stored * scales + offsets, options)
        masks.append(~np.isnan(np.fmax.reduce(values)))
        slices.append(values[:, masks[-1]])
    rows, columns = np.divmod(np.flatnonzero(np.concatenate(masks)), image.width)
    source.require_cells(len(rows), bytes_each=axes.LABEL_BYTES)
    crs = systems.stated(image.crs.to_wkt() if image.crs else None, options)
    xy = np.column_stack(image.transform * (columns + 0.5, rows + 0.5))
    if image.transform.is_identity:
        remarks.notes.append("not placed on a map, so coordinates count pixels")
        crs = None
    if image.transform.is_identity or image.transform.b or image.transform.d:
        labels = [f"row={row} column={column}" for row, column in zip(rows, columns, strict=True)]
    else:
        north, east = ("lat", "lon") if crs and systems.is_geographic(crs) else ("y", "x")
        labels = [f"{north}={y:.10g} {east}={x:.10g}" for x, y in xy.round(9).tolist()]
    remarks.notes += ["each band an observation"] * (len(bands) > 1)
    return Field(np.hstack(slices), labels, xy, crs, in_degrees=False, gridded=True)
