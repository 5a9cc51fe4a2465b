"""One search spread over a pool.

Each unit of work goes to the engine whose turn it is, or to the next that has nodes to spare. Its nodes stay on
record here until the unit is back, so a lost worker or scheduler loses nothing.
"""

import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from mespmodels.engines.base import FalseBound
from mespmodels.parallel.pools import NO_WORKERS, POLL_SECONDS, Pool, described
from mespmodels.parallel.units import Allowance, Report, Unit, run_unit
from mespmodels.search.driver import Search
from mespmodels.search.race import Lane, Race

UNIT_SECONDS = 0.5
OVERTIME_SECONDS = 10.0
MOST_NODES_A_UNIT = 2000
MOST_FAILURES = 8
PATIENCE_SECONDS = 30.0  # without any report, until the nodes are taken back; it grows where units are slow


@dataclass(frozen=True, eq=False)
class _Loan:
    search: Search
    allowance: Allowance


class Crew:
    """Lends a race's nodes to a pool. A fault of the pool is never raised: it ends in `breakdown`."""

    def __init__(self, race: Race, open_pool: Callable[[], Pool]) -> None:
        self._race, self._ledger = race, race.ledger
        self._key, self._failures = uuid.uuid4().hex, 0
        self._batches: dict[Search, int] = {}
        self._loans: dict[Future[Report] | None, _Loan] = {}
        self._greetings: list[Future[Report]] = []
        self._waited, self._patience = 0.0, PATIENCE_SECONDS
        self.breakdown: str | None = None
        self.silent = False  # whether no report has come since the nodes were last taken back
        with self._guarded():
            self.pool = open_pool()
            self._greet()

    @property
    def ready(self) -> bool:
        """Whether workers can take over. While they start up, are silent or keep failing, the caller searches."""
        return self.breakdown is None and any(greeting.done() for greeting in self._greetings)

    @property
    def excuse(self) -> str | None:
        """Why the workers are not searching, if something is wrong."""
        if self.breakdown:
            return f"The workers kept failing ({self.breakdown})"
        return NO_WORKERS if self.pool.vacant else "The workers stopped answering" if self.silent else None

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # a lost scheduler, a closed client or a broken executor
            self._give_up(error)

    def _greet(self) -> None:
        size = self.pool.size()
        self._greetings = [self.pool.submit(run_unit, self._key, None, Allowance(0, 0, 0, size)) for _ in range(size)]

    def work(self, seconds: float, node_limit: float) -> None:
        """Keep the workers busy for about this long. An engine whose work is all in one node runs in this process."""
        race, ledger, until = self._race, self._ledger, time.perf_counter() + seconds

        def nodes_left() -> float:
            promised = sum(loan.allowance.nodes for loan in self._loans.values()) if node_limit < np.inf else 0
            return node_limit - ledger.nodes - promised

        def done() -> bool:
            return time.perf_counter() > until or ledger.seconds_left() <= 0 or ledger.nodes >= node_limit

        with self._guarded():
            self.pool.check()
        while not (race.over or done()) and self.breakdown is None:
            lane = race.next_lane()
            works_here = lane is not None and not lane.divisible and nodes_left() > 0
            # One unit more than there are workers, so that none waits while a report is merged.
            self._lend(self.pool.size() + (-1 if works_here else 1), nodes_left)
            if works_here:
                race.run(lambda: done() or nodes_left() <= 0 or bool(self._finished()), lambda lane: not lane.divisible)
            if not self._collect_finished() and not works_here:
                time.sleep(POLL_SECONDS)
        self._waited += seconds * bool(self._loans)  # counted and not timed, so that a suspended process has not waited
        if self._waited > self._patience and self.breakdown is None:
            self.recall()
            self.silent, self._waited, self._patience = True, 0.0, 2 * self._patience
            with self._guarded():
                self._greet()

    def _lend(self, places: int, nodes_left: Callable[[], float]) -> None:
        ledger, size = self._ledger, self.pool.size()
        subsets = [subset for _, subset in ledger.incumbents.ranked]
        while (idle := places - len(self._loans)) > 0 and nodes_left() > 0 and self.breakdown is None:
            lane = self._race.next_lane(_has_nodes_to_lend)
            if lane is None or lane.search is None or lane.root is None:
                return
            search, time_left = lane.search, ledger.seconds_left()
            brief = len(search.frontier) < 2 * size or lane.turn < UNIT_SECONDS
            seconds = min(UNIT_SECONDS / 5 if brief else UNIT_SECONDS, max(time_left - 0.1, 0.05))
            overtime = min(OVERTIME_SECONDS, max(time_left - seconds - 0.1, 0.0))
            loan = _Loan(search, Allowance(seconds, overtime, float(np.ceil(nodes_left() / idle)), size))
            count = min(self._batches.setdefault(search, 4), -(-len(search.frontier) // (2 * size)))
            search.lent[loan] = nodes = [search.frontier.pop() for _ in range(count)]
            search.charge(seconds)  # until the report tells, so that one engine is not given every worker at once
            self._loans[None] = loan  # on record even if submitting fails
            with self._guarded():
                unit = Unit(search.name, lane.root, nodes, subsets)
                self._loans[self.pool.submit(run_unit, self._key, unit, loan.allowance)] = loan
                del self._loans[None]

    def _finished(self) -> list[Future[Report]]:
        return [future for future in self._loans if future is not None and future.done()]

    def _collect_finished(self) -> bool:
        finished = self._finished()
        for future in finished:
            if future in self._loans:  # giving up takes back all the others
                self._collect(future)
        return bool(finished)

    def _collect(self, future: Future[Report]) -> None:
        ledger, loan = self._ledger, self._loans[future]
        try:
            report = future.result()
        except FalseBound:
            raise
        except Exception as error:  # a dead worker, a lost connection, or a fault that will recur here
            self._failures += 1
            self._take_back(future)
            if self._failures >= MOST_FAILURES:
                self._give_up(error)
            return
        self._failures, self.silent = 0, False
        self._waited, self._patience = 0.0, max(self._patience, 4 * report.seconds)
        for subset in report.subsets:
            ledger.incumbents.offer(np.array(subset))
        ledger.nodes += report.nodes
        ledger.set_aside(report.closed_bound)
        ledger.failures += report.failures
        for listener in ledger.listeners:
            listener.relayed(loan.search.name, report.proof)
        batch = self._batches[loan.search]
        self._batches[loan.search] = max(batch * 3 // 4, 4) if report.open_nodes else min(2 * batch, MOST_NODES_A_UNIT)
        loan.search.lent[loan] = report.open_nodes
        loan.search.charge(report.work)
        self._take_back(future)

    def _take_back(self, future: Future[Report] | None) -> None:
        loan = self._loans.pop(future)
        loan.search.charge(-loan.allowance.seconds)
        for node in loan.search.lent.pop(loan):
            loan.search.frontier.add(node)

    def _give_up(self, error: Exception) -> None:
        self.breakdown = described(error)
        self.recall()

    def recall(self) -> None:
        """Take back every node that is out."""
        if self.breakdown is None:
            self._collect_finished()
        self.dismiss()
        for future in list(self._loans):
            self._take_back(future)

    def dismiss(self) -> None:
        """Stop waiting for anything."""
        futures, self._greetings = [*self._loans, *self._greetings], []
        for future in futures:
            if future is not None:
                with suppress(Exception):  # an executor that is gone has nothing to cancel
                    future.cancel()


def _has_nodes_to_lend(lane: Lane) -> bool:
    return lane.divisible and lane.search is not None and bool(lane.search.frontier)
