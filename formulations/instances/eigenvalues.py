"""GMESP's objective: the sum of the logs of the t largest eigenvalues of C[S,S]."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from mespmodels.formulations.core import gamma, linalg, tolerances
from mespmodels.formulations.core.arrays import OUT, Indices, Matrix, State
from mespmodels.formulations.core.majorant import Majorant
from mespmodels.formulations.core.pencil import Pencil
from mespmodels.formulations.instances.entropy import TINY, CovarianceInstance


@dataclass(frozen=True, eq=False)
class LeadingEigenvalues(CovarianceInstance):
    counted: int = 1

    kind = "GMESP"
    default_bounds = ("ddfact", "ddfact-aug", "spectral", "diagonal")

    @property
    def t(self) -> int:
        return self.counted

    def value(self, subset: Indices) -> float:
        block = self.C[np.ix_(subset, subset)]
        factor, independent = linalg.pivoted_factor(block)
        if len(independent) < self.t:
            return -np.inf
        leading = np.linalg.eigvalsh(block)[-self.t :]
        if leading[0] > tolerances.DOUBTFUL_PIVOT**1.5 * leading[-1]:
            return self.offset + float(np.log(leading).sum())
        # Jacobi's method keeps small singular values accurate when the variances differ widely.
        singular, vectors, _, scale, _, _ = lapack.dgejsv(factor, joba=2, jobu=0, jobv=3, jobr=0)
        vectors = vectors[:, : self.t]
        corrections = (linalg.factor_residual(block, factor) @ vectors * vectors).sum(axis=0)
        leading = (singular[: self.t] * scale[0] / scale[1]) ** 2
        return self.offset + float(np.log(leading + np.maximum(corrections, -leading / 2)).sum())

    def restrict(self, state: State) -> tuple["LeadingEigenvalues", Indices]:
        # There is no Schur complement here: chosen variables stay in the matrix.
        live = np.flatnonzero(state != OUT)
        return replace(self, region=self.region.restrict(state, live), C=self.C[live][:, live]), live

    @property
    def unit(self) -> float:
        """A power of two near the largest variance, which keeps products of variances in range."""
        return float(np.exp2(np.round(np.log2(max(np.diagonal(self.C).max(), TINY)))))

    def pencil(self, state: State) -> tuple[Pencil, Indices]:
        """The objective over the live variables, in `unit`."""
        live, unit = np.flatnonzero(state != OUT), self.unit
        return Pencil(self.padded[live][:, live] / unit, None, self.t, self.offset + self.t * np.log(unit)), live

    def quick_majorant(self) -> Majorant:
        variances = np.maximum(np.diagonal(self.padded), TINY)
        delta = gamma.water_level(np.sort(variances[self.region.best_vertex(variances)])[::-1], self.t)[1]
        ratios = variances / delta
        scores = np.where(ratios > 1, 1 + np.log(np.maximum(ratios, 1)), ratios)
        return Majorant(self.offset + self.t * (np.log(delta) - 1), scores)

    def swap_gains(self, subset: Indices) -> Matrix:
        """Exact for the most promising swaps, each of which is an eigenvalue problem; for the rest, a lower bound."""
        s, t = len(subset), self.t
        values, vectors = np.linalg.eigh(self.C[np.ix_(subset, subset)])
        # C is at least its part in the span of these t directions, where a swap is a change of rank two.
        whitened = self.C[:, subset] @ vectors[:, -t:] / np.maximum(values[-t:], tolerances.EPS * values[-1] + TINY)
        leverages = (whitened**2).sum(axis=1)
        ratios = np.outer(1 - leverages[subset], 1 + leverages) + (whitened[subset] @ whitened.T) ** 2
        gains: Matrix = np.log(np.maximum(ratios, TINY))
        gains[:, subset] = gains[:, self.region.state == OUT] = -np.inf
        best = np.argsort(-gains, axis=None)[: min(300_000 // s**2, 200_000_000 // s**3)]
        places, newcomers = np.divmod(best[gains.flat[best] > -np.inf], self.n)
        trials = np.tile(subset, (len(places), 1))
        trials[np.arange(len(places)), places] = newcomers
        leading = np.linalg.eigvalsh(self.C[trials[:, :, None], trials[:, None, :]])[:, -t:]
        before = max(self.value(subset) - self.offset, t * np.log(TINY))
        gains[places, newcomers] = np.log(np.maximum(leading, TINY)).sum(axis=1) - before
        return gains

    def all_singular(self, state: State) -> bool:
        live = np.flatnonzero(state != OUT)
        return len(linalg.pivoted_factor(self.C[np.ix_(live, live)])[1]) < self.t
