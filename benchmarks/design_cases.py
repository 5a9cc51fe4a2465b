"""D-optimal designs, and problems with symmetry."""

import csv
import itertools
from unittest import mock

import numpy as np
from measure import data_file, timed

import mespmodels as mm
from mespmodels.io import Kernel

QUICK_FILES = ("block2_45_10_9_13", "block2_66_12_11_12", "normal_50_20_20", "normal_50_30_34", "normal_60_36_40")


def _quadratic(factors):
    """The full quadratic model on three levels of each factor."""
    X = np.array(list(itertools.product([-1.0, 0, 1], repeat=factors)))
    products = [X[:, i] * X[:, j] for i, j in itertools.combinations_with_replacement(range(factors), 2)]
    return np.column_stack([np.ones(len(X)), X, *products])


def _design_file(name):
    numbers = np.array(data_file("designs", f"{name}.design").read_text().split(), dtype=float)
    n, m, s = map(int, numbers[:3])
    return mm.DOptimal(numbers[4:].reshape(n, m), s, numbers[3] * np.eye(m))


def _warm_up():
    mm.solve(mm.DOptimal(_quadratic(3), 100, replicates=True))


def factorials(full):
    _warm_up()
    rows = [timed(f"3^3 with replicates s={s}", mm.DOptimal(_quadratic(3), s, replicates=True)) for s in range(10, 21)]
    yield max(rows, key=lambda row: row["seconds"])
    for s in (15, 20, 25):
        yield timed(f"3^4 s={s}", mm.DOptimal(_quadratic(4), s), proved=False, time_limit=60)


def many_candidates(full):
    _warm_up()
    problem = mm.DOptimal(np.random.default_rng(0).standard_normal((20_000, 10)), 30)
    yield timed("20,000 candidates, 10 parameters, s=30", problem, proved=False, time_limit=5)


def published_designs(full):
    """Against the best of six one-hour runs of SCIP, which is good to about 1e-3."""
    _warm_up()
    with data_file("reference", "designs.csv").open() as stream:
        known = {row["file"].removesuffix(".design"): row for row in csv.DictReader(stream)}
    rows, weaker = [], 0
    for name in known if full else QUICK_FILES:
        rows.append(row := timed(name, _design_file(name), proved=False, time_limit=10))
        if row["value"] + row["gap"] < float(known[name]["best"]) - 2e-6:
            raise AssertionError(f"{name}: the bound is below a known design")
        weaker += row["value"] + row["gap"] > float(known[name]["scip_bound"]) + 1e-3
    proved = sum(row["status"] == "optimal" for row in rows)
    yield from rows
    yield {
        "case": f"{proved} of {len(rows)} designs proved, {weaker} bounds weaker than SCIP's",
        "status": "optimal" if proved == len(rows) else "time_limit",
        **{key: sum(row[key] for row in rows) for key in ("nodes", "seconds")},
    }


def symmetry(full):
    """Each problem, and as its baseline the same with symmetry turned off."""
    _warm_up()
    problems = {"3^3 with replicates s=27": mm.DOptimal(_quadratic(3), 27, replicates=True)}
    for side, s in ((10, 10), (20, 7), (10, 12), (20, 8))[: 4 if full else 2]:
        sites = np.array(list(itertools.product(np.linspace(0, 1, side), repeat=2)))
        problems[f"{side} x {side} grid s={s}"] = mm.MESP(Kernel("exponential", 0.3).covariance(sites), s)
    for name, problem in problems.items():
        yield (row := timed(name, problem))
        with mock.patch("mespmodels.engines.symmetry.invariance.Invariance.is_likely", return_value=False):
            plain = timed(f"{name}, without symmetry", problem, row["value"])
        yield plain
