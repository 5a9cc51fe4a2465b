"""The permutations that leave a symmetric matrix as it is, up to the signs of its variables.

Entries that agree to rounding get one colour. The automorphisms of the coloured graph are found by individualising
and refining, with a budget: any that are missed cost only time, and each that is found has been checked.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mespmodels.formulations.core.arrays import Flags, Indices, Matrix, Vector

Hashes = NDArray[np.uint64]

AGREEMENT = 1e-11  # between entries of size 1
MOST_IMAGES, MOST_ENTRIES = 4000, 2_000_000
MOST_REFINEMENTS = 400


@dataclass(frozen=True)
class Symmetries:
    images: Indices  # a permutation in each row: the whole group but the identity, or else its shortest members
    spread: float  # the most by which any of the group changes an entry


def has_ties(values: Vector, tolerance: float) -> bool:
    """Whether a quarter of the values, or more, repeat another. With fewer, a symmetry saves little."""
    close = np.diff(np.sort(values)) <= tolerance
    return bool(4 * np.count_nonzero(close) >= len(values))


def colours_of(values: Matrix) -> tuple[Indices, float]:
    """A number for each cluster of values, rising with them, and the width of the widest cluster."""
    ordered = np.unique(values)
    firsts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > AGREEMENT)
    widths = ordered[np.append(firsts[1:], len(ordered)) - 1] - ordered[firsts]
    return np.searchsorted(ordered[firsts], values, side="right") - 1, float(widths.max())


def mixed(values: Hashes | Indices) -> Hashes:
    """SplitMix64's finaliser (Steele, Lea and Flood)."""
    z: Hashes = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    z ^= z >> np.uint64(31)
    return z


def find_symmetries(
    matrix: Matrix, marks: Hashes, accepts: Callable[[Indices], bool], expired: Callable[[], bool] = bool
) -> Symmetries:
    """The symmetries of a matrix with entries of size 1 at most that keep the marks, and that `accepts` accepts."""
    graph = _Graph(matrix, marks, accepts, expired)
    return Symmetries(_members(list(graph.generators()), len(matrix)), graph.spread)


class _Graph:
    def __init__(
        self, matrix: Matrix, marks: Hashes, accepts: Callable[[Indices], bool], expired: Callable[[], bool]
    ) -> None:
        self._expired = expired
        sizes = np.abs(matrix)
        self._colours, self.spread = colours_of(sizes)
        self._signs = np.sign(matrix).astype(np.int8)
        if sizes.min() <= AGREEMENT:  # the colour of zero has no sign
            self._signs[self._colours == 0] = 0
            self.spread = max(self.spread, 2 * float(sizes[self._colours == 0].max()))
        self._edges, self._marks, self._accepts = mixed(self._colours), marks, accepts
        self._budget = MOST_REFINEMENTS
        # Each level of the first path: its cells, the cell that is split, and the member that is singled out.
        self._path = [self._refined(mixed(marks) + np.diagonal(self._edges))]
        self._base: list[int] = []
        while self._budget > MOST_REFINEMENTS / 2:
            _, cells, sizes = np.unique(self._path[-1], return_inverse=True, return_counts=True)
            if sizes.max() == 1:
                return
            self._base.append(int(sizes[cells].argmax()))
            self._path.append(self._singled(self._path[-1], self._base[-1]))
        self._base = []

    def _refined(self, cells: Hashes) -> Hashes:
        self._budget = 0 if self._expired() else self._budget - 1
        count = 0
        while count < (count := len(np.unique(cells))) < len(cells):
            cells = mixed(cells + self._edges @ mixed(cells))
        return cells

    def _singled(self, cells: Hashes, member: int) -> Hashes:
        cells = mixed(cells + self._edges[member])
        cells[member] ^= np.uint64(1)
        return self._refined(cells)

    def generators(self) -> Iterator[Indices]:
        orbits = np.arange(len(self._marks))
        for depth in reversed(range(len(self._base))):
            cells, member = self._path[depth], self._base[depth]
            failed: list[int] = []
            for other in np.flatnonzero(cells == cells[member]).tolist():
                if orbits[other] in orbits[[member, *failed]]:
                    continue
                if (found := self._match(depth, cells, other)) is None:
                    failed.append(other)
                    continue
                yield found
                for i in np.flatnonzero(orbits != orbits[found]):
                    orbits[orbits == orbits[found[i]]] = orbits[i]

    def _match(self, depth: int, cells: Hashes, image: int) -> Indices | None:
        """An automorphism that takes the first path to this one, with `image` for its member at this depth."""
        if self._budget <= 0:
            return None
        cells, model = self._singled(cells, image), self._path[depth + 1]
        if not np.array_equal(np.sort(cells), np.sort(model)):
            return None
        if depth + 1 == len(self._base):
            permutation = np.argsort(cells)[np.argsort(np.argsort(model))]
            return permutation if self._preserves(permutation) else None
        member = self._base[depth + 1]
        # The member itself goes first, which favours permutations that move little.
        for other in sorted(np.flatnonzero(cells == model[member]).tolist(), key=lambda i: i != member):
            if (found := self._match(depth + 1, cells, other)) is not None:
                return found
        return None

    def _preserves(self, permutation: Indices) -> bool:
        moved = np.ix_(permutation, permutation)
        if (self._marks[permutation] != self._marks).any() or (self._colours[moved] != self._colours).any():
            return False
        return _is_balanced(self._signs[moved] * self._signs) and self._accepts(permutation)


def _is_balanced(products: NDArray[np.int8]) -> bool:
    """Whether there are signs d such that each nonzero entry (i, j) is d[i] d[j]."""
    if products.min() >= 0:
        return True
    signs = np.zeros(len(products), np.int8)
    while not signs.all():
        waiting = [int(np.abs(signs).argmin())]
        signs[waiting[0]] = 1
        for i in waiting:
            reached: Flags = (products[i] != 0) & (signs == 0)
            signs[reached] = signs[i] * products[i, reached]
            waiting += np.flatnonzero(reached).tolist()
    return bool((products * np.outer(signs, signs) >= 0).all())


def _members(generators: list[Indices], n: int) -> Indices:
    """The generators and their conjugates, which move as little as they do, and then products of those."""
    most, identity = min(MOST_IMAGES, MOST_ENTRIES // n), np.arange(n)
    known = {identity.tobytes()}
    members: list[Indices] = []

    def add(permutations: Indices) -> None:
        for permutation in permutations:
            if len(members) < most and (key := permutation.tobytes()) not in known:
                known.add(key)
                members.append(permutation)

    given = np.array(generators, np.intp).reshape(-1, n)
    inverses, done = np.argsort(given, axis=1), 0
    add(given)
    add(inverses)
    for generator in sorted(generators, key=lambda generator: np.count_nonzero(generator != identity)):
        done = len(members)
        add(np.take_along_axis(given, generator[inverses], axis=1))
        while done < len(members) < most:
            add(np.take_along_axis(given, members[done][inverses], axis=1))
            done += 1
    short, done = np.array(members[:100], np.intp).reshape(-1, n), 0
    while done < len(members) < most:
        add(members[done][short])
        done += 1
    return np.array(members, np.intp).reshape(-1, n)
