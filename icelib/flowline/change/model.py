"""Run draws of a glacier's state through the years, each under its own forcing."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from icelib.flowline import balance
from icelib.flowline.change.forcing import Forcing, Scenario, TrendWalk
from icelib.flowline.change.sliding import LAWS, above_flotation, effective_friction, inflow_speedup, under_law
from icelib.flowline.observations import Survey
from icelib.flowline.state import State, balanced
from icelib.problem.observations import SPEED, SURFACE
from icelib.ssa import Glacier
from icelib.ssa.history import continued
from icelib.ssa.kernel import HEIGHT_FLOOR, MINIMUM_THICKNESS
from icelib.ssa.solver import Numerics, integrate
from icelib.support.constants import ICE_DENSITY, WATER_DENSITY

NUMERICS = Numerics(time_step=1 / 12, tolerance=3e-4)  # the solver shortens the step wherever stability needs it
CAVITY = 75.0  # m of water under the ice at which melt is full, as in the MISMIP+ experiments
STORED_PROFILES = ("bed", "friction", "thickness", "velocity", "width", "accumulation", "basal_melt", "channel_width")
STORED_NUMBERS = ("stiffness", "buttressing", "weakening_height", "inflow_speed", "inflow_trend")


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
        inland, beyond = continued(inland, history), [(0, 0), (0, len(self.glacier.distance) - self.front)]
        glacier = self.glacier.after(years) if years else self.glacier
        fields = {name: np.pad(getattr(inland, name), beyond, mode="edge") for name in ("thickness", "velocity")}
        return Ensemble(glacier.replace(**fields), self.front, self.failed | history.failed)

    def changed(self, **fields: np.ndarray) -> "Ensemble":
        return Ensemble(self.glacier.replace(**fields), self.front, self.failed)

    def thickened(self, change: np.ndarray) -> "Ensemble":
        return self.changed(thickness=np.maximum(self.glacier.thickness + change, MINIMUM_THICKNESS).astype(np.float32))

    def next_year(self, forcing: Forcing, front: int | None = None) -> "Ensemble":
        """A year on. The front then moves to its observed place, if that is given."""
        glacier, supply = self.glacier, forcing.supply_trend
        moved = self.changed(
            friction_trend=forcing.friction_trend,
            buttressing_trend=forcing.buttressing_trend,
            inflow_speedup=inflow_speedup(glacier, forcing.friction_trend),
            accumulation=glacier.accumulation + supply / 2,
        ).solved(1)
        moved = moved.changed(accumulation=glacier.accumulation + supply)
        return moved if front in (None, self.front) else Ensemble(moved.glacier, int(front or 0), moved.failed).solved()

    def visible(self) -> np.ndarray:
        """(member, quantity, node) surface and speed; NaN for failed members."""
        seen = np.stack([self.glacier.surface_of(self.glacier.thickness), self.glacier.velocity], axis=1)
        return np.where(self.failed[:, None, None], np.float32(np.nan), seen.astype(np.float32))


def weakened(state: State, survey: Survey, height: float, sliding: str) -> State:
    """The draws under a sliding law, with friction that halves at a `height` (m) and melt that fades with the cavity.

    Both are gradual, so that no run turns on one node coming afloat. The friction is fitted to the speed again.
    """
    glacier = state.glacier
    unweakened = glacier.friction * (1 + height / np.maximum(above_flotation(glacier), height or 1))
    glacier = glacier.replace(friction=unweakened.astype(np.float32), weakening_height=height, cavity=CAVITY)
    state = balanced(state._replace(glacier=glacier), survey)
    return state._replace(glacier=under_law(state.glacier, sliding))


def first_year(mean: Glacier, scenario: Scenario, survey: Survey) -> Ensemble:
    """Wind `weakened` draws of the mean state back to the first year, and set each thinning at its own rate."""
    height = above_flotation(mean) + HEIGHT_FLOOR
    unweakened = mean.friction * (height + scenario.weakening_height) / (height + mean.weakening_height)
    forcing = scenario.at(survey.epoch(SPEED) / 2)
    glacier = mean.replace(
        friction=unweakened.astype(np.float32),
        weakening_height=scenario.weakening_height,
        friction_trend=forcing.friction_trend,
        buttressing_trend=forcing.buttressing_trend,
        inflow_speedup=inflow_speedup(mean, forcing.friction_trend),
        inflow_trend=scenario.rate[:, :1],
    ).after(-survey.epoch(SPEED))
    start = Ensemble(glacier, int(survey.fronts[0]), np.zeros(len(scenario.rate), bool))
    # Only grounded ice is wound back: a shelf that was thicker then may not be made to touch the bed.
    start = start.thickened(-survey.epoch(SURFACE) * scenario.rate * mean.is_grounded(mean.thickness)).solved()
    return Ensemble(balance.at_rate(start.glacier, scenario.rate), start.front, start.failed)


def run_record(mean: Glacier, scenario: Scenario, survey: Survey) -> tuple[np.ndarray, Ensemble]:
    """(member, quantity, year, node) values through the observed years, and the last year's ensemble.

    It has no help from the observations but the front's position.
    """
    ensemble = first_year(mean, scenario, survey)
    seen = [ensemble.visible()]
    for year, front in enumerate(survey.fronts[1:]):
        ensemble = ensemble.next_year(scenario.at(year + 0.5), front)
        seen.append(ensemble.visible())
    return np.stack(seen, axis=2), ensemble


def stored(ensemble: Ensemble, forcing: Forcing, walk: TrendWalk) -> dict[str, Any]:
    """Variables named `model_*`, by `node` up to the front, from which a projection starts without a shock."""
    glacier, front = ensemble.glacier, ensemble.front
    fields = {name: getattr(glacier, name) for name in (*STORED_PROFILES, *STORED_NUMBERS)} | forcing._asdict()
    variables: dict[str, Any] = {
        "model_distance": ("node", glacier.distance[:front]),
        "model_failed": ("member", ensemble.failed),
        "model_friction_modes": (("mode", "node"), walk.friction_modes[:, :front]),
    }
    for name, values in fields.items():
        values = np.broadcast_to(values, glacier.thickness.shape).astype(np.float32)
        single = name in (*STORED_NUMBERS, "buttressing_trend")
        variables[f"model_{name}"] = ("member", values[:, 0]) if single else (("member", "node"), values[:, :front])
    return variables


def restored(result: xr.Dataset) -> tuple[Ensemble, Forcing, TrendWalk]:
    """What `stored` kept."""

    def field(name: str) -> np.ndarray:
        return result[f"model_{name}"].values.reshape(result.sizes["member"], -1)

    fields: dict[str, Any] = {name: field(name) for name in (*STORED_PROFILES, *STORED_NUMBERS)}
    fields |= LAWS[result.attrs.get("sliding", "weertman")]._asdict()
    glacier = Glacier(
        result.model_distance.values, **fields, ice_density=ICE_DENSITY, water_density=WATER_DENSITY, cavity=CAVITY
    )
    if "revision" not in result.attrs:  # format 2 counted a bed above the sea as ice; keep the drag that it fitted
        then = glacier.replace(thickness=glacier.thickness + glacier.bed.clip(0) / glacier.density_ratio)
        factor = effective_friction(then.replace(friction=1.0)) / effective_friction(glacier.replace(friction=1.0))
        glacier = glacier.replace(friction=(glacier.friction * factor).astype(np.float32))
    ensemble = Ensemble(glacier, len(glacier.distance), result.model_failed.values.astype(bool))
    return ensemble, Forcing(*map(field, Forcing._fields)), TrendWalk(result.model_friction_modes.values)
