"""Priors for a real flowline's friction, from force balance, and for its flow band, from mass conservation."""

import numpy as np

from icelib.flowline.series import filled
from icelib.flowline.survey import Survey
from icelib.io.units import ICE_WEIGHT
from icelib.problem.basis import Basis
from icelib.problem.priors import GaussianPrior, matern

RADIUS = 1.448  # basis spacings; at this radius equal bisquares add up with almost no ripple
REGIONAL = 12  # ice thicknesses: relief is what smoothing over this length removes
FRICTION_SPREAD = 0.8  # of its logarithm
WIDTH_SPREADS = ((0.25, REGIONAL), (0.08, 2))  # of its logarithm, each with a length in ice thicknesses


def flowline_basis(name: str, survey: Survey, mean: np.ndarray, centres: int) -> Basis:
    gap = (survey.distance[-1] - survey.distance[0]) / (centres - 1)
    return Basis(name, survey.distance, mean, centres, RADIUS * gap, logarithmic=name != "bed")


def friction_basis(survey: Survey, centres: int, mean: np.ndarray | float = 0.02) -> Basis:
    return flowline_basis("friction", survey, np.log(mean) * np.ones(len(survey.distance)), centres)


def balanced_friction_prior(survey: Survey, bed: Basis) -> tuple[Basis, GaussianPrior]:
    """Log-normal friction about the value at which the bed alone would hold the driving stress."""
    slope = np.gradient(survey.surface[survey.grounded], survey.distance[survey.grounded])
    driving = -ICE_WEIGHT * (survey.surface - bed.mean)[survey.grounded] * slope
    friction = survey.smooth(driving, 3, sloping=False) / np.cbrt(survey.speed)
    basis = friction_basis(survey, bed.count, np.maximum(friction, max(0.2 * np.median(friction), 1e-4)))
    correlation = 0.7 * matern(survey.distance, 3 * survey.scale) + 0.3 * matern(
        survey.distance, REGIONAL * survey.scale
    )
    return basis, GaussianPrior.on_basis(basis, FRICTION_SPREAD**2 * correlation)


def width_prior(survey: Survey, bed: Basis, accumulation: np.ndarray) -> tuple[Basis, GaussianPrior]:
    """Log-normal flow-band width, about the given one with its broad shape corrected to conserve mass.

    Ice flows round bumps as well as over them, so the prior is rough. A smooth one would blame
    every wiggle of the speed on the bed.
    """
    grounded, distance = survey.grounded, survey.distance
    flux = (survey.speed * np.maximum(survey.surface - bed.mean, 10.0))[grounded]
    gain = np.cumsum((accumulation - survey.surface_rate)[grounded] / flux) * survey.spacing
    given = np.log(filled(survey.columns["width"])) if "width" in survey.columns else np.zeros(len(distance))
    mean = given + survey.smooth(gain - np.log(flux) - given[grounded], REGIONAL / 2)
    basis = flowline_basis("width", survey, mean - mean[0], bed.count)
    covariance = sum(spread**2 * matern(distance, length * survey.scale) for spread, length in WIDTH_SPREADS)
    return basis, GaussianPrior.on_basis(basis, np.asarray(covariance))
