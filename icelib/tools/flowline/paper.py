"""The calibration of Vu et al.: pose a problem, subtract a discrepancy, train a network, and filter the thickness."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.interpolate import make_lsq_spline

from icelib.filters import Tuning
from icelib.methods.checks import PriorRuns, check_prior
from icelib.methods.stage_two import filter_draw, filtered_members, pool_filters
from icelib.problem.bank import build_bank
from icelib.problem.basis import Basis
from icelib.problem.forward import ProcessNoise, Shelf, visible
from icelib.problem.model import Problem
from icelib.problem.observations import SPEED, SURFACE, Noise, Observer
from icelib.problem.priors import PAPERS_FRICTION, FrictionPrior, GaussianPrior, condition_bed, fit_covariance
from icelib.ssa import Glacier
from icelib.ssa.solver import Numerics
from icelib.support.checks import as_json
from icelib.support.presets import Preset
from icelib.support.profiles import fill_gaps, linear_trend, mean_of_known
from icelib.support.randomness import Purpose, Stream, generator
from icelib.support.storage import Arrays, compute_missing, load_arrays
from icelib.support.units import ICE_DENSITY, WATER_DENSITY
from icelib.tools.flowline.checks import input_checks
from icelib.tools.flowline.cleaning import training_data
from icelib.tools.flowline.observations import Survey
from icelib.tools.flowline.result import RowDetail, areas, on_rows, outline
from icelib.tools.flowline.settings import CalibrationSettings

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

STAGE_TWO_HALF_WIDTH = 10  # ice thicknesses, of the filter's localisation
MEMBERS_AT_ONCE = 64  # members whose every year is in memory at once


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
    surface = fill_gaps(survey.column("surface_error"), SURFACE_ERROR)
    speed = survey.column("speed_error")
    if np.isfinite(speed).any():
        speed = fill_gaps(speed) / STATED_SPREADS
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
        accumulation=fill_gaps(survey.column("accumulation")),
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
        surface=fill_gaps(survey.observations[SURFACE, np.argmax(mask[SURFACE].any(axis=1))]),
        numerics=Numerics(adaptive=False),  # the paper's weekly steps
        shelf=Shelf(survey.last_grounded),
        warm_up=WARM_UP,
    )


def prior_mean(problem: Problem, runs: int, seed: int) -> np.ndarray:
    """Mean (quantity, year, node) of noise-free prior runs."""
    total = np.zeros(problem.observer.mask.shape)
    count = 0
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
        spline = make_lsq_spline(distance, fill_gaps(misfit[survey.grounded]), np.pad(breaks, 3, mode="edge"))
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


def as_observed(problem: Problem, modelled: np.ndarray, offset: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(member, quantity, year, node) model values with the discrepancy and a year's observation error added."""
    observer = problem.observer.for_year(0).everywhere()
    seen = modelled + offset[:, None].astype(np.float32)
    for member in seen:
        for year in range(member.shape[1]):
            member[:, [year]] = observer.observe(member[:, [year]], rng)
    return seen


class FreeRun(NamedTuple):
    surface: np.ndarray  # (member, year, node), in the latest observed years and up to the first withheld one
    thickness: np.ndarray  # (member, node), in the last observed year
    forecast: np.ndarray  # (member, quantity, withheld year, node)


def free_run(
    problem: Problem, draws: np.ndarray, offset: np.ndarray, leads: np.ndarray, rng: np.random.Generator
) -> FreeRun:
    """Run draws of the coefficients from the first year, with no filter. Failed members are NaN."""
    last = len(problem.years) - 1
    parts = []
    for start in range(0, len(draws), MEMBERS_AT_ONCE):
        cases = problem.run(draws[start : start + MEMBERS_AT_ONCE], years=last + int(leads.max(initial=0)))
        surface = cases.observations[:, SURFACE, : last + 1 + int(leads[:1].sum())]
        forecast = as_observed(problem, cases.observations[:, :, last + leads], offset, rng)
        parts.append((surface.astype(np.float32), cases.thickness[:, last].copy(), forecast))
    return FreeRun(*map(np.concatenate, zip(*parts, strict=True)))


def _filter_draw(
    problem: Problem, survey: Survey, observations: np.ndarray, draws: np.ndarray, members: int, seed: int, index: int
) -> Arrays:
    tuning = Tuning(half_width=STAGE_TWO_HALF_WIDTH * survey.scale, stride=max(1, round(survey.scale / survey.spacing)))
    # The filter can move only the thickness. It would blame that for the speed that this draw's friction gets wrong,
    # and diverge in years that have no surface to hold it. So the draw's own misfit counts as error.
    misfit = observations[SPEED] - problem.run(draws[[index]]).observations[0, SPEED]
    spread = np.sqrt(survey.smooth(mean_of_known(misfit**2), 1, sloping=False))
    noises = (*problem.observer.noises, Noise(SPEED, spread, ERROR_LENGTH))
    problem = problem.replace(observer=replace(problem.observer, noises=noises))
    return filter_draw(problem, observations, draws[index], members, tuning, generator(seed, Stream.FILTER, index))


def calibrate_as_published(line: xr.Dataset, settings: CalibrationSettings, folder: Path, client: Any) -> xr.Dataset:
    """Draws and forecasts on the rows of a line from `training_data`."""
    from icelib.neural.training import stage_one  # loads Keras

    sizes = settings.preset
    seed = settings.seed
    leads = settings.leads(line)
    survey = Survey.of(line, sizes.nodes).with_inflow_nodes()
    stiffness = settings.stiffness or PAPER_STIFFNESS
    problem = survey_problem(survey, sizes.centres, stiffness=stiffness, channel_width=settings.margins_apart)

    training, offset = with_discrepancy(problem, survey, sizes.draws, seed)
    adjusted = survey.observations - offset[:, None]

    # Stage one. The training inputs carry as much misfit as the spline leaves in the real ones.
    bank = build_bank(training, sizes.runs, folder / "bank", seed=seed, client=client)
    network = stage_one(bank, sizes.epochs, seed, folder / "network.npz", architecture="compact")
    draws = network.sample(adjusted, settings.draws(line), generator(seed, Stream.POSTERIOR))

    # Stage two.
    noisy = problem.replace(process_noise=ProcessNoise())
    paths = {index: folder / "filters" / f"npi-{index}.npz" for index in range(sizes.parameter_draws)}
    task = partial(_filter_draw, noisy, survey, adjusted, draws[: len(paths)], sizes.state_members, seed)
    compute_missing(task, paths, client=client, label="Filtering")
    filters = [load_arrays(path)[0] for path in paths.values()]
    pooled = pool_filters(problem, filters, draws)
    glacier = problem.realise_possible(draws)[0].replace(thickness=pooled["thickness"])
    glacier = problem.filled_to(glacier, glacier.surface_of(glacier.thickness))

    # The paper's forecast is a free run from the first year. One from the filter's own members is scored beside it.
    free = free_run(problem, draws, offset, leads, generator(seed, *Purpose.FREE_FORECAST))
    prior_draws = problem.draw([generator(seed, Stream.PRIOR, member) for member in range(len(draws))])
    prior = free_run(problem, prior_draws, offset, leads[:1], generator(seed, *Purpose.PRIOR_FORECAST))
    forecasts = {"": free.forecast, "prior_": prior.forecast}
    if len(leads):
        rng = generator(seed, *Purpose.PAPERS_FILTERED_FORECAST)
        sources, thickness = filtered_members(filters)
        kept = rng.choice(len(sources), len(draws), replace=len(sources) < len(draws))
        start = problem.realise(sources[kept]).replace(thickness=thickness[kept])
        history = noisy.advance(start, leads[0], noisy.noise_patterns([rng] * len(kept), leads[0]))
        forecasts["npi_filtered_"] = as_observed(problem, visible(start, history)[:, :, -1:], offset, rng)

    result = outline(survey, glacier, int(line.ice_rows.max()))
    unfitted = problem.realise(prior_draws)
    names = ("bed", "friction", "thickness", "width")
    fields = {name: np.broadcast_to(getattr(glacier, name), glacier.bed.shape) for name in names}
    fields |= {"prior_bed": unfitted.bed, "prior_friction": unfitted.friction, "prior_thickness": prior.thickness}
    fields |= {"surface_discrepancy": offset[SURFACE], "speed_discrepancy": offset[SPEED]}
    result = result.assign(on_rows(survey, **fields)).assign(areas(survey, free.surface, glacier.bed))
    detail = RowDetail(survey, np.ones((2, len(survey.years))))
    result = result.assign(
        detail.forecasts(forecasts, np.array(settings.withheld), generator(seed, *Purpose.PAPERS_ROW_NOISE))
    )
    checks = [*input_checks(Survey.of(line, sizes.nodes)), check_prior(PriorRuns(training, adjusted, seed))]
    return result.assign(thickness=result.thickness * result.has_ice).assign_attrs(
        input_checks=as_json(checks),
        stiffness=stiffness,
        inflow_trend=float(glacier.inflow_trend),
        failed_bank=bank.failed,
        failed_filter=int(pooled["failures"]),
        failed_forecast=int(np.isnan(free.surface[:, 0, 0]).sum()),
        failed_prior=int(np.isnan(prior.thickness[:, 0]).sum()),
    )
