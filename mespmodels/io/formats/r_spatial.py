"""The geometry and the reference system of R's sf and sp objects."""

import numpy as np

from mespmodels.formulations.core.errors import InputError
from mespmodels.io.formats.r_values import Value
from mespmodels.io.table import Shape

_KINDS = {kind.upper(): kind for kind in ("Point", "MultiPoint", "Polygon", "MultiPolygon")}


def is_sp(value: Value) -> bool:
    return "proj4string" in value.attributes


def of_sf(column: Value) -> tuple[list[Shape], str | None]:
    """From a column of the class sfc. Before sf 0.9, a system was a code and a PROJ string."""
    crs = column["crs"]
    code = next((f"EPSG:{text.removesuffix('.0')}" for text in crs.member("epsg").texts if text[:1].isdigit()), None)
    texts = [*crs.member("wkt").texts, code, *crs.member("proj4string").texts, *crs.member("input").texts]
    return [_sfg(item, k) for k, item in enumerate(column.items or [], 1)], next(filter(None, texts), None)


def _sfg(value: Value, number: int) -> Shape:
    if not value.length:
        return None
    axes, kind, _ = value["class"].texts
    if kind not in _KINDS:
        raise InputError(f"Feature {number} is a {kind}, and only a point or a polygon is a site. Use st_centroid.")

    def nested(part: Value) -> list[object]:
        if part.items is not None:
            return list(map(nested, part.items))
        return list(part.numbers[..., : 3 if "Z" in axes else 2].tolist())

    return {"type": _KINDS[kind], "coordinates": nested(value)}


def count(value: Value) -> int:
    return value["coords"].shape[0] or value["polygons"].length or value["lines"].length


def of_sp(value: Value) -> tuple[list[Shape], str | None]:
    system = value["proj4string"]
    crs = next(filter(None, [*system["comment"].texts, *system["projargs"].texts]), None)
    if value["coords"].is_numeric and not value.inherits("SpatialGrid", "SpatialGridDataFrame"):
        return [{"type": "Point", "coordinates": point} for point in value["coords"].numbers.tolist()], crs
    if value["polygons"].items is None:
        raise InputError(
            f"It is a {value['class'].texts[0]}, and only points, pixels and polygons are sites. "
            'In R, convert it with as(x, "SpatialPointsDataFrame").'
        )
    return list(map(_polygons, value["polygons"].items)), crs


def _polygons(value: Value) -> Shape:
    """sp lists the rings of all parts together, and marks those that are holes."""
    rings = [(ring["coords"].numbers, ring["hole"].cells == [True]) for ring in value["Polygons"].items or []]
    parts = [[points] for points, hole in rings if not hole]
    for points in (points for points, hole in rings if hole):
        around = (p for p in parts if (p[0].min(axis=0) <= points[0]).all() and (points[0] <= p[0].max(axis=0)).all())
        min(around, key=lambda part: float(np.ptp(part[0], axis=0).prod()), default=parts[0]).append(points)
    return {"type": "MultiPolygon", "coordinates": [[ring.tolist() for ring in part] for part in parts]}
