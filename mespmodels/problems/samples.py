"""The sample covariance of complete observations, as a matrix or as a factor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mespmodels.formulations.core.arrays import Flags, Matrix
from mespmodels.formulations.core.sources import CovarianceSource, DenseSource, FactorSource, require_room

FEWEST_ROWS = 3


@dataclass(frozen=True, eq=False)
class Sample:
    centred: Matrix  # a row for each observation, and a column for each variable that is present
    present: Flags  # the others hold their places with zero variance
    shrink: bool

    @staticmethod
    def of(rows: Matrix, present: Flags, *, shrink: bool, standardize: bool) -> "Sample":
        """`rows` is overwritten."""
        rows -= rows[0].copy()  # so that a constant column gives exactly zero
        rows -= rows.mean(axis=0)
        if standardize:
            spread = np.sqrt(np.einsum("ij,ij->j", rows, rows) / (len(rows) - 1))
            rows /= np.where(spread > 0, spread, 1)
        return Sample(rows, present, shrink)

    @cached_property
    def intensity(self) -> float:
        """Ledoit and Wolf's weight on a multiple of the identity."""
        if not self.shrink:
            return 0.0
        X, (count, n) = self.centred, self.centred.shape
        # Both Gram matrices have the same nonzero eigenvalues, so the smaller one serves.
        S = (X.T @ X if n <= max(count, 2000) else X @ X.T) / count
        mean = np.trace(S) / n
        distance = float(((S - mean * np.eye(len(S))) ** 2).sum() + (n - len(S)) * mean**2)
        noise = float((np.einsum("ij,ij->i", X, X) ** 2).mean() - (S**2).sum()) / count
        return min(noise / distance, 1.0) if distance > 0 else 0.0

    def matrix(self) -> Matrix:
        require_room(len(self.present))
        C = self.centred.T @ self.centred
        C /= len(self.centred) - 1
        if self.shrink:
            noise = self.intensity * np.trace(C) / len(C)
            C *= 1 - self.intensity
            C.flat[:: len(C) + 1] += noise
        return spread_out(C, self.present)

    def source(self) -> CovarianceSource:
        """A factor, unless that would be larger than the matrix."""
        count, n = self.centred.shape
        if count > n:
            return DenseSource(self.matrix())
        F = np.zeros((len(self.present), count))
        F[self.present] = self.centred.T
        noise = self.intensity * float(np.einsum("ij,ij->", F, F)) / (count - 1) / n
        F *= np.sqrt((1 - self.intensity) / (count - 1))
        return FactorSource(F, noise * self.present)


def spread_out(C: Matrix, present: Flags) -> Matrix:
    """The matrix of the variables that are present, with zeros for the others."""
    if present.all():
        return C
    whole = np.zeros((len(present), len(present)))
    whole[np.ix_(present, present)] = C
    return whole
