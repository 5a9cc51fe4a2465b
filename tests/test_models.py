"""The modelling layer: real objects, added constraints, dispatch, config, plug-ins and comparison."""

import copy
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import ROOT
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from families import check_result, wishart
from saboteurs import FAULTS, Saboteur

import mespmodels as mm
from mespmodels import testing
from mespmodels.formulations import registry
from mespmodels.formulations.core.base import ClosedForm
from mespmodels.formulations.core.majorant import Majorant
from mespmodels.solvers import dispatch
from mespmodels.solvers.base import Request
from mespmodels.tuning import scaling


@pytest.fixture
def problem(rng):
    return mm.MESP(wishart(rng, 9), 4)


@pytest.fixture(autouse=True)
def private_registries(monkeypatch):
    monkeypatch.setattr(dispatch, "_registered", dispatch.backends())
    monkeypatch.setattr(registry, "_registered", registry.formulations())


@pytest.mark.parametrize(
    "name", ["linx", "bqp", "ddfact", "dfact", "ddfact-aug", "ddfact-comp", "linx+ddfact", "diagonal"]
)
def test_the_cvxpy_model_is_the_bound_and_is_what_gets_solved(problem, name):
    model = mm.formulate(problem, name)
    conic = model.to_cvxpy()
    assert isinstance(conic, cp.Problem)
    assert conic.is_dpp()
    assert ("Theta" if name == "dfact" else "x") in conic.var_dict
    assert conic.solve(solver="CLARABEL") == pytest.approx(mm.bound(problem, name).value, abs=1e-4)
    model.bound("scs")
    assert model.to_cvxpy() is conic
    assert conic.solver_stats.solver_name == ("CLARABEL" if "fact" in name else "SCS")
    assert name in str(model)
    assert "n = 9" in str(model)
    assert "$$" in model._repr_html_()


def test_a_scale_search_builds_one_problem(problem):
    model = mm.formulate(problem, "linx", config={"bounds": {"quick_scale": False}})
    conic, start = model.formulation.conic_model().problem, model.formulation.log_scale.copy()
    model.bound("scs")
    assert model.formulation.conic_model().problem is conic
    assert model.formulation.log_scale != start


@pytest.mark.parametrize("name", ["linx", "ddfact", "ddfact-comp"])
@pytest.mark.parametrize("syntax", ["cvxpy", "pyomo", "component", "both"])
def test_an_added_constraint_gives_the_constrained_bound(problem, name, syntax):
    i, j, k = mm.solve(problem).indices[:3]
    rows = np.zeros((1, 9))
    rows[0, [i, j]] = 1, 2
    constrained, model = mm.MESP(problem.C, 4, A=rows, b=[1], exclude=[k]), mm.formulate(problem, name)
    if syntax != "cvxpy":
        pyomo = model.to_pyomo()
        assert isinstance(pyomo, pyo.ConcreteModel)
    if syntax in ("cvxpy", "both"):
        model.add_constraint(model.x[i] + 2 * model.x[j] <= 1).add_constraint(model.x[k] == 0)
    elif syntax == "pyomo":
        model.add_constraint(1 >= pyomo.x[i] + 2 * pyomo.x[j]).add_constraint(pyomo.x[k] == 0)  # noqa: SIM300
    else:
        pyomo.mine = pyo.Constraint(expr=pyomo.x[i] + 2 * pyomo.x[j] <= 1)
        pyomo.x[k].fix(0)
    for backend in ("native", "scs", "ipopt"):
        found = model.bound(backend)
        assert found.value == pytest.approx(mm.bound(constrained, name).value, abs=1e-4)
        testing.assert_valid(constrained, found)
    loaded = model.x.value if syntax == "cvxpy" else [variable.value for variable in pyomo.x.values()]
    assert loaded == pytest.approx(found.x, abs=1e-7)


def test_only_linear_constraints_on_x_can_be_added(problem):
    model = mm.formulate(problem, "linx")
    x = model.to_pyomo().x
    for constraint in (cp.sum_squares(model.x) <= 1, cp.Variable(9) >= 0, x[0] * x[1] <= 0, True):
        with pytest.raises(mm.InputError, match="linear"):
            model.add_constraint(constraint)
    assert model.bound().value == pytest.approx(mm.bound(problem, "linx").value, abs=1e-5)


def test_auto_says_why_and_falls_back(problem):
    assert "fastest" in mm.bound(problem, "linx").reason
    mm.register_backend(Saboteur("raise", cost=-1))
    found = mm.bound(problem, "linx")
    assert found.backend == "native"
    assert "saboteur failed" in found.reason
    with pytest.raises(mm.BackendError, match="saboteur failed"):
        mm.bound(problem, "linx", backend="saboteur")


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_back_end_cannot_cause_a_wrong_answer(problem, fault, recwarn):
    mm.register_backend(Saboteur(fault))
    result = mm.solve(problem, bound="linx", backend="saboteur", heuristics=False)
    check_result(problem, result)
    assert bool(result.notes) == (fault not in ("wrong", "zero")) == bool(recwarn)


@pytest.mark.parametrize("name", ["linx", "ddfact", "dfact", "dfact-aug", "ddfact-comp", "linx+ddfact"])
@pytest.mark.parametrize("options", [{}, {"scaling": "general"}, {"mask": "auto"}])
def test_a_point_of_zeros_still_gives_a_valid_bound(problem, name, options):
    mm.register_backend(Saboteur("zero"))
    assert mm.solve(problem).value <= mm.bound(problem, name, backend="saboteur", **options).value < np.inf


def test_a_scale_search_cut_short_is_not_called_converged(problem, monkeypatch):
    finished = mm.bound(problem, "linx", scaling="general")
    monkeypatch.setattr(scaling, "MOST_SOLVES", 1)
    stopped = mm.bound(problem, "linx", scaling="general")
    assert (finished.converged, stopped.converged) == (True, False)
    assert stopped.value > finished.value


def test_a_named_back_end_is_refused_with_a_remedy(problem, monkeypatch):
    with pytest.raises(mm.BackendError, match=r"Back ends that can: admm"):
        mm.bound(problem, "bqp", backend="native")
    with pytest.raises(mm.BackendError, match="cones"):
        mm.bound(problem, "linx", backend="osqp")
    with pytest.raises(mm.BackendError, match=r"pip install 'cvxpy\[MOSEK\]'"):
        mm.bound(problem, "linx", backend="mosek")
    with pytest.raises(mm.BackendError, match=r"GB.*native"):
        mm.bound(mm.MESP(np.eye(600), 5), "linx", backend="clarabel")
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    with pytest.raises(mm.BackendError, match="pip install cyipopt"):
        mm.solve(problem, backend="ipopt")


def test_arguments_beat_the_environment_which_beats_the_file(problem, monkeypatch):
    def backend(**options):
        return mm.bound(problem, "linx", **options).backend

    Path("pyproject.toml").write_text('[tool.mespmodels.backends]\nlinx = "admm"\n')
    assert (backend(), mm.bound(problem, "ddfact").backend) == ("admm", "native")
    Path("mesp.toml").write_text('version = 1\n[backends]\nlinx = "scs"\n[search]\nnode_limit = 0\n')
    assert (backend(), mm.solve(problem).status, mm.solve(problem, node_limit=99).status) == (
        "scs",
        "node_limit",
        "optimal",
    )
    monkeypatch.setenv("MESP_BACKEND", "ipopt")
    monkeypatch.setenv("MESP_NODE_LIMIT", "500")
    assert (backend(), mm.solve(problem).status) == ("ipopt", "optimal")
    assert backend(config={"backends": {"linx": "clarabel"}}) == "clarabel"
    assert backend(config="mesp.toml", backend="native") == "native"


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"serch": {}}, "Did you mean 'search'"),
        ({"time_limit": 3}, "Did you mean 'search.time_limit'"),
        ({"search": {"timelimit": 3}}, "Did you mean 'time_limit'"),
        ({"backends": {"lynx": "scs"}}, "Did you mean 'linx'"),
        ({"backends": {"linx": "scss"}}, "Did you mean 'scs'"),
        ({"search": {"gap": "small"}}, "search.gap must be a number"),
        ({"solvers": {"native": {"max_iteration": 3}}}, "Did you mean 'max_iterations'"),
        ({"backends": {"linx": "scs"}, "solvers": {"scs": {"nonsense": 1}}}, "refused its options"),
        ({"version": 2}, "Upgrade"),
        ("absent.toml", "Cannot read"),
    ],
)
def test_config_mistakes_are_named(problem, config, message):
    with pytest.raises(mm.InputError, match=message):
        mm.bound(problem, "linx", config=config)


def test_the_stored_config_still_opens():
    config = mm.Config.load(ROOT / "tests" / "stored" / "config-1.toml")
    assert (config.get("search", "time_limit"), config.method(("bqp",)).backend) == (30, "scs")
    assert config.method(("linx",)).options == {"scs": {"eps_abs": 1e-7}}


def test_a_formulation_registered_by_a_call_works_everywhere(problem):
    @mm.register_formulation
    class Variances(ClosedForm):
        name = "variances"

        def compute(self):
            return self.instance.quick_majorant()

    testing.assert_valid(problem, "variances")
    assert mm.compare(problem, ["variances+linx"])["error"].isna().all()
    check_result(problem, mm.solve(problem, bound="variances", heuristics=False))
    with pytest.raises(mm.InputError, match="exists"):
        mm.register_formulation(type("Other", (Variances,), {}))


@pytest.mark.parametrize("size", [8, 20], ids=["enumerated", "solved"])
def test_assert_valid_finds_a_bound_that_is_false_only_at_nodes(size, rng):
    @mm.register_formulation
    class Forgetful(ClosedForm):
        name = "forgetful"

        def compute(self):
            return Majorant(0.0, np.log(self.instance.padded.diagonal()))

    problem = mm.MESP(100 * wishart(rng, size), size // 2)
    testing.assert_valid(problem, mm.bound(problem, "forgetful"))
    with pytest.raises(AssertionError, match=r"At the node with \[\d.* in and .*offset"):
        testing.assert_valid(problem, "forgetful")


def test_a_model_is_searched_on_its_own_bound(rng):
    model = mm.formulate(mm.MESP(wishart(rng, 20), 8), "linx")
    result = mm.solve(model, node_limit=1, fixing=False)
    assert result.upper_bound == pytest.approx(model.bound().value, abs=1e-3)
    assert result.upper_bound > mm.bound(model.problem, "linx", scaling="double").value + 1e-2


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy, pickled])
@pytest.mark.parametrize("name", ["linx", "bqp-comp", "dfact", "diagonal+ddfact"])
def test_a_used_model_is_copied_with_its_edits_and_goes_its_own_way(name, copied):
    problem = mm.MESP(np.diag([4.0, 3.0, 2.0, 1.0]) + 0.5, 2)
    model = mm.formulate(problem, name, **({} if "fact" in name else {"scaling": 0.5}))
    model.add_constraint(model.x[0] <= cp.Parameter(value=0.9))
    if name == "bqp-comp":
        model.add_constraint(model.X[0, 3] <= 0)
    if name == "linx":
        model.to_pyomo(algebraic=True).x[3].setlb(0.1)
        pyo.SolverFactory("mespmodels").solve(model.to_pyomo())
    model.to_cvxpy().solve(solver="CLARABEL")
    before = model.bound("clarabel")
    twin = copied(model)
    assert twin.bound("clarabel").value == pytest.approx(before.value, abs=1e-5)
    with pytest.raises(mm.InputError, match="this model's x"):
        twin.add_constraint(model.x[1] <= 0.5)
    tighter = twin.add_constraint(twin.x[0] + twin.x[1] <= 1).bound("clarabel").value
    assert twin.to_cvxpy().solve(solver="CLARABEL") == pytest.approx(tighter, abs=1e-4)
    assert tighter < before.value - 1e-2
    if name == "linx":
        pyo.SolverFactory("mespmodels").solve(m := twin.to_pyomo())
        assert m.value.value == pytest.approx(tighter, abs=1e-5)
    assert model.bound("clarabel").value == pytest.approx(before.value, abs=1e-5)
    assert (copied(before).fix(0), copied(before).dual["tau"]) == (before.fix(0), before.dual["tau"])


def test_a_pickled_model_takes_no_id_that_cvxpy_gives_out_again(problem, monkeypatch):
    model = mm.formulate(problem, "linx", scaling=0.1)
    expected, saved = model.add_constraint(model.x[0] <= 0.1).bound("scs").value, pickle.dumps(model)
    monkeypatch.setattr(ID_COUNTER, "count", model.x.id - 1)  # as in another process
    twin = pickle.loads(saved)
    assert twin.x.id not in [cp.Variable().id for _ in range(5)]
    assert twin.bound("scs").value == pytest.approx(expected, abs=1e-5)


def test_what_back_ends_are_given_can_be_pickled():
    solver = pickled(pyo.SolverFactory("mespmodels", options={"tol": 1e-6}))
    assert (pickled(Request()).seconds_left(), solver.options.tol) == (np.inf, 1e-6)
    assert [backend.name for backend in pickled(dispatch.backends()).values()] == list(dispatch.backends())


def test_an_installed_plugin_works_on_the_command_line(problem, tmp_path):
    source = shutil.copytree(ROOT / "examples" / "plugin", tmp_path / "source")
    install = ["pip", "install", "--quiet", "--no-deps", "--no-build-isolation", "--target", "site", source]
    subprocess.run([sys.executable, "-m", *install], check=True, capture_output=True)
    np.save("C.npy", problem.C)

    def mesp(*arguments):
        command, environment = ([sys.executable, "-m", "mespmodels", *arguments], os.environ | {"PYTHONPATH": "site"})
        return subprocess.run(command, check=True, capture_output=True, text=True, env=environment).stdout

    chosen = "C.npy", "-s", "4", "--bound", "trace", "--backend", "slsqp"
    assert "slsqp" in mesp("backends")
    assert "certified" in mesp("bound", *chosen)
    assert "trace  slsqp" in mesp("compare", *chosen)
    assert f"{mm.solve(problem).value:.6f}" in mesp("solve", *chosen, "--no-heuristics")


def test_one_failing_cell_does_not_lose_the_table(problem):
    table = mm.compare(problem, ["linx", "bqp"], ["native", "admm"], s=range(3, 6))
    failed = table[table["error"].notna()]
    assert (len(table), set(failed["bound"]), set(failed["backend"])) == (12, {"bqp"}, {"native"})
    solved = table.drop(failed.index)
    assert (solved["gap"] == solved["value"] - solved["best"]).all()
    assert (solved["gap"] > -1e-9).all()
    assert solved["fixed"].between(0, 9).all()


def test_the_stored_baseline_is_matched():
    network = mm.datasets.example_network()
    table = mm.compare(mm.MESP(network.values[:20, :20], 5), ["linx", "ddfact", "ddfact-aug", "spectral"], s=[5, 12])
    testing.assert_matches_baseline(table, ROOT / "tests" / "stored" / "baseline-1.csv")


def test_the_assertions_fail_when_they_should(problem):
    table, found = mm.compare(problem, ["linx", "ddfact"]), mm.bound(problem, "linx")
    testing.assert_matches_baseline(table, "baseline.csv", update=True)
    for failing in (
        lambda: testing.assert_valid(problem, mm.solve(problem).value - 1e-6),
        lambda: testing.assert_valid(problem, np.nan),
        lambda: testing.assert_dominates(found, found.value - 1e-3),
        lambda: testing.assert_matches_baseline(table.assign(value=table["value"] + 1e-3), "baseline.csv"),
        lambda: testing.assert_matches_baseline(table[:1], "baseline.csv"),
        lambda: testing.assert_matches_baseline(table, "absent.csv"),
    ):
        with pytest.raises(AssertionError):
            failing()
