"""How far each of a flowline's yearly observations can be trusted, judged by their own scatter."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from icelib.problem.observations import QUANTITIES, SPEED, SURFACE
from icelib.problem.priors import correlated_noise
from icelib.support.profiles import mean_of_known
from icelib.tools.flowline.observations import Survey

FINE, BROAD = 1.0, 20.0  # ice thicknesses over which the two kinds of error are correlated
SPLIT = 4.0  # ice thicknesses of smoothing that part the two
LEAST_ERROR = 0.02  # m or m/yr, however small a stated one is
YEAR_FACTORS = (0.5, 2.0)  # least and most by which one year's errors differ from the usual
FINE_SURFACE_LASTING = 0.1  # share of the variance; fine detail in a surface relaxes within a year or two


class ErrorPrior(NamedTuple):
    """What is assumed of a series until its own scatter says otherwise. Errors are `base` plus `share` of a size.

    The size is the rate of thinning for the surface, and the speed itself for the speed.
    """

    fine: tuple[float, float]  # base and share
    broad: tuple[float, float]
    ahead: tuple[float, float]  # of the broad steps to come, which a short record says little of
    lasting: float  # share of the variance of a year's unexplained change that stays


ERROR_PRIORS = {
    # In m: altimetry; a year's snowfall in West Antarctica; and how Haynes and Thwaites changed after 2012.
    SURFACE: ErrorPrior(fine=(0.3, 0.1), broad=(0.15, 0.1), ahead=(0.55, 0.6), lasting=0.65),
    # In m/yr: annual mosaics from feature tracking.
    SPEED: ErrorPrior(fine=(5.0, 0.01), broad=(3.0, 0.01), ahead=(3.0, 0.01), lasting=0.1),
}
PRIOR_YEARS = {"fine": 0.05, "broad": 1.0, "ahead": 0.4}  # years of data for which each guess counts


def usual_speed(survey: Survey) -> np.ndarray:
    """The broad speed of grounded and floating ice, m/yr."""
    return np.maximum(survey.smooth_all(survey.means[SPEED], 2), 1.0)


def usual_thinning(survey: Survey) -> np.ndarray:
    """The broad size of the surface's rate of change, m/yr."""
    return survey.smooth_all(np.abs(survey.surface_rate), SPLIT)


def pattern(survey: Survey, thicknesses: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """(member, node) noise of unit variance. It is rounded, because kinks in a thickness would shake the model."""
    nodes = survey.scale / survey.spacing
    noise = correlated_noise(rng, (count, len(survey.distance)), 1.0, thicknesses * nodes)
    return gaussian_filter1d(noise, SPLIT * nodes / 2) if thicknesses > SPLIT else noise


class Errors(NamedTuple):
    """One quantity's standard deviations, by node unless noted."""

    survey: Survey
    fine: np.ndarray  # drawn afresh each year, as is
    broad: np.ndarray
    fine_wander: np.ndarray  # yearly steps of a random walk, as is
    broad_wander: np.ndarray
    wander_ahead: np.ndarray  # the broad steps after the record
    by_year: np.ndarray  # factors on the fresh errors, since products improve with time

    def _draws(self, fine: np.ndarray, broad: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        return fine * pattern(self.survey, FINE, count, rng) + broad * pattern(self.survey, BROAD, count, rng)

    def fresh(self, year: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """(member, node) errors of the observation in a year, counted from the first; later ones are like the last."""
        factor = self.by_year[year] if year < len(self.by_year) else self.by_year[-2:].mean()
        return factor * self._draws(self.fine, self.broad, count, rng)

    def wander(self, count: int, rng: np.random.Generator, *, ahead: bool = False) -> np.ndarray:
        """(member, node) steps of one year that no forcing explains: snowfall, and drift in the speed's errors."""
        return self._draws(self.fine_wander, self.wander_ahead if ahead else self.broad_wander, count, rng)


def _lasting_share(series: np.ndarray, guess: float) -> float:
    """How much of a year's change stays: over two years a random walk moves twice as much, and fresh error no more."""
    if (np.isfinite(series).sum(axis=0) >= 4).sum() < 10:
        return guess
    one, two = series[1:-1] - series[:-2], series[2:] - series[:-2]
    later = series[2:] - series[1:-1]
    known = np.isfinite(one + later)
    if known.sum() < 10:
        return guess
    ratio = 2 * np.mean(np.abs(two[known])) / np.mean(np.abs(one[known]) + np.abs(later[known]) + 1e-9)
    return float(np.clip(ratio**2 - 1, 0.05, 0.8))


def _pooled_spread(survey: Survey, quantity: int, values: np.ndarray, guess: np.ndarray, years: float) -> np.ndarray:
    """The standard deviation of (year, node) values about zero, where a guess counts for so many years of them."""
    freedom = survey.smooth_all(np.maximum(survey.times_seen[quantity] - 2.0, 0), SPLIT)
    variance = survey.smooth_all(mean_of_known(values**2), SPLIT)
    return np.sqrt((freedom * variance + years * guess**2) / (freedom + years))


def _factors_by_year(fine: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """How each year's scatter compares with that of all."""
    if np.isfinite(fine).any(axis=1).sum() <= 3:  # three years' residuals are all one pattern
        return np.ones(len(fine))
    factors = np.sqrt(mean_of_known((fine / spread) ** 2, axis=1))
    return np.nan_to_num(factors, nan=1.0).clip(*YEAR_FACTORS)


def errors_of(survey: Survey, quantity: int) -> Errors:
    """From a quantity's scatter about each node's trend."""
    prior = ERROR_PRIORS[quantity]
    size = usual_thinning(survey) if quantity == SURFACE else usual_speed(survey)
    pooled = partial(_pooled_spread, survey, quantity)

    def guess(base_and_share: tuple[float, float]) -> np.ndarray:
        base, share = base_and_share
        return base + share * size

    # Part the scatter by its length along the line.
    residuals = survey.residuals(quantity)
    broad = np.array([np.where(np.isfinite(row), survey.smooth_all(row, SPLIT), np.nan) for row in residuals])
    fine = residuals - broad

    stated = survey.column(f"{QUANTITIES[quantity]}_error")
    fine_guess = np.where(np.isfinite(stated), stated, guess(prior.fine)).clip(LEAST_ERROR)
    fine_spread = pooled(fine, fine_guess, PRIOR_YEARS["fine"])

    # The broad part is measured by its steps from year to year.
    seen = np.isfinite(broad).any(axis=1)
    steps = np.diff(broad[seen], axis=0) / np.sqrt(np.diff(survey.years[seen]))[:, None]
    step_spread = pooled(steps, guess(prior.broad), PRIOR_YEARS["broad"])
    spread_ahead = pooled(steps, guess(prior.ahead), PRIOR_YEARS["ahead"])

    # Part each of them again, into fresh error and a random walk.
    if quantity == SURFACE:
        measured = _lasting_share(broad / step_spread, prior.lasting)
        weights = [max(seen.sum() - 4, 0), PRIOR_YEARS["broad"]]
        lasting = float(np.average([measured, prior.lasting], weights=weights))
        fine_lasting = FINE_SURFACE_LASTING
    else:  # a speed's trend stays in, since the model may leave it to the walk
        lasting = fine_lasting = _lasting_share(survey.observations[quantity] / fine_spread, prior.lasting)
    broad_wander = np.sqrt(lasting) * step_spread
    return Errors(
        survey,
        fine=np.sqrt(1 - fine_lasting) * fine_spread,
        broad=np.sqrt((1 - lasting) / 2) * step_spread,  # a fresh error shows in two steps
        fine_wander=np.sqrt(2 * fine_lasting) * fine_spread,
        broad_wander=broad_wander,
        wander_ahead=np.maximum(broad_wander, np.sqrt(prior.lasting) * spread_ahead),
        by_year=_factors_by_year(fine, fine_spread),
    )
