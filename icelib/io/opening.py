"""Open a NetCDF, zarr or raster file once, and load nothing."""

import os
import warnings
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore

from icelib.io.downloads import TIMEOUT, is_remote, open_remote, reading
from icelib.support.storage import reading_engine

RASTER_ENDINGS = (".tif", ".tiff", ".vrt", ".img", ".asc", ".jp2")  # read through GDAL
_DECODING: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}

Groups = dict[str, xr.Dataset]  # by their paths; the root's is "/"

# The NetCDF library can end the process if a file that holds a string is open twice. So all the grids of one file
# share a handle, which closes with the last of them.
_handles: WeakValueDictionary[tuple[int, ...], CachingFileManager] = WeakValueDictionary()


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
    groups, waiting = {}, [handle.acquire()]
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
