"""The open nodes, in bounded memory.

The highest bound goes first, so that the upper bound falls steadily. When nodes are many, the lower
half lose their warm starts and are packed into two bits a variable. When those fill their share of memory,
new nodes go on a stack, which is searched depth first and cannot grow far.
"""

import heapq
from collections.abc import Iterator
from itertools import count
from typing import cast

import numpy as np

from mespmodels.engines.base import Division, Node
from mespmodels.formulations.core.arrays import FREE, IN
from mespmodels.formulations.core.memory import free_memory

LEAST_MEMORY, MEMORY = 5_000_000, 300_000_000
MOST_WHOLE_NODES = 40_000
DIVE_EVERY = 500


class _Pack:
    """Nodes without their warm starts, in rising order of bound."""

    def __init__(self, nodes: list[Node]) -> None:
        states = np.array([node.state for node in nodes])
        self._n = states.shape[1]
        self._bits = np.packbits(np.stack([states == IN, states == FREE], axis=1), axis=2)
        self._bounds = np.array([node.bound for node in nodes])
        self._origins = np.array([(node.parent, node.depth) for node in nodes], np.int64)
        self._divisions = {k: node.warm for k, node in enumerate(nodes) if isinstance(node.warm, Division)}

    def __len__(self) -> int:
        return len(self._bounds)

    def __iter__(self) -> Iterator[Node]:
        return map(self._node, range(len(self)))

    @property
    def bound(self) -> float:
        return float(self._bounds[-1])

    def pop(self) -> Node:
        node = self._node(last := len(self) - 1)
        self._divisions.pop(last, None)
        self._bits, self._bounds, self._origins = self._bits[:last], self._bounds[:last], self._origins[:last]
        if last.bit_count() == 1:  # a slice alone would keep the whole array alive
            self._bits, self._bounds, self._origins = self._bits.copy(), self._bounds.copy(), self._origins.copy()
        return node

    def _node(self, place: int) -> Node:
        chosen, free = np.unpackbits(self._bits[place], axis=1, count=self._n).view(np.int8)
        state, (parent, depth) = np.where(free, np.int8(FREE), chosen), self._origins[place].tolist()
        return Node(state, float(self._bounds[place]), self._divisions.get(place), parent, depth)


class Frontier:
    def __init__(self, n: int, memory: int = MEMORY) -> None:
        self._n, self._memory, self._measured = n, memory, False
        self._allot(min(memory, LEAST_MEMORY))
        self._whole = self._packed = self._division_bytes = 0
        self._heap: list[tuple[float, int, Node | _Pack]] = []
        self._stack: list[Node] = []
        self._ticket = count()
        self._since_dive = 0

    def _allot(self, memory: int) -> None:
        self._most_whole = max(2, min(memory // 2 // (1000 + 12 * self._n), MOST_WHOLE_NODES))
        self._most_packed = memory // 2 // (26 + self._n // 4)

    def __len__(self) -> int:
        return self._whole + self._packed + len(self._stack)

    def __iter__(self) -> Iterator[Node]:
        yield from self._stack
        for _, _, held in self._heap:
            yield from [held] if isinstance(held, Node) else held

    @property
    def bound(self) -> float:
        highest = -self._heap[0][0] if self._heap else -np.inf
        return max([highest, *(node.bound for node in self._stack)])

    def add(self, node: Node) -> None:
        if self._whole >= self._most_whole and not self._measured:  # most searches end before they need to ask
            self._measured = True
            self._allot(min(self._memory, max(free_memory() // 4, LEAST_MEMORY)))
        crowded = self._whole >= self._most_whole
        if (crowded and self._packed >= self._most_packed) or self._division_bytes > self._memory // 2:
            return self._stack.append(node)
        if crowded:
            self._pack_lower_half()
        self._push(node)
        self._whole += 1
        self._division_bytes += _division_bytes(node)

    def _push(self, held: Node | _Pack) -> None:
        heapq.heappush(self._heap, (-held.bound, -next(self._ticket), held))

    def _pack_lower_half(self) -> None:
        lower = sorted(entry for entry in self._heap if isinstance(entry[2], Node))[self._whole // 2 :]
        pack = _Pack([cast(Node, entry[2]) for entry in reversed(lower)])
        tickets = {entry[1] for entry in lower}
        self._heap = sorted(
            [*(entry for entry in self._heap if entry[1] not in tickets), (-pack.bound, -next(self._ticket), pack)]
        )
        self._whole, self._packed = self._whole - len(pack), self._packed + len(pack)

    def add_children(self, children: list[Node], dive: bool, deep: bool = False) -> None:
        """Add a node's children, the most promising last. Now and then a dive goes for a better subset."""
        if deep:
            return self._stack.extend(children)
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
        held = heapq.heappop(self._heap)[2]
        if isinstance(held, Node):
            node, self._whole = held, self._whole - 1
        else:
            node, self._packed = held.pop(), self._packed - 1
            if held:
                self._push(held)
        self._division_bytes -= _division_bytes(node)
        return node


def _division_bytes(node: Node) -> int:
    return len(node.warm.code) if isinstance(node.warm, Division) else 0
