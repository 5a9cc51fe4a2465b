"""GeoPackage, FlatGeobuf and shapefiles, by pyogrio."""

import io
import re
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import PurePosixPath

from mespmodels.formulations.core.errors import InputError
from mespmodels.io import extras, source
from mespmodels.io.dataset import Options, Remarks
from mespmodels.io.formats import shapes, typed
from mespmodels.io.formats.stored import Stored, reading
from mespmodels.io.table import Table


def is_database(content: bytes) -> bool:
    return bool(re.match(rb"SQLite format 3\x00.{52}GP|fgb\x03fgb", content, re.DOTALL))


def shapefiles(members: list[str]) -> list[str]:
    """Without the shadows that macOS adds to an archive."""
    return [member for member in members if member.lower().endswith(".shp") and "/._" not in f"/{member}"]


def in_database(content: bytes, options: Options, remarks: Remarks) -> dict[str, Stored]:
    extras.require("Reading a GeoPackage or FlatGeobuf file", "pyogrio", "pyproj", "shapely")
    import pyogrio

    if content.startswith(b"SQLite"):  # QGIS leaves it marked for a write-ahead log, which cannot be kept in memory
        content = content[:18] + b"\1\1" + content[20:]
    with reading("its layers"):
        try:
            names = [name for name, _ in pyogrio.list_layers(content)]
        except pyogrio.errors.DataSourceError:
            raise InputError(
                "No layer of features is found in it. If it holds a raster, make that a GeoTIFF with gdal_translate."
            ) from None
        return {name: _layer(content, name, options, remarks) for name in names}


def in_archive(content: bytes, options: Options, remarks: Remarks) -> dict[str, Stored]:
    extras.require("Reading a shapefile", "pyogrio", "pyproj", "shapely")
    found = {}
    with reading("it as a shapefile"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        stems = [PurePosixPath(member[:-4]) for member in shapefiles(archive.namelist())]
        for stem in stems:
            parts = {
                f"layer{suffix}": archive.read(member)
                for member in archive.namelist()
                if (suffix := member[-4:].lower()) in source.SHAPEFILE_PARTS and PurePosixPath(member[:-4]) == stem
            }
            if "layer.shx" not in parts:
                raise InputError(f"{stem.name}.shx is missing. Keep the files of a shapefile together.")
            if "layer.dbf" not in parts:
                remarks.warnings.append(f"{stem.name}.dbf is missing, so the sites have no names.")
            name = stem.name if [other.name for other in stems].count(stem.name) == 1 else str(stem)
            found[name] = _layer(source.zipped(parts), None, options, remarks)
    return found


def _layer(content: bytes, name: str | None, options: Options, remarks: Remarks) -> Stored:
    import pyogrio

    about = pyogrio.read_info(content, layer=name, force_feature_count=True)
    placed = about["geometry_type"] is not None
    load: Callable[[], Table] = partial(_table, content, name, options, remarks)
    return Stored((about["features"], len(about["fields"]) + 2 * placed), load, placed, auxiliary=not placed)


def _table(content: bytes, name: str | None, options: Options, remarks: Remarks) -> Table:
    import pandas as pd
    import pyogrio.raw

    encoding = {"encoding": options.encoding} if name is None else {}
    about, _, geometries, fields = pyogrio.raw.read(content, layer=name, **encoding)
    frame = pd.DataFrame(dict(zip(about["fields"], fields, strict=True)))
    if geometries is None:
        return typed.from_frame(frame, options)
    # GeoPackage has codes for "not known", which come back under these names.
    crs = None if re.search(r'^\w+\["Undefined', about["crs"] or "") else about["crs"]
    return shapes.to_table(typed.columns_of(frame, options), geometries.tolist(), crs, options, remarks)
