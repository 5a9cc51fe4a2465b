"""What the search for a scale asks of a bound. The built-in scales are in transforms/scaling.py."""

from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mespmodels.formulations.core.arrays import Indices, Vector
from mespmodels.formulations.core.errors import InputError, unknown
from mespmodels.formulations.core.extension import Extension
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.point import Point

Scaling: TypeAlias = str | ArrayLike


class Scalable:
    """By default there is no scale."""

    name: str
    instance: Instance
    scaling: str
    log_scale: Vector  # what the scale search may change
    scalings: ClassVar[tuple[str, ...]] = ("none",)
    default_scaling: ClassVar[str] = "none"

    def choose_scaling(self, scaling: Scaling) -> None:
        """Take the user's `scaling=`: "auto" or one of `scalings`, to be optimised; or the scale itself."""
        if not isinstance(scaling, str):
            self.scaling, self.log_scale = "given", np.zeros(0)
            if isinstance(scaling, float) and scaling == np.inf:
                self.set_limit_scale()
            else:
                self.set_scale(_positive_scale(scaling, self.instance.n))
            return
        kind = self.default_scaling if scaling == "auto" else scaling
        if kind not in self.scalings:
            raise unknown(f"scaling of {self.name} on a {self.instance.kind}:", kind, ("auto", *self.scalings))
        self.scaling = kind
        self.rescale(self.initial_log_scale())

    def set_scale(self, scale: Vector) -> None:
        """Use a given scale: one positive number, or one for each variable."""
        raise InputError(f"The {self.name} bound has no scale. Leave `scaling` out.")

    def set_limit_scale(self) -> None:
        """Use the limit as the scale grows."""
        raise InputError(f"The {self.name} bound has no limit as its scale grows. Give a finite positive scale.")

    def initial_log_scale(self) -> Vector:
        """Where the search for the scale starts, under the chosen `scaling`."""
        return np.zeros(0)

    def rescale(self, log_scale: Vector) -> None:
        """Take a step of the search for the scale."""
        self.log_scale = log_scale

    def scale_limits(self) -> list[tuple[float, float]]:
        """The least and the most of each entry of `log_scale` that the search may try."""
        return [(value - 30, value + 30) for value in self.log_scale]

    def scale_owners(self) -> Indices:
        """The variable that each entry of `log_scale` belongs to, or -1. A node inherits those of its variables."""
        count, n = len(self.log_scale), self.instance.n
        return np.arange(count) % n if self.scaling in ("general", "double") else np.full(count, -1)

    @Extension
    def scale_gradient(self, point: Point) -> Vector:
        """The objective's derivative in `log_scale`, at a solution (sensitivities)."""
        return np.zeros(0)

    @Extension
    def scale_curvature(self, x: Vector) -> tuple[float, float, Vector] | None:
        """For a single scale: the first two derivatives in its log, and the mixed ones with x (native.hessians)."""
        return None


def _positive_scale(given: ArrayLike, n: int) -> Vector:
    try:
        scale = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        scale = np.zeros(0)
    if scale.shape not in ((1,), (n,)) or not (np.isfinite(scale) & (scale > 0)).all():
        raise InputError(f"A given scale must be one positive number or {n} of them; or name a kind of scaling.")
    return scale
