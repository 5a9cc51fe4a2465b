"""Instances, and solving them under a stopwatch with every answer checked."""

import csv
import importlib
import os
import time
from functools import cache
from pathlib import Path

import numpy as np

import mespmodels as mm
from mespmodels.io import Kernel

DATA = Path(os.environ["MESP_DATA"]) if os.environ.get("MESP_DATA") else None


class NoData(Exception):
    """The case needs files under MESP_DATA."""


def data_file(*parts):
    if DATA is None or not DATA.joinpath(*parts).is_file():
        raise NoData("/".join(parts))
    return DATA.joinpath(*parts)


@cache
def matrix(name):
    if name == "field100":
        return field(100, 0)
    return mm.io.read(data_file("benchmark", f"{name}.mat"), quiet=True).values


def field(n, seed, kernel="exponential", length=0.3):
    return Kernel(kernel, length).covariance(points(n, seed))


def points(n, seed):
    return np.random.default_rng(seed).random((n, 2))


def wishart(n, samples):
    return np.cov(np.random.default_rng(0).standard_normal((n, samples)))


@cache
def known_optima():
    with data_file("reference", "optima.csv").open() as stream:
        return {(f"data{row['n']}", int(row["s"])): float(row["value"]) for row in csv.DictReader(stream)}


def warm_up():
    """Load or compile every kernel, so that no timing includes that."""
    problem = mm.MESP(field(14, 1), 6, A=np.arange(14), b=40)
    for bound in ("linx", "pivot", "ddfact-aug"):
        mm.solve(problem, bound=bound)
    mm.bound(problem, "linx")
    importlib.import_module("mespmodels.solvers.precompile")  # the path that earlier releases have too


def check(problem, result, expected=None, proved=True):
    if proved and result.status != "optimal":
        raise AssertionError(f"{problem} ended with {result.status}")
    if expected is not None and (
        result.upper_bound < expected - 2e-6 or (proved and abs(result.value - expected) > 2e-6)
    ):
        raise AssertionError(f"{problem}: {result.value} to {result.upper_bound}, expected {expected}")
    if not (problem.is_feasible(result.selected) and result.upper_bound >= result.value):
        raise AssertionError(f"{problem}: an infeasible subset, or a bound below it")
    if type(problem) is mm.MESP:
        chosen = np.array(result.indices)
        gains = problem.instance.swap_gains(chosen)
        gains[:, chosen] = -np.inf
        if abs(np.linalg.slogdet(problem.C[np.ix_(chosen, chosen)])[1] - result.value) > 1e-7:
            raise AssertionError(f"{problem}: the value is not the subset's")
        if not len(problem.b) and gains.max() > 1e-6:
            raise AssertionError(f"{problem}: one swap improves the subset")


def timed(name, problem, expected=None, proved=True, model=None, **options):
    began = time.perf_counter()
    result = mm.solve(model or problem, config={}, **{"progress": False} | options)
    seconds = time.perf_counter() - began
    check(problem, result, expected, proved)
    return {
        "case": name,
        "status": result.status,
        "value": result.value,
        "gap": result.gap,
        "nodes": result.nodes,
        "seconds": seconds,
    }


def total(name, rows):
    return {"case": name, "status": "optimal", **{key: sum(row[key] for row in rows) for key in ("nodes", "seconds")}}


def best_time(function, repeats):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        outcome = function()
        times.append(time.perf_counter() - began)
    return min(times), outcome
