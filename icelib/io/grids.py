"""Open any CF NetCDF, zarr or GeoTIFF grid without loading it."""

import os
import re
import warnings
from pathlib import Path, PurePosixPath
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore

from icelib.io.catalogue import TIMEOUT, is_remote, open_remote, reading
from icelib.io.coordinates import (
    AXIS_NAMES,
    as_axes,
    axis_values,
    decimal_years,
    find_axis,
    find_crs,
    find_positions,
    time_step,
)
from icelib.io.fills import FILL_KEYS
from icelib.io.lines import parse_crs
from icelib.support.storage import reading_engine
from icelib.support.units import factor_to

RASTER_ENDINGS = (".tif", ".tiff", ".vrt", ".img", ".asc", ".jp2")  # read through GDAL
_DECODING: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}

Groups = dict[str, xr.Dataset]  # by their paths; the root's is "/"

# The NetCDF library can end the process if a file that holds a string is open twice. So all the grids of one file
# share a handle, which closes with the last of them.
_handles: WeakValueDictionary[tuple[int, ...], CachingFileManager] = WeakValueDictionary()

_TIME_NAMES = ("time", "t", "year", "years", "date", "month")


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


def _netcdf_groups(path: Path) -> Groups:
    if reading_engine(path) == "h5netcdf":
        return xr.open_groups(path, engine="h5netcdf", phony_dims="access", **_DECODING)
    import netCDF4

    status = path.stat()
    identity = (hash(path.resolve()), status.st_ino, status.st_mtime_ns, status.st_size)
    handle = _handles.setdefault(identity, CachingFileManager(netCDF4.Dataset, str(path.resolve()), mode="r"))
    groups = {}
    waiting = [handle.acquire()]
    for group in waiting:
        groups[group.path] = xr.open_dataset(NetCDF4DataStore(handle, group.path, mode="r"), **_DECODING)
        waiting.extend(group.groups.values())
    return groups


def open_groups(source: str | Path) -> Groups:
    """Lazy views of a file or an http(s) address, with packing and fill values decoded but times not."""
    source = str(source) if is_remote(source) else str(Path(source).expanduser())
    if not is_remote(source) and not Path(source).exists():
        raise FileNotFoundError(f"There is no file {source}; check the path.")
    with reading(source), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*(multiple fill values|consolidated metadata)")
        if source.rstrip("/").endswith(".zarr") or Path(source).is_dir():
            return xr.open_groups(source, engine="zarr", **_DECODING)
        remote_file = open_remote(source) if is_remote(source) else None  # which also names a wrong address
        if source.lower().endswith(RASTER_ENDINGS):
            return {"/": _open_raster(source)}
        if remote_file is not None:
            return xr.open_groups(remote_file, engine="h5netcdf", phony_dims="access", **_DECODING)
        return _netcdf_groups(Path(source))


def group_with(groups: Groups, names: tuple[str, ...]) -> xr.Dataset:
    """A file's root or, if that lacks them, the one group that has one of `names`, with what it inherits."""
    root = groups["/"]
    if has_variable(root, *names) or (not names and _grids(root)):
        return root
    wanted = [("/" + name.strip("/")).rpartition("/") for name in names]
    holders = [
        path
        for path, group in groups.items()
        if (not names and _grids(group))
        or any(has_variable(group, name) and folder in ("", path) for folder, _, name in wanted)
    ]
    if len(holders) != 1:
        inside = [
            f"{path.strip('/')}/{name}" for path in holders or groups for name in _grids(groups[path]) if path != "/"
        ]
        return root.assign_attrs(variables_in_groups=inside)
    data = groups[holders[0]]
    for parent in PurePosixPath(holders[0]).parents:
        above = groups[str(parent)]
        shared = {
            name: variable
            for name, variable in above.variables.items()
            if name not in data.variables and all(data.sizes.get(axis) == size for axis, size in variable.sizes.items())
        }
        data = data.assign_coords(shared).assign_attrs(above.attrs | data.attrs)
    return data


def open_file(source: str | Path, names: tuple[str, ...] = ()) -> xr.Dataset:
    """A lazy view of a file or an http(s) address. Of one with groups, it is the group that holds one of `names`."""
    return group_with(open_groups(source), names)


def _grids(data: xr.Dataset) -> list[str]:
    return [
        name for name in map(str, data.data_vars) if data[name].ndim >= 2 and not name.endswith(("_bnds", "_bounds"))
    ]


def has_variable(data: xr.Dataset, *names: str) -> bool:
    return bool({name.lower() for name in names} & {name.lower() for name in _grids(data)})


def component(source: str | Path) -> str | None:
    """Which of vx and vy a file's name says that it holds."""
    found = re.findall(r"(?<![a-z])v[xy](?![a-z])", Path(source).name.lower())
    return found[0] if len(set(found)) == 1 else None


def pick_variable(data: xr.Dataset, names: tuple[str, ...], source: str, *, sole: bool = False) -> str:
    """The first of `names` that the file has, in any letter case; with no names, its only grid.

    If `sole`, the user chose the file for this purpose, so its only grid will do whatever it is called.
    """
    grids = _grids(data)
    for name in (name.rpartition("/")[2] for name in names):
        matches = [name] if name in grids else [grid for grid in grids if grid.lower() == name.lower()]
        if len(matches) == 1:
            return matches[0]
    grids = [name for name in grids if name.lower() not in (*AXIS_NAMES["x"], *AXIS_NAMES["y"])]
    if len(grids) == 1 and (sole or not names):
        held = component(grids[0]) or component(source)
        if not (names and held and names[0].lower() != held):
            return grids[0]
        raise ValueError(f"{source} holds {held}, going by its name, and not {names[0]}; give that one's file.")
    wanted = f"has no variable {' or '.join(names[:3])}" if names else "does not hold exactly one grid"
    choices = [*grids, *data.attrs.get("variables_in_groups", [])]
    raise ValueError(f"{source} {wanted}; choose one of: {', '.join(choices[:40]) or '(none)'}.")


def _axes(data: xr.Dataset, variable: xr.DataArray, source: str) -> tuple[xr.DataArray, xr.DataArray]:
    """A variable's x and y: one-dimensional if they can be."""
    try:
        return find_axis(data, variable, "x", source), find_axis(data, variable, "y", source)
    except ValueError:
        if (positions := find_positions(data, variable)) is None:
            raise
        return as_axes(*positions) or positions


def standard_grid(
    data: xr.Dataset, name: str, source: str, *, crs: Any = None, units: str | None = None, fallback_crs: Any = None
) -> xr.DataArray:
    """One variable of an open file in the form that `open_grid` returns."""
    variable = data[name]
    x, y = _axes(data, variable, source)
    if x.ndim == 1 and x.dims == y.dims:
        raise ValueError(f"{name} in {source} is a list of points, not a grid.")
    projection = (find_crs(data, variable, x) or fallback_crs) if crs is None else parse_crs(crs)
    coordinates: dict[str, Any]
    if x.ndim == 2:
        factor = 1.0 if projection and projection.is_geographic else factor_to(x.attrs.get("units", ""), "m", source)
        coordinates = {"cell_x": (("y", "x"), factor * x.values), "cell_y": (("y", "x"), factor * y.values)}
        coordinates |= {axis: np.arange(size, dtype=float) for axis, size in zip("yx", x.shape, strict=True)}
    else:
        coordinates = {"x": axis_values(x, projection, source), "y": axis_values(y, projection, source)}
    renames = {x.dims[-1]: "x", y.dims[0]: "y"}
    step = None
    for dimension in set(variable.dims) - set(renames):
        timed = str(dimension).lower() in _TIME_NAMES or "since" in str(data[dimension].attrs.get("units")).lower()
        timed = timed and dimension in data.variables
        if variable.sizes[dimension] == 1 and not timed:
            variable = variable.isel({dimension: 0})
        elif timed and "time" not in coordinates:
            renames[dimension] = "time"
            coordinates["time"] = decimal_years(data, data[dimension], source)
            step = time_step(data, data[dimension], source)
        else:
            raise ValueError(
                f"{name} in {source} has a dimension {dimension} that is not a dated time; save one layer of it."
            )
    if projection is None:
        warnings.warn(
            f"{source} records no projection, so it is taken to share the others'; give crs= or --crs.", stacklevel=3
        )
    else:
        coordinates["spatial_ref"] = ((), 0, {"crs_wkt": projection.to_wkt()})
    grid = variable.drop_vars(list(variable.coords)).rename({old: new for old, new in renames.items() if old != new})
    attributes: dict[str, Any] = {
        "units": _text(variable.attrs.get("units", variable.attrs.get("Units", "")) if units is None else units),
        "long_name": _text(variable.attrs.get("long_name", name)),
        "source": source if is_remote(source) else Path(source).name,
    }
    attributes |= {"synthetic": "1"} if data.attrs.get("synthetic") else {}
    attributes |= {key: variable.attrs[key] for key in ("flag_values", "flag_meanings") if key in variable.attrs}
    attributes |= {"time_step": step} if step else {}
    attributes |= {"fill_is_zero": 1} if fill_is_zero(variable) else {}
    grid = grid.assign_coords(coordinates)
    grid.attrs = attributes | _pending(variable)
    grid.encoding = {}
    return grid


def fill_is_zero(grid: xr.DataArray) -> bool:
    """Whether a grid declares 0 as missing. In a mask it still means no."""
    fills = [labels.get(key, np.nan) for labels in (grid.attrs, grid.encoding) for key in FILL_KEYS]
    return "fill_is_zero" in grid.attrs or any(np.array_equal(np.ravel(fill), [0]) for fill in fills)


def as_grid(array: xr.DataArray, what: str = "The grid") -> xr.DataArray:
    """An array that xarray or rioxarray opened, in the form that `open_grid` returns. Nothing is loaded."""
    if not isinstance(array, xr.DataArray):
        raise ValueError(f"{what} is a {type(array).__name__}; give one of its variables, or use open_grid.")
    if "source" not in array.attrs and "source" in array.encoding:
        array = array.assign_attrs(source=Path(array.encoding["source"]).name)
    for dimension in map(str, array.dims):
        if dimension in array.coords and array[dimension].dtype.kind in "MO" and hasattr(array[dimension], "dt"):
            dates = array[dimension].dt
            years = (dates.year + (dates.dayofyear - 0.5) / 366).values
            array = array.assign_coords({dimension: years}).rename({dimension: "time"} if dimension != "time" else {})
    mapping = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping") or "spatial_ref"
    if mapping in array.coords and "crs_wkt" in array[mapping].attrs:
        array = array.assign_coords(spatial_ref=((), 0, {"crs_wkt": array[mapping].attrs["crs_wkt"]}))
    elif "spatial_ref" in array.coords:  # rioxarray leaves an empty one on a raster with no projection
        array = array.drop_vars("spatial_ref")
    if set(array.dims) - {"time"} == {"x", "y"} and set(array.dims) <= set(array.coords):
        return array
    if "band" in array.dims and array.sizes["band"] > 1:
        raise ValueError(f"{what} has {array.sizes['band']} bands; select one, as with .sel(band=1).")
    name = str(array.name or "values")
    grid = standard_grid(array.to_dataset(name=name), name, str(array.attrs.get("source", "a grid")))
    kept = ("datum", "velocity", "synthetic", *FILL_KEYS)
    return grid.assign_attrs({key: array.attrs[key] for key in kept if key in array.attrs})


def _text(value: Any) -> str:
    """An attribute as text. h5py gives bytes that are not ASCII as surrogates, which are put together again here."""
    return str(value).encode(errors="surrogateescape").decode(errors="replace")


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
    """Open one variable of a CF NetCDF, zarr or GeoTIFF file. Nothing is loaded until `regrid` reads along a line.

    Parameters
    ----------
    path
        A file, or an http(s) address that can be read in parts.
    variable
        Its name, a band's, or ``"group/name"``. A file with one grid needs none.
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

    Examples
    --------
    >>> files = icelib.datasets.example_files()  # synthetic
    >>> icelib.open_grid(files["bedmachine"], "bed").dims
    ('y', 'x')
    """
    names = () if variable is None else (variable,)
    data = open_file(path, names)
    # A GeoTIFF with one band seldom names it.
    name = pick_variable(data, names, str(path), sole=list(data.data_vars) == ["band_1"])
    return standard_grid(data, name, str(path), crs=crs, units=units)
