"""R's lists, classes and places, and MATLAB's structs and cells."""

import re
import struct
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from saved_files import COVARIANCE, LAT, LON, NAMES, READINGS, assert_covariance, assert_sites, read, saved

import mespmodels as mm

pytest.importorskip("rdata")
C, X = COVARIANCE.to_numpy(), READINGS.to_numpy()
NA = -(2**31)


def ints(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


def r(value=None, kind=None, **attributes):
    """An object as R serializes it, which rdata cannot write with attributes. Without a value, it is of S4."""
    if isinstance(value, bytes):
        return value
    if isinstance(value, dict):
        return r(list(value.values()), kind, names=np.array(list(value)), **attributes)
    attributes |= {"class": np.array(kind.split())} if kind else {}
    if value is None:
        code, body = 25, b""
    elif isinstance(value, list):
        code, body = 19, ints(len(value)) + b"".join(map(r, value))
    else:
        array = np.atleast_1d(value)
        attributes |= {"dim": np.array(array.shape)} if array.ndim > 1 else {}
        code = {"f": 14, "i": 13, "b": 10, "U": 16}[array.dtype.kind]
        cells = b"".join(map(text, array)) if code == 16 else array.astype(">f8" if code == 14 else ">i4").tobytes("F")
        body = ints(array.size) + cells
    pairs = b"".join(ints(0x402, 1) + text(name) + r(each) for name, each in attributes.items())
    return ints(code | 0x200 * bool(pairs)) + body + (pairs and pairs + ints(254))


def text(word):
    return ints(0x8009, len(word.encode())) + word.encode()


def frame(columns, height, kind="data.frame", **attributes):
    return r(columns, kind, **attributes, **{"row.names": np.array([NA, -height])})


def rds(value, **options):
    return read(b"X\n" + ints(2, 0x40000, 0x20300) + r(value), **options)


COLUMNS = {name: READINGS[name].to_numpy() for name in NAMES}
LABELLED = r(C, dimnames=[np.array(NAMES)] * 2)
PLACES = {"name": np.array(NAMES), "lon": LON, "lat": LAT}


def test_no_column_is_lost_or_misread():
    with pytest.raises(mm.InputError, match=r"Duplicate.*Alder"):
        rds(frame(list(X.T), 24, names=np.array(["Alder", *NAMES[:5]])))
    counts = np.append((X[:, 1] * 100).round().astype("i8"), -(2**63))
    longer = {name: np.append(values, 30) for name, values in COLUMNS.items()}
    others = {
        "Birch": r(counts.view("f8"), "integer64"),
        "Cedar": r(longer["Cedar"][:, None]),
        "Elm": r(longer["Elm"], "difftime", units="mins"),
        "taken": r(np.append(np.arange(24.0) ** 2, np.nan), "Date"),
        "crew": r(np.arange(25) % 2 + 1, "factor", levels=np.array(["7", "9"])),
        "tags": [np.arange(k) for k in range(25)],
    }
    dataset = rds(frame(longer | others, 25))
    assert_covariance(dataset, NAMES, READINGS.assign(Birch=counts[:24]).cov())
    assert "left out taken (dates), crew (text), tags (text)" in dataset.summary


def test_candidates_in_lists():
    assert_covariance(rds(COLUMNS))
    assert_covariance(rds({"cov": LABELLED, "center": X[0], "n.obs": 24}))
    survey = {"site": PLACES | {"gain": X[:14, :2]}, "runs": [{"cov": LABELLED}, X]}
    listing = r"site \(6 x 3\), site\$gain \(14 x 2\), runs\[\[1\]\]\$cov \(6 x 6\), runs\[\[2\]\] \(24 x 6\)"
    with pytest.raises(mm.InputError, match=listing):
        rds(survey)
    assert_covariance(rds(survey, variable="runs[[1]]$cov"))
    assert_sites(rds(survey, range=150))
    with pytest.raises(mm.InputError, match=r"\[\[1\]\] .*\[\[2\]\]"):
        rds(r([X, X], names=np.array(["a", "a"])))
    with pytest.raises(mm.InputError, match=r"\. \(24 x 6\), gain"):
        rds(COLUMNS | {"gain": C})
    assert_covariance(rds(COLUMNS | {"gain": C}, variable="."))


def test_candidates_in_environments_slots_and_attributes():
    # The environment is the file's first reference, and holds itself.
    chain = ints(0x402, 1) + text("X") + r(X) + ints(0x402, 1) + text("self") + ints(0x1FF, 254)
    for name, holder in {
        "e$X": ints(4, 0, 253) + chain + ints(254, 254),
        "e@d": r(None, "Survey", d=X),
        "e@data": r([], data=X),
    }.items():
        with pytest.raises(mm.InputError, match=rf"{re.escape(name)} \(24 x 6\), gain"):
            rds({"e": holder, "gain": np.eye(3)})
        assert_covariance(rds({"e": holder, "gain": np.eye(3)}, variable=name), None)
    with pytest.raises(mm.InputError, match=r"--variable '\.@d'"):
        rds(r(None, "Survey", d=X))
    with pytest.raises(mm.InputError, match=r"\. \(6 x 6\), \.@data"):
        rds(r(C, data=X))
    assert_covariance(dataset := rds(r(C, counts=np.ones((6, 6)), center=X[:, 0])), None)
    assert "attribute .@counts (6 x 6) not used" in dataset.summary
    assert_covariance(rds(r(X, cov=C), variable=".@cov"), None)


def test_vectors_are_not_passed_over():
    assert_covariance(rds(list(X.T)), None)
    assert_covariance(rds({name: column[None] for name, column in COLUMNS.items()}))
    with pytest.raises(mm.InputError, match=r"\. \(24 x 5\).*Elm \(23\)"):
        rds(COLUMNS | {"Elm": X[1:, 3]})
    with pytest.raises(mm.InputError, match=r"gain \(6 x 6\), runs\[\[1\]\]\$flow \(24\)"):
        rds({"gain": C, "runs": [{"flow": column} for column in X.T]})
    with pytest.raises(mm.InputError, match=r"\. \(24 x 6\), when \(24 x 2\)"):
        mat(COLUMNS | {"when": X[:, :2]})
    assert_covariance(mat({"C": C, "t": np.arange(500.0)}), None)
    cells = np.empty(6, object)
    cells[:] = list(X.T)
    assert_covariance(mat({"series": cells}), None)
    assert_covariance(mat({"sites": np.rec.fromarrays([cells], names="flow")}), None)


def test_the_sides_of_a_square_grid_are_not_sites():
    sides = {"x": np.arange(6.0) * 100, "y": np.arange(6.0) * 100}
    with pytest.raises(mm.InputError, match=r"\. \(6 x 2\), z \(6 x 6\)"):
        rds(sides | {"z": X[:6]}, range=150)
    with pytest.raises(mm.InputError, match="NetCDF"):
        mat(sides | {"z": np.ones((6, 6, 3))}, range=150)
    assert rds(sides, range=150).n == 6


def test_a_matrix_as_a_column():
    spectra = r(X, "AsIs", dimnames=[ints(254), np.array(NAMES)])
    assert_covariance(rds(frame({"octane": X[:, 0] ** 2, "NIR": spectra}, 24)))
    both = frame({"fat": X[:, 0] ** 2, "water": X[:, 1] ** 2, "NIR": spectra}, 24)
    with pytest.raises(mm.InputError, match=r"\. \(24 x 8\), NIR \(24 x 6\)"):
        rds(both)
    assert rds(both, variable=".").labels == ["fat", "water", *(f"NIR.{name}" for name in NAMES)]


def test_classes_of_matrix():
    names, (i, j) = [np.array(NAMES)] * 2, np.tril_indices(6)
    slots = {"Dim": np.array([6, 6]), "Dimnames": names, "uplo": "U"}
    assert_covariance(rds(r(None, "dpoMatrix", x=np.triu(C).ravel("F"), **slots)))
    assert_covariance(rds(r(None, "dspMatrix", x=C[i, j], **slots)))
    assert_covariance(rds(r(None, "dsCMatrix", x=C[i, j], i=j, p=np.cumsum(range(7)), **slots)))
    with pytest.raises(mm.InputError, match=r"Cholesky.*as\.matrix"):
        rds(r(None, "Cholesky", x=C.ravel(), **slots))
    D = np.abs(LAT - LAT[:, None])
    dist = r(D[np.triu_indices(6, 1)], "dist", Size=6, Labels=np.array(NAMES))
    assert_covariance(rds(dist, kind="distances", range=2), NAMES, np.exp(-D / 2))


def test_what_rdata_cannot_parse_is_not_called_damaged():
    for odd in (ints(24, 1) + b"\0", ints(250)):  # a raw vector, and the namespace of base
        with pytest.raises(mm.InputError, match="not supported") as error:
            rds([C, odd])
        assert "damaged" not in str(error.value)


def sf(geometries, crs, **more):
    column = r(geometries, "sfc_GEOMETRY sfc", crs=r(crs, "crs"))
    return frame({"name": np.array(NAMES), "zinc": X[0], "where": column} | more, 6, "sf data.frame", sf_column="where")


def ring(x, y, half):
    return np.array([x, y]) + half * np.array([[-1, -1], [-1, 1], [1, 1], [1, -1], [-1, -1]])


def test_points_of_sf_and_sp_need_no_geo_extra(monkeypatch):
    for module in ("pyproj", "shapely"):
        monkeypatch.setitem(sys.modules, module, None)
    points = [r(np.array([x, y, 7]), "XYM POINT sfg") for x, y in zip(LON, LAT, strict=True)]
    assert_sites(rds(sf(points, {"input": "EPSG:4326", "wkt": 'GEOGCRS["WGS 84"]'}), range=150))
    assert_sites(rds(sf(points, {"epsg": 4326, "proj4string": "+proj=longlat"}), range=150))
    system = r(None, "CRS", projargs="+proj=longlat +datum=WGS84")
    slots = {"coords": np.column_stack([LON, LAT]), "data": frame({"name": np.array(NAMES)}, 6), "proj4string": system}
    assert_sites(rds(r(None, "SpatialPointsDataFrame", **slots), range=150))


def test_a_projected_sf_object_is_read_by_the_degrees_that_it_keeps(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyproj", None)
    xy = np.column_stack([LON * 67e3, LAT * 111e3])
    both = sf([r(point, "XY POINT sfg") for point in xy], {"input": "EPSG:2157"}, lon=LON, lat=LAT)
    assert_sites(dataset := rds(both, range=150))
    assert re.search("at lat, lon .*range in km.*geometry not used", dataset.summary)
    np.testing.assert_allclose(rds(both, range=9e4, geographic=False).coordinates, xy)


def test_polygons_of_sf_and_sp():
    pytest.importorskip("shapely")
    # The hole takes a quarter of the square, and moves its centroid onto the site.
    rings = [[ring(x + 0.01, y, 0.08), ring(x + 0.04, y, 0.04)] for x, y in zip(LON, LAT, strict=True)]
    assert_sites(rds(sf([r(each, "XY POLYGON sfg") for each in rings], {"input": "EPSG:4173"}), range=150))
    parts = [[r(None, "Polygon", coords=each[k], hole=k == 1) for k in (1, 0)] for each in rings]
    slots = {"polygons": [r(None, "Polygons", Polygons=part) for part in parts]}
    slots["proj4string"] = r(None, "CRS", projargs="+init=epsg:4326")
    assert_sites(rds(r(None, "SpatialPolygons", **slots), range=150), None)


def mat(variables, **options):
    return read(saved(lambda file: scipy.io.savemat(file, variables)), **options)


def test_structs_and_cells():
    assert_covariance(mat({"trial": {"note": "text", "deep": {"data": X}}}), None)
    assert_covariance(mat({"trial": COLUMNS}))
    assert_covariance(mat({"C": C, "lat": LAT, "lon": LON}), None)
    assert_sites(mat({"C": C} | PLACES | {"name": np.array(NAMES, object)}, range=150))
    records = np.rec.fromarrays([np.array(NAMES, object), LAT, LON], names="name,lat,lon")
    cells = np.empty(2, object)
    cells[:] = "text", {"X": X}
    several = {"gain": C[:4, :4], "sites": records, "runs": cells}
    with pytest.raises(mm.InputError, match=r"gain \(4 x 4\), sites \(6 x 3\), runs\{2\}\.X \(24 x 6\)"):
        mat(several)
    assert_covariance(mat(several, variable="runs{2}.X"), None)
    assert_sites(mat(several, range=150))


def test_structs_and_cells_of_version_73():
    h5py = pytest.importorskip("h5py")
    with h5py.File("file.mat", "w", userblock_size=512) as file:

        def put(path, values, kind):
            file.create_dataset(path, data=np.atleast_2d(values).T).attrs["MATLAB_class"] = np.bytes_(kind)
            return file[path].ref

        names = [put(f"#refs#/{name}", np.uint16(list(name.encode())), "char") for name in NAMES]
        put("net/name", np.array(names, h5py.ref_dtype), "cell")
        put("net/lat", LAT, "double"), put("net/lon", LON, "double")
        put("runs", np.array([put("#refs#/X", X, "double")], h5py.ref_dtype), "cell")
    content = b"MATLAB 7.3 MAT-file".ljust(512) + Path("file.mat").read_bytes()[512:]
    with pytest.raises(mm.InputError, match=r"net \(6 x 3\), runs\{1\} \(24 x 6\)"):
        read(content)
    assert_sites(read(content, range=150))
    assert_covariance(read(content, variable="runs{1}"), None)


def test_a_matlab_table_competes_with_the_matrix_beside_it():
    def element(kind, data):
        if kind == 1 and 0 < len(data) <= 4:
            return struct.pack("<HH4s", kind, len(data), data)
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def array(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    def named(name):
        return element(5, struct.pack("<ii", 1, 1)) + element(1, name)

    def table(name):
        reference = array(13, named(b""), element(6, struct.pack("<I", 0xDD000000)))
        return array(17, *(element(1, word) for word in (name, b"MCOS", b"table")), reference)

    packed = zlib.compress(table(b"readings"))
    objects = {"T": table(b"T"), "readings": struct.pack("<II", 15, len(packed)) + packed}
    for name, more in (objects | {"runs{1}": array(1, named(b"runs"), table(b""))}).items():
        content = saved(lambda file: scipy.io.savemat(file, {"C": C} | PLACES)) + more
        for options in ({}, {"range": 150}):
            with pytest.raises(mm.InputError, match=rf"{re.escape(name)} \(a MATLAB table, which cannot be read\), "):
                read(content, **options)
        with pytest.raises(mm.InputError, match="writetable"):
            read(content, variable=name)
        assert_covariance(read(content, variable="C"), None)
    with pytest.importorskip("h5py").File("file.mat", "w", userblock_size=512) as file:
        file.create_dataset("C", data=C).attrs["MATLAB_class"] = np.bytes_("double")
        for kind in ("string", "timetable"):
            about = {"MATLAB_class": np.bytes_(kind), "MATLAB_object_decode": 3}
            file.create_dataset(kind[0], data=np.ones((1, 6), "u4")).attrs.update(about)
    with pytest.raises(mm.InputError, match=r"candidates: t \(a MATLAB timetable, .*\), C \(6 x 6\)\."):
        read(b"MATLAB 7.3 MAT-file".ljust(512) + Path("file.mat").read_bytes()[512:])
