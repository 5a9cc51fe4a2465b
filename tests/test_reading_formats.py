"""Workbooks, and the binary formats of the field."""

import bz2
import lzma
import struct
import sys
import zipfile
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from saved_files import COVARIANCE, LAT, LON, NAMES, READINGS, SITES, assert_covariance, assert_sites, read, saved
from scipy import sparse

import mespmodels as mm
from mespmodels.io import source

C = COVARIANCE.to_numpy()
DAYS = pd.date_range("2024-01-01", periods=len(READINGS))


def workbook(table, edit=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in [list(table), *table.to_numpy(object).tolist()]:
        book.active.append(row)
    edit(book.active)
    return saved(book.save)


def with_cell(text):
    table = (READINGS + 0.001).astype(object)
    table.iloc[4, 1] = text
    return table


def test_a_text_cell_changes_no_other_cell():
    dataset = read(workbook(with_cell("14,5")))
    assert_covariance(dataset, NAMES, with_cell(14.5).astype(float).cov())
    assert "B6 ('14,5')" in dataset.warnings[0]
    with pytest.raises(mm.InputError, match=r"'1,234'.*--decimal"):
        read(workbook(with_cell("1,234")))
    assert_covariance(read(workbook(with_cell("1,234")), decimal=","), NAMES, with_cell(1.234).astype(float).cov())
    for odd in (datetime(2024, 5, 14), True):
        with pytest.raises(mm.InputError, match="Row 6, Birch"):
            read(workbook(with_cell(odd)))


def test_formulas_with_no_stored_value_are_named():
    with pytest.raises(mm.InputError, match="Row 6, Birch: a formula with no stored value"):
        read(workbook(with_cell("=A6*2")))
    whole = workbook(READINGS.assign(Yew="=A2+B2"))
    with pytest.raises(mm.InputError, match="Row 2, Yew: a formula"):
        read(whole)
    dropped = read(whole, drop="Yew")
    assert_covariance(dropped)
    assert "G2, G3" in dropped.warnings[0]


def test_hidden_rows_and_columns_are_named():
    def hide(sheet):
        sheet.row_dimensions[4].hidden = sheet.row_dimensions[9].hidden = sheet.column_dimensions["C"].hidden = True

    dataset = read(workbook(READINGS, hide))
    assert_covariance(dataset)
    assert "2 hidden rows read like the rest: 4, 9" in dataset.warnings[0]
    assert "1 hidden column read like the rest: C" in dataset.warnings[1]


def test_zeros_that_a_format_shows_are_part_of_a_label():
    def pad(sheet):
        for cell in sheet["A"]:
            cell.number_format = "0000"

    assert_sites(read(workbook(SITES.assign(name=range(7, 13)), pad), range=150), [f"{k:04}" for k in range(7, 13)])


def test_cells_with_only_a_format_do_not_count(monkeypatch):
    def paint(sheet):
        for row, column in ((1, 16_384), (30_000, 1), (1_048_576, 12)):
            sheet.cell(row, column).fill = openpyxl.styles.PatternFill("solid", fgColor="FFFF00")

    monkeypatch.setattr(source, "MOST_CELLS", 25 * 6)
    assert_covariance(read(workbook(READINGS, paint)))
    with pytest.raises(mm.InputError, match="beyond the limit"):
        read(workbook(READINGS, lambda sheet: sheet.cell(1_000_000, 16_000, 1.5)))


def test_declared_sizes_are_checked_against_the_free_memory(monkeypatch):
    monkeypatch.setattr(source, "free_memory", lambda: 10**8)
    banner, one = "%%MatrixMarket matrix coordinate real general\n", sparse.coo_array(([1.0], ([0], [0])), (3000, 4000))
    for content, message in (
        (saved(lambda file: sparse.save_npz(file, one)), "0.1 GB of free memory"),
        (saved(lambda file: scipy.io.savemat(file, {"run": {"X": one}})), "free memory"),
        (f"{banner}3000 4000 1\n1 1 1.0\n", "free memory"),
        (f"{banner}100000000 3 1\n1 1 1.0\n", "100,000,000 rows"),
        (f"{banner}5 5 390000000\n1 1 1.0\n", "declares 390,000,000 entries, but has only 2 lines"),
        (workbook(READINGS, lambda sheet: sheet.cell(3000, 4000, 1.5)), "free memory"),
    ):
        with pytest.raises(mm.InputError, match=message):
            read(content)


def test_xls():
    pytest.importorskip("python_calamine")
    book = pytest.importorskip("xlwt").Workbook()
    book.add_sheet("about").write(0, 0, "Read me")
    sheet = book.add_sheet("levels")
    for i, row in enumerate([NAMES, *with_cell("14,5").to_numpy().tolist()]):
        for j, cell in enumerate(row):
            sheet.write(i + 2, j + 1, cell)
    dataset = read(saved(book.save))
    assert_covariance(dataset, NAMES, with_cell(14.5).astype(float).cov())
    assert "C8" in dataset.warnings[0]


def test_ods():
    pytest.importorskip("python_calamine")
    pytest.importorskip("odf")
    READINGS.set_index(DAYS).to_excel("book.ods")
    assert_covariance(mm.io.read("book.ods"))

    def edited(old, new):
        with zipfile.ZipFile("book.ods") as original, zipfile.ZipFile("edited", "w") as copy:
            for name in original.namelist():
                head, found, tail = original.read(name).rpartition(old)
                copy.writestr(name, head + (new if found else b"") + tail)
        return mm.io.read("edited")

    row = b"<table:table-row>"
    assert (
        "hidden row read like the rest: 25" in edited(row, b'<table:table-row table:visibility="filter">').warnings[0]
    )
    with pytest.raises(mm.InputError, match="beyond the limit"):
        edited(row, b'<table:table-row table:number-rows-repeated="999999999">')
    with pytest.raises(mm.InputError, match="formula with no stored value"):
        edited(b"</table:table-row>", b'<table:table-cell table:formula="of:=1+1"/></table:table-row>')


def test_r_objects():
    rdata = pytest.importorskip("rdata")
    frame = READINGS.assign(plot=pd.Categorical(["1", "2"] * 12)).set_axis(pd.RangeIndex(1, 25))
    places = SITES.assign(name=pd.Categorical(NAMES)).set_axis(pd.RangeIndex(1, 7))
    for compression in ("gzip", "bzip2", "xz", None):
        rdata.write_rds("frame.rds", frame, compression=compression)
        assert_covariance(mm.io.read("frame.rds"))
    rdata.write_rda("all.rda", {"levels": frame, "places": places, "fit": {"cov": C, "n": 24}, "title": "x"})
    with pytest.raises(mm.InputError, match=r"levels \(24 x 7\), places \(6 x 3\), fit\$cov \(6 x 6\).*--variable"):
        mm.io.read("all.rda")
    assert_covariance(mm.io.read("all.rda", variable="fit$cov"), None)
    assert_sites(mm.io.read("all.rda", variable="places", range=150))
    assert mm.io.read("all.rda", variable="levels", sites="all.rda:places").coordinates[:, 0].tolist() == LAT.tolist()
    assert mm.io.read_design("frame.rds")["plot"].tolist()[:2] == ["1", "2"]


@pytest.fixture(params=["scipy", "h5netcdf"])
def netcdf(request):
    xarray = pytest.importorskip("xarray")
    pytest.importorskip("h5netcdf")

    def write(variables, coords, encoding=None, **options):
        xarray.Dataset(variables, coords).to_netcdf("file.nc", engine=request.param, encoding=encoding)
        return mm.io.read("file.nc", **options)

    return write


def test_a_grid_is_its_unmasked_cells(netcdf):
    cube = np.full((24, 8), np.nan)
    cube[:, [0, 1, 2, 4, 6, 7]] = READINGS
    cube = cube.reshape(24, 1, 2, 4)
    coords = {"time": DAYS, "level": [0], "lat": np.float32([-2.1, 5]), "lon": [10.0, 20, 30, 40]}
    labels = [f"lat={a} lon={b}" for a, b in [(-2.1, 10), (-2.1, 20), (-2.1, 30), (5, 10), (5, 30), (5, 40)]]
    packed = {"sst": {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32767}}
    dataset = netcdf({"sst": (("time", "level", "lat", "lon"), cube)}, coords, packed)
    assert_covariance(dataset, labels)
    assert (dataset.geographic, dataset.coordinates[3].tolist()) == (True, [5, 10])
    [cells, *_] = mm.plots.site_map(mm.solve(mm.MESP(dataset.to_frame(), 2)), dataset).axes[0].collections
    assert cells.get_array().mask.tolist() == [[False, False, False, True], [False, True, False, False]]
    time_last = np.nan_to_num(cube[:, 0], nan=9.969209968386869e36).transpose(1, 2, 0)
    assert_covariance(netcdf({"sst": (("lat", "lon", "time"), time_last)}, coords), labels)
    snapshot = {"depth": (("lat", "lon"), cube[0, 0])}
    assert netcdf(snapshot, coords, range=500).labels == labels
    with pytest.raises(mm.InputError, match="--range"):
        netcdf(snapshot, coords)


def test_stations_matrices_and_tables_in_netcdf(netcdf):
    described = {"name": ("station", NAMES), "lat": ("station", LAT), "lon": ("station", LON)}
    dataset = netcdf({"flow": (("station", "time"), READINGS.T), **described}, {"time": DAYS})
    assert_covariance(dataset)
    assert dataset.coordinates[:, 1].tolist() == LON.tolist()
    assert_sites(netcdf(described, {}, range=150))
    assert_covariance(netcdf({"C": (("i", "j"), C)}, {"i": NAMES, "j": NAMES}))
    assert_covariance(netcdf({name: ("time", READINGS[name].to_numpy()) for name in NAMES}, {"time": DAYS}))
    both = {name: (("time", "station"), READINGS * k) for k, name in enumerate("ab", 1)}
    with pytest.raises(mm.InputError, match="--variable"):
        netcdf(both, {})
    assert_covariance(netcdf(both, {}, variable="b"), None, 4 * C)


def test_hdf5():
    h5py = pytest.importorskip("h5py")
    with h5py.File("file.h5", "w") as file:
        file["run/C"], file["title"], file["table"] = C, "text", READINGS.to_records(index=False)
        file.create_dataset("huge", (10**6, 10**6), "f8", chunks=(10, 10))
    assert_covariance(mm.io.read("file.h5", variable="/run/C"), None)
    assert_covariance(mm.io.read("file.h5", variable="table"))
    with pytest.raises(mm.InputError, match="beyond the limit"):
        mm.io.read("file.h5", variable="huge")
    with h5py.File("link.h5", "w") as file:
        file["C"] = h5py.ExternalLink("file.h5", "run/C")
    with pytest.raises(mm.InputError, match="another file"):
        mm.io.read("link.h5")


def test_matlab_73():
    h5py = pytest.importorskip("h5py")
    with h5py.File("file.mat", "w", userblock_size=512) as file:
        for name, values, kind in (("X", READINGS.T, "double"), ("names", np.full((5, 6), 65, "u2"), "char")):
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_(kind)
        group, packed = file.create_group("S"), sparse.csc_array(C)
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=6)
        group.update(data=packed.data, ir=packed.indices.astype("u8"), jc=packed.indptr.astype("u8"))
    content = b"MATLAB 7.3 MAT-file".ljust(512) + Path("file.mat").read_bytes()[512:]
    with pytest.raises(mm.InputError, match=r"candidates: S \(6 x 6\), X \(24 x 6\)\."):
        read(content)
    for name in "SX":
        assert_covariance(read(content, variable=name), None)


def test_strings_beside_a_matlab_matrix():
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    # An object, as MATLAB saves a string: flags of class 17, three names, and no dimensions.
    string = element(6, struct.pack("<II", 17, 0)) + b"".join(element(1, word) for word in (b"s", b"MCOS", b"string"))
    for compressed in (False, True):
        variables = {"title": "ozone", "names": np.array(NAMES, object), "rows": NAMES, "C": C}
        content = saved(lambda f: scipy.io.savemat(f, variables, do_compression=compressed))  # noqa: B023
        assert_covariance(read(content[:128] + element(14, string) + content[128:]), None)
    with pytest.raises(mm.InputError, match="damaged"):
        read(content[:-20])


def test_parquet(monkeypatch):
    pytest.importorskip("pyarrow")
    table = READINGS.convert_dtypes().assign(sample_id=range(500, 524), note="ok").set_index(DAYS)
    assert_covariance(read(saved(table.to_parquet)))
    assert_covariance(read(saved(COVARIANCE.to_parquet)))
    codes = [10**18 + k * k for k in range(6)]
    assert_sites(read(saved(SITES.assign(name=codes).to_parquet), range=150), list(map(str, codes)))
    pd.DataFrame({"site": NAMES[:2], "cost": [2.5, 4]}).to_parquet("costs")
    assert mm.io.read_costs("costs", NAMES) == {"Alder": 2.5, "Birch": 4}
    monkeypatch.setattr(source, "MOST_CELLS", 100)
    with pytest.raises(mm.InputError, match="beyond the limit"):
        read(saved(table.to_parquet))


@pytest.mark.parametrize("packing", [bz2, lzma])
def test_compressed_files(packing, monkeypatch):
    assert_covariance(read(packing.compress(COVARIANCE.to_csv().encode())))
    monkeypatch.setattr(source, "MOST_BYTES", 10_000)
    with pytest.raises(mm.InputError, match="beyond the limit"):
        read(packing.compress(b"1\n" * 100_000))


@pytest.mark.parametrize(
    ("content", "module"),
    [(b"CDF\x01\0", "xarray"), (b"RDX3\nX\n", "rdata"), (b"PAR1\0", "pyarrow"), (b"MATLAB 7.3", "h5py")],
)
def test_the_extra_is_named(content, module, monkeypatch):
    with pytest.raises(mm.InputError, match=r"damaged|mespmodels\[formats\]"):
        read(content)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(mm.InputError, match=r"pip install 'mespmodels\[formats\]'"):
        read(content)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"%PDF-1.7", "PDF"),
        (b"GRIB\0\0\0\x02", "GRIB"),
        (b"$FL2@(#) SPSS", "SPSS"),
        (b"l\x1b\x01\xff", "PLINK"),
        (b"##fileformat=VCFv4.2\n#CHROM\tPOS\n1\t100\n", "VCF"),
        (b"ncols 2\nnrows 2\ncellsize 1\n1 2\n2 1\n", "ESRI ASCII grid"),
        (b"<!DOCTYPE html><p>404", "web page"),
        (b'{"a": [1, 2]}', "JSON"),
    ],
)
def test_other_formats_are_named(content, name):
    with pytest.raises(mm.InputError, match=f"It is .*{name}"):
        read(content)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Zürich", "Genève", "Neuchâtel", "São Paulo", "Málaga", "Tromsø"]),
        ("cp1252", ["T °C", "Pb µg/L", "Cd µg/L", "Zn µg/L", "Q m³/s", "A km²"]),
        ("cp1250", ["Łódź", "Kraków", "Gdańsk", "Poznań", "Wrocław", "Białystok"]),
        ("cp1251", ["Москва", "Казань", "Самара", "Иркутск", "Новосибирск", "Владивосток"]),
        ("cp932", ["東京", "さいたま", "大阪", "名古屋", "つくば", "札幌"]),
    ],
)
def test_code_pages(encoding, names):
    dataset = read(READINGS.set_axis(names, axis=1).to_csv(index=False).encode(encoding))
    assert (dataset.labels, "--encoding" in dataset.warnings[0]) == (names, True)


def test_an_option_that_a_format_cannot_use_is_mentioned():
    assert "--sheet" in read(READINGS, sheet="levels").warnings[0]


@pytest.mark.parametrize(
    ("name", "flags", "value", "selected"),
    [
        ("wind.rda", "--variable wind.loc --range 150", -0.039604, "Valentia,Malin Head,Roslare"),
        ("nwis_sites.txt", "--range 50", -0.001139, "03163000,03196800,03400500"),
        ("sst_ndjfm_anom.nc", "", 0.375579, "lat=-2.5 lon=202.5,lat=37.5 lon=117.5,lat=42.5 lon=172.5"),
    ],
)
def test_published_files(data, mesp_json, name, flags, value, selected):
    pytest.importorskip("rdata")
    answer = mesp_json("solve", data / "as-saved" / name, "-s", 3, *flags.split())
    assert (answer["value"], answer["selected"]) == (pytest.approx(value, abs=1e-6), selected.split(","))
