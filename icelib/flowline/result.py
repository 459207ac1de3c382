"""Move draws from a model's grid to the rows of the user's table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import make_interp_spline

from icelib import scores
from icelib.flowline.ends import deepest_bed
from icelib.flowline.observations import Survey
from icelib.flowline.state import State
from icelib.pretrained.world import SPACING
from icelib.problem.observations import QUANTITIES, SPEED, SURFACE
from icelib.ssa import Glacier
from icelib.ssa.kernel import HEIGHT_FLOOR
from icelib.support.constants import DENSITY_RATIO
from icelib.support.presets import Preset
from icelib.support.profiles import filled, joined, mean_of_known
from icelib.support.variables import labelled

FULL_ROWS = 8000  # a longer table gets fewer draws in proportion, so that its result fits in memory
FEWEST_DRAWS = 40  # enough for a 95 % interval
PROFILE_COUNTS = (
    18,
    4,
    16,
)  # in a calibration: always, for each withheld year, and the number that `FULL_ROWS` allows for
BY_DRAW = ("member", "distance")

Variables = dict[str, Any]


def affordable(draws: int, rows: float) -> int:
    """How many draws to return for a table of so many rows."""
    return min(draws, max(FEWEST_DRAWS, int(draws * FULL_ROWS / rows)))


@dataclass(frozen=True, eq=False)
class Request:
    """What either calibration is asked for."""

    line: xr.Dataset  # from `training_data`
    withheld: np.ndarray  # years to forecast
    sizes: Preset
    seed: int
    stiffness: float | None  # MPa yr^(1/3), if the user fixed it
    channel_width: float  # m
    client: Any
    sliding: str = "weertman"
    weakening_height: float | None = None  # m, if the user fixed it
    refine: int = 1  # times as many nodes as the network's grid has

    @property
    def leads(self) -> np.ndarray:
        """Years from the last observed to each withheld one."""
        return self.withheld - int(self.line.year[-1])

    @property
    def draws(self) -> int:
        always, each_year, usual = PROFILE_COUNTS
        return affordable(self.sizes.draws, len(self.line.distance) * (always + each_year * len(self.withheld)) / usual)


def on_rows(survey: Survey, **fields: np.ndarray) -> Variables:
    """(node,) or (member, node) fields as variables by the table's rows."""
    grid = survey.whole_distance
    return {name: (BY_DRAW[-values.ndim :], joined(values, grid, survey.rows)) for name, values in fields.items()}


def outline(survey: Survey, glacier: Glacier, ice: int) -> xr.Dataset:
    """What every result has, for a table whose first `ice` rows hold ice."""
    has_ice = np.arange(len(survey.rows)) < ice
    grounded = survey.grounded_rows & has_ice
    melt = np.broadcast_to(glacier.basal_melt, glacier.thickness.shape).mean(axis=0)
    variables = {"grounded": ("distance", grounded), "has_ice": ("distance", has_ice)}
    return xr.Dataset(variables | on_rows(survey, basal_melt=melt), {"distance": survey.rows}).assign_attrs(
        model_nodes=int(np.sum(survey.distance >= survey.rows[0])),
        grounding_line=float(survey.rows[grounded][-1]),
        inflow_speed=float(np.mean(glacier.inflow_speed)),
    )


def _bed_on_rows(survey: Survey, bed: np.ndarray) -> np.ndarray:
    """(member, row) beds. Every one lies under the surface, and holds up the ice that is seen to be grounded."""
    # Straight lines would narrow the intervals between the nodes.
    result = make_interp_spline(survey.whole_distance, bed, k=3, axis=1)(survey.rows).astype(np.float32)
    seen = survey.line.surface.min("year").values
    lowest = np.where(np.isfinite(seen), seen, joined(survey.surface, survey.distance, survey.rows))
    result = np.where(survey.grounded_rows, np.minimum(np.maximum(result, deepest_bed(lowest)), lowest - 1), result)
    ground = survey.line.ground.values
    return np.where(np.isfinite(ground), ground, result).astype(np.float32)


def of_the_bed(friction: np.ndarray, survey: Survey) -> np.ndarray:
    """The model's friction, without the hold on the last grounded node that stands for the shelf's buttressing."""
    last = survey.last_grounded
    if last == len(survey.distance) - 1:
        return friction
    return np.where(np.arange(friction.shape[-1]) < last, friction, friction[..., [last - 1]])


def state_on_rows(survey: Survey, state: State, detail: np.ndarray, ice: int) -> xr.Dataset:
    """The draws by the table's rows, of which the first `ice` hold ice. `detail` (m) adds to their surface."""

    def at_rows(values: np.ndarray) -> np.ndarray:
        return joined(values, survey.distance, survey.rows)

    glacier, grounded = state.glacier, survey.grounded_rows
    result, bed = outline(survey, glacier, ice), _bed_on_rows(survey, state.bed)
    has_ice, friction = result.has_ice.values, at_rows(of_the_bed(glacier.friction, survey))
    surface, seaward = at_rows(glacier.surface_of(glacier.thickness)) + detail, at_rows(glacier.thickness)
    floats = ~at_rows(glacier.is_grounded(glacier.thickness)).astype(bool) & has_ice
    bed = np.where(floats & ~grounded, np.minimum(bed, -glacier.density_ratio * seaward - 1), bed)
    thickness = np.where(grounded, np.minimum(surface - bed, np.where(floats, seaward, np.inf)).clip(1), seaward)
    height = scores.height_above_flotation(thickness, bed, glacier.density_ratio).clip(0) * has_ice
    stress = glacier.sliding_stress(np.abs(at_rows(glacier.velocity)), friction, height)
    halving_height = at_rows(glacier.weakening_height * np.ones(len(glacier.distance)))
    weakening = height / np.maximum(height + halving_height, HEIGHT_FLOOR)
    fields = {
        "bed": bed,
        "friction": friction,
        "thickness": thickness * has_ice,
        "basal_stress": np.where(height > 0, stress * weakening, 0),
        "channel_width": joined_channel(
            np.broadcast_to(glacier.channel_width, glacier.thickness.shape), survey.distance, survey.rows
        ),
    }
    result = result.assign({name: (BY_DRAW, values.astype(np.float32)) for name, values in fields.items()})
    for name in ("stiffness", "buttressing"):
        result[name] = ("member", np.broadcast_to(getattr(glacier, name), (len(bed), 1))[:, 0])
    is_suspect = (np.abs(survey.rows[:, None] - state.suspect) <= SPACING * survey.scale / 2).any(axis=1)
    result["suspect_bed"] = ("distance", np.where(is_suspect, survey.line.bed, np.nan))
    return result.assign_attrs(state.facts)


def joined_channel(width: np.ndarray, grid: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The margins' drag is what varies smoothly, and it is zero where the channel's width is infinite."""
    with np.errstate(divide="ignore"):
        return joined(width ** (-4 / 3), grid, places) ** -0.75


class RowDetail:
    """What the table's rows hold that is finer than the grid: for each quantity, a lasting pattern and fresh noise."""

    def __init__(self, survey: Survey, by_year: np.ndarray) -> None:
        """`by_year` holds (quantity, year) factors on the errors."""
        self.survey, self.lasting, self.noise = survey, [], []
        for quantity in (SURFACE, SPEED):
            series = survey.series(quantity) - joined(survey.observations[quantity], survey.distance, survey.rows)
            weights = np.isfinite(series) * by_year[quantity, :, None] ** -2
            lasting = np.nansum(weights * series, axis=0) / np.maximum(weights.sum(axis=0), 1e-9)
            years = np.isfinite(series).sum(axis=0)
            # A new year differs from the mean of the old by its own noise and by that mean's.
            variance = mean_of_known((series - lasting) ** 2) * (years + 1) / np.where(years > 1, years - 1, np.nan)
            spread = np.sqrt(survey.smooth_all(survey.on_grid(variance), 4)) * by_year[quantity, -2:].mean()
            self.lasting.append(lasting)
            self.noise.append(joined(spread, survey.distance, survey.rows))

    def forecasts(
        self, by_prefix: Mapping[str, np.ndarray], withheld: np.ndarray, rng: np.random.Generator
    ) -> Variables:
        """Each method's (member, quantity, withheld year, node) forecasts by row, under its prefix."""
        variables: Variables = {}
        for prefix, forecast in by_prefix.items() if len(withheld) else ():
            for quantity, name in enumerate(QUANTITIES):
                values = joined(forecast[:, quantity], self.survey.distance, self.survey.rows)
                values += self.lasting[quantity] + self.noise[quantity] * rng.standard_normal(values.shape, np.float32)
                variables[prefix + name] = (BY_DRAW, values[:, 0])
                if prefix in ("", "npi_free_run_"):  # the others forecast the first withheld year alone
                    dimensions = ("member", "forecast_year", "distance")
                    variables[f"{prefix}forecast_{name}"] = xr.DataArray(
                        values, {"forecast_year": withheld}, dimensions
                    )
        return variables


def areas(survey: Survey, surfaces: np.ndarray, bed: np.ndarray) -> Variables:
    """Area above flotation of the grounded ice: under (member, year, node) surfaces, and as observed."""
    nodes = np.flatnonzero(survey.distance[survey.grounded] >= survey.rows[0])

    def area(surface: np.ndarray, under: np.ndarray) -> np.ndarray:
        thickness = surface.astype(float) - under[nodes]
        return scores.area_above_flotation(thickness, under[nodes], survey.distance[nodes], DENSITY_RATIO)

    seen = survey.observations[SURFACE][:, nodes]
    usual = filled(mean_of_known(seen))
    observed = area(np.array([usual + filled(row - usual, np.nan) for row in seen]), bed.mean(axis=0))
    modelled = [area(surface[:, nodes], under) for surface, under in zip(surfaces, bed, strict=True)]
    years = survey.years[0] + np.arange(surfaces.shape[1])
    series = {
        "area_above_flotation": xr.DataArray(np.array(modelled), {"year": years}, ("member", "year")),
        "observed_area_above_flotation": xr.DataArray(observed, {"year": survey.years}),
    }
    span = np.arange(int(survey.line.year[0]), years[-1] + 1)
    return {name: values.reindex(year=span) for name, values in series.items()}


def as_given(result: xr.Dataset, line: xr.Dataset, flowline: xr.Dataset, firn: float) -> xr.Dataset:
    """A result on the rows of `line`, in the user's order, with the firn restored and the training data beside it."""
    data = line[[*QUANTITIES, *(f"set_aside_{name}" for name in (*QUANTITIES, "bed"))]].reset_coords(drop=True)
    data = data.rename({name: f"observed_{name}" for name in QUANTITIES}).astype(np.float32)
    years = (
        result.year
        if "year" in result.dims
        else line.year[(line.surface.notnull() | line.speed.notnull()).any("distance")]
    )
    result = result.assign(data.reindex(year=years.values)).assign(
        bed_picks=("distance", line.get("table_bed", line.bed).values)
    )
    for name, column in {"observed_width": "width", "accumulation": "accumulation"}.items():
        if name not in result and (column in line or column == "accumulation"):
            values = line[column].values if column in line else np.zeros(len(line.distance))
            result[name] = ("distance", filled(values) if column == "accumulation" else values)
    for name in map(str, result.data_vars):
        if name.endswith("surface") and name != "set_aside_surface" and firn:  # which never had it taken out
            result[name] = result[name] + np.float32(firn)
    given = flowline.distance.values
    result.attrs["grounding_line"] = float(np.interp(result.attrs["grounding_line"], line.distance, given[line.row]))
    result.attrs |= {"turned": line.attrs["turned"], "undated": line.attrs["undated"]}
    result.attrs["absolute_width"] = int("width" in flowline and flowline.attrs.get("width_units") == "m")
    result.attrs |= {
        name: str(flowline.attrs[name]) for name in ("crs", "title", "bed_picks") if name in flowline.attrs
    }
    result = result.isel(distance=slice(None, None, -1 if line.attrs["turned"] else 1)).assign_coords(distance=given)
    places = {name: ("distance", flowline[name].values) for name in ("x", "y") if name in flowline.variables}
    return labelled(result.assign_coords(places))


def downhill(result: xr.Dataset) -> xr.Dataset:
    """A result's rows from inland to the sea, at increasing distances."""
    result = result.isel(distance=slice(None, None, -1 if result.attrs.get("turned") else 1))
    distance = result.distance.values
    return (
        result.assign_coords(distance=distance[0] + distance[-1] - distance) if distance[0] > distance[-1] else result
    )
