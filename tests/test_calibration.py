"""The whole calibration, on a synthetic twin."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import TINY, real_file, rms

import icelib
from icelib.cli import main
from icelib.flowline import discrepancy, forecast
from icelib.flowline.bed_prior import bed_prior, thinness
from icelib.flowline.checks import resemblance
from icelib.flowline.estimation import Estimation, with_prior_bed
from icelib.flowline.problem import PATHS, flowline_problem
from icelib.flowline.scoring import baselines
from icelib.flowline.survey import Survey, training_data
from icelib.problem import Stream, build_bank
from icelib.problem.priors import Picks
from icelib.ssa.solver import Numerics, integrate
from icelib.synthetic.twins import twin_truth


@pytest.fixture(scope="module")
def run(twin, tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibration")
    return icelib.calibrate(twin, holdout=2020, preset=TINY, out=folder), folder


@pytest.fixture(scope="module")
def survey(twin):
    return Survey.of(training_data(twin, 2020, 0.0, None), 201)


def grounded_scores(folder):
    table = pd.read_csv(folder / "scores.csv")
    assert list(table) == ["method", "quantity", "region", "metric", "value", "cases"]
    return table[table.region == "grounded"].set_index(["method", "quantity", "metric"]).value


def test_run_folder_holds_draws_that_beat_the_prior(run, twin):
    result, folder = run
    for name in ("settings.json", "network.npz", "figures/posterior.png", "figures/forecast.png"):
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
    assert scores["npi", "speed", "rmse"] < scores["prior", "speed", "rmse"] / 3
    assert np.mean([scores["npi", name, "coverage95"] for name in ("surface", "speed", "bed")]) > 0.85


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
    assert set(grounded_scores(folder).index.levels[1]) == {"bed", present}


def test_other_data_or_settings_are_refused_in_the_same_folder(run, twin):
    with pytest.raises(ValueError, match=r"seed \(0 there, 1 now\)"):
        icelib.calibrate(twin, holdout=2020, preset=TINY, seed=1, out=run[1])
    with pytest.raises(ValueError, match="other settings: data"):
        icelib.calibrate(twin.assign(bed=twin.bed + 1), holdout=2020, preset=TINY, out=run[1])


def test_papers_path_runs_and_warns_that_the_data_are_unlike_its_simulations(twin, tmp_path):
    with pytest.warns(UserWarning, match="unlike the training simulations"):
        result = icelib.calibrate(twin, holdout=2020, preset=TINY, path="paper", out=tmp_path)
    assert (result.width == 1).all() and abs(result.surface_discrepancy).max() > 1
    assert {"npi", "npi_filtered", "prior", "persistence", "trend", "bed_interpolation"} == set(
        grounded_scores(tmp_path).index.levels[0]
    )


def test_the_least_table_calibrates(twin):
    sparse = twin[["surface", "speed", "bed"]].sel(year=[2016]).isel(distance=np.r_[0:100:3, 100:241:2])
    result = icelib.calibrate(sparse, preset=TINY, firn=5.0)
    picks = sparse.bed.where(result.grounded)
    assert rms(result.bed.mean("member") - picks) < 40
    assert rms((result.bed + result.thickness).mean("member") - (sparse.surface[0] - 5)) < 10
    assert icelib.score(result, sparse).empty


def test_projection_continues_the_calibrated_thinning(run, twin):
    projection = icelib.project(run[0], 5, members=16)
    assert projection.year.values.tolist() == list(range(2019, 2025)) and not projection.failed.any()
    observed = twin.surface.diff("year").mean("year").sum().item() * float(twin.distance[1])
    assert projection.area_above_flotation.diff("year")[:, 0].mean() == pytest.approx(observed, rel=0.3)
    low, middle, high = projection.grounding_line_interval
    assert ((low <= middle) & (middle <= high)).all()
    assert main(["project", str(run[1]), "--years", "2", "--melt", "50"]) == 0
    assert (run[1] / "projection_2yr_melt50.nc").exists()


def test_melt_speeds_the_loss_when_the_margins_hold_the_shelf(run):
    buttressed = run[0].assign_attrs(channel_width=30e3)
    calm, warm = (icelib.project(buttressed, 20, melt=melt, members=8).area_above_flotation[:, -1] for melt in (0, 40))
    assert (warm < calm).all()


def test_balancing_gives_every_member_the_asked_rate(survey):
    problem = flowline_problem(survey, PATHS["balanced"], 24)
    glacier = forecast.balanced(
        problem.realise(0.2 * problem.draw([np.random.default_rng(0)] * 4)), survey, survey.surface_rate
    )
    history = integrate(glacier, 1, Numerics(precision="float64"), interval=1e-3)
    rate = (history.thickness[:, 1] - history.thickness[:, 0]) / 1e-3
    inland = slice(0, survey.last_grounded - 5)
    assert np.abs(rate - survey.surface_rate)[:, inland].max() < 0.1


def test_the_surface_and_a_given_width_each_sharpen_the_bed(twin):
    errors = []
    for line, from_surface in ((twin, False), (twin, True), (twin.assign(width=twin_truth(0, 241).width), True)):
        survey = Survey.of(training_data(line, 2020, 0.0, None), 241)
        errors.append(rms((bed_prior(survey, 60, from_surface)[0].mean - twin.bed_reference)[survey.grounded]))
    assert errors[0] > errors[1] > errors[2]


def test_the_surface_says_the_same_of_a_small_steep_glacier(survey):
    def shrunk(length, height):
        picks = Picks(survey.picks.distance / length, survey.picks.bed / height, survey.picks.error)
        small = replace(
            survey, distance=survey.distance / length, observations=survey.observations / height, picks=picks
        )
        vars(small)["scale"] = survey.scale / length
        return small

    np.testing.assert_allclose(thinness(shrunk(40, 8)) * 8, thinness(survey), atol=1e-6)


def test_a_fresh_bed_carries_the_other_fields_with_it():
    rng, fit = np.random.default_rng(0), {"mean": np.array([5.0, 1.0]), "factor": np.array([[2.0, 0], [1, 0.1]])}
    bed, other = with_prior_bed(np.tile([[9.0], [3.5]], (4000, 1, 1)), fit, rng)[..., 0].T
    assert (bed.mean(), bed.std()) == pytest.approx((5, 2), abs=0.1)
    assert other - bed / 2 == pytest.approx(3.5 - 9 / 2)


def test_a_diverged_filter_is_counted_and_left_out(survey, tmp_path):
    estimation = Estimation(
        flowline_problem(survey, PATHS["paper"], 24), survey, PATHS["paper"], np.zeros((2, 201)), 0, 0
    )
    draws = np.zeros((2, 2, 24))
    draws[1, 0] = 5e4 * (-1) ** np.arange(24)  # a bed of cliffs
    filters, failures = estimation.stage_two(draws, TINY, tmp_path)
    assert len(filters) == 1 and failures >= TINY.state_members


def test_check_passes_simulations_and_catches_a_shifted_datum(problem, tmp_path):
    bank = build_bank(problem, 1024, tmp_path, seed=0)
    cases = problem.simulate(0, Stream.TEST, range(20)).observations
    assert sum(resemblance(bank, case).alike for case in cases) >= 18
    assert not resemblance(bank, cases[0] + np.array([600, 0])[:, None, None]).alike


def test_spline_discrepancy_keeps_the_broad_misfit_and_drops_the_fine(survey):
    broad, fine = 30 * np.sin(survey.distance / 30e3), 5 * (-1) ** np.arange(201)
    found = discrepancy.spline_discrepancy(survey, survey.observations - broad - fine)
    assert rms((found - broad)[:, survey.grounded]) < 1


def test_tracked_discrepancy_averages_noise_but_follows_a_drift():
    rng, lasting = np.random.default_rng(0), 5 * (-1.0) ** np.arange(400)
    misfits = lasting + 3 * np.arange(8)[:, None] + rng.normal(size=(8, 400))
    level, drift, errors = discrepancy.tracked_discrepancy(misfits, 20)
    assert rms(level - lasting - 21) < 0.6
    assert drift.mean() + errors.mean() == pytest.approx(3, abs=0.1) and drift.min() > 1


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
        (lambda line: line.drop_vars("speed"), [], "no speed_YYYY column"),
        (lambda line: line.isel(distance=np.r_[1, 0, 2:241]), [], "does not increase"),
        (lambda line: line.assign(bed=line.bed * np.nan), [], "has 0 picks"),
        (lambda line: line.assign(bed=line.bed + 3000), [], "surface is below the bed"),
        (lambda line: line.assign(speed=-line.speed), [], "must be positive"),
        (lambda line: line.assign_coords(distance=line.distance / 1e3), [], "distance_km"),
        (lambda line: line.assign(grounded=2 + line.surface[0].isnull()), [], "mask codes"),
        (lambda line: line, ["--holdout", "2031"], "no data for 2031"),
        (lambda line: line, ["--holdout", "2012"], "speed has under 5 values"),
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
    known = training_data(line, 2020, 0.0, None)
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
    assert errors == pytest.approx(expected | {("bed_interpolation", "bed"): 53.0}, rel=0.02)
