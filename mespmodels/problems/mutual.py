"""The mutual information between the chosen variables and the rest."""

from functools import cached_property
from typing import Unpack

import numpy as np

from mespmodels.formulations.core import linalg
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.formulations.instances.entropy_sum import InformationOnRest
from mespmodels.gate import Data
from mespmodels.problems.base import CovarianceProblem, Options


class MutualInformation(CovarianceProblem):
    r"""Choose the s variables that tell most about all the others.

    With $T$ the variables that are not chosen, it maximises twice their Gaussian mutual information,

    $$\operatorname{ldet} C[S,S] + \operatorname{ldet} C[T,T] - \operatorname{ldet} C.$$

    The criterion is Caselton and Zidek's. Entropy favours the border of a region, and this does not.

    Parameters
    ----------
    C : array or DataFrame
        A positive definite covariance matrix. A DataFrame gives the labels.
    s : int
        How many to choose.
    **options
        `labels`, `include`, `exclude`, `A`, `b` and `constraints`, as for `MESP`. An excluded variable cannot be
        chosen, but still counts among the rest.

    Raises
    ------
    InputError
        If C is singular, since some subset then tells an infinite amount; and as `MESP` does.

    Examples
    --------
    >>> line = np.arange(5)
    >>> mm.solve(mm.MutualInformation(np.exp(-abs(line[:, None] - line) / 2), 2)).indices
    (1, 3)
    """

    objective_name = "twice the information about the rest"

    def __init__(self, C: Data, s: int, **options: Unpack[Options]) -> None:
        labels = self._take(C, options)
        if self.rank < len(labels) or self._whole == -np.inf:
            raise InputError(
                f"Mutual information needs a definite matrix, but this one has rank {self.rank} of {len(labels)}: "
                "some variables are constant or determine others. Remove those, or add measurement noise to the "
                "diagonal (a nugget)."
            )
        self._state(labels, s, options)

    @cached_property
    def _whole(self) -> float:
        return linalg.logdet(self.C)

    def _build(self, region: Region) -> InformationOnRest:
        chosen = Entropy(region, self.C, 0.0, self._deficit)
        inverse, constant = linalg.inverse(chosen.padded)
        return InformationOnRest(
            region, (chosen, Entropy(region, inverse, constant - self._whole)), self.C, self._whole
        )
