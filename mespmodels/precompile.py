"""Compile every kernel into numba's cache ahead of its first use: python -m mespmodels.precompile"""

import gc

import numpy as np

from mespmodels.engines.base import Engine, Standalone
from mespmodels.engines.common.adapters import Screened
from mespmodels.engines.counts.engine import CountEngine
from mespmodels.engines.enumeration.summed import SumEnumeration
from mespmodels.engines.groups.engine import group_entrants
from mespmodels.engines.linx.columns import Whitening
from mespmodels.engines.linx.engine import LinxEngine
from mespmodels.engines.pivot.engine import PivotEngine
from mespmodels.engines.strategy import Strategy
from mespmodels.engines.symmetry import precedence
from mespmodels.engines.window.descent import descend
from mespmodels.engines.window.recursions import Diagram, Table
from mespmodels.engines.window.sweep import Sweep
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.instances.design import Design
from mespmodels.formulations.instances.entropy import Entropy, regression
from mespmodels.formulations.instances.entropy_sum import EntropySum
from mespmodels.search.heuristics import fedorov, swaps

C = np.eye(6) + 0.5
REGION = Region.plain(6, 2).with_rows(np.arange(6.0)[None], np.array([6.0]))


class _Indifferent:
    cutoff, nodes = -np.inf, 0

    def consider(self, chosen: object) -> None:
        pass


def _examine(instance: Instance, engine: Engine) -> None:
    Screened(instance, engine).examine(REGION.state.copy(), None, Standalone())


def _engines() -> None:
    entropy, design = Entropy(REGION, C), Design(REGION, np.vander(np.arange(6.0), 2), np.zeros((0, 2)))
    summed = EntropySum(REGION, (entropy, entropy))
    _examine(entropy, LinxEngine(entropy))
    _examine(entropy, PivotEngine(entropy))
    for entrant in group_entrants(entropy, Strategy(("groups",))):
        _examine(entropy, entrant.build(REGION.state))
    _examine(design, CountEngine(design))
    _examine(summed, SumEnumeration(summed))
    precedence.exclude_images(np.zeros((2, 0), np.int16), np.zeros((0, 3), np.intp), 0, np.arange(2), np.arange(2))


def _window() -> None:
    whitening = Whitening([C.copy()], np.zeros((1, 12)), 0.0, np.full(6, 0.5), 0.0, np.zeros(0))
    columns = whitening.columns(2, np.zeros((0, 6)), np.zeros(0))
    assert columns is not None
    sweep = Sweep(columns)
    sum(sweep.begin())
    table = Table(sweep.columns, sweep.windows(4), keeps_terms=True, guides=True)
    diagram = Diagram(sweep.columns, sweep.windows(5), 100)
    for steps in (table.evaluate(np.zeros(1)), diagram.build(table, -np.inf, 100), diagram.evaluate(np.zeros(1))):
        sum(steps)
    for recursion in (table, diagram):
        recursion.best_path()
    sum(descend(table, _Indifferent(), 1.0))


def _heuristics() -> None:
    start, runs = np.arange(2), np.ones(6, np.intp)
    precision, coefficients, remaining = regression(C, start, 0.0)
    anything = np.ones(6, dtype=bool), np.zeros((6, 0)), np.zeros(0)
    swaps.improve((C, 0.0), start, (np.hstack([coefficients, precision]), remaining), anything, np.zeros((0, 8)), 1)
    no_rows = np.zeros((0, 6)), np.zeros(0)
    fedorov.exchange(C.copy(), np.array([runs, runs]), no_rows, runs, runs.copy(), np.zeros((0, 2)))


if __name__ == "__main__":
    gc.set_threshold(200_000)  # the compiler's objects are many and last long, so searching them for cycles is slow
_engines()
_window()
_heuristics()
