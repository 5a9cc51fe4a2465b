"""The natural bound at one node of a design.

With k runs left to place and B the information of those placed, every term of det(B + X) takes at least m - k of
its rows from B. So ldet(B + X) <= ldet(tB + X) - (m - k) log t for any t >= 1. The stress, log t, and the prices of
the rows are tuned a little at each node, and handed down.
"""

from typing import NamedTuple

import numpy as np

from mespmodels.engines.counts.leverages import STEPS, best_filling, shift_weight, whiten
from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.formulations.core.tolerances import EPS
from mespmodels.jit.compiler import inner

LARGEST_STRESS = 9.0
MOST_PRICED = 24  # rows; the others only prune
THOROUGH = 30.0  # a relaxation is solved until what is left to gain is 1 / care of its distance from the target
LONGEST_NODE = 2e8  # nominal nanoseconds


class Data(NamedTuple):
    points: Matrix  # whitened; rows of the prior are candidates with a fixed count of 1
    blur: float  # how far rounding may have moved one, with the rounding of its product with a matrix of norm 1
    runs: int  # the prior's rows included
    uses: Matrix  # rows: uses @ counts <= limits
    limits: Vector
    images: Indices  # a symmetry in each column


class Space(NamedTuple):
    """One node, packed: the candidates whose count is open come first, then those that are only known."""

    names: Indices
    rows: Matrix
    known: Vector
    room: Vector
    y: Vector  # the relaxed count above the least
    weights: Vector
    scores: Vector
    bonus: Vector  # what the rows' prices add to a score, shifted so that none is negative
    gross: Vector  # scores and bonus together
    scaled: Matrix
    R: Matrix
    whitened: Matrix
    inverse: Matrix
    excesses: Vector  # of the rows, when their prices last moved
    ranked: Indices
    work: Matrix


def space_for(n: int, m: int) -> Space:
    wide, order = (max(n, m) + 7) // 8 * 8, (m + 7) // 8 * 8
    known, room, y, weights, scores, bonus, gross = np.zeros((7, n))
    return Space(
        names=np.zeros(n, np.intp),
        rows=np.zeros((n, m)),
        known=known,
        room=room,
        y=y,
        weights=weights,
        scores=scores,
        bonus=bonus,
        gross=gross,
        scaled=np.zeros((n, m)),
        R=np.zeros((m, m)),
        whitened=np.zeros((order, wide)),
        inverse=np.zeros((order, order)),
        excesses=np.zeros(MOST_PRICED),
        ranked=np.zeros(n, np.intp),
        work=np.zeros((6, wide)),
    )


@inner
def _charge(data: Data, space: Space, sizes: tuple[int, int, int], prices: Vector) -> float:
    """Set the bonus, so that credit + bonus . y >= 0 wherever the rows hold. Returns the credit."""
    (count, packed, left), names, bonus, uses = sizes, space.names, space.bonus, data.uses
    credit, size, least = 0.0, 0.0, 0.0
    for k in range(count):
        bonus[k] = 0.0
    for a in range(len(prices)):
        if prices[a] > 0:
            credit, size = credit + prices[a] * data.limits[a], size + prices[a] * abs(data.limits[a])
            for k in range(packed):
                cost = prices[a] * uses[a, names[k]]
                credit, size = credit - cost * space.known[k], size + abs(cost) * (space.known[k] + left)
                bonus[k] -= cost
    for k in range(count):
        least = min(least, bonus[k])
    for k in range(count):
        bonus[k] -= least
    return credit + least * left + 4 * EPS * (packed + len(prices)) * size


@inner
def _reprice(data: Data, space: Space, sizes: tuple[int, int, int], prices: Vector, dampings: Vector) -> float:
    """A Newton step on each price, as if the candidates were orthogonal. Returns the fall that it may bring.

    They are not, so a price that overshoots is damped, and one that falls short is hastened.
    """
    (count, packed, _), names, y, scores, fall = sizes, space.names, space.y, space.scores, 0.0
    for a in range(len(prices)):
        excess, mass, mean, square, lowest, highest, level = -data.limits[a], 1e-300, 0.0, 0.0, np.inf, -np.inf, 0.0
        for k in range(packed):
            use = data.uses[a, names[k]]
            excess += use * (space.known[k] + y[k])
            if k < count:
                lowest, highest = min(lowest, use), max(highest, use)
                if y[k] > 0:
                    give = 1 / max(scores[k], 1e-9) ** 2
                    mass, mean, square = mass + give, mean + give * use, square + give * use * use
                    level = max(level, scores[k])
        if highest > lowest:
            before = space.excesses[a]
            if before != 0 and abs(excess) > 0.3 * abs(before):
                dampings[a] = min(max(dampings[a] + (1.0 if excess * before < 0 else -0.4), -1.0), 6.0)
            reach = 0.5 * (level / (highest - lowest) + prices[a])
            move = min(max(0.5 * excess / max(square - mean * mean / mass, 1e-300), -reach), reach)
            move = max(move * np.exp(-dampings[a]), -prices[a])
            prices[a], fall = prices[a] + move, fall + move * excess
            space.excesses[a] = excess if move else 0.0
    return fall


@inner
def _ascend(space: Space, sizes: tuple[int, int, int], level: float, care: float) -> tuple[bool, float]:
    """Improve y from a `level` above the target. Returns whether that is done, or must go on afresh, and the work."""
    (count, _, left), m, inverse = sizes, space.rows.shape[1], space.inverse
    scores, bonus, gross, y, room = space.scores, space.bonus, space.gross, space.y, space.room
    for a in range(m):
        for b in range(m):
            inverse[a, b] = a == b
    work = 0.0
    for _ in range(int(min((2 * (m + 5) * care + 2 * m) / STEPS, 50))):
        gain = shift_weight(space.whitened, inverse, m, (scores, bonus, y, room), count, space.work)
        level, work = level + gain, work + STEPS * (150 + m * m * 0.5 + count * (4 + 0.25 * m))
        if gain > 4 or work > LONGEST_NODE:
            return False, work
        rise = 0.0
        for k in range(count):
            gross[k] = scores[k] + bonus[k]
            rise -= gross[k] * y[k]
        rise += best_filling(gross, room, count, left, space.ranked)[0]
        if gain <= 0 or level + rise <= 0 or care * rise < level or rise < 1e-8:
            return True, work
    return care < THOROUGH, work


@inner
def _last_run(space: Space, count: int, level: float, target: float) -> float:
    """With one run left or none, each value is known: ldet B + log(1 + leverage)."""
    needed, best = np.exp(target - level) - 1, 0.0
    for k in range(count):
        space.room[k], best = space.scores[k] >= needed, max(best, space.scores[k])
    for k in range(count):
        space.y[k] = 0.5 * space.scores[k] / max(best, 1e-300)
    return float(level + np.log1p(best))


@inner
def _narrow(space: Space, count: int, lowest: float, spare: float, slack: float) -> None:
    """A run moved from the best filling costs at least the difference in score, and only `slack` is to spare."""
    known, room, gross = space.known, space.room, space.gross
    for k in range(count):
        if (lowest - gross[k]) * room[k] > slack:
            room[k] = np.floor(slack / (lowest - gross[k]))
        elif (gross[k] - spare) * room[k] > slack:
            given = room[k] - np.floor(slack / (gross[k] - spare))
            known[k], room[k], space.y[k] = known[k] + given, room[k] - given, space.y[k] - given


@inner
def relax(
    data: Data, space: Space, sizes: tuple[int, int, int], duals: Vector, target: float, care: float
) -> tuple[float, float]:
    """Bound the node, and narrow `known` and `room` to what can beat the target. Returns the bound and the work.

    `sizes` counts the open candidates, all that are packed, and the runs left. `duals` holds the stress, the
    prices, and how much each price's steps are damped.
    """
    (count, packed, left), m, priced = sizes, data.points.shape[1], len(duals) // 2
    prices, dampings = duals[1 : 1 + priced], duals[1 + priced :]
    for a in range(priced):
        space.excesses[a] = 0.0
    y, known, weights, scores, gross = space.y, space.known, space.weights, space.scores, space.gross
    bound, work, done, rounds = np.inf, 0.0, False, 0
    while True:
        stress = duals[0] if 1 < left < m else 0.0
        t = np.exp(stress)
        for k in range(packed):
            weights[k] = t * known[k] + (y[k] if left > 1 else 0.0)
        level, error = whiten(space.rows, weights, packed, data.blur, space.scaled, space.R, space.whitened, scores)
        work += 1500 + 12 * m * m + packed * (20 + m * (1 + 0.05 * m) + 4 * len(prices))
        if np.isnan(level):
            return bound, work
        level += 8 * EPS * (packed + m) * (m + abs(level) + m * stress)
        if left <= 1:
            return _last_run(space, count, level + error, target), work
        level -= (m - left) * stress
        credit, held, bend = _charge(data, space, sizes, prices), 0.0, 1e-9
        for k in range(packed):
            held += t * known[k] * scores[k]
            bend += t * known[k] * scores[k] * max(1 - t * scores[k], 0.0)
        merit = level + credit - target
        for k in range(count):
            gross[k], merit = scores[k] + space.bonus[k], merit + space.bonus[k] * y[k]
        filled, lowest, spare = best_filling(gross, space.room, count, left, space.ranked)
        trace = (held + filled) * (1 + 8 * EPS * (packed + m)) + credit
        bound = min(bound, level + m * np.log(max(trace, 0.0) / m))
        if bound <= target:
            return bound, work
        rounds += 1
        if rounds > (12 if care < THOROUGH else 100) or work > LONGEST_NODE:
            break
        if not done:
            done, spent = _ascend(space, sizes, merit, care)
            work += spent
            continue
        slope = held - (m - left)
        move = min(max(-1.5 * slope / bend, -2.0), 2.0) if left < m else 0.0
        duals[0] = min(max(stress + move, 0.0), LARGEST_STRESS)
        fall, done = _reprice(data, space, sizes, prices, dampings) - slope * (duals[0] - stress), False
        if fall < 1e-4 or (fall < merit and care < THOROUGH):
            break
    _narrow(space, count, lowest, spare, trace - m * np.exp((target - level) / m))
    return bound, work
