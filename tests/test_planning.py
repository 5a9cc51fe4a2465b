"""From a planner's question to a decision: fitting a kernel, adding and closing sites, stability and maps."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import mespmodels as mm
from mespmodels.planning import resampling

# By gls(value ~ 1, correlation = corExp(form = ~ x + y, nugget = TRUE), method = "REML") of R's nlme 3.1-170, and
# likewise with corGaus and corSpher: the range, the sill and the nugget.
BY_NLME = {
    ("elev", "exponential"): (1357.943, 1.402407, 0.4593387),
    ("zinc", "gaussian"): (524.8813, 257491.9, 33629.20),
    ("zinc", "spherical"): (1191.914, 213798.0, 10604.69),
}


def measured(rng, kernel, n=60):
    sites = rng.uniform(0, 10, (n, 2))
    return sites, 5 + np.linalg.cholesky(kernel.covariance(sites)) @ rng.normal(size=n)


def deviance(kernel, sites, values):
    """Minus twice the restricted log-likelihood, as a textbook has it."""
    C = kernel.covariance(sites)
    weights = np.linalg.solve(C, np.ones(len(C)))
    rest = values - weights @ values / weights.sum()
    return np.linalg.slogdet(C)[1] + np.log(weights.sum()) + rest @ np.linalg.solve(C, rest)


@pytest.mark.filterwarnings("ignore:The data cannot settle")
@pytest.mark.parametrize(("column", "name"), BY_NLME)
def test_the_fit_agrees_with_nlme(data, column, name):
    meuse = pd.read_csv(data / "as-saved" / "meuse.txt")
    fit = mm.fit_kernel(meuse[["x", "y"]], meuse[column], name)
    assert (fit.range, fit.sill, fit.nugget) == pytest.approx(BY_NLME[column, name], rel=1e-3)


@pytest.mark.filterwarnings("ignore:The data cannot settle")
@pytest.mark.parametrize(
    ("name", "geographic"), [("exponential", True), ("gaussian", False), ("matern32", True), ("spherical", False)]
)
def test_no_kernel_has_a_larger_restricted_likelihood(rng, name, geographic):
    true = mm.io.Kernel(name, 300 if geographic else 3, 2, 0.2, geographic)
    sites, values = measured(rng, true, 40)
    fit = mm.fit_kernel(sites, values, name, geographic)
    rival = minimize(
        lambda logs: deviance(mm.io.Kernel(name, *np.exp(logs), geographic), sites, values),
        np.log([true.range, true.sill, true.nugget]),
        method="Nelder-Mead",
        options={"maxfev": 120},
    )
    assert deviance(fit, sites, values) <= rival.fun + 1e-4
    assert fit.range_interval[0] < true.range < fit.range_interval[1]


def test_a_fit_matches_values_by_label_and_leaves_out_the_missing(rng):
    sites, values = measured(rng, mm.io.Kernel("gaussian", 2, 1, 0.05))
    names, right = [f"s{i}" for i in range(60)], mm.fit_kernel(sites[1:], values[1:], "gaussian")
    series = pd.Series([np.nan, *values[1:]], names).sample(frac=1, random_state=0)
    assert mm.fit_kernel(pd.DataFrame(sites, names), series, "gaussian") == right
    assert right.doubts == ()
    with pytest.warns(RuntimeWarning, match="counted once"):
        assert mm.fit_kernel([*sites[1:], sites[1]], [*values[1:], values[1]], "gaussian") == right
    curve, dots = (axes := mm.plots.variogram(right).axes[0]).lines[0].get_ydata(), axes.collections[0].get_offsets()
    assert (curve[0], curve[-1]) == pytest.approx((right.nugget, right.sill + right.nugget), rel=1e-3)
    assert dots[0, 1] < dots[-1, 1] / 2


def test_a_fit_says_what_the_data_cannot_settle(rng):
    sites, noise = rng.random((50, 2)), rng.normal(size=50)
    with pytest.warns(RuntimeWarning, match="no clear spatial correlation"):
        mm.fit_kernel(sites, noise)
    with pytest.warns(RuntimeWarning, match="cannot settle the range.*trend"):
        assert mm.fit_kernel(sites, 20 * sites[:, 0] + noise).range_interval[1] == np.inf
    faults = {"all the same": (sites, np.ones(50)), "5 to 5,000": (sites[:3], noise[:3]), "50": (sites, noise[:9])}
    for words, arguments in faults.items():
        with pytest.raises(mm.InputError, match=words):
            mm.fit_kernel(*arguments)


def test_the_remaining_variance_is_the_conditional_one(rng):
    F = pd.DataFrame(rng.normal(size=(7, 9)), list("abcdefg"))
    C = F @ F.T
    for given in (C, mm.Covariance.from_factor(F)):
        result = mm.solve(mm.MESP(given, 3), bound="pivot")
        S, T = list(result.selected), list(result.dropped)
        right = np.diag(C.loc[T, T] - C.loc[T, S].to_numpy() @ np.linalg.solve(C.loc[S, S], C.loc[S, T]))
        assert sorted(S + T) == list("abcdefg")
        np.testing.assert_allclose(result.remaining_variance[T + S], [*right, 0, 0, 0])
        assert result.to_dict()["remaining"] == pytest.approx({"mean": right.mean(), "max": right.max()})
        assert "not of the remaining variance" in str(result)


def test_shares_are_those_of_enumeration_on_the_same_samples(rng):
    readings = pd.DataFrame(rng.normal(size=(25, 5)) @ (np.eye(5) + 0.3), columns=list("abcde"))
    draws, right = np.random.default_rng(3), pd.Series(0.0, readings.columns)
    for _ in range(8):
        C = readings.iloc[draws.integers(25, size=25)].cov()
        right[max(map(list, itertools.combinations("abcd", 2)), key=lambda S: np.linalg.det(C.loc[S, S]))] += 1 / 8
    readings.loc[25] = [np.nan, 9, 9, 9, 9]
    assert mm.stability(readings, 2, 8, seed=3, exclude="e").to_dict() == right.to_dict()


def test_samples_that_give_nothing_and_an_interruption_are_told(rng, monkeypatch, capsys):
    with pytest.raises(mm.InputError, match=r"3 of the 3 samples gave no subset.*--shrink"):
        mm.stability(rng.normal(size=(12, 12)), 11, 3)
    with pytest.warns(RuntimeWarning, match="of the 12 samples gave no subset"):
        assert mm.stability(rng.normal(size=(5, 4)), 3, 12).sum() == pytest.approx(3)
    calls = itertools.count()

    def interrupted(problem, **options):
        if next(calls) == 2:
            raise KeyboardInterrupt
        return mm.solve(problem)

    monkeypatch.setattr(resampling, "solve", interrupted)
    with pytest.warns(RuntimeWarning, match="of 2 samples, not 100"):
        assert mm.stability(rng.normal(size=(20, 4)), 2, progress=True).sum() == 2
    assert "] 0 of 100" in capsys.readouterr().err
