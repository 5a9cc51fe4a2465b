"""The bound for a covariance of low rank: condition on phantoms, which are noisy readings of weighted sums.

Any phantoms give a bound, so all the care over rounding is here, and none in `support.py`, which chooses them.
"""

import numpy as np

from mespmodels.engines.groups.factor import TINY, Factor, add_to, dot, rescale
from mespmodels.engines.groups.lists import BOUND, PHANTOMS, WORK, Lists, Log, is_settled, keep_marked, note, open_picks
from mespmodels.engines.groups.support import gather, recruit, weigh
from mespmodels.formulations.core.arrays import Indices, Vector
from mespmodels.formulations.core.tolerances import EPS
from mespmodels.jit.compiler import bare
from mespmodels.jit.lanes import NARROW, narrow, store

MOST_ROUNDS = 8  # of pricing at a node
SETTLED = 0.01  # a bound this near its estimate is not worth another round,
HOPE = 0.4  # nor one whose estimate keeps this share of the gap


@bare
def tighten(node: Lists, factor: Factor, log: Log, cutoff: float) -> bool:
    """Lower the node's bound and screen its lists. False if nothing in it can exceed the cutoff."""
    for _ in range(MOST_ROUNDS):
        picks = open_picks(node)
        if picks <= 0:
            return picks == 0
        gather(node, factor)
        estimate = weigh(node, factor, picks)
        constant, padding = _whiten(node, factor, picks)
        _price(node, factor, padding)
        _record(node, factor, log)
        bound = _screen(node, factor, constant, cutoff)
        node.tally[BOUND] = min(node.tally[BOUND], bound)
        if bound <= cutoff:
            return False
        recruit(node, factor)
        if bound - estimate < SETTLED or estimate - cutoff > HOPE * (bound - cutoff) or cutoff == -np.inf:
            break
    return True


@bare
def _whiten(node: Lists, factor: Factor, picks: int) -> tuple[float, float]:
    """Condition on the settled picks and the phantoms. Returns their ldet, and the share to add to a variance."""
    F, Y, L = factor.F, factor.whitened, factor.lower
    given, p, t, k = factor.sizes[0], factor.sizes[1], factor.sizes[2], F.shape[1]
    padding = factor.margin * (t + picks) * (factor.error + EPS * (p + (k + p + t + 2) * np.sqrt(t + 1)))
    for j in range(t):
        row, size = Y[j], 0.0
        for c in range(k + p):
            row[c] = 0.0
        for a in range(p):
            mix = 1.0 * (a == j) if j < given else factor.mixes[j - given, a]
            if mix:
                i = node.members[factor.places[a]]
                add_to(row, mix, F[i], k)
                row[factor.noises[a]] += mix * factor.jitter[i]
                size += abs(mix) * np.sqrt(factor.variances[i])
        for earlier in range(j + 1):
            L[j, earlier] = dot(row, Y[earlier], k + p)
        L[j, j] += padding * size * size + (1 + padding if j >= given else TINY)
    constant = 0.0
    for j in range(t):
        for earlier in range(j):
            L[j, earlier] = (L[j, earlier] - dot(L[j], L[earlier], earlier)) / L[earlier, earlier]
            add_to(Y[j], -L[j, earlier], Y[earlier], k + p)
        L[j, j] = np.sqrt(L[j, j] - dot(L[j], L[j], j))
        rescale(Y[j], 1 / L[j, j], k + p)
        term = 2 * np.log(L[j, j])
        constant += term + 2 * EPS * (t + 2) * abs(term)
    for c in range(k):
        _fill_panels(factor, c, c, True)
    node.tally[WORK] += 2e-10 * t * (p + t) * (k + 30)
    return constant, padding


@bare
def _fill_panels(factor: Factor, column: int, source: int, is_read: bool) -> None:
    """With a column of what is conditioned on, or with zeros."""
    t, columns = factor.sizes[2], factor.F.shape[1] + 1
    for j in range(-(-t // NARROW) * NARROW):
        value = factor.whitened[j, source] if j < t and is_read else 0.0
        factor.panels[(j // NARROW * columns + column) * NARROW + j % NARROW] = value


@bare
def _price(node: Lists, factor: Factor, padding: float) -> None:
    """Score each member by its variance, given the settled picks and the phantoms."""
    F, members, k, t, p = factor.F, node.members, factor.F.shape[1], factor.sizes[2], factor.sizes[1]
    for g in range(node.number[0]):
        _fill_panels(factor, k, factor.pools[g], factor.pools[g] > 0)
        _price_list(factor, members[node.starts[g] : node.starts[g + 1]], node.scores[node.starts[g] :], padding)
    node.tally[WORK] += node.starts[node.number[0]] * (2e-8 + 5e-10 * k * -(-t // NARROW))
    # In the other lists, only the support's noise is read.
    noisy = False
    for a in range(p):
        i = members[factor.places[a]]
        if factor.jitter[i] > 0 and not factor.pools[factor.owners[a]]:
            factor.columns[i], noisy = factor.noises[a], True
    for g in range(node.number[0] if noisy else 0):
        for place in range(node.starts[g], 0 if factor.pools[g] else node.starts[g + 1]):
            i, explained = members[place], 0.0
            if factor.columns[i]:
                for row in factor.whitened[:t]:
                    explained += (dot(row, F[i], k) + row[factor.columns[i]] * factor.jitter[i]) ** 2
                node.scores[place] = factor.variances[i] * (1 + padding) - explained + TINY
    for a in range(p):
        factor.columns[members[factor.places[a]]] = 0


@bare
def _price_list(factor: Factor, members: Indices, scores: Vector, padding: float) -> None:
    """Four members go together."""
    F, jitter, panels, lanes, k, last = (
        factor.F,
        factor.jitter,
        factor.panels,
        factor.lanes,
        factor.F.shape[1],
        len(members) - 1,
    )
    for first in range(0, last + 1, 4):
        i0, i1 = members[first], members[min(first + 1, last)]
        i2, i3 = members[min(first + 2, last)], members[min(first + 3, last)]
        f0, f1, f2, f3 = F[i0], F[i1], F[i2], F[i3]
        sum0 = sum1 = sum2 = sum3 = narrow(panels, 0) * 0.0
        for panel in range(0, factor.sizes[2] * (k + 1), NARROW * (k + 1)):
            u = narrow(panels, panel + k * NARROW)
            a0, a1, a2, a3 = u * jitter[i0], u * jitter[i1], u * jitter[i2], u * jitter[i3]
            for c in range(k):
                u = narrow(panels, panel + c * NARROW)
                a0, a1, a2, a3 = a0 + u * f0[c], a1 + u * f1[c], a2 + u * f2[c], a3 + u * f3[c]
            sum0, sum1, sum2, sum3 = sum0 + a0 * a0, sum1 + a1 * a1, sum2 + a2 * a2, sum3 + a3 * a3
        for row, sums in enumerate((sum0, sum1, sum2, sum3)):
            store(lanes, row * NARROW, sums)
        for row in range(min(4, last + 1 - first)):
            explained = 0.0
            for lane in range(NARROW):
                explained += lanes[row * NARROW + lane]
            scores[first + row] = factor.variances[members[first + row]] * (1 + padding) - explained + TINY


@bare
def _record(node: Lists, factor: Factor, log: Log) -> None:
    if len(log.words):
        given, p, t = factor.sizes[0], factor.sizes[1], factor.sizes[2]
        for word in (PHANTOMS, node.number[0], p - given, t - given):
            note(log, word)
        for g in range(node.number[0]):
            note(log, int(is_settled(node, g)))
        for a in range(given, p):
            note(log, node.members[factor.places[a]])
            note(log, factor.owners[a] if factor.pools[factor.owners[a]] else 0)
            for j in range(t - given):
                log.numbers[log.used[1]] = factor.mixes[j, a]
                log.used[1] += 1


@bare
def _screen(node: Lists, factor: Factor, constant: float, cutoff: float) -> float:
    """The bound: each list adds its best scores. A member goes if, in place of the last of them, it falls short."""
    scores, best, lasts, bound = node.scores, factor.vectors[0], factor.vectors[1], constant
    terms = factor.sizes[2] + node.number[0] + len(factor.lower)
    for g in range(node.number[0]):
        if is_settled(node, g):
            continue
        count = node.counts[g]
        for rank in range(count):
            best[rank] = TINY
        for place in range(node.starts[g], node.starts[g + 1]):
            if not scores[place] <= best[count - 1]:
                if not scores[place] < np.inf:
                    scores[place] = np.inf
                rank = count - 1
                while rank and scores[place] > best[rank - 1]:
                    best[rank], rank = best[rank - 1], rank - 1
                best[rank] = scores[place]
        for rank in range(count):
            term = np.log(best[rank])
            bound += term + 2 * EPS * terms * (abs(term) + abs(constant) + 1)
        lasts[g] = best[count - 1]
    if not bound < np.inf:  # overflow; the phantoms tell nothing
        return np.inf
    if bound > cutoff:
        share = np.exp(cutoff - bound) * (1 - 1e-12)
        for g in range(node.number[0]):
            least = -np.inf if is_settled(node, g) else lasts[g] * share
            for place in range(node.starts[g], node.starts[g + 1]):
                node.marks[place] = scores[place] >= least
        keep_marked(node)
    return bound
