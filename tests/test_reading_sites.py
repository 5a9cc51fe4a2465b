"""Coordinates and labels in lists of sites."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from saved_files import COVARIANCE, LAT, LON, NAMES, READINGS, SITES, assert_sites, read

import mespmodels as mm
from mespmodels.io.angles import angle

CODES = ["0250", "0274", "0307", "0474", "1546", "1692"]
EXTRA = {"wind": [5.4, 6.7, 4.3, 5.3, 6.3, 3.6]}


def written(degrees, form, sides):
    minutes = np.rint(np.abs(degrees) * 60).astype(int)
    return [
        form.format(d=m // 60, m=m % 60, x=m / 60, side=sides[int(v < 0)], sign="-" * int(v < 0))
        for m, v in zip(minutes, degrees, strict=True)
    ]


def spelled(form):
    return SITES.assign(lat=written(LAT, form, "NS"), lon=written(LON, form, "EW"))


ANGLES = [
    "{d}d{m:02}'{side}",
    "{d}°{m:02}\u203200\u2033{side}",
    "{d}° {m}' 0.0\" {side}",
    "{d}º{m}\u201900''{side}",
    "{side} {d} {m}.000",
    "{side}{d}°{m}'",
    "{sign}{d}:{m:02}:00",
    "{sign}{d} {m:02} 00",
    "{d}-{m:02}-00{side}",
    "{d}d{m}m0s{side}",
    "{sign}{d}d{m:02}",
    "{x:.8f}{side}",
    "{x:.8f}° {side}",
    "{sign}{x:.8f}°",
]


@pytest.mark.parametrize("form", ANGLES)
@pytest.mark.parametrize("extra", [{}, EXTRA], ids=["alone", "beside numbers"])
def test_spellings_of_angles(form, extra):
    assert_sites(read(spelled(form).assign(**extra), range=150))


@pytest.mark.parametrize(
    ("cell", "degrees"),
    [("-0°30'", -0.5), ("0°30'S", -0.5), ("10 30 36 S", -10.51), ("10d30m36s", 10.51), ("12,5 west", -12.5)],
)
def test_signs_of_angles(cell, degrees):
    assert angle(cell).degrees == pytest.approx(degrees)


@pytest.mark.parametrize("cell", ["51°75'N", "-51°N", "N51°S", "51.5°30'", "about 51"])
def test_what_is_no_angle(cell):
    assert angle(cell) is None


def in_parts(stem, degrees, sides):
    parts = {f"{stem}_{part}": written(degrees, form, sides) for part, form in (("deg", "{d}"), ("min", "{m}"))}
    return parts | {f"{stem}_sec": 0, f"{stem}_hem": written(degrees, "{side}", sides)}


LAYOUTS = {
    "USGS": SITES.set_axis(["name", "dec_lat_va", "dec_long_va"], axis=1).assign(lat_va=535000, long_va=74400),
    "Darwin Core": SITES.set_axis(["name", "decimalLatitude", "decimalLongitude"], axis=1),
    "units": SITES.set_axis(["name", "Lat (°N)", "Long (°W)"], axis=1).assign(**{"Long (°W)": -LON}),
    "prefixed": SITES.set_axis(["name", "start_lat", "start_long"], axis=1),
    "accuracy": SITES.assign(lat_error=0.1, long_term_mean=EXTRA["wind"]),
    "letters under unknown headings": spelled("{x:.8f}{side}")[["name", "lon", "lat"]].set_axis([*"abc"], axis=1),
    "angles under x and y": spelled("{sign}{d}°{m}'").set_axis(["name", "y", "x"], axis=1),
    "parts": pd.DataFrame({"name": NAMES} | in_parts("lat", LAT, "NS") | in_parts("lon", LON, "EW")),
    "letters apart": SITES.assign(lon=-LON, NS="N", EW="W"),
    "x and y as copies": SITES.assign(X=LON, Y=LAT),
    "stations called east and north": SITES.assign(east=EXTRA["wind"], north=EXTRA["wind"]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_of_coordinates(layout):
    assert_sites(read(LAYOUTS[layout], range=150))


def test_a_usgs_table():
    rows = [f"USGS\t{c}\t{n} River\t{a}\t{b}\t 25.0" for c, n, a, b in zip(CODES, NAMES, LAT, LON, strict=True)]
    head = "agency_cd\tsite_no\tstation_nm\tdec_lat_va\tdec_long_va\talt_va\n5s\t15s\t50s\t16s\t16s\t8s\n"
    assert_sites(read("# Retrieved 2024\n#\n" * 150 + head + "\n".join(rows), range=150), CODES)


UNKNOWN = SITES.set_axis(["name", "a", "b"], axis=1)
POINTS = pd.DataFrame({"name": NAMES, "WKT": [f"POINT ({x} {y})" for x, y in zip(LON, LAT, strict=True)], **EXTRA})


@pytest.mark.parametrize(
    "content",
    [
        UNKNOWN,
        UNKNOWN.to_csv(index=False, header=False),
        SITES.set_axis(["name", "Y", "X"], axis=1),
        spelled("{sign}{d}°{m}'").set_axis(["name", "a", "b"], axis=1).assign(**EXTRA).drop(columns="wind"),
        POINTS,
        POINTS.assign(WKT=[f"({y:.9f}, {x:.9f})" for x, y in zip(LON, LAT, strict=True)]),
    ],
    ids=["headings", "no headings", "x and y", "degree signs", "WKT", "pairs"],
)
def test_what_could_be_degrees_is_not_taken_as_planar(content):
    with pytest.raises(mm.InputError, match="--geographic"):
        read(content, range=150)
    columns = "a,b" if "°" in str(content) else ()
    assert_sites(read(content, range=150, geographic=True, columns=columns))


def test_planar_coordinates_need_no_flag(rng):
    assert not read(UNKNOWN, range=150, geographic=False).geographic
    assert not read(UNKNOWN.assign(a=LAT * 1e3, b=LON * 1e3), range=150).warnings
    plot = pd.DataFrame(rng.random((9, 2)) * 10, columns=["x", "y"])
    assert not read(plot, range=np.float64(3)).warnings
    [warning] = read(plot.to_csv(header=False, index=False), range=3).warnings
    assert "could be degrees" in warning


def test_an_unused_z_is_mentioned():
    table = "x,y,z\n0,0,0\n3,0,4\n"
    assert "--columns x,y,z" in read(table, range=5).warnings[0]
    used = read(table, range=5, columns="x,y,z")
    assert (used.warnings, used.values[0, 1]) == ((), pytest.approx(np.exp(-1)))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (SITES.assign(lat="north of town", **EXTRA), {}, "Line 2, lat: 'north of town' is not a latitude"),
        (SITES.assign(lat=[*LAT[:5], "5x.3"], **EXTRA), {}, "Line 7, lat: '5x.3'"),
        (SITES.assign(lat=535000), {}, "packed degrees"),
        (SITES.assign(lat="7°W"), {}, "wrong letter"),
        (SITES.drop(columns="lon").assign(**EXTRA), {}, "lat looks like a coordinate, but has no partner"),
        (SITES.assign(lat=None, lon=None, **EXTRA), {}, "lat looks like a coordinate, but is empty"),
        (SITES[["name"]].assign(**EXTRA), {}, "--columns"),
        (SITES[["name"]].assign(grid="SU 1234 5678", a=LAT, b=LAT), {}, "grid could be a coordinate"),
        (SITES.assign(elev=LAT), {"columns": "lat,lon,elev"}, "one latitude and one longitude"),
        (SITES.assign(kind="well"), {"label": "kind"}, "kind repeats 'well'"),
    ],
)
def test_no_other_column_stands_in_for_a_coordinate(table, options, message):
    with pytest.raises(mm.InputError, match=message):
        read(table, range=150, **options)


def test_labels_are_distinct_and_keep_their_zeros():
    table = SITES.assign(code=CODES, number=range(11, 17))
    assert read(table, range=150).labels == NAMES
    assert read(table, range=150, label="number").labels == list(map(str, range(11, 17)))
    assert read(table.assign(name="Alder"), range=150).labels == CODES
    nameless = read(SITES.assign(name="Alder"), range=150)
    assert (nameless.labels, "name repeats 'Alder'" in nameless.warnings[0]) == (None, True)


@pytest.mark.parametrize("row", [0, 3, 6])
def test_a_site_with_no_coordinates_is_named_and_can_be_excluded(row, mesp, mesp_json):
    SITES.to_csv("whole.csv", index=False)
    gappy = pd.concat([SITES[:row], pd.DataFrame({"name": ["Yew Tree"]}), SITES[row:]])
    gappy.to_csv("gappy.csv", index=False)
    flags = "--range", 150, "-s", 3, "--min-distance", 60
    status, _, err = mesp("solve", "gappy.csv", *flags)
    assert (status, "'Yew Tree' has no coordinates" in err, "--exclude" in err) == (2, True, True)
    expected = mesp_json("solve", "whole.csv", *flags)
    answer = mesp_json("solve", "gappy.csv", *flags, "--exclude", "Yew Tree", "--certificate", "proof")
    assert (answer["selected"], answer["value"]) == (expected["selected"], pytest.approx(expected["value"]))
    assert list(gappy["name"].iloc[answer["indices"]]) == answer["selected"]
    assert mesp_json("verify", "gappy.csv", "proof", *flags, "--exclude", "Yew Tree")["valid"]
    assert_sites(mm.io.read("gappy.csv", range=150, drop="Yew Tree"))


def test_a_map_leaves_out_a_site_with_no_place():
    dataset = read(SITES.to_csv(index=False) + "Yew,,\n", range=150, unplaced="Yew")
    figure = mm.plots.site_map(mm.solve(mm.MESP(dataset.to_frame(), 3)), dataset)
    assert figure.axes[0].get_ylim() == pytest.approx((LAT.min(), LAT.max()), abs=0.3)


def test_sites_place_a_matrix_or_observations(mesp_json, mesp):
    COVARIANCE.to_csv("C.csv")
    READINGS.to_csv("readings.csv")
    SITES.assign(code=CODES)[["code", "lon", "lat", "name"]][::-1].to_csv("sites.csv", index=False)
    points = np.column_stack([LAT, LON])
    rows = mm.constraints.min_distance(points, 300, geographic=True)
    expected = mm.solve(mm.MESP(COVARIANCE, 2, constraints=rows)).selected
    assert expected != mm.solve(mm.MESP(COVARIANCE, 2)).selected
    for name in ("C.csv", "readings.csv"):
        np.testing.assert_allclose(mm.io.read(name, sites="sites.csv").coordinates, points)
        answer = mesp_json("solve", name, "-s", 2, "--sites", "sites.csv", "--min-distance", 300)
        assert tuple(answer["selected"]) == expected
    assert mesp("solve", "C.csv", "-s", 2, "--sites", "sites.csv", "--plot", "map.svg")[0] == 0
    assert "latitude" in Path("map.svg").read_text()
    as_r_heads_them = READINGS.set_axis([f"X{code}" for code in CODES], axis=1)
    np.testing.assert_allclose(read(as_r_heads_them, sites="sites.csv").coordinates, points)

    SITES[1:].to_csv("few.csv", index=False)
    assert "few.csv: It has no coordinates for 'Alder'" in mesp("solve", "C.csv", "-s", 3, "--sites", "few.csv")[2]
    assert mesp("solve", "C.csv", "-s", 2, "--sites", "few.csv", "--exclude", "Alder", "--min-distance", 9)[0] == 0
    assert "overwrite" in mesp("solve", "C.csv", "-s", 3, "--sites", "few.csv", "--csv", "few.csv")[2]
    UNKNOWN.assign(**EXTRA).to_csv("odd.csv", index=False)
    with pytest.raises(mm.InputError, match="--site-columns"):
        mm.io.read("C.csv", sites="odd.csv")
    assert mm.io.read("C.csv", sites="odd.csv", site_columns="a,b", geographic=True).coordinates[0, 0] == LAT[0]


def test_geo_eas():
    text = "Boreholes, 1990\n3\nEasting    feet\nNorthing   feet\nLead ppm\n0 0 1.5\n30 40 1e31\n60 0 2\n"
    sites = read(text, range=50)
    assert (sites.labels, sites.values[0, 1]) == (None, pytest.approx(np.exp(-1)))
    body = READINGS.to_csv(sep=" ", index=False, header=False) + "1 2 3 4 5 1e31\n"
    np.testing.assert_allclose(read("\n".join(["title", "6", *NAMES, body])).values, COVARIANCE)


@pytest.mark.parametrize("fill", ["1.0E+31", "9.9999998e30", "-1e21", "-999", "-999.25", "-9966699", "-9999.99"])
def test_fill_values_of_geo_eas(fill):
    body = f"1 2 3 {fill} 5 6\n" + READINGS.to_csv(sep=" ", index=False, header=False)
    dataset = read("\n".join(["title", "6", *NAMES, body]))
    np.testing.assert_allclose(dataset.values, COVARIANCE)
    assert "taken as missing" in dataset.summary


def test_a_depth_of_geo_eas_that_equals_a_usual_fill_stays():
    assert read("Cores\n2\nx\ny\n-999 0\n-950 400\n-900 0\n", range=500).coordinates[0, 0] == -999


def test_attributes_never_stand_in_for_a_geometry_in_text():
    def table(shape):
        return "zinc,lead,geometry\n" + "".join(f'{k}.5,{k * k}.25,"{shape.format(k)}"\n' for k in range(1, 5))

    with pytest.raises(mm.InputError, match="geometry holds a POLYGON"):
        read(table("POLYGON (({0} 0, 0 -1, 1 1, {0} 0))"), range=5)
    assert read(table("c({}e+05, 4e+06)"), range=1e5).coordinates[1].tolist() == [2e5, 4e6]


def test_a_feature_of_geojson_on_each_line():
    line = '{{"type": "Feature", "geometry": {{"type": "Point", "coordinates": [{}, {}]}}}}\n'
    assert_sites(read("".join(map(line.format, LON, LAT)), range=150), None)


def test_degrees_over_a_continent_are_questioned():
    with pytest.raises(mm.InputError, match="--geographic"):
        read("x,y\n-124.5,47.5\n-68.9,45.6\n-81.7,27.9\n-98.7,31.4\n", range=300)


def test_the_spherical_kernel_and_ranges_by_direction(mesp):
    table = "name,x,y\nA,1000,1000\nB,1300,1400\nC,920,1060\n"
    assert read(table, kernel="spherical", range=500).values[0].tolist() == pytest.approx([1, 0, 1 - 0.3 + 0.004])
    angle = np.degrees(np.arctan2(4, 3))  # B lies along the first axis, and C along the second
    assert read(table, range=(500, 50), angle=angle).values[0, 1:].tolist() == pytest.approx(np.exp([-1, -2]))
    status, _, err = mesp("solve", "file", "-s", 2, "--kernel", "spherical", "--range", "600,200", "--angle", 30)
    assert (status, "spherical kernel, range 600,200 at 30 degrees" in err) == (0, True)
    for options, message in (({"range": 5, "angle": 30}, "two ranges"), ({"range": (5, 4, 3)}, "3 ranges for 2")):
        with pytest.raises(mm.InputError, match=message):
            read(table, **options)
    with pytest.raises(mm.InputError, match="planar"):
        read(SITES, range=(150, 50))


def test_a_matrix_of_distances():
    D = pd.DataFrame(np.hypot(LAT - LAT[:, None], LON - LON[:, None]), NAMES, NAMES)
    for table in (D, D.where(np.tri(6, dtype=bool)), D * np.tri(6)):
        dataset = read(table.to_csv(), kind="distances", range=2, nugget=0.1)
        assert dataset.labels == NAMES
        np.testing.assert_allclose(dataset.values, np.exp(-D / 2) + 0.1 * np.eye(6))
    for table, options, message in (
        (D, {}, "--as distances"),
        (D + np.tri(6, k=-1), {"kind": "distances", "range": 2}, "differs from the way back"),
        (COVARIANCE.abs(), {"kind": "distances", "range": 2}, "is not zero"),
    ):
        with pytest.raises(mm.InputError, match=message):
            read(table.to_csv(), **options)
    with pytest.raises(mm.InputError, match="--as distances"):
        read(D.to_csv(), range=2)
    with pytest.raises(mm.InputError, match="--as distances"):
        read(D.to_csv(header=False, index=False), range=2)


def test_a_range_under_which_all_subsets_tie_draws_a_warning():
    metres = SITES[["name"]].assign(easting=LON * 7e4, northing=LAT * 1e5)
    assert "subsets tie. It is in the units of the coordinates" in read(metres, range=40).warnings[0]
    assert "far beyond the extent" in read(SITES, range=150_000).warnings[0]
    assert "subsets tie" in read("0,900,800\n900,0,700\n800,700,0\n", kind="distances", range=1).warnings[0]
