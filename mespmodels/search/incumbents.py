"""The best subsets found so far, and the cutoff that they set."""

import numpy as np

from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import Indices
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.instances.design import Design

Scored = tuple[float, tuple[int, ...]]


class Incumbents:
    """Every subset is checked and scored here from the problem's own data, whoever proposes it."""

    def __init__(self, instance: Instance, gap: float, capacity: int = 1) -> None:
        self.instance, self._gap, self.capacity = instance, tolerances.closing_gap(gap), capacity
        self.ranked: list[Scored] = []
        self.cutoff = -np.inf

    @property
    def value(self) -> float:
        return self.ranked[0][0] if self.ranked else -np.inf

    @property
    def leader(self) -> Indices | None:
        return np.array(self.ranked[0][1], dtype=np.intp) if self.ranked else None

    def offer(self, subset: Indices) -> None:
        if isinstance(self.instance, Design):
            subset = self.instance.canonical(subset)
        members = tuple(sorted(subset.tolist()))
        if any(members == known for _, known in self.ranked):
            return
        subset = np.array(members, dtype=np.intp)
        if not self.instance.region.admits(subset):
            return
        value = self.instance.value(subset)
        if value > -np.inf:
            self.ranked = sorted([*self.ranked, (value, members)], key=lambda entry: -entry[0])[: self.capacity]
            if len(self.ranked) == self.capacity:
                self.cutoff = self.ranked[-1][0] + self._gap
