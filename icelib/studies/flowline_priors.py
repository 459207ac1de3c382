"""Priors for a real flowline: the bed from picks and the surface, friction from force balance, and the flow band."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from icelib.problem.basis import Basis
from icelib.problem.priors import (
    Exponential,
    GaussianPrior,
    condition_bed,
    correlated_noise,
    fit_covariance,
)
from icelib.studies.survey import ICE_DENSITY, WATER_DENSITY, Survey, filled

RADIUS = 1.448  # basis spacings; at this radius equal bisquares add up with almost no ripple
REGIONAL = 12  # ice thicknesses: relief is what smoothing over this length removes
RELIEF_GAIN = 4.0  # prior spread of bed relief over surface relief; ice passes on only part of a bump
GROUNDING_MARGIN = 5.0  # m above flotation
FRICTION_SPREAD = 0.8  # of its logarithm
WIDTH_SPREADS = ((0.25, REGIONAL), (0.08, 2))  # of its logarithm, each with a length in ice thicknesses


def _basis(name: str, survey: Survey, mean: np.ndarray, centres: int) -> Basis:
    gap = (survey.distance[-1] - survey.distance[0]) / (centres - 1)
    radius = RADIUS * gap
    return Basis(name, survey.distance, mean, centres, radius, logarithmic=name != "bed")


def _matern(distance: np.ndarray, length: float) -> np.ndarray:
    scaled = np.sqrt(3) * np.abs(distance[:, None] - distance) / length
    return (1 + scaled) * np.exp(-scaled)


def surface_drifts(survey: Survey) -> np.ndarray:
    """(node, 2) signs of the bed in the surface: it stands high over long bumps and is steep over short ones."""
    steepness = -np.gradient(survey.smooth(survey.surface, 0.85), survey.distance) * survey.scale
    steepness[survey.last_grounded] = steepness[survey.last_grounded - 1]
    drifts = [
        values - survey.smooth(values, REGIONAL, sloping=values is survey.surface)
        for values in (survey.surface, steepness)
    ]
    afloat = np.maximum(survey.distance - survey.distance[survey.last_grounded], 0)
    held = np.minimum(np.arange(len(afloat)), survey.last_grounded)
    return RELIEF_GAIN * (np.array(drifts)[:, held] * np.exp(-afloat / survey.scale)).T


def _bed_process(survey: Survey, from_surface: bool) -> tuple[Exponential, tuple[np.ndarray, np.ndarray]]:
    drifts = surface_drifts(survey) if from_surface else np.zeros((len(survey.distance), 1))
    at_picks = np.column_stack([np.interp(survey.picks.distance, survey.distance, drift) for drift in drifts.T])
    return fit_covariance(survey.picks, survey.distance[-1] - survey.distance[0], at_picks), (drifts, at_picks)


def bed_detail(survey: Survey, bed: Basis, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws of the roughness (m) that is too fine for the basis. No data see it, but an interval must hold it."""
    covariance, _ = _bed_process(survey, from_surface=True)
    shape, spacing = (count, len(survey.distance)), survey.distance[1] - survey.distance[0]
    rough = np.sqrt(covariance.variance) * correlated_noise(rng, shape, spacing, covariance.length)
    rough -= ndimage.gaussian_filter1d(rough, 0.4 * np.diff(bed.centres)[0] / spacing, mode="nearest")
    return rough


def _deepest_bed(survey: Survey) -> np.ndarray:
    """The depth below which ice that is seen to be grounded would float, in its thinnest year."""
    lowest = survey.surface + np.minimum(survey.surface_rate, 0) * len(survey.years) - GROUNDING_MARGIN
    floor = np.full(len(lowest), -np.inf)
    floor[survey.grounded] = -lowest[survey.grounded] * ICE_DENSITY / (WATER_DENSITY - ICE_DENSITY)
    return floor


def bed_prior(survey: Survey, centres: int, from_surface: bool) -> tuple[Basis, GaussianPrior]:
    """Kriging of the picks with a maximum-likelihood covariance, optionally informed by the surface."""
    covariance, drifts = _bed_process(survey, from_surface)
    mean, conditional = condition_bed(survey.distance, survey.picks, covariance, drifts=drifts)
    mean[survey.grounded] = np.minimum(mean, survey.surface - 10)[survey.grounded]
    basis = _basis("bed", survey, mean, centres)
    if from_surface:
        basis = replace(basis, floor=_deepest_bed(survey), mean=np.maximum(mean, _deepest_bed(survey)))
    return basis, GaussianPrior.on_basis(basis, conditional)


def friction_basis(survey: Survey, centres: int, mean: np.ndarray | float = 0.02) -> Basis:
    return _basis("friction", survey, np.log(mean) * np.ones(len(survey.distance)), centres)


def balanced_friction_prior(survey: Survey, bed: Basis) -> tuple[Basis, GaussianPrior]:
    """Log-normal friction about the value at which the bed alone would hold the driving stress."""
    slope = np.gradient(survey.surface[survey.grounded], survey.distance[survey.grounded])
    driving = -ICE_DENSITY * 9.81e-6 * (survey.surface - bed.mean)[survey.grounded] * slope
    friction = survey.smooth(driving, 3, sloping=False) / np.cbrt(survey.speed)
    basis = friction_basis(survey, bed.count, np.maximum(friction, max(0.2 * np.median(friction), 1e-4)))
    correlation = 0.7 * _matern(survey.distance, 3 * survey.scale) + 0.3 * _matern(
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
    gain = np.cumsum((accumulation - survey.surface_rate)[grounded] / flux) * (distance[1] - distance[0])
    given = np.log(filled(survey.columns["width"])) if "width" in survey.columns else np.zeros(len(distance))
    mean = given + survey.smooth(gain - np.log(flux) - given[grounded], REGIONAL / 2)
    basis = _basis("width", survey, mean - mean[0], bed.count)
    covariance = sum(spread**2 * _matern(distance, length * survey.scale) for spread, length in WIDTH_SPREADS)
    return basis, GaussianPrior.on_basis(basis, np.asarray(covariance))
