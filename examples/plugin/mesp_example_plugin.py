"""A plug-in with one bound and one back end."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, minimize

from mespmodels.formulations.arrays import Vector
from mespmodels.formulations.base import Formulation, Point
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.formulations.majorant import Tangent
from mespmodels.solvers.base import Backend, Request


class Trace(Formulation):
    """A geometric mean of eigenvalues is at most their arithmetic mean."""

    name = "trace"
    mathematics = "s log(sum of x_i C_ii / s)"

    def __init__(self, instance: Entropy) -> None:
        super().__init__(instance)
        self.variances, self.offset = np.diagonal(instance.padded), instance.offset

    def tangent(self, x: Vector) -> Tangent:
        s, trace = self.instance.s, float(self.variances @ x)
        if trace <= 0:
            return Tangent.outside(len(x))
        return Tangent.at(x, self.offset + s * np.log(trace / s), s * self.variances / trace, allowance=1e-12)


class SLSQP(Backend):
    name = "slsqp"
    needs = ("smooth",)
    description = "SciPy's SLSQP"

    def solve(self, formulation: Formulation, request: Request) -> Point:
        region = formulation.region

        def loss(x: Vector) -> tuple[float, Vector]:
            tangent = formulation.tangent(np.clip(x, 0, 1))
            return -tangent.value, -tangent.majorant.scores

        rows = [LinearConstraint(np.ones(region.n), region.s, region.s)]
        rows += [LinearConstraint(region.A.toarray(), ub=region.b)] if len(region.b) else []
        box = Bounds(region.lower, region.upper)
        found = minimize(loss, region.centre(), jac=True, method="SLSQP", bounds=box, constraints=rows, tol=1e-12)
        return Point(found.x, -found.fun, converged=found.success)
