"""The engine for the window bound: linx whitens a node, and a ladder of windows then settles it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import exp
from typing import Protocol

import numpy as np

from mespmodels.engines.base import MEMORY, Context, Engine, Entrant, Verdict, Warm, Witness, fixes_much
from mespmodels.engines.common.side_rows import SideRows
from mespmodels.engines.linx.columns import Whitening
from mespmodels.engines.linx.engine import linx_step_work
from mespmodels.engines.strategy import Strategy
from mespmodels.engines.window.ladder import GRAM_COPIES, Finding, Ladder, whitening_work
from mespmodels.formulations.core.arrays import FREE, IN, Flags, State
from mespmodels.formulations.core.memory import free_memory
from mespmodels.formulations.core.region import Region

SLICE = 0.05  # nominal seconds before the driver gets control back
ROW_ENTRIES = 200_000
FEWEST_FREE, MOST_FREE = 5, 2500
RESOLUTION = 0.01  # of a table's products; linx, in double precision, is better on narrower gaps


class Whitener(Protocol):
    """An engine whose warm start whitens its node."""

    def solve(self, state: State, warm: Warm, context: Context, patience: float = ...) -> Verdict: ...

    def whitening(self, state: State, warm: Warm) -> Whitening: ...


@dataclass(eq=False)
class _Judge:
    state: State
    context: Context
    nodes: int = 0

    @property
    def cutoff(self) -> float:
        return self.context.cutoff

    def consider(self, chosen: Flags) -> None:
        members = self.state == IN
        members[self.state == FREE] = chosen
        self.context.offer(np.flatnonzero(members))


class _Climb:
    """A ladder under way, and what its verdicts need."""

    def __init__(self, judge: _Judge, ladder: Ladder, opening: Verdict, witness: Witness | None) -> None:
        self.judge, self.ladder, self.opening, self.witness = judge, ladder, opening, witness
        self.steps = ladder.climb()
        self.reported_work = -opening.work

    def outlook(self, bound: float, cutoff: float) -> float | None:
        """From the gap at the first table, and the share of linx's gap that this is."""
        if cutoff == -np.inf:
            return None
        if self.ladder.first_bound is None:  # the bound is still linx's, which says nothing of this engine
            return 2 * (self.opening.work + self.ladder.work)
        gap, m = max(self.ladder.first_bound - cutoff, 1e-9), np.count_nonzero(self.judge.state == FREE)
        kept = gap / max(self.opening.bound - cutoff, 1e-9)
        # Fitted to fields of several kernels and shapes, real data and Wishart matrices; good to a factor of three.
        work = m**1.5 * exp(min(-12.4 + 1.6 * gap**0.75 + 8.5 * kept, 500.0))
        return float(self.ladder.work + max(work, self.ladder.work) * np.clip((bound - cutoff) / gap, 0, 1) ** 0.5)


def window_entrant(region: Region, whitener: Callable[[], Whitener], strategy: Strategy) -> Entrant:
    def first_work(free: int, left: int) -> float:
        return 3 * linx_step_work(free) + 2 * whitening_work(free) + 3e-3 if _fits(free, strategy.memory) else np.inf

    def build(_: State) -> Engine:
        return WindowEngine(region, whitener(), memory=strategy.memory, proving=strategy.proving)

    return Entrant("branch and bound: window", build, first_work)


def _fits(free: int, memory: float) -> bool:
    return FEWEST_FREE <= free <= MOST_FREE and GRAM_COPIES * 8 * (2 * free) ** 2 < memory


class WindowEngine(Engine):
    def __init__(self, region: Region, whitener: Whitener, *, memory: float = MEMORY, proving: bool = False) -> None:
        self._s, self._rows, self._whitener = region.s, SideRows(region), whitener
        self._memory, self._proving = memory, proving
        self._climb: _Climb | None = None

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        if (verdict := self._begin(state, warm, context)) is not None:
            return verdict
        climb = self._climb
        assert climb is not None
        verdict = self._advance(context, min(SLICE, context.allowance))
        verdict.inner_nodes, climb.judge.nodes = climb.judge.nodes, 0
        if verdict.unfinished and context.highest_open == -np.inf:
            verdict.outlook = climb.outlook(verdict.bound, context.cutoff)
        return verdict

    def _begin(self, state: State, warm: Warm, context: Context) -> Verdict | None:
        """Make this the node being climbed, or else give linx's verdict on it."""
        if self._climb is not None and np.array_equal(self._climb.judge.state, state):
            return None
        self._climb = None
        opening, free = self._whitener.solve(state, warm, context), np.flatnonzero(state == FREE)
        if (
            opening.forced is None
            or opening.bound - context.cutoff < RESOLUTION
            or fixes_much(opening, state, context.cutoff)
        ):
            return opening
        memory = min(self._memory, 0.7 * free_memory()) if len(free) > 20 else self._memory
        if not _fits(len(free), memory) or context.seconds_left() < whitening_work(len(free)):
            return opening
        whitening = self._whitener.whitening(state, opening.warm)
        numbers, rows, room = self._rows.binding(state, free, ROW_ENTRIES)
        columns = whitening.columns(self._s - int(np.count_nonzero(state == IN)), rows, room, context.expired)
        if columns is None:
            return opening
        judge, prices = _Judge(state.copy(), context), whitening.prices(numbers)
        ladder = Ladder(columns, prices, judge, memory, self._proving)
        witness = {"kind": "window", "unit": whitening.unit, "log_weights": whitening.log_weights[0], "rows": numbers}
        self._climb = _Climb(judge, ladder, opening, witness if self._proving else None)
        return None

    def _advance(self, context: Context, budget: float) -> Verdict:
        climb = self._climb
        assert climb is not None
        ladder, climb.judge.context = climb.ladder, context
        stop, path, unfinished = ladder.work + budget, ladder.path, False
        for _ in climb.steps:
            # A new path is worth the heuristics' attention, unless it came cheaper than they would.
            news = ladder.path is not path and ladder.work - climb.reported_work > SLICE / 5
            # Before its first table a short turn has shown nothing.
            spent = ladder.work >= stop and (
                ladder.first_bound is not None or ladder.work - climb.reported_work > SLICE
            )
            if ladder.settled or spent or news or context.expired():
                unfinished = not ladder.settled
                break
        work, climb.reported_work = ladder.work - climb.reported_work, ladder.work
        best, opening = ladder.best, climb.opening
        verdict = Verdict(best.bound, branch=opening.branch, warm=opening.warm, work=work, unfinished=unfinished)
        if not unfinished:
            self._climb = None
        if best.bound >= opening.bound and not ladder.settled:
            return replace(opening, work=work, unfinished=unfinished, forced=None if unfinished else opening.forced)
        if ladder.path is not None and opening.x is not None:
            verdict.x = opening.x / 10
            verdict.x[climb.judge.state == FREE] += 0.9 * ladder.path
        if climb.witness is not None:
            verdict.witness = climb.witness | _described(best)
        return verdict


def _described(finding: Finding) -> Witness:
    stages = [{"drops": drops.tolist(), "prices": prices.tolist()} for drops, prices in finding.stages]
    return {"order": finding.order, "stages": stages, "bound": repr(float(finding.bound))}
