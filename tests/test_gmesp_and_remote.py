"""The pencil bound, remote sampling's enumeration and bounds, and general scaling for GMESP."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from families import FAMILIES, check_result, feasible_subsets, field, true_value, wishart
from pencil_trials import check_majorant, trial
from scipy.linalg import eigh

import mespmodels as mm
from mespmodels.engines.enumeration import engine as enumeration
from mespmodels.engines.enumeration import stack
from mespmodels.engines.pencil import engine as pencil
from mespmodels.formulations.core import saddle
from mespmodels.search.driver import Search


def pair(problem):
    """C1 and C2 over the candidates."""
    T = list(problem.targets)
    N = [i for i in range(problem.n) if i not in T]
    C1, cross = problem.C[np.ix_(N, N)], problem.C[np.ix_(T, N)]
    return C1, C1 - cross.T @ np.linalg.solve(problem.C[np.ix_(T, T)], cross)


def ranked(problem):
    """Every feasible subset's value, best first, for well-conditioned data with the targets last."""
    remote = isinstance(problem, mm.RemoteSampling)
    candidates = range(min(problem.targets) if remote else problem.n)
    subsets = np.array(list(itertools.combinations(candidates, problem.s)))
    subsets = subsets[(problem.b >= problem.A.toarray()[:, subsets].sum(axis=2).T).all(axis=1)]
    blocks = subsets[:, :, None], subsets[:, None, :]
    if remote:
        values = np.subtract(*(np.linalg.slogdet(C[blocks])[1] for C in pair(problem)))
    else:
        values = np.log(np.linalg.eigvalsh(problem.C[blocks])[:, -problem.t :]).sum(axis=1)
    return np.sort(values)[::-1]


def sized(kind, rng, base=field, **options):
    if kind == "GMESP":
        return mm.GMESP(base(rng, 18), 7, 4, **options)
    return mm.RemoteSampling(base(rng, 26), 6, range(18, 26), **options)


KINDS = pytest.mark.parametrize("kind", ["GMESP", "RemoteSampling"])


@KINDS
@pytest.mark.parametrize("family", FAMILIES)
def test_engines_and_bounds_agree_with_enumeration(kind, family):
    for seed in range(6):
        trial(100 * list(FAMILIES).index(family) + seed, kind, family)


@KINDS
@pytest.mark.parametrize("base", [field, wishart])
@pytest.mark.parametrize("rows", ["none", "budgets", "equality"])
def test_deeper_searches_find_the_best_three(kind, base, rows, rng, monkeypatch):
    monkeypatch.setattr(enumeration, "FEW_NODES", 0.0)
    monkeypatch.setattr(stack, "SLICE", 1e-5)
    n = 18 if kind == "GMESP" else 26
    thirds = (np.arange(n) % 3 == 0).astype(float)
    options = {
        "none": {},
        "budgets": {"A": rng.integers(1, 9, (2, n)), "b": [27, 28]},
        "equality": {"A": [thirds, -thirds], "b": [4, -4]},
    }[rows]
    problem = sized(kind, rng, base, **options)
    best = ranked(problem)[:3]
    for bound in ("pencil",) if kind == "GMESP" else ("auto", "pencil", "pivot"):
        result = mm.solve(problem, bound=bound, heuristics=False, top=3)
        assert result.status == "optimal"
        np.testing.assert_allclose([entry.value for entry in result.top], best, atol=1e-6, rtol=0)


@KINDS
def test_the_majorant_holds_at_any_point_level_and_noise(kind, rng):
    problem = mm.GMESP(wishart(rng, 9), 5, 3) if kind == "GMESP" else mm.RemoteSampling(field(rng, 12), 4, [9, 10, 11])
    values = {subset: true_value(problem, subset) for subset in feasible_subsets(problem)}
    found, _ = problem.instance.pencil(problem.instance.region.state)
    for _ in range(40):
        noise = found.widest_noise() * (1 if kind == "GMESP" else rng.uniform(0.01, 0.99, 9))
        point = found.at(10 ** rng.uniform(-5, 0, 9), found.eigenvalues[4] * np.exp(rng.normal(0, 2)), noise)
        majorant = found.rescaled(point.majorant)
        assert np.isfinite(majorant.constant)
        assert all(majorant.constant + majorant.scores[list(S)].sum() >= value for S, value in values.items())


def test_newton_steps_have_the_true_derivatives(rng):
    instance = mm.RemoteSampling(field(rng, 14), 3, range(8, 14)).instance
    found, _ = instance.pencil(instance.region.state)
    noise, added, level = found.widest_noise() / 2, rng.uniform(0.1, 1, 8), 1.02

    def at(added, level=level):
        return found.at(noise / (noise + added), level, noise)

    loss, hessian = saddle.noise_curvature(at(added), 3)
    for i, step in enumerate(1e-6 * np.eye(8)):
        up, down = at(added + step), at(added - step)
        assert (down.value - up.value) / 2e-6 == pytest.approx(loss[i], abs=1e-6)
        change = saddle.noise_curvature(down, 3)[0] - saddle.noise_curvature(up, 3)[0]
        np.testing.assert_allclose(change / 2e-6, hessian[i], atol=1e-5)
    rise = at(added, level * np.exp(1e-6)).value - at(added, level * np.exp(-1e-6)).value
    assert rise / 2e-6 == pytest.approx(at(added).level_slope, abs=1e-6)


def test_grouped_eigenvalues_give_nearly_the_same_hessian(rng, monkeypatch):
    instance = mm.GMESP(wishart(rng, 30), 5, 3).instance
    found, _ = instance.pencil(instance.region.state)
    point = found.at(rng.uniform(0.05, 0.3, 30), found.eigenvalues[15] * 1.01, np.ones(30))
    exact = saddle.noise_curvature(point, 3)[1]
    monkeypatch.setattr(saddle, "EXACT_PAIRS", 0)
    error = np.abs(saddle.noise_curvature(point, 3)[1] - exact).max()
    assert 0 < error < 0.05 * np.abs(exact).max()


def test_the_pencil_bound_of_a_gmesp_is_exact_at_a_subset(rng):
    problem = mm.GMESP(wishart(rng, 6), 6, 3)
    found, _ = problem.instance.pencil(problem.instance.region.state)
    point = found.at(np.ones(6), found.eigenvalues[3], np.ones(6))
    assert point.majorant.constant + point.majorant.scores.sum() == pytest.approx(true_value(problem, range(6)))


def test_remote_bounds_are_their_formulas_and_in_order(rng):
    problem = mm.RemoteSampling(field(rng, 16), 3, range(10, 16))
    (C1, C2), bound = pair(problem), lambda name, **options: mm.bound(problem, name, **options).value
    values = eigh(C1, C2, eigvals_only=True)
    assert bound("spectral") == pytest.approx(np.log(values[-3:]).sum()) == bound("spectral", complement=True)
    for scaling in ("none", "general"):
        found = mm.bound(problem, "nlp", scaling=scaling)
        psi, D, x = found.parameters["psi"], np.diag(found.parameters["D"]), np.asarray(found.x)[:10]
        assert psi == pytest.approx(1 / values[-1])
        assert np.linalg.eigvalsh(D - C2)[0] > 0
        upper, lower = (np.linalg.slogdet(D + (C - D) * x)[1] for C in (psi * C1, C2))
        assert found.value == pytest.approx(upper - lower - 3 * np.log(psi), abs=1e-5)
    assert bound("nlp-comp") == pytest.approx(bound("remote"), abs=1e-5)
    assert bound("remote-comp") == pytest.approx(bound("nlp"), abs=1e-5)
    assert bound("nlp", scaling="general") < bound("nlp") - 1e-3
    scaled = bound("nlp-comp", scaling="general")
    assert ranked(problem)[0] <= bound("pencil") < min(scaled, bound("spectral")) <= scaled < bound("remote") - 1e-3


def test_the_augmentation_pays_when_targets_outnumber_candidates(rng):
    problem = mm.RemoteSampling(wishart(rng, 14), 3, range(6, 14))
    assert ranked(problem)[0] <= mm.bound(problem, "nlp-comp").value < mm.bound(problem, "remote").value - 1e-3


def test_singular_candidates_have_a_spectral_and_an_nlp_bound(rng):
    picks = [0, 1, 2, 3, 4, 5, 0, 3, 6, 7]
    problem = mm.RemoteSampling(field(rng, 8)[np.ix_(picks, picks)], 3, [8, 9])
    values = {subset: true_value(problem, subset) for subset in feasible_subsets(problem)}
    for name in ("spectral", "nlp"):
        model = mm.formulate(problem, name)
        assert max(values.values()) <= model.bound().value < np.inf
        check_majorant(model.formulation, values, model.formulation.region.centre())
    with pytest.raises(mm.InputError, match="nugget"):
        mm.bound(problem, "pencil")


def test_repeated_candidates_cost_no_offers(rng, monkeypatch):
    picks = [*range(30), 2, 11, 29, 30, 31]
    C = field(rng, 32)
    offers, offer = [], Search.offer
    monkeypatch.setattr(Search, "offer", lambda self, S: offers.append(S) or offer(self, S))
    result = mm.solve(mm.RemoteSampling(C[np.ix_(picks, picks)], 4, [33, 34]), heuristics=False)
    assert result.value == pytest.approx(ranked(mm.RemoteSampling(C, 4, [30, 31]))[0])
    assert len(offers) < 100


@pytest.mark.parametrize(
    ("kind", "name", "scaling"),
    [
        ("GMESP", "pencil", "auto"),
        ("GMESP", "dfact-aug", "general"),
        ("RemoteSampling", "pencil", "auto"),
        ("RemoteSampling", "pencil-comp", "auto"),
        ("RemoteSampling", "nlp", "general"),
        ("RemoteSampling", "spectral", "auto"),
    ],
)
def test_a_conic_solver_agrees_and_can_search(kind, name, scaling, rng):
    options = {"include": [1], "A": np.arange(8), "b": 9}
    C = field(rng, 8)
    problem = mm.GMESP(C, 4, 2, **options) if kind == "GMESP" else mm.RemoteSampling(C, 3, [5, 6, 7], **options)
    native, conic = (mm.bound(problem, name, scaling=scaling, backend=backend) for backend in ("native", "clarabel"))
    assert conic.value == pytest.approx(native.value, abs=1e-4)
    check_result(problem, mm.solve(mm.formulate(problem, name, scaling=scaling), heuristics=False))


def test_general_scaling_of_a_gmesp(rng):
    problem = mm.GMESP(wishart(rng, 9), 5, 3)
    values = {subset: true_value(problem, subset) for subset in feasible_subsets(problem)}
    plain, scaled = (mm.bound(problem, "ddfact-aug", scaling=scaling) for scaling in ("none", "general"))
    assert max(values.values()) <= scaled.value < plain.value - 1e-3
    again = mm.bound(problem, "ddfact-aug", scaling=0.01 * scaled.parameters["Upsilon"])
    assert again.value == pytest.approx(scaled.value, abs=1e-4)
    assert mm.bound(problem, "ddfact-aug", scaling=np.full(9, 0.3)).value == pytest.approx(plain.value)
    for _ in range(10):
        model = mm.formulate(problem, "ddfact-aug", scaling=np.exp(rng.normal(0, 1, 9)))
        model.bound()
        check_majorant(model.formulation, values, model.formulation.region.project(rng.random(9)))


@pytest.mark.parametrize(("s", "t", "best", "gap"), [(16, 15, -30.960775, 0.154), (16, 12, -22.968129, 0.685)])
def test_published_gmesp_figures(benchmark_matrix, s, t, best, gap):
    problem = mm.GMESP(benchmark_matrix(63)[:32, :32], s, t)
    assert mm.bound(problem, "ddfact-aug", scaling="general").value - best == pytest.approx(gap, abs=1e-3)
    result = mm.solve(problem, node_limit=2000)
    assert (result.status, result.value) == ("optimal", pytest.approx(best, abs=1e-6))


def test_remote_sampling_on_data124(benchmark_matrix):
    for s, best in ((3, 2.759187), (5, 4.373714)):
        result = mm.solve(mm.RemoteSampling(benchmark_matrix(124), s, range(100, 124)), heuristics=False)
        assert (result.status, result.value) == ("optimal", pytest.approx(best, abs=1e-6))


@pytest.mark.parametrize(
    ("kind", "bound"), [("GMESP", "auto"), ("RemoteSampling", "auto"), ("RemoteSampling", "pivot")]
)
def test_checkpoints_and_workers(kind, bound, rng, short_units, monkeypatch):
    monkeypatch.setattr(enumeration, "FEW_NODES", 0.0)
    monkeypatch.setattr(stack, "SLICE", 2e-6)
    problem = sized(kind, rng)
    best, options = ranked(problem)[0], {"bound": bound, "heuristics": False, "checkpoint": "saved"}
    stopped = mm.solve(problem, node_limit=4, **options)
    assert stopped.status == "node_limit"
    assert stopped.upper_bound >= best
    with ThreadPoolExecutor(2) as executor:
        resumed = mm.solve(problem, executor=executor, workers=2, **options)
    assert (resumed.status, resumed.value) == ("optimal", pytest.approx(best, abs=1e-6))


@KINDS
def test_a_node_too_large_for_the_pencil_gets_the_other_bound(kind, rng, monkeypatch):
    problem = mm.GMESP(field(rng, 10), 4, 3) if kind == "GMESP" else mm.RemoteSampling(field(rng, 13), 4, [0, 1, 2])
    monkeypatch.setattr(pencil, "LONGEST_STEP", saddle.step_work(8, 4, noisy=kind != "GMESP"))
    check_result(problem, mm.solve(problem, bound="pencil", heuristics=False))


def test_requests_that_cannot_be_met_are_refused(rng):
    remote, gmesp = mm.RemoteSampling(field(rng, 7), 2, [0]), mm.GMESP(field(rng, 7), 3, 2)
    for problem, name, options, words in (
        (remote, "nlp", {"diagonal": "trace"}, "scaling='general'"),
        (remote, "nlp", {"scaling": np.arange(1, 8)}, "scaling='general'"),
        (remote, "nlp", {"mask": np.eye(7)}, "masking"),
        (remote, "linx", {}, "nlp, spectral, remote, pencil"),
        (gmesp, "pencil-comp", {}, "Complementing"),
    ):
        with pytest.raises(mm.InputError, match=words):
            mm.bound(problem, name, **options)
    for problem in (remote, gmesp):
        with pytest.raises(mm.InputError, match="ertificate"):
            mm.solve(problem, bound="pencil", certificate="proof")


def test_the_command_line_takes_the_new_bounds(rng, mesp_json):
    np.save("C.npy", C := field(rng, 9))
    for flags, problem in ((["-t", 2], mm.GMESP(C, 3, 2)), (["--targets", "7,8"], mm.RemoteSampling(C, 3, [7, 8]))):
        solved = mesp_json("solve", "C.npy", "-s", 3, *flags, "--bound", "pencil")
        assert solved["value"] == pytest.approx(ranked(problem)[0])
