"""The whole calibration, on a synthetic twin."""

import shutil

import numpy as np
import pytest
import xarray as xr
from conftest import TINY, grounded_scores, on_two_threads, real_file, rms

import icelib
from icelib.cli import main
from icelib.tools.flowline.cleaning import training_data
from icelib.tools.flowline.observations import Survey
from icelib.tools.flowline.scoring import baselines, scores_by_lead, withheld_data

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def run(twin, tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibration")
    with on_two_threads():
        return icelib.calibrate(twin, holdout=2020, preset=TINY, out=folder), folder


def test_run_folder_holds_draws_that_beat_the_prior(run, twin):
    result, folder = run
    for name in ("settings.json", "figures/posterior.png", "figures/forecast.png"):
        assert (folder / name).stat().st_size
    stored = icelib.read_posterior(folder)
    xr.testing.assert_equal(stored, result)
    assert stored.attrs["synthetic"] == 1 and stored.attrs["warning"] == ""
    assert all({"units", "long_name"} <= variable.attrs.keys() for variable in stored.variables.values())
    for name in ("bed", "friction", "thickness"):
        assert dict(stored[name].sizes) == {"member": TINY.draws, "distance": len(twin.distance)}
        assert stored[name].notnull().all()
    scores = grounded_scores(folder)
    assert scores["npi", "surface", "rmse"] < scores["persistence", "surface", "rmse"]
    assert scores["npi", "surface", "crps"] < scores["prior", "surface", "crps"] / 2
    assert np.mean([scores["npi", name, "coverage95"] for name in ("surface", "speed", "bed")]) > 0.85


def test_the_prior_is_this_models_own_and_the_bed_is_left_as_infer_finds_it(run, twin):
    result, inferred = run[0], icelib.infer(twin.sel(year=slice(2019)), draws=TINY.draws)
    assert rms((result.bed - inferred.bed).where(result.grounded)) < 5
    ratios = (result.prior_friction / result.friction).where(result.grounded)
    assert 0 < abs(np.log(ratios)).median() < 0.2  # the same draws, under another forcing


def test_a_change_that_no_forcing_can_make_fails_the_checks(run, twin):
    waves = 3 * np.sin(twin.distance / 2500) * (twin.year - 2015)
    with pytest.warns(UserWarning, match="as far from the simulations"):
        result = icelib.calibrate(twin.assign(surface=twin.surface + waves), holdout=2020, preset=TINY)
    assert result.attrs["p_value"] < 0.01 < run[0].attrs["p_value"] < 1


def test_withheld_year_and_reference_bed_reach_only_the_scorer(run, twin):
    changed = twin.copy(deep=True)
    changed["bed_reference"] += 300
    changed.surface.loc[2020] = 5.0  # afloat too, where it would move the grounding line
    changed.speed.loc[2020] = np.nan
    result = icelib.calibrate(changed, holdout=2020, preset=TINY)
    xr.testing.assert_identical(result, run[0])
    assert not icelib.score(result, changed).equals(icelib.score(result, twin))


@pytest.mark.parametrize(("missing", "present"), [("surface", "speed"), ("speed", "surface")])
def test_a_withheld_year_may_lack_one_series(run, twin, tmp_path, missing, present):
    folder = shutil.copytree(run[1], tmp_path / "run")
    icelib.calibrate(
        twin.assign({missing: twin[missing].where(twin.year < 2020)}), holdout=2020, preset=TINY, out=folder
    )
    assert set(grounded_scores(folder).index.levels[1]) == {"bed", "friction", "basal_stress", present}


def test_other_data_or_settings_are_refused_in_the_same_folder(run, twin):
    with pytest.raises(ValueError, match=r"seed \(0 there, 1 now\)"):
        icelib.calibrate(twin, holdout=2020, preset=TINY, seed=1, out=run[1])
    with pytest.raises(ValueError, match="other settings: data"):
        icelib.calibrate(twin.assign(bed=twin.bed + 1), holdout=2020, preset=TINY, out=run[1])


def test_the_least_table_calibrates(twin):
    sparse = twin[["surface", "speed", "bed"]].sel(year=[2016]).isel(distance=np.r_[0:100:3, 100:241:2])
    with pytest.warns(UserWarning, match="no change to learn from"):
        result = icelib.calibrate(sparse, preset=TINY, firn=5.0)
    assert result.attrs["failed_bank"] == 0 and result.friction_trend.std("member").min() > 0.003
    picks = sparse.bed.where(result.grounded)
    assert rms(result.bed.mean("member") - picks) < 40
    assert rms((result.bed + result.thickness).mean("member") - (sparse.surface[0] - 5)) < 10
    assert icelib.score(result, sparse).empty


def test_projection_continues_the_calibrated_thinning(run, twin):
    projection = icelib.project(run[0], 5, members=16)
    assert projection.year.values.tolist() == list(range(2019, 2025)) and not projection.failed.any()
    observed = twin.surface.diff("year").mean("year").sum().item() * float(twin.distance[1])
    assert projection.area_above_flotation.diff("year")[:, 0].mean() == pytest.approx(observed, rel=0.3)
    start = projection.grounding_line_interval.sel(year=2019, quantile=0.5)
    assert abs(start - run[0].attrs["grounding_line"]) < 1000 and not projection.aground.any()
    assert main(["project", str(run[1]), "--years", "2", "--melt", "50"]) == 0
    assert (run[1] / "projection_2yr_melt50.nc").exists()


def test_shelves_that_run_aground_are_counted(run):
    result = run[0]
    shoal = np.maximum(result.model_bed, -0.9 * result.model_thickness - 10)
    shoal = shoal.where(result.model_distance > result.attrs["grounding_line"] + 2e3, result.model_bed)
    snowy = result.assign(model_bed=shoal, model_accumulation=result.model_accumulation + 20)
    assert icelib.project(snowy, 5, members=4).aground.all()


def test_melt_speeds_the_loss_when_the_margins_hold_the_shelf(run):
    calm, warm = (icelib.project(run[0], 20, melt=melt, members=8).area_above_flotation[:, -1] for melt in (0, 40))
    assert (warm < calm).all()


def test_every_withheld_year_is_forecast_and_can_be_scored(twin):
    result = icelib.calibrate(twin, holdout=2017, preset=TINY)
    assert result.forecast_year.values.tolist() == [2017, 2018, 2019, 2020]
    xr.testing.assert_equal(result.surface, result.forecast_surface.sel(forecast_year=2017, drop=True))
    last = icelib.score(result, twin, year=2020).query("region == 'grounded' and metric == 'rmse'")
    last = last.set_index(["method", "quantity"]).value
    truth = twin.surface.sel(year=2020)
    assert last["npi", "surface"] == pytest.approx(rms(result.forecast_surface[:, -1].mean("member") - truth), rel=1e-3)
    assert last["persistence", "surface"] == pytest.approx(rms(twin.surface.sel(year=2016) - truth), rel=1e-3)
    assert last["npi", "surface"] < 0.7 * last["persistence", "surface"]
    by_lead = scores_by_lead(result, twin).query("method == 'npi' and metric == 'coverage95'")
    assert sorted(set(by_lead.lead)) == [1, 2, 3, 4] and by_lead.value.mean() > 0.85
    with pytest.raises(ValueError, match="no forecast of 2016; choose one of 2017"):
        icelib.score(result, twin, year=2016)


def test_a_free_run_loses_what_the_glacier_lost(run):
    modelled, observed = run[0].area_above_flotation.mean("member"), run[0].observed_area_above_flotation
    lost = [area.sel(year=2010) - area.sel(year=2019) for area in (modelled, observed)]
    assert lost[0] / lost[1] == pytest.approx(1, abs=0.2)


def test_sea_level_needs_an_absolute_width(run, twin):
    assert "sea_level" not in icelib.project(run[0], 1, members=4)
    even = run[0].assign(observed_width=xr.ones_like(twin.bed_reference))
    projection = icelib.project(even, 5, members=8, band_width=10e3)
    lost = (projection.area_above_flotation[:, 0] - projection.area_above_flotation[:, -1]) * 10e3
    gigatonnes_per_millimetre = 362.5
    assert projection.sea_level[:, -1].values == pytest.approx(
        lost.values * 917e-12 / gigatonnes_per_millimetre, rel=0.02
    )


def test_the_report_stands_alone_and_keeps_text_as_text(run, twin, tmp_path):
    from icelib.tools.flowline.report import write_run

    write_run(tmp_path, run[0].assign_attrs(title="<script>$x{$</script>"), twin, withheld_data(run[0], twin))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in page and "<script" not in page and "http" not in page.replace("data:image", "")[:2000]
    assert page.count("data:image/png") >= 7 and "(synthetic)" in page and "Picks kriged" in page


def test_years_are_left_out_when_asked_or_sparse(twin):
    line = twin.copy(deep=True)
    line.speed.loc[2011][:8] = 50.0
    kept = training_data(line, 2019, 0.0, {"speed": [2014]})
    assert kept.speed.dropna("year", how="all").year.values.tolist() == [2013, 2015, 2016, 2017, 2018]


def test_a_surface_that_continues_afloat_does_not_move_the_grounding_line(twin, survey):
    found = Survey.of(training_data(twin.assign(surface=twin.surface.fillna(50.0)), 2020, 0.0, None), 201)
    assert abs(found.last_grounded - survey.last_grounded) <= 3


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (lambda line: line.drop_vars("speed"), [], "has no speed"),
        (lambda line: line.isel(distance=np.r_[1, 0, 2:241]), [], "does not increase"),
        (lambda line: line.assign(bed=line.bed * np.nan), [], "has 0 picks"),
        (lambda line: line.assign(bed=line.bed + 3000), [], "surface is below the bed"),
        (lambda line: line.assign(speed=-line.speed), [], "must be positive"),
        (lambda line: line.assign_coords(distance=line.distance / 1e3), [], "distance_km"),
        (lambda line: line.assign(grounded=2 + line.surface[0].isnull()), [], "mask codes"),
        (lambda line: line, ["--holdout", "2031"], "no data for 2031"),
        (lambda line: line, ["--holdout", "2012"], "speed has under 2 values"),
        (lambda line: line, ["--firn", "-3"], "firn"),
        (lambda line: line, ["--out", "line.csv/run"], "Cannot write"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(twin, tmp_path, monkeypatch, capsys, change, flags, message):
    monkeypatch.chdir(tmp_path)
    icelib.write_flowline(change(twin), "line.csv")
    assert main(["calibrate", "line.csv", "--out", "run", *flags]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "run").exists()


def test_baselines_on_the_real_table_match_independent_values():
    line = icelib.read_flowline(real_file("thwaites_itslive_flowline.csv"))
    known = training_data(line, 2020, 0.0, None, screen=False)
    result = xr.Dataset(
        {"observed_surface": known.surface, "observed_speed": known.speed, "bed_picks": known.bed},
        attrs={"holdout": 2020},
    )
    truth = line.sel(year=2020).assign(bed=line.bed_reference).where(line.surface[0].notnull())
    errors = {key: rms(guess - truth[key[1]].values) for key, guess in baselines(result).items()}
    expected = {
        ("persistence", "surface"): 0.75,
        ("trend", "surface"): 0.32,
        ("persistence", "speed"): 17.7,
        ("trend", "speed"): 25.2,
    }
    expected["bed_interpolation", "bed"] = 53.0
    assert {key: errors[key] for key in expected} == pytest.approx(expected, rel=0.02)
