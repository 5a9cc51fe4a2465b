"""The maximum-entropy sampling problem."""

from dataclasses import replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from mespmodels.formulations.core.arrays import IN, OUT, Matrix, Vector
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.core.sources import ALWAYS_FORMED, LARGEST_ORDER, fits
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.formulations.instances.implicit import ImplicitEntropy, rank_up_to
from mespmodels.gate import Data, Labels
from mespmodels.problems.base import CovarianceProblem, Options
from mespmodels.problems.constraints import Constraint

# Without the matrix:
MOST_PICKS = 2000
MOST_ROW_ENTRIES = 250_000_000  # n s, which the greedy choice holds at once
MOST_SPACING_ROWS = 300_000


class MESP(CovarianceProblem):
    r"""Choose the s variables of largest joint entropy: the maximum-entropy sampling problem.

    $$\max\ \{\operatorname{ldet} C[S,S] : |S| = s,\ Ax \le b\},$$

    where $x$ is the 0/1 vector of $S$, and ldet is the natural log of the determinant. Pass the problem to `solve`.

    Parameters
    ----------
    C : array, DataFrame or Covariance
        A positive semidefinite covariance matrix of order n. A DataFrame gives the labels. A large `Covariance` is
        never formed.
    s : int
        How many to choose, from 1 to the rank of C.
    **options
        Any of the following, which every kind of problem takes.
    labels : sequence, optional
        A name for each variable. Wherever variables are named, labels and indices from 0 both work; if the labels are
        integers, an integer means the label.
    include : labels or indices, optional
        Variables that must be chosen. They count toward s.
    exclude : labels or indices, optional
        Variables that may not be chosen.
    A, b : optional
        The side constraints $Ax \le b$. `A` is an array, a sparse matrix, or a DataFrame whose columns are labels.
    constraints : Constraint or list of them, optional
        Budgets, quotas and spacing, from `mespmodels.constraints`.

    Attributes
    ----------
    C : array
        The matrix, checked and read-only. That of a `Covariance` is formed on first use, if it fits.
    rank : int
        Its numerical rank.

    Raises
    ------
    InputError
        If C is not symmetric and semidefinite, s is out of range, or a label is unknown.

    Examples
    --------
    >>> C = [[1.0, 0.9, 0.1], [0.9, 1.0, 0.2], [0.1, 0.2, 1.0]]
    >>> mm.solve(mm.MESP(C, s=2, labels=["pier", "quay", "hill"])).selected
    ('pier', 'hill')
    >>> mm.solve(mm.MESP(C, s=2, labels=["pier", "quay", "hill"], include=["quay"])).selected
    ('quay', 'hill')
    """

    def __init__(self, C: Data, s: int, **options: Unpack[Options]) -> None:
        self._state(self._take(C, options), s, options)

    def _needs_matrix(self, s: int) -> bool:
        """Where a tenth of the variables are chosen, their rows are not much less than the matrix."""
        n = self.source.n
        return self._covariance is None or n <= ALWAYS_FORMED or n <= min(10 * s, LARGEST_ORDER)

    def _as_rows(self, rules: list[Constraint], labels: Labels) -> list[Constraint]:
        if self._needs_matrix(1):
            return rules
        spacings = [rule._spacing(labels) if rule._spacing else None for rule in rules]
        kept = [spacing if spacing and spacing.pair_count > MOST_SPACING_ROWS else None for spacing in spacings]
        self._set(_spacings=tuple(filter(None, kept)))
        return [rule for rule, spacing in zip(rules, kept, strict=True) if spacing is None]

    def _rank_up_to(self, most: int) -> int:
        if self._needs_matrix(most):
            return super()._rank_up_to(most)
        if most > (largest := min(MOST_PICKS, MOST_ROW_ENTRIES // self.n)):
            raise InputError(
                f"s is {most:,}, beyond the limit of {largest:,} for {self.n:,} variables. "
                "Choose fewer, or thin out the candidates."
            )
        return rank_up_to(self.source, most)

    def _build(self, region: Region) -> Entropy | ImplicitEntropy:
        if self._needs_matrix(self.s):
            return self._formed(region)
        return ImplicitEntropy(_without_constants(region, self.source.diagonal), self.source)

    def _formed(self, region: Region) -> Entropy:
        deficit = max(self._deficit, self.source.slack(self.n))
        return replace(entropy_instance(self.C, deficit, region.spelled_out()), origin=(self.C, self.source))

    def _defining_arrays(self) -> list[ArrayLike]:
        if self._covariance is None or self.n <= ALWAYS_FORMED:
            return [self.C]
        spacings = [array for spacing in self._spacings for array in (spacing.points, [spacing.reach])]
        return [*self._covariance._defining_arrays(), *spacings]

    def _answers_to(self, fingerprint: str) -> bool:
        """A checkpoint may also have been made on the matrix."""
        if super()._answers_to(fingerprint):
            return True
        if self._covariance is None or self._spacings or not fits(self.n):
            return False
        return fingerprint == self._digest([self._covariance.to_numpy()])

    def entropy(self, value: float) -> float:
        return (value + self.s * float(np.log(2 * np.pi * np.e))) / 2


def entropy_instance(C: Matrix, deficit: float, region: Region) -> Entropy:
    return Entropy(_without_constants(region, np.diagonal(C)), C, 0.0, deficit)


def _without_constants(region: Region, variances: Vector) -> Region:
    """A variable of zero variance is in no nonsingular subset, so it is fixed out here."""
    constant = variances == 0
    if (region.state[constant] == IN).any():
        return region.with_rows(constant[None].astype(float), np.zeros(1))
    return region.with_state(np.where(constant, OUT, region.state).astype(np.int8))
