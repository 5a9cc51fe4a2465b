"""One search spread over a pool.

A unit of work is a few open nodes and the incumbents; a worker searches them for a fraction of a second and
returns all that is still open. That shares the incumbent and rebalances subtrees at once. The nodes stay on
record here until their unit is back, so a lost worker or scheduler loses nothing.
"""

import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from mespmodels.engines.base import Node
from mespmodels.formulations.core.threads import one_blas_thread
from mespmodels.parallel.pools import POLL_SECONDS, Pool, described
from mespmodels.proofs.journal import Lines
from mespmodels.search.driver import Search
from mespmodels.search.frontier import Frontier
from mespmodels.search.job import Job

UNIT_SECONDS = 0.5
OVERTIME_SECONDS = 10.0
MOST_NODES_A_UNIT = 2000
MOST_FAILURES = 8
PATIENCE_SECONDS = 30.0  # without any report, until the nodes are taken back; it grows where units are slow

_held = threading.local()


@dataclass(frozen=True)
class Report:
    open_nodes: list[Node]
    subsets: list[tuple[int, ...]]
    closed_bound: float
    nodes: int
    failures: dict[str, int]
    proof: bytes
    seconds: float


@dataclass(frozen=True)
class Allowance:
    seconds: float
    overtime: float  # more seconds, for a node that an engine is part way through
    nodes: float
    workers: int  # among which the memory is shared


def run_unit(job: Job, key: str, nodes: list[Node], subsets: list[tuple[int, ...]], allowance: Allowance) -> Report:
    began = time.perf_counter()
    with one_blas_thread():
        if getattr(_held, "key", None) != key:
            # Engines learn as they go, so each worker keeps its own for the whole run.
            strategy = replace(job.strategy, memory=job.strategy.memory / allowance.workers)
            _held.key, _held.search = key, replace(job, strategy=strategy, seed=uuid.uuid4().int % 2**32).prepare()[0]
        search: Search = _held.search
        lines = Lines()
        search.frontier, search.journal = Frontier(job.instance.n), lines if job.strategy.proving else None
        search.nodes, search.closed_bound, search.failures = 0, -np.inf, {}
        for subset in subsets:
            search.offer(np.array(subset))
        for node in nodes:
            search.frontier.add(node)
        deadline = time.perf_counter() + allowance.seconds
        search.run(
            lambda: search.nodes >= allowance.nodes or time.perf_counter() > deadline + allowance.overtime * search.busy
        )
        # The node may go to another worker next, who would have to start it again.
        search.release(always=True)
    best = [subset for _, subset in search.incumbents.ranked]
    elapsed = time.perf_counter() - began
    return Report(
        list(search.frontier), best, search.closed_bound, search.nodes, search.failures, lines.take(), elapsed
    )


class Crew:
    """Lends a search's nodes to a pool. A fault of the pool is never raised: it ends in `breakdown`."""

    def __init__(self, search: Search, open_pool: Callable[[], Pool], journal: Lines | None) -> None:
        self._search, self._journal = search, journal
        self._key, self._batch, self._failures = uuid.uuid4().hex, 4, 0
        self._units: dict[Future[Report] | None, tuple[list[Node], float]] = {}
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

    def lent(self) -> list[Node]:
        return [node for nodes, _ in self._units.values() for node in nodes]

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # a lost scheduler, a closed client or a broken executor
            self._give_up(error)

    def _greet(self) -> None:
        size = self.pool.size()
        self._greetings = [self.pool.submit(run_unit, self._key, [], [], Allowance(0, 0, 0, size)) for _ in range(size)]

    def work(self, seconds: float, nodes_left: float) -> None:
        """Keep the workers busy for about this long."""
        search, until = self._search, time.perf_counter() + seconds
        stop_at = search.nodes + nodes_left
        with self._guarded():
            self.pool.check()
        while (
            time.perf_counter() < until and search.nodes < stop_at and not search.expired() and self.breakdown is None
        ):
            self._lend(stop_at - search.nodes - sum(allowed for _, allowed in self._units.values() if allowed < np.inf))
            if not self._units:
                return
            if not self._collect_finished():
                time.sleep(POLL_SECONDS)
        self._waited += seconds  # counted and not timed, so that a suspended process has not waited
        if self._waited > self._patience and self.breakdown is None:
            self.recall()
            self.silent, self._waited, self._patience = True, 0.0, 2 * self._patience
            with self._guarded():
                self._greet()

    def _lend(self, nodes_left: float) -> None:
        search, size = self._search, self.pool.size()
        subsets = [subset for _, subset in search.incumbents.ranked]
        # One unit more than there are workers, so that none waits while a report is merged.
        while search.frontier and (idle := size + 1 - len(self._units)) > 0 and nodes_left > 0:
            scarce = len(search.frontier) < 2 * size
            count = min(self._batch, -(-len(search.frontier) // (2 * size)))
            nodes = [search.frontier.pop() for _ in range(count)]
            seconds = min(UNIT_SECONDS / 5 if scarce else UNIT_SECONDS, max(search.seconds_left() - 0.1, 0.05))
            allowed = float(np.ceil(nodes_left / idle))
            overtime = min(OVERTIME_SECONDS, max(search.seconds_left() - seconds - 0.1, 0.0))
            allowance = Allowance(seconds, overtime, allowed, size)
            nodes_left -= allowed if allowed < np.inf else 0
            self._units[None] = nodes, allowed  # on record even if submitting fails
            try:
                self._units[self.pool.submit(run_unit, self._key, nodes, subsets, allowance)] = (nodes, allowed)
            except Exception as error:  # a closed client or a broken executor
                return self._give_up(error)
            del self._units[None]

    def _collect_finished(self) -> bool:
        finished = [future for future in self._units if future is not None and future.done()]
        for future in finished:
            if future in self._units:  # giving up takes back all the others
                self._collect(future)
        return bool(finished)

    def _collect(self, future: Future[Report]) -> None:
        search = self._search
        try:
            report = future.result()
        except Exception as error:  # a dead worker, a lost connection, or a fault that will recur here
            self._failures += 1
            for node in self._units.pop(future)[0]:
                search.frontier.add(node)
            if self._failures >= MOST_FAILURES:
                self._give_up(error)
            return
        self._failures, self.silent = 0, False
        self._waited, self._patience = 0.0, max(self._patience, 4 * report.seconds)
        for subset in report.subsets:
            search.offer(np.array(subset))
        for node in report.open_nodes:
            search.frontier.add(node)
        search.nodes += report.nodes
        search.closed_bound = max(search.closed_bound, report.closed_bound)
        for failure, count in report.failures.items():
            search.failures[failure] = search.failures.get(failure, 0) + count
        if self._journal is not None:
            self._journal.extend(report.proof)
        self._batch = max(self._batch * 3 // 4, 4) if report.open_nodes else min(2 * self._batch, MOST_NODES_A_UNIT)
        del self._units[future]

    def _give_up(self, error: Exception) -> None:
        self.breakdown = described(error)
        self.recall()

    def recall(self) -> None:
        """Take back every node that is out."""
        if self.breakdown is None:
            self._collect_finished()
        for node in self.lent():
            self._search.frontier.add(node)
        self.dismiss()

    def dismiss(self) -> None:
        """Forget every node that is out."""
        futures, self._units, self._greetings = [*self._units, *self._greetings], {}, []
        for future in futures:
            if future is not None:
                with suppress(Exception):  # an executor that is gone has nothing to cancel
                    future.cancel()
