"""Exported cvxpy models are the relaxation under any edit, and what is added to a model is honoured."""

import importlib
import itertools
import pkgutil

import cvxpy as cp
import numpy as np
import pytest
from families import check_result, wishart

import mespmodels as mm
from mespmodels.formulations.core.base import Point
from mespmodels.formulations.export import cvxpy_rows
from mespmodels.solvers.certify import certify
from mespmodels.testing import assert_valid, enumerate_subsets

MESP_BOUNDS = "linx bqp bqp-comp ddfact ddfact-aug ddfact-comp nlp linx+ddfact-aug".split()


@pytest.fixture
def problem(rng):
    units = np.exp(rng.normal(0, 0.8, 7))
    return mm.MESP(wishart(rng, 7) * units * units[:, None], 3)


def solved(model, *further):
    return cp.Problem(cp.Maximize(model.objective), [*model.constraints, *further]).solve(solver="CLARABEL")


@pytest.mark.parametrize("name", MESP_BOUNDS)
def test_an_export_is_exact_at_a_subset_and_has_no_parameters(problem, name):
    model, worst = mm.formulate(problem, name), enumerate_subsets(problem)[-1]
    assert not model.to_cvxpy().parameters()
    assert solved(model, model.x == np.isin(range(7), worst[1])) == pytest.approx(worst[0], abs=2e-4)


@pytest.mark.parametrize("kind", ["MESP", "GMESP", "singular", "DOptimal", "RemoteSampling"])
def test_an_export_under_a_convex_constraint_is_that_relaxation(kind, rng):
    C = wishart(rng, 7)
    problem, name = {
        "MESP": lambda: (mm.MESP(C, 3), "ddfact-aug"),
        "GMESP": lambda: (mm.GMESP(C, 4, 2), "ddfact-aug"),
        "singular": lambda: (mm.MESP(wishart(rng, 7, 3), 3), "ddfact"),
        "DOptimal": lambda: (mm.DOptimal(C[:, :2], 3), "natural"),
        "RemoteSampling": lambda: (mm.RemoteSampling(C, 3, [0]), "remote"),
    }[kind]()
    model = mm.formulate(problem, name)
    away = model.formulation.region.project(-model.bound().x)
    value = solved(model, cp.norm(model.x - away) <= 0.3)
    assert value == pytest.approx(model.formulation.tangent(np.clip(model.x.value, 0, 1)).value, abs=1e-4)
    assert value < model.bound().value - 1e-2


def test_ddfact_at_the_smallest_variances_of_data124(benchmark_matrix):
    C = benchmark_matrix(124)[:14, :14]
    model = mm.formulate(mm.MESP(C, 5), "ddfact")
    assert solved(model, model.x[np.argsort(np.diagonal(C))[:5]] == 1) == pytest.approx(6.4342, abs=1e-3)


@pytest.mark.parametrize("name", ["dfact", "dfact-aug"])
def test_dfact_has_the_textbooks_theta(problem, name):
    dual, found = mm.formulate(problem, name).to_cvxpy(), mm.bound(problem, name)
    assert dual.solve(solver="CLARABEL") == pytest.approx(found.value, abs=1e-4)
    Theta, upsilon, nu, tau = (dual.var_dict[key].value for key in ("Theta", "upsilon", "nu", "tau"))
    F, least = found.dual["F"], np.linalg.eigvalsh(Theta)[:3]
    np.testing.assert_allclose(np.diagonal(F @ Theta @ F.T) + upsilon - nu - tau, 0, atol=1e-6)
    textbook = (found.parameters["kappa"] * least - np.log(least)).sum() + nu.sum() + 3 * tau - 3
    assert textbook == pytest.approx(found.value, abs=1e-4)


def test_dfact_refuses_what_would_not_reach_it(problem):
    model = mm.formulate(problem, "dfact")
    dual = model.to_cvxpy()
    for refused in (
        lambda: cp.Problem(dual.objective, [*dual.constraints, model.x[0] == 0]).solve(solver="SCS"),
        lambda: mm.formulate(problem, "dfact", x=cp.Variable(7)),
        model.to_pyomo,
    ):
        with pytest.raises(mm.InputError, match="ddfact"):
            refused()


@pytest.mark.parametrize("name", ["linx", "ddfact", "dfact", "dfact-comp", "bqp"])
def test_a_parameter_stays_live_and_its_dual_is_the_slope(problem, name):
    best, cap, weight = mm.solve(problem).indices[0], cp.Parameter(), cp.Parameter(value=1.0)
    scaling = {"scaling": 0.1} if name in ("linx", "bqp") else {}
    model = mm.formulate(problem, name, **scaling)
    row = weight * model.x[best] <= cap
    model.add_constraint([row])
    with pytest.raises(mm.InputError, match="no value"):
        model.bound()
    cap.value = 0.9
    exported, values = model.to_cvxpy(), []
    for cap.value, weight.value in ((0.25, 1), (0.35, 1), (0.6, 2), (0.3, 1)):
        values.append(model.bound().value)
    assert values[2] == pytest.approx(values[3], abs=1e-4)
    assert row.dual_value == pytest.approx((values[1] - values[0]) / 0.1, rel=0.02)
    assert exported.solve(solver="CLARABEL") == pytest.approx(values[3], abs=1e-4)


def test_duals_have_cvxpys_signs_and_shapes(problem):
    model, ranked = mm.formulate(problem, "linx", scaling=0.1), np.argsort(np.diagonal(problem.C))
    x = model.x
    rows = [x[ranked[0]] == 0.4, x[ranked[1:3]] >= 0.3, cp.reshape(x[ranked[3:]], (2, 2), order="C") <= 0.55]
    model.add_constraint(row for row in rows).bound()
    ours = [row.dual_value for row in rows]
    assert x.value == pytest.approx(model.bound().x)
    model.to_cvxpy().solve(solver="CLARABEL")
    for row, dual in zip(rows, ours, strict=True):
        assert np.shape(dual) == row.shape
        assert np.abs(dual).max() > 0.01
        np.testing.assert_allclose(dual, row.dual_value, atol=2e-3)


def square(x):
    return cp.reshape(x[:4], (2, 2), order="F")


# By the module of cvxpy.atoms.affine that has the atom.
AFFINE_ATOMS = {
    "add_expr": lambda x: x[:3] + x[4:] + 0.1,
    "binary_operators": lambda x: cp.multiply([1, -2], np.arange(14).reshape(2, 7) @ x) / 3,
    "bmat": lambda x: cp.bmat([[square(x), np.ones((2, 1))]]),
    "broadcast_to": lambda x: cp.broadcast_to(x[:2], (3, 2)),
    "concatenate": lambda x: cp.concatenate([square(x), square(x[3:])], axis=1),
    "conj": cp.conj,
    "conv": lambda x: cp.convolve([1, 2], x),
    "cumsum": lambda x: cp.hstack([cp.cumsum(x[2:]), cp.cumsum(square(x), axis=1)[1]]) - 1e15,
    "diag": lambda x: cp.diag(x[:2], k=1) + cp.diag(square(x))[1],
    "diff": lambda x: cp.diff(x, 2),
    "einsum": lambda x: cp.einsum("ij,jk->ki", square(x), np.array([[1, 2], [3, 5]])),
    "hstack": lambda x: cp.hstack([x[5], x[:2]]),
    "imag": lambda x: cp.imag((1 + 2j) * x),
    "index": lambda x: x[::-2] + x[[0, 0, 5, 1]] + x[np.arange(7) > 2],
    "kron": lambda x: cp.kron(np.array([[1, 2]]), square(x)) + cp.kron(square(x), np.array([[3, 5]])),
    "partial_trace": lambda x: cp.partial_trace(cp.diag(x[:4]), (2, 2), 1),
    "partial_transpose": lambda x: cp.partial_transpose(cp.outer(x[:4], np.arange(4)), (2, 2), 1),
    "promote": lambda x: x[0] + np.arange(3),
    "real": lambda x: cp.real((1 + 2j) * x),
    "reshape": lambda x: cp.reshape(x[1:], (2, 3), order="C"),
    "squeeze": lambda x: cp.squeeze(cp.reshape(x, (1, 7), order="C")),
    "stack": lambda x: cp.stack([square(x), square(x[3:])], axis=1),
    "sum": lambda x: cp.sum(square(x), axis=0) + cp.mean(x),
    "trace": lambda x: cp.trace(square(x)),
    "transpose": lambda x: square(x).T,
    "unary_operators": lambda x: -x,
    "upper_tri": lambda x: cp.upper_tri(cp.vec_to_upper_tri(x[:6]) * 2),
    "vec": lambda x: cp.vec(square(x), order="C"),
    "vstack": lambda x: cp.vstack([x[:2], x[5:]]),
    "wraps": lambda x: cp.psd_wrap(square(x)),
}
ATOM_MODULES = {m.name for m in pkgutil.iter_modules(importlib.import_module("cvxpy.atoms.affine").__path__)}


@pytest.mark.parametrize("atom", sorted(ATOM_MODULES - {"affine_atom"}))
def test_every_affine_atom_is_read_as_cvxpy_evaluates_it(problem, atom, rng):
    if atom not in AFFINE_ATOMS:
        pytest.skip("this cvxpy has a new atom; add an example of it")
    model = mm.formulate(problem, "diagonal")
    expression = AFFINE_ATOMS[atom](model.x)
    edited = model.add_constraint(expression <= 0).as_search()[0]
    assert model.x.value is None
    model.x.value = rng.normal(size=7)
    expected = np.ravel(expression.value, order="F")
    np.testing.assert_allclose(edited.A @ model.x.value - edited.b, expected, rtol=1e-14, atol=1e-12)
    if atom == "cumsum":
        assert np.array_equal(edited.A.toarray()[:5, 2:], np.tri(5))


def test_rows_that_cvxpy_evaluates_otherwise_are_never_used(problem, monkeypatch):
    model, compiled = mm.formulate(problem, "bqp"), cvxpy_rows._compiled
    monkeypatch.setattr(cvxpy_rows, "_compiled", lambda *arguments: 2 * compiled(*arguments))
    edited, recipe, _ = model.add_constraint([model.x[1] <= 0.5, cp.cumsum(model.X[0])[2] <= model.x[4]]).as_search()
    assert (edited.A.toarray().tolist(), edited.b.tolist()) == ([[0, 1, 0, 0, 0, 0, 0]], [0.5])
    assert {j: a for j, a in enumerate(recipe.cuts.rows.toarray()[0]) if a} == {5: -1, 9: 1, 10: 1, 11: 1}
    monkeypatch.setattr(type(cp.cumsum(model.x)), "numeric", lambda self, values: np.abs(values[0]))
    with pytest.raises(mm.InputError, match=r"No linear rows agree.*cumsum"):
        model.add_constraint(cp.cumsum(model.x) <= 1)


def test_a_list_is_added_whole_or_not_at_all(problem):
    model = mm.formulate(problem, "ddfact")
    for bad, message in ((cp.norm(model.x) <= 1, "linear"), (model.x[0] <= np.inf, "finite"), ("x <= 1", "linear")):
        with pytest.raises(mm.InputError, match=message):
            model.add_constraint([model.x[mm.solve(problem).indices[0]] == 0, bad])
    assert model.bound().value == mm.bound(problem, "ddfact").value


def test_bounds_on_the_users_own_variable_join_a_larger_problem(problem):
    x, cost = cp.Variable(7), np.arange(7) / 3
    models = [mm.formulate(problem, name, x=x) for name in ("linx", "ddfact")]
    lowest = cp.minimum(*(model.objective for model in models))
    value = cp.Problem(cp.Maximize(lowest - cost @ x), models[0].constraints + models[1].constraints).solve("CLARABEL")
    at_x = min(model.formulation.tangent(np.clip(x.value, 0, 1)).value for model in models)
    assert value == pytest.approx(at_x - cost @ x.value, abs=1e-4)
    assert value >= max(worth - cost[list(subset)].sum() for worth, subset in enumerate_subsets(problem)) - 1e-6


def test_the_users_variable_is_checked_and_its_bounds_count(problem):
    for x in (cp.Variable(6), np.zeros(7), cp.Variable(7, nonpos=True), cp.square(cp.Variable(7))):
        with pytest.raises(mm.InputError, match=r"cvxpy.Variable\(7\)"):
            mm.formulate(problem, "linx", x=x)
    assert mm.formulate(problem, "ddfact", x=cp.Variable(7, bounds=[0, 0.5])).bound().x.max() < 0.5001
    sliced = mm.formulate(problem, "ddfact", x=cp.Variable(9)[2:])
    assert solved(sliced) == pytest.approx(sliced.bound().value, abs=1e-4)


def test_an_objective_fits_constraints_that_are_taken_later(problem):
    model = mm.formulate(problem, "ddfact")
    objective = model.objective
    model.add_constraint(model.x[mm.solve(problem).indices[0]] <= 0.2)
    value = cp.Problem(cp.Maximize(objective), model.constraints).solve(solver="CLARABEL")
    assert value == pytest.approx(model.bound().value, abs=1e-4)


@pytest.mark.parametrize("name", ["bqp", "bqp-comp"])
def test_valid_cuts_tighten_bqp(name):
    problem = mm.MESP(wishart(np.random.default_rng(0), 7), 3)
    model = mm.formulate(problem, name, scaling=0.2 if name == "bqp" else 4.0)
    plain, x, X = model.bound().value, model.x, model.X
    i, j, k = np.array(list(itertools.permutations(range(7), 3))).T
    cuts = [X >= 0, X[i, j] + X[i, k] - X[j, k] <= x[i], x[i] + x[j] + x[k] - X[i, j] - X[i, k] - X[j, k] <= 1]
    found = model.add_constraint(cuts).bound()
    assert_valid(problem, found)
    assert found.converged
    assert found.value < plain - 1e-3
    assert max(cut.dual_value.max() for cut in cuts) > 0
    assert model.to_cvxpy().solve(solver="CLARABEL") == pytest.approx(found.value, abs=1e-4)
    with pytest.raises(mm.InputError, match="no matrix X"):
        mm.formulate(problem, "linx").X  # noqa: B018


@pytest.mark.parametrize("name", ["bqp", "bqp-comp"])
def test_a_cut_that_removes_subsets_is_a_constraint(problem, name, rng):
    i, j = mm.solve(problem).indices[:2]
    model = mm.formulate(problem, name, scaling=0.1 if name == "bqp" else 4.0)
    model.add_constraint(model.X[i, j] + 0.5 * model.x[i] <= 1)
    apart = mm.MESP(problem.C, 3, constraints=mm.constraints.at_most(1, [i, j]))
    assert_valid(apart, model.bound())
    for _ in range(10):
        extras = {"X": wishart(rng, 7) / 900, "slack": wishart(rng, 7), "cut_prices": rng.normal(1, 3, 1)}
        majorant = certify(model.formulation, Point(rng.random(7), extras=extras)).majorant
        assert all(majorant.constant + majorant.scores[list(S)].sum() >= v for v, S in enumerate_subsets(apart))
    check_result(apart, mm.solve(model, heuristics=name == "bqp", checkpoint="saved"))
    with pytest.raises(mm.InputError, match="other data"):
        mm.solve(problem, checkpoint="saved")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("linx", {}),
        ("dfact", {}),
        ("linx", {"scaling": np.linspace(0.2, 0.5, 7)}),
        ("ddfact", {"complement": True, "mask": 0.3 * np.eye(7) + 0.7}),
        ("spectral", {"mask": "auto"}),
        ("ddfact-aug", {"kappa": 0.01}),
        ("nlp", {"diagonal": np.arange(1, 8)}),
        ("spectral-partition", {"blocks": [[0, 5, 6], [1, 3]]}),
    ],
)
def test_a_model_is_searched_with_its_rows_and_options(problem, name, options):
    i, j = mm.solve(problem).indices[:2]
    model = mm.formulate(problem, name, **options)
    result = mm.solve(model.add_constraint(model.x[i] + model.x[j] <= 1), heuristics=False)
    check_result(mm.MESP(problem.C, 3, constraints=mm.constraints.at_most(1, [i, j])), result)
    assert not result.problem.is_feasible(mm.solve(problem).indices)
    assert mm.solve(model.add_constraint(cp.sum(model.x) <= 2)).status == "infeasible"


def test_a_search_refuses_what_it_would_ignore(problem):
    with pytest.raises(mm.InputError, match="own bound"):
        mm.solve(mm.formulate(problem, "linx"), bound="ddfact")
    with pytest.raises(mm.InputError, match="certificate"):
        mm.solve(mm.formulate(problem, "linx", scaling=2.0), certificate="proof")
    model = mm.formulate(problem, "linx")
    result = mm.solve(model.add_constraint(model.x[0] == 1), certificate="proof")
    assert mm.verify(result.problem, "proof")


def test_printing_shows_the_values_in_use(problem):
    assert "gamma = 0.25" in str(mm.formulate(problem, "linx", scaling=0.25))
    assert "kappa = 0.01" in mm.formulate(problem, "ddfact-aug", kappa=0.01)._repr_html_()
    model = mm.formulate(problem, "linx")
    assert "will start" in str(model)
    assert f"gamma = {model.bound().parameters['gamma']:.6g}" in str(model)
    assert "will start" not in str(model)


def test_cuts_stay_with_the_problem_that_a_model_states():
    plain = problem = mm.MESP(np.diag([1.0, 2, 4, 9]), 2)
    for i in (2, 1):
        model = mm.formulate(problem, "bqp", scaling=1.0)
        problem = model.add_constraint(model.X[i, 3] <= 0).as_search()[0]
    assert mm.solve(problem).indices == (0, 3)
    mm.solve(plain, certificate="proof")
    for ignoring in (lambda: mm.verify(problem, "proof"), lambda: mm.reductions.complement(problem)):
        with pytest.raises(mm.InputError, match="cuts on X"):
            ignoring()


def test_an_expression_for_x_does_not_pass_for_a_constraint():
    model = mm.formulate(mm.MESP(np.diag([1.0, 2, 4]), 1), "diagonal", x=cp.multiply([1, 1, 0], cp.Variable(3)))
    with pytest.raises(mm.InputError, match="x is an expression"):
        model.add_constraint(model.x[0] <= 0)
    with pytest.warns(RuntimeWarning, match="all subsets"):
        mm.solve(model)
