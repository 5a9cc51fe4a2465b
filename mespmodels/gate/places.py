"""Coordinates, with their columns read by name where they have names."""

import re
import warnings
from dataclasses import dataclass, replace

from mespmodels.formulations.core.arrays import Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.gate.containers import Data, Given, numbers
from mespmodels.gate.headings import Axis, by_heading, plain_name
from mespmodels.gate.labels import Labels
from mespmodels.text import listed

_FURTHER_AXIS = re.compile(r"[zt]|(z(coord|pos)|elev|alt|height|depth|time).*")


@dataclass(frozen=True, eq=False)
class Places:
    """Where some variables are, as a map takes it."""

    xy: Matrix  # easting or longitude first; NaN where not known
    degrees: bool = False
    crs: str | None = None

    @staticmethod
    def of(given: Data, labels: Labels | None = None) -> "Places":
        """From x and y, or from columns headed as latitude and longitude; matched to the labels, if any."""
        found = numbers(given, "coordinates")
        degrees = {"latitude", "longitude"} <= {*_axes(found)}
        found = places(found, geographic=degrees, for_distances=False)
        xy = found.values if labels is None else labels.arranged(found, "the table of coordinates")
        return Places(xy[:, ::-1] if degrees else xy, degrees)

    def arranged(self, labels: Labels, own: Data) -> "Places":
        """The places of these variables, which may be only some of the `own` labels. Renamed ones go by position."""
        if own is None or labels.invented or {*own}.isdisjoint(labels):
            return replace(self, xy=labels.arranged(Given(self.xy), "the table of coordinates"))
        return replace(self, xy=self.xy[Labels.of(own, len(self.xy)).positions(list(labels), "the problem")])

    @property
    def headings(self) -> list[str]:
        count = self.xy.shape[1]
        return ["longitude", "latitude"] if self.degrees else [*"xyz", *(f"x{j + 1}" for j in range(3, count))][:count]


def _axes(table: Given) -> list[Axis | None]:
    return [clue.axis if (clue := by_heading(str(heading))) else None for heading in table.columns or ()]


def places(given: Data, *, geographic: bool = False, name: str = "coordinates", for_distances: bool = True) -> Given:
    """A row for each site: latitude then longitude if `geographic`, and otherwise x, y and any further axes."""
    found = numbers(given, name)
    if found.values.ndim not in (1, 2) or not found.values.size:
        raise InputError(f"{name} needs a row for each site, but its shape is {found.values.shape}.")
    found = found.holding(found.values.reshape(len(found.values), -1))
    headings, axes = found.columns or (), _axes(found)

    def pair(first: Axis, second: Axis) -> list[int]:
        return [axes.index(first), axes.index(second)] if axes.count(first) == axes.count(second) == 1 else []

    if geographic:
        order = pair("latitude", "longitude")
        if not order and (axes[:1] in (["x"], ["longitude"]) or axes[1:2] in (["y"], ["latitude"])):
            raise InputError(
                f"Geographic {name} are latitude, then longitude, but the columns are {list(headings)}. "
                "Name them lat and lon; or, for their present order, pass .to_numpy()."
            )
    else:
        if pair("latitude", "longitude"):
            warnings.warn(
                f"{name} has latitude and longitude, but distances are taken on a plane, in degrees. "
                "For kilometres on the globe, pass geographic=True.",
                RuntimeWarning,
                stacklevel=3,
            )
        order = pair("x", "y")
        order += [j for j in range(len(axes)) if order and j not in order]
        strangers = [headings[j] for j in order[2:] if not _FURTHER_AXIS.fullmatch(plain_name(str(headings[j])))]
        if strangers and for_distances:
            warnings.warn(
                f"{name} has {listed(map(repr, strangers))} besides x and y, and distances are taken along every "
                "column. Pass only the coordinates; or, if all are meant, pass .to_numpy().",
                RuntimeWarning,
                stacklevel=3,
            )
    if not order:
        return found
    return replace(found.holding(found.values.take(order, 1)), columns=tuple(headings[j] for j in order))
