"""Objectives that are the log-determinant of a matrix affine in x, as linx, natural and nlp are."""

from dataclasses import dataclass, replace

import numpy as np

from mespmodels.formulations.core.arrays import Expression, Indices, Matrix, Vector


@dataclass(frozen=True)
class LogDet:
    r"""An objective that is one log-determinant, as `Formulation.log_det_form` returns it.

    $$f(x) = w\operatorname{ldet}\Big(B + \sum_j \sigma_j x_{o_j} v_j v_j^\top\Big) + c^\top x + c_0.$$

    Attributes
    ----------
    base : array
        The matrix $B$.
    vectors : array
        $v_j$ in row $j$.
    owners : array of int
        $o_j$, the variable that each vector belongs to.
    signs : array
        Each vector's multiplier $\sigma_j$.
    linear : array
        The vector $c$.
    constant, weight : float
        $c_0$ and $w$.

    Examples
    --------
    >>> from mespmodels.formulations.core.log_det import LogDet
    >>> LogDet(np.eye(2), np.eye(2), np.arange(2), np.ones(2), np.zeros(2), 0.0).matrix(np.array([1, 0])).tolist()
    [[2.0, 0.0], [0.0, 1.0]]
    """

    base: Matrix
    vectors: Matrix
    owners: Indices
    signs: Vector
    linear: Vector
    constant: float
    weight: float = 1.0

    def matrix(self, x: Vector) -> Matrix:
        """The matrix inside the determinant."""
        matrix: Matrix = self.base + self.vectors.T @ (self.vectors * (self.signs * x[self.owners])[:, None])
        return matrix

    def slopes(self) -> Matrix:
        """Entry [i, j, k] is the derivative of the matrix's entry (i, j) in x_k."""
        slopes = np.zeros((len(self.linear), *self.base.shape))
        for vector, owner, sign in zip(self.vectors, self.owners, self.signs, strict=True):
            slopes[owner] += sign * np.outer(vector, vector)
        return slopes.transpose(1, 2, 0)

    def complemented(self) -> "LogDet":
        """The same function, of 1 - x."""
        base, constant = self.matrix(np.ones(len(self.linear))), self.constant + float(self.linear.sum())
        return replace(self, base=base, signs=-self.signs, linear=-self.linear, constant=constant)

    def in_cvxpy(self, x: Expression) -> Expression:
        """The function in cvxpy's terms."""
        import cvxpy as cp

        moved = cp.reshape(self.slopes().reshape(self.base.size, -1) @ x, self.base.shape, order="C")
        return self.weight * cp.log_det(self.base + moved) + self.linear @ x + self.constant
