"""Files as users bring them, and the route from rasters to a table."""

import gzip

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from conftest import real_file, rms
from test_grids import EXPECTED, LINE, clean, plane
from test_products import field, product, write_vectors
from test_tables import CLEAN, read

import icelib
from icelib.cli import main
from icelib.datasets.thwaites_lines import START
from icelib.datasets.twins import twin_truth
from icelib.io import catalogue, products
from icelib.io.lines import resample, transform

HEADER, ROWS = "distance,surface_2020,speed_2020,bed\n", "0,900,1,500\n1000,890,2,600\n"


@pytest.mark.parametrize(
    "table",
    [
        "m,m,m/d,m\n" + HEADER + ROWS,
        HEADER + "# m,m,m/d,m\n" + ROWS,
        "# units: m, m, m/d, m\n" + HEADER + ROWS,
        HEADER + "#[m],[m],[m d-1],[m]\n" + ROWS,
        "# Heights in m; speeds in m/day.\n" + HEADER + ROWS,
    ],
)
def test_units_above_or_under_the_header(tmp_path, table):
    assert read(tmp_path, table).speed.values.tolist() == [[365.25, 730.5]]


def test_rows_that_start_with_a_hash(tmp_path):
    labelled = "stake," + HEADER + "A,0,900,10,3\n#2,50,895,11,3\n#NV,100,890,12,#NV\n"
    np.testing.assert_array_equal(read(tmp_path, labelled).bed, [3, 3, np.nan])
    assert read(tmp_path, "bed,distance,surface,speed\n#NV,0,9,1\n2,50,8,1\n").distance.size == 2
    with pytest.warns(UserWarning, match="start with #, as on line 4, are left out"):
        assert read(tmp_path, HEADER + ROWS + "#2000,880,3,700\n").distance.size == 2


@pytest.mark.parametrize(
    "dates", [("2019-07-01", "2020-07-01"), ("1.7.2019", "7/1/2020"), ("20190701", "44013"), ("2019.5", "2020")]
)
def test_a_long_table_with_dates(tmp_path, dates):
    rows = "0,{0},900,100,1\n100,{0},890,110,\n100,{1},889,111,2\n0,{1},899,101,1\n0,{1},897,,\n".format(*dates)
    line = read(tmp_path, "distance,date,surface,speed,bed\n" + rows)
    assert line.year.values.tolist() == [2019, 2020] and line.bed.values.tolist() == [1, 2]
    assert line.surface.values.tolist() == [[900, 890], [898, 889]]


def test_undated_series_a_thickness_and_a_repeated_vertex_survive_a_round_trip(tmp_path):
    rows = "0,900,100,-1,1000,1\n100,890,110,-2,,1\n100,892,110,-2,,1\n200,50,120,-3,450,0\n"
    line = read(tmp_path, "distance,surface,speed,dh/dt (m/yr),thickness,grounded\n" + rows)
    assert line.surface.values.tolist() == [900, 891, 50] and line.dhdt.values.tolist() == [-1, -2, -3]
    np.testing.assert_array_equal(line.bed, [-100, np.nan, np.nan])  # afloat, a thickness is no bed
    icelib.write_flowline(line, tmp_path / "again.csv")
    xr.testing.assert_equal(icelib.read_flowline(tmp_path / "again.csv"), line)


def test_a_workbook_and_a_gzipped_table(tmp_path):
    expected = read(tmp_path, CLEAN)
    with pd.ExcelWriter(tmp_path / "line.xlsx") as book:
        pd.DataFrame({"Notes": ["A survey"]}).to_excel(book, sheet_name="About")
        pd.read_csv(tmp_path / "line.csv").to_excel(book, sheet_name="Data", startrow=2, index=False)
    (tmp_path / "line.csv.gz").write_bytes(gzip.compress(CLEAN.encode()))
    for name in ("line.xlsx", "line.csv.gz"):
        xr.testing.assert_identical(icelib.read_flowline(tmp_path / name), expected)


def test_a_netcdf_flowline_has_its_units_and_fills_read(tmp_path):
    by_year = ("year", "distance")
    data = {"surface": (by_year, [[900.0, -2e9]]), "speed": (by_year, [[1.0, 2]], {"units": "m/d"})}
    data["bed"] = ("distance", [1.0, -1000], {"missing_value": -1000.0})
    xr.Dataset(data, {"distance": ("distance", [0.0, 1], {"units": "km"}), "year": [2020]}).to_netcdf(
        tmp_path / "0.nc", encoding={"bed": {"_FillValue": None}}
    )
    icelib.write_flowline(icelib.read_flowline(tmp_path / "0.nc"), tmp_path / "1.nc")
    line = icelib.read_flowline(tmp_path / "1.nc")
    np.testing.assert_equal(
        [line.speed[0].values, line.surface[0].values, line.bed.values], [[365.25, 730.5], [900, np.nan], [1, np.nan]]
    )
    assert line.distance.values.tolist() == [0, 1000]


def test_a_northern_line_is_placed_by_its_crs_or_its_lonlat_and_never_silently(tmp_path):
    lon, lat = np.arange(-180.0, 180), np.arange(-89.5, 90)
    xr.Dataset({"z": (("lat", "lon"), lat[:, None] + 0 * lon)}, {"lat": lat, "lon": lon}).to_netcdf(tmp_path / "z.nc")
    grid, rows = icelib.open_grid(tmp_path / "z.nc"), "-199900,-2200900,900,100{}\n-199000,-2200900,800,100{}\n"
    with pytest.warns(UserWarning, match="no crs.*3031"):
        icelib.regrid(grid, read(tmp_path, "x,y,surface,speed\n" + rows.format("", "")))
    for line in (
        icelib.read_flowline(tmp_path / "line.csv", crs=3413),
        read(tmp_path, "# in EPSG:3413\nx,y,surface,speed\n" + rows.format("", "")),
        read(tmp_path, "x,y,surface,speed,lon,lat\n" + rows.format(",-50.19,69.8", ",-50.17,69.8")),
    ):
        assert icelib.regrid(grid, line).values == pytest.approx(69.8, abs=0.1)
    alaska = read(tmp_path, "lon,lat,surface,speed\n-140.5,60.2,900,100\n-140.5,59.9,800,100\n")
    assert alaska.distance[-1] == pytest.approx(pyproj.Geod(ellps="WGS84").inv(-140.5, 60.2, -140.5, 59.9)[2])


def test_one_component_to_a_file(tmp_path):
    for name, value in {"a_vx.tif": -600, "a_vy.tif": 800, "speed.tif": 1000, "b_vx.tif": 600}.items():
        xr.full_like(clean().v, value).drop_attrs().rio.write_crs(3031).rio.to_raster(tmp_path / name)
    for source in (tmp_path / "a_vy.tif", (tmp_path / "b_vx.tif", tmp_path / "a_vy.tif"), tmp_path / "speed.tif"):
        assert products.velocity(source, LINE).speed.values == pytest.approx(1000)
    with pytest.raises(ValueError, match=r"b_vy\.tif is not there"):
        products.velocity(tmp_path / "b_vx.tif", LINE)
    with pytest.raises(ValueError, match="one band"):
        products.topography(tmp_path / "speed.tif", LINE)
    with pytest.raises(ValueError, match=r"holds vx|no variable vy"):
        icelib.open_grid(tmp_path / "a_vx.tif", "vy")


def in_a_group(path):
    clean().drop_vars("v").to_netcdf(path / "grid.nc")
    clean()[["v"]].drop_vars(["x", "y"]).to_netcdf(path / "grid.nc", "a", group="delta_h")
    return path / "grid.nc"


def as_zarr(path):
    clean().to_zarr(path / "grid.zarr", zarr_format=2)
    return path / "grid.zarr"


def with_positions(path, turn, geographic):
    cells = (
        (np.arange(-70e3, 70e3, 2e3) + 1j * np.arange(-70e3, 70e3, 2e3)[:, None]) * np.exp(1j * turn) - 1450e3 - 430e3j
    )
    places = transform(cells.real, cells.imag, 3031, 4326) if geographic else (cells.real, cells.imag)
    names = ("lon", "lat") if geographic else ("X", "Y")
    variables = {name: (("j", "i"), values) for name, values in zip(names, places, strict=True)}
    xr.Dataset(variables | {"v": (("j", "i"), plane(cells.real, cells.imag))}, attrs={"crs": "EPSG:3031"}).to_netcdf(
        path / "grid.nc"
    )
    return path / "grid.nc"


@pytest.mark.parametrize(
    "write",
    [
        in_a_group,
        as_zarr,
        *(lambda path, case=case: with_positions(path, *case) for case in [(0, False), (0.5, False), (0.5, True)]),
    ],
)
def test_groups_zarr_and_two_dimensional_coordinates(tmp_path, write):
    assert icelib.regrid(icelib.open_grid(write(tmp_path), "v"), LINE).values == pytest.approx(EXPECTED, abs=0.05)


@pytest.mark.filterwarnings("ignore:Spikes or fill")
@pytest.mark.parametrize(("fill", "cells"), [(-2e9, 3), (32767, 3), (0, 3), (-1, 3), (9000, 1)])
def test_fills_and_spikes_in_a_grid_are_gaps_that_tracing_bridges(tmp_path, fill, cells):
    data = clean()
    data.v[27 : 27 + cells, 50 : 50 + cells] = fill
    data.assign(vy=(0 * clean().v).assign_attrs(data.v.attrs)).to_netcdf(tmp_path / "grid.nc")
    vx, vy = (icelib.open_grid(tmp_path / "grid.nc", name) for name in ("v", "vy"))
    with pytest.warns(UserWarning, match="gaps, fills or spikes between"):
        line = icelib.trace(vx, vy, (-1480e3, -427.2e3), spacing=500)
    assert -1402e3 <= line.x[-1] <= vx.x.max() and line.y.values == pytest.approx(-427.2e3)
    sampled = icelib.regrid(vx, line)
    assert 0 < sampled.isnull().sum() < 12 and rms(sampled - plane(line.x, line.y)) < 0.01


@pytest.mark.slow
def test_tracing_goes_upstream_and_says_why_it_stops():
    vx, vy = field(lambda x, y: (100 + 0 * x, 0 * y))
    with pytest.warns(UserWarning, match="19.[58] km downstream, at the edge of the ice"):
        line = icelib.trace(vx.where(vx.x < 20.2e3), vy, (0, 0), upstream=10e3, spacing=1000)
    assert line.x.values == pytest.approx(np.arange(-10e3, 20e3, 1000))


@pytest.mark.slow
def test_a_remote_trace_fetches_each_chunk_once(server, tmp_path):
    axis, rng = np.arange(1500.0) * 120, np.random.default_rng(0)
    flow = {
        name: (("y", "x"), (mean + rng.normal(size=(1500, 1500))).astype("f4"))
        for name, mean in {"vx": 90, "vy": 40}.items()
    }
    chunked = {name: {"chunksizes": (1500, 1500), "zlib": True, "complevel": 1} for name in flow}
    xr.Dataset(flow, {"x": axis, "y": axis}, {"crs": "EPSG:3031", "title": "élévation"}).to_netcdf(
        tmp_path / "v.nc", encoding=chunked
    )
    with netCDF4.Dataset(tmp_path / "v.nc", "a") as file:
        file["vx"].setncattr("long_name", "élévation".encode())
    server.put({"v.nc": (tmp_path / "v.nc").read_bytes()})
    vx, vy = products.velocity_grids(f"{server.url}/v.nc")
    assert icelib.trace(vx, vy, (1e3, 1e3), length=20e3).distance[-1] == pytest.approx(20e3)
    assert server.sent < 1.1 * (tmp_path / "v.nc").stat().st_size and vx.attrs["long_name"] == "élévation"


def test_radar_from_cresis_and_from_a_geopackage(tmp_path):
    lon, lat = transform(LINE.x[3], LINE.y[3], 3031, 4326)
    (tmp_path / "l2.csv").write_text(
        f"LAT,LON,TIME,THICK,ELEVATION,FRAME,SURFACE,BOTTOM\n{lat},{lon},1,900,1500,2,500,1400\n"
    )
    fields = {"bedrock_altitude (m)": [100.0], "land_ice_thickness (m)": [-9999.0]}
    write_vectors(tmp_path / "BAS_2019_AIR_BM3.gpkg", shapely.points([lon], [lat]), "EPSG:4326", **fields)
    for path in (tmp_path / "l2.csv", *catalogue.present("picks", tmp_path)):
        assert products.bedmap_points(path, LINE).bed.tolist() == [100]
    (tmp_path / "h.csv").write_text(f"longitude,latitude,land_ice_thickness,bedrock_altitude\n{lon},{lat},1700,-9999\n")
    with pytest.raises(ValueError, match="only thickness"):
        products.bedmap_points(tmp_path / "h.csv", LINE)
    (tmp_path / "smbgl_monthlyS_ANT11_RACMO2.4p1_ERA5_197901_202312.nc").touch()
    assert catalogue.present("accumulation", tmp_path)


@pytest.mark.slow
def test_two_commands_lead_from_rasters_to_the_glacier_that_was_written(products_folder, tmp_path):
    speeds = [str(product(products_folder, name)) for name in ("velocity_2015", "velocity_2016")]
    flags = ["--vx", *speeds, "--vy", *speeds, "--surface", str(product(products_folder, "bedmachine"))]
    flags += [
        "--picks",
        str(product(products_folder, "picks")),
        "--spacing",
        "500",
        "--out",
        str(tmp_path / "line.csv"),
    ]
    assert main(["flowline", "--start", "{},{}".format(*START), *flags]) == 0
    line = icelib.read_flowline(tmp_path / "line.csv")
    truth = twin_truth(100).sel(distance=line.distance.values, method="nearest")
    assert line.year.values.tolist() == [2015, 2016] and line.attrs["synthetic"] == 1
    assert abs(np.nanmean(line.bed.values - truth.bed.values)) < 12 and line.bed.count() > 15  # the geoid is 29 m
    assert rms(np.log(line.width.values * truth.width.values[0] / truth.width.values)) < 0.05
    assert (line.grounded.values != truth.grounded.all("year").values).sum() < 5  # from BedMachine's mask
    result = icelib.infer(line, draws=40)
    assert rms((result.bed.mean("member") - truth.bed.values).where(result.grounded)) < 45


def test_a_drawn_line_stops_at_the_front_and_takes_a_thickness(tmp_path):
    data = clean().rename(v="vx").assign(vy=0 * clean().v)
    data["surface"] = xr.where(data.x < -1430e3, 90 - 0.01 * (data.x + 1430e3), 0).broadcast_like(data.vx)
    data.assign_attrs(crs="EPSG:3031").to_netcdf(grid := tmp_path / "grid.nc")
    (tmp_path / "line.csv").write_text("x,y\n-1480000,-430000\n-1410000,-430000\n")
    (tmp_path / "radar.csv").write_text("x,y,thickness\n-1470000,-430100,1000\n")
    line = icelib.build_flowline(
        tmp_path / "line.csv", vx=grid, vy=grid, surface=f"{grid}:surface", picks=tmp_path / "radar.csv", spacing=1000
    )
    assert line.x[-1] == -1431e3 and line.bed.dropna("distance").values == pytest.approx([490 - 1000])


def test_real_files():
    east, north = (icelib.open_grid(real_file(f"native/vel2018_v{axis}.tif")) for axis in "xy")
    line = resample(east.x.values[[100, 110]], east.y.values[[150, 150]], east.spatial_ref.attrs["crs_wkt"], 11)
    speed = products.velocity(real_file("native/vel2018_vx.tif"), line).speed
    assert speed.values == pytest.approx(np.hypot(east, north).values[150, 100:111], nan_ok=True, rel=1e-5)
    radar = pd.read_csv(path := real_file("native/OPS_CReSIS_L2_CSV_GOOD_OeIJwSvEip.csv"))
    line = resample(*transform(radar.LON, radar.LAT, 4326, 3413), 3413, 10)
    assert products.bedmap_points(path, line).bed.values == pytest.approx((radar.ELEVATION - radar.BOTTOM).values)
    with pytest.warns(UserWarning, match="Geothermal"):
        assert icelib.read_flowline(real_file("native/Petermann-centerline.nc")).speed.shape == (598,)
