"""The calibration of Vu et al.: subtract a discrepancy, train a network on this glacier, then filter the thickness."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from icelib.filters import Tuning
from icelib.flowline.inputs import input_checks
from icelib.flowline.observations import Survey
from icelib.flowline.paper.problem import ERROR_LENGTH, PAPER_STIFFNESS, survey_problem, with_discrepancy
from icelib.flowline.result import Request, RowDetail, areas, on_rows, outline
from icelib.methods.stage_two import filter_draw, filtered_members, pool_filters
from icelib.problem import Problem, build_bank
from icelib.problem.model import visible
from icelib.problem.observations import SPEED, SURFACE, Noise
from icelib.problem.parts import ProcessNoise
from icelib.problem.resemblance import resemblance
from icelib.support.checks import as_json
from icelib.support.profiles import mean_of_known
from icelib.support.randomness import Stream, generator
from icelib.support.storage import Arrays, compute_missing, load_arrays

STAGE_TWO_HALF_WIDTH = 10  # ice thicknesses, of the filter's localisation
MEMBERS_AT_ONCE = 64  # members whose every year is in memory at once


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
    last, parts = len(problem.years) - 1, []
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


def calibrate_as_published(request: Request, folder: Path) -> xr.Dataset:
    """Draws and forecasts on the rows of `request.line`."""
    from icelib.neural.resuming import stage_one  # loads Keras

    sizes, seed, leads = request.sizes, request.seed, request.leads
    survey = Survey.of(request.line, sizes.nodes).with_inflow_nodes()
    stiffness = request.stiffness or PAPER_STIFFNESS
    problem = survey_problem(survey, sizes.centres, stiffness=stiffness, channel_width=request.channel_width)

    training, offset = with_discrepancy(problem, survey, sizes.draws, seed)
    adjusted = survey.observations - offset[:, None]

    # Stage one. The training inputs carry as much misfit as the spline leaves in the real ones.
    bank = build_bank(training, sizes.runs, folder / "bank", seed=seed, client=request.client)
    network = stage_one(bank, sizes.epochs, seed, folder / "network.npz", architecture="compact")
    draws = network.sample(adjusted, request.draws, generator(seed, Stream.POSTERIOR))

    # Stage two.
    noisy = problem.replace(process_noise=ProcessNoise())
    paths = {index: folder / "filters" / f"npi-{index}.npz" for index in range(sizes.parameter_draws)}
    task = partial(_filter_draw, noisy, survey, adjusted, draws[: len(paths)], sizes.state_members, seed)
    compute_missing(task, paths, client=request.client, label="Filtering")
    filters = [load_arrays(path)[0] for path in paths.values()]
    pooled = pool_filters(problem, filters, draws)
    glacier = problem.realise_possible(draws)[0].replace(thickness=pooled["thickness"])
    glacier = problem.filled_to(glacier, glacier.surface_of(glacier.thickness))

    # The paper's forecast is a free run from the first year. One from the filter's own members is scored beside it.
    free = free_run(problem, draws, offset, leads, generator(seed, Stream.FORECAST, 1))
    prior_draws = problem.draw([generator(seed, Stream.PRIOR, member) for member in range(len(draws))])
    prior = free_run(problem, prior_draws, offset, leads[:1], generator(seed, Stream.FORECAST, 3))
    forecasts = {"": free.forecast, "prior_": prior.forecast}
    if len(leads):
        rng = generator(seed, Stream.FORECAST, 2)
        sources, thickness = filtered_members(filters)
        kept = rng.choice(len(sources), len(draws), replace=len(sources) < len(draws))
        start = problem.realise(sources[kept]).replace(thickness=thickness[kept])
        history = noisy.advance(start, leads[0], noisy.noise_patterns([rng] * len(kept), leads[0]))
        forecasts["npi_filtered_"] = as_observed(problem, visible(start, history)[:, :, -1:], offset, rng)

    result, unfitted = outline(survey, glacier, int(request.line.ice_rows.max())), problem.realise(prior_draws)
    names = ("bed", "friction", "thickness", "width")
    fields = {name: np.broadcast_to(getattr(glacier, name), glacier.bed.shape) for name in names}
    fields |= {"prior_bed": unfitted.bed, "prior_friction": unfitted.friction, "prior_thickness": prior.thickness}
    fields |= {"surface_discrepancy": offset[SURFACE], "speed_discrepancy": offset[SPEED]}
    result = result.assign(on_rows(survey, **fields)).assign(areas(survey, free.surface, glacier.bed))
    detail = RowDetail(survey, np.ones((2, len(survey.years))))
    result = result.assign(detail.forecasts(forecasts, request.withheld, generator(seed, Stream.FORECAST, 4)))
    likeness = resemblance(bank, adjusted)
    return result.assign(thickness=result.thickness * result.has_ice).assign_attrs(
        input_checks=as_json(input_checks(Survey.of(request.line, sizes.nodes))),
        stiffness=stiffness,
        inflow_trend=float(glacier.inflow_trend),
        unlikeness=likeness.observed,
        p_value=likeness.p_value,
        failed_bank=bank.failed,
        failed_filter=int(pooled["failures"]),
        failed_forecast=int(np.isnan(free.surface[:, 0, 0]).sum()),
        failed_prior=int(np.isnan(prior.thickness[:, 0]).sum()),
    )
