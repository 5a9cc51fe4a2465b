"""What the branch-and-bound driver and an engine say to each other."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, TypeAlias

import numpy as np

from mespmodels.formulations.core.arrays import FREE, IN, OUT, Indices, Matrix, State, Vector
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.majorant import Majorant

REEXAMINE_SHARE = 0.15
MEMORY = 2e9  # bytes for an engine's tables

Warm: TypeAlias = Any  # an engine's own start for a node, or None; nothing else looks inside it
Witness: TypeAlias = dict[str, Any]  # the keys of a step in docs/certificates.md


class FalseBound(InputError):
    """A subset is worth more than the bound of a node that holds it."""


class Context(Protocol):
    """The search, as an engine sees it."""

    @property
    def cutoff(self) -> float:
        """Subsets worth no more than this are of no interest."""

    @property
    def leader(self) -> Indices | None:
        """The best subset known."""

    @property
    def allowance(self) -> float:
        """The work left in the engine's turn. One that can pause should, after about so much."""

    @property
    def highest_open(self) -> float:
        """The highest bound of the engine's other open nodes."""

    @property
    def ranks(self) -> bool:
        """Whether more subsets are wanted than the best."""

    def offer(self, subset: Indices) -> None:
        """Hand over a subset to be checked and scored; the cutoff may rise."""

    def expired(self) -> bool:
        """Whether the engine should return what it has."""

    def seconds_left(self) -> float: ...


class Standalone:
    """The context of an engine that is asked for a bound outside any search."""

    cutoff = highest_open = -np.inf
    allowance = np.inf
    leader = None
    ranks = True

    def offer(self, subset: Indices) -> None:
        pass

    def expired(self) -> bool:
        return False

    def seconds_left(self) -> float:
        return np.inf


class Relayed:
    """A context that passes everything on; the base of those that change something."""

    def __init__(self, context: Context) -> None:
        self.context = context

    @property
    def cutoff(self) -> float:
        return self.context.cutoff

    @property
    def leader(self) -> Indices | None:
        return self.context.leader

    @property
    def allowance(self) -> float:
        return self.context.allowance

    @property
    def highest_open(self) -> float:
        return self.context.highest_open

    @property
    def ranks(self) -> bool:
        return self.context.ranks

    def offer(self, subset: Indices) -> None:
        self.context.offer(subset)

    def expired(self) -> bool:
        return self.context.expired()

    def seconds_left(self) -> float:
        return self.context.seconds_left()


@dataclass(frozen=True, slots=True)
class Division:
    """A warm start that narrows its node beyond its state, and that frontiers and checkpoints therefore keep."""

    code: bytes  # in its engine's own words; never empty


@dataclass(slots=True)
class Node:
    state: State
    bound: float
    warm: Warm = None
    parent: int = -1  # the number of the step that made it
    depth: int = 0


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
    majorant: Callable[[], Majorant] | None = None  # over all variables; made only if someone asks
    outlook: float | None = None  # the work that the engine expects its whole search to take, if it can tell
    inner_nodes: int = 0  # of a search that the engine made inside the node
    unfinished: bool = False  # the engine has more to do on this node, and keeps its work until asked of another


class Engine(ABC):
    @abstractmethod
    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        """Bound a node that still has a choice to make."""


@dataclass(frozen=True)
class Entrant:
    """An engine as the race knows it."""

    name: str  # what it does, in words; no two in a race have the same
    build: Callable[[State], Engine]  # from a state that covers every node to come; InputError if it does not apply
    # Of its first turn, at a node with so many variables free and so many to choose; inf if it is no use there.
    first_work: Callable[[int, int], float] = lambda free, left: 0.0
    steerable: bool = False  # whether it takes one relaxation a node, and leaves fixing and branching to the driver
    divides: bool = False  # whether it knows Divisions

    def wrapped(self, wrap: Callable[[Engine], Engine]) -> "Entrant":
        return replace(self, build=lambda root: wrap(self.build(root)))


def fixes_much(verdict: Verdict, state: State, cutoff: float) -> bool:
    """Whether so many variables are decided that the node is worth examining again before it is split."""
    if verdict.forced is None:
        return False
    free = state == FREE
    return bool(np.count_nonzero((verdict.forced <= cutoff) & free) >= REEXAMINE_SHARE * np.count_nonzero(free))


def lift(majorant: Majorant, x: Vector, kept: Indices, state: State, s: int, cutoff: float) -> Verdict:
    """The verdict on a node from a majorant and a point over its `kept` variables, s of which are chosen."""
    local = state[kept]
    bound, whole = majorant.bound(local, s), partial(majorant.embedded, kept, len(state))
    if bound <= cutoff:
        return Verdict(bound, majorant=whole)
    forced = np.full((2, len(state)), np.inf)
    forced[OUT, kept], forced[IN, kept] = majorant.forced_bounds(local, s)
    point = (state == IN).astype(float)
    point[kept] = x
    # The largest fractional share: leaving that variable out costs the most, and taking it costs some.
    undecided = (state == FREE) & (forced.min(axis=0) > cutoff)
    worth = np.where(point < 0.98, point, 0.01 * (2 - point))
    return Verdict(bound, forced, int(np.where(undecided, worth, -1).argmax()), x=point, majorant=whole)
