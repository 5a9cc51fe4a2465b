"""Pyomo models: each edit is honoured or refused by name, and Pyomo's own solvers take them."""

import logging
import pickle
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from families import check_result, wishart

import mespmodels as mm


@pytest.fixture
def problem(rng):
    return mm.MESP(wishart(rng, 7), 3, A=[np.arange(7)], b=[8], exclude=[6])


def solve(m, **options):
    results = pyo.SolverFactory("mespmodels").solve(m, **options)
    pyo.assert_optimal_termination(results)
    return pyo.value(m.objective)


EDITS = {
    "objective": lambda m: m.objective.set_value(m.value + m.x[0]),
    "'objective' is no longer": lambda m: setattr(m.objective, "sense", pyo.minimize),
    "2 objectives": lambda m: m.add_component("other", pyo.Objective(expr=m.x[0])),
    "cardinality": lambda m: m.cardinality.set_value(sum(m.x.values()) == 4),
    "'cardinality'": lambda m: m.cardinality.deactivate(),
    "'cardinality' no": lambda m: m.del_component("cardinality"),
    "'value'": lambda m: m.value.setub(0),
    "relaxation": lambda m: m.relaxation.deactivate(),
    r"x\[6\]": lambda m: m.x[6].setub(1),
    r"x\[0\]": lambda m: m.x[0].fix(2),
    "'curved'": lambda m: m.add_component("curved", pyo.Constraint(expr=m.x[0] ** 2 <= 0.1)),
    "'one'": lambda m: m.add_component("one", pyo.SOSConstraint(var=m.x, sos=1)),
    "'sosno'": lambda m: m.add_component("sosno", pyo.Suffix(direction=pyo.Suffix.EXPORT)),
    r"domain of x\[1\]": lambda m: setattr(m.x[1], "domain", pyo.Set(initialize=[-1, 0.5, 2])),
    "'y' has no value": lambda m: (m.add_component("y", pyo.Var(bounds=(0, 3))), m.y.fix(5)),
    "without a value": lambda m: m.x[0].fix(None),
    "'between'": lambda m: m.add_component("between", pyo.Constraint(expr=(m.x[0], m.x[1], m.x[2]))),
    "'added'": lambda m: m.added.add(m.x[0] <= 0),
}


@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.parametrize("named", EDITS)
def test_an_edit_that_cannot_be_certified_is_refused_by_name(problem, named, algebraic):
    model = mm.formulate(problem, "linx", scaling=0.1)
    EDITS[named](model.to_pyomo(algebraic=algebraic))
    for call in (model.bound, model.to_cvxpy, lambda: mm.solve(model)):
        with pytest.raises(mm.InputError, match=named):
            call()
    assert "Not every edit is shown" in str(model)


def test_edits_in_both_forms_and_in_cvxpy_all_count(problem):
    model = mm.formulate(problem, "linx", scaling=0.1)
    grey, algebraic, cap = model.to_pyomo(), model.to_pyomo(algebraic=True), cp.Parameter(value=1.0)
    grey.x[0].fix(0)
    algebraic.limit = pyo.Param(initialize=2, mutable=True)
    model.add_constraint([algebraic.x[1] + algebraic.x[2] <= algebraic.limit, model.x[3] <= cap])
    algebraic.limit, cap.value = 1, 0.0
    rows = [np.arange(7), np.isin(range(7), [1, 2])]
    edited = mm.MESP(problem.C, 3, A=rows, b=[8, 1], exclude=[0, 3, 6])
    assert mm.solve(model).status == mm.solve(edited).status == "infeasible"
    grey.x[0].unfix()
    edited = mm.MESP(problem.C, 3, A=rows, b=[8, 1], exclude=[3, 6])
    expected = mm.bound(edited, "linx", scaling=0.1).value
    assert [solve(algebraic), solve(grey), model.bound().value] == pytest.approx([expected] * 3, abs=1e-5)
    check_result(edited, mm.solve(model, heuristics=False))


@pytest.mark.parametrize("noise", [0, 1e-9, -1e-9])
@pytest.mark.parametrize("cost", [[700, 900, 1100, 1500], [0.1, 0.2, 0.3, 0.7]])
def test_shares_fixed_with_rounding_meet_a_budget_exactly(cost, noise, rng):
    problem = mm.MESP(wishart(rng, 4), 3)
    model = mm.formulate(problem, "linx", scaling=1.0)
    m = model.to_pyomo()
    m.budget = pyo.Constraint(expr=sum(c * m.x[i] for i, c in enumerate(cost)) <= round(sum(cost[:3]), 9))
    m.product = pyo.Constraint(expr=m.x[3] * m.x[0] <= 0)
    for i, share in enumerate([1 + noise, 1 - noise, 1, noise]):
        m.x[i].fix(share, skip_validation=True)
    values = [solve(m), solve(m, options={"tol": 1e-8}), model.bound().value, mm.solve(model).value]
    assert values == pytest.approx([problem.evaluate([0, 1, 2])] * 4, abs=1e-6)
    assert all(x.fixed for x in m.x.values())
    assert m.x[3].value == noise


@pytest.mark.parametrize("curved", [False, True])
def test_edits_in_corners_count(problem, curved):
    model = mm.formulate(problem, "linx", scaling=0.1)
    m, solver = model.to_pyomo(), pyo.SolverFactory("mespmodels")
    largest = m.x[int(model.bound().x.argmax())]
    m.relaxation.cap = pyo.Constraint(expr=largest <= 0.5)
    assert model.bound().x[largest.index()] == pytest.approx(0.5, abs=1e-5)
    if curved:
        m.relaxation.ball = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= 2.9)
    solve(m)
    assert largest.value == pytest.approx(0.5, abs=1e-5)
    m.x[1].fix(1)
    m.x[1].setub(0.5)
    assert solver.solve(m).solver.termination_condition == pyo.TerminationCondition.infeasible
    m.relaxation.other = pyo.Objective(expr=m.x[0])
    with pytest.raises(mm.InputError, match="2 active objectives"):
        solver.solve(m)


def test_the_problems_own_row_can_be_dropped(problem):
    model, free = mm.formulate(problem, "spectral"), mm.MESP(problem.C, 3, exclude=[6])
    model.to_pyomo().side[1].deactivate()
    assert model.bound().value == pytest.approx(mm.bound(free, "spectral").value)
    check_result(free, mm.solve(model, heuristics=False))


@pytest.mark.parametrize("name", ["linx", "ddfact", "ddfact-comp", "nlp"])
@pytest.mark.parametrize("options", [{}, {"tol": 1e-8}], ids=["native", "ipopt"])
def test_the_solver_factory_loads_x_and_duals_that_are_slopes(problem, name, options):
    model = mm.formulate(problem, name, **({"scaling": 0.1} if name == "linx" else {}))
    m, order = model.to_pyomo(), np.argsort(model.bound().x[:6])
    m.low, m.high = pyo.Param(initialize=0.7, mutable=True), pyo.Param(initialize=0.3, mutable=True)
    m.floor = pyo.Constraint(expr=m.x[order[0]] >= m.low)
    m.cap = pyo.Constraint(expr=m.x[order[-1]] == m.high)
    value = solve(m, options=options)
    duals = [m.dual[row] for row in (m.floor, m.cap, m.side[1], m.cardinality)]
    found = model.bound()
    assert value == pytest.approx(found.value, abs=1e-5)
    assert duals[2:] == pytest.approx([found.dual["pi"][0], found.dual["tau"]], abs=2e-3)
    assert [m.dual[m.floor], m.dual[m.cap]] == pytest.approx(duals[:2], abs=2e-3)
    for limit, dual in zip((m.low, m.high), duals, strict=False):
        limit.value += 1e-3
        assert (solve(m, options=options) - value) / 1e-3 == pytest.approx(dual, abs=1e-2)
        limit.value -= 1e-3


@pytest.mark.parametrize(("name", "algebraic"), [("linx", False), ("linx", True), ("ddfact", False)])
def test_nonlinear_rows_and_another_objective_agree_with_cvxpy(problem, name, algebraic):
    model, twin = mm.formulate(problem, name), mm.formulate(problem, name)
    m, spend = model.to_pyomo(algebraic=algebraic), cp.Variable()
    m.spend = pyo.Var(initialize=1)
    m.ball = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= 1.6)
    m.cost = pyo.Constraint(expr=pyo.exp(m.x[0]) <= m.spend)
    m.objective.set_value(m.value - m.spend / 4)
    rows = [cp.sum_squares(twin.x) <= 1.6, cp.exp(twin.x[0]) <= spend]
    expected = cp.Problem(cp.Maximize(twin.objective - spend / 4), twin.constraints + rows).solve(solver="CLARABEL")
    assert solve(m) == pytest.approx(expected, abs=1e-5)
    assert [m.dual[m.ball], m.dual[m.cost]] == pytest.approx([float(np.sum(r.dual_value)) for r in rows], abs=2e-3)
    assert model.to_pyomo(algebraic=algebraic) is m


def test_another_size_is_solved_only_where_it_is_still_the_bound(problem):
    linx, ddfact = mm.formulate(problem, "linx", scaling=0.1).to_pyomo(), mm.formulate(problem, "ddfact").to_pyomo()
    for m in (linx, ddfact):
        m.cardinality.set_value(sum(m.x.values()) == 2)
    assert solve(linx) == pytest.approx(mm.bound(problem.with_size(2), "linx", scaling=0.1).value, abs=1e-5)
    with pytest.raises(mm.InputError, match="cardinality"):
        solve(ddfact)


def test_the_solver_follows_pyomos_conventions(problem):
    m, solver = mm.formulate(problem, "ddfact").to_pyomo(), pyo.SolverFactory("mespmodels")
    copy = m.clone()
    results = solver.solve(m, load_solutions=False)
    assert m.value.value is None
    m.solutions.load_from(results)
    assert m.value.value == pytest.approx(solve(copy))
    assert m.dual[m.cardinality] == pytest.approx(copy.dual[copy.cardinality])
    m.never = pyo.Constraint(expr=m.x[0] >= 2)
    assert solver.solve(m).solver.termination_condition == pyo.TerminationCondition.infeasible
    copy.x[0].domain = pyo.Binary
    with pytest.raises(mm.InputError, match="discrete"):
        solver.solve(copy)


def test_the_solver_has_ipopts_habits(problem, capfd, caplog):
    caplog.set_level(logging.DEBUG, "cyipopt")
    m, solver = mm.formulate(problem, "linx", scaling=0.1).to_pyomo(), pyo.SolverFactory("mespmodels", solver_io="nl")
    m.ipopt_zL_out, m.ipopt_zU_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    solver.set_options("max_cpu_time=60")
    stopped = solver.solve(m, options_string="max_iter=1", load_solutions=False, keepfiles=True, logfile="ipopt.log")
    assert stopped.solver.termination_condition == pyo.TerminationCondition.maxIterations
    assert pickle.loads(pickle.dumps(stopped)).solution(0).variable["value"]["Value"] < np.inf
    assert m.value.value is None
    assert "Number of Iterations....: 1" in Path("ipopt.log").read_text()
    assert (dict(solver.options), len(solver.version())) == ({"max_cpu_time": 60}, 4)

    solve(m)
    low, *_, high = sorted((m.x[i] for i in range(6)), key=pyo.value)
    high.setub(0.6)
    low.setlb(0.3)
    value = solve(m, options={"tol": "1e-9", "max_iter": 1e3}, symbolic_solver_labels=True)
    slopes = [m.ipopt_zU_out[high], m.ipopt_zL_out[low]]
    high.setub(0.601)
    low.setlb(0.301)
    assert min(map(abs, slopes)) > 0.01
    assert (solve(m) - value) / 1e-3 == pytest.approx(sum(slopes), abs=1e-2)
    assert not [record for record in caplog.records if record.name == "cyipopt"]
    assert not capfd.readouterr().out

    m.undefined = pyo.Constraint(expr=pyo.log(-1 - m.x[0]) <= 0)
    assert solver.solve(m, load_solutions=False).solver.status == pyo.SolverStatus.error
    with pytest.raises(mm.BackendError, match="Ipopt failed"):
        solver.solve(m)


@pytest.mark.parametrize("name", ["sinh", "cosh", "tanh", "asinh", "acosh", "atanh"])
def test_hyperbolic_rows_are_solved_with_their_slopes(problem, name):
    model = mm.formulate(problem, "linx", scaling=0.1)
    m, function, shift = model.to_pyomo(), getattr(pyo, name), 1.5 * (name == "acosh")
    x = m.x[int(model.bound().x.argmax())]
    m.cap = pyo.Constraint(expr=x <= 0.4)
    value, dual = solve(m), m.dual[m.cap]
    m.cap.set_value(function(shift + x / 2) <= function(shift + 0.2))
    assert solve(m) == pytest.approx(value, abs=1e-6)
    slope = (function(shift + 0.2 + 5e-7) - function(shift + 0.2)) / 1e-6
    assert dual > 0.01
    assert m.dual[m.cap] * slope == pytest.approx(dual, rel=1e-3)


@pytest.mark.parametrize("equation", [False, True])
def test_a_row_that_leaves_no_interior_has_its_slope_for_a_dual(problem, equation):
    m = mm.formulate(problem, "linx", scaling=0.1).to_pyomo()
    m.side.deactivate()
    m.limit = pyo.Param(initialize=0, mutable=True)
    m.cap = pyo.Constraint(expr=(m.limit if equation else None, m.x[0] + m.x[1], m.limit))
    m.ball = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= 2.9)
    value, dual = solve(m), m.dual[m.cap]
    m.limit = 1e-4
    assert dual == pytest.approx((solve(m) - value) / 1e-4, rel=0.02)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-8}])
@pytest.mark.parametrize("equation", [False, True])
def test_a_dual_at_a_vertex_is_the_slope_as_its_row_is_relaxed(equation, options):
    m = mm.formulate(mm.MESP(np.diag([9.0, 8, 6, 5, 4, 2, 1, 0.5]) + 0.1, 3), "linx", scaling=0.1).to_pyomo()
    m.limit = pyo.Param(initialize=0, mutable=True)
    m.cap = pyo.Constraint(expr=(m.limit if equation else None, m.x[0] + m.x[1], m.limit))
    solver = pyo.SolverFactory("mespmodels", options=options)
    solver.solve(m)
    value, dual, m.limit = m.value.value, m.dual[m.cap], 1e-3
    solver.solve(m)
    assert dual == pytest.approx((m.value.value - value) / 1e-3, rel=0.01)


@pytest.mark.parametrize("order", ["mespmodels, pyomo.opt", "pyomo.opt, mespmodels"])
def test_the_solver_is_known_to_pyomo_before_any_model(order):
    program = f"import {order}; assert 'mespmodels' in pyomo.opt.SolverFactory"
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("name", ["linx", "linx-comp", "natural", "nlp"])
def test_the_algebraic_form_is_solved_from_an_nl_file(problem, name, rng):
    if (package := find_spec("pounce")) is None:
        pytest.skip("pounce-solver is not installed")
    executable = shutil.which("pounce", path=Path(package.origin).parent / "bin")
    if name == "natural":
        problem = mm.DOptimal(rng.standard_normal((7, 3)), 4, include=[2])
    model = mm.formulate(problem, name)
    m = model.add_constraint(model.x[0] + model.x[1] <= 0.8).to_pyomo(algebraic=True)
    pyo.assert_optimal_termination(pyo.SolverFactory("asl", solver="pounce", executable=executable).solve(m))
    assert pyo.value(m.objective) == pytest.approx(model.bound().value, abs=1e-5)


def test_only_some_bounds_have_an_algebraic_form(problem):
    with pytest.raises(mm.InputError, match=r"no algebraic Pyomo form.*to_pyomo\(\)"):
        mm.formulate(problem, "ddfact").to_pyomo(algebraic=True)


def test_the_grey_box_has_the_hessian_method_only_if_it_has_hessians(problem):
    boxes = [mm.formulate(problem, name).to_pyomo().relaxation.get_external_model() for name in ("linx", "ddfact")]
    assert [hasattr(box, "evaluate_hessian_outputs") for box in boxes] == [True, False]


def test_suffixes_given_by_name_are_filled_and_the_used_model_pickles():
    model = mm.formulate(mm.MESP(np.diag([1.0, 2, 4]), 1), "ddfact")
    m = model.to_pyomo()
    solve(m, suffixes=["ipopt_zL_out"])
    assert m.x[0] in m.ipopt_zL_out
    assert solve(pickle.loads(pickle.dumps(model)).to_pyomo()) == pytest.approx(np.log(4), abs=1e-6)
    with pytest.raises(mm.InputError, match="to_pyomo"):
        solve(model)
