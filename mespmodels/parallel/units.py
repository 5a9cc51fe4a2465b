"""A worker's part in a search.

A unit of work is a few open nodes and the incumbents; a worker searches them for a fraction of a second and
returns all that is still open. That shares the incumbent and rebalances subtrees at once.
"""

import threading
import time
import uuid
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from mespmodels.engines.base import Node
from mespmodels.formulations.core.arrays import State
from mespmodels.formulations.core.threads import one_blas_thread
from mespmodels.proofs.journal import Lines
from mespmodels.search.driver import Search
from mespmodels.search.job import Job


@dataclass(frozen=True)
class Unit:
    engine: str
    root: State  # covers these nodes, and all that will come for this engine
    nodes: list[Node]
    subsets: list[tuple[int, ...]]


@dataclass(frozen=True)
class Allowance:
    seconds: float
    overtime: float  # more seconds, for a node that is part way done, or for the dive to a first subset
    nodes: float
    workers: int  # among which the memory is shared


@dataclass(frozen=True)
class Report:
    seconds: float
    open_nodes: list[Node] = field(default_factory=list)
    subsets: list[tuple[int, ...]] = field(default_factory=list)
    closed_bound: float = -np.inf
    nodes: int = 0
    work: float = 0.0
    failures: Counter[str] = field(default_factory=Counter)
    proof: bytes = b""


class _Bench:
    """Engines learn as they go, so each worker keeps its own for the whole run."""

    def __init__(self, job: Job, key: str, workers: int) -> None:
        strategy = replace(job.strategy, memory=job.strategy.memory / workers)
        race, _ = replace(job, strategy=strategy, seed=uuid.uuid4().int % 2**32).prepare(lambda: np.inf)
        self.key, self._ledger, self._lines = key, race.ledger, Lines()
        self._entrants = {lane.entrant.name: lane.entrant for lane in race.lanes}
        self._searches: dict[str, Search] = {}
        if strategy.proving:
            self._ledger.listeners.append(self._lines)

    def run(self, unit: Unit, allowance: Allowance, began: float) -> Report:
        ledger = self._ledger
        if unit.engine not in self._searches:
            self._searches[unit.engine] = Search(unit.engine, self._entrants[unit.engine].build(unit.root), ledger)
        search = self._searches[unit.engine]
        ledger.nodes, ledger.closed_bound, ledger.failures, search.work = 0, -np.inf, Counter(), 0.0
        self._lines.take()  # of a unit that failed
        for subset in unit.subsets:
            search.offer(np.array(subset))
        search.open(unit.nodes)
        deadline = time.perf_counter() + allowance.seconds
        while search.frontier and ledger.nodes < allowance.nodes:
            search.advance()
            if time.perf_counter() > deadline + allowance.overtime * (search.busy or search.cutoff == -np.inf):
                break
        # The node may go to another worker next, who would have to start it again.
        search.release(always=True)
        return Report(
            time.perf_counter() - began,
            list(search.frontier),
            [subset for _, subset in ledger.incumbents.ranked],
            ledger.closed_bound,
            ledger.nodes,
            search.work,
            ledger.failures,
            self._lines.take(),
        )


class _Held(threading.local):
    bench: _Bench | None = None


_held = _Held()


def run_unit(job: Job, key: str, unit: Unit | None, allowance: Allowance) -> Report:
    """Without a unit, the worker only gets ready."""
    began = time.perf_counter()
    with one_blas_thread():
        if _held.bench is None or _held.bench.key != key:
            _held.bench = _Bench(job, key, allowance.workers)
        return Report(time.perf_counter() - began) if unit is None else _held.bench.run(unit, allowance, began)
