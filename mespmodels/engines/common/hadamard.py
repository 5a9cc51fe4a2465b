"""Doubly scaled linx as Hadamard's inequality on the columns of [C, I], with probing of children.

Everything here is a valid bound whatever the weights; newton.py only proposes them.
"""

import numpy as np

from mespmodels.formulations.core.arrays import Matrix, Vector
from mespmodels.formulations.core.tolerances import DOUBTFUL_PIVOT, EPS
from mespmodels.jit.compiler import LEFT, LOWER, PLAIN, TRANSPOSED, compiled, fortran, guiding, inner

STRETCHES, STRETCH_RATIO = 5, 0.65
LARGEST_BY_HAND = 200


@inner
def _weighted_factor(C: Matrix, weights: Vector, factor: Matrix, scratch: Matrix) -> None:
    """The triangular factor of the weighted sum of the columns' outer products."""
    m = len(C)
    for j in range(m):
        root = np.sqrt(weights[j])
        for i in range(m):
            scratch[j, i] = root * C[j, i]
    fortran("dsyrk", (LOWER, PLAIN, m, m, 1.0, scratch, m, 0.0, factor, m))
    diagonal = np.empty(m)
    for i in range(m):
        factor[i, i] += weights[m + i]
        diagonal[i] = factor[i, i]
    doubtful = fortran("dpotrf", (LOWER, m, factor, m, 0)) != 0
    for i in range(m):
        doubtful |= not factor[i, i] * factor[i, i] > 0.1 * DOUBTFUL_PIVOT * diagonal[i]
    if not doubtful:
        return
    stacked = np.empty((m, 2 * m))
    for i in range(m):
        for j in range(m):
            stacked[i, j] = scratch[j, i]
            stacked[i, m + j] = 0.0
        stacked[i, m + i] = np.sqrt(weights[m + i])
    fortran("dgeqrf", (2 * m, m, stacked, 2 * m, diagonal, scratch, m * m, 0))
    for j in range(m):
        for i in range(j, m):
            factor[j, i] = stacked[i, j]


@guiding
def _invert(R: Matrix) -> None:
    """Invert a factor in place, and clear its other triangle. At small sizes, this beats LAPACK."""
    m = len(R)
    total = np.empty(m)
    for j in range(m - 1, -1, -1):
        row = R[j]
        for i in range(m):
            total[i] = 0.0
        k = j + 1
        while k + 3 < m:
            a, b, c, d = row[k], row[k + 1], row[k + 2], row[k + 3]
            for i in range(np.uintp(max(m - (m - k + 7) // 8 * 8, 0)), np.uintp(m)):
                total[i] += a * R[k, i] + b * R[k + 1, i] + c * R[k + 2, i] + d * R[k + 3, i]
            k += 4
        for rest in range(k, m):
            for i in range(rest, m):
                total[i] += row[rest] * R[rest, i]
        total[j] = -1.0
        scale = -1 / row[j]
        for i in range(m):
            row[i] = total[i] * scale


@guiding
def _squared_length(column: Vector) -> float:
    """A sum of squares has the same error bound in any order."""
    total = 0.0
    for i in range(len(column)):
        total += column[i] * column[i]
    return total


@compiled
def whiten(C: Matrix, weights: Vector, columns: Matrix, lengths: Vector) -> tuple[float, float]:
    """Fill `columns` with R[C, I] and `lengths` with their squared norms.

    Returns -log|det R| and the relative rounding error of the columns, summed.
    """
    m = len(C)
    images, R = columns[:m], columns[m:]
    _weighted_factor(C, weights, R, images)
    if m <= LARGEST_BY_HAND:
        _invert(R)
    else:
        fortran("dtrtri", (LOWER, PLAIN, m, R, m, 0))
        for j in range(m):
            for i in range(j):
                R[j, i] = 0.0
    constant = 0.0
    for j in range(m):
        constant -= np.log(abs(R[j, j]))
        for i in range(m):
            images[j, i] = C[j, i]
    fortran("dtrmm", (LEFT, LOWER, PLAIN, PLAIN, m, m, 1.0, R, m, images, m))
    for j in range(2 * m):
        lengths[j] = _squared_length(columns[j])
    spread = np.empty(m)
    for j in range(m):
        spread[j] = 0.0
    for i in range(m):
        norm = np.sqrt(lengths[m + i])
        for j in range(m):
            spread[j] += norm * abs(C[i, j])
    noise = 0.0
    for j in range(m):
        noise += 1 + spread[j] / np.sqrt(lengths[j])
    return constant, noise * (m + 2) * EPS


@inner
def split_at(values: Vector, count: int, scratch: Vector) -> tuple[float, float, float]:
    """The sum of the `count` largest values, the least of those, and the largest of the others."""
    m = len(values)
    for i in range(m):
        scratch[i] = values[i]
    low, high = 0, m - 1
    while low < high and count < m:
        pivot, i, j = scratch[count], low, high
        while i <= j:
            while scratch[i] > pivot:
                i += 1
            while scratch[j] < pivot:
                j -= 1
            if i <= j:
                scratch[i], scratch[j] = scratch[j], scratch[i]
                i += 1
                j -= 1
        if j < count:
            low = i
        if count < i:
            high = j
    total, least = 0.0, np.inf
    for i in range(count):
        total += scratch[i]
        least = min(least, scratch[i])
    return total, least, scratch[count] if count < m else -np.inf


@inner
def probe(
    columns: Matrix, lengths: Vector, weights: Vector, scores: Vector, taken: int, left: int, noise: float
) -> float:
    """The bound, less the majorant's constant, on the child that takes column `taken` and drops its partner."""
    m = len(scores)
    variable = taken % m
    dropped = (taken + m) % (2 * m)
    along, across, child, scratch = np.empty(2 * m), np.empty(2 * m), np.empty(m), np.empty(m)
    fortran("dgemv", (TRANSPOSED, m, 2 * m, lengths[taken] ** -0.5, columns, m, columns[taken], 1, 0.0, along, 1))
    fortran("dgemv", (TRANSPOSED, m, 2 * m, lengths[dropped] ** -0.5, columns, m, columns[dropped], 1, 0.0, across, 1))
    cosine = across[taken] / np.sqrt(lengths[taken])
    share, apart = weights[dropped] * lengths[dropped], max(1 - cosine * cosine, 0.0)
    for j in range(2 * m):
        across[j] = (across[j] - cosine * along[j]) ** 2 / lengths[j]
        along[j] = 1 - along[j] * along[j] / lengths[j]
    # Any stretch is valid. This one would be best for the relaxation; the best subset usually wants less.
    stretch, best = share / max(1 - share * apart, DOUBTFUL_PIVOT), np.inf
    for _ in range(STRETCHES):
        allowance = 4 * noise * (1 + stretch)
        total = allowance - 0.5 * np.log1p(stretch * apart) + (scores[variable] if taken < m else 0.0)
        product, count = 1.0, 0
        for j in range(m):
            if j != variable:
                outside = along[m + j] + allowance + stretch * across[m + j]
                child[count] = scores[j] + 0.5 * np.log((along[j] + allowance + stretch * across[j]) / outside)
                count += 1
                product *= outside
                if not 1e-100 < product < 1e100:
                    total += 0.5 * np.log(product)
                    product = 1.0
        total += 0.5 * np.log(product) + split_at(child[:count], left - (taken < m), scratch)[0]
        if not total < best:
            break
        stretch, best = stretch * STRETCH_RATIO, total
    return best
