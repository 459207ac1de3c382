"""What a flowline's columns are called, and how they become a data set."""

import re
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from icelib.io.fills import is_fill
from icelib.io.lines import MAXIMUM_ROWS, along, ground_distance, keeps_distances, parse_crs, project_lonlat, transform
from icelib.io.tables import DATE
from icelib.support.units import convert, factor_to
from icelib.support.variables import VARIABLES, labelled

Columns = dict[str, np.ndarray]

LONGEST_RECORD = 200  # from the first to the last
SERIES = ("surface", "speed", "surface_error", "speed_error")
PROFILE_COLUMNS = (
    *("accumulation", "basal_melt", "dhdt", "width", "grounded", "surface_error", "speed_error"),
    *("bed", "thickness", "bed_error", "bed_reference", "friction_reference", "basal_stress_reference"),
)
PLACES = ("distance", "x", "y", "lon", "lat")
_ALIASES = {
    "lon": ("longitude", "long"),
    "lat": ("latitude",),
    "x": ("easting", "x_pol"),
    "y": ("northing", "y_pol"),
    "distance": ("dist", "linedist"),
    "accumulation": ("smb",),
    "dhdt": ("dh_dt",),
    "thickness": ("ice_thickness", "radar_thickness"),
    "surface": ("surface_elevation",),
    "speed": ("velocity",),
    "bed": ("bed_elevation",),
    DATE: ("year", "time", "datetime", "mid_date"),
}
_NAMES = {alias: name for name, aliases in _ALIASES.items() for alias in aliases}


def recognise(text: str) -> str | None:
    """A column's own name, given one that a user may write."""
    dated = re.fullmatch(r"(.+)(_\d{4})", text)
    name, year = (dated[1], dated[2]) if dated else (text, "")
    name = _NAMES.get(name, re.sub(r"^velocity_", "speed_", name))
    return name + year if name in SERIES or (not year and name in (*PROFILE_COLUMNS, *PLACES, DATE)) else None


def unused(names: Collection[str]) -> list[str]:
    """An undated series beside dated ones, and a date with no undated series to belong to."""
    bare = [name for name in SERIES[:2] if name in names]
    doubled = [name for name in bare if any(re.fullmatch(rf"{name}_\d{{4}}", other) for other in names)]
    return [*doubled, DATE] if DATE in names and bare == doubled else doubled


def check_years(years: Collection[int], path: Path) -> None:
    if len(years) and max(years) - min(years) >= LONGEST_RECORD:
        raise ValueError(
            f"{path} runs from {min(years)} to {max(years)}, over {LONGEST_RECORD} years; check its dates."
        )


def _wanted_unit(name: str) -> str | None:
    unit = VARIABLES.get(re.sub(r"_\d{4}$", "", name), ("",))[0]
    return unit if unit in ("m", "m yr-1") else None


def convert_units(columns: Columns, units: Mapping[str, str], path: Path) -> None:
    """Put the columns in metres and years, in place."""
    for name, label in units.items():
        values = columns[name]
        # -999 is a common fill value, but also a possible bed or coordinate.
        if name not in PLACES and (not name.startswith("bed") or np.mean(values == -999) > 0.05):
            values[values == -999] = np.nan
        if name == "width" and convert(label):
            values *= factor_to(label, "m", f"Column width of {path}")
        elif (wanted := _wanted_unit(name)) and not (name in "xy" and "degree" in label):
            factor = factor_to(label, wanted, f"Column {name} of {path}")
            if factor != 1 and name not in PLACES:  # once scaled, a fill could no longer be told from a value
                values[is_fill(values) | ((values == -1) & name.startswith("speed"))] = np.nan
            values *= factor


def in_our_units(flowline: xr.Dataset, path: Path) -> xr.Dataset:
    """A data set with each variable converted from the units that its attributes state."""
    flowline = flowline.copy()
    for name in list(map(str, flowline.variables)):
        label = str(flowline[name].attrs.get("units", ""))
        wanted = _wanted_unit(name)
        if wanted and (factor := factor_to(label, wanted, f"{name} in {path}")) != 1:
            flowline[name] = (
                flowline[name].dims,
                flowline[name].values * factor,
                flowline[name].attrs | {"units": wanted},
            )
    return flowline


def _means(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    counts = np.bincount(groups, np.isfinite(values), count)
    return np.bincount(groups, np.nan_to_num(values), count) / np.where(counts, counts, np.nan)


def _widened(columns: Columns, path: Path) -> Columns:
    """A long table, with a row for each place and date, as one with a column for each year."""
    dates = columns.pop(DATE)
    keys = next((names for names in (PLACES[:1], PLACES[1:3], PLACES[3:]) if set(names) <= columns.keys()), None)
    if keys is None:
        return columns
    _, first, groups = np.unique(np.column_stack([columns[key] for key in keys]), True, True, axis=0)
    if keys != PLACES[:1]:  # map positions have no order but the table's
        groups = np.argsort(np.argsort(first))[groups]
    years = np.unique(dates[np.isfinite(dates)]).astype(int)
    count = len(first)
    if count == len(dates) and len(years) > 1 and np.isfinite(dates).mean() < 0.5:
        warnings.warn(f"Few rows of {path} have a date, so its surface and speed are taken as undated.", stacklevel=5)
        return columns
    if count > MAXIMUM_ROWS:
        raise ValueError(f"{path} has over {MAXIMUM_ROWS:,} places; thin the line.")
    check_years(years, path)
    wide = {}
    for name, values in columns.items():
        if name not in SERIES:
            wide[name] = _means(values, groups, count) if name not in ("line", *keys) else np.zeros(count)
            if name in ("line", *keys):
                wide[name][groups] = values
        elif (undated := np.isnan(dates) & np.isfinite(values)).any() and name in SERIES[:2]:
            raise ValueError(f"Line {columns['line'][undated][0]} of {path} has a {name} but no date; add it.")
        else:
            wide |= {f"{name}_{year}": _means(values[dates == year], groups[dates == year], count) for year in years}
    return wide


def _measure_on_the_ground(columns: Columns, crs: Any, path: Path) -> None:
    """Give the columns a true distance, if their projection stretches the ground as Web Mercator does."""
    lon, lat = transform(columns["x"], columns["y"], crs, "EPSG:4326")
    if not np.isfinite(lon + lat).all() or keeps_distances(crs, lon[len(lon) // 2], lat[len(lat) // 2]):
        return
    on_ground = ground_distance(lon, lat)
    on_map = along(columns["x"], columns["y"])[-1]
    if "distance" not in columns:
        columns["distance"] = on_ground
    elif np.isclose(np.ptp(columns["distance"]), on_map, rtol=0.01):
        warnings.warn(
            f"The distance in {path} was measured on a map that stretches it {on_map / on_ground[-1]:.2f} times. "
            "The distance on the ground is used.",
            stacklevel=6,
        )
        columns["distance"] = columns["distance"] * on_ground[-1] / on_map


def _place(columns: Columns, attributes: dict[str, Any], path: Path) -> None:
    """Give the columns a distance and, where they have positions, map coordinates with a known projection."""
    if "crs" in attributes and "x" in columns and "y" in columns and parse_crs(attributes["crs"]).is_geographic:
        columns["lon"], columns["lat"] = columns.pop("x"), columns.pop("y")
    if {"lon", "lat"} <= columns.keys() and ("x" not in columns or np.isfinite(columns["lon"] + columns["lat"]).all()):
        if "x" not in columns or "crs" not in attributes:
            columns["x"], columns["y"], attributes["crs"] = project_lonlat(columns["lon"], columns["lat"])
        columns.setdefault("distance", ground_distance(columns["lon"], columns["lat"]))
    if "crs" in attributes and {"x", "y"} <= columns.keys() and np.isfinite(columns["x"] + columns["y"]).all():
        _measure_on_the_ground(columns, parse_crs(attributes["crs"]), path)
    if "distance" not in columns:
        if not {"x", "y"} <= columns.keys():
            raise ValueError(f"{path} has no distance column, nor x and y; add one or the other.")
        columns["distance"] = along(columns["x"], columns["y"])


def _one_row_each(columns: Columns, path: Path) -> Columns:
    """Check that the distance runs one way, and merge the rows of a repeated vertex."""
    distance = columns["distance"]
    lines = columns["line"].astype(int)
    if np.isnan(distance).any():
        raise ValueError(f"Line {lines[np.isnan(distance)][0]} of {path} has no distance; fill it or delete the row.")
    steps = np.diff(distance) * (-1 if distance[-1] < distance[0] else 1)
    if (steps < 0).any():
        row = np.argmax(steps < 0) + 1
        cause = "starts again; keep one line to a file, or add a date column if the rows are of different dates"
        cause = cause if distance[row] == distance[0] else "does not increase; mend it, or sort the rows by distance"
        raise ValueError(f"The distance on line {lines[row]} of {path} {cause}.")
    if (steps > 0).all():
        return columns
    groups = np.concatenate([[0], np.cumsum(steps > 0)])
    if len(distance) > 10 and groups[-1] < len(distance) / 2:
        warnings.warn(f"Most distances of {path} repeat, and their rows are averaged; are they rounded?", stacklevel=5)
    return {name: _means(values, groups, groups[-1] + 1) for name, values in columns.items()}


def bed_under(surface: np.ndarray, flowline: xr.Dataset) -> np.ndarray:
    """The bed that a flowline's radar thickness puts under this surface; none where the ice is flagged as afloat."""
    rows = np.arange(len(surface))
    known = np.isfinite(surface)
    surface = np.interp(rows, rows[known], surface[known], np.nan, np.nan) if known.any() else surface
    return np.where(flowline.get("grounded", 1) == 0, np.nan, surface - flowline.thickness.values)


def with_bed(flowline: xr.Dataset, source: Any) -> xr.Dataset:
    """A flowline with a `bed`, which comes from `thickness` in the rows that have no other."""
    bed = flowline.get("bed", xr.full_like(flowline.distance, np.nan, float).drop_attrs())
    if "thickness" in flowline and "surface" in flowline:
        thickness = flowline.thickness.where(bed.isnull() & (flowline.thickness != -1))
        if (thickness < 0).any():
            raise ValueError(f"The thickness in {source} is negative; if it is the bed's elevation, name it bed.")
        flowline = flowline.assign(thickness=thickness)
        with warnings.catch_warnings(action="ignore"):  # of rows with no surface
            surface = np.nanmedian(np.atleast_2d(flowline.surface.transpose(..., "distance")), axis=0)
        bed = bed.where(thickness.isnull(), bed_under(surface, flowline))
    return flowline.assign(bed=bed)


def assemble(columns: Columns, attributes: dict[str, Any], path: Path) -> xr.Dataset:
    """A flowline from columns in metres and years. They are used up, so that a large table is never held twice."""
    columns = _widened(columns, path) if DATE in columns else columns
    _place(columns, attributes, path)
    columns = _one_row_each(columns, path)
    years = sorted({int(name[-4:]) for name in columns if name[-1].isdigit()})
    check_years(years, path)
    data: dict[str, Any] = {
        name: ("distance", columns[name]) for name in (*PROFILE_COLUMNS, *SERIES) if name in columns
    }
    coordinates: dict[str, Any] = {name: ("distance", columns[name]) for name in PLACES[:3] if name in columns}
    for name in SERIES:
        if any(f"{name}_{year}" in columns for year in years):
            series = np.empty((len(years), len(columns["distance"])))
            for row, year in zip(series, years, strict=True):
                row[:] = columns.pop(f"{name}_{year}", columns.get(name, np.nan))
            data[name] = (("year", "distance"), series)
            coordinates["year"] = years
    return labelled(with_bed(xr.Dataset(data, coordinates, attributes), path))
