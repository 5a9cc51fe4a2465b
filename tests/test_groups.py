"""Branching on groups."""

import signal
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import groups_trials
import numpy as np
import pytest
from families import FAMILIES, check_result, random_problem
from groups_trials import BOUNDS, hand_back_every_node, never_form, use_only

import mespmodels as mm
from mespmodels.engines.base import Division
from mespmodels.engines.groups import views
from mespmodels.engines.groups.divisions import Part
from mespmodels.engines.groups.engine import GroupEngine
from mespmodels.formulations.core.sources import CovarianceSource


def sites(n, seed=0):
    return mm.Covariance.from_kernel(np.random.default_rng(seed).random((n, 2)), range=0.3)


def curves(n, rank=8, noise=0.0):
    """Smooth functions at n places on a line, so that neighbours are nearly the same."""
    rng = np.random.default_rng(1)
    waves = np.cos(np.outer(np.linspace(0, 1, n), rng.uniform(0, 14, rank)) + rng.uniform(0, 6, rank))
    return mm.Covariance.from_factor(waves * 0.8 ** np.arange(rank), noise=noise)


@pytest.mark.parametrize("seed", range(60))
def test_it_agrees_with_enumeration_among_duplicates(seed):
    groups_trials.trial(seed)


@pytest.mark.parametrize("bound", BOUNDS)
def test_it_takes_any_mesp(bound, rng, monkeypatch):
    use_only(monkeypatch, bound)
    for problem in (
        *(random_problem(rng, family=name, largest=9) for name in FAMILIES),
        random_problem(rng, "Clustering"),
    ):
        check_result(problem, mm.solve(problem, bound="groups", heuristics=False, certificate="proof"))
        assert mm.verify(problem, "proof")


def test_it_takes_a_design(rng):
    for _ in range(4):
        problem = random_problem(rng, "DOptimal", largest=9)
        check_result(problem, mm.solve(problem, bound="groups", heuristics=False, certificate="proof"))
        assert mm.verify(problem, "proof")


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("constrained", [False, True])
def test_long_lists_agree_with_pivot_search(bound, constrained, monkeypatch):
    use_only(monkeypatch, bound)
    C, order = sites(200) if bound == "trees" else curves(200, noise=1e-3), np.arange(200)
    rows = {"A": [order % 7, -1.0 * (order < 30)], "b": [5, -2], "include": [77]}
    problem = mm.MESP(C, 4 + constrained, **(rows if constrained else {}))
    result, expected = (mm.solve(problem, bound=name, heuristics=False, top=3) for name in ("groups", "pivot"))
    assert (result.status, bound in result.method) == ("optimal", True)
    assert [found.value for found in result.top] == pytest.approx([found.value for found in expected.top], abs=1e-6)


@pytest.mark.parametrize("make", [lambda: curves(30_000), lambda: sites(150)], ids=["factor", "kernel"])
def test_a_proof_is_found_and_checked_without_the_matrix(make, monkeypatch):
    never_form(monkeypatch)
    monkeypatch.setattr(CovarianceSource, "matrix", property(lambda _: pytest.fail("the matrix was formed")))
    problem = mm.MESP(make(), 3)
    result = mm.solve(problem, certificate="proof", heuristics=False)
    assert (result.status, "groups" in result.method) == ("optimal", True)
    assert mm.verify(problem, "proof").value == result.value
    other = mm.MESP(curves(30_000, noise=1e-3) if problem.n > 150 else sites(150, seed=1), 3)
    assert "other data" in mm.verify(other, "proof").message


@pytest.mark.parametrize("noise", [0.05, np.linspace(0.3, 0, 3000)], ids=["equal", "unequal"])
def test_noise_does_not_tell_neighbours_apart(noise, monkeypatch):
    never_form(monkeypatch)
    problem = mm.MESP(curves(3000, noise=noise), 3)
    result = mm.solve(problem, bound="groups", heuristics=False, node_limit=300, certificate="proof")
    assert result.status == mm.verify(problem, "proof").status == "optimal"


def test_a_proof_about_a_small_factor_holds_for_its_matrix(monkeypatch):
    use_only(monkeypatch, "low rank")
    C = curves(40, noise=0.05)
    mm.solve(mm.MESP(C, 3), bound="groups", certificate="proof")
    assert mm.verify(mm.MESP(C.to_numpy(), 3), "proof").status == "optimal"


def test_a_proof_by_another_engine_is_checked_for_a_covariance_that_is_not_formed(monkeypatch):
    never_form(monkeypatch)
    problem = mm.MESP(sites(14), 6)
    mm.solve(problem, bound="linx", certificate="proof")
    assert mm.verify(problem, "proof").status == "optimal"


def test_the_automatic_choice_uses_it():
    result = mm.solve(mm.MESP(curves(20_000), 5))
    assert (result.status, "groups" in result.method) == ("optimal", True)


def test_a_table_is_given_up_when_the_time_runs_out(monkeypatch):
    problem, table_view = mm.MESP(sites(400), 3), views.table_view

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        made.append(table_view(*arguments))
        return made[-1]

    made, options = [], {"bound": "groups", "checkpoint": "state", "certificate": "proof"}
    use_only(monkeypatch, "trees")
    with monkeypatch.context() as patch:
        patch.setattr(views, "table_view", interrupted)
        early = mm.solve(problem, **options)
    assert (early.status, made) == ("interrupted", [None])
    assert mm.verify(problem, "proof").upper_bound == early.upper_bound
    assert mm.solve(problem, **options).value == pytest.approx(mm.solve(problem, bound="pivot").value, abs=1e-6)
    assert mm.verify(problem, "proof").status == "optimal"


def test_a_large_design_names_what_it_is_too_large_for(rng):
    problem = mm.DOptimal(rng.standard_normal((6001, 2)), 3)
    with pytest.raises(mm.InputError, match="up to 6,000 candidates"):
        mm.solve(problem, certificate="proof")
    with pytest.raises(mm.InputError, match="equivalent MESP"):
        mm.solve(problem, bound="groups")


def test_a_table_that_does_not_fit_is_not_made():
    problem = mm.MESP(sites(4000), 8)
    result = mm.solve(problem, bound="groups", memory="64 MB", node_limit=1, heuristics=False)
    assert "working set" in result.method


@pytest.mark.parametrize(("first", "second"), [("groups", "linx"), ("linx", "groups")])
def test_a_checkpoint_passes_between_engines(first, second, monkeypatch):
    hand_back_every_node(monkeypatch)
    problem = mm.MESP(sites(20), 5)
    early = mm.solve(problem, bound=first, heuristics=False, node_limit=4, checkpoint="saved")
    assert early.status == "node_limit"
    check_result(problem, mm.solve(problem, bound=second, heuristics=False, checkpoint="saved"), best_of(problem))


def best_of(problem):
    return groups_trials.ranked_values(problem, problem.C)[0]


def test_ctrl_c_keeps_a_bound_that_is_proved(monkeypatch):
    hand_back_every_node(monkeypatch)
    problem, turns, examine = mm.MESP(sites(24), 5), iter(range(10**6)), GroupEngine.examine

    def interrupted(*arguments):
        if next(turns) == 25:
            signal.raise_signal(signal.SIGINT)
        return examine(*arguments)

    monkeypatch.setattr(GroupEngine, "examine", interrupted)
    result = mm.solve(problem, bound="groups", heuristics=False, certificate="proof")
    assert result.status == "interrupted"
    assert best_of(problem) <= result.upper_bound == mm.verify(problem, "proof").upper_bound


def test_workers_share_the_groups(short_units, monkeypatch):
    hand_back_every_node(monkeypatch)
    use_only(monkeypatch, "trees")
    problem = mm.MESP(sites(24), 5)
    with ThreadPoolExecutor(2) as executor:
        result = mm.solve(problem, bound="groups", heuristics=False, executor=executor, workers=2, certificate="proof")
    assert result.value == pytest.approx(best_of(problem))
    assert mm.verify(problem, "proof").status == "optimal"


PART = Part(0.25, np.array([2, 1]), np.array([0, 0, 0, 1, 1]), np.array([1, 4, 8, 4, 5]), np.array([0, 2.0, 0, 3, 0]))


def test_a_part_is_stored_whole():
    stored = Division(bytes.fromhex("78016364606060826220050417ec417c46309b8181054a032907901882cfe1e0d1c600003a1a0277"))
    for division in (PART.encoded(9), stored):
        assert all(map(np.array_equal, vars(Part.decoded(division, 9)).values(), vars(PART).values()))


def test_a_damaged_part_is_refused():
    raw = zlib.decompress(PART.encoded(9).code)
    wrong = [replace(PART, share=np.nan), replace(PART, counts=np.array([3, 0]))]
    cut = [zlib.compress(raw[:end]) for end in range(len(raw))]
    negative = zlib.compress(raw.replace(np.float64(3).tobytes(), np.float64(-3).tobytes()))
    for code in [b"x", negative, zlib.compress(b"\2" + raw[1:]), *cut, *(part.encoded(9).code for part in wrong)]:
        with pytest.raises(mm.InputError, match="checkpoint"):
            Part.decoded(Division(code), 9)
