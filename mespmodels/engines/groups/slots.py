"""The order and the parents of the slots in the bound for a kernel, and its splits. Any choice of these is valid."""

import numpy as np

from mespmodels.engines.groups.lists import WORK, Lists, is_settled
from mespmodels.engines.groups.table import BASE, LEAST, LIST, ONE, PARENT, SAMPLES, SECOND, Table
from mespmodels.formulations.core.arrays import Indices, Matrix
from mespmodels.jit.compiler import bare


@bare
def _poles(R: Matrix, members: Indices) -> tuple[int, int]:
    """Two members that lie far apart."""
    one = other = 0
    for _ in range(2):
        one, row, least = other, R[members[other]], np.float32(2)
        for i in range(len(members)):
            if abs(row[members[i]]) < least and i != one:
                other, least = i, abs(row[members[i]])
    return int(np.intp(members[one])), int(np.intp(members[other]))


@bare
def _lay_out(node: Lists, table: Table, g: int) -> None:
    """Give each member its key: how far it lies from one pole toward the other."""
    members, keys = node.members[node.starts[g] : node.starts[g + 1]], table.keys[g]
    one, other = _poles(table.R, members)
    for i in members:
        keys[i] = (abs(table.R[one, i]) + LEAST) / (abs(table.R[other, i]) + LEAST)
    node.tally[WORK] += 4e-9 * len(members)


@bare
def _sample(node: Lists, table: Table, g: int, ranked: bool, samples: Indices) -> None:
    """Ranked slots each stand for a stretch of the list, and the others for all of it."""
    first, size, count, keys = node.starts[g], node.starts[g + 1] - node.starts[g], node.counts[g], table.keys[g]
    for k in range(count * SAMPLES):
        place = first + (2 * k + 1) * size // (2 * count * SAMPLES)
        at = k if ranked else k % count * SAMPLES + k // count
        while ranked and at and keys[node.members[samples[at - 1]]] > keys[node.members[place]]:
            samples[at] = samples[at - 1]
            at -= 1
        samples[at] = place


@bare
def _compare(node: Lists, table: Table, total: int, given: int) -> None:
    """Estimate the correlations between slots, given so many settled picks."""
    owners, like = table.waiting[0], table.likeness
    for a in range(total):
        for b in range(a):
            product = ONE
            for k in range(SAMPLES):
                other = (k + 2) if owners[a] == owners[b] else (3 * k + 1)
                i, j = table.samples[a * SAMPLES + k], table.samples[b * SAMPLES + other % SAMPLES]
                value = table.R[node.members[i], node.members[j]]
                for earlier in range(given):
                    value -= table.explained[earlier, i] * table.explained[earlier, j]
                product *= abs(value * table.scales[i] * table.scales[j] if given else value) + np.float32(1e-4)
            like[a, b] = like[b, a] = min(np.sqrt(np.sqrt(product)), np.float32(0.9))
            table.pulls[owners[a]] += like[a, b] ** 2
            table.pulls[owners[b]] += like[a, b] ** 2


@bare
def join(node: Lists, table: Table, strong: bool, ranked: bool) -> int:
    """Give each slot its parents, greedily: those that tell most about it. Returns the number of slots."""
    owners, ranks, nearest, order = table.waiting[0], table.waiting[1], table.waiting[2], table.waiting[3]
    like, slots, total, given = table.likeness, table.slots, 0, 0
    for g in range(node.number[0]):
        table.pulls[g], count = 1e-9, node.counts[g]
        if strong and is_settled(node, g):
            given += count
            continue
        if ranked and count > 1:
            _lay_out(node, table, g)
        _sample(node, table, g, ranked and count > 1, table.samples[total * SAMPLES :])
        for k in range(count):
            owners[total], ranks[total], order[total] = g, k * ranked, total
            total += 1
    _compare(node, table, total, given)
    most, chosen = -ONE, 0
    for a in range(total):
        for b in range(a):
            if like[a, b] > most:
                most, chosen = like[a, b], a
    # The first t of `order` are joined.
    slots[PARENT, 0] = slots[SECOND, 0] = -1
    for t in range(total):
        most, base = -ONE, 0
        for k in range(t, total if t else 0):
            a = order[k]
            if strong and t > 1:
                for e in range(2 * t - 3):
                    p, q = ends(slots, e)
                    c, x, y = like[order[p], order[q]], like[a, order[p]], like[a, order[q]]
                    told = (x * x + y * y - np.float32(2) * c * x * y) / (ONE - c * c)
                    if told > most or (k == t and not e):
                        most, chosen, base = told, k, e
            else:
                if t == 1 or like[a, order[t - 1]] >= like[a, order[nearest[a]]]:
                    nearest[a] = t - 1
                if like[a, order[nearest[a]]] > most or k == t:
                    most, chosen = like[a, order[nearest[a]]], k
        order[t], order[chosen] = order[chosen], order[t]
        slots[LIST, t], slots[BASE, t], table.ranks[t] = owners[order[t]], base, ranks[order[t]]
        if t:
            slots[PARENT, t], slots[SECOND, t] = ends(slots, base) if strong and t > 1 else (nearest[order[t]], -1)
    node.tally[WORK] += 3e-8 * total * total * (1 + strong)
    return total


@bare
def ends(slots: Indices, edge: int) -> tuple[int, int]:
    """Edge 0 joins the first two slots. Edges 2t - 3 and 2t - 2 join slot t to its parents."""
    t = (edge + 3) // 2
    return slots[SECOND if edge and not edge % 2 else PARENT, t], t


@bare
def choose(node: Lists, table: Table) -> tuple[int, int]:
    """Mark half of the list that is widest, and most tied to the other picks. Returns the list, and its count."""
    chosen, most = -1, 0.0
    for g in range(node.number[0]):
        if not is_settled(node, g):
            one, other = _poles(table.R, node.members[node.starts[g] : node.starts[g + 1]])
            width = -np.log(abs(table.R[one, other]) + 1e-6) * table.pulls[g]
            if width > most or chosen < 0:
                chosen, most = g, width
    _lay_out(node, table, chosen)
    first, last, keys, mean = node.starts[chosen], node.starts[chosen + 1], table.keys[chosen], 0.0
    for i in node.members[first:last]:
        mean += np.log(keys[i]) / (last - first)
    middle = np.exp(mean / 2)  # between the members' centre and the point halfway between the poles
    for place in range(first, last):
        node.marks[place] = keys[node.members[place]] > middle
    node.tally[WORK] += 3e-9 * node.starts[node.number[0]]
    return chosen, node.counts[chosen]
