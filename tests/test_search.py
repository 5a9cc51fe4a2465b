"""The search against enumeration, and how it stops."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from detours import change_engines_at_random
from families import FAMILIES, check_result, field, optimum, random_problem, ranked_values, smooth, wishart
from threadpoolctl import threadpool_info, threadpool_limits

import mespmodels as mm
from mespmodels.engines.base import Node
from mespmodels.engines.pivot import engine as pivot
from mespmodels.search.frontier import Frontier

ENGINES = ["auto", "linx", "ddfact", "ddfact-aug", "pivot", "window"]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("constrained", [False, True])
def test_every_engine_agrees_with_enumeration(family, constrained):
    for seed in range(6):
        problem = random_problem(np.random.default_rng(seed), "MESP", family, constrained)
        best = optimum(problem)
        check_result(problem, mm.solve(problem), best)
        for bound in ENGINES:
            check_result(problem, mm.solve(problem, bound=bound, heuristics=False), best)


@pytest.mark.parametrize("family", ["wishart", "field", "smooth", "spread"])
@pytest.mark.parametrize("s", [1, 7, 13, 14])
def test_extreme_sizes_at_fourteen_variables(family, s, rng):
    problem = mm.MESP(FAMILIES[family](rng, 14), s)
    best = optimum(problem) if (family, s) != ("smooth", 7) else mm.testing.enumerate_subsets(problem)[0][0]
    for bound in ENGINES:
        check_result(problem, mm.solve(problem, bound=bound, heuristics=False), best)


@pytest.mark.parametrize("seed", range(2))
def test_handing_over_between_engines_loses_nothing(seed, monkeypatch):
    """With tiny budgets and wild forecasts, small problems take the paths of large ones."""
    change_engines_at_random(monkeypatch, np.random.default_rng(seed))
    nodes = 0
    for seed in range(25):
        problem = random_problem(np.random.default_rng(seed), largest=13)
        best = optimum(problem)
        for options in ({}, {"heuristics": False}, {"bound": "pivot", "heuristics": False}):
            check_result(problem, result := mm.solve(problem, **options), best)
            check_result(problem, mm.solve(problem, node_limit=3, **options), best, finished=False)
            nodes += result.nodes
    assert nodes > 100


def test_nodes_too_large_for_the_pivot_stack(monkeypatch):
    monkeypatch.setattr(pivot, "HEAP_ENTRIES", 150)
    monkeypatch.setattr(pivot, "LARGE", 5)
    for seed in range(15):
        problem = random_problem(np.random.default_rng(seed))
        for bound in ("auto", "pivot"):
            check_result(problem, mm.solve(problem, bound=bound, heuristics=False))


def test_engines_agree_beyond_enumeration():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        problem = mm.MESP(
            (wishart, field)[seed % 2](rng, 28), 10 + 3 * seed, A=rng.integers(0, 5, (2, 28)), b=[22 + 5 * seed] * 2
        )
        results = [
            mm.solve(problem, bound=bound, heuristics=False)
            for bound in ("auto", "linx", "ddfact-aug", "pivot", "window")
        ]
        assert {result.status for result in results} == {"optimal"}
        assert np.ptp([result.value for result in results]) < 1e-6


@pytest.mark.parametrize(
    ("bound", "backend"),
    [
        ("linx", "scs"),
        ("ddfact", "clarabel"),
        ("linx", "ipopt"),
        ("bqp", "admm"),
        ("linx,ddfact-comp", "auto"),
        ("spectral", "auto"),
    ],
)
def test_the_same_driver_runs_on_any_model(bound, backend, rng):
    problem = mm.MESP(wishart(rng, 8), 4, A=[1, 2, 3, 1, 2, 3, 1, 2], b=7)
    result = mm.solve(problem, bound=bound, backend=backend, heuristics=False)
    check_result(problem, result)
    assert not result.notes
    assert backend == "auto" or backend in result.method


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.999999, -0.01])
@pytest.mark.parametrize("heuristics", [True, False])
def test_ties_finish_at_once(rho, heuristics):
    result = mm.solve(mm.MESP((1 - rho) * np.eye(100) + rho, 50), heuristics=heuristics, node_limit=2)
    assert result.status == "optimal"
    assert result.value == pytest.approx(49 * np.log(1 - rho) + np.log(1 + 49 * rho), abs=1e-6)


@pytest.mark.parametrize("rho", [0.0, 0.5])
def test_ties_under_constraints_finish_quickly(rho):
    problem = mm.MESP((1 - rho) * np.eye(100) + rho, 50, constraints=mm.constraints.at_most(10, range(40)))
    assert mm.solve(problem, node_limit=50).status == "optimal"


def test_units_change_nothing_but_a_constant(rng):
    C, units = wishart(rng, 12, 6), 10.0 ** rng.uniform(-8, 8, 12)
    assert mm.MESP(C * units * units[:, None], 6).rank == 6
    plain, tiny = mm.solve(mm.MESP(C, 6)), mm.solve(mm.MESP(1e-30 * C, 6))
    assert plain.indices == tiny.indices
    assert tiny.value == pytest.approx(plain.value + 6 * np.log(1e-30), abs=1e-8)


@pytest.mark.parametrize("kind", ["MESP", "GMESP", "DOptimal", "RemoteSampling", "Clustering"])
def test_the_best_few_are_ranked_and_proved(kind):
    for seed in range(6):
        problem = random_problem(np.random.default_rng(seed), kind, "field")
        expected = ranked_values(problem)[:5]
        result = mm.solve(problem, top=5, heuristics=bool(seed % 2))
        assert result.status == ("optimal" if expected else "infeasible")
        assert [entry.value for entry in result.top] == pytest.approx(expected, abs=1e-6)
        assert len({entry.indices for entry in result.top}) == len(expected)


def test_a_sweep_matches_single_solves(rng):
    problem = mm.MESP(smooth(rng, 10), 2)
    results = mm.sweep(problem, range(1, 11))
    for result in results:
        check_result(result.problem, result)
    assert list(results.to_frame()["s"]) == list(range(1, 11))


@pytest.fixture(scope="module")
def hard():
    return mm.MESP(field(np.random.default_rng(0), 200), 45)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"time_limit": 0.3}, "time_limit"),
        ({"time_limit": 0}, "time_limit"),
        ({"node_limit": 5}, "node_limit"),
        ({"gap": 4.0}, "gap_limit"),
    ],
)
def test_limits_return_a_subset_and_a_bound(hard, options, status):
    result = mm.solve(hard, **options)
    assert result.status == status
    assert result.value == hard.evaluate(result.selected)
    assert 1e-6 < result.gap == result.upper_bound - result.value <= options.get("gap", 1e3)
    assert result.nodes <= options.get("node_limit", np.inf)


def test_bounds_hold_at_every_node_limit(rng):
    problem = mm.MESP(field(rng, 13), 6)
    best = optimum(problem)
    for bound in ("linx", "ddfact"):
        for nodes in range(12):
            check_result(
                problem, mm.solve(problem, bound=bound, node_limit=nodes, heuristics=False), best, finished=False
            )


def test_ctrl_c_returns_the_best_so_far_and_restores_the_handler(hard):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach the main thread only")
    handler = signal.getsignal(signal.SIGINT)
    result = mm.solve(hard, progress=lambda now: now.nodes and os.kill(os.getpid(), signal.SIGINT))
    assert (result.status, len(result.indices)) == ("interrupted", 45)
    assert result.upper_bound > result.value
    assert signal.getsignal(signal.SIGINT) is handler


def test_one_seed_gives_one_answer_even_beside_another_thread(hard):
    def run(seed):
        result = mm.solve(hard, node_limit=8, seed=seed)
        return result.indices, result.upper_bound, result.nodes

    alone = [run(1), run(2)]
    before = threadpool_info()
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(run, [1, 2])) == alone
        assert threadpool_info() == before


def test_blas_runs_on_one_thread_and_the_callers_setting_comes_back(hard):
    def counts():
        return {library["num_threads"] for library in threadpool_info() if library["prefix"] == "libscipy_openblas"}

    during = []
    with threadpool_limits(2, "blas"):
        before = counts()
        mm.solve(hard, node_limit=1, progress=lambda _: during.append(counts()))
        assert counts() == before
    assert during[0] <= {1}


@pytest.mark.parametrize("memory", [1_000, 30_000])
def test_a_full_frontier_keeps_every_node(rng, memory):
    frontier, held, starts = Frontier(11, memory), [], set()

    def key(node):
        return node.bound, node.state.tobytes()

    for step in range(900):
        if step < 600 and (not held or rng.random() < 0.7):
            node = Node(rng.integers(-1, 2, 11, np.int8), float(rng.integers(50)), warm="start")
            frontier.add(node)
            held.append(key(node))
        elif held:
            node = frontier.pop()
            assert memory == 1_000 or node.bound == max(held)[0]
            held.remove(key(node))
            starts.add(node.warm)
        assert sorted(map(key, frontier)) == sorted(held)
        assert (len(frontier), frontier.bound) == (len(held), max(held, default=[-np.inf])[0])
    assert (held, starts) == ([], {"start", None})


@pytest.mark.parametrize("memory", [100, 3_000])
def test_a_search_short_of_memory_agrees_with_enumeration(memory, monkeypatch):
    monkeypatch.setattr(Frontier.__init__, "__defaults__", (memory,))
    for seed in range(4):
        problem = mm.MESP(wishart(np.random.default_rng(seed), 14), 7)
        for bound in ("linx", "diagonal"):
            check_result(problem, mm.solve(problem, bound=bound, heuristics=False))


def test_an_unproved_ranking_is_not_called_optimal():
    for seed in range(30):
        problem = mm.MESP(wishart(np.random.default_rng(seed), 8), 3)
        result = mm.solve(problem, top=2, gap=0.3, node_limit=7, bound="diagonal", heuristics=False)
        assert result.status != "optimal" or [entry.value for entry in result.top] == pytest.approx(
            ranked_values(problem)[:2]
        )


@pytest.mark.parametrize("exponent", [10, 14, 45])
def test_pivot_search_when_products_of_variances_leave_floating_point(exponent):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        C, large = wishart(rng, 18), rng.permutation(18)[:4]
        units = 10.0 ** np.where(np.isin(np.arange(18), large), exponent, -exponent)
        best = ranked_values(mm.MESP(C, 9, include=large))[:2]
        result = mm.solve(mm.MESP(C * units * units[:, None], 9), top=2, bound="pivot", heuristics=False)
        assert [entry.value + 2 * exponent * np.log(10) for entry in result.top] == pytest.approx(best, abs=1e-6)


def test_what_a_split_search_dropped_still_counts_in_the_upper_bound(monkeypatch):
    monkeypatch.setattr(pivot, "SLICE", 3e-6)
    for seed in range(12):
        problem = mm.MESP(field(np.random.default_rng(seed), 13), 6)
        best = optimum(problem)
        for nodes in (1, 2, 4):
            result = mm.solve(problem, bound="pivot", gap=1.0, heuristics=False, node_limit=nodes)
            check_result(problem, result, best, finished=False)
            assert result.upper_bound >= min(result.value + 0.99, best)


def test_a_large_problem_finds_a_first_subset_without_heuristics(rng):
    units = np.exp(rng.normal(0, 1, 900))
    result = mm.solve(mm.MESP(wishart(rng, 900, 60) * units * units[:, None], 12), heuristics=False, node_limit=200)
    assert result.status == "optimal"
