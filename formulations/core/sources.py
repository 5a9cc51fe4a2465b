"""Where the entries of a covariance come from: a stored matrix, a factor, or a kernel on sites.

The matrix meant is the exact one: FF' + Diag(noise) of the stored F, or the kernel at the stored points. A computed
entry (i, j) is within `entry_error` sqrt(C_ii C_jj) of it. So a computed block of m variables, with its variances
raised by the share `slack(m)`, is semidefinite and at least the exact block.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from mespmodels.formulations.core import linalg
from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.memory import free_memory
from mespmodels.formulations.core.tolerances import DOUBTFUL_PIVOT, EPS

LARGEST_ORDER = 20_000  # of a matrix that is formed
ALWAYS_FORMED = 1000  # up to this order, the matrix costs less than doing without it


class CovarianceSource(ABC):
    """A covariance matrix of which any part can be had without the rest."""

    entry_error: float = 0.0
    deficit: float = 0.0  # how far below zero an eigenvalue of the exact matrix may lie, at unit variances

    @property
    def n(self) -> int:
        return len(self.diagonal)

    @cached_property
    @abstractmethod
    def diagonal(self) -> Vector: ...

    @abstractmethod
    def rows(self, chosen: Indices, span: slice = slice(None)) -> Matrix:
        """A new array C[chosen, span], for a span of step 1."""

    @abstractmethod
    def block(self, rows: Indices, columns: Indices) -> Matrix:
        """A new array C[rows, columns]. An index may repeat."""

    @abstractmethod
    def restricted(self, kept: Indices) -> Self:
        """The source of C[kept, kept], for distinct indices."""

    def slack(self, m: int) -> float:
        return self.deficit + m * self.entry_error

    @property
    def floor(self) -> float:
        """A number known to be at most the least eigenvalue."""
        return 0.0

    @property
    def entry_work(self) -> float:
        """Nominal seconds for one entry, among many."""
        return 2e-9

    def spans(self, height: int) -> Iterator[slice]:
        """The columns in pieces, such that so many rows of a piece stay in the cache."""
        width = max(2**16 // max(height, 1), 512)
        return (slice(first, min(first + width, self.n)) for first in range(0, self.n, width))

    def logdet(self, subset: Indices) -> float:
        return linalg.logdet(self.block(subset, subset))

    def formed(self) -> Matrix:
        """All of C, as a new and exactly symmetric array. Raises InputError if it does not fit."""
        require_room(self.n)
        C = self._formed()
        np.fill_diagonal(C, self.diagonal)
        return C

    @cached_property
    def matrix(self) -> Matrix:
        """`formed`, kept and read-only."""
        C = self.formed()
        C.flags.writeable = False
        return C

    def _formed(self) -> Matrix:
        return self.rows(np.arange(self.n))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "matrix"}


def fits(n: int) -> bool:
    """Whether a matrix of order n may be formed."""
    return n <= 2000 or (n <= LARGEST_ORDER and 24 * n * n < free_memory())


def require_room(n: int) -> None:
    if not fits(n):
        raise InputError(
            f"This needs the whole matrix of {n:,} variables ({8e-9 * n * n:,.1f} GB a copy), beyond the limit of "
            f"{LARGEST_ORDER:,} variables or of the free memory. Solving a MESP with the bound auto, ddfact or groups "
            "needs no matrix, unless a back end, branching, fixing or order is chosen; nor does evaluating a subset. "
            "For anything else, use fewer candidates."
        )


@dataclass(frozen=True, eq=False)
class DenseSource(CovarianceSource):
    C: Matrix
    deficit: float = 0.0

    @cached_property
    def diagonal(self) -> Vector:
        return np.diagonal(self.C).copy()

    @cached_property
    def matrix(self) -> Matrix:
        return self.C

    def rows(self, chosen: Indices, span: slice = slice(None)) -> Matrix:
        return self.C[chosen, span]

    def block(self, rows: Indices, columns: Indices) -> Matrix:
        return np.asarray(self.C[np.ix_(rows, columns)])

    def restricted(self, kept: Indices) -> Self:
        return replace(self, C=self.block(kept, kept))


@dataclass(frozen=True, eq=False)
class _Generated(CovarianceSource):
    """A function of two rows of `points`, plus independent noise."""

    points: Matrix  # a row for each variable, in C order
    noise: Vector  # a variance for each variable

    @abstractmethod
    def between(self, first: Matrix, second: Matrix) -> Matrix:
        """The covariances of two sets of points, without the noise."""

    @property
    def floor(self) -> float:
        return float(self.noise.min())

    def rows(self, chosen: Indices, span: slice = slice(None)) -> Matrix:
        entries = self.between(self.points[chosen], self.points[span])
        columns = chosen - (span.start or 0)
        own = np.flatnonzero((columns >= 0) & (columns < entries.shape[1]))
        entries[own, columns[own]] = self.diagonal[chosen[own]]
        return entries

    def block(self, rows: Indices, columns: Indices) -> Matrix:
        entries = self.between(self.points[rows], self.points[columns])
        np.copyto(entries, self.diagonal[rows, None], where=rows[:, None] == columns)
        return entries

    def restricted(self, kept: Indices) -> Self:
        return replace(self, points=self.points[kept], noise=self.noise[kept])

    def _formed(self) -> Matrix:
        return self.between(self.points, self.points)


@dataclass(frozen=True, eq=False)
class FactorSource(_Generated):
    """FF' + Diag(noise)."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "entry_error", EPS * (self.F.shape[1] + 2))

    @property
    def F(self) -> Matrix:
        return self.points

    @cached_property
    def diagonal(self) -> Vector:
        return np.asarray(np.einsum("ij,ij->i", self.F, self.F) + self.noise)

    @property
    def entry_work(self) -> float:
        return 5e-10 + 6e-11 * int(self.F.shape[1])

    def between(self, first: Matrix, second: Matrix) -> Matrix:
        return first @ second.T

    def logdet(self, subset: Indices) -> float:
        """By QR where the block is ill-conditioned, since its rounded entries have then lost digits that F has."""
        block = self.block(subset, subset)
        value = linalg.logdet(block)
        if value == -np.inf or value > np.log(np.diagonal(block)).sum() + np.log(DOUBTFUL_PIVOT):
            return value
        R = linalg.triangular_factor(np.vstack([self.F[subset].T, np.diag(np.sqrt(self.noise[subset]))]))
        return 2 * float(np.log(np.abs(np.diagonal(R))).sum())


class Profile(Protocol):
    """A kernel, as a function of the Euclidean distance between points that it has embedded."""

    @property
    def sill(self) -> float: ...

    @property
    def entry_error(self) -> float:
        """How far `at_distances` of a computed distance may be from the exact value, as a share of the sill."""

    def at_distances(self, distances: Matrix) -> Matrix:
        """The covariances, without the nugget. It may overwrite its argument."""


@dataclass(frozen=True, eq=False)
class KernelSource(_Generated):
    """kernel(distance between points) + Diag(noise). A point of NaN is a site with no place, and no variance."""

    kernel: Profile

    def __post_init__(self) -> None:
        object.__setattr__(self, "entry_error", self.kernel.entry_error + EPS * self.points.shape[1])

    @cached_property
    def diagonal(self) -> Vector:
        return np.where(np.isnan(self.points[:, 0]), 0.0, self.kernel.sill + self.noise)

    @cached_property
    def _all_placed(self) -> bool:
        return bool(self.diagonal.all())

    @property
    def entry_work(self) -> float:
        return 8e-9

    def between(self, first: Matrix, second: Matrix) -> Matrix:
        from scipy.spatial.distance import cdist

        entries = self.kernel.at_distances(cdist(first, second))
        return entries if self._all_placed else np.nan_to_num(entries, copy=False)
