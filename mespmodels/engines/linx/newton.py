"""Newton steps on the weights of doubly scaled linx, and estimates of its children.

Single precision is enough: nothing computed here is used as a bound.
"""

import numpy as np

from mespmodels.formulations.core.arrays import Matrix, Vector
from mespmodels.jit.compiler import LEFT, LOWER, PLAIN, TRANSPOSED, fortran, guiding

ONE, ZERO = np.float32(1), np.float32(0)
LONGEST_STEP = 2.0
WIDEST_ODDS = 9.0
DAMPING = 0.5


@guiding
def cosines(columns: Matrix, lengths: Vector, units: Matrix, out: Matrix) -> None:
    """The cosines between all pairs of columns."""
    count, m = columns.shape
    for j in range(count):
        scale = 1 / np.sqrt(lengths[j])
        for i in range(m):
            # The small constant keeps products away from subnormal numbers, which are slow.
            units[j, i] = columns[j, i] * scale + 1e-8
    fortran("ssyrk", (LOWER, TRANSPOSED, count, m, ONE, units, m, ZERO, out, count))
    for i in range(count):
        row = out[i]
        for j in range(i):
            row[j] = out[j, i]


@guiding
def _fill_blocks(cosine: Matrix, shares: Vector, balance: Matrix, coupling: Matrix, curvature: Matrix) -> None:
    m = len(balance)
    inside, outside = shares[:m], shares[m:]
    for i in range(m):
        ii, io, oi, oo = cosine[i, :m], cosine[i, m:], cosine[m + i, :m], cosine[m + i, m:]
        own_in, own_out = inside[i], outside[i]
        for j in range(m):
            a, b, c, d = ii[j] * ii[j], io[j] * io[j], oi[j] * oi[j], oo[j] * oo[j]
            from_in, from_out = a * inside[j] + b * outside[j], c * inside[j] + d * outside[j]
            balance[i, j] = -own_in * from_in - own_out * from_out
            coupling[i, j] = from_in - from_out
            curvature[i, j] = a - b - c + d


@guiding
def _multiplier_step(response: Matrix, shortfall: Vector, multipliers: Vector, step: Vector) -> None:
    """Solve the small complementarity problem by projected Gauss-Seidel; entry 0 is the count, and is free."""
    q = len(multipliers)
    for a in range(q):
        step[a] = 0.0
    for _ in range(40 if q > 1 else 1):
        for a in range(q):
            residual = shortfall[a]
            for b in range(q):
                residual -= response[a, b] * step[b]
            moved = min(max(step[a] + residual / response[a, a], -LONGEST_STEP), LONGEST_STEP)
            step[a] = max(moved, -multipliers[a]) if a else moved


@guiding
def newton_step(
    cosine: Matrix,
    point: tuple[Vector, Vector, Vector],
    constraints: tuple[Matrix, Vector],
    step: Vector,
    blocks: Matrix,
) -> bool:
    """Fill `step` with the change in the log weights, followed by the change in the multipliers.

    The equations: the two shares of each variable sum to one, its tilt (the difference of its two log
    lengths, net of the multipliers) is zero, and rows @ x = limits, or >= for all but the first row.
    """
    (shares, tilt, multipliers), (rows, limits) = point, constraints
    m, q = len(tilt), len(limits)
    balance, coupling, curvature = blocks[:m], blocks[m : 2 * m], blocks[2 * m :]
    _fill_blocks(cosine, shares, balance, coupling, curvature)
    level, sides = np.empty(m, np.float32), np.empty((q + 1, m), np.float32)
    x, slope, damping = np.empty(m), np.empty(m), np.empty(m)
    for i in range(m):
        total = shares[i] + shares[m + i]
        x[i] = shares[i] / total
        slope[i] = max(x[i] * (1 - x[i]), 1e-7) * total
        damping[i] = 0.01 + DAMPING * abs(tilt[i])
        balance[i, i] += total * (1 + 1e-3 + 0.1 * abs(1 - total))
        curvature[i, i] += damping[i] / slope[i]
        level[i] = -total * np.log(total)
        sides[q, i] = tilt[i]
        for a in range(q):
            sides[a, i] = rows[a, i]
    if fortran("spotrf", (LOWER, m, balance, m, 0)):
        return False
    fortran("strsm", (LEFT, LOWER, PLAIN, PLAIN, m, m, ONE, balance, m, coupling, m))
    fortran("strsv", (LOWER, PLAIN, PLAIN, m, balance, m, level, 1))
    fortran("ssyrk", (LOWER, TRANSPOSED, m, m, ONE, coupling, m, ONE, curvature, m))
    if fortran("spotrf", (LOWER, m, curvature, m, 0)):
        return False
    fortran("sgemv", (TRANSPOSED, m, m, -ONE, coupling, m, level, 1, ONE, sides[q], 1))
    for a in range(q + 1):
        fortran("strsv", (LOWER, PLAIN, PLAIN, m, curvature, m, sides[a], 1))
        fortran("strsv", (LOWER, TRANSPOSED, PLAIN, m, curvature, m, sides[a], 1))

    response, shortfall = np.empty((q, q)), np.empty(q)
    for a in range(q):
        shortfall[a] = limits[a]
        for i in range(m):
            shortfall[a] -= rows[a, i] * (x[i] + (1 + damping[i]) * sides[q, i] - slope[i] * tilt[i])
        for b in range(q):
            total = 0.0
            for i in range(m):
                total += rows[a, i] * ((1 + damping[i]) * sides[b, i] - slope[i] * rows[b, i])
            response[a, b] = total
        response[a, a] = max(response[a, a], 0.0) * 1.001 + 1e-2
    _multiplier_step(response, shortfall, multipliers, step[2 * m :])

    moved = sides[q]
    for a in range(q):
        for i in range(m):
            moved[i] += step[2 * m + a] * sides[a, i]
    fortran("sgemv", (PLAIN, m, m, ONE, coupling, m, moved, 1, ONE, level, 1))
    fortran("strsv", (LOWER, TRANSPOSED, PLAIN, m, balance, m, level, 1))
    for i in range(m):
        both = min(max(level[i], -LONGEST_STEP), LONGEST_STEP)
        apart = min(max(moved[i] / slope[i], -2 * LONGEST_STEP), 2 * LONGEST_STEP)
        # A share that sank much further would need many steps to come back at a later node.
        odds = np.log(shares[i] / shares[m + i])
        apart = min(max(odds + apart, -WIDEST_ODDS), WIDEST_ODDS) - odds
        step[i], step[m + i] = both + (1 - x[i]) * apart, both - x[i] * apart
    return True


@guiding
def estimate_children(cosine: Matrix, shares: Vector, tilt: Vector, hopeful: Vector, likely: Vector) -> None:
    """For each column, the change in the bound when it is taken: after re-solving, and by probing alone."""
    m = len(tilt)
    third, fifth, two = np.float32(2 / 3), np.float32(0.6), np.float32(2)
    x, lead = np.empty(m, np.float32), np.empty(m, np.float32)
    for j in range(m):
        x[j], lead[j] = shares[j] / (shares[j] + shares[m + j]), tilt[j]
    logs = np.empty(2 * m, np.float32)
    logs_in, logs_out = logs[:m], logs[m:]
    for taken in range(2 * m):
        variable, dropped = taken % m, (taken + m) % (2 * m)
        along, across, angle = cosine[taken], cosine[dropped], cosine[taken, dropped]
        apart = max(ONE - angle * angle, ZERO)
        stretch = np.float32(0.7) * shares[dropped] / max(ONE - shares[dropped] * apart, np.float32(1e-4))
        for j in range(2 * m):
            residual = across[j] - angle * along[j]
            change = stretch * residual * residual - along[j] * along[j]
            z = change / (two + change)
            logs[j] = z * (two + z * z * (third + fifth * z * z))  # about log(1 + change)
        logs_in[variable] = logs_out[variable] = ZERO
        average = best = ZERO
        for j in range(m):
            average += x[j] * logs_in[j] + (ONE - x[j]) * logs_out[j]
            first, second = lead[j] + logs_in[j], logs_out[j]
            best += (first if first > second else second) - (lead[j] if lead[j] > ZERO else ZERO)
        own, gained = tilt[variable], np.log1p(stretch * apart)
        hopeful[taken] = 0.5 * (average - gained + ((1 - x[variable]) * own if taken < m else -x[variable] * own))
        likely[taken] = 0.5 * (best - gained + (min(own, 0.0) if taken < m else -max(own, 0.0)))
