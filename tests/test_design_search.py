"""The search on counts, and symmetry, against enumeration."""

import itertools
from unittest import mock

import numpy as np
import pytest
import soak_conditioning
import soak_designs

import mespmodels as mm
from mespmodels.engines.counts.tree import Tree
from mespmodels.engines.symmetry import engine as symmetric
from mespmodels.engines.symmetry.invariance import DesignInvariance, EntropyInvariance
from mespmodels.formulations.core.counts import Counts
from mespmodels.search.driver import Ledger
from mespmodels.search.heuristics import exchange
from mespmodels.search.heuristics.exchange import Exchange
from mespmodels.search.incumbents import Incumbents


def quadratic(factors):
    X = np.array(list(itertools.product([-1.0, 0, 1], repeat=factors)))
    products = [X[:, i] * X[:, j] for i, j in itertools.combinations_with_replacement(range(factors), 2)]
    return np.column_stack([np.ones(len(X)), X, *products])


def blocks(treatments):
    pairs = itertools.combinations(np.eye(treatments)[:, 1:], 2)
    return np.array([first - second for first, second in pairs])


def grid(rows, columns):
    sites = np.array(list(itertools.product(range(rows), range(columns))))
    return np.exp(-np.linalg.norm(sites[:, None] - sites, axis=2) / 2)


@pytest.mark.parametrize("first", range(0, 300, 50))
def test_random_problems_match_enumeration(first):
    for seed in range(first, first + 50):
        soak_designs.trial(seed)


@pytest.mark.parametrize(("s", "value"), [(10, np.log(1327104)), (15, 19.304118), (20, 22.278439)])
def test_the_quadratic_model_with_replicates(s, value):
    result = mm.solve(mm.DOptimal(quadratic(3), s, replicates=True), heuristics=False)
    assert (result.status, sum(result.counts.values())) == ("optimal", s)
    assert result.value == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_deep_searches_agree_with_the_equivalent_mesp(seed):
    rng = np.random.default_rng(seed)
    points = [quadratic(3), blocks(7), rng.standard_normal((24, 8))][seed % 3]
    m = points.shape[1]
    problem = mm.DOptimal(points, m + seed // 2, 1e-6 * np.eye(m))
    expected = mm.solve(problem, bound="pivot", heuristics=False).value
    with soak_designs.small_steps(rng, alone=True):
        soak_designs.check(problem, mm.solve(problem, heuristics=False), [expected])


@pytest.mark.parametrize(
    ("problem", "order"),
    [
        (lambda: mm.MESP(grid(4, 4), 5), 8),
        (lambda: mm.MESP(grid(4, 5) * np.outer(*[(-1) ** (np.arange(20) // 3)] * 2), 5), 4),
        (lambda: mm.MESP(grid(4, 4), 5, include=[0]), 2),
        (lambda: mm.MESP(grid(4, 4), 5, exclude=[1]), 1),
        (lambda: mm.MESP(grid(4, 4), 5, constraints=mm.constraints.at_most(1, range(4))), 2),
        (lambda: mm.MESP(grid(4, 4), 5, A=np.repeat(np.eye(4), 4, axis=1), b=[2] * 4), 4),
        (lambda: mm.MESP(grid(4, 4) + 1e-9 * np.diag(np.arange(16)), 5), 1),
        (lambda: mm.DOptimal(quadratic(3), 12, replicates=True), 48),
        (lambda: mm.DOptimal(quadratic(3) @ np.triu(np.ones((10, 10))), 12, done=[0]), 6),
        (lambda: mm.DOptimal(quadratic(4), 15), 384),
        (lambda: mm.DOptimal(blocks(6), 7), 720),
        (lambda: mm.DOptimal(blocks(6), 7, 1e-6 * np.eye(5)), 120),
    ],
)
def test_the_whole_group_is_found_and_nothing_else(problem, order):
    problem = problem()
    kind = EntropyInvariance if isinstance(problem, mm.MESP) else DesignInvariance
    images = kind(problem.instance).images
    assert images.shape[1] + 1 == order
    subset = list(mm.solve(problem, node_limit=0).indices)
    for image in images.T[:50]:
        assert problem.is_feasible(image[subset])
        assert problem.evaluate(image[subset]) == pytest.approx(problem.evaluate(subset), abs=1e-10)


def test_equal_sizes_with_unequal_signs_are_no_symmetry():
    C = np.eye(4) + 0.2 * (1 - np.eye(4))
    C[0, 1] = C[1, 0] = -0.2
    images = EntropyInvariance(mm.MESP(C, 3).instance).images
    assert images.shape[1] + 1 == 4


def test_symmetry_shrinks_the_tree_and_keeps_the_answer():
    problem, sizes, values = mm.DOptimal(quadratic(3), 20, replicates=True), [], []
    for likely in (True, False):
        with (
            mock.patch.object(DesignInvariance, "is_likely", return_value=likely),
            mock.patch.object(Tree, "open", autospec=True, side_effect=Tree.open) as opened,
        ):
            values.append(mm.solve(problem).value)
        sizes.append(sum(call.args[0].nodes for call in opened.call_args_list))
    assert values[0] == pytest.approx(values[1], abs=1e-6)
    assert 3 * sizes[0] < sizes[1]


def test_symmetry_is_not_trusted_where_rounding_could_matter():
    C = np.exp(np.log(grid(4, 4)) ** 2 / -30)
    invariance = EntropyInvariance(mm.MESP(C, 12).instance)
    assert invariance.images.size
    assert invariance.discrepancy(mm.solve(mm.MESP(C, 12)).value) > 1e-6


def test_a_ranking_lists_the_images_and_a_certificate_uses_no_symmetry(monkeypatch):
    monkeypatch.setattr(symmetric, "WORTH_LOOKING", -1.0)
    problem = mm.MESP(grid(4, 4), 6)
    with soak_designs.small_steps(np.random.default_rng(0), alone=False):
        soak_designs.check(problem, mm.solve(problem, top=9, heuristics=False), soak_designs.ranking(problem), top=9)
        mm.solve(problem, certificate="proof", heuristics=False)
    assert mm.verify(problem, "proof")


def test_workers_share_a_symmetric_search(short_units):
    from concurrent.futures import ThreadPoolExecutor

    problem = mm.DOptimal(quadratic(3), 20, replicates=True)
    with soak_designs.small_steps(np.random.default_rng(2), alone=True), ThreadPoolExecutor(2) as executor:
        result = mm.solve(problem, executor=executor, workers=2, heuristics=False)
    assert result.status == "optimal"
    assert result.value == pytest.approx(22.278439, abs=1e-6)


def test_a_sweep_starts_each_size_from_replicated_runs():
    results = mm.sweep(mm.DOptimal(np.vander(np.linspace(-1, 1, 5), 3), 3, replicates=True), [3, 6, 9])
    assert [result.counts for result in results] == [dict.fromkeys([0, 2, 4], k) for k in (1, 2, 3)]


@pytest.mark.parametrize(("n", "s", "replicates"), [(600, 12, 3), (21, 3000, True), (600, 200, False)])
def test_exchanges_end_at_a_feasible_design_that_no_exchange_improves(n, s, replicates, rng):
    points = rng.standard_normal((n, 3))
    problem = mm.DOptimal(points, s, replicates=replicates, include=[0], exclude=[1])
    incumbents = Incumbents(problem.instance, 1e-6)
    heuristics = Exchange(Ledger(incumbents), 0)
    heuristics.start([])
    runs = problem.instance.counts.of(incumbents.leader)
    hat = points @ np.linalg.solve(points.T * runs @ points, points.T)
    ratios = np.outer(1 - np.diagonal(hat), 1 + np.diagonal(hat)) + hat**2
    leaving, joining = runs > (np.arange(n) == 0), (runs < problem.replicates) & (np.arange(n) != 1)
    assert ratios[np.ix_(leaving, joining)].max() < 1 + 1e-8


def test_a_proposal_that_names_a_variable_twice_is_dropped():
    instance = mm.DOptimal(np.eye(2), 2, np.eye(2), replicates=[2, 1]).instance
    incumbents = Incumbents(instance, 1e-6)
    incumbents.offer(np.array([2, 2]))
    assert not incumbents.ranked


@pytest.mark.parametrize("seed", [*range(30), 65, 127, 2365])
def test_raw_polynomials_agree_with_exact_arithmetic(seed):
    soak_conditioning.trial(seed)


@pytest.mark.parametrize("seconds", [0, None])
@pytest.mark.parametrize("rows", [0, 3])
def test_replicates_take_no_row_for_each_possible_run(rows, seconds, rng):
    options = {"A": rng.integers(1, 10, (rows, 200)), "b": [4.0 * 300] * rows} if rows else {}
    problem = mm.DOptimal(rng.standard_normal((200, 20)), 300, replicates=True, **options)
    with mock.patch.object(exchange, "GRACE", 0.0):
        result = mm.solve(problem, time_limit=seconds, node_limit=1, top=2)
    assert problem.is_feasible(result.selected)
    assert result.value == pytest.approx(problem.evaluate(result.selected))
    assert len(result.top) == (2 if seconds is None else 1)
    assert result.d_efficiency > 0.7
    assert "points" not in vars(problem.instance)


def test_counts_and_states_are_each_other_s_inverse(rng):
    for _ in range(100):
        counts = Counts(rng.integers(1, 5, 4))
        state = rng.integers(-1, 2, counts.size).astype(np.int8)
        own = [state[counts.owners == i].tolist() for i in range(4)]
        low, high = counts.box(state)
        assert low.tolist() == [len(part) - [*part[::-1], 1].index(1) for part in own]
        assert high.tolist() == [[*part, 0].index(0) for part in own]
        assert (low > high).any() or np.array_equal(counts.box(counts.state(low, high)), [low, high])
        relaxed = np.minimum(rng.random(4) * 5, counts.most)
        assert np.bincount(counts.owners, counts.point(relaxed)) == pytest.approx(relaxed)
