"""Draws that fit their data: against exact posteriors, and against Markov chain Monte Carlo. All data are synthetic."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from conftest import rms
from stream import FEW, case_of, stream_glacier, stream_problem

import icelib
from icelib.filters import fit_each_draw, run_gauss_newton
from icelib.problem import Basis, GaussianPrior, Noise, Observer, Problem, build_bank


def linear_problem():
    """The speed is the sum of two unknown numbers, which their prior correlates."""

    def model(glacier, years):
        return glacier.thickness[:, None], (glacier.bed + glacier.accumulation + 0 * glacier.thickness)[:, None]

    distance = np.linspace(0, 10e3, 3)
    mask = np.array([[[0, 0, 0]], [[0, 1, 0]]])
    bases = [Basis(name, distance, 0.0, 1) for name in ("accumulation", "bed")]
    prior = GaussianPrior([1.0, 0.0], np.linalg.cholesky([[4.0, 1.0], [1.0, 1.0]]))
    observer = Observer(distance, mask, [Noise("speed", 1.0)])
    problem = Problem(icelib.Glacier(distance, 0.0, 500.0), [0], bases, prior, observer, simulator=model)
    return problem, np.where(mask, 5.0, np.nan)


def test_fitted_draws_of_a_linear_problem_are_its_posterior():
    (problem, seen), rng = linear_problem(), np.random.default_rng(0)
    rows = fit_each_draw(problem, seen, problem.draw([rng] * 20_000), rng)[..., 0]
    gain = np.array([5.0, 2.0]) / 8  # the covariance with the datum, over its variance
    assert rows.mean(axis=0) == pytest.approx([1, 0] + 4 * gain, abs=0.03)
    assert np.cov(rows.T) == pytest.approx([[4, 1], [1, 1]] - 8 * np.outer(gain, gain), abs=0.03)


@pytest.mark.parametrize("start", [-9.0, -60.0])
def test_a_draw_keeps_its_bed_and_gets_the_rest_given_that_bed(start):
    (problem, seen), rng = linear_problem(), np.random.default_rng(0)
    rows = fit_each_draw(problem, seen, np.tile([[start], [0.5]], (20_000, 1, 1)), rng, keep=["bed"])[..., 0]
    # Given that bed, the prior has a mean of 1.5 and a variance of 3, and the datum says 4.5.
    assert (rows[:, 1] == 0.5).all()
    assert [rows[:, 0].mean(), rows[:, 0].var()] == pytest.approx([1.5 + 3 * 3 / 4, 3 / 4], abs=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_stage_two_keeps_the_networks_beds_and_is_what_an_experiment_scores(tmp_path):
    from icelib.neural import train

    problem = stream_problem(noises=[Noise("surface", 5.0), Noise("speed", 2.0)])
    problem = problem.replace(surface=problem.glacier.surface_of(problem.glacier.thickness))
    case, network = case_of(problem), train(build_bank(problem, 256, tmp_path), 2)
    true_speed = problem.run(case.coefficients).observations[0, 1]

    def miss(coefficients):
        return rms(problem.run(coefficients).observations[:, 1] - true_speed)

    rng = icelib.problem.generator(0, icelib.problem.Stream.POSTERIOR)
    first = network.sample(case.observations[0], 200, rng)
    second = icelib.estimate(problem, case.observations[0], network=network).coefficients.values
    np.testing.assert_array_equal(second[:, 0], first[:, 0])
    assert miss(second) < miss(first) / 4
    icelib.run_osse(problem, methods=["npi"], preset=FEW, out=tmp_path / "run")
    assert miss(icelib.read_posterior(tmp_path / "run").coefficients.values) < miss(first) / 4


def one_stiffness():
    problem = icelib.osse_problem("altimetry", "smoke", years=3).with_unknown("stiffness")
    return problem.replace(bases=problem.bases[2], priors=problem.priors[2])


def short_stream():
    """Its errors are correlated, and it has 40 unknowns."""
    glacier = stream_glacier(np.linspace(0, 60e3, 61))
    bed = Basis("bed", glacier.distance, glacier.bed, 20)
    friction = Basis("friction", glacier.distance, np.log(0.02), 20, logarithmic=True)
    priors = [GaussianPrior.smooth(bed, 20, 6e3), GaussianPrior.smooth(friction, 0.2, 6e3)]
    problem = stream_problem(glacier.distance, noises=[Noise("surface", 2.0, 4e3), Noise("speed", 5.0, 8e3)])
    return problem.replace(bases=[bed, friction], priors=priors, surface=glacier.surface_of(glacier.thickness))


def marine_sheet():
    problem = icelib.osse_problem("blind", replace(FEW, centres=15), years=3, process_noise=False)
    return problem.replace(priors=[problem.priors[0], GaussianPrior.smooth(problem.bases[1], 0.15, 60e3)])


@cache
def by_mcmc(make_problem, chains=32, steps=400, boldness=0.7):
    """Preconditioned Crank-Nicolson. Gauss-Newton shapes the proposals, which does not change where the chains end."""
    problem, rng = make_problem(), np.random.default_rng(0)
    seen, prior = case_of(problem).observations[0], problem.gaussian_prior
    fit = run_gauss_newton(problem, seen)
    root = np.linalg.inv(np.linalg.cholesky(fit.precision))

    def weighed(points):
        white = fit.mean + points @ root
        coefficients = problem.from_rows(prior.mean + white @ prior.factor.T)
        return coefficients, problem.log_likelihood(coefficients, seen) - np.sum(white**2 - points**2, axis=1) / 2

    points, visited = rng.standard_normal((chains, len(root))), []
    coefficients, weights = weighed(points)
    for _ in range(steps):
        proposed = np.sqrt(1 - boldness**2) * points + boldness * rng.standard_normal(points.shape)
        new_coefficients, new_weights = weighed(proposed)
        taken = np.log(rng.random(chains)) < new_weights - weights
        points[taken], coefficients[taken], weights[taken] = (
            proposed[taken],
            new_coefficients[taken],
            new_weights[taken],
        )
        visited.append(coefficients.copy())
    return problem, seen, np.concatenate(visited[steps // 4 :])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gauss_newton", "smoother", "aug_enkf_local"])
@pytest.mark.parametrize("make_problem", [one_stiffness, short_stream, marine_sheet])
def test_a_methods_spread_is_within_a_fifth_of_mcmcs(make_problem, method):
    problem, seen, chains = by_mcmc(make_problem)
    draws = icelib.estimate(problem, seen, method, checks=False).coefficients.values
    grounded = problem.glacier.is_grounded(problem.glacier.thickness)
    for name, exact in problem.fields(chains).items():
        found, exact = problem.fields(draws)[name][:, grounded], exact[:, grounded]
        assert rms(found.std(axis=0)) == pytest.approx(rms(exact.std(axis=0)), rel=0.2), name
        assert rms(found.mean(axis=0) - exact.mean(axis=0)) < rms(exact.std(axis=0))


def test_data_that_no_draw_can_fit_are_not_blamed_on_the_friction(monkeypatch):
    problem = icelib.osse_problem("altimetry", "smoke", years=3)
    case = problem.simulate(0, icelib.problem.Stream.TEST, [0])
    spoilt = case.observations[0].copy()
    spoilt[0, -1, 60:63] += 100  # m of surface, in one year alone

    def error():
        draws = fit_each_draw(problem, spoilt, case.coefficients.repeat(16, 0), np.random.default_rng(0), ["bed"])
        found, truth = (problem.fields(each)["friction"].mean(axis=0) for each in (draws, case.coefficients))
        return rms((found - truth)[:90])  # on grounded ice

    refitted = error()
    monkeypatch.setattr("icelib.filters.randomised.POOR_MISFIT", np.inf)
    assert refitted < error() / 2


def test_a_draw_that_starts_aground_ends_as_near_to_the_data_as_the_truth_is():
    problem = icelib.osse_problem("altimetry", "smoke", years=3)
    case = problem.simulate(0, icelib.problem.Stream.TEST, [0])
    seen, draws = case.observations[0], case.coefficients.repeat(24, 0)
    draws[:2, 0, 23] += 400  # m of bed, under the shelf
    fitted = fit_each_draw(problem, seen, draws, np.random.default_rng(0))
    before, after, truth = (problem.log_likelihood(each, seen) for each in (draws[:2], fitted, case.coefficients))
    assert (truth - before).min() > 10_000
    assert (truth - after).max() < draws[0].size  # a draw of the posterior loses about half of one for each unknown


def test_a_bed_that_cannot_fit_neither_flies_out_of_the_prior_nor_spoils_the_other_draws():
    (linear, seen), rng = linear_problem(), np.random.default_rng(0)

    def model(glacier, years):
        thickness, speed = linear.simulator(glacier, years)
        return thickness, speed - 1e4 * (glacier.bed > 3)[:, None]

    starts = np.tile([[1.5], [0.5]], (5000, 1, 1))
    starts[::50, 1] = 4.0
    rows = fit_each_draw(linear.replace(simulator=model), seen, starts, rng, keep=["bed"])[..., 0]
    sound, aground = rows[rows[:, 1] < 3, 0], rows[rows[:, 1] > 3, 0]
    assert [sound.mean(), sound.var()] == pytest.approx([1.5 + 3 * 3 / 4, 3 / 4], abs=0.06)  # as if it were alone
    assert aground.max() < 50  # only 10,000 would make up for that bed


def test_a_name_to_keep_that_is_no_unknown_is_refused():
    problem = icelib.osse_problem("altimetry", "smoke", years=2)
    case = problem.simulate(0, icelib.problem.Stream.TEST, [0])
    with pytest.raises(ValueError, match="bed, friction"):
        fit_each_draw(problem, case.observations[0], case.coefficients, np.random.default_rng(0), ["Bed"])
