"""Radar points from Bedmap, from CReSIS, and from plain tables and vector files."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyogrio
import shapely
import xarray as xr

from icelib.io.cells import name_and_unit
from icelib.io.fills import is_missing
from icelib.io.lines import crs_of, transform
from icelib.io.sampling import map_position
from icelib.io.tables import Table
from icelib.io.units import factor_to
from icelib.io.vectors import read_features

Source = str | Path
VECTOR_ENDINGS = (".shp", ".gpkg", ".geojson", ".kml")
_ALIASES = {
    "lon": ("longitude", "long"),
    "lat": ("latitude",),
    "x": ("easting",),
    "y": ("northing",),
    "bed": ("bedrock_altitude", "mean_bed", "bed_elevation"),
    "surface": ("surface_altitude", "mean_surf", "mean_surface"),
    "thickness": ("land_ice_thickness", "mean_thick", "mean_thickness", "thick", "ice_thickness"),
    "error": ("bed_error",),  # never Bedmap's SD_bed, which is the scatter within a cell
    "elevation": (),  # of CReSIS's aircraft
    "bottom": (),  # and its range to the bed
}
_NAMES = {alias: name for name, aliases in _ALIASES.items() for alias in (name, *aliases)}
_ON_THE_ELLIPSOID = re.compile("altitude|mean_bed|bottom", re.IGNORECASE)


def _points(x: np.ndarray, y: np.ndarray, heights: dict[str, np.ndarray], names: Iterable[str]) -> pd.DataFrame:
    missing = np.full(len(x), np.nan)
    bed, surface, thickness = (heights.get(name, missing) for name in ("bed", "surface", "thickness"))
    if {"elevation", "bottom"} <= heights.keys():  # CReSIS measures down from the aircraft
        bed, surface = heights["elevation"] - heights["bottom"], heights["elevation"] - surface
    points = {"x": x, "y": y, "bed": np.where(np.isnan(bed), surface - thickness, bed)}
    points |= {"error": heights.get("error", missing), "thickness": np.where(thickness >= 0, thickness, np.nan)}
    return pd.DataFrame(points).assign(ellipsoid=any(map(_ON_THE_ELLIPSOID.search, names)))


def _from_table(path: Path, crs: Any) -> Iterator[pd.DataFrame]:
    table = Table.open(path, _NAMES.get, "longitude, latitude and bedrock_altitude, or x, y and bed")
    geographic = {"lon", "lat"} <= table.columns.keys()
    if not geographic and not {"x", "y"} <= table.columns.keys():
        raise ValueError(f"{path} has no longitude and latitude columns, nor x and y; add them.")
    if not {"bed", "thickness", "bottom"} & table.columns.keys():
        raise ValueError(f"{path} has no bed, bedrock_altitude or thickness column; add one.")
    for chunk in table.chunks():
        lengths = {
            name: chunk[name] * factor_to(unit, "m", f"{name} in {path}")
            for name, unit in table.units.items()
            if name not in ("lon", "lat")
        }
        if geographic and (beyond := np.abs(chunk["lat"]) > 90).any():
            raise ValueError(f"Line {chunk['line'][beyond][0]} of {path} has a latitude beyond 90 degrees.")
        x, y = transform(chunk["lon"], chunk["lat"], "EPSG:4326", crs) if geographic else (lengths["x"], lengths["y"])
        yield _points(x, y, lengths, table.header)


def _from_vectors(path: Path, crs: Any) -> Iterator[pd.DataFrame]:
    layers = (
        [name for name, kind in pyogrio.list_layers(path) if "Point" in str(kind)]
        if path.suffix == ".gpkg" and path.exists()
        else []
    )
    for layer in layers or [None]:
        features = read_features(path, crs, layer)
        fields = {name_and_unit(name, _NAMES.get)[0]: name for name in features.columns[:-1]}
        if not {"bed", "thickness"} & fields.keys():
            raise ValueError(
                f"{path} has no Mean_bed, bed or thickness field; it has {', '.join(features.columns[:-1])}."
            )
        heights = {
            name: pd.to_numeric(features[field], errors="coerce").to_numpy(float)
            for name, field in fields.items()
            if name
        }
        heights = {name: np.where(is_missing(values), np.nan, values) for name, values in heights.items()}
        centres = shapely.centroid(features.geometry.to_numpy())
        yield _points(shapely.get_x(centres), shapely.get_y(centres), heights, features.columns)


def radar_points(sources: Source | Iterable[Source], flowline: xr.Dataset, margin: float = 5e3) -> pd.DataFrame:
    """`x`, `y`, `bed`, `error` and `thickness` (m) of the points within `margin` (m) of a flowline's bounding box.

    Bedmap's and CReSIS's beds are on the ellipsoid, as the column `ellipsoid` says. Plain `x` and `y` are taken to be
    in the flowline's projection.
    """
    paths = [Path(source).expanduser() for source in ([sources] if isinstance(sources, str | Path) else sources)]
    (x, y), crs, parts = map_position(flowline), crs_of(flowline), []
    for path in paths:
        for points in (_from_vectors if path.suffix.lower() in VECTOR_ENDINGS else _from_table)(path, crs):
            near = points.x.between(x.min() - margin, x.max() + margin)
            near &= points.y.between(y.min() - margin, y.max() + margin)
            parts.append(points[near & (points.bed.notna() | points.thickness.notna())])
    names = ", ".join(path.name for path in paths)
    if not sum(map(len, parts)):
        raise ValueError(f"No bed point of {names} lies near the flowline; add a survey that crosses it.")
    points = pd.concat(parts, ignore_index=True).drop_duplicates(ignore_index=True)
    points.attrs = {"datum": "ellipsoid" if points.ellipsoid.all() else "unknown", "source": names}
    return points
