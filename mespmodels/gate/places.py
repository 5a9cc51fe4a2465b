"""Coordinates, with their columns read by name where they have names."""

import warnings
from dataclasses import replace

from mespmodels.formulations.core.errors import InputError
from mespmodels.gate.containers import Data, Given, numbers
from mespmodels.gate.headings import by_heading


def places(given: Data, *, geographic: bool = False, name: str = "coordinates") -> Given:
    """A row for each site: latitude then longitude if `geographic`, and otherwise x, y and any further axes."""
    found = numbers(given, name)
    if found.values.ndim not in (1, 2) or not found.values.size:
        raise InputError(f"{name} needs a row for each site, but its shape is {found.values.shape}.")
    found = found.holding(found.values.reshape(len(found.values), -1))
    headings = found.columns or ()
    axes = [clue.axis if (clue := by_heading(str(heading))) else None for heading in headings]

    def pair(first: str, second: str) -> list[int]:
        return [axes.index(first), axes.index(second)] if axes.count(first) == axes.count(second) == 1 else []  # type: ignore[arg-type]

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
    if not order:
        return found
    return replace(found.holding(found.values.take(order, 1)), columns=tuple(headings[j] for j in order))
