"""The analysis step against the Kalman filter and Lorenz-96, and the filters on ice."""

from types import SimpleNamespace

import numpy as np
import pytest
from conftest import rms

from icelib.filters import Localisation, Tuning, analyse, run_filter, run_smoother
from icelib.filters.analysis import gaspari_cohn
from icelib.filters.enkf import survivors
from icelib.problem.forward import Cases
from icelib.problem.observations import Noise, Observer
from icelib.support.randomness import Stream


def kalman(mean, covariance, operator, observed, variance=1.0):
    gain = (
        covariance @ operator.T @ np.linalg.inv(operator @ covariance @ operator.T + variance * np.eye(len(observed)))
    )
    return mean + gain @ (observed - operator @ mean), covariance - gain @ operator @ covariance


def test_filter_approaches_the_kalman_filter_on_a_linear_model():
    rng = np.random.default_rng(0)
    model, operator, data = (
        0.9 * np.linalg.qr(rng.normal(size=(6, 6)))[0],
        rng.normal(size=(4, 6)),
        rng.normal(size=(8, 4)),
    )
    data[3, 1] = data[5] = np.nan
    errors = []
    for members in (50, 20_000):
        states, mean, covariance = rng.normal(size=(members, 6)), np.zeros(6), np.eye(6)
        for observed in data:
            states, seen = states @ model.T + rng.normal(0, 0.5, states.shape), np.isfinite(observed)
            states = analyse(states, states @ operator.T, observed, rng)
            forecast = model @ covariance @ model.T + 0.25 * np.eye(6)
            mean, covariance = kalman(model @ mean, forecast, operator[seen], observed[seen])
        errors.append(max(np.abs(states.mean(axis=0) - mean).max(), np.abs(np.cov(states.T) - covariance).max()))
    assert errors[1] < min(0.03, errors[0] / 5)


@pytest.mark.parametrize(("members", "size", "count"), [(30, 5, 8), (10, 5, 40), (10, 25, 40)])
@pytest.mark.parametrize("square_root", [False, True])
def test_every_route_gives_the_kalman_update_of_the_sample(members, size, count, square_root):
    rng = np.random.default_rng(0)
    states, operator, observed = (
        rng.normal(size=(members, size)),
        rng.normal(size=(count, size)),
        rng.normal(size=count),
    )
    mean, covariance = kalman(states.mean(axis=0), np.cov(states.T), operator, observed)
    updated = analyse(states, states @ operator.T, observed, rng, square_root=square_root)
    assert updated.mean(axis=0) == pytest.approx(mean)
    if square_root:
        assert np.cov(updated.T) == pytest.approx(covariance, abs=1e-9)


@pytest.mark.slow
def test_with_more_observations_than_members_the_spread_is_still_kalmans():
    rng = np.random.default_rng(0)
    states, operator = rng.normal(size=(10, 5)), 0.3 * rng.normal(size=(40, 5))
    _, covariance = kalman(states.mean(axis=0), np.cov(states.T), operator, np.zeros(40))
    found = [np.cov(analyse(states, states @ operator.T, np.zeros(40), rng).T) for _ in range(3000)]
    assert np.mean(found, axis=0) == pytest.approx(covariance, abs=0.01)


def test_taper_has_its_known_values():
    assert gaspari_cohn(np.array([0, -1, 2, 5.0]), 1.0) == pytest.approx([1, 5 / 24, 0, 0])


def lorenz_step(states):
    def rate(x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8

    first = rate(states)
    second = rate(states + 0.025 * first)
    third = rate(states + 0.025 * second)
    return states + 0.05 / 6 * (first + 2 * second + 2 * third + rate(states + 0.05 * third))


def lorenz_error(members, inflation, radius, square_root):
    rng, places = np.random.default_rng(1), np.arange(40.0)
    truth, states = (np.eye(40)[0] + rng.normal(0, 0.001**0.5, shape) for shape in (40, (members, 40)))
    local = radius and Localisation(places, places, 1.82 * radius, period=40)
    errors = []
    for _ in range(2000):
        truth, states = lorenz_step(truth), lorenz_step(states)
        observed = truth + rng.normal(size=40)
        states = analyse(
            states, states, observed, rng, localisation=local, inflation=inflation, square_root=square_root
        )
        errors.append(rms(states.mean(axis=0) - truth))
    return np.mean(errors[400:])


@pytest.mark.parametrize(
    ("settings", "published"),
    [
        ((40, 1.06, None, False), 0.22),
        ((28, 1.08, None, False), 0.24),
        ((24, 1.013, None, True), 0.18),
        ((7, 1.04, 4, True), 0.22),
    ],
)
@pytest.mark.slow
def test_lorenz96_scores_match_those_of_sakov_and_oke_and_dapper(settings, published):
    assert lorenz_error(*settings) == pytest.approx(published, abs=0.02)


@pytest.mark.slow
def test_localisation_rescues_a_small_stochastic_ensemble():
    assert lorenz_error(15, 1.06, 4, False) < 0.3 < 1 < lorenz_error(15, 1.06, None, False)


class LinearProblem:
    """Stands in for a problem whose observations are a matrix times its coefficients."""

    def __init__(self, rng):
        self.operator, self.years = rng.normal(size=(20, 6)), [0]
        self.bases = (SimpleNamespace(centres=np.arange(6.0)),)
        self.as_rows, self.from_rows = lambda values: values[:, 0].copy(), lambda rows: rows[:, None]
        self.observer = Observer(np.arange(10.0), np.ones((2, 1, 10), bool), (Noise(0, 2.0), Noise(1, 2.0)))

    def noise_patterns(self, rngs, years):
        return None

    def run(self, coefficients, patterns=None):
        count = len(coefficients)
        predicted = (coefficients[:, 0] @ self.operator.T).reshape(count, 2, 1, 10)
        return Cases(coefficients, np.ones((count, 1, 10)), predicted, np.zeros(count, bool))


def test_smoother_finds_a_linear_posterior():
    rng = np.random.default_rng(0)
    problem, observed = LinearProblem(rng), rng.normal(0, 3, (2, 1, 10))
    mean, covariance = kalman(np.zeros(6), np.eye(6), problem.operator, observed.ravel(), 4.0)
    draws = run_smoother(problem, observed, rng.normal(size=(5000, 1, 6)), Tuning(passes=4), rng).coefficients[:, 0]
    assert draws.mean(axis=0) == pytest.approx(mean, abs=0.04)
    assert np.cov(draws.T) == pytest.approx(covariance, abs=0.02)


def test_a_gain_from_pairs_leaves_differences_between_parameters_alone():
    rng = np.random.default_rng(0)
    parameters = np.tile(10 * rng.normal(size=4000), 2)
    states = np.column_stack([parameters, parameters + 2 * rng.normal(size=8000)])
    pairs = np.arange(8000).reshape(2, -1).T
    updated = analyse(states, states[:, 1:], np.array([3.0]), rng, pairs=pairs)
    assert updated[:, 0] == pytest.approx(parameters)
    departures = updated[:, 1] - (parameters + 4 / 5 * (3 - parameters))  # from the Kalman mean given each parameter
    assert (departures.mean(), departures.var()) == pytest.approx((0, 4 / 5), abs=0.08)


@pytest.mark.parametrize("from_surface", [False, True])
def test_stage_two_tracks_the_thickness_far_better_than_a_free_run(problem, from_surface):
    rng, case = np.random.default_rng(0), problem.simulate(0, Stream.TUNING, [0])
    known = np.repeat(case.coefficients, 80, axis=0)
    result = run_filter(problem, case.observations[0], known, Tuning(half_width=40e3), rng, from_surface=from_surface)
    truth = case.thickness[0, -1]
    error = rms((result.thickness.mean(axis=0) - truth)[:100])
    assert error < 0.3 * rms((problem.run(case.coefficients).thickness[0, -1] - truth)[:100])
    assert 0.6 < rms(result.spread[-1, :100]) / error < 1.5


def test_thickness_stays_positive_when_the_data_ask_for_less(problem):
    case = problem.simulate(0, Stream.TUNING, [0])
    short = problem.replace(years=np.arange(2), glacier=problem.glacier.replace(thickness=100.0, accumulation=0.0))
    observations = case.observations[0] * np.array([0, np.nan])[:, None, None] - 500
    result = run_filter(
        short,
        observations,
        np.repeat(case.coefficients, 30, 0),
        Tuning(40e3),
        np.random.default_rng(0),
        from_surface=True,
    )
    assert result.thickness.min() == 1


def test_failed_members_are_replaced_unless_most_fail():
    rng = np.random.default_rng(0)
    assert set(survivors(np.array([False, True, False]), rng)) == {0, 2}
    with pytest.raises(RuntimeError, match="diverged"):
        survivors(np.array([True, True, False]), rng)
