"""Mutual information with the rest: its value, its bounds and its search."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from detours import climb_every_rung
from families import FAMILIES, check_result, field, optimum, random_problem, ranked_values, wishart

import mespmodels as mm


def test_the_value_is_what_the_rest_loses_in_log_determinant(rng):
    C = wishart(rng, 7)
    given = C[3:, 3:] - C[3:, :3] @ np.linalg.solve(C[:3, :3], C[:3, 3:])
    lost = np.linalg.slogdet(C[3:, 3:])[1] - np.linalg.slogdet(given)[1]
    assert mm.MutualInformation(C, 3).evaluate([0, 1, 2]) == pytest.approx(lost)
    assert mm.MutualInformation(C, 4).evaluate([3, 4, 5, 6]) == pytest.approx(lost)


@pytest.mark.parametrize("family", FAMILIES)
def test_searches_and_bounds_agree_with_enumeration(family, monkeypatch):
    for seed in range(4):
        if seed == 2:
            climb_every_rung(monkeypatch)
        problem = random_problem(np.random.default_rng(seed), "MutualInformation", family, largest=9)
        best = optimum(problem)
        check_result(problem, mm.solve(problem), best)
        for bound in ("window", "linx"):
            check_result(problem, mm.solve(problem, bound=bound, heuristics=False), best)
            assert mm.bound(problem, bound).value >= best - 1e-8


@pytest.mark.parametrize("family", FAMILIES)
def test_its_enumeration_alone_is_right_in_slices(family, monkeypatch):
    from mespmodels.engines.enumeration import stack, summed
    from mespmodels.engines.kinds import mutual

    monkeypatch.setattr(mutual, "entrants", lambda instance, _: [summed.enumeration_entrant(instance)])
    for seed in range(4):
        monkeypatch.setattr(stack, "SLICE", [1e-7, 0.05][seed % 2])
        problem = random_problem(np.random.default_rng(seed), "MutualInformation", family, largest=9)
        check_result(problem, mm.solve(problem, heuristics=False))


def test_variables_that_are_all_but_independent_are_proved(rng):
    noise = np.triu(rng.normal(0, 1e-3, (26, 26)), 1)
    problem = mm.MutualInformation(np.eye(26) + noise + noise.T, 3)
    result = mm.solve(problem, node_limit=200)
    assert result.status == "optimal"
    check_result(problem, result)


def test_the_linx_sum_is_a_model_for_every_back_end(rng):
    problem = mm.MutualInformation(field(rng, 8), 3, A=np.arange(8), b=9)
    native = mm.bound(problem, "linx")
    assert native.name == "linx-sum"
    assert mm.bound(problem, "linx", scaling="double").value <= native.value + 1e-6
    assert mm.formulate(problem, "linx").to_cvxpy().solve("CLARABEL") == pytest.approx(native.value, abs=1e-4)
    for backend in ("scs", "clarabel"):
        assert mm.bound(problem, "linx", backend=backend).value == pytest.approx(native.value, abs=1e-3)
    check_result(problem, mm.solve(problem, bound="linx", backend="clarabel", heuristics=False))


def test_labels_rankings_checkpoints_and_workers(rng, short_units):
    labels = [f"site {i}" for i in range(12)]
    problem = mm.MutualInformation(field(rng, 12), 5, labels=labels, include=["site 3"], exclude=["site 4"])
    assert mm.solve(problem, bound="linx", top=3, node_limit=2, checkpoint="state").status == "node_limit"
    with ThreadPoolExecutor(2) as threads:
        result = mm.solve(problem, top=3, checkpoint="state", executor=threads, workers=2)
    assert [entry.value for entry in result.top] == pytest.approx(ranked_values(problem)[:3])
    assert "site 3" in result.selected


def test_a_field_is_proved_in_a_few_nodes_and_greedy_falls_short():
    problem = mm.MutualInformation(field(np.random.default_rng(0), 100), 20)
    result = mm.solve(problem, node_limit=20)
    assert (result.status, round(result.value, 6)) == ("optimal", 37.135535)
    assert mm.heuristics.greedy(problem).value < result.value - 0.01


def test_what_cannot_be_done_is_refused_beforehand(rng, tmp_path):
    with pytest.raises(mm.InputError, match=r"rank 3 of 6.*nugget"):
        mm.MutualInformation(wishart(rng, 6, 3), 2)
    with pytest.raises(mm.InputError, match="not MutualInformation"):
        mm.solve(mm.MutualInformation(wishart(rng, 6), 2), certificate="proof")
    assert not list(tmp_path.iterdir())
