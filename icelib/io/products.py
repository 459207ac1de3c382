"""Readers for the Antarctic products. Most return values along a flowline."""

import re
import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from icelib.io.datums import is_ice_equivalent, product_datum, title_of
from icelib.io.grids import has_variable, open_file, pick_variable, standard_grid
from icelib.io.layers.finding import GROUNDED_CODES, HEIGHT, HEIGHT_CHANGE, open_layer, velocity_files
from icelib.io.layers.layer import RACMO_UNIT, Layer, Overrides, over_whole_years
from icelib.io.points import Source, radar_points
from icelib.io.sampling import annual, as_velocity, regrid
from icelib.support.variables import labelled


def _grid(data: xr.Dataset, source: Source, *names: str, units: str | None = None) -> xr.DataArray:
    return standard_grid(data, pick_variable(data, names, str(source)), str(source), units=units)


def _sole(source: Source, *names: str) -> xr.DataArray:
    """The one variable that a reader needs, which may be a GeoTIFF's only band."""
    data = open_file(source, names)
    return _grid(data, source, *(() if list(data.data_vars) == ["band_1"] else names))


def velocity_grids(source: Source | Sequence[Source]) -> tuple[xr.DataArray, xr.DataArray]:
    """The lazy `vx` and `vy` of an ITS_LIVE or MEaSUREs mosaic, for `trace`.

    Parameters
    ----------
    source
        One file that holds both; or, if each has its own, the pair; or either one, if their names differ only in vx and
        vy.
    """
    files = velocity_files(source)
    opened = {file: open_file(file, ("vx", "vy")) for file in set(files)}
    if len(opened) == 1 and list(opened[files[0]].data_vars) == ["band_1"]:
        raise ValueError(f"{files[0]} has one band, which cannot be both vx and vy; give their two files, as a pair.")
    east, north = (
        as_velocity(
            standard_grid(
                opened[file], pick_variable(opened[file], (name,), str(file), sole=len(opened) == 2), str(file)
            )
        )
        for name, file in zip(("vx", "vy"), files, strict=True)
    )
    return east, north


def velocity(source: Source | Sequence[Source], flowline: xr.Dataset, method: str = "bilinear") -> xr.Dataset:
    """`speed` and, if given, `speed_error` (m/yr) from ITS_LIVE version 1 or 2 or MEaSUREs.

    Parameters
    ----------
    source
        As for `velocity_grids`, or one GeoTIFF of the speed itself.
    flowline
        Where to sample it: a line with `x` and `y` (m).
    method
        As for `regrid`.
    """
    file = velocity_files(source)[0]
    data = open_file(file, ("vx", "vy"))

    def along(*names: str) -> xr.DataArray:
        return regrid(_grid(data, file, *names), flowline, method=method)

    if len(set(velocity_files(source))) == 1 and str(file).lower().endswith((".tif", ".tiff")) and len(data) == 1:
        speed = regrid(as_velocity(_grid(data, file)), flowline, method=method)
        if (speed < 0).any():
            raise ValueError(f"{file} has one band with negative values, so it is one component; give both, as a pair.")
        if not re.search(r"(?<![a-z])(speed|vv?|mag\w*)(?![a-z])", f"{Path(file).name} {speed.name}".lower()):
            warnings.warn(
                f"{file} has one band, which is taken as the speed; if it is a component, give both.", stacklevel=2
            )
        return labelled(xr.Dataset({"speed": speed}))
    vx, vy = (regrid(grid, flowline, method=method) for grid in velocity_grids(source))
    result = xr.Dataset({"speed": np.hypot(vx, vy)})
    if has_variable(data, "v_error", "v_err"):
        result["speed_error"] = along("v_error", "v_err")
    elif has_variable(data, "errx"):
        result["speed_error"] = np.hypot(vx * along("errx"), vy * along("erry")) / result.speed
    return labelled(result)


def grounded_height(source: Source, flowline: xr.Dataset, years: Iterable[int], method: str = "bilinear") -> xr.Dataset:
    """Annual means of `surface` and `surface_error` (m) from either copy of the ITS_LIVE grounded height.

    The surface is of snow, and the product does not state its datum.

    Parameters
    ----------
    source
        The product's file, or its address.
    flowline
        Where to sample it: a line with `x` and `y` (m).
    years
        The calendar years that are wanted.
    method
        As for `regrid`.
    """
    data = open_file(source)
    years = list(years)
    along = partial(regrid, flowline=flowline, method=method)

    def in_those_years(*names: str) -> xr.DataArray:
        grid = _grid(data, source, *names)
        steps = np.flatnonzero(np.isin(np.floor(grid.time.values), years))
        if not len(steps):
            first, last = int(grid.time.min()), int(grid.time.max())
            raise ValueError(f"{source} spans {first} to {last}, and has none of {years}.")
        return grid.isel(time=slice(steps[0], steps[-1] + 1))

    reference = _grid(data, source, *HEIGHT)
    heights = Layer("surface", in_those_years(*HEIGHT_CHANGE), reference=reference)
    surface = heights.values(along).assign_attrs(source=heights.file, datum="unknown")
    error = annual(along(in_those_years("rmse", "height_change_rmse")))
    return labelled(xr.Dataset({"surface": surface, "surface_error": error}).reindex(year=years))


def shelf_melt(source: Source, flowline: xr.Dataset) -> xr.DataArray:
    """Mean basal melt (m/yr) from ITS_LIVE's ice-shelf product, with its sign turned so that melting is positive.

    Parameters
    ----------
    source
        The product's file, or its address.
    flowline
        Where to sample it: a line with `x` and `y` (m).
    """
    melt = regrid(_sole(source, "melt_mean", "melt"), flowline)
    melt = melt.mean("time", keep_attrs=True) if "time" in melt.dims else melt
    return labelled(xr.Dataset({"basal_melt": (-melt).assign_attrs(melt.attrs)})).basal_melt


def racmo(source: Source, flowline: xr.Dataset, method: str = "bilinear") -> xr.DataArray:
    """Mean surface mass balance (m of ice a year) over the whole years of a yearly or monthly RACMO file.

    Values are kg/m² for each step, whatever their label: the yearly file's says per second.

    Parameters
    ----------
    source
        The product's file, or its address.
    flowline
        Where to sample it: a line with `x` and `y` (m).
    method
        As for `regrid`.
    """
    layer = open_layer("accumulation", source, Overrides(units={"accumulation": RACMO_UNIT}))
    (layer,) = over_whole_years([layer], source)
    balance = layer.values(partial(regrid, flowline=flowline, method=method))
    if abs(balance).max() < 1e-4:
        raise ValueError(
            f"The values of {source} are too small to be totals for each step; multiply them by its seconds."
        )
    return labelled(xr.Dataset({"accumulation": balance.assign_attrs(source=layer.file)})).accumulation


def topography(source: Source, flowline: xr.Dataset) -> xr.Dataset:
    """`bed`, `surface`, `thickness` (m) and `grounded` from BedMachine or Bedmap3, and any `geoid` and `firn`.

    Both are on a geoid. BedMachine Antarctica's surface and thickness are ice-equivalent; the others include the firn.
    A crop that has lost its title may have been shifted, so its datum counts as unknown.

    Parameters
    ----------
    source
        The product's file, or its address.
    flowline
        Where to sample it: a line with `x` and `y` (m).
    """
    data = open_file(source)
    if len(data) == 1:
        raise ValueError(
            f"{source} has one band, which cannot be bed, surface, thickness and mask; use open_grid for each."
        )
    names: dict[str, tuple[str, ...]] = {
        "bed": ("bed", "bed_topography"),
        "surface": ("surface", "surface_topography"),
        "thickness": ("thickness", "ice_thickness"),
    }
    names |= {name: (name,) for name in ("geoid", "firn") if has_variable(data, name)}
    result = xr.Dataset(
        {name: regrid(_grid(data, source, *known, units="m"), flowline) for name, known in names.items()}
    )
    mask = regrid(_grid(data, source, "mask", units="1"), flowline, method="nearest")
    result["grounded"] = mask.isin(GROUNDED_CODES).where(result.bed.notnull(), False)
    for name in ("bed", "surface"):
        result[name].attrs["datum"] = product_datum(title_of(data))
    without_air = is_ice_equivalent(data, known_product=True)
    return labelled(result).assign_attrs(firn="removed" if without_air else "included")


def bedmap_points(sources: Source | Iterable[Source], flowline: xr.Dataset, margin: float = 5e3) -> pd.DataFrame:
    """`x`, `y`, `bed` and `error` (m) from Bedmap's CSVs, shapefiles or GeoPackages, or CReSIS, for `place_picks`.

    Heights are on the ellipsoid. Neither product states a pick's error.

    Parameters
    ----------
    sources
        One file or several.
    flowline
        A line with `x` and `y` (m).
    margin
        Only points so near to its bounding box are kept, m.
    """
    points = radar_points(sources, flowline, margin)
    if points.bed.isna().all():
        raise ValueError(
            f"Near the flowline, {points.attrs['source']} gives only thickness, with no altitude of the bed or the "
            "surface; build_flowline can put that under your own surface."
        )
    beds = points.loc[points.bed.notna(), ["x", "y", "bed", "error"]].drop_duplicates(ignore_index=True)
    beds.attrs = points.attrs
    return beds
