"""For mutual information: the linx bound of C plus that of its inverse, over one x and each with its own scale."""

import numpy as np

from mespmodels.formulations.core.arrays import Expression, Vector
from mespmodels.formulations.core.base import Declaration, Formulation, Point
from mespmodels.formulations.core.majorant import Majorant, Tangent
from mespmodels.formulations.instances.entropy_sum import EntropySum
from mespmodels.formulations.linx import Linx

_MATRICES = ("C", "inverse")


class LinxSum(Formulation):
    name = "linx-sum"
    kinds = ("MutualInformation",)
    configured_as = ("linx",)
    scalings = Linx.scalings
    default_scaling = "ordinary"
    any_size = True
    mathematics = f"linx(C; x) + linx(inv(C); x),  linx(C; x) = {Linx.mathematics}"
    latex = r"\mathrm{linx}(C;x)+\mathrm{linx}(C^{-1};x)"

    def __init__(self, instance: EntropySum) -> None:
        super().__init__(instance)
        self.parts = [Linx(part) for part in instance.parts]

    def declare(self, x: Expression) -> Declaration:
        return Declaration(sum(part.declare(x).objective for part in self.parts))

    def tangent(self, x: Vector) -> Tangent:
        tangents = [part.tangent(x) for part in self.parts]
        return Tangent(sum(tangent.value for tangent in tangents), _added([tangent.majorant for tangent in tangents]))

    def majorant(self, point: Point) -> Majorant:
        return _added([part.majorant(point) for part in self.parts])

    def cone_orders(self) -> list[int]:
        return [order for part in self.parts for order in part.cone_orders()]

    def initial_log_scale(self) -> Vector:
        for part in self.parts:
            part.choose_scaling(self.scaling)
        return np.concatenate([part.log_scale for part in self.parts])

    def rescale(self, log_scale: Vector) -> None:
        self.log_scale = log_scale
        for part, own in zip(self.parts, np.split(log_scale, len(self.parts)), strict=True):
            part.rescale(own)

    def set_scale(self, scale: Vector) -> None:
        """The given scale is C's, and its reciprocal the inverse's."""
        for part, own in zip(self.parts, (scale, 1 / scale), strict=True):
            part.choose_scaling(own)

    def parameters(self) -> dict[str, object]:
        named = zip(_MATRICES, self.parts, strict=True)
        return {f"{name}.{key}": value for name, part in named for key, value in part.parameters().items()}


def _added(majorants: list[Majorant]) -> Majorant:
    return Majorant.mix(majorants, np.ones(len(majorants)))
