"""Very many candidates, with no matrix: the subset and the bound within a time limit, and the cost of one pass."""

import importlib.util
import time
import tracemalloc

import numpy as np
from large_data import observations
from measure import DATA, points

import mespmodels as mm


def _field(n):
    return mm.Covariance.from_kernel(points(n, 0), range=0.3)


def _limited(name, C, s, seconds):
    """The time includes stating the problem."""
    began = time.process_time()
    result = mm.solve(mm.MESP(C, s), time_limit=seconds, config={}, progress=False)
    spent, chosen = time.process_time() - began, np.array(result.indices)
    if abs(np.linalg.slogdet(C.source.block(chosen, chosen))[1] - result.value) > 1e-5 or result.gap < 0:
        raise AssertionError(f"{name}: the value is not the subset's, or the bound is below it")
    figures = {"value": result.value, "gap": result.gap, "greedy": result.greedy_value, "cpu seconds": spent}
    return {"case": f"{name} s={s}, {seconds} s", "status": result.status, **figures}


def _prototype(n, s):
    """The same methods in plain NumPy, if a copy lies beside the data."""
    if DATA is None or not (path := DATA.parent / "prototype" / "implicit.py").is_file():
        return
    spec = importlib.util.spec_from_file_location("prototype", path)
    spec.loader.exec_module(plain := importlib.util.module_from_spec(spec))
    began, C = time.process_time(), plain.Kernel(points(n, 0), 0.3)
    subset = plain.swaps(C, plain.greedy(C, s))
    value, bound = plain.value(C, subset), plain.bound(C, subset)[0]
    figures = {"value": value, "gap": bound - value, "cpu seconds": time.process_time() - began}
    yield {"case": f"field{n} s={s}, prototype", **figures}


def many_sites(full):
    for s in (20, 50):
        yield _limited("field100000", _field(100_000), s, 4)
    for s in (20, 50) if full else ():
        yield from _prototype(100_000, s)


def a_million_sites(full):
    yield _limited("field1000000", _field(1_000_000), 20, 30 if full else 10)


def many_cells(full):
    """Sizes that are beyond a proof."""
    for name in ("ostia", "reactor", "pines"):
        yield _limited(name, mm.Covariance.from_observations(observations(name)), 20, 3)


def one_pass(full):
    """Pricing every variable against one point of the factorization bound, whose support has 60 members."""
    from mespmodels.engines.base import Standalone
    from mespmodels.engines.rows.working_set import WorkingSet

    for n in (10**4, 10**5, 10**6):
        instance, everyone = mm.MESP(_field(n), 20).instance, np.arange(n)
        solved = WorkingSet(instance, instance.region.state, np.arange(60), np.ones(60), np.zeros(0), 1e9, Standalone())
        tracemalloc.start()
        began = time.process_time()
        solved.majorant(everyone).bound(instance.region.state, 20)
        seconds, peak = time.process_time() - began, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield {"case": f"one pass, n={n}", "cpu seconds": seconds, "ns a site": 1e9 * seconds / n, "MB": peak / 1e6}
