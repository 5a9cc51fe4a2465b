"""The files of a GIS, as its libraries write them, and what their reference systems mean."""

import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from saved_files import LAT, LON, NAMES, READINGS, SITES, assert_covariance, assert_sites, read, saved

import mespmodels as mm
from mespmodels.io.areas import read_area
from mespmodels.io.reading import read_sites

pyogrio, pyproj, rasterio, shapely = map(pytest.importorskip, ["pyogrio", "pyproj", "rasterio", "shapely"])
ZINC = np.array([5.4, 6.7, 4.3, 5.3, 6.3, 3.6])


def projected(crs):
    return np.column_stack(pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(LON, LAT))


def squares(xy, half):
    return shapely.box(*(xy - half).T, *(xy + half).T)


def write(path, crs=4326, geometries=None, **how):
    geometries = shapely.points(projected(crs)) if geometries is None else geometries
    fields = [np.array(NAMES, object), ZINC]
    kind = geometries[0].geom_type
    pyogrio.raw.write(
        path, shapely.to_wkb(geometries), fields, ["name", "zinc"], crs=f"EPSG:{crs}", geometry_type=kind, **how
    )
    return path


def geoparquet(geometries, columns=(), **about):
    pyarrow = pytest.importorskip("pyarrow")
    pytest.importorskip("pyarrow.parquet")
    geo = {"primary_column": "place", "columns": {"place": {"encoding": "WKB"} | about}}
    table = pyarrow.table({"name": NAMES, "zinc": ZINC, "rain": ZINC**2, "place": geometries} | dict(columns))
    return saved(
        lambda file: pyarrow.parquet.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), file)
    )


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "shp", "fgb"])
def test_each_format_gives_its_places_and_their_system(suffix):
    how = {"SPATIAL_INDEX": "NO"} if suffix == "fgb" else {}
    assert_sites(mm.io.read(write(f"degrees.{suffix}", 4173, **how), range=150))
    plots = mm.io.read(write(f"plots.{suffix}", 2157, squares(projected(2157), 40), **how), range=9e4)
    np.testing.assert_allclose(plots.coordinates, projected(2157), atol=1e-3)
    assert (plots.geographic, pyproj.CRS(plots.crs).to_epsg(), plots.labels) == (False, 2157, NAMES)
    assert "unit metre" in plots.summary
    assert "6 polygons, each standing for its centroid" in plots.summary
    assert plots.columns["zinc"].tolist() == ZINC.tolist()
    assert read_area(f"plots.{suffix}").shape.area == pytest.approx(6 * 80**2)


def test_a_projection_that_distorts_is_named(mesp):
    write("web.gpkg", 3857)
    with pytest.raises(mm.InputError, match=r"Pseudo-Mercator, distorts .* 7\d%.*--geographic"):
        mm.io.read("web.gpkg", range=150)
    dataset = mm.io.read("web.gpkg", range=150, geographic=True)
    assert_sites(dataset)
    np.testing.assert_allclose(dataset.xy, projected(3857))
    np.testing.assert_allclose(mm.io.read("web.gpkg", range=1e5, geographic=False).coordinates, projected(3857))
    with pytest.raises(mm.InputError, match="UTM zone 38N, distorts"):
        mm.io.read(write("far.gpkg", 32638), range=1e5)
    near_the_equator = shapely.points(projected(3857) - [0, 7e6])
    assert not mm.io.read(write("equator.gpkg", 3857, near_the_equator), range=1e5).warnings

    READINGS.to_csv("readings.csv")
    assert "Mercator" in mm.io.read("readings.csv", sites="web.gpkg").warnings[0]
    status, _, err = mesp("solve", "readings.csv", "-s", 2, "--sites", "web.gpkg", "--min-distance", 50)
    assert (status, "Error: Its projection" in err) == (2, True)


def test_grads_from_paris_become_degrees():
    dataset = mm.io.read(write("paris.gpkg", 4807), range=150)
    np.testing.assert_allclose(dataset.coordinates, np.column_stack([LAT, LON]), atol=1e-5)


def test_crs_says_what_a_file_does_not():
    metres = SITES[["name"]].assign(x=projected(3857)[:, 0], y=projected(3857)[:, 1])
    with pytest.raises(mm.InputError, match="Mercator"):
        read(metres, range=150, crs=3857)
    assert_sites(read(metres, range=150, crs="EPSG:3857", geographic=True))
    tagged = SITES[["name"]].assign(geom=[f"SRID=3857;POINT({x} {y})" for x, y in projected(3857)])
    assert_sites(read(tagged, range=150, geographic=True))
    assert_sites(read(SITES.set_axis(["name", "y", "x"], axis=1), range=150, crs=4326))
    unheaded = SITES.set_axis(["name", "a", "b"], axis=1)
    assert_sites(read(unheaded, range=150, crs=4326))
    assert_sites(read(unheaded[["name", "b", "a"]], range=150, crs="OGC:CRS84"))
    for content, crs, message in (
        (SITES, 32629, "--crs does not fit"),
        (SITES, "EPSG:1", "no known reference system"),
        (SITES, "IAU_2015:49900", "not on the Earth"),
        (Path(write("own.gpkg", 2157)).read_bytes(), 32629, "Irish Transverse Mercator, but --crs"),
    ):
        with pytest.raises(mm.InputError, match=message):
            read(content, range=150, crs=crs)
    assert "--crs was not used" in read(READINGS, crs=4326).warnings[0]


def test_shapefiles_in_an_archive_or_without_a_system():
    write("wells.shp"), write("plots.shp", 2157)
    with zipfile.ZipFile("both.zip", "w") as archive:
        for part in [*Path().glob("wells.*"), *Path().glob("plots.*")]:
            archive.write(part, f"survey/{part.stem}{part.suffix.upper()}")
            archive.writestr(f"__MACOSX/survey/._{part}", "")
    with pytest.raises(mm.InputError, match=r"candidates: wells \(6 x 4\), plots \(6 x 4\)\. .*--layer"):
        mm.io.read("both.zip", range=150)
    assert_sites(mm.io.read("both.zip", range=150, layer="wells"))
    Path("wells.prj").unlink()
    with pytest.raises(mm.InputError, match="could be degrees"):
        mm.io.read("wells.shp", range=150)
    assert_sites(mm.io.read("wells.shp", range=150, crs=4326))
    Path("wells.shx").unlink()
    with pytest.raises(mm.InputError, match=r"wells\.shx is missing"):
        mm.io.read("wells.shp", range=150)


def test_layers():
    write("survey.gpkg", layer="wells")
    pyogrio.raw.write("survey.gpkg", None, [ZINC, ZINC], ["a", "b"], layer="layer_styles")
    assert_sites(mm.io.read("survey.gpkg", range=150))
    write("survey.gpkg", 2157, squares(projected(2157), 40), layer="plots")
    with pytest.raises(mm.InputError, match="--layer"):
        mm.io.read("survey.gpkg", range=150)
    assert read_sites("survey.gpkg", layer="wells").xy.tolist() == np.column_stack([LON, LAT]).tolist()
    assert not read_area("survey.gpkg:plots").geographic
    with pytest.raises(mm.InputError, match="no polygon"):
        read_area("survey.gpkg", "wells")


def test_geoparquet():
    points = shapely.to_wkb(shapely.points(LON, LAT)).tolist()
    assert_sites(read(geoparquet(points), range=150))
    assert_sites(
        read(geoparquet([{"x": x, "y": y} for x, y in zip(LON, LAT, strict=True)], encoding="point"), range=150)
    )
    plots = shapely.to_wkb(squares(projected(2157), 40)).tolist()
    assert_sites(read(geoparquet(plots, crs=pyproj.CRS(2157).to_json_dict()), range=150, geographic=True))
    with pytest.raises(mm.InputError, match="could be degrees"):
        read(geoparquet(points, crs=None), range=150)
    with pytest.raises(mm.InputError, match="'Cedar' has no coordinates"):
        read(geoparquet([*points[:2], None, *points[3:]]), range=150)


def geojson(xy=None, code=None, first=None):
    xy = np.column_stack([LON, LAT]) if xy is None else xy
    features = [
        {"properties": {"name": name, "x": 1, "y": 2}, "geometry": {"type": "Point", "coordinates": point}}
        for name, point in zip(NAMES, xy.tolist(), strict=True)
    ]
    features[0]["geometry"] = first or features[0]["geometry"]
    crs = {"crs": {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{code}"}}} if code else {}
    return json.dumps({"type": "FeatureCollection", "features": features} | crs)


def test_geojson():
    assert_sites(read(geojson(), range=150))
    assert_sites(read(geojson(projected(2157)), range=150, crs=2157, geographic=True))
    assert_sites(read(geojson(projected(2157), code=1), range=150, crs=2157, geographic=True))
    with pytest.raises(mm.InputError, match="as GeoJSON"):
        read("// wells\n" + geojson(), range=150)
    with pytest.raises(mm.InputError, match="--range"):
        read(geojson())
    with pytest.raises(mm.InputError, match="Feature 1 is a LineString"):
        read(geojson(first={"type": "LineString", "coordinates": [[0, 0], [1, 1]]}), range=150)
    cut_at_the_date_line = shapely.MultiPolygon([shapely.box(179, 0, 180, 2), shapely.box(-180, 0, -177, 2)])
    assert read(geojson(first=cut_at_the_date_line.__geo_interface__), range=150).xy[0].tolist() == [-179, 1]
    Path("outline.json").write_text(shapely.to_geojson(shapely.box(0, 0, 2, 3)))
    assert (read_area("outline.json").shape.area, read_area("outline.json").geographic) == (6, True)


def geotiff(bands, crs=4326, transform=(0.5, 0, 20, 0, -0.5, 48), edit=lambda image: None, **profile):
    count, height, width = bands.shape
    grid = {"count": count, "height": height, "width": width, "crs": f"EPSG:{crs}", "dtype": bands.dtype}
    with rasterio.open("grid.tif", "w", transform=rasterio.Affine(*transform), **grid, **profile) as image:
        image.write(bands)
        edit(image)
    return "grid.tif"


CELLS = np.full((24, 8), -1, "i2")
CELLS[:, [0, 1, 2, 4, 6, 7]] = (READINGS * 100).round()
CELLS = CELLS.reshape(24, 2, 4)


def test_geotiff(monkeypatch):
    def scale(image):
        image.scales = [0.01] * 24

    monkeypatch.setattr("mespmodels.io.formats.geotiff._SLICE_CELLS", 1)
    north, east = [47.75] * 3 + [47.25] * 3, [20.25, 20.75, 21.25, 20.25, 21.25, 21.75]
    dataset = mm.io.read(geotiff(CELLS, nodata=-1, edit=scale))
    assert_covariance(dataset, [f"lat={y} lon={x}" for y, x in zip(north, east, strict=True)])
    assert (dataset.geographic, dataset.coordinates.T.tolist()) == (True, [north, east])
    assert_covariance(read(Path("grid.tif").read_bytes()), dataset.labels)
    assert mm.io.read("grid.tif", select="band=3", range=50).labels == dataset.labels
    with pytest.raises(mm.InputError, match="--range"):
        mm.io.read("grid.tif", select={"band": 3})
    with pytest.raises(mm.InputError, match="Mercator"):
        mm.io.read(geotiff(CELLS[:1], 3857, (100, 0, 0, 0, -100, 7e6)), range=300)


def test_bands_that_were_levels_are_not_times():
    def tag(image):
        for band in range(48):
            image.update_tags(band + 1, NETCDF_DIM_time=band // 2, NETCDF_DIM_plev=[850, 500][band % 2])

    geotiff(np.stack([CELLS * 0, CELLS], axis=1).reshape(48, 2, 4), nodata=-1, edit=tag)
    with pytest.raises(mm.InputError, match="--select plev=850"):
        mm.io.read("grid.tif")
    np.testing.assert_allclose(mm.io.read("grid.tif", select="plev=500").values, 1e4 * READINGS.cov())


def test_without_the_geo_extra(monkeypatch):
    wkb = shapely.to_wkb(shapely.points(LON, LAT)).tolist()
    needing = [Path(write("a.gpkg")).read_bytes(), Path(geotiff(CELLS)).read_bytes(), geoparquet(wkb), b"CDF\x05\0"]
    needing += [
        geojson(code=4612),
        geojson(projected(3857), 3857),
        geojson(first=shapely.box(0, 0, 1, 1).__geo_interface__),
    ]
    national, both = geojson(projected(2157), 2157), saved(SITES.assign(geometry=wkb).to_parquet)
    write("a.shp")
    for module in ("netCDF4", "pyogrio", "pyproj", "rasterio", "shapely"):
        monkeypatch.setitem(sys.modules, module, None)
    for content in needing:
        with pytest.raises(mm.InputError, match=r"pip install 'mespmodels\[geo\]'"):
            read(content, range=150)
    for path, options in (("a.shp", {}), (SITES.to_csv("a.csv") or "a.csv", {"crs": 4326})):
        with pytest.raises(mm.InputError, match=r"mespmodels\[geo\]"):
            mm.io.read(path, range=150, **options)
    for content in (geojson(), geojson(code=4269), both):
        assert_sites(read(content, range=150))
    assert_sites(read(geojson(code=4612), range=150, geographic=True))
    planar = read(national, range=9e4)
    assert (planar.geographic, "was not checked" in planar.warnings[0]) == (False, True)


def test_public_shapes_of_file(data, mesp):
    for folder in ("awkward", "geodata"):
        for case in json.loads((data / folder / "cases.json").read_text()):
            status, out, err = mesp("solve", data / folder / case["file"], *case["args"].split(), "--json")
            if status or "value" not in case:
                assert (status, case["or_stop_naming"] in err) == (2, True), case
                continue
            answer = json.loads(out)
            selected = list(map(str, answer["selected"]))
            assert (answer["value"], selected) == (
                pytest.approx(case["value"], abs=1e-6),
                case.get("selected", selected),
            )


def test_bands_from_grib():
    def tagged(tag, values):
        def edit(image):
            for band in range(48):
                image.update_tags(band + 1, GRIB_VALID_TIME=band // 2, **{tag: values[band % 2]})

        return geotiff(np.stack([CELLS * 0, CELLS], axis=1).reshape(48, 2, 4), nodata=-1, edit=edit)

    for tag, values, first, second in (
        ("GRIB_SHORT_NAME", ["85000-ISBL", "50000-ISBL"], "level=85000-ISBL", "level=50000-ISBL"),
        ("GRIB_ELEMENT", ["TMP", "TMP"], "member=1", "member=2"),
    ):
        with pytest.raises(mm.InputError, match=f"--select {first}"):
            mm.io.read(tagged(tag, values))
        np.testing.assert_allclose(mm.io.read("grid.tif", select=second).values, 1e4 * READINGS.cov())


def test_a_geocentric_system_is_no_map(monkeypatch):
    space = np.column_stack(pyproj.Transformer.from_crs(4979, 4978).transform(LAT, LON, 0 * LAT))
    for module in (pyproj, None):
        monkeypatch.setitem(sys.modules, "pyproj", module)
        for content in (geojson(space[:, :2], 4978), geojson(space, 7842)):
            with pytest.raises(mm.InputError, match="geocentric"):
                read(content, range=1e5)
        np.testing.assert_allclose(
            read(content.replace('"x": 1, "y": 2', '"n": 1'), range=1e5, columns="x,y,z").coordinates, space
        )


def test_columns_of_coordinates_go_before_the_geometry_of_geoparquet():
    def both(crs, **columns):
        points = shapely.to_wkb(shapely.points(projected(crs))).tolist()
        return geoparquet(points, columns, crs=f"EPSG:{crs}")

    assert_sites(read(both(2157, lat=LAT, lon=LON), range=150))
    with pytest.raises(mm.InputError, match="not where its geometry is"):
        read(both(2157, lat=LAT + 3, lon=LON), range=150)
    x, y = projected(2157).T
    np.testing.assert_allclose(read(both(4326, x=x, y=y), range=9e4).coordinates, projected(2157))
    x, y = projected(3857).T
    assert_sites(read(both(4326, x=x, y=y), range=150))
