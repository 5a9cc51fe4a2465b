"""The generalized maximum-entropy sampling problem."""

from typing import Unpack

from numpy.typing import ArrayLike

from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.instances.eigenvalues import LeadingEigenvalues
from mespmodels.gate import Data
from mespmodels.problems.base import CovarianceProblem, Options
from mespmodels.problems.checks import whole_number
from mespmodels.problems.mesp import entropy_instance


class GMESP(CovarianceProblem):
    r"""Choose s variables for the variance of their t leading principal components.

    The objective is :math:`\sum_{\ell \le t} \log \lambda_\ell(C[S,S])`, over the t largest eigenvalues. With t = s it
    is MESP's. Unlike MESP's, the answer depends on the variables' relative units.

    Parameters
    ----------
    C : array or DataFrame
        A covariance matrix; a DataFrame's columns label the variables.
    s : int
        How many variables to choose. It may exceed the rank of C.
    t : int
        How many eigenvalues count, from 1 to s and at most the rank of C.
    **options
        `labels`, `include`, `exclude`, `A`, `b` and `constraints`, as for `MESP`.

    Raises
    ------
    InputError
        If C is no covariance matrix, or s, t or an option does not fit it.

    Examples
    --------
    Only the first component counts here, so two correlated variables beat the one of largest variance.

    >>> C = [[2.0, 1.5, 0.0], [1.5, 2.0, 0.0], [0.0, 0.0, 3.0]]
    >>> mm.solve(mm.GMESP(C, s=2, t=1)).indices
    (0, 1)
    """

    t: int
    objective_name = "sum of the leading log-eigenvalues"

    def __init__(self, C: Data, s: int, t: int, **options: Unpack[Options]) -> None:
        labels = self._take(C, options)
        self._set(t=t)
        self._state(labels, s, options)

    def _check_size(self) -> None:
        self._set(t=whole_number(self.t, "t", 1, self.s))
        if self.t > self.rank:
            raise InputError(f"t is {self.t}, above the rank of C, which is {self.rank}. Choose t at most {self.rank}.")

    def _build(self, region: Region) -> Instance:
        if self.t == self.s:
            return entropy_instance(self.C, self._deficit, region)
        return LeadingEigenvalues(region, self.C, 0.0, self._deficit, self.t)

    def _defining_arrays(self) -> list[ArrayLike]:
        return [self.C, [self.t]]
