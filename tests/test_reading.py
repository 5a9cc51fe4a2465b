"""Files as people save them."""

import gzip
import http.server
import io
import pickle
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pooch
import pytest
import scipy.io
from saved_files import read, saved
from scipy import sparse

import mespmodels as mm
from mespmodels.io import source

C = np.array([[2.5, 0.25, -0.5], [0.25, 1.5, 0.125], [-0.5, 0.125, 3.5]])
NAMES = ["Zürich", "St Gallen", "007"]
FRAME = pd.DataFrame(C, index=NAMES, columns=NAMES)
LABELLED = FRAME.to_csv()
BARE = FRAME.to_csv(header=False, index=False)
READINGS = pd.DataFrame(np.random.default_rng(0).normal(20, 4, (30, 3)).round(2), columns=["north", "east", "west"])
DATED = READINGS.assign(date=pd.date_range("2024-01-01", periods=30).astype(str))[["date", "north", "east", "west"]]


LABELLED_FORMS = {
    "csv": LABELLED,
    "tabs": FRAME.to_csv(sep="\t"),
    "semicolons and decimal commas": FRAME.to_csv(sep=";", decimal=","),
    "declared delimiter": "sep=;\n" + FRAME.to_csv(sep=";"),
    "quoted decimal commas": FRAME.to_csv(decimal=","),
    "columns in another order": FRAME[NAMES[::-1]].to_csv(),
    "names last, and a column of notes": FRAME.assign(note="x", name=NAMES).to_csv(index=False),
    "named corner": FRAME.to_csv(index_label="station"),
    "heading only": FRAME.to_csv(index=False),
    "row names only": FRAME.to_csv(header=False),
    "R": '"Zürich" "St Gallen" "007"\n' + FRAME.to_csv(sep=" ", header=False, quoting=2),
    "lower triangle": FRAME.where(np.tri(3, dtype=bool)).to_csv(),
    "upper triangle": FRAME.where(np.tri(3, dtype=bool).T).to_csv(),
    "title, blanks and a note": "Covariances of 2024\n\n" + LABELLED.replace("\n", "\n\n") + "Source: our survey\n",
    "stray spaces": LABELLED.replace(",", " , "),
    "padding": "".join(f",{line},,\n" for line in LABELLED.splitlines()) + ",,,,,,\n",
    "Windows": LABELLED.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": LABELLED.encode("utf-16"),
    "code page": LABELLED.encode("cp1252"),
    "minus sign": LABELLED.replace("-", "\u2212"),
    "gzip": gzip.compress(LABELLED.encode(), mtime=0),  # its bytes end up in a test id, which must not vary
    "xlsx": saved(partial(FRAME.to_excel, startrow=2, startcol=1)),
}
BARE_FORMS = {
    "csv": BARE,
    "aligned": "".join(f"  {a:8} {b:8} {c:8}\n" for a, b, c in C),
    "comments": "# saved by a script\n" + BARE,
    "semicolons": BARE.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": BARE.replace(",", " ").replace(".", ","),
    "lower triangle": "2.5\n0.25 1.5\n-0.5 0.125 3.5\n",
    "upper triangle": "2.5 0.25 -0.5\n1.5 0.125\n3.5\n",
    "one a line": "\n".join(map(str, C.ravel())),
    "one line": " ".join(map(str, C.ravel())),
    "wrapped": "2.5 0.25 -0.5 0.25\n1.5 0.125 -0.5 0.125\n3.5\n",
    "Fortran": BARE.replace("2.5", "0.25D+01"),
    "npy": saved(lambda f: np.save(f, C)),
    "npz": saved(lambda f: np.savez(f, C=C, n=3, names=np.array(NAMES))),
    "sparse npz": saved(lambda f: sparse.save_npz(f, sparse.csr_array(C))),
    "mat": saved(lambda f: scipy.io.savemat(f, {"C": C, "n": 3})),
    "sparse mat": saved(lambda f: scipy.io.savemat(f, {"C": sparse.csc_array(C)})),
    "Matrix Market": saved(lambda f: scipy.io.mmwrite(f, sparse.coo_array(C), symmetry="symmetric")),
}


@pytest.mark.parametrize("form", LABELLED_FORMS)
def test_labelled_matrices(form):
    pd.testing.assert_frame_equal(read(LABELLED_FORMS[form]).to_frame(), FRAME, check_exact=True)


@pytest.mark.parametrize("form", BARE_FORMS)
def test_bare_matrices(form, capsys):
    dataset = read(BARE_FORMS[form])
    assert (dataset.values.tolist(), dataset.labels) == (C.tolist(), None)
    assert capsys.readouterr().err.splitlines() == [dataset.summary]


@pytest.mark.parametrize("labels", [[0, 1, 2], [101, 205, 330], ["NA", "null", "1e3"], ["day", "month", "x"]])
def test_labels_that_look_like_something_else(labels):
    dataset = read(pd.DataFrame(C, index=labels, columns=labels).to_csv())
    assert (dataset.values.tolist(), list(dataset.labels)) == (C.tolist(), list(map(str, labels)))


OBSERVATION_FORMS = {
    "plain": (READINGS.to_csv(index=False), {}),
    "row numbers": (READINGS.to_csv(), {}),
    "dates": (DATED.to_csv(index=False), {}),
    "calendar and text": (READINGS.assign(Year=2024, mon=range(30), wday=3, remark="ok").to_csv(index=False), {}),
    "European": ("Messwerte\n" + DATED.to_csv(sep=";", decimal=",", index=False), {}),
    "units and a total": (DATED.to_csv(index=False).replace("\n", "\n,ppb,ppb,ppb\n", 1) + "Total,1,2,3\n", {}),
    "incomplete rows": (DATED.to_csv(index=False) + "2024-03-01,NA,1,2\n2024-03-02,1,,2\n2024-03-03,1,n/a,-999\n", {}),
    "marks": (DATED.to_csv(index=False) + "2024-03-01,-999.0,1,2\n2024-03-02,1,bad,2\n", {"na": [-999, "bad"]}),
    "workbook": (saved(DATED.assign(date=pd.to_datetime(DATED["date"])).to_excel), {}),
    "stations as rows": (DATED.set_index("date").T.to_csv(), {"transpose": True}),
    "long": (DATED.melt("date", var_name="site").to_csv(index=False), {"long": "site,date,value"}),
    "columns": (DATED.assign(other=range(5, 65, 2)).to_csv(), {"columns": "north,east,west"}),
    "drop": (DATED.assign(other=range(5, 65, 2)).to_csv(), {"drop": ["other"]}),
}


@pytest.mark.parametrize("form", OBSERVATION_FORMS)
def test_observations(form):
    content, options = OBSERVATION_FORMS[form]
    pd.testing.assert_frame_equal(read(content, **options).to_frame(), READINGS.cov())


def test_the_summary_says_what_was_left_out_and_warns():
    table = DATED.assign(
        month=1, flat=0.1, east=[-999, *READINGS["east"][1:]], west=[np.nan, np.nan, *READINGS["west"][2:]]
    )
    dataset = read(table.to_csv(index=False))
    assert "left out date (dates), month (calendar); 28 complete rows used, 2 dropped" in dataset.summary
    assert "Constant" in dataset.warnings[0]
    assert "--na=-999" in dataset.warnings[1]
    assert not dataset.values[-1].any()


def test_station_codes_as_headings():
    assert read(DATED.set_axis(["date", 101, 102, 103], axis=1).to_csv(index=False)).labels == ["101", "102", "103"]
    coded = READINGS.set_axis([101, 205, 330], axis=1).to_csv(index=False)
    with pytest.raises(mm.InputError, match="--header"):
        read(coded)
    assert read(coded, header=True).labels == ["101", "205", "330"]


def test_estimators(rng):
    gappy = READINGS.mask(rng.random(READINGS.shape) < 0.3)
    pd.testing.assert_frame_equal(read(gappy.to_csv(), pairwise=True).to_frame(), gappy.cov())
    pd.testing.assert_frame_equal(mm.io.estimate(READINGS, standardize=True), READINGS.corr())
    X = rng.standard_normal((8, 12)) * np.arange(1, 13)
    centred = X - X.mean(axis=0)
    S = centred.T @ centred / 8
    target = np.trace(S) / 12 * np.eye(12)
    intensity = sum(((np.outer(x, x) - S) ** 2).sum() for x in centred) / 64 / ((S - target) ** 2).sum()
    np.testing.assert_allclose(mm.io.estimate(X, shrink=True), ((1 - intensity) * S + intensity * target) * 8 / 7)


def test_a_rounded_matrix_is_refused_until_repaired(rng):
    F = rng.standard_normal((8, 4))
    text = pd.DataFrame((F @ F.T).round(2)).to_csv(header=False, index=False)
    with pytest.raises(mm.InputError, match=r"least eigenvalue is -0\.0.*--repair"):
        mm.MESP(read(text).values, 3)
    repaired = read(text, repair=True)
    assert "repaired" in repaired.summary
    np.testing.assert_allclose(mm.MESP(repaired.values, 3).C, F @ F.T, atol=0.05)


@pytest.mark.parametrize(
    ("kernel", "correlation"),
    [("exponential", np.exp(-0.5)), ("gaussian", np.exp(-0.25)), ("matern32", 0.784888), ("matern52", 0.828649)],
)
def test_kernels(kernel, correlation):
    dataset = read("name,zinc,x,y\na,9,0,0\nb,8,3,4\n", kernel=kernel, range=10, sill=2, nugget=0.5)
    assert dataset.labels == ["a", "b"]
    np.testing.assert_allclose(dataset.values, [[2.5, 2 * correlation], [2 * correlation, 2.5]], rtol=1e-6)


def test_latitude_and_longitude_give_kilometres():
    dataset = read("id,Longitude,Latitude\n7,179.5,0\n9,-179.5,0\n", range=100)
    assert (dataset.labels, dataset.values[0, 1]) == (["7", "9"], pytest.approx(np.exp(-1.11195), rel=1e-5))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("a,b,c\n", {}, "no rows"),
        (b"\x00\x01\x02\x03binary", {}, "neither text"),
        (pickle.dumps(C), {}, "pickle"),
        (saved(lambda f: np.save(f, np.array([{}], object))), {}, "never unpickled"),
        (BARE_FORMS["npy"][:-9], {}, "damaged"),
        (LABELLED_FORMS["gzip"][:-9], {}, "damaged"),
        (saved(lambda f: scipy.io.savemat(f, {"C": C, "D": C})), {}, r"C \(3 x 3\), D \(3 x 3\).*--variable"),
        (BARE_FORMS["mat"], {"variable": "c1"}, "Unknown variable"),
        (LABELLED.replace("1.5", "1.5x"), {}, r"Line 3, St Gallen: '1.5x'"),
        (BARE.replace("2.5", ""), {}, "Line 1, column 1: an empty cell"),
        (BARE.replace("2.5", "about 2.5"), {}, "Line 1, column 1: 'about 2.5'"),
        (LABELLED.replace("1.5", ""), {}, "Line 3, St Gallen: an empty cell"),
        (LABELLED.replace("007", "Zürich"), {}, "Duplicate labels"),
        (LABELLED.replace("\n007", "\nBern"), {}, "different labels"),
        (LABELLED.rsplit("007", 1)[0], {}, "not square"),
        ("a;b\n1,234;2,345\n3,456;4,567\n5,678;1,000\n", {}, "--decimal"),
        (DATED.to_csv(index=False) + "2024-03-01,<0.5,1,2\n", {}, "Line 32, north: '<0.5'.*--na"),
        ("a b c\n1 2 3\n4 5\n6 7 8\n9 1 2\n", {}, "Line 3 has 2 cells"),
        ("a,b,c\n1,,3\n,5,6\n7,8,\n1,2,3\n", {}, "Only 1 of its 4 rows.*--pairwise"),
        (OBSERVATION_FORMS["stations as rows"][0], {}, "--transpose"),
        (OBSERVATION_FORMS["long"][0], {}, "--long"),
        ("s,t,v\na,1,2\na,1,3\n", {"long": "s,t,v"}, "Line 3 repeats"),
        ("x,y,z\n1,2,3\n4,5,6\n7,8,1\n2,2,9\n", {}, "--range"),
        ("x,y\n1,2\n4,\n", {"range": 1}, "Line 3, y"),
        ("lat,lon\n120,2\n4,5\n", {"range": 1}, "latitude"),
        (BARE, {"rang": 1}, "Did you mean 'range'"),
    ],
)
def test_bad_files_are_named(content, options, message):
    with pytest.raises(mm.InputError, match=message):
        read(content, **options)


def test_sizes_beyond_the_limits_are_refused_before_allocating(monkeypatch):
    header = saved(
        lambda f: np.lib.format.write_array_header_1_0(
            f, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    )
    market = "%%MatrixMarket matrix coordinate real general\n1000000 1000000 1\n1 1 1.0\n"
    for content in (header, market, "\n".join([",".join(["1.5"] * 130_000)] * 3)):
        with pytest.raises(mm.InputError, match="beyond the limit"):
            read(content)
    monkeypatch.setattr(source, "MOST_BYTES", 10_000)
    with pytest.raises(mm.InputError, match="beyond the limit"):
        read(gzip.compress(b"1\n" * 100_000))


def test_a_workbook_with_several_tables_needs_a_sheet():
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame(["Read me"]).to_excel(book, sheet_name="about", index=False, header=False)
        FRAME.to_excel(book, sheet_name="first")
        (2 * FRAME).to_excel(book, sheet_name="second")
    with pytest.raises(mm.InputError, match=r"'first', 'second'\. Choose one with --sheet"):
        mm.io.read("book.xlsx")
    assert mm.io.read("book.xlsx", sheet="second").values[0, 0] == 5


def test_tables_keyed_by_label():
    def keyed(reader, text):
        return reader(io.StringIO(text), NAMES)

    problem = mm.MESP(
        FRAME, 2, constraints=keyed(mm.io.read_constraints, "name,007,Zürich,sense,rhs\nr1,1,2,<=,2\nr2,1,,=,1\n")
    )
    assert (problem.A.toarray().tolist(), problem.b.tolist()) == ([[2, 0, 1], [0, 0, 1], [0, 0, -1]], [2, 1, -1])
    assert mm.MESP(FRAME, 2, constraints=keyed(mm.io.read_constraints, "1,2,3,4\n")).b.tolist() == [4]
    assert keyed(mm.io.read_costs, "station;cost\n007;1,5\nZürich;2\n") == {"007": 1.5, "Zürich": 2}
    assert keyed(mm.io.read_groups, "007,east\nSt Gallen,east\nZürich,north\n") == {
        "east": ["007", "St Gallen"],
        "north": ["Zürich"],
    }
    assert keyed(mm.io.read_graph, "from,to\n007,Zürich\nSt Gallen,007\n") == [("007", "Zürich"), ("St Gallen", "007")]
    assert keyed(mm.io.read_graph, ",007,Zürich,St Gallen\n007,0,1,0\nZürich,1,0,0\nSt Gallen,0,0,0\n")[0].tolist() == [
        0,
        0,
        1,
    ]
    with pytest.raises(mm.InputError, match="Did you mean 'Zürich'"):
        keyed(mm.io.read_costs, "station,cost\nZurich,1\n")


def test_datasets_are_fetched_checked_and_cached(tmp_path, monkeypatch):
    Path("data63.mat").write_bytes(BARE_FORMS["mat"])
    Path("data90.mat").write_bytes(BARE_FORMS["mat"])
    monkeypatch.setitem(mm.datasets.BENCHMARKS, "data63", pooch.file_hash("data63.mat"))
    scipy.io.savemat("constraints63.mat", {"A": np.full((5, 63), 200, np.uint8), "b": np.full((5, 1), 250, np.uint8)})
    monkeypatch.setitem(mm.datasets.CONSTRAINTS, "constraints63", pooch.file_hash("constraints63.mat"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(
        ("127.0.0.1", 0), partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        where = {"source": f"http://127.0.0.1:{server.server_port}", "cache": tmp_path / "cache"}
        assert (mm.datasets.load("data63", **where) == C).all()
        rows = mm.datasets.load_constraints("data63", **where)
        assert [mm.MESP(np.eye(63), s, constraints=rows).is_feasible(range(s)) for s in (1, 2)] == [True, False]
        for name, message in (("data90", "hash"), ("data124", "404")):
            with pytest.raises(mm.MespError, match=f"(?s){message}.*MESP_DATA"):
                mm.datasets.fetch(name, **where)
        server.shutdown()
    assert (mm.datasets.load("data63", **where) == C).all()


@pytest.mark.parametrize(
    "footer",
    [
        "Annual max,30,31,32\nCount,30,30,30\n",
        ",{},{},{}\n".format(*READINGS.sum()),
        ",{:.2f},{:.2f},{:.2f}\n".format(*READINGS.mean()),
    ],
)
def test_closing_summaries_are_not_observations(footer):
    dataset = read(DATED.to_csv(index=False) + footer)
    np.testing.assert_allclose(dataset.values, READINGS.cov())
    assert "notes or totals" in dataset.summary


def test_a_last_reading_without_a_date_is_kept():
    assert "31 observations" in read(DATED.to_csv(index=False) + ",11.5,25.0,17.25\n").summary


def test_columns_that_look_like_times_or_totals_draw_a_warning():
    [warning] = read(READINGS.assign(t_min=15 * np.arange(30), Total=READINGS.sum(axis=1)).to_csv(index=False)).warnings
    assert "t_min, Total" in warning


def test_prefixed_coordinates_and_numeric_codes():
    sites = read("WMO,SITE_LONGITUDE,SITE_LATITUDE,elev\n101,0.5,51,3\n105,0.1,50,8\n103,1.5,52,1\n", range=50)
    assert (sites.kernel.geographic, sites.labels, sites.coordinates[0].tolist()) == (
        True,
        ["101", "105", "103"],
        [51, 0.5],
    )


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (READINGS.assign(station=[f"S{i}" for i in range(30)]).to_csv(index=False), {}, "--transpose"),
        ("0,1.5,2.5\n1.5,0,3.5\n2.5,3.5,0\n", {}, "distances"),
        (DATED.melt("date").to_csv(index=False), {"long": "date,variable,value"}, "station first"),
    ],
    ids=["stations as rows", "distances", "swapped --long"],
)
def test_likely_misreads_stop(content, options, message):
    with pytest.raises(mm.InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("temp,kind\n20,a\n40,b\n60,a,7", "Line 4 has 3 cells, but the heading has 2"),
        ("temp,kind\n20,a\n60,a,7", "Line 3 has 3 cells"),
        ("temp;kind\n20;a\n40;b;7;8\n60;a", "Line 3 has 4 cells"),
        ("a,b\nr1,1,2\nr2,3\nr3,5,7\nr4,2,2", "Line 3 has 2 cells where others have 3"),
        pytest.param("a,b\n" + "1,2\n" * 210 + "1,2,5", "Line 212 has 3 cells", id="late"),
    ],
)
def test_a_row_that_runs_past_the_heading_is_named(content, message):
    for reader in (mm.io.read, mm.io.read_design):
        with pytest.raises(mm.InputError, match=message):
            reader(io.StringIO(content))


def test_row_names_and_long_notes():
    for content in ("a,b\nr1,1,2\nr2,3,5\nr3,4,4\nSource: us", "a,b\n1,2\n3,5\n4,4\nSource: us, them, others"):
        assert mm.io.read_design(io.StringIO(content)).to_dict("list") == {"a": [1, 3, 4], "b": [2, 5, 4]}


def test_a_mark_that_fills_its_column_is_a_level_if_that_is_kept():
    content = "k,z,sign,y\nNone,1,-,NA\nNone,2,-,NA"
    assert mm.io.read_design(io.StringIO(content)).to_dict("list") == {"z": [1, 2]}
    assert mm.io.read_design(io.StringIO(content), keep="k")["k"].tolist() == ["None"] * 2
    assert mm.io.read_design(io.StringIO(content), keep="sign")["sign"].tolist() == ["-"] * 2
