"""Readers for the Antarctic products. Each mends its product's traps, and most return values along a flowline."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from icelib.io.grids import open_file, pick_variable, standard_grid
from icelib.io.lines import crs_of, transform
from icelib.io.sampling import annual, map_position, regrid
from icelib.io.tables import Table
from icelib.io.units import ICE_DENSITY, factor_to
from icelib.io.vectors import read_features
from icelib.variables import labelled

Source = str | Path


def _grid(data: xr.Dataset, source: Source, *names: str, units: str | None = None) -> xr.DataArray:
    return standard_grid(data, pick_variable(data, names, str(source)), str(source), units=units)


def _has(data: xr.Dataset, *names: str) -> bool:
    return any(str(name).lower() in names for name in data.data_vars)


def velocity_grids(source: Source) -> tuple[xr.DataArray, xr.DataArray]:
    """The lazy `vx` and `vy` of an ITS_LIVE or MEaSUREs mosaic, for `trace`."""
    data = open_file(source)
    return _grid(data, source, "vx"), _grid(data, source, "vy")


def velocity(source: Source, flowline: xr.Dataset, method: str = "bilinear") -> xr.Dataset:
    """`speed` and, if given, `speed_error` (m/yr) from ITS_LIVE version 1 or 2 or MEaSUREs."""
    data = open_file(source)

    def along(*names: str) -> xr.DataArray:
        return regrid(_grid(data, source, *names), flowline, method=method)

    vx, vy = along("vx"), along("vy")
    result = xr.Dataset({"speed": np.hypot(vx, vy)})
    if _has(data, "v_error", "v_err"):
        result["speed_error"] = along("v_error", "v_err")
    elif _has(data, "errx"):
        result["speed_error"] = np.hypot(vx * along("errx"), vy * along("erry")) / result.speed
    return labelled(result)


def grounded_height(source: Source, flowline: xr.Dataset, years: Iterable[int], method: str = "bilinear") -> xr.Dataset:
    """Annual means of `surface` and `surface_error` (m) from either copy of the ITS_LIVE grounded height.

    The surface is of snow, and the product does not state its datum.
    """
    data, years = open_file(source), list(years)

    def yearly(*names: str) -> xr.DataArray:
        grid = _grid(data, source, *names)
        steps = np.flatnonzero(np.isin(np.floor(grid.time.values), years))
        if not len(steps):
            raise ValueError(
                f"{source} spans {int(grid.time.min())} to {int(grid.time.max())}, and has none of {years}."
            )
        return annual(regrid(grid.isel(time=slice(steps[0], steps[-1] + 1)), flowline, method=method)).reindex(
            year=years
        )

    reference = regrid(_grid(data, source, "h", "height"), flowline, method=method)
    surface = (yearly("dh", "height_change") + reference).assign_attrs(
        source=reference.attrs["source"], datum="unknown"
    )
    return labelled(xr.Dataset({"surface": surface, "surface_error": yearly("rmse", "height_change_rmse")}))


def shelf_melt(source: Source, flowline: xr.Dataset) -> xr.DataArray:
    """Mean basal melt (m/yr) from ITS_LIVE's ice-shelf product, with its sign turned so that melting is positive."""
    melt = regrid(_grid(open_file(source), source, "melt_mean", "melt"), flowline)
    melt = melt.mean("time", keep_attrs=True) if "time" in melt.dims else melt
    return labelled(xr.Dataset({"basal_melt": (-melt).assign_attrs(melt.attrs)})).basal_melt


def racmo(source: Source, flowline: xr.Dataset, method: str = "bilinear") -> xr.DataArray:
    """Mean surface mass balance (m of ice a year) over the whole years of a yearly or monthly RACMO file.

    Values are kg/m² for each step, whatever their label: the yearly file's says per second.
    """
    series = regrid(_grid(open_file(source), source, "smb", "smbgl", units="1"), flowline, method=method)
    years = np.floor(series.time.values + 1e-6)
    steps = round(1 / np.median(np.diff(series.time))) if len(years) > 1 else 1
    whole = np.isin(years, [year for year in np.unique(years) if np.sum(years == year) == steps])
    if steps not in (1, 12) or not whole.any():
        raise ValueError(f"{source} must hold at least one whole year of yearly or monthly totals.")
    balance = series.isel(time=whole).mean("time") * steps / ICE_DENSITY
    if abs(balance).max() < 1e-4:
        raise ValueError(
            f"The values of {source} are too small to be totals for each step; multiply them by its seconds."
        )
    return labelled(xr.Dataset({"accumulation": balance.assign_attrs(source=series.attrs["source"])})).accumulation


def topography(source: Source, flowline: xr.Dataset) -> xr.Dataset:
    """`bed`, `surface`, `thickness` (m) and `grounded` from BedMachine or Bedmap3, and any `geoid` and `firn`.

    Both are on a geoid. BedMachine's surface and thickness are ice-equivalent, while Bedmap3's include the firn.
    A crop that has lost its title may have been shifted, so its datum counts as unknown.
    """
    data = open_file(source)
    bedmap = _has(data, "bed_topography")
    names: dict[str, tuple[str, ...]] = {
        "bed": ("bed", "bed_topography"),
        "surface": ("surface", "surface_topography"),
        "thickness": ("thickness", "ice_thickness"),
    }
    names |= {name: (name,) for name in ("geoid", "firn") if _has(data, name)}
    result = xr.Dataset(
        {name: regrid(_grid(data, source, *known, units="m"), flowline) for name, known in names.items()}
    )
    mask = regrid(_grid(data, source, "mask", units="1"), flowline, method="nearest")
    result["grounded"] = mask.isin((1, 2, 4)).where(
        result.bed.notnull(), False
    )  # the codes' meanings differ, but all three rest on land
    titled = re.search("bedmachine|bedmap", str(data.attrs.get("Title", data.attrs.get("title"))), re.IGNORECASE)
    for name in ("bed", "surface"):
        result[name].attrs["datum"] = "geoid" if titled else "unknown"
    return labelled(result).assign_attrs(firn="included" if bedmap else "removed")


_BEDMAP_COLUMNS = {
    "longitude": "lon",
    "latitude": "lat",
    "bedrock_altitude": "bed",
    "surface_altitude": "surface",
    "land_ice_thickness": "thickness",
}


def _csv_points(path: Path, crs: object) -> Iterable[pd.DataFrame]:
    table = Table.open(path, _BEDMAP_COLUMNS.get, "longitude, latitude and bedrock_altitude")
    for name in ("lon", "lat", "bed"):
        if name not in table.columns:
            raise ValueError(
                f"{path} has no {next(k for k, v in _BEDMAP_COLUMNS.items() if v == name)} column; add it."
            )
    for chunk in table.chunks():
        heights = {
            name: chunk[name] * factor_to(table.units[name], "m", f"{name} in {path}")
            for name in ("bed", "surface", "thickness")
            if name in chunk
        }
        bed = np.where(
            np.isnan(heights["bed"]), heights.get("surface", np.nan) - heights.get("thickness", np.nan), heights["bed"]
        )
        if (np.abs(chunk["lat"]) > 90).any():
            raise ValueError(
                f"Line {chunk['line'][np.abs(chunk['lat']) > 90][0]} of {path} has a latitude beyond 90 degrees."
            )
        x, y = transform(chunk["lon"], chunk["lat"], "EPSG:4326", crs)
        yield pd.DataFrame({"x": x, "y": y, "bed": bed, "error": np.nan})


def _summarised_points(path: Path, crs: object) -> Iterable[pd.DataFrame]:
    features = read_features(path, crs).rename(columns={"mean_bed_m": "mean_bed", "sd_bed_m": "sd_bed"})
    if "mean_bed" not in features:
        raise ValueError(f"{path} has no Mean_bed field; it has {', '.join(features.columns[:-1])}.")
    values = features.reindex(columns=["mean_bed", "sd_bed"]).astype(float).replace(-9999, np.nan)
    x, y = shapely.get_x(features.geometry), shapely.get_y(features.geometry)
    yield pd.DataFrame({"x": x, "y": y, "bed": values.mean_bed, "error": values.sd_bed})


def bedmap_points(sources: Source | Iterable[Source], flowline: xr.Dataset, margin: float = 5e3) -> pd.DataFrame:
    """`x`, `y`, `bed` and `error` (m) from Bedmap1, 2 or 3 CSVs or summarised shapefiles, for `place_picks`.

    Only points within `margin` (m) of the flowline's bounding box are kept. Heights are on the ellipsoid.
    """
    paths = [Path(source) for source in ([sources] if isinstance(sources, str | Path) else sources)]
    (x, y), crs, parts = map_position(flowline), crs_of(flowline), []
    for path in paths:
        for points in (_summarised_points if path.suffix.lower() in (".shp", ".gpkg") else _csv_points)(path, crs):
            near = points.x.between(x.min() - margin, x.max() + margin) & points.y.between(
                y.min() - margin, y.max() + margin
            )
            parts.append(points[near & points.bed.notna()])
    names = ", ".join(path.name for path in paths)
    if not sum(map(len, parts)):
        raise ValueError(f"No bed point of {names} lies near the flowline; add a survey that crosses it.")
    points = pd.concat(parts, ignore_index=True).drop_duplicates(ignore_index=True)
    points.attrs = {"datum": "ellipsoid", "source": names}
    return points
