"""The choice among engines: each forecasts its work on the node in hand, and the least takes the whole frontier."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mespmodels.engines.base import Contender, Context, Engine, Forecast, Verdict, Warm, fixes_much
from mespmodels.formulations.core.arrays import FREE, IN, State

REVIEW_GROWTH = 3.0  # the choice is made again whenever all work has grown so many times
TRIAL_SHARE = 0.15  # of what is at stake: the work so far, or at first twice the least forecast
CHANGE_COST = 2.0  # forecasts are rough, and a change of engine throws work away
TELLING_SHARE = 0.05  # of the work so far; an easier node says nothing of the frontier
SOON = 30.0  # times an engine's trial
FIRST_STAKE = 100.0  # nominal seconds
OUT_OF_REACH = 3000.0  # nominal seconds; beyond it, a falling bound is worth more than a faster search
_CHOICE = -1  # its place in a warm start, beside each contender's own


class Portfolio(Engine):
    """The first contender must be able to take any node, and is the first to be asked while no subset is known."""

    def __init__(self, contenders: Sequence[Contender], s: int, *, proving: bool = False) -> None:
        self._contenders, self._s, self._proving = contenders, s, proving
        self._chosen, self._work, self._review_at, self._outlook = 0, 0.0, 0.0, 0.0

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        starts = dict(warm or {})
        if (choice := starts.pop(_CHOICE, None)) is not None and not self._review_at:
            # A worker goes on with the choice made for the whole frontier, which its few nodes do not stand for.
            self._chosen, self._work, self._review_at = choice
        if self._work >= self._review_at and (context.cutoff > -np.inf or not self._work):
            verdict = self._review(state, starts, context)
        else:
            verdict = self._contenders[self._chosen].examine(state, starts.get(self._chosen), context)
            starts = {self._chosen: verdict.warm}
        self._work += verdict.work
        if self._review_at:
            starts[_CHOICE] = self._chosen, self._work, self._review_at
        return replace(verdict, warm=starts, outlook=self._outlook)

    def _review(self, state: State, starts: dict[int, Warm], context: Context) -> Verdict:
        forecasts: dict[int, Forecast] = {}
        spent = 0.0
        for k, effort in self._trials(state, forecasts, context):
            forecasts[k] = self._contenders[k].forecast(state, starts.get(k), context, effort)
            verdict = forecasts[k].verdict
            if self._review_at and k != self._chosen:
                forecasts[k].work *= CHANGE_COST
            starts[k], spent = verdict.warm, spent + verdict.work
            if verdict.bound <= context.cutoff or fixes_much(verdict, state, context.cutoff):
                # A node that shrinks says nothing of what is left, so the first choice waits for that.
                self._review_at = max(self._review_at, 1.2 * self._work) if self._review_at else 0.0
                return replace(verdict, work=spent)
        reach = min(OUT_OF_REACH, 5 * context.seconds_left() + 10)
        self._chosen = min(forecasts, key=lambda k: (min(forecasts[k].work, reach), forecasts[k].bound))
        self._review_at, self._outlook = REVIEW_GROWTH * (self._work + spent), forecasts[self._chosen].work
        if context.cutoff == -np.inf:  # no forecast means anything yet, so the first choice is still to come
            self._review_at = 0.0
        verdict = forecasts[self._chosen].verdict
        # A proof holds one dual point a step; otherwise the losers' bounds count too.
        lowest = verdict.bound if self._proving else min(forecast.verdict.bound for forecast in forecasts.values())
        return replace(verdict, bound=lowest, work=spent)

    def _trials(self, state: State, forecasts: dict[int, Forecast], context: Context) -> Iterator[tuple[int, float]]:
        """Whom to ask next, and with what effort: the cheapest while that is worth it, and the favourite again."""
        free, left = int(np.count_nonzero(state == FREE)), self._s - int(np.count_nonzero(state == IN))
        costs = [contender.trial_work(free, left) for contender in self._contenders]
        waiting, confirmed = sorted(range(len(costs)), key=costs.__getitem__), set[int]()
        first = self._chosen if self._review_at or context.cutoff == -np.inf else waiting[0]
        waiting.remove(first)
        yield first, TRIAL_SHARE * self._work / 3 * bool(self._review_at)
        confirmed |= {first} if self._review_at else set()
        if self._review_at and forecasts[first].work < TELLING_SHARE * self._work:
            return
        while True:
            best = min(forecasts, key=lambda k: forecasts[k].work)
            least = forecasts[best].work
            stake = self._work if self._review_at else min(2 * least, FIRST_STAKE)
            allowed = min(TRIAL_SHARE * stake, context.seconds_left() / 2)
            hopes = {k: min(forecasts[k].work, forecasts[k].hope) for k in forecasts.keys() - confirmed}
            hopeful = [k for k, hope in hopes.items() if hope <= min(least, OUT_OF_REACH) and 2 * costs[k] < allowed]
            # An engine that keeps its work and may finish soon is asked again before any other.
            eager = best in hopeful and least < SOON * costs[best] and forecasts[best].verdict.unfinished
            if not eager and waiting and costs[waiting[0]] + sum(costs[k] for k in forecasts if k != first) < allowed:
                yield waiting.pop(0), 0.0
            elif hopeful:
                confirmed.add(favourite := best if eager else min(hopeful, key=costs.__getitem__))
                yield favourite, allowed / 3
            else:
                return
