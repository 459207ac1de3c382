"""Move draws from a model's grid to the rows of the user's table, and keep the glacier that made them beside them."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import make_interp_spline

from icelib import scores
from icelib.problem.observations import QUANTITIES, SPEED, SURFACE
from icelib.ssa import Glacier
from icelib.ssa.glacier import FIELDS
from icelib.ssa.kernel import HEIGHT_FLOOR
from icelib.ssa.laws import formula_of, law_of
from icelib.support.profiles import fill_gaps, interpolate, mean_of_known
from icelib.support.units import DENSITY_RATIO
from icelib.support.variables import labelled
from icelib.tools.flowline.observations import Survey
from icelib.tools.flowline.screening import deepest_bed
from icelib.tools.flowline.state import State
from icelib.tools.pretrained.world import SPACING

BY_DRAW = ("member", "distance")

Variables = dict[str, Any]

CONSTANTS = ("friction_exponent", "coulomb_speed", "sea_level", "ice_density", "water_density", "gravity", "cavity")


def on_rows(survey: Survey, **fields: np.ndarray) -> Variables:
    """(node,) or (member, node) fields as variables by the table's rows."""
    grid = survey.whole_distance
    return {name: (BY_DRAW[-values.ndim :], interpolate(values, grid, survey.rows)) for name, values in fields.items()}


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
    lowest = np.where(np.isfinite(seen), seen, interpolate(survey.surface, survey.distance, survey.rows))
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
        return interpolate(values, survey.distance, survey.rows)

    glacier = state.glacier
    grounded = survey.grounded_rows
    result = outline(survey, glacier, ice)
    bed = _bed_on_rows(survey, state.bed)
    has_ice = result.has_ice.values
    friction = at_rows(of_the_bed(glacier.friction, survey))
    surface = at_rows(glacier.surface_of(glacier.thickness)) + detail
    seaward = at_rows(glacier.thickness)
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
        "channel_width": interpolate_channel(
            np.broadcast_to(glacier.channel_width, glacier.thickness.shape), survey.distance, survey.rows
        ),
    }
    result = result.assign({name: (BY_DRAW, values.astype(np.float32)) for name, values in fields.items()})
    for name in ("stiffness", "buttressing"):
        result[name] = ("member", np.broadcast_to(getattr(glacier, name), (len(bed), 1))[:, 0])
    is_suspect = (np.abs(survey.rows[:, None] - state.suspect) <= SPACING * survey.scale / 2).any(axis=1)
    result["suspect_bed"] = ("distance", np.where(is_suspect, survey.line.bed, np.nan))
    return result.assign_attrs(state.facts)


def interpolate_channel(width: np.ndarray, grid: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The margins' drag is what varies smoothly, and it is zero where the channel's width is infinite."""
    with np.errstate(divide="ignore"):
        return interpolate(width ** (-4 / 3), grid, places) ** -0.75


class RowDetail:
    """What the table's rows hold that is finer than the grid: for each quantity, a lasting pattern and fresh noise."""

    def __init__(self, survey: Survey, by_year: np.ndarray) -> None:
        """`by_year` holds (quantity, year) factors on the errors."""
        self.survey = survey
        self.lasting = []
        self.noise = []
        for quantity in (SURFACE, SPEED):
            series = survey.series(quantity) - interpolate(survey.observations[quantity], survey.distance, survey.rows)
            weights = np.isfinite(series) * by_year[quantity, :, None] ** -2
            lasting = np.nansum(weights * series, axis=0) / np.maximum(weights.sum(axis=0), 1e-9)
            years = np.isfinite(series).sum(axis=0)
            # A new year differs from the mean of the old by its own noise and by that mean's.
            variance = mean_of_known((series - lasting) ** 2) * (years + 1) / np.where(years > 1, years - 1, np.nan)
            spread = np.sqrt(survey.smooth_all(survey.on_grid(variance), 4)) * by_year[quantity, -2:].mean()
            self.lasting.append(lasting)
            self.noise.append(interpolate(spread, survey.distance, survey.rows))

    def forecasts(
        self, by_prefix: Mapping[str, np.ndarray], withheld: np.ndarray, rng: np.random.Generator
    ) -> Variables:
        """Each method's (member, quantity, withheld year, node) forecasts by row, under its prefix."""
        variables: Variables = {}
        for prefix, forecast in by_prefix.items() if len(withheld) else ():
            for quantity, name in enumerate(QUANTITIES):
                values = interpolate(forecast[:, quantity], self.survey.distance, self.survey.rows)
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
    usual = fill_gaps(mean_of_known(seen))
    observed = area(np.array([usual + fill_gaps(row - usual, np.nan) for row in seen]), bed.mean(axis=0))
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
            result[name] = ("distance", fill_gaps(values) if column == "accumulation" else values)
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


def as_variable(values: np.ndarray, members: int) -> xr.Variable:
    """A glacier's field, by `member` and by `node` only if it has a value for each."""
    by_member = ["member"] if values.ndim == 2 and len(values) == members else []
    by_node = ["node"] if values.ndim and values.shape[-1] > 1 else []
    shape = [members] * len(by_member) + [-1] * len(by_node)
    return xr.Variable(by_member + by_node, np.reshape(values, shape).astype(np.float32))


def as_field(variable: xr.DataArray) -> np.ndarray:
    """The inverse of `as_variable`."""
    values = variable.transpose(..., *(["node"] if "node" in variable.dims else [])).values
    return values[:, None] if variable.dims == ("member",) else values


def with_glacier(result: xr.Dataset, glacier: Glacier) -> xr.Dataset:
    """The result with these draws' glacier. A law of the user's own is kept as its formula."""
    variables = {
        f"model_{name}": as_variable(values, result.sizes["member"]) for name, values in glacier.arrays.items()
    }
    physics: dict[str, Any] = {name: float(getattr(glacier, name)) for name in CONSTANTS}
    physics["parameters"] = list(glacier.parameters)
    physics["formula"] = glacier.sliding and formula_of(glacier.sliding, glacier.parameters)
    result = result.assign(variables).assign(model_distance=("node", glacier.distance))
    return result.assign_attrs(model_physics=json.dumps(physics))


def stored_glacier(result: xr.Dataset, **constants: float) -> Glacier:
    """What `with_glacier` kept. The `constants` are for a result of format 2 to 5, which holds none."""
    physics: dict[str, Any] = (
        json.loads(result.attrs["model_physics"]) if "model_physics" in result.attrs else constants
    )
    names, formula = physics.pop("parameters", []), physics.pop("formula", None)
    fields: dict[str, Any] = {name: as_field(result[f"model_{name}"]) for name in FIELDS if f"model_{name}" in result}
    parameters = {name: as_field(result[f"model_{name}"]) for name in names}
    sliding = law_of(formula, names) if formula else None
    return Glacier(result.model_distance.values, **fields, **physics, sliding=sliding, parameters=parameters)
