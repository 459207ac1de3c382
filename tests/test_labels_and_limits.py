"""Data sets are read by their labels, changes to a problem take effect, and failures and limits are named."""

import tracemalloc
from dataclasses import replace

import numpy as np
import psutil
import pytest
import xarray as xr
from stream import NODES, case_of, stream_glacier, stream_problem

import icelib
from icelib import filters, scores
from icelib.osse.comparison import Comparison
from icelib.problem import Basis, FrictionPrior, GaussianPrior, Noise, Stream, build_bank
from icelib.problem.validation import checked_observations
from icelib.support.presets import PRESETS

PROBLEM = stream_problem()
BACKWARD = slice(None, None, -1)


@pytest.fixture(scope="module")
def data():
    return PROBLEM.dataset(case_of(PROBLEM)).isel(member=0)[["surface", "speed"]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.isel(year=BACKWARD, distance=BACKWARD).transpose(),
        lambda data: data.rename(speed="velocity").expand_dims("member"),
        lambda data: data.assign(speed=(data.speed / 365.25).assign_attrs(units="m/day")),
        lambda data: data.assign_coords(distance=("distance", NODES / 1e3, {"units": "km"})),
        lambda data: data.reindex(year=range(1995, 2010)),
        lambda data: data[["speed", "surface"]].to_dataarray("quantity"),
    ],
)
def test_observations_are_read_by_their_labels(data, change):
    np.testing.assert_allclose(checked_observations(PROBLEM, change(data)), case_of(PROBLEM).observations[0], 1e-6)


def test_observations_of_other_years_or_places_are_refused_and_fewer_are_gaps(data):
    with pytest.raises(ValueError, match="of 1990 to 2020, and the problem's years are 2000 to 2003"):
        checked_observations(PROBLEM, data.assign_coords(year=[1990, 2001, 2010, 2020]))
    with pytest.raises(ValueError, match="63000 m, where the problem has no node"):
        checked_observations(PROBLEM, data.assign_coords(distance=3 * NODES))
    with pytest.warns(UserWarning, match="count their years from 0"):
        checked_observations(PROBLEM, data.assign_coords(year=range(4)))
    with pytest.warns(UserWarning, match="observes the speed"):
        checked_observations(PROBLEM, data.rename(speed="pace"))
    seen = np.isfinite(checked_observations(PROBLEM, data.sel(year=[2002], distance=NODES[:3])))
    assert seen[:, 2, :3].all() and seen.sum() == 6


def test_a_glacier_reads_labelled_fields():
    bed = xr.DataArray(500 - 0.008 * NODES, {"distance": NODES})
    np.testing.assert_array_equal(stream_glacier(bed=bed[::-1]).bed, bed)
    assert stream_glacier(friction=xr.DataArray([0.01, 0.02], dims="member")).members == 2
    with pytest.raises(ValueError, match="basal_melt changes by year"):
        stream_glacier(basal_melt=xr.DataArray(np.ones((4, 41)), dims=("year", "distance")))


def test_a_change_to_a_problem_takes_effect_or_says_why_not():
    stiffer = PROBLEM.with_unknown("stiffness").replace(glacier=stream_glacier(stiffness=0.6))
    assert stiffer.realise(np.zeros((1, 3, 6))).stiffness == pytest.approx(0.6)
    blind = icelib.osse_problem("blind", "smoke", years=12)
    np.testing.assert_array_equal(blind.replace(years=blind.years[-3:]).observer.mask, blind.observer.mask[:, -3:])
    for field in ("bed", "thickness"):
        with pytest.warns(UserWarning, match=f"{field} has no effect"):
            blind.replace(glacier=blind.glacier.replace(**{field: getattr(blind.glacier, field) + 10}))
    with pytest.raises(ValueError, match="is of the friction, but stands for the bed"):
        blind.replace(priors=blind.priors[::-1])
    with pytest.warns(UserWarning, match="stiffness is about 3e"):
        PROBLEM.replace(glacier=stream_glacier(stiffness=3e5))


def test_priors_stay_where_their_fields_can_be():
    rngs, basis = [np.random.default_rng(0)] * 500, Basis("friction", NODES, np.log(0.005), 10, logarithmic=True)
    problem = PROBLEM.replace(bases=basis, priors=FrictionPrior(basis))
    assert np.median(problem.realise(problem.draw(rngs)).friction) == pytest.approx(0.005, rel=0.1)
    problem = PROBLEM.with_unknown("buttressing", 0.3)
    shares = problem.realise(problem.draw(rngs)).buttressing
    assert 0.99 < shares.max() <= 1 and shares.min() < 0.6
    with pytest.raises(ValueError, match="range and floor"):
        FrictionPrior(basis, floor=0)


@pytest.mark.parametrize("method", ["gauss_newton", "aug_enkf_local"])
@pytest.mark.slow
def test_errors_by_year_and_node_give_what_one_number_does(method):
    by_node = stream_problem(noises=[Noise("surface", np.full((4, 41), 5.0)), Noise("speed", 10.0)])
    first, second = (icelib.estimate(each, case_of(PROBLEM).observations[0], method) for each in (by_node, PROBLEM))
    np.testing.assert_allclose(first.bed, second.bed, atol=0.1)


def test_a_filter_says_that_it_drops_lasting_errors():
    problem = stream_problem(noises=[*PROBLEM.observer.noises, Noise("surface", 10.0, profile=np.ones(4))])
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="leaves out those with a profile"):
        filters.run_filter(problem, case_of(problem).observations[0], problem.draw([rng] * 9), filters.Tuning(), rng)


def test_impossible_members_are_counted_and_spare_the_others(tmp_path):
    problem = PROBLEM.replace(bases=Basis("friction", NODES, 0.02, 4), priors=GaussianPrior(np.zeros(4), 0.01))
    seen, proposals = case_of(PROBLEM).observations[0], np.array([0, -0.03, np.nan])[:, None, None] * np.ones(4)
    alone = problem.log_likelihood(proposals[:1], seen)
    assert problem.log_likelihood(proposals, seen).tolist() == [alone[0], -np.inf, -np.inf]
    with pytest.warns(UserWarning, match="of 200 simulations failed"):
        bank = build_bank(problem, 2e2, tmp_path)
    assert bank.failed > 4 and problem.realise(bank.coefficients()).friction.min() >= 0


def test_a_member_with_a_missing_prediction_takes_no_part():
    states = np.random.default_rng(0).normal(size=(30, 20))
    predicted = states[:, :5].copy()
    predicted[0, 2] = np.nan
    with pytest.warns(UserWarning, match="left as they were"):
        updated = filters.analyse(states, predicted, np.zeros(5), np.random.default_rng(1))
    others = filters.analyse(states[1:], predicted[1:], np.zeros(5), np.random.default_rng(1))
    np.testing.assert_array_equal(updated, np.vstack([states[:1], others]))


def test_an_interval_of_too_few_draws_says_what_it_holds():
    with pytest.warns(UserWarning, match="10 draws holds only 82%"):
        scores.interval(np.arange(10.0))


def test_the_grounded_ice_ends_at_once_if_all_floats():
    flags = [xr.DataArray(row, {"distance": [0, 1, 2]}) for row in ([0, 0, 0], [1, 1, 0], [1, 1, 1])]
    assert [scores.end_of(row == 1) for row in flags] == [0, 1, 2]


def test_a_table_in_latex_and_a_band_keep_their_text():
    from matplotlib.figure import Figure

    draws = np.random.default_rng(0).normal(size=(50, 41))
    rows = scores.score_draws(draws, draws[0], NODES >= 0, method="mine", quantity="friction")
    latex = scores.readable(scores.summarise(rows)).to_latex()
    assert r"95 \% coverage" in latex and "^" not in latex
    panel = Figure().subplots()
    icelib.plots.band(panel, xr.DataArray(draws, {"distance": NODES}, ("member", "distance")), "My filter")
    assert panel.get_legend_handles_labels()[1] == ["My filter"]


def test_large_requests_take_little_memory_or_are_refused():
    with pytest.raises(ValueError, match=r"GB of memory.*save_every"):
        icelib.simulate(stream_glacier(friction=np.full((100_000, 1), 0.02)), years=10_000_000)
    problem = stream_problem(np.linspace(0, 60e3, 3001))
    tracemalloc.start()
    problem.with_unknown("stiffness")
    one_factor = tracemalloc.get_traced_memory()[1]
    icelib.osse_problem("blind", "smoke", years=1, picks=20_000)
    many_picks = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert one_factor < 30e6 and many_picks < 400e6


def test_a_draw_whose_filter_diverges_is_counted_and_spares_the_experiment(problem, tmp_path):
    sizes = replace(PRESETS["smoke"], parameter_draws=2, state_members=20)
    draws = np.repeat(problem.simulate(0, Stream.TEST, [0]).coefficients, 2, axis=0)
    draws[1, 1] = -30  # no friction at all
    comparison = Comparison(problem, sizes, 0, tmp_path, {"npi": [0]}, {0: draws})
    comparison.run(None)
    assert comparison.failures() == {"npi": 20}
    assert np.isfinite(comparison.draws("npi", 0)["thickness"]).all()
    assert np.isfinite(comparison.draws("npi", 0)["thickness"]).all()


@pytest.mark.skipif(not psutil.LINUX, reason="needs Linux's limits")
def test_a_containers_limit_on_memory_is_seen(tmp_path, monkeypatch):
    """The container is a mock."""
    (tmp_path / "memory.max").write_text("1000000\n")
    monkeypatch.setattr("icelib.support.parallel.CONTAINER_LIMITS", [tmp_path / "memory.max"])
    glacier = icelib.Glacier(np.linspace(0, 100e3, 101), bed=0.0, thickness=500.0)
    with pytest.raises(ValueError, match="memory"):
        icelib.simulate(glacier, 1000)
