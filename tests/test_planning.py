"""From a planner's question to a decision: fitting a kernel, adding and closing sites, stability and maps."""

import itertools
import json
import re
from pathlib import Path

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


SQUARE = [(0, 0), (6, 0), (6, 6), (0, 6), (0, 0)]
UTM, CORNER = "EPSG:32633", np.array([4e5, 5e6])


def save_polygon(path, *rings):
    Path(path).write_text(json.dumps({"type": "Polygon", "coordinates": [np.array(ring).tolist() for ring in rings]}))


@pytest.fixture
def geo():
    """A file of 12 sites in a square of 6 km in UTM, with the square's outline in degrees."""
    pytest.importorskip("shapely")
    to_degrees = pytest.importorskip("pyproj").Transformer.from_crs(UTM, "OGC:CRS84", always_xy=True).transform
    rng = np.random.default_rng(1)
    sites = pd.DataFrame(CORNER + rng.uniform(0, 6000, (12, 2)).round(), [f"s{i}" for i in range(12)], ["x", "y"])
    sites = sites.rename(index={"s0": "=s0"})
    sites.assign(depth=np.sin(sites["x"] / 1500)).to_csv("sites.csv", index_label="name")
    save_polygon("area.geojson", np.column_stack(to_degrees(*(CORNER + 1000 * np.array(SQUARE)).T)))
    return sites


def test_a_grid_fills_a_polygon_and_not_its_hole():
    shapely = pytest.importorskip("shapely")
    hole = [(2, 2), (4, 2), (4, 4), (2, 4), (2, 2)]
    polygon, right = shapely.Polygon(SQUARE, [hole]), [[x, y] for y in (1, 3, 5) for x in (1, 3, 5) if (x, y) != (3, 3)]
    save_polygon("area.geojson", SQUARE, hole)
    for area in (polygon, polygon.__geo_interface__, "area.geojson"):
        assert mm.candidates.in_area(area, 2, geographic=False).to_numpy().tolist() == right
    faults = {"no site": (SQUARE, 50), "more than": (SQUARE, 1e-4), "positive": (SQUARE, 0), "no polygon": ({}, 1)}
    faults["not nan"] = SQUARE, np.nan
    for words, arguments in (faults | {"Self-intersection": ([(0, 0), (3, 3), (3, 0), (0, 1)], 1)}).items():
        with pytest.raises(mm.InputError, match=words):
            mm.candidates.in_area(*arguments)


def test_a_grid_on_the_globe_is_spaced_in_kilometres():
    pytest.importorskip("shapely")
    save_polygon("area.geojson", np.array(SQUARE) + np.array([10, 60]))
    grid = mm.candidates.in_area("area.geojson", 50)
    apart = -np.log(mm.io.Kernel("exponential", 100, geographic=True).covariance(grid)) * 100
    assert list(grid.columns) == ["lat", "lon"]
    np.testing.assert_allclose(np.sort(apart)[:, 1], 50, rtol=1e-3)


def test_adding_names_the_best_new_sites_and_maps_them(geo, mesp, mesp_json):
    pyogrio = pytest.importorskip("pyogrio")
    flags = ["sites.csv", "--crs", UTM, "--range", 2000, "--area", "area.geojson", "--spacing", 2000]
    answer = mesp_json("solve", *flags, "--add", 2, "--output", "plan.csv", "--csv", "chosen.csv", "--plot", "map.png")
    plan = pd.read_csv("plan.csv", index_col="label")
    np.testing.assert_allclose(
        plan[["x", "y"]][12:] - CORNER, [[x, y] for y in (1e3, 3e3, 5e3) for x in (1e3, 3e3, 5e3)], atol=2
    )
    C, old = mm.io.Kernel("exponential", 2000).covariance(plan[["x", "y"]]), list(range(12))
    pairs = itertools.combinations(range(12, 21), 2)
    best = max(pairs, key=lambda new: np.linalg.det(C[np.ix_([*old, *new], [*old, *new])]))
    assert answer["added"] == list(plan.index[list(best)]) == list(plan.index[plan["chosen"] & ~plan["today"]])
    assert answer["remaining"]["max"] == pytest.approx(plan["remaining_variance"].max())
    assert answer["remaining"]["mean"] < answer["today"]["remaining"]["mean"]
    assert plan.index[0] == "'=s0"
    assert pd.read_csv("chosen.csv")["x"].tolist() == plan["x"][plan["chosen"]].tolist()
    assert mesp_json("evaluate", *flags, "--subset", "@plan.csv")["value"] == pytest.approx(answer["value"])
    for name in ("plan.gpkg", "plan.geojson"):
        _, out, _ = mesp("solve", *flags, "--add", 2, "--output", name)
        assert [line.split()[0] for line in out.splitlines()[:3]] == ["add", *answer["added"]]
        info, _, points, columns = pyogrio.raw.read(name)
        fields = dict(zip(info["fields"], columns, strict=True))
        assert (info["crs"], fields["label"][0], fields["chosen"].tolist()) == (UTM, "=s0", plan["chosen"].tolist())
        np.testing.assert_allclose([np.frombuffer(point[-16:]) for point in points], plan[["x", "y"]])


def test_new_sites_keep_their_distance_though_the_old_do_not(geo, mesp_json):
    flags = ["--crs", UTM, "--range", 2000, "--area", "area.geojson", "--spacing", 1000, "--min-distance", 1100]
    answer = mesp_json("solve", "sites.csv", *flags, "--add", 3, "--exclude", "s1,new-1", "--output", "plan.csv")
    xy = pd.read_csv("plan.csv").query("chosen")[["x", "y"]].to_numpy()
    apart = np.linalg.norm(xy[:, None] - xy, axis=2) + 1e9 * np.eye(14)
    assert (answer["closed"], len(answer["added"])) == (["s1"], 3)
    assert apart.min() < 1100 <= apart[11:].min()


def test_new_sites_on_the_globe_return_to_the_files_own_system(geo, mesp_json):
    flags = ["--crs", UTM, "--geographic", "--range", 2, "--area", "area.geojson", "--spacing", 2]
    mesp_json("solve", "sites.csv", *flags, "--add", 1, "--output", "plan.csv")
    new = pd.read_csv("plan.csv")[["x", "y"]][12:] - CORNER
    assert len(new) == 9
    np.testing.assert_allclose(new.iloc[4], 3000, atol=100)


def test_closing_names_the_closed_and_a_fit_is_printed(geo, mesp, mesp_json):
    with pytest.warns(RuntimeWarning, match="cannot settle"):
        fit = mm.fit_kernel(geo, np.sin(geo["x"] / 1500))
    right = mm.solve(mm.MESP(mm.Covariance.from_kernel(geo, fit), 10))
    answers = mesp_json("solve", "sites.csv", "--fit", "depth", "--close", "1:2")
    assert (answers[0]["closed"], answers[0]["fit"]["range"]) == (list(right.dropped), pytest.approx(fit.range))
    status, out, err = mesp(
        "solve", "sites.csv", "--fit", "depth", "--close", 2, "--plot", "v.svg", "--plot-kind", "variogram"
    )
    assert (status, [line.split()[0] for line in out.splitlines()[:3]]) == (0, ["close", *right.dropped])
    assert str(fit) in err
    assert "Warning: The data cannot settle" in err
    assert "The variogram of 12 sites" in Path("v.svg").read_text()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--range 2000 --add 2", "--add takes new sites from --area"),
        ("--range 2000 --close 12", "from 0 to 11"),
        ("--range 2000 --close 1 -s 3", "not allowed with"),
        ("--range 2000 --add 2 --area area.geojson", "come together"),
        ("--range 2000 --add 2 --area area.geojson --spacing 500", "Name it with --crs"),
        ("--fit dept -s 2", "Did you mean 'depth'"),
        ("--fit depth --range 9 -s 2", "Leave --range out"),
        ("--range 2000 -s 2 --resample 5", "FILE holds none"),
        ("--range 2000 -s 2 --output map.shp", "must end in"),
        ("--range 2000 -s 2 --output sites.csv", "would overwrite"),
        ("--range 2000 -s 2 --output a.csv --csv a.csv", "would overwrite"),
        ("--range 2000 -s 2 --csv a --checkpoint a", "would overwrite the checkpoint"),
        ("--range 2000 -s 2 --csv a --certificate a", "would overwrite the certificate"),
        ("--range 2000 -s 2 --csv=", "Cannot write the csv"),
        ("--range 2000 -s 2:3 --output a.csv", "for one size"),
        ("--range 2000 -s 2 --include @absent.txt", "Nor is there a file absent.txt"),
    ],
)
def test_plans_that_make_no_sense_are_refused_before_the_search(geo, mesp, flags, words):
    status, out, err = mesp("solve", "sites.csv", *flags.split())
    assert (status, out) == (2, "")
    assert words in err


def test_the_command_resamples_as_python_does_and_reads_labels_from_files(rng, mesp_json):
    readings = pd.DataFrame(rng.normal(size=(25, 6)), columns=["a", "b", "Žďár", "d, e", "@f", "g"])
    readings.to_csv("readings.csv", index=False)
    Path("out.txt").write_text('Žďár\r\n\r\n"d, e"\r\n', encoding="utf-16")
    answer = mesp_json("solve", "readings.csv", "-s", 2, "--exclude", "@out.txt,@f", "--resample", 6, "--seed", 4)
    assert answer["stability"] == mm.stability(readings, 2, 6, 4, exclude=["Žďár", "d, e", "@f"]).to_dict()


def test_a_map_takes_its_coordinates_by_label():
    sites = pd.DataFrame({"lon": [10.0, 18, 15], "lat": [70.0, 70, 65]}, list("abc"))
    result = mm.solve(mm.MESP(np.diag([1.0, 2, 3]), 2, labels="abc"))
    with pytest.raises(mm.InputError, match="needs coordinates"):
        result.to_geo("map.geojson")
    result.to_geo("map.geojson", sites[::-1])
    features = json.loads(Path("map.geojson").read_text())["features"]
    assert [feature["geometry"]["coordinates"] for feature in features] == sites.to_numpy().tolist()
    assert features[0]["properties"] == {"index": 0, "label": "a", "chosen": False, "remaining_variance": 1}


def test_the_short_help_is_one_screen_of_real_flags(mesp):
    (_, short, _), (_, full, _) = mesp("solve", "--help"), mesp("solve", "--help-all")
    assert len(short.splitlines()) <= 30 < len(full.splitlines())
    assert set(re.findall(r"--[a-z-]+", short)) <= set(re.findall(r"--[a-z-]+", full))


@pytest.mark.parametrize("done", [0, 2])
def test_ctrl_c_while_resampling_keeps_the_answer_and_exits_as_interrupted(done, rng, monkeypatch, mesp_json):
    def bar(sample, *_):
        if sample == done:
            raise KeyboardInterrupt
        return ""

    monkeypatch.setattr(resampling, "_bar", bar)
    pd.DataFrame(rng.normal(size=(25, 4)), columns=[*"abcd"]).to_csv("readings.csv", index=False)
    answer = mesp_json("solve", "readings.csv", "-s", 2, "--resample", 9, status=130)
    assert (answer["status"], answer["resamples"]) == ("optimal", done)


def test_changes_to_a_large_network_are_named_without_the_sites_that_stay():
    problem = mm.MESP(np.diag(np.exp([*range(1, 25), 30, 40])), 24, labels=[f"s{i}" for i in range(26)], exclude=["s9"])
    lines = str(mm.solve(problem, top=2).beside(range(24))).splitlines()
    assert [line.split()[0] for line in lines[:3]] == ["add", "s24", "s25"]
    assert lines[5].endswith("  add s24, s25; close s0, s9")
    assert lines[6].endswith("  add s24, s25; close s1, s9")
    assert "close       s0, s9" in lines
    assert str(mm.sweep(problem, [25]).beside(range(24))).splitlines()[1].endswith("  add s24, s25; close s9")


def test_what_would_mislead_is_warned_of(geo, mesp, monkeypatch):
    monkeypatch.setattr("mespmodels.cli.planning.QUICK_FIT", 11)
    _, _, err = mesp("solve", "sites.csv", "--fit", "depth", "-s", 2, "--output", "plan.csv", "--plot-kind", "map")
    assert "Fitting to 12 measurements" in err
    assert "--plot-kind has no effect" in err
    for flags in ("--close 1", f"--add 1 --area area.geojson --spacing 3000 --crs {UTM}"):
        assert "count as today's, chosen or not" in mesp("solve", "plan.csv", "--range", 2000, *flags.split())[2]


def test_a_bad_time_limit_is_not_blamed_on_the_samples(rng):
    with pytest.raises(mm.InputError, match=r"^time_limit must"):
        mm.stability(rng.normal(size=(9, 3)), 2, time_limit=-1)
