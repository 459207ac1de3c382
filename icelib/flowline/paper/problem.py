"""A flowline's survey as a problem, as the paper poses it or with some of its mismatch to real glaciers mended."""

from dataclasses import dataclass

import numpy as np

from icelib.flowline.paper import priors
from icelib.flowline.paper.bed_prior import bed_prior
from icelib.flowline.series import filled, mean_of_known
from icelib.flowline.survey import Survey
from icelib.io.units import ICE_DENSITY, WATER_DENSITY
from icelib.problem.model import Problem, Shelf
from icelib.problem.observations import SPEED, SURFACE, Noise, Observer
from icelib.problem.priors import FrictionPrior, GaussianPrior
from icelib.ssa import Glacier

ERROR_LENGTH = 5e3  # m; the paper's correlation length of observation errors
SURFACE_ERROR = 0.5  # m; the paper's
STATED_SPREADS = 3  # the paper takes a speed's stated error as so many standard deviations
GUESSED_SPEED_ERROR = (5.0, 0.02)  # m/yr, plus this share of the speed: typical of annual mosaics
LEAST_SURFACE_ERROR, LEAST_SPEED_ERROR = 0.02, 0.1  # m and m/yr; they keep the filter's matrices regular
WARM_UP = 5  # years; the paper's


@dataclass(frozen=True)
class Approach:
    """Which changes to the paper's calibration are made. They are settings of it, and each path adds one."""

    flow_band: bool = False  # infer the width in mass continuity
    force_balance: bool = False  # centre the friction prior on the driving stress
    surface_relief: bool = False  # let the surface's relief inform the bed prior


PATHS = {
    "paper": Approach(),
    "flow_band": Approach(flow_band=True),
    "force_balance": Approach(flow_band=True, force_balance=True),
    "surface_relief": Approach(flow_band=True, force_balance=True, surface_relief=True),
    "balanced": Approach(flow_band=True, force_balance=True),  # the default path takes only its prior from here
}


def _stated_error(survey: Survey, quantity: int) -> np.ndarray | None:
    column = survey.columns.get(("surface_error", "speed_error")[quantity])
    return None if column is None else filled(column)


def _noises(survey: Survey) -> tuple[Noise, ...]:
    """The paper's errors: the stated ones, or else its own for the surface and the scatter of the speed."""
    surface, speed = _stated_error(survey, SURFACE), _stated_error(survey, SPEED)
    if speed is not None:
        speed = np.maximum(speed / STATED_SPREADS, LEAST_SPEED_ERROR)
    elif (speed := survey.scatter(SPEED)) is None:
        speed = GUESSED_SPEED_ERROR[0] + GUESSED_SPEED_ERROR[1] * survey.speed
    return (
        Noise(SURFACE, SURFACE_ERROR if surface is None else np.maximum(surface, LEAST_SURFACE_ERROR), ERROR_LENGTH),
        Noise(SPEED, np.maximum(speed, LEAST_SPEED_ERROR), ERROR_LENGTH),
    )


def _glacier(survey: Survey, bed: np.ndarray, stiffness: float, channel_width: float) -> Glacier:
    missing = np.full(len(survey.distance), np.nan)
    melt = survey.columns.get("basal_melt", missing)
    usual = float(np.nan_to_num(mean_of_known(melt[survey.last_grounded :])))
    return Glacier(
        distance=survey.distance,
        bed=bed,
        thickness=np.maximum(survey.surface - bed, 1.0),
        velocity=survey.speed,
        stiffness=stiffness,
        accumulation=filled(survey.columns.get("accumulation", missing)),
        basal_melt=usual,
        channel_width=channel_width,
        inflow_speed=float(survey.speed[0]),
        inflow_trend=float(survey.surface_rate[0]),
        ice_density=ICE_DENSITY,
        water_density=WATER_DENSITY,
    )


def flowline_problem(
    survey: Survey, approach: Approach, centres: int, *, stiffness: float = 0.6, channel_width: float = np.inf
) -> Problem:
    """The prior, simulator and observation model for a survey. Lengths are in m, stiffness in MPa yr^(1/3)."""
    centres = min(centres, len(survey.distance) // 3)
    bed, kriged = bed_prior(survey, centres, approach.surface_relief)
    glacier = _glacier(survey, bed.mean, stiffness, channel_width)
    friction_prior: GaussianPrior | FrictionPrior
    if approach.force_balance:
        friction, friction_prior = priors.balanced_friction_prior(survey, bed)
    else:
        friction = priors.friction_basis(survey, centres)
        friction_prior = FrictionPrior(friction)
    bases, parts = [bed, friction], [kriged, friction_prior]
    if approach.flow_band:
        width, width_prior = priors.width_prior(survey, bed, glacier.accumulation)
        bases, parts = [*bases, width], [*parts, width_prior]
    mask = np.isfinite(survey.observations)
    return Problem(
        glacier=glacier,
        years=survey.years,
        bases=tuple(bases),
        priors=tuple(parts),
        observer=Observer(survey.distance, mask, _noises(survey)),
        surface=filled(survey.observations[SURFACE, np.argmax(mask[SURFACE].any(axis=1))]),
        shelf=Shelf(survey.last_grounded),
        warm_up=WARM_UP,
    )
