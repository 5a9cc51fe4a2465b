"""The nearest covariance matrix that has the same variances."""

import numpy as np

from mespmodels import gate
from mespmodels.formulations.core.arrays import Matrix, Vector
from mespmodels.io.dataset import Remarks
from mespmodels.problems import checks


def nearest_psd(C: gate.Data) -> gate.Data:
    r"""The nearest symmetric semidefinite matrix with the same variances.

    With G the correlations of (C + C')/2, it finds Higham's nearest correlation matrix, the X that minimises
    $\|X - G\|_F$ subject to $X \succeq 0$ and $\operatorname{diag} X = 1$, and scales it back. So units do not
    matter. A variable whose variance is zero or negative gets a row of zeros.

    Parameters
    ----------
    C : array or DataFrame
        A square matrix.

    Returns
    -------
    array or DataFrame
        The repaired matrix, labelled if C is. A symmetric semidefinite C comes back as it is.

    Raises
    ------
    InputError
        If C is not a square of finite numbers.

    Examples
    --------
    >>> mm.io.nearest_psd([[1, 1, 0], [1, 1, 1], [0, 1, 1]]).round(4).tolist()
    [[1.0, 0.7607, 0.1573], [0.7607, 1.0, 0.7607], [0.1573, 0.7607, 1.0]]
    """
    given = gate.square(C, "C")
    return gate.like(C, repaired(checks.square(given, "C"), Remarks()), given.rows)


def repaired(C: Matrix, remarks: Remarks) -> Matrix:
    variances = np.maximum(np.diagonal(C), 0)
    if negative := int((np.diagonal(C) < 0).sum()):
        remarks.warnings.append(f"Negative variances were set to 0 ({negative} in all). Check the data.")
    block, units = np.ix_(variances > 0, variances > 0), np.sqrt(variances[variances > 0])
    found = np.zeros_like(C)
    found[block] = ((C + C.T) / 2)[block]
    G = found[block] / units / units[:, None]
    if len(G) and np.linalg.eigvalsh(G)[0] < 0:
        factor = _nearest_correlation_factor(G) * units[:, None]
        found[block] = factor @ factor.T
        np.fill_diagonal(found, variances)
    remarks.notes.append(
        "repaired to the nearest semidefinite matrix with the same variances, "
        f"moving no entry by more than {np.abs(found - C).max():.2g}"
    )
    return found


def _nearest_correlation_factor(G: Matrix) -> Matrix:
    """F with rows of unit length and FF' nearest to G.

    The answer is the semidefinite part of G + diag(y), where y minimises the smooth dual below (Malick, 2004).
    Quasi-Newton steps on it need far fewer eigendecompositions than alternating projections do.
    """
    from scipy.optimize import minimize

    def split(y: Vector) -> tuple[Vector, Matrix]:
        return np.linalg.eigh(G + np.diag(y))

    def dual(y: Vector) -> tuple[float, Vector]:
        # Written with the negative part, which is small, so that a slight repair does not drown in rounding.
        values, vectors = split(y)
        negative = np.minimum(values, 0)
        return float(y @ y - negative @ negative) / 2, y - (vectors * vectors) @ negative

    limits = {"ftol": 0, "gtol": 1e-10, "maxiter": 1000}
    values, vectors = split(minimize(dual, np.zeros(len(G)), jac=True, method="L-BFGS-B", options=limits).x)
    factor: Matrix = vectors[:, values > 0] * np.sqrt(values[values > 0])
    factor /= np.linalg.norm(factor, axis=1)[:, None]
    return factor
