"""The engine for a sum of doubly scaled linx bounds over one x."""

from dataclasses import dataclass

import numpy as np

from mespmodels.engines.base import Context, Engine, Verdict, Warm, lift
from mespmodels.engines.linx.columns import Whitening, whitened_lengths
from mespmodels.formulations.core.arrays import Matrix, State, Vector
from mespmodels.formulations.instances.entropy_sum import EntropySum

PATIENCE, COLD_PATIENCE = 1.5, 15.0
MOST_STEPS, WIDEST_ODDS, WIDE_GAP = 150, 12.0, 2.0


@dataclass(slots=True)
class Balance:
    """Over all the problem's variables and rows."""

    odds: Vector  # log(x / (1 - x))
    log_weights: Matrix  # for each matrix, of its own columns and of the identity's
    count_price: float
    row_prices: Vector


def step_work(m: int) -> float:
    return 1.5e-4 + 1e-9 * (10 * m**2 + 0.15 * m**3)


class LinxSumEngine(Engine):
    """Mirror ascent in x. Between its steps, each matrix's weights are rescaled so that its shares agree with x."""

    def __init__(self, instance: EntropySum) -> None:
        self._instance = instance

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        return self.solve(state, warm, context, COLD_PATIENCE if warm is None else PATIENCE)

    def solve(self, state: State, warm: Warm, context: Context, patience: float = COLD_PATIENCE) -> Verdict:
        node, free = self._instance.restrict(state)
        region, m, start = node.region, node.n, warm or self._cold_start()
        odds, weights, prices = start.odds[free], start.log_weights[:, :, free], start.row_prices[region.origins]
        A, room = (region.A.toarray(), region.b) if len(region.b) else (np.zeros((0, m)), region.b)
        means, offset = A.mean(axis=1), sum(part.offset for part in node.parts)
        bound, best, price, steps = np.inf, None, start.count_price, 0
        while steps < MOST_STEPS and not (steps and context.seconds_left() < step_work(m)):
            steps += 1
            logs, plain = whitened_lengths([part.padded for part in node.parts], weights, offset)
            majorant = region.charge(plain, prices)
            if not (tried := region.bound(majorant)) < np.inf:
                break
            x = _shares(odds)
            if tried < bound:
                bound, best = tried, (majorant, x, odds, weights, price, prices)
            estimate = majorant.constant + float(majorant.scores @ x)
            doubt = abs(tried - estimate) + float(((np.exp(weights + logs).sum(axis=1) - 1) ** 2).sum())
            doubt += float(prices @ np.abs(A @ x - room) + np.maximum(A @ x - room, 0) @ (0.1 / region.row_sizes))
            if bound <= context.cutoff or min(estimate - context.cutoff, WIDE_GAP) > patience * doubt:
                break
            centred = A - means[:, None]
            response = centred**2 @ (x * (1 - x)) + 0.01 * region.row_sizes**2
            moved = np.maximum(prices + 0.2 * (A @ x - room) / response / max(len(room), 1) ** 0.5, 0)
            lead = 2 * (majorant.scores - (moved - prices) @ A)
            odds, shift = _with_count(odds + lead / len(logs), node.s)
            prices, price = moved, -shift * len(logs)
            weights = -np.logaddexp(0, np.array([-odds, odds])) - logs
            weights -= weights.mean(axis=(1, 2), keepdims=True)
            weights += (np.log(m / np.exp(weights + logs).sum(axis=(1, 2))))[:, None, None]
        if best is None:
            return lift(node.quick_majorant(), region.centre(), free, state, node.s, context.cutoff)
        verdict = lift(best[0], best[1], free, state, node.s, context.cutoff)
        verdict.work, verdict.warm = (
            steps * step_work(m),
            Balance(start.odds.copy(), start.log_weights.copy(), best[4], 0 * start.row_prices),
        )
        verdict.warm.odds[free], verdict.warm.log_weights[:, :, free] = best[2:4]
        verdict.warm.row_prices[region.origins] = best[5]
        return verdict

    def _cold_start(self) -> Balance:
        instance = self._instance
        share = np.clip(instance.region.left / len(instance.region.free), 1e-3, 1 - 1e-3)
        # Weights in each variable's own units, as if the matrices were correlations.
        scales = np.log([np.diagonal(part.C) for part in instance.parts])
        weights = np.stack([np.log(share) - scales, np.log(1 - share) + scales], axis=1)
        return Balance(np.full(instance.n, np.log(share / (1 - share))), weights, 0.0, np.zeros(len(instance.region.b)))

    def whitening(self, state: State, warm: Balance) -> Whitening:
        node, free = self._instance.restrict(state)
        weights, offset = warm.log_weights[:, :, free].reshape(len(node.parts), -1), sum(p.offset for p in node.parts)
        matrices = [part.padded for part in node.parts]
        return Whitening(matrices, weights, offset, _shares(warm.odds[free]), warm.count_price, 2 * warm.row_prices)


def _with_count(odds: Vector, count: int) -> tuple[Vector, float]:
    """The odds, all shifted so that the shares sum to the count; and the shift."""
    shift = -float(np.sort(odds)[-count])
    for _ in range(30):
        x = _shares(odds + shift)
        if abs(excess := float(x.sum()) - count) < 1e-6:
            break
        shift -= float(np.clip(excess / (float(x @ (1 - x)) + 1e-9), -2, 2))
    return np.clip(odds + shift, -WIDEST_ODDS, WIDEST_ODDS), shift


def _shares(odds: Vector) -> Vector:
    return 0.5 + 0.5 * np.tanh(odds / 2)
