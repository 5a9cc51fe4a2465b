"""The engine: it searches inside a node for a while, and hands back what is open as parts."""

from collections.abc import Callable
from functools import partial
from math import isqrt

import numpy as np

from mespmodels.engines.base import Context, Division, Engine, Entrant, Node, Verdict, Warm, Witness
from mespmodels.engines.groups import divisions, factor, low_rank, views, witness
from mespmodels.engines.groups.divisions import Part
from mespmodels.engines.groups.lists import BOUND, SHARE, WORK, Lists, Log, Stack, empty_lists
from mespmodels.engines.groups.search import CRAMPED, FOUND, search
from mespmodels.engines.groups.views import Mesp, View
from mespmodels.engines.strategy import Strategy
from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import FREE, IN, Indices, State
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.sources import FactorSource
from mespmodels.formulations.instances.entropy import Entropy, regression

SHORTEST_TURN, LONGEST_TURN = 0.005, 0.2  # nominal seconds inside one node
OFFER_WORK, PART_WORK = 1e-4, 1e-4
LOADING_WORK = 0.01
CREDIT, CREDIT_WORK = 0.1, 0.1  # a share of the tree, and the nominal seconds in which it halves
REPLAY_COST = 10  # of a search in a proof's checker, against the kernel, as far as the race should mind it
MOST_CHECKED = 4000  # variables in a tree's table, for a checker
MOST_ENTRIES_A_PASS = 7e8  # of a tree's table; a node cannot be interrupted, and more would take over a second
MOST_RANK = 256  # of a factor that is sought for a matrix
# The automatic choice tries groups only where there are many candidates for each pick, and few picks.
CROWD, FEW_FOR_TREES, FEW_FOR_LOW_RANK = 8, 14, 30


def group_entrants(instance: Mesp, strategy: Strategy) -> list[Entrant]:
    """One for each bound that may apply. Either can go on from the other's nodes."""
    source, asked, proving = instance.source, bool(strategy.bounds), strategy.proving
    most_rank = min(MOST_RANK, source.n if asked else source.n // 4)
    most_tabled = min(isqrt(int(strategy.memory) // 8), MOST_CHECKED if proving else source.n)
    rank = source.F.shape[1] if isinstance(source, FactorSource) else None

    def by_factor(_: State) -> Engine:
        view = views.factor_view(instance, most_rank, proving)
        return GroupEngine(instance, lambda *_: view, proving)

    def by_table(root: State) -> Engine:
        if (free := np.count_nonzero(root == FREE)) > most_tabled:
            raise InputError(
                f"Branching on groups under a kernel takes up to {most_tabled:,} variables here, not {free:,}. "
                "Use the bound auto, without a certificate."
            )
        return GroupEngine(instance, partial(views.table_view, instance), proving)

    def factor_work(free: int, left: int) -> float:
        if not asked and (left > FEW_FOR_LOW_RANK or free < CROWD * left):
            return np.inf
        finding = 0.0 if rank else 1e-9 * source.n * most_rank**2
        return LOADING_WORK + finding + 2e-10 * free * (rank or most_rank) * (left + 8) + 8e-7 * left**3

    def table_work(free: int, left: int) -> float:
        suits = left <= FEW_FOR_TREES and free >= CROWD * left and left * free**2 <= MOST_ENTRIES_A_PASS
        if free > most_tabled or not (asked or suits):
            return np.inf
        return LOADING_WORK + views.table_work(source, free)

    factored = Entrant("branch and bound: groups, by low rank", by_factor, factor_work, divides=True)
    tree = Entrant("branch and bound: groups, by trees of picks", by_table, table_work, divides=True)
    if rank is not None and 4 * rank <= source.n:
        return [factored]
    return [factored, tree] if isinstance(instance, Entropy) else [factored] if rank else [tree]


class GroupEngine(Engine):
    def __init__(
        self, instance: Mesp, view_of: Callable[[State, Callable[[], bool]], View | None], proving: bool
    ) -> None:
        self._instance, self._view_of, self._proving = instance, view_of, proving
        self._seen: tuple[State, View, Indices] | None = None  # a state, its view, and the view's number of each index
        self._work = self._closed = 0.0
        self._stack, self._node, self._log = _room(instance.s, 0, 0, proving)

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        if (work := self._look_at(state, context)) is None:
            return Verdict(np.inf, warm=warm, unfinished=True)
        assert self._seen is not None
        view, n = self._seen[1], self._instance.n
        part = Part.decoded(warm, n) if isinstance(warm, Division) else None
        # A state that has taken more since it was divided is searched whole, which covers the part.
        if part is None or part.counts.sum() != self._instance.s - np.count_nonzero(state == IN):
            part, self._work, self._closed = self._whole(state, context.leader), 0.0, 0.0
        self._load(part, state)

        cost, nodes, moves = REPLAY_COST if self._proving else 1, 0, list[Witness]()
        budget = max(min(context.allowance / cost, self._work / 8, LONGEST_TURN), SHORTEST_TURN)
        spent = 0.0
        while self._stack.height[0] and spent < budget:
            cutoff = context.cutoff - view.offset - tolerances.roundoff(1, abs(view.offset))
            self._node.tally[WORK] = spent
            outcome, searched, closed = search(
                self._stack, self._node, self._log, view.factor, view.table, view.side, cutoff, budget
            )
            nodes, spent, self._closed = nodes + searched, float(self._node.tally[WORK]), self._closed + closed
            moves += witness.moves(self._log, view.names)
            if outcome == FOUND:
                picks = self._node.members[: self._instance.s - len(view.absorbed)]
                context.offer(np.concatenate([view.absorbed, view.names[picks]]))
                spent += OFFER_WORK
            elif outcome == CRAMPED:
                self._enlarge()

        parts = [self._unloaded(k, state, view) for k in range(self._stack.height[0])]
        spent += (PART_WORK + 2e-9 * n) * (len(parts) + 1) + 1e-8 * self._stack.ends[len(parts)]
        self._work += spent
        verdict = Verdict(context.cutoff, parts=parts, work=work + cost * spent, inner_nodes=nodes)
        verdict.bound = max([verdict.bound, *(part.bound for part in parts)])
        # The first dive closes next to nothing, so the share is credited with a little that fades.
        verdict.outlook = cost * self._work / (self._closed + CREDIT / (1 + self._work / CREDIT_WORK))
        if self._proving:
            own = divisions.name(warm) if isinstance(warm, Division) else ""
            named = [divisions.name(part.warm) for part in parts]
            verdict.witness = {"kind": "groups", "part": own, "moves": moves, "parts": named}
        return verdict

    def _look_at(self, state: State, context: Context) -> float | None:
        """Returns the work; None if the time ran out."""
        if self._seen is not None and (self._seen[0] is state or np.array_equal(self._seen[0], state)):
            return 0.0
        before, view = self._seen and self._seen[1], self._view_of(state, context.expired)
        if view is None:
            return None
        numbers = np.full(len(state), -1)
        numbers[view.names] = np.arange(len(view.names))
        self._seen = state, view, numbers
        return 0.0 if view is before else view.work

    def _whole(self, state: State, leader: Indices | None) -> Part:
        """One list. The best subset known is a good first support."""
        free, weights = np.flatnonzero(state == FREE), np.zeros(len(state))
        if leader is not None:
            chosen = self._instance.source.restricted(leader)
            weights[leader] = np.diagonal(regression(chosen, np.arange(len(leader)), self._instance.padding)[0])
        left = self._instance.s - np.count_nonzero(state == IN)
        return Part(1.0, np.array([left]), np.zeros(len(free), np.intp), free, weights[free])

    def _load(self, part: Part, state: State) -> None:
        """Make the part the stack's only node."""
        assert self._seen is not None
        _, view, numbers = self._seen
        taken, live = np.flatnonzero((state == IN) & (numbers >= 0)), state[part.members] == FREE
        owners, members = part.owners[live], numbers[part.members[live]]
        order = np.argsort(owners * len(view.names) + members, kind="stable")
        sizes = np.bincount(owners, minlength=len(part.counts))
        head = [len(sizes) + 1, len(taken), *part.counts, len(taken), *sizes, *numbers[taken]]
        end = len(head) + len(members)
        self._stack.height[0] = 0
        if len(self._stack.words) < end:
            self._enlarge(end)
        stack = self._stack
        stack.words[: len(head)], stack.words[len(head) : end] = head, members[order]
        stack.weights[: len(head)], stack.weights[len(head) : end] = 0.0, part.weights[live][order]
        stack.height[0], stack.ends[1], stack.facts[0, BOUND], stack.facts[0, SHARE] = 1, end, np.inf, part.share

    def _unloaded(self, k: int, state: State, view: View) -> Node:
        stack = self._stack
        record = slice(stack.ends[k], stack.ends[k + 1])
        words, number = stack.words[record], int(stack.words[record.start])
        counts, sizes = words[1 : 1 + 2 * number].astype(np.intp).reshape(2, number)
        first = 1 + 2 * number + sizes[0]
        owners = np.repeat(np.arange(number - 1), sizes[1:])
        part = Part(stack.facts[k, SHARE], counts[1:], owners, view.names[words[first:]], stack.weights[record][first:])
        bound = float(stack.facts[k, BOUND])
        bound += view.offset + tolerances.roundoff(1, abs(view.offset))
        return Node(state, bound, part.encoded(len(state)))

    def _enlarge(self, size: int = 0) -> None:
        """Make room for the children of the stack's top node, or of one of this size."""
        old, height = self._stack, int(self._stack.height[0])
        used = int(old.ends[height])
        size = max(size or used - int(old.ends[height - 1]), len(self._node.members) // 2)
        self._stack, self._node, self._log = _room(self._instance.s, size, used, self._proving, height)
        stack = self._stack
        stack.height[0] = height
        stack.ends[: height + 1], stack.facts[:height] = old.ends[: height + 1], old.facts[:height]
        stack.words[:used], stack.weights[:used] = old.words[:used], old.weights[:used]


def _room(s: int, size: int, used: int, proving: bool, height: int = 0) -> tuple[Stack, Lists, Log]:
    """Arrays for a node of this size, and for its children above what a stack has used."""
    depth, words, places = 2 * height + 8 * (s + 2), 2 * used + 4 * (s + 2) * (size + 2), 2 * size
    stack = Stack(
        np.zeros(1, np.intp),
        np.zeros(depth + 1, np.intp),
        np.zeros((depth, 2)),
        np.zeros(words, np.uint32),
        np.zeros(words),
    )
    node = empty_lists(s, places)
    # Half of a log holds all that one node can add.
    log_words, log_numbers = 2 * places + 4000 * (s + 2), 2 * low_rank.MOST_ROUNDS * factor.most_support(s) * s
    log = Log(np.zeros(2, np.intp), np.zeros(proving * log_words, np.int32), np.zeros(proving * log_numbers))
    return stack, node, log
