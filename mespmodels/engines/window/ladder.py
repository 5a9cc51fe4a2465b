"""One node's climb through ever wider windows, with a search after each, until a search finishes.

Each table gets an order of its own, and then guides a chain of diagrams for as long as they cost little more
than the next table would.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mespmodels.engines.linx.columns import Columns
from mespmodels.engines.window.descent import Judge, descend
from mespmodels.engines.window.pricing import tune
from mespmodels.engines.window.recursions import (
    AHEAD_BYTES,
    LAYER_BYTES,
    ROLLING_BYTES,
    STATE_BYTES,
    TERM_BYTES,
    TERM_WORK,
    Diagram,
    Recursion,
    Table,
)
from mespmodels.engines.window.sweep import Sweep
from mespmodels.formulations.core.arrays import Indices, Vector

NARROWEST, FIRST_WIDTH, FIRST_GUIDE_WIDTH, WIDEST = 4, 8, 12, 62
MOST_TERM_BYTES = 64e6  # beyond this, a table takes its prices from the one before
# Work, as multiples of what a table's terms take.
ORDER_EFFORT, SEARCH_EFFORT, DIAGRAM_EFFORT = 3.0, 0.7, 10.0
LEAST_EFFORT = 1e-3
DIAGRAM_SEARCH_SHARE = 0.15
SPENT_SHARE = 0.15
GRAM_COPIES = 3  # while it is reordered
WORK_A_STATE = 8e-8
# Above this gap no search will finish, so a table too large to guide one is still worth its bound.
HOPELESS_GAP = 1.0

# What a checker needs against the kernels.
CHECKER_MEMORY, CHECKER_SEARCH = 5, 10

Stages = tuple[tuple[Indices, Vector], ...]


@dataclass(frozen=True, slots=True)
class Finding:
    """A bound, and the recursions behind it: each one's dropped bits and prices, each guiding the next."""

    bound: float
    order: Indices
    stages: Stages
    searched: bool = False


class Ladder:
    def __init__(self, columns: Columns, prices: Vector, judge: Judge, memory: float, checked: bool = False) -> None:
        """If the result will be `checked`, the ladder keeps to what a proof's checker can afford to repeat."""
        self._judge, self._checked = judge, checked
        self._memory = (memory - GRAM_COPIES * columns.grams.nbytes) / (CHECKER_MEMORY if checked else 1)
        self._sweep, self._prices = Sweep(columns), prices
        self.best = Finding(np.inf, columns.places, ())
        self._spent = False  # whether a wider window would gain next to nothing
        self.path: Vector | None = None
        self.first_bound: float | None = None  # of the narrowest table
        self.work = whitening_work(columns.m)

    @property
    def settled(self) -> bool:
        return self.best.searched or self.best.bound <= self._judge.cutoff

    def climb(self) -> Iterator[None]:
        """Pauses often. It ends when the node is settled, or when neither the memory nor a wider window offers more."""
        m = self._sweep.columns.m
        width = max(NARROWEST, min(FIRST_WIDTH, m - 1))
        for work in self._sweep.begin():
            self.work += work
            yield
        while self._guides(width) or self._worth_its_bound(width):
            for work in self._rung(width):
                self.work += work
                yield
            if self.settled or self._spent or self._judge.cutoff == -np.inf or width >= m - 1:
                return
            width = min(max(width + 1 + self._guides(width + 2), FIRST_GUIDE_WIDTH), m - 1)

    def _guides(self, width: int) -> bool:
        return (AHEAD_BYTES * self._sweep.columns.m + ROLLING_BYTES) << width <= 0.6 * self._memory

    def _worth_its_bound(self, width: int) -> bool:
        hopeless = self.best.bound - self._judge.cutoff > HOPELESS_GAP
        return hopeless and not self._checked and ROLLING_BYTES << width <= self._memory

    def _rung(self, width: int) -> Iterator[float]:
        sweep, guides = self._sweep, self._guides(width)
        size, chained = sweep.columns.m << width, guides and width >= FIRST_GUIDE_WIDTH
        effort = LEAST_EFFORT + size * len(sweep.columns.grams) * TERM_WORK
        # The order is for the diagrams as much as for their table.
        yield from sweep.improve(width + 3 * chained, min(ORDER_EFFORT * effort - 2.5 * LEAST_EFFORT, effort**0.5))
        keeps_terms = guides and size * TERM_BYTES <= min(MOST_TERM_BYTES, 0.4 * self._memory)
        table = Table(sweep.columns, sweep.windows(width), keeps_terms=keeps_terms, guides=guides)
        yield from tune(table, self._prices, self._judge.cutoff)
        self._prices = table.prices
        if self.first_bound is None:
            self.first_bound = table.bound
        stages = self._note(table, ())
        table.forget_terms()
        if guides:
            yield from self._search(table, stages, SEARCH_EFFORT * effort)
        if chained and self._judge.cutoff > -np.inf:
            chain = self._diagrams(table, stages, DIAGRAM_EFFORT * effort)
            del table  # its memory is needed once a diagram has taken over
            yield from chain

    def _diagrams(self, guide: Recursion, stages: Stages, effort: float) -> Iterator[float]:
        columns, widest = guide.columns, min(WIDEST, guide.columns.m - 1)
        while not self.settled and guide.width < widest:
            width, began = min(guide.width + guide.width // 3, widest), self.work
            room = self._memory - guide.bytes
            most_states = int(min(0.85 * room / STATE_BYTES, effort / WORK_A_STATE))
            diagram = Diagram(columns, self._sweep.windows(width), most_states)
            if not (yield from diagram.build(guide, self._judge.cutoff, int(0.15 * room / LAYER_BYTES))):
                return
            prices, guide = guide.prices, diagram
            if not diagram.states:
                self.best = Finding(self._judge.cutoff, columns.places, (*stages, (diagram.windows.drops, prices)))
                return
            yield from tune(diagram, prices, self._judge.cutoff)
            stages = self._note(diagram, stages)
            share = LEAST_EFFORT + DIAGRAM_SEARCH_SHARE * (self.work - began)
            # With rows, what remains may be the prices' own gap, which only searching or branching closes.
            if len(prices) > 1 and diagram.windows.lost < SPENT_SHARE * (diagram.bound - self._judge.cutoff):
                self._spent = True
                yield from self._search(diagram, stages, 2 * self.work)
                return
            yield from self._search(diagram, stages, share if width < widest else effort)
            effort *= 1.5

    def _note(self, recursion: Recursion, stages: Stages) -> Stages:
        # What a diagram left out was no better than the cutoff.
        bound = max(recursion.bound, self._judge.cutoff) if stages else recursion.bound
        stages = (*stages, (recursion.windows.drops, recursion.prices))
        if bound < self.best.bound:
            self.best = Finding(bound, recursion.columns.places, stages)
        if (path := recursion.best_path()) is not None:
            self.path = np.empty(len(path))
            self.path[recursion.columns.places] = path
        return stages

    def _search(self, recursion: Recursion, stages: Stages, budget: float) -> Iterator[float]:
        if not self.settled and (
            yield from descend(recursion, self._judge, budget / (CHECKER_SEARCH if self._checked else 1))
        ):
            self.best = Finding(self._judge.cutoff, recursion.columns.places, stages, searched=True)


def whitening_work(m: int) -> float:
    return 2e-4 + 3e-8 * m**2 + 1.6e-10 * m**3
