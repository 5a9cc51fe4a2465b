"""A covariance of which the checker forms only blocks."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

EPS = 2.0**-52


class Entries(Protocol):
    """A semidefinite matrix. A computed entry is within `entry_error` of the true one, at unit variances."""

    @property
    def diagonal(self) -> Array: ...

    @property
    def entry_error(self) -> float: ...

    def block(self, rows: Array, columns: Array) -> Array: ...


@dataclass(frozen=True)
class Padded:
    """A matrix with its variances raised by the share that makes it semidefinite."""

    C: Array
    padding: float
    entry_error: float = EPS

    @cached_property
    def diagonal(self) -> Array:
        return np.asarray(np.diagonal(self.C) * (1 + self.padding))

    def block(self, rows: Array, columns: Array) -> Array:
        return np.where(rows[:, None] == columns, self.diagonal[columns], self.C[rows[:, None], columns])


@dataclass(frozen=True)
class Factored:
    """FF' + Diag(noise)."""

    F: Array
    noise: Array

    @cached_property
    def diagonal(self) -> Array:
        return np.asarray(np.einsum("ij,ij->i", self.F, self.F) + self.noise)

    @property
    def entry_error(self) -> float:
        return float(EPS * (self.F.shape[1] + 2))

    def block(self, rows: Array, columns: Array) -> Array:
        return np.asarray(self.F[rows] @ self.F[columns].T + (rows[:, None] == columns) * self.noise[columns])

    def rows_of(self, subset: Array) -> Array:
        """A matrix whose Gram matrix is the subset's block."""
        return np.vstack([self.F[subset].T, np.diag(np.sqrt(self.noise[subset]))])


@dataclass(frozen=True)
class Pooled:
    """A factor's variables, and copies of them: i + n g has the signal of i, and noise g scaled to the size of i's."""

    factor: Factored

    @property
    def diagonal(self) -> Array:
        return self.factor.diagonal

    @property
    def entry_error(self) -> float:
        return self.factor.entry_error + EPS

    def block(self, rows: Array, columns: Array) -> Array:
        F, noise = self.factor.F, self.factor.noise
        (g, i), (h, j) = np.divmod(rows, len(F)), np.divmod(columns, len(F))
        same = np.where(g, -g, i)[:, None] == np.where(h, -h, j)
        return np.asarray(F[i] @ F[j].T + same * np.outer(np.sqrt(noise[i]), np.sqrt(noise[j])))


def mixed(entries: Entries, mixes: Array, support: Array, columns: Array) -> Array:
    """mixes @ C[support, columns], without that block where it is large."""
    if isinstance(entries, Factored) and not entries.noise[support].any():
        sums = mixes @ entries.F[support]
        whole = 3 * len(columns) > len(entries.F)  # a gather costs more than the product
        return np.asarray((sums @ entries.F.T)[:, columns] if whole else sums @ entries.F[columns].T)
    pieces = np.array_split(columns, len(columns) // 8192 + 1)
    return np.hstack([mixes @ entries.block(support, piece) for piece in pieces])
