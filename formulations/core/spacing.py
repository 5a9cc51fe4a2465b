"""A least distance between chosen sites, kept as a rule where its pairs are too many to be rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from mespmodels.formulations.core.arrays import FREE, IN, Flags, Indices, Matrix, Sparse, State, Vector
from mespmodels.formulations.core.errors import InputError

if TYPE_CHECKING:
    from scipy.spatial import KDTree

LARGEST_FOR_COVER = 1500
MOST_PAIRS = 20_000_000  # that are ever listed
_SAMPLE = 500


@dataclass(frozen=True, eq=False)
class Spacing:
    points: Matrix
    radius: float
    reach: float  # the radius, less its rounding: sites nearer than this clash

    @cached_property
    def _tree(self) -> "KDTree":
        from scipy.spatial import KDTree

        return KDTree(self.points)

    def _clash(self, first: Indices | int, second: Indices) -> Flags:
        return np.asarray(np.linalg.norm(self.points[first] - self.points[second], axis=-1) < self.reach)

    def restricted(self, kept: Indices) -> "Spacing":
        return Spacing(self.points[kept], self.radius, self.reach)

    def allows(self, subset: Indices) -> bool:
        first, second = np.triu_indices(len(subset), 1)
        return not self._clash(subset[first], subset[second]).any()

    def spread(self, state: State, s: int, random: np.random.Generator) -> Indices:
        """Free sites that complete a subset. From a random start, each moves to the site farthest from the others."""
        from scipy.spatial.distance import cdist

        given, free = np.flatnonzero(state == IN), np.flatnonzero(state == FREE)
        chosen, points = np.append(random.choice(free, s - len(given)), given), self.points[free]
        distances = cdist(self.points[chosen], points)
        for k in list(range(s - len(given))) * 8:
            distances[k] = np.inf
            chosen[k] = free[distances.min(axis=0).argmax()]
            distances[k] = cdist(self.points[[chosen[k]]], points)
        return chosen[: s - len(given)]

    @cached_property
    def _recent(self) -> dict[int, Indices]:
        return {}

    def near(self, site: int) -> Indices:
        """The other sites that clash with one."""
        if site not in self._recent:
            if len(self._recent) * len(self.points) > 5e7:
                self._recent.clear()
            ball = np.array(self._tree.query_ball_point(self.points[site], self.radius, return_sorted=False), np.intp)
            self._recent[site] = ball[self._clash(site, ball) & (ball != site)]
        return self._recent[site]

    @cached_property
    def pair_count(self) -> float:
        """About how many pairs clash."""
        sample = self.points[:: len(self.points) // _SAMPLE + 1]
        neighbours = self._tree.query_ball_point(sample, self.radius, return_length=True) - 1
        return float(neighbours.mean()) * len(self.points) / 2

    def rows(self) -> tuple[Sparse, Vector]:
        if self.pair_count > MOST_PAIRS:
            raise InputError(
                f"About {self.pair_count:,.0f} pairs of sites are within the minimum distance, beyond the limit of "
                f"{MOST_PAIRS:,} rows. A MESP on a Covariance is solved without listing them; for anything else, "
                "use fewer sites or a shorter distance."
            )
        pairs = self._tree.query_pairs(self.radius, output_type="ndarray")
        return exclusion_rows(pairs[self._clash(pairs[:, 0], pairs[:, 1])], len(self.points))


def exclusion_rows(pairs: Indices, n: int) -> tuple[Sparse, Vector]:
    """Rows that allow one variable of each pair at most, merged into larger sets of mutual conflict."""
    members, sizes = pairs.ravel(), np.full(len(pairs), 2)
    if n <= LARGEST_FOR_COVER and len(pairs):
        conflict = np.zeros((n, n), dtype=bool)
        conflict[pairs[:, 0], pairs[:, 1]] = conflict[pairs[:, 1], pairs[:, 0]] = True
        uncovered, groups = conflict.copy(), []
        for first in range(n):
            while uncovered[first].any():
                groups.append(_grown_group(first, conflict, uncovered))
                uncovered[np.ix_(groups[-1], groups[-1])] = False
        members, sizes = np.concatenate(groups), np.array(list(map(len, groups)))
    starts = np.append(0, sizes.cumsum())
    return sparse.csr_array((np.ones(len(members)), members, starts), (len(sizes), n)), np.ones(len(sizes))


def _grown_group(first: int, conflict: Flags, uncovered: Flags) -> list[int]:
    group, candidates, gains = [first], conflict[first].copy(), uncovered[first].astype(int)
    while candidates.any():
        group.append(int(np.where(candidates, gains, -1).argmax()))
        candidates &= conflict[group[-1]]
        gains += uncovered[group[-1]]
    return sorted(group)
