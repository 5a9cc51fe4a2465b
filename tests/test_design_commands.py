"""Designs, mutual information and memory from the command line."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mespmodels as mm

RUNS = pd.DataFrame(itertools.product(["+", "-"], ["clay", "sand"], [10.0, 20, 30]), columns=["lime", "soil", "dose"])
MODEL = "lime + soil + dose + I(dose**2)"


@pytest.fixture(autouse=True)
def _files(isolated):
    RUNS.to_csv("runs.csv", index=False)
    Path("line.csv").write_text("name,one,x\nlow,1,-1\nmid,1,0\nhigh,1,1\n")
    np.savetxt("C.txt", np.exp(-np.abs(np.subtract.outer(*[np.arange(8.0) ** 1.2] * 2)) / 3))


def test_a_formula_with_replicates_gives_a_run_sheet_in_every_form(mesp, mesp_json):
    expected = mm.solve(mm.DOptimal.from_formula(MODEL, RUNS, 14, replicates=True))
    answer = mesp_json("solve", "runs.csv", "-s", 14, "--formula", MODEL, "--replicates", "--csv", "sheet.csv")
    assert answer["value"] == pytest.approx(expected.value)
    assert answer["d_efficiency"] == pytest.approx(expected.d_efficiency, abs=1e-5)
    assert sum(answer["counts"].values()) == sum(row["count"] for row in answer["run_sheet"]) == 14
    assert list(pd.read_csv("sheet.csv").columns) == ["index", "label", "lime", "soil", "dose", "count"]
    Path("model.txt").write_text(f"# the model\n{MODEL}\n")
    status, out, _ = mesp("solve", "runs.csv", "-s", 14, "--formula", "@model.txt", "--replicates", 2)
    assert (status, out.split()[:5]) == (0, ["index", "lime", "soil", "dose", "count"])
    assert "D-efficiency" in out


def test_a_saved_run_sheet_serves_as_the_runs_done(mesp_json):
    flags = "--formula", MODEL, "--replicates"
    first = mesp_json("solve", "runs.csv", "-s", 14, *flags, "--csv", "sheet.csv")
    second = mesp_json("solve", "runs.csv", "-s", 2, *flags, "--done", "sheet.csv")
    problem = mm.DOptimal.from_formula(MODEL, RUNS, 2, replicates=True, done=first["indices"])
    assert second["value"] == pytest.approx(mm.solve(problem).value)


def test_runs_done_without_a_formula(mesp_json):
    mesp_json("solve", "line.csv", "-s", 4, "--replicates", "--exclude", "high", "--csv", "sheet.csv")
    Path("done.csv").write_text("x,growth,one,count\n-1,3.2,1,2\n0,4.1,1,2\n")
    for done in ("sheet.csv", "done.csv"):
        answer = mesp_json("solve", "line.csv", "-s", 1, "--done", done)
        assert (answer["selected"], answer["value"]) == (["high"], pytest.approx(np.log(14)))


def test_replicated_runs_can_be_scored_and_started_from(mesp_json):
    answer = mesp_json("evaluate", "line.csv", "--replicates", 2, "--subset", "low,low,low,high")
    assert (answer["feasible"], answer["d_efficiency"]) == (False, pytest.approx(0.75**0.5, abs=1e-5))
    answer = mesp_json("solve", "line.csv", "-s", 4, "--replicates", "--start", "low,low,mid")
    assert answer["counts"] == {"low": 2, "high": 2}


def test_a_formula_and_runs_done_can_be_certified(mesp):
    RUNS[:2].to_csv("done.csv", index=False)
    flags = "--formula", MODEL, "--done", "done.csv"
    assert mesp("solve", "runs.csv", "-s", 4, *flags, "--certificate", "proof")[0] == 0
    assert mesp("verify", "runs.csv", "proof", *flags)[0] == 0
    assert mesp("verify", "runs.csv", "proof", "--formula", "lime + dose")[0] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["runs.csv", "--formula", "dose + open('made', 'w')"], "not allowed"),
        (["runs.csv", "--formula", "dose + I(2 * dose)"], "aliased with dose"),
        (["runs.csv", "--formula", "@absent"], "Cannot read the formula"),
        (["runs.csv", "--formula", "dose", "--as", "sites"], "--formula makes FILE a design"),
        (["runs.csv", "--formula", "dose", "--done", "line.csv"], "column named 'dose'"),
        (["runs.csv", "--formula", "dose", "--done", "line.csv", "--csv", "line.csv"], "would overwrite"),
        (["line.csv", "--replicates", "0"], "at least 1"),
        (["line.csv", "--replicates", "--certificate", "made"], "do not cover"),
        (["line.csv", "--replicates", "--mutual-information"], "different problems"),
        (["line.csv", "--shuffle", "-1"], "seed of at least 0"),
        (["runs.csv", "--factor", "a=1,2", "--formula", "a"], "takes the place of FILE"),
        (["--factor", "a=1,2"], "needs a model"),
        (["--factor", "a", "--formula", "a"], "a name and its levels"),
        (["--factor", "a=1,2,1.0", "--formula", "a"], "level 1 twice"),
        (["--factor", "a=1,2,3O", "--formula", "a"], "such as '3O'"),
        (["--factor", "a=1,2", "--factor", "a=3", "--formula", "a"], "given twice"),
        (["--factor", "a=1,2", "--drop", "a", "--formula", "a"], "--drop is for reading FILE"),
        (["C.txt", "--memory", "much"], "memory must be"),
    ],
)
def test_bad_requests_are_refused(mesp, arguments, message):
    status, _, err = mesp("solve", "-s", 3, *arguments)
    assert status == 2
    assert message in err
    assert not Path("made").exists()


@pytest.mark.parametrize("memory", ["50MB", "5e7"])
def test_mutual_information_within_a_memory_limit(mesp_json, memory):
    answer = mesp_json("solve", "C.txt", "-s", 3, "--mutual-information", "--memory", memory)
    assert answer["value"] == pytest.approx(mm.solve(mm.MutualInformation(np.loadtxt("C.txt"), 3)).value)


def test_columns_apply_to_runs_without_headings_too(mesp_json):
    Path("plain.csv").write_text("1,0\n1,1\n1,2\n1,5\n")
    Path("made.csv").write_text("1,5\n1,5\n")
    for columns in ("0,1", "1,0"):
        assert mesp_json("solve", "plain.csv", "-s", 1, "--done", "made.csv", "--columns", columns)["indices"] == [0]


@pytest.mark.parametrize("made", ["control,1\n10,1\n20,2\n", "10,1\n20,2\n20,1\n"])
def test_levels_that_look_like_numbers_stay_levels_in_the_runs_made(made, mesp_json):
    rows = "".join(f"{treatment},{depth}\n" for treatment in ("control", 10, 20) for depth in (1, 2))
    Path("plots.csv").write_text("treatment,depth\n" + rows)
    Path("made.csv").write_text("treatment,depth\n" + made)
    answer = mesp_json("solve", "plots.csv", "-s", 2, "--formula", "C(treatment) + depth", "--done", "made.csv")
    assert answer["status"] == "optimal"


def test_a_dot_does_not_take_an_identifier_for_a_factor(mesp):
    Path("numbered.csv").write_text("obs,a,b\n1,0,0\n2,1,0\n3,0,1\n4,1,1\n5,2,0\n6,2,1\n")
    status, _, err = mesp("solve", "numbered.csv", "-s", 4, "--formula", ".")
    assert (status, "--drop obs" in err) == (2, True)
    for flag in ("--drop", "--keep"):
        assert mesp("solve", "numbered.csv", "-s", 4, "--formula", ".", flag, "obs")[0] == 0


FACTORS = "--factor", "lime=+,-", "--factor=soil=clay,sand", "--factor", "dose=10,20,30", "--formula", MODEL


def test_factors_take_the_place_of_a_file(mesp, mesp_json):
    answer = mesp_json("solve", *FACTORS, "-s", 7, "--certificate", "proof")
    assert answer["value"] == pytest.approx(mm.solve(mm.DOptimal.from_formula(MODEL, RUNS, 7)).value)
    assert mesp("verify", *FACTORS, "proof")[0] == mesp("verify", "runs.csv", "--formula", MODEL, "proof")[0] == 0


@pytest.mark.parametrize("names", [None, "low mid high", "007 8 9", "007 =mid high", "=a 7.50 b"])
def test_a_shuffled_run_sheet_is_read_back(names, mesp_json):
    pd.DataFrame({"name": (names or "a b c").split(), "one": 1, "x": [-1, 0, 1]}).to_csv("line.csv", index=False)
    stated = (*(["line.csv"] if names else FACTORS), "--replicates")
    ours = mesp_json("solve", *stated, "-s", 7, "--shuffle", 5, "--csv", "sheet.csv")
    assert pd.read_csv("sheet.csv")[["run", "index"]].to_numpy().tolist() == [
        [k, row["index"]] for k, row in enumerate(ours["run_sheet"], 1)
    ]
    scored = mesp_json("evaluate", *stated, "--runs", "sheet.csv")
    assert (scored["runs"], scored["relative_efficiency"]) == (7, pytest.approx(1))
    assert scored["standard_errors"] == pytest.approx(ours["standard_errors"])


def test_a_run_sheet_is_compared_with_the_best_of_its_size(mesp, mesp_json):
    stated = "--factor", "x=-1,0,1", "--formula", "x", "--runs", "mine.csv"
    Path("mine.csv").write_text("x,growth\n-0.5,3\n0.5,\n")
    answer = mesp_json("evaluate", *stated)
    assert (answer["value"], answer["relative_efficiency"]) == (pytest.approx(0), pytest.approx(0.5))
    assert answer["standard_errors"] == pytest.approx({"Intercept": 0.5**0.5, "x": 2**0.5})
    assert answer["ours"]["indices"] == [0, 2]
    for sheet, words in (("-2,1\n2,1", "200.0%"), ("1,2", "cannot estimate"), ("0,2\n1,2", "Give --replicates")):
        Path("mine.csv").write_text(f"x,count\n{sheet}\n")
        status, out, _ = mesp("evaluate", *stated)
        assert (status, words in out) == (0, True)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("+,peat,10,1", "at row 3, 'soil' has the level 'peat'"),
        ("+,clay,1O,1", "Line 4, dose"),
        ("+,clay,,1", "'dose' is missing in the run sheet, at row 3"),
        ("+,clay,10,1.5", "at row 3, 'count'"),
    ],
)
def test_a_cell_that_does_not_fit_is_named(row, message, mesp):
    Path("mine.csv").write_text(f"lime,soil,dose,count\n+,clay,10,1\n-,clay,20,1\n{row}\n")
    status, _, err = mesp("evaluate", *FACTORS, "--runs", "mine.csv")
    assert (status, message in err) == (2, True), err


@pytest.mark.parametrize(
    ("given", "seconds"), [((), 10), (("--time-limit", "inf"), np.inf), (("--config", "c.toml"), 99)]
)
def test_the_search_for_a_design_to_compare_with_is_limited(given, seconds, monkeypatch, mesp_json):
    Path("c.toml").write_text("[search]\ntime_limit = 99\n")
    Path("mine.csv").write_text("x\n0\n1\n")
    limits, solve = [], mm.solve
    monkeypatch.setattr(mm, "solve", lambda problem, **options: limits.append(options["time_limit"]) or solve(problem))
    mesp_json("evaluate", "--factor", "x=0,1", "--formula", "x", "--runs", "mine.csv", *given)
    assert limits == [seconds]


def test_a_remark_among_the_responses_is_passed_over(mesp, mesp_json):
    stated = "--factor", "x=-1,0,1", "--formula", "x", "--runs", "mine.csv"
    Path("mine.csv").write_text("growth,x\n3.1,-1\nfailed,0\n4.2,1\n")
    assert mesp_json("evaluate", *stated)["value"] == pytest.approx(np.log(6))
    Path("mine.csv").write_text("growth,x\n3.1,-1\nfailed,0\n4.2,l\n")
    assert "Line 4, x: 'l'" in mesp("evaluate", *stated)[2]


def test_runs_done_may_all_be_at_a_level_named_none(mesp_json):
    Path("done.csv").write_text("salt,z\nNone,1\nNone,2\n")
    factors = "--factor", "salt=None,sea", "--factor", "z=1,2", "--formula", "."
    assert mesp_json("solve", *factors, "-s", 1, "--done", "done.csv")["indices"] in ([2], [3])
