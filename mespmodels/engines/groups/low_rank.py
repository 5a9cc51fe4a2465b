"""The bound for a covariance of low rank: condition on phantoms, which are noisy readings of weighted sums.

Weights on a few members, the support, give the phantoms. Any phantoms give a bound, so only `_whiten`, `_price`
and `_screen` need care over rounding; the rest is guidance.
"""

from typing import NamedTuple

import numpy as np

from mespmodels.engines.groups.lists import BOUND, PHANTOMS, WORK, Lists, Log, is_settled, keep_marked, note, open_picks
from mespmodels.formulations.core.arrays import Flags, Indices, Matrix, Vector
from mespmodels.formulations.core.tolerances import EPS
from mespmodels.jit.compiler import bare
from mespmodels.jit.lanes import NARROW, narrow, store

TINY = 1e-300
MOST_ROUNDS, STEPS = 8, 18  # of pricing at a node, and of weighing before each
SETTLED = 0.01  # a bound this near its estimate is not worth another round,
HOPE = 0.4  # nor one whose estimate keeps this share of the gap
MOMENTUM = 0.3
POOL = 24  # candidates for the support, for each pick
NEWCOMER, FADED = 0.05, 0.004  # the mass with which a member joins the support, and below which it leaves
ALIKE = 0.5  # the squared correlation, given the phantoms, from which two members count as one cluster
WIDE = 0.5  # a list of one pick is split once two members, drawn by mass, are so unlike on average


class Factor(NamedTuple):
    """C = FF' + Diag(noise), to within `error` at unit variances, and room to work. The settled picks come first."""

    F: Matrix
    noise: Vector
    variances: Vector
    error: float
    margin: float  # times the allowance for rounding, so that a checker's own is covered
    sizes: Indices  # how many are settled, are in the support with them, and are conditioned on with the phantoms
    places: Indices  # of the support
    owners: Indices  # their lists
    supports: Flags  # by variable
    gram: Matrix
    mixes: Matrix  # a row for each phantom, over the support
    images: Matrix  # the covariances of those sums with the support
    vectors: Matrix  # short ones, to work in
    lower: Matrix  # the Cholesky factor of the covariance of all that is conditioned on
    whitened: Matrix  # all that is conditioned on, in F's columns and then the support's own noises
    panels: Vector  # the same, as `_price` reads it
    lanes: Vector
    directions: Matrix
    pool: Indices


def most_support(s: int) -> int:
    return 16 * s + 16


def workspace(F: Matrix, noise: Vector, error: float, margin: float, s: int) -> Factor:
    k, most, width = F.shape[1], most_support(s), -(-s // NARROW) * NARROW
    return Factor(
        F=F,
        noise=noise,
        variances=np.einsum("ij,ij->i", F, F) + noise,
        error=error,
        margin=margin,
        sizes=np.zeros(3, np.intp),
        places=np.zeros(most, np.intp),
        owners=np.zeros(most, np.intp),
        supports=np.zeros(len(F), bool),
        gram=np.zeros((most, most)),
        mixes=np.zeros((s, most)),
        images=np.zeros((s, most)),
        vectors=np.zeros((8, most)),
        lower=np.zeros((s, s)),
        whitened=np.zeros((s, k + most)),
        panels=np.zeros(width * k),
        lanes=np.zeros(4 * NARROW),
        directions=np.zeros((2, k)),
        pool=np.zeros(POOL * s, np.intp),
    )


@bare
def _dot(a: Vector, b: Vector, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += a[i] * b[i]
    return total


@bare
def _add(target: Vector, times: float, source: Vector, length: int) -> None:
    for i in range(length):
        target[i] += times * source[i]


@bare
def _scale(target: Vector, times: float, length: int) -> None:
    for i in range(length):
        target[i] *= times


@bare
def tighten(node: Lists, factor: Factor, log: Log, cutoff: float) -> bool:
    """Lower the node's bound and screen its lists. False if nothing in it can exceed the cutoff."""
    for _ in range(MOST_ROUNDS):
        picks = open_picks(node)
        if picks <= 0:
            return picks == 0
        _gather(node, factor)
        estimate = _weigh(node, factor, picks)
        constant, padding = _whiten(node, factor, picks)
        _price(node, factor, padding)
        _record(node, factor, log)
        bound = _screen(node, factor, constant, cutoff)
        node.tally[BOUND] = min(node.tally[BOUND], bound)
        if bound <= cutoff:
            return False
        _recruit(node, factor)
        if bound - estimate < SETTLED or estimate - cutoff > HOPE * (bound - cutoff) or cutoff == -np.inf:
            break
    return True


@bare
def _gather(node: Lists, factor: Factor) -> None:
    """Find the support, and its covariance given the settled picks."""
    F, G, places, p = factor.F, factor.gram, factor.places, 0
    for g in range(node.number[0]):
        if is_settled(node, g):
            for place in range(node.starts[g], node.starts[g + 1]):
                places[p] = place
                p += 1
    given = p
    for g in range(node.number[0]):
        if is_settled(node, g):
            continue
        before, largest = p, node.starts[g]
        for place in range(node.starts[g], node.starts[g + 1]):
            if node.weights[place] > 0 and p < len(places) - node.number[0] + g:
                places[p], factor.owners[p] = place, g
                p += 1
        if p == before:
            for place in range(node.starts[g], node.starts[g + 1]):
                if factor.variances[node.members[place]] > factor.variances[node.members[largest]]:
                    largest = place
            places[p], factor.owners[p] = largest, g
            node.weights[largest] = 1 / max(factor.variances[node.members[largest]], 1e-150)
            p += 1
    factor.sizes[0], factor.sizes[1] = given, p
    for a in range(p):
        i = node.members[places[a]]
        for b in range(a + 1):
            j = node.members[places[b]]
            G[a, b] = G[b, a] = _dot(F[i], F[j], F.shape[1]) + factor.noise[i] * (i == j)
        G[a, a] = G[a, a] * (1 + 8 * p * EPS) + TINY
    for a in range(given):
        for b in range(a + 1, p):
            _add(G[b], -G[b, a] / max(G[a, a], TINY), G[a], p)
    for a in range(given, p):
        for b in range(given):
            G[a, b] = 0.0
    node.tally[WORK] += 1e-10 * p * p * (F.shape[1] + 40) + 1e-9 * node.starts[node.number[0]]


@bare
def _sweep(factor: Factor, w: Vector, levels: Vector, count: int) -> None:
    """One step of orthogonal iteration toward the weighted support's principal axes; or a start, by pivoting."""
    G, mixes, images, left = factor.gram, factor.mixes, factor.images, factor.vectors[2]
    given, p = factor.sizes[0], factor.sizes[1]
    for a in range(p):
        left[a] = G[a, a]
    for j in range(count):
        mix, image, pivot, fresh = mixes[j], images[j], given, not levels[j] > 0
        for a in range(p):
            mix[a], image[a] = 0.0 if fresh else w[a] * image[a], 0.0
        if fresh:
            for a in range(given, p):
                pivot = a if w[a] * left[a] > w[pivot] * left[pivot] else pivot
            mix[pivot] = 1.0
        size = 0.0
        for a in range(given, p):
            size += EPS * mix[a] * mix[a] * G[a, a]
        for earlier in range(j):
            _add(mix, -_dot(images[earlier], mix, p), mixes[earlier], p)
        for a in range(given, p):
            image[a] = _dot(G[a], mix, p)
            size += mix[a] * mix[a] * G[a, a]
        length = _dot(image, mix, p)
        scale = 1 / np.sqrt(length) if length > 16 * p * EPS * size + TINY else 0.0
        levels[j] = 0.0
        for a in range(p):
            mix[a], image[a] = mix[a] * scale, image[a] * scale
            left[a] -= image[a] * image[a]
            levels[j] += w[a] * image[a] * image[a]


@bare
def _rotate(factor: Factor, w: Vector, levels: Vector, count: int) -> None:
    """One sweep of Jacobi's rotations, which part the axes whose eigenvalues are close."""
    p = factor.sizes[1]
    for j in range(count):
        for other in range(j + 1, count):
            one, two, cross = factor.images[j], factor.images[other], 0.0
            for a in range(p):
                cross += w[a] * one[a] * two[a]
            if cross * cross > 1e-5 * levels[j] * levels[other]:
                half = (levels[j] - levels[other]) / 2
                tangent = cross / (half + np.copysign(np.sqrt(half * half + cross * cross), half))
                cosine = 1 / np.sqrt(1 + tangent * tangent)
                levels[j], levels[other] = levels[j] + tangent * cross, levels[other] - tangent * cross
                for x, y in ((one, two), (factor.mixes[j], factor.mixes[other])):
                    for a in range(p):
                        x[a], y[a] = cosine * (x[a] + tangent * y[a]), cosine * (y[a] - tangent * x[a])


@bare
def _weigh(node: Lists, factor: Factor, picks: int) -> float:
    """Improve the support's weights, and make phantoms of them. Returns about the lowest bound that could be had."""
    G, owners, given, p = factor.gram, factor.owners, factor.sizes[0], factor.sizes[1]
    w, q, levels = factor.vectors[0], factor.vectors[1], factor.vectors[3]
    totals, means, masses = factor.vectors[4], factor.vectors[5], factor.vectors[6]
    moves = factor.vectors[7]
    count, settled, estimate, delta = min(picks - 1, p - given), 0.0, 0.0, 1.0
    for a in range(p):
        w[a] = node.weights[factor.places[a]] if a >= given else 0.0
        moves[a], levels[a] = 1.0, 0.0
        settled += np.log(max(G[a, a], TINY)) if a < given else 0.0
    _sweep(factor, w, levels, count)
    for step in range(STEPS + 1):
        _sweep(factor, w, levels, count)
        _rotate(factor, w, levels, count)
        trace = 0.0
        for a in range(given, p):
            q[a] = max(G[a, a], TINY)
            trace += w[a] * q[a]
        delta, before = trace / picks, np.inf
        while delta < before:  # the level that the eigenvalues below it share
            rest, shares, lowest = trace, picks, trace
            for j in range(count):
                if levels[j] > delta:
                    rest, shares, lowest = rest - levels[j], shares - 1, min(lowest, levels[j])
            before, delta = delta, min(delta, max(rest / shares, 1e-3 * lowest))
        estimate = settled + picks * np.log(delta)
        for j in range(count):
            if levels[j] > delta:
                estimate += np.log(levels[j] / delta)
                image, share = factor.images[j], 1 - delta / levels[j]
                for a in range(p):
                    q[a] -= share * image[a] * image[a]
        for g in range(node.number[0]):
            totals[g] = means[g] = masses[g] = TINY
        for a in range(given, p):
            q[a] = max(q[a], 1e-14 * G[a, a], TINY) / delta
            totals[owners[a]] += w[a]
            means[owners[a]] += w[a] * q[a]
        for g in range(node.number[0]):
            means[g] /= totals[g]
            estimate += node.counts[g] * np.log(means[g]) if not is_settled(node, g) else 0.0
        if step == STEPS:
            break
        for a in range(given, p):
            ratio = q[a] / means[owners[a]]
            ratio = ratio * ratio if step % 2 else ratio
            moves[a] = min(max(ratio * (1 + MOMENTUM * (moves[a] - 1)), 0.25), 4.0)
            w[a] *= moves[a]
            masses[owners[a]] += w[a] * q[a]
        for a in range(given, p):
            w[a] *= node.counts[owners[a]] / masses[owners[a]]
    for a in range(given, p):
        useful = w[a] * q[a] > FADED * max(1.0, (p / picks / 4) ** 3) and w[a] < 1e150
        node.weights[factor.places[a]] = w[a] / delta if useful else 0.0
    phantoms = 0
    for j in range(count):
        if delta < levels[j] < 1e150:
            scale = np.sqrt(levels[j] / delta - 1)
            for a in range(p):
                factor.mixes[phantoms, a] = factor.mixes[j, a] * scale
            phantoms += 1
    factor.sizes[2] = given + phantoms
    node.tally[WORK] += (STEPS + 2) * (1e-7 * picks + 1.5e-10 * count * (p + count) * (p + 30))
    return estimate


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
                i, own = node.members[factor.places[a]], 0
                while node.members[factor.places[own]] != i:  # a variable has one noise, in however many lists
                    own += 1
                _add(row, mix, F[i], k)
                row[k + own] += mix * np.sqrt(factor.noise[i])
                size += abs(mix) * np.sqrt(factor.variances[i])
        for earlier in range(j + 1):
            L[j, earlier] = _dot(row, Y[earlier], k + p)
        L[j, j] += padding * size * size + (1 + padding if j >= given else TINY)
    constant = 0.0
    for j in range(t):
        for earlier in range(j):
            L[j, earlier] = (L[j, earlier] - _dot(L[j], L[earlier], earlier)) / L[earlier, earlier]
            _add(Y[j], -L[j, earlier], Y[earlier], k + p)
        L[j, j] = np.sqrt(L[j, j] - _dot(L[j], L[j], j))
        _scale(Y[j], 1 / L[j, j], k + p)
        term = 2 * np.log(L[j, j])
        constant += term + 2 * EPS * (t + 2) * abs(term)
    for j in range(-(-t // NARROW) * NARROW):
        for c in range(k):
            factor.panels[(j // NARROW * k + c) * NARROW + j % NARROW] = Y[j, c] if j < t else 0.0
    node.tally[WORK] += 2e-10 * t * (p + t) * (k + 30)
    return constant, padding


@bare
def _price(node: Lists, factor: Factor, padding: float) -> None:
    """Score each member by its variance, given the settled picks and the phantoms. Four go together."""
    F, panels, lanes, members, scores = factor.F, factor.panels, factor.lanes, node.members, node.scores
    k, t, end = F.shape[1], factor.sizes[2], node.starts[node.number[0]]
    for first in range(0, end, 4):
        f0, f1 = F[members[first]], F[members[min(first + 1, end - 1)]]
        f2, f3 = F[members[min(first + 2, end - 1)]], F[members[min(first + 3, end - 1)]]
        sum0 = sum1 = sum2 = sum3 = zero = narrow(panels, 0) * 0.0
        for panel in range(0, t * k, NARROW * k):
            a0 = a1 = a2 = a3 = zero
            for c in range(k):
                u = narrow(panels, panel + c * NARROW)
                a0, a1, a2, a3 = a0 + u * f0[c], a1 + u * f1[c], a2 + u * f2[c], a3 + u * f3[c]
            sum0, sum1, sum2, sum3 = sum0 + a0 * a0, sum1 + a1 * a1, sum2 + a2 * a2, sum3 + a3 * a3
        for row, sums in enumerate((sum0, sum1, sum2, sum3)):
            store(lanes, row * NARROW, sums)
        for row in range(min(4, end - first)):
            explained = 0.0
            for lane in range(NARROW):
                explained += lanes[row * NARROW + lane]
            scores[first + row] = factor.variances[members[first + row]] * (1 + padding) - explained + TINY
    node.tally[WORK] += end * (1.2e-8 + 4e-10 * k * -(-t // NARROW))
    # The phantoms also read the own noise of their support.
    noisy = False
    for a in range(factor.sizes[1]):
        i = members[factor.places[a]]
        factor.supports[i] = factor.noise[i] > 0
        noisy |= factor.supports[i]
    for place in range(end if noisy else 0):
        if factor.supports[members[place]]:
            i, own, explained = members[place], 0, 0.0
            while members[factor.places[own]] != i:
                own += 1
            for row in factor.whitened[:t]:
                explained += (_dot(row, F[i], k) + row[k + own] * np.sqrt(factor.noise[i])) ** 2
            scores[place] = factor.variances[i] * (1 + padding) - explained + TINY
    for a in range(factor.sizes[1]):
        factor.supports[members[factor.places[a]]] = False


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


@bare
def _direction(factor: Factor, i: int, out: Vector) -> None:
    """The vector whose product with a row of F is its covariance with variable i, given what is conditioned on."""
    k = len(out)
    for c in range(k):
        out[c] = factor.F[i, c]
    for row in factor.whitened[: factor.sizes[2]]:
        _add(out, -_dot(row, factor.F[i], k), row, k)


@bare
def _recruit(node: Lists, factor: Factor) -> None:
    """Add to each list's support the best scores that are unlike each other."""
    F, scores, pool, direction = factor.F, node.scores, factor.pool, factor.directions[0]
    for g in range(node.number[0]):
        first, last, size = node.starts[g], node.starts[g + 1], 0
        if is_settled(node, g):
            continue
        total, mean = TINY, 0.0
        for place in range(first, last):
            total += node.weights[place]
            mean += node.weights[place] * scores[place]
        mean /= total
        stretch = (last - first - 1) // (POOL * node.counts[g]) + 1
        for start in range(first, last, stretch):  # the best of each stretch, since neighbours are often alike
            best, level = -1, mean
            for place in range(start, min(start + stretch, last)):
                if scores[place] > level and node.weights[place] == 0:
                    best, level = place, scores[place]
            if best >= 0:
                pool[size] = best
                size += 1
        weight = NEWCOMER * total * mean / node.counts[g] if mean > 0 else 1.0
        for _ in range(node.counts[g] + 1):
            if not size:
                break
            best, kept = pool[0], 0
            for place in pool[:size]:
                best = place if scores[place] > scores[best] else best
            node.weights[best] = weight / scores[best]
            _direction(factor, node.members[best], direction)
            for place in pool[:size]:
                covariance = _dot(F[node.members[place]], direction, len(direction))
                if place != best and covariance * covariance < ALIKE * scores[place] * scores[best]:
                    pool[kept] = place
                    kept += 1
            node.tally[WORK] += 2e-10 * (size + 2 * factor.sizes[2]) * (len(direction) + 30)
            size = kept


@bare
def choose(node: Lists, factor: Factor) -> tuple[int, int]:
    """Mark a group in a list. Returns the list, and the number of picks in the group from which children merge."""
    F, scores, mass, places, likeness = factor.F, node.scores, node.mass, factor.places, factor.gram
    one, other, k = factor.directions[0], factor.directions[1], factor.F.shape[1]
    widest, spread, poles, longest = -1, -1.0, (0, 0), -1
    crowded, heaviest, seed = -1, -1.0, 0
    for g in range(node.number[0]):
        if is_settled(node, g):
            continue
        if longest < 0 or node.starts[g + 1] - node.starts[g] > node.starts[longest + 1] - node.starts[longest]:
            longest = g
        p = 0
        for place in range(node.starts[g], node.starts[g + 1]):
            if mass[place] > 0 and p < len(places):
                places[p] = place
                p += 1
        for a in range(p):
            _direction(factor, node.members[places[a]], one)
            for b in range(a):
                covariance = _dot(F[node.members[places[b]]], one, k)
                likeness[a, b] = likeness[b, a] = covariance / scores[places[a]] * covariance / scores[places[b]]
            likeness[a, a] = 1.0
        apart, farthest, pair = 0.0, -1.0, (0, 0)
        for a in range(p):
            cluster = 0.0
            for b in range(p):
                cluster += mass[places[b]] * (likeness[a, b] >= ALIKE) * (1 + 0.1 * likeness[a, b])
                distance = mass[places[a]] * mass[places[b]] * (1 - likeness[a, b])
                apart += distance
                if b < a and distance > farthest:
                    farthest, pair = distance, (places[a], places[b])
            if node.counts[g] > 1 and cluster > heaviest:
                crowded, heaviest, seed = g, cluster, places[a]
        if node.counts[g] == 1 and p > 1 and apart > spread:
            widest, spread, poles = g, apart, pair
    if crowded >= 0 and spread <= WIDE:
        g = crowded
        _direction(factor, node.members[seed], one)
        for place in range(node.starts[g], node.starts[g + 1]):
            covariance = _dot(F[node.members[place]], one, k)
            node.marks[place] = covariance * covariance >= ALIKE * scores[place] * scores[seed]
        node.marks[seed] = True
    elif widest >= 0:
        g = widest
        _direction(factor, node.members[poles[0]], one)
        _direction(factor, node.members[poles[1]], other)
        ratio = np.sqrt(scores[poles[0]] / scores[poles[1]])
        for place in range(node.starts[g], node.starts[g + 1]):
            f = F[node.members[place]]
            node.marks[place] = abs(_dot(f, one, k)) > ratio * abs(_dot(f, other, k))
    else:
        g = longest
        for place in range(node.starts[g], node.starts[g + 1]):
            node.marks[place] = False
    node.tally[WORK] += 2e-10 * (node.starts[g + 1] - node.starts[g]) * (k + 40)
    return g, 1


@bare
def spread_mass(node: Lists) -> None:
    for g in range(node.number[0]):
        total = TINY
        for place in range(node.starts[g], node.starts[g + 1]):
            node.mass[place] = node.weights[place] * node.scores[place]
            total += node.mass[place]
        _scale(node.mass[node.starts[g] :], node.counts[g] / total, node.starts[g + 1] - node.starts[g])
