"""The open nodes, in bounded memory.

The highest bound goes first, so that the upper bound falls steadily. As memory fills, new nodes first
lose their warm starts and then go on a stack, which is searched depth first and cannot grow far.
"""

import heapq
from collections.abc import Iterator
from itertools import count

import numpy as np

from mespmodels.solvers.engines.base import Node

MEMORY = 300_000_000
DIVE_EVERY = 500


class Frontier:
    def __init__(self, n: int, memory: int = MEMORY) -> None:
        self._room = memory
        self._warm_size, self._cold_size = 1000 + 12 * n, 190 + n
        self._reserve = memory // 2
        self._heap: list[tuple[float, int, Node | bytes]] = []
        self._stack: list[Node] = []
        self._ticket = count()
        self._since_dive = 0

    def __len__(self) -> int:
        return len(self._heap) + len(self._stack)

    def __iter__(self) -> Iterator[Node]:
        yield from self._stack
        yield from map(_unpack, self._heap)

    @property
    def bound(self) -> float:
        highest = -self._heap[0][0] if self._heap else -np.inf
        return max([highest, *(node.bound for node in self._stack)])

    def add(self, node: Node) -> None:
        if self._room <= 0:
            self._stack.append(node)
            return
        warm = node.warm is not None and self._room > self._reserve
        self._room -= self._warm_size if warm else self._cold_size
        heapq.heappush(self._heap, (-node.bound, -next(self._ticket), node if warm else node.state.tobytes()))

    def add_children(self, children: list[Node], dive: bool) -> None:
        """Add a node's children, the most promising last. Now and then a dive goes for a better subset."""
        for child in children[:-1]:
            self.add(child)
        if children and (dive or self._since_dive >= DIVE_EVERY):
            self._stack.append(children[-1])
        elif children:
            self.add(children[-1])
        elif self._since_dive >= DIVE_EVERY:
            self._since_dive = 0

    def pop(self) -> Node:
        self._since_dive += 1
        if self._stack:
            return self._stack.pop()
        entry = heapq.heappop(self._heap)
        self._room += self._warm_size if isinstance(entry[2], Node) else self._cold_size
        return _unpack(entry)


def _unpack(entry: tuple[float, int, Node | bytes]) -> Node:
    negated_bound, _, held = entry
    return held if isinstance(held, Node) else Node(np.frombuffer(held, np.int8).copy(), -negated_bound)
