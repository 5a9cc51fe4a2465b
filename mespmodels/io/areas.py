"""The polygons of a file, as one area."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mespmodels.formulations.core.errors import InputError
from mespmodels.io import extras, formats, source, systems
from mespmodels.io.dataset import Options, Remarks
from mespmodels.io.formats import shapes
from mespmodels.io.reading import blaming
from mespmodels.io.table import Table

if TYPE_CHECKING:
    import shapely


@dataclass(frozen=True)
class Area:
    shape: "shapely.Geometry"  # with easting or longitude first
    crs: str | None

    @property
    def geographic(self) -> bool:
        return self.crs is not None and systems.is_geographic(self.crs)


def read_area(path: source.Source, layer: str | None = None, crs: str | int | None = None) -> Area:
    """`crs` is for a file that does not say. FILE:NAME names a layer, or an object of R."""
    extras.require("Reading an area", "pyproj", "shapely")
    import shapely

    if layer is None and isinstance(path, str | os.PathLike):
        path, layer = source.file_and_part(os.fspath(path))
    with blaming(path):
        content = formats.read(path, Options(kind="sites", sheet=layer, crs=crs), Remarks())
        found = map(shapes.geometry, content.shapes if isinstance(content, Table) else ())
        polygons = [shapely.make_valid(each) for each in found if each.geom_type in shapes.POLYGONS]
        if not isinstance(content, Table) or not any(polygon.area for polygon in polygons):
            raise InputError("It holds no polygon. Give the outline as GeoJSON, GeoPackage or a shapefile.")
    shape = shapely.union_all(polygons)
    # GeoJSON that names no system should be in degrees, but is often saved from a map in metres.
    too_large = max(map(abs, shape.bounds)) > 360
    return Area(shape, None if too_large and content.crs == systems.DEGREES else content.crs)
