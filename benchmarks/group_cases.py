"""Few picks among very many: proofs by branching on groups, beside plain prototypes and pysensors."""

import importlib.util
import os
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from large_data import observations
from measure import DATA, points

import mespmodels as mm

# Optima from the prototypes, by data and s.
LOW_RANK = {
    "ostia": {7: 3.714773, 10: 2.056977, 12: -0.122896},
    "reactor": {5: 18.723938, 8: 18.335640, 10: 13.094553},
    "pines": {7: 88.577930, 9: 110.366916},
}
KERNELS = {(500, 8): -0.351164, (500, 9): -0.497249, (2000, 6): -0.128766}


def _prototype(name):
    """A module of the folder MESP_PROTOTYPES, or of the one named prototype beside MESP_DATA; None if it is absent."""
    folder = os.environ.get("MESP_PROTOTYPES") or (DATA and DATA.parent / "prototype")
    if not folder or not (path := Path(folder, f"{name}.py")).is_file():
        return None
    with tempfile.TemporaryDirectory() as scratch:  # so that numba leaves no cache beside the original
        copy = Path(scratch, path.name)
        copy.write_text(path.read_text().replace("cache=True", "cache=False"))
        spec = importlib.util.spec_from_file_location(name, copy)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def _proved(name, state, s, expected=None, may_stop=False):
    """With default settings. The time includes stating the problem, and the heuristics."""
    began = time.process_time()
    result = mm.solve(mm.MESP(state(), s), config={}, progress=False, time_limit=600)
    spent = time.process_time() - began
    if may_stop and result.status == "time_limit":
        return {"case": f"{name} s={s}", "status": result.status, "value": result.value, "gap": result.gap}
    if result.status != "optimal" or (expected is not None and abs(result.value - expected) > 2e-6):
        raise AssertionError(f"{name} s={s}: {result.status}, {result.value}, expected {expected}")
    return {"case": f"{name} s={s}", "status": result.status, "value": result.value, "cpu seconds": spent}


def _beside(row, solve):
    """The prototype is given the optimum, and only proves it."""
    began = time.process_time()
    solve(row["value"])
    spent = time.process_time() - began
    return {"case": f"{row['case']}, prototype", "cpu seconds": spent, "times ours": spent / row["cpu seconds"]}


def _pysensors(name, X, s):
    """QR pivoting on the centred observations themselves, which is the basis that suits this objective best."""
    if importlib.util.find_spec("pysensors") is None:
        return
    import pysensors

    began, centred = time.process_time(), X - X.mean(axis=0)
    chosen = pysensors.SSPOR(n_sensors=s).fit(centred, quiet=True).get_selected_sensors()
    spent, value = time.process_time() - began, np.linalg.slogdet(np.cov(X[:, chosen].T))[1]
    yield {"case": f"{name} s={s}, pysensors", "value": value, "cpu seconds": spent}


def _low_rank(name, full):
    X, rows = observations(name), []
    for s, optimum in LOW_RANK[name].items():
        rows.append(_proved(name, lambda: mm.Covariance.from_observations(X), s, optimum))
        yield rows[-1]
    plain, F = _prototype("groups"), np.ascontiguousarray((X - X.mean(axis=0)).T / np.sqrt(len(X) - 1))
    for row, s in zip(rows if full else rows[:1], LOW_RANK[name], strict=False):
        if plain is not None:
            yield _beside(row, lambda value, s=s: plain.solve(F, s, value, limit=600))
        yield from _pysensors(name, X, s)


def ostia(full):
    yield from _low_rank("ostia", full)


def reactor(full):
    yield from _low_rank("reactor", full)


def pines(full):
    yield from _low_rank("pines", full)


def _sites(n, seed=0, columns=2, **kernel):
    places = points(n, seed) if columns == 2 else np.random.default_rng(seed).random((n, columns))
    return lambda: mm.Covariance.from_kernel(places, **{"range": 0.3} | kernel)


def _fastest(rows):
    return min(rows, key=lambda row: row["cpu seconds"])


def few_sites(full):
    if (plain := _prototype("cells")) is not None:
        plain.solve(mm.MESP(_sites(30)(), 4).C.copy(), 4)  # compiles it
    for (n, s), optimum in KERNELS.items():
        C, rounds = mm.MESP(_sites(n)(), s).C.copy(), 3 if full else 1
        yield (row := _fastest(_proved(f"field{n}", _sites(n), s, optimum) for _ in range(rounds)))
        if plain is not None and (full or s != 9):
            yield _fastest(_beside(row, partial(plain.solve, C, s, seconds=600)) for _ in range(rounds))


def other_groups(full):
    """Other data, kernels and constraints, so that nothing is fitted to the cases above."""
    rng, grid = np.random.default_rng(5), np.indices((150, 200)).reshape(2, -1).T / 200
    waves = np.cos(grid @ rng.normal(0, 5, (2, 40)) + rng.uniform(0, 7, 40)) * 0.9 ** np.arange(40)
    yield _proved("waves on 30,000 cells", lambda: mm.Covariance.from_factor(waves), 7)
    for noise in (0.1, 1):
        yield _proved(f"waves with noise {noise}", lambda noise=noise: mm.Covariance.from_factor(waves, noise=noise), 7)
    yield _proved("field700, seed 3", _sites(700, 3), 7)
    yield _proved("field600, range 0.6, nugget", _sites(600, 4, range=0.6, nugget=0.1), 7)
    yield _proved("field600, Gaussian", _sites(600, 5, kernel="gaussian", range=0.5), 7)
    yield _proved("field400, in a cube", _sites(400, 6, columns=3, range=0.5), 8)


def hardest_groups(full):
    if full:
        yield _proved("field500", _sites(500), 10, -0.759542)
        for name, s in (("reactor", 12), ("ostia", 13), ("ostia", 14), ("ostia", 15)):
            X = observations(name)
            yield _proved(name, lambda X=X: mm.Covariance.from_observations(X), s, may_stop=True)
