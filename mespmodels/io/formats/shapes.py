"""Geometries, as columns of coordinates beside a table's own."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mespmodels.formulations.core.arrays import Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.gate.headings import by_heading
from mespmodels.io import extras, systems
from mespmodels.io.dataset import Options, Remarks
from mespmodels.io.formats import typed
from mespmodels.io.table import Column, Declared, Shape, Table
from mespmodels.text import counted

if TYPE_CHECKING:
    import shapely

POLYGONS = ("Polygon", "MultiPolygon")


def name_a_place(headings: Sequence[object]) -> bool:
    """Whether there are headings for both coordinates."""
    axes = {clue.axis for heading in headings if (clue := by_heading(str(heading)))}
    return axes >= {"x", "y"} or axes >= {"latitude", "longitude"}


def to_table(
    columns: list[Column],
    shapes: Sequence[Shape],
    crs: str | None,
    options: Options,
    remarks: Remarks,
    *,
    columns_first: bool = False,
) -> Table:
    if not len(shapes):
        raise InputError("It has no features. Check that it is the right file.")
    names, lines = [column.name for column in columns], np.arange(len(shapes)) + 1
    plain = all(shape is None or _point_in(shape) is not None for shape in shapes)
    if not plain and not extras.has("shapely") and _do_without(names, options):
        remarks.notes.append("its geometry not used, as that needs shapely")
        return Table(columns, lines, "Feature")
    if crs and systems.is_geocentric(crs, _points([s for s in shapes[:50] if _point_in(s)], False, Remarks())):
        if not options.columns or sorted(map(str, options.columns)) == ["x", "y"]:
            raise InputError(
                "Its reference system is geocentric, and not one of a map. Reproject the sites; or, if they have "
                "all three coordinates, give --columns x,y,z to measure in space."
            )
        crs = None
    crs = systems.stated(crs, options)
    in_degrees = crs is not None and systems.is_geographic(crs)
    axes: tuple[Declared, Declared] = ("longitude", "latitude") if in_degrees else ("x", "y")
    points, columns = _points(shapes, in_degrees, remarks), list(columns)
    for axis, values in zip([*axes, None], points.T, strict=True):
        if axis or not np.isnan(values).all():
            name = f"geometry {axis or 'z'}" if (axis or "z") in names else axis or "z"
            columns.append(replace(typed.column(name, values.tolist(), options), declared=axis))
    columns = [replace(column, place=j) for j, column in enumerate(columns)]
    return Table(columns, lines, "Feature", crs=crs, shapes=shapes, columns_first=columns_first)


def _do_without(names: list[str | None], options: Options) -> bool:
    """Whether the other columns say all that is needed."""
    degrees = {clue.axis for name in names if (clue := by_heading(name or ""))} >= {"latitude", "longitude"}
    return degrees or bool(options.columns) or options.kind not in (None, "sites")


def geometry(shape: Shape) -> "shapely.Geometry":
    extras.require("Reading its geometry", "shapely")
    import shapely.geometry

    if isinstance(shape, bytes):
        return shapely.from_wkb(shape)
    return shapely.geometry.shape(shape) if shape else shapely.GeometryCollection()


def _point_in(shape: Shape) -> list[float] | None:
    """A point that is written out, and so needs no library."""
    if not isinstance(shape, Mapping) or not isinstance(position := shape.get("coordinates") or [], list):
        return None
    if shape.get("type") == "MultiPoint" and len(position) == 1:
        return list(position[0])
    return position if shape.get("type", "Point") == "Point" else None


def _points(shapes: Sequence[Shape], in_degrees: bool, remarks: Remarks) -> Matrix:
    """x, y and z for each."""
    points, kinds = np.full((len(shapes), 3), np.nan), Counter[str]()
    for k, shape in enumerate(shapes):
        if (position := [] if shape is None else _point_in(shape)) is None:
            if (found := geometry(shape)).is_empty:
                continue
            if found.geom_type in POLYGONS:
                position = _centroid(found, in_degrees)
            elif found.geom_type == "Point" or (found.geom_type == "MultiPoint" and len(found.geoms) == 1):
                position = (found if found.geom_type == "Point" else found.geoms[0]).coords[0]
            else:
                raise InputError(
                    f"Feature {k + 1} is a {found.geom_type}, and only a point or a polygon is a site. "
                    "Export one point for each feature."
                )
            kinds[found.geom_type] += 1
        points[k, : len(position)] = position[:3]
    if polygons := sum(kinds[kind] for kind in POLYGONS):
        remarks.notes.append(f"{counted(polygons, 'polygon')}, each standing for its centroid")
    return points


def _centroid(polygon: "shapely.Geometry", in_degrees: bool) -> list[float]:
    import shapely

    west, _, east, _ = polygon.bounds
    if in_degrees and east - west > 180:  # it may be in two parts, cut at the date line
        joined = shapely.transform(polygon, lambda xy: np.column_stack([xy[:, 0] % 360, xy[:, 1]]))
        if joined.bounds[2] - joined.bounds[0] < 180:
            return [(joined.centroid.x + 180) % 360 - 180, joined.centroid.y]
    return [polygon.centroid.x, polygon.centroid.y]
