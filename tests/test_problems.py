"""Stating problems: labels, checks on input, and constraint helpers."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from families import check_result, field, wishart
from scipy import sparse

import mespmodels as mm
from mespmodels import constraints

C3 = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, 0.2], [0.1, 0.2, 3.0]])
FRAME = pd.DataFrame(C3, index=list("abc"), columns=list("abc"))


def changed(i, j, value):
    C = C3.copy()
    C[i, j] = value
    return C


@pytest.mark.parametrize(
    ("C", "s", "options", "message"),
    [
        (np.ones((2, 3)), 1, {}, r"square.*\(2, 3\)"),
        (C3 + 0j, 1, {}, "complex"),
        ([["a"]], 1, {}, "real numbers"),
        ([[1, 2], [3]], 1, {}, "rectangular"),
        (changed(0, 2, np.nan), 1, {}, "NaN at row 0, column 2"),
        (changed(1, 1, np.inf), 1, {}, "infinite entry at row 1, column 1"),
        (changed(0, 1, 0.503), 1, {}, "asymmetric.*0.003.*--repair"),
        (1e-30 * changed(0, 1, 0.503), 1, {}, "asymmetric"),
        ([[1, 1.25], [1.25, 1]], 1, {}, "indefinite.*-0.25.*--repair"),
        ([[1e8, 1.25], [1.25, 1e-8]], 1, {}, "indefinite"),
        ([[0, 1e-9], [1e-9, 1]], 1, {}, "indefinite"),
        (changed(1, 1, -1), 1, {}, "variance of 1 is -1"),
        *[(C3, s, {}, "s must be a whole number from 1 to 3") for s in (0, 4, 1.5, "2", True, None, np.nan)],
        (np.ones((3, 3)), 2, {}, "rank of C, which is 1"),
        (FRAME, 2, {"include": ["bb"]}, "Unknown label.*'bb'.*Did you mean 'b'"),
        (C3, 2, {"exclude": [3]}, "indices from 0 to 2"),
        (C3, 2, {"exclude": [-1]}, "indices from 0 to 2"),
        (C3, 2, {"labels": "aab"}, "Duplicate labels: 'a'"),
        (FRAME.set_axis(list("abd"), axis=1), 2, {}, "different labels"),
        (FRAME, 2, {"include": "a", "exclude": [0]}, "Both included and excluded: 'a'"),
        (C3, 1, {"include": [0, 1]}, "2 variables are included"),
        (C3, 2, {"exclude": [0, 1]}, "Only 1"),
        (C3, 2, {"include": [True, False, False]}, "mask"),
        (C3, 2, {"labels": [1, 2, 3], "include": [0, 1]}, "mixes labels and indices"),
        (C3, 2, {"A": [[1, 1, 1]]}, "both or neither"),
        (C3, 2, {"A": [[1, 1]], "b": [1]}, "one column for each variable"),
        (C3, 2, {"A": [[1, 1, np.nan]], "b": [1]}, "A has NaN"),
        (FRAME, 2, {"constraints": constraints.budget({"a": 1}, 2)}, "lacks 'b', 'c'"),
    ],
)
def test_bad_input_is_named(C, s, options, message):
    with pytest.raises(mm.InputError, match=message) as caught:
        mm.MESP(C, s, **options)
    assert isinstance(caught.value, ValueError)
    assert "finite" not in message or "symmetr" not in str(caught.value)


@pytest.mark.parametrize(
    "options",
    [
        {"time_limit": -1},
        {"time_limit": np.nan},
        {"node_limit": 1.5},
        {"gap": "x"},
        {"workers": 0},
        {"bound": "lynx"},
        {"backend": "sc"},
        {"top": 0},
    ],
)
def test_bad_settings_are_refused(options):
    with pytest.raises(mm.InputError):
        mm.solve(mm.MESP(C3, 2), **options)


def test_the_callers_arrays_are_neither_changed_nor_kept():
    C, A = changed(0, 1, 0.5 + 1e-15), np.ones((1, 3))
    before = C.copy()
    problem = mm.MESP(C, 2, A=A, b=[2])
    value = mm.solve(problem).value
    assert (before == C).all()
    assert C.flags.writeable
    C[:], A[:] = 0, 9
    assert mm.solve(problem.with_size(2)).value == value


def test_problems_and_results_are_immutable_and_pickle():
    problem = mm.MESP(FRAME, 2)
    result = mm.solve(problem)
    for target, name in ((problem, "s"), (result, "value")):
        with pytest.raises(AttributeError):
            setattr(target, name, 1)
    with pytest.raises(ValueError, match="read-only"):
        problem.C[0, 0] = 1
    assert pickle.loads(pickle.dumps(result)).problem.evaluate(["a", "c"]) == result.value


def test_labels_follow_rows_whatever_the_order_of_columns():
    problem = mm.MESP(FRAME[["c", "a", "b"]], 2, include="b")
    assert mm.solve(problem).selected == ("b", "c")
    assert problem.evaluate(["c", "b"]) == problem.evaluate([1, 2]) == pytest.approx(np.log(2.96))
    assert not problem.is_feasible(["a", "c"])
    with pytest.raises(mm.InputError, match="with_size"):
        problem.evaluate(["a"])


def test_integer_labels_win_over_positions():
    assert mm.solve(mm.MESP(C3, 1, labels=[2, 0, 1], include=[0])).indices == (1,)


def test_a_singular_subset_scores_minus_infinity():
    problem = mm.MESP(C3[np.ix_([0, 0, 1], [0, 0, 1])], 2, include=[0, 1])
    assert problem.evaluate([0, 1]) == -np.inf
    assert mm.solve(problem).status == "infeasible"


def test_rows_tolerate_decimal_rounding_but_no_more():
    assert mm.solve(mm.MESP(C3, 2, A=[0.1, 5, 0.2], b=0.3)).indices == (0, 2)
    assert mm.solve(mm.MESP(C3, 2, A=[1e10, 5e10, 1], b=1e10)).status == "infeasible"


def test_small_unsigned_and_sparse_rows(rng):
    C, A = wishart(rng, 8), rng.integers(100, 256, (2, 8)).astype(np.uint8)
    for form in (A, sparse.csr_matrix(A)):
        problem = mm.MESP(C, 5, A=form, b=np.array([[880], [880]], np.uint16))
        check_result(problem, mm.solve(problem))


def test_helpers_mean_what_they_say(rng):
    names, points, costs = list("abcdefghij"), rng.random((10, 2)), rng.uniform(1, 3, 10)
    C = field(rng, 10)
    meanings = [
        (constraints.budget(dict(zip(names[::-1], costs[::-1], strict=True)), 6.5), lambda S: costs[S].sum() <= 6.5),
        (constraints.at_least(3, "a b c d".split()), lambda S: sum(i < 4 for i in S) >= 3),
        (constraints.at_most(1, range(7)), lambda S: sum(i < 7 for i in S) <= 1),
        (constraints.exactly(2, [0, 1, 2]), lambda S: sum(i < 3 for i in S) == 2),
        (constraints.equal(np.arange(10), 11), lambda S: sum(S) == 11),
        (constraints.linear(pd.DataFrame({"j": [-1], "a": [1]}), [-1]), lambda S: 9 in S and 0 not in S),
        (
            constraints.min_distance(points, 0.35),
            lambda S: all(np.hypot(*(points[i] - points[j])) >= 0.35 for i, j in itertools.combinations(S, 2)),
        ),
    ]
    for constraint, holds in meanings:
        problem = mm.MESP(C, 4, labels=names, constraints=constraint)
        allowed = {S for S in itertools.combinations(range(10), 4) if holds(list(S))}
        assert allowed
        assert {subset for _, subset in mm.testing.enumerate_subsets(problem)} == allowed
        check_result(problem, mm.solve(problem))


def test_geographic_distances_are_kilometres():
    places = [[0, 0], [0, 1], [0, 3]]
    feasible = [
        mm.MESP(C3, 2, constraints=constraints.min_distance(places, km, geographic=True)).is_feasible([0, 1])
        for km in (111, 112)
    ]
    assert feasible == [True, False]


def test_infeasibility_is_proved_without_enumeration(rng):
    C, weights = wishart(rng, 60), rng.uniform(1, 2, 60)
    for rows in (
        [constraints.equal(2 * (np.arange(60) < 30), 15)],
        [
            constraints.at_least(8, range(20)),
            constraints.at_least(8, range(20, 40)),
            constraints.at_least(8, range(40, 60)),
        ],
        [constraints.budget(weights, 19)],
    ):
        result = mm.solve(mm.MESP(C, 20, constraints=rows), node_limit=5)
        assert (result.status, result.indices, result.upper_bound) == ("infeasible", (), -np.inf)


@pytest.mark.parametrize("unit", [1, 0.1])
@pytest.mark.parametrize("outliers", [(1e15, 1), (1e30, 1), (-1e30, 1), (1e15, -1e15)])
def test_a_huge_cost_does_not_loosen_its_row(outliers, unit):
    unit = 1 if min(outliers) < 0 < 1e9 < max(outliers) else unit  # only whole numbers can cancel exactly
    costs = np.array([*outliers, 2, 3, 4, 5, 6, 7]) * unit
    problem = mm.MESP(np.diag(np.arange(1.0, 9)), 3, constraints=constraints.budget(costs, 9 * unit))
    within = [S for S in itertools.combinations(range(8), 3) if costs[list(S)].sum() <= 9.01 * unit]
    assert [S for S in itertools.combinations(range(8), 3) if problem.is_feasible(S)] == within
    assert mm.solve(problem).value == pytest.approx(max(map(problem.evaluate, within)))


def test_labelled_rows_limits_and_masks_are_matched_by_name(rng):
    C = pd.DataFrame(np.diag([3.0, 2, 1]), list("abc"), list("abc"))
    rows = pd.DataFrame([[1, 1, 0], [1, 1, 1]], ["x", "y"], list("abc"))
    assert mm.solve(mm.MESP(C, 2, A=rows, b=pd.Series({"y": 2, "x": 1}))).selected == ("a", "c")
    assert mm.solve(mm.MESP(C, 2, A=[pd.Series({"c": 0, "b": 1, "a": 1})], b=[1])).selected == ("a", "c")
    problem = mm.MESP(C + wishart(rng, 3), 2)
    mask = pd.DataFrame([[1, 1, 0], [1, 1, 0], [0, 0, 1]], C.index, C.index)
    assert (mm.bound(problem, "linx", mask=mask.iloc[::-1, ::-1]).parameters["mask"] == mask.to_numpy()).all()


@pytest.mark.parametrize(
    "mistake",
    [
        lambda p: constraints.budget([1, 2, 3], None),
        lambda p: mm.MESP(p.C, 2, include={0: False, 1: True}),
        lambda p: mm.MESP(p.C, 2, constraints=np.ones((2, 3))),
        lambda p: mm.MESP(p.C, 2, labels=5),
        lambda p: mm.MESP(p.C, 2, labels=[[0], [1], [2]]),
        lambda p: mm.MESP(p.C, 10**400),
        lambda p: mm.MESP("matrix.csv", 2),
        lambda p: mm.DOptimal(p.C, 2, 1e-28 * p.C),
        lambda p: mm.DOptimal(1e155 * p.C, 3),
        lambda p: mm.sweep(p, 3),
        lambda p: mm.solve(p, certificate=True),
        lambda p: mm.verify(p, None),
        lambda p: mm.bound(p, "linx").fix(None),
    ],
)
def test_mistaken_arguments_are_input_errors(mistake):
    with pytest.raises(mm.InputError):
        mistake(mm.MESP(np.eye(3), 2))
