"""The search inside a node: depth first, with either bound."""

from mespmodels.engines.groups import low_rank, rows, slots, support, trees
from mespmodels.engines.groups.factor import Factor
from mespmodels.engines.groups.lists import BOUND, CLOSE, SHARE, WORK, Lists, Log, Stack, note, open_picks, pop, split
from mespmodels.engines.groups.rows import Rows
from mespmodels.engines.groups.table import Table
from mespmodels.jit.compiler import bare, compiled

PAUSED, FOUND, CRAMPED = range(3)


@compiled
def search(
    stack: Stack,
    node: Lists,
    log: Log,
    factor: Factor | None,
    table: Table | None,
    side: Rows,
    cutoff: float,
    budget: float,
) -> tuple[int, int, float]:
    """Search until the stack is empty or the budget spent, `node` is one subset, or an array may be too short.

    Returns which of these, the number of nodes, and the share of the whole tree that they closed.
    """
    nodes, closed, s = 0, 0.0, len(node.counts)
    while stack.height[0] and node.tally[WORK] < budget:
        top = stack.height[0]
        size = stack.ends[top] - stack.ends[top - 1]
        if top + s >= len(stack.facts) or stack.ends[top] + 2 * s * (size + 2) > len(stack.words):
            return CRAMPED, nodes, closed
        if 2 * size > len(node.members):
            return CRAMPED, nodes, closed
        if len(log.words) and (2 * (log.used[0] + size) > len(log.words) or 2 * log.used[1] > len(log.numbers)):
            return CRAMPED, nodes, closed
        pop(stack, node)
        nodes += 1
        node.tally[WORK] += 3e-7 + 5e-9 * size
        alive = node.tally[BOUND] > cutoff and open_picks(node) >= 0
        if len(side.room):
            alive = alive and rows.propagate(node, side, log)
        if factor is not None:
            alive = alive and low_rank.tighten(node, factor, log, cutoff)
        if table is not None:
            alive = alive and trees.tighten(node, table, log, cutoff)
        if not alive or open_picks(node) <= 0:
            note(log, CLOSE)
            closed += node.tally[SHARE]
            if alive and open_picks(node) == 0:
                return FOUND, nodes, closed
            continue
        g, most = -1, 0
        if factor is not None:
            support.spread_mass(node)
        if table is not None:
            _spread_evenly(node)
        if len(side.room):
            g = rows.choose(node, side)
            most = node.counts[g]
        if factor is not None and g < 0:
            g, most = support.choose(node, factor), 1  # two picks in a cluster are too poor to need a child
        if table is not None and g < 0:
            g, most = slots.choose(node, table)
        _make_proper(node, g)
        split(stack, node, log, g, most)
    return PAUSED, nodes, closed


@bare
def _spread_evenly(node: Lists) -> None:
    for g in range(node.number[0]):
        for place in range(node.starts[g], node.starts[g + 1]):
            node.mass[place] = node.counts[g] / (node.starts[g + 1] - node.starts[g])


@bare
def _make_proper(node: Lists, g: int) -> None:
    """If the marks do not divide the list, mark its best member alone."""
    marked, best = 0, node.starts[g]
    for place in range(node.starts[g], node.starts[g + 1]):
        marked += node.marks[place]
        best = place if node.scores[place] > node.scores[best] else best
    if not 0 < marked < node.starts[g + 1] - node.starts[g]:
        for place in range(node.starts[g], node.starts[g + 1]):
            node.marks[place] = place == best
