"""The paper's calibration."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import TINY, grounded_scores, rms

import icelib
from icelib.tools.flowline.paper import spline_discrepancy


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
    assert result.attrs["failed_filter"] == 0 and "passed_prior" in result.attrs


def test_spline_discrepancy_keeps_the_broad_misfit_and_drops_the_fine(survey):
    broad, fine = 30 * np.sin(survey.distance / 30e3), 5 * (-1) ** np.arange(201)
    found = spline_discrepancy(survey, survey.observations - broad - fine)
    assert rms((found - broad)[:, survey.grounded]) < 1
