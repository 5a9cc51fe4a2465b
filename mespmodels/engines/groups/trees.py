"""The bound for a kernel: each pick has a slot, and is conditioned on one other slot, or on two that are joined.

Values are products of variances, in single precision. Variances are scaled to at most 1, so that a product that
underflows is below every floor in use, and padded, so that rounding cannot lower one.
"""

from typing import NamedTuple

import numpy as np

from mespmodels.engines.groups.lists import BOUND, TREE, WORK, Lists, Log, is_settled, keep_marked, note, open_picks
from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.jit.compiler import bare
from mespmodels.jit.lanes import NARROW, WIDE, larger, narrow, store, wide

SHORT = 64  # members, in the longest list that triangles take
AREA = SHORT * SHORT
UNIT = 2.0**-24  # of rounding
ZERO, ONE, LEAST = np.float32(0), np.float32(1), np.float32(1e-30)
AGAIN = 0.8  # a pass that keeps less than this share of the members is repeated


class Table(NamedTuple):
    """The padded covariance, with alike variables near each other, and room to work."""

    R: Matrix  # correlations; each row has WIDE columns to spare
    variances: Vector
    slots: Indices  # a column for each slot, in the order of joining: its list, two parents, and the edge between them
    likeness: Matrix  # of lists
    nearest: Matrix  # while a tree grows
    reach: Matrix  # for each slot, the bound with each member in it
    messages: Matrix
    sources: Indices
    strengths: Vector
    lanes: Vector
    spread: Vector  # by place: the variance given the settled picks
    scales: Vector
    explained: Matrix  # by the settled picks
    squares: Matrix  # a row for each kind below, with AREA entries for each edge


LIST, PARENT, SECOND, BASE = range(4)
CORRELATION, BELOW, UP, BELIEF = range(4)


def padding(s: int) -> float:
    """The share of a variance that covers the rounding of a Cholesky factorization of order s, and of its entries."""
    return 2 * UNIT * s * (s + 12)


def workspace(R: Matrix, variances: Vector, s: int) -> Table:
    n, single = len(R), np.float32
    return Table(
        R=R,
        variances=variances,
        slots=np.zeros((4, s), np.intp),
        likeness=np.zeros((s + 2, s + 2), single),
        nearest=np.zeros((2, s + 2), np.intp),
        reach=np.zeros((s, n + WIDE), single),
        messages=np.zeros((s + 1, n + WIDE), single),
        sources=np.zeros(n, np.intp),
        strengths=np.zeros(n, single),
        lanes=np.zeros(SHORT + WIDE, single),
        spread=np.zeros((s + 1) * SHORT, single),
        scales=np.zeros((s + 1) * SHORT, single),
        explained=np.zeros((s, (s + 1) * SHORT), single),
        squares=np.zeros((4, (2 * s + 2) * AREA), single),
    )


@bare
def tighten(node: Lists, table: Table, log: Log, cutoff: float) -> bool:
    """Lower the node's bound and screen its lists, while that pays. False if nothing in it can exceed the cutoff."""
    strong = False
    while open_picks(node) > 0:
        before = node.starts[node.number[0]]
        logs = _condition(node, table) if strong else 0.0
        slots = _join(node, table, strong)
        constant = logs + 16 * UNIT * (slots + 1)
        floor = np.float32(np.exp(min(cutoff - constant, 1.0)))
        floor = floor if floor > 2 * LEAST else -ONE
        best = _by_triangles(node, table, slots, floor) if strong else _by_tree(node, table, slots, floor)
        _record(node, table, log, slots)
        if best <= floor:
            return False
        node.tally[BOUND] = min(node.tally[BOUND], constant + np.log(max(best, 2 * LEAST)))
        _screen(node, table, slots, floor)
        longest = 0
        for g in range(node.number[0]):
            longest = max(longest, node.starts[g + 1] - node.starts[g])
        able = longest <= SHORT
        if node.starts[node.number[0]] > AGAIN * before and (strong or not able):
            return open_picks(node) >= 0
        strong = able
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
def _join(node: Lists, table: Table, strong: bool) -> int:
    """Give each slot its parents, greedily: those that tell most about it. Returns the number of slots."""
    members, starts, like, slots, number = node.members, node.starts, table.likeness, table.slots, node.number[0]
    waiting, nearest, total, given = table.nearest[0], table.nearest[1], 0, 0
    for g in range(number):
        waiting[g] = 0 if strong and is_settled(node, g) else node.counts[g]
        total, given = total + waiting[g], given + node.counts[g] - waiting[g]
    first, most = 0, -ONE
    for g in range(number):
        for h in range(g + 1 if waiting[g] else 0):
            if waiting[h] > (g == h):
                product, m, k = ONE, starts[g + 1] - starts[g], starts[h + 1] - starts[h]
                for u in range(4):
                    a, b = starts[g] + (2 * u + 1) * m // 8, starts[h] + (2 * ((3 * u + 1 + (g == h)) % 4) + 1) * k // 8
                    b = starts[h] + (2 * ((u + 2) % 4) + 1) * k // 8 if g == h else b
                    value = table.R[members[a], members[b]]
                    if strong:
                        for earlier in range(given):
                            value -= table.explained[earlier, a] * table.explained[earlier, b]
                        value *= table.scales[a] * table.scales[b]
                    product *= abs(value) + np.float32(1e-4)
                like[g, h] = like[h, g] = min(np.sqrt(np.sqrt(product)), np.float32(0.9))
                if like[g, h] > most:
                    first, most = g, like[g, h]
        first = g if waiting[g] and most < 0 else first
    slots[LIST, 0], slots[PARENT, 0], slots[SECOND, 0] = first, -1, -1
    waiting[first] -= 1
    for t in range(1, total):
        most, chosen, base = -ONE, 0, 0
        for g in range(number):
            if not waiting[g]:
                continue
            if strong and t > 1:
                for e in range(2 * t - 3):
                    a, b = _ends(slots, e)
                    c, x, y = like[slots[LIST, a], slots[LIST, b]], like[g, slots[LIST, a]], like[g, slots[LIST, b]]
                    told = (x * x + y * y - np.float32(2) * c * x * y) / (ONE - c * c)
                    if told > most:
                        most, chosen, base = told, g, e
            else:
                if t == 1 or like[g, slots[LIST, t - 1]] >= like[g, slots[LIST, nearest[g]]]:
                    nearest[g] = t - 1
                if like[g, slots[LIST, nearest[g]]] > most:
                    most, chosen = like[g, slots[LIST, nearest[g]]], g
        slots[LIST, t], slots[BASE, t] = chosen, base
        slots[PARENT, t], slots[SECOND, t] = _ends(slots, base) if strong and t > 1 else (nearest[chosen], -1)
        waiting[chosen] -= 1
    node.tally[WORK] += 3e-8 * total * total * (1 + strong)
    return total


@bare
def _ends(slots: Indices, edge: int) -> tuple[int, int]:
    """Edge 0 joins the first two slots. Edges 2t - 3 and 2t - 2 join slot t to its parents."""
    t = (edge + 3) // 2
    return slots[SECOND if edge and not edge % 2 else PARENT, t], t


@bare
def _pass_on(R: Matrix, sources: Indices, strengths: Vector, targets: Indices, out: Vector, lanes: Vector) -> int:
    """For each target, the largest of strength times 1 - R^2. Near targets share a load, which spares a gather."""
    i = loads = 0
    while i < len(targets):
        first = int(np.intp(targets[i]))
        best = wide(R, first) * ZERO
        for j in range(len(sources)):
            r = wide(R, int(sources[j]) + first)
            best = larger((ONE - r * r) * strengths[j], best)
        store(lanes, 0, best)
        while i < len(targets) and targets[i] < first + WIDE:
            out[i] = lanes[np.uintp(targets[i] - first)]
            i += 1
        loads += len(sources) + 16
    return loads


@bare
def _by_tree(node: Lists, table: Table, slots: int, floor: np.float32) -> np.float32:
    R, reach, sources, strengths, width = table.R, table.reach, table.sources, table.strengths, table.R.shape[1]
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
            sources[live] = members[i] * width
            strengths[live] = reach[source, i] if turn < 0 else reach[source, i] / max(table.messages[t, i], LEAST)
            live += reach[source, i] > floor
        members = node.members[node.starts[owners[target]] : node.starts[owners[target] + 1]]
        message, values = table.messages[t if turn < 0 else 0], reach[target]
        loads += _pass_on(R, sources[:live], strengths, members, message, table.lanes) + 2 * len(members)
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
        a, b = _ends(table.slots, e)
        first, m = starts[owners[b]], starts[owners[b] + 1] - starts[owners[b]]
        columns, their_scales = members[first:], scales[first:]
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
def _screen(node: Lists, table: Table, slots: int, floor: np.float32) -> None:
    """Slots that share a list can be exchanged, so a member that one cannot take goes from all."""
    for place in range(node.starts[node.number[0]]):
        node.scores[place] = np.inf
    for t in range(slots):
        g = table.slots[LIST, t]
        scores, reach = node.scores[node.starts[g] : node.starts[g + 1]], table.reach[t]
        for i in range(len(scores)):
            scores[i] = min(scores[i], reach[i])
    for place in range(node.starts[node.number[0]]):
        node.marks[place] = node.scores[place] > floor
    node.tally[WORK] += 3e-9 * node.starts[node.number[0]]
    keep_marked(node)


@bare
def choose(node: Lists, table: Table) -> tuple[int, int]:
    """Mark half of the list that is widest, and most tied to the other picks. Returns the list, and its count."""
    R, chosen, most, poles = table.R, 0, -1.0, (0, 0)
    for g in range(node.number[0]):
        if is_settled(node, g):
            continue
        members = node.members[node.starts[g] : node.starts[g + 1]]
        one = other = 0
        least = ONE
        for _ in range(2):
            one, row, least = other, R[members[other]], np.float32(2)
            for i in range(len(members)):
                if abs(row[members[i]]) < least and i != one:
                    other, least = i, abs(row[members[i]])
        pull = 1e-9
        for h in range(node.number[0]):
            pull += (node.counts[h] - (g == h)) * table.likeness[g, h] ** 2
        width = -np.log(least + 1e-6) * node.counts[g] * pull / len(members) ** 0.2
        if width > most:
            chosen, most, poles = g, width, (int(np.intp(members[one])), int(np.intp(members[other])))
    first, last, mean = node.starts[chosen], node.starts[chosen + 1], 0.0
    for place in range(first, last):  # how far each lies from one pole toward the other
        i = node.members[place]
        node.mass[place] = np.log((abs(R[poles[0], i]) + LEAST) / (abs(R[poles[1], i]) + LEAST))
        mean += node.mass[place] / (last - first)
    for place in range(first, last):
        node.marks[place] = node.mass[place] > mean
    node.tally[WORK] += 3e-9 * node.starts[node.number[0]]
    return chosen, node.counts[chosen]
