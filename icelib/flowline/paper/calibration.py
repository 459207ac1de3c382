"""The calibration of Vu et al.: subtract a discrepancy, train a network on this glacier, then filter the thickness."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from icelib.filters import Tuning, run_filter
from icelib.filters.enkf import DivergedError, Filtered
from icelib.flowline import outputs
from icelib.flowline.checks import resemblance
from icelib.flowline.paper import discrepancy
from icelib.flowline.paper.bed_prior import roughened
from icelib.flowline.paper.problem import Approach, flowline_problem
from icelib.flowline.request import Request
from icelib.flowline.rows import on_rows
from icelib.flowline.survey import Survey
from icelib.problem import Problem, Stream, build_bank, generator
from icelib.problem.model import ProcessNoise, rebedded, visible
from icelib.runs.presets import Preset
from icelib.runs.steps import stage_one
from icelib.ssa import Glacier
from icelib.storage import Arrays, compute_missing, load_arrays

HALF_WIDTH = 10  # ice thicknesses, of the filter's localisation


def _filter_draw(
    problem: Problem, survey: Survey, observations: np.ndarray, draws: np.ndarray, members: int, seed: int, index: int
) -> Arrays:
    tuning = Tuning(half_width=HALF_WIDTH * survey.scale, stride=max(1, round(survey.scale / survey.spacing)))
    ensemble = np.repeat(draws[[index]], members, axis=0)
    try:
        return run_filter(problem, observations, ensemble, tuning, generator(seed, Stream.FILTER, index))._asdict()
    except DivergedError:
        return {"failures": np.array(members)}


def stage_two(
    problem: Problem,
    survey: Survey,
    observations: np.ndarray,
    draws: np.ndarray,
    sizes: Preset,
    seed: int,
    folder: Path,
    client: Any = None,
) -> tuple[list[Filtered], int]:
    """Thickness filters for the first few draws, less any that diverge, and the count of failed members."""
    paths = {index: folder / f"npi-{index}.npz" for index in range(sizes.parameter_draws)}
    task = partial(_filter_draw, problem, survey, observations, draws[: len(paths)], sizes.state_members, seed)
    compute_missing(task, paths, client=client, label="Filtering")
    runs = [load_arrays(path)[0] for path in paths.values()]
    if not any("thickness" in run for run in runs):
        raise DivergedError("Every filter diverged: the draws do not fit the observations. Use the balanced path.")
    return [Filtered(**run) for run in runs if "thickness" in run], sum(int(run["failures"]) for run in runs)


def calibrate_as_published(request: Request, approach: Approach, folder: Path) -> xr.Dataset:
    """Draws and forecasts on the rows of `request.line`."""
    sizes, seed, leads = request.sizes, request.seed, request.leads
    survey = Survey.of(request.line, sizes.nodes)
    stiffness = request.stiffness or outputs.PAPER_STIFFNESS
    problem = flowline_problem(
        survey, approach, sizes.centres, stiffness=stiffness, channel_width=request.channel_width
    )

    # The discrepancy moves the observations to the middle of the prior's simulations.
    modelled = discrepancy.prior_mean(problem, sizes.draws, seed)
    offset = discrepancy.spline_discrepancy(survey, modelled)
    adjusted = survey.observations - offset[:, None]

    # Stage one. The training inputs carry as much misfit as the spline leaves in the real ones.
    training = problem.replace(observer=discrepancy.with_leftover(problem.observer, survey, adjusted - modelled))
    bank = build_bank(training, sizes.runs, folder / "bank", seed=seed, client=request.client)
    network = stage_one(bank, sizes.epochs, seed, folder / "network.npz", architecture="compact")
    draws = network.sample(adjusted, request.draws, generator(seed, Stream.POSTERIOR))

    # Stage two.
    noisy = problem.replace(process_noise=ProcessNoise())
    filters, failures = stage_two(noisy, survey, adjusted, draws, sizes, seed, folder / "filters", request.client)
    sources = np.concatenate([run.coefficients for run in filters])
    thickness = np.concatenate([run.thickness for run in filters])
    glacier = rebedded(problem, sources, thickness, draws)
    bed = glacier.bed
    if approach.surface_relief:
        bed = roughened(survey, problem.bases[0], bed, generator(seed, Stream.FORECAST, 0))
    glacier = problem.filled_to(glacier.replace(bed=bed), glacier.surface_of(glacier.thickness))

    # The paper's forecast is a free run from the first year. One from the filter's own members is scored beside it.
    free = outputs.free_run(problem, draws, offset, leads, generator(seed, Stream.FORECAST, 1))
    prior = outputs.prior_run(problem, request, offset)
    forecasts = {"": free.forecast}
    if len(leads):
        rng = generator(seed, Stream.FORECAST, 2)
        kept = rng.choice(len(sources), len(draws), replace=len(sources) < len(draws))
        start = problem.realise(sources[kept]).replace(thickness=thickness[kept])
        history = noisy.advance(start, leads[0], noisy.noise_patterns([rng] * len(kept), leads[0]))
        forecasts["npi_filtered_"] = outputs.as_observed(problem, visible(start, history)[:, :, -1:], offset, rng)

    likeness = resemblance(bank, adjusted)
    result = _on_rows(request, survey, glacier).assign(prior.variables)
    result = result.assign(
        outputs.forecast_variables(request, survey.distance, forecasts, outputs.cell_detail(request.line, survey))
    )
    result = result.assign(
        outputs.areas(
            request, survey.distance, survey.last_grounded, free.surface, glacier.bed, survey.years, survey.observations
        )
    )
    return result.assign(outputs.discrepancies(request, survey.distance, offset)).assign_attrs(
        stiffness=stiffness,
        unlikeness=likeness.observed,
        p_value=likeness.p_value,
        warning="" if likeness.alike else _unlike(likeness.observed),
        failed_bank=bank.failed,
        failed_filter=failures,
        failed_forecast=int(np.isnan(free.surface[:, 0, 0]).sum()),
        failed_prior=prior.failed,
    )


def _unlike(distance: float) -> str:
    return (
        f"The observations are unlike the training simulations ({distance:.1f} times as far from them as a typical "
        "simulation), so the network may be confidently wrong. This path's prior starts far from balance; the "
        "default path does not."
    )


def _on_rows(request: Request, survey: Survey, glacier: Glacier) -> xr.Dataset:
    rows = request.line.distance.values
    has_ice = np.arange(len(rows)) < int(request.line.ice_rows.max())
    fields = {
        name: (
            ("member", "distance"),
            on_rows(np.broadcast_to(getattr(glacier, name), glacier.bed.shape), survey.distance, rows),
        )
        for name in ("bed", "friction", "thickness", "width")
    }
    grounding_line = float(survey.distance[survey.last_grounded])
    result = xr.Dataset(fields, {"distance": rows}).assign(
        grounded=("distance", has_ice & (rows <= grounding_line + survey.spacing / 2)),
        has_ice=("distance", has_ice),
        basal_melt=("distance", np.full(len(rows), glacier.basal_melt)),
    )
    return result.assign(thickness=result.thickness * result.has_ice).assign_attrs(
        model_nodes=len(survey.distance),
        grounding_line=grounding_line,
        inflow_speed=float(glacier.inflow_speed),
        inflow_trend=float(glacier.inflow_trend),
    )
