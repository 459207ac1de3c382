"""The default calibration: the state from the shipped network, then the forcing and the thickness from the change."""

from pathlib import Path

import numpy as np
import xarray as xr

from icelib.flowline.change.filtering import Track, filtered, hindcast, run_forecast
from icelib.flowline.change.forcing import PRIOR, Unknowns
from icelib.flowline.change.learning import learn
from icelib.flowline.change.model import weakened, with_ensemble
from icelib.flowline.change.sliding import LAWS, effective_friction
from icelib.flowline.grounded import draw_grounded
from icelib.flowline.observations import Survey
from icelib.flowline.result import Request, RowDetail, areas, of_the_bed, on_rows, state_on_rows
from icelib.flowline.state import State, held_back, whole_glacier
from icelib.pretrained.network import shipped
from icelib.problem.observations import SPEED, SURFACE
from icelib.support.profiles import joined, mean_of_known
from icelib.support.randomness import Stream, generator

MOST_CHANGE_NODES = 500  # on grounded ice; a finer grid needs shorter steps too, so its cost grows as the square


def prepare(request: Request) -> tuple[State, Unknowns]:
    """Draws of the mean state, and what remains to be learned from the change."""
    survey = Survey.for_network(request.line, MOST_CHANGE_NODES)
    drawn = draw_grounded(survey, shipped(), request.draws, request.seed, request.stiffness)
    detail = min(2 * request.sizes.centres // 3, survey.last_grounded // 2)
    survey = survey.refined(request.refine)
    state = held_back(whole_glacier(survey, drawn, request.seed, request.channel_width), survey)
    flux = np.median(state.glacier.thickness * state.glacier.velocity, axis=0).clip(0)
    height = PRIOR.weakening_height[0] if request.weakening_height is None else request.weakening_height
    state = weakened(state, height, request.sliding)
    return state, Unknowns(survey, flux, detail, request.weakening_height, state.glacier.friction_exponent)


def calibrate_change(request: Request, folder: Path) -> xr.Dataset:
    """Draws and forecasts on the rows of `request.line`."""
    state, unknowns = prepare(request)
    survey, mean, seed, count = unknowns.survey, state.glacier, request.seed, len(state.bed)

    # The prior: each draw of the state under a forcing that knows nothing of the change.
    weights = generator(seed, Stream.PRIOR, 2).standard_normal((count, sum(unknowns.sizes)))
    visible, prior = hindcast(mean, unknowns, weights)
    free = track = prior
    facts: dict[str, float] = {"snapshot": 1, "failed_bank": 0, "starts_steady": int(survey.lacks_rate)}

    if (survey.times_seen > 1).sum(axis=1).max() >= 3:
        # Stage one: each draw gets a forcing under which it changes as the glacier did.
        runs = max(request.sizes.runs // 8, 6 * sum(unknowns.sizes))
        weights, likeness, failed = learn(mean, unknowns, runs, seed, folder, request.client)
        visible, free = hindcast(mean, unknowns, weights)
        # Stage two: the filter adds the weather that no forcing explains.
        track = filtered(mean, unknowns, weights, free.offsets, count // 2, generator(seed, Stream.FILTER))
        facts = {"snapshot": 0, "unlikeness": likeness.observed, "p_value": likeness.p_value, "failed_bank": failed}
        facts["misfit"] = _misfit(unknowns, visible + free.offsets[:, :, None])

    years, first = int(request.leads.max(initial=0)), int(request.leads[:1].sum())
    future = run_forecast(track, unknowns, years, generator(seed, Stream.FORECAST, 0))
    free_future = run_forecast(free, unknowns, years, generator(seed, Stream.FORECAST, 1))
    prior_future = run_forecast(prior, unknowns, first, generator(seed, Stream.FORECAST, 3))
    forecasts = {
        "": future.observed[:, :, request.leads - 1],
        "npi_free_run_": free_future.observed[:, :, request.leads - 1],
        "prior_": prior_future.observed[:, :, -1:],
    }
    surfaces = np.concatenate([visible[:, SURFACE], free_future.modelled[:, SURFACE, :first]], axis=1)

    detail = RowDetail(survey, np.array([errors.by_year for errors in unknowns.errors]))
    result = _last_year(state, unknowns, track, detail).assign(areas(survey, surfaces, state.bed))
    result = result.assign(detail.forecasts(forecasts, request.withheld, generator(seed, Stream.FORECAST, 2)))
    unforced = prior.ensemble.glacier
    others = on_rows(
        survey,
        prior_friction=of_the_bed(effective_friction(unforced), survey),
        prior_thickness=np.where(prior.ensemble.failed[:, None], np.nan, unforced.thickness),
    )
    result = result.assign(others).assign(prior_bed=result.bed)  # the change says nothing of the bed
    return result.isel(member=~track.ensemble.failed).assign_attrs(
        facts,
        failed_filter=int(track.ensemble.failed.sum()),
        failed_forecast=int(np.isnan(future.observed[:, 0, -1:, 0]).sum()),
        failed_prior=int(prior.ensemble.failed.sum()),
    )


def _misfit(unknowns: Unknowns, modelled: np.ndarray) -> float:
    """The mean squared misfit of the mean of (member, quantity, year, node) runs, in units of the errors."""
    survey, ratios = unknowns.survey, []
    for quantity, errors in enumerate(unknowns.errors):
        variance = (errors.fine**2 + errors.broad**2) * errors.by_year[:, None] ** 2
        variance += (errors.fine_wander**2 + errors.broad_wander**2) * len(survey.years) / 6  # a walk about its mean
        ratios.append((survey.observations[quantity] - mean_of_known(modelled[:, quantity])) ** 2 / variance)
    return float(np.nanmean(ratios))


def _last_year(state: State, unknowns: Unknowns, track: Track, detail: RowDetail) -> xr.Dataset:
    survey, glacier, forcing = unknowns.survey, track.ensemble.glacier, track.scenario.forcings[-1]
    surface_detail = detail.lasting[SURFACE] + joined(track.offsets[:, SURFACE], survey.distance, survey.rows)
    acting = glacier.replace(friction=effective_friction(glacier), weakening_height=0.0, **LAWS["weertman"]._asdict())
    result = state_on_rows(survey, state._replace(glacier=acting), surface_detail, int(survey.line.ice_rows[-1]))
    offsets = track.offsets[~track.ensemble.failed].mean(axis=0)
    result = result.assign(on_rows(survey, surface_discrepancy=offsets[SURFACE], speed_discrepancy=offsets[SPEED]))
    result = result.assign(on_rows(survey, width=glacier.width))
    result = result.assign(on_rows(survey, friction_trend=forcing.friction_trend, supply_trend=forcing.supply_trend))
    result = with_ensemble(result, track.ensemble, forcing, unknowns.trend_walk)
    result["model_dhdt"] = ("node", survey.surface_rate[: track.ensemble.front])
    result["buttressing_trend"] = ("member", forcing.buttressing_trend[:, 0])
    return result.assign_attrs(inflow_trend=float(np.mean(glacier.inflow_trend)))
