"""Branch and bound. It knows no formulation, back end or kind of problem: engines supply the bounds."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from mespmodels.engines.base import REEXAMINE_SHARE, Engine, Node, Verdict, Witness
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Flags, Indices, State
from mespmodels.formulations.instances.base import Instance
from mespmodels.search.frontier import Frontier
from mespmodels.search.incumbents import Incumbents

LEAST_PROGRESS = 1e-3


class Journal(Protocol):
    def record(self, before: State, after: State | None, branch: int, witness: Witness | None) -> None:
        """Note that `before` closed, or shrank to `after` and, unless `branch` is -1, split there."""


class Search:
    def __init__(self, instance: Instance, engine: Engine, incumbents: Incumbents) -> None:
        self.engine, self.incumbents, self._s = engine, incumbents, instance.s
        self.frontier = Frontier(instance.n)
        self.nodes = 0
        self.failures: dict[str, int] = {}
        self.closed_bound = -np.inf  # the highest bound of anything set aside
        self.seconds_left: Callable[[], float] = lambda: np.inf
        self.observe: Callable[[State, Verdict], None] = lambda state, verdict: None
        self.journal: Journal | None = None
        self._unfinished: tuple[float, int] | None = None  # the node's bound on arrival, and where to split it

    @property
    def cutoff(self) -> float:
        return self.incumbents.cutoff

    @property
    def leader(self) -> Indices | None:
        return self.incumbents.leader

    @property
    def upper_bound(self) -> float:
        return max(self.incumbents.value, self.closed_bound, self.frontier.bound)

    @property
    def busy(self) -> bool:
        """Whether the engine is part way through the node that comes next."""
        return self._unfinished is not None

    def offer(self, subset: Indices) -> None:
        self.incumbents.offer(subset)

    def expired(self) -> bool:
        return self.seconds_left() <= 0

    def run(self, pause: Callable[[], bool]) -> None:
        """Work through the frontier until it is empty or `pause` says so."""
        while self.frontier and not pause():
            node = self.frontier.pop()
            try:
                children = self._expand(node)
            except BaseException:
                self.frontier.add(node)
                raise
            self.frontier.add_children(children, dive=self.busy or self.cutoff == -np.inf)

    def release(self, always: bool = False) -> None:
        """Give up the engine's unfinished work. If it lowered no bound, split its node, so that resuming gets on."""
        if self._unfinished is not None:
            node, (first_bound, branch), self._unfinished = self.frontier.pop(), self._unfinished, None
            split = node.bound > self.cutoff and (always or node.bound > first_bound - LEAST_PROGRESS)
            children = (
                self._split(node, node.state, node.bound, Verdict(np.inf, None, branch, warm=node.warm))
                if split
                else [node]
            )
            self.frontier.add_children(children, dive=False)

    def _expand(self, node: Node) -> list[Node]:
        first_bound, self._unfinished = self._unfinished[0] if self._unfinished else node.bound, None
        if node.bound <= self.cutoff:
            self._set_aside(node.bound)
            return []
        self.nodes += 1
        free = node.state == FREE
        choices, left = np.count_nonzero(free), self._s - np.count_nonzero(node.state == IN)
        if not 0 < left < choices:
            if left in (0, choices):
                self.offer(np.flatnonzero(node.state == IN if left == 0 else node.state != OUT))
            self._record(node, None, -1, None)
            return []

        verdict = self.engine.examine(node.state, node.warm, self)
        self.observe(node.state, verdict)
        if verdict.failure is not None:
            self.failures[verdict.failure] = self.failures.get(verdict.failure, 0) + 1
        bound = min(node.bound, verdict.bound)
        if bound <= self.cutoff:
            self._set_aside(bound)
        state = self._fix(node.state, free, verdict) if bound > self.cutoff else None
        if state is None:
            self._record(node, None, -1, verdict.witness)
            return []
        if verdict.unfinished:
            self._unfinished = first_bound, verdict.branch
            if bound < node.bound:
                self._record(node, state, -1, verdict.witness)
            return [Node(state, bound, verdict.warm)]
        if verdict.parts is not None:
            self._set_aside(self.cutoff)  # the engine dropped what lay below it
            return [Node(part.state, min(bound, part.bound), part.warm) for part in verdict.parts]

        remaining = np.count_nonzero(state == FREE) if state is not node.state else choices
        splittable = verdict.branch >= 0 and state[verdict.branch] == FREE
        if remaining < choices and (not splittable or remaining <= (1 - REEXAMINE_SHARE) * choices):
            self._record(node, state, -1, verdict.witness)
            return [Node(state, bound, verdict.warm)]
        return self._split(node, state, bound, verdict)

    def _split(self, node: Node, state: State, bound: float, verdict: Verdict) -> list[Node]:
        branch = verdict.branch if verdict.branch >= 0 and state[verdict.branch] == FREE else int(state.argmin())
        self._record(node, state, branch, verdict.witness)
        children = []
        for side in (OUT, IN) if verdict.x is None or verdict.x[branch] > 0.3 else (IN, OUT):
            child = state.copy()
            child[branch] = side
            inherited = bound if verdict.forced is None else min(bound, float(verdict.forced[side, branch]))
            children.append(Node(child, inherited, verdict.warm))
        return children

    def _fix(self, state: State, free: Flags, verdict: Verdict) -> State | None:
        """Fix each variable whose other value cannot beat the cutoff; None if some variable has no value left."""
        if verdict.forced is None:
            return state
        ruled_out = (verdict.forced <= self.cutoff) & free
        bounds = verdict.forced[ruled_out]
        if not len(bounds):
            return state
        self._set_aside(float(bounds.max()))
        state = state.copy()
        state[ruled_out[OUT]], state[ruled_out[IN]] = IN, OUT
        return None if np.count_nonzero(ruled_out[OUT] & ruled_out[IN]) else state

    def _set_aside(self, bound: float) -> None:
        self.closed_bound = max(self.closed_bound, bound)

    def _record(self, node: Node, after: State | None, branch: int, witness: Witness | None) -> None:
        if self.journal is not None:
            self.journal.record(node.state, after, branch, witness)
