"""Anstreicher's BQP bound:

    max  ldet((Diag(Upsilon) C Diag(Upsilon)) o X + Diag(1 - x)) - 2 x'log Upsilon
    s.t. diag X = x,   X 1 = s x,   [[1, x'], [x, X]] >= 0,   X_ij = 0 for pairs in conflict

The moment matrix always annihilates (-s, 1, ..., 1), so the model writes it on that face, where it has an interior;
the face implies X 1 = s x. Cuts that are linear in x and X may be added.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mespmodels.formulations.core import linalg, tolerances
from mespmodels.formulations.core.arrays import FREE, Expression, Flags, Indices, Matrix, Vector
from mespmodels.formulations.core.base import Declaration, Point
from mespmodels.formulations.core.cuts import Cuts, moments
from mespmodels.formulations.core.majorant import Majorant
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.formulations.transforms.scaling import DeviationScaling


@dataclass(frozen=True)
class Lifted:
    """The objective ldet(weights o X + I) + linear . x over moment matrices."""

    weights: Matrix
    linear: Vector
    conflicts: Indices


class BQP(DeviationScaling):
    name = "bqp"
    mathematics = (
        "ldet((Diag(Upsilon) C Diag(Upsilon)) o X + Diag(1 - x)) - 2 x'log Upsilon\n"
        "subject to  diag X = x,  X 1 = s x,  [[1, x'], [x, X]] >= 0"
    )
    latex = (
        r"\mathrm{ldet}\big((\Upsilon\Upsilon^\top\circ C)\circ X+\mathrm{Diag}(1-x)\big)-2x^\top\log\Upsilon"
        r",\quad\mathrm{diag}\,X=x,\;Xe=sx,\;X\succeq xx^\top"
    )

    def __init__(self, instance: Entropy) -> None:
        super().__init__(instance)
        self.C, self.offset = instance.padded, instance.offset
        self.conflicts = np.zeros((0, 2), np.intp) if instance.conflicts is None else instance.conflicts
        self.cuts: Cuts | None = None
        self._revision = 0

    @cached_property
    def X(self) -> Expression:
        import cvxpy as cp

        return cp.Variable((self.instance.n,) * 2, symmetric=True, name="X")

    def restrict_by(self, cuts: Cuts | None) -> None:
        self._revision += cuts is not self.cuts
        self.cuts = cuts

    @property
    def revision(self) -> int:
        return self._revision

    @property
    def capabilities(self) -> frozenset[str]:
        return self.offers() if self.cuts is None else self.offers() - {"lifted"}

    def lifted(self) -> Lifted:
        n, upsilon = self.instance.n, np.exp(self.log_upsilon)
        return Lifted(self.C * upsilon * upsilon[:, None] - np.eye(n), -2 * self.log_upsilon, self.conflicts)

    def declare(self, x: Expression) -> Declaration:
        lifted = self.lifted()
        return self.declare_with(x, (lifted.weights + lifted.weights.T) / 2, lifted.linear)

    def declare_with(self, x: Expression, weights: Expression, linear: Expression) -> Declaration:
        """The model, with the terms of `lifted` as numbers or as parameters."""
        import cvxpy as cp

        n, s, X = self.instance.n, self.instance.s, self.X
        # On the face, the rows of fixed variables and of one free one follow from the rest, so the cone omits them.
        kept, fixed = self.region.free[:-1], np.flatnonzero(self.region.state != FREE)
        W = cp.bmat([[np.ones((1, 1)), cp.reshape(x, (1, n), order="C")], [cp.reshape(x, (n, 1), order="C"), X]])
        inside = np.append(0, kept + 1)
        cone = W[inside][:, inside] >> 0
        known = [X[i] == self.region.lower[i] * x for i in fixed]
        diagonal = cp.diag(X) == x
        zeros = [X[self.conflicts[:, 0], self.conflicts[:, 1]] == 0] if len(self.conflicts) else []
        cuts = [] if self.cuts is None else [self.cuts.rows @ cp.vec(W, order="C") <= 0]

        def read() -> dict[str, object]:
            slack = np.zeros((n, n))
            slack[np.ix_(kept, kept)] = np.atleast_2d(cone.dual_value)[1:, 1:]
            return {"X": X.value, "slack": slack} | ({"cut_prices": cuts[0].dual_value} if cuts else {})

        objective = cp.log_det(cp.multiply(weights, X) + np.eye(n)) + linear @ x + self.offset
        return Declaration(
            objective, [cone, diagonal, cp.sum(X, axis=1) == s * x, *known, *zeros], read=read, cuts=cuts
        )

    def inverse_factor(self, point: Point) -> Matrix:
        if "inside" in point.extras:
            return linalg.inverse_factor(point.extras["inside"])
        return linalg.inverse_factor(self.lifted().weights * point.extras["X"] + np.eye(self.instance.n))

    def value(self, point: Point) -> float:
        try:
            R = self.inverse_factor(point)
        except (np.linalg.LinAlgError, KeyError):
            return -np.inf
        return self.offset - 2 * float(np.log(np.diagonal(R)).sum() + self.log_upsilon @ point.x)

    def is_feasible(self, point: Point) -> bool:
        x, X = point.x, point.extras.get("X")
        if X is None:
            return False
        W, s = moments(x, X), self.instance.s
        misses = [np.abs(np.diagonal(X) - x), np.abs(X.sum(axis=1) / s - x), -np.linalg.eigvalsh(W)]
        misses.append(np.abs(X[self.conflicts[:, 0], self.conflicts[:, 1]]))
        if self.cuts is not None:
            misses.append(self.cuts.rows @ W.ravel() / np.maximum(abs(self.cuts.rows).sum(axis=1), 1e-300))
        if "inside" in point.extras:
            weights = self.lifted().weights
            units = np.sqrt(2 + np.diagonal(weights))
            misses.append(np.abs(point.extras["inside"] - weights * X - np.eye(len(x))) / units / units[:, None])
        return max(float(miss.max(initial=0)) for miss in misses) <= tolerances.CONVERGED_GAP

    def cut_prices(self, point: Point) -> Vector:
        """Nonnegative multipliers of the cuts: the solver's, or zeros."""
        count = 0 if self.cuts is None else self.cuts.rows.shape[0]
        prices: Vector = np.maximum(np.nan_to_num(point.extras.get("cut_prices", np.zeros(count))), 0)
        return prices

    def majorant(self, point: Point) -> Majorant:
        """Linearise ldet, make the resulting quadratic in x concave on sum x = s, and linearise that too."""
        n, s, lifted = self.instance.n, self.instance.s, self.lifted()
        try:
            R = self.inverse_factor(point)
        except (np.linalg.LinAlgError, KeyError):
            return Majorant.flat(np.inf, n)
        Theta = R.T @ R
        quadratic = Theta * lifted.weights
        constant = self.offset - 2 * float(np.log(np.diagonal(R)).sum()) - n + float(np.trace(Theta))

        size = float(np.linalg.norm(np.abs(R.T) @ np.abs(R) * lifted.weights))
        constant += tolerances.roundoff(n, s * size + float(np.trace(Theta)))

        if self.cuts is not None:
            prices = self.cut_prices(point)
            charged, size = self.cuts.combined(prices)
            quadratic, lifted = quadratic - charged[1:, 1:], replace(lifted, linear=lifted.linear - 2 * charged[0, 1:])
            constant += tolerances.roundoff(n + len(prices), size) + tolerances.ROW_SLACK * size - float(charged[0, 0])

        free, chosen = self.region.free, self.region.lower
        constant += float(chosen @ (quadratic @ chosen + lifted.linear))
        if not len(free):
            return Majorant.flat(constant, n)
        loose = np.eye(n, dtype=bool)
        loose[self.conflicts[:, 0], self.conflicts[:, 1]] = loose[self.conflicts[:, 1], self.conflicts[:, 0]] = True
        block = np.ix_(free, free)
        above = _quadratic_majorant(
            quadratic[block], point.extras["slack"][block], loose[block], point.x[free], self.region.left
        )
        linear = (2 * quadratic @ chosen + lifted.linear)[free]
        return Majorant(constant + above.constant, above.scores + linear).embedded(free, n)

    def dual(self, point: Point) -> dict[str, object]:
        R = self.inverse_factor(point)
        cuts = {} if self.cuts is None else {"cuts": self.cut_prices(point)}
        return {"Theta": R.T @ R, "slack": point.extras["slack"], "X": point.extras["X"], **cuts}

    def cone_orders(self) -> list[int]:
        return [2 * self.instance.n, self.instance.n]


def _quadratic_majorant(quadratic: Matrix, slack: Matrix, loose: Flags, x: Vector, count: int) -> Majorant:
    """A majorant of x'Qx over 0/1 points with that count, tight near x if the slack matrix is the right one."""
    n = len(x)
    # x_i^2 = x_i, and conflicting pairs vanish, so the `loose` entries are ours to choose. They are set to
    # cancel the slack matrix, up to terms v 1' + 1 v' that are linear where the count is fixed.
    mismatch, tied = quadratic + slack, (~loose).astype(float)
    v = np.linalg.lstsq(np.diag(tied.sum(axis=1)) + tied, (mismatch * tied).sum(axis=1))[0]
    concave = quadratic - np.where(loose, mismatch - v - v[:, None], 0)
    concave = (concave + concave.T) / 2
    centred = concave - concave.mean(axis=0) - concave.mean(axis=1)[:, None] + concave.mean()
    rounding = tolerances.roundoff(n, float(np.linalg.norm(concave)))
    concave -= (max(float(np.linalg.eigvalsh(centred)[-1]), 0.0) + rounding) * np.eye(n)
    x = x + (count - x.sum()) / n
    scores = 2 * concave @ x + np.diagonal(quadratic) - np.diagonal(concave)
    return Majorant(n * rounding - float(x @ concave @ x), scores)
