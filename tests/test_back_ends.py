"""What is promised of back ends and plug-ins: `converged`, failures, options, time limits and error messages."""

from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
from families import check_result, wishart

import mespmodels as mm
from mespmodels.formulations import registry
from mespmodels.formulations.base import ClosedForm, Declaration, Formulation, Point
from mespmodels.formulations.linx import Linx
from mespmodels.formulations.majorant import Majorant, Tangent
from mespmodels.solvers import dispatch
from mespmodels.solvers.base import Backend, Request, Session
from mespmodels.solvers.conic import backend as conic


@pytest.fixture
def problem(rng):
    return mm.MESP(wishart(rng, 8), 4)


@pytest.fixture(autouse=True)
def private_registries(monkeypatch):
    monkeypatch.setattr(dispatch, "_registered", dispatch.backends())
    monkeypatch.setattr(registry, "_registered", registry.formulations())


def back_end(solve, needs=("smooth",)):
    mm.register_backend(type("Own", (Backend,), {"name": "own", "needs": needs, "solve": solve}), replace=True)
    return "own"


def test_scs_at_its_iteration_cap_is_not_converged():
    points = np.random.default_rng(1).random((14, 2))
    problem = mm.MESP(np.exp(-((points[:, None] - points) ** 2).sum(axis=2)) + 1e-6 * np.eye(14), 9)
    native, scs = (mm.bound(problem, "ddfact", backend=name) for name in ("native", "scs"))
    assert (native.value, native.converged) == (pytest.approx(-23.5920, abs=1e-4), True)
    assert scs.converged == (scs.value < native.value + 1e-4)


@pytest.mark.parametrize("name", ["linx", "ddfact", "bqp"])
def test_converged_comes_from_the_certificate(problem, name):
    scaling = {} if name == "ddfact" else {"scaling": 0.1}
    best = mm.bound(problem, name, **scaling)
    points = {False: Point(np.full(8, 0.5), best.value), True: best._certified.point}
    for expected, point in points.items():
        lying = Point(point.x, point.value, extras=point.extras, converged=not expected)
        own = back_end(lambda *_, lying=lying: lying, ("conic",))
        assert mm.bound(problem, name, backend=own, **scaling).converged == expected
    for solver, options in {"scs": {"eps_abs": 0.1, "eps_rel": 0.1}, "admm": {"max_iterations": 5}}.items():
        loose = mm.bound(problem, name, backend=solver, config={"solvers": {solver: options}}, **scaling)
        assert not loose.converged or loose.value < best.value + 1e-4


def test_an_optimum_outside_the_rows_is_not_converged(problem):
    x = mm.bound(problem, "ddfact").x
    capped = mm.MESP(problem.C, 4, exclude=[], A=[np.eye(8)[x.argmax()]], b=[0])
    assert not mm.bound(capped, "ddfact", backend=back_end(lambda *_: Point(x))).converged


def test_a_stray_ipopt_file_changes_nothing_unless_it_is_named(problem):
    Path("ipopt.opt").write_text("max_iter 1\n")
    assert mm.bound(problem, "linx", backend="ipopt").converged
    named = {"solvers": {"ipopt": {"option_file_name": "ipopt.opt"}}}
    assert not mm.bound(problem, "linx", backend="ipopt", config=named).converged


@pytest.mark.parametrize(
    ("backend", "options"),
    [
        ("clarabel", {"max_iter": 2, "chordal_decomposition_enable": False}),
        ("scs", {"max_iters": 3e1}),
        ("ipopt", {"max_iter": np.int64(1), "max_cpu_time": 60}),
        ("native", {"tolerance": 1}),
    ],
)
def test_options_last_for_one_call(problem, backend, options):
    model, right = mm.formulate(problem, "linx"), mm.bound(problem, "linx").value
    exported = model.to_cvxpy()
    assert model.bound(backend, config={"solvers": {backend: options}}).value > right + 1e-5
    assert exported.solve(solver="CLARABEL") == pytest.approx(right, abs=1e-5)
    assert model.bound("clarabel").value == pytest.approx(right, abs=1e-5)
    assert model.bound(backend).value == pytest.approx(right, abs=1e-5)


def test_options_reach_the_back_end_that_finds_the_scale_for_another(problem, monkeypatch):
    admm, seen = dispatch.lookup("admm"), []
    solve = admm.solve
    monkeypatch.setattr(admm, "solve", lambda model, request: seen.append(request.options) or solve(model, request))
    mm.bound(problem, "bqp", backend="scs", config={"solvers": {"admm": {"max_iterations": 20}}})
    assert {options.get("max_iterations") for options in seen} == {20}


BAD_OPTIONS = {
    "scs": {"alpha": 3.0, "eps_abs": -1, "eps_rel": np.nan, "max_iters": 2.5, "linear_solver": "none", "verbose": "no"},
    "clarabel": {"max_iter": -1, "direct_solve_method": "none", "tol_feas": -1, "time_limit": "soon", "typo": 1},
    "ipopt": {"tol": 0, "max_iter": 1.5, "mu_strategy": "none", "typo": 1, "print_level": [1]},
    "admm": {"tolerance": "low", "penalty": 0, "adaptive": 1, "typo": 1},
}


@pytest.mark.parametrize(("backend", "key"), [(name, key) for name, bad in BAD_OPTIONS.items() for key in bad])
def test_a_bad_option_is_named_and_nothing_is_printed(problem, backend, key, capfd):
    config = {"solvers": {backend: {key: BAD_OPTIONS[backend][key]}}}
    with pytest.raises(mm.InputError, match=key):
        mm.bound(problem, "linx", backend=backend, scaling=1.0, config=config)
    assert capfd.readouterr() == ("", "")


def test_ipopts_hard_failures_are_reported(problem):
    with pytest.raises(mm.InputError, match="Ipopt refused"):
        mm.bound(problem, "linx", backend="ipopt", config={"solvers": {"ipopt": {"linear_solver": "custom"}}})

    @mm.register_formulation
    class Nowhere(Formulation):
        name = "nowhere"

        def tangent(self, x):
            return Tangent.outside(len(x))

    with pytest.raises(mm.BackendError, match=r"ipopt failed on nowhere: .*status -13"):
        mm.bound(problem, "nowhere", backend="ipopt")


def test_advice_on_other_cvxpy_solvers_is_true(problem):
    for name in ("gurobi", "cvxopt", "ecos", "highs"):
        with pytest.raises(mm.BackendError, match="cones") as refusal:
            mm.bound(problem, "linx", backend=name)
        assert "pip install" not in str(refusal.value)
    assert "cvxpy[" not in conic.Conic("SDPA").install
    mm.register_backend(conic.Conic("SCS"), replace=True)  # by the route that any other solver takes
    assert mm.bound(problem, "linx", backend="scs").value == pytest.approx(mm.bound(problem, "linx").value, abs=1e-2)
    with pytest.warns(RuntimeWarning, match="scs is not told of the time limit"):
        mm.solve(problem, bound="linx", backend="scs", time_limit=60, node_limit=1)


@pytest.mark.parametrize(("name", "n"), [("clarabel", 70), ("scs", 150)])
def test_a_conic_solve_that_could_not_be_stopped_in_time_is_not_started(name, n, rng, monkeypatch):
    monkeypatch.setattr(conic.Conic, "_solve_once", lambda *_: pytest.fail("it was started"))
    with pytest.warns(RuntimeWarning, match="cannot be stopped within the time that is left"):
        result = mm.solve(mm.MESP(wishart(rng, n), n // 2), bound="linx", backend=name, time_limit=2, node_limit=1)
    assert result.value <= result.upper_bound < np.inf


@pytest.mark.parametrize(("name", "option"), [("scs", "time_limit_secs"), ("clarabel", "time_limit")])
def test_a_solver_gets_the_time_that_is_left_after_compiling(problem, name, option, monkeypatch):
    solver = type(SOLVER_MAP_CONIC[name.upper()])
    compile_, solve, left, given = cp.Problem.get_problem_data, solver.solve_via_data, [9.0], []
    monkeypatch.setattr(cp.Problem, "get_problem_data", lambda *a, **k: left.append(4.0) or compile_(*a, **k))
    monkeypatch.setattr(solver, "solve_via_data", lambda *a: given.append(a[4][option]) or solve(*a))
    request = Request(seconds_left=lambda: left[-1])
    dispatch.lookup(name).solve(mm.formulate(problem, "linx").formulation, request)
    assert given == [pytest.approx(4, abs=0.01)]
    for own, expected in ((100, 4), (3, 3)):
        request = Request(options={option: own}, seconds_left=lambda: 4.0)
        dispatch.lookup(name).solve(mm.formulate(problem, "linx").formulation, request)
        assert given[-1] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("backend", ["scs", "clarabel", "ipopt", "admm"])
@pytest.mark.parametrize("name", ["linx", "linx-comp", "natural"])
def test_a_node_is_solved_from_its_start_to_what_the_search_needs(name, backend, rng, monkeypatch):
    monkeypatch.setattr(cp.Problem, "get_problem_data", lambda *_, **__: pytest.fail("cvxpy compiled a node"))
    C, rows = wishart(rng, 8), {"A": [np.arange(8)], "b": [10], "include": [1]}
    problem = mm.DOptimal(C[:, :3], 4, **rows) if name == "natural" else mm.MESP(C, 4, **rows)
    model = mm.formulate(problem, name)
    best, formulation = model.bound().value, model.formulation
    node = Request(Point(formulation.start()), 1e-5, session=Session())
    exact, rough, closed = (
        dispatch.Dispatcher(formulation, backend).solve(replace(node, cutoff=cutoff))
        for cutoff in (-np.inf, best - 1, best + 0.5)
    )
    assert exact.value == pytest.approx(best, abs=1e-4)
    assert best - 1e-6 < rough.value < best + 0.11
    assert best - 1e-6 < closed.value <= best + 0.5
    assert max(rough.point.iterations, closed.point.iterations) <= exact.point.iterations


@pytest.mark.parametrize("backend", ["scs", "clarabel", "ipopt", "admm"])
def test_a_search_under_rows_needs_no_stand_in(backend, rng):
    problem = mm.MESP(wishart(rng, 8), 4, A=[np.arange(8), -(np.arange(8) ** 2)], b=[12, -55])
    result = mm.solve(problem, bound="linx", backend=backend, heuristics=False)
    check_result(problem, result)
    assert not result.notes


def test_admm_takes_a_penalty_and_reports_its_residuals(problem):
    def solved(name="linx", **options):
        return mm.bound(problem, name, backend="admm", scaling=0.1, config={"solvers": {"admm": options}})

    best = mm.bound(problem, "linx", scaling=0.1)
    plain, adapted = solved(penalty=30, accelerated=False), solved(penalty=30, accelerated=False, adaptive=True)
    assert [plain.value, adapted.value] == pytest.approx([best.value] * 2, abs=1e-4)
    assert set(plain.residuals["penalty"]) == {30}
    assert adapted.residuals["penalty"].iloc[0] == 30 > adapted.residuals["penalty"].iloc[-1]
    assert len(solved(penalty=30).residuals) < len(plain.residuals)
    table = plain.residuals
    assert table.index.tolist() == list(range(1, len(table) + 1))
    assert (table["primal_residual"].diff().iloc[1:] < 1e-12).all()  # as Douglas-Rachford's must be
    assert table["dual_residual"].iloc[-1] < table["dual_residual"].iloc[1] / 100
    assert table["bound"].iloc[-1] == pytest.approx(plain.value)
    assert len(solved("bqp-comp", max_iterations=7).residuals) == 7
    with pytest.raises(mm.InputError, match="backend='admm'"):
        best.residuals  # noqa: B018


def test_other_programs_variables_are_left_alone(problem, monkeypatch, recwarn):
    for name in ("MESP_HOME", "MESP_ROOT", "MESP_PATH", "MESP_VERSION", "MESP_DEBUG"):
        monkeypatch.setenv(name, "/opt/mesp")
    assert mm.solve(problem).status == "optimal"
    assert not recwarn
    for slip, meant in {"TIMELIMIT": "TIME_LIMIT", "WORKER": "WORKERS", "BACKEND_LYNX": "BACKEND_LINX"}.items():
        with monkeypatch.context() as patch:
            patch.setenv(f"MESP_{slip}", "0")
            with pytest.warns(RuntimeWarning, match=f"Did you mean MESP_{meant}"):
                assert mm.solve(problem).status == "optimal"


def test_a_back_end_for_ddfact_reaches_its_other_forms(problem):
    config = mm.Config.load({"backends": {"ddfact": "admm", "dfact": "scs"}})
    names = ("ddfact-aug", "ddfact-aug-comp", "dfact-aug", "linx")
    assert [config.method((name,)).backend for name in names] == ["admm", "admm", "scs", "auto"]
    assert mm.bound(problem, "dfact-aug", config={"backends": {"ddfact": "admm"}}).backend == "admm"


def flat(self, x):
    return Tangent.at(x, 99.0 + x[0], np.eye(len(x))[0], 0.0)


@pytest.mark.parametrize(
    ("base", "methods", "message"),
    [
        (Formulation, {"tangent": lambda self, x: (1.0, x)}, r"tangent\(\) returned a tuple.*Tangent.at"),
        (Formulation, {"tangent": lambda self, x: Tangent(1.0, Majorant.flat(1.0, 3))}, r"shape \(3,\).*8 numbers"),
        (Formulation, {"tangent": lambda self, x: self.typo}, r"tangent\(\) raised AttributeError"),
        (Formulation, {"tangent": flat, "hessian": lambda self, x: x}, r"hessian\(\).*shape \(8, 8\)"),
        (Formulation, {"tangent": flat, "declare": lambda self, x: cp.sum(x)}, r"declare\(\).*Declaration\("),
        (Formulation, {"tangent": flat, "declare": lambda self, x: Declaration(cp.norm(x))}, "not concave"),
        (Formulation, {"tangent": flat, "__init__": lambda self, instance: None}, r"super\(\).__init__"),
        (Formulation, {}, "must define tangent"),
        (ClosedForm, {"compute": lambda self: 3.0}, r"compute\(\) returned a float.*Majorant\("),
        (ClosedForm, {}, r"compute\(\) raised NotImplementedError"),
    ],
)
def test_a_plug_ins_mistake_is_reported_as_its_own(problem, base, methods, message):
    mm.register_formulation(type("Mine", (base,), {"name": "mine", **methods}))
    for backend in ["scs"] if "declare" in methods else ["native"] if "hessian" in methods else ["native", "auto"]:
        with pytest.raises(mm.MespError, match=f"^The plug-in bound 'mine'.*{message}"):
            mm.bound(problem, "mine", backend=backend)


def test_a_plug_in_back_end_must_return_a_point(problem):
    with pytest.raises(mm.BackendError, match=r"plug-in back end 'own'.*ndarray.*Point\(x\)"):
        mm.bound(problem, "linx", backend=back_end(lambda *_: np.ones(8)))


def test_plug_ins_can_call_and_override_what_algorithms_add(problem):
    calls = []

    @mm.register_formulation
    class Shifted(Linx):
        name = "shifted"

        def __init__(self, instance, *, shift=0.0):
            super().__init__(instance)
            self.offset += shift

        def hessian(self, x):
            calls.append("hessian")
            return super().hessian(x)

        def declare(self, x):
            calls.append("declare")
            return super().declare(x)

    def through_cvxpy(self, formulation, request):
        x, model = formulation.start(), formulation.conic_model()
        assert formulation.hessian(x).shape == formulation.split(x).base.shape == (8, 8)
        assert len(formulation.pyomo_model().x) == 8
        model.problem.solve(solver="CLARABEL")
        return Point(model.read_x())

    expected = mm.bound(problem, "linx").value + 1
    for backend in ("native", "admm", back_end(through_cvxpy, ("conic",))):
        assert mm.bound(problem, "shifted", backend=backend, shift=1).value == pytest.approx(expected, abs=1e-4)
    assert set(calls) == {"hessian", "declare"}
    check_result(problem, mm.solve(mm.formulate(problem, "shifted", shift=0.1), heuristics=False))


def test_a_closed_form_can_keep_to_the_native_back_end(problem):
    @mm.register_formulation
    class Padded(ClosedForm):
        name, offers = "padded", classmethod(lambda cls: frozenset({"linear"}))

        def __init__(self, instance, *, width=0):
            super().__init__(instance)
            self.width = width

        def compute(self):
            plain = self.instance.quick_majorant()
            return Majorant(plain.constant + self.width, plain.scores)

    constrained = mm.MESP(problem.C, 4, A=[np.arange(8)], b=[9])
    found = mm.bound(constrained, "padded", width=2)
    assert (found.value, found.converged) == (pytest.approx(mm.bound(constrained, "diagonal").value + 2), True)
    with pytest.raises(mm.BackendError, match="Back ends that can: native"):
        mm.bound(problem, "padded", backend="ipopt")
    with pytest.raises(mm.InputError, match=r"no cvxpy form. Use bound\(\)"):
        mm.formulate(problem, "padded").to_cvxpy()
