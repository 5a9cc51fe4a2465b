"""Designs as statisticians state them: formulas, runs already made, and the run sheet."""

import itertools
import json
import pickle

import numpy as np
import pandas as pd
import pytest

import mespmodels as mm
from mespmodels import constraints

SOILS = pd.DataFrame(
    itertools.product(["clay", "loam", "sand"], [10, 20, 30], [1, 2]), columns=["soil", "dose", "depth"]
)
LINE = np.array([[1.0, -1], [1, 0], [1, 1]])


def model(formula, frame=SOILS, s=12, **options):
    return mm.DOptimal.from_formula(formula, frame, s, **options)


def test_a_formula_gives_the_model_matrix_with_treatment_coding():
    problem = model("soil + dose + dose:depth + I(dose**2)")
    columns = dict(zip(problem.terms, problem.design.T, strict=True))
    expected = {
        "Intercept": np.ones(18),
        "soil[T.loam]": SOILS.soil == "loam",
        "soil[T.sand]": SOILS.soil == "sand",
        "dose": SOILS.dose,
        "I(dose ** 2)": SOILS.dose**2,
        "dose:depth": SOILS.dose * SOILS.depth,
    }
    assert columns.keys() == expected.keys()
    assert all(np.array_equal(columns[term], expected[term]) for term in expected)


@pytest.mark.parametrize(
    ("formula", "parameters"),
    [
        ("~ .", 5),
        ("growth ~ dose", 2),
        ("dose - 1", 1),
        ("(soil + dose + depth)**2", 10),
        ("quad(soil, dose)", 7),
        ("C(dose) + C(soil, contr.sum)", 5),
        ("C(soil, contr.treatment(base='sand'))", 3),
        ("C(soil, Helmert) + poly(dose, degree=2)", 5),
        ("np.log(dose) + sqrt(depth) + I(1 / dose)", 4),
        ("I(soil == 'clay') + {dose * 1e-3} + cos(pi * depth)", 4),
    ],
)
def test_arithmetic_and_contrasts_are_allowed(formula, parameters):
    assert len(model(formula).terms) == parameters


def test_factors_may_have_any_name_and_powers_do_not_overflow():
    frame = pd.DataFrame(itertools.product([0, 1, 2], [0, 1], np.uint8([100, 200])), columns=["C", "flow rate", "I"])
    problem = model("C(C) + `flow rate` + I(I**2)", frame, 6)
    assert problem.terms == ("Intercept", "C(C)[T.1]", "C(C)[T.2]", "flow rate", "I(I ** 2)")
    assert problem.design[:, -1].max() == 40_000


@pytest.mark.parametrize(
    "term",
    [
        "open('made', 'w')",
        "np.save('made', dose)",
        "I(__import__('os').mkdir('made'))",
        "I(dose.to_csv('made'))",
        "C(soil, levels=[open('made', 'w')])",
        "{[open('made', 'w') for _ in dose]}",
        "I((lambda: dose)())",
        "I(dose[0])",
        "I(dose + 9**9**9)",
    ],
)
def test_nothing_else_is_run(term, tmp_path):
    with pytest.raises(mm.InputError, match=r"not allowed|too large"):
        model(f"dose + {term}")
    assert not list(tmp_path.iterdir())


def test_a_program_may_add_its_own_functions():
    assert model("half(dose)", functions={"half": lambda x: x / 2}).design[:, 1].max() == 15


@pytest.mark.parametrize(
    ("formula", "frame", "message"),
    [
        ("dose + I(depth**2) + depth", SOILS, r"depth is aliased with Intercept, I\(depth \*\* 2\)"),
        ("soil * C(dose)", SOILS.iloc[:-2], r"soil\[T.sand\]:C\(dose\)\[T.30\] is zero throughout"),
        ("doze", SOILS, "Did you mean 'dose'"),
        ("I(dose^2)", SOILS, r"Write \*\*"),
        ("dose +", SOILS, "Cannot read"),
        ("dose | depth", SOILS, "one sum of terms"),
        ("depth ~ dose", SOILS, "no response"),
        ("I(soil * 2)", SOILS, "numeric factors"),
        ("log(dose - 10)", SOILS, "not finite"),
        ("sqrt(dose - 20)", SOILS, "within its domain"),
        ("dose", SOILS.assign(dose=[np.nan, *SOILS.dose[1:]]), "'dose' is missing"),
        ("dose", SOILS.assign(dose=["1O", *SOILS.dose[1:].astype(str)]), "holds text, such as '1O'"),
    ],
)
def test_a_model_that_cannot_be_built_or_estimated_is_refused(formula, frame, message):
    with pytest.raises(mm.InputError, match=message):
        model(formula, frame)


def test_runs_done_are_coded_like_the_candidates():
    done = pd.DataFrame({"yield": [3.0, np.nan], "dose": [15, 40], "soil": ["sand", "sand"]})
    problem = model("soil + center(dose)", s=2, done=done)
    assert np.array_equal(problem.done, [[1, 0, 1, -5], [1, 0, 1, 20]])
    result = mm.solve(problem)
    rows = np.vstack([problem.done, problem.design[list(result.indices)]])
    assert result.value == pytest.approx(np.linalg.slogdet(rows.T @ rows)[1])
    assert sorted(result.run_sheet().soil) == ["clay", "loam"]
    for formula, odd, message in (("soil", done.assign(soil="Sand"), "level 'Sand'"), ("C(dose)", done, "levels")):
        with pytest.raises(mm.InputError, match=message):
            model(formula, done=odd)
    with pytest.raises(mm.InputError, match="column named 'depth'"):
        model("depth", done=done)


def test_runs_done_may_be_rows_or_labels_and_can_be_certified():
    frame = pd.DataFrame(LINE, index=list("abc"), columns=["one", "x"])
    spellings = ["a", "a", "b"], [0, 0, 1], LINE[[0, 0, 1]], frame.loc[["a", "a", "b"], ["x", "one"]]
    problems = [mm.DOptimal(frame, 1, done=done) for done in spellings]
    assert len({problem.fingerprint() for problem in problems}) == 1
    assert mm.solve(problems[0], certificate="proof").selected == ("c",)
    assert mm.verify(problems[0], "proof")
    assert not mm.verify(mm.DOptimal(frame, 1, done=["c"]), "proof")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"done": [1.0, 0.0]}, "one row in a list"),
        ({"done": [[1, 0, 0]]}, "3 columns"),
        ({"replicates": 0}, "at least 1"),
        ({"replicates": [1, 2.5, 1]}, "replicates for 1"),
        ({"replicates": {0: 2}}, "lacks 1, 2"),
        ({"replicates": [1, 0, 1]}, "only 2 runs"),
        ({"replicates": 2, "include": [0, 0, 0]}, "more often"),
        ({"replicates": 2, "constraints": constraints.min_distance(LINE, 1)}, "distance 0"),
    ],
)
def test_bad_replicates_and_runs_are_refused(options, message):
    with pytest.raises(mm.InputError, match=message):
        mm.DOptimal(LINE, 3, **options)


def test_what_cannot_hold_replicates_refuses_them(tmp_path):
    problem = mm.DOptimal(LINE, 4, replicates=True)
    with pytest.raises(mm.InputError, match="Certificates do not cover"):
        mm.solve(problem, certificate="proof")
    with pytest.raises(mm.InputError, match="once"):
        mm.reductions.to_mesp(problem)
    assert not list(tmp_path.iterdir())


def test_the_run_sheet_has_factors_counts_and_efficiency():
    frame = pd.DataFrame({"count": [-1, 0, 1], "note": ["=1+1", "", "<b>\x1b"]})
    result = mm.solve(pickle.loads(pickle.dumps(model("count", frame, 5, replicates=[2, 5, 5]))))
    assert (result.indices, result.counts) == ((0, 0, 2, 2, 2), {0: 2, 2: 3})
    assert result.d_efficiency == pytest.approx(24**0.5 / 5, abs=1e-5)
    assert result.d_criterion == pytest.approx(24**0.5 / 5)
    assert result.to_csv().splitlines()[:2] == ["index,label,count,note,count_", "0,0,-1,'=1+1,2"]
    assert result.to_frame().equals(result.run_sheet())
    assert json.loads(result.to_json())["run_sheet"][1]["count_"] == 3
    assert "97.98%" in str(result)
    assert "\x1b" not in str(result)
    assert "<b>" not in result._repr_html_()


def test_efficiency_does_not_depend_on_the_coding():
    codings = "soil + dose + I(dose**2)", "C(soil, contr.sum) + poly(dose, 2)"
    first, second = (mm.solve(model(formula, SOILS[::2], 7)).d_efficiency for formula in codings)
    assert first == pytest.approx(second, abs=1e-5)
    assert first < 0.99
    assert mm.solve(model(codings[0], SOILS[::2], 9)).d_efficiency == pytest.approx(1, abs=1e-5)


def escaped(text):
    return "'" + "".join(f"\\x{ord(letter):02x}" for letter in text) + "'"


@pytest.mark.parametrize(
    ("formula", "complaint"),
    [
        ("dose + C(soil, " + ", ".join(map(escaped, ["\\", "`", "'`', print('ran'))#"])) + ")", "backslash"),
        ("maximum(dose, depth, dose)", "two arguments"),
        ("log(dose, depth)", "one argument"),
        ("I((dose > 10) + (depth > 1))", "truth value"),
        ("I(-(dose > 10))", "truth value"),
        ("exp(dose > 10)", "truth value"),
        ("dose + dose**2", r"I\(dose\*\*2\)"),
        ("dose + dose^2", r"I\(dose\*\*2\)"),
        ("I(center(dose) * center(dose))", "twice"),
        (" ", "empty"),
        ("(" + "+".join(f"I(dose + {k})" for k in range(20)) + ")**20", "too many products"),
        ("dose + (dose - 20)**2", r"I\(\(a - 20\)\*\*2\)"),
        ("dose + log(dose)^2", r"I\(log\(dose\)\*\*2\)"),
        ("(dose:depth)**2", r"I\(\(dose\*depth\)\*\*2\)"),
        ("dose*dose", r"I\(dose\*\*2\)"),
        ("dose:depth:dose", r"I\(dose\*\*2\)"),
        ("depth + 1/dose", r"I\(1/dose\)"),
        ("(1 + dose):depth", "b \\+ a:b"),
        ("-dose + depth", r"I\(-dose\)"),
        ("dose:depth + dose:soil", r"Add \+ dose\."),
        ("log(dose, 2)", r"I\(log\(dose\) / log\(2\)\)"),
        ("poly(dose, depth, degree=2)", "quad"),
        ("(dose > 10)", r"inside I\(\)"),
        ("I(dose * (depth != '1'))", "another type"),
        ("factor(dose)", r"C\(a\)"),
        ("poly(dose, 2, raw=TRUE)", "Write True"),
        ("bs(dose, df=4, knots=[15])", "ignored"),
        ("(" * 2000 + "dose" + ")" * 2000, "too deeply"),
        ("I(dose + 9**(999*999*999))", "too large"),
    ],
    ids=lambda text: text[:30],
)
def test_formulas_that_would_be_misread_are_refused(formula, complaint, capsys):
    with pytest.raises(mm.InputError, match=complaint):
        model(formula)
    assert not capsys.readouterr().out


# The columns of R's model.matrix, with the levels of soil as L and S.
@pytest.mark.parametrize(
    ("formula", "in_r"),
    [
        ("dose + depth %in% dose", "1 dose dose*depth"),
        ("depth + dose %in% soil", "1 depth dose dose*L dose*S"),
        ("soil / dose", "1 L S dose dose*L dose*S"),
        ("(dose - 1) * depth", "dose depth dose*depth"),
        ("(1 + dose) * depth", "1 dose depth dose*depth"),
        ("0 + dose + 1", "1 dose"),
        ("dose * depth - (depth + 1)", "dose dose*depth"),
        ("dose - 0", "1 dose"),
        ("(dose + depth + soil)^9 - soil:dose:depth", "1 dose depth L S dose*depth dose*L dose*S depth*L depth*S"),
        ("depth:I(dose > 10)", "1 depth depth*(dose>10)"),
        ("soil * soil", "1 L S"),
    ],
)
def test_a_formula_gives_the_model_of_r(formula, in_r):
    values = {**SOILS, "L": SOILS.soil == "loam", "S": SOILS.soil == "sand"}
    right = np.column_stack([eval(column, values) * np.ones(18) for column in in_r.split()])
    design = model(formula).design
    assert design.shape[1] == right.shape[1] == np.linalg.matrix_rank(np.hstack([design, right]))


@pytest.mark.parametrize("formula", ["dose * (dose + depth)", "dose - depth", "(dose * depth)**2"])
def test_an_operator_that_does_less_than_it_seems_to_is_warned_of(formula):
    with pytest.warns(RuntimeWarning, match=r"I\("):
        model(formula)


def test_splines_extend_to_runs_beyond_the_candidates():
    x, beyond = np.linspace(0, 10, 9), np.array([-0.5, 5, 11])
    problem = model("bs(x, knots=[7, 3])", pd.DataFrame({"x": x}), 4, done=pd.DataFrame({"x": beyond}))
    at = np.append(x, beyond)
    right = np.column_stack([np.vander(at, 4), np.maximum(at[:, None] - [3, 7], 0) ** 3])
    assert np.linalg.matrix_rank(np.hstack([np.vstack([problem.design, problem.done]), right]), tol=1e-8) == 6


def test_a_category_is_a_level_only_if_something_has_it():
    every = SOILS.astype({"soil": "category"})
    some = every.query("soil != 'clay'")
    assert model("soil", some, 4).terms == ("Intercept", "soil[T.sand]")
    assert len(model("soil", some, 4, done=every.iloc[:1]).terms) == 3
    assert len(model("soil", some, 4, prior=np.eye(3)).terms) == 3
    with pytest.raises(mm.InputError, match="only one level"):
        model("soil + dose", every.query("soil == 'clay'"), 4)
    with pytest.raises(mm.InputError, match="dates"):
        model("day", SOILS.assign(day=pd.date_range("2020-01-01", periods=18)))


def test_their_remedies_work():
    counted = model("I(1.0 * (dose > 10) + (depth > 1))").design[:, 1]
    assert counted.tolist() == (1.0 * (SOILS["dose"] > 10) + (SOILS["depth"] > 1)).tolist()
    assert len(model("(soil + log(dose**2) + depth)**2").terms) == 10


def test_numbers_held_as_objects_are_squared_too():
    frame = pd.DataFrame(itertools.product([-1, 0, 1], repeat=2), columns=["a", "b"])
    assert model("quad(a, b)", frame.astype(object), 8).terms == model("quad(a, b)", frame, 8).terms


def test_truth_values_are_compared_with_truth_values_only():
    frame = SOILS.assign(wet=SOILS.depth > 1)
    assert model("I(dose * (wet != True))", frame).design[:, 1].tolist() == (frame.dose * ~frame.wet).tolist()
    with pytest.raises(mm.InputError, match="wet == True"):
        model("I(dose * (wet != 1))", frame)


def test_one_knot_needs_no_list():
    frame = pd.DataFrame({"a": np.arange(12.0)})
    assert np.array_equal(model("bs(a, knots=3)", frame).design, model("bs(a, knots=[3])", frame).design)
