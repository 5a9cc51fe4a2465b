"""Anstreicher's linx bound, with two weight vectors a and b, which its scaling sets:

max  1/2 ldet(C Diag(a o x) C + Diag(b o (1 - x))) - 1/2 x'log a - 1/2 (1 - x)'log b
"""

import numpy as np

from mespmodels.formulations.core import linalg, tolerances
from mespmodels.formulations.core.arrays import Expression, Matrix, Vector
from mespmodels.formulations.core.base import Declaration, Point
from mespmodels.formulations.core.log_det import LogDet
from mespmodels.formulations.core.majorant import Majorant, Tangent
from mespmodels.formulations.instances.entropy import TINY, Entropy
from mespmodels.formulations.transforms.scaling import WeightScaling


class Linx(WeightScaling):
    name = "linx"
    any_size = True
    mathematics = "1/2 ldet(C Diag(a o x) C + Diag(b o (1 - x))) - 1/2 x'log a - 1/2 (1 - x)'log b"
    latex = (
        r"\tfrac12\,\mathrm{ldet}\big(C\,\mathrm{Diag}(a\circ x)\,C+\mathrm{Diag}(b\circ(1-x))\big)"
        r"-\tfrac12 x^\top\log a-\tfrac12(1-x)^\top\log b"
    )

    def __init__(self, instance: Entropy) -> None:
        super().__init__(instance)
        self.C, self.offset = instance.padded, instance.offset
        self._magnitudes = np.abs(self.C)
        self._last: tuple[bytes, Matrix, Matrix] | None = None

    def declare(self, x: Expression) -> Declaration:
        return Declaration(self.log_det_form(self.start()).in_cvxpy(x))

    def log_det_form(self, x: Vector) -> LogDet:
        inside, outside = self.columns(x)
        vectors, owners = np.vstack([inside.T, outside.T]), np.tile(np.arange(len(x)), 2)
        signs, constant = np.repeat([1.0, -1.0], len(x)), self.constant(self.whitened(x)[0])
        return LogDet(outside @ outside.T, vectors, owners, signs, self.slope(), constant, weight=0.5)

    def slope(self) -> Vector:
        slope: Vector = (self.log_b - self.log_a) / 2
        return slope

    def constant(self, R: Matrix) -> float:
        """What the objective has besides 1/2 ldet(R L(x) R') and its slope."""
        return self.offset - float(np.log(np.abs(np.diagonal(R))).sum()) - float(self.log_b.sum()) / 2

    def whitened(self, x: Vector) -> tuple[Matrix, Matrix]:
        """R with R L(x) R' = I, for the matrix L(x) inside ldet; and RC."""
        key = x.tobytes() + self.log_a.tobytes() + self.log_b.tobytes()
        if self._last is None or self._last[0] != key:
            inside, outside = np.exp(self.log_a) * x, np.exp(self.log_b) * (1 - x)
            R = linalg.whitener(self.C * np.sqrt(inside), outside)
            self._last = key, R, R @ self.C
        return self._last[1:]

    def columns(self, x: Vector) -> tuple[Matrix, Matrix]:
        """RC Diag(sqrt a) and R Diag(sqrt b): each variable's column when it is in, and when it is out."""
        R, images = self.whitened(x)
        return images * np.exp(self.log_a / 2), R * np.exp(self.log_b / 2)

    def lengths(self, x: Vector) -> tuple[float, Vector, Vector]:
        """-log|det R|, and upper estimates of the weighted squared lengths of the columns of R[C, I]."""
        R, images = self.whitened(x)
        outside = np.sqrt(np.einsum("ij,ij->j", R, R))
        inside = np.sqrt(np.einsum("ij,ij->j", images, images))
        inside += tolerances.roundoff(len(x), 1.0) * (outside @ self._magnitudes)
        return self.constant(R), np.exp(self.log_a) * inside**2, np.exp(self.log_b) * outside**2

    def tangent(self, x: Vector) -> Tangent:
        try:
            constant, inside, outside = self.lengths(x)
        except np.linalg.LinAlgError:
            return Tangent.outside(len(x))
        # ldet(R L R') <= tr(R L R') - n holds for any R, so the majorant does not rely on R being accurate.
        size = float(outside.sum() + np.abs(self.log_b).sum()) + abs(constant)
        ceiling = constant + (float(outside.sum()) - len(x)) / 2 + tolerances.roundoff(len(x), size)
        slope = self.slope()
        return Tangent(constant + float(slope @ x), Majorant(ceiling, (inside - outside) / 2 + slope))

    def majorant(self, point: Point) -> Majorant:
        tangent = self.tangent(point.x)
        if self.scaling != "double" or tangent.value == -np.inf:
            return tangent.majorant
        # Hadamard's inequality: the same majorant with each column at its own best scale.
        constant, inside, outside = self.lengths(point.x)
        logs_in, logs_out = np.log(np.maximum(inside, TINY)) / 2, np.log(outside) / 2
        allowance = tolerances.roundoff(len(inside), float(np.abs(logs_out).sum() + np.abs(self.log_b).sum()) + 1)
        return Majorant(constant + float(logs_out.sum()) + allowance, logs_in - logs_out + self.slope())

    def cone_orders(self) -> list[int]:
        return [2 * self.instance.n]
