"""The Gamma function behind every factorization bound, and the majorant that it gives at any point.

With C - kappa I = GG' and X = G'Diag(x)G, Gamma_t adds kappa to the t largest eigenvalues of X, keeps
those above a water level delta, and spreads the rest evenly over the remaining places. The nonzero
eigenvalues of X are those of Diag(sqrt x)(C - kappa I)Diag(sqrt x) on the support of x, so G is never formed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.formulations.core.majorant import Majorant, Tangent


def water_level(descending: Vector, t: int, withheld: float = 0.0) -> tuple[int, float]:
    """How many of the values stay above the level, and the level that the others share over t places."""
    values = descending if len(descending) >= t else np.append(descending, np.zeros(t - len(descending)))
    levels = (values[::-1].cumsum()[::-1][:t] - withheld) / np.arange(t, 0, -1)
    covered = levels >= values[:t]
    covered[-1] = True
    above = int(covered.argmax())
    return above, float(levels[above])


@dataclass(frozen=True, slots=True)
class Spectrum:
    """Gamma at one point."""

    tangent: Tangent
    delta: float
    kappa: float
    leading: Vector  # the eigenvalues above delta, kappa included
    support: Indices
    directions: Matrix  # their eigenvectors on the support, times sqrt(x)
    projector: Matrix  # from a variable's covariances with the support to what they take off its score
    explained: Matrix  # that projector times every variable's covariances, a column each
    allowance: float

    @property
    def kappa_slope(self) -> float:
        """The weight that the eigenvalues above delta lose against an even spread."""
        return float((1 / self.delta - 1 / self.leading).sum())

    def scores_of(self, rows: Matrix, variances: Vector) -> Vector:
        """The tangent's scores of further variables, from their covariances with the support, a column each."""
        explained = self.projector @ rows
        raised = variances * (1 + tolerances.roundoff(len(self.support), 1.0))
        return np.asarray((raised - self.kappa) / self.delta - np.einsum("ij,ij->j", explained, explained))

    def sharpened(self, scores: Vector | None = None) -> Majorant:
        """A tighter majorant for t = s: each variable is rescaled by the factor that suits its own score."""
        plain = self.tangent.majorant
        shift = self.kappa / self.delta
        lengths = np.maximum((plain.scores if scores is None else scores) + shift, 1e-300)
        logs = 1 + np.log(lengths)
        # Shrinking a variable would lower kappa, so with kappa > 0 only stretching is allowed.
        scores = np.where(lengths < 1, logs, lengths) if self.kappa else logs
        return Majorant(plain.constant, scores - shift)


def spectrum(
    C: Matrix, x: Vector, t: int, kappa: float = 0.0, offset: float = 0.0, uncounted: Vector | None = None
) -> Spectrum:
    """Gamma_t at x >= 0, for a semidefinite C - kappa I.

    In a GMESP, Gamma also spreads the s - t eigenvalues that do not count. Lower bounds on those, less kappa,
    can be given as `uncounted`, and are then taken off.
    """
    support = np.flatnonzero(x > 0)
    roots = np.sqrt(x[support])
    rows = C[support]
    rows[np.arange(len(support)), support] -= kappa
    values, vectors, failed = lapack.dsyevd((rows[:, support] * roots * roots[:, None]).T, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    values = np.maximum(values[::-1], 0)
    above, level = water_level(values, t, 0.0 if uncounted is None else float(uncounted.sum()))
    largest = (float(values[0]) if len(values) else 0.0) + kappa
    # Any higher level is valid too; this one keeps a point of too low a rank usable.
    delta = max(level + kappa, kappa * (1 + 1e-9), tolerances.EPS * largest, 1e-300)
    above = int(np.count_nonzero(values[:above] + kappa > delta))
    leading = values[:above] + kappa
    directions = vectors[:, ::-1][:, :above] * roots[:, None]
    weights = np.sqrt((1 - delta / leading) / values[:above] / delta)
    projector = (directions * weights).T
    explained = projector @ rows
    variances = np.diagonal(C)
    scores = (variances - kappa) / delta - np.einsum("ij,ij->j", explained, explained)

    value = offset + float(np.log(leading).sum()) + (t - above) * float(np.log(delta))
    constant = value + kappa * (float((1 / leading).sum()) + (t - above) / delta) - t
    if uncounted is not None:
        ratios = (uncounted + kappa) / delta
        constant -= (
            float(np.where(ratios > 1, 1 + np.log(np.maximum(ratios, 1)), ratios).sum()) - len(ratios) * kappa / delta
        )
        value = constant + float(scores @ x)
    allowance = tolerances.roundoff(len(support), float(leading.sum()) / delta + t)
    scores += tolerances.roundoff(len(support), 1 / delta) * variances
    constant += allowance if allowance < tolerances.LARGEST_ALLOWANCE else np.inf

    @np.errstate(all="ignore")
    def curvature(chosen: Indices) -> Matrix:
        # Each pair of an eigenvalue above the level and one below has its own weight. Treating those below
        # as three groups turns the sum over pairs into three products of Gram matrices.
        level = delta - kappa
        near, middle = (max(above, int(np.count_nonzero(values > share * level))) for share in (0.8, 0.45))
        # Single precision is enough, since no bound rests on this; dividing by delta keeps it in range.
        loadings = (vectors[:, ::-1][:, :middle] * roots[:, None] / np.sqrt(values[:middle] * delta)).astype(np.float32)
        loadings = loadings.T @ rows.take(chosen, axis=1).astype(np.float32)
        top, tail = loadings[:above], C.take(chosen, axis=0).take(chosen, axis=1) / delta
        tail.flat[:: len(chosen) + 1] -= kappa / delta
        tail -= top.T @ top
        lengths = np.diagonal(tail)
        result = (top.T @ (top * (delta / leading[:, None]).astype(np.float32))) ** 2 + np.outer(
            lengths, lengths / (t - above)
        )
        for group, share in ((loadings[above:near], 0.9), (loadings[near:], 0.62), (None, 0.2)):
            gram = tail if group is None else group.T @ group
            if group is None or len(group):
                pair_weights = 2 * (1 - delta / leading) * delta / (values[:above] - share * level)
                result += (top.T @ (top * pair_weights[:, None].astype(np.float32))) * gram
                tail = tail - gram
        return np.asarray(result)

    tangent = Tangent(value, Majorant(constant, scores), curvature)
    return Spectrum(tangent, delta, kappa, leading, support, directions, projector, explained, allowance)
