"""Whole numbers of runs, spelled as 0/1 variables so that one search serves both."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mespmodels.formulations.core.arrays import FREE, IN, OUT, Indices, State, Vector


@dataclass(frozen=True, eq=False)
class Counts:
    """Candidate i owns `most[i]` consecutive variables; the k-th of them says that it is run at least k times.

    A node is then a box: a least and a greatest count for each candidate.
    """

    most: Indices  # each at least 1

    @staticmethod
    def once(n: int) -> "Counts":
        return Counts(np.ones(n, np.intp))

    @cached_property
    def starts(self) -> Indices:
        return np.cumsum(self.most) - self.most

    @cached_property
    def owners(self) -> Indices:
        return np.repeat(np.arange(len(self.most)), self.most)

    @cached_property
    def size(self) -> int:
        return int(self.most.sum())

    def owner_of(self, variables: Indices) -> Indices:
        """As `owners`, without an entry for every possible run."""
        return np.searchsorted(self.starts, variables, side="right") - 1

    def box(self, state: State) -> tuple[Indices, Indices]:
        """The least and greatest counts; the least is the greater where the state contradicts itself."""
        if len(state) == len(self.most):
            return (state == IN).astype(np.intp), (state != OUT).astype(np.intp)
        low, high, is_edge = np.zeros(len(self.most), np.intp), self.most.copy(), state == OUT
        is_edge[1:] &= state[:-1] != OUT
        is_edge[self.starts] = state[self.starts] == OUT
        for side, variables, extreme in ((low, state == IN, np.maximum), (high, is_edge, np.minimum)):
            owners = self.owner_of(places := np.flatnonzero(variables))
            extreme.at(side, owners, places - self.starts[owners] + (side is low))
        return low, high

    def state(self, low: Indices, high: Indices) -> State:
        if self.size == len(self.most):
            return np.where(low > 0, np.int8(IN), np.where(high > 0, np.int8(FREE), np.int8(OUT)))
        low = np.clip(low, 0, self.most)
        high = np.clip(high, low, self.most)
        lengths = np.column_stack([low, high - low, self.most - high])
        return np.repeat(np.tile(np.array([IN, FREE, OUT], np.int8), len(low)), lengths.ravel())

    def point(self, counts: Vector) -> Vector:
        """The variables' values for relaxed counts."""
        whole, point = np.minimum(counts.astype(np.intp), self.most - 1), np.zeros(self.size)
        point[self.variables(np.repeat(np.arange(len(whole)), whole))] = 1
        point[self.starts + whole] = counts - whole
        return point

    def of(self, variables: Indices) -> Indices:
        """The count of each candidate."""
        return np.bincount(self.owner_of(variables), minlength=len(self.most))

    def variables(self, candidates: Indices) -> Indices:
        """The variables that stand for these candidates, which repeat no more often than they may."""
        ordered = np.sort(candidates)
        variables: Indices = self.starts[ordered] + np.arange(len(ordered)) - np.searchsorted(ordered, ordered)
        return variables
