"""NetCDF under the CF conventions, as the NetCDF library writes it."""

import gzip
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from saved_files import LAT, LON, NAMES, READINGS, assert_covariance, assert_sites, read

import mespmodels as mm

netCDF4 = pytest.importorskip("netCDF4")
X = READINGS.to_numpy()
DAYS = {"units": "days since 2020-01-01"}
STATIONS = {
    "code": ("s", np.array(NAMES, "S5"), {"cf_role": "timeseries_id"}),
    "phi": ("s", LAT, {"units": "degrees_north"}),
    "lam": ("s", LON, {"standard_name": "longitude"}),
}
TIME = {"when": ("when", np.arange(24.0), DAYS)}
GRID = {"a": ("a", [10.0, 20], {"units": "degreesN"}), "b": ("b", [1.0, 2, 3], {"units": "degrees_east"})}
CELLS = [f"lat={a} lon={b}" for a in (10, 20) for b in (1, 2, 3)]


def write(variables, format="NETCDF4", **attributes):
    """Each variable is its axes, its numbers as they are stored, and perhaps its attributes."""
    with netCDF4.Dataset("file.nc", "w", format=format) as file:
        file.setncatts(attributes)
        for name, (axes, values, *about) in variables.items():
            values, axes, about = np.asarray(values), axes.split(), dict(*about)
            if values.dtype.kind == "S":
                values, axes = np.ascontiguousarray(values)[..., None].view("S1"), [*axes, f"letters{values.itemsize}"]
            for axis, size in zip(axes, values.shape, strict=True):
                if axis not in file.dimensions:
                    file.createDimension(axis, size)
            variable = file.createVariable(name, values.dtype, axes, fill_value=about.pop("_FillValue", None))
            variable.set_auto_maskandscale(False)
            variable.setncatts(about)
            variable[...] = values
    return "file.nc"


@pytest.mark.parametrize(
    ("kind", "about", "odd"),
    [
        ("i2", {}, -32767),
        ("i4", {"scale_factor": 0.1}, -2147483647),
        ("u2", {"scale_factor": 0.1, "add_offset": 3.0}, 65535),
        ("f4", {}, 9.96921e36),
        ("i2", {"scale_factor": 0.01, "valid_range": np.int16([0, 5000])}, 5001),
        ("i2", {"scale_factor": -0.01, "valid_min": np.int16(0)}, -1),
        ("f8", {"valid_max": 5000.0}, 1e4),
        ("i2", {"missing_value": np.int16([-8, -9]), "_FillValue": np.int16(-7)}, -9),
        ("i2", {"_Unsigned": "true", "valid_range": np.int16([0, -6]), "_FillValue": np.int16(-1)}, -3),
    ],
)
def test_what_is_missing_is_what_the_netcdf_library_masks(kind, about, odd):
    stored = (X * 100).round().astype(kind)
    stored[3, 1] = odd
    write(STATIONS | TIME | {"v": ("when s", stored, about)})
    with netCDF4.Dataset("file.nc") as file:
        expected = np.ma.compress_rows(file["v"][:])
    assert len(expected) == 23
    assert_covariance(mm.io.read("file.nc"), NAMES, np.cov(expected.T), rtol=1e-6)


def test_a_valid_range_in_floats_is_of_the_unpacked_values():
    stored = np.vstack([X * 100, np.full(6, 9000)]).round().astype("i2")
    about = {"scale_factor": 0.01, "valid_range": [0.0, 60.0]}
    assert_covariance(mm.io.read(write(STATIONS | {"v": ("time s", stored, about)})))


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_each_version_on_disk_and_compressed(format):
    flags = {"v": ("s when", X.T, {"ancillary_variables": "qc"}), "qc": ("s when", np.zeros((6, 24), "i1"))}
    dataset = mm.io.read(write(STATIONS | TIME | flags, format))
    assert_covariance(dataset)
    assert dataset.coordinates.T.tolist() == [LAT.tolist(), LON.tolist()]
    assert_covariance(read(gzip.compress(Path("file.nc").read_bytes())))


def test_stations_are_paired_by_time(rng):
    # Each station has the 24 common days and a few of its own, in an order of its own.
    times = [rng.permutation([*range(24), *range(30 + 6 * j, 30 + 7 * j)]).astype(float) for j in range(6)]
    values = [np.array([X[int(t), j] if t < 24 else 99.0 for t in own]) for j, own in enumerate(times)]
    counts = np.int32([len(own) for own in times])
    padded = [[np.pad(each, (0, 29 - len(each)), constant_values=-1) for each in part] for part in (times, values)]
    fill = {"_FillValue": -1.0, "coordinates": "t"}
    shuffled = rng.permutation(counts.sum())

    def ragged(order):
        return {"t": ("k", np.concatenate(times)[order], DAYS), "v": ("k", np.concatenate(values)[order])}

    owners = np.repeat(np.arange(6, dtype="i4"), counts)[shuffled]
    layouts = [
        {"t": ("s k", padded[0], DAYS | {"_FillValue": -1.0}), "v": ("s k", padded[1], fill)},
        {
            "t": ("k s", np.transpose(padded[0]), DAYS | {"_FillValue": -1.0}),
            "v": ("k s", np.transpose(padded[1]), fill),
        },
        ragged(slice(None)) | {"size": ("s", counts, {"sample_dimension": "k"})},
        ragged(shuffled) | {"whose": ("k", owners, {"instance_dimension": "s"})},
    ]
    for layout in layouts:
        dataset = mm.io.read(write(STATIONS | layout))
        assert_covariance(dataset)
        assert dataset.coordinates[:, 0].tolist() == LAT.tolist()
    with pytest.raises(mm.InputError, match="profiles"):
        mm.io.read(write(STATIONS | layouts[2], featureType="timeSeriesProfile"))
    times[1][times[1] == 36] = 5
    write(STATIONS | layouts[2] | ragged(slice(None)))
    with pytest.raises(mm.InputError, match=r"'Birch' has several readings at the time 5.*--repeats"):
        mm.io.read("file.nc")
    merged = READINGS.copy()
    merged.iloc[5, 1] = (X[5, 1] + 99) / 2
    assert_covariance(mm.io.read("file.nc", repeats="mean"), NAMES, merged.cov())


def test_own_times_that_are_not_listed_or_are_text():
    days = np.array([np.roll(np.arange(24), j) for j in range(6)])
    readings = STATIONS | {"v": ("s time", np.take_along_axis(X.T, days, axis=1))}
    for clock in (
        {"JULD": ("s time", days, DAYS)},
        {"JULD": ("s time", days, DAYS), "time": ("time", np.arange(24))},
        {"date": ("s time", 20200101 + days)},
        {"date": ("s time", (np.datetime64("2020-01-01") + days).astype("S10"))},
    ):
        assert_covariance(mm.io.read(write(readings | clock)))
    with pytest.raises(mm.InputError, match="date has the time 'day 0'"):
        mm.io.read(write(readings | {"date": ("s time", np.char.add(b"day ", days.astype("S2")))}))
    # Beside an axis with dates, it is one more variable.
    write(STATIONS | TIME | {"v": ("when s", X), "peak": ("when s", days.T, DAYS)})
    assert_covariance(mm.io.read("file.nc", variable="v"))


def test_depths_that_are_not_listed_or_marked():
    depths = np.arange(24.0)
    for z in ({"depth": ("obs", depths)}, {"z": ("s obs", np.tile(depths, (6, 1)), {"positive": "down"})}):
        with pytest.raises(mm.InputError, match="--select obs=0; or give --as observations"):
            mm.io.read(write(STATIONS | z | {"v": ("obs s", X)}), variable="v")
        assert_sites(mm.io.read("file.nc", variable="v", range=150))
    heights = {"h": ("k", LAT, {"positive": "up"})}
    with pytest.raises(mm.InputError, match="--select k=0"):
        mm.io.read(write(TIME | heights | {"v": ("when k", X)}))
    named = {"k": ("k", np.array(NAMES, "S5")), "v": ("when k", X, {"coordinates": "h"})}
    assert_covariance(dataset := mm.io.read(write(TIME | heights | named)))
    assert "axis k taken for the variables" in dataset.summary


def test_gathered_cells():
    def gathered(along):
        land = {"land": ("land", [0, 2, 4], {"compress": along}), "v": ("when land", X[:, :3])}
        return mm.io.read(write(TIME | GRID | {"depth": ("depth", [0, 5])} | land))

    assert gathered("a b").coordinates.tolist() == [[10, 1], [10, 3], [20, 2]]
    with pytest.raises(mm.InputError, match="along depth"):
        gathered("depth a b")


def test_series_compete_with_a_matrix_beside_them():
    write(TIME | {name: ("when", READINGS[name]) for name in NAMES} | {"gain": ("p q", np.eye(3))})
    with pytest.raises(mm.InputError, match=r"gain \(3 x 3\), when \(24 x 6\).*--variable when"):
        mm.io.read("file.nc")
    assert_covariance(mm.io.read("file.nc", variable="when"))


def test_latitude_is_never_time():
    with pytest.raises(mm.InputError, match="no times"):
        mm.io.read(write({"v": ("lat lon", X)}))


def test_x_and_y_in_km_beside_degrees():
    plane = {"x": ("s", 500 + 10 * np.arange(6.0), {"axis": "X", "units": "km"}), "v": ("when s", X)}
    plane |= TIME | {"y": ("s", np.full(6, 5800.0), {"axis": "Y", "units": "km"})}
    assert mm.io.read(write(STATIONS | plane), range=10, geographic=False).values[0, 1] == pytest.approx(np.exp(-1))
    pytest.importorskip("pyproj")
    with pytest.raises(mm.InputError, match="in km") as error:
        mm.io.read(write(plane), range=10, crs=32629, geographic=True)
    placed = mm.io.read("file.nc", range=10, crs=str(error.value).split("'")[1], geographic=True)
    assert placed.coordinates[0] == pytest.approx([52.3503, -9], abs=1e-4)


@pytest.mark.parametrize(
    ("name", "about"),
    [
        ("k", {"positive": "down"}),
        ("y", {"units": "hPa"}),
        ("t", {"axis": "Z"}),
        ("sample", {"standard_name": "realization"}),
        ("lead", {"standard_name": "forecast_period", "units": "hours"}),
        ("member", {}),
        ("depth", {}),
        ("k", {"cartesian_axis": "Z"}),
        ("p", {"units": "pascal"}),
    ],
)
def test_a_level_or_a_member_is_neither_time_nor_space(name, about):
    axis, cube = {name: (name, [0.5, 850.0], about)}, np.stack([0 * X, X], axis=1)
    write(GRID | TIME | axis | {"v": (f"when {name} a b", cube.reshape(24, 2, 2, 3))})
    with pytest.raises(mm.InputError, match=f"axis {name} .*--select {name}=0.5"):
        mm.io.read("file.nc", kind="observations")
    assert_covariance(mm.io.read("file.nc", select=f"{name}=850.0"), CELLS)
    for others, values in ((GRID, (f"{name} a b", cube[0].reshape(2, 2, 3))), (TIME, (f"when {name}", X[:, :2]))):
        with pytest.raises(mm.InputError, match=f"axis {name} "):
            mm.io.read(write(others | axis | {"v": values}))


def test_profiles_with_depths_of_their_own():
    depths = {"z": ("s obs", np.cumsum(X.T, axis=1), {"positive": "down"}), "t": ("s", np.arange(6.0), DAYS)}
    with pytest.raises(mm.InputError, match="axis obs is vertical"):
        mm.io.read(write(STATIONS | depths | {"v": ("s obs", X.T, {"coordinates": "t z"})}))


def test_an_unknown_axis_is_time_only_if_asked():
    write(GRID | {"v": ("case a b", X.reshape(24, 2, 3))})
    with pytest.raises(mm.InputError, match=r"axis case is not known.*--as observations"):
        mm.io.read("file.nc")
    assert_covariance(mm.io.read("file.nc", kind="observations"), CELLS)


def test_select():
    write(GRID | TIME | {"v": ("when a b", np.where(np.eye(24, 6), np.nan, X).reshape(24, 2, 3))})
    assert mm.io.read("file.nc", select="when=2020-01-02", range=500).labels == [CELLS[0], *CELLS[2:]]
    assert mm.io.read("file.nc", select={"a": 20}).coordinates.tolist() == [[20, 1], [20, 2], [20, 3]]
    for select, message in (("a=15", "fits 0 .*10, 20"), ("level=1", "level"), ("a", "NAME=VALUE")):
        with pytest.raises(mm.InputError, match=message):
            mm.io.read("file.nc", select=select)
    with pytest.raises(mm.InputError, match="--select"):
        read(READINGS, select="level=1")


def test_places_that_are_given_at_each_time():
    def model(drift):
        north = np.tile(LAT, (24, 1)) + drift * np.arange(24)[:, None]
        places = {"XLAT": north, "XLONG": np.tile(LON, (24, 1)), "T2": X}
        return mm.io.read(write({name: ("Time p q", each.reshape(24, 2, 3)) for name, each in places.items()}))

    assert model(0).coordinates.T.tolist() == [LAT.tolist(), LON.tolist()]
    moving = model(0.1)
    assert (moving.coordinates, "places move" in moving.warnings[0]) == (None, True)


def test_an_x_and_y_that_could_be_degrees():
    write({"y": ("y", [47.25, 47.75]), "x": ("x", [20.25, 20.75, 21.25]), "v": ("y x", X[0].reshape(2, 3))})
    with pytest.raises(mm.InputError, match="could be degrees"):
        mm.io.read("file.nc", range=50)
    assert mm.io.read("file.nc", range=50, geographic=True).coordinates[1].tolist() == [47.25, 20.75]


def test_coordinates_in_radians():
    about = {"phi": (LAT, "latitude"), "lam": (LON, "longitude")}
    places = {n: ("s", np.radians(at), {"standard_name": kind, "units": "radian"}) for n, (at, kind) in about.items()}
    dataset = mm.io.read(write(places | TIME | {"v": ("when s", X)}))
    np.testing.assert_allclose(dataset.coordinates.T, [LAT, LON])
    np.testing.assert_allclose(mm.io.read(write(places), range=150).coordinates.T, [LAT, LON])


def test_a_name_alone_makes_no_second_axis_of_time():
    assert_covariance(mm.io.read(write(TIME | {"v": ("when sample", X)})), None)
    with pytest.raises(mm.InputError, match="axis sample is not known"):
        mm.io.read(write(TIME | STATIONS | {"v": ("when sample s", np.stack([X, X], axis=1))}))
    assert_covariance(mm.io.read(write(STATIONS | {"v": ("year month s", X.reshape(2, 12, 6))})))


def test_grid_mappings(monkeypatch):
    pyproj = pytest.importorskip("pyproj")

    def grid(mapping, x, y, units, names=("projection_x_coordinate", "projection_y_coordinate")):
        along = {
            a: (a, at, {"standard_name": name, "units": units}) for a, at, name in zip("pq", (x, y), names, strict=True)
        }
        return write(along | {"map": ("", 0, mapping), "v": ("q p", X[0].reshape(2, 3), {"grid_mapping": "map"})})

    utm = grid(pyproj.CRS(32629).to_cf(), [500.0, 510, 520], [5800.0, 5810], "km")
    assert mm.io.read(utm, range=10).values[0, 1] == pytest.approx(np.exp(-1))
    assert mm.io.read(utm, range=10, geographic=True).coordinates[0] == pytest.approx([52.3503, -9], abs=1e-4)
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    pole["grid_mapping_name"] = "rotated_latitude_longitude"
    grid(pole, [0.0, 1, 2], [0.0, 1], "degrees", ("grid_longitude", "grid_latitude"))
    assert mm.io.read("file.nc", range=100).coordinates[0] == pytest.approx([50, 10])
    mercator = {"grid_mapping_name": "mercator", "longitude_of_projection_origin": 0.0, "standard_parallel": 0.0}
    grid(mercator, [0.0, 1e4, 2e4], [7e6, 7.01e6], "m")
    for module in (pyproj, None):
        monkeypatch.setitem(sys.modules, "pyproj", module)
        with pytest.raises(mm.InputError, match="Mercator"):
            mm.io.read("file.nc", range=1e4)


def test_a_group_takes_coordinates_from_above():
    with netCDF4.Dataset(write(STATIONS | TIME), "a") as file:
        file.createGroup("run").createVariable("v", "f8", ("when", "s"))[:] = X
    assert_covariance(mm.io.read("file.nc"))


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_only_what_is_selected_is_read(format):
    cube = np.broadcast_to(X.reshape(24, 1, 2, 3), (24, 10_000, 2, 3))
    write(GRID | TIME | {"v": ("when level a b", cube)}, format)
    mm.io.read("file.nc", select="level=0")  # for its imports
    tracemalloc.start()
    dataset = mm.io.read("file.nc", select="level=7")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_covariance(dataset, CELLS)
    assert peak < cube.nbytes / 4


@pytest.mark.parametrize(
    ("kind", "stored", "shown"),
    [
        ("f4", [-4.9999924, -4.4444427, -7.6e-06], ["-5", "-4.444", "0"]),
        ("f8", [0.1, 0.2, 0.1 + 0.2], ["0.1", "0.2", "0.3"]),
        ("f4", [88.542, 86.6531, 84.7532], ["88.542", "86.6531", "84.7532"]),
        ("f4", [355.3125, 357.1875, 359.0625], ["355.3125", "357.1875", "359.0625"]),
    ],
)
def test_labels_of_cells_lose_only_noise(kind, stored, shown):
    east = {"b": ("b", np.array(stored, kind), {"units": "degrees_east"})}
    dataset = mm.io.read(write(GRID | east | TIME | {"v": ("when a b", X.reshape(24, 2, 3))}))
    assert list(dataset.labels[:3]) == [f"lat=10 lon={tick}" for tick in shown]


def test_stations_with_start_times_are_not_paired_by_position():
    starts = STATIONS | {"start": ("s", np.arange(6.0), DAYS), "v": ("obs s", X)}
    write(starts)
    for options in ({}, {"pairwise": True}):
        with pytest.raises(mm.InputError, match=r"differ in start.*--as observations"):
            mm.io.read("file.nc", **options)
    assert_covariance(mm.io.read("file.nc", kind="observations", pairwise=True))
    assert_covariance(mm.io.read(write(starts | {"obs": ("obs", np.arange(24.0), DAYS)})))
    assert_covariance(mm.io.read(write(starts | {"start": ("s", np.zeros(6), DAYS)})))


def test_series_along_depths_are_not_observations():
    series = {name: ("k", READINGS[name], {"coordinates": "z"}) for name in NAMES}
    series["z"] = ("k", np.arange(24) ** 1.1, {"positive": "down"})
    with pytest.raises(mm.InputError, match=r"along z.*--as observations"):
        mm.io.read(write(series), shrink=True)
    assert_covariance(mm.io.read("file.nc", kind="observations"))
    measured = {name: ("k", READINGS[name], {"units": "hPa"}) for name in NAMES}
    assert_covariance(mm.io.read(write(measured)))


def test_points_about_a_rotated_pole():
    about = {"p": (LON, "grid_longitude"), "q": (LAT, "grid_latitude")}
    points = {name: ("s", at, {"standard_name": kind}) for name, (at, kind) in about.items()}
    points["code"] = STATIONS["code"]
    with pytest.raises(mm.InputError, match=r"angles.*--geographic"):
        mm.io.read(write(points), range=150)
    assert_sites(mm.io.read("file.nc", range=150, geographic=True))
    write(points | STATIONS | {"p": ("s", LON + 9, points["p"][2])})
    assert_sites(mm.io.read("file.nc", range=150, geographic=True))
    pytest.importorskip("pyproj")
    pole = {"grid_north_pole_latitude": 90.0, "grid_north_pole_longitude": -170.0}
    pole["grid_mapping_name"] = "rotated_latitude_longitude"
    assert_sites(mm.io.read(write(points | {"p": ("s", LON - 10, points["p"][2]), "map": ("", 0, pole)}), range=150))
