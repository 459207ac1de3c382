"""A flowline's survey as the paper poses it, and the discrepancy between its model and the observations."""

import numpy as np
import xarray as xr
from scipy.interpolate import make_lsq_spline

from icelib.flowline.cleaning import training_data
from icelib.flowline.observations import Survey
from icelib.problem.basis import Basis
from icelib.problem.model import Problem
from icelib.problem.observations import SPEED, SURFACE, Noise, Observer
from icelib.problem.parts import Shelf
from icelib.problem.priors import PAPERS_FRICTION, FrictionPrior, GaussianPrior, condition_bed, fit_covariance
from icelib.ssa import Glacier
from icelib.ssa.solver import Numerics
from icelib.support.constants import ICE_DENSITY, WATER_DENSITY
from icelib.support.presets import Preset
from icelib.support.profiles import filled, linear_trend, mean_of_known
from icelib.support.randomness import Stream, generator

ERROR_LENGTH = 5e3  # m; the paper's correlation length of observation errors
SURFACE_ERROR = 0.5  # m; the paper's
STATED_SPREADS = 3  # the paper takes a speed's stated error as so many standard deviations
GUESSED_SPEED_ERROR = (5.0, 0.02)  # m/yr, plus this share of the speed: typical of annual mosaics
LEAST_SURFACE_ERROR, LEAST_SPEED_ERROR = 0.02, 0.1  # m and m/yr; they keep the filter's matrices regular
WARM_UP = 5  # years; the paper's
PAPER_STIFFNESS = 0.6  # MPa yr^(1/3), for cold ice
THINNEST_KRIGED = 10.0  # m of ice over the mean bed
SPLINE_INTERVALS = 16
REGIONAL = 12.0  # ice thicknesses over which the size of what the spline leaves is averaged
# The errors that stand for what the spline leaves, as (correlation length in ice thicknesses, share of its spread).
# Both were chosen by forecasting 2019 on the ITS_LIVE line.
LASTING_ERRORS = {SURFACE: ((0.5, 0.78),), SPEED: ((1.0, 0.55), (12.0, 0.55))}
TREND_ERRORS = ((1.0, 0.22), (12.0, 0.22))  # at its full size the network would ignore the trend, and not mend it


def kriged_bed(survey: Survey) -> tuple[np.ndarray, np.ndarray]:
    """The bed's mean (m) and covariance at the nodes, from kriging the picks with the likeliest covariance."""
    mean, covariance = condition_bed(
        survey.distance, survey.picks, fit_covariance(survey.picks, np.ptp(survey.distance))
    )
    mean[survey.grounded] = np.minimum(mean, survey.surface - THINNEST_KRIGED)[survey.grounded]
    return mean, covariance


def papers_friction(survey: Survey, centres: int) -> tuple[Basis, FrictionPrior]:
    basis = Basis("friction", survey.distance, np.log(PAPERS_FRICTION), centres, logarithmic=True)
    return basis, FrictionPrior(basis)


def papers_noises(survey: Survey) -> tuple[Noise, ...]:
    """The paper's errors: the stated ones, or else its own for the surface and the scatter of the speed."""
    surface, speed = filled(survey.column("surface_error"), SURFACE_ERROR), survey.column("speed_error")
    if np.isfinite(speed).any():
        speed = filled(speed) / STATED_SPREADS
    elif (enough := survey.times_seen[SPEED] >= 4).any():
        variance = np.where(enough, mean_of_known(survey.residuals(SPEED) ** 2), np.nan)
        speed = np.sqrt(survey.smooth(variance, 4, sloping=False))
    else:
        speed = GUESSED_SPEED_ERROR[0] + GUESSED_SPEED_ERROR[1] * survey.speed
    return (
        Noise(SURFACE, np.maximum(surface, LEAST_SURFACE_ERROR), ERROR_LENGTH),
        Noise(SPEED, np.maximum(speed, LEAST_SPEED_ERROR), ERROR_LENGTH),
    )


def _glacier(survey: Survey, bed: np.ndarray, stiffness: float, channel_width: float) -> Glacier:
    melt = survey.column("basal_melt")
    usual = float(np.nan_to_num(mean_of_known(melt[survey.last_grounded :])))
    return Glacier(
        distance=survey.distance,
        bed=bed,
        thickness=np.maximum(survey.surface - bed, 1.0),
        velocity=survey.speed,
        stiffness=stiffness,
        accumulation=filled(survey.column("accumulation")),
        basal_melt=usual,
        channel_width=channel_width,
        inflow_speed=float(survey.speed[0]),
        inflow_trend=float(survey.surface_rate[0]),
        ice_density=ICE_DENSITY,
        water_density=WATER_DENSITY,
    )


def survey_problem(
    survey: Survey, centres: int, *, stiffness: float = PAPER_STIFFNESS, channel_width: float = np.inf
) -> Problem:
    """The prior, simulator and observation model for a survey. Lengths are in m, stiffness in MPa yr^(1/3)."""
    centres = min(centres, len(survey.distance) // 3)
    mean, covariance = kriged_bed(survey)
    bed = Basis("bed", survey.distance, mean, centres)
    friction, friction_prior = papers_friction(survey, centres)
    mask = np.isfinite(survey.observations)
    return Problem(
        glacier=_glacier(survey, mean, stiffness, channel_width),
        years=survey.years,
        bases=(bed, friction),
        priors=(GaussianPrior.on_basis(bed, covariance), friction_prior),
        observer=Observer(survey.distance, mask, papers_noises(survey)),
        surface=filled(survey.observations[SURFACE, np.argmax(mask[SURFACE].any(axis=1))]),
        numerics=Numerics(adaptive=False),  # the paper's weekly steps
        shelf=Shelf(survey.last_grounded),
        warm_up=WARM_UP,
    )


def prior_mean(problem: Problem, runs: int, seed: int) -> np.ndarray:
    """Mean (quantity, year, node) of noise-free prior runs."""
    total, count = np.zeros(problem.observer.mask.shape), 0
    for start in range(0, runs, 256):
        cases = problem.run(
            problem.draw([generator(seed, Stream.PRIOR, i) for i in range(start, min(start + 256, runs))])
        )
        total, count = total + cases.observations[~cases.failed].sum(axis=0, dtype=float), count + (~cases.failed).sum()
    if not count:
        raise RuntimeError("Every prior run failed; check the units of the surface, speed and bed.")
    return total / count


def spline_discrepancy(survey: Survey, modelled: np.ndarray) -> np.ndarray:
    """The paper's (quantity, node) discrepancy: a cubic spline through the mean misfit over the years. Zero afloat."""
    distance = survey.distance[survey.grounded]
    breaks = np.linspace(distance[0], distance[-1], min(SPLINE_INTERVALS, len(distance) // 4) + 1)
    discrepancy = np.zeros((2, len(survey.distance)))
    for row, misfit in zip(discrepancy, mean_of_known(survey.observations - modelled, axis=1), strict=True):
        spline = make_lsq_spline(distance, filled(misfit[survey.grounded]), np.pad(breaks, 3, mode="edge"))
        row[survey.grounded] = spline(distance)
    return discrepancy


def with_leftover(observer: Observer, survey: Survey, leftover: np.ndarray) -> Observer:
    """An observer whose errors also hold the (quantity, year, node) misfit that the spline leaves.

    The spline is smooth and constant in time. What remains is a lasting pattern of finer detail, and a trend, because
    the prior's glaciers do not thin as the real one does. A network that never saw either answers wildly.

    Parameters
    ----------
    observer
        The problem's own.
    survey
        From `papers_problem`.
    leftover
        The adjusted observations less the prior's mean, in m and m/yr.
    """
    elapsed = (survey.years - survey.years.mean()).astype(np.float32)
    noises = list(observer.noises)
    for quantity, misfit in enumerate(leftover):
        slope = linear_trend(misfit, survey.years).slope
        lasting = (mean_of_known(misfit), np.ones_like(elapsed), LASTING_ERRORS[quantity])
        for values, profile, errors in (lasting, (slope, elapsed, TREND_ERRORS)):
            spread = np.sqrt(survey.smooth(values**2, REGIONAL, sloping=False))
            noises += [Noise(quantity, share * spread, length * survey.scale, profile) for length, share in errors]
    return Observer(observer.distance, observer.mask, tuple(noises))


def with_discrepancy(problem: Problem, survey: Survey, runs: int, seed: int) -> tuple[Problem, np.ndarray]:
    """The problem with errors for what the paper's discrepancy leaves, and that (quantity, node) discrepancy.

    Subtracting it moves the observations to the middle of so many simulations of the prior.
    """
    modelled = prior_mean(problem, runs, seed)
    offset = spline_discrepancy(survey, modelled)
    leftover = survey.observations - offset[:, None] - modelled
    return problem.replace(observer=with_leftover(problem.observer, survey, leftover)), offset


def papers_problem(flowline: xr.Dataset, holdout: int, sizes: Preset) -> tuple[Survey, Problem]:
    """A flowline's years before `holdout` on the paper's grid, and the paper's problem for them.

    Parameters
    ----------
    flowline
        From `read_flowline`.
    holdout
        The first year to withhold.
    sizes
        The preset, which sets the grid and the basis.
    """
    line = training_data(flowline, holdout, flowline.attrs.get("firn_air", 0.0), None)
    survey = Survey.of(line, sizes.nodes).with_inflow_nodes()
    return survey, survey_problem(survey, sizes.centres)
