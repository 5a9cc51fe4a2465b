"""Covariances from coordinates and a kernel."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mespmodels import gate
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
    "spherical": lambda h: np.maximum(1 - h, 0) ** 2 * (1 + h / 2),
}
_VALID_ON_ARCS = ("exponential", "spherical")
_NEGLIGIBLE = 1e-3  # a correlation r changes a log-determinant by r^2, and the default gap is 1e-6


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
    surface for the exponential and spherical kernels, and straight through for the others, which are indefinite
    on arcs.

    Parameters
    ----------
    name : {"exponential", "gaussian", "matern32", "matern52", "spherical"}
        With h = distance / range, the correlation is exp(-h), exp(-h^2), (1 + sqrt(3) h) exp(-sqrt(3) h),
        (1 + sqrt(5) h + 5 h^2 / 3) exp(-sqrt(5) h), or 1 - 3 h / 2 + h^3 / 2 up to h = 1 and then 0.
    range : float or sequence of float
        In the units of the coordinates. Planar coordinates may have one for each axis.
    sill : float
        The variance of the field.
    nugget : float
        The variance of the noise in a measurement.
    geographic : bool
        Whether coordinates are degrees.
    angle : float
        How many degrees the axis of the first range is turned anticlockwise from east.

    Raises
    ------
    InputError
        If the name is unknown, the range or sill is not positive, the nugget is negative, or ranges by direction
        are given for degrees.

    Examples
    --------
    >>> mm.io.Kernel("exponential", range=5, nugget=0.1).covariance([[0, 0], [3, 4]]).round(3).tolist()
    [[1.1, 0.368], [0.368, 1.1]]
    """

    name: str
    range: float | tuple[float, ...]
    sill: float = 1.0
    nugget: float = 0.0
    geographic: bool = False
    angle: float = 0.0

    def __post_init__(self) -> None:
        if self.name not in KERNELS:
            raise unknown("kernel", self.name, KERNELS)
        ranges = real_array(np.ravel(self.range), "The range").tolist()
        object.__setattr__(self, "range", ranges[0] if len(ranges) == 1 else tuple(ranges))
        if not (min(ranges, default=0) > 0 and 0 < self.sill < np.inf and 0 <= self.nugget < np.inf):
            raise InputError(
                f"The range and sill must be positive and the nugget at least 0, not {self.range}, {self.sill} "
                f"and {self.nugget}."
            )
        if not np.isfinite(self.angle) or (self.angle and len(ranges) == 1):
            raise InputError(f"The angle {self.angle} must be finite, and needs two ranges to turn: --range RX,RY.")
        if self.geographic and len(ranges) > 1:
            raise InputError("Ranges by direction need planar coordinates. Project the sites, or give one range.")

    def __str__(self) -> str:
        ranges = ",".join(f"{each:g}" for each in np.ravel(self.range))
        turned = f" at {self.angle:g} degrees" if self.angle else ""
        return f"{self.name} kernel, range {ranges}{turned}, sill {self.sill:g}, nugget {self.nugget:g}"

    @property
    def _reach(self) -> float:
        """The range between embedded points."""
        return self.range[0] if isinstance(self.range, tuple) else self.range

    @property
    def _on_arcs(self) -> bool:
        return self.geographic and self.name in _VALID_ON_ARCS

    def between(self, first: gate.Data, second: gate.Data) -> Matrix:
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

        points = (self.embedded(gate.places(each, geographic=self.geographic).values) for each in (first, second))
        return self.at_distances(cdist(*points))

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
        axes = np.shape(coordinates)[1]
        if self.name == "spherical" and axes > 3:
            raise InputError(f"The spherical kernel is no covariance in {axes} dimensions. Choose another kernel.")
        if not isinstance(self.range, tuple):
            return on_sphere(coordinates) if self.geographic else coordinates
        if len(self.range) != axes:
            raise InputError(f"There are {len(self.range)} ranges for {axes} coordinates. Give one, or one for each.")
        turn, angle = np.eye(axes), np.radians(self.angle)
        turn[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        return np.asarray(coordinates @ (turn * self._reach / np.array(self.range)))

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
            if self._on_arcs:
                rows[:] = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(rows / (2 * EARTH_RADIUS_KM), 1))
            rows /= self._reach
            np.multiply(KERNELS[self.name](rows), self.sill, out=rows)
        return distances

    @property
    def entry_error(self) -> float:
        """A bound on the rounding error of a covariance, as a share of the sill."""
        if not self._on_arcs:
            return 16 * EPS  # no correlation here moves by more than the relative error of its distance
        # An arc is ill-conditioned only near the antipode, where the correlation is least.
        half_turn = np.pi * EARTH_RADIUS_KM / self._reach
        slope = float(np.exp(-half_turn)) if self.name == "exponential" else 1.5 * (half_turn < 2)
        return float(32 * EPS + 2 * EPS**0.5 * half_turn * slope)

    def covariance(self, coordinates: gate.Data) -> Matrix:
        """The covariance matrix of measurements at some sites.

        Parameters
        ----------
        coordinates : array or DataFrame
            A row for each site, or one number for each along a line. Columns headed lat and lon, or x and y, are
            read by name.

        Returns
        -------
        array
            In the order of the rows, with the nugget on its diagonal.

        Raises
        ------
        InputError
            If a coordinate is not finite, or there are more than 20,000 sites.

        Examples
        --------
        >>> mm.io.Kernel("exponential", range=1).covariance([0, 1]).round(3).tolist()
        [[1.0, 0.368], [0.368, 1.0]]
        """
        points = gate.places(coordinates, geographic=self.geographic).values
        if len(points) > LARGEST_ORDER:
            raise InputError(
                f"There are {len(points):,} sites, beyond the limit of {LARGEST_ORDER:,} for a matrix. "
                "mespmodels.Covariance.from_kernel needs none."
            )
        if doubt := doubt_about_range(self, points):
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)
        C = self.between(points, points)
        C.flat[:: len(C) + 1] += self.nugget
        return C


def doubt_about_range(kernel: Kernel, coordinates: Matrix) -> str | None:
    """A warning, if the range is so far from the scale of the sites that its units are probably others."""
    from scipy.spatial import KDTree

    if len(points := kernel.embedded(coordinates)) < 3:
        return None
    # Several sites may share a place, so the nearest neighbour is the first that does not.
    near = KDTree(points, balanced_tree=False).query(points[:: len(points) // 1000 + 1], min(len(points), 8))[0]
    return doubt_about_scale(kernel, near, float(np.ptp(points, axis=0).max()))


def doubt_about_scale(kernel: Kernel, distances: Matrix, extent: float) -> str | None:
    """From the distances of each of some sites to its neighbours."""
    spacing = float(np.median(distances.min(axis=1, where=distances > 0, initial=np.inf)))
    if np.isinf(spacing):
        return None
    units = "It is in km." if kernel.geographic else "It is in the units of the coordinates: are those metres, or km?"
    if kernel.at_distances(np.array([[spacing]])).item() < _NEGLIGIBLE * kernel.sill:
        return (
            f"The range {kernel._reach:g} does not reach from a site to the next, usually {spacing:,.6g} away, so "
            f"sites are uncorrelated and subsets tie. {units}"
        )
    if kernel._reach > 100 * extent:
        return f"The range {kernel._reach:g} is far beyond the extent of the sites, {extent:,.6g}. {units}"
    return None
