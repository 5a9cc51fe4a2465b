"""New sites on a regular grid inside a polygon."""

import os
import warnings
from collections.abc import Mapping

import numpy as np

from mespmodels import gate
from mespmodels.formulations.core.arrays import Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.gate import Data, Frame
from mespmodels.io.areas import read_area
from mespmodels.io.dataset import Dataset
from mespmodels.io.extras import require
from mespmodels.io.systems import DEGREES, is_geographic, transformed
from mespmodels.problems.covariance import MOST_VARIABLES
from mespmodels.problems.sites import EARTH_RADIUS_KM, is_placed

_KM_A_DEGREE = EARTH_RADIUS_KM * np.pi / 180


def in_area(area: Data, spacing: float, *, geographic: bool | None = None) -> Frame:
    """A regular grid of new sites inside a polygon, and outside its holes.

    The sites are the centres of square cells, laid from the south-west corner of the polygon's bounds. On the globe
    the rows follow parallels, and each has as many sites as keep them `spacing` apart.

    Parameters
    ----------
    area : path, polygon or array
        A file of polygons (GeoJSON, GeoPackage or shapefile); a shapely or GeoJSON polygon, or a GeoDataFrame; or
        the corners of one polygon in order, a row for each. Easting or longitude comes first, unless columns are named.
    spacing : float
        In the units of the coordinates, or in kilometres if they are degrees.
    geographic : bool, optional
        Whether they are degrees. By default the file's reference system says, or the columns' names; else they are not.

    Returns
    -------
    DataFrame
        With the columns x and y, or lat and lon, and the labels new-1, new-2 and so on.

    Raises
    ------
    InputError
        If the area is no valid polygon, or the spacing gives no site or more than five million.

    Examples
    --------
    >>> mm.candidates.in_area([(0, 0), (5, 0), (0, 5)], spacing=2)
             x    y
    new-1  1.0  1.0
    new-2  3.0  1.0
    new-3  1.0  3.0
    """
    import pandas as pd

    if isinstance(area, str | os.PathLike):
        shape, degrees = (found := read_area(area)).shape, found.geographic
    else:
        shape, degrees = _from_object(area)
    geographic = degrees if geographic is None else geographic
    xy = _grid(shape, spacing, geographic)
    return pd.DataFrame(xy[:, ::-1] if geographic else xy, names(len(xy)), ["lat", "lon"] if geographic else ["x", "y"])


def names(count: int, prefix: str = "new-") -> list[str]:
    return [f"{prefix}{number}" for number in range(1, count + 1)]


def beside(sites: Dataset, path: str, spacing: float) -> tuple[Matrix, Matrix]:
    """A file's area as a grid among some sites: first as their `coordinates` are, and then as their `xy`."""
    assert sites.coordinates is not None
    if sites.coordinates.shape[1] != 2:
        raise InputError(f"--area is flat, but the sites have {sites.coordinates.shape[1]} coordinates. Choose two.")
    area = read_area(path)
    import shapely

    own = sites.crs or (DEGREES if sites.geographic else None)
    # Distances are taken in degrees, or in the sites' own system. An area that names no system is in theirs.
    source, target, shape = area.crs or own, DEGREES if sites.geographic else own, area.shape
    if source and target and source != target:
        shape = shapely.segmentize(shape, shape.length / 1000)  # a straight edge bends in another projection
        shape = shapely.transform(shape, lambda xy: transformed(xy, source, target))
        if not np.isfinite(shape.bounds).all():
            raise InputError(f"{path} lies outside the sites' reference system. Check both files' systems, and --crs.")
    places = sites.coordinates[is_placed(sites.coordinates), :: -1 if sites.geographic else 1]
    if sites.geographic:  # longitudes may run from -180 or from 0
        places = places - [360, 0] * np.rint((places - shape.centroid.coords[0]) / 360)
    hull = shapely.envelope(shapely.multipoints(places))
    far = shapely.distance(hull, shape) > max(hull.length, shapely.envelope(shape).length)
    if area.geographic and target is None and not shapely.intersects(hull, shape):
        raise InputError(f"{path} is in degrees, but the sites' reference system is not known. Name it with --crs.")
    if far:
        message = f"{path} lies far from every site. Check that both are in the same reference system, or give --crs."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    xy = _grid(shape, spacing, sites.geographic)
    return xy[:, ::-1] if sites.geographic else xy, transformed(
        xy, target, own
    ) if target and own and own != target else xy


def _from_object(given: Data) -> tuple[Data, bool]:
    """A shapely polygon, and whether it is known to be in degrees."""
    require("A grid in an area", "shapely")
    import shapely

    crs = str(given.crs) if hasattr(type(given), "crs") and given.crs else None
    geographic = crs is not None and is_geographic(crs)
    try:
        if isinstance(given, shapely.Geometry):
            shape = given
        elif isinstance(given, Mapping) or hasattr(type(given), "__geo_interface__"):
            whole = given if isinstance(given, Mapping) else given.__geo_interface__
            shape = shapely.union_all([shapely.geometry.shape(part) for part in whole.get("features", [whole])])
        else:
            corners = gate.Places.of(given)
            shape, geographic = shapely.Polygon(corners.xy), corners.degrees
    except (shapely.errors.ShapelyError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"The area is no polygon ({error}). Pass a file, a polygon, or its corners.") from None
    if not shape.is_valid or not shape.area:
        fault = shapely.is_valid_reason(shape) if not shape.is_valid else f"a {shape.geom_type} with no inside"
        raise InputError(f"The area is no valid polygon: {fault}. Give its corners in order around it.")
    return shape, geographic


def _grid(shape: Data, spacing: float, geographic: bool) -> Matrix:
    """The sites in a shapely polygon, with easting or longitude first."""
    import shapely

    given = gate.numbers(spacing, "The spacing", missing=True).values
    if given.ndim or not given > 0:
        raise InputError(f"The spacing must be one positive number, not {spacing!r}.")
    (west, south, east, north), step = shape.bounds, float(given) / (_KM_A_DEGREE if geographic else 1)
    if geographic and max(-south, north) > 90:
        raise InputError("The area's coordinates are not longitude, then latitude, in degrees. Check its system.")
    size = f"{east - west:,.6g} by {north - south:,.6g}"
    units = f"The area spans {size} degrees, and the spacing is in km." if geographic else f"The area spans {size}."
    too_many = InputError(f"A spacing of {spacing:g} gives more than {MOST_VARIABLES:,} sites. {units} Widen it.")
    if (east - west) / step * (
        north - south
    ) / step > 40 * MOST_VARIABLES or shape.area / step > 4 * step * MOST_VARIABLES:
        raise too_many
    shapely.prepare(shape)
    rows = [np.zeros((0, 2))]
    for y in np.arange(south + step / 2, north, step):
        across = step / np.cos(np.radians(y)) if geographic else step
        x = np.arange(west + across / 2, east, across)
        x = x[shapely.contains_xy(shape, x, y)]
        rows.append(np.column_stack([x, np.full(len(x), y)]))
    if len(xy := np.vstack(rows)) > MOST_VARIABLES:
        raise too_many
    if not len(xy):
        raise InputError(f"A spacing of {spacing:g} puts no site inside the area. {units} Narrow it.")
    return xy
