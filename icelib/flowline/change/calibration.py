"""The default calibration: the state from the shipped network, then the forcing and the thickness from the change."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from icelib.flowline import outputs, rows
from icelib.flowline.change import filtering, stored
from icelib.flowline.change.forcing import Unknowns
from icelib.flowline.change.learning import Learned, learn
from icelib.flowline.change.model import effective_friction, weakened
from icelib.flowline.change.record import Record
from icelib.flowline.change.summaries import Summaries
from icelib.flowline.checks import change_caution, speed_caution
from icelib.flowline.paper.problem import Approach, flowline_problem
from icelib.flowline.request import Request
from icelib.flowline.series import mean_of_known
from icelib.flowline.state import SURVEY_NODES, Section, State, draw_state
from icelib.flowline.survey import Survey
from icelib.problem import Stream, generator
from icelib.problem.observations import SPEED, SURFACE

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
    linear = filtering.free_run(state.glacier, unknowns, learned.linear_weights) if learned else free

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

    detail = RowDetail(record, generator(seed, Stream.FORECAST, 2))
    result = _on_rows(state, track, linear.track, detail).assign(stored.variables(track, unknowns))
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
        warning="\n".join(cautions + [SNAPSHOT] * (not learned)),
        snapshot=int(not learned),
        failed_balance=int(state.failed.sum()),
        failed_bank=learned.failed if learned else 0,
        failed_smoother=int(linear.track.ensemble.failed.sum()),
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


class RowDetail:
    """What the table's rows hold that is finer than the model's grid: a lasting pattern, and fresh noise."""

    def __init__(self, record: Record, rng: np.random.Generator) -> None:
        self.rng, self.lasting, self.noise = rng, [], []
        distance = record.section.line.distance.values
        for quantity in (SURFACE, SPEED):
            series = record.rows(quantity) - rows.on_rows(
                record.values[quantity].astype(float), record.distance, distance
            )
            weights = np.isfinite(series) * record.errors[quantity].by_year[:, None] ** -2
            lasting = np.nansum(weights * series, axis=0) / np.maximum(weights.sum(axis=0), 1e-9)
            years = np.isfinite(series).sum(axis=0)
            squares = mean_of_known((series - lasting) ** 2) * (years + 1) / np.where(years > 1, years - 1, np.nan)
            spread = (
                np.sqrt(record.smooth(record.section.on_grid(squares), 4)) * record.errors[quantity].by_year[-2:].mean()
            )
            self.lasting.append(lasting)
            self.noise.append(rows.on_rows(spread, record.distance, distance))

    def __call__(self, quantity: int, shape: tuple[int, ...]) -> np.ndarray:
        return self.lasting[quantity] + self.noise[quantity] * self.rng.standard_normal(shape, np.float32)


def _on_rows(state: State, track: filtering.Track, linear: filtering.Track, detail: RowDetail) -> xr.Dataset:
    section, glacier = state.section, track.ensemble.glacier
    grid, distance = glacier.distance, section.line.distance.values
    surface_detail = detail.lasting[SURFACE] + rows.on_rows(track.offsets[:, SURFACE], grid, distance)
    acting = glacier.replace(friction=effective_friction(glacier))
    result = rows.glacier_on_rows(section, acting, state.bed, surface_detail, int(section.line.ice_rows[-1]))
    fields = {
        "width": glacier.width,
        "friction_trend": track.scenario.forcings[-1].friction_trend,
        "smoother_friction": effective_friction(linear.ensemble.glacier),
    }
    result = result.assign(
        {name: (rows.DRAWS, rows.on_rows(values, grid, distance)) for name, values in fields.items()}
    )
    return result.assign(
        smoother_bed=result.bed, buttressing_trend=("member", track.scenario.forcings[-1].buttressing_trend[:, 0])
    )
