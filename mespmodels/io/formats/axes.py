"""What an axis or a coordinate is: by its attributes under the CF conventions, and only then by its name."""

import re
from collections.abc import Mapping
from typing import Literal

Kind = Literal["time", "lat", "lon", "x", "y", "station", "level", "member", "other"]
HORIZONTAL = ("lat", "lon", "x", "y")
PAIRS: tuple[tuple[Kind, Kind], ...] = (("lon", "lat"), ("x", "y"))
COUNTERS = frozenset("i j ni nj nx ny row rows col cols column columns".split())
CALENDAR = "(year|month|week|day|hour)s?"
LABEL_BYTES = 200  # for each cell of a grid: its label and its coordinates

_STANDARD_NAMES: dict[Kind, str] = {
    "time": "time|forecast_reference_time",
    "lat": "latitude",
    "lon": "longitude",
    "x": "projection_x_(angular_)?coordinate|grid_longitude|x_grid_index.*",
    "y": "projection_y_(angular_)?coordinate|grid_latitude|y_grid_index.*",
    "station": "platform_(id|name)|station_.*|region",
    "level": "(height|depth|altitude).*|.*_pressure|model_level_number|(atmosphere|ocean)_.*_coordinate.*",
    "member": "realization",
    "other": "forecast_period",
}
_UNITS: dict[Kind, str] = {
    "time": r"\w+ +since .*",
    "lat": "degrees?[_ ]?n(orth)?",
    "lon": "degrees?[_ ]?e(ast)?",
    "level": "[hk]?pa|(hecto|kilo)?pascals?|mb|(m|milli|d|deci)?bars?|atm|level|layer|sigma_level",
}
# The values of CF's attribute axis, of Unidata's _CoordinateAxisType and of GFDL's cartesian_axis.
_AXIS_ATTRIBUTES = ("_CoordinateAxisType", "axis", "cartesian_axis")
_AXIS_TYPES: dict[Kind, str] = {
    "time": "t|time|runtime",
    "lat": "lat",
    "lon": "lon",
    "x": "x|geox",
    "y": "y|geoy",
    "level": "z|geoz|height|pressure",
    "member": "e|ensemble",
}
_LONG_NAMES: dict[Kind, str] = {
    "time": "time|date",
    "lat": "latitude",
    "lon": "longitude",
    "level": r"(.*[ _])?levels?|(\w+ )?(depth|height|altitude)\b.*|pressure",
    "member": "ensemble.*|reali[sz]ation.*",
}
_NAMES: dict[Kind, str] = {
    "other": "lead(_?time)?|step|forecast_(period|hour|time)",
    "time": r"n?t|n?times?(_?\d+|_counter|_?steps?)?|\w+_time|(date|datetime|day|week|month|year|hour|epoch)s?"
    "|n?obs|(observation|sample|record)s?",
    "lat": "(nav_|x|grid|g)?lat(itude)?s?",
    "lon": "(nav_|x|grid|g)?lon(g|gitude)?s?",
    "x": r"n?[xi]|xc|rlon|easting|west_east(_stag)?|xi_\w+|n?col(umn)?s?",
    "y": r"n?[yj]|yc|rlat|northing|south_north(_stag)?|eta_\w+|n?rows?",
    "station": "n?(station|stn|site|location|gauge|sensor)s?(_?id)?|feature_id",
    "level": r"n?z|z_?[tw]|(\w+_|[aimnop]|sig)?(lev|level|lay|layer)s?(_?\d+|_stag)?|lv_\w+|\w*depth\w*|height\w*"
    r"|alt(itude)?|pres(sure)?|sigma|hybrid|isobaric\w*|bottom_top\w*|s_rho|s_w",
    "member": r"(\w+_)?members?(_id)?|(perturbation)?number|n?ens(emble)?(_\w+)?|reali[sz]ations?"
    "|runs?|models?|scenarios?",
}


def _fitting(patterns: dict[Kind, str], text: object) -> Kind | None:
    return next((kind for kind, fit in patterns.items() if re.fullmatch(fit, str(text).strip(), re.I)), None)


def declared(attributes: Mapping[str, object]) -> Kind | None:
    by_units = _fitting(_UNITS, attributes.get("units"))
    if "cf_role" in attributes:
        return "station"
    return (
        (None if by_units == "level" else by_units)
        or _fitting(_STANDARD_NAMES, attributes.get("standard_name"))
        or ("level" if str(attributes.get("positive")).lower() in ("up", "down") else by_units)
        or _fitting(_AXIS_TYPES, next(filter(None, map(attributes.get, _AXIS_ATTRIBUTES)), None))
    )


def kind_of(name: object, attributes: Mapping[str, object]) -> Kind | None:
    described = _fitting(_LONG_NAMES, attributes.get("long_name"))
    kind, by_name = declared(attributes), described or _fitting(_NAMES, name)
    standard_name, units = attributes.get("standard_name"), str(attributes.get("units", "degrees")).lower()
    if by_name in ("lat", "lon") and kind in (None, "x", "y") and not standard_name:
        planar = re.fullmatch("k?m|(kilo)?met(re|er)s?", units)
        return by_name if not planar else "y" if by_name == "lat" else "x"
    return kind or by_name or ("other" if standard_name else None)
