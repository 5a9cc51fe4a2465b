"""The sites of an answer as a file for a GIS, in the reference system that they came in."""

import io
import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from mespmodels.files import FileName, save, writable
from mespmodels.formulations.core.errors import InputError
from mespmodels.gate import Data, Places
from mespmodels.problems.sites import is_placed
from mespmodels.results.networks import NetworkFindings
from mespmodels.results.presentation import csv_text


@runtime_checkable
class Placed(Protocol):
    """A Dataset or a Covariance."""

    @property
    def places(self) -> Places | None: ...

    @property
    def labels(self) -> Data: ...


@dataclass(frozen=True)
class _Layer:
    places: Places
    columns: dict[str, NDArray[np.generic]]

    @property
    def crs(self) -> str | None:
        return self.places.crs or ("EPSG:4326" if self.places.degrees else None)


def check_output(path: FileName, places: Places | None) -> Places:
    """Whatever can be refused before the search."""
    suffix = writable(path, "map").suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(f"The name of the map must end in one of {', '.join(_WRITERS)}, unlike {path}.")
    if places is None:
        raise InputError(
            "A map needs coordinates. Give --sites; or in Python pass sites=, or state the problem by a Dataset's "
            "covariance or by Covariance.from_kernel."
        )
    if suffix != ".csv" and places.xy.shape[1] not in (2, 3):
        raise InputError(f"A point on a map has 2 or 3 coordinates, not {places.xy.shape[1]}. Write a .csv file.")
    if suffix == ".gpkg" and not (find_spec("pyogrio") and find_spec("shapely")):
        raise InputError("A GeoPackage needs the geo extra: pip install 'mespmodels[geo]'. Or write a .geojson file.")
    return places


def write(findings: NetworkFindings, path: FileName, sites: Data) -> None:
    record, labels = findings.record, findings.problem.labels
    if not record.indices:
        raise InputError("There is no subset to put on a map.")
    if isinstance(sites, Placed):
        places = sites.places and sites.places.arranged(labels, sites.labels)
    else:
        places = findings.places if sites is None else Places.of(sites, labels)
    index = np.arange(len(labels))
    columns = {"index": index, "label": np.array(list(map(str, labels)), object)}
    columns |= {"chosen": np.isin(index, record.indices), "remaining_variance": findings.remaining}
    columns |= {"today": np.isin(index, record.today)} if record.today else {}
    layer, suffix = _Layer(check_output(path, places), columns), Path(path).suffix.lower()
    if layer.crs is None and suffix != ".csv":
        warnings.warn(
            f"The coordinates' reference system is not known, so a GIS will misplace {path} until it is told. "
            "Give --crs, or crs= to mespmodels.io.read.",
            RuntimeWarning,
            stacklevel=3,
        )
    save(path, _WRITERS[suffix](layer))


def _csv(layer: _Layer) -> bytes:
    xy = layer.places.xy.astype(object)
    xy[np.isnan(layer.places.xy)] = None
    index, label, *rest = layer.columns.items()
    columns = dict([index, label, *zip(layer.places.headings, xy.T, strict=True), *rest])
    return csv_text([list(columns), *zip(*(column.tolist() for column in columns.values()), strict=True)]).encode()


def _geojson(layer: _Layer) -> bytes:
    rows = zip(*(column.tolist() for column in layer.columns.values()), strict=True)
    placed = is_placed(layer.places.xy)
    features = (
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": point} if there else None,
            "properties": dict(zip(layer.columns, row, strict=True)),
        }
        for point, there, row in zip(layer.places.xy.tolist(), placed, rows, strict=True)
    )
    head: dict[str, object] = {"type": "FeatureCollection"}
    if layer.crs not in (None, "EPSG:4326", "OGC:CRS84"):
        # The standard knows only WGS 84. GDAL, and so QGIS, still reads the member that named another system.
        authority, _, code = str(layer.crs).partition(":")
        name = f"urn:ogc:def:crs:{authority}::{code}" if code.isdecimal() else layer.crs
        head["crs"] = {"type": "name", "properties": {"name": name}}
    lines = ",\n".join(json.dumps(feature, allow_nan=False) for feature in features)
    return f'{json.dumps(head)[:-1]}, "features": [\n{lines}\n]}}\n'.encode()


def _geopackage(layer: _Layer) -> bytes:
    import shapely
    from pyogrio.raw import write

    xy, buffer = layer.places.xy, io.BytesIO()
    points = shapely.to_wkb(shapely.points(xy))
    points[~is_placed(xy)] = None
    kind = {"driver": "GPKG", "layer": "sites", "geometry_type": "Point" if xy.shape[1] == 2 else "Point Z"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        write(buffer, points, list(layer.columns.values()), list(layer.columns), crs=layer.crs, **kind)
    return buffer.getvalue()


_WRITERS: dict[str, Callable[[_Layer], bytes]] = {".geojson": _geojson, ".gpkg": _geopackage, ".csv": _csv}
