"""The bound for a kernel: each pick has a slot, and is conditioned on one other slot, or on two that are joined.

Values are products of variances, in single precision. Variances are scaled to at most 1, so that a product that
underflows is below every floor in use, and padded, so that rounding cannot lower one.

The slots of one list are ranked: they take its picks in the order of the members' keys, whatever those are.
"""

import numpy as np

from mespmodels.engines.groups.lists import BOUND, TREE, WORK, Lists, Log, is_settled, keep_marked, note, open_picks
from mespmodels.engines.groups.slots import ends, join
from mespmodels.engines.groups.table import (
    AREA,
    BASE,
    BELIEF,
    BELOW,
    CORRELATION,
    LEAST,
    LIST,
    ONE,
    PARENT,
    SECOND,
    SHORT,
    UNIT,
    UP,
    ZERO,
    Table,
)
from mespmodels.formulations.core.arrays import Indices, Vector
from mespmodels.jit.compiler import bare
from mespmodels.jit.lanes import NARROW, WIDE, larger, narrow, smaller, store, wide

AGAIN = 0.8  # a pass that keeps less than this share of the members is repeated
# A ceiling of ABOVE_ALL where keys are in order, which falls steeply where they are not, serves as a mask.
STEEP, ABOVE_ALL = np.float32(1e12), np.float32(2)


@bare
def tighten(node: Lists, table: Table, log: Log, cutoff: float) -> bool:
    """Lower the node's bound and screen its lists, while that pays. False if nothing in it can exceed the cutoff."""
    strong = False
    ranked = not len(log.words)  # a proof would have to hold every key
    while open_picks(node) > 0:
        before = node.starts[node.number[0]]
        logs = _condition(node, table) if strong else 0.0
        slots = join(node, table, strong, ranked)
        constant = logs + 16 * UNIT * (slots + 1)
        floor = np.float32(np.exp(min(cutoff - constant, 1.0)))
        floor = floor if floor > 2 * LEAST else -ONE
        best = _by_triangles(node, table, slots, floor) if strong else _by_tree(node, table, slots, floor)
        _record(node, table, log, slots)
        if best <= floor:
            return False
        node.tally[BOUND] = min(node.tally[BOUND], constant + np.log(max(best, 2 * LEAST)))
        _screen(node, table, slots, floor, ranked)
        if node.starts[node.number[0]] <= AGAIN * before:
            continue
        longest = 0
        for g in range(node.number[0]):
            longest = max(longest, node.starts[g + 1] - node.starts[g])
        if strong or longest > SHORT:
            return open_picks(node) >= 0
        strong = True
    return open_picks(node) == 0


@bare
def _condition(node: Lists, table: Table) -> float:
    """Take the settled picks out of every member's variance. Returns their ldet."""
    members, spread, explained, end = node.members, table.spread, table.explained, node.starts[node.number[0]]
    for place in range(end):
        spread[place] = ONE
    given, logs = 0, 0.0
    for g in range(node.number[0]):
        for pivot in range(node.starts[g], node.starts[g + 1] if is_settled(node, g) else 0):
            row, new, left = table.R[members[pivot]], explained[given], max(spread[pivot], np.float32(UNIT))
            logs += np.log(np.float64(left) * table.variances[members[pivot]])
            for place in range(end):
                new[place] = row[members[place]]
            for earlier in explained[:given]:
                share = earlier[pivot]
                for place in range(end):
                    new[place] -= share * earlier[place]
            scale = ONE / np.sqrt(left)
            for place in range(end):
                new[place] *= scale
                spread[place] -= new[place] * new[place]
            given += 1
    for place in range(end):
        spread[place] = max(spread[place], np.float32(UNIT))
        table.scales[place] = ONE / np.sqrt(spread[place])
    node.tally[WORK] += 1e-9 * end * (given + 1)
    return logs


@bare
def _side(table: Table, source: int, target: int) -> int:
    """1 if the target's key must be at least the source's, -1 if at most, and 0 if either may be the higher."""
    if table.slots[LIST, source] != table.slots[LIST, target]:
        return 0
    return int(table.ranks[target] > table.ranks[source]) - int(table.ranks[target] < table.ranks[source])


@bare
def _pass_on(table: Table, live: int, targets: Indices, out: Vector, keys: Vector, side: int) -> int:
    """For each target, the largest of strength times 1 - R^2. Near targets share a load, which spares a gather."""
    R, sources, strengths, lanes, width = table.R, table.sources, table.strengths, table.lanes, table.R.shape[1]
    i = loads = 0
    while i < len(targets):
        first = int(np.intp(targets[i]))
        best = wide(R, first) * ZERO
        if side:
            theirs, slope = wide(keys, first), np.float32(side) * STEEP
            for j in range(live):
                r = wide(R, int(sources[j]) * width + first)
                ceiling = (theirs - keys[np.uintp(sources[j])]) * slope + ABOVE_ALL
                best = larger(smaller((ONE - r * r) * strengths[j], ceiling), best)
        else:
            for j in range(live):
                r = wide(R, int(sources[j]) * width + first)
                best = larger((ONE - r * r) * strengths[j], best)
        store(lanes, 0, best)
        while i < len(targets) and targets[i] < first + WIDE:
            out[i] = lanes[np.uintp(targets[i] - first)]
            i += 1
        loads += live + 16
    return loads


@bare
def _by_tree(node: Lists, table: Table, slots: int, floor: np.float32) -> np.float32:
    reach, sources, strengths = table.reach, table.sources, table.strengths
    owners, parents, best, loads = table.slots[LIST], table.slots[PARENT], ZERO, 0
    for t in range(slots):
        members = node.members[node.starts[owners[t]] : node.starts[owners[t] + 1]]
        for i in range(len(members)):
            reach[t, i] = table.variances[members[i]]
    for turn in range(1 - slots, slots):  # toward the first slot, and back
        t = abs(turn)
        if not turn:
            for i in range(node.starts[owners[0] + 1] - node.starts[owners[0]]):
                best = max(best, reach[0, i])
            if best <= floor:
                break
            continue
        source, target = (t, parents[t]) if turn < 0 else (parents[t], t)
        members, live = node.members[node.starts[owners[source]] : node.starts[owners[source] + 1]], 0
        for i in range(len(members)):
            sources[live] = members[i]
            strengths[live] = reach[source, i] if turn < 0 else reach[source, i] / max(table.messages[t, i], LEAST)
            live += reach[source, i] > floor
        members = node.members[node.starts[owners[target]] : node.starts[owners[target] + 1]]
        message, values = table.messages[t if turn < 0 else 0], reach[target]
        keys, side = table.keys[owners[target]], _side(table, source, target)
        loads += _pass_on(table, live, members, message, keys, side) + 2 * len(members)
        for i in range(len(members)):
            values[i] *= message[i]
    node.tally[WORK] += 1.8e-9 * loads
    return best


@bare
def _by_triangles(node: Lists, table: Table, slots: int, floor: np.float32) -> np.float32:
    members, starts, owners, reach = node.members, node.starts, table.slots[LIST], table.reach
    R, below, up = table.squares[CORRELATION], table.squares[BELOW], table.squares[UP]
    belief, spread, scales, given, steps = table.squares[BELIEF], table.spread, table.scales, 0, 0
    for g in range(node.number[0]):
        given += node.counts[g] * is_settled(node, g)
    for t in range(slots):
        for i in range(starts[owners[t] + 1] - starts[owners[t]]):
            place = starts[owners[t]] + i
            reach[t, i] = spread[place] * table.variances[members[place]]
    best = ZERO
    if slots == 1:
        for i in range(starts[owners[0] + 1] - starts[owners[0]]):
            best = max(best, reach[0, i])
        return best

    for e in range(2 * slots - 3):
        a, b = ends(table.slots, e)
        first, m = starts[owners[b]], starts[owners[b] + 1] - starts[owners[b]]
        columns, their_scales, keys, side = members[first:], scales[first:], table.keys[owners[b]], _side(table, a, b)
        for i, place in enumerate(range(starts[owners[a]], starts[owners[a] + 1])):
            at = e * AREA + i * SHORT
            row, out, values = table.R[members[place]], R[at:], below[at:]
            for j in range(m):
                out[j] = row[columns[j]]
            for j in range(m, -(-m // NARROW) * NARROW):
                out[j] = ZERO
            for j in range(0, m, NARROW):
                store(values, j, narrow(reach[b], j) if e % 2 == 0 else narrow(out, j) * ZERO + ONE)
            for j in range(m, -(-m // NARROW) * NARROW):
                values[j] = ZERO
            for j in range(m if side else 0):
                values[j] *= not (keys[columns[j]] - keys[members[place]]) * side < 0
            if given:
                for earlier in table.explained[:given]:
                    share, theirs = earlier[place], earlier[first:]
                    for j in range(m):
                        out[j] -= share * theirs[j]
                for j in range(m):
                    out[j] *= scales[place] * their_scales[j]
            steps += m + 8

    turned = (2 * slots - 3) * AREA
    for t in range(slots - 1, 1, -1):
        e, f, g = table.slots[BASE, t] * AREA, (2 * t - 3) * AREA, (2 * t - 2) * AREA
        p, q = owners[table.slots[PARENT, t]], owners[table.slots[SECOND, t]]
        mp, mq, mv = starts[p + 1] - starts[p], starts[q + 1] - starts[q], starts[owners[t] + 1] - starts[owners[t]]
        for j in range(mq):
            for v in range(mv):
                to, here = np.uintp(turned + v * SHORT + j), np.uintp(g + j * SHORT + v)
                R[to], below[to] = R[here], below[here]
        for i in range(mp):
            xs, ws = R[f + i * SHORT :], below[f + i * SHORT :]
            for j in range(0, mq, NARROW):
                at = e + i * SHORT + j
                c = narrow(R, at)
                inverse, top = ONE / larger(ONE - c * c, np.float32(UNIT)), c * ZERO + LEAST
                for v in range(mv):
                    x, there = xs[v], turned + v * SHORT + j
                    y = narrow(R, there) - c * x
                    top = larger((ONE - x * x - y * y * inverse) * (narrow(below, there) * ws[v]), top)
                store(up, t * AREA + i * SHORT + j, top)
                store(below, at, narrow(below, at) * top)
        steps += mp * (mv + 4) * -(-mq // NARROW) + mq * mv

    mp, mq = starts[owners[0] + 1] - starts[owners[0]], starts[owners[1] + 1] - starts[owners[1]]
    for i in range(mp):
        for j in range(0, mq, NARROW):
            c = narrow(R, i * SHORT + j)
            store(belief, i * SHORT + j, narrow(below, i * SHORT + j) * (ONE - c * c) * reach[0, i])
        row, highest = belief[i * SHORT :], ZERO
        for j in range(mq):
            highest = max(highest, row[j])
        reach[0, i], best = highest, max(best, highest)
    for t in range(1, slots if best > floor else 0):
        e, f, g = table.slots[BASE, t] * AREA, (2 * t - 3) * AREA, (2 * t - 2) * AREA
        p, q = owners[table.slots[PARENT, t]], owners[table.slots[SECOND, t] if t > 1 else 0]
        mp, mq, mv = starts[p + 1] - starts[p], starts[q + 1] - starts[q], starts[owners[t] + 1] - starts[owners[t]]
        zero = narrow(R, 0) * ZERO
        for v in range(0, mv if t > 1 else 0, NARROW):
            for i in range(mp):
                store(belief, f + i * SHORT + v, zero)
            for j in range(mq):
                store(belief, g + j * SHORT + v, zero)
        for i in range(mp if t > 1 else 0):
            pairs = belief[e + i * SHORT :]
            for j in range(mq):
                if pairs[j] > floor:
                    tie, outside = R[np.uintp(e + i * SHORT + j)], pairs[j] / up[np.uintp(t * AREA + i * SHORT + j)]
                    stretch = ONE / max(ONE - tie * tie, np.float32(UNIT))
                    for v in range(0, mv, NARROW):
                        left, right = f + i * SHORT + v, g + j * SHORT + v
                        x = narrow(R, left)
                        y = narrow(R, right) - x * tie
                        value = (ONE - x * x - y * y * stretch) * (narrow(below, left) * narrow(below, right)) * outside
                        store(belief, left, larger(value, narrow(belief, left)))
                        store(belief, right, larger(value, narrow(belief, right)))
                    steps += 4 + mv // 4
            steps += mq
        for v in range(0, mv, NARROW):
            top = zero
            for j in range(mq):
                top = larger(narrow(belief, g + j * SHORT + v), top)
            store(reach[t], v, top)
    node.tally[WORK] += 1.5e-9 * steps
    return best


@bare
def _record(node: Lists, table: Table, log: Log, slots: int) -> None:
    if len(log.words):
        note(log, TREE)
        note(log, slots)
        for t in range(slots):
            for kind in (LIST, PARENT, SECOND):
                note(log, table.slots[kind, t])


@bare
def _screen(node: Lists, table: Table, slots: int, floor: np.float32, ranked: bool) -> None:
    """A member stays if one of its list's ranked slots can take it. Unranked ones can be exchanged, so all must."""
    for place in range(node.starts[node.number[0]]):
        node.scores[place] = np.inf  # a list without slots is settled, and stays
    for t in range(slots):
        g = table.slots[LIST, t]
        scores, reach = node.scores[node.starts[g] : node.starts[g + 1]], table.reach[t]
        for i in range(len(scores)):
            scores[i] = max(scores[i], reach[i]) if ranked and scores[i] < np.inf else min(scores[i], reach[i])
    for place in range(node.starts[node.number[0]]):
        node.marks[place] = node.scores[place] > floor
    node.tally[WORK] += 3e-9 * node.starts[node.number[0]]
    keep_marked(node)
