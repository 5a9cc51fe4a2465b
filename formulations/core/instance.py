"""What every kind of objective offers to the bounds and to the search."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from mespmodels.formulations.core.arrays import Indices, Matrix, State, Vector
from mespmodels.formulations.core.majorant import Majorant
from mespmodels.formulations.core.region import Region


@dataclass(frozen=True, eq=False)
class Instance(ABC):
    """Maximise `value` over the subsets that `region` admits."""

    region: Region

    kind: ClassVar[str]
    default_bounds: ClassVar[tuple[str, ...]]

    @property
    def n(self) -> int:
        return self.region.n

    @property
    def s(self) -> int:
        return self.region.s

    @property
    def dimension(self) -> int | None:
        """The order of the determinant whose logarithm is the objective, if it is one."""
        return None

    def over(self, region: Region) -> Self:
        return replace(self, region=region)

    def formed(self) -> "Instance":
        """This instance with its matrices in memory, as formulations need. Raises InputError if they do not fit."""
        return self

    @abstractmethod
    def value(self, subset: Indices) -> float:
        """The objective; -inf where it is singular."""

    @abstractmethod
    def restrict(self, state: State) -> tuple["Instance", Indices]:
        """A smaller instance whose values are at least those under `state`, and the variables it keeps."""

    @abstractmethod
    def quick_majorant(self) -> Majorant:
        """A bound that needs no solver."""

    @abstractmethod
    def addition_scores(self, subset: Indices) -> Vector:
        """How good each variable looks as the next to join; it guides heuristics only."""

    @abstractmethod
    def swap_gains(self, subset: Indices) -> Matrix:
        """The estimated change in value when variable j replaces subset[i]; it guides heuristics only."""

    def greedy_scores(self) -> Generator[Vector, int, None]:
        """`addition_scores` of a growing subset: send each variable that joins."""
        subset: list[int] = []
        while True:
            subset.append((yield self.addition_scores(np.array(subset, dtype=np.intp))))

    def all_singular(self, state: State) -> bool:
        """Whether every subset that agrees with `state` is known to have no finite value."""
        return False

    def contributions(self, subset: Indices) -> Vector:
        """What each member adds to the value, given the others."""
        total = self.value(subset)
        return np.array([total - self.value(np.delete(subset, i)) for i in range(len(subset))])
