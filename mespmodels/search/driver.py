"""Branch and bound. It knows no formulation, back end or kind of problem: an engine supplies the bounds."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from mespmodels.engines.base import REEXAMINE_SHARE, Engine, Node, Verdict
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Flags, Indices, Matrix, State
from mespmodels.search.events import Listener, Step
from mespmodels.search.frontier import Frontier
from mespmodels.search.incumbents import Incumbents
from mespmodels.search.steering import Steering

LEAST_PROGRESS = 1e-3
NODE_WORK = 4e-5  # the driver's own, in nominal seconds


@dataclass(eq=False)
class Ledger:
    """What the searches of all engines on one problem share."""

    incumbents: Incumbents
    seconds_left: Callable[[], float] = lambda: np.inf
    steering: Steering = field(default_factory=Steering)
    listeners: list[Listener] = field(default_factory=list)
    nodes: int = 0
    closed_bound: float = -np.inf  # the highest bound of anything set aside
    failures: Counter[str] = field(default_factory=Counter)
    work: float = 0.0  # nominal seconds
    outlook: float = 0.0  # nominal seconds that a proof is expected still to need
    in_transit: bool = False  # whether an exception may have dropped a node

    def set_aside(self, bound: float) -> None:
        self.closed_bound = max(self.closed_bound, bound)


class Search:
    """One engine's open nodes. It is also that engine's context."""

    def __init__(self, name: str, engine: Engine, ledger: Ledger) -> None:
        self.name, self.engine, self.ledger = name, engine, ledger
        self.incumbents, self.s = ledger.incumbents, ledger.incumbents.instance.s
        self.ranks = ledger.incumbents.capacity > 1
        self.work, self.allowance = 0.0, np.inf
        self.outlook: float | None = None  # the engine's last word on it
        self.lent: dict[object, list[Node]] = {}  # nodes that workers hold
        self.open([])

    def open(self, nodes: Iterable[Node]) -> None:
        """Start again from these nodes."""
        self.frontier = Frontier(self.incumbents.instance.n)
        self._unfinished: tuple[float, int] | None = None  # the node's bound on arrival, and where to split it
        for node in nodes:
            self.frontier.add(node)

    @property
    def cutoff(self) -> float:
        return self.incumbents.cutoff

    @property
    def leader(self) -> Indices | None:
        return self.incumbents.leader

    @property
    def highest_open(self) -> float:
        return max([self.frontier.bound, *(node.bound for nodes in self.lent.values() for node in nodes)])

    @property
    def busy(self) -> bool:
        """Whether the engine is part way through the node that comes next."""
        return self._unfinished is not None

    def offer(self, subset: Indices) -> None:
        self.incumbents.offer(subset)

    def seconds_left(self) -> float:
        return self.ledger.seconds_left()

    def expired(self) -> bool:
        return self.seconds_left() <= 0

    def charge(self, work: float) -> None:
        self.work += work
        self.ledger.work += work

    def advance(self) -> Step | None:
        """Take the next open node; None if the cutoff has overtaken it."""
        node = self.frontier.pop()
        try:
            step = self._examine(node)
        except BaseException:
            self.frontier.add(node)
            self.ledger.in_transit = False
            raise
        dive = self.busy or self.cutoff == -np.inf or self.ledger.steering.order == "depth"
        self._conclude(step, dive)
        return step

    def release(self, always: bool = False) -> None:
        """Give up the engine's unfinished work. If it lowered no bound, split its node, so that resuming gets on."""
        if self._unfinished is not None:
            node, (first_bound, branch), self._unfinished = self.frontier.pop(), self._unfinished, None
            if node.bound > self.cutoff and (always or node.bound > first_bound - LEAST_PROGRESS):
                step = Step(self.name, node.parent, node, None, "branched", node.bound, [], node.state)
                self._conclude(self._split(step, Verdict(np.inf, None, branch, warm=node.warm)), dive=False)
            else:
                self.frontier.add(node)

    def _conclude(self, step: Step | None, dive: bool) -> None:
        if step is None:
            return self.frontier.add_children([], dive)
        for child in step.children:
            child.parent, child.depth = step.number, step.node.depth + (step.number != step.node.parent)
        self.frontier.add_children(step.children, dive, deep=self.ledger.steering.order == "depth")
        for listener in self.ledger.listeners:
            listener.stepped(step)

    def _examine(self, node: Node) -> Step | None:
        ledger = self.ledger
        first_bound, self._unfinished = self._unfinished[0] if self._unfinished else node.bound, None
        if node.bound <= self.cutoff:
            ledger.set_aside(node.bound)
            return None
        step = Step(self.name, ledger.nodes, node, None, "leaf", node.bound, [])
        ledger.nodes += 1
        self.charge(NODE_WORK)
        free = node.state == FREE
        choices, left = np.count_nonzero(free), self.s - np.count_nonzero(node.state == IN)
        if not 0 < left < choices:
            if left in (0, choices):
                self.offer(np.flatnonzero(node.state == IN if left == 0 else node.state != OUT))
            return step

        step.verdict = verdict = self.engine.examine(node.state, node.warm, self)
        self.charge(verdict.work)
        self.outlook = verdict.outlook or self.outlook
        for listener in ledger.listeners:
            listener.bounded(node.state, verdict)
        if verdict.failure is not None:
            ledger.failures[verdict.failure] += 1
        step.bound = min(node.bound, verdict.bound)
        if step.bound <= self.cutoff:
            ledger.set_aside(step.bound)
        state = self._fix(node.state, free, verdict) if step.bound > self.cutoff else None
        if state is None:
            step.outcome = "pruned" if step.bound > -np.inf else "infeasible"
            return step
        if verdict.parts is not None and not verdict.unfinished:
            ledger.set_aside(self.cutoff)  # the engine dropped what lay below it
            step.outcome = "divided"
            step.children = [Node(part.state, min(step.bound, part.bound), part.warm) for part in verdict.parts]
            return step

        step.after, step.children = state, [Node(state, step.bound, verdict.warm)]
        if verdict.unfinished:
            step.outcome, self._unfinished = "paused", (first_bound, verdict.branch)
            return step
        remaining = np.count_nonzero(state == FREE) if state is not node.state else choices
        splittable = verdict.branch >= 0 and state[verdict.branch] == FREE
        if remaining < choices and (not splittable or remaining <= (1 - REEXAMINE_SHARE) * choices):
            step.outcome = "fixed"
            return step
        if ledger.steering.branching != "auto":
            verdict.branch, work = ledger.steering.branch(step, self.engine, self, self.s)
            self.charge(work)
        return self._split(step, verdict)

    def _split(self, step: Step, verdict: Verdict) -> Step:
        state, forced = step.after, self._usable(verdict)
        assert state is not None
        branch = verdict.branch if verdict.branch >= 0 and state[verdict.branch] == FREE else int(state.argmin())
        step.outcome, step.branch, step.children = "branched", branch, []
        for side in (OUT, IN) if verdict.x is None or verdict.x[branch] > 0.3 else (IN, OUT):
            child = state.copy()
            child[branch] = side
            inherited = step.bound if forced is None else min(step.bound, float(forced[side, branch]))
            step.children.append(Node(child, inherited, verdict.warm))
        return step

    def _usable(self, verdict: Verdict) -> Matrix | None:
        """The forced bounds. Without fixing by duals, only what is infeasible is left of them."""
        if verdict.forced is None or self.ledger.steering.fixing:
            return verdict.forced
        return np.where(verdict.forced == -np.inf, -np.inf, np.inf)

    def _fix(self, state: State, free: Flags, verdict: Verdict) -> State | None:
        """Fix each variable whose other value cannot beat the cutoff; None if some variable has no value left."""
        if (forced := self._usable(verdict)) is None:
            return state
        ruled_out = (forced <= self.cutoff) & free
        bounds = forced[ruled_out]
        if not len(bounds):
            return state
        self.ledger.set_aside(float(bounds.max()))
        state = state.copy()
        state[ruled_out[OUT]], state[ruled_out[IN]] = IN, OUT
        return None if np.count_nonzero(ruled_out[OUT] & ruled_out[IN]) else state
