"""Follow the ice through a velocity field, and measure how its flow band narrows."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pyproj
import xarray as xr
from scipy import ndimage

from icelib.io.catalogue import reading
from icelib.io.grids import as_grid
from icelib.io.lines import ANTARCTIC, crs_of, project_lonlat, resample, transform
from icelib.io.sampling import METRES_PER_DEGREE, as_velocity, decoded, despiked, grid_crs, map_position, sample
from icelib.support.units import convert
from icelib.support.variables import labelled

MAXIMUM_LENGTH = 3000e3
BRIDGE = 4  # cells; a wider gap could hide a bend in the flow
WIDEST_SMOOTHING = 1500.0  # m, of the flow's direction: one or two thicknesses of an ice stream
MARGIN_SPEED = 0.2  # share of the line's speed at which its margin lies
MARGIN_SHARE = 0.7  # of the distance to the margin; the smoothing weighs most the flow at 1.4 times its length
WINDOW = 64  # cells on each side of the point that are kept in memory while tracing


def heading_in(velocity: Any, x: Any, y: Any, projection: pyproj.CRS, crs: Any) -> Any:
    """The unit direction in `crs` of a complex velocity whose components follow the axes of `projection`."""
    with np.errstate(invalid="ignore"):
        if projection is not crs and projection != crs:
            grid_x, grid_y = transform(x, y, crs, projection)
            step = velocity / np.abs(velocity)
            if projection.is_geographic:
                step = (step.real / np.cos(np.radians(grid_y)) + 1j * step.imag) / METRES_PER_DEGREE
            moved_x, moved_y = transform(grid_x + step.real, grid_y + step.imag, projection, crs)
            velocity = moved_x - x + 1j * (moved_y - y)
        return velocity / np.abs(velocity)


def flow_direction(vx: xr.DataArray, vy: xr.DataArray, x: np.ndarray, y: np.ndarray, crs: Any) -> np.ndarray:
    """Unit complex numbers along the flow, at points given in `crs`."""
    east, north = (sample(as_velocity(grid), x, y, crs).values for grid in (vx, vy))
    return heading_in(east + 1j * north, x, y, grid_crs(vx, crs), crs)


def _bridged(values: np.ndarray) -> np.ndarray:
    """A (y, x) window in which gaps with data on opposite sides, within `BRIDGE` cells, take their neighbours' mean."""
    known = np.isfinite(values)
    enclosed = np.zeros(values.shape, bool)
    for axis in (0, 1):
        sides = [
            ndimage.maximum_filter1d(known, BRIDGE + 1, axis, mode="constant", origin=way * BRIDGE // 2)
            for way in (1, -1)
        ]
        enclosed |= sides[0] & sides[1]
    sums, weights = (ndimage.gaussian_filter(part, 1.0) for part in (np.nan_to_num(values), known.astype(float)))
    return np.where(enclosed & ~known, sums / np.maximum(weights, 1e-30), values)


class Window:
    """The velocity around a point, in memory: as it is given, and with its small gaps bridged."""

    def __init__(self, vx: xr.DataArray, vy: xr.DataArray, point: complex, crs: Any, screen: bool) -> None:
        self.crs = crs
        self.projection = grid_crs(vx, crs)
        self.axes = {axis: vx[axis].values for axis in "yx"}
        cells = np.nan_to_num(self.cell(point)).astype(int)
        parts = {axis: slice(max(cell - WINDOW, 0), cell + WINDOW) for axis, cell in zip("yx", cells, strict=True)}
        if self.projection.is_geographic:  # cells narrow toward the pole, so a window has no safe width
            parts["x"] = slice(0, None)
        self.corner = np.array([part.start for part in parts.values()])
        components = []
        for grid in (vx, vy):
            with reading(grid.attrs.get("source", "the grid")):
                values = decoded(grid.variable.isel(parts).compute().transpose("y", "x").values, grid.attrs)
            factor, _ = convert(str(grid.attrs.get("units", ""))) or (1.0, "")
            components.append(despiked(values, factor, velocity=True) if screen else values)
        east, north = components
        self.given, self.mended = east + 1j * north, _bridged(east) + 1j * _bridged(north)

    def cell(self, point: complex) -> np.ndarray:
        """Fractional row and column; NaN beyond the cells' centres, where some grids of this extent have no value."""
        x, y = transform(point.real, point.imag, self.crs, self.projection)
        if self.projection.is_geographic:
            x = (x - self.axes["x"].min()) % 360 + self.axes["x"].min()
        indices = []
        for axis, place in zip(self.axes.values(), (y, x), strict=True):
            sign = np.sign(axis[1] - axis[0])
            indices.append(np.interp(sign * place, sign * axis, np.arange(len(axis)), np.nan, np.nan))
        return np.array(indices)

    def heading(self, velocity: np.ndarray, point: complex) -> complex:
        cell = self.cell(point) - self.corner
        if np.isnan(cell).any():
            return complex(np.nan)
        row, column = first = np.minimum(cell.astype(int), np.array(velocity.shape) - 2)
        down, across = ([1 - share, share] for share in cell - first)
        value = down @ velocity[row : row + 2, column : column + 2] @ across
        return complex(heading_in(value, point.real, point.imag, self.projection, self.crs))


class Walk(NamedTuple):
    path: list[complex]
    bridged: list[float]  # distances (m) at which the velocity was taken from around a gap
    stop: str  # why it ended short, if it did


def _walk(vx: xr.DataArray, vy: xr.DataArray, start: complex, crs: Any, step: float, count: int, screen: bool) -> Walk:
    """Follow the flow by the midpoint rule. A negative step goes upstream."""
    path = [start]
    bridged = list[float]()
    heading = 0j
    for index in range(count):
        if index % WINDOW == 0:
            window = Window(vx, vy, path[-1], crs, screen)
        previous = heading
        middle = path[-1] + step / 2 * np.nan_to_num(window.heading(window.mended, path[-1]))
        if np.isnan(heading := window.heading(window.given, middle)):
            heading = window.heading(window.mended, middle)
            if np.isfinite(heading):
                bridged.append(index * abs(step))
        following = path[-1] + step * (heading if np.isfinite(heading) else previous)
        if np.isnan(window.cell(following)).any():
            return Walk(path, bridged, "at the edge of the grid")
        if np.isnan(window.heading(window.mended, following) + heading):
            return Walk(path, bridged, "at the edge of the ice, or at a gap too wide to bridge")
        if (heading * previous.conjugate()).real < 0:
            return Walk(path, bridged, "where the flow stops or turns back")
        path.append(following)
    return Walk(path, bridged, "")


def trace(
    vx: xr.DataArray,
    vy: xr.DataArray,
    start: tuple[float, float],
    *,
    lonlat: bool = False,
    nodes: int = 2001,
    length: float | None = None,
    spacing: float | None = None,
    upstream: float = 0.0,
    screen: bool = True,
) -> xr.Dataset:
    """Trace a flowline downstream until the data end.

    Parameters
    ----------
    vx, vy
        Velocity components along the grid's axes, from `open_grid`, for one time and in one unit.
    start
        Map coordinates (m) in the grid's projection, or longitude and latitude if `lonlat`.
    lonlat
        Whether `start` is a longitude and a latitude, in degrees.
    nodes, spacing
        How many evenly spaced nodes the result has or, if given, how far apart they are (m).
    length
        Stop after this many metres downstream.
    upstream
        Also trace so many metres upstream of the start. The line still runs downstream.
    screen
        Treat spikes, and patches of 0 or -1 in moving ice, as gaps. Small gaps are bridged, with a warning.

    Returns
    -------
    xarray.Dataset
        With `distance`, `x`, `y` and a `crs` attribute, ready for `regrid`. Its `stop` attribute says why it ended.

    Examples
    --------
    >>> files = icelib.datasets.example_files()  # synthetic
    >>> vx, vy = (icelib.open_grid(files["velocity"], name) for name in ("vx", "vy"))
    >>> icelib.trace(vx, vy, icelib.datasets.START, length=50e3, nodes=101).sizes["distance"]
    101
    """
    vx, vy = as_grid(vx, "vx"), as_grid(vy, "vy")
    if vx.ndim != 2 or vy.ndim != 2:
        raise ValueError("Tracing needs one velocity field; select a time first.")
    if "cell_x" in vx.coords:
        raise ValueError("Tracing needs a velocity on x and y axes; warp this curved grid to a projection first.")
    if upstream < 0 or (length or 0) < 0:
        raise ValueError("The length and the distance upstream must be positive, in metres.")
    if "spatial_ref" not in vx.coords and lonlat:
        raise ValueError("The velocity grid records no projection, so a longitude and latitude cannot be placed on it.")
    crs = grid_crs(vx, ANTARCTIC)
    cell = abs(float(vx.y[1] - vx.y[0])) * (METRES_PER_DEGREE if crs.is_geographic else 1)
    if crs.is_geographic:
        if not lonlat:
            raise ValueError(
                "The velocity grid is in degrees; give the start as longitude and latitude, with lonlat=True."
            )
        crs = pyproj.CRS(project_lonlat(*np.array(start)[:, None])[2])
    origin = complex(*map(float, transform(*start, "EPSG:4326", crs) if lonlat else start))

    def walk(reach: float) -> Walk:
        count = int(np.ceil(abs(reach) / (cell / 2)))
        return _walk(vx, vy, origin, crs, reach / max(count, 1), count, screen)

    back, on = walk(-min(upstream, MAXIMUM_LENGTH)), walk(min(length or MAXIMUM_LENGTH, MAXIMUM_LENGTH))
    path = np.array(back.path[:0:-1] + on.path)
    if len(path) < 3:
        raise ValueError(f"There is no flow at the start point {start}; for degrees, give lonlat=True or --lonlat.")
    for way, part in (("upstream", back), ("downstream", on)):
        reached = np.abs(np.diff(part.path)).sum() / 1e3
        if part.stop and (way == "upstream" or length or "grid" not in part.stop):
            warnings.warn(f"The flowline leaves the velocity data {reached:.1f} km {way}, {part.stop}.", stacklevel=2)
        if part.bridged:
            warnings.warn(
                f"The velocity has gaps, fills or spikes between {part.bridged[0] / 1e3:.1f} and "
                f"{part.bridged[-1] / 1e3:.1f} km {way} of the start; the flowline follows the cells around them.",
                stacklevel=2,
            )
    line = resample(path.real, path.imag, crs, nodes, spacing).assign_attrs(stop=on.stop or "at the length asked for")
    if "spatial_ref" not in vx.coords:  # nothing is known of where it lies
        del line.attrs["crs"]
    return line


def _fitting_smoothing(vx: xr.DataArray, vy: xr.DataArray, line: np.ndarray, tangent: np.ndarray, crs: Any) -> float:
    """The smoothing (m) that suits the usual distance from a line to its nearer margin."""
    every = slice(None, None, len(line) // 50 + 1)
    offsets = np.append(0, np.geomspace(25, WIDEST_SMOOTHING / MARGIN_SHARE, 30))
    points = line[every] + 1j * tangent[every] * offsets[:, None, None] * np.array([1, -1])[:, None]
    east, north = (
        sample(grid, points.real.ravel(), points.imag.ravel(), crs, screen=False).values for grid in (vx, vy)
    )
    speeds = np.hypot(east, north).reshape(points.shape)
    moving = np.cumprod((speeds > MARGIN_SPEED * speeds[0]).all(axis=1), axis=0).sum(axis=0)
    return MARGIN_SHARE * float(np.median(offsets[moving[moving > 1] - 1])) if (moving > 1).any() else WIDEST_SMOOTHING


def flow_band_width(
    vx: xr.DataArray, vy: xr.DataArray, flowline: xr.Dataset, smoothing: float | None = None
) -> xr.DataArray:
    """Width of the flow band, relative to its start: d(ln W)/ds is the divergence of the unit flow direction.

    Parameters
    ----------
    vx, vy
        Velocity components along the grid's axes, from `open_grid`, in any one unit.
    flowline
        A line with `x` and `y` (m).
    smoothing
        The standard deviation (m) of the Gaussian under which the flow's turn across the line is measured. By default
        1.5 km, or less on a glacier that is too narrow for it.
    """
    vx, vy = as_grid(vx, "vx"), as_grid(vy, "vy")
    x, y = map_position(flowline)
    distance = flowline.distance.values
    tangent = np.gradient(x + 1j * y)
    tangent /= np.abs(tangent)
    smoothing = smoothing or _fitting_smoothing(vx, vy, x + 1j * y, tangent, crs_of(flowline, vx))
    offsets = np.linspace(0.5, 3, 6)[:, None, None] * np.array([1, -1])[:, None] * smoothing
    points = x + 1j * y + 1j * tangent * offsets
    across = (
        flow_direction(vx, vy, points.real.ravel(), points.imag.ravel(), crs_of(flowline, vx)).reshape(points.shape)
        / tangent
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
