"""A flowline's survey as the paper poses it, and the discrepancy between its model and the observations."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.interpolate import make_lsq_spline

from icelib.flowline.observations import Survey, training_data
from icelib.flowline.paper import priors
from icelib.problem.model import Problem
from icelib.problem.observations import QUANTITIES, SPEED, SURFACE, Noise, Observer
from icelib.problem.parts import Shelf
from icelib.problem.priors import FrictionPrior, GaussianPrior
from icelib.ssa import Glacier
from icelib.ssa.solver import Numerics
from icelib.support import places
from icelib.support.constants import ICE_DENSITY, WATER_DENSITY
from icelib.support.lazy import lazy_attributes
from icelib.support.presets import Preset
from icelib.support.profiles import filled, linear_trend, mean_of_known
from icelib.support.randomness import Stream, generator

__getattr__ = lazy_attributes("icelib.flowline.paper", {"flowline_problem": "problem:survey_problem"})  # as released

ERROR_LENGTH = 5e3  # m; the paper's correlation length of observation errors
SURFACE_ERROR = 0.5  # m; the paper's
STATED_SPREADS = 3  # the paper takes a speed's stated error as so many standard deviations
GUESSED_SPEED_ERROR = (5.0, 0.02)  # m/yr, plus this share of the speed: typical of annual mosaics
LEAST_SURFACE_ERROR, LEAST_SPEED_ERROR = 0.02, 0.1  # m and m/yr; they keep the filter's matrices regular
WARM_UP = 5  # years; the paper's
PAPER_STIFFNESS = 0.6  # MPa yr^(1/3), for cold ice
SPLINE_INTERVALS = 16
# The errors that stand for what the spline leaves, as (correlation length in ice thicknesses, share of its spread).
# Both were chosen by forecasting 2019 on the ITS_LIVE line.
LASTING_ERRORS = {SURFACE: ((0.5, 0.78),), SPEED: ((1.0, 0.55), (12.0, 0.55))}
TREND_ERRORS = ((1.0, 0.22), (12.0, 0.22))  # at its full size the network would ignore the trend, and not mend it


@dataclass(frozen=True)
class Approach:
    """Three switches of `icelib.flowline_problem`. Each further path of `calibrate` turns one more on."""

    flow_band: bool = False  # infer the width in mass continuity
    force_balance: bool = False  # centre the friction prior on the driving stress
    surface_relief: bool = False  # let the surface's relief inform the bed prior


PATHS = {
    "paper": Approach(),
    "flow_band": Approach(flow_band=True),
    "force_balance": Approach(flow_band=True, force_balance=True),
    "surface_relief": Approach(flow_band=True, force_balance=True, surface_relief=True),
    "balanced": Approach(flow_band=True, force_balance=True),  # the first release's default
}


def _noises(survey: Survey) -> tuple[Noise, ...]:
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
    survey: Survey,
    approach: Approach,
    centres: int,
    *,
    stiffness: float = PAPER_STIFFNESS,
    channel_width: float = np.inf,
) -> Problem:
    """The prior, simulator and observation model for a survey. Lengths are in m, stiffness in MPa yr^(1/3)."""
    centres = min(centres, len(survey.distance) // 3)
    bed, kriged = priors.bed_prior(survey, centres, approach.surface_relief)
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
            spread = np.sqrt(survey.smooth(values**2, priors.REGIONAL, sloping=False))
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
    return survey, survey_problem(survey, PATHS["paper"], sizes.centres)


def papers_misfit(line: xr.Dataset, holdout: int) -> tuple[xr.Dataset, xr.Dataset]:
    """A flowline's observations less three of the paper's prior simulations, and the paper's discrepancy.

    Parameters
    ----------
    line
        From `read_flowline`.
    holdout
        The first year to withhold.
    """
    survey, problem = papers_problem(line, holdout, places.preset())
    offset = spline_discrepancy(survey, prior_mean(problem, 256, seed=0))
    splines = {name: ("distance", row) for name, row in zip(QUANTITIES, offset, strict=True)}
    simulated = problem.dataset(problem.simulate(0, Stream.BANK, range(3)))
    return survey.dataset() - simulated, xr.Dataset(splines, {"distance": survey.distance})
