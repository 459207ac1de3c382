"""Move draws from a model's grid to the rows of the user's table, and back into a glacier."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import make_interp_spline

from icelib.flowline.preparation import QUANTITIES
from icelib.flowline.series import filled
from icelib.flowline.state import GROUNDING_MARGIN, Section
from icelib.io.units import DENSITY_RATIO, ICE_DENSITY, WATER_DENSITY
from icelib.ssa import Glacier
from icelib.variables import labelled

FULL_ROWS = 8000  # a longer table gets fewer draws in proportion, so that its result fits in memory
FEWEST_DRAWS = 40  # enough for a 95 % interval
DRAWS = ("member", "distance")


def affordable(draws: int, rows: int, profiles: float = 1.0) -> int:
    """How many draws to return, for a table of so many rows and a result so many times the usual size."""
    return min(draws, max(FEWEST_DRAWS, int(draws * FULL_ROWS / (rows * profiles))))


def on_rows(values: np.ndarray, grid: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(..., node) values joined by straight lines at the distances `rows`, and held beyond the ends."""
    position = np.interp(rows, grid[: values.shape[-1]], np.arange(values.shape[-1]))
    before, share = position.astype(int), (position % 1).astype(np.float32)
    values = values.astype(np.float32)
    left, right = values[..., before], values[..., np.minimum(before + 1, values.shape[-1] - 1)]
    return np.where(share > 0, left + share * (right - left), left)


def grounded_rows(section: Section) -> np.ndarray:
    rows = section.line.distance.values
    return (rows <= section.distance[section.last] + section.survey.spacing / 2) & (rows <= section.survey.distance[-1])


def bed_on_rows(section: Section, bed: np.ndarray) -> np.ndarray:
    """(member, row) beds. Every one lies under the surface, and holds up the ice that is seen to be grounded."""
    rows, grounded = section.line.distance.values, grounded_rows(section)
    # Straight lines would narrow the intervals between the nodes.
    result = make_interp_spline(section.distance, bed, k=3, axis=1)(rows).astype(np.float32)
    seen = section.line.surface.min("year").values
    lowest = np.where(np.isfinite(seen), seen, on_rows(section.smooth_surface, section.distance, rows))
    deepest = -(lowest - GROUNDING_MARGIN).clip(0) * DENSITY_RATIO / (1 - DENSITY_RATIO)
    result = np.where(grounded, np.minimum(np.maximum(result, deepest), lowest - 1), result)
    ground = section.line.ground.values
    return np.where(np.isfinite(ground), ground, result).astype(np.float32)


def glacier_on_rows(section: Section, glacier: Glacier, bed: np.ndarray, detail: np.ndarray, ice: int) -> xr.Dataset:
    """An ensemble by the table's rows, of which the first `ice` hold ice. `detail` (m) adds to its surface."""
    rows, grid, grounded = section.line.distance.values, glacier.distance, grounded_rows(section)
    members, has_ice = len(bed), np.arange(len(rows)) < ice
    bed = bed_on_rows(section, bed)
    surface = on_rows(glacier.surface_of(glacier.thickness), grid, rows) + detail
    seaward = on_rows(glacier.thickness, grid, rows)
    floats = ~on_rows(glacier.is_grounded(glacier.thickness), grid, rows).astype(bool) & has_ice
    bed = np.where(floats & ~grounded, np.minimum(bed, -DENSITY_RATIO * seaward - 1), bed)
    thickness = np.where(grounded, np.minimum(surface - bed, np.where(floats, seaward, np.inf)).clip(1), seaward)
    friction = on_rows(glacier.friction, grid, rows)
    resting = (bed + DENSITY_RATIO * thickness > 0) & has_ice
    walls = on_rows(np.broadcast_to(glacier.channel_width ** (-4 / 3), glacier.thickness.shape), grid, rows)
    with np.errstate(divide="ignore"):
        channel_width = walls**-0.75
    fields = {
        "bed": bed,
        "friction": friction,
        "thickness": thickness * has_ice,
        "basal_stress": friction * np.cbrt(np.abs(on_rows(glacier.velocity, grid, rows))) * resting,
        "channel_width": channel_width,
    }
    numbers = {
        name: np.broadcast_to(getattr(glacier, name), (members, 1))[:, 0] for name in ("stiffness", "buttressing")
    }
    variables: dict[str, Any] = {name: (DRAWS, values.astype(np.float32)) for name, values in fields.items()}
    variables |= {name: ("member", values) for name, values in numbers.items()}
    variables |= {"grounded": ("distance", grounded & has_ice), "has_ice": ("distance", has_ice)}
    variables["basal_melt"] = ("distance", on_rows(np.atleast_2d(glacier.basal_melt).mean(axis=0), grid, rows))
    return xr.Dataset(variables, {"distance": rows}).assign_attrs(
        model_nodes=len(grid),
        grounding_line=float(rows[grounded & has_ice][-1]),
        inflow_speed=float(np.mean(glacier.inflow_speed)),
    )


def as_given(result: xr.Dataset, line: xr.Dataset, flowline: xr.Dataset, firn: float) -> xr.Dataset:
    """A result on the rows of `line`, in the user's order, with the firn restored and the training data beside it."""
    data = line[[*QUANTITIES, *(f"set_aside_{name}" for name in (*QUANTITIES, "bed"))]].reset_coords(drop=True)
    data = data.rename({name: f"observed_{name}" for name in QUANTITIES}).astype(np.float32)
    years = (
        result.year
        if "year" in result.dims
        else line.year[(line.surface.notnull() | line.speed.notnull()).any("distance")]
    )
    result = result.assign(data.reindex(year=years.values)).assign(bed_picks=("distance", line.bed.values))
    for name, column in {"observed_width": "width", "accumulation": "accumulation"}.items():
        if column in line or column == "accumulation":
            values = line[column].values if column in line else np.zeros(len(line.distance))
            result[name] = ("distance", filled(values) if column == "accumulation" else values)
    for name in map(str, result.data_vars):
        if name.endswith("surface") and firn:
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


def _on_grid(result: xr.Dataset, names: Mapping[str, str], grid: np.ndarray) -> dict[str, np.ndarray]:
    fields = {}
    for field, name in names.items():
        if name in result and "distance" in result[name].dims:
            fields[field] = on_rows(result[name].transpose(..., "distance").values, result.distance.values, grid)
        elif name in result:
            fields[field] = result[name].values[:, None]
        elif name in result.attrs:
            fields[field] = result.attrs[name]
    return fields


def as_glacier(result: xr.Dataset) -> Glacier:
    """The draws of `infer` or `calibrate` as an ensemble for `simulate`, on an even grid from inland to the front."""
    result = downhill(result)
    result = result.isel(distance=result.has_ice.values) if "has_ice" in result else result
    grid = np.linspace(result.distance.values[0], result.distance.values[-1], int(result.attrs["model_nodes"]))
    names = ("bed", "friction", "thickness", "width", "accumulation", "basal_melt", "stiffness", "buttressing")
    fields = _on_grid(result, {name: name for name in (*names, "inflow_speed", "inflow_trend")}, grid)
    if "channel_width" in result:  # its drag is what varies smoothly, and is zero where the width is infinite
        drag = _on_grid(result.assign(drag=result.channel_width ** (-4 / 3)), {"drag": "drag"}, grid)["drag"]
        fields["channel_width"] = np.where(drag > 0, drag.clip(1e-30) ** -0.75, np.inf)
    else:
        fields["channel_width"] = result.attrs["channel_width"]
    return Glacier(distance=grid, **fields, ice_density=ICE_DENSITY, water_density=WATER_DENSITY)  # type: ignore[arg-type]
