"""Radar points from Bedmap, CReSIS and GlaThiDa, and from plain tables and vector files."""

import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyogrio
import shapely
import xarray as xr
from scipy.spatial import KDTree

from icelib.io.cells import name_and_unit
from icelib.io.columns import Columns
from icelib.io.fills import is_missing
from icelib.io.lines import crs_of, transform
from icelib.io.sampling import map_position
from icelib.io.tables import Table
from icelib.io.vectors import read_features
from icelib.support.checks import counted
from icelib.support.units import factor_to

Source = str | Path
VECTOR_ENDINGS = (".shp", ".gpkg", ".geojson", ".kml", ".zip")
_ALIASES = {
    "lon": ("longitude", "long", "point_lon"),
    "lat": ("latitude", "point_lat"),
    "x": ("easting",),
    "y": ("northing",),
    "bed": ("bedrock_altitude", "mean_bed", "bed_elevation"),
    "surface": ("surface_altitude", "mean_surf", "mean_surface", "surface_elevation"),
    "thickness": ("land_ice_thickness", "mean_thick", "mean_thickness", "thick", "ice_thickness"),
    "error": ("bed_error", "bed_uncertainty"),  # never Bedmap's SD_bed, which is the scatter within a cell
    "thickness_error": ("thickness_uncertainty", "thickness_err", "thickness_unc"),
    "uncertainty": (),
    "elevation": (),  # of GlaThiDa's surface, or of CReSIS's aircraft
    "bottom": (),  # CReSIS's range to the bed
}
_NAMES = {alias: name for name, aliases in _ALIASES.items() for alias in (name, *aliases)}
_ON_THE_ELLIPSOID = re.compile("altitude|mean_bed|mean_surf|ellipsoid|wgs ?84", re.IGNORECASE)
CODED_BEDS = {-999: 50.0, -1: 200.0, 0: 200.0, 9999: 0.0}  # fills, unless their neighbours lie within so many m
NEAR_IF_REPEATED = 50.0  # m; a value that comes over twice is the likelier to be a fill
NEIGHBOURS = 2  # soundings, which along a track are one on each side
NEGATIVE_FILLS = (-1, -99, -999)
MOST_NEGATIVE = 0.05  # share of the thicknesses that may be so unremarked, as a few are at a steep margin


def _uncoded(heights: np.ndarray, places: np.ndarray, what: str) -> np.ndarray:
    """Heights without the fills that could also be true. A true one is like the soundings nearest to it on the map."""
    placed = np.isfinite(places).all(axis=1)
    coded = np.isin(heights, list(CODED_BEDS)) & placed
    plain = np.isfinite(heights) & ~coded & placed
    if not (coded.any() and plain.any()):
        return heights
    _, nearest = KDTree(places[plain]).query(places[coded], range(1, min(NEIGHBOURS, plain.sum()) + 1))
    around, suspects = heights[plain][nearest], heights[coded]
    gap = np.maximum(around.min(axis=1) - suspects, suspects - around.max(axis=1))
    is_fill = np.zeros(len(suspects), bool)
    for code, near in CODED_BEDS.items():
        is_repeated = np.sum(suspects == code) > 2
        is_fill |= (suspects == code) & (gap > (min(near, NEAR_IF_REPEATED) if is_repeated else near))
    if is_fill.any():
        codes = " or ".join(f"{code:g}" for code in np.unique(suspects[is_fill]))
        warnings.warn(
            f"{what} is {codes} at {counted(is_fill.sum(), 'point')}, unlike those nearby: set aside as fills.",
            stacklevel=2,
        )
    heights = heights.copy()
    heights[coded] = np.where(is_fill, np.nan, suspects)
    return heights


def _points(
    columns: Columns, labels: dict[str, str], units: dict[str, str], crs: Any, own_crs: Any, source: str
) -> pd.DataFrame:
    """Soundings in `crs`, from columns with their `labels` and `units`. Plain x and y are in `own_crs`."""
    geographic = {"lon", "lat"} <= columns.keys()
    if not geographic and not {"x", "y"} <= columns.keys():
        raise ValueError(f"{source} has no longitude and latitude columns, nor x and y; add them.")
    if not {"bed", "thickness", "bottom"} & columns.keys():
        raise ValueError(f"{source} has no bed, bedrock_altitude or thickness column; add one.")
    if geographic and (beyond := np.abs(columns["lat"]) > 90).any():
        raise ValueError(f"Line {columns['line'][beyond][0]} of {source} has a latitude beyond 90 degrees.")

    def metres(name: str) -> np.ndarray:
        if name not in columns:
            return np.full(len(columns["line"]), np.nan)
        values = columns[name]
        if name in ("bed", "surface", "elevation"):
            values = _uncoded(values, np.column_stack([x, y]), f"The {name} in {source}")
        values = values if name in ("x", "y", "bed") else np.where(np.isin(values, (-999, -1, 9999)), np.nan, values)
        return values * factor_to(units.get(name, ""), "m", f"{name} in {source}")

    if geographic and crs is None:
        raise ValueError(f"{source} gives longitudes, but the grids record no projection; give crs= or --crs.")
    x, y = transform(columns["lon"], columns["lat"], "EPSG:4326", crs) if geographic else (metres("x"), metres("y"))
    x, y = (x, y) if geographic or crs is None else transform(x, y, own_crs, crs)
    bed, surface, thickness, elevation = map(metres, ("bed", "surface", "thickness", "elevation"))
    on_ellipsoid = {name: bool(_ON_THE_ELLIPSOID.search(labels.get(name, ""))) for name in ("bed", "surface")}
    if {"elevation", "bottom"} <= columns.keys():  # CReSIS measures down from the aircraft
        bed, surface, elevation = elevation - metres("bottom"), elevation - surface, np.nan * elevation
        on_ellipsoid = {"bed": True, "surface": True}
    if np.sum(thickness < 0) > np.sum(thickness > 0):
        warnings.warn(f"The thickness in {source} is negative, so it is taken as a depth.", stacklevel=2)
        thickness = -thickness
    elif (negative := np.sum((thickness < 0) & ~np.isin(thickness, NEGATIVE_FILLS))) > MOST_NEGATIVE * len(thickness):
        warnings.warn(f"{negative} points of {source} have a negative thickness, and are set aside.", stacklevel=2)
    thickness = np.where(thickness >= 0, thickness, np.nan)
    error = np.fmax(np.fmax(metres("error"), metres("thickness_error")), metres("uncertainty"))
    points = {"x": x, "y": y, "bed": np.where(np.isnan(bed), surface - thickness, bed)}
    points |= {"error": np.where(error > 0, error, np.nan), "thickness": thickness, "elevation": elevation}
    return pd.DataFrame(points).assign(ellipsoid=np.where(np.isnan(bed), on_ellipsoid["surface"], on_ellipsoid["bed"]))


def _with_unit(units: dict[str, str], stated: str | None) -> dict[str, str]:
    """The columns' units, with the one that the user `stated` for all the heights."""
    heights = set(_ALIASES) - {"lon", "lat", "x", "y"}
    return units | dict.fromkeys(heights, stated) if stated else units


def _from_table(path: Path, crs: Any, own_crs: Any, unit: str | None) -> Iterator[pd.DataFrame]:
    table = Table.open(path, _NAMES.get, "longitude, latitude and bedrock_altitude, or x, y and bed")
    labels = {name: table.header[index] for name, index in table.columns.items()}
    for chunk in table.chunks():
        yield _points(chunk, labels, _with_unit(table.units, unit), crs, table.stated_crs or own_crs, str(path))


def from_frame(frame: pd.DataFrame, crs: Any, own_crs: Any, source: str, stated: str | None = None) -> pd.DataFrame:
    """Soundings from a data frame, whose columns are named as a file's would be."""
    columns, labels, units = {"line": np.arange(len(frame)) + 1}, {}, {}
    for label in frame.columns:
        name, unit = name_and_unit(str(label), _NAMES.get)
        if name and name not in columns:
            values = pd.to_numeric(frame[label], errors="coerce").to_numpy(float)
            columns[name] = np.where(is_missing(values), np.nan, values)
            labels[name] = str(label)
            units[name] = unit
    points = _points(columns, labels, _with_unit(units, stated), crs, own_crs, source)
    on_ellipsoid = frame.get("ellipsoid", frame.attrs.get("datum") == "ellipsoid")
    return points.assign(ellipsoid=points.ellipsoid | np.asarray(on_ellipsoid, bool))


def _from_vectors(path: Path, crs: Any, _: Any, unit: str | None) -> Iterator[pd.DataFrame]:
    several = path.suffix == ".gpkg" and path.exists()
    layers = [name for name, kind in pyogrio.list_layers(path) if "Point" in str(kind)] if several else []
    for layer in layers or [None]:
        features = read_features(path, crs, layer)
        centres = shapely.centroid(features.pop("geometry").to_numpy())
        heights = [label for label in features if name_and_unit(label, _NAMES.get)[0] not in ("lon", "lat", "x", "y")]
        placed = features[heights].assign(x=shapely.get_x(centres), y=shapely.get_y(centres))
        yield from_frame(placed, crs, crs, str(path), unit)


def not_beyond(points: pd.DataFrame, bounds: tuple[float, ...]) -> pd.DataFrame:
    """Those within (left, bottom, right, top), and those with no position, which the caller may count."""
    left, bottom, right, top = bounds
    is_beyond = (points.x < left) | (points.x > right) | (points.y < bottom) | (points.y > top)
    return points[~is_beyond]


def read_points(path: Path, crs: Any, own_crs: Any, bounds: tuple[float, ...], unit: str | None = None) -> pd.DataFrame:
    """One file's soundings that are `not_beyond` these bounds of `crs`. Plain x and y are in `own_crs`."""
    read = _from_vectors if path.suffix.lower() in VECTOR_ENDINGS else _from_table
    parts = [
        not_beyond(points, bounds).dropna(subset=["bed", "thickness"], how="all")
        for points in read(path, crs, own_crs, unit)
    ]
    if not parts:
        raise ValueError(f"{path} has a header but no rows; add the data.")
    return pd.concat(parts, ignore_index=True)


def radar_points(sources: Source | Iterable[Source], flowline: xr.Dataset, margin: float = 5e3) -> pd.DataFrame:
    """`x`, `y`, `bed`, `error` and `thickness` (m) of the points within `margin` (m) of a flowline's bounding box.

    Bedmap's and CReSIS's beds are on the ellipsoid, as the column `ellipsoid` says. Plain `x` and `y` are taken to be
    in the flowline's projection.
    """
    paths = [Path(source).expanduser() for source in ([sources] if isinstance(sources, str | Path) else sources)]
    x, y = map_position(flowline)
    crs = crs_of(flowline)
    bounds = (x.min() - margin, y.min() - margin, x.max() + margin, y.max() + margin)
    points = pd.concat([read_points(path, crs, crs, bounds) for path in paths])
    points = points.dropna(subset=["x", "y"], ignore_index=True)
    names = ", ".join(path.name for path in paths)
    if points.empty:
        raise ValueError(f"No bed point of {names} lies near the flowline; add a survey that crosses it.")
    points.attrs = {"datum": "ellipsoid" if points.ellipsoid[points.bed.notna()].all() else "unknown", "source": names}
    return points
