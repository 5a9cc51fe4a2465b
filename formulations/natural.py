"""The natural bound of D-optimal design:  max ldet(B + A'Diag(x)A).  A point costs O(n m^2)."""

import numpy as np

from mespmodels.formulations.core.arrays import Expression, Indices, Matrix, Vector
from mespmodels.formulations.core.base import Declaration, Formulation, Point
from mespmodels.formulations.core.log_det import LogDet
from mespmodels.formulations.core.majorant import Tangent
from mespmodels.formulations.instances.design import Design


class Natural(Formulation):
    name = "natural"
    kinds = ("DOptimal",)
    any_size = True
    mathematics = "ldet(prior + design' Diag(x) design)"
    latex = r"\mathrm{ldet}\big(B+A^\top\mathrm{Diag}(x)A\big)"

    def __init__(self, instance: Design) -> None:
        super().__init__(instance)
        self.design = instance

    def declare(self, x: Expression) -> Declaration:
        return Declaration(self.log_det_form(np.full(self.design.n, self.design.s / self.design.n)).in_cvxpy(x))

    def log_det_form(self, x: Vector) -> LogDet:
        R, n = self.design.whitener(x), len(x)
        known, constant = self.design.prior_rows @ R.T, -2 * float(np.log(np.abs(np.diagonal(R))).sum())
        return LogDet(known.T @ known, self.design.points @ R.T, np.arange(n), np.ones(n), np.zeros(n), constant)

    def tangent(self, x: Vector) -> Tangent:
        try:
            R = self.design.whitener(x)
        except np.linalg.LinAlgError:
            return Tangent.outside(len(x))

        def curvature(chosen: Indices) -> Matrix:
            whitened = self.design.rows(chosen) @ R.T
            return (whitened @ whitened.T) ** 2

        return Tangent(-2 * float(np.log(np.abs(np.diagonal(R))).sum()), self.design.majorant_from(R), curvature)

    def dual(self, point: Point) -> dict[str, object]:
        R = self.design.whitener(point.x)
        R = R if self.design.basis is None else R @ self.design.basis.T
        return {"Theta": R.T @ R}

    def cone_orders(self) -> list[int]:
        return [2 * self.design.dimension]
