"""The posterior of a problem with no process noise, as the Gaussian about its most probable coefficients.

The unknowns are whitened, so that their prior is standard normal. Each step replaces the model by a linear one, whose
posterior is exact, and moves toward that posterior's mean.
"""

from typing import NamedTuple

import numpy as np

from icelib.filters.residuals import Residuals
from icelib.problem.model import Problem
from icelib.problem.priors import GaussianPrior

# These were chosen on the altimetry experiment's validation cases.
FIRST_PRECISION = 25.0  # so that the first differences are a fifth of the prior's standard deviation long
FIRST_YEARS = (2, 4, 8)  # that are fitted before all are: a short run is more nearly linear, and is cheap
STEPS_EACH, MOST_STEPS = 2, 20  # for each of those, and for all the years
DISTRUST = 10.0  # the data's variance is multiplied by so much for each unit by which the misfit is too large
STEP_SHARES = np.array([0, 0.05, 0.15, 0.3, 0.5, 0.7, 1, 1.5])  # that are tried along each step
SETTLED = 0.03  # for each unknown that the data feel; a step that lowers the cost by less ends the search
UNFELT = 1e-4  # share of the prior's precision under which the data count as silent on a direction
MISFIT_SPREADS = 4  # standard deviations by which a search that has converged may miss the data
CURVATURE_ALLOWANCE = 0.1  # of the misfit, within which the data are trusted in full on the way


class Linearised(NamedTuple):
    """A Gaussian posterior of the whitened unknowns, and how the search for it ended."""

    mean: np.ndarray
    precision: np.ndarray
    misfit: float  # the mean square of the whitened residuals, which should be near 1
    steps: int
    converged: bool
    failures: int  # of the simulations on the way

    def draw(self, problem: Problem, count: int, rng: np.random.Generator) -> np.ndarray:
        """(member, field, function) coefficients from this Gaussian. `fit_each_draw` bends it to the data."""
        white = rng.standard_normal((count, len(self.mean)))
        departures = np.linalg.solve(np.linalg.cholesky(self.precision).T, white.T).T
        return problem.from_rows(_rows(problem.gaussian_prior, self.mean + departures))


def _rows(prior: GaussianPrior, whitened: np.ndarray) -> np.ndarray:
    return prior.mean + whitened @ prior.factor.T


def _chance_misfit(residuals: Residuals) -> float:
    """The most that the mean of so many standard normal squares is likely to be."""
    return 1 + MISFIT_SPREADS * np.sqrt(2 / len(residuals.observed))


class _Step(NamedTuple):
    mean: np.ndarray
    precision: np.ndarray
    trust: float  # the factor on the data's weight, which is 1 once they are fitted
    gain: float  # by which the cost fell


def _step(
    residuals: Residuals, prior: GaussianPrior, mean: np.ndarray, axes: np.ndarray, precisions: np.ndarray
) -> _Step:
    """One step, given some (unknown, axis) principal axes of the last posterior, and its precision along each."""
    here = residuals.centre_on(_rows(prior, mean))

    # Differences that are one standard deviation long see the model as the posterior will.
    offsets = (axes / np.sqrt(precisions)).T
    above, below = residuals(_rows(prior, mean + offsets)), residuals(_rows(prior, mean - offsets))
    slopes = np.nan_to_num((above - below) / 2, copy=False)
    curvatures = np.nan_to_num((above + below) / 2 - here, copy=False)

    # What a straight line misses counts as error, and the data are trusted only as far as the model fits them.
    weights = 1 / np.sqrt(1 + 2 * np.einsum("ij,ij->j", curvatures, curvatures))
    excess = np.mean((weights * here) ** 2) - max(_chance_misfit(residuals), 1 + CURVATURE_ALLOWANCE)
    trust = 1 / max(1.0, DISTRUST * excess)

    slopes *= weights
    to_unknowns = axes * np.sqrt(precisions)
    precision = np.eye(len(mean)) + trust * to_unknowns @ (slopes @ slopes.T) @ to_unknowns.T
    gradient = mean + trust * to_unknowns @ (slopes @ (weights * here))

    tried = mean - STEP_SHARES[:, None] * np.linalg.solve(precision, gradient)
    costs = trust * np.sum((weights * residuals(_rows(prior, tried))) ** 2, axis=1) + np.sum(tried**2, axis=1)
    best = np.nanargmin(costs)
    return _Step(tried[best], precision, trust, costs[0] - costs[best])


def run_gauss_newton(problem: Problem, observations: np.ndarray) -> Linearised:
    """Search for the most probable coefficients, from the prior's mean. A prior counts by its mean and covariance.

    Parameters
    ----------
    problem
        With no process noise.
    observations
        By (quantity, year, node), in m and m/yr. NaN is missing.
    """
    if problem.process_noise is not None:
        raise ValueError("Gauss-Newton cannot treat process noise; give the problem process_noise=None.")
    prior = problem.gaussian_prior
    size, all_years = prior.factor.shape[1], len(problem.years)
    seen = problem.observer.mask & np.isfinite(observations)
    records = [years for years in FIRST_YEARS if years < all_years and seen[:, :years].any()]
    mean, axes, precisions = np.zeros(size), np.eye(size), np.full(size, FIRST_PRECISION)
    felt, steps, failures = np.ones(size, bool), 0, 0

    for years in (*records, all_years):
        residuals = Residuals(problem, observations, years)
        if years == all_years:
            felt[:] = True  # the later years may feel what the first ones did not
        for _ in range(MOST_STEPS if years == all_years else STEPS_EACH):
            step = _step(residuals, prior, mean, axes[:, felt], precisions[felt])
            mean, steps = step.mean, steps + 1
            precisions, axes = np.linalg.eigh(step.precision)
            felt = precisions > 1 + UNFELT * step.trust
            settled = step.gain <= SETTLED * felt.sum()
            if settled:
                break
        failures += residuals.failures

    misfit = float(np.mean(residuals.centre_on(_rows(prior, mean)) ** 2))
    converged = bool(settled and misfit <= _chance_misfit(residuals))
    return Linearised(mean, step.precision, misfit, steps, converged, failures)
