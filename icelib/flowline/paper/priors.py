"""Priors for a real flowline: its bed from the picks, its friction from force balance, and its flow band from mass."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from icelib.flowline.observations import Survey
from icelib.problem.basis import Basis
from icelib.problem.priors import (
    Exponential,
    GaussianPrior,
    Picks,
    condition_bed,
    correlated_noise,
    fit_covariance,
    matern,
)
from icelib.support.constants import ICE_WEIGHT
from icelib.support.profiles import filled

REGIONAL = 12  # ice thicknesses: relief is what smoothing over this length removes
FRICTION_SPREAD = 0.8  # of its logarithm
WIDTH_SPREADS = ((0.25, REGIONAL), (0.08, 2))  # of its logarithm, each with a length in ice thicknesses
BANDS = (1, 3, 12, 36)  # ice thicknesses; the edges of the three bands of steepness
THINNESS_WEIGHTS = np.array(
    [0.01, 0.06, 0.2, 0.24]
)  # of `thinness`'s columns; fitted to BedMachine in the Thwaites basin
WEIGHT_UNCERTAINTY = 0.3  # relative spread of a factor on all four, which the picks then set
RELIEF_GAIN = 2.0  # prior spread of bed relief over surface relief; ice passes on only part of a bump


def flowline_basis(name: str, survey: Survey, mean: np.ndarray, centres: int) -> Basis:
    return Basis(name, survey.distance, mean, centres, logarithmic=name != "bed")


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
    grounded = survey.grounded
    flux = (survey.speed * np.maximum(survey.surface - bed.mean, 10.0))[grounded]
    gain = np.cumsum((accumulation - survey.surface_rate)[grounded] / flux) * survey.spacing
    given = np.log(filled(survey.column("width"), 1.0))
    mean = given + survey.smooth(gain - np.log(flux) - given[grounded], REGIONAL / 2)
    basis = flowline_basis("width", survey, mean - mean[0], bed.count)
    return basis, widths_about(basis, survey, WIDTH_SPREADS)


def widths_about(basis: Basis, survey: Survey, spreads: tuple[tuple[float, float], ...]) -> GaussianPrior:
    """Given standard deviations of the logarithm, each with its length in ice thicknesses."""
    covariance = sum(spread**2 * matern(survey.distance, length * survey.scale) for spread, length in spreads)
    return GaussianPrior.on_basis(basis, np.asarray(covariance))


def _fading(survey: Survey, profiles: list[np.ndarray]) -> np.ndarray:
    """(node, profile) values that die away afloat, where the surface says nothing of the bed."""
    afloat = np.maximum(survey.distance - survey.distance[survey.last_grounded], 0)
    held = np.minimum(np.arange(len(afloat)), survey.last_grounded)
    return (np.array(profiles)[:, held] * np.exp(-afloat / survey.scale)).T


def _steepness(survey: Survey, surface: np.ndarray) -> np.ndarray:
    return -np.gradient(surface[survey.grounded], survey.distance[survey.grounded])


def thinness(survey: Survey) -> np.ndarray:
    """(node, 4) signs of a high bed, as fractions of the ice thickness times that thickness (m).

    Thin ice needs a steeper surface to carry its flux, the more so over long distances, where stretching
    cannot help. It is also faster or wider, but that shows only if the width is given.
    """
    picked = np.interp(survey.distance, survey.picks.distance, survey.picks.bed)
    thickness = np.maximum(survey.smooth(survey.surface - picked, REGIONAL / 2), 0)
    steepness = _steepness(survey, survey.surface)
    steepness /= max(np.abs(steepness).mean(), 1e-4)
    bands = -np.diff([survey.smooth(steepness, scales, sloping=False) for scales in BANDS], axis=0)
    section = np.zeros(len(thickness))
    if np.isfinite(width := survey.column("width")).any():
        section = np.log(survey.speed * filled(width))
    return _fading(survey, [thickness * sign for sign in (*bands, section - survey.smooth(section, REGIONAL))])


def _relief(survey: Survey) -> np.ndarray:
    """(node, 2) signs (m) whose weights vary from glacier to glacier, and so are left to the picks."""
    steepness = _steepness(survey, survey.smooth(survey.surface, 0.85)) * survey.scale
    height = survey.surface - survey.smooth(survey.surface, REGIONAL)
    steepness -= survey.smooth(steepness, REGIONAL, sloping=False)[survey.grounded]
    return _fading(survey, [height[survey.grounded], steepness])


def _process(
    survey: Survey, from_surface: bool
) -> tuple[np.ndarray, Picks, Exponential, tuple[np.ndarray, np.ndarray]]:
    """The expected relief, the picks less it, their covariance, and the drifts at the nodes and at the picks."""
    distance, picks = survey.distance, survey.picks
    expected, drifts = np.zeros(len(distance)), np.zeros((len(distance), 1))
    if from_surface:
        expected = thinness(survey) @ THINNESS_WEIGHTS
        drifts = np.column_stack([WEIGHT_UNCERTAINTY * expected, RELIEF_GAIN * _relief(survey)])
    rest = picks._replace(bed=picks.bed - np.interp(picks.distance, distance, expected))
    at_picks = np.column_stack([np.interp(picks.distance, distance, drift) for drift in drifts.T])
    return expected, rest, fit_covariance(rest, distance[-1] - distance[0], at_picks), (drifts, at_picks)


def bed_prior(survey: Survey, centres: int, from_surface: bool) -> tuple[Basis, GaussianPrior]:
    """Kriging of the picks with a maximum-likelihood covariance, optionally informed by the surface."""
    expected, rest, covariance, drifts = _process(survey, from_surface)
    mean, conditional = condition_bed(survey.distance, rest, covariance, drifts=drifts)
    mean += expected
    mean[survey.grounded] = np.minimum(mean, survey.surface - 10)[survey.grounded]
    basis = flowline_basis("bed", survey, mean, centres)
    if from_surface:
        floor = survey.deepest_bed.copy()
        floor[survey.afloat] = -np.inf
        basis = replace(basis, floor=floor, mean=np.maximum(mean, floor))
    return basis, GaussianPrior.on_basis(basis, conditional)


def roughened(survey: Survey, basis: Basis, beds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws of the bed (m) with roughness too fine for the basis. No data see it, but an interval must hold it."""
    covariance, spacing = _process(survey, from_surface=True)[2], survey.spacing
    rough = np.sqrt(covariance.variance) * correlated_noise(rng, beds.shape, spacing, covariance.length)
    rough -= ndimage.gaussian_filter1d(rough, 0.4 * np.diff(basis.centres)[0] / spacing, mode="nearest")
    return np.maximum(beds + rough, basis.floor)
