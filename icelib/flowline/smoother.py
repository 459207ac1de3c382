"""A second opinion on the bed and the friction that owes nothing to a network: an ensemble smoother on the speed."""

from typing import NamedTuple

import numpy as np

from icelib.filters import Localisation, analyse
from icelib.flowline import balance
from icelib.flowline.series import filled, smoothed
from icelib.flowline.state import Section
from icelib.io.units import DENSITY_RATIO, ICE_DENSITY, ICE_WEIGHT, WATER_DENSITY
from icelib.problem.priors import condition_bed, fit_covariance, matern
from icelib.ssa import Glacier
from icelib.ssa.solver import Numerics, integrate

PASSES = 8  # each with the error's variance multiplied by as much, so that the data count once
SPEED_ERROR = 0.05  # relative, at each node: the mosaic's error and the flowline model's together
FRICTION_SPREAD = 0.6  # of the prior's logarithm, at each of two lengths:
FRICTION_LENGTHS = (5.0, 30.0)  # nodes, or about 2 and 12 ice thicknesses
LEAST_STRESS = 0.2  # share of the median driving stress, under which the prior's centre does not go
HALF_WIDTH = 20.0  # nodes, of the localisation
THINNEST = 0.1  # share of the mean thickness


class SecondOpinion(NamedTuple):
    """(member, node) draws: the bed to the end of the table, and the friction on grounded ice. Failed ones are NaN."""

    bed: np.ndarray
    friction: np.ndarray


def _draws(covariance: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return rng.standard_normal((count, len(values))) @ (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _prior(section: Section, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Kriged beds, and logarithms of friction about the value that would hold the driving stress."""
    distance, picks, grounded = section.distance, section.survey.picks, slice(section.last + 1)
    mean, covariance = condition_bed(distance, picks, fit_covariance(picks, distance[-1] - distance[0]))
    surface, nodes = section.smooth_surface, np.arange(section.last + 1.0)
    driving = -ICE_WEIGHT * (surface - mean[grounded]) * np.gradient(surface, distance[grounded])
    driving = smoothed(driving, FRICTION_LENGTHS[0], sloping=False)
    driving = np.maximum(driving, LEAST_STRESS * np.median(np.abs(driving)))
    centre = np.log(driving / np.cbrt(filled(section.speed)[grounded]))
    correlation = np.sum([matern(nodes, length) for length in FRICTION_LENGTHS], axis=0)
    return mean + _draws(covariance, count, rng), centre + FRICTION_SPREAD * _draws(correlation, count, rng)


def second_opinion(
    section: Section, stiffness: np.ndarray, channel_width: float, rng: np.random.Generator
) -> SecondOpinion:
    """Fit kriged beds and a wide prior on the friction to the mean speed, for members of this (member, 1) stiffness."""
    last, surface = section.last, section.smooth_surface
    bed, log_friction = _prior(section, len(stiffness), rng)
    speed, nodes = section.speed[: last + 1], np.arange(last + 1.0)
    floating = np.maximum(surface - 1, 0) / (1 - DENSITY_RATIO)
    for remaining in range(PASSES, -1, -1):
        thickness = np.minimum(surface - bed[:, : last + 1], floating).clip(THINNEST * section.survey.thickness)
        bed[:, : last + 1] = surface - thickness
        glacier = Glacier(
            distance=section.distance[: last + 1],
            bed=surface - thickness,
            thickness=thickness,
            friction=np.exp(log_friction.clip(-15, 3)),
            stiffness=stiffness,
            channel_width=channel_width,
            velocity=filled(speed),
            inflow_speed=filled(speed)[0],
            ice_density=ICE_DENSITY,
            water_density=WATER_DENSITY,
        )
        history = integrate(balance.buttressed(glacier, last, speed), 0, Numerics(tolerance=3e-3))
        if remaining:
            ratios = (history.velocity[:, 0].clip(0) + balance.SLOW) / (filled(speed) + balance.SLOW)
            updated = analyse(
                np.hstack([bed[:, : last + 1], log_friction]),
                np.nan_to_num(np.log(ratios)) / (SPEED_ERROR * np.sqrt(PASSES)),
                0 * speed,  # the gaps stay NaN
                rng,
                localisation=Localisation(np.tile(nodes, 2), nodes, HALF_WIDTH),
            )
            bed[:, : last + 1], log_friction = np.split(updated, 2, axis=1)
    return SecondOpinion(*(np.where(history.failed[:, None], np.nan, part) for part in (bed, glacier.friction)))


def friction_gap(friction: np.ndarray, other: np.ndarray) -> tuple[float, float]:
    """The RMS difference between two methods' mean log friction, and the RMS spread of the first one's."""
    logarithms = np.log(friction)
    gap = logarithms.mean(axis=0) - np.nanmean(np.log(other), axis=0)
    return float(np.sqrt(np.mean(gap**2))), float(np.sqrt(logarithms.var(axis=0).mean()))
