"""The rows of Ax <= b on a node of lists: the members that they rule out, and a split that lets them bite."""

from typing import NamedTuple

import numpy as np

from mespmodels.engines.groups.lists import ROWS, WORK, Lists, Log, is_settled, keep_marked, note, open_picks
from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.jit.compiler import bare

LEAST, HITS, SLACK = range(3)


class Rows(NamedTuple):
    """By columns."""

    starts: Indices
    rows: Indices
    entries: Vector
    room: Vector
    sums: Matrix  # by row
    touched: Indices


@bare
def _least(node: Lists, rows: Rows, g: int) -> int:
    """List g's least entry in each row that it touches; returns how many those are. The caller clears HITS."""
    least, hits, touched = rows.sums[LEAST], rows.sums[HITS], 0
    for i in node.members[node.starts[g] : node.starts[g + 1]]:
        for at in range(rows.starts[i], rows.starts[i + 1]):
            row = rows.rows[at]
            if not hits[row]:
                rows.touched[touched], least[row] = row, np.inf
                touched += 1
            least[row], hits[row] = min(least[row], rows.entries[at]), hits[row] + 1
        node.tally[WORK] += 5e-9 * (1 + rows.starts[i + 1] - rows.starts[i])
    for row in rows.touched[:touched]:
        least[row] = least[row] if hits[row] == node.starts[g + 1] - node.starts[g] else min(least[row], 0.0)
        hits[row] = 0
    return touched


@bare
def propagate(node: Lists, rows: Rows, log: Log) -> bool:
    """Drop each member that breaks a row even if all other picks are at their least. False if nothing is left."""
    least, slack = rows.sums[LEAST], rows.sums[SLACK]
    note(log, ROWS)
    for row in range(len(slack)):
        slack[row] = rows.room[row]
    for g in range(node.number[0]):
        if is_settled(node, g):
            for i in node.members[node.starts[g] : node.starts[g + 1]]:
                for at in range(rows.starts[i], rows.starts[i + 1]):
                    slack[rows.rows[at]] -= rows.entries[at]
        else:
            for row in rows.touched[: _least(node, rows, g)]:
                slack[row] -= node.counts[g] * least[row]
    node.tally[WORK] += 2e-9 * len(slack)
    for row in range(len(slack)):
        if slack[row] < 0:
            return False
    for g in range(node.number[0]):
        needed = 0  # rows that a member breaks unless it has an entry there
        for row in rows.touched[: 0 if is_settled(node, g) else _least(node, rows, g)]:
            needed += -least[row] > slack[row]
        for place in range(node.starts[g], node.starts[g + 1]):
            i, fits, met = node.members[place], True, 0
            for at in range(rows.starts[i], 0 if is_settled(node, g) else rows.starts[i + 1]):
                row = rows.rows[at]
                fits &= rows.entries[at] - least[row] <= slack[row]
                met += -least[row] > slack[row]
            node.marks[place] = fits and met == needed
    keep_marked(node)
    return open_picks(node) >= 0


@bare
def choose(node: Lists, rows: Rows) -> int:
    """If the node's mass breaks a row, mark the dear members of the list most to blame, and return it; else -1."""
    excess = rows.sums[SLACK]
    for row in range(len(excess)):
        excess[row] = -rows.room[row]
    for g in range(node.number[0]):
        for place in range(node.starts[g], node.starts[g + 1]):
            i, mass = node.members[place], 1.0 if is_settled(node, g) else node.mass[place]
            for at in range(rows.starts[i], rows.starts[i + 1] if mass else 0):
                excess[rows.rows[at]] += mass * rows.entries[at]
    worst = -1
    for row in range(len(excess)):
        if excess[row] > 0 and (worst < 0 or excess[row] > excess[worst]):
            worst = row
    chosen, most, level = -1, 0.0, 0.0
    for turn in range(node.number[0] + 1 if worst >= 0 else 0):  # each list, and then the chosen one again
        g = turn if turn < node.number[0] else chosen
        if g < 0 or is_settled(node, g):
            continue
        low, used = np.inf, 0.0
        for place in range(node.starts[g], node.starts[g + 1]):
            i, entry = node.members[place], 0.0
            for at in range(rows.starts[i], rows.starts[i + 1]):
                entry = rows.entries[at] if rows.rows[at] == worst else entry
            low, used, node.marks[place] = min(low, entry), used + node.mass[place] * entry, entry > level
        if turn < node.number[0] and used - node.counts[g] * low > most:
            chosen, most = g, used - node.counts[g] * low
            level = low + 0.75 * most / node.counts[g]
    return chosen
