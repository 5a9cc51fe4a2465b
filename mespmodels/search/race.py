"""The choice of engine: a race in which a guess orders the work, and never denies it.

Each engine searches a tree of its own, and the first to finish has the proof. The engine that is expected to need
the least further work runs, except that every other one takes a turn whenever it would still have had no more than
SHARE of all the work. So the race costs at most about 2 / SHARE times what its best engine would alone.
"""

from bisect import bisect
from collections.abc import Callable, Sequence
from math import exp, inf, log, sqrt

import numpy as np

from mespmodels.engines.base import Division, Entrant, Node
from mespmodels.formulations.core.arrays import FREE, IN, State
from mespmodels.formulations.core.errors import InputError
from mespmodels.search.driver import Ledger, Search
from mespmodels.search.events import ROOT

SHARE = 1 / 16
SHORTEST_TURN, LONE_TURN = 1e-4, 1.0  # nominal seconds
# These only order the work.
UNTRIED = 8.0  # times its first turn, is what an engine is expected to need before it has had one
OVERDUE = 0.5  # times its work so far, is the least that an engine is expected still to need
FALL = 0.3  # of the bound, while the work grows e-fold, until that is measured
OUT_OF_REACH = 3000.0  # nominal seconds; beyond it, a low bound is worth more than a faster search


class Lane:
    """An entrant, its search once it has one, and how its bound has fallen."""

    def __init__(self, entrant: Entrant) -> None:
        self.entrant, self.first_work = entrant, 0.0
        self.search: Search | None = None
        self.running = False  # whether the search has open nodes of its own
        self.root: State | None = None  # covers them
        self.start = 0.0  # the search's work when it took them
        self.marks: list[tuple[float, float]] = []  # of the work since then, and the bound

    @property
    def work(self) -> float:
        return self.search.work if self.search else 0.0

    @property
    def bound(self) -> float:
        return self.search.highest_open if self.search and self.running else inf

    @property
    def divisible(self) -> bool:
        """Whether its work is spread over several nodes, so that other processes could take some."""
        search = self.search
        return (
            self.running and search is not None and not search.busy and len(search.frontier) + len(search.lent) * 2 > 1
        )

    @property
    def turn(self) -> float:
        """The work of its next turn."""
        return max(self.first_work, (self.work - self.start) / 2) if self.running else self.first_work

    def expected(self, cutoff: float) -> float:
        """The work still to come. In a best-first search the bound falls with the logarithm of the work."""
        if self.search is None or not self.running:
            return UNTRIED * self.first_work
        work, bound = self.work - self.start + 1e-9, self.bound
        if self.search.outlook is not None:
            return max(self.search.outlook - work, OVERDUE * work)
        if bound == inf:
            return inf
        if not self.marks or work > 1.1 * self.marks[-1][0]:
            self.marks.append((work, bound))
        gap = max(bound - cutoff, 1e-12)
        then, before = self.marks[max(bisect(self.marks, (work / 8, inf)) - 1, 0)]
        # A narrow gap often comes with near ties, and then the bound falls slowly too.
        fall = (max(before - bound, 0.0) + min(FALL, sqrt(gap) / 3) / 4) / (log(max(work / then, 1.0)) + 1 / 4)
        return work * max(exp(min(gap / fall, 500.0)) - 1, OVERDUE)


class Race:
    def __init__(self, entrants: Sequence[Entrant], ledger: Ledger) -> None:
        self.ledger, self.lanes = ledger, [Lane(entrant) for entrant in entrants]
        self.root, self._nodes = ledger.incumbents.instance.region.state, list[Node]()
        self._root_bound = -inf
        self._turn: tuple[Lane, float] | None = None  # whose it is, and the work at which it ends

    def open(self, nodes: list[Node], proving: bool = False) -> None:
        """Start every engine from these nodes."""
        if proving and any(isinstance(node.warm, Division) for node in nodes):  # a proof cannot join them again
            self.lanes = [lane for lane in self.lanes if lane.entrant.divides]
            if not self.lanes:
                raise InputError("The checkpoint's proof branches on groups. Resume it with the bound auto or groups.")
        self.lanes, self._turn = [Lane(lane.entrant) for lane in self.lanes], None
        self._set_root(nodes)

    def _set_root(self, nodes: list[Node]) -> None:
        self._nodes, self._root_bound = nodes, max((node.bound for node in nodes), default=-inf)
        if nodes:
            self.root = nodes[0].state.copy()
            for state in {id(node.state): node.state for node in nodes[1:]}.values():
                self.root[state != self.root] = FREE
            free, left = _size(max(nodes, key=lambda node: node.bound).state, self.ledger.incumbents.instance.s)
            for lane in self.lanes:
                if not lane.running:
                    lane.first_work = lane.entrant.first_work(free, left)

    @property
    def searches(self) -> list[Search]:
        return [lane.search for lane in self.lanes if lane.running and lane.search]

    @property
    def bound(self) -> float:
        """On every subset that is still open."""
        return min([self._root_bound, *(search.highest_open for search in self.searches)])

    @property
    def over(self) -> bool:
        return not self._nodes or any(not (search.frontier or search.lent) for search in self.searches)

    def ahead(self, by_bound: bool) -> Search | None:
        """The search that has finished, or has the lowest bound, or else is nearest its end. None for the root."""
        if by_bound or self.over:
            lowest = min(self.searches, key=lambda search: search.highest_open, default=None)
            return lowest if lowest and lowest.highest_open <= self.bound else None
        running = [lane for lane in self.lanes if lane.running]
        return self._favourite(running).search if running else None

    @property
    def method(self) -> str:
        search = self.ahead(by_bound=True)
        return search.name if search else self.lanes[0].entrant.name

    def open_nodes(self, search: Search | None) -> list[Node]:
        if search is None:
            return self._nodes
        return [*search.frontier, *(node for nodes in search.lent.values() for node in nodes)]

    def _favourite(self, lanes: list[Lane]) -> Lane:
        cutoff = self.ledger.incumbents.cutoff
        if cutoff == -inf:  # no bound means anything yet, and the first engine is the quickest to find a subset
            return lanes[0]
        reach = min(OUT_OF_REACH, 5 * self.ledger.seconds_left() + 10)
        expected = {lane: lane.expected(cutoff) for lane in lanes}
        favourite = min(lanes, key=lambda lane: (min(expected[lane], reach), lane.bound))
        self.ledger.outlook = expected[favourite] if favourite.running else 0.0
        return favourite

    def next_lane(self, among: Callable[[Lane], bool] = lambda lane: True) -> Lane | None:
        """Whose turn it is."""
        time_left = max(self.ledger.seconds_left(), 0.0)
        lanes = [lane for lane in self.lanes if lane.running or lane.first_work < time_left]
        lanes = [lane for lane in lanes or [min(self.lanes, key=lambda lane: lane.first_work)] if among(lane)]
        if not lanes:
            return None
        favourite, owed = self._favourite(lanes), min(lanes, key=lambda lane: lane.work + lane.turn)
        return owed if owed.work + owed.turn <= SHARE * self.ledger.work else favourite

    def run(self, pause: Callable[[], bool], here: Callable[[Lane], bool] = lambda lane: True) -> None:
        """Work until one engine has finished, `pause` says so, or the turn comes to a lane that is not run `here`."""
        while not self.over and not pause():
            if self._turn is None:
                lane = self.next_lane()
                if lane is None or not here(lane):
                    return
                self._begin_turn(lane)
            elif self._take_turn(*self._turn, pause, here):
                self._turn = None

    def _take_turn(self, lane: Lane, end: float, pause: Callable[[], bool], here: Callable[[Lane], bool]) -> bool:
        """Whether the turn is at its end."""
        search = lane.search
        assert search is not None
        while search.frontier and search.work < end and here(lane):
            search.allowance = end - search.work
            step = search.advance()
            # While the root shrinks the turn goes on, so that the others start from all that is fixed.
            if step is not None and step.outcome == "fixed" and len(search.frontier) == 1 and not search.lent:
                self._share(search, step.children[0])
                end = max(end, search.work + 1e-9)
                self._turn = lane, end
            if pause():
                return False
        return True

    def _begin_turn(self, lane: Lane) -> None:
        turn = max(lane.turn, SHORTEST_TURN if len(self.lanes) > 1 else LONE_TURN)
        if lane.search is None:
            try:
                lane.search = Search(lane.entrant.name, lane.entrant.build(self.root), self.ledger)
            except InputError:  # it does not apply after all
                self.lanes.remove(lane)
                if not self.lanes:
                    raise
                return
        if not lane.running:
            lane.search.open(_copies(self._nodes, lane.entrant.divides))
            lane.running, lane.root, lane.start, lane.marks, lane.search.outlook = True, self.root, lane.work, [], None
            for listener in self.ledger.listeners:
                listener.forked(lane.entrant.name, ROOT)
        self._turn = lane, lane.work + turn

    def _share(self, finder: Search, node: Node) -> None:
        """Make one search's only node the root. Those that have done little more than it start again from there."""
        changed = node.state != self.root
        narrower = changed.any() and (self.root[changed] == FREE).all() and node.bound <= self._root_bound
        if not narrower or isinstance(node.warm, Division):
            return
        for listener in self.ledger.listeners:
            listener.forked(ROOT, finder.name)
        for lane in self.lanes:
            if lane.search is finder:
                lane.start, lane.marks, finder.outlook = lane.work, [], None
                lane.first_work = min(lane.first_work, lane.entrant.first_work(*_size(node.state, finder.s)))
            elif lane.search and not lane.search.lent and lane.work - lane.start <= 2 * finder.work:
                lane.running = lane.running and lane.bound < node.bound
        self._set_root([Node(node.state, node.bound, None, node.parent, node.depth)])


def _size(state: State, s: int) -> tuple[int, int]:
    """How many variables are free, and how many of them are to be chosen."""
    return int(np.count_nonzero(state == FREE)), s - int(np.count_nonzero(state == IN))


def _copies(nodes: list[Node], divides: bool) -> list[Node]:
    """For an engine that knows no divisions, the parts of one state are joined again."""
    if divides or not any(isinstance(node.warm, Division) for node in nodes):
        return nodes
    highest = {node.state.tobytes(): node for node in sorted(nodes, key=lambda node: node.bound)}
    return [Node(node.state, node.bound) for node in highest.values()]
