"""The choice of engine at each node of a MESP, made from forecasts of the work that each would need.

A relaxation's tree is forecast from its gap and the drop that one branching gives; pivot search's by
sampling. Trials of the engines not in use are paid from an account that fills with a small share of all
work done and with what earlier trials saved, so they never cost much.
"""

from dataclasses import dataclass
from math import exp, sqrt
from typing import Any

import numpy as np

from mespmodels.formulations.arrays import FREE, IN, State
from mespmodels.formulations.errors import InputError
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.solvers.engines.adapters import Flipped
from mespmodels.solvers.engines.base import Context, Engine, Verdict
from mespmodels.solvers.engines.factorization import FactorizationEngine, spectrum_work
from mespmodels.solvers.engines.linx import LinxEngine, linx_step_work
from mespmodels.solvers.engines.pivot import SLICE, PivotEngine

LINX, FACTORIZATION, COMPLEMENT = range(3)
TRIAL_SHARE = 0.03
OPENING_PIVOT_WORK = 0.015
OUT_OF_REACH = 3000.0  # nominal seconds; beyond it, a falling bound is worth more than a faster search
LARGEST_FOR_LINX = 700
REPLAY_COST = 30  # of a pivot search in a proof's checker, against the kernel


@dataclass(slots=True)
class Plan:
    relaxation: int
    starts: tuple[Any, ...] = (None, None, None)  # each relaxation's warm start
    drops: tuple[float, float] = (0.1, 0.1)  # of the bound at one branching, out and in
    pivoting: bool = False
    branch: int = -1
    bound: float = np.inf


def tree_size(gap: float, first: float, second: float) -> float:
    """The nodes needed to close a gap if every branching lowers the bound by these two drops.

    The tree grows as exp(rate * gap), where exp(-rate * first) + exp(-rate * second) = 1 (Le Bodic and Nemhauser).
    """
    small, large = sorted((max(first, 1e-3), max(second, 1e-3)))
    rate = 0.69 / large
    for _ in range(5):
        slow, fast = exp(-rate * small), exp(-rate * large)
        rate += (slow + fast - 1) / (small * slow + large * fast)
    return 2 * sqrt(large / small) * exp(min(rate * gap, 500.0))


class Portfolio(Engine):
    def __init__(self, instance: Entropy, *, proving: bool = False) -> None:
        self._instance, self._proving = instance, proving
        self._pivot = PivotEngine(instance, proving=proving)
        self._relaxations: dict[int, Engine | None] = {
            LINX: LinxEngine(instance, proving=proving),
            FACTORIZATION: FactorizationEngine(instance, proving=proving),
        }
        self._pivot_cost = REPLAY_COST if proving else 1
        self._pivot_credit = self._race_credit = 0.0
        self._opened = False
        # Sampling tends to underestimate, so pivot search gets a grant of work, and less trust if it runs out.
        self._granted, self._distrust = 0.0, 1.0
        # linx predicts its drops well; the factorization bounds' are measured, starting from typical values.
        self._drops = {FACTORIZATION: [0.04, 0.15], COMPLEMENT: [0.15, 0.04]}
        self._measured = {LINX: np.inf, FACTORIZATION: 0, COMPLEMENT: 0}

    def examine(self, state: State, warm: Any, context: Context) -> Verdict:
        m = int(np.count_nonzero(state == FREE))
        left = self._instance.s - int(np.count_nonzero(state == IN))
        plan = warm or Plan(LINX if m <= 150 or (m <= LARGEST_FOR_LINX and 4 * left > m) else FACTORIZATION)
        if (verdict := self._without_relaxation(state, plan, m, left, context)) is not None:
            return verdict

        verdict, plan = self._relax(plan.relaxation, state, plan, context)
        self._pivot_credit += TRIAL_SHARE * verdict.work
        self._race_credit += TRIAL_SHARE * verdict.work
        if verdict.bound > context.cutoff and (self._race_credit >= 0 or verdict.bound == np.inf):
            verdict, plan = self._race(state, verdict, plan, m, left, context)
        verdict.warm = plan
        informed = self._measured[plan.relaxation] >= 6 or context.cutoff == -np.inf
        if verdict.bound > context.cutoff and ((self._pivot_credit >= 0 and informed) or verdict.bound == np.inf):
            return self._try_pivoting(state, verdict, plan, self._outlook(verdict, plan, m, left, context), context)
        return verdict

    def _without_relaxation(self, state: State, plan: Plan, m: int, left: int, context: Context) -> Verdict | None:
        if m > LARGEST_FOR_LINX or left == 1:
            verdict = self._pivot.by_variances(state, context.cutoff)
            verdict.warm = plan
            if left <= 3 or verdict.forced is None or np.count_nonzero(verdict.forced <= context.cutoff) > m / 5:
                return verdict
        pivoting = plan.pivoting and self._granted > 0
        if (pivoting or not self._opened) and (subtree := self._pivot.subtree(state)) is not None:
            self._opened = True
            budget = (SLICE if pivoting else OPENING_PIVOT_WORK) / self._pivot_cost
            finished = subtree.advance(subtree.work + budget, context)
            if finished or pivoting:
                self._pivot_credit += subtree.work
                self._granted -= subtree.work * self._pivot_cost if pivoting else 0.0
                self._distrust *= 10 if pivoting and self._granted <= 0 else 1
                return self._continued(self._pivot.conclude(subtree, finished, context), plan)
        return None

    def _relax(self, which: int, state: State, plan: Plan, context: Context) -> tuple[Verdict, Plan]:
        engine = self._relaxation(which)
        assert engine is not None
        verdict = engine.examine(state, plan.starts[which], context)
        if which == plan.relaxation != LINX and plan.branch >= 0 and state[plan.branch] != FREE and verdict.bound < np.inf:
            self._measured[which] += 1
            drops, side = self._drops[which], state[plan.branch]
            fall = min(max(plan.bound - verdict.bound, 0.0), 1.0)
            if verdict.bound > context.cutoff or fall > drops[side]:  # a closed node may have fallen further
                drops[side] += max(0.05, 2 / (self._measured[which] + 3)) * (fall - drops[side])
        found = verdict.warm
        if found is None:
            return verdict, Plan(which, plan.starts)
        starts = (*plan.starts[:which], found, *plan.starts[which + 1 :])
        if_out, if_in = found.drops if which == LINX else self._drops[which]
        return verdict, Plan(which, starts, (if_out, if_in), branch=verdict.branch, bound=verdict.bound)

    def _relaxation(self, which: int) -> Engine | None:
        if which not in self._relaxations:
            self._relaxations[which] = None
            if not self._proving and self._instance.n <= 2 * LARGEST_FOR_LINX:
                try:
                    self._relaxations[which] = Flipped(FactorizationEngine(self._instance.complemented()))
                except InputError:
                    pass  # a singular matrix has no complement
        return self._relaxations[which]

    @staticmethod
    def _node_work(which: int, m: int, left: int) -> float:
        if which == LINX:
            return 3 * linx_step_work(m)
        chosen = left if which == FACTORIZATION else m - left
        return 3 * spectrum_work(m, min(m, 3 * chosen // 2))

    def _outlook(self, verdict: Verdict, plan: Plan, m: int, left: int, context: Context) -> float:
        """The work of finishing this node with the plan's relaxation."""
        return self._node_work(plan.relaxation, m, left) * tree_size(verdict.bound - context.cutoff, *plan.drops)

    def _race(
        self, state: State, verdict: Verdict, plan: Plan, m: int, left: int, context: Context
    ) -> tuple[Verdict, Plan]:
        work = verdict.work
        for which in (LINX, FACTORIZATION, COMPLEMENT):
            worthwhile = self._outlook(verdict, plan, m, left, context) > 100 * self._node_work(which, m, left)
            suits = (m <= LARGEST_FOR_LINX, 3 * left < 2 * m or m > LARGEST_FOR_LINX, 3 * left > m)[which]
            if which == plan.relaxation or not worthwhile or not suits or context.expired():
                continue
            if self._relaxation(which) is None:
                continue
            rival, rival_plan = self._relax(which, state, plan, context)
            work += rival.work
            self._race_credit -= rival.work
            plan.starts = rival_plan.starts
            if rival.bound <= context.cutoff:
                verdict, plan = rival, rival_plan
                break
            # Outlooks saturate when the gap is vast; the bound then decides.
            ours = self._outlook(verdict, plan, m, left, context), verdict.bound
            if (self._outlook(rival, rival_plan, m, left, context), rival.bound) < ours:
                verdict, plan = rival, rival_plan
        verdict.work = work
        return verdict, plan

    def _try_pivoting(self, state: State, verdict: Verdict, plan: Plan, outlook: float, context: Context) -> Verdict:
        subtree = None if context.expired() else self._pivot.subtree(state)
        if subtree is None:
            return verdict
        affordable = min(outlook / 2, OUT_OF_REACH) / self._pivot_cost
        short = affordable < SLICE / self._pivot_cost
        useless = verdict.bound == np.inf or context.cutoff == -np.inf
        enough = affordable / self._distrust
        preferred = useless or (not short and subtree.forecast(context.cutoff, enough) < enough)
        self._granted = max(self._granted, outlook / 2) if preferred else self._granted
        budget = min(affordable, SLICE / self._pivot_cost)
        finished = (short or preferred) and subtree.advance(subtree.work + budget, context)
        if not finished and not preferred:
            self._pivot_credit -= subtree.work
            verdict.work += subtree.work
            return verdict
        self._pivot_credit += min(outlook, 10 * subtree.work) - subtree.work
        settled = self._pivot.conclude(subtree, finished, context)
        settled.work += verdict.work
        if not finished and settled.parts is None:
            verdict.branch, verdict.work = settled.branch, settled.work
            settled = verdict
        settled.bound = min(settled.bound, verdict.bound) if not finished else settled.bound
        return self._continued(settled, plan)

    @staticmethod
    def _continued(verdict: Verdict, plan: Plan) -> Verdict:
        """Keep pivoting below this node, but let the largest part choose its engine afresh."""
        verdict.warm = Plan(plan.relaxation, plan.starts, pivoting=verdict.parts is not None)
        for depth, part in enumerate(verdict.parts or []):
            part.warm = verdict.warm if depth else Plan(plan.relaxation, plan.starts)
        return verdict
