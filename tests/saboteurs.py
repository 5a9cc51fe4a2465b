"""Back ends that misbehave."""

import numpy as np

from mespmodels.formulations.base import Point
from mespmodels.solvers.base import Backend

FAULTS = ["raise", "nan", "shape", "wrong", "zero"]


class Saboteur(Backend):
    name = "saboteur"
    needs = ("smooth", "conic")

    def __init__(self, fault, cost=np.inf):
        self._fault, self._cost, self._rng = fault, cost, np.random.default_rng(0)

    def cost(self, formulation):
        return self._cost

    def solve(self, formulation, request):
        n = formulation.region.n
        if self._fault == "raise":
            raise RuntimeError("sabotage")
        wrong = self._rng.normal(0.3, 1, n)
        x = {"nan": np.full(n, np.nan), "shape": np.ones(n + 1), "wrong": wrong, "zero": np.zeros(n)}[self._fault]
        return Point(x, value=-1e9, multipliers=-np.ones(len(formulation.region.b)))
