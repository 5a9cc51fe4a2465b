"""A covariance of any rank as the kernels hold it: in single precision, with variances scaled to at most 1."""

from typing import NamedTuple

import numpy as np

from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.jit.lanes import WIDE

SHORT = 64  # members, in the longest list that triangles take
AREA = SHORT * SHORT
UNIT = 2.0**-24  # of rounding
ZERO, ONE, LEAST = np.float32(0), np.float32(1), np.float32(1e-30)
SAMPLES = 4  # members that stand for a slot while its parents are chosen


class Table(NamedTuple):
    """The padded covariance, with alike variables near each other, and room to work."""

    R: Matrix  # correlations; each row has WIDE columns to spare
    variances: Vector
    slots: Indices  # a column for each slot, in the order of joining: its list, two parents, and the edge between them
    ranks: Indices  # in that order too; of two slots of one list, that of the higher rank holds no lower key
    keys: Matrix  # by list and variable: where it lies along the list
    samples: Indices  # of places
    likeness: Matrix  # of slots, in the order of their lists
    waiting: Indices  # while a tree grows
    pulls: Vector  # by list: how much its slots are tied to the others
    reach: Matrix  # for each slot, the bound with each member in it
    messages: Matrix
    sources: Indices
    strengths: Vector
    lanes: Vector
    spread: Vector  # by place: the variance given the settled picks
    scales: Vector
    explained: Matrix  # by the settled picks
    squares: Matrix  # a row for each kind below, with AREA entries for each edge


LIST, PARENT, SECOND, BASE = range(4)
CORRELATION, BELOW, UP, BELIEF = range(4)


def padding(s: int) -> float:
    """The share of a variance that covers the rounding of a Cholesky factorization of order s, and of its entries."""
    return 2 * UNIT * s * (s + 12)


def workspace(R: Matrix, variances: Vector, s: int) -> Table:
    n, single = len(R), np.float32
    return Table(
        R=R,
        variances=variances,
        slots=np.zeros((4, s), np.intp),
        ranks=np.zeros(s, np.intp),
        keys=np.zeros((s + 2, n + WIDE), single),
        samples=np.zeros(s * SAMPLES, np.intp),
        likeness=np.zeros((s, s), single),
        waiting=np.zeros((4, s), np.intp),
        pulls=np.zeros(s + 2),
        reach=np.zeros((s, n + WIDE), single),
        messages=np.zeros((s + 1, n + WIDE), single),
        sources=np.zeros(n, np.intp),
        strengths=np.zeros(n, single),
        lanes=np.zeros(SHORT + WIDE, single),
        spread=np.zeros((s + 1) * SHORT, single),
        scales=np.zeros((s + 1) * SHORT, single),
        explained=np.zeros((s, (s + 1) * SHORT), single),
        squares=np.zeros((4, (2 * s + 2) * AREA), single),
    )
