"""How far each of a flowline's yearly observations can be trusted, judged by their own scatter."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from icelib.flowline.observations import QUANTITIES, Survey
from icelib.problem.observations import SPEED, SURFACE
from icelib.problem.priors import correlated_noise
from icelib.profiles import mean_of_known

FINE, BROAD = 1.0, 20.0  # ice thicknesses over which the two kinds of error are correlated
SPLIT = 4.0  # ice thicknesses of smoothing that part the two


class Habits(NamedTuple):
    """What is assumed of a series until its own scatter says otherwise. Errors are `base` plus `share` of a size.

    The size is the rate of thinning for the surface, and the speed itself for the speed.
    """

    fine: tuple[float, float]  # base and share
    broad: tuple[float, float]
    ahead: tuple[float, float]  # of the broad steps to come, which a short record says little of
    lasting: float  # share of the variance of a year's unexplained change that stays


HABITS = {
    # In m: altimetry; a year's snowfall in West Antarctica; and how Haynes and Thwaites changed after 2012.
    SURFACE: Habits(fine=(0.3, 0.1), broad=(0.15, 0.1), ahead=(0.55, 0.6), lasting=0.65),
    # In m/yr: annual mosaics from feature tracking.
    SPEED: Habits(fine=(5.0, 0.01), broad=(3.0, 0.01), ahead=(3.0, 0.01), lasting=0.1),
}
TRUST = {"fine": 0.05, "broad": 1.0, "ahead": 0.4}  # years of data for which each guess counts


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


def errors_of(survey: Survey, quantity: int) -> Errors:
    """From a quantity's scatter about each node's trend."""
    habits, residuals = HABITS[quantity], survey.residuals(quantity)
    size = usual_thinning(survey) if quantity == SURFACE else usual_speed(survey)
    stated = survey.column(f"{QUANTITIES[quantity]}_error")
    broad = np.array([np.where(np.isfinite(row), survey.smooth_all(row, SPLIT), np.nan) for row in residuals])
    fine = residuals - broad

    def pooled(squares: np.ndarray, guess: np.ndarray, trust: float) -> np.ndarray:
        """The measured spread, with the guess counting as `trust` years."""
        freedom = survey.smooth_all(np.maximum(survey.times_seen[quantity] - 2.0, 0), SPLIT)
        measured = survey.smooth_all(mean_of_known(squares), SPLIT)
        return np.sqrt((freedom * measured + trust * guess**2) / (freedom + trust))

    guesses = {name: getattr(habits, name)[0] + getattr(habits, name)[1] * size for name in TRUST}
    fine_spread = pooled(fine**2, np.where(np.isfinite(stated), stated, guesses["fine"]).clip(0.02), TRUST["fine"])
    seen = np.isfinite(broad).any(axis=1)
    steps = np.diff(broad[seen], axis=0) / np.sqrt(np.diff(survey.years[seen]))[:, None]
    step, ahead = (pooled(steps**2, guesses[name], TRUST[name]) for name in ("broad", "ahead"))
    by_year = np.nan_to_num(np.sqrt(mean_of_known((fine / fine_spread) ** 2, axis=1)), nan=1.0).clip(0.5, 2)
    by_year = by_year if seen.sum() > 3 else np.ones(len(seen))  # three years' residuals are all one pattern
    # A surface's trend comes out first. A speed's stays, since the model may leave it to the drift.
    series = survey.observations[quantity]
    lasting = _lasting_share(broad / step if quantity == SURFACE else series / fine_spread, habits.lasting)
    if quantity == SURFACE:
        lasting = float(np.average([lasting, habits.lasting], weights=[max(seen.sum() - 4, 0), TRUST["broad"]]))
    fine_lasting = 0.1 if quantity == SURFACE else lasting  # fine detail in a surface relaxes within a year or two
    return Errors(
        survey,
        fine=np.sqrt(1 - fine_lasting) * fine_spread,
        broad=np.sqrt((1 - lasting) / 2) * step,  # a fresh error shows in two steps
        fine_wander=np.sqrt(2 * fine_lasting) * fine_spread,
        broad_wander=np.sqrt(lasting) * step,
        wander_ahead=np.maximum(np.sqrt(lasting) * step, np.sqrt(habits.lasting) * ahead),
        by_year=by_year,
    )
