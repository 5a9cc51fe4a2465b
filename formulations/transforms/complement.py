"""Any bound, applied to the variables that are left out: ldet C[S,S] = ldet C + ldet inv(C)[T,T]."""

from dataclasses import replace

from mespmodels.formulations.core.arrays import Expression, Vector
from mespmodels.formulations.core.base import Declaration, Formulation, Point
from mespmodels.formulations.core.cuts import Cuts
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.log_det import LogDet
from mespmodels.formulations.core.majorant import Majorant, Tangent
from mespmodels.formulations.core.region import Region


class Complement(Formulation):
    """`inner` bounds an equivalent instance in 1 - x; this presents it in x."""

    def __init__(self, instance: Instance, inner: Formulation, name: str) -> None:
        super().__init__(instance)
        self.inner, self.name = inner, name
        self.any_size = inner.any_size
        self.scaling, self.log_scale = inner.scaling, inner.log_scale
        self.mathematics = f"{inner.mathematics}\n            with 1 - x for x, n - s for s, and the complementary C"
        self.latex = rf"{inner.latex}\quad\text{{at }}1-x\text{{, on the complementary }}C"

    @property
    def capabilities(self) -> frozenset[str]:
        return self.inner.capabilities

    @staticmethod
    def flip(point: Point) -> Point:
        return replace(point, x=1 - point.x)

    def tangent(self, x: Vector) -> Tangent:
        tangent = self.inner.tangent(1 - x)
        return Tangent(tangent.value, tangent.majorant.complemented(), tangent.curvature)

    def declare(self, x: Expression) -> Declaration:
        return self.inner.declare(1 - x)

    def log_det_form(self, x: Vector) -> LogDet:
        return self.inner.log_det_form(1 - x).complemented()

    def majorant(self, point: Point) -> Majorant:
        return self.inner.majorant(self.flip(point)).complemented()

    def value(self, point: Point) -> float:
        return self.inner.value(self.flip(point))

    def is_feasible(self, point: Point) -> bool:
        return self.inner.is_feasible(self.flip(point))

    def start(self) -> Vector:
        return 1 - self.inner.start()

    def dual(self, point: Point) -> dict[str, object]:
        return self.inner.dual(self.flip(point))

    def cone_orders(self) -> list[int]:
        return self.inner.cone_orders()

    def restrict_to(self, region: Region) -> None:
        self.region = region
        self.inner.restrict_to(region.complemented())

    def restrict_by(self, cuts: Cuts | None) -> None:
        self.inner.restrict_by(cuts and cuts.complemented())

    def rescale(self, log_scale: Vector) -> None:
        self.log_scale = log_scale
        self.inner.rescale(log_scale)

    @property
    def revision(self) -> int:
        return self.inner.revision

    def parameters(self) -> dict[str, object]:
        return self.inner.parameters()
