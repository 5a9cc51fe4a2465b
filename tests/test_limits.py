"""Time limits and the report of a long run, on a clock that counts calls, so that no machine is too slow."""

import itertools
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from families import field

import mespmodels as mm
from mespmodels import display, precompile  # noqa: F401  (compiling would be counted as time)
from mespmodels.search.heuristics import pools

CALL_SECONDS = 5e-5


def design(rng, **options):
    return mm.DOptimal(rng.standard_normal((150, 30)), 45, **options)


def clustering(rng):
    return mm.Clustering(field(rng, 90), 15, [e for e in itertools.combinations(range(90), 2) if rng.random() < 0.95])


KINDS = {
    "MESP": lambda rng: (mm.MESP(field(rng, 200), 30), {}),
    "rows": lambda rng: (mm.MESP(field(rng, 150), 25, A=rng.random((4, 150)), b=np.full(4, 12.0)), {}),
    "top": lambda rng: (mm.MESP(field(rng, 150), 25), {"top": 300}),
    "model": lambda rng: (mm.MESP(field(rng, 40), 12), {"bound": "nlp"}),
    "mix": lambda rng: (mm.MESP(field(rng, 40), 12), {"bound": ["linx", "ddfact"]}),
    "strong": lambda rng: (mm.MESP(field(rng, 60), 15), {"bound": "ddfact", "branching": "strong"}),
    "kernel": lambda rng: (mm.MESP(mm.Covariance.from_kernel(rng.random((6000, 2)), range=0.3), 25), {}),
    "GMESP": lambda rng: (mm.GMESP(field(rng, 90), 50, 30), {}),
    "mutual": lambda rng: (mm.MutualInformation(np.cov(rng.standard_normal((70, 90))), 30), {}),
    "remote": lambda rng: (mm.RemoteSampling(field(rng, 120), 25, range(80, 120)), {}),
    "design": lambda rng: (design(rng), {}),
    "replicates": lambda rng: (design(rng, replicates=True), {}),
    "clustering": lambda rng: (clustering(rng), {}),
}


def solve_by_calls(problem, monkeypatch, **options):
    """The clock runs whether or not anything looks at it, so a loop that never does overruns."""
    calls = itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: CALL_SECONDS * next(calls))
    sys.setprofile(lambda frame, event, _: event == "c_call" and next(calls))
    try:
        return mm.solve(problem, **options)
    finally:
        sys.setprofile(None)
        monkeypatch.undo()


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_keeps_its_time_limit_in_every_phase(kind, rng):
    problem, options = KINDS[kind](rng)
    found = mm.solve(problem, node_limit=4, **options)  # also imports and loads what it needs
    for limit in (0, 0.03, 0.5):
        result = solve_by_calls(problem, pytest.MonkeyPatch(), time_limit=limit, **options)
        assert (result.status, result.seconds < limit + 1) == ("time_limit", True), (limit, result.seconds)
        assert result.upper_bound >= max(found.value, result.value)


def test_a_greedy_choice_that_would_outlast_the_limit_is_made_on_a_sample(rng, monkeypatch):
    monkeypatch.setattr(pools, "GREEDY_WORK", 1.0)
    problem = mm.MESP(mm.Covariance.from_kernel(rng.random((1500, 2)), range=0.3), 12, include=[7])
    result, unhurried = (mm.solve(problem, node_limit=1, time_limit=limit) for limit in (600, None))
    assert (result.greedy_value, 7 in result.indices) == (None, True)
    assert result.value > unhurried.greedy_value


def test_a_long_run_reports_unasked_and_says_how_to_end(rng, monkeypatch, capsys):
    problem = design(rng)
    monkeypatch.setattr(display, "LONG_SECONDS", 0.0)
    monkeypatch.setattr(display, "OUT_OF_REACH", -1.0)
    monkeypatch.setattr(display, "LOG_SECONDS", 0.0)
    result = mm.solve(problem, node_limit=3)
    out, err = capsys.readouterr()
    assert (out, err.count("Ctrl-C"), err.count("out of reach")) == ("", 1, 1)
    assert all(words in err for words in ("best", "efficiency at least", "--gap", "--time-limit"))
    promised = float(err.rpartition("at least ")[2].partition("%")[0]) / 100
    assert 0 < promised <= np.exp(-result.gap / 30)
    mm.solve(problem, node_limit=3, progress=False)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("threads", [False, True])
def test_a_long_sweep_reports_although_its_searches_do_not(threads, rng, monkeypatch, capsys):
    monkeypatch.setattr(display, "LONG_SECONDS", 0.0)
    monkeypatch.setattr(display, "LOG_SECONDS", 0.0)
    problem = mm.MESP(field(rng, 9), 3)
    with ThreadPoolExecutor(1) as executor:
        mm.sweep(problem, [2, 3, 4], executor=executor if threads else None)
        out, err = capsys.readouterr()
        assert (out, "of 3 sizes done" in err, err.count("stops the sweep")) == ("", True, 1)
        mm.sweep(problem, [2, 3, 4], executor=executor if threads else None, progress=False)
    assert capsys.readouterr() == ("", "")


def test_a_cluster_without_workers_leaves_the_work_here(rng):
    distributed = pytest.importorskip("distributed")
    problem = mm.MESP(field(rng, 9), 3)
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=0, **local) as cluster, distributed.Client(cluster) as client:
        with pytest.warns(RuntimeWarning, match="no workers"):
            swept = mm.sweep(problem, [2, 3], executor=client)
        with pytest.warns(RuntimeWarning, match="no workers"):
            table = mm.compare(problem, "linx", executor=client)
    assert [result.indices for result in swept] == [result.indices for result in mm.sweep(problem, [2, 3])]
    assert table["value"].tolist() == mm.compare(problem, "linx")["value"].tolist()
