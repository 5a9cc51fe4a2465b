"""The MESP that the data reduces to, its nodes, and affine bounds on them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from mespmodels.proofs.checker.claim import Claim
from mespmodels.proofs.checker.data import FREE, IN, OUT, SLACK, Data, Rejected, orthogonalised
from mespmodels.proofs.checker.entries import EPS, Array, Entries, Padded
from mespmodels.proofs.checker.fields import Fields

LARGEST_FORMED = 20_000

# From a place among the free variables and its side, or -1 for the whole node, to a bound on that part of the node.
Bounds: TypeAlias = Callable[[int, int], float]


def uniform(bound: float) -> Bounds:
    return lambda place, side: bound


class Size(NamedTuple):
    """What a step's lists must fit: its node's free variables, and the problem's rows."""

    free: int
    rows: int


class Evidence:
    """A kind of step. It reads its own keys when it is made, and keeps no line."""

    def __init__(self, line: Fields, size: Size) -> None:
        pass

    def bounds(self, mesp: "Reduction", state: Array) -> Bounds:
        """True bounds on the node's subsets that lie above the limit, whatever was read. May raise Rejected."""
        raise NotImplementedError


@dataclass(frozen=True)
class Node:
    """What is left to choose: `left` of the `free` variables of S, under rows @ x <= room."""

    S: Array
    offset: float
    free: Array
    left: int
    rows: Array
    room: Array


@dataclass(frozen=True)
class Majorant:
    """Every subset of the node is worth at most constant + sum(scores[subset])."""

    constant: float
    scores: Array
    probe: Bounds | None = None

    def bound(self, left: int, place: int = -1, side: int = OUT) -> float:
        return self.constant + best_sum(self.scores, left, place, side)


def best_sum(scores: Array, left: int, place: int = -1, side: int = OUT) -> float:
    """The largest sum of `left` scores, with the one at `place` forced out or in; rounded upward."""
    forced = float(scores[place]) if place >= 0 and side == IN else 0.0
    if place >= 0:
        scores, left = np.delete(scores, place), left - side
    if not 0 <= left <= len(scores):
        return -np.inf
    chosen = np.sort(scores)[len(scores) - left :]
    total = forced + float(chosen.sum()) + EPS * left * float(np.abs(chosen).sum())
    return np.inf if np.isnan(total) or np.isnan(scores).any() else total


class Reduction:
    """The MESP that the data reduces to, and the claimed limit. With `flipped`, it chooses what to leave out."""

    def __init__(self, data: Data, claim: Claim) -> None:
        self.data, self.flipped = data, claim.complemented
        self.limit = claim.upper_bound + SLACK
        self._matrix, self.offset = _as_mesp(data, self.flipped)
        self.n = n = len(data.state)
        self.s = n - data.s if self.flipped else data.s
        self.A: Array = -data.A if self.flipped else data.A
        self.b: Array = data.b - data.A.sum(axis=1) if self.flipped else data.b
        # Larger variances can only raise a bound, so the share added may be anything above the rounding.
        self.padding = EPS * n * (self.s + 2) + claim.deficit
        self.entries: Entries
        if self._matrix is None:
            assert data.entries is not None
            self.entries = data.entries
            self.padding = max(min(n, LARGEST_FORMED), self.s) * (self.entries.entry_error + EPS * (self.s + 2))
            return
        variances, self.entries = np.diagonal(self.C), Padded(self.C, self.padding)
        scale = np.sqrt(np.where(variances > 0, variances, 1))
        np.linalg.cholesky(self.C / scale / scale[:, None] + np.diag(self.padding + (variances == 0)))

    @cached_property
    def C(self) -> Array:
        """Formed only if a step needs it."""
        if self._matrix is not None:
            return self._matrix
        if self.n > LARGEST_FORMED:
            raise Rejected("it has a step that needs the whole matrix, which is too large to form")
        return self.entries.block(np.arange(self.n), np.arange(self.n))

    @cached_property
    def largest_entries(self) -> Array:
        return np.asarray(np.abs(self.A).max(axis=1))

    def _block(self, rows: Array, columns: Array) -> Array:
        return self.entries.block(rows, columns) if self._matrix is None else self._matrix[np.ix_(rows, columns)]

    def own(self, state: Array) -> Array:
        return np.where(state == FREE, FREE, 1 - state) if self.flipped else state

    def left(self, state: Array) -> int:
        return self.s - int((state == IN).sum())

    def bounds(self, majorant: Majorant, state: Array) -> Bounds:
        left = self.left(state)

        def bound(place: int, side: int) -> float:
            plain = majorant.bound(left, place, side)
            if place < 0 or plain <= self.limit or majorant.probe is None:
                return plain
            return min(plain, majorant.probe(place, side))

        return bound

    def node(self, state: Array, padding: float, diagonal_only: bool = False) -> Node:
        free, chosen = np.flatnonzero(state == FREE), np.flatnonzero(state == IN)
        L = np.linalg.cholesky(self._block(chosen, chosen) * (1 + padding * np.eye(len(chosen))))
        explained = forward_substitution(L, self._block(chosen, free))
        if diagonal_only:
            variances = self.entries.diagonal if self._matrix is None else np.diagonal(self._matrix)
            S = variances[free] * (1 + padding) - (explained**2).sum(axis=0)
        else:
            S = self.C[np.ix_(free, free)] * (1 + padding * np.eye(len(free))) - explained.T @ explained
        offset = self.offset + 2 * float(np.log(np.diagonal(L)).sum())
        return Node(S, offset, free, self.s - len(chosen), self.A[:, free], self.b - self.A[:, chosen].sum(axis=1))

    def require(self, bound: float, what: str) -> None:
        if not bound <= self.limit:
            raise Rejected(f"{what} is bounded only by {bound:.9g}, above the claimed {self.limit - SLACK:.9g}")

    def leaf(self, chosen: Array) -> None:
        subset = np.flatnonzero(chosen != self.flipped)
        if self.data.admits(subset):
            self.require(self.data.value(subset), f"the feasible subset {subset.tolist()}")

    def variances(self, state: Array) -> Majorant:
        node = self.node(state, self.padding, diagonal_only=True)
        return Majorant(node.offset, np.log(np.maximum(node.S, 1e-300)))


def forward_substitution(L: Array, B: Array) -> Array:
    X = np.empty(B.shape)
    for k in range(len(L)):
        X[k] = (B[k] - L[k, :k] @ X[:k]) / L[k, k]
    return X


def _as_mesp(data: Data, flipped: bool) -> tuple[Array | None, float]:
    if data.design is None:
        if flipped:
            raise Rejected("it is for a design, not a covariance")
        return data.C, 0.0
    n, m = len(data.state), data.stacked.shape[1]
    if len(data.stacked) - n * (not flipped) < m:
        raise Rejected("it reduces the design to a MESP that does not exist")
    if flipped:
        Q, R = np.linalg.qr(data.rebased, mode="complete")
        C = Q[:n, m:] @ Q[:n, m:].T + 2 * EPS * (len(Q) + 2) * np.eye(n)
    else:
        rows = orthogonalised(data.stacked, data.stacked[n:])
        R = np.asarray(np.linalg.qr(rows[n:], mode="r"))
        whitened = forward_substitution(R.T, rows[:n].T)
        C = np.eye(n) + whitened.T @ whitened
    rounding = EPS * m * float(np.linalg.cond(R[:m] / np.linalg.norm(R[:m], axis=0)))
    if not (rounding < 0.1 and np.isfinite(C).all()):
        raise Rejected("it reduces the design to a MESP that does not exist")
    return C, 2 * float(np.log(np.abs(np.diagonal(R))).sum()) + rounding
