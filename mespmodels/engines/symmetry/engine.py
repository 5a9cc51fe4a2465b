"""Any engine's search, less the subsets that a symmetry maps to ones that come earlier.

"Earlier" follows the branchings that led to a node, so each node's warm start carries them. A node that has lost
them, as in a checkpoint, is searched whole: it starts afresh with the symmetries that keep its own fixings.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mespmodels.engines.base import Context, Engine, Entrant, Node, Relayed, Verdict, Warm
from mespmodels.engines.common.adapters import fixings
from mespmodels.engines.strategy import Strategy
from mespmodels.engines.symmetry.invariance import Invariance
from mespmodels.engines.symmetry.precedence import exclude_images
from mespmodels.formulations.core.arrays import FREE, IN, Indices, State, Vector
from mespmodels.formulations.core.tolerances import OPTIMAL_GAP

WORTH_LOOKING = 8.0  # times the cost of finding the symmetries, in work done
MOST_DECISIONS = 2000  # deeper than this, images differ from a node long before its last decision


def _none(width: int) -> Indices:
    return np.zeros((0, width), np.intp)


@dataclass(frozen=True)
class Lineage:
    """The decisions made since `origin`, and the symmetries of that box where they are known and can be trusted."""

    origin: Indices = field(default_factory=lambda: _none(0))
    decisions: Indices = field(default_factory=lambda: _none(3))
    images: Indices = field(default_factory=lambda: np.zeros((0, 0), np.int16))

    def extended(self, decisions: Indices) -> "Lineage":
        return Lineage(self.origin, np.vstack([self.decisions, decisions])[:MOST_DECISIONS])


@dataclass(frozen=True)
class Traced:
    """A warm start, with the way to its node."""

    lineage: Lineage
    warm: Warm = None
    branch: int = -1  # of the parent; the node's own state says which side it is on
    kept: bool = False  # whether the engine holds unfinished work on the node, which a fixing would cost it


class Symmetric(Engine):
    """Symmetric subsets agree in value only to rounding, so every bound is raised by a margin that covers it."""

    def __init__(self, invariance: Invariance, engine: Engine, margin: float) -> None:
        self._invariance, self._engine, self._margin = invariance, engine, margin
        self._work, self._looked = 0.0, False
        self._stabiliser = _none(0), _none(0)  # the last origin, and its symmetries

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        counts, traced = self._invariance.counts, warm if isinstance(warm, Traced) else None
        self._invariance.expired = context.expired
        # A ranking must list a subset's images too.
        if context.ranks or (self._looked and not self._invariance.images.size):
            return self._engine.examine(state, traced.warm if traced else warm, context)
        traced = traced or Traced(Lineage(np.array(counts.box(state), np.int32)))
        lineage = traced.lineage
        if traced.branch >= 0 and state[traced.branch] != FREE:
            lineage = lineage.extended(self._decision(traced.branch, state))
        inner = _Lowered(context, self, lineage)
        if not traced.kept and self._work > WORTH_LOOKING * self._invariance.work:
            low, high = counts.box(state)
            images, decisions = inner.lineage.images, lineage.decisions
            if exclude_images(images, decisions, len(decisions), low, high) < 0 or (low > high).any():
                return Verdict(-np.inf)
            if ((narrowed := counts.state(low, high)) != state).any():
                return Verdict(np.inf, fixings(state, narrowed, -np.inf), warm=Traced(lineage, traced.warm))
        verdict = self._engine.examine(state, traced.warm, inner)
        self._work += verdict.work
        return self._traced(verdict, state, lineage, context.cutoff)

    def completed(self, lineage: Lineage, cutoff: float) -> Lineage:
        """The lineage with its symmetries, if all subsets above the cutoff tie with their images within the margin."""
        images, self._looked = self._invariance.images, True
        if not images.size or not self._invariance.discrepancy(cutoff) <= self._margin:
            return lineage
        if not np.array_equal(self._stabiliser[0], lineage.origin):
            low, high = lineage.origin
            code = low.astype(np.int64) << 32 | high
            self._stabiliser = (
                lineage.origin,
                np.ascontiguousarray(images[:, (code[images] == code[:, None]).all(axis=0)]),
            )
        return replace(lineage, images=self._stabiliser[1])

    def lowered(self, cutoff: float) -> float:
        return cutoff - self._margin

    def _raised(self, bounds: float | Vector, cutoff: float) -> Vector:
        """What closes below the lowered cutoff closes below the true one, however the sum rounds."""
        ceiling = np.where(bounds <= self.lowered(cutoff), cutoff, np.inf)
        raised: Vector = np.minimum(bounds + self._margin, ceiling)
        return raised

    def _decision(self, variable: int, state: State) -> Indices:
        counts = self._invariance.counts
        owner = counts.owner_of(np.array([variable]))[0]
        return np.array([[owner, variable - counts.starts[owner] + 1, state[variable] == IN]], np.intp)

    def _traced(self, verdict: Verdict, state: State, lineage: Lineage, cutoff: float) -> Verdict:
        # Every split must be on record, so the driver is never left to choose where.
        branch = verdict.branch if verdict.branch >= 0 and state[verdict.branch] == FREE else int(state.argmin())
        forced = None if verdict.forced is None else self._raised(verdict.forced, cutoff)
        if forced is not None and verdict.unfinished:
            forced[:, branch] = np.inf
        parts = verdict.parts and [
            Node(part.state, float(self._raised(part.bound, cutoff)), part.warm) for part in verdict.parts
        ]
        if parts and not any(isinstance(part.warm, Traced) for part in parts):
            self._trace_parts(parts, lineage)
        warm = Traced(lineage, verdict.warm, branch, verdict.unfinished)
        bound = float(self._raised(verdict.bound, cutoff))
        return replace(verdict, bound=bound, forced=forced, branch=branch, parts=parts, warm=warm)

    def _trace_parts(self, parts: list[Node], lineage: Lineage) -> None:
        """Recover the branchings that tell the parts apart. Parts that none does are left to start afresh."""
        waiting = [(parts, lineage)]
        while waiting:
            parts, lineage = waiting.pop()
            if len(parts) == 1:
                parts[0].warm = Traced(lineage, parts[0].warm)
                continue
            states = np.array([part.state for part in parts])
            telling = np.flatnonzero((states != FREE).all(axis=0) & (states != states[0]).any(axis=0))
            for variable in telling[:1].tolist():
                for side in (0, 1):
                    group = [part for part in parts if part.state[variable] == side]
                    waiting.append((group, lineage.extended(self._decision(variable, group[0].state))))


class _Lowered(Relayed):
    """The search as the wrapped engine sees it."""

    def __init__(self, context: Context, wrapper: Symmetric, lineage: Lineage) -> None:
        self.context, self._wrapper, self._lineage = context, wrapper, lineage

    @cached_property
    def lineage(self) -> Lineage:
        return self._wrapper.completed(self._lineage, self.cutoff)

    @property
    def cutoff(self) -> float:
        return self._wrapper.lowered(self.context.cutoff)

    @property
    def highest_open(self) -> float:
        return self._wrapper.lowered(self.context.highest_open) - 1e-10


def lineage_in(context: Context) -> Lineage:
    """For an engine that uses the symmetries inside its own search, and hands its parts their lineages."""
    lineage = context.lineage if isinstance(context, _Lowered) else Lineage()
    # Decisions cannot be added to a lineage that was cut short.
    return lineage if lineage.images.size and len(lineage.decisions) < MOST_DECISIONS else Lineage()


def with_symmetry(invariance: Invariance, entrants: list[Entrant], strategy: Strategy) -> list[Entrant]:
    """The entrants themselves where there is plainly no symmetry, or where a proof needs every subset."""
    if strategy.proving or not strategy.gap or not invariance.is_likely():
        return entrants
    margin = min(strategy.gap, OPTIMAL_GAP) / 4
    # A branch chosen elsewhere would be missing from the lineage, so these cannot be steered.
    return [
        replace(entrant.wrapped(lambda engine: Symmetric(invariance, engine, margin)), steerable=False)
        for entrant in entrants
    ]
