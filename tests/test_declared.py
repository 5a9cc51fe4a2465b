"""Bounds that are only declared in cvxpy: their certificates, their mistakes, and everywhere that they work."""

import copy
import itertools
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from families import check_result, field, optimum, random_problem, ranked_values, wishart

import mespmodels as mm
from mespmodels.formulations import registry
from mespmodels.formulations.base import Declaration, Formulation, Point
from mespmodels.formulations.plugins.lagrangian import Lagrangian
from mespmodels.formulations.plugins.terms import Terms
from mespmodels.parallel import plugins
from mespmodels.solvers.certify import certify


def linx(C, s, x, *, gamma=1.0):
    return (cp.log_det(gamma * C @ cp.diag(x) @ C + cp.diag(1 - x)) - s * np.log(gamma)) / 2


def bqp(C, s, x, *, gamma=1.0, attributes=(("symmetric", True), ("bounds", (0, 1)))):
    X = cp.Variable(C.shape, name="X", **dict(attributes))
    moments = cp.bmat([[np.ones((1, 1)), x[None, :]], [x[:, None], X]])
    objective = cp.log_det(cp.multiply(gamma * C, X) + cp.diag(1 - x)) - s * np.log(gamma)
    return objective, [cp.diag(X) == x, s * x == cp.sum(X, axis=1), moments >> 0]


@pytest.fixture(autouse=True)
def declared(monkeypatch):
    monkeypatch.setattr(registry, "_registered", registry.formulations())
    mm.relaxation("my-linx", scale="gamma")(linx)
    mm.relaxation("my-bqp")(bqp)


@pytest.fixture
def problem(rng):
    return mm.MESP(wishart(rng, 7), 3)


@pytest.mark.parametrize("backend", ["native", "admm", "scs", "clarabel", "ipopt"])
def test_five_lines_are_linx_on_every_back_end(problem, backend):
    found = mm.bound(problem, "my-linx", gamma=0.7, backend=backend)
    assert (found.value, found.converged) == (
        pytest.approx(mm.bound(problem, "linx", scaling=0.7).value, abs=1e-4),
        True,
    )
    assert found.parameters == {"gamma": 0.7}


def test_it_works_where_a_built_in_bound_does(problem):
    limited = mm.MESP(problem.C, 3, A=[np.arange(7)], b=[7])
    mask = 0.5 + 0.5 * np.eye(7)
    for posed, options in [(limited, {}), (problem, {"complement": True}), (problem, {"mask": mask, "scaling": 2})]:
        expected = mm.bound(posed, "linx", **options).value
        assert mm.bound(posed, "my-linx", **options).value == pytest.approx(expected, abs=1e-5)
    table = mm.compare(problem, ["my-linx+ddfact", "linx+ddfact"], search=True)
    assert (table.value[0], set(table.status)) == (pytest.approx(table.value[1], abs=1e-4), {"optimal"})
    assert mm.bound(problem, "my-linx", config={"bounds": {"my-linx": {"gamma": 3.0}}}).parameters["gamma"] == 3
    small = mm.MESP(problem.C[:3, :3], 1)
    assert mm.bound(small, "my-linx", mask="auto").value == pytest.approx(
        mm.bound(small, "linx", mask="auto").value, abs=1e-3
    )

    model = mm.formulate(problem, "my-linx")
    value = model.bound().value
    assert model.to_cvxpy().solve(solver="CLARABEL") == pytest.approx(value, abs=1e-5)
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert other.bound().value == pytest.approx(value, abs=1e-6)
    assert len(model.to_pyomo(algebraic=True).relaxation.cholesky) == 28
    model.to_pyomo().x[mm.solve(problem).indices[0]].fix(0)
    assert mm.solve(model).value < optimum(problem)


@pytest.mark.parametrize("seed", range(10))
def test_its_search_agrees_with_enumeration(seed):
    problem = random_problem(np.random.default_rng(seed), largest=9)
    result = mm.solve(problem, bound="my-linx", heuristics=bool(seed % 2))
    check_result(problem, result)


@pytest.mark.parametrize("adds_offset", [False, True])
def test_a_subclass_needs_only_declare(problem, adds_offset):
    @mm.register_formulation
    class Own(Formulation):
        name = "own"

        def declare(self, x):
            return Declaration(linx(self.instance.C, self.instance.s, x) + adds_offset * self.instance.offset)

    problem = mm.MESP(30 * problem.C, 3)
    assert mm.bound(problem, "own-comp").value == pytest.approx(mm.bound(problem, "linx", scaling=1).value, abs=1e-5)
    check_result(problem, mm.solve(problem, bound="own", heuristics=False))


@pytest.mark.parametrize("attributes", [bqp.__kwdefaults__["attributes"], [("symmetric", True)], [("PSD", True)]])
def test_variables_of_its_own_are_certified_from_any_point_and_duals(rng, attributes):
    problem = mm.MESP(wishart(rng, 5), 2)
    model = mm.formulate(problem, "my-bqp", attributes=attributes)
    found = model.bound("clarabel")
    assert (found.value, found.converged) == (pytest.approx(mm.bound(problem, "bqp", scaling=1).value, abs=1e-4), True)
    point = found._certified.point
    for noise in (1e-4, 1e-2, 1.0, np.nan):
        extras = {key: [a + noise * rng.standard_normal(a.shape) for a in point.extras[key]] for key in point.extras}
        majorant = certify(model.formulation, Point(point.x, -1e9, extras=extras)).majorant
        for value, subset in mm.testing.enumerate_subsets(problem):
            assert majorant.constant + majorant.scores[list(subset)].sum() >= value


def test_variables_of_its_own_in_a_mix_and_a_search(rng):
    problem = mm.MESP(field(rng, 5), 2)
    mixed = mm.bound(problem, ["my-bqp-comp", "diagonal"], backend="clarabel")
    mm.testing.assert_valid(problem, mixed)
    assert mixed.converged
    check_result(problem, mm.solve(problem, bound="my-bqp", heuristics=False))


_M = np.random.default_rng(3).random((4, 4))
_P = _M @ _M.T + np.eye(4)
READ_INTO_TERMS = [
    lambda x: cp.log_det(_M @ cp.diag(x) @ _M.T * 3 + _P) / 2 - _M[0] @ x,
    lambda x: cp.log_det((_P @ cp.diag(_M @ x + 1) @ _P).T - cp.diag(x) / 2),
    lambda x: cp.log_det(sum(x[i] * np.outer(_M[i], _M[i]) for i in range(4)) + cp.diag(2 - x[::-1])),
    lambda x: cp.log_det(_M @ cp.multiply(x[:, None], _M.T) + np.eye(4)) + 2 * cp.log_det(cp.diag(x[:2] + 1)),
    lambda x: cp.log_det(cp.bmat([[_P, x[:, None]], [x[None, :], np.full((1, 1), 9)]])),
    lambda x: _M[1] @ cp.log(_M @ x + 1) + cp.sum(cp.entr(cp.hstack([x, 1 - x]))) + cp.log1p(cp.sum(x)),
    lambda x: cp.sum(cp.sqrt(x) - cp.square(x - 0.5) - cp.exp(x @ _M) / 2 - cp.inv_pos(x + 1)) + cp.cumsum(x)[2],
    lambda x: cp.trace(_M @ cp.diag(x)) - cp.sum(cp.sum(cp.power(cp.vstack([x, 2 * x]), 3), axis=0)[1:]),
]
OTHERS = [
    lambda x: cp.log(cp.sum(cp.sqrt(x + 0.1))) + cp.geo_mean(x + 0.1) - cp.log_sum_exp(_M @ x),
    lambda x: cp.lambda_min(_M @ cp.diag(x) @ _M.T) + cp.min(x) - cp.norm(_M @ x - 1) - cp.sum_largest(x, 2),
    lambda x: -cp.quad_form(x, _P) - cp.sum(cp.max(cp.vstack([x, _M @ x]), axis=0)) - cp.tr_inv(_P + cp.diag(x)),
    lambda x: cp.minimum(cp.log_det(_P + cp.diag(x)), 3 + x[0]) - cp.sum(cp.kron(_M[:2, :3], cp.diag(x))),
]


@pytest.mark.parametrize("function", READ_INTO_TERMS + OTHERS)
def test_a_reading_has_cvxpys_values_and_planes_above_them(rng, function):
    x = cp.Variable(4)
    objective, points, values = function(x), rng.random((8, 4)), []
    for x.value in points:
        values.append(float(objective.value))
    terms = Terms.of(objective, x)
    assert (terms is not None) == (function in READ_INTO_TERMS)
    for reading in filter(None, (terms, Lagrangian(Declaration(objective), x))):
        tangent = reading.tangent(points[0], 0.0)
        heights = tangent.majorant.constant + points @ tangent.majorant.scores
        assert (heights >= values).all()
        assert (tangent.value, heights[0]) == pytest.approx((values[0], values[0]), abs=1e-8)
        moved = [reading.tangent(points[0] + step, 0.0) for step in 1e-6 * np.eye(4)]
        assert [(t.value - tangent.value) / 1e-6 for t in moved] == pytest.approx(tangent.majorant.scores, abs=1e-3)
        if reading is terms:
            bends = [(t.majorant.scores - tangent.majorant.scores) / 1e-6 for t in moved]
            assert terms.hessian(points[0]) == pytest.approx(np.array(bends), abs=1e-3, rel=1e-3)


def test_a_wrong_derivative_of_cvxpys_is_not_trusted(problem, monkeypatch):
    right = type(cp.log_sum_exp(cp.Variable(2)))._grad
    monkeypatch.setattr(cp.log_sum_exp, "_grad", lambda self, values: [g * 1.1 for g in right(self, values)])
    mm.relaxation("own")(lambda C, s, x: linx(C, s, x) + 9 - cp.log_sum_exp(x))
    with pytest.raises(mm.InputError, match="no valid derivative of its atom log_sum_exp"):
        mm.bound(problem, "own")
    mm.relaxation("own")(lambda C, s, x: (9 - cp.log_sum_exp(y := cp.Variable(len(C))), [y == x]))
    with pytest.raises(mm.InputError, match="no valid derivative of its atom log_sum_exp"):
        mm.formulate(problem, "own")


def test_a_bound_that_stands_in_is_not_passed_off_as_the_declared_one():
    problem = mm.MESP(field(np.random.default_rng(0), 4), 2)
    mm.relaxation("own")(lambda C, s, x: cp.log_det(cp.diag(x - 2)))
    with pytest.warns(RuntimeWarning, match="own had no tangent"):
        check_result(problem, mm.solve(problem, bound="own", heuristics=False))
    mm.relaxation("own")(lambda C, s, x: 9 + cp.geo_mean(cp.Variable(2, bounds=[0, 0])))
    found = mm.bound(problem, "own")
    assert (found.value, found.converged) == (pytest.approx(mm.bound(problem, "diagonal").value), False)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_scale_is_found_far_from_its_default(problem, unit):
    found = mm.bound(mm.MESP(unit * problem.C, 3), "my-linx")
    expected = mm.bound(problem, "linx").value + 3 * np.log(unit)
    assert (found.value, found.converged) == (pytest.approx(expected, abs=1e-4), True)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda C, s, x: -linx(C, s, x), "not concave"),
        (lambda C, s, x: x @ x, "not concave"),
        (lambda C, s, x: cp.log(x), r"shape \(7,\), and is not a scalar"),
        (lambda C, s, x: None, "returned None"),
        (lambda C, s, x: cp.Minimize(cp.sum(x)), "returned a Minimize"),
        (lambda C, s, x: C[99], "it raised"),
        (lambda C, s, x: cp.sum(x) + np.log(-1.0), "not finite|NaN"),
        (lambda C, s, x: (cp.sum(x), [cp.square(x[0]) >= 1]), "constraint number 0"),
        (lambda C, s, x: (cp.sum(x), [True]), "constraints is a bool"),
        (lambda C, s, x: ((t := cp.Variable(name="t")), [t <= linx(C, s, x)]), "variable t has no bounds"),
        (lambda C, s, x: cp.sum(x) - cp.Variable(name="b", boolean=True), "variable b is boolean"),
        (lambda C, s, x: cp.sum(x) * cp.Parameter(), "Parameter without a value"),
        (
            lambda C, s, x: -cp.norm_inf(x) - cp.perspective(cp.square(x[0]), cp.Variable(bounds=[0, 1], nonneg=True)),
            "deriv",
        ),
    ],
)
def test_a_mistake_points_at_the_function(problem, function, words):
    mm.relaxation("own")(function)
    with pytest.raises(mm.InputError, match=rf"'own' \(<lambda>, at line \d+ of test_declared.py\).*({words})"):
        mm.formulate(problem, "own")


def test_what_cannot_be_honoured_is_refused(problem):
    for call, words in [
        (lambda: mm.relaxation(linx), "needs a name"),
        (lambda: mm.relaxation("a+b"), "cannot name a bound"),
        (lambda: mm.relaxation("linx")(linx), "exists"),
        (lambda: mm.relaxation("own", scale="beta")(linx), "no keyword 'beta'"),
        (lambda: mm.relaxation("own")(lambda C, x: 0), "first three"),
        (lambda: mm.relaxation("own")(lambda C, s, x, mask=1: 0), "library's own"),
        (lambda: mm.bound(problem, "my-linx", gamma=-1), "positive number"),
        (lambda: mm.bound(problem, "my-linx", gamma=1, scaling=2), "Leave one out"),
        (lambda: mm.bound(problem, "my-bqp", scaling="ordinary"), "names no scale"),
        (lambda: mm.solve(problem, bound="my-linx", certificate="proof"), "certificate"),
        (lambda: mm.formulate(problem, "my-bqp").to_pyomo(), "no Pyomo form"),
    ]:
        with pytest.raises(mm.InputError, match=words):
            call()
    mm.relaxation("my-linx")(linx)  # as when a notebook's cell is run again
    assert mm.bound(problem, "my-linx").parameters == {"gamma": 1.0}


@pytest.mark.parametrize(
    "function",
    [
        lambda C, s, x, gamma=1.0: linx(C, s, x) - 1e-3,
        lambda C, s, x, gamma=1.0: linx(C, s, x, gamma=gamma) - s * np.log(gamma) / 2,
        lambda C, s, x, gamma=1.0: linx(C, s, x) - 0.1 * (len(C) < 7),
        lambda C, s, x, gamma=1.0: linx(C, s, x) + cp.sum(cp.log(x)),
        lambda C, s, x, gamma=1.0: 99 + cp.log_det(cp.diag(0.9 - x)),
        lambda C, s, x, gamma=1.0: (linx(C, s, x) - 1e-2, [x <= 1]),
        lambda C, s, x, gamma=1.0: (linx(C, s, x), [x <= 0.9]),
    ],
)
def test_a_false_relaxation_is_caught_before_the_search(problem, function):
    mm.relaxation("own", scale="gamma")(function)
    for call in (lambda: mm.solve(problem, bound="own"), lambda: mm.fix(problem, -9, ["linx", "own"])):
        with pytest.raises(mm.InputError, match=r"<lambda>.*not a valid bound"):
            call()


def test_a_keyword_for_each_variable_is_cut_down_at_nodes(problem):
    def shifted(C, s, x, *, d=None):
        return linx(C / np.sqrt(np.outer(d, d)), s, x) + np.log(d) @ x

    d = np.diag(problem.C)
    mm.relaxation("own")(shifted)
    with pytest.raises(mm.InputError, match="per_variable"):
        mm.solve(mm.formulate(problem, "own", d=d))
    mm.relaxation("own", per_variable=["d"])(shifted)
    result = mm.solve(mm.formulate(problem, "own", d=d), heuristics=False)
    check_result(problem, result)
    assert not result.notes
    mm.relaxation("own", per_variable=["d"], replace=True)(lambda C, s, x, d=d: shifted(C, s, x, d=d))
    by_default = mm.solve(problem, bound="own", heuristics=False)
    assert (by_default.nodes, by_default.upper_bound) == (result.nodes, result.upper_bound)


def test_it_travels_to_a_process_that_never_defined_it(problem, monkeypatch):
    lock = threading.Lock()
    mm.relaxation("own")(lambda C, s, x: linx(C, s, x) + 1)
    mm.relaxation("stays")(lambda C, s, x: linx(C, s, x) + lock.locked())
    with ThreadPoolExecutor(1) as executor:
        assert mm.compare(problem, ["stays"], executor=executor).error.isna().all()
    expected, packed = mm.bound(problem, "own").value, plugins.packed_with_plugins(problem)
    registry.forget("own")
    monkeypatch.setattr(plugins, "_STARTED", None)
    assert mm.bound(pickle.loads(packed), "own").value == pytest.approx(expected)
    assert "stays" not in registry.formulations()


@pytest.mark.parametrize("name", ["ddfact", "dfact-aug"])
def test_the_factor_sets_the_dual_point_and_not_the_bound(problem, rng, name):
    plain = mm.bound(problem, name)
    wide = np.linalg.cholesky(problem.C) @ np.linalg.qr(rng.standard_normal((9, 7)))[0].T
    for factor in ("cholesky", "spectral", "sqrt", wide):
        found = mm.bound(problem, name, factor=factor, backend="native" if isinstance(factor, str) else "scs")
        G, Theta = found.dual["F"], found.dual["Theta"]
        assert found.value == pytest.approx(plain.value, abs=1e-4)
        assert pytest.approx(problem.C - found.parameters["kappa"] * np.eye(7)) == G @ G.T
        assert np.diag(G @ Theta @ G.T) == pytest.approx(found.majorant.scores, abs=1e-3)
    assert name != "ddfact" or (wide == G).all()
    check_result(problem, mm.solve(mm.formulate(problem, name, factor=wide), heuristics=False))
    for wrong in (2 * wide, wide.T, "qr"):
        with pytest.raises(mm.InputError, match="sqrt"):
            mm.bound(problem, name, factor=wrong)


def test_a_given_point_has_a_feasible_dual_point(problem, rng):
    model, x = mm.formulate(problem, "ddfact"), rng.random(7)
    found = model.bound_at(x)
    F, Theta, tau, nu, upsilon = (found.dual[key] for key in ("F", "Theta", "tau", "nu", "upsilon"))
    assert np.diag(F @ Theta @ F.T) + upsilon - nu == pytest.approx(tau)
    assert found.value == pytest.approx(-np.log(np.linalg.eigvalsh(Theta)[:3]).sum() + nu.sum() + 3 * tau - 3)
    assert ((found.x == x).all(), found.converged, model.bound_at(model.bound().x).converged) == (True, False, True)
    for name, wrong in [("ddfact", x + 1), ("ddfact", np.zeros(7)), ("ddfact", x[1:]), ("bqp", x)]:
        with pytest.raises(mm.InputError):
            mm.formulate(problem, name).bound_at(wrong)


def test_repeated_fixing_keeps_every_good_subset_and_fixes_more():
    problem = mm.MESP(wishart(np.random.default_rng(1), 10), 5)
    value, best = mm.testing.enumerate_subsets(problem)[0]
    assert set(mm.bound(problem, "linx").fix(value).ones) < set(mm.fix(problem, value, "linx").ones) == set(best)
    for seed, kind in itertools.product(range(3), ("MESP", "GMESP", "DOptimal")):
        problem = random_problem(np.random.default_rng(seed), kind, constrained=kind == "DOptimal", largest=9)
        if not (scored := mm.testing.enumerate_subsets(problem)[:2]):
            continue
        name, least = "natural" if kind == "DOptimal" else "ddfact", scored[-1][0]
        repeated = mm.fix(problem, least, name)
        assert all(set(repeated.ones) <= set(subset) and set(subset).isdisjoint(repeated.zeros) for _, subset in scored)
        with pytest.raises(mm.InputError, match="no subset is worth"):
            mm.fix(problem, ranked_values(problem)[0] + 50, name)


@pytest.mark.parametrize(
    ("function", "exactly"),
    [
        (
            lambda x: -cp.sum(cp.multiply(cp.upper_tri(_P), cp.upper_tri(cp.outer(x, np.ones(4))))),
            lambda x: -np.triu(_P, 1).sum(axis=1) @ x,
        ),
        (lambda x: cp.sum(cp.minimum(cp.vstack([x, x[::-1]]), x)), lambda x: (x + np.minimum(x, x[::-1])).sum()),
        (lambda x: -cp.sum_largest(cp.hstack([x, x[:2]]), 2.5), lambda x: -np.sort([*x, *x[:2]])[3:] @ [0.5, 1, 1]),
    ],
)
def test_planes_hold_where_cvxpy_errs_in_a_shape_a_broadcast_or_a_tie(rng, function, exactly):
    x, corners = cp.Variable(4), np.array(list(itertools.product([0.0, 1.0], repeat=4)))
    objective = function(x)
    for reading in filter(None, (Terms.of(objective, x), Lagrangian(Declaration(objective), x))):
        for point in (rng.random(4), np.full(4, 0.5), *corners[1::3]):
            majorant = reading.tangent(point, 0.0).majorant
            assert (majorant.constant + corners @ majorant.scores >= list(map(exactly, corners))).all()
            assert majorant.constant + point @ majorant.scores == pytest.approx(exactly(point), abs=1e-4)


def test_implied_bounds_hold_where_cvxpy_errs_in_a_shape():
    x, y = cp.Variable(4), cp.Variable((6, 1))
    lower, upper = Lagrangian(Declaration(cp.sum(y), [y == cp.upper_tri(_P + cp.outer(x, np.ones(4)))]), x).box[y.id]
    least = _P[np.triu_indices(4, 1)]
    assert (lower.ravel(), upper.ravel()) == (pytest.approx(least, abs=1e-6), pytest.approx(least + 1, abs=1e-6))
