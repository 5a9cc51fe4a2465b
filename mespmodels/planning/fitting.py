"""A kernel from one measurement at each site, by restricted maximum likelihood. docs/planning.md has the method."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import brentq, minimize_scalar
from scipy.spatial.distance import pdist, squareform

from mespmodels import gate
from mespmodels.formulations.core.arrays import Matrix, Vector
from mespmodels.formulations.core.errors import InputError
from mespmodels.gate import Data, Labels
from mespmodels.problems.sites import Kernel

FEWEST_SITES, MOST_SITES = 5, 5000
_BINS = 15
_ONE_PARAMETER, _TWO_PARAMETERS = 3.84, 5.99  # the 95% points of chi-squared
_LOG_RATIOS = np.linspace(np.log(1e-10), np.log(1e4), 29)  # of the nugget to the sill


class Variogram(NamedTuple):
    """Half the mean squared difference of the values, for the pairs of sites in each band of distance."""

    distance: tuple[float, ...]
    semivariance: tuple[float, ...]
    pairs: tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class FittedKernel(Kernel):
    """A `Kernel` as `fit_kernel` found it. Pass it to `Covariance.from_kernel`, or to `plots.variogram`.

    Attributes
    ----------
    name, range, sill, nugget, geographic, angle
        As for `mespmodels.io.Kernel`.
    range_interval : tuple of float
        The ranges that the data allow, at 95% confidence. An end that they leave open is 0 or infinity.
    sites : int
        How many measurements were used.
    doubts : tuple of str
        What the data could not settle. Each was also given as a warning.
    variogram : named tuple
        The empirical variogram: for each band, the mean `distance`, the `semivariance` and the number of `pairs`.
        On the globe, its distances are straight through.

    Examples
    --------
    >>> x = np.arange(60.0)
    >>> fit = mm.fit_kernel(x, np.sin(x / 4) + np.cos(x * x) / 5, "gaussian")
    >>> fit.range_interval[0] < fit.range < fit.range_interval[1], fit.doubts
    (True, ())
    """

    range_interval: tuple[float, float]
    sites: int
    doubts: tuple[str, ...] = field(repr=False)
    variogram: Variogram = field(repr=False)


def fit_kernel(sites: Data, values: Data, kernel: str = "exponential", geographic: bool = False) -> FittedKernel:
    """The kernel of largest restricted likelihood, for a Gaussian field about an unknown constant mean.

    It warns where the data cannot settle the parameters. The time grows as the cube of the number of sites.

    Parameters
    ----------
    sites : array or DataFrame
        A row of coordinates for each site, or one number for each along a line.
    values : sequence, Series or mapping by label
        One measurement at each site. A site whose value is missing is left out.
    kernel : str
        A name that `mespmodels.io.Kernel` takes.
    geographic : bool
        Whether the coordinates are latitude and longitude; the range is then in kilometres.

    Returns
    -------
    FittedKernel
        With its `range`, `sill` and `nugget`.

    Raises
    ------
    InputError
        If there are fewer than 5 or more than 5,000 measurements, or they are all equal.

    Examples
    --------
    >>> x = np.arange(60.0)
    >>> fit = mm.fit_kernel(x, np.sin(x / 4) + np.cos(x * x) / 5, "gaussian")
    >>> round(fit.range), round(fit.nugget, 2)
    (11, 0.02)
    >>> mm.Covariance.from_kernel(x, fit)
    Covariance(60 variables, from a kernel)
    """
    points, measured = _measurements(sites, values, geographic)
    points = Kernel(kernel, 1.0, geographic=geographic).embedded(points)
    apart = pdist(points)
    distances, unit = squareform(apart), float(measured.std())
    standard = (measured - measured.mean()) / unit
    tried: dict[float, _Trial] = {}

    def deviance(log_range: float) -> float:
        if log_range not in tried:
            correlations = Kernel(kernel, np.exp(log_range), geographic=geographic).at_distances(distances.copy())
            tried[log_range] = _best_variances(correlations, standard)
        return tried[log_range].deviance

    spacing = np.median(distances.min(axis=1, where=distances > 0, initial=np.inf))
    first, last = np.log([spacing / 4, 99 * np.ptp(points, axis=0).max()])
    step = 0.1 if kernel == "spherical" else 0.5  # the spherical kernel's likelihood has many summits
    log_range = _least(deviance, np.linspace(first, last, int((last - first) / step) + 2), 1e-4)
    best = tried[log_range]
    interval = _interval(deviance, sorted(tried), best.deviance + _ONE_PARAMETER)
    # With no field at all, the values' variance is n / (n - 1).
    evidence = (len(standard) - 1) * np.log(len(standard) / (len(standard) - 1)) - best.deviance
    doubts = _doubts(interval, evidence, stopped=bool(log_range > last - 0.01))
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return FittedKernel(
        kernel,
        float(np.exp(log_range)),
        best.sill * unit**2,
        best.nugget * unit**2,
        geographic,
        range_interval=interval,
        sites=len(measured),
        doubts=doubts,
        variogram=_variogram(apart, measured),
    )


def _measurements(sites: Data, values: Data, geographic: bool) -> tuple[Matrix, Vector]:
    places, given = (
        gate.places(sites, geographic=geographic, name="sites"),
        gate.numbers(values, "values", missing=True),
    )
    if (given := given.flat()).values.ndim != 1:
        raise InputError(f"values has shape {given.values.shape}. Give one number for each site.")
    same_rows = given.rows == places.rows and len(given.values) == len(places.values)  # their labels may repeat
    measured = given.values if same_rows else Labels.of(None, len(places.values), places.rows).arranged(given, "values")
    table = np.column_stack([places.values, measured])[~np.isnan(measured)]
    distinct = np.unique(table, axis=0)
    if not FEWEST_SITES <= len(distinct) <= MOST_SITES:
        remedy = "Give the kernel's range instead." if len(distinct) < FEWEST_SITES else "Fit it to a sample of them."
        raise InputError(f"A fit takes {FEWEST_SITES} to {MOST_SITES:,} measurements, not {len(distinct):,}. {remedy}")
    if len(distinct) < len(table):
        warnings.warn(
            f"{len(table) - len(distinct)} of the measurements repeat the place and the value of another, which would "
            "force the nugget to 0. Each was counted once.",
            RuntimeWarning,
            stacklevel=3,
        )
    spread = np.ptp(distinct, axis=0)
    if not spread[-1] or not spread[:-1].any():
        raise InputError(f"The {'sites' if spread[-1] else 'values'} are all the same, so there is nothing to fit.")
    if not 1e-60 < spread[-1] < 1e60:
        raise InputError("The values differ by less than 1e-60 or by more than 1e60. Change their units.")
    return distinct[:, :-1], distinct[:, -1]


class _Trial(NamedTuple):
    deviance: float  # minus twice the restricted log-likelihood, but for a constant
    sill: float
    nugget: float


def _best_variances(correlations: Matrix, values: Vector) -> _Trial:
    """The best sill and nugget for one range. After one reduction to a tridiagonal matrix, each try takes O(n)."""
    m = len(values) - 1
    mirror = np.ones(m + 1)
    mirror[0] += np.sqrt(m + 1)
    mirror *= np.sqrt(2) / np.linalg.norm(mirror)

    def reflected(table: Matrix) -> Matrix:
        """The constant goes to the first row, and the others hold contrasts, which the mean does not affect."""
        return table - np.outer(mirror, mirror @ table)

    # With the contrasts as a border, the reduction turns them into a multiple of the first unit vector.
    bordered = reflected(reflected(correlations).T)
    bordered[0] = bordered[:, 0] = reflected(values[:, None])[:, 0]
    _, diagonal, beside, _, _ = lapack.dsytrd(bordered.T, lower=1, lwork=64 * (m + 1), overwrite_a=1)

    def trial(ratio: float) -> _Trial:
        # Factored from the far end, the last pivot is the reciprocal of the inverse's first entry.
        pivots, _, failed = lapack.dpttrf(diagonal[:0:-1] + ratio, beside[:0:-1])
        if failed or pivots.min() < 1e-11:
            return _Trial(1e100, 1.0, 0.0)
        sill = float(beside[0] ** 2 / pivots[-1] / m)
        return _Trial(float(m * np.log(sill) + np.log(pivots).sum()), sill, sill * ratio)

    best = trial(float(np.exp(_least(lambda log_ratio: trial(np.exp(log_ratio)).deviance, _LOG_RATIOS, 1e-5))))
    return min(best, trial(0.0))


def _least(function: Callable[[float], float], grid: Vector, tolerance: float) -> float:
    """The best point of the grid, refined between its neighbours."""
    heights = [function(point) for point in grid.tolist()]
    i = int(np.argmin(heights))
    around = grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)]
    refined = minimize_scalar(function, bounds=around, method="bounded", options={"xatol": tolerance})
    return float(refined.x if refined.fun < heights[i] else grid[i])


def _interval(deviance: Callable[[float], float], tried: list[float], limit: float) -> tuple[float, float]:
    """The least and the largest range whose deviance is within the limit."""

    def crossing(i: int) -> float:
        log_range = brentq(lambda point: deviance(point) - limit, tried[i], tried[i + 1], xtol=0.005)
        return float(f"{np.exp(log_range):.3g}")

    inside = [i for i, point in enumerate(tried) if deviance(point) <= limit]
    return crossing(inside[0] - 1) if inside[0] else 0.0, crossing(inside[-1]) if inside[-1] + 1 < len(
        tried
    ) else np.inf


def _doubts(interval: tuple[float, float], evidence: float, *, stopped: bool) -> tuple[str, ...]:
    least, most = interval
    if evidence < _TWO_PARAMETERS:
        return (
            "The data cannot settle the kernel: the values show no clear spatial correlation, and pure noise fits "
            "about as well. Measure at more sites, some close together, or give a range from other knowledge.",
        )
    if most > 10 * least:
        span = f"from {least:g} upward" if np.isinf(most) else f"from {least:g} to {most:g}"
        cause = "The likelihood rises without end, as under a trend, so only the sill over the range counts. " * stopped
        return (
            f"The data cannot settle the range: any {span} fits about as well, with a sill to match. {cause}"
            "See whether the sites that are chosen change with the range.",
        )
    return ()


def _variogram(apart: Vector, values: Vector) -> Variogram:
    """Out to half the largest distance, beyond which pairs come only from the border."""
    near = apart <= max(apart.max() / 2, np.median(apart))
    apart, halves = apart[near], pdist(values[:, None], "sqeuclidean")[near] / 2
    pairs, edges = np.histogram(apart, _BINS)
    means = (
        np.histogram(apart, edges, weights=weights)[0][pairs > 0] / pairs[pairs > 0] for weights in (apart, halves)
    )
    distance, semivariance = (tuple(mean.tolist()) for mean in means)
    return Variogram(distance, semivariance, tuple(pairs[pairs > 0].tolist()))
