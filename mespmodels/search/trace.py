"""Listeners for those who study a search: the tree as a table, and a function of the user's at every node."""

from collections.abc import Callable

import numpy as np

from mespmodels.formulations.core.arrays import IN, OUT
from mespmodels.search.driver import Ledger
from mespmodels.search.events import Listener, Step
from mespmodels.search.steering import SearchNode

COLUMNS = "node parent depth bound incumbent outcome branch fixed_in fixed_out method seconds inner_nodes".split()
MEMORY = 200e6
ROW_BYTES, INDEX_BYTES = 400, 40


class Trace(Listener):
    """A row for each node examined, until the rows would take more than MEMORY."""

    def __init__(self, ledger: Ledger, seconds: Callable[[], float], complain: Callable[[str], None]) -> None:
        self._ledger, self._seconds, self._complain = ledger, seconds, complain
        self._rows: dict[int, list[object]] = {}
        self._room = MEMORY

    @property
    def columns(self) -> dict[str, list[object]]:
        return {name: [row[place] for row in self._rows.values()] for place, name in enumerate(COLUMNS)}

    def stepped(self, step: Step) -> None:
        if step.number in self._rows:  # a paused node was split after all
            row = self._rows[step.number]
            row[COLUMNS.index("outcome")], row[COLUMNS.index("branch")] = step.outcome, step.branch
            return
        if self._room < 0:
            return
        node, verdict = step.node, step.verdict
        after = node.state if step.after is None else step.after
        changed = np.flatnonzero(after != node.state)
        self._room -= ROW_BYTES + INDEX_BYTES * len(changed)
        if self._room < 0:
            return self._complain(
                f"The trace is full at {MEMORY / 1e6:.0f} MB, so it has only the first {len(self._rows):,} nodes."
            )
        implied = verdict is not None and np.isinf(verdict.bound) and step.outcome in ("fixed", "infeasible")
        self._rows[step.number] = [
            step.number,
            node.parent,
            node.depth,
            float(step.bound),
            self._ledger.incumbents.value,
            step.outcome,
            step.branch,
            *(tuple(changed[after[changed] == side].tolist()) for side in (IN, OUT)),
            "implication" if implied else step.engine.removeprefix("branch and bound: "),
            self._seconds(),
            verdict.inner_nodes if verdict else 0,
        ]


class Watcher(Listener):
    def __init__(self, on_node: Callable[[SearchNode], object], stop: Callable[[], None]) -> None:
        self._on_node, self._stop = on_node, stop

    def stepped(self, step: Step) -> None:
        if step.number != step.node.parent and self._on_node(SearchNode(step)):
            self._stop()
