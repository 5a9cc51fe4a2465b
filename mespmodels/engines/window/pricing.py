"""The prices that make a recursion's bound least. It is convex and piecewise linear in them."""

from collections.abc import Iterator

import numpy as np

from mespmodels.engines.window.recursions import Recursion
from mespmodels.formulations.core.arrays import Vector

COUNT_TRIALS, ROW_TRIALS = 8, 40
FIRST_STEP = 0.01  # in the count's price, for each variable too many


def tune(recursion: Recursion, prices: Vector, cutoff: float, effort: int = 1) -> Iterator[float]:
    """Leave the recursion evaluated at good prices, starting from these."""
    yield from recursion.evaluate(prices)
    least, best = recursion.bound, prices
    trials = _count_prices(recursion, cutoff, effort) if len(prices) == 1 else _row_prices(recursion, cutoff, effort)
    for trial in trials if least > cutoff else ():
        yield from recursion.evaluate(trial)
        if recursion.bound < least:
            least, best = recursion.bound, trial
        if least <= cutoff:
            return
    if recursion.bound > least + _negligible(least, cutoff, effort):
        yield from recursion.evaluate(best)


def _negligible(bound: float, cutoff: float, effort: int) -> float:
    return 0.01 * min(bound - cutoff, 1.0) / effort**2


def _count_prices(recursion: Recursion, cutoff: float, effort: int) -> Iterator[Vector]:
    """Step until the slope changes sign, then go to where the lines on the two sides cross."""
    lines: dict[bool, tuple[float, float]] = {}
    step = FIRST_STEP * 100 / max(recursion.columns.m, 100)
    for _ in range(COUNT_TRIALS * effort):
        path, price = recursion.best_path(), float(recursion.prices[0])
        if path is None or not (slope := 0.5 * (recursion.columns.left - float(path.sum()))):
            return
        lines[slope > 0] = slope, recursion.bound - slope * price
        if len(lines) == 2:
            (rise, low), (fall, high) = lines[True], lines[False]
            price = (high - low) / (rise - fall)
            if recursion.bound - (low + rise * price) < _negligible(recursion.bound, cutoff, effort):
                return
        else:
            price, step = price - 2 * step * slope, 2.5 * step
        yield np.array([price])


def _row_prices(recursion: Recursion, cutoff: float, effort: int) -> Iterator[Vector]:
    """Deflected subgradient steps toward a level that is raised whenever they stall."""
    units = np.maximum(np.abs(recursion.columns.rows).max(axis=1), 1e-300)
    rows, room = recursion.columns.rows / units[:, None], recursion.columns.room / units
    # Centring the rows frees their prices from the count's.
    means = np.append(0.0, rows[1:].mean(axis=1))
    sizes = np.maximum(((rows - means[:, None]) ** 2).sum(axis=1), 1e-6 * (rows**2).sum(axis=1)) + 1e-300
    least, stalled, direction = recursion.bound, 0, np.zeros(len(room))
    reach = 0.3 * min(recursion.bound - cutoff, 2.0)
    for _ in range(ROW_TRIALS * effort):
        path, prices = recursion.best_path(), recursion.prices * units
        if path is None or reach < _negligible(least, cutoff, effort):
            return
        least, stalled = min(least, recursion.bound), 0 if recursion.bound < least - 0.05 * reach else stalled + 1
        if stalled > 2 + effort:
            reach, stalled = reach / 2, 0
        excess = rows @ path - room
        direction = 0.6 * direction + 0.4 * (excess - means * excess[0])
        direction[1:][(prices[1:] == 0) & (direction[1:] < 0)] = 0
        steepness = float(direction**2 @ (1 / sizes))
        if steepness < 1e-12:
            return
        length = min(0.6 * (recursion.bound - least + reach) / steepness, (len(path) / steepness) ** 0.5)
        trial = np.maximum(prices + length * direction / sizes, 0)
        trial[0] = prices[0] + length * direction[0] / sizes[0] - means @ (trial - prices)
        yield trial / units
