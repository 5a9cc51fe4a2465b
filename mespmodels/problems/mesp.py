"""The maximum-entropy sampling problem."""

from typing import Unpack

import numpy as np

from mespmodels.formulations.core.arrays import OUT, Matrix
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.gate import Data
from mespmodels.problems.base import CovarianceProblem, Options


class MESP(CovarianceProblem):
    r"""Choose the s variables of largest joint entropy: the maximum-entropy sampling problem.

    $$\max\ \{\operatorname{ldet} C[S,S] : |S| = s,\ Ax \le b\},$$

    where $x$ is the 0/1 vector of $S$, and ldet is the natural log of the determinant. Pass the problem to `solve`.

    Parameters
    ----------
    C : array or DataFrame
        A positive semidefinite covariance matrix of order n. A DataFrame gives the labels.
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
        The matrix, checked and read-only.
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

    def _build(self, region: Region) -> Entropy:
        return entropy_instance(self.C, self._deficit, region)

    def entropy(self, value: float) -> float:
        return (value + self.s * float(np.log(2 * np.pi * np.e))) / 2


def entropy_instance(C: Matrix, deficit: float, region: Region) -> Entropy:
    """A variable of zero variance is in no nonsingular subset, so it is fixed out here."""
    constant = np.diagonal(C) == 0
    if (region.lower[constant] > 0).any():
        region = region.with_rows(constant[None].astype(float), np.zeros(1))
    else:
        region = region.with_state(np.where(constant, OUT, region.state).astype(np.int8))
    return Entropy(region, C, 0.0, deficit)
