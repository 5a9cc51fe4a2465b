"""The NLP bound (Anstreicher, Fampa, Lee and Williams), in its simplest concave case. For a diagonal D >= C,

    max  ldet(I - B'Diag(x)B) + x'log diag(D),     BB' = I - D^-1/2 C D^-1/2.

In 1 - x this is the natural bound of the design B under the prior I - B'B, which is how it is computed.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mespmodels.formulations.core import linalg, tolerances
from mespmodels.formulations.core.arrays import Expression, Indices, Matrix, Vector
from mespmodels.formulations.core.base import Declaration, Formulation, Keywords
from mespmodels.formulations.core.errors import InputError, unknown
from mespmodels.formulations.core.log_det import LogDet
from mespmodels.formulations.core.majorant import Majorant, Tangent
from mespmodels.formulations.instances.design import Design
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.formulations.natural import Natural

TRACE_SWEEPS = 200


class NLP(Formulation):
    """The NLP bound.

    Parameters
    ----------
    instance : Entropy
    diagonal : {"identity", "variances", "trace"} or array of n positive numbers
        The direction of D, which is then made as small as D >= C allows: the identity (NLP-Id), the variances
        (NLP-Diag), that of least trace (NLP-Trace), or the given one.

    Examples
    --------
    >>> problem = mm.MESP(np.eye(4) + 1, 2)
    >>> mm.bound(problem, "nlp").parameters["D"].round(6)
    array([5., 5., 5., 5.])
    """

    name = "nlp"
    per_variable = ("diagonal",)
    any_size = True
    mathematics = "ldet(I - B'Diag(x)B) + x'log diag(D),  where BB' = I - D^-1/2 C D^-1/2 and D >= C is diagonal"
    latex = r"\mathrm{ldet}\big(I-B^\top\mathrm{Diag}(x)B\big)+x^\top\log\mathrm{diag}\,D"

    def __init__(self, instance: Entropy, *, diagonal: str | Sequence[float] | Vector = "identity") -> None:
        super().__init__(instance)
        direction = _direction(instance.padded, diagonal)
        roots = np.sqrt(direction)
        values, vectors = np.linalg.eigh(instance.padded / roots / roots[:, None])
        rounding = tolerances.roundoff(instance.n, 1.0)
        largest = float(values[-1]) * (1 + 2 * rounding)
        # One allowance covers the eigenvalues' error, and one the eigenvectors' loss of orthogonality.
        shares = np.clip(values / largest + rounding, 0, 1)
        design = Design(
            instance.region.complemented(), vectors * np.sqrt(1 - shares), np.diag(np.sqrt(shares + rounding))
        )
        self.left_out, self.log_d = Natural(design), np.log(direction * largest)
        self.offset = instance.offset + tolerances.roundoff(instance.n, float(np.abs(self.log_d).max()) + 1)

    @classmethod
    def keywords_at_node(cls, keywords: Keywords, kept: Indices) -> Keywords:
        return {key: value if isinstance(value, str) else np.asarray(value)[kept] for key, value in keywords.items()}

    def declare(self, x: Expression) -> Declaration:
        return Declaration(self.log_det_form(self.start()).in_cvxpy(x))

    def log_det_form(self, x: Vector) -> LogDet:
        form = self.left_out.log_det_form(1 - x).complemented()
        return replace(form, linear=self.log_d, constant=form.constant + self.offset)

    def tangent(self, x: Vector) -> Tangent:
        tangent = self.left_out.tangent(1 - x)
        if tangent.value == -np.inf:
            return tangent
        plain = tangent.majorant.complemented()
        allowance = tolerances.roundoff(len(x), float(np.abs(plain.scores).sum()))
        majorant = Majorant(plain.constant + self.offset + allowance, plain.scores + self.log_d)
        return Tangent(tangent.value + self.offset + float(self.log_d @ x), majorant, tangent.curvature)

    def cone_orders(self) -> list[int]:
        return [2 * self.instance.n]

    def parameters(self) -> dict[str, object]:
        return {"D": np.exp(self.log_d)}


def _direction(C: Matrix, given: object) -> Vector:
    if isinstance(given, str):
        if given == "identity":
            return np.ones(len(C))
        if given == "variances":
            return linalg.deviations(C) ** 2
        if given == "trace":
            return _least_trace(C)
        raise unknown("diagonal of the nlp bound:", given, ("identity", "variances", "trace"))
    direction = np.asarray(given)
    if (
        direction.dtype.kind not in "fiu"
        or direction.shape != (len(C),)
        or not (np.isfinite(direction) & (direction > 0)).all()
    ):
        raise InputError(f"diagonal must be 'identity', 'variances', 'trace' or {len(C)} positive numbers.")
    return direction.astype(float)


def _least_trace(C: Matrix) -> Vector:
    """The dual of max <C, VV'> over rows of unit length, by ascent on one row at a time."""
    n, variances = len(C), np.diagonal(C)
    covariances = C - np.diag(variances)
    V = np.random.default_rng(0).standard_normal((n, int(np.sqrt(2 * n)) + 2))
    V /= np.linalg.norm(V, axis=1)[:, None]
    pulls = np.zeros(n)
    for _ in range(TRACE_SWEEPS):
        before = pulls.copy()
        for i in range(n):
            row = covariances[i] @ V
            pulls[i] = np.linalg.norm(row)
            V[i] = row / pulls[i] if pulls[i] else V[i]
        if (np.abs(pulls - before) <= 1e-8 * (pulls + variances)).all():
            break
    return np.where(variances > 0, variances + pulls, 1.0)
