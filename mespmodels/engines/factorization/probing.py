"""Bounds on a node without one of its variables, from the node's own spectrum. docs/search.md derives them.

A variable of large variance has a share just below 1, so its score ties with the rest and fixes nothing. But without
it, the direction that it alone fills can be stretched almost for free.
"""

import numpy as np

from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import Indices, Vector
from mespmodels.formulations.core.gamma import Spectrum
from mespmodels.formulations.core.majorant import Majorant


def bounds_without(spectrum: Spectrum, candidates: Indices, s: int, charge: Majorant) -> Vector:
    """For each candidate, a bound on the s-subsets that lack it. `charge` is what the rows' multipliers add."""
    # Times delta, the dual matrix has these eigenvalues on the leading directions, and 1 on all others.
    theta = spectrum.delta / spectrum.leading
    room = 1 - theta
    stretches = spectrum.explained[:, candidates].T * (theta / np.sqrt(room + 1e-12))
    stretches /= np.linalg.norm(stretches, axis=1, keepdims=True) * (1 + 1e-9) + 1e-100
    squares = stretches**2
    gains = np.log1p(squares @ (room / theta)) - spectrum.kappa / spectrum.delta * (squares @ room)
    raised = spectrum.sharpened(spectrum.tangent.majorant.scores + (stretches @ spectrum.explained) ** 2)
    scores = raised.scores + charge.scores
    scores[np.arange(len(candidates)), candidates] = -np.inf
    best, constant = np.partition(scores, -s, axis=1)[:, -s:], raised.constant + charge.constant
    allowance = 2 * spectrum.allowance + tolerances.roundoff(s, 1.0) * (abs(constant) + np.abs(best).sum(axis=1))
    return np.asarray(constant - gains + best.sum(axis=1) + allowance)
