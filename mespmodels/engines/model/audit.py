"""A check on a bound that the library did not write: no subset may be worth more than a node that holds it."""

import numpy as np

from mespmodels.engines.base import Context, Engine, FalseBound, Verdict, Warm
from mespmodels.formulations.core.arrays import FREE, Indices, State, indicator
from mespmodels.formulations.core.instance import Instance

SLACK = 1e-6


class Audited(Engine):
    """Scores the subset that each node's relaxation leans to, and tests the best one known against root and node."""

    def __init__(self, instance: Instance, engine: Engine, name: str) -> None:
        self._instance, self._engine, self._name = instance, engine, name
        self._root: tuple[State, Verdict] | None = None
        self._leader: tuple[bytes, float] = b"", -np.inf

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        verdict, region = self._engine.examine(state, warm, context), self._instance.region
        self._root = self._root or (state, verdict)
        if (leader := context.leader) is not None:
            if leader.tobytes() != self._leader[0]:
                self._leader = leader.tobytes(), self._instance.value(leader)
                self._check(*self._root, leader, self._leader[1])
            self._check(state, verdict, leader, self._leader[1])
        leaning = verdict.x if verdict.x is not None else verdict.majorant and verdict.majorant().scores
        if leaning is not None:
            subset = np.sort(np.argsort(-np.where(state == FREE, leaning, (state - 0.5) * np.inf))[: region.s])
            if (value := self._instance.value(subset)) > _ceiling(verdict, subset, region.n) and region.admits(subset):
                self._check(state, verdict, subset, value)
        return verdict

    def _check(self, state: State, verdict: Verdict, subset: Indices, value: float) -> None:
        ceiling = _ceiling(verdict, subset, len(state))
        if value > ceiling + SLACK * (1 + 1e-3 * abs(value)) and (state != 1 - indicator(subset, len(state))).all():
            raise FalseBound(
                f"The bound {self._name} is not valid: it allows at most {ceiling:.6f} for the subset "
                f"{subset.tolist()}, which is worth {value:.6f}. The search was stopped, since its proof would be "
                "false. Mend the bound, and test it with mm.testing.assert_valid."
            )


def _ceiling(verdict: Verdict, subset: Indices, n: int) -> float:
    if verdict.forced is None:
        return verdict.bound
    return min(verdict.bound, float(verdict.forced[indicator(subset, n).astype(np.intp), np.arange(n)].min()))
