"""The best approximate design, whose runs may be shared among the candidates in any proportions."""

from itertools import islice

import numpy as np

from mespmodels.formulations.core.arrays import Matrix
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.core.threads import one_blas_thread
from mespmodels.formulations.instances.design import Design
from mespmodels.formulations.natural import Natural
from mespmodels.solvers.native.gradient import ascend

MOST_STEPS = 500
ACCURACY = 1e-6  # for each parameter


def approximate_optimum(points: Matrix, prior_rows: Matrix, s: int, start: Matrix) -> float:
    """An upper bound, tight to rounding as a rule, on ldet(B + s A'Diag(w)A) over shares w; `start` is one such w."""
    region, bound = Region.plain(len(points), 1), np.inf
    natural = Natural(Design(region, points * np.sqrt(s), prior_rows))
    with one_blas_thread():
        for iterate in islice(ascend(natural.tangent, region, start), MOST_STEPS):
            bound = min(bound, region.bound(iterate.tangent.majorant))
            if bound - iterate.merit < ACCURACY * points.shape[1]:
                break
    return bound
