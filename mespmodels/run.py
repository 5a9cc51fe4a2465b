"""One run of a search from start to result: limits, progress, workers, checkpoints and the proof."""

import signal
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mespmodels.engines.base import Engine, Node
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
from mespmodels.search.checkpoint import Checkpoint
from mespmodels.search.frontier import Frontier
from mespmodels.search.job import Job
from mespmodels.search.limits import Limits, ending_signals
from mespmodels.text import counted, listed

TICK_SECONDS = 0.1
SOLO_SECONDS = 0.3  # an easy problem ends before workers could start
MOST_HISTORY = 2000
COMPILE_SECONDS = 30.0  # a time limit further off than this outlasts a compilation


@dataclass(frozen=True)
class Arrangements:
    time_limit: float
    node_limit: float
    workers: int = 1
    executor: Any = None
    progress: Callable[[Progress], object] | None = None
    checkpoint: Path | None = None
    checkpoint_every: float = 60.0
    certificate: Path | None = None


class Run:
    def __init__(self, problem: Problem, job: Job, arrangements: Arrangements) -> None:
        self._problem, self._job, self._arranged = problem, job, arrangements
        self._limits = Limits(arrangements.time_limit, arrangements.node_limit)
        self._crew: Crew | None = None
        self._journal: Journal | None = None
        self._earlier_nodes, self._earlier_seconds, self._saved_at = 0, 0.0, 0.0
        self._history: list[Progress] = []
        self._notes: list[str] = []
        self._nodes_in_transit = False  # whether a node may be neither on the frontier nor lent

    def result(self, hints: list[Indices]) -> Result:
        """Search. Whatever ends the search, it is saved; an error is then raised with the result attached."""
        signals = [signal.SIGINT, *(ending_signals() if self._arranged.checkpoint else [])]
        fault: BaseException | None = None
        with ExitStack() as self._cleanup, one_blas_thread(), self._limits.catching(*signals):
            self._cleanup.enter_context(on_compiling(self._warn_of_compiling))
            self._search, heuristics, method = self._job.prepare()
            self._search.seconds_left = self._limits.seconds_left
            self._open()
            try:
                for hint in hints:
                    self._search.offer(hint)
                if heuristics is not None:
                    heuristics.start(hints)
                self._advance()
                if heuristics is not None and self._search.frontier:
                    heuristics.finish()
                self._report()
            except BaseException as error:
                fault = error
                self._recover(error)
            self._save()
            if isinstance(fault, MemoryError) and self._search.incumbents.ranked:
                self._note("The search ran out of memory, and stopped with the best subset so far.")
                fault = None
            result = self._concluded(method)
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

    def _warn_of_compiling(self) -> None:
        if self._limits.seconds_left() < COMPILE_SECONDS and not self._limits.signalled:
            self._note(
                "The search kernels must be compiled first, which cannot be interrupted and may overrun the time "
                "limit. To compile them beforehand, run: python -m mespmodels.precompile"
            )

    def _recover(self, error: BaseException) -> None:
        """Bring the search to a state that can be saved."""
        self._limits.interrupt()
        # The driver puts back the node of an engine that fails. Anywhere else, one may have been dropped.
        frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
        if self._nodes_in_transit and not any(isinstance(frame.f_locals.get("self"), Engine) for frame in frames):
            self._rewind()
        elif self._crew is not None:
            self._crew.recall()
        self._report()

    def _rewind(self) -> None:
        """Go back to the nodes of the last checkpoint, or to the root, but keep the subsets found since."""
        effort = self._earlier_nodes, self._earlier_seconds
        if self._crew is not None:
            self._crew.dismiss()
        if self._journal is not None:
            self._journal.close()
        self._search.frontier = Frontier(self._job.instance.n)
        # The last bound reported still holds, but a proof would no longer show it.
        self._open(self._history[-1].upper_bound if self._history and self._journal is None else np.inf)
        self._earlier_nodes, self._earlier_seconds = effort

    def _open(self, known_bound: float = np.inf) -> None:
        """Start from the checkpoint if there is one, and otherwise from the root."""
        search, job, path = self._search, self._job, self._arranged.checkpoint
        stored = Checkpoint.load(path) if path and path.exists() else None
        self._fingerprint = self._problem.fingerprint() if path else ""
        if path and stored:
            stored.require_match(path, self._fingerprint, job.strategy.gap, job.top, job.strategy.proving)
            for subset in stored.subsets:
                search.offer(np.array(subset))
            search.closed_bound, self._earlier_nodes, self._earlier_seconds = (
                stored.closed_bound,
                stored.nodes,
                stored.seconds,
            )
        if self._arranged.certificate:
            self._journal = Journal(self._arranged.certificate, path, (stored.journal_bytes or 0) if stored else 0)
            self._cleanup.callback(self._journal.close)
            search.journal = self._journal
        region = job.instance.region
        # A checker knows only the diagonal bound of a covariance.
        checkable = not job.strategy.proving or job.instance.kind == "MESP"
        root = Node(region.state.copy(), region.bound(job.instance.quick_majorant()) if checkable else np.inf)
        for node in stored.open_nodes if stored else [root]:
            search.frontier.add(Node(node.state, min(node.bound, known_bound)))

    def _advance(self) -> None:
        search, limits, arranged = self._search, self._limits, self._arranged
        parallel = arranged.workers > 1 or arranged.executor is not None
        while (search.frontier or self._lent()) and not limits.reached(search.nodes):
            self._report()
            if parallel and self._crew is None and limits.elapsed > SOLO_SECONDS:
                self._crew = Crew(search, self._open_pool, self._journal)
            self._nodes_in_transit = True
            if self._crew is not None and self._crew.ready and not search.busy:
                self._crew.work(TICK_SECONDS, limits.nodes - search.nodes)
            else:
                until = time.perf_counter() + TICK_SECONDS
                search.run(lambda: time.perf_counter() > until or bool(limits.reached(search.nodes)))  # noqa: B023
            if self._journal is not None:
                self._journal.flush()
            self._nodes_in_transit = False
            if limits.elapsed - self._saved_at >= arranged.checkpoint_every:
                self._save()
        self._nodes_in_transit = True
        search.release()
        if self._crew is not None:
            self._crew.recall()
        self._nodes_in_transit = False

    def _open_pool(self) -> Pool:
        return self._cleanup.enter_context(open_pool(self._job, self._arranged.workers, self._arranged.executor))

    def _lent(self) -> list[Node]:
        return self._crew.lent() if self._crew else []

    def _report(self) -> None:
        search = self._search
        bound = float(max([search.upper_bound, *(node.bound for node in self._lent())]))
        seconds, nodes = self._earlier_seconds + self._limits.elapsed, self._earlier_nodes + search.nodes
        now = Progress(seconds, search.incumbents.value, bound, nodes)
        self._history = [*self._history[::2], now] if len(self._history) > MOST_HISTORY else [*self._history, now]
        if self._arranged.progress is not None and not self._limits.reached(0):
            self._arranged.progress(now)

    def _note(self, note: str) -> None:
        if note not in self._notes:
            self._notes.append(note)
            warnings.warn(note, RuntimeWarning, stacklevel=5)

    def _save(self) -> None:
        search, job, path = self._search, self._job, self._arranged.checkpoint
        if path is None:
            return
        journal_bytes = self._journal.flush(durable=True) if self._journal else None
        subsets = [list(subset) for _, subset in search.incumbents.ranked]
        effort = self._earlier_nodes + search.nodes, self._earlier_seconds + self._limits.elapsed
        try:
            if self._journal and journal_bytes is None:
                raise OSError(0, self._journal.failure)
            open_nodes = [*search.frontier, *self._lent()]
            settled = float(search.closed_bound)
            Checkpoint(
                self._fingerprint, job.strategy.gap, job.top, subsets, settled, *effort, journal_bytes, open_nodes
            ).save(path)
        except (OSError, MemoryError) as error:
            cause = error.strerror if isinstance(error, OSError) else "out of memory"
            self._note(f"The checkpoint {path} could not be written ({cause}); any earlier one is whole.")
        self._saved_at = self._limits.elapsed

    def _publish(self, result: Result) -> None:
        if self._journal is not None:
            try:
                self._journal.publish(verification.claim(result))
            except OSError as error:
                self._note(f"The certificate {self._journal.target} could not be written ({error.strerror}).")

    def _concluded(self, method: str) -> Result:
        search, labels = self._search, self._problem.labels
        now = self._history[-1]
        for failure, count in search.failures.items():
            self._note(f"At {counted(count, 'node')} a weaker bound stood in, because {failure}")
        if self._crew is not None and self._crew.breakdown:
            self._note(f"The workers kept failing ({self._crew.breakdown}), so the search went on in this process.")
        elif self._crew is not None and self._crew.silent:
            self._note("The workers stopped answering, so the search went on in this process.")
        if search.frontier.bound > search.cutoff:
            status = self._limits.reached(search.nodes) or "interrupted"
        elif not search.incumbents.ranked:
            status = "infeasible"
        else:
            shortfall = max(search.closed_bound, search.frontier.bound) - search.incumbents.ranked[-1][0]
            status = "optimal" if max(now.gap, shortfall) <= tolerances.OPTIMAL_GAP else "gap_limit"
        ranked = ((value, self._problem.to_positions(subset)) for value, subset in search.incumbents.ranked)
        top = tuple(Ranked(value, subset, tuple(labels[i] for i in subset)) for value, subset in ranked)
        best = top[0] if top else Ranked(-np.inf, (), ())
        return Result(
            status=status,
            indices=best.indices,
            selected=best.selected,
            value=best.value,
            upper_bound=now.upper_bound,
            gap=now.gap,
            nodes=now.nodes,
            seconds=now.seconds,
            method=method,
            top=top,
            history=tuple(self._history),
            notes=(),
            problem=self._problem,
        )
