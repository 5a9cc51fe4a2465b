"""An engine that needs the matrix, put to work on the variables that screening has left."""

from dataclasses import replace

import numpy as np

from mespmodels.engines.base import Context, Engine, Node, Relayed, Verdict, Warm
from mespmodels.formulations.core.arrays import OUT, Indices, State


class _Narrowed(Relayed):
    def __init__(self, context: Context, kept: Indices) -> None:
        self.context, self._kept = context, kept

    @property
    def leader(self) -> Indices | None:
        leader = self.context.leader
        if leader is None:
            return None
        places = np.minimum(np.searchsorted(self._kept, leader), len(self._kept) - 1)
        return places if np.array_equal(self._kept[places], leader) else None

    def offer(self, subset: Indices) -> None:
        self.context.offer(self._kept[subset])


class OnSurvivors(Engine):
    """`engine` knows only the `kept` variables, which are sorted. The first verdict bears the `setting_up`."""

    def __init__(self, engine: Engine, kept: Indices, setting_up: float) -> None:
        self._engine, self._kept, self._owed = engine, kept, setting_up

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        kept, n = self._kept, len(state)
        local = state[kept]
        if np.count_nonzero(local != OUT) < np.count_nonzero(state != OUT):
            return Verdict(np.inf, outlook=np.inf)  # a node from outside the root that the engine was built for

        def widened(part: State) -> State:
            whole = state.copy()
            whole[kept] = part
            return whole

        inner = self._engine.examine(local, warm, _Narrowed(context, kept))
        verdict = replace(inner, majorant=None, work=inner.work + 4e-9 * n * (1 + len(inner.parts or ())))
        verdict.work, self._owed = verdict.work + self._owed, 0.0
        verdict.branch = int(kept[inner.branch]) if inner.branch >= 0 else -1
        verdict.parts = inner.parts and [Node(widened(part.state), part.bound, part.warm) for part in inner.parts]
        if inner.forced is not None:
            verdict.forced = np.full((2, n), np.inf)
            verdict.forced[:, kept] = inner.forced
        if inner.x is not None:
            verdict.x = np.zeros(n)
            verdict.x[kept] = inner.x
        return verdict
