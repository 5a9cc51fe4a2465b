"""The compiled search below one node of a design."""

from typing import NamedTuple

import numpy as np

from mespmodels.engines.base import Context, Node
from mespmodels.engines.common.basis import Basis
from mespmodels.engines.counts.kernel import FINISHED, FOUND, Stack, search
from mespmodels.engines.counts.natural_node import Data, space_for
from mespmodels.engines.symmetry.engine import Lineage, Traced
from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.formulations.instances.design import Design

SETUP_WORK, OFFER_WORK = 2e-4, 1.5e-4
STACK_ENTRIES = 2_000_000
PARTS_BYTES = 200_000_000  # each decision may be handed back as a node, with a byte for each possible run


class Start(NamedTuple):
    x: Vector  # relaxed counts
    duals: Vector  # see `relax`


class Tree:
    """`box` holds the node's least counts and its greatest, and `rows` the side constraints on counts."""

    def __init__(
        self, design: Design, basis: Basis, rows: tuple[Matrix, Vector], box: Indices, start: Start, lineage: Lineage
    ) -> None:
        self._design, self._offset, self._lineage = design, basis.offset, lineage
        self.box, self.start, self.bound = box.copy(), Start(start.x.copy(), start.duals.copy()), np.inf
        self.nodes, self.work = 0, SETUP_WORK + 2e-8 * design.n
        # Symmetries and decisions name candidates that are out, too.
        self._names = names = np.arange(box.shape[1]) if lineage.images.size else np.flatnonzero(box[1])
        points, known = np.vstack([basis.candidates[names], basis.prior_rows]), len(basis.prior_rows)
        uses = np.ascontiguousarray(np.hstack([rows[0][:, names], np.zeros((len(rows[1]), known))]))
        self._data = Data(points, basis.blur, design.s + known, uses, rows[1], lineage.images)
        self._space, self._first = space_for(*points.shape), len(lineage.decisions)
        levels = 2 + min(design.s - int(box[0].sum()), max(STACK_ENTRIES // len(points), 2))
        self._stack = Stack(
            low=np.empty((levels, len(points)), np.intp),
            high=np.empty((levels, len(points)), np.intp),
            x=np.empty((levels, len(points))),
            duals=np.empty((levels, len(start.duals))),
            bounds=np.empty(levels),
            depths=np.empty(levels, np.intp),
            decisions=np.zeros((self._first + min(4 * len(points) + 100, 2 + PARTS_BYTES // design.n), 3), np.intp),
        )
        if lineage.images.size:
            self._stack.decisions[: self._first] = lineage.decisions
        self._level = 0

    def _restart(self) -> None:
        stack, count = self._stack, len(self._names)
        for held, start in ((stack.low, self.box[0]), (stack.high, self.box[1]), (stack.x, self.start.x)):
            held[0, :count], held[0, count:] = start[self._names], 1
        self._level, stack.depths[0], stack.bounds[0], stack.duals[0] = 0, self._first, np.inf, self.start.duals

    def _run(self, target: float, budget: float, care: float, context: Context) -> bool:
        stack, stop = self._stack, self.work + budget
        while True:
            aim = max(target, context.cutoff) - self._offset
            outcome, self._level, work, nodes = search(
                self._data, stack, self._space, self._level, aim, max(stop - self.work, 0.0) * 1e9, care
            )
            self.work, self.nodes = self.work + work * 1e-9, self.nodes + nodes
            if outcome != FOUND:
                return outcome == FINISHED
            runs = np.repeat(self._names, stack.low[self._level, : len(self._names)])
            context.offer(self._design.counts.variables(runs))
            stack.bounds[self._level] = -np.inf
            self.work += OFFER_WORK

    def open(self, care: float, context: Context) -> bool:
        """Bound the node itself, and narrow its box to what can beat the cutoff. True if nothing can."""
        self._restart()
        if self._run(-np.inf, 0.0, care, context):
            return True
        stack, names = self._stack, self._names
        self.box[:, names] = stack.low[0, : len(names)], stack.high[0, : len(names)]
        self.start.x[names], self.start.duals[:] = stack.x[0, : len(names)], stack.duals[0]
        self.bound = stack.bounds[0] + self._offset
        return False

    def settle(self, target: float, budget: float, context: Context) -> bool:
        """Show that nothing beats both the target and the cutoff. False if the budget of work runs out first."""
        self._restart()
        return self._run(target, budget, 1.0, context)

    def part(self, box: Indices, bound: float, decisions: Indices) -> Node:
        traced = Traced(self._lineage.extended(decisions)) if self._lineage.images.size else None
        return Node(self._design.counts.state(*box), bound, traced)

    def remainder(self, target: float, cutoff: float) -> list[Node]:
        """After `settle` ran out: the side not followed of each decision, and the node in hand.

        They are cut from the box by decisions alone, since what else was fixed holds only above the target.
        """
        stack, box, floor = self._stack, self.box.copy(), max(target, cutoff)
        decisions = stack.decisions[self._first : stack.depths[self._level]].copy()
        decisions[:, 0], level, parts = self._names[decisions[:, 0]], 0, []
        for depth, (i, at_least, taken) in enumerate(decisions.tolist()):
            if taken or target > cutoff:
                other, path = box.copy(), decisions[: depth + 1].copy()
                other[taken, i], path[-1, 2] = at_least - taken, 1 - taken
                parts.append(self.part(other, max(stack.bounds[level] + self._offset, floor) if taken else floor, path))
            box[1 - taken, i], level = at_least - 1 + taken, level + taken
        return [*parts, self.part(box, max(stack.bounds[level] + self._offset, floor), decisions)]
