"""The engine that searches a design's counts on the natural bound, in compiled code."""

from functools import cached_property
from math import exp, log
from typing import NamedTuple

import numpy as np

from mespmodels.engines.base import Contender, Context, Forecast, Node, Verdict, Warm, fixes_much
from mespmodels.engines.common.adapters import fixings
from mespmodels.engines.common.basis import Basis
from mespmodels.engines.counts.natural_node import MOST_PRICED, THOROUGH
from mespmodels.engines.counts.stages import Stages
from mespmodels.engines.counts.tree import Start, Tree
from mespmodels.engines.symmetry.engine import highest_open, lineage_in
from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import FREE, Matrix, State, Vector
from mespmodels.formulations.instances.design import Design

SLICE = 0.1  # nominal seconds before the driver gets control back
TRIAL_NODES = 200
HOPE = 30.0  # a first forecast rests on few nodes, so one that is not soon over is worth making again
LOADING_WORK = 0.004  # of the kernel, from the cache
ROW_ENTRIES = 2_000_000


class CountEngine(Contender):
    def __init__(self, design: Design) -> None:
        self._design, self._stages = design, Stages()
        self._start: Start | None = None  # the first node's relaxation, which starts every other
        self._last_settled = b"", np.inf  # a node, and its target

    @cached_property
    def _basis(self) -> Basis:
        return Basis.of(self._design)

    @cached_property
    def _rows(self) -> tuple[Matrix, Vector]:
        """On counts. Leaving some out only weakens the pruning, since every design is checked when it is offered."""
        region, starts = self._design.region, self._design.counts.starts
        most = ROW_ENTRIES // len(starts)
        uses = region.A[:most][:, starts].toarray()
        return uses, region.b[:most] + tolerances.roundoff(len(starts), 2.0 * region.s) * np.abs(uses).max(axis=1)

    def _tree(self, state: State, context: Context) -> Tree:
        design, leader = self._design, context.leader
        x = np.zeros(len(design.candidates)) if leader is None else design.counts.of(leader).astype(float)
        start = self._start or Start(x, np.zeros(1 + 2 * min(len(self._rows[1]), MOST_PRICED)))
        return Tree(design, self._basis, self._rows, np.array(design.counts.box(state)), start, lineage_in(context))

    def _point(self, tree: Tree) -> Vector:
        counts = self._design.counts
        point: Vector = np.clip(np.clip(tree.start.x, *tree.box)[counts.owners] - counts.ranks, 0, 1)
        return point

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        tree = self._tree(state, context)
        if tree.open(2.0, context):
            return Verdict(context.cutoff, work=tree.work)
        target = self._stages.target_for(tree.bound, highest_open(context), context.cutoff, context.seconds_left())
        if self._last_settled == (state.tobytes(), target):  # a frontier that is full hands back its newest node
            target = -np.inf
        settled = tree.settle(target, SLICE, context)
        self._stages.charge(tree.work)
        if settled and target <= context.cutoff:
            return Verdict(context.cutoff, work=tree.work)
        if settled:
            parts = [tree.part(tree.box, target, np.zeros((0, 3), np.intp))]
            self._last_settled = parts[0].state.tobytes(), target
        else:
            parts = tree.remainder(target, context.cutoff)
        # The last part stands for what was ruled out. It also ends a dive, which would return to a settled node.
        return Verdict(tree.bound, parts=[*parts, Node(state, context.cutoff)], x=self._point(tree), work=tree.work)

    def trial_work(self, free: int, left: int) -> float:
        return LOADING_WORK + TRIAL_NODES * self._node_work(free)

    def _node_work(self, free: int) -> float:
        n, m, rows = len(self._design.candidates), int(self._design.points.shape[1]), len(self._design.region.b)
        # Among many candidates, few survive the first bound.
        return 1e-9 * (5000 + 40 * m * m + min(free, n, 50 + m * m) * m * (5 + 0.3 * m) + 3 * rows * min(n, free))

    def forecast(self, state: State, warm: Warm, context: Context, effort: float) -> Forecast:
        """From how the tree grows as its target falls."""
        tree = self._tree(state, context)
        if tree.open(THOROUGH * 10, context):
            return Forecast(0.0, -np.inf, Verdict(context.cutoff, work=tree.work))
        self._start = self._start or tree.start
        narrowed, x = self._design.counts.state(*tree.box), self._point(tree)
        branch = int(np.where(narrowed == FREE, x % 1, -1).argmax())
        forced = fixings(state, narrowed, context.cutoff)
        verdict = Verdict(tree.bound, forced, branch, x=x, work=tree.work, unfinished=True)
        if context.cutoff == -np.inf or tree.bound == np.inf or fixes_much(verdict, state, context.cutoff):
            return Forecast(np.inf, tree.bound, verdict)

        budget = max(min(effort, 5 * SLICE), TRIAL_NODES * self._node_work(len(state)))
        done = _rehearsed(tree, tree.work + budget, context)
        verdict.bound, verdict.work = max(done[-1].target, context.cutoff) if done else tree.bound, tree.work
        work = _extrapolated(done, tree.bound, context.cutoff)
        return Forecast(work, verdict.bound, verdict, np.inf if effort else min(work / HOPE, HOPE * budget))


class _Stage(NamedTuple):
    target: float
    nodes: int
    work: float


def _rehearsed(tree: Tree, stop: float, context: Context) -> list[_Stage]:
    """The stages that the tree completes before its work reaches `stop`."""
    stages, done = Stages(), []
    while stages.target > context.cutoff and not context.expired():
        stages.lower(tree.bound, context.cutoff)
        nodes, work = tree.nodes, tree.work
        if not tree.settle(stages.target, stop - work, context):
            break
        done.append(_Stage(stages.target, tree.nodes - nodes, tree.work - work))
        stages.charge(done[-1].work)
    return done


def _extrapolated(done: list[_Stage], bound: float, cutoff: float) -> float:
    """The logarithm of the tree's size grows a little slower than the fall of the target."""
    if not done:
        return np.inf
    last = done[-1]
    if last.target <= cutoff:
        return 0.0
    growth = log(last.nodes + 3) * (((bound - cutoff) / (bound - last.target)) ** 0.8 - 1)
    # Among ties, as in a factorial set, the first stage is large and the next ones grow slowly.
    if len(done) > 1:
        rate = log(max(last.nodes / max(done[0].nodes, 1), 2)) / (done[0].target - last.target)
        growth = min(growth, rate * (last.target - cutoff))
    return last.work * exp(min(growth, 500.0))
