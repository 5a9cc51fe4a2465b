"""The depth-first search under one recursion."""

from collections.abc import Generator
from typing import Protocol

import numpy as np

from mespmodels.engines.window.kernels import descent
from mespmodels.engines.window.kernels.descent import COLUMN, FINISHED, FOUND, MARKS, PREFIX, PRODUCTS
from mespmodels.engines.window.recursions import CALL_WORK, Recursion
from mespmodels.formulations.core.arrays import Flags

OFFER_WORK = 1e-4


class Judge(Protocol):
    nodes: int  # that the searches for it have made

    @property
    def cutoff(self) -> float: ...

    def consider(self, chosen: Flags) -> None:
        """Score a subset, given over the variables as they stood before any reordering."""


def descend(recursion: Recursion, judge: Judge, budget: float) -> Generator[float, None, bool]:
    """Hand the judge every subset that may beat its cutoff. False if the budget ran out first."""
    columns, m = recursion.columns, recursion.columns.m
    grams, (uses, room, margin) = columns.grams, columns.uses
    slack, variances = np.empty((m + 2, len(room))), np.empty((len(grams), 2 * m, m + 1))
    slack[0], slack[-1], variances[:, :, 0] = room, 2 * margin, np.diagonal(grams, axis1=1, axis2=2)
    marks, products = np.zeros((m + 1, MARKS), np.intp), np.empty((m + 1, PRODUCTS))
    products[0, PREFIX] = 1.0
    stack = np.empty((len(grams), 2 * m, m)), variances, np.empty((len(grams), m)), marks, products
    rows, step = (columns.left, uses, slack, recursion.prices[1:]), 0
    while budget > 0:
        limits = recursion.threshold(judge.cutoff), 1e9 * min(budget, CALL_WORK)
        guide = recursion.guide, recursion.weights
        outcome, step, work, nodes = descent.descend(grams, guide, rows, stack, step, limits)
        judge.nodes += nodes
        work = 1e-9 * work + 1e-5
        if outcome == FOUND:
            chosen = np.empty(m, dtype=bool)
            chosen[columns.places] = marks[:m, COLUMN] & 1
            before = judge.cutoff
            judge.consider(chosen)
            work += OFFER_WORK + 1e-11 * columns.left**3
            budget += work * (judge.cutoff > before)
        budget -= work
        yield work
        if outcome == FINISHED:
            return True
    return False
