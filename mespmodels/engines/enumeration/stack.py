"""One node's enumeration, which can be left at any point."""

from dataclasses import dataclass
from math import exp, lgamma

import numpy as np

from mespmodels.engines.base import Context, Node, Verdict
from mespmodels.engines.common.side_rows import SideRows
from mespmodels.engines.enumeration import ratios
from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import IN, OUT, Indices, Matrix, State

SLICE = 0.05  # nominal seconds of search before the driver gets control back
SETUP_WORK, OFFER_WORK = 3e-4, 2e-4
STACK_ENTRIES = 25_000_000
UNDER_WAY = "enumerate"  # the warm start of a node that is left over from a slice


@dataclass(frozen=True)
class Pair:
    """A node's objective: offset + ldet first[S,S] - ldet second[S,S], over `left` of `names`; or + with `product`."""

    first: Matrix
    second: Matrix
    offset: float
    names: Indices
    left: int
    twins: Indices  # places that share a number are never chosen together
    product: bool = False


def enumeration_work(free: int, left: int) -> float:
    """Nominal seconds to go through a node's subsets; inf if the stack would not fit."""
    if 2 * max(left - 1, 1) * free**2 > STACK_ENTRIES:
        return np.inf
    subsets = exp(min(lgamma(free + 1) - lgamma(left + 1) - lgamma(free - left + 1), 500.0))
    # Summed over the levels, the rows and entries of all triangles are binomial coefficients too.
    rows, entries = subsets * left / (free - left + 1), subsets * (free + 1) / (free - left + 1)
    rows *= (free + 1) / (free - left + 2)
    return SETUP_WORK + 3e-8 * free**2 + 1e-9 * (ratios.ROW_WORK * rows + ratios.ENTRY_WORK * entries)


class Stack:
    """The kernel's stack for one node."""

    def __init__(self, pair: Pair, rows: SideRows, state: State) -> None:
        self._pair, self._names, self._state = pair, pair.names, state
        m, left = len(pair.names), pair.left
        self._covariances, self._variances = np.empty((max(left - 1, 1), 2, m, m)), np.empty((left, 2, m))
        self._covariances[0] = pair.first, pair.second
        self._variances[0] = np.diagonal(self._covariances[0], axis1=1, axis2=2)
        self._cursors, self._ratios, self._twins = np.full(left, m, np.intp), np.ones(left), pair.twins
        # With the count fixed, a row can be shifted until no entry is negative.
        _, entries, room = rows.binding(state, self._names, 200_000)
        floors = entries.min(axis=1)
        self._uses, self._slack = np.ascontiguousarray(entries.T - floors), np.empty((left + 1, len(room)))
        self._slack[0] = room - floors * left + tolerances.roundoff(m, 1.0) * np.abs(entries).sum(axis=1)
        self._depth, self.work = 0, SETUP_WORK + 3e-8 * m**2

    def advance(self, context: Context) -> Verdict:
        """Search for one slice."""
        budget = self.work + min(SLICE, max(context.allowance, 3 * self.work))
        stack = self._covariances, self._variances, self._cursors, self._ratios, self._twins, self._uses, self._slack
        nodes = 0
        while True:
            target = exp(min(context.cutoff - self._pair.offset, 700.0))
            limits = target, 1e9 * (budget - self.work)
            outcome, self._depth, work, searched = ratios.search(*stack, self._depth, *limits, self._pair.product)
            self.work, nodes = self.work + 1e-9 * work, nodes + searched
            if outcome != ratios.FOUND:
                break
            context.offer(np.flatnonzero(self._after(len(self._cursors), 0).state == IN))
            self.work += OFFER_WORK
        parts = [self._after(depth, self._cursors[depth]) for depth in range(self._depth + 1)]
        if outcome == ratios.DOUBT:
            parts.append(self._after(self._depth + 1, self._cursors[self._depth]))
        return Verdict(np.inf if parts else context.cutoff, parts=parts or None, work=self.work, inner_nodes=nodes)

    def _after(self, choices: int, candidates: int) -> Node:
        state = self._state.copy()
        state[self._names[candidates:]] = OUT
        state[self._names[self._cursors[:choices]]] = IN
        return Node(state, np.inf, UNDER_WAY)
