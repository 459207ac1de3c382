"""Product readers, tracing, datums and the Thwaites sources."""

import netCDF4
import numpy as np
import pyogrio
import pytest
import shapely
import xarray as xr
from conftest import real_file, rms

from icelib import open_grid, read_flowline, regrid, trace, write_flowline
from icelib.datasets import thwaites_lines as thwaites
from icelib.datasets.synthetic_products import FIRN, GEOID
from icelib.datasets.thwaites import load_site
from icelib.datasets.twins import twin_truth
from icelib.io import catalogue, products, vectors
from icelib.io.datums import above_geoid
from icelib.io.lines import resample, transform
from icelib.io.tracing import flow_band_width
from icelib.plots import flowline_map, save


@pytest.fixture(scope="module")
def line(products_folder):
    return thwaites.from_products(products_folder, 401, surface_datum="geoid", online=False)


def product(folder, name):
    return catalogue.present(name, folder)[0]


def field(function):
    axis = np.arange(-60e3, 60e3, 500)
    x, y = xr.DataArray(axis, {"x": axis}), xr.DataArray(axis, {"y": axis})
    return [part + 0 * x * y for part in function(x, y)]


@pytest.mark.slow
def test_tracing_follows_a_circle():
    path = trace(*field(lambda x, y: (-y, x)), (40e3, 0), length=100e3, nodes=101)
    assert np.hypot(path.x, path.y).values == pytest.approx(40e3, abs=5)
    assert np.arctan2(path.y, path.x)[-1] == pytest.approx(2.5, abs=1e-3)


@pytest.mark.slow
def test_radial_flow_widens_in_proportion_and_reports_the_edge():
    vx, vy = field(lambda x, y: (x, y))
    with pytest.warns(UserWarning, match="leaves the velocity data"):
        path = trace(vx, vy, (12e3, 16e3), length=500e3)
    assert flow_band_width(vx, vy, path).values == pytest.approx(1 + path.distance.values / 20e3, rel=0.02)
    with pytest.raises(ValueError, match="no flow at the start"):
        trace(vx, vy, (-106.5, 1e6))


def test_tracing_east_on_a_lonlat_grid_keeps_to_the_parallel(tmp_path):
    axes = {"lat": np.arange(-77, -75, 0.02), "lon": np.arange(250, 256, 0.1)}
    east = xr.DataArray(np.ones((100, 60)), axes, ("lat", "lon"))
    xr.Dataset({"vx": east, "vy": 0 * east}).to_netcdf(tmp_path / "flow.nc")
    path = trace(*products.velocity_grids(tmp_path / "flow.nc"), (-109, -76), lonlat=True, length=50e3)
    lon, lat = transform(path.x, path.y, 3031, 4326)
    assert lat == pytest.approx(-76, abs=1e-3)
    assert lon[-1] == pytest.approx(-107.1, abs=0.05)


@pytest.mark.slow
def test_products_give_back_the_glacier_that_was_written(line):
    truth = twin_truth(100).interp(distance=line.distance.values.clip(0, 200e3))
    assert rms(line.surface.values - truth.surface.values) < 5  # well under the firn and the geoid
    assert rms(line.bed.values - truth.bed.values) < 25 and line.bed.count() > 10
    assert abs(np.nanmean(line.bed.values - truth.bed.values)) < abs(GEOID) / 2
    assert rms((line.speed.values / truth.velocity.values - 1)[3:]) < 0.04
    assert line.accumulation.values == pytest.approx(truth.accumulation.values, rel=0.03)
    assert line.basal_melt.dropna("distance").values == pytest.approx(10)
    assert rms(np.log(line.width.values * truth.width.values[0] / truth.width.values)) < 0.03
    assert abs(line.grounded.sum() - twin_truth(100).grounded.all("year").sum()) <= 2
    assert "ANT_G1920V01" in line.attrs["source"]


@pytest.mark.parametrize("name", ["line.csv", "line.nc"])
def test_a_traced_line_round_trips(line, tmp_path, name):
    write_flowline(line, tmp_path / name)
    again = read_flowline(tmp_path / name)
    xr.testing.assert_allclose(again, line, rtol=1e-12)
    assert line.attrs.items() <= again.attrs.items()


def test_other_copies_of_the_products_read_alike(products_folder, line, tmp_path):
    def rewritten(name, change):
        change(xr.load_dataset(product(products_folder, name), decode_times=False)).to_netcdf(tmp_path / f"{name}.nc")
        return tmp_path / f"{name}.nc"

    nsidc = rewritten("height", lambda data: data.rename(h="height", dh="height_change", rmse="height_change_rmse"))
    surface = products.grounded_height(nsidc, line, [2014]).surface
    assert surface.values - FIRN == pytest.approx(line.surface.sel(year=[2014]).values, nan_ok=True, abs=1e-3)

    def measures(data):
        errors = {name: data.v_error.astype(float).drop_encoding() for name in ("ERRX", "ERRY")}
        return data.rename(vx="VX", vy="VY").assign(errors).drop_vars(["v", "v_error"])

    speeds = products.velocity(rewritten("velocity_2016", measures), line)
    assert speeds.speed.values == pytest.approx(line.speed.sel(year=2016).values)
    assert speeds.speed_error.values == pytest.approx(line.speed_error.sel(year=2016).values)

    def monthly(data):
        months = data.isel(time=np.zeros(30, int)).assign_coords(
            time=("time", 15 + 30.4375 * np.arange(30), data.time.attrs)
        )
        months["smb"] = (months.smb / 12 * xr.where(months.time < 730, 1, 9)).assign_attrs(
            data.smb.attrs, units="kg m-2"
        )
        return months  # the last, partial year must be left out

    assert products.racmo(rewritten("accumulation", monthly), line).values == pytest.approx(
        line.accumulation.values, rel=1e-5
    )


def write_vectors(path, shapes, crs, **fields):
    values = [np.array(value) for value in fields.values()]
    pyogrio.raw.write(path, shapely.to_wkb(shapes), values, list(fields), geometry_type=shapes[0].geom_type, crs=crs)
    return path


def test_bedmap_points_in_both_forms(line, tmp_path):
    x, y = line.x.values[[5, 9, 12]], line.y.values[[5, 9, 12]]
    summary = write_vectors(
        tmp_path / "a.shp", shapely.points(x, y), "EPSG:3031", Mean_bed_m=[-800, -9999, -700], SD_bed=[12, 5, -9999]
    )
    points = products.bedmap_points(summary, line)
    np.testing.assert_array_equal(points[["bed", "error"]], [[-800, np.nan], [-700, np.nan]])  # SD_bed is no error
    lon, lat = transform(x, y, 3031, 4326)
    header = (
        "#project: Étude, 1: a\n" * 18 + "longitude (degree_east),latitude (degree_north),"
        "surface_altitude (m),land_ice_thickness (m),bedrock_altitude (m)\n"
    )
    rows = f"{lon[0]},{lat[0]},1000,1900,-9999\n{lon[1]},{lat[1]},-9999,1900,-9999\n0,-80,1,1,-5\n"
    (tmp_path / "b.csv").write_text(header + rows, encoding="latin-1")
    points = products.bedmap_points(tmp_path / "b.csv", line)
    assert points[["x", "bed"]].values == pytest.approx(np.array([[x[0], -900]]))
    with pytest.raises(ValueError, match="No bed point"):
        products.bedmap_points(summary, line.assign_coords(x=-line.x))


def test_a_drawn_line_and_its_grounding_line(tmp_path):
    drawn = shapely.LineString(np.column_stack(transform([-1400e3, -1500e3], [-400e3, -400e3], 3031, 4326)))
    path = vectors.read_path(write_vectors(tmp_path / "line.gpkg", [drawn], "EPSG:4326"), nodes=11)
    assert path.x.values == pytest.approx(np.linspace(-1400e3, -1500e3, 11))
    boxes = [shapely.box(edge, -500e3, 0, 0) for edge in (-1460e3, -1480e3)]
    outlines = write_vectors(tmp_path / "lines.shp", boxes, "EPSG:3031", SENSOR=np.array(["S1", "ERS"], object))
    assert vectors.grounding_position(path, vectors.read_outlines(outlines, sensor="ers")) == pytest.approx(80e3)
    with pytest.warns(UserWarning, match="most inland"):
        assert vectors.grounding_position(path, vectors.read_outlines(outlines)) == pytest.approx(60e3)
    (tmp_path / "lines.prj").unlink()
    with pytest.raises(ValueError, match="prj"):
        vectors.read_outlines(outlines)


def test_datums():
    heights = xr.DataArray([100.0], attrs={"datum": "ellipsoid", "source": "radar.csv"})
    moved = above_geoid(heights, geoid=-29, firn=20)
    assert moved == 109 and above_geoid(moved, geoid=-29) == 109
    with pytest.raises(ValueError, match="give the geoid"):
        above_geoid(heights, geoid=None)
    with pytest.warns(UserWarning, match=r"datum of radar\.csv is NAVD88"):
        assert above_geoid(heights, geoid=-29, datum="NAVD88") == 100


def test_official_source_stops_at_once_without_bedmachine(tmp_path, monkeypatch):
    monkeypatch.setenv("ICELIB_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=r"BedMachine.*Earthdata login"):
        load_site("official")
    assert "missing" in catalogue.inventory()


@pytest.mark.slow
def test_map_says_synthetic_and_downloads_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("ICELIB_DATA", str(tmp_path))
    monkeypatch.setattr("cartopy.io.Downloader.path", lambda *_: pytest.fail("cartopy asked for Natural Earth"))
    figure = flowline_map(*load_site("synthetic"))
    save(figure, tmp_path / "map.png")
    assert "synthetic" in figure.get_suptitle().lower()


@pytest.mark.slow
def test_sample_line_agrees_with_an_independent_trace():
    folder = real_file("thwaites-grids")
    line = thwaites.from_sample(folder)
    line["mosaic"] = np.hypot(*(regrid(grid, line) for grid in thwaites.sample_velocity(folder)))
    at = line.sel(year=2012).interp(distance=[0, 50e3, 100e3, 140e3])
    assert (
        np.hypot(at.x - [-1380734, -1427290, -1476201, -1512753], at.y - [-409698, -427728, -437803, -453706]).max()
        < 500
    )
    assert at.mosaic.values == pytest.approx([173.6, 322.2, 340.1, 1315.4], rel=0.02)
    assert at.surface.values == pytest.approx([1157.7, 1013.8, 829.4, 334.5], rel=0.02)
    assert at.accumulation.values == pytest.approx([0.528, 0.590, 0.791, 0.908], rel=0.02)
    assert line.distance[-1] == pytest.approx(216.5e3, abs=1e3)
    assert line.speed_error.max() < 1000
    outlines = vectors.read_outlines(real_file("boundaries/GroundingLine_Antarctica_v2.shp"))
    assert vectors.grounding_position(line, outlines) == pytest.approx(150e3, abs=5e3)


@pytest.mark.filterwarnings("ignore:.*records no projection")
@pytest.mark.parametrize(
    ("name", "bed", "datum"),
    [
        ("bedmachine_v3_smith_crop", "bed", "geoid"),
        ("bedmap3_grid_crop", "bed_topography", "geoid"),
        ("bedmachine_2km_lower_thwaites", "bed", "unknown"),
    ],
)
def test_native_crops_match_a_plain_read(name, bed, datum):
    path = real_file(f"native/{name}.nc")
    with netCDF4.Dataset(path) as file:
        x, y, expected = np.array(file["x"][10:100], float), float(file["y"][50]), np.array(file[bed][50, 10:100])
    line = resample(x, np.full(90, y), 3031, 90)
    land = products.topography(path, line)
    assert land.bed.values == pytest.approx(expected, abs=0.01)
    assert land.bed.attrs["datum"] == datum
    if datum == "unknown":
        point = resample(np.array([-1500e3, -1490e3]), np.full(2, -450e3), 3031, 3)
        assert regrid(open_grid(path, "geoid"), point)[0] == pytest.approx(-29, abs=0.6)
