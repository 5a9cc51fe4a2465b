"""Compiled enumeration for remote sampling, at the nodes where it is quicker than a relaxation."""

from collections.abc import Callable
from dataclasses import replace
from math import exp

import numpy as np

from mespmodels.engines.base import Context, Engine, Node, Verdict, Warm, fixes_much
from mespmodels.engines.common.side_rows import SideRows
from mespmodels.engines.enumeration.stack import UNDER_WAY, Pair, Stack, enumeration_work
from mespmodels.formulations.core.arrays import FREE, IN, State
from mespmodels.formulations.instances.information import Information

FEW_NODES = 3.0  # a search that costs no more than so many bounds is not worth bounding
STAKE = 8.0  # a node is enumerated only for so many times the work so far, in case that guess is wrong
FALL = 0.35  # a hopeful guess at how far the bound falls while the nodes grow e-fold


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
            pencil, names = self._instance.pencil(state)
        except np.linalg.LinAlgError:  # the chosen variables' value is in doubt
            return None
        assert pencil.denominator is not None
        pair = Pair(pencil.numerator, pencil.denominator, pencil.offset, names, pencil.t, self._instance.twins[names])
        return Stack(pair, self._rows, state).advance(context)
