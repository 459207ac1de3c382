"""Sample grids and scattered points along a flowline, reading only the windows that it crosses."""

import warnings
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from scipy.spatial import KDTree

from icelib.io.catalogue import reading
from icelib.io.coordinates import fractional_cells
from icelib.io.fills import (
    FILL_KEYS,
    INTEGER_LIMITS,
    describe_stretches,
    is_missing,
    neighbourhoods,
    spikes,
    still_patches,
)
from icelib.io.grids import as_grid
from icelib.io.lines import crs_of, transform
from icelib.support.units import convert
from icelib.support.variables import labelled

INTERPOLATIONS = ("bilinear", "four_nearest", "nearest")
WINDOW_CELLS = 256  # cells on a side of the largest window read at once
WINDOW_VALUES = 2e6  # in that window; a stack of many dates gets a smaller one
GATHERED_VALUES = 1e7  # of all dates around all points at once
LONGEST_REACH = 12  # cells, within which the nearest four are sought
SURROUND = 4  # more cells that are read on each side, to judge those that are used
VELOCITY_NAMES = ("vx", "vy", "v", "vv", "speed", "velocity")
METRES_PER_DEGREE = 111_195.0


@lru_cache
def _parsed(description: Any) -> pyproj.CRS:
    """Tracing asks at every step, and parsing is slow."""
    return description if isinstance(description, pyproj.CRS) else pyproj.CRS(description)


def grid_crs(grid: xr.DataArray, otherwise: Any) -> pyproj.CRS:
    variables = grid.coords.variables
    return _parsed(variables["spatial_ref"].attrs["crs_wkt"] if "spatial_ref" in variables else otherwise)


def _position(axis: np.ndarray, values: np.ndarray, circular: bool) -> tuple[np.ndarray, bool]:
    """Fractional indices, NaN more than half a cell outside; and whether the axis closes on itself."""
    sign = np.sign(axis[1] - axis[0])
    axis, values = sign * axis, sign * values
    first, last = axis[0] - (axis[1] - axis[0]) / 2, axis[-1] + (axis[-1] - axis[-2]) / 2
    if circular and last - first > 359.99:
        edges = np.append(axis, max(axis[0] + 360, axis[-1] + 1e-9))
        return np.interp((values - axis[0]) % 360 + axis[0], edges, np.arange(len(edges))), True
    values = (values - first) % 360 + first if circular else values
    return np.where((first <= values) & (values <= last), np.interp(values, axis, np.arange(len(axis))), np.nan), False


def as_velocity(grid: xr.DataArray) -> xr.DataArray:
    """Mark a grid as a velocity, in which patches of exactly 0 or -1 may be fills."""
    return grid.assign_attrs(velocity=1)


def decoded(values: np.ndarray, attributes: Mapping[Any, Any]) -> np.ndarray:
    """Stored (..., y, x) numbers with their scale and offset applied, and NaN for fills, whether declared or not."""
    if attributes.get("gaps_are_zero"):
        return np.nan_to_num(values.astype(float))
    low, high = attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)
    outside = (values < low - 1e-6 * abs(low)) | (values > high + 1e-6 * abs(high))
    for key in FILL_KEYS:
        if attributes.get(key) is not None:
            outside |= np.isin(values, attributes[key])
    values = np.where(outside | is_missing(values) | np.isin(values, INTEGER_LIMITS), np.nan, values.astype(float))
    values = values * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    if "sea_below" in attributes and values.ndim == 3:  # no real balance is the same, and nearly zero, at all times
        is_sea = (values == values[0]).all(axis=0) & (np.abs(values[0]) < attributes["sea_below"])
        values[:, is_sea & ~is_sea.all()] = np.nan
    return values


def _layers(grid: xr.DataArray) -> int:
    return grid.size // (grid.sizes["x"] * grid.sizes["y"])


def _gather(grid: xr.DataArray, rows: np.ndarray, columns: np.ndarray, screen: bool) -> tuple[np.ndarray, np.ndarray]:
    """Decoded (..., point, neighbour) values at (point, neighbour) cells, and which of them the screening took."""
    others = [dimension for dimension in grid.dims if dimension not in ("x", "y")]
    values = np.empty((*(grid.sizes[dimension] for dimension in others), *rows.shape))
    wrong = np.zeros(values.shape, bool)
    factor, units = convert(str(grid.attrs.get("units", ""))) or (1.0, "")
    velocity = grid.attrs.get("velocity") or units == "m yr-1" or str(grid.name).lower() in VELOCITY_NAMES
    side = int(np.clip(np.sqrt(WINDOW_VALUES / _layers(grid)), 10, WINDOW_CELLS))
    tiles = rows[:, 0] // side * grid.sizes["x"] + columns[:, 0] // side
    margin = SURROUND if screen else 0
    for tile in np.unique(tiles):
        row = rows[tiles == tile]
        column = columns[tiles == tile]
        top, left = (max(cells.min() - margin, 0) for cells in (row, column))
        bottom, right = (cells.max() + 1 + margin for cells in (row, column))
        with reading(grid.attrs.get("source", "the grid")):
            part = grid.variable.isel(y=slice(top, bottom), x=slice(left, right)).compute()
        window = decoded(part.transpose(..., "y", "x").values, grid.attrs)
        values[..., tiles == tile, :] = window[..., row - top, column - left]
        if screen:
            blocks = neighbourhoods(window)[..., row - top, column - left, :, :]
            taken = spikes(factor * blocks.reshape(*blocks.shape[:-2], 9))
            coded = np.isin(values[..., tiles == tile, :], (0, -1)).any(axis=(-2, -1))
            for layer in map(tuple, np.argwhere(coded)) if velocity else ():
                taken[layer] |= still_patches(window[layer], factor)[row - top, column - left]
            wrong[..., tiles == tile, :] = taken
    return np.where(wrong, np.nan, values), wrong


class NoOverlapError(ValueError):
    """A grid lies wholly elsewhere."""


class NoPicksError(ValueError):
    """No sounding lies near a line."""


class Samples(NamedTuple):
    values: np.ndarray  # (..., point), in the grid's own units
    inside: np.ndarray  # the points that lie on the grid
    screened: np.ndarray  # the points beside a spike or a fill


class _Stencil(NamedTuple):
    """The (point, neighbour) cells around some points."""

    rows: np.ndarray
    columns: np.ndarray
    exists: np.ndarray  # false beyond the grid's edge, where the edge's own cell stands in
    bilinear: np.ndarray  # weights, for a reach of one cell


def _stencil(grid: xr.DataArray, down: np.ndarray, across: np.ndarray, reach: int, is_closed: bool) -> _Stencil:
    """The cells within `reach` of these fractional rows and columns."""
    step_down, step_across = np.mgrid[1 - reach : reach + 1, 1 - reach : reach + 1].reshape(2, -1)
    rows = down.astype(int)[:, None] + step_down
    columns = across.astype(int)[:, None] + step_across
    bilinear = (1 - np.abs(rows - down[:, None])) * (1 - np.abs(columns - across[:, None]))
    if is_closed:
        columns %= grid.sizes["x"]
    kept_rows = rows.clip(0, grid.sizes["y"] - 1)
    kept_columns = columns.clip(0, grid.sizes["x"] - 1)
    return _Stencil(kept_rows, kept_columns, (rows == kept_rows) & (columns == kept_columns), bilinear)


def _four_nearest(gaps: np.ndarray, usable: np.ndarray, radius: float) -> np.ndarray:
    """The paper's weights: 1 for each of the nearest four usable cells within the radius."""
    gaps = np.where(usable & (gaps <= radius * (1 + 1e-9)), gaps, np.inf)
    return np.isfinite(gaps) & (gaps.argsort(axis=-1, kind="stable").argsort(axis=-1) < 4)


def _weighted_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    total = weights.sum(axis=-1)
    return np.where(weights > 1e-12, values * weights, 0).sum(axis=-1) / np.where(total > 0, total, np.nan)


def sample(
    grid: xr.DataArray,
    x: np.ndarray,
    y: np.ndarray,
    crs: Any,
    method: str = "bilinear",
    radius: float | None = None,
    screen: bool = True,
) -> Samples:
    """A grid's values at points given in `crs`: find each point's cells, read those, and weight them."""
    if len(x) > 1 and 4 * len(x) * _layers(grid) > GATHERED_VALUES:
        halves = zip(np.array_split(x, 2), np.array_split(y, 2), strict=True)
        parts = [sample(grid, *half, crs, method, radius, screen) for half in halves]
        return Samples(*(np.concatenate(pair, axis=-1) for pair in zip(*parts, strict=True)))

    projection = grid_crs(grid, crs)
    is_curved = "cell_x" in grid.coords  # its axes then only count the cells
    grid_x, grid_y = fractional_cells(grid, projection, x, y, crs) if is_curved else transform(x, y, crs, projection)
    x_axis, y_axis = (grid.coords.variables[axis].values for axis in "xy")
    across, is_closed = _position(x_axis, grid_x, projection.is_geographic and not is_curved)
    down, _ = _position(y_axis, grid_y, False)
    inside = np.isfinite(across + down)

    by_distance = method == "four_nearest" and not is_curved
    unit = METRES_PER_DEGREE if projection.is_geographic else projection.axis_info[0].unit_conversion_factor
    cell = unit * max(abs(float(axis[1] - axis[0])) for axis in (x_axis, y_axis))
    radius = cell if radius is None else radius
    reach = min(int(np.ceil(radius / cell)) + 1, LONGEST_REACH) if by_distance else 1
    around = _stencil(grid, down[inside], across[inside], reach, is_closed)
    values, wrong = _gather(grid, around.rows, around.columns, screen and method != "nearest")

    weights = around.bilinear
    if method == "nearest":
        weights = np.arange(4) == weights.argmax(axis=1)[:, None]
    elif by_distance:
        cell_x, cell_y = transform(x_axis[around.columns], y_axis[around.rows], projection, crs)
        gaps = np.hypot(cell_x - x[inside, None], cell_y - y[inside, None])
        weights = _four_nearest(gaps, around.exists & np.isfinite(values), radius)

    result = np.full((*values.shape[:-2], len(inside)), np.nan)
    result[..., inside] = _weighted_mean(values, weights)
    screened = inside.copy()
    screened[inside] = wrong.reshape(-1, *around.rows.shape).any(axis=(0, 2)) if inside.any() else False
    return Samples(result, inside, screened)


def map_position(flowline: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    if "x" not in flowline.variables or "y" not in flowline.variables:
        raise ValueError("The flowline has no x and y; add its map coordinates.")
    return np.asarray(flowline.x.values, float), np.asarray(flowline.y.values, float)


def regrid(
    grid: xr.DataArray,
    flowline: xr.Dataset,
    *,
    method: str = "bilinear",
    radius: float | None = None,
    screen: bool = True,
) -> xr.DataArray:
    """Sample a grid along a flowline.

    Parameters
    ----------
    grid
        From `open_grid`, xarray or rioxarray.
    flowline
        With `x` and `y`, in the projection of its `crs` attribute. Without one, a warning says what is assumed.
    method
        ``"bilinear"``; ``"four_nearest"``, the paper's mean of the nearest four values within
        `radius`; or ``"nearest"``, for masks.
    radius
        In metres; by default one cell.
    screen
        Treat lone spikes, and patches of 0 or -1 in a velocity, as gaps, with a warning. Masks are never screened.

    Returns
    -------
    xarray.DataArray
        Along `distance`, after `time` if the grid has it. Lengths are in m and rates in m/yr; gaps are NaN.

    Raises
    ------
    ValueError
        If the line misses the grid. If it leaves the grid, or finds only gaps, that is a warning.

    Examples
    --------
    >>> files = icelib.datasets.example_files()  # synthetic
    >>> vx, vy = (icelib.open_grid(files["velocity"], name) for name in ("vx", "vy"))
    >>> line = icelib.trace(vx, vy, icelib.datasets.START, length=50e3)
    >>> icelib.regrid(icelib.open_grid(files["bedmachine"], "bed"), line).attrs["units"]
    'm'
    """
    if method not in INTERPOLATIONS:
        raise ValueError(f"Unknown method {method!r}; choose one of {', '.join(INTERPOLATIONS)}.")
    if not (isinstance(grid, xr.DataArray) and "year" in grid.dims and {"x", "y"} <= set(grid.dims) & set(grid.coords)):
        grid = as_grid(grid)
    x, y = map_position(flowline)
    values, inside, screened = sample(grid, x, y, crs_of(flowline, grid), method, radius, screen)
    source = grid.attrs.get("source", "the grid")
    if not inside.any():
        raise NoOverlapError(
            f"The flowline does not overlap {source}, which spans x {grid.x.min().item():g} to "
            f"{grid.x.max().item():g} and y {grid.y.min().item():g} to {grid.y.max().item():g}; "
            "check the projection and units of both."
        )
    if not inside.all():
        warnings.warn(
            f"The flowline leaves {source}: {np.sum(~inside)} of its {len(inside)} nodes are outside.", stacklevel=2
        )
    elif np.isnan(values).all():
        warnings.warn(f"{source} has no data along the flowline.", stacklevel=2)
    if screened.any():
        places = describe_stretches(screened, flowline.distance.values)
        warnings.warn(
            f"Spikes or fill values of {source} are set aside at {places}. "
            "To keep them, use screen=False or --no-screen.",
            stacklevel=2,
        )
    label = str(grid.attrs.get("units", ""))
    factor, units = convert(label) or (1.0, label)
    if convert(label) is None and label.strip().lower() not in ("", "1", "none", "-", "count"):
        warnings.warn(
            f"The units of {source}, {label!r}, are not a length or a rate, and are left as they are.", stacklevel=2
        )
    others = [dimension for dimension in grid.dims if dimension not in ("x", "y")]
    coordinates = {dimension: grid[dimension].values for dimension in others} | {"distance": flowline.distance.values}
    attributes = {key: grid.attrs[key] for key in ("long_name", "source", "datum", "velocity") if key in grid.attrs}
    result = xr.DataArray(
        values * factor, coordinates, (*others, "distance"), grid.name, attributes | {"units": units or "1"}
    )
    result.distance.attrs.update(units="m", long_name="distance along the flowline")
    return result


def surroundings(grid: xr.DataArray, flowline: xr.Dataset, margin: float = 50e3) -> xr.DataArray:
    """A grid in the flowline's projection, cut to `margin` (m) around it, thinned to 600 cells a side, and loaded."""
    window = {}
    for axis, values in zip("xy", map_position(flowline), strict=True):
        cells = np.flatnonzero((grid[axis] >= values.min() - margin) & (grid[axis] <= values.max() + margin))
        window[axis] = slice(cells[0], cells[-1] + 1, len(cells) // 600 + 1)
    with reading(grid.attrs.get("source", "the grid")):
        return grid.isel(window).compute()


def calendar_years(times: np.ndarray) -> np.ndarray:
    """The year of each decimal time. Steps counted in years of 365.25 days may start a year up to 18 hours early."""
    several_a_year = len(times) > np.ptp(times) + 2
    return np.floor(times + (0.0021 if several_a_year else 1e-6)).astype(int)


def annual(series: xr.DataArray) -> xr.DataArray:
    """Means of a regridded series over each calendar year, by (year, distance)."""
    by_year = series.assign_coords(year=("time", calendar_years(series.time.values))).groupby("year")
    # More steps than months are image pairs, of which some are false matches.
    pairs = np.bincount(calendar_years(series.time.values)).max() > 12 and bool(series.attrs.get("velocity"))
    return by_year.median(keep_attrs=True) if pairs else by_year.mean(keep_attrs=True)


def place_picks(
    points: pd.DataFrame, flowline: xr.Dataset, radius: float = 200.0, also: Sequence[str] = ()
) -> xr.Dataset:
    """Bed picks on a flowline: at each node, the mean of the nearest four points that belong to it.

    A point belongs only to its nearest node, so that no measurement counts twice.

    Parameters
    ----------
    points
        With `x`, `y`, `bed` and `error` (m), in the flowline's projection.
    flowline
        A line with `x` and `y` (m).
    radius
        How far from its node a point may lie, m.
    also
        More columns to place.
    """
    nodes = np.column_stack(map_position(flowline))
    gap, node = KDTree(nodes).query(points[["x", "y"]].to_numpy(), distance_upper_bound=radius)
    near = points.assign(gap=gap, node=node)[np.isfinite(gap)]
    if near.empty:
        raise NoPicksError(
            f"None of the {len(points):,} bed points is within {radius:g} m of the flowline; "
            "widen the radius, with pick_radius= or --pick-radius."
        )
    means = (
        near.sort_values("gap")
        .groupby("node")
        .head(4)
        .groupby("node")[["bed", "error", *also]]
        .mean()
        .reindex(range(len(nodes)))
    )
    picks = xr.Dataset(
        {"bed": ("distance", means.bed), "bed_error": ("distance", means.error)}, {"distance": flowline.distance.values}
    )
    picks = picks.assign({name: ("distance", means[name]) for name in also})
    picks.bed.attrs.update(points.attrs)
    return labelled(picks)


def despiked(window: np.ndarray, factor: float, *, velocity: bool) -> np.ndarray:
    """A (y, x) window without its spikes and a velocity's patches of fills. `factor` turns its unit into ours."""
    window = np.where(still_patches(window, factor) & velocity, np.nan, window)
    return np.where(spikes(factor * neighbourhoods(window).reshape(*window.shape, 9)), np.nan, window)
