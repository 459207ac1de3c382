"""The default calibration: the state from the shipped network, then the forcing and the thickness from the change."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from icelib.filters import Localisation, analyse
from icelib.problem.observations import SPEED, SURFACE
from icelib.ssa import Glacier
from icelib.support.profiles import interpolate, mean_of_known
from icelib.support.randomness import Purpose, Stream, generator
from icelib.tools.flowline.change import model
from icelib.tools.flowline.change.forcing import PRIOR, Scenario, Unknowns
from icelib.tools.flowline.change.learning import learn
from icelib.tools.flowline.change.model import LAWS, Ensemble, effective_friction, weakened, with_ensemble
from icelib.tools.flowline.grounded import draw_grounded
from icelib.tools.flowline.observations import Survey
from icelib.tools.flowline.result import RowDetail, areas, of_the_bed, on_rows, state_on_rows
from icelib.tools.flowline.settings import CalibrationSettings
from icelib.tools.flowline.state import State, held_back, whole_glacier
from icelib.tools.pretrained.network import shipped

FILTER_HALF_WIDTH = 8.0  # ice thicknesses, of the localisation
ICE_SHARE = 0.4  # of a year's snow by volume; the rest is air, which lifts the surface but drives no flow
WHITE_SHARE = 0.3  # of the fine error that the analysis takes as independent; the members carry the rest

MOST_CHANGE_NODES = 500  # on grounded ice; a finer grid needs shorter steps too, so its cost grows as the square


class Track(NamedTuple):
    """An ensemble in the last observed year, and how its surface and speed differ from those observed."""

    ensemble: Ensemble
    scenario: Scenario
    offsets: np.ndarray  # (member, quantity, node)


def hindcast(mean: Glacier, unknowns: Unknowns, weights: np.ndarray) -> tuple[np.ndarray, Track]:
    """A free run, with no filter: its (member, quantity, year, node) values, and its last year.

    Each node's offset is its mean misfit over the years, which is mostly detail finer than the model.
    """
    scenario = unknowns.scenario(weights)
    observed = unknowns.survey.observations
    visible, last = model.run_record(mean, scenario, unknowns.survey)
    trust = np.array([errors.by_year**-2 for errors in unknowns.errors])[..., None] * np.isfinite(observed)
    sums = np.einsum("qyn,mqyn->mqn", trust, np.nan_to_num(observed - visible))
    total = trust.sum(axis=1)
    return visible, Track(last, scenario, (sums / np.where(total > 0, total, np.inf)).astype(np.float32))


def _analysed(
    values: np.ndarray,
    predicted: np.ndarray,
    unknowns: Unknowns,
    quantity: int,
    year: int,
    pair_count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """(member, node) values, given one year's observations of a quantity."""
    survey, errors = unknowns.survey, unknowns.errors[quantity]
    observed = survey.observations[quantity, year]
    sound = np.isfinite(predicted).all(axis=1)
    if not np.isfinite(observed).any():
        return values
    misfits = np.nan_to_num(predicted + errors.fresh(year, len(values), rng) - observed)
    misfits /= WHITE_SHARE * errors.fine
    pairs = np.column_stack([np.arange(pair_count), len(values) - pair_count + np.arange(pair_count)])
    return analyse(
        values,
        misfits,
        np.where(np.isfinite(observed), 0.0, np.nan),
        rng,
        localisation=Localisation(survey.distance, survey.distance, FILTER_HALF_WIDTH * survey.scale),
        pairs=pairs[sound[pairs].all(axis=1)],
    )


def filter_thickness(
    mean: Glacier,
    unknowns: Unknowns,
    weights: np.ndarray,
    offsets: np.ndarray,
    pair_count: int,
    rng: np.random.Generator,
) -> Track:
    """Follow the observations through the years, starting from the `offsets` of the same members' free run.

    The forcing has already learned from these data, so the filter may not move it. Some members therefore have a
    partner with the same state and forcing but other weather, and the gain comes from the differences within the pairs.
    """
    survey = unknowns.survey
    count = len(weights)
    members = np.concatenate([np.arange(count), np.arange(pair_count)])
    scenario = unknowns.scenario(weights[members])
    offsets = offsets[members]
    ensemble = model.first_year(mean.subset(members), scenario, survey)
    for year, front in enumerate(survey.fronts):
        if year:
            ensemble = ensemble.next_year(scenario.at(year - 0.5), front)
        # The first year is as far from the record's mean as a random walk's start is from its own.
        steps = 1.0 if year else np.sqrt(len(survey.years) / 3)
        snow = steps * unknowns.errors[SURFACE].wander(len(members), rng)
        predicted = ensemble.visible()[:, SURFACE] + offsets[:, SURFACE] + snow
        snow = _analysed(snow, predicted, unknowns, SURFACE, year, pair_count, rng)
        ensemble = ensemble.thickened(ICE_SHARE * snow).solved()
        offsets[:, SURFACE] += (1 - ICE_SHARE) * snow
        offsets[:, SPEED] += steps * unknowns.errors[SPEED].wander(len(members), rng)
        predicted = ensemble.visible()[:, SPEED] + offsets[:, SPEED]
        offsets[:, SPEED] = _analysed(offsets[:, SPEED], predicted, unknowns, SPEED, year, pair_count, rng)
    own = Ensemble(ensemble.glacier.subset(slice(count)), ensemble.front, ensemble.failed[:count])
    return Track(own, unknowns.scenario(weights), offsets[:count])


class Forecast(NamedTuple):
    """(member, quantity, year, node) values in the years after the record."""

    modelled: np.ndarray
    observed: np.ndarray  # as they would be, with offsets, weather and errors


def run_forecast(track: Track, unknowns: Unknowns, years: int, rng: np.random.Generator) -> Forecast:
    survey = unknowns.survey
    count = len(track.offsets)
    ensemble = track.ensemble
    forcing = track.scenario.forcings[-1]
    offsets = track.offsets.copy()
    modelled = np.empty((count, 2, years, len(survey.distance)), np.float32)
    observed = np.empty_like(modelled)
    for year in range(years):
        forcing = unknowns.trend_walk.step(forcing, year, rng)
        ensemble = ensemble.next_year(forcing)
        modelled[:, :, year] = ensemble.visible()
        for quantity, errors in enumerate(unknowns.errors):
            offsets[:, quantity] += errors.wander(count, rng, ahead=True)
            error = errors.fresh(len(survey.years) + year, count, rng)
            observed[:, quantity, year] = modelled[:, quantity, year] + offsets[:, quantity] + error
    return Forecast(modelled, observed)


def prepare(line: xr.Dataset, settings: CalibrationSettings) -> tuple[State, Unknowns]:
    """Draws of the mean state, and what remains to be learned from the change."""
    survey = Survey.for_network(line, MOST_CHANGE_NODES)
    drawn = draw_grounded(survey, shipped(), settings.draws(line), settings.seed, settings.stiffness)
    detail = min(2 * settings.preset.centres // 3, survey.last_grounded // 2)
    survey = survey.refined(settings.refine)
    state = held_back(whole_glacier(survey, drawn, settings.seed, settings.margins_apart), survey)
    flux = np.median(state.glacier.thickness * state.glacier.velocity, axis=0).clip(0)
    height = PRIOR.weakening_height[0] if settings.weakening_height is None else settings.weakening_height
    state = weakened(state, height, settings.sliding)
    return state, Unknowns(survey, flux, detail, settings.weakening_height, state.glacier.friction_exponent)


def calibrate_change(line: xr.Dataset, settings: CalibrationSettings, folder: Path, client: Any) -> xr.Dataset:
    """Draws and forecasts on the rows of a line from `training_data`."""
    state, unknowns = prepare(line, settings)
    survey = unknowns.survey
    mean = state.glacier
    seed = settings.seed
    count = len(state.bed)

    # The prior: each draw of the state under a forcing that knows nothing of the change.
    weights = generator(seed, *Purpose.PRIOR_FORCING).standard_normal((count, sum(unknowns.sizes)))
    visible, prior = hindcast(mean, unknowns, weights)
    free = track = prior
    facts: dict[str, float] = {"snapshot": 1, "failed_bank": 0, "starts_steady": int(survey.lacks_rate)}

    if (survey.times_seen > 1).sum(axis=1).max() >= 3:
        # Stage one: each draw gets a forcing under which it changes as the glacier did.
        runs = max(settings.preset.runs // 8, 6 * sum(unknowns.sizes))
        weights, unlikeness, p_value, failed = learn(mean, unknowns, runs, seed, folder, client)
        visible, free = hindcast(mean, unknowns, weights)
        # Stage two: the filter adds the weather that no forcing explains.
        track = filter_thickness(mean, unknowns, weights, free.offsets, count // 2, generator(seed, Stream.FILTER))
        facts = {"snapshot": 0, "unlikeness": unlikeness, "p_value": p_value, "failed_bank": failed}
        facts["misfit"] = _misfit(unknowns, visible + free.offsets[:, :, None])

    leads = settings.leads(line)
    years = int(leads.max(initial=0))
    first = int(leads[:1].sum())
    future = run_forecast(track, unknowns, years, generator(seed, *Purpose.FILTERED_FORECAST))
    free_future = run_forecast(free, unknowns, years, generator(seed, *Purpose.FREE_FORECAST))
    prior_future = run_forecast(prior, unknowns, first, generator(seed, *Purpose.PRIOR_FORECAST))
    forecasts = {
        "": future.observed[:, :, leads - 1],
        "npi_free_run_": free_future.observed[:, :, leads - 1],
        "prior_": prior_future.observed[:, :, -1:],
    }
    surfaces = np.concatenate([visible[:, SURFACE], free_future.modelled[:, SURFACE, :first]], axis=1)

    detail = RowDetail(survey, np.array([errors.by_year for errors in unknowns.errors]))
    result = _last_year(state, unknowns, track, detail).assign(areas(survey, surfaces, state.bed))
    result = result.assign(
        detail.forecasts(forecasts, np.array(settings.withheld), generator(seed, *Purpose.ROW_NOISE))
    )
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
    survey = unknowns.survey
    ratios = []
    for quantity, errors in enumerate(unknowns.errors):
        variance = (errors.fine**2 + errors.broad**2) * errors.by_year[:, None] ** 2
        variance += (errors.fine_wander**2 + errors.broad_wander**2) * len(survey.years) / 6  # a walk about its mean
        ratios.append((survey.observations[quantity] - mean_of_known(modelled[:, quantity])) ** 2 / variance)
    return float(np.nanmean(ratios))


def _last_year(state: State, unknowns: Unknowns, track: Track, detail: RowDetail) -> xr.Dataset:
    survey = unknowns.survey
    glacier = track.ensemble.glacier
    forcing = track.scenario.forcings[-1]
    surface_detail = detail.lasting[SURFACE] + interpolate(track.offsets[:, SURFACE], survey.distance, survey.rows)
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
