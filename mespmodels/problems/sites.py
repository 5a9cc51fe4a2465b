"""Covariances from coordinates and a kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mespmodels.formulations.core.arrays import Flags, Matrix
from mespmodels.formulations.core.errors import InputError, unknown
from mespmodels.formulations.core.tolerances import EPS
from mespmodels.problems.checks import LARGEST_ORDER, real_array

EARTH_RADIUS_KM = 6371.0088

# Correlation as a function of distance / range.
KERNELS: dict[str, Callable[[Matrix], Matrix]] = {
    "exponential": lambda h: np.exp(-h),
    "gaussian": lambda h: np.exp(-h * h),
    "matern32": lambda h: (1 + 3**0.5 * h) * np.exp(-(3**0.5) * h),
    "matern52": lambda h: (1 + 5**0.5 * h + 5 / 3 * h * h) * np.exp(-(5**0.5) * h),
}


def on_sphere(latitude_longitude: Matrix) -> Matrix:
    """Points in space, in kilometres."""
    if latitude_longitude.shape[1] != 2 or (np.abs(latitude_longitude) > [90, 360]).any():
        raise InputError(
            "Geographic coordinates are latitude (-90 to 90), then longitude, in degrees. Check their order."
        )
    latitude, longitude = np.radians(latitude_longitude).T
    flat = np.cos(latitude)
    directions: Matrix = np.column_stack([flat * np.cos(longitude), flat * np.sin(longitude), np.sin(latitude)])
    return EARTH_RADIUS_KM * directions


def is_placed(points: Matrix) -> Flags:
    """Which sites have all their coordinates."""
    return np.asarray(~np.isnan(points).any(axis=1))


def chord_for(arc: float) -> float:
    return 2 * EARTH_RADIUS_KM * float(np.sin(min(arc / EARTH_RADIUS_KM, np.pi) / 2))


@dataclass(frozen=True)
class Kernel:
    """The covariance sill * correlation(distance / range), plus the nugget on the diagonal.

    With `geographic`, coordinates are latitude and longitude and distances are in kilometres: along the
    surface for the exponential kernel, and straight through for the others, which are indefinite on arcs.

    Parameters
    ----------
    name : {"exponential", "gaussian", "matern32", "matern52"}
        With h = distance / range, the correlation is exp(-h), exp(-h^2), (1 + sqrt(3) h) exp(-sqrt(3) h) or
        (1 + sqrt(5) h + 5 h^2 / 3) exp(-sqrt(5) h).
    range : float
        In the units of the coordinates.
    sill : float
        The variance of the field.
    nugget : float
        The variance of the noise in a measurement.
    geographic : bool
        Whether coordinates are degrees.

    Raises
    ------
    InputError
        If the name is unknown, the range or sill is not positive, or the nugget is negative.

    Examples
    --------
    >>> mm.io.Kernel("exponential", range=5, nugget=0.1).covariance([[0, 0], [3, 4]]).round(3).tolist()
    [[1.1, 0.368], [0.368, 1.1]]
    """

    name: str
    range: float
    sill: float = 1.0
    nugget: float = 0.0
    geographic: bool = False

    def __post_init__(self) -> None:
        if self.name not in KERNELS:
            raise unknown("kernel", self.name, KERNELS)
        if not (0 < self.range < np.inf and 0 < self.sill < np.inf and 0 <= self.nugget < np.inf):
            raise InputError(
                f"The range and sill must be positive and the nugget at least 0, not {self.range}, {self.sill} "
                f"and {self.nugget}."
            )

    def between(self, first: Matrix, second: Matrix) -> Matrix:
        """The covariances between two sets of places, without the nugget.

        Parameters
        ----------
        first, second : array
            A row of coordinates for each place.

        Returns
        -------
        array
            A row for each of `first`, and a column for each of `second`.

        Examples
        --------
        >>> mm.io.Kernel("gaussian", range=5).between(np.zeros((1, 2)), np.array([[3, 4]])).round(3).tolist()
        [[0.368]]
        """
        from scipy.spatial.distance import cdist

        return self.at_distances(cdist(self.embedded(first), self.embedded(second)))

    def embedded(self, coordinates: Matrix) -> Matrix:
        """The places as points whose straight distances decide the covariance.

        Parameters
        ----------
        coordinates : array
            A row for each place.

        Returns
        -------
        array
            A row for each place.
        """
        return on_sphere(coordinates) if self.geographic else coordinates

    def at_distances(self, distances: Matrix) -> Matrix:
        """The covariances at some distances between embedded points, without the nugget.

        Parameters
        ----------
        distances : array
            A table of them, which is overwritten.

        Returns
        -------
        array
            The same table.
        """
        step = max(1, 2**15 // max(distances.shape[1], 1))  # rows that stay in the cache
        for first in range(0, len(distances), step):
            rows = distances[first : first + step]
            if self.geographic and self.name == "exponential":
                rows[:] = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(rows / (2 * EARTH_RADIUS_KM), 1))
            rows /= self.range
            np.multiply(KERNELS[self.name](rows), self.sill, out=rows)
        return distances

    @property
    def entry_error(self) -> float:
        """A bound on the rounding error of a covariance, as a share of the sill."""
        if not (self.geographic and self.name == "exponential"):
            return 16 * EPS  # no correlation here moves by more than the relative error of its distance
        # An arc is ill-conditioned only near the antipode, where the correlation is least.
        half_turn = np.pi * EARTH_RADIUS_KM / self.range
        return 32 * EPS + 2 * EPS**0.5 * half_turn * float(np.exp(-half_turn))

    def covariance(self, coordinates: Any) -> Matrix:
        """The covariance matrix of measurements at some sites.

        Parameters
        ----------
        coordinates : array
            A row for each site, or one number for each along a line.

        Returns
        -------
        array
            With the nugget on its diagonal.

        Raises
        ------
        InputError
            If a coordinate is not finite, or there are more than 20,000 sites.

        Examples
        --------
        >>> mm.io.Kernel("exponential", range=1).covariance([0, 1]).round(3).tolist()
        [[1.0, 0.368], [0.368, 1.0]]
        """
        points = real_array(coordinates, "coordinates")
        points = points.reshape(len(points), -1)
        if len(points) > LARGEST_ORDER:
            raise InputError(f"There are {len(points):,} sites, beyond the limit of {LARGEST_ORDER:,}. Thin them out.")
        C = self.between(points, points)
        C.flat[:: len(C) + 1] += self.nugget
        return C
