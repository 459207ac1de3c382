"""The paper's calibration, and its settings."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import TINY, grounded_scores, rms

import icelib
from icelib.datasets.twins import twin_truth
from icelib.flowline.observations import Survey, training_data
from icelib.flowline.paper.priors import bed_prior, thinness
from icelib.flowline.paper.problem import PATHS, flowline_problem, spline_discrepancy
from icelib.problem import build_bank
from icelib.problem.resemblance import resemblance
from icelib.support.randomness import Stream


@pytest.mark.slow
def test_papers_path_runs_with_no_wild_draws(twin, tmp_path):
    result = icelib.calibrate(twin, holdout=2020, preset="smoke", path="paper", out=tmp_path)
    assert (result.width == 1).all() and abs(result.surface_discrepancy).max() > 1
    scores = grounded_scores(tmp_path)
    baselines = {"persistence", "trend", "bed_interpolation", "kriging", "flux_interpolation"}
    assert {"npi", "npi_filtered", "prior"} | baselines == set(scores.index.levels[0])
    for name in ("surface", "speed"):  # as in the paper's Figure 14, the posterior's forecast is the tighter
        assert rms(result[name].std("member")) < 0.85 * rms(result[f"prior_{name}"].std("member"))
        assert scores["npi", name, "crps"] < 1.3 * scores["prior", name, "crps"]
    assert abs(result.bed - twin.bed_reference).max() < 1000
    errors = result.surface - twin.surface.sel(year=2020)
    assert rms(errors[:, 0]) < 1.3 * rms(errors[:, 2:8])  # no spike at the first row
    assert "assumes its shelf" in icelib.project(result, 1, members=4).attrs["unconstrained"]


@pytest.mark.slow
def test_with_two_surfaces_it_warns_and_no_filter_diverges(twin):
    sparse = twin.assign(surface=twin.surface.where(twin.year.isin([2010, 2015, 2020])))
    with pytest.warns(UserWarning, match="2 surfaces.*too few surfaces for the paper's method"):
        result = icelib.calibrate(sparse, holdout=2020, preset=replace(TINY, epochs=1), path="paper")
    assert result.attrs["failed_filter"] == 0


@pytest.mark.slow
def test_the_surface_and_a_given_width_each_sharpen_the_bed(twin):
    errors = []
    for line, from_surface in ((twin, False), (twin, True), (twin.assign(width=twin_truth(0, 241).width), True)):
        survey = Survey.of(training_data(line, 2020, 0.0, None), 241)
        errors.append(rms((bed_prior(survey, 60, from_surface)[0].mean - twin.bed_reference)[survey.grounded]))
    assert errors[0] > errors[1] > errors[2]


def test_the_surface_says_the_same_of_a_small_steep_glacier(survey):
    def shrunk(length, height):
        line = survey.line.assign(surface=survey.line.surface / height, bed=survey.line.bed / height)
        line = line.assign_coords(distance=line.distance / length)
        return replace(survey, line=line, distance=survey.distance / length, scale=survey.scale / length)

    np.testing.assert_allclose(thinness(shrunk(40, 8)) * 8, thinness(survey), atol=1e-6)


@pytest.mark.slow
def test_check_passes_simulations_and_catches_a_shifted_datum(problem, tmp_path):
    bank = build_bank(problem, 1024, tmp_path, seed=0)
    cases = problem.simulate(0, Stream.TEST, range(20)).observations
    assert sum(resemblance(bank, case).alike for case in cases) >= 18
    assert not resemblance(bank, cases[0] + np.array([600, 0])[:, None, None]).alike


def test_spline_discrepancy_keeps_the_broad_misfit_and_drops_the_fine(survey):
    broad, fine = 30 * np.sin(survey.distance / 30e3), 5 * (-1) ** np.arange(201)
    found = spline_discrepancy(survey, survey.observations - broad - fine)
    assert rms((found - broad)[:, survey.grounded]) < 1


@pytest.mark.parametrize("path", PATHS)
def test_every_path_poses_a_problem_that_runs(survey, path):
    problem = flowline_problem(survey, PATHS[path], 24)
    assert [basis.name for basis in problem.bases] == ["bed", "friction", "width"][: 2 + (path != "paper")]
    assert not problem.simulate(0, Stream.BANK, range(4)).failed.any()
