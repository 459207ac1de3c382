"""Put layers of any projection, extent and cell size on one map."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pyproj
import rioxarray  # noqa: F401  # adds the .rio accessor
import xarray as xr
from rasterio.enums import Resampling
from xarray.core import indexing

from icelib.io.catalogue import reading
from icelib.io.layers.layer import MASKS, VELOCITIES, Layer
from icelib.io.sampling import METRES_PER_DEGREE, decoded, despiked, grid_crs, sample
from icelib.io.tracing import heading_in
from icelib.support.units import convert

MOST_READ_VALUES = 3e7  # read at once; a stack of image pairs is thinned to this
FINEST = 4  # source cells across a map's cell, beyond which some are skipped

Bounds = tuple[float, float, float, float]  # left, bottom, right, top


def blank(x: np.ndarray, y: np.ndarray, crs: Any) -> xr.DataArray:
    """An empty map on these axes."""
    return xr.DataArray(np.broadcast_to(np.nan, (len(y), len(x))), {"y": y, "x": x}, ("y", "x")).rio.write_crs(crs)


def cell_of(grid: xr.DataArray, crs: Any) -> float:
    """The size of a grid's cells, m."""
    own = grid_crs(grid, crs)
    unit = METRES_PER_DEGREE if own.is_geographic else own.axis_info[0].unit_conversion_factor
    along_y = grid.cell_y[:2, 0] if "cell_y" in grid.coords else grid.y[:2]
    return unit * abs(float(along_y[1] - along_y[0]))


def bounds_of(grid: xr.DataArray, crs: Any) -> Bounds:
    """The outer edges of a grid, in `crs`."""
    x, y = (grid.coords.get(f"cell_{axis}", grid[axis]).values for axis in "xy")
    half_x, half_y = (abs(np.diff(axis.ravel()[:2])[0]) / 2 for axis in (x, y))
    edges = (x.min() - half_x, y.min() - half_y, x.max() + half_x, y.max() + half_y)
    return pyproj.Transformer.from_crs(grid_crs(grid, crs), crs, always_xy=True).transform_bounds(*edges)


def factor_of(grid: xr.DataArray) -> float:
    return (convert(str(grid.attrs.get("units", ""))) or (1.0, ""))[0]


def fewer_dates(grid: xr.DataArray, cells: int) -> xr.DataArray:
    if "time" not in grid.dims or not grid.attrs.get("velocity"):
        return grid
    return grid.isel(time=slice(None, None, int(grid.sizes["time"] * cells / MOST_READ_VALUES) + 1))


def _at_centres(target: xr.DataArray, crs: Any, method: str, screen: bool, grid: xr.DataArray) -> xr.DataArray:
    grid = fewer_dates(grid, target.size)
    x, y = np.meshgrid(target.x, target.y)
    values = factor_of(grid) * sample(grid, x.ravel(), y.ravel(), crs, method, screen=screen).values
    times = {"time": grid.time.values} if "time" in grid.dims else {}
    return xr.DataArray(values.reshape(*values.shape[:-1], *x.shape), times, (*times, "y", "x"), attrs=grid.attrs)


def _window(parts: dict[str, slice], grid: xr.DataArray) -> xr.DataArray:
    part = grid.isel(parts)
    with reading(grid.attrs.get("source", "the grid")):
        part = fewer_dates(part, part.sizes["x"] * part.sizes["y"]).compute().transpose(..., "y", "x")
    return part.copy(data=factor_of(grid) * decoded(part.values, grid.attrs))


def _warped(layer: Layer, target: xr.DataArray, crs: Any, screen: bool) -> xr.DataArray:
    """One layer's mean over its years, in the cells of `target`."""
    grid = layer.grid
    own = grid_crs(layer.grid, crs)
    mask = layer.role in MASKS
    even = all(np.allclose(np.diff(grid[axis], 2), 0, atol=0.01 * cell_of(grid, crs)) for axis in "xy")
    if own.is_geographic or "cell_x" in grid.coords or not even:  # GDAL needs even axes that do not wrap
        values = layer.values(partial(_at_centres, target, crs, "nearest" if mask else "bilinear", screen))
        return target.copy(data=(values.mean("year") if "year" in values.dims else values).values)
    left, bottom, right, top = bounds_of(target, own)
    coarsening = cell_of(target, crs) / cell_of(grid, crs)
    parts = {}
    for axis, low, high in (("x", left, right), ("y", bottom, top)):
        margin = 2 * abs(float(grid[axis][1] - grid[axis][0]))
        cells = np.flatnonzero((grid[axis].values > low - margin) & (grid[axis].values < high + margin))
        if len(cells) < 2:
            return target
        parts[axis] = slice(cells[0], cells[-1] + 1, int(np.clip(coarsening / FINEST, 1, len(cells) - 1)))
    values = layer.values(partial(_window, parts))
    values = (values.mean("year") if "year" in values.dims else values).drop_attrs()
    if screen and not mask:
        values = values.copy(data=despiked(values.values, 1.0, velocity=layer.role in VELOCITIES))
    resampling = Resampling.average if coarsening > 1.4 else Resampling.bilinear
    placed = values.astype(float).reset_coords(drop=True).rio.write_crs(own.to_2d()).rio.write_nodata(np.nan)
    return target.copy(data=placed.rio.reproject_match(target, resampling=resampling).values)


def on_map(layers: Sequence[Layer], target: xr.DataArray, crs: Any, screen: bool = True) -> xr.DataArray:
    """The mean of a role's tiles and years, in the cells of `target`. With no layers it is all NaN."""
    return xr.concat([target, *(_warped(layer, target, crs, screen) for layer in layers)], "layer").mean("layer")


def velocity_on_map(
    pairs: Sequence[tuple[Layer, Layer]], target: xr.DataArray, crs: Any, screen: bool = True
) -> np.ndarray:
    """The mean of (vx, vy) pairs as complex numbers, turned to the map's own axes."""
    x, y = np.meshgrid(target.x, target.y)
    total, count = np.zeros(x.shape, complex), np.zeros(x.shape)
    for east, north in pairs:
        velocity = _warped(east, target, crs, screen).values + 1j * _warped(north, target, crs, screen).values
        turned = np.abs(velocity) * np.nan_to_num(heading_in(velocity, x, y, grid_crs(east.grid, crs), crs))
        total, count = total + np.nan_to_num(turned), count + np.isfinite(velocity)
    return total * np.where(count > 0, 1 / count.clip(1), np.nan)


class _Component(xr.backends.BackendArray):
    """One part of a complex map that is computed a window at a time, as xarray asks for it."""

    def __init__(
        self, read: Callable[..., np.ndarray], part: Callable[..., np.ndarray], shape: tuple[int, ...]
    ) -> None:
        self.read = read
        self.part = part
        self.shape = shape
        self.dtype = np.dtype(float)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._values)

    def _values(self, key: tuple[slice, ...]) -> np.ndarray:
        return self.part(self.read(*(part.indices(size) for part, size in zip(key, self.shape, strict=True)))).copy()


def velocity_field(pairs: Sequence[tuple[Layer, Layer]], crs: Any) -> tuple[xr.DataArray, xr.DataArray]:
    """One lazy vx and vy to trace through: the mean of all tiles and years, on the finest of their cells."""
    east, north = (layer.grid for layer in pairs[0])
    alike = east.x.equals(north.x) and east.y.equals(north.y) and factor_of(east) == factor_of(north)
    if len(pairs) == 1 and alike and east.ndim == 2 and "cell_x" not in east.coords and grid_crs(east, crs) == crs:
        return east, north
    cell = min(cell_of(layer.grid, crs) for layer, _ in pairs)
    edges = np.array([bounds_of(layer.grid, crs) for layer, _ in pairs])
    x, y = (np.arange(edges[:, axis].min() + cell / 2, edges[:, axis + 2].max(), cell) for axis in (0, 1))

    @lru_cache(maxsize=2)
    def read(rows: tuple[int, ...], columns: tuple[int, ...]) -> np.ndarray:
        # One more cell on each side, because a single row or column would not tell GDAL the cell's size.
        axes = [
            np.pad(axis, 1, "reflect", reflect_type="odd")[start : stop + 2]
            for axis, (start, stop, _) in ((x, columns), (y, rows))
        ]
        return velocity_on_map(pairs, blank(axes[0], axes[1], crs), crs)[1 : -1 : rows[2], 1 : -1 : columns[2]]

    coordinates = {"y": y, "x": x, "spatial_ref": ((), 0, {"crs_wkt": crs.to_wkt()})}
    lazy = (indexing.LazilyIndexedArray(_Component(read, part, (len(y), len(x)))) for part in (np.real, np.imag))
    attributes = {"units": "m yr-1", "source": east.attrs.get("source", "the velocity")}
    east, north = (xr.DataArray(xr.Variable(("y", "x"), values, attributes), coordinates) for values in lazy)
    return east, north
