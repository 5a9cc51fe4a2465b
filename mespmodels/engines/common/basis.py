"""A design in the coordinates in which spreading the runs evenly gives the identity as its information."""

from dataclasses import dataclass

import numpy as np

from mespmodels.formulations.core import linalg, tolerances
from mespmodels.formulations.core.arrays import Matrix
from mespmodels.formulations.instances.design import Design

NOTICEABLE_BLUR = 1e-13
LARGEST_EXTENDED_PRODUCT = 20_000_000


@dataclass(frozen=True)
class Basis:
    candidates: Matrix
    prior_rows: Matrix  # no more of them than there are parameters
    offset: float  # add it to a value in these coordinates; rounded up
    blur: float  # how far rounding may have moved a row, or may move it in a product with a matrix of norm 1

    @staticmethod
    def of(design: Design) -> "Basis":
        (n, m), rows = design.candidates.shape, np.vstack([design.candidates, design.prior_rows])
        R = linalg.whitener(np.vstack([design.candidates * np.sqrt(design.s / n), design.prior_rows]).T)
        whitened = rows @ R.T
        blur = m * tolerances.EPS * float(np.linalg.norm(np.abs(rows) @ np.abs(R.T), axis=1).max())
        if blur > NOTICEABLE_BLUR and rows.size * m < LARGEST_EXTENDED_PRODUCT:  # as with raw polynomials
            whitened = (rows.astype(np.longdouble) @ R.T).astype(float)
            blur *= float(np.finfo(np.longdouble).eps) / tolerances.EPS
        blur += (m + 1) * tolerances.EPS * float(np.linalg.norm(whitened, axis=1).max())
        known = whitened[n:]
        if len(known) > m:
            blur = blur * np.sqrt(len(known)) + tolerances.roundoff(known.size, float(np.linalg.norm(known)))
            known = linalg.triangular_factor(known)
        logs = -2 * np.log(np.abs(np.diagonal(R)))
        offset = float(logs.sum()) + tolerances.roundoff(m, 1 + float(np.abs(logs).sum()))
        return Basis(whitened[:n], known, offset, float(blur))
