"""The step that rests on doubly scaled linx."""

from dataclasses import dataclass

import numpy as np

from mespmodels.proofs.checker.data import IN
from mespmodels.proofs.checker.entries import EPS, Array
from mespmodels.proofs.checker.fields import Fields
from mespmodels.proofs.checker.nodes import Bounds, Majorant, Node, Reduction, Size, best_sum, forward_substitution
from mespmodels.proofs.checker.rows import Priced


class Scales:
    """The scale of S, and a weight for each column of [S, I]."""

    def __init__(self, line: Fields, size: Size) -> None:
        self.unit, self.weights = line.number("unit", 1e-300), np.exp(line.packed("log_weights", 2 * size.free))


class Hadamard(Priced):
    def __init__(self, line: Fields, size: Size) -> None:
        super().__init__(line, size)
        self._scales = Scales(line, size)

    def bounds(self, mesp: Reduction, state: Array) -> Bounds:
        return mesp.bounds(hadamard(mesp.node(state, mesp.padding), self._scales, *self.prices(mesp, state)), state)


@dataclass(frozen=True)
class Whitened:
    """The columns of R[S, I]. A subset is worth `constant` plus the log volume of those that it picks."""

    units: Array
    lengths: Array
    weights: Array
    constant: float
    noise: float  # the columns' relative rounding errors, summed


def whiten(node: Node, scales: Scales) -> Whitened | None:
    """None where rounding would swamp the columns."""
    m, unit, weights = len(node.S), scales.unit, scales.weights
    columns = np.hstack([node.S * unit, np.eye(m)])
    upper = np.asarray(np.linalg.qr((columns * np.sqrt(weights)).T, mode="r"))
    # R multiplies from the left, so it is solved for by rows. By columns, it whitens a singular S far less exactly.
    R = np.tril(forward_substitution(upper[::-1, ::-1], np.eye(m))[::-1, ::-1].T)
    images = R @ columns
    lengths = np.linalg.norm(images, axis=0)
    noise = EPS * m * float((1 + lengths[m:] @ np.abs(columns[:, :m]) / lengths[:m]).sum())
    if not (noise < 0.1 and 1e-150 < lengths.min() <= lengths.max() < 1e150):
        return None
    constant = node.offset - node.left * np.log(unit) - np.log(np.abs(np.diagonal(R))).sum()
    return Whitened(images / lengths, lengths, weights, float(constant), noise) if np.isfinite(constant) else None


def hadamard(node: Node, scales: Scales, constant: float, prices: Array) -> Majorant:
    """|det| is at most the product of the lengths of the columns of R[S, I], over |det R|, for any R."""
    if (whitened := whiten(node, scales)) is None:
        return Majorant(np.inf, prices)
    m, units, lengths, weights, noise = len(node.S), whitened.units, whitened.lengths, whitened.weights, whitened.noise
    logs = np.log(lengths)
    constant += whitened.constant + logs[m:].sum() + noise
    scores = logs[:m] - logs[m:] + prices

    def probe(place: int, side: int) -> float:
        """Project away the column that is taken, then stretch along the one that is dropped by any amount."""
        taken, dropped = (place, m + place) if side == IN else (m + place, place)
        along, across = units[:, taken] @ units, units[:, dropped] @ units
        share, apart = weights[dropped] * lengths[dropped] ** 2, max(1 - along[dropped] ** 2, 0.0)
        stretches = share / max(1 - share * apart, 1e-4) * 0.65 ** np.arange(5)
        rounding = 4 * noise * (1 + stretches)
        changes = (
            np.log(1 + rounding[:, None] - along**2 + np.outer(stretches, (across - along[dropped] * along) ** 2)) / 2
        )
        changes[:, [taken, dropped]] = 0
        rests = [best_sum(scores + change[:m] - change[m:], node.left, place, side) for change in changes]
        return float(constant + (rounding - np.log1p(stretches * apart) / 2 + changes[:, m:].sum(axis=1) + rests).min())

    return Majorant(constant, scores, probe)
