"""Observations on a grid, as a table with a column for each cell."""

import numpy as np

from mespmodels.gate.containers import Data, Given, numbers, plain_label


def cells(given: Data, name: str) -> Given:
    """Observations, with NaN where one is missing. A DataArray's cells are labelled by their coordinates."""
    if not hasattr(given, "dims") or not hasattr(given, "ndim") or given.ndim < 2:
        return numbers(given, name, missing=True)
    times = [axis for axis in given.dims if str(axis).lower() == "time" or given[axis].dtype.kind in "Mm"]
    grid = given.transpose(times[0], ...) if len(times) == 1 else given
    if grid.ndim == 2:
        return numbers(grid, name, missing=True)
    table = numbers(grid.values.reshape(len(grid), -1), name, missing=True)
    kept = np.flatnonzero(~np.isnan(table.values).all(axis=0))
    along = zip(grid.dims[1:], np.unravel_index(kept, grid.shape[1:]), strict=True)
    labels = tuple(zip(*(map(plain_label, grid[axis].values[places]) for axis, places in along), strict=True))
    return Given(table.values[:, kept], None, labels, table.precision)
