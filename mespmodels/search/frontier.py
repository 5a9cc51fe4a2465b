"""The open nodes: highest bound first while memory allows, so that the upper bound falls; then depth first."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from mespmodels.formulations.arrays import State

MEMORY = 200_000_000
DIVE_EVERY = 500


@dataclass(slots=True)
class Node:
    state: State
    bound: float
    warm: Any = None


class Frontier:
    def __init__(self, n: int, memory: int = MEMORY) -> None:
        self._capacity = memory // (1200 + 16 * n)
        self._heap: list[tuple[float, int, Node]] = []
        self._stack: list[Node] = []
        self._ticket = count()
        self._popped = 0

    def __len__(self) -> int:
        return len(self._heap) + len(self._stack)

    def __iter__(self) -> Iterator[Node]:
        yield from self._stack
        yield from (node for _, _, node in self._heap)

    @property
    def bound(self) -> float:
        highest = -self._heap[0][0] if self._heap else -np.inf
        return max([highest, *(node.bound for node in self._stack)])

    def add(self, node: Node) -> None:
        if len(self._heap) < self._capacity:
            heapq.heappush(self._heap, (-node.bound, -next(self._ticket), node))
        else:
            self._stack.append(node)

    def add_children(self, children: list[Node], dive: bool) -> None:
        """Add a node's children, the most promising last. Now and then a dive goes for a better subset."""
        for child in children[:-1]:
            self.add(child)
        if children and (dive or self._popped % DIVE_EVERY == 1):
            self._stack.append(children[-1])
            self._popped = 0
        elif children:
            self.add(children[-1])

    def pop(self) -> Node:
        self._popped += 1
        return self._stack.pop() if self._stack else heapq.heappop(self._heap)[2]
