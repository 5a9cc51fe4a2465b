"""A bound as ADMM takes it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mespmodels.formulations.core.arrays import Matrix, Vector
from mespmodels.formulations.core.log_det import LogDet


@dataclass(frozen=True)
class Split:
    """The objective  weight * (h(base + sum_j w_j v_j v_j') + linear . x)  with w = pairing @ x, up to a constant."""

    base: Matrix
    vectors: Matrix  # v_j in row j
    pairing: Matrix
    prox: Callable[[Vector, float], Vector]  # the eigenvalues that maximise h - rho/2 * distance^2
    linear: Vector
    weight: float = 1.0

    @staticmethod
    def of(form: LogDet) -> "Split":
        pairing = np.eye(len(form.linear))[form.owners] * form.signs[:, None]
        return Split(form.base, form.vectors, pairing, logdet_prox, form.linear / form.weight, form.weight)


def logdet_prox(eigenvalues: Vector, rho: float) -> Vector:
    """The z that maximise sum(log z) - rho/2 * |z - eigenvalues|^2."""
    root = np.sqrt(eigenvalues**2 + 4 / rho)
    moved: Vector = np.where(eigenvalues > 0, (eigenvalues + root) / 2, 2 / rho / (root + np.abs(eigenvalues)))
    return moved
