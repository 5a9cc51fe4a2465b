"""Bounds: valid whatever the solver did, equal across back ends, and true to the theorems."""

import numpy as np
import pytest
from families import FAMILIES, field, random_problem, wishart
from scipy.linalg import block_diag

import mespmodels as mm
from mespmodels.formulations.core import gamma
from mespmodels.formulations.core.base import Point
from mespmodels.solvers.certify import certify
from mespmodels.testing import assert_dominates, assert_valid, enumerate_subsets

SMOOTH = ["native", "admm", "ipopt", "scs", "clarabel"]
SOLVED_BY = {
    **dict.fromkeys(["linx", "ddfact", "dfact", "ddfact-aug", "dfact-aug", "ddfact-comp"], SMOOTH),
    "bqp": ["admm", "scs", "clarabel"],
    "bqp-comp": ["admm", "scs"],
    "linx+ddfact-comp": SMOOTH,
    **{name: ["native", "ipopt", "scs"] for name in ("spectral", "diagonal", "tridiagonal")},
}
FEW_ITERATIONS = {
    "native": {"max_iterations": 2},
    "admm": {"max_iterations": 3},
    "ipopt": {"max_iter": 2},
    "scs": {"max_iters": 5},
    "clarabel": {"max_iter": 2},
}


def example(constrained=True, seed=0, n=10):
    rng = np.random.default_rng(seed)
    A = rng.integers(0, 4, (2, n))
    rows = (
        {"include": [1], "exclude": [4], "A": A, "b": A[:, [1, 0, 2, 3, 5][: n // 2]].sum(axis=1) + 0.5}
        if constrained
        else {}
    )
    return mm.MESP(wishart(rng, n), n // 2, **rows)


@pytest.mark.parametrize("name", SOLVED_BY)
@pytest.mark.parametrize("constrained", [False, True])
def test_back_ends_agree(name, constrained):
    problem = example(constrained)
    found = [mm.bound(problem, name, backend=backend) for backend in SOLVED_BY[name]]
    assert [bound.backend for bound in found] == SOLVED_BY[name]
    assert np.ptp([bound.value for bound in found]) < 1e-4
    for bound in found:
        assert_valid(problem, bound)
        assert bound.converged, bound.backend
        assert bound.primal_value == pytest.approx(bound.value, abs=1e-3)
        assert not constrained or (bound.x[1], bound.x[4]) == (1, 0)


@pytest.mark.parametrize("name", ["linx", "ddfact", "dfact-aug", "bqp"])
def test_back_ends_agree_at_thirty_variables(name):
    problem = mm.MESP(field(np.random.default_rng(1), 30), 12)
    found = [mm.bound(problem, name, backend=backend) for backend in SOLVED_BY[name]]
    assert all(bound.converged for bound in found)
    assert np.ptp([bound.value for bound in found]) < 1e-4


@pytest.mark.parametrize("name", ["linx", "ddfact", "dfact", "bqp"])
def test_back_ends_find_the_scale_and_level_by_themselves(name):
    problem = example()
    for backend in SOLVED_BY[name]:
        alone = mm.bound(problem, name, backend=backend, config={"bounds": {"quick_scale": False}})
        assert alone.value == pytest.approx(mm.bound(problem, name).value, abs=1e-4), backend


@pytest.mark.parametrize(
    ("kind", "name", "backends"),
    [
        *[("GMESP", name, SMOOTH) for name in ("ddfact", "ddfact-aug", "dfact", "dfact-aug")],
        ("DOptimal", "natural", SMOOTH),
        ("DOptimal", "linx", SMOOTH),
        ("RemoteSampling", "remote", ["native", "ipopt", "scs", "clarabel"]),
    ],
)
def test_back_ends_agree_on_the_other_kinds(kind, name, backends, rng):
    options = {"A": np.arange(9), "b": 18, "include": [7]}
    problem = {
        "GMESP": lambda: mm.GMESP(wishart(rng, 9), 5, 3, **options),
        "DOptimal": lambda: mm.DOptimal(rng.standard_normal((9, 3)), 5, wishart(rng, 3, 1), **options),
        "RemoteSampling": lambda: mm.RemoteSampling(wishart(rng, 9), 4, [0, 3], **options),
    }[kind]()
    found = [mm.bound(problem, name, backend=backend) for backend in backends]
    assert np.ptp([bound.value for bound in found]) < 1e-4
    assert_valid(problem, found[0])


@pytest.mark.parametrize("name", SOLVED_BY)
def test_a_solver_stopped_early_still_gives_a_valid_bound(name):
    problem = example()
    for backend in SOLVED_BY[name]:
        assert_valid(problem, name, backend=backend, config={"solvers": {backend: FEW_ITERATIONS[backend]}})


@pytest.mark.parametrize("family", FAMILIES)
def test_bounds_are_valid_on_awkward_matrices(family):
    for seed in range(3):
        problem = random_problem(np.random.default_rng(seed), "MESP", family, largest=8)
        names = ["linx", "ddfact", "dfact", "ddfact-aug", "spectral", "diagonal", "tridiagonal", "linx+ddfact"]
        for name in names + ["ddfact-aug-comp"] * (problem.rank == problem.n):
            assert_valid(problem, name)
        assert_valid(problem, "linx", scaling="double")
        assert_valid(problem, "bqp", config={"solvers": {"admm": {"max_iterations": 100}}})


@pytest.mark.parametrize("name", ["linx", "ddfact", "ddfact-aug", "bqp"])
def test_any_point_at_all_gives_a_valid_majorant(name, rng):
    problem = example(constrained=False)
    formulation, subsets = mm.formulate(problem, name).formulation, enumerate_subsets(problem)
    for _ in range(20):
        extras = {
            "X": wishart(rng, 10) / 30,
            "slack": wishart(rng, 10) - wishart(rng, 10),
            "Theta": wishart(rng, 10) / 50,
        }
        x = rng.normal(0.5, 1, 10) * (rng.random(10) < 0.7)
        majorant = certify(formulation, Point(x, extras=extras)).majorant
        assert all(majorant.constant + majorant.scores[list(subset)].sum() >= value - 1e-9 for value, subset in subsets)


def test_infeasible_rows_give_minus_infinity():
    assert mm.bound(mm.MESP(np.eye(4), 2, A=np.ones(4), b=1), "linx").value == -np.inf


@pytest.mark.parametrize("seed", range(3))
class TestTheorems:
    def test_dfact_equals_ddfact_and_its_dual_point_is_feasible(self, seed):
        problem = example(constrained=False, seed=seed)
        primal, dual = mm.bound(problem, "ddfact"), mm.bound(problem, "dfact")
        assert mm.bound(problem, "dfact", backend="clarabel").primal_value == pytest.approx(primal.value, abs=1e-5)
        Theta, upsilon, nu, tau, F = (dual.dual[key] for key in ("Theta", "upsilon", "nu", "tau", "F"))
        np.testing.assert_allclose(np.diagonal(F @ Theta @ F.T) + upsilon - nu - tau, 0, atol=1e-8)
        objective = -np.log(np.linalg.eigvalsh(Theta)[:5]).sum() + nu.sum() + tau * 5 - 5
        assert objective == pytest.approx(primal.value, abs=1e-5)
        assert min(upsilon.min(), nu.min()) >= 0

    def test_ddfact_is_independent_of_scale_and_factor(self, seed):
        problem = example(constrained=False, seed=seed)
        plain = mm.bound(problem, "ddfact")
        assert mm.bound(problem, "ddfact", scaling=37.0).value == pytest.approx(plain.value, abs=1e-5)
        assert mm.bound(mm.MESP(37 * problem.C, 5), "ddfact").value - 5 * np.log(37) == pytest.approx(
            plain.value, abs=1e-5
        )
        values, vectors = np.linalg.eigh(problem.C)
        for F in (np.linalg.cholesky(problem.C), vectors * np.sqrt(values) @ vectors.T):
            spectrum = np.linalg.eigvalsh(F.T @ np.diag(plain.x) @ F)[::-1]
            above, level = gamma.water_level(spectrum, 5)
            assert np.log(spectrum[:above]).sum() + (5 - above) * np.log(level) == pytest.approx(plain.primal_value)

    def test_linx_is_invariant_under_complementing(self, seed):
        problem = example(seed=seed)
        assert mm.bound(problem, "linx", complement=True).value == pytest.approx(
            mm.bound(problem, "linx").value, abs=1e-5
        )

    def test_augmented_is_at_most_plain_which_is_at_most_spectral(self, seed):
        for problem in (example(False, seed), mm.GMESP(example(False, seed).C, 5, 3)):
            assert_dominates(mm.bound(problem, "ddfact-aug"), mm.bound(problem, "ddfact"))
        assert_dominates(mm.bound(example(False, seed), "ddfact"), mm.bound(example(False, seed), "spectral"))

    @pytest.mark.parametrize("name", ["linx", "bqp", "ddfact", "ddfact-aug"])
    def test_more_scaling_is_never_worse(self, seed, name):
        problem = example(seed=seed, n=8)
        kinds = ["none", "ordinary", "general", "double"][: 4 if name == "linx" else 3]
        found = [mm.bound(problem, name, scaling=kind) for kind in kinds]
        for looser, tighter in zip(found, found[1:], strict=False):  # noqa: RUF007
            assert_dominates(tighter, looser, tolerance=1e-4)
            assert_valid(problem, tighter)

    @pytest.mark.parametrize("name", ["linx", "bqp"])
    def test_bounds_are_convex_in_the_log_of_the_scale(self, seed, name):
        problem, rng = example(False, seed, n=8), np.random.default_rng(seed)
        for ends in (rng.normal(-2, 1.5, (2, 1)), rng.normal(-1, 0.5, (2, 8))):
            first, second, middle = (
                mm.bound(problem, name, scaling=np.exp(logs)).value for logs in (*ends, ends.mean(axis=0))
            )
            assert_dominates(middle, (first + second) / 2)

    def test_fixing_keeps_every_optimum(self, seed):
        picks = [*range(9), 0, 1]
        units = np.exp(np.random.default_rng(seed).normal(0, 0.7, 9))
        problem = mm.MESP((example(False, seed, n=9).C * units * units[:, None])[np.ix_(picks, picks)], 4)
        ranked, decided = enumerate_subsets(problem), 0
        for name in ("linx", "ddfact", "dfact", "bqp", "diagonal"):
            fixing = mm.bound(problem, name).fix(ranked[0][0])
            decided += len(fixing.zeros) + len(fixing.ones)
            for subset in (set(subset) for value, subset in ranked if value > ranked[0][0] - 1e-9):
                assert set(fixing.ones) <= subset
                assert not set(fixing.zeros) & subset
        assert decided

    def test_a_mix_is_at_most_each_part(self, seed):
        problem, names = example(False, seed), ["linx", "ddfact", "ddfact-comp"]
        mixed = mm.bound(problem, names)
        assert_valid(problem, mixed)
        assert mixed.parameters["weights"].sum() == pytest.approx(1)
        for name in names:
            assert_dominates(mixed, mm.bound(problem, name))


def test_a_mix_can_beat_all_its_parts():
    problem = mm.MESP(wishart(np.random.default_rng(0), 9, 30), 5)
    for names in (["ddfact", "ddfact-comp"], ["bqp", "bqp-comp"]):
        mixed = mm.bound(problem, names)
        assert_valid(problem, mixed)
        assert mixed.value < min(mm.bound(problem, name).value for name in names) - 1e-4


@pytest.mark.parametrize("name", ["linx", "ddfact", "ddfact-aug", "bqp"])
def test_masks_are_valid_and_the_search_never_loses(name, rng):
    problem = example(n=5 if name == "bqp" else 10)
    assert_valid(problem, name, mask=np.corrcoef(rng.standard_normal((problem.n, 4))))
    searched = mm.bound(problem, name, mask="auto")
    assert_valid(problem, searched)
    assert_dominates(searched, mm.bound(problem, name))


def test_masking_gains_an_amount_linear_in_n():
    gains = []
    for copies in (1, 2, 4):
        C = block_diag(*[[[1, 0.95], [0.95, 1]], [[1, 0.3], [0.3, 1]]] * copies)
        problem = mm.MESP(C, 2 * copies)
        gains.append(
            (mm.bound(problem, "linx").value - mm.bound(problem, "linx", mask=np.eye(4 * copies)).value) / copies
        )
    assert gains[0] > 0.01
    assert gains == pytest.approx([gains[0]] * 3, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": 2 * np.eye(10)}, "diagonal"),
        ({"mask": 2 * np.eye(10) - 1}, "below zero"),
        ({"mask": np.eye(3)}, "shape"),
        ({"scaling": "generl"}, "Did you mean 'general'"),
        ({"scaling": -1.0}, "positive"),
        ({"scaling": [1, 2]}, "10 of them"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(mm.InputError, match=message):
        mm.bound(example(), "linx", **options)


def test_a_singular_matrix_has_no_complement(rng):
    with pytest.raises(mm.InputError, match="rank 3 of 6"):
        mm.bound(mm.MESP(wishart(rng, 6, 3), 2), "ddfact", complement=True)
