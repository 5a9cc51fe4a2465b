"""The pencil bound of GMESP and remote sampling, whose objectives are eigenvalues of a pencil (A[S,S], B[S,S]):

    max  Gamma_t(G' inv(B + D (Diag(1/x) - I)) G; gamma),     GG' >= A - gamma B,   D <= B diagonal

In a GMESP, A is C and B = D = I. In remote sampling, A is the candidates' covariance and B the same given the targets.
G, gamma and D are fitted when the model is built, and then stay as they are.
"""

from typing import ClassVar

import numpy as np

from mespmodels.formulations.core import saddle
from mespmodels.formulations.core.arrays import Expression, Indices, Vector
from mespmodels.formulations.core.base import Declaration, Formulation
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.lifted_pencil import LiftedPencil
from mespmodels.formulations.core.majorant import Majorant, Tangent
from mespmodels.formulations.core.pencil import Pencil
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.instances.eigenvalues import LeadingEigenvalues
from mespmodels.formulations.instances.information import Information, LeftOut

LONGEST_STEP = 5.0  # nominal seconds


class OnPencil(Formulation):
    """A bound whose model is a `LiftedPencil` over some of the variables; without a choice to make, it is flat."""

    instance: LeadingEigenvalues | Information | LeftOut
    inverted: ClassVar[bool] = False  # whether the model is of the complement, in 1 - x
    model: LiftedPencil | None = None
    kept: Indices

    def lift(self) -> None:
        """Build the model."""
        region = self.instance.region
        if not 0 < region.left < len(region.free):
            return
        try:
            pencil, self.kept = self.pencil()
            local = region.restrict(region.state, self.kept)
            self.model = self.lifted_model(pencil, local.complemented() if self.inverted else local)
        except np.linalg.LinAlgError:
            raise InputError(
                f"The {self.name} bound needs a covariance that is not singular, or nearly so, over the candidates "
                "and the targets. Add measurement noise to the diagonal (a nugget), or use the spectral bound."
            ) from None

    def pencil(self) -> tuple[Pencil, Indices]:
        return self.instance.pencil(self.instance.region.state)

    def lifted_model(self, pencil: Pencil, region: Region) -> LiftedPencil:
        raise NotImplementedError

    def fitted(self, pencil: Pencil, region: Region, start: saddle.Start) -> LiftedPencil:
        positive = min(int(np.count_nonzero(pencil.eigenvalues > start.level)), pencil.t)
        if saddle.step_work(pencil.n, positive, pencil.denominator is not None) > LONGEST_STEP:
            raise InputError(
                f"Fitting the {self.name} bound to {pencil.n} variables would take too long. Exclude some, or use "
                f"the {self.instance.default_bounds[0]} bound."
            )
        return LiftedPencil.fitted(pencil, region, start)

    def tangent(self, x: Vector) -> Tangent:
        if self.model is None:
            flat = self.instance.quick_majorant()
            return Tangent(flat.constant + float(flat.scores @ x), flat)
        n, kept = self.instance.n, self.kept
        inner = self.model.tangent(1 - x[kept] if self.inverted else x[kept])
        majorant: Majorant = inner.majorant.complemented() if self.inverted else inner.majorant
        bend = inner.curvature
        assert bend is not None
        # A back end asks only about free variables, which are all kept.
        return Tangent(inner.value, majorant.embedded(kept, n), lambda chosen: bend(np.searchsorted(kept, chosen)))

    def declare(self, x: Expression) -> Declaration:
        if self.model is None:
            flat = self.instance.quick_majorant()
            return Declaration(flat.constant + flat.scores @ x)
        return Declaration(*self.model.in_cvxpy(1 - x[self.kept] if self.inverted else x[self.kept]))

    def cone_orders(self) -> list[int]:
        if self.model is None:
            return []
        n, p = map(int, self.model.G.shape)
        return [2 * p] + [p] * self.model.t * (p > self.model.t) + [n + p] * (self.model.E is not None)


class PencilBound(OnPencil):
    """The pencil bound. docs/gmesp.md and docs/remote-sampling.md derive it.

    Parameters
    ----------
    instance : LeadingEigenvalues, Information or LeftOut

    Raises
    ------
    InputError
        If remote sampling's covariance is singular, or there are too many variables to fit the bound.

    Examples
    --------
    >>> problem = mm.GMESP(np.diag([5.0, 4, 3, 2, 1]), 3, 2)
    >>> round(float(np.exp(mm.bound(problem, "pencil").value)), 2)
    20.0
    """

    name = "pencil"
    kinds = ("GMESP", "RemoteSampling")
    mathematics = "Gamma_t(G' inv(B + D (Diag(1/x) - I)) G; gamma),  where GG' >= A - gamma B and D <= B is diagonal"
    latex = r"\Gamma_t\big(G^\top(B+D(\mathrm{Diag}(x)^{-1}-I))^{-1}G;\gamma\big)"

    def __init__(self, instance: LeadingEigenvalues | Information | LeftOut) -> None:
        super().__init__(instance)
        self.lift()

    def lifted_model(self, pencil: Pencil, region: Region) -> LiftedPencil:
        return self.fitted(pencil, region, saddle.cold_start(pencil, region))

    def parameters(self) -> dict[str, object]:
        if self.model is None:
            return {}
        if isinstance(self.instance, LeadingEigenvalues):
            return {"t": self.model.t, "gamma": self.model.level * self.instance.unit}
        return {"t": self.model.t, "gamma": self.model.level, "D": self.model.noise}
