"""The engine for doubly scaled linx with probing."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mespmodels.engines.base import Context, Engine, Standalone, Verdict, Warm
from mespmodels.engines.common.schur import condition
from mespmodels.engines.common.side_rows import SideRows
from mespmodels.engines.linx import linx_node
from mespmodels.engines.linx.columns import Whitening, whitened_lengths
from mespmodels.engines.linx.linx_node import LOG_WEIGHT_IN, LOG_WEIGHT_OUT, SHARE
from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Indices, Matrix, State, Vector
from mespmodels.formulations.core.majorant import Majorant
from mespmodels.formulations.instances.entropy import Entropy

MOST_ROWS = 32
WARM_STEPS, COLD_STEPS = 8, 40
PATIENCE = 1.5
COLD_PATIENCE = 15.0  # a first bound may be the only one that a large problem gets
CALL_WORK = 0.1


@dataclass(slots=True)
class Weights:
    table: Matrix
    multipliers: Vector  # of the count, then of `rows`
    rows: Indices


def root_patience(n: int) -> float:
    """For a bound that is wanted for itself. Single precision does not carry a large problem as far."""
    return 1e6 if n <= 300 else 100.0


def linx_step_work(m: int) -> float:
    return 1e-9 * (8e3 + 14 * m**2 + (0.13 + 44 / (m + 100)) * m**3)


def linx_node_work(free: int, left: int) -> float:
    return 3 * linx_step_work(free)


class LinxEngine(Engine):
    def __init__(self, instance: Entropy, *, proving: bool = False) -> None:
        self._instance, self._proving = instance, proving
        self._latest: Weights | None = None  # the start for a node that brings none
        self._padding = instance.padding
        self._rows = SideRows(instance.region)
        variances = np.diagonal(instance.C)
        typical = np.median(variances[variances > 0]) if variances.any() else 1.0
        self.log_unit = -np.log(2) * round(float(np.log2(typical)))
        self._unit = 2.0 ** -round(float(np.log2(typical)))
        self._ones = np.ones((1, instance.n))
        if self._rows.count:
            # Centred rows of unit length keep the multipliers' steps well scaled.
            A, n = instance.region.A, instance.n
            self._means = A.sum(axis=1) / n
            spread = np.sqrt(np.maximum(instance.region.row_sizes**2 - n * self._means**2, 0))
            self._sizes = np.maximum(spread, 1e-3 * instance.region.row_sizes) / 2

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        if warm is None:
            return self.solve(state, None, context)
        return self._solve(state, warm, context, PATIENCE, WARM_STEPS)

    def solve(self, state: State, warm: Warm, context: Context, patience: float = COLD_PATIENCE) -> Verdict:
        """Examine a node until its weights are nearly the best, and not only until it is known to stay open."""
        return self._solve(state, warm or self._latest, context, patience, COLD_STEPS)

    def _solve(self, state: State, warm: Weights | None, context: Context, patience: float, most: int) -> Verdict:
        instance = self._instance
        C, free, taken, gained = condition(instance.C, state, self._padding, self._unit)
        left = instance.s - taken
        start = self._cold_start(C, free, left) if warm is None else warm
        table = start.table.copy()
        if self._rows.count:
            numbers, rows, limits, multipliers = self._priced_rows(state, free, left, start)
        else:
            numbers, multipliers = start.rows, start.multipliers.copy()
            rows, limits = self._ones[:, : len(free)], np.array([float(left)])
        forced = np.full((2, len(state)), np.inf)
        offset = instance.offset + gained - instance.s * self.log_unit + self._replay_margin(C, free)
        node, stride = (C, free, left, offset), np.zeros((2, 2 * len(free) + len(limits) + 1))
        stride[0, -1] = np.inf
        step_work, steps = linx_step_work(len(free)), 0
        # One call must stay short enough for a time limit to be noticed.
        at_once = max(1, int(CALL_WORK / step_work))
        while True:
            stopping = context.cutoff, min(at_once, most - steps), patience, steps + at_once < most
            bound, _, branch, taken = linx_node.examine(
                node, (rows, limits), (table, multipliers, stride), forced, stopping
            )
            steps += taken
            if not stride[1, -1] or context.seconds_left() < step_work:
                break
        verdict = Verdict(bound, work=4e-5 + step_work * (steps + 0.5))
        if bound < np.inf:
            verdict.warm = self._latest = Weights(table, multipliers, numbers)
            verdict.majorant = partial(self._majorant, state, verdict.warm)
        if branch >= 0:
            verdict.forced, verdict.branch, verdict.x = forced, branch, table[SHARE]
        if self._proving:
            verdict.witness = {
                "kind": "hadamard",
                "unit": self._unit,
                "log_weights": table[:SHARE, free].ravel(),
                "rows": numbers,
                "multipliers": self._row_prices(numbers, multipliers) / 2,
            }
        return verdict

    def _majorant(self, state: State, warm: Weights) -> Majorant:
        """Hadamard's inequality at the node's weights, in double precision."""
        whitening, free = self.whitening(state, warm), np.flatnonzero(state == FREE)
        plain = whitened_lengths(whitening.matrices, whitening.log_weights, whitening.offset)[1]
        region = self._instance.region.restrict(state, free)
        return region.charge(plain, whitening.row_prices[region.origins] / 2).embedded(free, len(state))

    def _row_prices(self, numbers: Indices, multipliers: Vector) -> Vector:
        return multipliers[1:] / self._sizes[numbers] if len(numbers) else np.zeros(0)

    def whitening(self, state: State, warm: Weights) -> Whitening:
        """What the window bound takes over from a node's weights."""
        instance = self._instance
        C, free, _, gained = condition(instance.C, state, self._padding, self._unit)
        prices = np.zeros(self._rows.count)
        prices[warm.rows] = self._row_prices(warm.rows, warm.multipliers)
        count_price = -warm.multipliers[0] - (prices @ self._means if self._rows.count else 0.0)
        table = warm.table[:, free].astype(float)
        offset = instance.offset + gained - instance.s * self.log_unit + self._replay_margin(C, free)
        return Whitening([C], table[:SHARE].reshape(1, -1), offset, table[SHARE], count_price, prices, self._unit)

    def _replay_margin(self, C: Matrix, free: Indices) -> float:
        """A checker rounds the Schur complement differently, the more so the more was cancelled."""
        if not self._proving:
            return 0.0
        return tolerances.REPLAY_MARGIN * float(
            (np.diagonal(self._instance.C)[free] * self._unit / np.diagonal(C)).max()
        )

    def _cold_start(self, C: Matrix, free: Indices, left: int) -> Weights:
        level = max(0.5 * float(np.sort(np.diagonal(C))[-left]), 1e-30)
        share = left / len(free)
        table = np.empty((3, self._instance.n), np.float32)
        table[LOG_WEIGHT_IN], table[LOG_WEIGHT_OUT] = np.log(share / level), np.log((1 - share) * level)
        table[SHARE] = share
        return Weights(table, np.array([-2 * np.log(level)]), np.zeros(0, np.intp))

    def _priced_rows(
        self, state: State, free: Indices, left: int, start: Weights
    ) -> tuple[Indices, Matrix, Vector, Vector]:
        """The rows worth a multiplier, after the count and as >= rows, with the parent's multipliers."""
        numbers, entries, room = self._rows.binding(state, free)
        inherited = np.zeros(self._rows.count)
        inherited[start.rows] = start.multipliers[1:]
        if len(numbers) > MOST_ROWS:
            excess = (entries @ start.table[SHARE, free] - room) / self._sizes[numbers]
            kept = np.argsort(-excess - inherited[numbers])[:MOST_ROWS]
            numbers, entries, room = numbers[kept], entries[kept], room[kept]
        means, sizes = self._means[numbers], self._sizes[numbers]
        rows = np.concatenate([self._ones[:, : len(free)], (means[:, None] - entries) / sizes[:, None]])
        limits = np.concatenate([[left], (means * left - room) / sizes])
        return numbers, rows, limits, np.concatenate([start.multipliers[:1], inherited[numbers]])


def root_scales(instance: Entropy) -> Vector | None:
    """log a and log b of the best doubly scaled linx, or None where the steps find none."""
    region = instance.region
    if not 0 < region.left < len(region.free):
        return None
    engine = LinxEngine(instance)
    verdict = engine.solve(region.state, None, Standalone(), root_patience(instance.n))
    if verdict.warm is None:
        return None
    table = verdict.warm.table.astype(float)
    x = np.clip(table[SHARE], 1e-6, 1 - 1e-6)
    log_a, log_b = table[LOG_WEIGHT_IN] - np.log(x), table[LOG_WEIGHT_OUT] - np.log1p(-x)
    # A fixed variable's own column is given overwhelming weight, which conditions on it exactly.
    log_a[region.state == IN], log_b[region.state == OUT] = log_a.max() + 12, log_b.max() + 12
    return np.concatenate([log_a + 2 * engine.log_unit, log_b])
