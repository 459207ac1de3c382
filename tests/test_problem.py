"""Priors, bases, noise and banks."""

import numpy as np
import pytest

import icelib
from icelib.problem import build_bank
from icelib.problem.basis import Basis
from icelib.problem.observations import SPEED, SURFACE, Noise, Observer, Pooling
from icelib.problem.priors import (
    Exponential,
    FrictionPrior,
    Picks,
    condition_bed,
    correlated_noise,
    fit_covariance,
    local_regression,
)
from icelib.support.randomness import Stream

DISTANCE = np.linspace(0, 100e3, 501)


def test_basis_is_bisquare_and_projection_inverts_it():
    basis = Basis("friction", DISTANCE, np.full(501, -4.0), 21, 8e3, logarithmic=True)
    assert basis.matrix[[0, 20, 40], [0]] == pytest.approx([1, 0.5625, 0])
    coefficients = np.random.default_rng(0).normal(size=(1, 21))
    assert basis.project(basis.expand(coefficients)[0]) == pytest.approx(coefficients[0])


def test_friction_prior_has_the_stated_moments():
    basis = Basis("friction", DISTANCE, np.zeros(501), 101, 1.5e3)
    prior, rng = FrictionPrior(basis, floor=-1), np.random.default_rng(0)
    draws = basis.expand(np.array([prior.draw(rng) for _ in range(2000)]))
    assert draws.mean() == pytest.approx(0.02, rel=0.02)
    assert draws.var() == pytest.approx(8e-5, rel=0.05)
    assert np.corrcoef(draws[:, :-25].ravel(), draws[:, 25:].ravel())[0, 1] == pytest.approx(np.exp(-0.75), abs=0.02)


def test_one_pick_conditions_the_bed_as_the_textbook_says():
    picks = Picks(np.array([0.0]), np.array([-100.0]), np.array([20.0]))
    mean, covariance = condition_bed(DISTANCE, picks, Exponential(4000, 10e3), trend=np.zeros(501))
    shared = 4000 * np.exp(-DISTANCE / 10e3)
    assert mean == pytest.approx(-100 * shared / 4400)
    assert np.diag(covariance) == pytest.approx(4000 - shared**2 / 4400)


def test_maximum_likelihood_recovers_a_covariance():
    rng, distance = np.random.default_rng(1), np.arange(500) * 2e3
    bed = -800 + 80 * correlated_noise(rng, (500,), 2e3, 12e3) + rng.normal(0, 10, 500)
    fitted = fit_covariance(Picks(distance, bed, np.full(500, 10.0)), 1e6)
    assert fitted.variance == pytest.approx(6400, rel=0.3)
    assert fitted.length == pytest.approx(12e3, rel=0.3)


def test_local_regression_reproduces_a_quadratic():
    positions = np.sort(np.random.default_rng(0).uniform(0, 10, 40))
    assert local_regression(positions, positions**2, np.arange(11.0), 0.3) == pytest.approx(
        np.arange(11.0) ** 2, abs=1e-6
    )


@pytest.mark.parametrize("length", [0.0, 800.0])
@pytest.mark.slow
def test_whitening_undoes_the_noise_that_is_drawn(length):
    rng = np.random.default_rng(0)
    mask = rng.random((2, 3, 12)) < 0.7
    noises = [Noise(SURFACE, np.linspace(1, 3, 12), length), Noise(SPEED, 20.0, length, fraction=0.25)]
    noises += [Noise(SURFACE, 2.0, length, np.array([-1.0, 0, 1]))] if length else []
    observer, pooling = Observer(DISTANCE[:12], mask, tuple(noises)), Pooling.by_stride(mask, 3)
    truth = np.broadcast_to(np.linspace(10, 200, 12), mask.shape).copy()
    errors = pooling(np.array([observer.observe(truth, rng) for _ in range(5000)]) - truth)
    white = observer.whitener(pooling, truth)(errors)
    assert np.cov(white.T) == pytest.approx(np.eye(white.shape[1]), abs=0.08)


def test_a_case_depends_on_its_seed_and_index_alone(problem):
    batch, alone = problem.simulate(3, Stream.TEST, range(40)), problem.simulate(3, Stream.TEST, [17])
    np.testing.assert_array_equal(batch.observations[17], alone.observations[0])
    assert (np.isfinite(alone.observations[0]) == problem.observer.mask).all()
    assert not np.allclose(problem.simulate(3, Stream.BANK, [17]).coefficients, alone.coefficients)


@pytest.mark.parametrize(
    ("protocol", "shared", "varied"), [("published", "thickness", "surface"), ("blind", "surface", "thickness")]
)
def test_protocols_differ_in_what_draws_share(protocol, shared, varied):
    problem = icelib.osse_problem(protocol, "smoke")
    start = problem.dataset(problem.run(problem.draw([np.random.default_rng(0)] * 20))).isel(year=0, distance=slice(80))
    assert start[shared].std("member").max() < 0.01
    assert start[varied].std("member").mean() > 10


@pytest.mark.slow
def test_bank_is_the_same_on_any_number_of_threads(problem, tmp_path, monkeypatch):
    banks = []
    for threads in "13":
        monkeypatch.setenv("ICELIB_THREADS", threads)
        banks.append(list(build_bank(problem, 300, tmp_path / threads, seed=1).chunks()))
    np.testing.assert_equal(*banks)
    assert sum(len(features) for _, features in banks[0]) == 300


def test_a_friction_priors_spread_follows_its_mean():
    basis = Basis("friction", np.linspace(0, 400e3, 401), np.log(0.002), 60, logarithmic=True)
    assert FrictionPrior(basis, mean=0.002).variance == pytest.approx(8e-5 / 100)
