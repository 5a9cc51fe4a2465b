"""The choices behind the window bound at a given width, for `bound` and `compare`."""

import numpy as np

from mespmodels.engines.base import Standalone
from mespmodels.engines.common.side_rows import SideRows
from mespmodels.engines.linx.engine import LinxEngine, root_patience
from mespmodels.engines.linx.summed import LinxSumEngine
from mespmodels.engines.window.engine import Whitener
from mespmodels.engines.window.pricing import tune
from mespmodels.engines.window.recursions import Table
from mespmodels.engines.window.sweep import Sweep
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.formulations.instances.entropy_sum import EntropySum
from mespmodels.formulations.window import Plan

PRICING_WIDTHS = 4, 16
MOST_ORDER_WORK = 0.5


def plan(node: Instance, width: int) -> Plan | None:
    state, whitener, width = node.region.state, whitener_for(node), min(width, node.n - 1)
    if (warm := whitener.solve(state, None, Standalone(), root_patience(node.n)).warm) is None:
        return None
    whitening = whitener.whitening(state, warm)
    numbers, rows, room = SideRows(node.region).binding(state, node.region.free)
    if (columns := whitening.columns(node.s, rows, room)) is None:
        return None
    sweep, priced = Sweep(columns), int(np.clip(width, *PRICING_WIDTHS))
    sum(sweep.begin())
    sum(sweep.improve(max(width, 1), min(2e-4 * node.n, MOST_ORDER_WORK)))
    columns, prices = sweep.columns, whitening.prices(numbers)
    if width >= priced:  # a narrower window is nearer to linx, whose prices these are
        table = Table(columns, sweep.windows(priced), keeps_terms=True, guides=True)
        sum(tune(table, prices, -np.inf, effort=4))
        prices = table.prices
    weights, constant = columns.weights(prices)
    held = sweep.windows(width).held
    windows = [held[step, : min(step, width)].tolist() for step in range(node.n + 1)]
    return Plan(columns.places, columns.grams, np.log(weights) / 2, constant, windows, columns.conflicts, prices)


def whitener_for(instance: Instance) -> Whitener:
    if isinstance(instance, EntropySum):
        return LinxSumEngine(instance)
    assert isinstance(instance, Entropy)
    return LinxEngine(instance)
