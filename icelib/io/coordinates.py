"""Find a grid's axes, projection and times among the many ways that files record them."""

import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import cftime
import numpy as np
import pyproj
import xarray as xr
from scipy.spatial import KDTree

from icelib.io.lines import transform
from icelib.support.units import factor_to

AXIS_NAMES = {
    "x": ("x", "xc", "x0", "x1", "easting", "eastings", "rlon", "lon", "long", "longitude"),
    # In pairs with those of x.
    "y": ("y", "yc", "y0", "y1", "northing", "northings", "rlat", "lat", "lat", "latitude"),
}
STANDARD_NAMES = {
    "x": ("projection_x_coordinate", "grid_longitude", "longitude"),
    "y": ("projection_y_coordinate", "grid_latitude", "latitude"),
}
_CRS_KEYS = ("crs_wkt", "spatial_ref", "spatial_epsg", "epsg_code", "epsg", "crs", "srs", "esri_pe_string")
_PROJ_KEYS = (
    "proj4",
    "pyproj_srs",
    "proj4text",
    "spatial_proj4",
    "proj4_params",
    "proj4string",
    "proj4_string",
    "proj",
    "projection",
)


def find_axis(data: xr.Dataset, variable: xr.DataArray, axis: str, source: str) -> xr.DataArray:
    """The one-dimensional coordinate of `variable` that runs along ``"x"`` or ``"y"``."""
    import cf_xarray  # noqa: F401  # adds the .cf accessor

    candidates = [str(name) for name in data.variables if data[name].ndim == 1 and data[name].dims[0] in variable.dims]
    labelled = data[candidates].set_coords(candidates).cf
    by_convention = labelled.axes.get(axis.upper(), []) + labelled.coordinates.get(STANDARD_NAMES[axis][-1], [])
    for name in sorted(candidates, key=lambda name: name not in variable.dims):
        is_marked = str(data[name].attrs.get("axis")).lower() == axis  # the convention's is a capital
        if is_marked or name in by_convention or name.lower() in AXIS_NAMES[axis]:
            return data[name]
    raise ValueError(
        f"{source} has no one-dimensional {axis} coordinate among {', '.join(map(str, variable.dims))}; "
        "add x and y (or lon and lat) axes."
    )


def _recorded(attributes: Mapping[Any, Any]) -> Iterator[Any]:
    lowered = {str(key).lower(): value for key, value in attributes.items()}
    for value in (lowered[key] for key in (*_CRS_KEYS, *_PROJ_KEYS) if key in lowered):
        text = str(np.ravel(value)[0]).strip()
        code = re.fullmatch(r"(?:\+init=)?(?:epsg:+\s*)?(\d+)(?:\.0*)?", text, re.IGNORECASE)
        if "ob_tran" in text:  # RACMO's string has a command-line flag and no ellipsoid
            text = text[text.index("+") :]
            if "+ellps" not in text and "+datum" not in text:
                text += " +ellps=WGS84"
        yield f"EPSG:{code[1]}" if code else text


def find_crs(data: xr.Dataset, variable: xr.DataArray, x: xr.DataArray) -> pyproj.CRS | None:
    """The grid's projection. A code or WKT outranks CF parameters, which some products give slightly wrong."""
    if str(x.name).lower() in ("lon", "long", "longitude") or (
        re.search("degrees?_?e", str(x.attrs.get("units")).lower()) and str(x.name).lower() != "rlon"
    ):
        return pyproj.CRS("EPSG:4326")
    named = str(variable.attrs.get("grid_mapping") or variable.encoding.get("grid_mapping")).split(":")[0]
    names = [named] if named in data.variables else [name for name in data.variables if data[name].size == 1]
    mappings = [data[name].attrs for name in names]
    for attributes in (*mappings, variable.attrs, data.attrs):
        for text in _recorded(attributes):
            try:
                crs = pyproj.CRS(text)
            except pyproj.exceptions.CRSError:
                continue
            # PROJ also matches prose against the names in its database, which is a guess.
            if re.search(r"[:+\[]", text):
                return crs
    for attributes in mappings:
        if "grid_mapping_name" in attributes:
            try:
                return pyproj.CRS.from_cf(dict(attributes))
            except (pyproj.exceptions.CRSError, KeyError) as error:
                raise ValueError(f"The grid mapping of {variable.name} is incomplete ({error}); pass crs=.") from error
    return None


def axis_values(axis: xr.DataArray, crs: pyproj.CRS | None, source: str) -> np.ndarray:
    """An axis in the units of its projection, checked to run one way."""
    values = axis.values.astype(float)
    label = str(axis.attrs.get("units", ""))
    if crs is None and ("degree" in label or str(axis.name).startswith("rl")):
        raise ValueError(f"{source} has axes in degrees but records no projection or pole; pass crs=.")
    if crs is not None and crs.is_geographic:
        if np.abs(values).max() > 720:
            raise ValueError(f"{source} records a lon/lat system, but {axis.name} is not in degrees; pass crs=.")
        values = np.unwrap(values, period=360)
    elif label.strip():
        values = values * factor_to(label, "m", f"Axis {axis.name} of {source}")
        values /= 1.0 if crs is None else crs.axis_info[0].unit_conversion_factor
    steps = np.diff(values)
    if len(values) < 2 or not ((steps > 0).all() or (steps < 0).all()):
        raise ValueError(f"Axis {axis.name} of {source} must have two or more values that run one way; sort it.")
    return values


def decimal_years(data: xr.Dataset, time: xr.DataArray, source: str) -> np.ndarray:
    """Times in any CF calendar as years with a fraction; the middle of their bounds if they have any."""
    has_bounds = time.attrs.get("bounds") in data.variables
    return _as_years(data[time.attrs["bounds"]].values.mean(axis=-1) if has_bounds else time.values, time, source)


def time_step(data: xr.Dataset, time: xr.DataArray, source: str) -> float | None:
    """How many years each time stands for, if its bounds say."""
    if time.attrs.get("bounds") not in data.variables:
        return None
    return float(np.ptp(_as_years(data[time.attrs["bounds"]].values.reshape(-1, 2)[0], time, source)))


def _as_years(values: np.ndarray, time: xr.DataArray, source: str) -> np.ndarray:
    units = str(time.attrs.get("units", ""))
    origin = re.fullmatch(r"\s*(years?|months?) since (\d+)(?:-(\d+))?.*", units.lower())
    if origin:
        months = values * (12 if origin[1].startswith("year") else 1) + int(origin[3] or 1) - 1
        return int(origin[2]) + months / 12
    if "since" not in units.lower():
        if not ((values > 1000) & (values < 3000)).all():
            raise ValueError(
                f"The times of {source} are in {units!r}; give them units such as 'days since 2000-01-01'."
            )
        return values.astype(float)
    if units.startswith("nanoseconds"):  # as xarray writes them; cftime stops at microseconds
        values = values / 1e3
        units = re.sub(r"(\.\d{6})\d+", r"\1", units.replace("nano", "micro"))
    try:
        with warnings.catch_warnings(action="ignore"):
            dates = cftime.num2date(values, units, str(time.attrs.get("calendar", "standard")).lower())
    except ValueError as error:
        raise ValueError(f"The times of {source} cannot be read ({error}); mend their units or calendar.") from error
    return xr.DataArray(np.atleast_1d(dates)).dt.decimal_year.values


def find_positions(data: xr.Dataset, variable: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray] | None:
    """The two-dimensional x and y, or longitude and latitude, of a variable's cells."""
    planes = {
        str(name).lower(): data[name]
        for name in data.variables
        if data[name].ndim == 2 and set(data[name].dims) <= set(variable.dims)
    }
    for suffix in ("", "2d", "_2d"):
        for x_name, y_name in zip(AXIS_NAMES["x"], AXIS_NAMES["y"], strict=True):
            if {x_name + suffix, y_name + suffix} <= planes.keys():
                x = planes[x_name + suffix]
                return x, planes[y_name + suffix].transpose(*x.dims)
    standard = {plane.attrs.get("standard_name"): plane for plane in planes.values()}
    for x_name, y_name in zip(STANDARD_NAMES["x"], STANDARD_NAMES["y"], strict=True):
        if {x_name, y_name} <= standard.keys():
            return standard[x_name], standard[y_name].transpose(*standard[x_name].dims)
    return None


def as_axes(x: xr.DataArray, y: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray] | None:
    """One-dimensional axes, if the arrays only repeat them."""
    for first, second in (x.dims, x.dims[::-1]):
        across, down = x.isel({first: 0}, drop=True), y.isel({second: 0}, drop=True)
        if (x == across).all() and (y == down).all():
            return across, down
    return None


def fractional_cells(grid: xr.DataArray, projection: Any, x: np.ndarray, y: np.ndarray, crs: Any) -> np.ndarray:
    """Fractional (column, row) of points given in `crs`: from the nearest cell, along the grid's local directions."""
    cells = np.stack(transform(grid.cell_x.transpose("y", "x"), grid.cell_y.transpose("y", "x"), projection, crs), -1)
    cells = np.nan_to_num(cells, nan=1e12, posinf=1e12, neginf=1e12)
    points = np.column_stack([x, y])
    row, column = np.unravel_index(KDTree(cells.reshape(-1, 2)).query(points)[1], cells.shape[:2])
    directions = np.stack([np.gradient(cells, axis=axis)[row, column] for axis in (1, 0)], axis=-1)
    offsets = np.einsum("pij,pj->ip", np.linalg.pinv(directions), points - cells[row, column])
    return np.array([column, row]) + np.where((np.abs(offsets) > 1).any(axis=0), np.nan, offsets)
