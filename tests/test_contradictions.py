"""Inputs that are each sound and contradict one another, and slips of unit or shape. Synthetic, unless they skip."""

import warnings
import zipfile

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import rioxarray
import shapely
import xarray as xr
from conftest import on_two_threads, real_file

import icelib
from icelib.io.points import radar_points

CRS, CELL = "EPSG:3031", 1000.0
GRID = xr.Dataset(coords={"x": -1.4e6 + CELL * np.arange(24), "y": -2e5 + CELL * np.arange(16)})
ALONG, ACROSS = xr.broadcast(GRID.x - GRID.x[0], GRID.y - GRID.y[0])
THICKNESS = 900 + 120 * np.sin(ALONG / 2200) * np.cos(ACROSS / 3100)
SURFACE = 1300 - 0.012 * ALONG
START = (-1.399e6, -1.92e5)


def sound_layers(**changes):
    fields = {"vx": 5e5 / THICKNESS, "vy": 0.5 + 0 * THICKNESS, "surface": SURFACE} | changes
    units = {"vx": "m/yr", "vy": "m/yr", "surface": "m"}
    return {
        name: values.transpose("y", "x").assign_attrs(units=units.get(name, "1")).rio.write_crs(CRS)
        for name, values in fields.items()
    }


def flights():
    return THICKNESS.isel(x=[2, 8, 14, 21]).to_dataframe("thickness").reset_index()


def mapped(picks=None, draws=20, **options):
    return icelib.map_bed(**sound_layers() | options, picks=flights() if picks is None else picks, draws=draws)


def traced(**options):
    return icelib.build_flowline(START, **sound_layers() | {"picks": flights()} | options, length=20e3)


def ice_box(first_row, last_row):
    left, bottom = GRID.x[0].item() - CELL / 2, GRID.y[0].item() - CELL / 2
    return shapely.box(left, bottom + first_row * CELL, left + 24 * CELL, bottom + last_row * CELL)


def write_shapes(path, shapes, **fields):
    columns = [np.array(values, object) for values in fields.values()]
    pyogrio.raw.write(path, shapely.to_wkb(shapes), columns, list(fields), crs=CRS, geometry_type=shapes[0].geom_type)
    return path


@pytest.fixture(scope="module")
def sound():
    with warnings.catch_warnings(), on_two_threads():
        warnings.simplefilter("error", UserWarning)
        return mapped(draws=200)


@pytest.mark.slow
def test_the_map_says_how_far_it_has_tested_and_how_well_it_conserves_mass(sound):
    assert sound.distance_to_radar.max() == pytest.approx(3 * CELL)
    assert sound.attrs["untested_share"] == 0 and sound.band_area.sum() > 0
    divergence = (sound.thickness.mean("member") * 5e5 / THICKNESS).differentiate("x")
    assert abs(sound.mass_residual).mean() == pytest.approx(abs(divergence).mean().item(), rel=0.5, abs=1)
    assert sound.draws_mass_residual.mean() > abs(sound.mass_residual).mean()


@pytest.mark.slow
def test_a_large_map_tests_itself_in_turns_with_the_same_result(sound, monkeypatch):
    monkeypatch.setattr("icelib.tools.bedmap.checks.LARGE_MAP", 10)
    xr.testing.assert_equal(mapped(draws=200), sound)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_ice_far_from_the_radar_is_called_untested_and_is_less_sure():
    result = mapped(THICKNESS.isel(x=[0, 1, 2, 3]).to_dataframe("thickness").reset_index(), draws=200)
    spread = result.thickness.std("member").mean("y")
    assert result.attrs["untested_share"] > 0.5 and spread[-1] > 3 * spread[4]


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda picks: picks.assign(thickness=picks.thickness / 84.5), "unit"),  # microseconds
        (lambda picks: picks.assign(thickness=picks.thickness.where(picks.index != 7, 99999)), "set aside"),
        (lambda picks: picks.assign(thickness=picks.thickness.where(picks.index % 4 > 0, -300)), "set aside"),
    ],
    ids=["travel time", "a fill", "above the surface"],
)
@pytest.mark.slow
def test_impossible_radar_is_named(spoil, said):
    with pytest.warns(UserWarning, match=f"(?i){said}"):
        mapped(spoil(flights()))


@pytest.mark.slow
def test_radar_with_no_position_is_counted_in_a_file_as_in_a_table(tmp_path):
    picks = flights()
    picks.loc[[3, 20], "x"] = np.nan
    picks.to_csv(tmp_path / "radar.csv", index=False)
    for source in (picks, tmp_path / "radar.csv"):
        assert "2 points with no position" in mapped(source).attrs["input_checks"]
    assert len(radar_points(tmp_path / "radar.csv", traced(), margin=50e3)) == len(picks) - 2


@pytest.mark.slow
def test_two_surveys_that_disagree_are_named(tmp_path):
    paths = [tmp_path / "old.csv", tmp_path / "new.csv"]
    for path, offset in zip(paths, (0, 100), strict=True):
        flights().eval(f"thickness = thickness + {offset}").to_csv(path, index=False)
    with pytest.warns(UserWarning, match=r"new\.csv"):
        mapped(paths)


@pytest.mark.slow
def test_radar_in_feet_gives_the_same_volume(sound, tmp_path):
    flights().eval("thickness = thickness / 0.3048").to_csv(tmp_path / "feet.csv", index=False)
    result = mapped(tmp_path / "feet.csv", units={"picks": "ft"})
    assert result.volume.mean() == pytest.approx(sound.volume.mean().item(), rel=0.01)


@pytest.mark.slow
def test_radar_beyond_the_grids_changes_nothing(sound):
    result = mapped(pd.concat([flights(), flights().eval("y = y + 30e3")]), draws=200)
    xr.testing.assert_allclose(result.bed, sound.bed)


@pytest.mark.slow
def test_ice_that_flows_uphill_is_doubted_on_a_map():
    with pytest.warns(UserWarning, match="vx has the wrong sign"):
        mapped(**sound_layers(vx=-5e5 / THICKNESS))


@pytest.mark.slow
def test_a_void_inside_the_outline_is_accounted_for(tmp_path):
    outline = write_shapes(tmp_path / "ice.gpkg", [ice_box(0, 16)])
    holed = SURFACE.where((abs(ALONG - 17e3) > 3e3) | (abs(ACROSS - 8e3) > 4e3))
    with pytest.warns(UserWarning, match="surface"):
        mapped(**sound_layers(surface=holed), outline=outline)


@pytest.mark.slow
def test_a_map_whose_surface_is_not_the_lines_is_noticed(sound):
    with pytest.warns(UserWarning, match="map"):
        icelib.infer(traced(), bed_map=sound.assign(bed=sound.bed + 400, surface=sound.surface + 400), draws=40)


@pytest.mark.slow
def test_one_draw_is_not_given_as_certain():
    with pytest.warns(UserWarning, match="draw"):
        mapped(draws=1)


def test_a_line_with_no_radar_near_it_is_built_with_a_warning():
    with pytest.warns(UserWarning, match="radar|pick"):
        line = traced(picks=flights().eval("y = y + 500e3"))
    assert line.surface.notnull().all() and not ("bed" in line and line.bed.notnull().any())


@pytest.mark.parametrize(
    ("options", "cause"), [({"spacing": 1e6}, "spacing"), ({"bounds": (-14, -2, -13, -1)}, "bounds")]
)
def test_a_refusal_names_its_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        mapped(**options)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["rock", "zip", "ring", "flags"])
@pytest.mark.slow
def test_outlines_and_masks_as_they_come(kind, tmp_path):
    if kind == "rock":
        shapes, kinds = [ice_box(0, 16), ice_box(10, 16)], ["glac_bound", "intrnl_rock"]
        given = {"outline": write_shapes(tmp_path / "glims.shp", shapes, line_type=kinds)}
    elif kind == "ring":
        given = {"outline": write_shapes(tmp_path / "ring.gpkg", [shapely.LineString(ice_box(0, 10).exterior)])}
    elif kind == "zip":
        write_shapes(tmp_path / "ice.shp", [ice_box(0, 10)])
        with zipfile.ZipFile(tmp_path / "outline.zip", "w") as archive:
            for part in tmp_path.glob("ice.*"):
                archive.write(part, part.name)
        given = {"outline": tmp_path / "outline.zip"}
    else:
        codes = sound_layers(mask=xr.where(ACROSS < 10e3, 7, 2))["mask"]
        given = {"grounded": codes.assign_attrs(flag_values=[2, 7], flag_meanings="ice_free_ocean grounded_ice")}
    assert mapped(**given, spacing=CELL).grounded.sum() == 10 * 24


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_raster_from_rioxarray_keeps_its_nodata(tmp_path):
    holed = sound_layers(surface=SURFACE.where(abs(ALONG - 11e3) > 1e3, 0))["surface"]
    holed.rio.write_nodata(0).rio.to_raster(tmp_path / "surface.tif")
    assert traced(surface=rioxarray.open_rasterio(tmp_path / "surface.tif")).surface.min() > 1000


def test_distance_in_web_mercator_is_on_the_ground(tmp_path):
    latitude = np.linspace(69, 69.2, 30)
    x, y = pyproj.Transformer.from_crs(4326, 3857, always_xy=True).transform(np.full(30, -49.0), latitude)
    pd.DataFrame({"x": x, "y": y, "surface": np.linspace(900, 500, 30), "speed": 200}).to_csv(tmp_path / "line.csv")
    length = pyproj.Geod(ellps="WGS84").line_length([-49, -49], [69, 69.2])
    line = icelib.read_flowline(tmp_path / "line.csv", crs="EPSG:3857")
    assert line.distance[-1] == pytest.approx(length, rel=0.01)


DISTANCE = np.linspace(0, 300e3, 61)
WEDGE = {"distance": DISTANCE, "bed": -400 + 0 * DISTANCE, "thickness": 1500 - 0.004 * DISTANCE}


@pytest.mark.parametrize(("name", "value"), [("stiffness", 4e5), ("friction", 1e4), ("distance", DISTANCE / 1e3)])
def test_the_solver_doubts_pascals_and_kilometres(name, value):
    with warnings.catch_warnings(), pytest.raises(UserWarning, match=name):
        warnings.simplefilter("error", UserWarning)
        icelib.simulate(icelib.Glacier(**WEDGE | {name: value}), 1)


def test_the_solver_refuses_a_masked_value():
    with pytest.raises(ValueError, match=r"missing|mask"):
        icelib.Glacier(**WEDGE | {"bed": np.ma.masked_where(DISTANCE == 50e3, WEDGE["bed"])})


@pytest.mark.slow
def test_a_flipped_component_of_a_real_velocity_is_doubted(tmp_path):
    folder = real_file("maps/pine_island_sparse")
    grid = xr.load_dataset(folder / "grid.nc")
    grid.assign(vy=grid.vy.copy(data=-grid.vy.values)).to_netcdf(tmp_path / "flipped.nc")
    with pytest.warns(UserWarning, match="vy"):
        icelib.map_bed(tmp_path / "flipped.nc", picks=folder / "given.csv", spacing=4000, draws=20)
