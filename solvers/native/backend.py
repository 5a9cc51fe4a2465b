"""The native back end: Newton steps where a Hessian is cheap, projected gradient otherwise."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from mespmodels.formulations.core.base import Formulation, Point
from mespmodels.solvers.base import Backend, Request, own_limits
from mespmodels.solvers.native import hessians
from mespmodels.solvers.native.gradient import Iterate, ascend
from mespmodels.solvers.native.interior import follow_path

LARGEST_FOR_NEWTON = 2500
NEWTON_STEPS = 60
STALE_STEPS = 400
WARM_STEPS = 12


class Native(Backend):
    name = "native"
    needs = ("smooth", "linear")
    description = "the library's own Newton and projected-gradient methods"

    def cost(self, formulation: Formulation) -> float:
        return 0.0

    def solve(self, formulation: Formulation, request: Request) -> Point:
        region = formulation.region
        most, tolerance = own_limits(self.name, request, 5000)
        if not 0 < region.left < len(region.free):
            return Point(region.centre(), formulation.tangent(region.centre()).value)
        if "linear" in formulation.capabilities and not len(region.b):
            x = region.lower.copy()
            x[region.best_vertex(formulation.tangent(x).majorant.scores)] = 1
            return Point(x, formulation.tangent(x).value)
        if "linear" in formulation.capabilities and "hessian" not in formulation.capabilities:
            solved = region.best_point(formulation.tangent(region.centre()).majorant.scores)
            if solved is not None:
                return Point(solved[0], formulation.tangent(solved[0]).value, solved[1])

        best, lowest, stale = None, np.inf, 0
        for steps, iterate in enumerate(islice(self._iterates(formulation, request), max(most, 1)), 1):
            majorant = region.charge(iterate.tangent.majorant, iterate.multipliers)
            bound = region.bound(majorant)
            # Measured from the majorant, so that its allowance for rounding does not count as a gap.
            gap = bound - iterate.tangent.majorant.constant - float(iterate.tangent.majorant.scores @ iterate.x)
            converged = abs(gap) < tolerance and iterate.violation < tolerance
            stale += 1
            converged = converged or (iterate.violation < tolerance and 0 <= gap < request.leeway(bound - gap))
            converged = converged or bound <= request.cutoff
            if best is None or bound < lowest or converged:
                stale = 0 if bound < lowest - tolerance / 10 else stale
                best, lowest = (
                    Point(iterate.x, iterate.tangent.value, iterate.multipliers, {}, converged, steps),
                    bound,
                )
            if converged or stale > STALE_STEPS or request.seconds_left() <= 0:
                break
        assert best is not None
        return best

    @staticmethod
    def _iterates(formulation: Formulation, request: Request) -> Iterator[Iterate]:
        region, start = formulation.region, request.start
        x, multipliers = (None, None) if start is None else (start.x, start.multipliers)
        small = region.n <= LARGEST_FOR_NEWTON and region.n * len(region.b) <= 4e6
        if x is not None and request.session is not None and not len(region.b):
            # A node's start is nearly right, and a path from the interior would throw that away.
            for iterate in islice(ascend(partial(hessians.curved_tangent, formulation), region, x), WARM_STEPS):
                yield iterate
                x = iterate.x
        if "hessian" in formulation.capabilities and small:
            for iterate in islice(follow_path(formulation, x, request.may_rescale), NEWTON_STEPS):
                yield iterate
                x, multipliers = iterate.x, iterate.multipliers
        yield from ascend(
            formulation.tangent, region, region.project(formulation.start() if x is None else x), multipliers
        )
