"""Coordinate reference systems, by pyproj. A system is text that pyproj takes; easting or longitude is first."""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from mespmodels.formulations.core.arrays import Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.io import extras
from mespmodels.io.dataset import Dataset, Options, Remarks
from mespmodels.problems.sites import EARTH_RADIUS_KM, is_placed

if TYPE_CHECKING:
    import pyproj

DEGREES = "OGC:CRS84"
MOST_DISTORTION = 0.04  # national grids, and the continental ones of Europe and the United States, stay below it
_OWN_NAMES = "proj4(_?(string|params|text))?|epsg(_code)?|esri_pe_string"

# All that is known without pyproj: the commonest systems in degrees, and the maps of the whole world.
_IN_DEGREES = (
    r"^(GEOGCR?S(?!.*grad)|latitude_longitude$"
    r"|[^[]*(CRS:?84|proj=longlat|:(4326|4269|4267|4258|4283|4167|4617|4674|4979|7844)\b))"
)
_WORLD_MAPS = (
    r"(?<!transverse.)(?<!oblique.)mercator|cylindrical|sinusoidal|proj=(merc|eqc|cea|moll|robin|sinu)"
    r"|:(3395|3410|378[56]|3832|3857|3975|3994|408[78]|6933|885[7-9]|3266[23]|5[34]0\d\d|1021(00|13)|900913)$"
)
_GEOCENTRIC = (
    r"^(GEOCCS|GEODCRS.*CS\[Cartesian|[^[]*proj=geocent"
    r"|[^[]*:(4328|433[0-8]|43[4-7][02468]|488[2468]|489[0246]|491\d|49[2-9][02468]|5332|7789|9988)$)"
)


def _parsed(crs: str) -> "pyproj.CRS":
    extras.require("Understanding its reference system", "pyproj")
    import pyproj

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # sp writes +init=epsg:28992
            system = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(f"{crs[:80]!r} is no known reference system. Give --crs a code like EPSG:32633.") from None
    if system.is_geocentric or (system.is_vertical and not system.is_compound):
        raise InputError(f"{system.name} is a {system.type_name}, and not one of a map. Reproject the sites.")
    return system


def _name(system: "pyproj.CRS") -> str:
    """One that was given by its parameters goes by its method."""
    operation = (system.source_crs or system if system.is_bound else system).coordinate_operation
    return str(operation.method_name if operation and system.name in ("unknown", "undefined") else system.name)


def _is_plainly_degrees(crs: str) -> bool:
    return bool(re.search(_IN_DEGREES, crs, re.I | re.S))


def is_geographic(crs: str) -> bool:
    if crs == DEGREES or not extras.has("pyproj"):
        return _is_plainly_degrees(crs)
    return bool(_parsed(crs).is_geographic)


def is_geocentric(crs: str, points: Matrix) -> bool:
    """Without pyproj: by the commonest names, or by points in space that lie on the Earth's surface."""
    if crs != DEGREES and extras.has("pyproj"):
        import pyproj

        with suppress(pyproj.exceptions.CRSError), warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            return bool(pyproj.CRS.from_user_input(crs).is_geocentric)
    points = points[is_placed(points)] / 1000
    on_surface = (np.abs(np.linalg.norm(points, axis=1) / EARTH_RADIUS_KM - 1) < 0.005).all()
    return bool(re.search(_GEOCENTRIC, crs, re.I | re.S) or (on_surface and (np.abs(points[:, 2]) > 20).any()))


def is_north_first(crs: str) -> bool:
    first, second = _parsed(crs).axis_info[:2]
    return first.direction in ("north", "south") and second.direction in ("east", "west")


def stated(in_file: str | None, options: Options) -> str | None:
    """The file's system, or that of --crs."""
    if options.crs is None:
        return in_file
    given = f"EPSG:{options.crs}" if str(options.crs).isdecimal() else str(options.crs)
    system = _parsed(given)
    try:
        own = _parsed(in_file or given)
    except InputError:  # then the file does not say
        return given
    if not own.equals(system, ignore_axis_order=True):
        raise InputError(f"It says that it is in {own.name}, but --crs says {system.name}. Drop --crs.")
    return given


def of_grid_mapping(attributes: Mapping[str, object], *, kilometres: bool) -> str | None:
    """The system that a NetCDF variable describes, in the units of the grid's own x and y."""
    if not extras.has("pyproj"):
        return str(attributes.get("crs_wkt") or attributes.get("grid_mapping_name") or "") or None
    import pyproj

    # Programs that do not follow CF keep it whole, under names of their own.
    whole = next((str(attributes[name]) for name in attributes if re.fullmatch(_OWN_NAMES, name, re.I)), None)
    try:
        follows = not whole or attributes.keys() & {"crs_wkt", "spatial_ref"}
        system = pyproj.CRS.from_cf(dict(attributes)) if follows else pyproj.CRS(whole)
    except (pyproj.exceptions.CRSError, KeyError):
        return None
    return _in_kilometres(system) if kilometres else system.to_wkt()


def _in_kilometres(system: "pyproj.CRS") -> str:
    return re.sub(r"\+units=\S+", "+units=km", system.to_proj4() or "")


def require_kilometres(crs: str) -> None:
    if (system := _parsed(crs)).is_projected and system.axis_info[0].unit_conversion_factor != 1000:
        raise InputError(
            f"Its x and y are in km, but the unit of --crs is the {system.axis_info[0].unit_name}. "
            f"Give --crs '{_in_kilometres(system)}'."
        )


def transformed(xy: Matrix, source: str, target: str) -> Matrix:
    """With infinities where a point lies outside a projection."""
    systems = _parsed(source), _parsed(target)
    import pyproj

    try:
        transformer = pyproj.Transformer.from_crs(*systems, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"Places in {systems[0].name} cannot be put in {systems[1].name}. Check --crs.") from None
    moved = np.column_stack(transformer.transform(xy[:, 0], xy[:, 1]))
    return np.where(is_placed(xy[:, :2])[:, None], moved, np.nan)


@dataclass(frozen=True, eq=False)
class Positions:
    """Places as a file has them, and as distances are taken between them. NaN marks one that is not known."""

    xy: Matrix
    crs: str | None
    points: Matrix  # latitude first, if geographic
    geographic: bool
    distortion: str | None = None  # the complaint, if distances between the points are not those on the ground
    units: str = "planar"

    def given_to(self, dataset: Dataset, remarks: Remarks) -> Dataset:
        """A kernel measures with them at once. Other data need true distances only for a spacing rule."""
        if self.distortion and dataset.kind == "sites":
            raise InputError(self.distortion)
        remarks.warnings += [f"This matters for --min-distance: {self.distortion}"] if self.distortion else []
        return replace(
            dataset,
            coordinates=self.points,
            geographic=self.geographic,
            crs=self.crs,
            xy=self.xy[:, :2] if self.geographic else self.xy,
            distortion=self.distortion,
        )


def positions(xy: Matrix, crs: str | None, in_degrees: bool, options: Options, remarks: Remarks) -> Positions:
    """`in_degrees` says what the numbers are, where there is no system to say it."""
    as_degrees = Positions(xy, crs, xy[:, ::-1], True, units="degrees")
    if crs is None or options.geographic is False:
        if in_degrees and options.geographic is not False:
            return as_degrees
        return Positions(xy, None if crs and is_geographic(crs) else crs, xy, False)
    if crs == DEGREES or not extras.has("pyproj"):
        return as_degrees if _is_plainly_degrees(crs) else _unchecked(as_degrees, crs, options, remarks)
    system = _parsed(crs)
    if system.ellipsoid and abs(system.ellipsoid.semi_major_metre / 1000 / EARTH_RADIUS_KM - 1) > 0.01:
        raise InputError(f"{system.name} is not on the Earth. Give --no-geographic to take its coordinates as planar.")
    unit = system.axis_info[0].unit_name
    if system.is_geographic and unit.lower().startswith("degree") and not system.is_derived:
        return as_degrees
    if system.is_geographic or options.geographic:
        return replace(as_degrees, points=_on_globe(xy, crs)[:, ::-1], units=f"degrees, from {_name(system)}")
    units = f"planar, unit {unit}, {_name(system)}"
    return Positions(xy, crs, xy, False, _distortion(xy, crs) if system.is_projected else None, units)


def _unchecked(as_degrees: Positions, crs: str, options: Options, remarks: Remarks) -> Positions:
    """Without pyproj, numbers too large for degrees are planar."""
    xy, name = as_degrees.xy, crs.split('"')[1] if '"' in crs else crs
    small = not (np.abs(xy[:, :2]) > (360, 100)).any()
    if small and options.geographic:
        return as_degrees
    small = small and not re.match(r"PROJCR?S|\+proj|[a-z_]+$", crs)  # those name a projection
    if small or options.geographic or re.search(_WORLD_MAPS, crs, re.I):
        doubt = "may be in degrees" if small else "may distort distances, as Mercator's projection does"
        complaint = f"Its reference system, {name}, {doubt}, and telling needs pyproj. {extras.advice('pyproj')}"
        return Positions(xy, crs, xy, False, complaint)
    remarks.warnings.append(
        f"Whether {name} keeps distances true was not checked, as that needs pyproj. {extras.advice('pyproj')}"
    )
    return Positions(xy, crs, xy, False)


def _on_globe(xy: Matrix, crs: str) -> Matrix:
    degrees = transformed(xy, crs, DEGREES)
    if (outside := np.isinf(degrees).any(axis=1)).any():
        x, y = xy[outside.argmax(), :2]
        raise InputError(f"The place ({x:,.10g}, {y:,.10g}) lies outside {_parsed(crs).name}. Mend it, or check --crs.")
    return degrees


def _distortion(xy: Matrix, crs: str) -> str | None:
    """The complaint, if distances on the map are not those on the ground: among some sites and their neighbours."""
    if len(xy := xy[is_placed(xy[:, :2]), :2]) < 2:
        return None
    sample = xy[np.r_[0 : len(xy) : len(xy) // 30 + 1, xy.argmin(axis=0), xy.argmax(axis=0)]]
    apart = (np.abs(xy - point).sum(axis=1) for point in sample)
    sample = np.vstack([sample, xy[[np.where(each > 0, each, np.inf).argmin() for each in apart]]])
    system, degrees = _parsed(crs), transformed(sample, crs, DEGREES)
    if np.isinf(degrees).any() or (geod := system.get_geod()) is None:
        return f"Some places lie outside {system.name}. Check --crs, or give --no-geographic to take them as they are."
    i, j = np.triu_indices(len(sample), 1)
    ground = geod.inv(degrees[i, 0], degrees[i, 1], degrees[j, 0], degrees[j, 1])[2]
    on_map = np.linalg.norm(sample[i] - sample[j], axis=1) * system.axis_info[0].unit_conversion_factor
    worst = np.abs(on_map[ground > 0.1] / ground[ground > 0.1] - 1).max(initial=0)
    if worst <= MOST_DISTORTION:
        return None
    return (
        f"Its projection, {_name(system)}, distorts distances between these places by up to {worst:.0%}. Give "
        "--geographic to measure on the globe, in km; or --no-geographic to measure on the map all the same."
    )
