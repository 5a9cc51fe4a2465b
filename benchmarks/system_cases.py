"""Start-up, reading, workers and memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from measure import best_time, data_file, known_optima, matrix, timed, wishart

import mespmodels as mm
from mespmodels.parallel import crew


def _mesp(*arguments, **environment):
    command = [sys.executable, "-m", "mespmodels", *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True, env=os.environ | environment).stdout


def start_up(full):
    yield {"case": "mesp --help", "seconds": best_time(lambda: _mesp("--help"), 5)[0]}
    solve = "solve", data_file("benchmark", "data63.mat"), "-s", 30, "--json"
    with tempfile.TemporaryDirectory() as empty:
        for name, repeats in (("the first run ever", 1), ("later runs", 5)):
            seconds, output = best_time(lambda: _mesp(*solve, NUMBA_CACHE_DIR=empty), repeats)
            if abs(json.loads(output)["value"] - known_optima()["data63", 30]) > 1e-6:
                raise AssertionError(output)
            yield {"case": f"mesp solve data63 s=30, {name}", "seconds": seconds}


def reading(full):
    readings = np.random.default_rng(0).normal(20, 5, (100_000, 100)).round(4)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "readings.csv")
        np.savetxt(path, readings, "%.4f", ",", header=",".join(f"s{j}" for j in range(100)), comments="")
        seconds, dataset = best_time(lambda: mm.io.read(path, quiet=True), 1)
    np.testing.assert_allclose(dataset.values, np.cov(readings.T), atol=1e-9)
    yield {"case": "read 100,000 x 100 observations", "seconds": seconds}


def workers(full):
    """Two workers against one, and what merging the units of work costs the coordinating process."""
    cases = [("data2000", matrix("data2000"), 120), ("Wishart n=70", wishart(70, 140), 35)] if full else []
    for name, C, s in cases:
        problem, units, collect = mm.MESP(C, s), [], crew.Crew._collect
        alone = timed(f"{name} s={s}, 1 worker", problem)

        def noting(self, future, units=units, collect=collect):
            began = time.perf_counter()
            collect(self, future)
            units.append((future.result().seconds, time.perf_counter() - began))

        crew.Crew._collect = noting
        both = timed(f"{name} s={s}, 2 workers", problem, alone["value"], workers=2)
        crew.Crew._collect = collect
        unit, merge = np.mean(units, axis=0)
        yield alone
        yield both | {
            "ratio": alone["seconds"] / both["seconds"],
            "units": len(units),
            "s a unit": unit,
            "ms a merge": 1e3 * merge,
        }


def memory(full):
    """Resident memory through a long search that cannot finish."""
    samples, limit = [], 60 if full else 0
    if limit:
        watch = {"progress": lambda now: samples.append((now.seconds, psutil.Process().memory_info().rss / 1e6))}
        yield timed("Wishart n=100 s=50", mm.MESP(wishart(100, 200), 50), proved=False, time_limit=limit, **watch)
        for mark in (15, 30, 60):
            yield {
                "case": f"after {mark} s",
                "resident MB": max(size for seconds, size in samples if seconds <= mark),
            }
