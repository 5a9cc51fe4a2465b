"""What the branch-and-bound driver and an engine say to each other."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from mespmodels.formulations.core.arrays import FREE, IN, OUT, Indices, Matrix, State, Vector
from mespmodels.formulations.core.majorant import Majorant

REEXAMINE_SHARE = 0.15
MEMORY = 2e9  # bytes for an engine's tables

Warm: TypeAlias = Any  # an engine's own start for a node, or None; nothing else looks inside it
Witness: TypeAlias = dict[str, Any]  # the keys of a step in docs/certificates.md


class Context(Protocol):
    """The search, as an engine sees it."""

    @property
    def cutoff(self) -> float:
        """Subsets worth no more than this are of no interest."""

    @property
    def leader(self) -> Indices | None:
        """The best subset known."""

    def offer(self, subset: Indices) -> None:
        """Hand over a subset to be checked and scored; the cutoff may rise."""

    def expired(self) -> bool:
        """Whether the engine should return what it has."""

    def seconds_left(self) -> float: ...


class Standalone:
    """The context of an engine that is asked for a bound outside any search."""

    cutoff = -np.inf
    leader = None

    def offer(self, subset: Indices) -> None:
        pass

    def expired(self) -> bool:
        return False

    def seconds_left(self) -> float:
        return np.inf


@dataclass(slots=True)
class Node:
    state: State
    bound: float
    warm: Warm = None


@dataclass(slots=True)
class Verdict:
    """An engine's finding on one node. It need not hold for subsets that the engine offered."""

    bound: float
    forced: Matrix | None = None  # forced[OUT, i] and forced[IN, i] bound the node with variable i so fixed
    branch: int = -1
    parts: list[Node] | None = None  # in place of a branch: nodes that cover all that is left, best last
    x: Vector | None = None  # the relaxation's point, for heuristics
    warm: Warm = None  # handed back to the engine at this node's children
    work: float = 0.0  # nominal seconds, counted and not timed, so that runs repeat exactly
    witness: Witness | None = None  # what a proof needs to recompute the bounds
    failure: str | None = None  # why the bound is weaker than it should be
    estimate: float = np.inf  # of the bound, had the relaxation been solved to the end
    outlook: float = 0.0  # nominal seconds that the search is forecast still to need, where that is known
    unfinished: bool = False  # the engine has more to do on this node, and keeps its work until asked of another


class Engine(ABC):
    @abstractmethod
    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        """Bound a node that still has a choice to make."""


@dataclass(slots=True)
class Forecast:
    """How long an engine would take to settle a node, and what it learnt in finding that out."""

    work: float  # nominal seconds
    bound: float  # where its bound is heading, if it cannot finish
    verdict: Verdict
    hope: float = np.inf  # the work that more effort might show it to need, if that is less


class Contender(Engine):
    """An engine that a portfolio can weigh against others."""

    @abstractmethod
    def trial_work(self, free: int, left: int) -> float:
        """What a forecast would cost at a node with `left` of `free` variables to choose; inf if it is no use there."""

    @abstractmethod
    def forecast(self, state: State, warm: Warm, context: Context, effort: float) -> Forecast:
        """The work to settle the node. Up to `effort` nominal seconds may go on making the forecast surer."""


def fixes_much(verdict: Verdict, state: State, cutoff: float) -> bool:
    """Whether so many variables are decided that the node is worth examining again before it is split."""
    if verdict.forced is None:
        return False
    free = state == FREE
    return bool(np.count_nonzero((verdict.forced <= cutoff) & free) >= REEXAMINE_SHARE * np.count_nonzero(free))


def lift(majorant: Majorant, x: Vector, kept: Indices, state: State, s: int, cutoff: float) -> Verdict:
    """The verdict on a node from a majorant and a point over its `kept` variables, s of which are chosen."""
    local = state[kept]
    bound = majorant.bound(local, s)
    if bound <= cutoff:
        return Verdict(bound)
    forced = np.full((2, len(state)), np.inf)
    forced[OUT, kept], forced[IN, kept] = majorant.forced_bounds(local, s)
    point = (state == IN).astype(float)
    point[kept] = x
    # The largest fractional share: leaving that variable out costs the most, and taking it costs some.
    undecided = (state == FREE) & (forced.min(axis=0) > cutoff)
    worth = np.where(point < 0.98, point, 0.01 * (2 - point))
    return Verdict(bound, forced, int(np.where(undecided, worth, -1).argmax()), x=point)
