"""Each of a user's layers comes out with its true value, in whatever form it went in. All are synthetic."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from conftest import real_file
from outlet import (
    ACROSS,
    ALONG,
    CRS,
    LENGTH,
    SOUNDED,
    START,
    X0,
    Y0,
    built,
    csv,
    dataset,
    drawn,
    error,
    grid,
    netcdf,
    soundings,
    tiff,
    true,
    usual,
    vectors,
    velocity,
)

import icelib
from icelib.cli import main
from icelib.io.layers.collection import layer_table
from icelib.io.layers.layer import UNDATED, year_in
from icelib.io.lines import resample, transform
from icelib.io.points import from_frame

SURFACE, FOOT = true("surface", ALONG), 0.3048


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(*words, start=f"{X0},{Y0}", **layers):
    flags = [word for name, path in usual(**layers).items() for word in (f"--{name}", path)]
    return main(["flowline", "--start", start, "--length", str(LENGTH), *flags, *words])


def stepped(name, values, times, units="m"):
    """A data set with one variable by time, from a value for each."""
    series = xr.DataArray(values, {"time": times}) + 0 * grid("vx")
    return series.assign_attrs(units=units).to_dataset(name=name)


def test_the_command_prints_and_stores_how_each_layer_was_read(capsys):
    assert command("--out", "line.csv", "--units", "surface=ft", **velocity("{}_2018.tif")) == 0
    line = icelib.read_flowline("line.csv")
    rows = layer_table(line).set_index("layer")
    assert rows.loc["vx", ["file", "unit", "years"]].tolist() == ["vx_2018.tif", "m/yr", "2018"]
    assert "no unit" in rows.assumed["vx"] and rows.unit["surface"] == "ft"
    assert line.surface[0] == pytest.approx(1400 * FOOT, abs=0.1) and "vx_2018.tif" in capsys.readouterr().out


@pytest.mark.parametrize("victim", ["radar.csv", "./radar.csv", "link.csv", "dem.nc"])
def test_no_input_is_written_over(victim, capsys):
    layers = {"picks": csv(soundings("x", "y", "bed")), "surface": netcdf("dem.nc", dataset(surface=SURFACE))}
    Path("link.csv").symlink_to("radar.csv")
    before = Path(victim).read_bytes()
    assert command("--out", victim, **layers) == 1
    assert Path(victim).read_bytes() == before and "--out" in capsys.readouterr().err


def test_a_run_does_not_write_over_its_table(twin):
    icelib.write_flowline(twin, "summary.csv")
    assert main(["infer", "summary.csv", "--out", "."]) == 1
    assert icelib.read_flowline("summary.csv").surface.shape == twin.surface.shape


@pytest.mark.parametrize(
    ("name", "year"),
    [
        ("dem_2012.tif", 2012),
        ("S1_20190312_20190324_vx.tif", 2019),
        ("GL_vel_mosaic_Annual_01Dec15_30Nov16_vx_v05.0.tif", 2016),
        ("dem_egm2008_2014.tif", 2014),
        ("swissalti_epsg2056.tif", UNDATED),
        ("RGI2000-v7.0-G-11-02596.tif", UNDATED),
        ("ANT_G1920V01.nc", UNDATED),
        ("dem_2000m.tif", UNDATED),
        ("dem_2000x2000.tif", UNDATED),
        ("dem_res2000.tif", UNDATED),
        ("dem_res2000_2012.tif", 2012),
        ("BedMachineAntarctica_2020-07-15_v02.nc", UNDATED),
        ("mosaic_1995_2015.tif", UNDATED),
    ],
)
def test_the_year_in_a_name(name, year):
    assert year_in(name) == year


def test_a_flag_overrules_the_year_in_a_name():
    line = built(**velocity("{}_2018.tif"), years={"velocity": 2011, "surface": 2012})
    assert line.speed.dropna("year").year.values.tolist() == [2011]
    with pytest.raises(ValueError, match=r"names 'dem\.tif', which is none of"):
        built(years={"dem.tif": 2012})


@pytest.mark.parametrize(("unit", "size"), [("ft", FOOT), ("US survey foot", 1200 / 3937), ("km", 1e3)])
@pytest.mark.slow
def test_a_surface_in_other_units(unit, size):
    assert error(built(surface=tiff("dem.tif", grid("surface") / size, unit)), "surface") < 0.01


def test_a_velocity_in_metres_a_day_with_no_unit():
    daily = velocity(change=lambda values: values / 365.25)
    with pytest.warns(UserWarning, match="--units, as in velocity=m/day"):
        built(**daily)
    assert built(**daily, units={"velocity": "m/day"}).speed[0] == pytest.approx(400)


def test_a_displacement_is_refused_until_its_time_is_given():
    shifts = velocity(change=lambda values: values * 12 / 365.25, unit="m")
    with pytest.raises(ValueError, match=r"displacement.*--units vx=UNIT"):
        built(**shifts)
    assert built(**shifts, units={"velocity": "m/12d"}).speed[0] == pytest.approx(400)


@pytest.mark.slow
def test_a_change_of_height_becomes_a_rate():
    change = tiff("dh_2000_2020.tif", 0 * grid("vx") - 30, "m")
    assert built(dhdt=change).dhdt.values == pytest.approx(-1.5)
    heights = stepped("delta_h", -2.0 * np.arange(4), pd.date_range("2019", periods=4, freq="YS"))
    assert built(dhdt=netcdf("change.nc", heights)).dhdt.values == pytest.approx(-2, abs=0.01)


@pytest.mark.parametrize(("units", "frequency", "steps"), [("kg m-2", "MS", 12), ("kg m-2 s-1", "YS", 1)])
def test_racmos_totals_become_metres_of_ice_a_year(units, frequency, steps):
    times = pd.date_range("2010", periods=2 * steps, freq=frequency) + pd.Timedelta(days=14)
    totals = stepped("smb", np.full(len(times), 0.6 * 917 / steps), times, units)
    assert built(accumulation=netcdf("racmo.nc", totals)).accumulation.values == pytest.approx(0.6, rel=0.01)


def test_its_lives_heights_keep_their_change():
    months = pd.date_range("2011", periods=36, freq="MS") + pd.Timedelta(days=14)
    heights = stepped("dh", -2.0 * (months.year.values - 2011), months).merge(dataset(h=SURFACE), compat="override")
    line = built(surface=netcdf("ANT_G1920V01_GroundedIceHeight.nc", heights))
    assert line.surface[:, 0].to_series().to_dict() == pytest.approx({2011: 1400, 2012: 1398, 2013: 1396})


@pytest.mark.slow
def test_annual_mosaics_stay_a_series():
    files = [
        netcdf(f"Antarctica_ice_velocity_{year}_{year + 1}_1km_v01.nc", dataset(VX=speed, VY=0.0))
        for year, speed in ((2014, 500.0), (2015, 550.0))
    ]
    assert built(vx=files, vy=files).speed[:, 0].values == pytest.approx([500, 550])


@pytest.mark.slow
def test_a_datacube_is_traced_on_all_its_pairs():
    dates = pd.to_datetime(["2019-06-01", "2018-03-01", "2019-02-01"])
    cube = stepped("vx", [500.0] * 3, dates, "m/yr").assign(stepped("vy", [0.0] * 3, dates, "m/yr"))
    cube = cube.where((cube.time < dates[0]) | (cube.x < X0 + 5e3)).rename(time="mid_date")
    cube.to_zarr("cube.zarr", zarr_format=2)
    line = built(vx="cube.zarr", vy="cube.zarr")
    assert line.distance[-1] == pytest.approx(LENGTH) and line.speed.values == pytest.approx(500)


@pytest.mark.slow
def test_a_datacube_is_never_in_memory_whole():
    axis, days = 100.0 * np.arange(300), ("time", 18e3 + np.arange(300), {"units": "days since 1970-01-01"})
    speeds = ("time", "y", "x"), np.full((300, 300, 300), 70, "i2")
    cube = xr.Dataset({"vx": speeds}, {"time": days, "y": axis, "x": axis}, {"crs": CRS})
    cube.to_zarr("cube.zarr", zarr_format=2, encoding={"vx": {"chunks": (300, 10, 10)}})
    tracemalloc.start()
    sampled = icelib.regrid(icelib.open_grid("cube.zarr"), resample(axis[[1, -2]], axis[[1, -2]], CRS, 100))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert sampled.values == pytest.approx(70) and peak < 8 * cube.vx.size / 2


@pytest.mark.parametrize(
    ("name", "labels"), [("dem.nc", {"long_name": "height above the WGS84 ellipsoid"}), ("ATL14_GL_0314.nc", {})]
)
@pytest.mark.slow
def test_an_ellipsoidal_surface_moves_to_the_geoid(name, labels):
    surface = netcdf(name, dataset(h=(SURFACE + 30, labels)))
    assert error(built(surface=surface, geoid=30.0), "surface") < 0.01
    with pytest.warns(UserWarning, match="on the ellipsoid.*--geoid"):
        built(surface=surface)
    assert error(built(surface=surface, geoid=30.0, surface_datum="geoid"), "surface") == pytest.approx(30, abs=0.01)


def test_a_radars_thickness_hangs_from_the_snow():
    bed = true("bed", ALONG)
    fields = dataset(surface=SURFACE - 18, bed=bed, firn=18.0, geoid=30.0, mask=2.0)
    line = built(surface=netcdf("BedMachine.nc", fields), picks=soundings("x", "y", "thickness"))
    assert error(line, "bed") < 0.01


@pytest.mark.parametrize(("crs", "cell"), [("EPSG:3857", 500), ("EPSG:4326", 0.003)])
def test_distances_are_those_on_the_ground(crs, cell):
    speed = tiff("speed.tif", grid("vx").rio.write_nodata(np.nan).rio.reproject(crs, resolution=cell))
    line = built(drawn(), speed=speed, length=None)
    assert line.distance[-1] == pytest.approx(LENGTH, rel=0.01) and line.speed[-1] == pytest.approx(1000, rel=0.01)


@pytest.mark.slow
def test_components_on_different_grids():
    north = tiff("vy.tif", grid("vy", ALONG[::2], ACROSS[::3] + 1500))
    assert abs(built(vy=north).y - Y0).max() < 1


@pytest.mark.parametrize("pattern", [("west_{}.tif", "east_{}.tif"), ("{}_1990.tif", "{}_2018.tif")])
@pytest.mark.slow
def test_tiles_and_years_with_gaps_are_traced_as_one_map(pattern):
    first = velocity(pattern[0], lambda values: values.isel(x=slice(80)))
    second = velocity(pattern[1], lambda values: values.isel(x=slice(80 if "east" in pattern[1] else 0, None)))
    line = built(**{name: [first[name], second[name]] for name in first})
    assert line.distance[-1] == pytest.approx(LENGTH) and line.speed[..., -1].max() == pytest.approx(1000)


def test_a_line_across_the_flow_is_refused():
    with pytest.raises(ValueError, match="100% of the line runs across the flow"):
        built(drawn((X0 + 10e3, Y0 + 4e3), (X0 + 9e3, Y0 - 4e3)))


def test_a_line_over_the_fjord_and_up_its_wall_ends_at_the_front():
    land = np.where(ALONG < 15e3, 80 + 0.03 * (15e3 - ALONG), (0.2 * (ALONG - 24e3)).clip(0))
    flowing = velocity(change=lambda values: values.where(values.x < X0 + 15e3))
    assert 14.5e3 <= built(drawn(), surface=tiff("dem.tif", 0 * grid("vx") + land), **flowing).distance[-1] <= 15e3


def test_one_band_is_not_both_components():
    speed = tiff("speed.tif", grid("vx"))
    with pytest.raises(ValueError, match="--speed"):
        built(drawn(), vx=speed, vy=speed)
    assert main(["flowline", "--line", drawn(), "--speed", speed, "--out", "line.csv"]) == 0
    assert pd.read_csv("line.csv", comment="#").speed[0] == pytest.approx(400)


def test_a_start_in_degrees_names_its_flag(capsys):
    start = "{:.6f},{:.6f}".format(*transform(*START, CRS, 4326))
    assert command("--out", "line.csv", start=start) == 1 and "--lonlat" in capsys.readouterr().err
    assert command("--out", "line.csv", "--lonlat", start=start) == 0


def test_a_narrow_glacier_and_a_virtual_raster():
    tiff("dem.tif", grid("surface"))
    Path("dem.vrt").write_text(
        f'<VRTDataset rasterXSize="{len(ALONG)}" rasterYSize="{len(ACROSS)}"><SRS>{CRS}</SRS>'
        f"<GeoTransform>{X0 - 2000},200,0,{Y0 - 5000},0,200</GeoTransform>"
        '<VRTRasterBand dataType="Float64" band="1"><SimpleSource><SourceFilename>dem.tif</SourceFilename>'
        "</SimpleSource></VRTRasterBand></VRTDataset>"
    )
    line = built(surface="dem.vrt", **velocity(change=lambda values: values.where(abs(values.y - Y0) < 400)))
    assert error(line, "surface") < 0.01
    assert line.width[-1] / line.width[0] == pytest.approx(np.exp(-1e-5 * LENGTH), rel=0.1)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("name", "fill"), [("bed", -999), ("thickness", -999), ("thickness", -1), ("thickness", 0)])
@pytest.mark.slow
def test_fills_are_not_averaged_into_dense_radar(name, fill):
    radar = soundings("x", "y", name, along=np.arange(0, LENGTH, 25))
    radar.loc[1::4, name] = fill
    assert error(built(picks=csv(radar)), "bed") < 5


def as_glathida():
    radar = soundings("lat", "lon", "thickness").set_axis(["POINT_LAT", "POINT_LON", "THICKNESS"], axis=1)
    return csv(radar.assign(THICKNESS_UNCERTAINTY=40.0))


def in_feet():
    radar = soundings("x", "y", "thickness")
    return vectors("radar.gpkg", shapely.points(radar.x, radar.y), thickness_ft=radar.thickness / FOOT)


def in_another_projection():
    radar = soundings("x", "y", "thickness")
    radar["x"], radar["y"] = transform(radar.x, radar.y, CRS, 32622)
    Path("radar.csv").write_text(f"# EPSG:32622\n{radar.to_csv(index=False)}")
    return "radar.csv"


def flown_when_thicker():
    radar = soundings("lon", "lat", "thickness")
    return csv(radar.assign(thickness=radar.thickness + 35, elevation=true("surface", SOUNDED) + 35))


def as_depths():
    radar = soundings("x", "y", "thickness")
    return csv(radar.assign(thickness=-radar.thickness))


def with_the_aircrafts_altitude():
    return csv(soundings("lon", "lat", "bed").assign(gps_altitude=2500.0))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "write", [as_glathida, in_feet, in_another_projection, flown_when_thicker, as_depths, with_the_aircrafts_altitude]
)
@pytest.mark.slow
def test_radar_gives_the_true_bed(write):
    line = built(picks=write(), geoid=30.0, surface_datum="geoid")
    assert line.bed.count() == len(SOUNDED) and error(line, "bed") < 0.1


def test_a_stated_error_is_kept():
    assert built(picks=as_glathida()).bed_error.dropna("distance").values == pytest.approx(40)


def test_a_workbook_that_misstates_its_extent(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["distance", "surface", "speed", "bed"])
    for row in range(60):
        book.active.append([100 * row, 900 - row, 50, 300])
    book.active.calculate_dimension = lambda: "A1:C20"
    book.save("line.xlsx")
    assert openpyxl.load_workbook("line.xlsx", read_only=True).active.max_row == 20
    assert icelib.read_flowline("line.xlsx").bed.count() == 60


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_oggms_and_igms_files_work_as_they_are():
    oggm = real_file("aletsch/quick-demo/RGI60-11.01450/gridded_data.nc")
    igm = real_file("aletsch/aletsch-invert/input.nc")
    radar = xr.load_dataset(igm).thkobs
    for surface in (oggm, igm):
        line = icelib.build_flowline((419050, 5150360), surface=surface, picks=igm, spacing=100, pick_radius=70)
        misses = line.surface - line.bed - radar.sel(x=line.x, y=line.y, method="nearest").values
        assert 12e3 < line.distance[-1] < 25e3 and misses.count() > 20 and abs(misses).median() < 5


def sounded_raster(name, values, label=None):
    raster = values.where(np.isin(ALONG, ALONG[5::10]) & values.notnull())
    return tiff(name, raster.assign_attrs({"long_name": label} if label else {}))


@pytest.mark.parametrize("kind", ["bed", "thickness"])
def test_a_raster_of_picks_is_read_as_it_declares_or_as_the_flag_says_and_never_by_its_name(kind):
    values = grid("bed") if kind == "bed" else grid("surface") - grid("bed")
    with pytest.raises(ValueError, match="--picks-kind"):
        built(picks=sounded_raster("bedmap_thickness.tif", values))
    flagged = built(picks="bedmap_thickness.tif", picks_kind=kind)
    declared = built(picks=sounded_raster("radar.tif", values, kind))
    assert flagged.bed.count() > 2 and error(flagged, "bed") < 10 and flagged.bed.equals(declared.bed)


def test_a_unit_that_icelib_does_not_know_is_refused_until_the_flag_gives_it():
    files = velocity(change=lambda values: values * 14 / 365.25, unit="m/fortnight")
    with pytest.raises(ValueError, match=r"'m/fortnight'.*--units vx="):
        built(**files)
    xr.testing.assert_allclose(built(**files, units={"velocity": "m/2weeks"}).speed, built().speed, rtol=1e-5)


def test_a_bed_of_zero_is_judged_by_its_neighbours_on_the_map_in_any_order_of_rows():
    radar = pd.DataFrame({"x": 100.0 * np.arange(9), "y": 0.0, "bed": [-600, -400, -300, 0, 300, 400, 500, -1, 700]})
    for order in (np.arange(9), [6, 3, 8, 2, 7, 4, 0, 1, 5]):
        with pytest.warns(UserWarning, match="is -1 at 1 point"):
            found = from_frame(radar.iloc[order], None, None, "radar").sort_values("x")
        np.testing.assert_array_equal(found.bed, radar.bed.where(radar.bed != -1))


def test_an_axis_may_be_marked_in_lower_case():
    data = dataset(height=1.0).rename(x="along", y="across").drop_vars("spatial_ref")
    data.along.attrs, data.across.attrs = {"axis": "x"}, {"axis": "y"}
    assert icelib.open_grid(netcdf("marked.nc", data), crs=CRS).x.values == pytest.approx(X0 + ALONG)
