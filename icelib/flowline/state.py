"""The one glacier of a table. Every route gets its shelf, its melt, its buttressing and its start here."""

from typing import Any, NamedTuple

import numpy as np

from icelib.flowline import balance, shelf
from icelib.flowline.grounded import THINNEST_DRAW_SHARE, Grounded
from icelib.flowline.observations import Survey
from icelib.problem.observations import SPEED, SURFACE
from icelib.ssa import Glacier
from icelib.ssa.history import continued
from icelib.ssa.solver import Numerics, integrate
from icelib.ssa.spinup import at_rate
from icelib.support.constants import ICE_DENSITY, WATER_DENSITY
from icelib.support.profiles import filled, mean_of_known
from icelib.support.randomness import Stream, generator

MOST_MELT = 200.0  # m/yr, about the most seen under Pine Island; a tongue of a few nodes would ask for far more


class State(NamedTuple):
    """Draws at the survey's mean year."""

    glacier: Glacier
    bed: np.ndarray  # (member, node), to the end of the table
    suspect: np.ndarray  # places (m) of the picks that most draws ignore
    facts: dict[str, Any]  # what the checks need


def _geometry(survey: Survey, bed: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The thickness at the nodes with ice and the bed at all, from the bed under grounded ice."""
    last, ice, surface = survey.last_grounded, len(survey.distance), survey.surface[survey.grounded]
    thickness = surface - np.maximum(bed, survey.deepest_bed[survey.grounded])
    thickness = np.maximum(thickness, THINNEST_DRAW_SHARE * (surface - bed).mean(axis=0).clip(20))
    bed = shelf.bed_beyond(survey.whole_distance, surface - thickness, survey.picks, generator(seed, Stream.PRIOR, 0))
    if ice > last + 1:
        beyond, seaward = survey.distance[last:] - survey.distance[last], bed[:, last:ice]
        if np.isfinite(survey.means[SURFACE, survey.afloat]).mean() > 0.3:
            afloat, seaward = shelf.observed_shelf(beyond, survey.means[SURFACE, last:], thickness[:, -1:], seaward)
        else:
            loss = np.nan_to_num(survey.column("basal_melt") - filled(survey.column("accumulation")))
            melted = np.cumsum((loss / filled(survey.means[SPEED]))[last:]) * survey.spacing
            rng = generator(seed, Stream.PRIOR, 1)
            afloat, seaward = shelf.unseen_shelf(beyond, thickness[:, -1:], seaward, melted, rng)
        thickness, bed[:, last + 1 : ice] = np.hstack([thickness, afloat[:, 1:]]), seaward[:, 1:]
    if survey.line.attrs["beyond"] == "water":
        bed[:, ice:] = -np.abs(bed[:, ice:])
    return thickness, bed


def _melt(survey: Survey, flux: np.ndarray, accumulation: np.ndarray) -> np.ndarray:
    """The table's melt (m/yr), with its mean in the gaps; with none, the mean melt that would keep the shelf steady."""
    melt, afloat = survey.column("basal_melt"), slice(survey.last_grounded, None)
    usual = mean_of_known(melt[afloat])
    if np.isnan(usual) and len(flux[afloat]) > 1:
        width = filled(survey.column("width"), 1.0)
        spreading = np.gradient((width * flux)[afloat], survey.spacing) / width[afloat]
        usual = np.clip(np.mean(accumulation[afloat] - spreading), 0.0, MOST_MELT)
    return np.where(np.isfinite(melt), melt, np.nan_to_num(usual))


def whole_glacier(survey: Survey, drawn: Grounded, seed: int, channel_width: float = np.inf) -> State:
    """Draws of the grounded ice on the survey's grid, with any shelf and its melt. Nothing holds them back yet."""
    drawn, speed = drawn.at(survey.distance[survey.grounded]), filled(survey.means[SPEED])
    thickness, bed = _geometry(survey, drawn.bed, seed)
    ice, accumulation = len(survey.distance), filled(survey.column("accumulation"))
    glacier = Glacier(
        distance=survey.distance,
        bed=bed[:, :ice].astype(np.float32),
        thickness=thickness.astype(np.float32),
        friction=np.pad(drawn.friction, [(0, 0), (0, ice - len(drawn.distance))], mode="edge"),
        stiffness=drawn.stiffness,
        accumulation=accumulation,
        basal_melt=_melt(survey, speed * thickness.mean(axis=0), accumulation),
        channel_width=channel_width,
        velocity=speed,
        inflow_speed=float(speed[0]),
        ice_density=ICE_DENSITY,
        water_density=WATER_DENSITY,
    )
    return State(glacier, bed, drawn.suspect, drawn.facts | {"failed_balance": 0})


def held_back(state: State, survey: Survey) -> State:
    """The draws with the buttressing that the observed stretching shows, and `balanced`."""
    glacier = balance.buttressed(state.glacier, survey.last_grounded, survey.means[SPEED])
    return balanced(state._replace(glacier=glacier), survey)


def balanced(state: State, survey: Survey) -> State:
    """The draws with their drag fitted to the observed speed, less those that fail."""
    speed, grounded = survey.means[SPEED], survey.grounded
    glacier, failed = balance.at_speed(state.glacier, survey.last_grounded, speed)
    if failed.all():
        raise RuntimeError("No draw's velocity could be solved; check the units of the surface, speed and bed.")
    sound = np.flatnonzero(~failed)
    ratios = (glacier.velocity[sound, grounded] + balance.NOISY_SPEED) / (speed[grounded] + balance.NOISY_SPEED)
    facts = {
        "speed_misfit": float(np.nanmedian(np.abs(ratios - 1))),
        "failed_balance": state.facts["failed_balance"] + int(failed.sum()),
        "stiffness": float(np.median(glacier.stiffness)),
    }
    return State(glacier.subset(sound), state.bed[sound], state.suspect, state.facts | facts)


def started(glacier: Glacier, dhdt: np.ndarray) -> Glacier:
    """The draws with the flow band in which they start to change at this rate (m/yr), and with no shock."""
    return at_rate(continued(glacier, integrate(glacier, 0, Numerics())), dhdt)
