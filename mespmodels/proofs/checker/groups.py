"""The step that branches on groups: moves on a stack of nodes of lists, which leave some parts open."""

from collections.abc import Callable

import numpy as np

from mespmodels.proofs.checker.data import FREE, IN, Rejected
from mespmodels.proofs.checker.entries import Array
from mespmodels.proofs.checker.fields import Fields
from mespmodels.proofs.checker.lists import Lists, Narrowing, Phantoms, Rows, Tree
from mespmodels.proofs.checker.nodes import Reduction


class Split:
    """A child for each number of a list's picks that are in a group, up to `most` or more. Child `last` goes on top."""

    def __init__(self, move: Fields, n: int, s: int) -> None:
        self._list, most = move.integer("list", 0, s - 1), move.integer("most", 1, s)
        self._group, last = move.indices("gaps", n).cumsum(), move.integer("last", 0, most)
        self.order = [*range(last), *range(last + 1, most + 1), last]

    def children(self, node: Lists) -> list[Lists | None]:
        g, most = self._list, len(self.order) - 1
        if g >= len(node.counts) or most > node.counts[g]:
            raise Rejected("it splits a list or a count that its node does not have")
        whole, count = node.members[g], node.counts[g]
        inside, children = np.isin(whole, self._group), []
        for picks in self.order:
            members, counts = list(node.members), list(node.counts)
            if picks == count:
                members[g] = whole[inside]
            else:
                members[g], counts[g] = whole if picks == most else whole[~inside], count - picks
                if picks:
                    members, counts = [*members, whole[inside]], [*counts, picks]
            children.append(Lists(node.taken, members, counts).with_members(members))
        return children


class Close:
    def __init__(self, move: Fields, n: int, s: int) -> None:
        pass


MOVES: dict[str, Callable[[Fields, int, int], Narrowing | Split | Close]] = {
    "rows": Rows,
    "phantoms": Phantoms,
    "tree": Tree,
    "split": Split,
    "close": Close,
}


class Groups:
    """A parsed line. A part's name is only a label: the checker keeps its own lists under it."""

    def __init__(self, line: Fields, mesp: Reduction) -> None:
        self.part, self._parts = line.text("part"), line.texts("parts")
        self._moves = [MOVES[move.text("move", MOVES)](move, mesp.n, mesp.s) for move in line.objects("moves")]
        if "" in self._parts:
            raise line.wrong("parts", "a list of names that are not empty")

    def check(self, mesp: Reduction, start: Lists | None) -> list[tuple[str, Lists]]:
        """The parts that are left open. None on the stack is a node that the checker has already closed."""
        stack = [start]
        for move in self._moves:
            if not stack:
                raise Rejected("it goes on after its last group is closed")
            node = stack.pop()
            if isinstance(move, Narrowing):
                stack.append(node and move.narrowed(mesp, node))
            elif isinstance(move, Split):
                stack += move.children(node) if node else [None] * len(move.order)
            elif node is not None:
                if any(len(own) > count for own, count in zip(node.members, node.counts, strict=True)):
                    raise Rejected("it closes a node of groups that may hold a subset above the claimed bound")
                chosen = np.zeros(mesp.n, bool)
                chosen[np.concatenate([node.taken, *node.members])] = True
                mesp.leaf(chosen)
        if len(stack) != len(self._parts):
            raise Rejected("it does not name each part that it leaves open")
        return [(name, node) for name, node in zip(self._parts, stack, strict=True) if node is not None]


def undivided(mesp: Reduction, state: Array) -> Lists | None:
    free, left = np.flatnonzero(state == FREE), mesp.left(state)
    if left < 1:
        raise Rejected("it divides a node that has no pick left")
    return Lists(np.flatnonzero(state == IN), [free], [left]).with_members([free])
