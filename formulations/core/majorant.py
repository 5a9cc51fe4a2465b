"""The affine majorant in which every bound ends: objective(S) <= constant + sum(scores[S])."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Indices, Matrix, State, Vector


@dataclass(frozen=True, slots=True)
class Majorant:
    r"""The claim that $\text{objective}(S) \le c + \sum_{i\in S} g_i$ for every feasible subset $S$.

    Parameters
    ----------
    constant : float
        The number $c$.
    scores : array
        The n numbers $g_i$.

    Examples
    --------
    >>> majorant = mm.bound(mm.MESP(np.diag([1.0, 2.0, 4.0]), 2), "diagonal").majorant
    >>> round(float(np.exp(majorant.constant + majorant.scores[[1, 2]].sum())), 6)
    8.0
    """

    constant: float
    scores: Vector

    @staticmethod
    def flat(value: float, n: int) -> "Majorant":
        """The majorant of a bound that is only a number."""
        return Majorant(value, np.zeros(n))

    @staticmethod
    def mix(parts: Sequence["Majorant"], weights: Vector) -> "Majorant":
        """A weighted sum. Parts of weight 0 are left out, even infinite ones."""
        used = [(part, weight) for part, weight in zip(parts, weights, strict=True) if weight > 0]
        return Majorant(
            float(sum(weight * part.constant for part, weight in used)),
            np.sum([weight * part.scores for part, weight in used], axis=0),
        )

    def complemented(self) -> "Majorant":
        """The same majorant, as a function of the variables that are left out."""
        return Majorant(self.constant + float(self.scores.sum()), -self.scores)

    def embedded(self, kept: Indices, n: int) -> "Majorant":
        """This majorant of the `kept` variables, over all n; the others score zero."""
        scores = np.zeros(n)
        scores[kept] = self.scores
        return Majorant(self.constant, scores)

    def bound(self, state: State, s: int) -> float:
        """Its largest value, rounded up, over the s-subsets that agree with `state` (-1 free, 0 out, 1 in).

        It is -inf if there is no such subset, and inf if it is not a number.
        """
        free = self.scores[state == FREE]
        chosen = self.scores[state == IN]
        left = s - len(chosen)
        if not 0 <= left <= len(free):
            return -np.inf
        if not np.isfinite(self.scores).all() or np.isnan(self.constant):
            return np.inf
        if np.isinf(self.constant):
            return self.constant
        terms = np.concatenate([chosen, np.sort(free)[len(free) - left :]])
        allowance = tolerances.roundoff(s, abs(self.constant) + float(np.abs(terms).sum()))
        return self.constant + float(terms.sum()) + allowance

    def forced_bounds(self, state: State, s: int) -> tuple[Vector, Vector]:
        """For each variable, what `bound` becomes if it is forced out; and if it is forced in."""
        total = self.bound(state, s)
        if_out, if_in = np.full(len(state), total), np.full(len(state), total)
        if not np.isfinite(total):
            return if_out, if_in
        free = state == FREE
        scores = self.scores[free]
        left = s - np.count_nonzero(state == IN)
        ranked = np.concatenate([[np.inf], np.sort(scores)[::-1], [-np.inf]])
        keep = 1 - tolerances.roundoff(2, 1.0)
        if_out[free] -= keep * np.maximum(scores - ranked[left + 1], 0)
        if_in[free] -= keep * np.maximum(ranked[left] - scores, 0)
        if_out[state == IN] = if_in[state == OUT] = -np.inf
        return if_out, if_in


@dataclass(frozen=True, slots=True)
class Tangent:
    """A concave relaxation f at one point x: its value, and the majorant whose scores are its gradient g.

    Where f is at least the objective at 0/1 points, objective(S) <= f(x) - g'x + sum(g[S]). Make one with `at`,
    or with `outside` where f(x) is not finite.

    Parameters
    ----------
    value : float
        f(x), with the instance's offset.
    majorant : Majorant
        The tangent plane at x.
    curvature : callable, optional
        From some variables' indices to about minus the Hessian on them. It only speeds up the native back end.

    Examples
    --------
    >>> from mespmodels.formulations.majorant import Tangent
    >>> Tangent.at(np.array([0.5, 0.5]), value=2.0, gradient=np.array([1.0, 2.0]), allowance=0.0).majorant
    Majorant(constant=0.5, scores=array([1., 2.]))
    """

    value: float
    majorant: Majorant
    curvature: Callable[[Indices], Matrix] | None = None  # about minus the Hessian, on some variables

    @staticmethod
    def at(x: Vector, value: float, gradient: Vector, allowance: float) -> "Tangent":
        """The tangent at a point where f is finite.

        Parameters
        ----------
        x : array
            The point.
        value, gradient
            $f(x)$, and its n derivatives.
        allowance : float
            A bound on their rounding errors, by which the majorant is raised. From 0.01 up, the point gives no bound.

        Returns
        -------
        Tangent
            With the gradient as its scores.
        """
        if not allowance < tolerances.LARGEST_ALLOWANCE:
            allowance = np.inf
        return Tangent(value, Majorant(value - float(gradient @ x) + allowance, gradient))

    @staticmethod
    def mix(parts: Sequence["Tangent"], weights: Vector) -> "Tangent":
        """A sum with positive weights."""
        value = float(weights @ [part.value for part in parts])
        return Tangent(value, Majorant.mix([part.majorant for part in parts], weights))

    @staticmethod
    def outside(n: int) -> "Tangent":
        """What a point outside the domain yields: a value of -inf, and an infinite majorant."""
        return Tangent(-np.inf, Majorant.flat(np.inf, n))
