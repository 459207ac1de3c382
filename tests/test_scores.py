"""Scores against closed forms and an independent library."""

import numpy as np
import pytest
import scoringrules
import xarray as xr

from icelib import scores


def test_crps_matches_the_normal_closed_form():
    draws = np.random.default_rng(0).normal(size=(50_000, 2))
    assert scores.crps(draws, np.array([0.0, 1.0])) == pytest.approx([0.233695, 0.602441], abs=0.01)


def test_crps_matches_an_independent_library():
    rng = np.random.default_rng(0)
    draws, truth = rng.normal(size=(30, 8)), rng.normal(size=8)
    expected = scoringrules.crps_ensemble(truth, draws.T, estimator="fair", backend="numpy")
    assert scores.crps(draws, truth) == pytest.approx(expected)


def test_energy_score_of_biased_float32_draws_keeps_their_spread():
    draws = (1000 + 0.1 * np.random.default_rng(0).standard_normal((20, 500))).astype(np.float32)
    exact = draws.astype(float)
    between = np.linalg.norm(exact[:, None] - exact, axis=-1).sum() / (20 * 19)
    expected = np.linalg.norm(exact, axis=1).mean() - between / 2
    assert scores.energy_score(draws, np.zeros(500, np.float32)) == pytest.approx(expected, abs=1e-3)


def test_energy_score_matches_its_definition_and_the_crps_in_one_dimension():
    rng = np.random.default_rng(0)
    draws, truth = rng.normal(size=(30, 8)), rng.normal(size=8)
    assert scores.energy_score(draws, truth) == pytest.approx(
        scoringrules.es_ensemble(truth, draws, estimator="fair", backend="numpy")
    )
    assert scores.energy_score(draws[:, :1], truth[:1]) == pytest.approx(scores.crps(draws, truth)[0])


@pytest.mark.parametrize("members", [1, 2, 10, 39, 200])
def test_interval_is_numpys_weibull_quantile(members):
    draws = np.random.default_rng(0).normal(size=(members, 3, 4))
    draws[0, 1, 2] = np.nan
    expected = np.quantile(draws, [0.025, 0.975], axis=0, method="weibull")
    np.testing.assert_allclose(scores.interval(draws), expected)


def test_calibrated_draws_cover_95_percent_even_when_few():
    rng = np.random.default_rng(0)
    rows = scores.score_draws(rng.normal(size=(39, 40_000)), rng.normal(size=40_000), np.ones(40_000, bool))
    values = {row["metric"]: row["value"] for row in rows if row["region"] == "grounded"}
    assert values["coverage95"] == pytest.approx(0.95, abs=0.005)


def test_regions_and_gaps_are_kept_apart():
    truth, grounded = np.array([3.0, np.nan, 4.0]), np.array([True, True, False])
    table = scores.summarise(scores.score_draws(np.zeros((1, 3)), truth, grounded, method="trend", quantity="bed"))
    errors = table[table.metric == "rmse"].set_index("region").value.to_dict()
    assert errors == pytest.approx({"all": 12.5**0.5, "grounded": 3, "floating": 4})
    assert "coverage95" not in set(table.metric)


def test_area_above_flotation_and_grounding_line_of_a_wedge():
    distance = np.linspace(0, 100e3, 1001)
    thickness, bed = 2000 - 0.01503 * distance, np.full(1001, -900.0)
    crossing = 1000 / 0.01503
    assert scores.grounding_line(thickness, bed, distance, 0.9) == pytest.approx(crossing)
    assert scores.area_above_flotation(thickness, bed, distance, 0.9) == pytest.approx(500 * crossing, rel=2e-3)
    assert scores.grounding_line(thickness, bed + 900, distance, 0.9) == 100e3


def test_methods_are_compared_on_the_rows_that_they_share():
    truth, grounded = np.zeros(10), np.ones(10, bool)
    model = np.where(np.arange(10) < 4, 1.0, 5.0) * np.ones((2, 1))  # it is best where the trend has values
    trend = np.where(np.arange(10) < 4, 2.0, np.nan)[None]
    rows = scores.score_on_shared_rows({"npi": model, "trend": trend}, truth, grounded, "speed")
    found = {(row["region"], row["method"], row["metric"]): row["value"] for row in rows}
    assert ("grounded", "trend", "rmse") not in found and found["grounded", "npi", "rows"] == 10
    assert [found["grounded, with trend", method, "rmse"] for method in ("npi", "trend")] == [1, 2]


def test_a_tie_counts_as_half_and_a_missing_truth_has_no_rank():
    draws = np.array([[0.0, 0, 0], [0, 1, 1], [0, 2, 2]])
    np.testing.assert_allclose(scores.ranks(draws, np.array([0, 2, np.nan])), [0.5, 0.75, np.nan])


@pytest.mark.parametrize("score", [scores.ranks, scores.crps, lambda draws, _: scores.interval(draws)])
def test_a_score_takes_any_axes_by_their_labels_and_leaves_out_failed_members(score):
    rng = np.random.default_rng(0)
    draws, truth = rng.normal(size=(60, 3, 3)), rng.normal(size=(3, 3))
    by_point = [[score(draws[:, row, column], truth[row, column]) for column in range(3)] for row in range(3)]
    expected = np.moveaxis(by_point, (0, 1), (-2, -1))
    with_failed = np.concatenate([np.full((5, 3, 3), np.nan), draws])
    labelled = xr.DataArray(with_failed, dims=("member", "year", "distance")).transpose("year", "member", "distance")
    np.testing.assert_allclose(score(draws, truth), expected)
    np.testing.assert_allclose(score(np.ma.fix_invalid(with_failed), truth), expected)
    np.testing.assert_allclose(score(labelled, xr.DataArray(truth.T, dims=("distance", "year"))), expected)


@pytest.mark.parametrize("flags", [[True, False], [1, 0], [1.0, 0.0]], ids=str)
def test_rows_of_scores_take_a_cube_with_a_failed_member_and_flags_of_any_type(flags):
    draws = np.tile([3.0, 4.0], (50, 2, 1))
    draws[0] = np.nan
    rows = scores.score_draws(draws, np.zeros((2, 2)), flags)
    errors = {row["region"]: row["value"] for row in rows if row["metric"] == "rmse"}
    assert errors == pytest.approx({"grounded": 3, "floating": 4, "all": np.sqrt(12.5)})
