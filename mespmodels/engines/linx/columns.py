"""A node as the window bound sees it: two whitened columns for each variable, and linear rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mespmodels.engines.common.hadamard import whiten
from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import Flags, Indices, Matrix, Vector
from mespmodels.formulations.core.majorant import Majorant

# Raising a weight keeps the bound valid, and keeps single precision in range.
LEAST_LOG_WEIGHT = -35.0
LARGEST_ENTRY = 1e290  # of a row, so that its sums stay finite


@dataclass(frozen=True, eq=False)
class Columns:
    """A subset is worth at most `constant` plus half of: its `logs`, and ldet of its columns in each of `grams`."""

    grams: Matrix  # of unit columns: 2i is "i out" and 2i + 1 is "i in"
    logs: Matrix  # logs[i, side] is the log of that column's squared length
    constant: float
    rows: Matrix  # row 0 is the count, which holds with equality
    room: Vector
    x: Vector  # the point of the relaxation that gave the whitening
    places: Indices  # where each variable stood before any reordering

    @property
    def m(self) -> int:
        return len(self.x)

    @property
    def left(self) -> int:
        return round(float(self.room[0]))

    def reordered(self, order: Indices) -> "Columns":
        pairs = (2 * order[:, None] + np.arange(2)).ravel()
        return replace(
            self,
            grams=self.grams.take(pairs, axis=1).take(pairs, axis=2),
            logs=self.logs[order],
            rows=self.rows.take(order, axis=1),
            x=self.x[order],
            places=self.places[order],
        )

    def weights(self, prices: Vector) -> tuple[Matrix, float]:
        """Each column's factor under the rows' prices, at most 1; and the constant that goes with them."""
        lead = self._lead - prices @ self.rows
        weights = np.exp(np.maximum(np.minimum(lead[:, None] * _SIGNS, 0), LEAST_LOG_WEIGHT))
        allowance = tolerances.roundoff(self.m + len(prices), self._size + float(np.abs(prices) @ self._row_sizes))
        return weights, self._outside + 0.5 * float(prices @ self.room + np.maximum(lead, 0).sum()) + allowance

    @cached_property
    def _lead(self) -> Vector:
        return self.logs[:, 1] - self.logs[:, 0]

    @cached_property
    def _outside(self) -> float:
        return self.constant + 0.5 * float(self.logs[:, 0].sum())

    @cached_property
    def _size(self) -> float:
        return abs(self.constant) + float(np.abs(self.logs).sum()) + self.m

    @cached_property
    def _row_sizes(self) -> Vector:
        sizes: Vector = np.abs(self.rows).sum(axis=1) + np.abs(self.room)
        return sizes

    @cached_property
    def uses(self) -> tuple[Matrix, Vector, Vector]:
        """The side rows as nonnegative uses of each column; what they may add up to; and its margin for rounding."""
        rows, m = self.rows[1:], self.m
        if not len(rows):
            return np.zeros((2 * m, 0)), np.zeros(0), np.zeros(0)
        # With the count fixed a row may be shifted; this shift makes its cheapest subset cost nothing.
        levels = np.partition(rows, self.left - 1, axis=1)[:, self.left - 1]
        uses = np.maximum((rows - levels[:, None]).T[:, None] * _SIGNS[:, None], 0)
        slack = self.room[1:] - levels * self.left + uses[:, 0].sum(axis=0)
        margin = tolerances.roundoff(m, 1.0) * (self._row_sizes[1:] + m * np.abs(levels))
        return np.ascontiguousarray(uses.reshape(2 * m, -1)), slack + margin, margin

    @cached_property
    def conflicts(self) -> Flags:
        """The pairs that each use more than half of some row."""
        uses, slack, _ = self.uses
        greedy = (uses[1::2] > slack / 2).astype(np.float32)
        pairs: Flags = greedy @ greedy.T > 0
        np.fill_diagonal(pairs, False)
        return pairs


_SIGNS = np.array([-1.0, 1.0])


@dataclass(frozen=True, eq=False)
class Whitening:
    """A node worth `offset` plus the sum of its matrices' log-determinants, and linx's optimum on it."""

    matrices: list[Matrix]
    log_weights: Matrix  # for each matrix: of its own columns, then of the identity's
    offset: float
    x: Vector
    count_price: float
    row_prices: Vector  # of all the problem's rows
    unit: float = 1.0  # by which the problem's matrix was multiplied

    def prices(self, numbers: Indices) -> Vector:
        """Of the count, and then of these rows."""
        return np.append(self.count_price, self.row_prices[numbers])

    def columns(self, left: int, rows: Matrix, room: Vector, expired: Callable[[], bool] = bool) -> Columns | None:
        """The columns for choosing `left` variables under rows @ x <= room.

        None if rounding would swamp them, or if the time runs out.
        """
        if not np.abs(rows).max(initial=0) + np.abs(room).max(initial=0) < LARGEST_ENTRY:
            return None
        m, constant = len(self.x), self.offset
        grams, logs = np.empty((len(self.matrices), 2 * m, 2 * m)), np.zeros((m, 2))
        images, lengths, units = np.empty((2 * m, m)), np.empty(2 * m), np.empty((m, 2, m))
        for C, weights, gram in zip(self.matrices, np.exp(self.log_weights), grams, strict=True):
            volume, noise = whiten(C, weights, images, lengths)
            if not noise * m < tolerances.LARGEST_ALLOWANCE or expired():
                return None
            for side, half in enumerate((slice(m, None), slice(m))):
                np.divide(images[half], np.sqrt(lengths[half, None]), out=units[:, side])
                logs[:, side] += np.log(lengths[half])
            flat = units.reshape(2 * m, m)
            np.matmul(flat, flat.T, out=gram)
            gram.flat[:: 2 * m + 1] += noise + 2 * tolerances.padding(m, m)
            constant += volume + m * noise + tolerances.roundoff(m, abs(volume))
        return Columns(
            grams, logs, constant, np.vstack([np.ones(m), rows]), np.append(left, room), np.array(self.x), np.arange(m)
        )


def whitened_lengths(matrices: Sequence[Matrix], log_weights: Matrix, offset: float) -> tuple[Matrix, Majorant]:
    """The logs of the whitened columns' squared lengths, and what Hadamard's inequality makes of them."""
    m, constant = len(matrices[0]), offset
    columns, lengths = np.empty((2 * m, m)), np.empty((len(matrices), 2 * m))
    for C, weights, own in zip(matrices, np.exp(log_weights), lengths, strict=True):
        volume, noise = whiten(C, weights.ravel(), columns, own)
        if not noise < tolerances.LARGEST_ALLOWANCE:
            return log_weights, Majorant.flat(np.inf, m)
        constant += volume + noise + tolerances.roundoff(m, abs(volume))
    logs = np.log(lengths).reshape(len(matrices), 2, m)
    inside, outside = logs.sum(axis=0) / 2
    allowance = tolerances.roundoff(m, float(np.abs(logs).sum()))
    return logs, Majorant(constant + float(outside.sum()) + allowance, inside - outside)
