"""Covariances that are never formed: their entries, the search from rows, and the way from a file to a result."""

import itertools
import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist

import mespmodels as mm
from mespmodels.engines.base import Standalone
from mespmodels.engines.kinds import implicit
from mespmodels.engines.rows import engine as rows
from mespmodels.engines.strategy import Strategy
from mespmodels.formulations.core.arrays import FREE, IN, OUT
from mespmodels.formulations.core.sources import CovarianceSource
from mespmodels.formulations.instances.implicit import ImplicitEntropy
from mespmodels.problems import mesp as mesp_module
from mespmodels.results.findings import times_as_large
from mespmodels.search.heuristics import pools

pytestmark = pytest.mark.filterwarnings("ignore:The search kernels must be compiled")


@pytest.fixture
def unformed(monkeypatch):
    """Problems small enough to enumerate take the path of large ones."""
    for name in ("ALWAYS_FORMED", "LARGEST_ORDER", "MOST_SPACING_ROWS"):
        monkeypatch.setattr(mesp_module, name, -1)
    monkeypatch.setattr(rows, "SHORTLIST", 4)
    for name, value in (("SHORTLIST", 6), ("RESTARTS", 1)):
        monkeypatch.setattr(pools, name, value)


@pytest.fixture
def no_large_matrix(monkeypatch):
    formed = CovarianceSource.formed

    def guarded(source):
        assert source.n <= 2000, f"a matrix of order {source.n} was formed"
        return formed(source)

    monkeypatch.setattr(CovarianceSource, "formed", guarded)
    monkeypatch.setattr(mm.Covariance, "to_numpy", lambda C: guarded(C.source))


def drawn(seed):
    """A small problem, with near and exact duplicates, and every feasible subset's value from the plain matrix."""
    rng = np.random.default_rng(seed)
    n, s = int(rng.integers(9, 14)), int(rng.integers(2, 5))
    sites, F = rng.random((n, 2)), rng.standard_normal((n, s + 2)) * 10 ** rng.uniform(-1, 1, (n, 1))
    for points in (sites, F):
        points[1], points[3] = points[0], points[2] + 1e-3
    noise = rng.random(n) + 0.1
    C, matrix = [
        (mm.Covariance.from_factor(F), F @ F.T),
        (mm.Covariance.from_factor(F, noise), F @ F.T + np.diag(noise)),
        (mm.Covariance.from_observations(F.T), np.cov(F)),
        (mm.Covariance.from_kernel(sites, range=0.5), np.exp(-cdist(sites, sites) / 0.5)),
        (
            mm.Covariance.from_kernel(sites, "gaussian", 1, 2, 0.1),
            2 * np.exp(-(cdist(sites, sites) ** 2)) + np.eye(n) / 10,
        ),
    ][seed % 5]
    costs, rules = rng.random(n), mm.constraints
    options, allows = [
        ({}, lambda S: True),
        ({"include": [4], "exclude": [5, 6]}, lambda S: 4 in S and not {5, 6} & {*S}),
        ({"constraints": rules.budget(costs, 0.4 * s)}, lambda S: costs[list(S)].sum() <= 0.4 * s),
        ({"constraints": rules.exactly(2, range(5))}, lambda S: sum(i < 5 for i in S) == 2),
        ({"constraints": rules.min_distance(sites, 0.4)}, lambda S: pdist(sites[list(S)]).min() >= 0.4),
    ][seed // 5 % 5]
    subsets = [S for S in itertools.combinations(range(n), s) if allows(S) and (seed % 5 in (1, 4) or S[:2] != (0, 1))]
    values = {S: np.linalg.slogdet(matrix[np.ix_(S, S)])[1] for S in subsets}
    return mm.MESP(C, s, **options), values


@pytest.mark.parametrize("seed", range(25))
def test_the_search_from_rows_matches_enumeration(unformed, seed):
    problem, values = drawn(seed)
    assert isinstance(problem.instance, ImplicitEntropy)
    best = sorted(values.values(), reverse=True)
    for options in ({"bound": "ddfact", "heuristics": False}, {"top": 2}):
        result = mm.solve(problem, **options)
        assert result.status == ("optimal" if best else "infeasible")
        assert [entry.value for entry in result.top] == pytest.approx(best[: options.get("top", 1)], abs=1e-6)


@pytest.mark.parametrize("seed", range(0, 25, 2))
def test_every_bound_of_every_engine_holds_on_what_screening_leaves(unformed, seed):
    problem, values = drawn(seed)
    root = problem.instance.region.state.copy()
    root[7] = OUT
    node = root.copy()
    node[8] = IN
    inside = {S: value for S, value in values.items() if 8 in S and 7 not in S}
    for entrant in implicit.entrants(problem.instance, Strategy()) if problem.instance.region.left > 1 else []:
        offered, context = set(), Standalone()
        context.offer = lambda subset, seen=offered: seen.add(tuple(sorted(subset.tolist())))
        context.cutoff = max(inside.values(), default=0) - 0.5
        verdict = entrant.build(root).examine(node, None, context)
        for S, value in inside.items():
            if S not in offered and value > context.cutoff:
                free = np.flatnonzero(node == FREE)
                forced = np.inf if verdict.forced is None else verdict.forced[np.isin(free, S) * 1, free].min()
                assert value <= min(verdict.bound, forced) + 1e-9, entrant.name


def test_each_kind_gives_its_matrix_and_labels(rng):
    X = pd.DataFrame(rng.standard_normal((5, 8)), columns=list("abcdefgh"))
    for C, matrix in (
        (mm.Covariance.from_observations(X), X.cov()),
        (mm.Covariance.from_observations(X, shrink=True), mm.io.estimate(X, shrink=True)),
        (mm.Covariance.from_factor(X.T, 0.5), X.T @ X + np.eye(8) / 2),
        (mm.Covariance.from_kernel(X.T, range=3), pd.DataFrame(np.exp(-cdist(X.T, X.T) / 3), X.columns, X.columns)),
        (mm.Covariance.from_matrix(X.cov()), X.cov()),
    ):
        for found in (np.asarray(C), C.source.rows(np.arange(8)), pickle.loads(pickle.dumps(mm.MESP(C, 3))).C):
            assert found == pytest.approx(matrix.to_numpy())
        assert mm.solve(mm.MESP(C, 3)).selected == mm.solve(mm.MESP(matrix, 3)).selected


def test_a_large_field_is_searched_in_linear_memory(rng, no_large_matrix):
    sites = rng.random((30_000, 2))
    C, west = mm.Covariance.from_kernel(sites, range=0.3), np.flatnonzero(sites[:, 0] < 0.3)
    rules = [mm.constraints.min_distance(sites, 0.3), mm.constraints.at_most(1, west)]
    problem = mm.MESP(C, 4, include=[7], exclude=range(100, 200), constraints=rules)
    tracemalloc.start()
    result = mm.solve(problem, node_limit=3, bound="ddfact", checkpoint="run.ckpt")
    text, peak = str(result), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    chosen = list(result.indices)
    assert peak < 2000 * problem.n
    assert (7 in chosen, pdist(sites[chosen]).min() >= 0.3, np.isin(chosen, west).sum() <= 1) == (True, True, True)
    assert result.value == pytest.approx(np.linalg.slogdet(np.exp(-cdist(sites[chosen], sites[chosen]) / 0.3))[1])
    assert result.greedy_value == pytest.approx(mm.heuristics.greedy(problem).value)
    assert mm.heuristics.local_search(problem, chosen).value == pytest.approx(result.value)
    assert result.value <= result.upper_bound < 0
    assert "than the greedy choice" in text
    with pytest.raises(mm.InputError, match="other data"):
        mm.solve(mm.MESP(mm.Covariance.from_kernel(sites, range=0.31), 4), checkpoint="run.ckpt")


def test_a_first_subset_is_found_where_the_greedy_choice_is_stuck(rng):
    sites = rng.random((2500, 2))
    C, strips = mm.Covariance.from_factor(np.column_stack([1 - np.abs(sites - 0.5), sites]), 0.1), sites[:, 0] // 0.25
    apart, quotas = mm.constraints.min_distance(sites, 0.9), [np.flatnonzero(strips == k) for k in range(4)]
    for rules in (apart, [mm.constraints.at_least(1, strip) for strip in quotas]):
        problem = mm.MESP(C, 4, constraints=rules)
        assert problem.is_feasible(mm.solve(problem, node_limit=1).indices)


def test_a_checkpoint_made_on_the_matrix_resumes_without_it(unformed):
    C = drawn(3)[0]._covariance
    mm.solve(mm.MESP(C.to_numpy(), 4), node_limit=1, checkpoint="run.ckpt")
    assert mm.solve(mm.MESP(C, 4), checkpoint="run.ckpt").status == "optimal"


def test_a_gap_is_put_in_words(unformed):
    problem = drawn(3)[0]
    assert problem.instance.dimension == problem.s  # the progress line's efficiency is for each pick
    ratios = [times_as_large(gap).split()[0] for gap in (3.32e-6, 4e-4, 0.0615, 1.93)]
    assert ratios == ["1.0000033", "1.0004", "1.063", "6.89"]


def test_sites_on_a_line_still_need_no_search(rng):
    result = mm.solve(mm.MESP(mm.Covariance.from_kernel(np.arange(1001.0), range=2), 3), heuristics=False)
    assert (result.status, result.method.startswith("dynamic programming")) == ("optimal", True)


def test_what_cannot_be_done_is_refused_with_a_remedy(rng):
    F = rng.standard_normal((30_000, 3))
    C = mm.Covariance.from_factor(F, 0.1)
    for attempt, words in (
        (lambda: mm.MESP(mm.Covariance.from_factor(F), 4), "rank of C, which is 3"),
        (lambda: mm.MESP(C, 2500), "beyond the limit of 2,000"),
        (lambda: mm.MutualInformation(C, 2), "needs no matrix"),
        (lambda: mm.bound(mm.MESP(C, 2), "linx"), "needs no matrix"),
        (lambda: mm.solve(mm.MESP(C, 2), bound="linx"), "needs no matrix"),
        (lambda: mm.solve(mm.MESP(C, 2), order="depth"), "unless a back end, branching, fixing or order"),
        (lambda: mm.solve(mm.MESP(C, 2), bound="ddfact", certificate="proof"), "certificate needs the bound groups"),
        (lambda: mm.Covariance.from_factor(F, -1), "at least 0"),
        (lambda: mm.Covariance.from_factor(F * 1e100), "Change the units"),
        (lambda: mm.Covariance.from_kernel(F), "needs range"),
        (lambda: mm.Covariance.from_observations(F[:2]), "too few"),
    ):
        with pytest.raises(mm.InputError, match=words):
            attempt()


def test_features_are_chosen_from_a_file_without_their_matrix(rng, mesp, no_large_matrix):
    F = rng.standard_normal((2500, 3)).round(4) / 10
    F[[5, 50, 500]] = np.diag([1.0, 2.0, 3.0])
    pd.DataFrame(F, pd.Index([f"s{i}" for i in range(len(F))], name="sample"), list("abc")).assign(
        variety="durum"
    ).to_csv("spectra.csv")
    status, out, err = mesp("solve", "spectra.csv", "--as", "features", "--nugget", 0.5, "--repair", "-s", 3, "--json")
    answer = json.loads(out)
    assert (status, answer["status"], answer["selected"]) == (0, "optimal", ["s5", "s50", "s500"])
    assert answer["value"] == pytest.approx(np.log(1.5 * 4.5 * 9.5))
    assert "left out the text of variety" in err


def test_readers_keep_a_factor_or_a_kernel(rng, no_large_matrix):
    X, sites = rng.standard_normal((4, 2100)), rng.random((2100, 2))
    X[:, 3] = sites[3] = np.nan
    np.save("readings.npy", X)
    pd.DataFrame(sites, columns=["x", "y"]).assign(name=[f"p{i}" for i in range(2100)]).to_csv("sites.csv", index=False)
    readings = mm.io.read("readings.npy", kind="observations", quiet=True).covariance
    places = mm.io.read("sites.csv", range=0.3, nugget=1, standardize=True, unplaced=["p3"], quiet=True).covariance
    assert mm.MESP(readings, 2).evaluate([0, 9]) == pytest.approx(np.linalg.slogdet(np.cov(X[:, [0, 9]].T))[1])
    correlation = np.exp(-pdist(sites[[0, 9]])[0] / 0.3) / 2
    assert mm.MESP(places, 2).evaluate(["p0", "p9"]) == pytest.approx(np.log(1 - correlation**2))
    assert [mm.MESP(C, 2).evaluate([0, 3]) for C in (readings, places)] == [-np.inf, -np.inf]
    sweep = mm.sweep(mm.MESP(readings, 1), [1, 2], start=[0], node_limit=2)
    assert next(iter(sweep)).indices == (int(np.nanargmax(X.var(axis=0))),)


@pytest.mark.parametrize("prior", [None, np.diag([1.0, 2.0, 0.5])])
def test_a_design_with_many_candidates_is_a_mesp_on_a_factor(rng, monkeypatch, prior):
    monkeypatch.setattr("mespmodels.engines.kinds.design.LARGEST_REDUCTION", 0)
    problem = mm.DOptimal(rng.standard_normal((12, 3)) * [1, 30, 0.1], 3, prior, exclude=[0])
    subsets, reduced = list(itertools.combinations(range(1, 12), 3)), problem.instance.as_implicit_entropy()
    values = list(map(problem.evaluate, subsets))
    assert [reduced.value(np.array(subset)) for subset in subsets] == pytest.approx(values, abs=1e-7)
    result = mm.solve(problem, bound="ddfact", heuristics=False)
    assert (result.value, "working set" in result.method) == (pytest.approx(max(values)), True)
