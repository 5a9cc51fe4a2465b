"""One run of a search from start to result: it connects the race, its listeners, the workers and the limits."""

import signal
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mespmodels.display import Display, History
from mespmodels.engines.base import FalseBound, Node
from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import Indices
from mespmodels.formulations.core.threads import one_blas_thread
from mespmodels.jit.compiler import on_compiling
from mespmodels.parallel.crew import Crew
from mespmodels.parallel.pools import Pool, open_pool
from mespmodels.problems.base import Problem
from mespmodels.proofs import verification
from mespmodels.proofs.journal import Journal
from mespmodels.results import Progress, Ranked, Result
from mespmodels.results.rounding import allowing_for_rounding
from mespmodels.search.checkpoint import Checkpoint, Saver
from mespmodels.search.events import ROOT
from mespmodels.search.job import Job
from mespmodels.search.limits import Limits, ending_signals
from mespmodels.search.steering import SearchNode
from mespmodels.search.trace import Trace, Watcher
from mespmodels.text import counted, listed

TICK_SECONDS = 0.1
SOLO_SECONDS = 0.3  # an easy problem ends before workers could start
COMPILE_SECONDS = 30.0  # a time limit further off than this outlasts a compilation


@dataclass(frozen=True)
class Arrangements:
    workers: int = 1
    executor: object = None
    progress: bool | Callable[[Progress], object] | None = None
    checkpoint: Path | None = None
    checkpoint_every: float = 60.0
    certificate: Path | None = None
    trace: bool = False
    on_node: Callable[[SearchNode], object] | None = None

    @property
    def parallel(self) -> bool:
        return self.workers > 1 or self.executor is not None


class Run:
    def __init__(self, problem: Problem, job: Job, limits: Limits, arrangements: Arrangements) -> None:
        self._problem, self._job, self._limits, self._arranged = problem, job, limits, arrangements
        self._cleanup = ExitStack()
        self._crew: Crew | None = None
        self._journal: Journal | None = None
        self._saver: Saver | None = None
        self._trace: Trace | None = None
        self._earlier_nodes, self._earlier_seconds = 0, 0.0
        self._notes: list[str] = []

    def result(self, hints: list[Indices]) -> Result:
        """Search. Whatever ends the search, it is saved; an error is then raised with the result attached."""
        signals = [signal.SIGINT, *(ending_signals() if self._arranged.checkpoint else [])]
        fault: BaseException | None = None
        with self._cleanup, one_blas_thread(), self._limits.catching(*signals), on_compiling(self._warn_of_compiling):
            self._race, heuristics = self._job.prepare(self._limits.seconds_left)
            self._ledger = ledger = self._race.ledger
            self._earlier_nodes, self._earlier_seconds = self._open()
            self._listen()
            try:
                for hint in hints:
                    ledger.incumbents.offer(hint)
                if heuristics is not None:
                    heuristics.start(hints)
                self._advance()
                if heuristics is not None and not self._race.over:
                    heuristics.finish()
                self._history.rested()
            except BaseException as error:
                fault = error
                self._recover(error)
            if self._saver is not None:
                self._saver.save()
            if isinstance(fault, MemoryError) and ledger.incumbents.ranked:
                self._note("The search ran out of memory, and stopped with the best subset so far.")
                fault = None
            result = allowing_for_rounding(self._concluded(), self._note)
            result = replace(result, greedy_value=heuristics.greedy_value if heuristics else None)
            self._publish(result)
        result = replace(result, notes=tuple(self._notes))
        if fault is None or isinstance(fault, KeyboardInterrupt):
            return result
        with suppress(AttributeError):  # a frozen exception takes nothing
            if result.selected:
                names = listed(result.selected, len(result.selected))
                fault.add_note(f"The best subset so far, of value {result.value:.6f}, is {names}.")
            setattr(fault, "partial_result", result)  # noqa: B010
        raise fault

    def _open(self, known_bound: float = np.inf) -> tuple[int, float]:
        """Start from the checkpoint if there is one, and otherwise from the root. Returns the effort so far."""
        job, path, region = self._job, self._arranged.checkpoint, self._job.instance.region
        self._fingerprint = self._problem.fingerprint() if path else ""
        stored = Checkpoint.load(path, self._problem._answers_to, region) if path and path.exists() else None
        if path and stored:
            stored.require_match(path, job.strategy.gap, job.top, job.strategy.proving)
            for subset in stored.subsets:
                self._ledger.incumbents.offer(np.array(subset))
            self._ledger.set_aside(stored.closed_bound)
        nodes = _capped(stored.open_nodes if stored else [self._root()], known_bound)
        self._race.open(nodes, job.strategy.proving)
        if self._arranged.certificate:
            self._journal = Journal(self._arranged.certificate, path, (stored and stored.proof) or [])
            self._cleanup.callback(self._journal.close)
        return (stored.nodes, stored.seconds) if stored else (0, 0.0)

    def _root(self) -> Node:
        job, region = self._job, self._job.instance.region
        # A checker knows only the diagonal bound of a covariance.
        checkable = not job.strategy.proving or job.instance.kind == "MESP"
        return Node(region.state.copy(), region.bound(job.instance.quick_majorant()) if checkable else np.inf)

    def _listen(self) -> None:
        arranged, limits, listeners = self._arranged, self._limits, self._ledger.listeners
        if self._journal is not None:
            listeners.append(self._journal)
        if arranged.checkpoint:
            self._saver = Saver(arranged.checkpoint, arranged.checkpoint_every, self._snapshot, self._note)
            listeners.append(self._saver)
        if arranged.trace:
            self._trace = Trace(self._ledger, lambda: self._earlier_seconds + limits.elapsed, self._note)
            listeners.append(self._trace)
        if arranged.on_node is not None:
            listeners.append(Watcher(arranged.on_node, limits.interrupt))
        tell = arranged.progress if callable(arranged.progress) else None
        self._history = History(self._now, lambda now: tell and not limits.reached(0) and tell(now))
        listeners.append(self._history)
        if arranged.progress is None or arranged.progress is True:
            display = Display(self._now, self._ledger, limits, live=bool(arranged.progress))
            listeners.append(self._cleanup.enter_context(display))

    def _advance(self) -> None:
        race, ledger, limits = self._race, self._ledger, self._limits
        while not race.over and not limits.reached(ledger.nodes):
            for listener in ledger.listeners:
                listener.rested()
            if self._arranged.parallel and self._crew is None and limits.elapsed > SOLO_SECONDS:
                self._crew = Crew(race, self._open_pool)
            ledger.in_transit = True
            if self._crew is not None and self._crew.ready:
                self._crew.work(TICK_SECONDS, limits.nodes)
            else:
                until = time.perf_counter() + TICK_SECONDS
                race.run(lambda: time.perf_counter() > until or bool(limits.reached(ledger.nodes)))  # noqa: B023
            ledger.in_transit = False
        ledger.in_transit = True
        for search in race.searches:
            search.release()
        if self._crew is not None:
            self._crew.recall()
        ledger.in_transit = False

    def _open_pool(self) -> Pool:
        return self._cleanup.enter_context(open_pool(self._job, self._arranged.workers, self._arranged.executor))

    def _recover(self, error: BaseException) -> None:
        """Bring the search to a state that can be saved. The subsets found are always kept."""
        ledger, void = self._ledger, isinstance(error, FalseBound)
        self._limits.interrupt()
        if self._crew is not None:
            self._crew.dismiss() if ledger.in_transit or void else self._crew.recall()
        if void:  # and so is all that was ruled out by it, in the checkpoint too
            ledger.closed_bound, self._history.points = -np.inf, []
            self._race.open([self._root()])
        elif ledger.in_transit:  # a node may have been dropped, so go back to the checkpoint or the root
            known = self._history.points[-1].upper_bound if self._history.points else np.inf
            if self._journal is not None:
                self._journal.close()
            self._open(known if self._journal is None else np.inf)  # that bound holds, but a proof would not show it
        self._history.rested()

    def _now(self) -> Progress:
        ledger = self._ledger
        bound = float(max(self._race.bound, ledger.closed_bound, ledger.incumbents.value))
        seconds, nodes = self._earlier_seconds + self._limits.elapsed, self._earlier_nodes + ledger.nodes
        return Progress(seconds, ledger.incumbents.value, bound, nodes)

    def _snapshot(self) -> Checkpoint:
        """Of the engine that is nearest its end; or, since a proof must show the bound, of the one with the lowest."""
        now, search = self._now(), self._race.ahead(by_bound=self._journal is not None)
        return Checkpoint(
            self._fingerprint,
            self._job.strategy.gap,
            self._job.top,
            [list(subset) for _, subset in self._ledger.incumbents.ranked],
            float(self._ledger.closed_bound),
            now.nodes,
            now.seconds,
            self._journal.extents(search.name if search else ROOT, durable=True) if self._journal else None,
            _capped(self._race.open_nodes(search), self._race.bound),
        )

    def _publish(self, result: Result) -> None:
        if self._journal is not None:
            search = self._race.ahead(by_bound=True)
            try:
                self._journal.publish(verification.claim(result), search.name if search else ROOT)
            except OSError as error:
                self._note(f"The certificate {self._journal.target} could not be written ({error.strerror}).")

    def _warn_of_compiling(self) -> None:
        if self._limits.seconds_left() < COMPILE_SECONDS and not self._limits.signalled:
            self._note(
                "The search kernels must be compiled first, which cannot be interrupted and may overrun the time "
                "limit. To compile them beforehand, run: python -m mespmodels.precompile"
            )

    def _note(self, note: str) -> None:
        if note not in self._notes:
            self._notes.append(note)
            warnings.warn(note, RuntimeWarning, stacklevel=5)

    def _status(self, now: Progress) -> str:
        ledger, open_bound = self._ledger, self._race.bound
        if open_bound > ledger.incumbents.cutoff:
            return self._limits.reached(ledger.nodes) or "interrupted"
        if not ledger.incumbents.ranked:
            return "infeasible"
        shortfall = max(ledger.closed_bound, open_bound) - ledger.incumbents.ranked[-1][0]
        return "optimal" if max(now.gap, shortfall) <= tolerances.OPTIMAL_GAP else "gap_limit"

    def _concluded(self) -> Result:
        problem, now = self._problem, self._history.points[-1]
        for failure, count in self._ledger.failures.items():
            self._note(f"At {counted(count, 'node')} a weaker bound stood in, because {failure}")
        if self._crew is not None and (excuse := self._crew.excuse):
            self._note(f"{excuse}, so the search went on in this process.")
        ranked = ((value, problem.to_positions(subset)) for value, subset in self._ledger.incumbents.ranked)
        top = tuple(Ranked(value, subset, tuple(problem.labels[i] for i in subset)) for value, subset in ranked)
        best = top[0] if top else Ranked(-np.inf, (), ())
        return Result(
            status=self._status(now),
            indices=best.indices,
            selected=best.selected,
            value=best.value,
            upper_bound=now.upper_bound,
            gap=now.gap,
            nodes=now.nodes,
            seconds=now.seconds,
            method=self._race.method,
            top=top,
            history=tuple(self._history.points),
            notes=(),
            problem=problem,
            trace=self._trace.columns if self._trace else None,
        )


def _capped(nodes: list[Node], bound: float) -> list[Node]:
    return [node if node.bound <= bound else replace(node, bound=bound) for node in nodes]
