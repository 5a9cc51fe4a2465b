"""One cone program for every bound that is a single log-determinant, whose numbers a node of a search fills in.

    max  w sum(t) + c'x   s.t.  [[M(x), Z], [Z', Diag(Z)]] >= 0,  Z lower triangular,  t_i <= log Z_ii,  x in the region

It is written out here because cvxpy takes longer to compile a node than SCS to solve it, and with M's slopes as
parameters it needs gigabytes from n = 60.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

from mespmodels.formulations.core.arrays import Indices, Sparse, Vector
from mespmodels.formulations.core.log_det import LogDet
from mespmodels.formulations.core.region import Region

Triangle: TypeAlias = Literal["rows", "columns"]  # the upper triangle, listed by those


@dataclass(frozen=True)
class _Cones:
    """The rows of the semidefinite and the exponential cones, as far as they depend on the order alone."""

    A: Sparse  # on Z and t
    b: Vector
    places: Indices  # the rows of M's upper triangle
    own: Vector  # the optimal Z and t where M is the identity
    y: Vector  # and the multipliers there, for w = 1


@lru_cache(maxsize=64)
def _cones(k: int, triangle: Triangle) -> _Cones:
    entries = np.triu_indices(2 * k) if triangle == "rows" else np.tril_indices(2 * k)[::-1]
    place = np.zeros((2 * k, 2 * k), np.intp)
    place[entries] = np.arange(len(entries[0]))
    (i, j), d = np.tril_indices(k), np.arange(k)
    pivots, logs = np.flatnonzero(i == j), len(entries[0]) + 3 * d  # an exponential cone has t_i, 1 and Z_ii
    rows = np.concatenate([place[i, k + j], place[k + d, k + d], logs + 2, logs])
    columns = np.concatenate([np.arange(len(i)), pivots, pivots, len(i) + d])
    A = sparse.csc_array((-np.append(np.full(len(i), np.sqrt(2)), np.ones(3 * k)), (rows, columns)))
    b, y, own = np.zeros(A.shape[0]), np.zeros(A.shape[0]), np.zeros(A.shape[1])
    b[logs + 1] = own[pivots] = y[place[d, d]] = y[place[k + d, k + d]] = y[logs + 2] = 1
    y[place[d, k + d]], y[logs], y[logs + 1] = -np.sqrt(2), -1, -1
    return _Cones(A, b, place[np.triu_indices(k)], own, y)


@dataclass(frozen=True)
class ConeProgram:
    """Minimise c'x, with b - Ax in the cones: one zero, the inequalities, one semidefinite, `order` exponential."""

    A: Sparse
    b: Vector
    c: Vector
    inequalities: int
    order: int
    x: Vector  # a start, with its multipliers y
    y: Vector

    @staticmethod
    def of(form: LogDet, region: Region, x: Vector, triangle: Triangle) -> "ConeProgram":
        """The form's matrix is the identity at x."""
        n, k = region.n, len(form.base)
        cones, (i, j) = _cones(k, triangle), np.triu_indices(k)
        weights = np.where(i == j, 1, np.sqrt(2))
        slopes, base = form.slopes()[i, j] * weights[:, None], cones.b.copy()
        base[cones.places] = form.base[i, j] * weights
        rows, limits = region.unit_rows
        linear = np.vstack([np.ones(n), -np.eye(n), np.eye(n), rows.toarray()])
        # Assembled by columns, as the solvers take it: sparse.block_array would take as long as the solve.
        on_x, height = sparse.csc_array(np.vstack([linear, -slopes])), len(linear) + len(base)
        homes = np.append(np.arange(len(linear)), len(linear) + cones.places)
        on_x = sparse.csc_array((on_x.data, homes[on_x.indices], on_x.indptr), (height, n))
        on_x.sort_indices()
        on_own = sparse.csc_array(
            (cones.A.data, cones.A.indices + len(linear), cones.A.indptr), (height, len(cones.own))
        )
        gradient = form.linear + form.weight * slopes[i == j].sum(axis=0)
        price = region.count_price(gradient)
        prices = [[price], np.maximum(price - gradient, 0), np.maximum(gradient - price, 0), np.zeros(len(limits))]
        return ConeProgram(
            A=sparse.hstack([on_x, on_own], format="csc"),
            b=np.concatenate([[region.s], -region.lower, region.upper, limits, base]),
            c=-np.concatenate([form.linear, np.zeros(len(i)), np.full(k, form.weight)]),
            inequalities=2 * n + len(limits),
            order=k,
            x=np.append(x, cones.own),
            y=np.concatenate([*prices, form.weight * cones.y]),
        )
