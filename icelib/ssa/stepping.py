"""A run's history, and how one is pieced together year by year for a forcing or a simulator of the user's own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from icelib.ssa import kernel
from icelib.ssa.glacier import Glacier
from icelib.support.fingerprints import name_of_function
from icelib.support.variables import nan_where_masked

NO_ICE = 1e-3  # m; stands for a thickness of zero, which a user's simulator may give and a `Glacier` cannot hold


class ThicknessNoise(NamedTuple):
    """Added before each output after the first: pattern × min(fraction × thickness, limit)."""

    pattern: np.ndarray  # (member, output - 1, node)
    fraction: float
    limit: float

    def of_year(self, index: int) -> "ThicknessNoise":
        return self._replace(pattern=self.pattern[:, index : index + 1])


class History(NamedTuple):
    """Arrays by (member, output, node). A failed member is NaN throughout."""

    thickness: np.ndarray
    velocity: np.ndarray
    budget: np.ndarray  # (member, output, 3) ice gained since the last output, m²; indexed as in the kernel
    report: np.ndarray  # (member, 3), indexed as in the kernel

    @property
    def failed(self) -> np.ndarray:
        return self.report[:, kernel.STATUS] > 0


def continued(glacier: Glacier, history: History) -> Glacier:
    """The glacier at the end of a run. Failed members keep their start, so callers must track them."""
    thickness = history.thickness[:, -1].copy()
    velocity = history.velocity[:, -1].copy()
    failed = history.failed
    for end, start in ((thickness, glacier.thickness), (velocity, glacier.velocity)):
        end[failed] = np.broadcast_to(start, end.shape)[failed]
    thickness[thickness == 0] = NO_ICE
    return glacier.replace(thickness=thickness, velocity=velocity)


# Of the year, from 0, and the first glacier under its present thickness.
ForcingFunction = Callable[[int, Glacier], Glacier]
Simulator = Callable[[Glacier, int], tuple[Any, Any]]  # of an ensemble and the years; gives the thickness and the speed
Step = Callable[[Glacier, int], History]  # runs a glacier through one year, given how many went before in this call

# Each year's surface is worked out from the first glacier, so a forcing must leave these alone.
UNFORCED = ("distance", "bed", "sea_level", "ice_density", "water_density")


def forced(forcing: ForcingFunction | None, year: int, glacier: Glacier) -> Glacier:
    """The glacier that the forcing makes of this one for a year."""
    if forcing is None:
        return glacier
    name = name_of_function(forcing)
    changed = forcing(year, glacier.copy())
    if not isinstance(changed, Glacier):
        raise ValueError(
            f"The forcing {name} returned a {type(changed).__name__}; it must return a glacier, as in "
            "glacier.replace(basal_melt=...)."
        )
    for field in UNFORCED:
        if not np.array_equal(getattr(changed, field), getattr(glacier, field)):
            raise ValueError(f"The forcing {name} changes the {field}, which cannot change within a run.")
    if (changed.members or 1) != (glacier.members or 1):
        raise ValueError(f"The forcing {name} made {changed.members or 1} members of {glacier.members or 1}.")
    if (changed.thickness != glacier.thickness).any():
        of_thicker_ice = forcing(year, glacier.copy().replace(thickness=2 * glacier.thickness))
        if np.array_equal(of_thicker_ice.thickness, changed.thickness):
            raise ValueError(
                f"In year {year} the forcing {name} returned a thickness of its own, which would undo the run so far. "
                "Change the glacier that it is given, as in glacier.replace(accumulation=...)."
            )
    return changed.replace()  # which checks any field that was changed in place


def year_by_year(
    step: Step, glacier: Glacier, years: int, forcing: ForcingFunction | None, first_year: int = 0, save_every: int = 1
) -> History:
    """The history of one or more years that each start from the forcing of `glacier`, so that changes do not add up."""
    shape = (glacier.members or 1, years // save_every + 1, len(glacier.distance))
    now = glacier
    for elapsed in range(years):
        year = step(forced(forcing, first_year + elapsed, now), elapsed)
        if elapsed == 0:
            thickness, velocity = (np.repeat(values[:, :1], shape[1], axis=1) for values in year[:2])
            history = History(thickness, velocity, np.zeros((*shape[:2], 3)), year.report.copy())
        output = elapsed // save_every + 1
        history.thickness[:, output], history.velocity[:, output] = year.thickness[:, 1], year.velocity[:, 1]
        history.budget[:, output] += year.budget[:, 1]
        np.fmax(history.report, year.report, out=history.report)

        now = continued(now, year)
        if glacier.members is None:
            now = now.replace(thickness=now.thickness[0], velocity=now.velocity[0])
        if glacier.is_forced:
            now = now.after(1)
    for values in history[:3]:
        values[history.failed] = np.nan
    return history


def run_simulator(simulator: Simulator, glacier: Glacier, years: int) -> History:
    """What a user's simulator gives, checked. A member with a missing value or a negative thickness has failed."""
    members = glacier.members or 1
    nodes = len(glacier.distance)
    starts = {name: np.broadcast_to(getattr(glacier, name), (members, nodes)) for name in ("thickness", "velocity")}
    ensemble = glacier.copy().replace(**{name: np.array(start, float) for name, start in starts.items()})
    returned = simulator(ensemble, years)
    shape = (members, years + 1, nodes)
    found = [np.shape(part) for part in returned] if isinstance(returned, tuple | list) else type(returned).__name__
    if found != [shape, shape]:
        raise ValueError(
            f"The simulator {name_of_function(simulator)} returned {found}; it must return the thickness and the "
            f"speed, each of shape {shape}, by (member, years + 1, node)."
        )
    thickness, velocity = (np.array(nan_where_masked(part), float) for part in returned)
    failed = ~((thickness >= 0) & np.isfinite(thickness + velocity)).all(axis=(1, 2))
    thickness[failed] = velocity[failed] = np.nan
    report = np.zeros((members, 3))
    report[failed, kernel.STATUS] = kernel.RUNAWAY
    return History(thickness, velocity, np.zeros((*shape[:2], 3)), report)


def simulator_year(simulator: Simulator, glacier: Glacier, noise: ThicknessNoise | None) -> History:
    """One year of a user's simulator. As in the kernel, any noise comes at its end, and the speed then follows it."""
    year = run_simulator(simulator, glacier, 1)
    if noise is None:
        return year
    end = continued(glacier.after(1) if glacier.is_forced else glacier, year)
    spread = np.minimum(noise.fraction * end.thickness, noise.limit)
    disturbed = np.maximum(end.thickness + spread * noise.pattern[:, 0], kernel.MINIMUM_THICKNESS)
    settled = run_simulator(simulator, end.replace(thickness=disturbed), 0)
    year.thickness[:, 1], year.velocity[:, 1] = settled.thickness[:, 0], settled.velocity[:, 0]
    return year._replace(report=np.maximum(year.report, settled.report))
