"""The natural relaxation of a design at one node: leverages, their ceiling, and ascent by exchanging weight."""

import numpy as np

from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.formulations.core.tolerances import EPS
from mespmodels.jit.compiler import LOWER, PLAIN, TRANSPOSED, fortran, guiding, inner

STEPS = 4


@inner
def whiten(
    rows: Matrix, weights: Vector, count: int, blur: float, scaled: Matrix, R: Matrix, whitened: Matrix, scores: Vector
) -> tuple[float, float]:
    """Factor the information M of the first `count` rows, and bound each row's leverage from above.

    The rows are known to within `blur` in length. R'R is the inverse of M plus a ridge that outweighs rounding.
    Column i of `whitened` becomes R times row i. Returns -ldet R'R, or nan, and the most by which the rounding of
    the inverse can have lowered that.
    """
    m, support, total = rows.shape[1], 0, 0.0
    for i in range(count):
        if weights[i] > 0:
            root = np.sqrt(weights[i])
            for a in range(m):
                scaled[support, a] = root * rows[i, a]
            support, total = support + 1, total + weights[i]
    fortran("dgemm", (PLAIN, TRANSPOSED, m, m, support, 1.0, scaled, m, scaled, m, 0.0, R, m))
    trace = 1.0
    for a in range(m):
        trace += R[a, a]
    ridge = 2 * EPS * (support + m + 4) * trace + 4 * blur * np.sqrt((total + 1) * trace) + 2 * (total + 1) * blur**2
    for a in range(m):
        R[a, a] += ridge
    if fortran("dpotrf", (LOWER, m, R, m, 0)) or fortran("dtrtri", (LOWER, PLAIN, m, R, m, 0)):
        return np.nan, 0.0
    # R is held transposed, as LAPACK leaves it.
    logdet, product, size = 0.0, 1.0, 0.0
    for a in range(m):
        for b in range(a):
            R[a, b] = 0.0
        size += _squares(R, a, a, m)
        product *= R[a, a]
        if a % 8 == 7 or a == m - 1:
            logdet, product = logdet - 2 * np.log(product), 1.0
    fortran("dgemm", (TRANSPOSED, TRANSPOSED, count, m, m, 1.0, rows, m, R, m, 0.0, whitened, whitened.shape[1]))
    for i in range(count):
        scores[i] = 0.0
    for a in range(m):
        for i in range(count):
            scores[i] += whitened[a, i] * whitened[a, i]
    error = np.sqrt(size) * blur
    for i in range(count):
        scores[i] = (np.sqrt(scores[i]) + error) ** 2
    return logdet, 4 * m * m * EPS * np.sqrt(size * trace)


@guiding
def _squares(R: Matrix, row: int, first: int, last: int) -> float:
    total = 0.0
    for b in range(first, last):
        total += R[row, np.uintp(b)] ** 2
    return total


@inner
def best_filling(scores: Vector, room: Vector, count: int, left: int, ranked: Indices) -> tuple[float, float, float]:
    """The most that `left` runs can score, the lowest score among them, and the highest that is left over."""
    size, held, floor = 0, 0.0, -1.0
    for i in range(count):
        if scores[i] > floor:
            place = size
            while place and scores[ranked[place - 1]] < scores[i]:
                ranked[place], place = ranked[place - 1], place - 1
            ranked[place], size, held = i, size + 1, held + room[i]
            while held - room[ranked[size - 1]] > left:
                size -= 1
                held -= room[ranked[size]]
            floor = scores[ranked[size - 1]] if held > left else -1.0
    total, lowest, wanted = 0.0, np.inf, float(left)
    for place in range(size):
        runs = min(room[ranked[place]], wanted)
        if runs > 0:
            lowest = scores[ranked[place]]
        total, wanted = total + runs * lowest, wanted - runs
    return total, lowest, max(floor, 0.0)


@guiding
def _combine(matrix: Matrix, weights: Vector, m: int, width: int, into: Vector) -> None:
    """The first m rows, weighted and added up. Rows and weights are padded with zeros to a multiple of four."""
    for i in range(width):
        into[i] = 0.0
    for block in range((m + 3) // 4):
        a = np.uintp(4 * block)
        b, c, d = a + np.uintp(1), a + np.uintp(2), a + np.uintp(3)
        first, second, third, fourth = weights[a], weights[b], weights[c], weights[d]
        for i in range(width):
            into[i] += first * matrix[a, i] + second * matrix[b, i] + third * matrix[c, i] + fourth * matrix[d, i]


@guiding
def _amount(slope: float, leverage_slope: float, bend: float) -> float:
    """The best weight to move: exact without prices, and a damped Newton step with them."""
    if slope == leverage_slope:
        return slope / (2 * bend)
    curvature = 2 * bend + leverage_slope**2
    return float(slope / (curvature + slope * np.sqrt(curvature)))


@guiding
def shift_weight(
    whitened: Matrix, inverse: Matrix, m: int, node: tuple[Vector, Vector, Vector, Vector], count: int, work: Matrix
) -> float:
    """Move weight between the best pair, STEPS times. Returns the gain in ldet + bonus . y.

    `node` holds the leverages, the bonus, y and its room. The leverages follow y, and so does `inverse`, which is
    that of the information in whitened coordinates.
    """
    scores, bonus, y, room = node
    column, u, v, along_u, along_v, gains = work[0], work[1], work[2], work[3], work[4], work[5]
    width, order, growth, linear = (count + 7) // 8 * 8, inverse.shape[1], 1.0, 0.0
    for _ in range(STEPS):
        i, high = 0, -1.0
        for k in range(count):
            score = scores[k] + bonus[k] if y[k] < room[k] else -1.0
            if score > high:
                i, high = k, score
        for a in range(m):
            column[a] = whitened[a, i]
        _combine(inverse, column, m, order, u)
        _combine(whitened, u, m, width, along_u)
        space, own = room[i] - y[i], scores[i]
        for k in range(count):
            slope, bend = max(high - scores[k] - bonus[k], 0.0), max(own * scores[k] - along_u[k] ** 2, 1e-12)
            amount = min(slope / (2 * bend), space, y[k])
            gains[k] = amount * (slope - amount * bend)
        j, gain = 0, 1e-15
        for k in range(count):
            if gains[k] > gain:
                j, gain = k, gains[k]
        if gain <= 1e-15:
            break
        slope, bend, extra = own - scores[j], max(own * scores[j] - along_u[j] ** 2, 1e-12), bonus[i] - bonus[j]
        amount = min(_amount(slope + extra, slope, bend), space, y[j])
        ratio = max(1 + amount * (slope - amount * bend), 1e-9)
        y[i], y[j] = room[i] if amount >= space else y[i] + amount, y[j] - amount
        growth, linear = growth * ratio, linear + amount * extra
        added, removed = amount / (1 + amount * own), amount * (1 + amount * own) / ratio
        for a in range(m):
            column[a] = whitened[a, j]
        _combine(inverse, column, m, order, v)
        shared = added * along_u[j]
        for a in range(m):
            v[a] -= shared * u[a]
        _combine(whitened, v, m, width, along_v)
        for k in range(count):
            scores[k] += removed * along_v[k] ** 2 - added * along_u[k] ** 2
        for a in range(m):
            by_u, by_v = added * u[a], removed * v[a]
            for b in range(order):
                inverse[a, b] += by_v * v[b] - by_u * u[b]
        if ratio > 100:  # the information was nearly singular, so the updates have lost their digits
            break
    return float(np.log(growth)) + linear
