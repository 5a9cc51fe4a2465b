"""What a search tells, and the base of all that listen: heuristics, the proof, checkpoints, progress and the trace."""

from dataclasses import dataclass
from typing import Literal

from mespmodels.engines.base import Node, Verdict
from mespmodels.formulations.core.arrays import State

Outcome = Literal["leaf", "pruned", "infeasible", "fixed", "branched", "paused", "divided"]
Extents = list[tuple[int, int]]  # stretches of a proof's file: where each begins and ends
ROOT = ""  # in place of an engine's name: the nodes from which every engine starts


@dataclass(slots=True)
class Step:
    """What became of one node."""

    engine: str
    number: int
    node: Node
    verdict: Verdict | None  # None where no engine was asked
    outcome: Outcome
    bound: float
    children: list[Node]
    after: State | None = None  # the node with its fixings, unless it closed or was divided
    branch: int = -1


class Listener:
    def bounded(self, state: State, verdict: Verdict) -> None:
        """An engine has bounded a node, and nothing is decided yet."""

    def stepped(self, step: Step) -> None:
        """A node has closed, or its children are open."""

    def forked(self, engine: str, source: str) -> None:
        """The engine's open nodes are now a copy of the source's."""

    def relayed(self, engine: str, proof: bytes) -> None:
        """A worker has come back, with the lines of proof for its steps."""

    def rested(self) -> None:
        """No node is on the move. This comes several times a second."""
