"""The maximum-entropy remote sampling problem."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from mespmodels.formulations.core import linalg
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.instances.information import Information
from mespmodels.gate import Data, Names
from mespmodels.problems.base import CovarianceProblem, Options
from mespmodels.text import listed


class RemoteSampling(CovarianceProblem):
    r"""Choose the s variables that tell most about targets which cannot be sampled.

    The objective is :math:`\operatorname{ldet} C[S,S] - \operatorname{ldet} C_T[S,S]`, where :math:`C_T` is the
    covariance given the targets. That is twice the mutual information between S and the targets.

    Parameters
    ----------
    C : array or DataFrame
        The covariance of the candidates and the targets together. Indices, in results too, refer to it.
    s : int
        How many candidates to choose.
    targets : labels or indices
        The variables to learn about. S avoids them.
    **options
        `labels`, `include`, `exclude`, `A`, `b` and `constraints`, as for `MESP`.

    Raises
    ------
    InputError
        If there is no target, a target is included, or C, s or an option is invalid. `solve` raises it too on meeting
        s candidates that determine a combination of the targets, since the value is then infinite.

    Examples
    --------
    >>> places = np.arange(6.0)
    >>> C = np.exp(-np.abs(places[:, None] - places))
    >>> mm.solve(mm.RemoteSampling(C, s=2, targets=[2])).indices
    (1, 3)
    """

    targets: tuple[int, ...]
    objective_name = "log-determinant lost given the targets"

    def __init__(self, C: Data, s: int, targets: Names, **options: Unpack[Options]) -> None:
        labels = self._take(C, options)
        self._set(targets=tuple(sorted(labels.positions(targets, "targets").tolist())))
        if not self.targets:
            raise InputError("There are no targets. Name at least one variable to learn about.")
        self._state(labels, s, options)
        self._refuse_targets(self.include, "include")

    def _refuse_targets(self, positions: ArrayLike, role: str) -> None:
        if len(both := np.intersect1d(positions, self.targets)):
            names = listed(repr(self.labels[int(i)]) for i in both)
            raise InputError(f"A target cannot be sampled, but {role} has {names}. Remove it from one of the two.")

    def _barred(self) -> tuple[int, ...]:
        return tuple(sorted({*self.exclude, *self.targets}))

    def evaluate(self, subset: Names) -> float:
        """Twice what a subset tells about the targets, whether or not it meets the constraints.

        Parameters
        ----------
        subset : sequence
            The labels or indices of s variables.

        Returns
        -------
        float
            Computed from the problem's own data; -inf if the subset is singular.

        Raises
        ------
        InputError
            If the subset holds a target, has another size, or names an unknown variable.
        """
        self._refuse_targets(self._subset(subset), "the subset")
        return super().evaluate(subset)

    def _build(self, region: Region) -> Information:
        targets = np.array(self.targets)
        independent = targets[linalg.pivoted_factor(self.C[np.ix_(targets, targets)])[1]]
        order = np.concatenate([np.arange(self.n), independent])
        return Information(region, self.C[np.ix_(order, order)])

    def _defining_arrays(self) -> list[ArrayLike]:
        return [self.C, self.targets]
