"""The window bound at one width: over every pattern in a table, or over the open ones in a diagram.

Long computations are generators of the nominal seconds that they spend, so that a caller can pause them.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator
from math import exp, log

import numpy as np

from mespmodels.engines.linx.columns import Columns
from mespmodels.engines.window.kernels import diagrams, tables
from mespmodels.engines.window.sweep import Windows
from mespmodels.formulations.core.arrays import Matrix, Vector

CALL_WORK = 0.02
TERM_WORK, PATTERN_WORK, STEP_WORK = 1.5e-9, 2e-10, 2e-6
STATE_WORK, STATE_PASS_WORK, LAYER_WORK = 2.5e-8, 3e-9, 1.2e-5
TERM_BYTES, AHEAD_BYTES, STATE_BYTES = 8, 2, 20
ROLLING_BYTES = 16  # for each pattern: two steps' products and one step's terms
LAYER_BYTES = 110  # for each state of the one layer that is being extended
STATES_A_CALL = 200_000
_HALVED_ONE = 0x3F80


class Recursion(ABC):
    """A feasible subset is worth at most `base` plus half the log of the product of its terms and `weights`."""

    guide: diagrams.Guide
    bytes: int

    def __init__(self, columns: Columns, windows: Windows) -> None:
        self.columns, self.windows, self.width = columns, windows, windows.held.shape[1] - 1
        self.prices: Vector = np.zeros(0)
        self.weights: Matrix = np.zeros((0, 2))
        self.base = self.bound = np.inf
        self._largest = np.ones(columns.m + 1)

    def evaluate(self, prices: Vector) -> Iterator[float]:
        with np.errstate(all="ignore"):
            weights, base = self.columns.weights(prices)
        if not np.isfinite(base):  # a product that is no number would fail every test, and so prune everything
            weights, base = self.columns.weights(prices := np.zeros(len(prices)))
        self.prices, self.weights = prices, weights
        yield from self._recur()
        self.base = base + 0.5 * float(np.log(self._largest[1:]).sum())
        self.bound = self.base + 0.5 * log(self._largest[0])

    def threshold(self, cutoff: float) -> float:
        """The product below which a subset is of no interest."""
        return exp(min(2 * (cutoff - self.base), 700.0)) if cutoff - self.base > -300 else 0.0

    @abstractmethod
    def _recur(self) -> Iterator[float]: ...

    @abstractmethod
    def best_path(self) -> Vector | None:
        """The choices that attain the bound, if they can be told."""


class Table(Recursion):
    """It keeps what fits: its terms, so that prices can be tuned; its products, so that it can guide; or nothing."""

    def __init__(self, columns: Columns, windows: Windows, *, keeps_terms: bool, guides: bool) -> None:
        super().__init__(columns, windows)
        m, count = columns.m, 1 << self.width
        self.keeps_terms, self.guides, self._fresh = keeps_terms, guides, True
        self._terms = np.empty((m if keeps_terms else 1, 2 * count), np.float32)
        self._rolling = np.zeros((2, max(count, 32)), np.float32)
        self._ahead = np.empty((m + 1 if guides else 0, count), np.uint16)
        self._ahead[m:] = _HALVED_ONE
        self.guide = windows.drops, self._ahead, np.zeros((0, 2), np.int32), np.zeros(0, np.float32)
        self.bytes = self._terms.nbytes + self._rolling.nbytes + self._ahead.nbytes

    def _recur(self) -> Iterator[float]:
        grams, windows, m = self.columns.grams, self.windows, self.columns.m
        self._rolling[m % 2] = 1
        step_work = (1 << self.width) * PATTERN_WORK + 1e-7
        step_work += self._fresh * len(grams) * ((1 << self.width) * TERM_WORK + STEP_WORK)
        stride = max(1, int(CALL_WORK / step_work))
        for last in range(m, 0, -stride):
            first = max(last - stride, 0)
            tables.recur(
                (grams, windows.held, windows.drops, windows.clashes),
                (self._terms, self._rolling, self._ahead),
                self._fresh,
                self.weights,
                self._largest,
                (last, first),
            )
            yield step_work * (last - first) + 2e-5
        self._fresh = not self.keeps_terms

    def best_path(self) -> Vector | None:
        if not self.keeps_terms:
            return None
        return tables.best_path(self.windows.drops, self._terms, self.weights, self._ahead)

    def forget_terms(self) -> None:
        self.bytes -= self._terms.nbytes
        self._terms, self.keeps_terms = np.empty((0, 0), np.float32), False


class Diagram(Recursion):
    def __init__(self, columns: Columns, windows: Windows, most_states: int) -> None:
        super().__init__(columns, windows)
        self._starts = np.zeros(columns.m + 2, np.intp)
        self._terms, self._children = np.empty((most_states, 2), np.float32), np.empty((most_states, 2), np.int32)
        self.states = 0

    def build(self, coarse: Recursion, cutoff: float, widest_layer: int) -> Generator[float, None, bool]:
        """Keep what the narrower recursion leaves above the cutoff. False if the states would be too many."""
        m, windows, starts = self.columns.m, self.windows, self._starts
        layer: diagrams.Layer = np.zeros(1, np.intp), np.ones(1), np.zeros(1, np.int32)
        guide = coarse.guide, coarse.weights, coarse.threshold(cutoff)
        for step in range(m):
            patterns, start = layer[0], self.states
            starts[step + 1] = self.states = start + len(patterns)
            if not len(patterns):
                self.states = 0
                return True
            if self.states > len(self._terms) or len(patterns) > widest_layer:
                return False
            terms, window = self._terms[start : self.states], windows.held[step, : min(step, self.width)]
            for low in range(0, len(patterns), STATES_A_CALL):
                part = slice(low, low + STATES_A_CALL)
                yield 1e-9 * diagrams.multiply_terms(self.columns.grams, window, step, patterns[part], terms[part])
            rule = step, windows.drops[step], windows.clashes[step]
            layer = diagrams.extend(guide, rule, layer, terms, self._children[start : self.states], self.states)
            yield LAYER_WORK + STATE_WORK * len(patterns)
        self._ahead = np.empty(self.states + len(layer[0]), np.float32)
        self._ahead[self.states :] = 1
        self.guide = windows.drops, np.zeros((0, 0), np.uint16), self._children, self._ahead
        self.bytes = STATE_BYTES * self.states
        self.states *= len(layer[0]) > 0
        return True

    def _recur(self) -> Iterator[float]:
        last, starts = self.columns.m, self._starts
        while last:
            first = min(int(starts[:last].searchsorted(starts[last] - CALL_WORK / STATE_PASS_WORK)), last - 1)
            diagrams.recur((starts, self._children, self._terms, self._ahead), self.weights, self._largest, last, first)
            yield STATE_PASS_WORK * float(starts[last] - starts[first]) + 2e-5
            last = first

    def best_path(self) -> Vector | None:
        return diagrams.best_path(self._children, self._terms, self.weights, self._ahead)
