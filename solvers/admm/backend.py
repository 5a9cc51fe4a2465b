"""The ADMM back end. It stops when the certified bound meets the value of a nearly feasible point."""

from dataclasses import replace
from numbers import Real

import numpy as np

from mespmodels.formulations.core.base import Formulation, Point
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.transforms.complement import Complement
from mespmodels.solvers.admm import splits  # noqa: F401  (registers them)
from mespmodels.solvers.admm.blocks import SumOfTerms
from mespmodels.solvers.admm.iteration import Rules, iterate
from mespmodels.solvers.base import Backend, Request, own_limits
from mespmodels.solvers.certify import certify

REPORT_EVERY = 20
STALE_REPORTS = 150
HISTORY = ("iteration", "penalty", "primal_residual", "dual_residual", "value", "bound")


def _settings(request: Request) -> tuple[Rules, float, float | None]:
    """The rules of the iteration, the tolerance, and the user's penalty."""
    floored = replace(request, tolerance=max(request.tolerance, 5e-6))
    most, tolerance = own_limits("admm", floored, 50_000, others=("penalty", "adaptive", "accelerated"))
    penalty = request.options.get("penalty")
    if penalty is not None:
        if isinstance(penalty, bool) or not isinstance(penalty, Real) or not 0 < float(penalty) < np.inf:
            raise InputError(f"The admm option penalty must be a positive number, not {penalty!r}.")
        penalty = float(penalty)
    switches = {"adaptive": penalty is None, "accelerated": True}
    for key, default in switches.items():
        if not isinstance(given := request.options.get(key, default), bool | np.bool_):
            raise InputError(f"The admm option {key} must be true or false, not {given!r}.")
        switches[key] = bool(given)
    return Rules(max(most, 1), **switches), tolerance, penalty


class ADMM(Backend):
    name = "admm"
    needs = ("split", "lifted", "separable")
    description = "the library's own ADMM, with a certified stop"

    def memory(self, formulation: Formulation) -> float:
        return 600.0 * formulation.region.n**2

    def cost(self, formulation: Formulation) -> float:
        return 0.06 + 1e-7 * formulation.region.n**3

    def solve(self, formulation: Formulation, request: Request) -> Point:
        if isinstance(formulation, Complement):
            start = None if request.start is None else formulation.flip(request.start)
            return formulation.flip(self.solve(formulation.inner, replace(request, start=start)))
        (rules, tolerance, penalty), region = _settings(request), formulation.region
        blocks = SumOfTerms(formulation, request.start, penalty)
        best, lowest, stale, history, previous = None, np.inf, 0, [], None
        for step in iterate(blocks, blocks.initial(), blocks.rho, rules):
            if request.session is None:
                moved = np.nan if previous is None else step.rho * float(np.linalg.norm(step.z - previous))
                history.append([step.number, step.rho, step.residual, moved, np.nan, np.nan])
                previous = step.z
            if step.number % REPORT_EVERY and step.number < rules.most:
                continue
            found = certify(formulation, blocks.point(step.u, step.z, step.rho))
            value = formulation.value(found.point)
            if history:
                history[-1][-2:] = value, found.value
            excess = float((region.unit_rows[0] @ found.point.x - region.unit_rows[1]).max(initial=0))
            miss = max(abs(found.value - value), excess, step.residual / 5)
            converged = miss < max(tolerance, request.leeway(min(value, found.value))) or found.value <= request.cutoff
            stale = 0 if found.value < lowest - tolerance / 10 else stale + 1
            if best is None or found.value < lowest or converged:
                best = Point(found.point.x, value, found.multipliers, found.point.extras, converged, step.number)
                lowest = found.value
            if converged or stale > STALE_REPORTS or request.seconds_left() <= 0:
                break
        assert best is not None
        return replace(best, history=dict(zip(HISTORY, np.transpose(history), strict=True))) if history else best
