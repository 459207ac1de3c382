"""What drives a glacier's change, as unknowns with a prior, and how the forcing may go on."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from icelib.flowline.change.record import Record
from icelib.flowline.series import filled, linear_trend, mean_of_known
from icelib.flowline.survey import profile
from icelib.problem.observations import SPEED, SURFACE
from icelib.problem.priors import matern


@dataclass(frozen=True)
class ForcingPrior:
    """Standard deviations, chosen on twins 0 to 7, on Haynes and on the sample line. Lengths are in ice thicknesses."""

    rate: tuple[float, float] = (0.7, 0.002)  # m/yr, plus this share of the speed: 5 m/yr at Thwaites' grounding line
    stated_rate: float = 0.15  # share of that which remains, if the table's dhdt is all that is known of the thinning
    friction_trend: float = 0.005  # 1/yr, so a speed changes by 1.5 % a year; wider if the observed one changes faster
    near_the_sea: tuple[float, float] = (2.0, 8.0)  # times as much at the end of the grounded ice, and over what length
    buttressing_trend: float = 0.02  # 1/yr
    supply: tuple[float, float] = (0.01, 0.1)  # m/yr each year, plus this share of the thinning, plus:
    supply_trend: float = 0.003  # 1/yr: share of the flux by which the inflow from the sides grows, over `broad`
    weakening_height: tuple[float, float] = (50.0, 0.5)  # median in m, and spread of its logarithm: 20 to 130 m
    rate_change: float = 0.1  # of a trend, each root year, over the spread above
    unsteadiness: tuple[float, float] = (0.006, 0.025)  # m/yr each year, plus this share of the thinning
    afloat: float = 0.25  # share of the spreads of thickening and of supply that remains on a shelf
    memory: float = 100.0  # years over which a trend is forgotten
    interval: int = 5  # years between the times at which the trends are unknowns
    local: float = 3.0
    broad: float = 25.0


PRIOR = ForcingPrior()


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


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The map from standard normal weights to scenarios, for one flowline."""

    record: Record
    flux: np.ndarray  # m²/yr, by node
    detail: int  # patterns in the finest fields

    @cached_property
    def position(self) -> np.ndarray:
        """Distance in ice thicknesses, stretched where the ice is fast and shrunk afloat, as its change is."""
        record, last = self.record, self.record.section.last
        pace = np.sqrt(record.speed) / np.sqrt(record.speed[: last + 1]).mean()
        pace[last + 1 :] = 0.3
        return np.cumsum(pace) / record.thickness_nodes

    @cached_property
    def times(self) -> np.ndarray:
        span = len(self.record.years) - 1
        return np.linspace(0, span, -(-span // PRIOR.interval) + 1)

    @cached_property
    def stated_rate(self) -> np.ndarray:
        """The table's dhdt, where it has too few surfaces to show the rate; otherwise zero."""
        section = self.record.section
        seen_twice = (np.isfinite(self.record.values[SURFACE]).sum(axis=0) > 1).any()
        return (filled(section.on_grid(section.row_rate)) * (not seen_twice)).astype(np.float32)

    @cached_property
    def friction_spread(self) -> float:
        record = self.record
        trend = linear_trend(record.values[SPEED], record.years).slope / record.speed
        fast = (record.speed >= np.median(record.speed)) & np.isfinite(trend)
        observed = mean_of_known(np.abs(record.smooth(trend, PRIOR.broad / 4))[fast]) if fast.any() else 0.0
        return float(np.hypot(PRIOR.friction_trend, min(observed, 0.2) / 3))

    @cached_property
    def supply_spread(self) -> np.ndarray:
        """m/yr each year."""
        record, (least, of_thinning) = self.record, PRIOR.supply
        inflow = record.smooth(self.flux, PRIOR.local) / (PRIOR.broad * record.section.survey.thickness)
        return least + of_thinning * record.thinning + PRIOR.supply_trend * inflow

    @cached_property
    def modes(self) -> dict[str, np.ndarray]:
        record, few = self.record, max(4, self.detail // 8)
        local, broad = matern(self.position, PRIOR.local), matern(self.position, PRIOR.broad)
        melting = np.abs(
            record.smooth(record.section.on_grid(profile(record.section.line, "accumulation")), PRIOR.local)
        )
        rate = PRIOR.rate[0] + PRIOR.rate[1] * record.speed + 0.5 * melting
        rate = np.maximum(rate, record.thinning) * (PRIOR.stated_rate if self.stated_rate.any() else 1)
        beyond = np.maximum(np.arange(len(rate)) - record.section.last, 0) / (PRIOR.local * record.thickness_nodes)
        ashore = PRIOR.afloat + (1 - PRIOR.afloat) * np.exp(-beyond)
        factor, length = PRIOR.near_the_sea
        inland = np.maximum(record.section.last - np.arange(len(rate)), 0) / record.thickness_nodes
        friction = np.hypot(self.friction_spread, factor * PRIOR.friction_trend * np.exp(-inland / length))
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
        median, spread = PRIOR.weakening_height
        usual = self.stated_rate + self.record.shelf_rate.astype(np.float32)
        return Scenario(usual + field("rate", rate), median * np.exp(spread * height.clip(-3, 3)), self.times, forcings)

    @cached_property
    def future(self) -> "Future":
        return Future(self.modes["friction_change"])


@dataclass(frozen=True, eq=False)
class Future:
    """How the trends go on after the record: each is slowly forgotten, and takes a random step every year."""

    friction_modes: np.ndarray  # (mode, node)

    def step(self, forcing: Forcing, rng: np.random.Generator) -> Forcing:
        white = PRIOR.rate_change * rng.standard_normal((len(forcing.friction_trend), len(self.friction_modes) + 1))
        steps = (np.einsum("mk,kn->mn", white[:, 1:], self.friction_modes), PRIOR.buttressing_trend * white[:, :1], 0)
        kept = np.exp(-1 / PRIOR.memory)
        return Forcing(*((kept * now + step).astype(np.float32) for now, step in zip(forcing, steps, strict=True)))
