"""A flowline's yearly observations on the model's grid, and how far each can be trusted."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from icelib.flowline.preparation import QUANTITIES
from icelib.flowline.series import filled, linear_trend, mean_of_known, smoothed
from icelib.flowline.state import Section
from icelib.flowline.survey import profile
from icelib.io.units import DENSITY_RATIO
from icelib.problem.observations import SPEED, SURFACE
from icelib.problem.priors import correlated_noise

LONGEST = 30  # years; the change is learned from the latest so many
SHELF_YEARS = 5  # fewer surfaces cannot tell a shelf's thinning from its weather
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
TRUST = {"fine": 0.05, "broad": 1.0, "ahead": 0.03}  # years of data for which each guess counts


class Errors(NamedTuple):
    """Standard deviations, by node unless noted."""

    fine: np.ndarray  # drawn afresh each year, as is
    broad: np.ndarray
    fine_wander: np.ndarray  # yearly steps of a random walk, as is
    broad_wander: np.ndarray
    wander_ahead: np.ndarray  # the broad steps after the record
    by_year: np.ndarray  # factors on the fresh errors, since products improve with time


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


@dataclass(frozen=True, eq=False)
class Record:
    section: Section

    @cached_property
    def years(self) -> np.ndarray:
        return self.section.line.year.values[-LONGEST:]

    @cached_property
    def distance(self) -> np.ndarray:
        return self.section.distance[: self.section.ice]

    @cached_property
    def thickness_nodes(self) -> float:
        """Nodes in the shortest length that the flow resolves."""
        return max(self.section.survey.thickness / (self.distance[1] - self.distance[0]), 1.0)

    @cached_property
    def speed(self) -> np.ndarray:
        """The smooth mean speed, m/yr."""
        return np.maximum(smoothed(self.section.speed, 2 * self.thickness_nodes, sloping=False), 1.0)

    @cached_property
    def thinning(self) -> np.ndarray:
        """The size of the observed rate of surface change, smoothed, m/yr."""
        return self.smooth(np.abs(filled(self.section.on_grid(self.section.row_rate))), SPLIT)

    def smooth(self, values: np.ndarray, thicknesses: float) -> np.ndarray:
        return smoothed(values, thicknesses * self.thickness_nodes, sloping=False)

    def rows(self, quantity: int) -> np.ndarray:
        return self.section.line[QUANTITIES[quantity]].values[-LONGEST:]

    @cached_property
    def values(self) -> np.ndarray:
        """(quantity, year, node). Each row's mean comes out before rows are merged, so that a gap leaves no step."""
        section = self.section
        means = {
            SURFACE: (section.row_surface, section.surface),
            SPEED: (mean_of_known(self.rows(SPEED)), section.speed),
        }
        values = np.array(
            [
                [section.on_grid(row - by_row) + by_node for row in self.rows(q)]
                for q, (by_row, by_node) in means.items()
            ]
        )
        values[SURFACE, :, section.last + 1 :] = np.nan  # tides and firn rule a shelf's height from year to year
        values[:, np.arange(section.ice) >= self.fronts[:, None]] = np.nan
        return values

    @cached_property
    def shelf_rate(self) -> np.ndarray:
        """The shelf's broad rate of thickening (m/yr), as far as it stands out from the tides and the firn."""
        section, afloat = self.section, slice(self.section.last + 1, None)
        heights = np.array([section.on_grid(row - section.row_surface)[afloat] for row in self.rows(SURFACE)])
        seen, rate = np.isfinite(heights).sum(axis=1) > heights.shape[1] / 2, np.zeros(section.ice)
        if seen.sum() >= SHELF_YEARS:
            broad = np.array([self.smooth(row, SPLIT) for row in heights[seen]]) / (1 - DENSITY_RATIO)
            (slope, _), covariance = np.polyfit(self.years[seen] - self.years[0], broad, 1, cov=True)
            rate[afloat] = slope * slope**2 / (slope**2 + 4 * covariance[0, 0] + 1e-12)  # halved at two errors
        return rate

    @cached_property
    def fronts(self) -> np.ndarray:
        """How many nodes hold ice in each year. A terminus on land is left to thin in place."""
        line = self.section.line
        ends = line.distance.values[line.ice_rows.values[-LONGEST:] - 1]
        short = np.round((ends.max() - ends) / (self.distance[1] - self.distance[0])).astype(int)
        return np.maximum(self.section.ice - short * (line.attrs["beyond"] == "water"), 10)

    @cached_property
    def changes(self) -> bool:
        """Whether any stretch was seen twice."""
        return bool(((np.isfinite(self.values).sum(axis=1) > 1).sum(axis=1) >= 3).any())

    def epoch(self, quantity: int) -> float:
        """Years from the first to the time for which the state's mean stands."""
        line = self.section.line
        seen = line[QUANTITIES[quantity]].notnull().any("distance").values
        return float(line.year.values[seen].mean() - self.years[0])

    def _errors(self, quantity: int) -> Errors:
        habits, series = HABITS[quantity], self.values[quantity]
        size = self.thinning if quantity == SURFACE else self.speed
        stated = self.section.on_grid(profile(self.section.line, f"{QUANTITIES[quantity]}_error"))
        level, slope = linear_trend(series, self.years)
        counts = np.isfinite(series).sum(axis=0)
        spare = np.maximum(counts - 2, 0)  # degrees of freedom
        residuals = (series - level - slope * (self.years - self.years[0])[:, None]) * np.sqrt(
            counts / np.where(spare, spare, np.nan)
        )
        broad = np.array([np.where(np.isfinite(row), self.smooth(row, SPLIT), np.nan) for row in residuals])
        fine = residuals - broad

        def pooled(squares: np.ndarray, guess: np.ndarray, trust: float) -> np.ndarray:
            """The measured spread, with the guess counting as `trust` years."""
            weight = self.smooth(spare.astype(float), SPLIT)
            return np.sqrt((weight * self.smooth(mean_of_known(squares), SPLIT) + trust * guess**2) / (weight + trust))

        guesses = {name: getattr(habits, name)[0] + getattr(habits, name)[1] * size for name in TRUST}
        fine_spread = pooled(fine**2, np.where(np.isfinite(stated), stated, guesses["fine"]).clip(0.02), TRUST["fine"])
        seen = np.isfinite(broad).any(axis=1)
        steps = np.diff(broad[seen], axis=0) / np.sqrt(np.diff(self.years[seen]))[:, None]
        step, ahead = (pooled(steps**2, guesses[name], TRUST[name]) for name in ("broad", "ahead"))
        by_year = np.nan_to_num(np.sqrt(mean_of_known((fine / fine_spread) ** 2, axis=1)), nan=1.0).clip(0.5, 2)
        by_year = by_year if seen.sum() > 3 else np.ones(len(seen))  # three years' residuals are all one pattern
        # A surface's trend comes out first. A speed's stays, since the model may leave it to the drift.
        lasting = _lasting_share(broad / step if quantity == SURFACE else series / fine_spread, habits.lasting)
        if quantity == SURFACE:
            lasting = float(np.average([lasting, habits.lasting], weights=[max(seen.sum() - 4, 0), TRUST["broad"]]))
        fine_lasting = 0.1 if quantity == SURFACE else lasting  # fine detail in a surface relaxes within a year or two
        return Errors(
            fine=np.sqrt(1 - fine_lasting) * fine_spread,
            broad=np.sqrt((1 - lasting) / 2) * step,  # a fresh error shows in two steps
            fine_wander=np.sqrt(2 * fine_lasting) * fine_spread,
            broad_wander=np.sqrt(lasting) * step,
            wander_ahead=np.maximum(np.sqrt(lasting) * step, np.sqrt(habits.lasting) * ahead),
            by_year=by_year,
        )

    @cached_property
    def errors(self) -> list[Errors]:
        """For each quantity, from its scatter about each node's trend."""
        return [self._errors(quantity) for quantity in (SURFACE, SPEED)]

    def pattern(self, rng: np.random.Generator, count: int, thicknesses: float) -> np.ndarray:
        """(member, node) noise of unit variance. It is rounded, because kinks in a thickness would shake the model."""
        nodes = thicknesses * self.thickness_nodes
        noise = correlated_noise(rng, (count, len(self.distance)), 1.0, nodes)
        return gaussian_filter1d(noise, SPLIT * self.thickness_nodes / 2) if thicknesses > SPLIT else noise

    def fresh_error(self, quantity: int, year: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """(member, node) errors of the observation in a year, counted from the first; later ones are like the last."""
        errors = self.errors[quantity]
        factor = errors.by_year[year] if year < len(self.years) else errors.by_year[-2:].mean()
        return factor * (errors.fine * self.pattern(rng, count, FINE) + errors.broad * self.pattern(rng, count, BROAD))

    def wander(self, quantity: int, count: int, rng: np.random.Generator, *, ahead: bool = False) -> np.ndarray:
        """(member, node) steps of one year that no forcing explains: snowfall, and drift in the speed's errors."""
        errors = self.errors[quantity]
        broad = errors.wander_ahead if ahead else errors.broad_wander
        return errors.fine_wander * self.pattern(rng, count, FINE) + broad * self.pattern(rng, count, BROAD)

    def offsets(self, modelled: np.ndarray) -> np.ndarray:
        """(member, quantity, node) means of the observed less the modelled: the part that the change leaves."""
        modelled = modelled[:, :, : len(self.years)]
        weights = np.array([errors.by_year**-2 for errors in self.errors])[..., None] * np.isfinite(self.values)
        total = weights.sum(axis=1)
        sums = np.einsum("qyn,mqyn->mqn", weights, np.nan_to_num(self.values - modelled))
        return (sums / np.where(total > 0, total, np.inf)).astype(np.float32)
