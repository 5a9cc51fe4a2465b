"""The step that rests on the factorization bound."""

import numpy as np

from mespmodels.proofs.checker.entries import EPS, Array
from mespmodels.proofs.checker.fields import Fields
from mespmodels.proofs.checker.nodes import Bounds, Majorant, Node, Reduction, Size
from mespmodels.proofs.checker.rows import Priced


class Factorization(Priced):
    def __init__(self, line: Fields, size: Size) -> None:
        super().__init__(line, size)
        self._x, self._kappa = line.hints("x", size.free), max(line.number("kappa"), 0.0)

    def bounds(self, mesp: Reduction, state: Array) -> Bounds:
        node = mesp.node(state, mesp.padding)
        return mesp.bounds(factorization(node, self._x, self._kappa, *self.prices(mesp, state)), state)


def factorization(node: Node, x: Array, kappa: float, constant: float, prices: Array) -> Majorant:
    """The augmented factorization bound at the point x, with each variable at its best scale."""
    S, m, t = node.S, len(node.S), node.left
    if kappa:
        kappa = max(0.0, min(kappa, float(np.linalg.eigvalsh(S)[0]) - EPS * m * float(np.linalg.norm(S))))
    support = np.flatnonzero(x > 0)
    rows = (S[support] - kappa * (support[:, None] == np.arange(m))) * np.sqrt(x[support, None])
    values, vectors = np.linalg.eigh(rows[:, support] * np.sqrt(x[support]))
    values = np.append(np.maximum(values[::-1], 0), np.zeros(t))
    levels = values[::-1].cumsum()[::-1][:t] / np.arange(t, 0, -1)
    delta = max(float(levels.min()) + kappa, EPS * (values[0] + kappa), 1e-300)
    above = int(np.count_nonzero(values[: t - 1] + kappa > delta))
    leading = values[:above] + kappa
    explained = (vectors[:, ::-1][:, :above] * np.sqrt((1 - delta / leading) / values[:above])).T @ rows
    lengths = np.maximum((np.diagonal(S) * (1 + EPS * len(support)) - (explained**2).sum(axis=0)) / delta, 1e-300)
    scores = np.where((lengths < 1) | (kappa == 0), 1 + np.log(lengths), lengths) - kappa / delta
    rounding = EPS * len(support) * (leading.sum() / delta + t)
    constant += node.offset + (np.log(leading) + kappa / leading).sum() + (t - above) * (np.log(delta) + kappa / delta)
    return Majorant(constant - t + rounding if rounding < 0.1 else np.inf, scores + prices)
