"""Steps that rest on the side constraints."""

import numpy as np

from mespmodels.proofs.checker.data import FREE, IN, OUT
from mespmodels.proofs.checker.entries import EPS, Array
from mespmodels.proofs.checker.fields import Fields
from mespmodels.proofs.checker.nodes import Bounds, Evidence, Reduction, Size, best_sum, uniform


class Priced(Evidence):
    """A step with multipliers pi for some of the rows."""

    def __init__(self, line: Fields, size: Size) -> None:
        self._rows = line.indices("rows", size.rows)
        self._pi = np.maximum(line.hints("multipliers", len(self._rows)), 0)

    def prices(self, mesp: Reduction, state: Array) -> tuple[float, Array]:
        """The Lagrangian term pi'(b - Ax), which no feasible subset makes negative, over the free variables."""
        A, b, pi = mesp.A[self._rows], mesp.b[self._rows], self._pi
        # Products that underflow have no relative accuracy, and could turn the term's sign.
        rounding = EPS * (len(pi) + mesp.s) * float(pi @ (np.abs(b) + np.abs(A).sum(axis=1))) + 1e-300
        return float(pi @ (b - A[:, state == IN].sum(axis=1))) + rounding, -pi @ A[:, state == FREE]


class Refutation(Priced):
    def bounds(self, mesp: Reduction, state: Array) -> Bounds:
        constant, scores = self.prices(mesp, state)
        return uniform(-np.inf if constant + best_sum(scores, mesp.left(state)) < 0 else np.inf)


class Propagation(Evidence):
    def bounds(self, mesp: Reduction, state: Array) -> Bounds:
        if (implied := propagated(mesp, state)) is None:
            return uniform(-np.inf)
        ruled = implied[state == FREE]
        return lambda place, side: -np.inf if place >= 0 and ruled[place] == 1 - side else np.inf


def propagated(mesp: Reduction, state: Array) -> Array | None:
    """The state with all that single rows imply, or None if they cannot be met."""
    state = state.copy()
    while True:
        free, left = np.flatnonzero(state == FREE), mesp.left(state)
        if not 0 <= left <= len(free):
            return None
        rows, edge = mesp.A[:, free], np.full((len(mesp.b), 1), np.inf)
        ranked = np.hstack([-edge, np.sort(rows, axis=1), edge])
        room = (mesp.b - mesp.A[:, state == IN].sum(axis=1) - ranked[:, 1 : left + 1].sum(axis=1))[:, None]
        out, into = (
            (rows - ranked[:, [left]] > room).any(axis=0),
            (ranked[:, [left + 1]] - rows > room).any(axis=0),
        )
        if (room < 0).any() or (out & into).any():
            return None
        if not (out | into).any():
            return state
        state[free[out]], state[free[into]] = OUT, IN
