"""What drives a glacier's change, as unknowns with a prior, and how the forcing may go on."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from icelib.problem.observations import SPEED, SURFACE
from icelib.problem.priors import matern
from icelib.support.profiles import linear_trend
from icelib.support.units import DENSITY_RATIO
from icelib.tools.flowline.change.errors import SPLIT, Errors, errors_of, usual_speed, usual_thinning
from icelib.tools.flowline.observations import FASTEST_SPEED_UP, Survey


@dataclass(frozen=True)
class ForcingPrior:
    """Standard deviations, chosen on twins 0 to 7, on Haynes and on the sample line. Lengths are in ice thicknesses."""

    rate: tuple[float, float] = (0.7, 0.002)  # m/yr, plus this share of the speed: 5 m/yr at Thwaites' grounding line
    stated_rate: float = 0.15  # share of that which remains, if the table's dhdt is all that is known of the thinning
    friction_trend: float = 0.005  # 1/yr, so a speed changes by 1.5 % a year; wider if the observed one changes faster
    # A speed that was seen once is not known to be steady. This was chosen by forecasting 2013 to 2017 on Thwaites.
    unseen_speed_trend: float = 0.08  # 1/yr; it stands in for the observed one wherever there is none
    near_the_sea: tuple[float, float] = (2.0, 8.0)  # times as much at the end of the grounded ice, and over what length
    buttressing_trend: float = 0.02  # 1/yr
    supply: tuple[float, float] = (0.01, 0.1)  # m/yr each year, plus this share of the thinning, plus:
    supply_trend: float = 0.003  # 1/yr: share of the flux by which the inflow from the sides grows, over `broad`
    weakening_height: tuple[float, float] = (50.0, 0.5)  # median in m, and spread of its logarithm: 20 to 130 m
    rate_change: float = 0.1  # of a trend, each root year, over the spread above
    unsteadiness: tuple[float, float] = (0.006, 0.025)  # m/yr each year, plus this share of the thinning
    afloat: float = 0.25  # share of the spreads of thickening and of supply that remains on a shelf
    memory: float = 100.0  # years over which a trend in the friction or the buttressing is forgotten
    # The supply stands for snow and for ice from the sides, which the line does not model, and neither can grow for
    # ever. A record shows its trend for about a decade, so it may change by as much again, and then stays as it is.
    supply_years: int = 10
    interval: int = 5  # years between the times at which the trends are unknowns
    local: float = 3.0
    broad: float = 25.0


PRIOR = ForcingPrior()
SHELF_YEARS = 5  # fewer surfaces cannot tell a shelf's thinning from its weather


class Forcing(NamedTuple):
    """Rates of change at one time: (member, node), or (member, 1) for the buttressing."""

    friction_trend: np.ndarray  # relative, 1/yr
    buttressing_trend: np.ndarray  # relative, 1/yr
    supply_trend: np.ndarray  # m/yr each year, of ice that arrives from above or from the sides


class Scenario(NamedTuple):
    """Each member's unknowns."""

    rate: np.ndarray  # (member, node) thickening in the first year, m/yr
    weakening_height: np.ndarray  # (member, 1), m
    times: np.ndarray  # years from the first
    forcings: list[Forcing]  # at those times

    def at(self, time: float) -> Forcing:
        weights = [np.float32(np.interp(time, self.times, row)) for row in np.eye(len(self.times))]
        return Forcing(*(np.einsum("t,t...->...", weights, parts) for parts in zip(*self.forcings, strict=True)))


def _modes(covariance: np.ndarray, spread: np.ndarray, count: int) -> np.ndarray:
    """(mode, node) leading patterns of a process, whose weights are independent standard normals."""
    values, vectors = np.linalg.eigh(covariance)
    modes = (vectors * np.sqrt(np.maximum(values, 0))).T[::-1][:count]
    return (modes * np.sign(modes[:, :1]) * spread).astype(np.float32)


def _shelf_rate(survey: Survey) -> np.ndarray:
    """The shelf's broad rate of thickening (m/yr), as far as it stands out from the tides and the firn."""
    departures = survey.series(SURFACE) - survey.row_means[SURFACE]
    heights = np.array([survey.on_grid(row)[survey.afloat] for row in departures])
    seen = np.isfinite(heights).sum(axis=1) > heights.shape[1] / 2
    rate = np.zeros(len(survey.distance))
    if seen.sum() >= SHELF_YEARS:
        broad = np.array([survey.smooth_all(row, SPLIT) for row in heights[seen]]) / (1 - DENSITY_RATIO)
        (slope, _), covariance = np.polyfit(survey.years[seen] - survey.years[0], broad, 1, cov=True)
        rate[survey.afloat] = slope * slope**2 / (slope**2 + 4 * covariance[0, 0] + 1e-12)  # halved at two errors
    return rate


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The map from standard normal weights to scenarios, for one flowline."""

    survey: Survey
    flux: np.ndarray  # m²/yr, by node
    detail: int  # patterns in the finest fields
    weakening_height: float | None = None  # m, if the user fixed it
    friction_exponent: float = 1 / 3

    @cached_property
    def errors(self) -> list[Errors]:
        return [errors_of(self.survey, quantity) for quantity in (SURFACE, SPEED)]

    @cached_property
    def position(self) -> np.ndarray:
        """Distance in ice thicknesses, stretched where the ice is fast and shrunk afloat, as its change is."""
        survey = self.survey
        pace = np.sqrt(usual_speed(self.survey))
        pace /= pace[survey.grounded].mean()
        pace[survey.afloat] = 0.3
        return np.cumsum(pace) * survey.spacing / survey.scale

    @cached_property
    def times(self) -> np.ndarray:
        span = len(self.survey.years) - 1
        return np.linspace(0, span, -(-span // PRIOR.interval) + 1)

    @cached_property
    def stated_rate(self) -> np.ndarray:
        """The table's dhdt, where it has too few surfaces to show the rate; otherwise zero."""
        rate = self.survey.surface_rate.astype(np.float32)
        return rate if self.survey.times_seen[SURFACE].max() < 2 else np.zeros_like(rate)

    @cached_property
    def usual_rate(self) -> np.ndarray:
        """The centre of the prior on the thickening, m/yr."""
        return self.stated_rate + _shelf_rate(self.survey).astype(np.float32)

    @cached_property
    def friction_spread(self) -> float:
        """Of the friction's trend, 1/yr. Speed goes as its cube, so it is a third of the fast ice's trend in speed."""
        survey = self.survey
        speed = usual_speed(self.survey)
        trend = linear_trend(survey.observations[SPEED], survey.years).slope / speed
        seen = survey.times_seen[SPEED] > 0
        fast = seen & (speed >= min(np.median(speed), speed[seen].max()))
        sizes = np.where(
            np.isfinite(trend), np.abs(survey.smooth_all(trend, PRIOR.broad / 4)), PRIOR.unseen_speed_trend
        )
        return float(np.hypot(PRIOR.friction_trend, min(sizes[fast].mean(), FASTEST_SPEED_UP) / 3))

    @cached_property
    def supply_spread(self) -> np.ndarray:
        """m/yr each year."""
        survey = self.survey
        least, of_thinning = PRIOR.supply
        inflow = survey.smooth_all(self.flux, PRIOR.local) / (PRIOR.broad * survey.thickness)
        return least + of_thinning * usual_thinning(survey) + PRIOR.supply_trend * inflow

    @cached_property
    def modes(self) -> dict[str, np.ndarray]:
        survey = self.survey
        few = max(4, self.detail // 8)
        local, broad = matern(self.position, PRIOR.local), matern(self.position, PRIOR.broad)
        melting = np.abs(survey.smooth_all(survey.column("accumulation"), PRIOR.local))
        rate = PRIOR.rate[0] + PRIOR.rate[1] * usual_speed(survey) + 0.5 * melting
        rate = np.maximum(rate, usual_thinning(survey)) * (PRIOR.stated_rate if self.stated_rate.any() else 1)
        seaward = (survey.distance - survey.distance[survey.last_grounded]) / survey.scale
        ashore = PRIOR.afloat + (1 - PRIOR.afloat) * np.exp(-seaward.clip(0) / PRIOR.local)
        factor, length = PRIOR.near_the_sea
        near_the_sea = factor * PRIOR.friction_trend * np.exp(seaward.clip(None, 0) / length)
        # To change the speed as much, a law needs a trend in proportion to its exponent.
        friction = np.hypot(self.friction_spread, near_the_sea) * (3 * self.friction_exponent)
        return {
            "rate": _modes(0.15 * local + 0.85 * broad, rate * ashore, self.detail),
            "friction": _modes(0.5 * local + broad, friction, self.detail),
            "friction_change": _modes(broad, friction, few),
            "supply": _modes(0.3 * local + broad, self.supply_spread * ashore, self.detail // 2),
        }

    @cached_property
    def sizes(self) -> list[int]:
        modes = self.modes
        steps = [len(modes["friction_change"]), 1] * (len(self.times) - 1)
        return [len(modes["rate"]), 1, len(modes["friction"]), 1, len(modes["supply"]), *steps]

    def scenario(self, weights: np.ndarray) -> Scenario:
        """From (member, weight) values."""
        parts = np.split(weights.astype(np.float32), np.cumsum(self.sizes)[:-1], axis=1)
        rate, height, friction, buttressing, supply, *steps = parts

        def field(name: str, part: np.ndarray) -> np.ndarray:
            return np.einsum("mk,kn->mn", part, self.modes[name])

        forcings = [
            Forcing(field("friction", friction), PRIOR.buttressing_trend * buttressing, field("supply", supply))
        ]
        change = np.float32(PRIOR.rate_change * np.sqrt(self.times[1]))
        for friction, buttressing in zip(steps[::2], steps[1::2], strict=True):
            before = forcings[-1]
            forcings.append(
                before._replace(
                    friction_trend=before.friction_trend + change * field("friction_change", friction),
                    buttressing_trend=before.buttressing_trend + change * PRIOR.buttressing_trend * buttressing,
                )
            )
        median, spread = PRIOR.weakening_height if self.weakening_height is None else (self.weakening_height, 0)
        thickening = self.usual_rate + field("rate", rate)
        return Scenario(thickening, median * np.exp(spread * height.clip(-3, 3)), self.times, forcings)

    @cached_property
    def trend_walk(self) -> "TrendWalk":
        return TrendWalk(self.modes["friction_change"])


@dataclass(frozen=True, eq=False)
class TrendWalk:
    """How the trends go on after the record: two fade and take random steps, and the supply's stops."""

    friction_modes: np.ndarray  # (mode, node)

    def step(self, forcing: Forcing, year: int, rng: np.random.Generator) -> Forcing:
        """The trends in a year, counted from zero after the record, given those of the year before."""
        white = PRIOR.rate_change * rng.standard_normal((len(forcing.friction_trend), len(self.friction_modes) + 1))
        kept = np.exp(-1 / PRIOR.memory)
        friction = kept * forcing.friction_trend + np.einsum("mk,kn->mn", white[:, 1:], self.friction_modes)
        buttressing = kept * forcing.buttressing_trend + PRIOR.buttressing_trend * white[:, :1]
        supply = forcing.supply_trend if year < PRIOR.supply_years else np.zeros_like(forcing.supply_trend)
        return Forcing(*(trend.astype(np.float32) for trend in (friction, buttressing, supply)))
