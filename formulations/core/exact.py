"""Arithmetic for columns so nearly dependent that double precision loses them, as the powers of a year are."""

import numpy as np
from scipy.linalg import solve_triangular

from mespmodels.formulations.core.arrays import Flags, Matrix
from mespmodels.formulations.core.tolerances import EPS

MOST_SLICES = 6


def powers_of_two(sizes: Matrix) -> Matrix:
    """The next above each, which scale without rounding."""
    powers: Matrix = np.ldexp(1.0, np.frexp(sizes)[1])
    return powers


def unrounded(rows: Matrix) -> Flags:
    """The columns whose entries all end in five zero bits, as whole numbers do and results of rounding do not."""
    flags: Flags = (np.ldexp(np.frexp(rows)[0], 48) % 1 == 0).all(axis=0)
    return flags


def _slices(rows: Matrix, bits: int) -> list[Matrix]:
    """Matrices that add up to this one. In each, a row holds multiples of one power of two, of so many bits."""
    unit, slices = powers_of_two(np.abs(rows).max(axis=1, keepdims=True)), list[Matrix]()
    while rows.any() and len(slices) < MOST_SLICES:
        unit = unit / 2.0**bits
        slices.append(np.round(rows / unit) * unit)
        rows = rows - slices[-1]
    return slices


def product(rows: Matrix, T: Matrix) -> Matrix:
    """rows @ T with each entry good to its last digits, however much cancels (Ozaki, Ogita, Oishi and Rump).

    Products of short slices are exact. They are added largest first, so a sum rounds only once it has stopped falling.
    """
    units = powers_of_two(np.abs(rows).max(axis=0, initial=0))
    bits = (53 - (MOST_SLICES * len(T)).bit_length()) // 2
    left, right = _slices(rows / units, bits), _slices(T.T * units, bits)
    total = np.zeros((len(rows), T.shape[1]))
    for level in range(len(left) + len(right) - 1):
        total += sum(part @ right[level - k].T for k, part in enumerate(left) if 0 <= level - k < len(right))
    return total


def orthogonaliser(rows: Matrix) -> Matrix:
    """A triangular T that makes the columns of rows @ T nearly orthogonal. Its diagonal is 1, so it keeps ldet."""
    units = powers_of_two(np.linalg.norm(rows, axis=0))
    R = np.asarray(np.linalg.qr(rows / units, mode="r"))
    pivots = np.where(np.abs(np.diagonal(R)) > EPS**2, np.diagonal(R), 1.0)
    T: Matrix = solve_triangular(R / pivots[:, None], np.eye(len(R)), unit_diagonal=True) * units / units[:, None]
    return T
