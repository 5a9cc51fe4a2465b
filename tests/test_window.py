"""The window bound and its search, against enumeration and against the plain definition."""

import gzip
import itertools
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from detours import climb_every_rung
from families import (
    FAMILIES,
    check_result,
    feasible_subsets,
    field,
    optimum,
    random_problem,
    ranked_values,
    true_value,
    wishart,
)

import mespmodels as mm
from mespmodels.engines.base import Standalone
from mespmodels.engines.linx import engine as linx
from mespmodels.engines.window import descent, recursions
from mespmodels.engines.window import engine as window
from mespmodels.engines.window.recursions import Diagram, Table
from mespmodels.engines.window.sweep import Sweep


def columns_of(problem):
    engine, state = linx.LinxEngine(problem.instance), problem.instance.region.state
    whitening = engine.whitening(state, engine.solve(state, None, Standalone()).warm)
    return whitening.columns(problem.s, np.zeros((0, problem.n)), np.zeros(0)), np.array([whitening.count_price])


def by_definition(columns, windows, price, width):
    """The largest, over all choices, of the sum of log variances given the window."""
    best = -np.inf
    for sides in map(np.array, itertools.product((0, 1), repeat=columns.m)):
        picked, total = 2 * np.arange(columns.m) + sides, price * (columns.left - sides.sum())
        for step in range(columns.m):
            given = picked[windows.held[step, : min(step, width)]]
            with_it, without = (columns.grams[0][np.ix_(c, c)] for c in ([*given, picked[step]], given))
            total += columns.logs[step, sides[step]] + np.linalg.slogdet(with_it)[1] - np.linalg.slogdet(without)[1]
        best = max(best, total)
    return columns.constant + best / 2


@pytest.mark.parametrize("width", [4, 5, 7])
def test_tables_and_diagrams_round_the_definition_upward(width, rng):
    columns, prices = columns_of(mm.MESP(field(rng, 9, length=1.0), 4))
    sweep = Sweep(columns)
    sum(sweep.begin())
    narrow, table = (Table(sweep.columns, sweep.windows(w), keeps_terms=True, guides=True) for w in (4, width))
    diagram = Diagram(sweep.columns, sweep.windows(width), 10_000)
    for steps in (narrow.evaluate(prices), table.evaluate(prices), diagram.build(narrow, -np.inf, 10_000)):
        sum(steps)
    sum(diagram.evaluate(prices))
    exact = by_definition(sweep.columns, table.windows, prices[0], width)
    assert exact <= table.bound <= exact + 1e-5
    assert exact <= diagram.bound <= exact + 1e-5
    assert narrow.bound >= exact


@pytest.mark.parametrize("family", FAMILIES)
def test_every_rung_agrees_with_enumeration_and_is_checked(family, monkeypatch):
    climb_every_rung(monkeypatch)
    for seed in range(5):
        problem = random_problem(np.random.default_rng(seed), "MESP", family, largest=12)
        best = optimum(problem)
        for options in ({"heuristics": False}, {"heuristics": False, "node_limit": 2 + seed}, {}):
            result = mm.solve(problem, bound="window", certificate="proof", **options)
            check_result(problem, result, best, finished="node_limit" not in options)
            assert (verdict := mm.verify(problem, "proof")), verdict.message


@pytest.mark.parametrize("kind", ["MESP", "Clustering", "DOptimal"])
def test_rankings_conflicts_and_reductions(kind, monkeypatch):
    climb_every_rung(monkeypatch)
    for seed in range(8):
        problem = random_problem(np.random.default_rng(seed), kind, "field", largest=12)
        result = mm.solve(problem, bound="window", top=4, heuristics=bool(seed % 2))
        assert [entry.value for entry in result.top] == pytest.approx(ranked_values(problem)[:4], abs=1e-6)


@pytest.mark.parametrize("s", [9, 14, 25])
@pytest.mark.parametrize("rows", ["none", "budget", "apart"])
def test_beyond_enumeration_it_agrees_with_pivot_search(s, rows):
    rng = np.random.default_rng(s)
    C, options = field(rng, 40), {}
    if rows == "budget":
        options = {"A": rng.integers(1, 10, (2, 40)), "b": [4.2 * s] * 2}
    elif rows == "apart":
        pairs = np.argwhere(np.triu(C > 0.78, 1))
        options = {"A": np.eye(40)[pairs].sum(axis=1), "b": np.ones(len(pairs))}
    problem = mm.MESP(C, s, **options)
    ours, theirs = (mm.solve(problem, bound=bound, heuristics=False) for bound in ("window", "pivot"))
    assert ours.status == theirs.status == "optimal"
    assert ours.value == pytest.approx(theirs.value, abs=1e-6)


def test_at_the_memory_cap_the_search_branches(rng):
    problem = mm.MESP(field(rng, 60), 14)
    roomy, cramped = (mm.solve(problem, bound="window", memory=memory) for memory in (None, 500_000))
    assert roomy.status == cramped.status == "optimal"
    assert cramped.value == pytest.approx(roomy.value, abs=1e-6)
    assert cramped.nodes > 3 * roomy.nodes


def test_a_field_is_proved_by_default_in_a_few_nodes():
    result = mm.solve(mm.MESP(field(np.random.default_rng(0), 100), 30), node_limit=20)
    assert (result.status, round(result.value, 6)) == ("optimal", -12.997279)


@pytest.mark.parametrize("certificate", [None, "proof"])
def test_short_resumed_runs_finish_although_each_loses_its_tables(certificate, monkeypatch):
    monkeypatch.setattr(window, "SLICE", 1e-3)
    problem = mm.MESP(field(np.random.default_rng(0), 50), 15)
    for _ in range(300):
        result = mm.solve(problem, bound="window", node_limit=2, checkpoint="state", certificate=certificate)
        if result.status == "optimal":
            break
    assert result.status == "optimal"
    assert result.value == pytest.approx(mm.solve(problem, bound="pivot").value, abs=1e-6)
    assert certificate is None or mm.verify(problem, certificate)


def test_workers_settle_nodes_that_take_several_slices(short_units, monkeypatch):
    from concurrent.futures import ThreadPoolExecutor

    monkeypatch.setattr(window, "SLICE", 1e-3)
    problem = mm.MESP(field(np.random.default_rng(0), 60), 18)
    with ThreadPoolExecutor(2) as threads:
        result = mm.solve(problem, bound="window", executor=threads, workers=2, certificate="proof")
    assert result.status == "optimal"
    assert mm.verify(problem, "proof")


@pytest.mark.parametrize(
    "spoil",
    [
        lambda step: step["order"].__setitem__(0, step["order"][1]),
        lambda step: step["stages"][0]["drops"].pop(),
        lambda step: step["stages"][0]["prices"].__setitem__(0, [0.0]),
        lambda step: step["stages"][0].update(drops=[-1] * len(step["order"])),
        lambda step: step.update(stages=[]),
        lambda step: step.update(unit=-1.0),
        lambda step: step.update(unit=float("inf")),
    ],
)
def test_a_spoilt_window_step_is_rejected(spoil, rng):
    problem = mm.MESP(field(rng, 30), 10)
    mm.solve(problem, bound="window", certificate="proof")
    lines = [json.loads(line) for line in gzip.decompress(Path("proof").read_bytes()).splitlines()]
    for line in lines:
        if line.get("kind") == "window":
            spoil(line)
    Path("proof").write_bytes(gzip.compress("".join(json.dumps(line) + "\n" for line in lines).encode()))
    assert mm.verify(problem, "proof").message.startswith("Rejected")


def test_linx_takes_newton_steps_even_if_each_needs_a_call_of_its_own(rng, monkeypatch):
    instance = mm.MESP(field(rng, 60), 35).instance

    def root():
        return linx.LinxEngine(instance).solve(instance.region.state, None, Standalone(), patience=1e4).bound

    whole = root()
    monkeypatch.setattr(linx, "CALL_WORK", 0.0)
    assert root() == pytest.approx(whole, abs=1e-9)


@pytest.mark.parametrize("priced", [False, True])
def test_a_large_subset_is_a_local_optimum_whenever_the_search_stops(priced):
    rng = np.random.default_rng(3)
    C, costs = field(rng, 400), rng.integers(1, 10, 400)
    problem = mm.MESP(C, 130, **({"A": costs, "b": 600} if priced else {}))
    result = mm.solve(problem, node_limit=2)
    chosen = np.array(result.indices)
    gains = problem.instance.swap_gains(chosen)
    gains[:, chosen] = -np.inf
    if priced:
        gains[costs[chosen].sum() - costs[chosen, None] + costs > 600] = -np.inf
    assert gains.max() < 1e-7


@pytest.mark.parametrize("priced", [False, True])
def test_regions_improve_on_swaps(priced):
    from mespmodels.search.heuristics.regions import Regions

    rng = np.random.default_rng(3)
    C, costs = field(rng, 300), rng.integers(1, 10, 300)
    problem = mm.MESP(C, 120, **({"A": costs, "b": 550} if priced else {}))
    start = mm.solve(problem, node_limit=0)
    subset, regions = np.array(start.indices), Regions(problem.instance, rng, lambda: np.inf, 1e8)
    for _ in range(8):
        subset = regions.improve(subset)[0]
        assert problem.instance.region.admits(subset)
    assert problem.instance.value(subset) > start.value + 1e-3


def test_a_start_is_the_first_incumbent_even_without_heuristics(rng):
    problem = mm.MESP(wishart(rng, 12), 4)
    assert mm.solve(problem, start=[1, 5, 7, 9], heuristics=False, node_limit=0).indices == (1, 5, 7, 9)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_bound_and_what_it_fixes_hold_at_every_width(family):
    for seed, width in enumerate([0, 1, 3, 5, 30]):
        problem = random_problem(np.random.default_rng(seed), "MESP", family, largest=9)
        found, values = mm.bound(problem, "window", width=width), ranked_values(problem)
        assert found.value >= max(values, default=-np.inf) - 1e-8
        if values:
            fixing = found.fix(values[0])
            for subset in feasible_subsets(problem):
                if true_value(problem, subset) >= values[0] - 1e-9:
                    assert set(fixing.ones) <= set(subset)
                    assert not set(fixing.zeros) & set(subset)


@pytest.mark.parametrize("kind", [mm.MESP, mm.MutualInformation])
def test_the_bound_allows_for_rounding_where_no_choice_is_left(kind):
    for seed in range(12):
        line = np.arange(8) + np.random.default_rng(seed).uniform(0, 0.5, 8)
        C = np.exp(-(((line[:, None] - line) / 8) ** 2)) + 1e-11 * np.eye(8)
        for s, forced in ((8, {}), (6, {"exclude": [0, 4]}), (6, {"include": range(6)})):
            problem = kind(C, s, **forced)
            assert mm.bound(problem, "window").value >= mm.solve(problem).value


def test_the_bound_starts_at_linx_and_falls_with_the_width(rng):
    problem = mm.MESP(field(rng, 40), 15)
    best, linx_bound = mm.solve(problem).value, mm.bound(problem, "linx", scaling="double").value
    found = [mm.bound(problem, "window", width=width) for width in (0, 4, 12)]
    assert found[0].value == pytest.approx(linx_bound, abs=0.01)
    assert found[0].value > found[1].value > found[2].value >= best
    assert len(found[2].fix(best).zeros) > 10
    assert mm.bound(problem, "window", config={"bounds": {"window": {"width": 4}}}).value == found[1].value
    assert mm.compare(problem, ["window"], width=4)["value"].tolist() == [found[1].value]


@pytest.mark.parametrize(
    ("options", "complaint"), [({"width": -1}, "whole"), ({"width": 2.5}, "whole"), ({"width": 39}, "GB")]
)
def test_a_wrong_width_is_refused(options, complaint, rng):
    with pytest.raises(mm.InputError, match=complaint):
        mm.bound(mm.MESP(field(rng, 40), 15), "window", **options)


@pytest.mark.parametrize("memory", [0, "plenty", True, float("nan")])
def test_a_wrong_memory_cap_is_refused(memory):
    with pytest.raises(mm.InputError, match="like '2 GB'"):
        mm.solve(mm.MESP(np.eye(3), 2), memory=memory)


def test_nothing_is_read_before_it_is_written(monkeypatch):
    climb_every_rung(monkeypatch)
    empty = np.empty

    def soiled(*arguments, **options):
        array = empty(*arguments, **options)
        if array.dtype.kind in "fu" and array.nbytes < 1e6:
            array.view(np.uint8).fill(0xFF)
        return array

    problems = [mm.MESP(field(np.random.default_rng(seed), 22), 8) for seed in range(6)]
    optima = [mm.solve(problem, bound="pivot").value for problem in problems]
    for module in (recursions, descent):
        monkeypatch.setattr(module, "np", SimpleNamespace(**vars(np) | {"empty": soiled}))
    found = [mm.solve(problem, bound="window", heuristics=False).value for problem in problems]
    assert found == pytest.approx(optima, abs=1e-6)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", [mm.MESP, mm.MutualInformation])
@pytest.mark.parametrize("unit", [1e-160, 1e160, 1e300])
def test_the_units_of_a_row_change_nothing(kind, unit, rng):
    C, costs = field(rng, 14), rng.integers(1, 10, 14)
    best = optimum(kind(C, 6, A=costs, b=33.5))
    for heuristics in (True, False):
        result = mm.solve(kind(C, 6, A=costs * unit, b=33.5 * unit), bound="window", heuristics=heuristics)
        assert (result.status, result.value) == ("optimal", pytest.approx(best, abs=1e-6))


def test_every_worker_and_every_region_keeps_to_its_share_of_the_memory(short_units, monkeypatch):
    from concurrent.futures import ThreadPoolExecutor

    from mespmodels.engines.strategy import Strategy
    from mespmodels.parallel import units
    from mespmodels.search.job import Job

    caps, build = [], window.WindowEngine.__init__

    def noting(self, *arguments, **options):
        caps.append(options["memory"])
        build(self, *arguments, **options)

    monkeypatch.setattr(window.WindowEngine, "__init__", noting)
    problem = mm.MESP(field(np.random.default_rng(0), 120), 40)
    job = Job(problem.instance, Strategy(("window",), memory=8e7), heuristics=False)
    root = problem.instance.region.state
    units.run_unit(job, "key", units.Unit("branch and bound: window", root, [], []), units.Allowance(0, 0, 0, 2))
    assert caps == [4e7]
    with ThreadPoolExecutor(2) as threads:
        mm.sweep(problem, [60, 70], executor=threads, workers=2, memory="80 MB")
        assert max(caps) == 4e7
