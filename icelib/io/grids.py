"""Open any CF NetCDF or GeoTIFF grid without loading it."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from icelib.io.coordinates import axis_values, decimal_years, find_axis, find_crs
from icelib.io.downloads import TIMEOUT, is_remote, open_remote, reading

_TIME_NAMES = ("time", "t", "year", "years", "date", "month")
_DECODING: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}


def _open_raster(source: str) -> xr.Dataset:
    import rioxarray

    if is_remote(source):
        os.environ.setdefault("GDAL_HTTP_TIMEOUT", str(TIMEOUT))  # or a silent server would hang the read
    raster: Any = rioxarray.open_rasterio(source, masked=True, cache=False)
    if not raster.rio.transform().is_rectilinear or raster.rio.transform().is_identity:
        raise ValueError(f"{source} is rotated or has no georeferencing; warp it to a north-up grid first.")
    names = np.atleast_1d(raster.attrs.get("long_name", []))
    bands = {}
    for index in range(raster.sizes["band"]):
        band = raster.isel(band=index, drop=True).copy(deep=False)
        for key, plural in (("scale_factor", "scales"), ("add_offset", "offsets"), ("units", "units")):
            values = np.atleast_1d(raster.attrs.get(plural, raster.attrs.get(key, [])))
            if len(values):
                band.attrs[key] = values[min(index, len(values) - 1)]
        name = str(names[index]) if len(names) == raster.sizes["band"] else f"band_{index + 1}"
        bands[name] = band.assign_attrs(long_name=name)
    return xr.Dataset(bands)


def open_file(source: str | Path) -> xr.Dataset:
    """A lazy view of a file or an http(s) address, with packing and fill values decoded but times not."""
    source = str(source) if is_remote(source) else str(Path(source).expanduser())
    if not is_remote(source) and not Path(source).is_file():
        raise FileNotFoundError(f"There is no file {source}; check the path.")
    raster = source.lower().endswith((".tif", ".tiff"))
    with reading(source), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*multiple fill values")
        if not is_remote(source):
            return _open_raster(source) if raster else xr.open_dataset(source, engine="netcdf4", **_DECODING)
        file = open_remote(source)
        return _open_raster(source) if raster else xr.open_dataset(file, engine="h5netcdf", **_DECODING)


def pick_variable(data: xr.Dataset, names: tuple[str, ...], source: str) -> str:
    """The first of `names` that the file has, in any letter case; with no names, its only grid."""
    grids = [
        str(name) for name in data.data_vars if data[name].ndim >= 2 and not str(name).endswith(("_bnds", "_bounds"))
    ]
    for name in names:
        matches = [name] if name in grids else [grid for grid in grids if grid.lower() == name.lower()]
        if len(matches) == 1:
            return matches[0]
    grids = [name for name in grids if name.lower() not in ("lon", "lat", "longitude", "latitude")]
    # A GeoTIFF with one band seldom names it.
    if len(grids) == 1 and (not names or grids == ["band_1"]):
        return grids[0]
    wanted = f"has no variable {' or '.join(names)}" if names else "does not hold exactly one grid"
    raise ValueError(f"{source} {wanted}; choose one of: {', '.join(grids) or '(none)'}.")


def standard_grid(
    data: xr.Dataset, name: str, source: str, *, crs: Any = None, units: str | None = None
) -> xr.DataArray:
    """One variable of an open file in the form that `open_grid` returns."""
    variable = data[name]
    x, y = find_axis(data, variable, "x", source), find_axis(data, variable, "y", source)
    if x.dims == y.dims:
        raise ValueError(f"{name} in {source} is a list of points, not a grid.")
    projection = find_crs(data, variable, x) if crs is None else pyproj.CRS(crs)
    coordinates: dict[str, Any] = {"x": axis_values(x, projection, source), "y": axis_values(y, projection, source)}
    renames = {x.dims[0]: "x", y.dims[0]: "y"}
    for dimension in set(variable.dims) - set(renames):
        timed = str(dimension).lower() in _TIME_NAMES or "since" in str(data[dimension].attrs.get("units"))
        timed = timed and dimension in data.variables
        if variable.sizes[dimension] == 1 and not timed:
            variable = variable.isel({dimension: 0})
        elif timed and "time" not in coordinates:
            renames[dimension], coordinates["time"] = "time", decimal_years(data, data[dimension], source)
        else:
            raise ValueError(
                f"{name} in {source} has a dimension {dimension} that is not a dated time; save one layer of it."
            )
    if projection is None:
        warnings.warn(
            f"{source} records no projection, so it is taken to share the flowline's; pass crs= to set it.",
            stacklevel=3,
        )
    else:
        coordinates["spatial_ref"] = ((), 0, {"crs_wkt": projection.to_wkt()})
    grid = variable.drop_vars(list(variable.coords)).rename({old: new for old, new in renames.items() if old != new})
    attributes = {
        "units": _text(variable.attrs.get("units", variable.attrs.get("Units", "")) if units is None else units),
        "long_name": _text(variable.attrs.get("long_name", name)),
        "source": source if is_remote(source) else Path(source).name,
    }
    grid = grid.assign_coords(coordinates)
    grid.attrs, grid.encoding = attributes | _pending(variable), {}
    return grid


def _text(value: Any) -> str:
    return (
        (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).encode(errors="replace").decode()
    )


def _pending(variable: xr.DataArray) -> dict[str, float]:
    """What `regrid` must still apply, since applying it here would load the grid."""
    pending = {key: float(variable.attrs[key]) for key in ("scale_factor", "add_offset") if key in variable.attrs}
    limits = variable.attrs.get(
        "valid_range", [variable.attrs.get("valid_min", -np.inf), variable.attrs.get("valid_max", np.inf)]
    )
    if (
        isinstance(limits, list | np.ndarray)
        and len(limits) == 2
        and not any(isinstance(limit, str) for limit in limits)
    ):
        # CF gives the limits of a packed variable in packed numbers; floats beside integers are unpacked ones.
        packed = np.dtype(variable.encoding.get("dtype", float)).kind == "f" or any(
            isinstance(v, int | np.integer) for v in limits
        )
        scale, offset = (
            (variable.encoding.get("scale_factor", 1), variable.encoding.get("add_offset", 0)) if packed else (1, 0)
        )
        low, high = sorted(float(limit) * float(scale) + float(offset) for limit in limits)
        pending |= {key: value for key, value in (("valid_min", low), ("valid_max", high)) if np.isfinite(value)}
    return {
        key: value for key, value in pending.items() if (key, value) not in (("scale_factor", 1), ("add_offset", 0))
    }


def open_grid(
    path: str | Path, variable: str | None = None, *, crs: Any = None, units: str | None = None
) -> xr.DataArray:
    """Open one variable of a CF NetCDF or GeoTIFF file. Nothing is loaded until `regrid` reads along a line.

    Parameters
    ----------
    path
        A file, or an http(s) address that can be read in parts.
    variable
        Its name, or a band's. A file with one grid needs none.
    crs, units
        The projection (anything pyproj accepts) and the units of the values, if the file has them wrong or not at all.

    Returns
    -------
    xarray.DataArray
        With dimensions `x`, `y` and perhaps `time` (decimal years). Values are in the file's units.

    Raises
    ------
    ValueError
        If the variable, the axes or the times are ambiguous.
    """
    data = open_file(path)
    name = pick_variable(data, () if variable is None else (variable,), str(path))
    return standard_grid(data, name, str(path), crs=crs, units=units)
