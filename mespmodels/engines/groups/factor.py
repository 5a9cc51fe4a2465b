"""A covariance of low rank as the kernels hold it."""

from typing import NamedTuple

import numpy as np

from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.jit.compiler import bare
from mespmodels.jit.lanes import NARROW

TINY = 1e-300
POOL = 24  # candidates for the support, for each pick


class Factor(NamedTuple):
    """C = FF' + Diag(noise), to within `error` at unit variances, and room to work. The settled picks come first."""

    F: Matrix
    jitter: Vector  # the square root of the noise
    pooled: bool  # whether the members of a list of one pick have one noise, that of the pick
    variances: Vector
    error: float
    margin: float  # times the allowance for rounding, so that a checker's own is covered
    sizes: Indices  # how many are settled, are in the support with them, and are conditioned on with the phantoms
    places: Indices  # of the support
    owners: Indices  # their lists
    noises: Indices  # their noises' columns in `whitened`
    pools: Indices  # by list: the column of its one noise, or 0
    columns: Indices  # by variable: the column of its own noise, or 0
    gram: Matrix
    mixes: Matrix  # a row for each phantom, over the support
    images: Matrix  # the covariances of those sums with the support
    vectors: Matrix  # short ones, to work in
    lower: Matrix  # the Cholesky factor of the covariance of all that is conditioned on
    whitened: Matrix  # all that is conditioned on, in F's columns and then the support's own noises
    panels: Vector  # the same, as `_price` reads it
    lanes: Vector
    directions: Matrix
    pool: Indices


def most_support(s: int) -> int:
    return 16 * s + 16


def workspace(F: Matrix, noise: Vector, pooled: bool, error: float, margin: float, s: int) -> Factor:
    k, most, width = F.shape[1], most_support(s), -(-s // NARROW) * NARROW
    return Factor(
        F=F,
        jitter=np.sqrt(noise),
        pooled=pooled,
        variances=np.einsum("ij,ij->i", F, F) + noise,
        error=error,
        margin=margin,
        sizes=np.zeros(3, np.intp),
        places=np.zeros(most, np.intp),
        owners=np.zeros(most, np.intp),
        noises=np.zeros(most, np.intp),
        pools=np.zeros(s + 2, np.intp),
        columns=np.zeros(len(F), np.intp),
        gram=np.zeros((most, most)),
        mixes=np.zeros((s, most)),
        images=np.zeros((s, most)),
        vectors=np.zeros((8, most)),
        lower=np.zeros((s, s)),
        whitened=np.zeros((s, k + most)),
        panels=np.zeros(width * (k + 1)),
        lanes=np.zeros(4 * NARROW),
        directions=np.zeros((2, k + 1)),
        pool=np.zeros(POOL * s, np.intp),
    )


@bare
def dot(a: Vector, b: Vector, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += a[i] * b[i]
    return total


@bare
def add_to(target: Vector, times: float, source: Vector, length: int) -> None:
    for i in range(length):
        target[i] += times * source[i]


@bare
def rescale(target: Vector, times: float, length: int) -> None:
    for i in range(length):
        target[i] *= times
