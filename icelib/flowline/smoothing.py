"""A second opinion on the friction, with no network: the ensemble smoother, fitted to the mean speed."""

from typing import NamedTuple

import numpy as np

from icelib.filters import Tuning, run_smoother
from icelib.filters.enkf import DivergedError
from icelib.flowline.balance import NOISY_SPEED, buttressed
from icelib.flowline.observations import Survey
from icelib.problem import SPEED, Basis, GaussianPrior, Noise, Observer, Problem
from icelib.problem.priors import condition_bed, fit_covariance, matern
from icelib.ssa import Glacier
from icelib.ssa.solver import Numerics, integrate
from icelib.support.constants import ICE_DENSITY, ICE_WEIGHT, WATER_DENSITY
from icelib.support.profiles import filled, smoothed

PASSES = 8  # each with the error's variance multiplied by as much, so that the data count once
SPEED_ERROR = 0.05  # relative, at each node: the mosaic's error and the flowline model's together
SMOOTHER_FRICTION_SPREAD = 0.6  # of the prior's logarithm, at each of two lengths:
FRICTION_LENGTHS = (5.0, 30.0)  # nodes, or about 2 and 12 ice thicknesses
LEAST_STRESS = 0.2  # share of the median driving stress, under which the prior's centre does not go
SMOOTHER_HALF_WIDTH = 20.0  # nodes, of the localisation
THINNEST_KRIGED_SHARE = 0.1  # share of the mean thickness


class SmootherDraws(NamedTuple):
    """(member, node) draws: the bed to the end of the table, and the friction on grounded ice. Failed ones are NaN."""

    bed: np.ndarray
    friction: np.ndarray


def _root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _balancing_friction(survey: Survey, thickness: np.ndarray) -> np.ndarray:
    """The friction that would hold the driving stress, on grounded ice."""
    grounded = survey.grounded
    driving = -ICE_WEIGHT * thickness * np.gradient(survey.surface[grounded], survey.distance[grounded])
    driving = smoothed(driving, FRICTION_LENGTHS[0], sloping=False)
    driving = np.maximum(driving, LEAST_STRESS * np.median(np.abs(driving)))
    return driving / np.cbrt(filled(survey.means[SPEED])[grounded])


def smoother_draws(
    survey: Survey, stiffness: np.ndarray, channel_width: float, rng: np.random.Generator
) -> SmootherDraws:
    """Fit kriged beds and a wide prior on the friction to the mean speed, for members of this (member, 1) stiffness."""
    grounded, whole, members = survey.grounded, survey.whole_distance, len(stiffness)
    distance, surface, speed = survey.distance[grounded], survey.surface[grounded], survey.means[SPEED][grounded]
    kriged, covariance = condition_bed(whole, survey.picks, fit_covariance(survey.picks, whole[-1] - whole[0]))
    thinnest = THINNEST_KRIGED_SHARE * survey.thickness

    def with_limits(bed: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(bed, survey.deepest_bed[grounded]), surface - thinnest)

    def speed_of(glacier: Glacier, _: int) -> tuple[np.ndarray, np.ndarray]:
        bed = with_limits(glacier.bed)
        glacier = glacier.replace(bed=bed, thickness=surface - bed, stiffness=stiffness)
        history = integrate(buttressed(glacier, survey.last_grounded, speed), 0, Numerics(tolerance=3e-3))
        return history.thickness, history.velocity

    # Functions that reach only as far as the next node make each coefficient the value at its own.
    nodes, count = np.arange(len(distance), dtype=float), len(distance)
    friction = np.log(_balancing_friction(survey, surface - kriged[grounded]))
    correlation = np.sum([matern(nodes, length) for length in FRICTION_LENGTHS], axis=0)
    observed = np.array([[np.nan * speed], [speed]])
    problem = Problem(
        Glacier(
            distance=distance,
            bed=kriged[grounded],
            thickness=survey.thickness,
            channel_width=channel_width,
            velocity=filled(speed),
            inflow_speed=filled(speed)[0],
            ice_density=ICE_DENSITY,
            water_density=WATER_DENSITY,
        ),
        years=survey.years[:1],
        bases=(
            Basis("bed", distance, kriged[grounded], count, survey.spacing),
            Basis("friction", distance, friction, count, survey.spacing, logarithmic=True),
        ),
        priors=(
            GaussianPrior(np.zeros(count), _root(covariance)[grounded]),
            GaussianPrior(np.zeros(count), SMOOTHER_FRICTION_SPREAD * _root(correlation)),
        ),
        observer=Observer(
            distance, np.isfinite(observed), (Noise(SPEED, SPEED_ERROR * (filled(speed) + NOISY_SPEED)),)
        ),
        simulator=speed_of,
    )
    beds = kriged + rng.standard_normal((members, len(whole))) @ _root(covariance)  # which go on under the shelf
    start = problem.draw([rng] * members)
    start[:, 0] = with_limits(beds[:, grounded]) - kriged[grounded]
    tuning = Tuning(SMOOTHER_HALF_WIDTH * survey.spacing, passes=PASSES, speed_scale=NOISY_SPEED)
    try:
        fields = problem.fields(run_smoother(problem, observed, start, tuning, rng).coefficients)
    except DivergedError:
        return SmootherDraws(np.nan * beds, np.full((members, count), np.nan))
    beds[:, grounded] = with_limits(fields["bed"])
    return SmootherDraws(beds, fields["friction"])


def friction_gap(friction: np.ndarray, other: np.ndarray) -> tuple[float, float]:
    """The RMS difference between two methods' mean log friction, and the RMS spread of the first one's."""
    logarithms = np.log(friction)
    gap = logarithms.mean(axis=0) - np.nanmean(np.log(other), axis=0)
    return float(np.sqrt(np.mean(gap**2))), float(np.sqrt(logarithms.var(axis=0).mean()))
