"""Run draws of a glacier's state through the years, each under its own forcing."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from icelib import scores
from icelib.problem.observations import SPEED, SURFACE
from icelib.ssa import Glacier
from icelib.ssa.kernel import HEIGHT_FLOOR, MINIMUM_THICKNESS, SPEED_FLOOR
from icelib.ssa.laws import SlidingLaw
from icelib.ssa.solver import Numerics, integrate
from icelib.ssa.spinup import at_rate
from icelib.ssa.stepping import continued
from icelib.support.profiles import fill_gaps
from icelib.support.units import ICE_DENSITY, WATER_DENSITY
from icelib.tools.flowline.change.forcing import Forcing, Scenario, TrendWalk
from icelib.tools.flowline.observations import Survey
from icelib.tools.flowline.result import as_field, stored_glacier, with_glacier
from icelib.tools.flowline.state import State

FRICTION_RANGE, FRICTIONS_TRIED = 1e10, 5001  # a law's own friction is sought this far from Weertman's, in steps of 1 %
NEARLY_ALL = 0.95  # of the most stress that a law can give

NUMERICS = Numerics(time_step=1 / 12, tolerance=3e-4)  # the solver shortens the step wherever stability needs it
CAVITY = 75.0  # m of water under the ice at which melt is full, as in the MISMIP+ experiments


class Law(NamedTuple):
    friction_exponent: float
    coulomb_speed: float  # m/yr


LAWS = {
    "weertman": Law(1 / 3, np.inf),
    "coulomb": Law(1 / 3, 300.0),  # regularised, at the speed that Joughin et al. (2019) fitted to Pine Island
    "linear": Law(1.0, np.inf),
}


def above_flotation(glacier: Glacier) -> np.ndarray:
    return np.maximum(scores.height_above_flotation(glacier.thickness, glacier.bed, glacier.density_ratio), 0)


def _over_weertman(glacier: Glacier) -> np.ndarray | float:
    """The stress under the glacier's own law, over that of Weertman's with the same friction and speed."""
    if (glacier.friction_exponent, glacier.coulomb_speed) == LAWS["weertman"]:
        return 1.0
    speed = np.abs(glacier.velocity) + SPEED_FLOOR
    return (speed / (1 + speed / glacier.coulomb_speed)) ** glacier.friction_exponent / np.cbrt(speed)


def under_law(glacier: Glacier, sliding: str) -> Glacier:
    """A glacier that was fitted under Weertman's law, with the friction that gives the same stress under another."""
    changed = glacier.replace(**LAWS[sliding]._asdict())
    return changed.replace(friction=(glacier.friction / _over_weertman(changed)).astype(np.float32))


def with_same_stress(glacier: Glacier, law: SlidingLaw) -> Glacier:
    """A glacier that was fitted under Weertman's law, with the least friction that gives that stress under the user's.

    Where that law cannot hold so much, as near flotation, it gets nearly the most that it can.
    """
    changed = glacier.replace(sliding=law)
    speed = np.abs(glacier.velocity) + SPEED_FLOOR
    height = above_flotation(glacier)
    factors = np.geomspace(1 / FRICTION_RANGE, FRICTION_RANGE, FRICTIONS_TRIED)[:, None]
    with np.errstate(all="ignore"):
        stresses = np.nan_to_num(changed.sliding_stress(speed, factors * glacier.friction, height))
    wanted = np.minimum(glacier.sliding_stress(speed, glacier.friction, height), NEARLY_ALL * stresses.max(axis=0))
    factor = np.where(wanted > 0, factors[np.argmax(stresses >= wanted, axis=0), 0], np.nan)
    return changed.replace(friction=glacier.friction * fill_gaps(factor[0], 1.0))


def effective_friction(glacier: Glacier) -> np.ndarray:
    """The friction that acts, once weakened toward flotation, as the coefficient of Weertman's law."""
    height = above_flotation(glacier)
    weakening = np.where(height > 0, height / np.maximum(height + glacier.weakening_height, 1e-9), 1)
    return glacier.friction * weakening * _over_weertman(glacier)


def inflow_speedup(glacier: Glacier, friction_trend: np.ndarray) -> np.ndarray:
    """The ice inland of the line is taken to be forced as its first node is."""
    return -friction_trend[:, :1] / glacier.friction_exponent


def under_trends(glacier: Glacier, forcing: Forcing) -> Glacier:
    """With those of a forcing's trends that the solver applies."""
    return glacier.replace(
        friction_trend=forcing.friction_trend,
        buttressing_trend=forcing.buttressing_trend,
        inflow_speedup=inflow_speedup(glacier, forcing.friction_trend),
    )


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Glaciers in one year. Only the first `front` nodes hold ice; the rest keep what they last held."""

    glacier: Glacier
    front: int
    failed: np.ndarray

    def solved(self, years: int = 0, numerics: Numerics = NUMERICS) -> "Ensemble":
        """After so many years under the glacier's own trends, or only with its velocity solved."""
        inland = self.glacier.first(self.front)
        history = integrate(inland, years, numerics)
        inland = continued(inland, history)
        beyond = [(0, 0), (0, len(self.glacier.distance) - self.front)]
        glacier = self.glacier.after(years) if years else self.glacier
        fields = {name: np.pad(getattr(inland, name), beyond, mode="edge") for name in ("thickness", "velocity")}
        return Ensemble(glacier.replace(**fields), self.front, self.failed | history.failed)

    def changed(self, **fields: np.ndarray) -> "Ensemble":
        return Ensemble(self.glacier.replace(**fields), self.front, self.failed)

    def thickened(self, change: np.ndarray) -> "Ensemble":
        return self.changed(thickness=np.maximum(self.glacier.thickness + change, MINIMUM_THICKNESS).astype(np.float32))

    def next_year(self, forcing: Forcing, front: int | None = None) -> "Ensemble":
        """A year on. The front then moves to its observed place, if that is given."""
        glacier = self.glacier
        supply = forcing.supply_trend
        midyear = under_trends(glacier, forcing).replace(accumulation=glacier.accumulation + supply / 2)
        moved = Ensemble(midyear, self.front, self.failed).solved(1)
        moved = moved.changed(accumulation=glacier.accumulation + supply)
        return moved if front in (None, self.front) else Ensemble(moved.glacier, int(front or 0), moved.failed).solved()

    def visible(self) -> np.ndarray:
        """(member, quantity, node) surface and speed; NaN for failed members."""
        seen = np.stack([self.glacier.surface_of(self.glacier.thickness), self.glacier.velocity], axis=1)
        return np.where(self.failed[:, None, None], np.float32(np.nan), seen.astype(np.float32))


def with_weakening(glacier: Glacier, height: np.ndarray | float) -> Glacier:
    """The same basal stress, from a friction that halves at this height above flotation (m).

    Ice that is already lower has no more than its own height to lose, so its friction halves at that.
    """
    above = above_flotation(glacier)
    halving = np.where(above > 0, np.minimum(height, above), height)
    reach = np.where(above > 0, above, height) + HEIGHT_FLOOR  # afloat, as if the ice had come to rest at that height
    friction = glacier.friction * (reach + halving) / (reach + glacier.weakening_height)
    return glacier.replace(friction=friction.astype(np.float32), weakening_height=halving.astype(np.float32))


def weakened(state: State, height: float, sliding: str) -> State:
    """The draws under a sliding law, with friction that halves at a `height` (m) and melt that fades with the cavity.

    Both are gradual, so that no run turns on one node coming afloat. The stress, and so the speed, stays as it is.
    """
    return state._replace(glacier=under_law(with_weakening(state.glacier, height).replace(cavity=CAVITY), sliding))


def _wound_back(mean: Glacier, scenario: Scenario, front: int, surface_years: float, speed_years: float) -> Ensemble:
    """`weakened` draws of the mean state, so many years before their surface and speed, each thinning at its rate."""
    glacier = under_trends(with_weakening(mean, scenario.weakening_height), scenario.at(speed_years / 2))
    start = Ensemble(glacier.after(-speed_years), front, np.zeros(len(scenario.rate), bool))
    # Only grounded ice is wound back: a shelf that was thicker then may not be made to touch the bed.
    start = start.thickened(-surface_years * scenario.rate * mean.is_grounded(mean.thickness)).solved()
    return Ensemble(at_rate(start.glacier, scenario.rate), start.front, start.failed)


def first_year(mean: Glacier, scenario: Scenario, survey: Survey) -> Ensemble:
    return _wound_back(mean, scenario, int(survey.fronts[0]), survey.epoch(SURFACE), survey.epoch(SPEED))


def run_record(mean: Glacier, scenario: Scenario, survey: Survey) -> tuple[np.ndarray, Ensemble]:
    """(member, quantity, year, node) values through the observed years, and the last year's ensemble.

    It has no help from the observations but the front's position.
    """
    if not np.isfinite(survey.observations[:, :-1]).any():  # a snapshot is its own last year
        ensemble = _wound_back(mean, scenario, int(survey.fronts[-1]), 0, 0)
        return np.stack([ensemble.visible()] * len(survey.years), axis=2), ensemble
    ensemble = first_year(mean, scenario, survey)
    seen = [ensemble.visible()]
    for year, front in enumerate(survey.fronts[1:]):
        ensemble = ensemble.next_year(scenario.at(year + 0.5), front)
        seen.append(ensemble.visible())
    return np.stack(seen, axis=2), ensemble


def with_ensemble(result: xr.Dataset, ensemble: Ensemble, forcing: Forcing, walk: TrendWalk) -> xr.Dataset:
    """The result with variables `model_*`, by `node` up to the front, from which a projection starts with no shock."""
    front = ensemble.front
    return with_glacier(result, under_trends(ensemble.glacier, forcing).first(front)).assign(
        model_supply_trend=(("member", "node"), forcing.supply_trend[:, :front]),
        model_failed=("member", ensemble.failed),
        model_friction_modes=(("mode", "node"), walk.friction_modes[:, :front]),
    )


def is_forced(result: xr.Dataset) -> bool:
    """Whether a result is of the default calibration, which learns a forcing."""
    return "model_supply_trend" in result


def restored(result: xr.Dataset) -> tuple[Ensemble, Forcing, TrendWalk]:
    """What `with_ensemble` kept."""
    law = LAWS[result.attrs.get("sliding", "weertman")]._asdict()
    glacier = stored_glacier(result, **law, ice_density=ICE_DENSITY, water_density=WATER_DENSITY, cavity=CAVITY)
    if "revision" not in result.attrs:  # format 2 counted a bed above the sea as ice; keep the drag that it fitted
        then = glacier.replace(thickness=glacier.thickness + glacier.bed.clip(0) / glacier.density_ratio)
        factor = effective_friction(then.replace(friction=1.0)) / effective_friction(glacier.replace(friction=1.0))
        glacier = glacier.replace(friction=(glacier.friction * factor).astype(np.float32))
    ensemble = Ensemble(glacier, len(glacier.distance), result.model_failed.values.astype(bool))
    forcing = Forcing(*(np.atleast_2d(as_field(result[f"model_{name}"])) for name in Forcing._fields))
    return ensemble, forcing, TrendWalk(result.model_friction_modes.values)
