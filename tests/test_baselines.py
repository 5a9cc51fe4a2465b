"""Tables over several axes, and baselines that are keyed by them."""

from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT
from families import wishart

import mespmodels as mm
from mespmodels.testing import assert_matches_baseline


@pytest.fixture
def problem(rng):
    return mm.MESP(wishart(rng, 7), 3)


def test_scalings_masks_and_keywords_are_axes(problem):
    masks, kappas = (
        {"none": None, "=half #1": 0.5 * np.eye(7) + 0.5},
        {"": {}, "kappa=0": {"kappa": 0}, "kappa=0.01": {"kappa": 0.01}},
    )
    table = mm.compare(problem, ["linx", "ddfact-aug"], scalings=["none", 0.5], masks=masks, kappa=[0, 0.01])
    assert len(table) == 2 * 2 * 3
    for row in table.to_dict("records"):
        scaling = {"none": "none", "0.5": 0.5}[row["scaling"]]
        found = mm.bound(problem, row["bound"], scaling=scaling, mask=masks[row["mask"]], **kappas[row["keywords"]])
        assert (row["value"], row["fixed"]) == (found.value, sum(map(len, found.fix(row["best"]))))
    assert_matches_baseline(table, "baseline.csv", update=True)
    assert ",=half" not in Path("baseline.csv").read_text()
    assert_matches_baseline(table[::-1], "baseline.csv")
    for key in ("scaling", "mask", "keywords"):
        first, second = table[key].unique()[-2:]
        with pytest.raises(AssertionError, match="differs"):
            assert_matches_baseline(table.replace({key: {first: second, second: first}}), "baseline.csv")


def test_a_list_of_names_is_an_axis_and_a_list_of_numbers_is_one_scale(problem):
    assert mm.compare(problem, "linx", scaling=["none", "general"])["scaling"].tolist() == ["none", "general"]
    assert len(mm.compare(problem, "linx", scaling=[0.5] * 7, mask=np.eye(7).tolist())) == 1
    assert mm.compare(problem, "linx", mask=[None, np.eye(7), np.ones((7, 7))])["mask"].nunique() == 3
    assert len(mm.compare(problem, "spectral-partition", blocks=[[0, 1], [2, 3, 4]])) == 1
    assert mm.compare(problem, "nlp", diagonal=["identity", "trace"])["error"].tolist() == [None, None]
    configured = mm.compare(problem, "ddfact-aug", config={"bounds": {"ddfact-aug": {"kappa": 0.01}}})
    assert configured["keywords"].tolist() == ["kappa=0.01"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scalings": ["generl"]}, "Did you mean 'general'"),
        ({"scalings": []}, "at least one"),
        ({"scalings": ["none"], "scaling": "general"}, "not both"),
        ({"masks": [np.eye(3)]}, "shape"),
        ({"kappa": 0}, "belongs to ddfact-aug"),
    ],
)
def test_a_mistake_in_an_axis_is_no_failing_cell(problem, options, message):
    with pytest.raises(mm.InputError, match=message):
        mm.compare(problem, "linx", **options)


def test_a_baseline_holds_across_back_ends(problem):
    assert_matches_baseline(mm.compare(problem, ["linx", "ddfact"]), "baseline.csv", update=True)
    others = mm.compare(problem, ["linx", "ddfact"], ["admm", "scs"])
    assert_matches_baseline(others, "baseline.csv", ignore=["backend"])
    one_off = others.assign(value=others["value"] + [0, 0, 0, 1e-3])
    for table, ignore in ((others, []), (one_off, ["backend"]), (others[:2], ["backend"])):
        with pytest.raises(AssertionError, match="differs"):
            assert_matches_baseline(table, "baseline.csv", ignore=ignore)
    with pytest.raises(mm.InputError, match="Did you mean 'backend'"):
        assert_matches_baseline(others, "baseline.csv", ignore=["backends"])


def test_a_blank_or_failed_cell_never_passes(problem):
    solved = mm.compare(problem, "linx")
    failed = mm.compare(problem, "linx", "native", config={"solvers": {"native": {"tolerance": -1}}})
    stored = "# mespmodels baseline 1\ns,bound,backend,value\n3,linx,native,\n"
    Path("baseline.csv").write_text(stored)
    for table in (failed, solved, solved[:0], solved.assign(value=np.nan)):
        with pytest.raises(AssertionError):
            assert_matches_baseline(table, "baseline.csv")
    with pytest.raises(AssertionError, match="option tolerance"):
        assert_matches_baseline(failed, "baseline.csv", update=True)
    assert Path("baseline.csv").read_text() == stored


def partly_inapplicable_table():
    problem = mm.MESP(mm.datasets.example_network().values[:6, :6], 3)
    return mm.compare(problem, ["linx", "bqp", "natural"], ["native", "admm"], scaling="none")


def test_a_cell_that_does_not_apply_is_stored_as_such_and_matched():
    table, sample = partly_inapplicable_table(), ROOT / "tests" / "stored" / "baseline-3.csv"
    assert table["value"].isna().tolist() == [False, False, True, False, True, True]
    assert_matches_baseline(table, "baseline.csv", update=True)
    assert Path("baseline.csv").read_text().count(",n/a\n") == 3
    table[["s", "bound", "backend", "value"]].to_csv("first.csv", index=False)
    for path in ("baseline.csv", "first.csv", sample):
        assert_matches_baseline(table, path)
        assert_matches_baseline(table[table["backend"] == "admm"], path, ignore="backend")
        now_solved = table.assign(value=table["value"].fillna(0), error=None)
        no_longer = table.assign(value=np.nan, error=table["error"][2])
        for changed in (table.dropna(subset="value"), now_solved, no_longer):
            with pytest.raises(AssertionError, match="differs"):
                assert_matches_baseline(changed, path)


def test_what_is_no_baseline_is_named(problem):
    table = mm.compare(problem, "diagonal")
    for text, message in (("# mespmodels baseline 9\n", "Upgrade"), ("a,b\n1,2\n", "lacks"), ("", "Cannot read")):
        Path("baseline.csv").write_text(text)
        with pytest.raises(mm.InputError, match=message):
            assert_matches_baseline(table, "baseline.csv")


def stored_table():
    problem = mm.MESP(mm.datasets.example_network().values[:12, :12], 5)
    return mm.compare(problem, ["linx", "ddfact-aug"], scalings=["auto", 2], masks=[None, np.eye(12)], kappa=[0, 0.001])


def test_the_stored_baseline_of_format_2_is_matched():
    assert_matches_baseline(stored_table(), ROOT / "tests" / "stored" / "baseline-2.csv")


def test_a_baseline_of_format_1_opens_as_it_may_have_been_saved(problem):
    table = mm.compare(problem, "linx", scaling="general")
    text = f"# mespmodels baseline 1\r\ns,bound,backend,value\r\n3.0,linx,native,{table['value'][0]} # kept\r\n"
    Path("baseline.csv").write_bytes(text.encode("utf-8-sig"))
    assert_matches_baseline(table, "baseline.csv")


def test_assert_valid_takes_a_mix_as_a_tuple_and_names_what_it_cannot_take():
    problem = mm.MESP(np.diag([1.0, 2]), 1)
    mm.testing.assert_valid(problem, ("diagonal", "spectral"))
    model = mm.formulate(problem, "diagonal")
    for arguments in ((model, "diagonal"), (problem, model)):
        with pytest.raises(mm.InputError, match="not a Model"):
            mm.testing.assert_valid(*arguments)
