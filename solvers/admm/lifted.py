"""ADMM's term for the BQP bound (after Ponte, Fampa, Lee and Xu).

W is the moment matrix, E its copy in the semidefinite cone, and Z the matrix inside ldet. Projecting E onto
the face that annihilates (-s, 1, ..., 1) enforces X 1 = s x, and fixed variables likewise,
so that W's least squares go entry by entry.
"""

import numpy as np
from scipy.linalg import null_space

from mespmodels.formulations.bqp import Lifted
from mespmodels.formulations.core.arrays import FREE, Matrix, Vector
from mespmodels.formulations.core.base import Point
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.core.split import logdet_prox

CONE_WEIGHT = 0.35


class LiftedTerm:
    def __init__(self, lifted: Lifted, region: Region) -> None:
        self._lifted, self._region, self._n = lifted, region, region.n
        fixed = np.column_stack([-region.lower, np.eye(region.n)])[region.state != FREE]
        self._face = null_space(np.vstack([np.append(-region.s, np.ones(region.n)), fixed]))
        # Z is scaled to a unit diagonal at the centre.
        units = np.sqrt(1 + np.diagonal(lifted.weights) * np.clip(region.centre(), 0.05, 0.95))
        self._weights, self._floor = lifted.weights / units / units[:, None], units**-2
        self._spread, self._floor_matrix = 1 / (self._weights**2 + CONE_WEIGHT**2), np.diag(self._floor)
        self.curvature: Matrix = np.diag(np.diagonal(self._weights) ** 2 + 3 * CONE_WEIGHT**2)

    def _blocks(self, u: Vector) -> tuple[Matrix, Matrix]:
        n = self._n
        return u[: n * n].reshape(n, n), u[n * n :].reshape(n + 1, n + 1)

    def image(self, x: Vector, target: Vector | None = None) -> Vector:
        if target is None:
            X: Matrix = np.outer(x, x)
        else:
            inside, cone = self._blocks(target)
            X = (self._weights * inside + CONE_WEIGHT * cone[1:, 1:]) * self._spread
            if len(self._lifted.conflicts):
                first, second = self._lifted.conflicts.T
                X[first, second] = X[second, first] = 0
        X.flat[:: self._n + 1] = x
        W = np.empty((self._n + 1, self._n + 1))
        W[0, 0], W[0, 1:], W[1:, 0], W[1:, 1:] = 1, x, x, X
        return np.concatenate([(self._weights * X + self._floor_matrix).ravel(), CONE_WEIGHT * W.ravel()])

    def pull(self, target: Vector, rho: float) -> Vector:
        inside, cone = self._blocks(target)
        pull: Vector = self._weights.diagonal() * (inside.diagonal() - self._floor) + self._lifted.linear / rho
        pull += CONE_WEIGHT * (cone.diagonal()[1:] + cone[0, 1:] + cone[1:, 0])
        return pull

    def prox(self, u: Vector, rho: float) -> Vector:
        inside, cone = self._blocks(u)
        values, vectors = np.linalg.eigh(inside)
        Z = vectors * logdet_prox(values, rho) @ vectors.T
        face = self._face
        values, vectors = np.linalg.eigh(face.T @ cone @ face)
        root = face @ (vectors[:, values > 0] * np.sqrt(values[values > 0]))
        return np.concatenate([Z.ravel(), (root @ root.T).ravel()])

    def point(self, u: Vector, z: Vector, rho: float) -> Point | None:
        Z, E = self._blocks(z)
        slack = rho * CONE_WEIGHT * (E - self._blocks(u)[1])
        inside = Z / np.sqrt(self._floor) / np.sqrt(self._floor)[:, None]
        extras = {"X": E[1:, 1:] / CONE_WEIGHT, "slack": slack[1:, 1:], "inside": inside}
        return Point(E[0, 1:] / E[0, 0] if E[0, 0] > 0 else self._region.centre(), extras=extras)
