"""The default calibration: the state from the shipped network, then the forcing and the thickness from the change."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from icelib.flowline import outputs, rows
from icelib.flowline.change import filtering, stored
from icelib.flowline.change.detail import RowDetail
from icelib.flowline.change.forcing import Unknowns
from icelib.flowline.change.learning import Learned, learn
from icelib.flowline.change.model import effective_friction, weakened
from icelib.flowline.change.record import Record
from icelib.flowline.change.summaries import Summaries
from icelib.flowline.checks import change_caution, speed_caution
from icelib.flowline.paper.problem import Approach, flowline_problem
from icelib.flowline.request import Request
from icelib.flowline.series import mean_of_known
from icelib.flowline.smoother import SecondOpinion, friction_gap, second_opinion
from icelib.flowline.state import SURVEY_NODES, Section, State, draw_state
from icelib.flowline.survey import Survey
from icelib.problem import Stream, generator
from icelib.problem.observations import SURFACE

MOST_NODES = 500  # on grounded ice; a finer grid needs shorter steps too, so its cost grows as the square
PRIOR_NODES = 401
SNAPSHOT = (
    "The table holds a single snapshot, so there is no change to learn from. The bed and the friction are those of "
    "infer, and the forcing keeps its prior."
)


def prepare(request: Request) -> tuple[State, Unknowns]:
    """Draws of the mean state, and what remains to be learned from the change."""
    from icelib.pretrained.network import shipped  # loads Keras

    section = Section(request.line, Survey.of(request.line, SURVEY_NODES), MOST_NODES)
    state = draw_state(section, shipped(), request.draws, request.seed, request.stiffness, request.channel_width)
    flux = np.median(state.glacier.thickness * state.glacier.velocity, axis=0).clip(0)
    return replace(state, glacier=weakened(state)), Unknowns(
        Record(section), flux, min(2 * request.sizes.centres // 3, section.last // 2)
    )


def stage_one(request: Request, state: State, unknowns: Unknowns, folder: Path) -> Learned:
    sizes = request.sizes
    runs = max(sizes.runs // 2, 8 * sum(unknowns.sizes))
    return learn(state.glacier, Summaries(unknowns), runs, 2 * sizes.epochs, request.seed, folder, request.client)


def calibrate_change(request: Request, folder: Path) -> xr.Dataset:
    """Draws and forecasts on the rows of `request.line`."""
    from icelib.pretrained.network import shipped  # loads Keras

    state, unknowns = prepare(request)
    record, section, seed = unknowns.record, state.section, request.seed

    # Stage one: each draw of the state gets a forcing under which it changes as the glacier did.
    learned = stage_one(request, state, unknowns, folder) if record.changes else None
    unforced = generator(seed, Stream.PRIOR, 2).standard_normal((request.draws, sum(unknowns.sizes)))
    weights = learned.weights if learned else unforced
    free = filtering.free_run(state.glacier, unknowns, weights)

    # Stage two: the filter adds the weather that no forcing explains.
    track = free.track
    if learned:
        rng = generator(seed, Stream.FILTER)
        track = filtering.filtered(state.glacier, unknowns, weights, free.track.offsets, request.draws // 2, rng)

    years, leads = int(request.leads.max(initial=0)), request.leads - 1
    filtered_future = filtering.forecast(track, unknowns, years, generator(seed, Stream.FORECAST, 0))
    free_future = filtering.forecast(free.track, unknowns, years, generator(seed, Stream.FORECAST, 1))
    forecasts = {"": filtered_future.observed[:, :, leads], "npi_free_run_": free_future.observed[:, :, leads]}
    surfaces = np.concatenate(
        [free.visible[:, SURFACE], free_future.modelled[:, SURFACE, : int(request.leads[:1].sum())]], axis=1
    )

    second = second_opinion(section, state.glacier.stiffness, request.channel_width, generator(seed, Stream.FILTER, 1))
    gap, spread = friction_gap(effective_friction(state.glacier)[:, : section.last + 1], second.friction)
    detail = RowDetail(record, generator(seed, Stream.FORECAST, 2))
    result = _on_rows(state, track, second, detail).assign(stored.variables(track, unknowns))
    result = result.assign(outputs.forecast_variables(request, record.distance, forecasts, detail))
    result = result.assign(
        outputs.areas(request, record.distance, section.last, surfaces, state.bed, record.years, record.values)
    )
    result = result.assign(outputs.discrepancies(request, record.distance, track.offsets.mean(axis=0)))
    prior = _prior(request)

    misfit, likeness = _misfit(record, free), learned.likeness if learned else None
    cautions = section.outside(shipped()) + speed_caution(state.speed_misfit) + change_caution(likeness, misfit)
    return result.assign(prior.variables).assign_attrs(
        stiffness=float(np.median(state.glacier.stiffness)),
        inflow_trend=float(np.mean(track.ensemble.glacier.inflow_trend)),
        unlikeness=likeness.observed if likeness else 0.0,
        p_value=likeness.p_value if likeness else 1.0,
        misfit=misfit,
        speed_misfit=state.speed_misfit,
        friction_gap=gap,
        friction_spread=spread,
        warning="\n".join(cautions + [SNAPSHOT] * (not learned)),
        snapshot=int(not learned),
        failed_balance=int(state.failed.sum()),
        failed_bank=learned.failed if learned else 0,
        failed_smoother=int(np.isnan(second.friction[:, 0]).sum()),
        failed_filter=int(track.ensemble.failed.sum()),
        failed_forecast=int(np.isnan(filtered_future.observed[:, 0, -1:, 0]).sum()),
        failed_prior=prior.failed,
    )


def _prior(request: Request) -> outputs.PriorRun:
    survey = Survey.of(request.line, min(PRIOR_NODES, request.sizes.nodes))
    approach, stiffness = Approach(flow_band=True, force_balance=True), request.stiffness or outputs.PAPER_STIFFNESS
    problem = flowline_problem(
        survey, approach, request.sizes.centres, stiffness=stiffness, channel_width=request.channel_width
    )
    return outputs.prior_run(problem.replace(warm_up=0), request, np.zeros((2, len(survey.distance))))


def _misfit(record: Record, free: filtering.Hindcast) -> float:
    """The mean squared misfit of the mean free run's change, in units of the errors."""
    ratios = []
    for quantity, errors in enumerate(record.errors):
        modelled = mean_of_known(free.visible[:, quantity] + free.track.offsets[:, quantity, None])
        variance = (errors.fine**2 + errors.broad**2) * errors.by_year[:, None] ** 2
        variance += (errors.fine_wander**2 + errors.broad_wander**2) * len(record.years) / 6  # a walk about its mean
        ratios.append((record.values[quantity] - modelled) ** 2 / variance)
    return float(np.nanmean(ratios))


def _on_rows(state: State, track: filtering.Track, second: SecondOpinion, detail: RowDetail) -> xr.Dataset:
    section, glacier, forcing = state.section, track.ensemble.glacier, track.scenario.forcings[-1]
    grid, distance = section.distance, section.line.distance.values
    surface_detail = detail.lasting[SURFACE] + rows.on_rows(track.offsets[:, SURFACE], grid, distance)
    acting = glacier.replace(friction=effective_friction(glacier))
    result = rows.glacier_on_rows(section, acting, state.bed, surface_detail, int(section.line.ice_rows[-1]))
    fields = {
        "width": glacier.width,
        "friction_trend": forcing.friction_trend,
        "smoother_bed": second.bed,
        "smoother_friction": second.friction,
    }
    variables = {name: (rows.DRAWS, rows.on_rows(values, grid, distance)) for name, values in fields.items()}
    return result.assign(variables).assign(buttressing_trend=("member", forcing.buttressing_trend[:, 0]))
