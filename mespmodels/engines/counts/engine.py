"""The engine that searches a design's counts on the natural bound, in compiled code."""

from functools import cached_property

import numpy as np

from mespmodels.engines.base import Context, Engine, Node, Verdict, Warm, fixes_much
from mespmodels.engines.common.adapters import fixings
from mespmodels.engines.common.basis import Basis
from mespmodels.engines.counts.natural_node import MOST_PRICED, THOROUGH
from mespmodels.engines.counts.stages import Stages
from mespmodels.engines.counts.tree import Start, Tree
from mespmodels.engines.symmetry.engine import lineage_in
from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import Matrix, State, Vector
from mespmodels.formulations.instances.design import Design

SLICE = 0.1  # nominal seconds before the driver gets control back
TRIAL_NODES = 200
LOADING_WORK = 0.004  # of the kernel, from the cache
ROW_ENTRIES = 2_000_000


class CountEngine(Engine):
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
        return self._design.counts.point(np.clip(tree.start.x, *tree.box))

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        tree, first = self._tree(state, context), self._start is None
        if tree.open(THOROUGH * 10 if first else 2.0, context):
            return Verdict(context.cutoff, work=tree.work)
        self._start = self._start or tree.start
        if context.highest_open == -np.inf:  # what the root fixes serves every engine
            forced = fixings(state, self._design.counts.state(*tree.box), context.cutoff)
            verdict = Verdict(tree.bound, forced, x=self._point(tree), work=tree.work)
            if context.cutoff > -np.inf and fixes_much(verdict, state, context.cutoff):
                return verdict
        target = self._stages.target_for(tree.bound, context.highest_open, context.cutoff, context.seconds_left())
        if self._last_settled == (state.tobytes(), target):  # a frontier that is full hands back its newest node
            target = -np.inf
        settled = tree.settle(target, min(SLICE, max(context.allowance, 10 * tree.work)), context)
        self._stages.charge(tree.work)
        if settled and target <= context.cutoff:
            return Verdict(context.cutoff, work=tree.work, inner_nodes=tree.nodes)
        if settled:
            parts = [tree.part(tree.box, target, np.zeros((0, 3), np.intp))]
            self._last_settled = parts[0].state.tobytes(), target
        else:
            parts = tree.remainder(target, context.cutoff)
        # The last part stands for what was ruled out. It also ends a dive, which would return to a settled node.
        parts.append(Node(state, context.cutoff))
        return Verdict(tree.bound, parts=parts, x=self._point(tree), work=tree.work, inner_nodes=tree.nodes)

    def first_work(self, free: int, left: int) -> float:
        return LOADING_WORK + TRIAL_NODES * self._node_work(free)

    def _node_work(self, free: int) -> float:
        n, m, rows = len(self._design.candidates), self._design.dimension, len(self._design.region.b)
        # Among many candidates, few survive the first bound.
        return 1e-9 * (5000 + 40 * m * m + min(free, n, 50 + m * m) * m * (5 + 0.3 * m) + 3 * rows * min(n, free))
