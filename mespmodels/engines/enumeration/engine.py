"""Compiled enumeration for remote sampling, at the nodes where it is quicker than a relaxation."""

from collections.abc import Callable
from dataclasses import replace
from math import exp, lgamma

import numpy as np

from mespmodels.engines.base import Context, Engine, Node, Verdict, Warm, fixes_much
from mespmodels.engines.common.side_rows import SideRows
from mespmodels.engines.enumeration import ratios
from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import FREE, IN, OUT, State
from mespmodels.formulations.instances.information import Information

SLICE = 0.05  # nominal seconds of search before the driver gets control back
SETUP_WORK, OFFER_WORK = 3e-4, 2e-4
STACK_ENTRIES = 25_000_000
FEW_NODES = 3.0  # a search that costs no more than so many bounds is not worth bounding
STAKE = 8.0  # a node is enumerated only for so many times the work so far, in case that guess is wrong
FALL = 0.35  # a hopeful guess at how far the bound falls while the nodes grow e-fold
UNDER_WAY = "enumerate"  # the warm start of a node that is left over from a slice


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
    """The kernel's stack for one node. Raises LinAlgError where the chosen variables' value is in doubt."""

    def __init__(self, instance: Information, rows: SideRows, state: State) -> None:
        (pencil, self._names), self._state = instance.pencil(state), state
        assert pencil.denominator is not None
        m, left, self._offset = pencil.n, pencil.t, pencil.offset
        self._covariances, self._variances = np.empty((max(left - 1, 1), 2, m, m)), np.empty((left, 2, m))
        self._covariances[0] = pencil.numerator, pencil.denominator
        self._variances[0] = np.diagonal(self._covariances[0], axis1=1, axis2=2)
        self._cursors, self._ratios, self._twins = np.full(left, m, np.intp), np.ones(left), instance.twins[self._names]
        # With the count fixed, a row can be shifted until no entry is negative.
        _, entries, room = rows.binding(state, self._names, 200_000)
        floors = entries.min(axis=1)
        self._uses, self._slack = np.ascontiguousarray(entries.T - floors), np.empty((left + 1, len(room)))
        self._slack[0] = room - floors * left + tolerances.roundoff(m, 1.0) * np.abs(entries).sum(axis=1)
        self._depth, self.work = 0, SETUP_WORK + 3e-8 * m**2

    def advance(self, budget: float, context: Context) -> list[Node]:
        """Search until `work` reaches the budget. Returns nodes that cover what is left."""
        stack = self._covariances, self._variances, self._cursors, self._ratios, self._twins, self._uses, self._slack
        while True:
            target = exp(min(context.cutoff - self._offset, 700.0))
            outcome, self._depth, work = ratios.search(*stack, self._depth, target, 1e9 * (budget - self.work))
            self.work += 1e-9 * work
            if outcome != ratios.FOUND:
                break
            context.offer(np.flatnonzero(self._after(len(self._cursors), 0).state == IN))
            self.work += OFFER_WORK
        parts = [self._after(depth, self._cursors[depth]) for depth in range(self._depth + 1)]
        if outcome == ratios.DOUBT:
            parts.append(self._after(self._depth + 1, self._cursors[self._depth]))
        return parts

    def _after(self, choices: int, candidates: int) -> Node:
        state = self._state.copy()
        state[self._names[candidates:]] = OUT
        state[self._names[self._cursors[:choices]]] = IN
        return Node(state, np.inf, UNDER_WAY)


class Enumerating(Engine):
    """Enumerates each node where that is surely quicker than branching on the relaxation, or `always`.

    Enumeration's work is known beforehand, so the choice is made node by node, and costs no trial.
    """

    def __init__(
        self, instance: Information, relaxation: Engine, node_work: Callable[[int, int], float], *, always: bool
    ) -> None:
        self._node_work = node_work
        self._instance, self._relaxation, self._always = instance, relaxation, always
        self._rows, self._work = SideRows(instance.region), 0.0

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        verdict = self._examine(state, warm, context)
        self._work += verdict.work
        return verdict

    def _examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        if (screened := self._without_repeats(state)) is not None:
            return replace(screened, warm=warm)
        names = np.flatnonzero(state == FREE)
        left = self._instance.s - int(np.count_nonzero(state == IN))
        work, begun, warm = enumeration_work(len(names), left), warm == UNDER_WAY, None if warm == UNDER_WAY else warm
        quick = begun or self._always or work < FEW_NODES * self._node_work(len(names), left)
        if quick and work < np.inf and (verdict := self._enumerated(state, context)) is not None:
            return verdict
        twins = self._instance.twins[names]
        if len(repeated := names[np.bincount(twins)[twins] > 1]):
            return Verdict(np.inf, branch=int(repeated[0]), warm=warm)  # no relaxation exists while both are free
        verdict = self._relaxation.examine(state, warm, context)
        branching = self._node_work(len(names), left) * exp(min((verdict.bound - context.cutoff) / FALL, 500.0))
        worthwhile = min(branching, STAKE * (self._work + verdict.work), context.seconds_left())
        settled = verdict.bound <= context.cutoff or fixes_much(verdict, state, context.cutoff)
        if work < worthwhile and not (settled or quick):
            return replace(verdict, parts=[Node(state, np.inf, UNDER_WAY)])
        return verdict

    def _without_repeats(self, state: State) -> Verdict | None:
        """Rules out constants, and the twins of chosen variables."""
        twins = self._instance.twins
        taken = np.append(twins[state == IN], -1)
        if len(np.unique(taken)) < len(taken):
            return Verdict(-np.inf)
        singular = np.isin(twins, taken) & (state == FREE)
        if not singular.any():
            return None
        return Verdict(np.inf, np.array([np.full(len(state), np.inf), np.where(singular, -np.inf, np.inf)]))

    def _enumerated(self, state: State, context: Context) -> Verdict | None:
        try:
            stack = Stack(self._instance, self._rows, state)
        except np.linalg.LinAlgError:
            return None
        parts = stack.advance(stack.work + SLICE, context)
        return Verdict(np.inf, parts=parts, work=stack.work) if parts else Verdict(context.cutoff, work=stack.work)
