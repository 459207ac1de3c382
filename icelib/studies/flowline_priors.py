"""Priors for a real flowline: the bed from picks and the surface, friction from force balance, and the flow band."""

import numpy as np
from scipy import optimize

from icelib.problem.basis import Basis
from icelib.problem.priors import GaussianPrior, condition_bed, fit_covariance, negative_log_likelihood
from icelib.studies.experiment import BED_RADIUS, FRICTION_RADIUS
from icelib.studies.survey import ICE_DENSITY, Survey, filled

REGIONAL = 12  # ice thicknesses: relief is what smoothing over this length removes
RELIEF_GAIN = 4.0  # prior spread of bed relief over surface relief; ice passes on only part of a bump
FRICTION_SPREAD = 0.8  # of its logarithm


def _basis(name: str, survey: Survey, mean: np.ndarray, centres: int) -> Basis:
    gap = (survey.distance[-1] - survey.distance[0]) / (centres - 1)
    radius = (BED_RADIUS if name == "bed" else FRICTION_RADIUS) * gap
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


def bed_prior(survey: Survey, centres: int, from_surface: bool) -> tuple[Basis, GaussianPrior]:
    """Kriging of the picks with a maximum-likelihood covariance, optionally with the surface's relief as a drift."""
    drifts = surface_drifts(survey) if from_surface else np.zeros((len(survey.distance), 1))
    at_picks = np.column_stack([np.interp(survey.picks.distance, survey.distance, drift) for drift in drifts.T])
    covariance = fit_covariance(survey.picks, survey.distance[-1] - survey.distance[0], at_picks)
    mean, conditional = condition_bed(survey.distance, survey.picks, covariance, drifts=(drifts, at_picks))
    mean[survey.grounded] = np.minimum(mean, survey.surface - 10)[survey.grounded]
    basis = _basis("bed", survey, mean, centres)
    return basis, GaussianPrior.on_basis(basis, conditional)


def friction_basis(survey: Survey, centres: int, mean: np.ndarray | float = 0.02) -> Basis:
    return _basis("friction", survey, np.log(mean) * np.ones(len(survey.distance)), centres)


def balanced_friction_prior(survey: Survey, bed: Basis) -> tuple[Basis, GaussianPrior]:
    """Log-normal friction about the value at which the bed alone would hold the driving stress."""
    slope = np.gradient(survey.surface[survey.grounded], survey.distance[survey.grounded])
    driving = -ICE_DENSITY * 9.81e-6 * (survey.surface - bed.mean)[survey.grounded] * slope
    friction = survey.smooth(driving, 3, sloping=False) / np.cbrt(survey.speed)
    basis = friction_basis(survey, bed.count, np.maximum(friction, max(0.2 * np.median(friction), 1e-4)))
    correlation = 0.7 * _matern(survey.distance, 2 * survey.scale) + 0.3 * _matern(
        survey.distance, REGIONAL * survey.scale
    )
    return basis, GaussianPrior.on_basis(basis, FRICTION_SPREAD**2 * correlation)


def width_prior(
    survey: Survey, bed: Basis, prior: GaussianPrior, accumulation: np.ndarray
) -> tuple[Basis, GaussianPrior, np.ndarray]:
    """A prior for the logarithm of the flow band's width, and how its coefficients follow the bed's.

    The width that conserves mass over the mean bed is split three ways by maximum likelihood: error
    in the bed, a smooth process, and a share of the bed's relief that the ice flows round, not over.
    """
    grounded, distance = survey.grounded, survey.distance
    thickness = np.maximum(survey.surface - bed.mean, 10.0)
    flux = (survey.speed * thickness)[grounded]
    needed = np.cumsum((accumulation - survey.surface_rate)[grounded] / flux) * (distance[1] - distance[0]) - np.log(
        flux / flux[0]
    )
    given = np.log(filled(survey.columns["width"])) if "width" in survey.columns else np.zeros(len(distance))
    given -= given[0]
    residual = needed - given[grounded]

    def relief(values: np.ndarray) -> np.ndarray:
        return (values - survey.smooth(values, REGIONAL)) * (np.arange(len(values)) <= survey.last_grounded) / thickness

    functions = bed.matrix.toarray()
    reliefs, mean_relief = np.column_stack([relief(function) for function in functions.T]), relief(bed.mean)
    nodes = np.unique(np.linspace(0, survey.last_grounded, bed.count).astype(int))
    design = np.vander(distance[nodes] - distance[0], 2)

    def cost(parameters: np.ndarray) -> float:
        spread, length, noise, share = *np.exp(parameters[:3]), parameters[3]
        through_bed = (share * reliefs[nodes] - functions[nodes] / thickness[nodes, None]) @ prior.factor
        covariance = spread**2 * _matern(distance[nodes], length * survey.scale) + through_bed @ through_bed.T
        covariance += np.diag((noise / survey.speed[nodes]) ** 2 + 1e-6)
        return negative_log_likelihood((residual - share * mean_relief[grounded])[nodes], covariance, design)

    bounds = [np.log([0.03, 2]), np.log([3, 60]), np.log([0.01, 100]), (0, 1)]
    fitted = optimize.minimize(cost, [np.log(0.3), np.log(REGIONAL), 0.0, 0.5], bounds=bounds).x
    share = fitted[3]
    mean = given + share * mean_relief + survey.smooth(residual - share * mean_relief[grounded], REGIONAL / 2)
    basis = _basis("width", survey, mean, bed.count)
    covariance = np.exp(2 * fitted[0]) * _matern(distance, np.exp(fitted[1]) * survey.scale)
    return basis, GaussianPrior.on_basis(basis, covariance), share * basis.projector @ reliefs
