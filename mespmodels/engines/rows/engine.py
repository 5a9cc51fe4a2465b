"""The factorization bound by column generation: solve it on a few variables, price the rest, and take in the best."""

from dataclasses import dataclass

import numpy as np

from mespmodels.engines.base import Context, Engine, Verdict, Warm, lift
from mespmodels.engines.factorization.engine import spectrum_work
from mespmodels.engines.rows.working_set import Expired, WorkingSet, pass_work
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Indices, State, Vector
from mespmodels.formulations.instances.entropy import greedy_variances
from mespmodels.formulations.instances.implicit import ImplicitEntropy

# These change how tight the bound is, and never whether it holds.
SHORTLIST = 3000  # variables that are priced between two passes over all
SHORTFALL = 0.02  # of the gap to the cutoff, that is left to the relaxation
MOST_PASSES, MOST_ROUNDS, WIDEST_SUPPORT = 12, 3, 1200


@dataclass(frozen=True, slots=True)
class Shares:
    members: Indices
    x: Vector
    multipliers: Vector
    shortlist: Indices
    passes: int = 0  # since the last branching
    gap: float = np.inf  # between the relaxation and the cutoff


class RowsEngine(Engine):
    """Each call makes one pass over the variables. It asks for the node again until the bound has settled."""

    def __init__(self, instance: ImplicitEntropy) -> None:
        self._instance = instance

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        instance, live = self._instance, np.flatnonzero(state != OUT)
        point, work = self._start(state, warm, context.leader)
        try:
            solved = self._generate(state, point, context)
            majorant = solved.majorant(live)
        except np.linalg.LinAlgError:
            return Verdict(np.inf, work=work, failure="the chosen variables were singular to rounding.")
        except Expired:
            return Verdict(np.inf, warm=warm, work=work, unfinished=True)
        x = (state == IN).astype(float)
        x[solved.members] = solved.x
        verdict = lift(majorant, x[live], live, state, instance.s, context.cutoff)
        verdict.work = work + solved.work + 1e-7 * len(live) + 2e-8 * len(state)
        if verdict.forced is None:
            return verdict
        free = state[live] == FREE
        open_to = free & (verdict.forced[IN, live] > context.cutoff)
        gap, passes = abs(solved.value - context.cutoff), point.passes + 1
        settled = verdict.bound - solved.value < 2 * self._tolerance(gap) or passes >= MOST_PASSES
        if context.highest_open > -np.inf:  # below the root, a bound that cannot close its node is not worth refining
            settled |= solved.value > context.cutoff
        worth_showing = (open_to != free).any() and (point.passes or not settled or warm is None)
        if worth_showing and context.highest_open == -np.inf:
            verdict.branch = -1  # so that the other engines start from the survivors
        else:
            verdict.unfinished = not settled
        least = float(majorant.scores[np.searchsorted(live, solved.members)].min())
        shortlist = _shortlist(live[open_to], majorant.scores[open_to], least)
        verdict.warm = Shares(solved.members, solved.x, solved.multipliers, shortlist, 0 if settled else passes, gap)
        return verdict

    def _tolerance(self, gap: float) -> float:
        return max(SHORTFALL * min(gap, 0.1 * self._instance.s + 1), 1e-7)

    def _start(self, state: State, warm: Shares | None, leader: Indices | None) -> tuple[Shares, float]:
        """The last point, with the best subset known, or else a greedy one; and the work of finding it."""
        instance, x, work = self._instance, np.zeros(len(state)), 0.0
        if leader is not None:
            x[leader] = 1.0 if warm is None else 1e-3
        if warm is not None:
            x[warm.members] = warm.x
        x[state != FREE] = 0
        if np.count_nonzero(x) < instance.s - np.count_nonzero(state == IN):
            x[_greedy(instance, state)], work = 0.5, pass_work(instance.source.entry_work, instance.s, instance.n)
        members = np.flatnonzero(x)
        if warm is None:
            free = np.flatnonzero(state == FREE)
            return Shares(members, x[members], np.zeros(len(instance.region.b)), _thinned(free)), work
        shortlist = warm.shortlist[state[warm.shortlist] == FREE]
        return Shares(members, x[members], warm.multipliers, shortlist, warm.passes, warm.gap), work

    def _generate(self, state: State, point: Shares, context: Context) -> WorkingSet:
        """A few rounds toward the relaxation's optimum on the shortlist."""
        left, accuracy = self._instance.s - int(np.count_nonzero(state == IN)), self._tolerance(point.gap) / 2
        solved = WorkingSet(self._instance, state, point.members, point.x, point.multipliers, accuracy, context)
        for _ in range(MOST_ROUNDS):
            most = min(max(WIDEST_SUPPORT, 2 * left) - len(solved.members), left + 10)
            size = len(solved.members) + most
            ahead = 8 * spectrum_work(size, size) + 2 * pass_work(self._instance.source.entry_work, size, len(state))
            if ahead > context.seconds_left() and not point.passes:  # a first bound matters more than a good one
                break
            if context.expired() or not len(newcomers := solved.newcomers(point.shortlist, most, accuracy)):
                break
            members, work = np.append(solved.members, newcomers), solved.work
            x = np.append(solved.x, np.full(len(newcomers), 0.3 * left / len(members)))
            solved = WorkingSet(self._instance, state, members, x, solved.multipliers, accuracy, context)
            solved.work += work
        return solved


def _greedy(instance: ImplicitEntropy, state: State) -> Indices:
    """Free variables that complete a subset."""
    given, free = np.flatnonzero(state == IN), state == FREE
    steps = greedy_variances(instance.source, instance.s, instance.padding, given)
    remaining = next(steps)
    for k in range(instance.s):
        new = int(given[k] if k < len(given) else np.where(free, remaining, -np.inf).argmax())
        remaining, free[new] = steps.send(new), False
    return np.flatnonzero((state == FREE) & ~free)


def _thinned(variables: Indices) -> Indices:
    return variables[:: len(variables) // SHORTLIST + 1].copy()


def _shortlist(free: Indices, scores: Vector, least: float) -> Indices:
    """The best-scored variables, and an even sample of the others that score as well as a member."""
    ranked = free[np.argsort(-scores)]
    return np.union1d(ranked[: SHORTLIST // 4], _thinned(ranked[: max(int(np.sum(scores > least)), SHORTLIST)]))
