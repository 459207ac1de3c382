"""Follow the ice through a velocity field, and measure how its flow band narrows."""

import warnings
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from scipy import ndimage

from icelib.io.downloads import reading
from icelib.io.lines import ANTARCTIC, crs_of, project_lonlat, resample, transform
from icelib.io.sampling import METRES_PER_DEGREE, grid_crs, map_position, sample
from icelib.variables import labelled

MAXIMUM_LENGTH = 3000e3
WINDOW = 64  # cells on each side of the point that are kept in memory while tracing


def _direction(vx: xr.DataArray, vy: xr.DataArray, x: np.ndarray, y: np.ndarray, crs: Any) -> np.ndarray:
    """The flow's unit direction in `crs`, as complex numbers. The components follow the grid's own axes."""
    velocity = sample(vx, x, y, crs)[0] + 1j * sample(vy, x, y, crs)[0]
    projection = grid_crs(vx, crs)
    with np.errstate(invalid="ignore"):
        if projection is not crs and projection != crs:
            grid_x, grid_y = transform(x, y, crs, projection)
            step = velocity / np.abs(velocity)
            if projection.is_geographic:
                step = (step.real / np.cos(np.radians(grid_y)) + 1j * step.imag) / METRES_PER_DEGREE
            moved_x, moved_y = transform(grid_x + step.real, grid_y + step.imag, projection, crs)
            velocity = moved_x - x + 1j * (moved_y - y)
        return velocity / np.abs(velocity)


def _window(grid: xr.DataArray, point: complex, crs: Any) -> xr.DataArray:
    projection = grid_crs(grid, crs)
    if projection.is_geographic:  # cells shrink toward the pole, so a window has no safe size
        return grid
    centre = dict(zip("xy", transform(point.real, point.imag, crs, projection), strict=True))
    cells = {axis: int(np.abs(grid[axis].values - value).argmin()) for axis, value in centre.items()}
    with reading(grid.attrs.get("source", "the grid")):
        return grid.isel({axis: slice(max(cell - WINDOW, 0), cell + WINDOW) for axis, cell in cells.items()}).compute()


def trace(
    vx: xr.DataArray,
    vy: xr.DataArray,
    start: tuple[float, float],
    *,
    lonlat: bool = False,
    nodes: int = 2001,
    length: float | None = None,
) -> xr.Dataset:
    """Trace a flowline downstream until the data end.

    Parameters
    ----------
    vx, vy
        Velocity components along the grid's axes, from `open_grid`, for one time and in one unit.
    start
        Map coordinates (m) in the grid's projection, or longitude and latitude if `lonlat`.
    nodes
        Evenly spaced nodes of the result.
    length
        Stop after this many metres.

    Returns
    -------
    xarray.Dataset
        With `distance`, `x`, `y` and a `crs` attribute, ready for `regrid`.
    """
    if vx.ndim != 2 or vy.ndim != 2:
        raise ValueError("Tracing needs one velocity field; select a time first.")
    crs = grid_crs(vx, ANTARCTIC)
    step = abs(float(vx.y[1] - vx.y[0])) * (METRES_PER_DEGREE if crs.is_geographic else 1) / 2
    if crs.is_geographic:
        if not lonlat:
            raise ValueError(
                "The velocity grid is in degrees; give the start as longitude and latitude, with lonlat=True."
            )
        crs = pyproj.CRS(project_lonlat(*np.array(start)[:, None])[2])
    path = [complex(*map(float, transform(*start, "EPSG:4326", crs) if lonlat else start))]
    limit = min(length or MAXIMUM_LENGTH, MAXIMUM_LENGTH)
    count = int(np.ceil(limit / step))
    step, heading = limit / count, 0j
    for index in range(count):
        if index % WINDOW == 0:
            windows = _window(vx, path[-1], crs), _window(vy, path[-1], crs)
        previous, point = heading, path[-1]
        for _ in range(2):  # the midpoint rule
            heading = complex(_direction(*windows, np.array([point.real]), np.array([point.imag]), crs)[0])
            point = path[-1] + step / 2 * heading
        if np.isnan(heading) or (heading * previous.conjugate()).real < 0:
            break
        path.append(path[-1] + step * heading)
    if len(path) < 3:
        raise ValueError(f"There is no flow at the start point {start}; check it, and pass lonlat=True for degrees.")
    if length and len(path) <= count:
        warnings.warn(
            f"The flowline leaves the velocity data after {(len(path) - 1) * step / 1e3:.1f} km.", stacklevel=2
        )
    return resample(np.real(path), np.imag(path), crs, nodes)


def flow_band_width(
    vx: xr.DataArray, vy: xr.DataArray, flowline: xr.Dataset, smoothing: float = 1500.0
) -> xr.DataArray:
    """Width of the flow band, relative to its start: d(ln W)/ds is the divergence of the unit flow direction.

    The divergence is the turn of the flow across the line, under a Gaussian of standard deviation `smoothing` (m).
    """
    x, y = map_position(flowline)
    distance = flowline.distance.values
    tangent = np.gradient(x + 1j * y)
    tangent /= np.abs(tangent)
    offsets = np.linspace(0.5, 3, 6)[:, None, None] * np.array([1, -1])[:, None] * smoothing
    points = x + 1j * y + 1j * tangent * offsets
    across = (
        _direction(vx, vy, points.real.ravel(), points.imag.ravel(), crs_of(flowline)).reshape(points.shape) / tangent
    ).imag
    turns = (across[:, 0] - across[:, 1]) / (2 * offsets[:, 0])
    weights = np.where(np.isfinite(turns), offsets[:, 0] ** 2 * np.exp(-0.5 * (offsets[:, 0] / smoothing) ** 2), 0)
    if not weights.any():
        raise ValueError("There are no velocities on both sides of the flowline, so its width cannot be measured.")
    nodes = smoothing / np.diff(distance).mean()
    total, sums = (
        ndimage.gaussian_filter1d(part.sum(axis=0), nodes) for part in (weights, weights * np.nan_to_num(turns))
    )
    divergence = sums / np.where(total > 0, total, np.inf)
    logarithm = np.concatenate([[0], np.cumsum((divergence[1:] + divergence[:-1]) / 2 * np.diff(distance))])
    return labelled(xr.Dataset({"width": ("distance", np.exp(logarithm))}, {"distance": distance})).width
