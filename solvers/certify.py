"""From whatever a back end proposed to a bound that holds."""

from dataclasses import dataclass, replace

import numpy as np

from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import Vector
from mespmodels.formulations.core.base import Formulation, Point
from mespmodels.formulations.core.errors import BackendError
from mespmodels.formulations.core.majorant import Majorant


@dataclass(frozen=True)
class Certified:
    value: float
    majorant: Majorant  # with the rows charged
    multipliers: Vector
    point: Point
    anchor: Point | None = None  # where the majorant was taken; None if no point gave one
    scale_found: bool = True  # False if the search for the scale was cut short


def certify(formulation: Formulation, point: Point, *, exact_prices: bool = True) -> Certified:
    """The certified bound. With `exact_prices`, an LP finds the rows' multipliers instead of the back end."""
    region = formulation.region
    x = np.asarray(point.x, dtype=float)
    if x.shape != (region.n,) or not np.isfinite(x).all():
        raise BackendError(f"the point it returned is not {region.n} finite numbers")
    point = replace(point, x=np.clip(x, region.lower, region.upper))
    majorant, anchor = _usable_majorant(formulation, point)
    multipliers = point.multipliers
    if exact_prices or multipliers is None:
        multipliers = region.best_multipliers(majorant.scores)
    multipliers = np.maximum(np.nan_to_num(multipliers), 0)
    majorant = region.charge(majorant, multipliers)
    return Certified(region.bound(majorant), majorant, multipliers, point, anchor)


def is_converged(formulation: Formulation, found: Certified) -> bool:
    """Whether the certified bound is the relaxation's optimum: a nearly feasible point must attain nearly as much."""
    if found.value == -np.inf or not found.scale_found:
        return found.scale_found
    if found.anchor is None:  # another bound stood in
        return False
    region, point = formulation.region, found.point
    if abs(point.x.sum() - region.s) > 1e-9:
        point = replace(point, x=region.project(point.x))
    excess = np.maximum(region.A @ point.x - region.b, 0) if len(region.b) else region.b
    with np.errstate(all="ignore"):
        try:
            if (excess > tolerances.CONVERGED_GAP * region.row_sizes).any() or not formulation.is_feasible(point):
                return False
            attained = formulation.value(point)
        except NotImplementedError:  # a plug-in with a conic model alone: only its solver knows the value
            attained = point.value
        except np.linalg.LinAlgError:
            return False
    return bool(float(found.value) - float(attained) + float(found.multipliers @ excess) <= tolerances.CONVERGED_GAP)


def _usable_majorant(formulation: Formulation, point: Point) -> tuple[Majorant, Point | None]:
    """The majorant at the point, or nearer the centre if the point lies outside the domain."""
    region = formulation.region
    for pull in (0.0, 1e-6, 1.0):
        x = point.x + pull * (region.centre() - point.x) if pull else point.x
        anchor = replace(point, x=x if x.any() else x + 0.5)
        with np.errstate(all="ignore"):
            try:
                majorant = formulation.majorant(anchor)
            except np.linalg.LinAlgError:
                continue
        if region.bound(majorant) < np.inf:
            return majorant, anchor
    return formulation.instance.quick_majorant(), None
