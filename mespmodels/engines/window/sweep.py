"""The order in which variables are decided: found from their ties, and improved as the windows widen."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mespmodels.engines.linx.columns import Columns
from mespmodels.engines.window.kernels import ordering
from mespmodels.formulations.core.arrays import Indices, Matrix

DIRECTIONS = 12
MOVES_A_CALL = 10_000
FIRST_HEAT = 0.2  # of the mean tie that a step loses
CONFLICT_TIE = 0.5


@dataclass(frozen=True, slots=True)
class Windows:
    """What `ordering.windows` gives."""

    held: Indices
    drops: Indices
    clashes: Indices
    lost: float


class Sweep:
    """Columns in their present order."""

    def __init__(self, columns: Columns) -> None:
        self.columns, self._random = columns, np.random.default_rng(0)
        self._ties: Matrix = np.zeros((0, 0))

    def begin(self) -> Iterator[float]:
        """Find a first order, yielding the work as it is done."""
        columns, m = self.columns, self.columns.m
        self._ties = ordering.affinities(columns.grams, columns.x)
        yield 1e-4 + 1e-8 * m**2
        if len(columns.rows) > 1:
            self._ties += CONFLICT_TIE * columns.conflicts * np.outer(columns.x, columns.x)
        candidates = [ordering.grow(self._ties, 8), *_straight_sweeps(self._ties)]
        yield 3e-4 + 2e-8 * m**2 + 4e-11 * m**3
        # Annealing mends what a narrow window loses, but not the shape of the whole, which a wide one judges.
        width = int(np.clip(2 * m**0.5, 4, 40))
        self._adopt(min(candidates, key=lambda order: self._anneal(order, width, np.zeros((0, 4)), np.zeros(0))))
        yield 2e-4 + 2e-8 * m**2

    def windows(self, width: int) -> Windows:
        return Windows(*ordering.windows(self._ties, self.columns.conflicts, width))

    def improve(self, width: int, work: float) -> Iterator[float]:
        """Anneal the order for about so many nominal seconds, yielding the work as it is done."""
        m = self.columns.m
        move_work = 1e-9 * (100 + 2 * width**2 + 0.1 * m * width)
        order, lost, moves = np.arange(m), self.windows(width).lost, int(work / move_work)
        if m <= width + 1 or moves < m:
            return
        # A short run has no time to cool.
        heat, reached = FIRST_HEAT * lost / m * min(1.0, moves / (100 * m)), lost
        for done in range(0, moves, MOVES_A_CALL):
            count = min(MOVES_A_CALL, moves - done)
            heats = heat * (1 - np.arange(done, done + count) / moves)
            reached = self._anneal(order, width, self._random.random((count, 4)), heats)
            yield count * move_work
        if reached < lost:
            self._adopt(order)

    def _anneal(self, order: Indices, width: int, dice: Matrix, heats: Matrix) -> float:
        return ordering.anneal(self._ties, order, width, 3 * width // 2, dice, heats)

    def _adopt(self, order: Indices) -> None:
        self.columns, self._ties = self.columns.reordered(order), self._ties.take(order, axis=0).take(order, axis=1)


def _straight_sweeps(ties: Matrix) -> list[Indices]:
    """Orders along several directions in the plane of the graph's two smoothest eigenvectors."""
    m = len(ties)
    if m < 4:
        return []
    scale = 1 / np.sqrt(ties.sum(axis=1) + 1e-9)
    _, vectors, found, _, failed = lapack.ssyevr((ties + 1e-9 / m) * scale * scale[:, None], range="I", il=m - 2, iu=m)
    if failed or found < 3:
        return []
    angles = 2 * np.pi * np.arange(DIRECTIONS) / DIRECTIONS
    return list(np.argsort(np.column_stack([np.sin(angles), np.cos(angles)]) @ (vectors[:, :2].T * scale), axis=1))
