"""The objective ldet C[S,S]."""

from collections.abc import Generator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mespmodels.formulations.core import linalg, tolerances
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Indices, Matrix, State, Vector, all_free
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.majorant import Majorant
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.core.sources import CovarianceSource, DenseSource

TINY = 1e-300


@dataclass(frozen=True, eq=False)
class CovarianceInstance(Instance):
    """An objective of C[S,S] that never falls when C grows in the semidefinite order."""

    C: Matrix
    offset: float = 0.0
    deficit: float = 0.0  # how far below zero an eigenvalue may lie, at unit variances

    def __post_init__(self) -> None:
        # Besides guarding the data, this gives the kernels one argument type, so that they compile once.
        self.C.flags.writeable = False

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.__post_init__()  # a copy of an array is writeable again

    @property
    def dimension(self) -> int:
        return self.t

    @property
    def t(self) -> int:
        """How many eigenvalues count."""
        return self.s

    @property
    def padding(self) -> float:
        return tolerances.padding(self.n, self.s) + self.deficit

    @cached_property
    def padded(self) -> Matrix:
        """C with slightly larger variances. Bounds work on it, so rounding cannot take them below C's."""
        padded = self.C.copy()
        padded.flat[:: self.n + 1] *= 1 + self.padding
        return padded

    @cached_property
    def source(self) -> CovarianceSource:
        return DenseSource(self.C, self.deficit)

    def addition_scores(self, subset: Indices) -> Vector:
        return regression(self.source, subset, self.padding)[2]

    def greedy_scores(self) -> Generator[Vector, int, None]:
        return greedy_variances(self.source, self.s, self.padding)


@dataclass(frozen=True, eq=False)
class Entropy(CovarianceInstance):
    conflicts: Indices | None = None  # pairs that cannot both be chosen; the region's rows imply them
    origin: tuple[Matrix, CovarianceSource] | None = None  # a matrix, and the source that it was formed from

    kind = "MESP"
    default_bounds = ("linx", "ddfact", "ddfact-aug", "spectral", "diagonal")

    @staticmethod
    def of(region: Region, source: CovarianceSource, offset: float = 0.0) -> "Entropy":
        """The instance on a source's whole matrix. Its bounds hold for the exact one."""
        return Entropy(region, source.matrix, offset, source.slack(source.n), origin=(source.matrix, source))

    @cached_property
    def source(self) -> CovarianceSource:
        # A copy of the instance with another matrix must not answer from the old one's source.
        return self.origin[1] if self.origin and self.origin[0] is self.C else DenseSource(self.C, self.deficit)

    def value(self, subset: Indices) -> float:
        return self.offset + self.source.logdet(subset)

    def restrict(self, state: State) -> tuple["Entropy", Indices]:
        free = np.flatnonzero(state == FREE)
        if len(free) == self.n:
            return self._unrestricted, free
        C, gained = linalg.schur(self.padded, np.flatnonzero(state == IN), free)
        conflicts = self.conflicts
        if conflicts is not None:
            conflicts = np.searchsorted(free, conflicts[(state[conflicts] == FREE).all(axis=1)])
        return Entropy(self.region.restrict(state, free), C, self.offset + gained, 0.0, conflicts), free

    @cached_property
    def _unrestricted(self) -> "Entropy":
        return self.over(self.region.restrict(all_free(self.n), np.arange(self.n)))

    def quick_majorant(self) -> Majorant:
        variances = np.maximum(np.diagonal(self.C), TINY) * (1 + self.padding)
        return Majorant(self.offset, np.log(variances))

    def swap_gains(self, subset: Indices) -> Matrix:
        return determinant_swap_gains(self.source, subset, self.padding)

    def all_singular(self, state: State) -> bool:
        live = np.flatnonzero(state != OUT)
        if self.value(np.flatnonzero(state == IN)) == -np.inf:
            return True
        return len(linalg.pivoted_factor(self.C[np.ix_(live, live)])[1]) < self.s

    def contributions(self, subset: Indices) -> Vector:
        contributions: Vector = -np.log(np.diagonal(regression(self.source, subset, 0.0)[0]))
        return contributions

    def complemented(self) -> "Entropy":
        """The instance that chooses the variables to leave out, on the inverse of C."""
        rank = len(linalg.pivoted_factor(self.C)[1])
        if rank < self.n:
            raise InputError(
                f"A complementary bound needs an invertible matrix, but this one has rank {rank} of "
                f"{self.n}. Use the bound without complementing."
            )
        inverse, constant = linalg.inverse(self.padded)
        return Entropy(self.region.complemented(), inverse, self.offset + constant)

    def masked(self, mask: Matrix) -> "Entropy":
        """The instance on C o mask, whose values are at least these when the mask is a correlation matrix."""
        # A mask that rounding left indefinite is moved toward the identity until it is not.
        shortfall = max(0.0, tolerances.roundoff(self.n, self.n) - float(np.linalg.eigvalsh(mask)[0]))
        masked = self.padded * mask / (1 + shortfall)
        np.fill_diagonal(masked, np.diagonal(self.padded))
        return replace(self, C=masked, deficit=0.0)


def greedy_variances(
    source: CovarianceSource, most: int, padding: float, given: Indices | None = None
) -> Generator[Vector, int, None]:
    """The variances that remain as up to `most` variables are sent in: a Cholesky factorization, row by row.

    Those that are `given` are conditioned on in one pass at the start, and sending them changes nothing.
    """
    factor, remaining, known = np.empty((most, source.n)), source.diagonal.copy(), set[int]()
    if given is not None and len(given) > 1:
        block = source.block(given, given)
        block.flat[:: len(given) + 1] *= 1 + padding
        with suppress(np.linalg.LinAlgError):  # the rows below take singular ones too
            R, known = linalg.inverse_factor(block), set(given.tolist())
            for span in source.spans(len(given)):
                factor[: len(given), span] = rows = R @ source.rows(given, span)
                remaining[span] -= np.einsum("ij,ij->j", rows, rows)
    for k in range(len(known), most):
        while (new := (yield remaining)) in known:
            pass
        pivot = max(remaining[new], 0.0) + padding * source.diagonal[new] + TINY
        factor[k] = (source.rows(np.array([new]))[0] - factor[:k, new] @ factor[:k]) / np.sqrt(pivot)
        remaining = remaining - factor[k] ** 2
    while True:
        yield remaining


def regression(C: Matrix | CovarianceSource, subset: Indices, padding: float) -> tuple[Matrix, Matrix, Vector]:
    """The inverse of C[S,S], the coefficients of every variable on S, and the variances that remain."""
    source = C if isinstance(C, CovarianceSource) else DenseSource(C)
    variances = np.maximum(source.diagonal, TINY)
    if not len(subset):
        return np.zeros((0, 0)), np.zeros((0, source.n)), variances
    rows = source.rows(subset)
    block = rows[:, subset]
    np.fill_diagonal(block, variances[subset] * (1 + padding))
    R = linalg.inverse_factor(block)
    rows = R @ rows
    return R.T @ R, R.T @ rows, np.maximum(variances - np.einsum("ij,ij->j", rows, rows), TINY)


def determinant_swap_gains(C: Matrix | CovarianceSource, subset: Indices, padding: float) -> Matrix:
    precision, coefficients, remaining = regression(C, subset, padding)
    gains: Matrix = np.log(np.outer(np.diagonal(precision), remaining) + coefficients**2 + TINY)
    return gains
