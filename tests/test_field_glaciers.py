"""Glaciers as users bring them: fills, clouds, fronts, snouts, and lines drawn upstream. All are synthetic."""

import warnings

import numpy as np
import pytest
import xarray as xr
from conftest import TINY, field_table, rms

import icelib
from icelib import plots
from icelib.tools.flowline.cleaning import announce, training_data

pytestmark = pytest.mark.slow


def prepared(line, **options):
    kept = training_data(line, None, 0.0, None, **options)
    with warnings.catch_warnings(action="ignore"):
        return kept, " ".join(announce(kept, line))


@pytest.mark.parametrize("kind", ["tidewater", "land", "valley"])
@pytest.mark.parametrize("rows", [41, 121, 2001])
@pytest.mark.parametrize("years", [1, 2, 6])
def test_a_clean_table_loses_nothing(kind, rows, years):
    line = field_table(kind, rows).isel(year=slice(years))
    kept, said = prepared(line)
    assert said == "" and kept.surface.count() == line.surface.size and kept.speed.count() == line.speed.size


BLEMISHES = {
    "zeros": ("speed", slice(40, 71), lambda values: 0),
    "zeros to the end": ("speed", slice(100, None), lambda values: 0),
    "minus one": ("speed", slice(0, 20), lambda values: -1),
    "int16": ("speed", slice(10, 90), lambda values: 32767),
    "false match": ("speed", slice(60, 64), lambda values: values / 5),
    "speed spike": ("speed", slice(30, 31), lambda values: 4 * values),
    "cloud": ("surface", slice(60, 65), lambda values: values + 400),
    "long cloud": ("surface", slice(20, 55), lambda values: values + 150),
    "void": ("surface", slice(50, 60), lambda values: 0),
    "void at the end": ("surface", slice(70, None), lambda values: 0),
    "pit": ("surface", slice(90, 91), lambda values: values - 120),
}


@pytest.mark.parametrize("years", [1, 2, 6])
@pytest.mark.parametrize("name", BLEMISHES)
def test_a_blemish_is_set_aside_and_nothing_else(name, years):
    series, rows, spoil = BLEMISHES[name]
    line = field_table("tidewater").isel(year=slice(years))
    line[series][-1, rows] = spoil(line[series][-1, rows])
    kept, said = prepared(line)
    expected = np.zeros(line[series].shape, bool)
    expected[-1, rows] = True
    np.testing.assert_array_equal(kept[series].sel(year=line.year).isnull(), expected)
    assert f"the {series} of {line.year[-1].item()} at {line.distance[rows][0].item() / 1e3:.1f}" in said
    assert "set aside" in [text.get_text() for text in plots.flowline(kept).legends[0].get_texts()]


def test_a_seam_in_one_mosaic_is_set_aside():
    line = field_table("tidewater", 2001).isel(year=slice(3))
    line["speed"] = line.speed.rolling(distance=9, center=True, min_periods=1).mean()
    line.speed[0, 1500:1700] *= 0.85
    assert np.flatnonzero(prepared(line)[0].speed.isnull()).tolist() == list(range(1500, 1700))


def test_a_cloud_with_soft_edges_is_set_aside_unless_screening_is_off():
    line = field_table("tidewater")
    cloud = 200 * np.exp(-(((np.arange(121) - 60) / 2.5) ** 2))
    line.surface[4] += cloud
    assert np.where(prepared(line)[0].surface[4].notnull(), cloud, 0).max() < 25
    assert prepared(line, screen=False)[0].surface.notnull().all()


@pytest.mark.parametrize("front", [1.0, 6.0])
def test_a_surge_stays(front):
    line = field_table("valley")
    reach = 1 / (1 + np.exp((np.arange(121) - 80) / front)) * np.sin(np.pi * np.arange(121) / 160)
    line.speed[3:5] *= 1 + 15 * reach
    line.surface[4:] += 60 * np.exp(-(((np.arange(121) - 78) / 12) ** 2))
    assert prepared(line)[1] == ""


@pytest.mark.parametrize("sea", [0.0, -1.5, 15.0])
def test_the_front_is_found_in_each_year(sea):
    line, fronts = field_table("tidewater"), np.array([118, 117, 117, 115, 113, 114])
    beyond = np.arange(121) >= fronts[:, None]
    line.surface.values[beyond], line.speed.values[beyond] = sea, np.nan
    line.bed[112:] = np.nan
    kept, said = prepared(line)
    assert kept.ice_rows.values.tolist() == fronts.tolist() and "open water" in said and "Set aside" not in said


def test_bare_ground_is_found_by_a_pick_or_by_its_stillness():
    line = field_table("land")
    line.surface[:, 110:], line.speed[:, 110:] = line.bed_reference[110:], 0
    with pytest.warns(UserWarning, match="terminus is at 45.4 km, with ice-free ground"):
        result = icelib.infer(line, draws=4)
    assert (result.thickness[:, 110:] == 0).all() and not result.grounded[110:].any()
    assert result.bed[0, 110:].values == pytest.approx(line.bed_reference[110:].values, abs=0.01)
    line.speed[:, 110:], line.bed[110] = 3.0, line.bed_reference[110]
    assert prepared(line)[0].ice_rows.values.tolist() == [110] * 6


@pytest.mark.parametrize("relabelled", [False, True])
def test_a_line_drawn_upstream_gives_the_same_draws_in_the_users_order(relabelled):
    line = field_table("tidewater")
    drawn = line.isel(distance=slice(None, None, -1))
    drawn = drawn.assign_coords(distance=line.distance.values) if relabelled else drawn
    with pytest.warns(UserWarning, match="drawn upstream"):
        result = icelib.infer(drawn, draws=4)
    xr.testing.assert_equal(result.distance, drawn.distance)
    assert result.bed.values[:, ::-1] == pytest.approx(icelib.infer(line, draws=4).bed.values, abs=0.1)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_retreating_front_with_gaps_is_calibrated_and_its_withheld_fills_are_not_scored():
    clean = field_table("tidewater")
    line, beyond = clean.copy(deep=True), np.arange(121) >= np.array([119, 119, 118, 118, 117, 117])[:, None]
    line.surface.values[beyond], line.speed.values[beyond] = 0.0, np.nan
    line.speed[3, 40:71] = line.speed[5, 55:86] = 0
    with pytest.warns(UserWarning, match="not scored.*speed of 2020 at 27.5 to 42.5 km"):
        result = icelib.calibrate(line, holdout=2020, preset=TINY)
    assert not result.grounded[117:].any() and (result.thickness[:, 117:] == 0).all()
    assert rms(result.speed.mean("member") - clean.speed[-1]) < 120
    assert (
        icelib.score(result, line).query("method == 'npi' and quantity == 'speed' and metric == 'rmse'").value.max()
        < 120
    )
    assert "no law for moving a front" in icelib.project(result, 1, members=4).attrs["unconstrained"]


def test_a_valley_glacier_on_a_fine_table_keeps_sane_speeds_and_its_coverage():
    line = field_table("valley", 1201)
    result = icelib.calibrate(line, holdout=2020, preset=TINY, stiffness=0.25)
    assert -20 < result.speed.min() < result.speed.max() < 300
    scores = icelib.score(result, line).query("method == 'npi' and metric == 'coverage95' and region == 'grounded'")
    assert (scores.set_index("quantity").value[["surface", "speed"]] > 0.85).all()


def test_a_long_table_gets_fewer_draws():
    assert icelib.infer(field_table("tidewater", 32_000), draws=400).drop_dims("node").sizes == {
        "member": 100,
        "distance": 32_000,
        "year": 6,
    }
