"""A flowline's survey as a problem, the paper's way or with the mismatch to real glaciers mended."""

from dataclasses import dataclass

import numpy as np

from icelib.flowline import priors
from icelib.flowline.bed_prior import bed_prior
from icelib.flowline.series import filled, mean_of_known
from icelib.flowline.survey import Survey
from icelib.io.units import ICE_DENSITY, WATER_DENSITY
from icelib.problem.model import Problem, ProcessNoise, Shelf
from icelib.problem.observations import SPEED, SURFACE, Noise, Observer
from icelib.problem.priors import FrictionPrior, GaussianPrior
from icelib.ssa import Glacier

ERROR_LENGTH = 5e3  # m; the paper's correlation length of observation errors


@dataclass(frozen=True)
class Approach:
    """Which changes to the paper's calibration are made. Each path in `PATHS` adds one."""

    flow_band: bool = False  # infer the width in mass continuity
    force_balance: bool = False  # centre the friction prior on the driving stress
    surface_relief: bool = False  # let the surface's relief inform the bed prior
    second_round: bool = False  # simulate near a first fit, with no warm-up, and forecast from the filter


PATHS = {
    "paper": Approach(),
    "flow_band": Approach(True),
    "force_balance": Approach(True, True),
    "surface_relief": Approach(True, True, True),
    "balanced": Approach(True, True, True, True),
}


def _stated_error(survey: Survey, quantity: int) -> np.ndarray | None:
    column = survey.columns.get(("surface_error", "speed_error")[quantity])
    return None if column is None else filled(column)


def yearly_error(survey: Survey, quantity: int) -> np.ndarray:
    """The error of one year's observation: its scatter about the trend, or else the stated error, or else a guess."""
    guess = np.full(len(survey.distance), 0.5) if quantity == SURFACE else 5 + 0.02 * survey.speed
    choices = (survey.scatter(quantity), _stated_error(survey, quantity), guess)
    floor = 0.02 if quantity == SURFACE else 0.002 * survey.speed
    return np.maximum(next(choice for choice in choices if choice is not None), floor)


def _paper_noises(survey: Survey) -> tuple[Noise, ...]:
    surface, speed = _stated_error(survey, SURFACE), _stated_error(survey, SPEED)
    return (
        Noise(SURFACE, 0.5 if surface is None else np.maximum(surface, 0.02), ERROR_LENGTH),
        Noise(SPEED, yearly_error(survey, SPEED) if speed is None else np.maximum(speed / 3, 0.1), ERROR_LENGTH),
    )


def _balanced_noises(survey: Survey) -> tuple[Noise, ...]:
    """Errors of observation, and lasting ones that stand for the physics a flowline lacks."""
    scale, speed = survey.scale, survey.speed
    elapsed = (survey.years - survey.years.mean()).astype(np.float32)
    always = np.ones_like(elapsed)
    surface_error, speed_error = yearly_error(survey, SURFACE), yearly_error(survey, SPEED)
    # The shelf is unobserved, and it sets the stress for a few ice thicknesses inland.
    doubt = 1 + 2 * np.exp(-np.abs(survey.distance - survey.distance[survey.last_grounded]) / (3 * scale))
    drift = doubt * (0.3 + 0.001 * speed)  # m/yr: 0.1 % of the flux, lost or gained over one ice thickness
    return (
        Noise(SURFACE, 0.7 * surface_error, scale),
        Noise(SURFACE, 0.7 * surface_error, 20 * scale),
        Noise(SURFACE, drift, scale, elapsed),
        Noise(SURFACE, 2 + 5 * drift, scale, always),
        Noise(SPEED, 0.7 * speed_error, scale / 2),
        Noise(SPEED, 0.7 * speed_error, 20 * scale),
        Noise(SPEED, 0.02 * doubt * speed, scale, always),
        Noise(SPEED, 0.005 * speed, 20 * scale, elapsed),
    )


def _glacier(survey: Survey, bed: np.ndarray, stiffness: float, channel_width: float, constant_melt: bool) -> Glacier:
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
        basal_melt=usual if constant_melt else np.where(np.isfinite(melt), melt, usual),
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
    glacier = _glacier(survey, bed.mean, stiffness, channel_width, constant_melt=not approach.second_round)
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
    problem = Problem(
        glacier=glacier,
        years=survey.years,
        bases=tuple(bases),
        priors=tuple(parts),
        observer=Observer(survey.distance, mask, _balanced_noises(survey)),
        surface=survey.surface,
        shelf=Shelf(survey.last_grounded, afloat=approach.second_round),
    )
    if approach.second_round:
        return problem
    first = filled(survey.observations[SURFACE, np.argmax(mask[SURFACE].any(axis=1))])
    return problem.replace(observer=Observer(survey.distance, mask, _paper_noises(survey)), surface=first, warm_up=5)


def filtering_problem(problem: Problem, survey: Survey, approach: Approach) -> Problem:
    """The problem with the process noise that stage two and its forecasts need."""
    if not approach.second_round:
        return problem.replace(process_noise=ProcessNoise())
    # The speed has fixed the friction and says nothing of decimetres of thickness, so only the surface is filtered.
    error, mask = yearly_error(survey, SURFACE), problem.observer.mask.copy()
    mask[SPEED] = False
    return problem.replace(
        process_noise=ProcessNoise(1.0, 1.0, 5 * survey.scale, error),
        observer=Observer(survey.distance, mask, (Noise(SURFACE, 0.5 * error, survey.scale),)),
    )
