"""From factors to a run order, and designs whose terms are nearly dependent."""

import copy
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from soak_conditioning import exact_logdet, exactly

import mespmodels as mm
from mespmodels.formulations.core import exact

GRID = mm.candidates.factorial(soil=["clay", "sand"], dose=[10, 20, 30])
QUARTIC = "year + I(year**2) + I(year**3) + I(year**4)"


def test_a_factorial_has_every_combination():
    frame = mm.candidates.factorial(a=np.array([3, 1]), b=("y", "x"), **{"flow rate": range(2)})
    assert list(frame.itertuples(index=False, name=None)) == list(itertools.product([3, 1], "yx", range(2)))
    for levels in ([], "ab", 3, {1, 2}, [1, np.nan], [1, 1.0], [[1, 2]]):
        with pytest.raises(mm.InputError, match="'a'"):
            mm.candidates.factorial(a=levels)
    with pytest.raises(mm.InputError, match="too many"):
        mm.candidates.factorial(**dict.fromkeys("abcdefghijkl", range(10)))


def test_runs_are_scored_and_coefficients_get_standard_errors():
    done, prior = pd.DataFrame({"soil": ["sand"], "dose": [15]}), np.diag([0, 2.0, 0])
    problem = mm.DOptimal.from_formula("soil + dose", GRID, 5, prior, replicates=True, done=done)
    known, mine = prior + np.outer(*[[1, 1, 15]] * 2), {"dose": [12, 35], "soil": ["clay", "sand"], "count": [2, 1]}
    X = np.array([[1, 0, 12], [1, 0, 12], [1, 1, 35]])
    assert problem.evaluate_runs(pd.DataFrame(mine)) == pytest.approx(np.linalg.slogdet(known + X.T @ X)[1])
    result = mm.solve(problem)
    X = problem.design[list(result.indices)]
    assert problem.evaluate_runs(result.run_sheet()) == pytest.approx(result.value)
    assert result.standard_errors.index.tolist() == list(problem.terms)
    assert result.standard_errors.tolist() == pytest.approx(np.diagonal(np.linalg.inv(known + X.T @ X)) ** 0.5)
    assert mm.solve(mm.MESP(np.eye(2), 1)).standard_errors is None


def test_a_square_frame_of_another_library_is_not_transposed():
    polars = pytest.importorskip("polars")
    design, done = pd.DataFrame({"one": 1.0, "x": [-1.0, 0, 1]}), polars.DataFrame({"x": [5.0, 7], "one": [1.0, 1]})
    assert mm.DOptimal(design, 1, done=done).done.tolist() == [[1, 5], [1, 7]]
    problem = mm.DOptimal.from_formula("x", polars.DataFrame({"x": [-1.0, 0, 1]}), 1, done=done)
    assert problem.done.tolist() == [[1, 5], [1, 7]]


@pytest.mark.parametrize(
    ("formula", "message"), [("C(dose)", "row 'b', 'dose' has the level -5"), ("sqrt(dose)", r"sqrt.dose.*row 'b'")]
)
def test_a_run_that_the_formula_cannot_take_is_named(formula, message):
    with pytest.raises(mm.InputError, match=message):
        mm.DOptimal.from_formula(formula, GRID, 3).evaluate_runs(pd.DataFrame({"dose": [10, -5]}, index=["a", "b"]))


def test_a_formula_survives_copying_and_pickling():
    runs = pd.DataFrame({"dose": [1, 2, 4, 40]})
    problem = mm.DOptimal.from_formula("bs(dose, degree=2)", GRID, 3)
    assert pickle.loads(pickle.dumps(problem)).evaluate_runs(runs) == problem.evaluate_runs(runs)
    problem = mm.DOptimal.from_formula("half(dose)", GRID, 3, functions={"half": lambda x: x / 2})
    assert copy.deepcopy(problem).evaluate_runs(runs) == problem.evaluate_runs(runs)
    with pytest.raises(mm.InputError, match="could not be pickled"):
        pickle.loads(pickle.dumps(problem)).evaluate_runs(runs)


def test_the_run_order_follows_its_seed():
    result = mm.solve(mm.DOptimal.from_formula("soil + dose", GRID, 12, replicates=True))
    first, again, other = (result.shuffled(seed).run_sheet() for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)
    assert first["run"].tolist() == list(range(1, 13))
    assert sorted(first["index"]) == sorted(other["index"]) == list(result.indices)
    assert first[["soil", "dose"]].to_numpy().tolist() == GRID.iloc[first["index"]].to_numpy().tolist()


def test_a_product_keeps_its_digits_however_much_cancels(rng):
    rows = np.vander(2000 + rng.random(9) * 10, 6, increasing=True)
    T = exact.orthogonaliser(rows)
    assert np.diagonal(T).tolist() == [1] * 6
    np.testing.assert_allclose(exact.product(rows, T), (exactly(rows) @ exactly(T)).astype(float), rtol=1e-15)


@pytest.mark.parametrize("span", [6, 9])
def test_a_quartic_in_whole_years_is_proved(span):
    problem = mm.DOptimal.from_formula(QUARTIC, pd.DataFrame({"year": range(2015, 2015 + span)}), 5)
    centred = mm.DOptimal(np.vander(np.arange(span), 5), 5)
    result = mm.solve(problem, certificate="proof")
    assert (result.status, result.value) == ("optimal", pytest.approx(mm.solve(centred).value, abs=1e-9))
    assert mm.verify(problem, "proof")
    assert result.standard_errors.iloc[-1] == pytest.approx(mm.solve(centred).standard_errors.iloc[0])
    assert result.d_efficiency == pytest.approx(mm.solve(centred).d_efficiency, abs=1e-5)


def test_what_rounding_leaves_open_is_not_called_optimal():
    years = 1990 + 3.1 * np.arange(7)
    with pytest.warns(RuntimeWarning, match=r"poly\(year"):
        result = mm.solve(mm.DOptimal.from_formula(QUARTIC, pd.DataFrame({"year": years}), 5))
    rows = exactly(years)[:, None] ** np.arange(5).astype(object)
    best = max(exact_logdet(rows[list(S)].T @ rows[list(S)]) for S in itertools.combinations(range(7), 5))
    assert result.status == "rounding_limit"
    assert best <= result.upper_bound < best + 0.01
    assert "Proved" not in str(result)
    assert mm.solve(mm.DOptimal.from_formula("poly(year, 4)", pd.DataFrame({"year": years}), 5)).status == "optimal"


@pytest.mark.parametrize("kind", [float, np.float32])
def test_shares_that_add_up_to_one_are_aliased_with_an_intercept(kind, rng):
    with pytest.raises(mm.InputError, match="rank below"):
        mm.DOptimal(np.column_stack([np.ones(9), rng.dirichlet([1, 1, 1], 9)]).astype(kind), 5)


def test_the_dual_point_is_in_the_users_parameters():
    rows = np.vander(np.arange(1000.0, 1010, 2), 3)
    found = mm.bound(mm.DOptimal(rows, 4), "natural")
    leverages = np.einsum("ij,jk,ik->i", rows, found.dual["Theta"], rows)
    assert leverages @ found.x == pytest.approx(3, abs=1e-2)


def test_a_matrix_in_single_precision_can_be_certified(rng):
    F = rng.standard_normal((9, 4))
    problem = mm.MESP((F @ F.T).astype(np.float32), 3)
    mm.solve(problem, certificate="proof")
    assert (verdict := mm.verify(problem, "proof")), verdict.message


def test_runs_done_are_matched_by_name_in_any_container():
    xr = pytest.importorskip("xarray")
    X = pd.DataFrame({"u": [1.0, 1, 1], "v": [0.0, 1, 2]})
    assert mm.DOptimal(X, 2, done=[{"v": 7, "u": 1}]).done.tolist() == [[1, 7]]
    with pytest.raises(mm.InputError, match="Transpose"):
        mm.DOptimal(X, 2, done=xr.DataArray([[7.0, 8], [1, 1]], dims=("p", "run"), coords={"p": ["v", "u"]}))
    assert mm.solve(mm.DOptimal(X, 4, replicates=np.array(2))).indices == (0, 0, 2, 2)
