"""Where the rows of a table of sites are, and whether that is in degrees."""

import re
from dataclasses import dataclass, replace

import numpy as np

from mespmodels.formulations.core.arrays import Indices, Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.io import angles, cells, extras, systems
from mespmodels.io.dataset import Options, Remarks
from mespmodels.io.roles import Role, coordinates, headings
from mespmodels.io.table import Column, Table
from mespmodels.problems.sites import EARTH_RADIUS_KM, is_placed
from mespmodels.text import listed

_NAME_THEM = "Name the coordinates with --columns X,Y."
_SHAPE = r"(?:SRID=\d+;)?((?:MULTI)?(?:POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION)[ ZM]*\("
_LINES = headings.AXES | headings.HEIGHTS | headings.TIMES | {"x", "y", "pos", "dist", "location", "m", "offset"}
_UNITS_KM = (1e-3, 1, 0.3048e-3)  # metres, km and feet
_NOT_PLACES = headings.HEIGHTS | {"area", "value", "population", "mean"}


@dataclass(frozen=True, eq=False)
class Places:
    columns: list[Column]
    xy: Matrix  # easting or longitude first; NaN where a cell is missing
    crs: str | None
    in_degrees: bool

    def titles(self, table: Table) -> str:
        return ", ".join(map(table.title, self.columns[::-1] if self.in_degrees else self.columns))

    def at(self, rows: Indices, options: Options, remarks: Remarks) -> systems.Positions:
        """The row -1 stands for no place."""
        xy = np.where(rows[:, None] >= 0, self.xy[rows], np.nan)
        return systems.positions(xy, self.crs, self.in_degrees, options, remarks)


def locate(table: Table, roles: dict[Column, Role], options: Options, remarks: Remarks) -> Places:
    clues = {column: clue for column, clue in coordinates.clues(table).items() if column in roles}
    given = systems.stated(None, options)
    preferring = options if given is None else replace(options, geographic=systems.is_geographic(given))
    columns = list(map(table.find, options.columns)) or _named(table, clues, preferring, remarks)
    named = bool(columns)
    columns = columns or _remaining(table, roles)
    axes: list[coordinates.Axis | None]
    if len(columns) == 1 and (halves := coordinates.split(columns[0])):
        crs = systems.stated(coordinates.system_of(columns[0]), options)
        columns, axes = halves, ["x", "y"] if (halves[0].name or "").endswith("x") else [None, None]
        known = False
    else:
        axes = [found.axis if (found := clues.get(column)) else None for column in columns]
        known = all(axes[:2])
        crs = systems.stated(table.crs if known and all(c.declared for c in columns[:2]) else None, options)
    on_globe = bool({"latitude", "longitude"} & set(axes))
    if crs is None:
        in_degrees = on_globe if options.geographic is None else options.geographic
    elif len(columns) < 2 or (on_globe and not systems.is_geographic(crs)):
        raise InputError(f"--crs does not fit {listed(map(table.title, columns))}. Drop it, or give --columns X,Y.")
    else:
        in_degrees = systems.is_geographic(crs) and options.geographic is not False
    if in_degrees and (len(columns) != 2 or (axes[0] and axes[0] == axes[1])):
        raise InputError(
            f"Geographic coordinates are one latitude and one longitude, not {listed(map(table.title, columns))}. "
            "Name those two with --columns, or give --no-geographic to take these as planar."
        )
    if (in_degrees or crs) and _is_north_first(axes, crs):
        columns = [columns[1], columns[0], *columns[2:]]
    if in_degrees:
        north = coordinates.degrees(table, columns[1], "latitude")
        xy = np.column_stack([coordinates.degrees(table, columns[0], "longitude"), north])
    else:
        xy = _planar(table, columns)
        if options.geographic is None and crs is None:
            doubt_degrees(" and ".join(map(table.title, columns[:2])), xy, known, options, remarks)
    if not named and table.named and not known:
        remarks.notes.append("no heading names a coordinate, so the columns of numbers were taken")
    _mention_unused(table, roles, columns, in_degrees, remarks)
    return Places(columns, xy, crs, in_degrees)


def _is_north_first(axes: list[coordinates.Axis | None], crs: str | None) -> bool:
    """By the headings, or else by the system's own order of axes. Without either, latitude is first."""
    if any(axes[:2]):
        return axes[0] in ("latitude", "y") or axes[1] in ("longitude", "x")
    return crs is None or systems.is_north_first(crs)


def _named(table: Table, clues: dict[Column, coordinates.Clue], options: Options, remarks: Remarks) -> list[Column]:
    """The pair with the strongest evidence; x and y if the two are equal, unless they only copy the degrees."""
    pairs = []
    both: list[tuple[coordinates.Axis, coordinates.Axis]] = [("x", "y"), ("latitude", "longitude")]
    for axes in both[::-1] if options.geographic else both:
        if set(axes) <= {clue.axis for clue in clues.values()}:
            pairs.append([column for axis in axes if (column := coordinates.best(table, clues, axis))])
    if len(pairs) < 2:
        return pairs[0] if pairs else []
    weak = max(clues[column].strength for column in pairs[0]) == coordinates.LETTERED
    copied = all(
        np.allclose(a.numbers, b.numbers, atol=0.01, equal_nan=True)
        for a, b in zip(pairs[0], pairs[1][::-1], strict=True)
    )
    first, second = (bool(pair[0].declared) for pair in pairs)
    if table.columns_first and first != second:
        geometry, own = pairs if first else pairs[::-1]
        in_degrees = clues[own[0]].axis == "latitude"
        if options.geographic in (None, in_degrees) and _stands_for(table, own, geometry, in_degrees):
            flag = "--no-geographic" if in_degrees else "--geographic"
            remarks.notes.append(f"its geometry not used, which {flag} takes")
            return own
    if (second and not first) or (options.geographic is None and (second or ((weak or copied) and not first))):
        pairs.reverse()
    remarks.notes.append(f"{' and '.join(map(table.title, pairs[1]))} not used")
    return pairs[0]


def _stands_for(table: Table, own: list[Column], geometry: list[Column], in_degrees: bool) -> bool:
    """Whether a table's own coordinates, in degrees or else planar, are those of its geometry of the other kind."""
    planar, angular = (geometry, own) if in_degrees else (own, geometry)
    xy, degrees = (np.column_stack([column.numbers for column in pair]) for pair in (planar, angular[::-1]))
    both = is_placed(xy) & is_placed(degrees)
    xy, degrees = xy[both], degrees[both]
    if (np.abs(degrees) > (360, 90)).any():
        return False
    if len(xy) < 2:
        return in_degrees
    if not in_degrees:  # their system is not known, so they must keep the distances in some usual unit
        east, north = np.radians(degrees.T)
        space = EARTH_RADIUS_KM * np.column_stack(
            [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        )
        ground, on_map = (np.linalg.norm(points - points[0], axis=1) for points in (space, xy))
        return any(
            np.allclose(unit * on_map, ground, systems.MOST_DISTORTION, 0.01 * ground.max()) for unit in _UNITS_KM
        )
    if table.crs and extras.has("pyproj"):
        apart = np.linalg.norm(systems.transformed(degrees, systems.DEGREES, table.crs) - xy, axis=1)
        if np.median(apart) > 0.1 * np.ptp(xy, axis=0).max():
            raise InputError(
                f"{' and '.join(map(table.title, own))} are not where its geometry is. Give --columns "
                f"{','.join(map(table.handle, own))} to take them, or --no-geographic to take the geometry."
            )
    return True


def _remaining(table: Table, roles: dict[Column, Role]) -> list[Column]:
    """The only columns of numbers, provided that nothing else looks like a coordinate."""
    if len(points := [column for column in roles if coordinates.split(column)]) == 1:
        return points
    columns = [c for c, role in roles.items() if not c.is_text and role.kind not in ("empty", "identifier", "label")]
    counter = [c for c, role in roles.items() if c.counts_rows and not headings.is_name(c.name or "")]
    if len(columns) + len(counter) <= 2 and (not table.named or all(c.name for c in counter)):
        columns = [column for column in roles if column in columns + counter]  # a transect may be at 0, 1, 2
    if len(columns) == 3 and columns[0].is_whole and columns[0].is_distinct and not columns[1].is_whole:
        columns = columns[1:] if not columns[2].is_whole else columns
    for column in table.columns:
        if (found := coordinates.clue(column)) and (column in roles) and (columns != [column] or found.axis[0] == "l"):
            state = "is empty" if column.is_empty else "has no partner"
            raise InputError(f"{table.title(column)} looks like a coordinate, but {state}. {_NAME_THEM}")
    for column, role in roles.items():
        if column.is_text and (shape := re.match(_SHAPE, column.words(1)[0], re.I)):
            raise InputError(
                f"{table.title(column)} holds a {shape[1]} as text, where only one column of points is read. "
                "Save it as GeoPackage or GeoJSON, or name the coordinates with --columns X,Y."
            )
        if column.is_text and role.kind != "time" and not headings.is_name(column.name or "") and _is_numeral(column):
            raise InputError(
                f"{table.title(column)} could be a coordinate, as in {column.words(1)[0]!r}. {_NAME_THEM} "
                "Add --geographic if they are latitude and longitude."
            )
    lone = len(columns) == 1 and columns[0].name and not headings.has(columns[0].name, _LINES)
    described = len(columns) > 1 and any(headings.has(column.name, _NOT_PLACES) for column in columns)
    if lone or described or not 1 <= len(columns) <= (2 if table.named else 3):
        raise InputError(f"No columns are named x and y, or lat and lon. {_NAME_THEM}")
    return columns


def _is_numeral(column: Column) -> bool:
    """Whether its text is several groups of digits, as angles and grid references are."""

    def is_numeral(word: str) -> bool:
        groups = [part for part in cells.heading_words(word) if part.isdigit()]
        return len(groups) > 1 and 2 * len("".join(groups)) > len(word) and "-" not in word[1:]

    return all(angles.is_marked(word) or is_numeral(word) for word in column.words(5))


def _planar(table: Table, columns: list[Column]) -> Matrix:
    for column in columns:
        if column.worded.any():
            angled = angles.is_marked(column.words(1)[0])
            remedy = "If these are latitude and longitude, give --geographic." if angled else "Mend that cell."
            raise table.complaint(column, int(column.worded.argmax()), f"is not a finite number. {remedy}")
    return table.numbers(columns)


def doubt_degrees(titles: str, points: Matrix, known: bool, options: Options, remarks: Remarks) -> None:
    """Stop if planar numbers are likely to be degrees, and warn if they only could be."""
    pair = points[~np.isnan(points).any(axis=1), :2]
    if pair.shape[1] < 2 or len(pair) < 2 or (np.sort(np.abs(pair).max(axis=0)) > (90, 360)).any():
        return
    extent, whole = np.ptp(pair, axis=0), bool((pair == pair.round()).all())
    # A plot or a model has its origin among its sites, and a range no longer than itself.
    far = 2 if known and options.range is None else 1.2
    remote = not whole and bool((np.abs(pair.mean(axis=0)) > far * extent.max()).any())
    reach = np.max(0 if options.range is None else options.range) / max(extent.max(), 1e-300)
    worldwide = extent.max() > 90 and bool((pair < 0).any())
    if (remote and (reach > 5 or options.range is None)) if known else (remote or worldwide or reach > 2):
        order = "" if known else " (latitude first; --columns sets the order)"
        raise InputError(
            f"{titles} could be degrees of latitude and longitude. "
            f"Give --geographic if they are{order}, or --no-geographic if they are planar."
        )
    if not known or (remote and reach > 2):
        remarks.warnings.append(
            f"{titles} were taken as planar, though they could be degrees. --geographic or --no-geographic settles it."
        )


def _mention_unused(
    table: Table, roles: dict[Column, Role], columns: list[Column], geographic: bool, remarks: Remarks
) -> None:
    for column in roles:
        if column not in columns and not column.is_empty and headings.has(column.name, headings.HEIGHTS):
            if geographic or not headings.has(column.name, headings.THIRD_AXIS):
                remarks.notes.append(f"{table.title(column)} not used in distances")
            else:
                named = ",".join(table.handle(each) for each in [*columns, column])
                remarks.warnings.append(
                    f"The column {table.title(column)} is not used. To count it in distances, give --columns {named}."
                )
