"""The search for the best scale, and with it a mix's best weights, written once for every bound.

A bound is convex in the log of its scale, and its derivative there is the objective's at the optimal point,
so quasi-Newton applies.
"""

from dataclasses import replace
from functools import singledispatch
from typing import cast

import numpy as np

from mespmodels.formulations.core.arrays import Vector
from mespmodels.formulations.core.base import Formulation, Point
from mespmodels.formulations.linx import Linx
from mespmodels.formulations.transforms.mix import Mix
from mespmodels.solvers.base import Request
from mespmodels.solvers.certify import Certified
from mespmodels.solvers.dispatch import Dispatcher
from mespmodels.tuning import sensitivities  # noqa: F401  (registers them)

COARSE_TOLERANCE = 1e-4
MOST_SOLVES = 400
LARGEST_TO_POLISH = 300  # beyond it, the last digits of a double scale would cost many times the rest
MOST_STAGES = 4
PATIENCE = 3
SCALE_SLOPE = 1e-3  # the bound's error is about its square


class _Enough(Exception):
    """The search is cut short."""


class _Stalled(Exception):
    """The search has come as far as the solver's noise lets it, or will not reach its rival."""


def best_scale(dispatcher: Dispatcher, request: Request) -> Certified:
    """Leave the formulation at its best scale, and return the bound there."""
    formulation = dispatcher.formulation
    if isinstance(formulation, Mix):
        return _best_mix(formulation, dispatcher, request)
    if not len(formulation.log_scale):
        return dispatcher.solve(request)
    if isinstance(formulation, Linx) and formulation.scaling == "double":
        if (start := double_scale_start(formulation)) is not None:
            formulation.rescale(start)
        if formulation.region.n > LARGEST_TO_POLISH:
            found = dispatcher.solve(request)
            if (formulation.scale_gradient(found.point) ** 2).sum() < SCALE_SLOPE:
                return replace(found, scale_found=False)
    elif formulation.scaling == "general" and "ordinary" in formulation.scalings:
        # Starting from the best common scale makes general scaling at least as good as ordinary.
        formulation.choose_scaling("ordinary")
        request = replace(request, start=best_scale(dispatcher, request).point)
        common = formulation.log_scale.sum() / 2
        formulation.choose_scaling("general")
        formulation.rescale(np.full(len(formulation.log_scale), common))
    if dispatcher.backend.name == "native" and formulation.scaling == "ordinary":
        initial = formulation.log_scale
        found = dispatcher.solve(replace(request, may_rescale=True))
        if found.point.converged and abs(formulation.scale_gradient(found.point)[0]) < SCALE_SLOPE:
            return found
        if request.seconds_left() <= 0:
            return replace(found, scale_found=False)
        formulation.rescale(initial)
    return _descend_in_stages(dispatcher, request)


def _descend_in_stages(dispatcher: Dispatcher, request: Request) -> Certified:
    """A single scale's limits move with it, and a declared one may start far from what suits the data's units."""
    formulation = dispatcher.formulation
    for _ in range(MOST_STAGES):
        limits = formulation.scale_limits()
        found = _descend(dispatcher, request)
        if len(limits) > 1 or formulation.log_scale[0] not in limits[0] or not found.scale_found:
            return found
        if found.anchor is None or _steepest(formulation, found.point) <= 10 * SCALE_SLOPE:
            return found
    return replace(found, scale_found=False)


def _descend(dispatcher: Dispatcher, request: Request, rival: float = np.inf) -> Certified:
    """Quasi-Newton from the present scale. A result above the bound `rival` is of no interest."""
    from scipy.optimize import minimize

    formulation = dispatcher.formulation
    single = len(formulation.log_scale) == 1
    # Slow first-order solvers need only place the scale; one accurate solve follows.
    coarse = (single or _has_few_scales(formulation)) and dispatcher.backend.name != "native"
    inner = replace(request, tolerance=max(request.tolerance, COARSE_TOLERANCE)) if coarse else request
    tried: list[tuple[float, Vector, Certified]] = []

    def bound(log_scale: Vector) -> tuple[float, Vector]:
        nonlocal inner
        if tried and (request.seconds_left() <= 0 or len(tried) >= MOST_SOLVES):
            raise _Enough
        formulation.rescale(log_scale.copy())
        found = dispatcher.solve(inner, exact_prices=False)
        inner = replace(inner, start=found.point)
        value = formulation.value(found.point)
        tried.append((value if coarse and found.point.converged else found.value, log_scale.copy(), found))
        if not np.isfinite(value) or not (found.point.converged or found.value - value < 1e-2):
            raise _Enough
        if coarse and len(tried) > PATIENCE:
            before, now = (min(entry[0] for entry in entries) for entries in (tried[:-PATIENCE], tried))
            if before - now < max(COARSE_TOLERANCE / 20, (now - rival) / 4):
                raise _Stalled
        return value, formulation.scale_gradient(found.point)

    options = {"gtol": SCALE_SLOPE if single or coarse else 2e-5, "ftol": 1e-11, "maxcor": 30, "maxls": 8}
    cut_short = False
    try:
        minimize(
            bound,
            formulation.log_scale,
            jac=True,
            method="L-BFGS-B",
            bounds=formulation.scale_limits(),
            options=options,
        )
    except _Enough:
        cut_short = True
    except _Stalled:
        pass
    _, log_scale, found = min(tried, key=lambda entry: entry[0])
    formulation.rescale(log_scale)
    if (coarse or len(formulation.region.b)) and not found.value > rival + 10 * COARSE_TOLERANCE:
        polished = dispatcher.solve(replace(request, start=found.point))
        found = min(polished, found, key=lambda certified: certified.value)
    if cut_short and np.isfinite(formulation.value(found.point)):
        return replace(found, scale_found=_steepest(formulation, found.point) <= 10 * SCALE_SLOPE)
    return found


def _has_few_scales(formulation: Formulation) -> bool:
    """Whether this is a mix that only a first-order solver can take, and whose parts have one scale at most."""
    slow = isinstance(formulation, Mix) and "smooth" not in formulation.capabilities
    return slow and all(len(part.log_scale) <= 1 for part in cast(Mix, formulation).parts)


def _steepest(formulation: Formulation, point: Point) -> float:
    """The largest slope along which the scale is still free to move."""
    lowest, highest = np.transpose(formulation.scale_limits())
    step = np.clip(formulation.log_scale - formulation.scale_gradient(point), lowest, highest) - formulation.log_scale
    return float(np.abs(step).max())


def _best_mix(mix: Mix, dispatcher: Dispatcher, request: Request) -> Certified:
    own: list[Certified] = []
    for part in mix.parts:
        if not own or request.seconds_left() > 0:
            own.append(best_scale(Dispatcher(part, dispatcher.choice, dispatcher.options), request))
    winner = int(np.argmin([found.value for found in own]))
    best, alone = own[winner], np.eye(len(mix.parts))[winner]
    mix.weigh(alone)
    scale_alone, in_time = mix.log_scale, request.seconds_left() > 0
    if in_time:
        mix.weigh(0.25 + 0.25 * alone)
        mixed = _descend(dispatcher, replace(request, start=replace(best.point, extras={})), best.value)
        if mixed.value < best.value:
            return mixed
        mix.rescale(scale_alone)
    point = replace(best.point, extras={"parts": [best.point.extras] * len(mix.parts)})
    return replace(best, point=point, scale_found=best.scale_found and in_time)


@singledispatch
def double_scale_start(formulation: Formulation) -> Vector | None:
    """A double scale that is nearly the best, where an engine can find one."""
    return None
