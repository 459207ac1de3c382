"""The posterior of a problem with no process noise, as the Gaussian about its most probable coefficients.

The unknowns are whitened, so that their prior is standard normal. Each step replaces the model by a linear one, whose
posterior is exact, and moves toward that posterior's mean.
"""

from typing import NamedTuple

import numpy as np

from icelib.filters.enkf import DivergedError
from icelib.problem.model import Problem
from icelib.problem.observations import Pooling
from icelib.problem.priors import GaussianPrior
from icelib.support.parallel import on_threads

MOST_OBSERVED_CELLS = 2000  # along the line; observations are averaged only on a grid that is twice as fine
RUNS_AT_ONCE = 32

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


class Residuals:
    """The model less the first years' observations, in units of their errors, given rows of coefficients."""

    def __init__(self, problem: Problem, observations: np.ndarray, years: int) -> None:
        self.problem = problem
        self.years = years
        self.failures = 0
        self.observer = problem.observer.first_years(years)
        seen = observations[:, :years]
        stride = max(1, len(problem.glacier.distance) // MOST_OBSERVED_CELLS)
        self.pooling = Pooling.by_stride(self.observer.mask & np.isfinite(seen), stride)
        self.observed = self.pooling(seen).astype(np.float32)

    def _modelled(self, rows: np.ndarray) -> np.ndarray:
        return self.problem.run(self.problem.from_rows(rows), years=self.years - 1).observations

    def centre_on(self, row: np.ndarray) -> np.ndarray:
        """Size the errors by the model at this point, and return its residuals. The noisy data would bias them."""
        modelled = self._modelled(row[None])[0]
        if np.isnan(modelled).any():
            raise DivergedError("The solver fails where the search starts; check the glacier and the prior's mean.")
        self.whiten = self.observer.whitener(self.pooling, modelled)
        return self.whiten(self.pooling(modelled) - self.observed)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """By (member, observation), and NaN for a member whose run fails."""
        residuals = np.empty((len(rows), len(self.observed)))

        def run(start: int) -> None:
            some = slice(start, start + RUNS_AT_ONCE)
            residuals[some] = self.whiten(self.pooling(self._modelled(rows[some])) - self.observed)

        list(on_threads(run, range(0, len(rows), RUNS_AT_ONCE)))
        self.failures += int(np.isnan(residuals).any(axis=1).sum())
        return residuals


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
    size = prior.factor.shape[1]
    all_years = len(problem.years)
    seen = problem.observer.mask & np.isfinite(observations)
    records = [years for years in FIRST_YEARS if years < all_years and seen[:, :years].any()]
    mean = np.zeros(size)
    axes = np.eye(size)
    precisions = np.full(size, FIRST_PRECISION)
    felt = np.ones(size, bool)
    steps = 0
    failures = 0

    for years in (*records, all_years):
        residuals = Residuals(problem, observations, years)
        if years == all_years:
            felt[:] = True  # the later years may feel what the first ones did not
        for _ in range(MOST_STEPS if years == all_years else STEPS_EACH):
            step = _step(residuals, prior, mean, axes[:, felt], precisions[felt])
            mean = step.mean
            steps = steps + 1
            precisions, axes = np.linalg.eigh(step.precision)
            felt = precisions > 1 + UNFELT * step.trust
            settled = step.gain <= SETTLED * felt.sum()
            if settled:
                break
        failures += residuals.failures

    misfit = float(np.mean(residuals.centre_on(_rows(prior, mean)) ** 2))
    converged = bool(settled and misfit <= _chance_misfit(residuals))
    return Linearised(mean, step.precision, misfit, steps, converged, failures)
