"""The scale at the nodes of a search. It changes little from a node to its children, so it is followed, not found.

A node is solved at the scale that its parent hands it, and hands its own children the scale one quasi-Newton step
further. It is solved again only if that step promises much. Each such second solve also teaches the one model of the
curvature that all nodes share, so a poor model mends itself: it leads to large slopes, and so to second solves.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from mespmodels.formulations.core.arrays import Indices, Vector
from mespmodels.formulations.core.base import Formulation
from mespmodels.solvers.base import Request
from mespmodels.solvers.certify import Certified
from mespmodels.solvers.dispatch import Dispatcher

MOST_SOLVES = 4
WORTH_SOLVING = 0.5  # the share of the way to the cutoff that a step must promise
ALWAYS_WORTH = 0.05
LONGEST_STEP = 1.0
NEGLIGIBLE = 0.03  # while steps promise less than this share, nodes take fewer and fewer of them
LONGEST_REST = 7


class Follower:
    def __init__(self, root: Formulation) -> None:
        self._owners = root.scale_owners()
        self._curvature = np.diag(np.where(self._owners < 0, 2.0, 0.1))
        self._rest = self._rested = 0

    def entries(self, kept: Indices) -> Indices:
        """Which entries of the root's scale a node with these variables has."""
        if self._owners.max(initial=-1) < 0:
            return np.arange(len(self._owners))
        return np.flatnonzero((self._owners < 0) | np.isin(self._owners, kept))

    def solve(self, dispatcher: Dispatcher, request: Request, entries: Indices) -> tuple[Certified, Vector, int]:
        """The bound near the formulation's present scale, the scale for the children, and the solvers' steps."""
        formulation = dispatcher.formulation
        best = found = dispatcher.solve(request, exact_prices=False)
        scale, steps = formulation.log_scale, found.point.iterations
        if not len(scale) or not request.cutoff < found.value < np.inf or found.anchor is None:
            return best, scale, steps
        if self._rested < self._rest:
            self._rested += 1
            return best, scale, steps
        lowest, highest = np.transpose(formulation.scale_limits())
        slope = formulation.scale_gradient(found.anchor)
        for solves in range(1, MOST_SOLVES + 1):
            step = self._step(entries, slope, lowest - scale, highest - scale)
            promise = -float(slope @ step) / 2
            worth = promise > min(WORTH_SOLVING * (best.value - request.cutoff), ALWAYS_WORTH)
            if solves == 1:
                calm = promise < NEGLIGIBLE * (best.value - request.cutoff) and not worth
                self._rest, self._rested = min(2 * self._rest + 1, LONGEST_REST) if calm else 0, 0
            if not worth or solves == MOST_SOLVES or request.seconds_left() <= 0:
                break
            formulation.rescale(scale + step)
            found = dispatcher.solve(replace(request, start=best.point), exact_prices=False)
            steps += found.point.iterations
            if found.value <= request.cutoff:
                return found, scale, steps
            if found.anchor is None:
                return best, scale, steps
            there = formulation.scale_gradient(found.anchor)
            self._learn(entries, step, there - slope)
            if found.value < best.value:
                best, scale, slope = found, scale + step, there
        return best, scale + step, steps

    def _step(self, entries: Indices, slope: Vector, least: Vector, most: Vector) -> Vector:
        step = np.zeros(len(slope))
        moving = np.flatnonzero(np.where(slope > 0, least < 0, most > 0))
        if len(moving) and np.isfinite(slope).all():
            block = self._curvature.take(entries[moving], 0).take(entries[moving], 1)
            _, solved, failed = lapack.dposv(block, -slope[moving])
            step[moving] = 0 if failed else solved / max(1.0, float(np.abs(solved).max()) / LONGEST_STEP)
        return np.minimum(np.maximum(step, least), most)

    def _learn(self, entries: Indices, step: Vector, change: Vector) -> None:
        """A BFGS update, damped as by Powell, so that the model stays definite."""
        expected = self._curvature[:, entries] @ step
        modelled, seen = float(step @ expected[entries]), float(step @ change)
        if not (modelled > 0 and np.isfinite(seen)):
            return
        share = 1.0 if seen >= 0.2 * modelled else 0.8 * modelled / (modelled - seen)
        taught = expected.copy()
        taught[entries] += share * (change - expected[entries])
        self._curvature += np.outer(taught, taught / (step @ taught[entries])) - np.outer(expected, expected / modelled)
