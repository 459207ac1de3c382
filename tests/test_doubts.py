"""`estimate` checks the data, the fit and the method; and takes a user's table."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from conftest import field_table, real_file, rms
from stream import case_of, stream_problem

import icelib
from icelib.problem import Noise, ProcessNoise

PROBLEM = stream_problem()
SEEN = case_of(PROBLEM).observations[0]


def slipped(quantity, factor=1.0, offset=0.0, where=...):
    seen = SEEN.copy()
    seen[quantity][where] = factor * seen[quantity][where] + offset
    return seen


@pytest.mark.parametrize(
    ("seen", "sentence"),
    [
        (slipped(1, 1 / 365.25), "The speed is farthest out.* metres a day"),
        (slipped(1, 1e-3), "The speed is farthest out.* kilometres a year"),
        (slipped(0, 3.28), "The surface is farthest out.* in feet"),
        (slipped(0, offset=50), r"surface .* about [45]\d m higher .* datum"),
        (slipped(0, 0, -9999, (1, 20)), r"surface .* at 30\.0 km in 2001: -9999 m.* fill value"),
        (slipped(1, 0, -9999, (3, 4)), r"speed .* at 6\.0 km in 2003: -9999 m/yr.* fill value"),
    ],
)
def test_a_slip_is_named_with_its_quantity_and_its_place(seen, sentence):
    with pytest.warns(UserWarning) as caught:
        draws = icelib.estimate(PROBLEM, seen, "prior")
    assert not draws.attrs["passed_prior"] and str(caught[0].message) in draws.attrs["warning"]
    assert re.search(sentence, str(caught[0].message))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gauss_newton", "smoother"])
def test_a_sound_method_on_sound_data_seldom_warns(method):
    with warnings.catch_warnings(action="ignore"):
        results = [icelib.estimate(PROBLEM, case_of(PROBLEM, n).observations[0], method, seed=n) for n in range(20)]
    assert sum(bool(draws.attrs["warning"]) for draws in results) <= 1


@pytest.mark.slow
def test_draws_that_miss_the_data_or_have_collapsed_say_so():
    def of_another_glacier(problem, _, draws, rng):
        return case_of(problem, 1).coefficients + 0.05 * problem.draw([rng] * draws)

    def collapsed(problem, _, draws, rng):
        return case_of(problem).coefficients + 1e-3 * problem.draw([rng] * draws)

    with pytest.warns(UserWarning) as caught:
        draws = icelib.estimate(PROBLEM, SEEN, of_another_glacier)
    assert any("of the observed surface" in str(each.message) for each in caught) and draws.attrs["passed_prior"]
    low, _, high = draws.predicted_surface.values
    assert draws.attrs["surface_fit_share"] == pytest.approx(np.mean((low <= SEEN[0]) & (SEEN[0] <= high)))
    assert len(icelib.plots.predictions(draws).axes) == 4
    with pytest.warns(UserWarning, match="ensemble has collapsed"):
        draws = icelib.estimate(PROBLEM, SEEN, collapsed)
    assert icelib.course.checks(draws).Passed.tolist().count("No") == 1


@pytest.mark.parametrize("noise", [None, ProcessNoise(limit=1.0)])
def test_draws_that_have_learned_nothing_say_so(noise):
    problem = stream_problem(noises=[Noise("surface", 2.0), Noise("speed", 5.0)], process_noise=noise)
    with pytest.warns(UserWarning, match="learned too little"):
        draws = icelib.estimate(problem, case_of(problem).observations[0], "prior")
    assert draws.attrs["passed_surface_fit"] and not draws.attrs["passed_each_fit"]


def test_no_value_is_called_an_outlier_where_the_rest_do_not_fit_either():
    seen = slipped(0, 0, -9999, (1, 20))
    seen[1] += 60 * (-1) ** (np.arange(41) // 2) * np.linspace(-1, 1, 4)[:, None]
    with pytest.warns(UserWarning) as caught:
        icelib.estimate(PROBLEM, seen, "prior")
    assert "could hardly have made" in str(caught[0].message) and "outlier" not in str(caught[0].message)


def test_an_observation_or_a_forcing_that_cannot_take_effect_says_so():
    data = PROBLEM.dataset(case_of(PROBLEM)).isel(member=0)
    with pytest.warns(UserWarning, match="no effect: thickness"):
        icelib.estimate(PROBLEM, data[["surface", "speed", "thickness"]], "prior", checks=False)
    speed_alone = replace(PROBLEM.observer, mask=PROBLEM.observer.mask & [[[False]], [[True]]])
    with pytest.warns(UserWarning, match="164 values of the surface"):
        icelib.estimate(PROBLEM.replace(observer=speed_alone), SEEN, "prior", checks=False)
    snapshot = PROBLEM.replace(years=[2000])
    with pytest.warns(UserWarning, match="forcing lambda has no effect"):
        snapshot.replace(forcing=lambda year, ice: ice.replace(accumulation=9.0))
    with warnings.catch_warnings(action="error"):
        snapshot.replace(forcing=lambda year, ice: ice.replace(stiffness=0.5))


def test_failed_runs_and_few_draws_are_reported_with_the_checks_off():
    def half_impossible(problem, _, draws, rng):
        coefficients = problem.draw([rng] * draws)
        coefficients[::2, 0] = 1e6 * (-1) ** np.arange(6)
        return coefficients

    with pytest.warns(UserWarning) as caught:
        draws = icelib.estimate(PROBLEM, 9 * SEEN, half_impossible, draws=4e1, checks=False)
    assert [str(each.message)[:23] for each in caught] == ["20 of 40 simulations fa", "There are 20 draws. So "]
    assert "passed_prior" not in draws.attrs


def test_draws_of_no_table_are_refused_where_rows_are_needed():
    draws = icelib.estimate(PROBLEM, SEEN, "prior", checks=False)
    for use in (icelib.as_glacier, icelib.plots.section, lambda draws: icelib.score(draws, field_table("land"))):
        with pytest.raises(ValueError, match="takes draws on a table's rows"):
            use(draws)


@pytest.fixture(scope="module")
def snapshot():
    return icelib.datasets.example_flowline().sel(year=[2015])


@pytest.mark.slow
def test_one_snapshot_drawn_from_the_sea_comes_back_on_its_own_rows(snapshot):
    turned = snapshot.isel(distance=slice(None, None, -1)).assign_coords(distance=snapshot.distance.values)
    problem, observations = icelib.flowline_problem(snapshot, nodes=80)
    assert problem.years.tolist() == observations.year.values.tolist() == [2015]
    draws = icelib.estimate(problem, observations, "smoother")
    with pytest.warns(UserWarning, match="drawn upstream"):
        other = icelib.estimate(*icelib.flowline_problem(turned, nodes=80), "smoother", checks=False)
    assert rms(other.bed.mean("member").values[::-1] - draws.bed.mean("member").values) < 10

    table = icelib.score(other, turned).query("quantity == 'bed' and region == 'grounded'")
    values = table.set_index(["metric", "method"]).value
    # This tests the order of the rows. On so coarse a grid one snapshot does only about as well as the picks.
    assert values["rmse", "smoother"] < 1.5 * values["rmse", "bed_interpolation"]
    assert values["coverage95", "smoother"] > 0.8
    assert icelib.plots.section(other, turned).get_suptitle().endswith("(synthetic)")
    speed = icelib.simulate(icelib.as_glacier(draws), 0).velocity.median("member")[0].interp(distance=draws.distance)
    assert abs(speed / snapshot.speed[0] - 1).where(draws.grounded).median() < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tidewater", "land", "valley"])
def test_a_table_of_several_years_can_be_withheld_from_and_changed(kind):
    line = field_table(kind)
    problem, observations = icelib.flowline_problem(line, holdout=2019, nodes=40)
    assert problem.years.tolist() == [2015, 2016, 2017, 2018]
    problem = problem.with_unknown("stiffness", functions=3)
    with warnings.catch_warnings(action="ignore"):
        draws = icelib.estimate(problem, observations, "prior", draws=40, checks=False)
    xr.testing.assert_equal(draws.distance.reset_coords(drop=True), line.distance)
    assert draws.stiffness.dims == ("member", "distance") and icelib.as_glacier(draws).stiffness.std() > 0.01


@pytest.mark.slow
def test_the_papers_own_choices_are_doubted_on_pine_island_and_the_defaults_are_not():
    line = icelib.read_flowline(real_file("glaciers/tables/pine_island_central.csv"))
    switches = dict.fromkeys(["traced_width", "flow_band", "force_balance", "surface_relief", "model_error"], False)
    with pytest.warns(UserWarning, match="could hardly have made"):
        icelib.estimate(*icelib.flowline_problem(line, stiffness=0.6, warm_up=5, **switches), "smoother")
    assert not icelib.estimate(*icelib.flowline_problem(line), "smoother").attrs["warning"]
