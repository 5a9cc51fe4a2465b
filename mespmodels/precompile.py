"""Compile a MESP's kernels into numba's cache ahead of their first use: python -m mespmodels.precompile"""

import numpy as np

from mespmodels.engines.base import Standalone
from mespmodels.engines.common.adapters import Screened
from mespmodels.engines.linx.columns import Whitening
from mespmodels.engines.linx.engine import LinxEngine
from mespmodels.engines.pivot.engine import PivotEngine
from mespmodels.engines.symmetry import precedence
from mespmodels.engines.window.descent import descend
from mespmodels.engines.window.recursions import Diagram, Table
from mespmodels.engines.window.sweep import Sweep
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.instances.entropy import Entropy, regression
from mespmodels.search.heuristics import swaps


class _Indifferent:
    cutoff = -np.inf

    def consider(self, chosen: object) -> None:
        pass


C, start = np.eye(6) + 0.5, np.arange(2)
instance = Entropy(Region.plain(6, 2).with_rows(np.arange(6.0)[None], np.array([6.0])), C)
for engine in (LinxEngine(instance), PivotEngine(instance)):
    Screened(instance, engine).examine(instance.region.state.copy(), None, Standalone())

precision, coefficients, remaining = regression(C, start, 0.0)
anything = np.ones(6, dtype=bool), np.zeros((6, 0)), np.zeros(0)
swaps.improve((C, 0.0), start, (np.hstack([coefficients, precision]), remaining), anything, np.zeros((0, 8)), 1)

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

precedence.exclude_images(np.zeros((2, 0), np.int16), np.zeros((0, 3), np.intp), 0, start.copy(), start.copy())
