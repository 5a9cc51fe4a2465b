"""The objective ldet C[S,S] + ldet C[T,T] - ldet C, with T the rest. It is also ldet C[S,S] + ldet inv(C)[S,S]."""

from collections.abc import Generator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mespmodels.formulations.core import linalg
from mespmodels.formulations.core.arrays import Indices, Matrix, State, Vector
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.majorant import Majorant
from mespmodels.formulations.instances.entropy import Entropy


@dataclass(frozen=True, eq=False)
class EntropySum(Instance):
    """The sum of several MESPs' objectives over one subset."""

    terms: tuple[Entropy, ...]  # their own regions do not count

    kind = "MutualInformation"
    default_bounds = ("linx-sum", "window")

    @cached_property
    def parts(self) -> list[Entropy]:
        return [term.over(self.region) for term in self.terms]

    def value(self, subset: Indices) -> float:
        return sum(part.value(subset) for part in self.parts)

    def restrict(self, state: State) -> tuple["EntropySum", Indices]:
        nodes, kept = zip(*(part.restrict(state) for part in self.parts), strict=True)
        return EntropySum(nodes[0].region, nodes), kept[0]

    def quick_majorant(self) -> Majorant:
        return Majorant.mix([part.quick_majorant() for part in self.parts], np.ones(len(self.parts)))

    def addition_scores(self, subset: Indices) -> Vector:
        scores: Vector = np.prod([part.addition_scores(subset) for part in self.parts], axis=0)
        return scores

    def greedy_scores(self) -> Generator[Vector, int, None]:
        walks = [part.greedy_scores() for part in self.parts]
        scores = [next(walk) for walk in walks]
        while True:
            new = yield np.prod(np.maximum(scores, 0), axis=0)
            scores = [walk.send(new) for walk in walks]

    def swap_gains(self, subset: Indices) -> Matrix:
        gains: Matrix = np.sum([part.swap_gains(subset) for part in self.parts], axis=0)
        return gains


@dataclass(frozen=True, eq=False)
class InformationOnRest(EntropySum):
    """Its second term is a computed inverse, which bounds may use with its allowance, but values may not."""

    C: Matrix
    whole: float  # ldet C

    def value(self, subset: Indices) -> float:
        rest = np.setdiff1d(np.arange(self.n), subset)
        return sum(linalg.logdet(self.C[np.ix_(side, side)]) for side in (subset, rest)) - self.whole
