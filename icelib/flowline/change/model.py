"""Run draws of a glacier's state through the years, each under its own forcing."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from icelib.flowline import balance
from icelib.flowline.change.forcing import PRIOR, Forcing, Scenario
from icelib.flowline.change.record import Record
from icelib.flowline.state import State
from icelib.problem.model import continued
from icelib.problem.observations import SPEED, SURFACE
from icelib.ssa import Glacier
from icelib.ssa.kernel import MINIMUM_THICKNESS
from icelib.ssa.solver import Numerics, integrate

NUMERICS = Numerics(time_step=1 / 12, tolerance=3e-4)  # the solver shortens the step wherever stability needs it
CAVITY = 75.0  # m of water under the ice at which melt is full, as in the MISMIP+ experiments


def height_above_flotation(glacier: Glacier) -> np.ndarray:
    return np.maximum(glacier.thickness + glacier.bed / glacier.density_ratio, 0)


def effective_friction(glacier: Glacier) -> np.ndarray:
    """The friction that acts, once weakened toward flotation."""
    height = height_above_flotation(glacier)
    return glacier.friction * np.where(height > 0, height / np.maximum(height + glacier.weakening_height, 1e-9), 1)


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
            inflow_speedup=-3 * forcing.friction_trend[:, :1],  # the ice inland is forced as the first node is
            accumulation=glacier.accumulation + supply / 2,
        ).solved(1)
        moved = moved.changed(accumulation=glacier.accumulation + supply)
        return moved if front in (None, self.front) else Ensemble(moved.glacier, int(front or 0), moved.failed).solved()

    def visible(self) -> np.ndarray:
        """(member, quantity, node) surface and speed; NaN for failed members."""
        seen = np.stack([self.glacier.surface_of(self.glacier.thickness), self.glacier.velocity], axis=1)
        return np.where(self.failed[:, None, None], np.float32(np.nan), seen.astype(np.float32))


def weakened(state: State) -> Glacier:
    """The state's draws with friction that weakens toward flotation, and melt that fades with the cavity.

    Both are gradual, so that no run turns on one node coming afloat. The friction is fitted to the speed again.
    """
    glacier, height = state.glacier, PRIOR.weakening_height[0]
    unweakened = glacier.friction * (1 + height / np.maximum(height_above_flotation(glacier), height))
    glacier = glacier.replace(friction=unweakened.astype(np.float32), weakening_height=height, cavity=CAVITY)
    return balance.at_speed(glacier, state.section.last, state.section.speed)[0]


def first_year(state: Glacier, scenario: Scenario, record: Record) -> Ensemble:
    """Wind `weakened` draws of the mean state back to the first year, and set each thinning at its own rate."""
    height = height_above_flotation(state)
    unweakened = state.friction * (height + scenario.weakening_height) / (height + state.weakening_height)
    forcing = scenario.at(record.epoch(SPEED) / 2)
    glacier = state.replace(
        friction=unweakened.astype(np.float32),
        weakening_height=scenario.weakening_height,
        friction_trend=forcing.friction_trend,
        buttressing_trend=forcing.buttressing_trend,
        inflow_speedup=-3 * forcing.friction_trend[:, :1],
        inflow_trend=scenario.rate[:, :1],
    ).after(-record.epoch(SPEED))
    start = Ensemble(glacier, int(record.fronts[0]), np.zeros(len(scenario.rate), bool))
    # Only grounded ice is wound back: a shelf that was thicker then may not be made to touch the bed.
    start = start.thickened(-record.epoch(SURFACE) * scenario.rate * state.is_grounded(state.thickness)).solved()
    return Ensemble(balance.at_rate(start.glacier, scenario.rate), start.front, start.failed)


class Run(NamedTuple):
    visible: np.ndarray  # (member, quantity, year, node)
    last: Ensemble


def run(start: Ensemble, scenario: Scenario, record: Record) -> Run:
    """Through the observed years, with no help from the observations but the front's position."""
    ensemble, seen = start, [start.visible()]
    for year, front in enumerate(record.fronts[1:]):
        ensemble = ensemble.next_year(scenario.at(year + 0.5), front)
        seen.append(ensemble.visible())
    return Run(np.stack(seen, axis=2), ensemble)
