"""The step that rests on the window bound: a table, the diagrams that it guides, and perhaps a search.

Everything is in logarithms and double precision. Any order, windows and prices give a true bound.
"""

from collections.abc import Iterator

import numpy as np

from mespmodels.proofs.checker.data import IN, Rejected
from mespmodels.proofs.checker.entries import EPS, Array
from mespmodels.proofs.checker.fields import Fields
from mespmodels.proofs.checker.hadamard import Scales, whiten
from mespmodels.proofs.checker.nodes import Bounds, Evidence, Node, Reduction, Size, uniform

BATCH_ENTRIES = 2_000_000
WIDEST_TABLE, WIDEST, NO_DROP = 26, 62, 63


class Window(Evidence):
    def __init__(self, line: Fields, size: Size) -> None:
        self.scales, self.rows = Scales(line, size), line.indices("rows", size.rows)
        self.order = line.indices("order", size.free, size.free, distinct=True)
        self.stages = [
            (stage.hints("prices", 1 + len(self.rows)), stage.indices("drops", NO_DROP + 1, size.free).tolist())
            for stage in line.objects("stages")
        ]
        self._bound = line.spelled("bound")

    def bounds(self, mesp: Reduction, state: Array) -> Bounds:
        # Its own figure only says whether it is worth checking: one above the limit closes nothing.
        return uniform(window_bound(mesp, state, self) if self._bound <= mesp.limit else np.inf)


class _Columns:
    """A subset is worth at most `constant` plus its columns' `logs` plus half their ldet in `gram`."""

    def __init__(self, node: Node, step: Window) -> None:
        self.order, self.left, m = step.order, node.left, len(node.S)
        if (whitened := whiten(node, step.scales)) is None:
            raise Rejected("a window step has no usable columns")
        picked = np.column_stack([m + self.order, self.order]).ravel()
        units = whitened.units[:, picked]
        self.gram = units.T @ units + (whitened.noise + EPS * m * (m + 2)) * np.eye(2 * m)
        self.logs = np.log(whitened.lengths[picked]).reshape(m, 2)
        self.constant = whitened.constant + m * whitened.noise / 2
        self.rows, self.room = node.rows[step.rows][:, self.order], node.room[step.rows]
        # Against its cheapest subset, every choice uses up a row's room or leaves it alone.
        above = self.rows - np.sort(self.rows, axis=1)[:, [self.left - 1]]
        self.uses = np.stack([np.maximum(-above, 0), np.maximum(above, 0)], axis=2).transpose(1, 2, 0)
        cheapest = np.sort(self.rows, axis=1)[:, : self.left].sum(axis=1)
        self.slack = self.room - cheapest + EPS * m * (np.abs(self.rows).sum(axis=1) + np.abs(above).sum(axis=1))
        greedy = (self.uses[:, IN] > self.slack / 2).astype(float)
        self.conflicts = greedy @ greedy.T > 0

    def priced(self, prices: Array) -> tuple[Array, float]:
        """Each column's gain, and the constant, once the count and the rows have their prices."""
        count, pi = prices[0] / 2, np.maximum(prices[1:], 0) / 2
        gains = self.logs - np.outer(count + pi @ self.rows, [0, 1])
        size = abs(count) * len(gains) + pi @ (np.abs(self.rows).sum(axis=1) + np.abs(self.room))
        rounding = EPS * (len(gains) + len(pi)) * float(size + np.abs(self.logs).sum())
        # A figure that is no number would fail every test, and so prune everything.
        if not (np.abs(gains).max() < 1e100 and rounding < 1e100 and np.isfinite(self.slack).all()):
            raise Rejected("a window step has prices out of range")
        return gains, self.constant + count * self.left + float(pi @ self.room) + rounding

    def terms(self, depth: int, window: list[int], patterns: Array) -> Array:
        """Half the log variance of each of a variable's columns, given those that each rising pattern picks."""
        columns = (2 * np.array([depth, *window])[:, None] + [0, 1]).ravel()
        whole, parts = self.gram[np.ix_(columns, columns)], []
        most = max(1, BATCH_ENTRIES // (len(window) + 1) ** 2)
        for first in range(0, len(patterns), most):
            blocks, heads = whole[None], np.zeros(1, int)
            for bit in reversed(range(len(window))):
                longer = patterns[first : first + most] >> bit
                longer = longer[np.diff(longer, prepend=-1) > 0]
                parent, rest = heads.searchsorted(longer >> 1), 2 * bit + 2
                pivot = rest + (longer & 1)
                row = blocks[parent, pivot, :rest] / np.sqrt(blocks[parent, pivot, pivot])[:, None]
                blocks, heads = blocks[parent, :rest, :rest] - row[:, :, None] * row[:, None], longer
            parts.append(np.log(blocks[:, [0, 1], [0, 1]]) / 2)
        terms = np.concatenate(parts)
        if not np.isfinite(terms).all():
            raise Rejected("a window step cannot be replayed in floating point")
        clash = sum(1 << bit for bit, earlier in enumerate(window) if self.conflicts[earlier, depth])
        terms[patterns & clash != 0, IN] = -np.inf
        return terms


class _Stage:
    """`ahead[depth][state]` is the most that the steps from there can add. A table's states are its patterns."""

    def __init__(
        self, columns: _Columns, prices: Array, drops: list[int], guide: "_Stage | None", limit: float
    ) -> None:
        m = len(columns.logs)
        self.gains, self.constant = columns.priced(prices)
        self.drops = drops
        self.windows: list[list[int]] = [[]]
        for depth, drop in enumerate(drops):
            self.windows.append([depth, *self.windows[-1]])
            if drop != NO_DROP:
                if drop >= len(self.windows[-1]):
                    raise Rejected("a window forgets a place that it does not have")
                del self.windows[-1][drop]
        if max(map(len, self.windows)) > (WIDEST_TABLE if guide is None else WIDEST):
            raise Rejected("a window is too wide to check")
        self.children: list[Array] = []
        terms = [] if guide is None else self._grow(columns, guide, limit)
        # A diagram's last place in each step stands for the state -1, which leads nowhere.
        ends = np.zeros(1 << len(self.windows[m])) if guide is None else np.zeros(self.children[-1].max(initial=0) + 1)
        self.ahead = [np.append(ends, -np.inf)]
        for depth in reversed(range(m)):
            states = np.arange(len(terms[depth]) if terms else 1 << len(self.windows[depth]))
            here = terms[depth] if terms else columns.terms(depth, self.windows[depth], states)
            best = (here + self.gains[depth] + self.ahead[-1][self.follow(depth, states)]).max(axis=1)
            self.ahead.append(np.append(best, -np.inf))
        self.ahead.reverse()

    def _next_patterns(self, depth: int, patterns: Array) -> Array:
        longer, drop = 2 * patterns[..., None] + [0, 1], self.drops[depth]
        return np.asarray(longer if drop == NO_DROP else (longer >> drop >> 1 << drop) | (longer & ((1 << drop) - 1)))

    def follow(self, depth: int, states: Array) -> Array:
        return self.children[depth][states] if self.children else self._next_patterns(depth, states)

    def _grow(self, columns: _Columns, guide: "_Stage", limit: float) -> list[Array]:
        """Keep the choices through which the guide cannot rule out a subset above the limit. Returns their terms."""
        if any(not set(narrow) <= set(wide) for narrow, wide in zip(guide.windows, self.windows, strict=True)):
            raise Rejected("a diagram forgets what its guide remembers")
        patterns, behind, coarse, terms = np.zeros(1, int), np.zeros(1), np.zeros(1, int), []
        for depth, window in enumerate(self.windows[:-1]):
            terms.append(columns.terms(depth, window, patterns) if len(patterns) else np.zeros((0, 2)))
            reached, guided = behind[:, None] + terms[-1] + guide.gains[depth], guide.follow(depth, coarse)
            kept = guide.constant + reached + guide.ahead[depth + 1][guided] > limit
            patterns, merged = np.unique(self._next_patterns(depth, patterns)[kept], return_inverse=True)
            self.children.append(np.full(kept.shape, -1, np.int32))
            self.children[-1][kept] = merged
            behind, coarse = np.full(len(patterns), -np.inf), np.zeros(len(patterns), int)
            np.maximum.at(behind, merged, reached[kept])
            coarse[merged] = guided[kept]
        return terms


def window_bound(mesp: Reduction, state: Array, step: Window) -> float:
    """A bound on those of the node's subsets that lie above the limit."""
    node, stage = mesp.node(state, mesp.padding), None
    columns = _Columns(node, step)
    for prices, drops in step.stages:
        stage = _Stage(columns, prices, drops, stage, mesp.limit)
        if (bound := stage.constant + float(stage.ahead[0][0])) <= mesp.limit:
            return bound
    if stage is None:
        return np.inf
    for sides in _promising_subsets(columns, stage, mesp.limit):
        chosen = state == IN
        chosen[node.free[columns.order]] = sides
        mesp.leaf(chosen)
    return -np.inf


def _promising_subsets(columns: _Columns, stage: _Stage, limit: float) -> Iterator[Array]:
    """Depth first, with the choices made so far exact and the rest bounded by the stage."""
    m = len(columns.logs)
    factor, sides = np.zeros((m, 2 * m)), np.zeros(m, dtype=bool)
    # An entry: the depth, the last choice and its variance, the value with and without prices, and so on.
    stack = [(0, 0, 1.0, stage.constant, columns.constant, columns.left, np.array(0), columns.slack)]
    while stack:
        depth, side, variance, priced, plain, left, place, slack = stack.pop()
        if depth:
            sides[depth - 1], taken, later = side, 2 * depth - 2 + side, slice(2 * depth, None)
            explained = factor[: depth - 1, taken] @ factor[: depth - 1, later]
            factor[depth - 1, later] = (columns.gram[taken, later] - explained) / variance**0.5
        if depth == m:
            yield from [sides] if plain > limit else []
            continue
        for side, child in enumerate(stage.follow(depth, place)):
            column = factor[:depth, 2 * depth + side]
            variance = float(columns.gram[2 * depth + side, 2 * depth + side] - column @ column)
            if not variance > 0:
                raise Rejected("a window step cannot be replayed in floating point")
            term = np.log(variance) / 2
            reached = priced + term + stage.gains[depth, side]
            if 0 <= left - side < m - depth and reached + stage.ahead[depth + 1][child] > limit:
                room, exact = slack - columns.uses[depth, side], plain + term + columns.logs[depth, side]
                if not len(room) or room.min() >= 0:
                    stack.append((depth + 1, side, variance, reached, exact, left - side, child, room))
