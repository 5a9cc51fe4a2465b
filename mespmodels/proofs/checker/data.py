"""The problem as the checker knows it, and the value of a subset."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal, localcontext
from functools import cached_property

import numpy as np

from mespmodels.proofs.checker.entries import EPS, Array, Entries, Factored, Padded

FREE, OUT, IN = -1, 0, 1
SLACK = 1e-7  # by which a recomputed figure may differ from the claimed one


class Rejected(Exception):
    """The certificate does not prove its claim."""


@dataclass(frozen=True)
class Data:
    """The problem: a covariance, formed or not, or a design and the rows of a prior's factor; and the feasible set."""

    s: int
    state: Array
    A: Array
    b: Array
    C: Array | None = None
    design: Array | None = None
    prior_rows: Array | None = None
    entries: Entries | None = None  # with C, the factor that it was formed from

    def value(self, subset: Array, zero: float = 6 * EPS) -> float:
        if self.design is None:
            entries = self.entries or Padded(np.asarray(self.C), 0.0)
            block = entries.block(subset, subset)
            value, least = pivoted_logdet(np.diagonal(block), block.__getitem__, len(subset), len(subset), zero)
            if value == -np.inf or least >= 1e-6:
                return value
            if isinstance(entries, Factored):
                return decimal_logdet(entries.rows_of(subset), gram=True)
            return decimal_logdet(block)
        rows = self.rows_of(subset, self.rebased)
        lengths = np.linalg.norm(rows, axis=0)
        if len(rows) < rows.shape[1] or not lengths.all():
            return -np.inf
        singular = np.linalg.svd(rows / lengths, compute_uv=False)
        if singular[-1] > 1e-6:
            return 2 * float(np.log(singular * lengths).sum())
        return decimal_logdet(self.rows_of(subset, self.stacked), gram=True) if singular[-1] > 64 * EPS else -np.inf

    @cached_property
    def stacked(self) -> Array:
        """A design's candidates, and under them its prior's rows."""
        assert self.design is not None
        assert self.prior_rows is not None
        return np.vstack([self.design, self.prior_rows])

    @cached_property
    def rebased(self) -> Array:
        return orthogonalised(self.stacked, self.rows_of(np.flatnonzero(self.state != OUT), self.stacked))

    def rows_of(self, subset: Array, stacked: Array) -> Array:
        return np.vstack([stacked[len(self.state) :], stacked[subset]])

    def admits(self, subset: Array) -> bool:
        x = np.isin(np.arange(len(self.state)), subset)
        fixed = self.state != FREE
        return bool(
            len(subset) == x.sum() == self.s and (x == self.state)[fixed].all() and (self.A @ x <= self.b).all()
        )

    def signature(self) -> Array:
        """A few numbers for each variable, so that other data is named as the cause even where the claim survives."""
        if self.C is None and self.entries is not None:
            everyone, lengths = np.arange(len(self.state)), np.sqrt(np.maximum(self.entries.diagonal, 1e-300))
            probes = everyone[:: len(everyone) // 4 + 1]
            sums = np.log(lengths) + (1 / lengths[probes]) @ self.entries.block(probes, everyone) / lengths
            return np.bincount(everyone % 251, sums * (2 + np.sin(everyone)) / np.sqrt(len(everyone)))
        M = self.C if self.C is not None else self.design
        assert M is not None
        lengths = np.sqrt(np.diagonal(M)) if self.C is not None else np.linalg.norm(M, axis=0)
        lengths = np.where(lengths > 0, lengths, 1.0)
        probe = M @ ((2 + np.sin(np.arange(M.shape[1]))) / lengths)
        return np.concatenate([np.log(lengths), probe / lengths if self.C is not None else probe])


def _decimals(M: Array) -> Array:
    return np.asarray(np.frompyfunc(Decimal, 1, 1)(M))


def orthogonalised(rows: Array, guide: Array) -> Array:
    """The rows in parameters in which the guide's columns are far from dependent. No determinant changes."""
    lengths = np.linalg.norm(guide, axis=0)
    if len(guide) < guide.shape[1] or not lengths.all() or np.linalg.cond(guide / lengths) < 1e4:
        return rows
    R = np.asarray(np.linalg.qr(guide, mode="r"))
    T = np.eye(len(R))
    for k in range(len(R)):
        T[:, k + 1 :] -= np.outer(T[:, k], R[k, k + 1 :] / (R[k, k] or 1.0))
    if not np.isfinite(T).all():
        return rows
    with localcontext(prec=80):
        return np.asarray(_decimals(rows) @ _decimals(T), dtype=float)


def decimal_logdet(M: Array, gram: bool = False) -> float:
    """ldet M, or ldet M'M, in eighty digits."""
    with localcontext(prec=80):
        M = _decimals(M)
        M, total = M.T @ M if gram else M, Decimal(0)
        while len(M):
            if M[0, 0] <= 0:
                return -np.inf
            total, M = total + M[0, 0].ln(), M[1:, 1:] - np.outer(M[1:, 0], M[0, 1:] / M[0, 0])
    return float(total)


def pivoted_logdet(
    diagonal: Array, row: Callable[[int], Array], steps: int, order: int, zero: float = 6 * EPS
) -> tuple[float, float]:
    """The sum of the logs of the first pivots, -inf if one is zero to rounding; and the least at unit variances."""
    variances = diagonal.astype(np.longdouble)
    scale = np.sqrt(np.where(variances > 0, variances, 1))
    remaining, factor, total = variances / scale**2, np.zeros((steps, len(diagonal)), np.longdouble), 0.0
    least = 1.0
    for k in range(steps):
        j = int(remaining.argmax())
        if (least := float(remaining[j])) <= zero * max(order, 16):
            return -np.inf, least
        total += float(np.log(remaining[j] * variances[j]))
        factor[k] = (row(j) / scale / scale[j] - factor[:k, j] @ factor[:k]) / np.sqrt(remaining[j])
        remaining -= factor[k] ** 2
        remaining[j] = -1
    return total, least
