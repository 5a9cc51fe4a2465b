"""ADMM's blocks for a weighted sum of terms in one x: a bound, or each part of a mix, and the region.

Each term copies an affine image of x and has a closed-form update of that copy. A term of weight w has the penalty
w rho, so its update does not depend on w, and x is fitted to all the copies by least squares with one fixed factor.
"""

from collections.abc import Hashable
from typing import Protocol, cast

import numpy as np
from scipy.linalg import cho_factor, lapack

from mespmodels.formulations.bqp import BQP
from mespmodels.formulations.core.arrays import Matrix, Vector
from mespmodels.formulations.core.base import Formulation, Point
from mespmodels.formulations.transforms.complement import Complement
from mespmodels.formulations.transforms.mix import Mix
from mespmodels.solvers.admm.lifted import LiftedTerm
from mespmodels.solvers.admm.spectral import BoxTerm, RowsTerm, SpectralTerm


class Term(Protocol):
    curvature: Matrix  # of the least squares in x

    def image(self, x: Vector, target: Vector | None = None) -> Vector:
        """The copy that x implies; any variables of the term's own are fitted to the target."""

    def pull(self, target: Vector, rho: float) -> Vector:
        """The term's share of the right-hand side of the least squares."""

    def prox(self, u: Vector, rho: float) -> Vector: ...

    def point(self, u: Vector, z: Vector, rho: float) -> Point | None:
        """What the copy says of the solution, if it says anything."""


class _Flipped:
    """A term in 1 - x."""

    def __init__(self, term: Term) -> None:
        self._term, self.curvature, self.prox = term, term.curvature, term.prox
        self._at_ones = term.curvature.sum(axis=1)

    def image(self, x: Vector, target: Vector | None = None) -> Vector:
        return self._term.image(1 - x, target)

    def pull(self, target: Vector, rho: float) -> Vector:
        pull: Vector = self._at_ones - self._term.pull(target, rho)
        return pull

    def point(self, u: Vector, z: Vector, rho: float) -> Point | None:
        point = self._term.point(u, z, rho)
        return point and Complement.flip(point)


def _term(formulation: Formulation, x: Vector) -> tuple[Term, float]:
    """The formulation's term, and the factor by which its objective exceeds the term's."""
    if isinstance(formulation, Complement):
        term, factor = _term(formulation.inner, 1 - x)
        return _Flipped(term), factor
    if "lifted" in formulation.capabilities:
        return LiftedTerm(cast(BQP, formulation).lifted(), formulation.region), 1.0
    split = formulation.split(0.9 * x + 0.1 * formulation.region.centre())
    return SpectralTerm(split), split.weight


class SumOfTerms:
    def __init__(self, formulation: Formulation, start: Point | None, penalty: float | None) -> None:
        region = formulation.region
        self._parts = parts = formulation.parts if isinstance(formulation, Mix) else [formulation]
        self._mixed = isinstance(formulation, Mix)
        shares = formulation.weights if isinstance(formulation, Mix) else np.ones(1)
        self._lifted = any("lifted" in parts[k].capabilities for k in np.flatnonzero(shares))
        self._x = region.centre() if start is None else start.x
        self._earlier: dict[Hashable, Vector] = {}
        self.rho = 1.0
        if start is not None and self._lifted and "resume" in start.extras:
            self._earlier, self.rho, self._x = start.extras["resume"]
        if penalty is not None and penalty != self.rho:  # the earlier state holds multipliers over its own penalty
            self._earlier, self.rho = {}, penalty

        terms: dict[Hashable, Term] = {}
        weights = []
        for k in np.flatnonzero(shares).tolist():
            terms[k], factor = _term(parts[k], self._x)
            weights.append(shares[k] * factor)
        weights = [weight / sum(weights) for weight in weights]
        size = 1.0
        if not self._lifted:  # a moment matrix's cone holds the box and the count already
            curvature = sum(w * np.diagonal(term.curvature) for w, term in zip(weights, terms.values(), strict=True))
            size = float(np.sqrt(max(np.median(curvature), 1e-6))) / 2
            terms["box"] = BoxTerm(region, size)
        if len(region.b):
            terms["rows"] = RowsTerm(region, size)
        weights += [1.0] * (len(terms) - len(weights))

        self._starts = {key: self._earlier.get(key, term.image(self._x)) for key, term in terms.items()}
        sizes = [len(start) for start in self._starts.values()]
        places = [slice(end - size, end) for end, size in zip(np.cumsum(sizes), sizes, strict=True)]
        self._terms = list(zip(terms.values(), weights, places, strict=True))
        # In these units the iteration's norm is the plain one. A bound by itself needs no change of units.
        self._roots = np.repeat(np.sqrt(weights), sizes) if min(weights) < 1 else None
        self._factor = cho_factor(sum(weight * term.curvature for term, weight, _ in self._terms))[0]

    def _joined(self, copies: list[Vector]) -> Vector:
        joined = copies[0] if len(copies) == 1 else np.concatenate(copies)
        return joined if self._roots is None else joined * self._roots

    def _unweighted(self, u: Vector) -> Vector:
        return u if self._roots is None else u / self._roots

    def initial(self) -> Vector:
        return self._joined(list(self._starts.values()))

    def prox(self, u: Vector, rho: float) -> Vector:
        u = self._unweighted(u)
        return self._joined([term.prox(u[place], rho) for term, _, place in self._terms])

    def fit(self, target: Vector, rho: float) -> Vector:
        target = self._unweighted(target)
        pull = sum(weight * term.pull(target[place], rho) for term, weight, place in self._terms)
        x = lapack.dpotrs(self._factor, pull)[0]
        return self._joined([term.image(x, target[place]) for term, _, place in self._terms])

    def point(self, u: Vector, z: Vector, rho: float) -> Point:
        u, z = self._unweighted(u), self._unweighted(z)
        points, weights, states = {}, [], {}
        for key, (term, weight, place) in zip(self._starts, self._terms, strict=True):
            states[key] = u[place]
            if (point := term.point(u[place], z[place], rho)) is not None:
                points[key] = point
                weights.append(weight)
        own = [points[k].extras if k in points else {} for k in range(len(self._parts))]
        extras: dict[str, object] = {"parts": own} if self._mixed else own[0]
        if self._lifted:
            extras = extras | {"resume": (states, rho, self._x)}
        return Point(list(points.values())[int(np.argmax(weights))].x, extras=extras)
