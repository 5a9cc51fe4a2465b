"""Engines that wrap another engine."""

from dataclasses import replace

import numpy as np

from mespmodels.engines.base import Context, Engine, Entrant, Node, Relayed, Verdict, Warm
from mespmodels.engines.common.side_rows import SideRows
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Flags, Indices, Matrix, State, flipped
from mespmodels.formulations.core.counts import Counts
from mespmodels.formulations.core.instance import Instance


class _FlippedContext(Relayed):
    def __init__(self, context: Context, n: int) -> None:
        self.context, self._n = context, n

    @property
    def leader(self) -> Indices | None:
        leader = self.context.leader
        return None if leader is None else np.setdiff1d(np.arange(self._n), leader)

    def offer(self, subset: Indices) -> None:
        self.context.offer(np.setdiff1d(np.arange(self._n), subset))


class Flipped(Engine):
    """An engine for an equivalent instance that chooses the variables to leave out."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        return _unflipped(self._engine.examine(flipped(state), warm, _FlippedContext(context, len(state))))

    @staticmethod
    def entrant(inner: Entrant) -> Entrant:
        return replace(
            inner,
            build=lambda root: Flipped(inner.build(flipped(root))),
            first_work=lambda free, left: inner.first_work(free, free - left),
        )


def _unflipped(verdict: Verdict) -> Verdict:
    majorant = verdict.majorant
    return replace(
        verdict,
        majorant=None if majorant is None else lambda: majorant().complemented(),
        forced=None if verdict.forced is None else verdict.forced[::-1],
        x=None if verdict.x is None else 1 - verdict.x,
        parts=verdict.parts and [Node(flipped(part.state), part.bound, part.warm) for part in verdict.parts],
    )


class Screened(Engine):
    """Settles what feasibility alone decides, before the engine spends anything on a bound."""

    def __init__(self, instance: Instance, engine: Engine, conflicts: Indices | None = None) -> None:
        self._instance, self._engine = instance, engine
        self._neighbours = None
        if conflicts is not None:
            self._neighbours = np.ones((instance.n, instance.n), np.float32)
            self._neighbours[conflicts[:, 0], conflicts[:, 1]] = self._neighbours[conflicts[:, 1], conflicts[:, 0]] = 0
        self._rows = SideRows(instance.region)

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        if self._rows.restrictive:
            implied = state.copy()
            if not self._rows.propagate(implied):
                return Verdict(-np.inf, witness={"kind": "propagation"})
            if (implied != state).any():
                return Verdict(np.inf, fixings(state, implied, -np.inf), warm=warm, witness={"kind": "propagation"})
        if self._neighbours is not None and (lonely := self._outside_every_clique(state)).any():
            if (state[lonely] == IN).any():
                return Verdict(-np.inf)
            return Verdict(
                np.inf, np.array([np.full(len(state), np.inf), np.where(lonely, -np.inf, np.inf)]), warm=warm
            )
        # Until there is a cutoff no bound can close a node, so look harder for other reasons.
        if context.cutoff == -np.inf and (refuted := self._refute(state)) is not None:
            return refuted
        return self._engine.examine(state, warm, context)

    def _outside_every_clique(self, state: State) -> Flags:
        """Live variables with too few live neighbours to be in a clique of s."""
        live = state != OUT
        lonely: Flags = live & (self._neighbours @ live.astype(np.float32) < self._instance.s)
        return lonely

    def _refute(self, state: State) -> Verdict | None:
        if self._instance.all_singular(state):
            return Verdict(-np.inf, witness={"kind": "singular"})
        free = np.flatnonzero(state == FREE)
        region = self._instance.region.restrict(state, free)
        multipliers = region.refutation()
        if multipliers is None:
            return None
        witness = {"kind": "refutation", "rows": region.origins, "multipliers": multipliers}
        return Verdict(-np.inf, work=3e-3, witness=witness)


class InOrder(Engine):
    """Keeps the variables of replicated runs in order, so that any engine branches on counts and not on copies."""

    def __init__(self, counts: Counts, engine: Engine) -> None:
        self._counts, self._engine = counts, engine

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        counts = self._counts
        low, high = counts.box(state)
        if (low > high).any():
            return Verdict(-np.inf)
        if ((implied := counts.state(low, high)) != state).any():
            return Verdict(np.inf, fixings(state, implied, -np.inf), warm=warm)
        verdict = self._engine.examine(state, warm, context)
        if verdict.branch >= 0 and state[verdict.branch] == FREE and verdict.x is not None:
            i = counts.owner_of(np.array([verdict.branch]))[0]
            runs = int(verdict.x[counts.starts[i] :][: counts.most[i]].sum())
            verdict.branch = int(counts.starts[i] + np.clip(runs, low[i], high[i] - 1))
        return verdict


def fixings(state: State, narrowed: State, bound: float) -> Matrix:
    """The forced bounds that take a node to `narrowed`, given a bound on all that this leaves out."""
    forced, changed = np.full((2, len(state)), np.inf), np.flatnonzero(narrowed != state)
    forced[1 - narrowed[changed], changed] = bound
    return forced
