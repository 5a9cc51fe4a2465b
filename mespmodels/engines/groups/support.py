"""The few weighted members that give the low-rank bound its phantoms, and its splits. No bound depends on these."""

import numpy as np

from mespmodels.engines.groups.factor import POOL, TINY, Factor, add_to, dot, rescale
from mespmodels.engines.groups.lists import WORK, Lists, is_settled
from mespmodels.formulations.core.arrays import Vector
from mespmodels.formulations.core.tolerances import EPS
from mespmodels.jit.compiler import bare

STEPS = 18  # of weighing before each pricing
MOMENTUM = 0.3
NEWCOMER, FADED = 0.05, 0.004  # the mass with which a member joins the support, and below which it leaves
ALIKE = 0.5  # the squared correlation, given the phantoms, from which two members count as one cluster
WIDE = 0.5  # a list of one pick is split once two members, drawn by mass, are so unlike on average


@bare
def gather(node: Lists, factor: Factor) -> None:
    """Find the support, and its covariance given the settled picks."""
    F, G, places, owners, k, p = factor.F, factor.gram, factor.places, factor.owners, factor.F.shape[1], 0
    for g in range(node.number[0]):
        factor.pools[g] = 0
        if is_settled(node, g):
            for place in range(node.starts[g], node.starts[g + 1]):
                places[p], owners[p] = place, g
                p += 1
    given = p
    for g in range(node.number[0]):
        if is_settled(node, g):
            continue
        before, largest = p, node.starts[g]
        factor.pools[g] = (k + p) * (factor.pooled and node.counts[g] == 1)
        for place in range(node.starts[g], node.starts[g + 1]):
            if node.weights[place] > 0 and p < len(places) - node.number[0] + g:
                places[p], owners[p] = place, g
                p += 1
        if p == before:
            for place in range(node.starts[g], node.starts[g + 1]):
                if factor.variances[node.members[place]] > factor.variances[node.members[largest]]:
                    largest = place
            places[p], owners[p] = largest, g
            node.weights[largest] = 1 / max(factor.variances[node.members[largest]], 1e-150)
            p += 1
    factor.sizes[0], factor.sizes[1] = given, p
    for a in range(p):
        i = node.members[places[a]]
        for b in range(a, -1, -1):
            j, pool = node.members[places[b]], factor.pools[owners[b]]
            G[a, b] = G[b, a] = dot(F[i], F[j], k)
            if pool == factor.pools[owners[a]] and (pool or i == j):
                factor.noises[a] = k + b
                G[a, b] = G[b, a] = G[a, b] + factor.jitter[i] * factor.jitter[j]
        G[a, a] = G[a, a] * (1 + 8 * p * EPS) + TINY
    for a in range(given):
        for b in range(a + 1, p):
            add_to(G[b], -G[b, a] / max(G[a, a], TINY), G[a], p)
    for a in range(given, p):
        for b in range(given):
            G[a, b] = 0.0
    node.tally[WORK] += 1e-10 * p * p * (k + 40) + 1e-9 * node.starts[node.number[0]]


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
            add_to(mix, -dot(images[earlier], mix, p), mixes[earlier], p)
        for a in range(given, p):
            image[a] = dot(G[a], mix, p)
            size += mix[a] * mix[a] * G[a, a]
        length = dot(image, mix, p)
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
def weigh(node: Lists, factor: Factor, picks: int) -> float:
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
    node.tally[WORK] += (STEPS + 2) * (1.5e-7 * picks + 2.2e-10 * count * (p + count) * (p + 30))
    return estimate


@bare
def _direction(factor: Factor, g: int, i: int, out: Vector) -> None:
    """What `_covariance` needs of variable i, given what is conditioned on, and as if list g had one noise."""
    k, column = factor.F.shape[1], factor.pools[g]
    for c in range(k):
        out[c] = factor.F[i, c]
    out[k] = factor.jitter[i]
    for row in factor.whitened[: factor.sizes[2]]:
        reading = row[column] if column else 0.0
        share = dot(row, factor.F[i], k) + reading * factor.jitter[i]
        add_to(out, -share, row, k)
        out[k] -= share * reading


@bare
def _covariance(factor: Factor, j: int, direction: Vector) -> float:
    k = factor.F.shape[1]
    return float(dot(factor.F[j], direction, k) + factor.jitter[j] * direction[k])


@bare
def recruit(node: Lists, factor: Factor) -> None:
    """Add to each list's support the best scores that are unlike each other."""
    scores, pool, direction = node.scores, factor.pool, factor.directions[0]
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
            _direction(factor, g, node.members[best], direction)
            for place in pool[:size]:
                covariance = _covariance(factor, node.members[place], direction)
                if place != best and covariance * covariance < ALIKE * scores[place] * scores[best]:
                    pool[kept] = place
                    kept += 1
            node.tally[WORK] += 2e-10 * (size + 2 * factor.sizes[2]) * (len(direction) + 30)
            size = kept


@bare
def choose(node: Lists, factor: Factor) -> int:
    """Mark half of a wide list of one pick, or else the heaviest cluster in a list of several. Returns the list."""
    scores, mass, places, likeness = node.scores, node.mass, factor.places, factor.gram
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
            _direction(factor, g, node.members[places[a]], one)
            for b in range(a):
                covariance = _covariance(factor, node.members[places[b]], one)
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
        _direction(factor, g, node.members[seed], one)
        for place in range(node.starts[g], node.starts[g + 1]):
            covariance = _covariance(factor, node.members[place], one)
            node.marks[place] = covariance * covariance >= ALIKE * scores[place] * scores[seed]
        node.marks[seed] = True
    elif widest >= 0:
        g = widest
        _direction(factor, g, node.members[poles[0]], one)
        _direction(factor, g, node.members[poles[1]], other)
        ratio = np.sqrt(scores[poles[0]] / scores[poles[1]])
        for place in range(node.starts[g], node.starts[g + 1]):
            i = node.members[place]
            node.marks[place] = abs(_covariance(factor, i, one)) > ratio * abs(_covariance(factor, i, other))
    else:
        g = longest
        for place in range(node.starts[g], node.starts[g + 1]):
            node.marks[place] = False
    node.tally[WORK] += 2e-10 * (node.starts[g + 1] - node.starts[g]) * (k + 40)
    return g


@bare
def spread_mass(node: Lists) -> None:
    """The relaxation's point."""
    for g in range(node.number[0]):
        total = TINY
        for place in range(node.starts[g], node.starts[g + 1]):
            node.mass[place] = node.weights[place] * node.scores[place]
            total += node.mass[place]
        rescale(node.mass[node.starts[g] :], node.counts[g] / total, node.starts[g + 1] - node.starts[g])
