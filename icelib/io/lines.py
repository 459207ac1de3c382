"""The geometry of a flowline on the map."""

from typing import Any

import numpy as np
import pyproj
import xarray as xr

from icelib.variables import labelled

ANTARCTIC = "EPSG:3031"
MAXIMUM_NODES = 100_000


def along(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Distance from the first point."""
    return np.concatenate([[0.0], np.cumsum(np.hypot(np.diff(x), np.diff(y)))])


def crs_of(flowline: xr.Dataset) -> pyproj.CRS:
    """A flowline's `crs` attribute; Antarctic polar stereographic if it has none."""
    return pyproj.CRS(flowline.attrs.get("crs", ANTARCTIC))


def transform(x: Any, y: Any, source: Any, target: Any) -> tuple[np.ndarray, np.ndarray]:
    x, y = np.asarray(x, float), np.asarray(y, float)
    if source is target or pyproj.CRS(source) == pyproj.CRS(target):
        return x, y
    x, y = pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)
    return np.asarray(x), np.asarray(y)


def project_lonlat(lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
    """Map coordinates (m) and their CRS: polar stereographic near the poles, and otherwise UTM."""
    if not (np.abs(lat) <= 90).all() or not (np.abs(lon) <= 360).all():
        raise ValueError("Longitudes and latitudes must be in degrees, with none missing; check their order.")
    first_lon, first_lat = float(np.ravel(lon)[0]), float(np.ravel(lat)[0])
    if abs(first_lat) > 60:
        crs = ANTARCTIC if first_lat < 0 else "EPSG:3413"
    else:
        crs = f"EPSG:{(32701 if first_lat < 0 else 32601) + int((first_lon + 180) % 360 // 6)}"
    return *transform(lon, lat, "EPSG:4326", crs), crs


def resample(x: np.ndarray, y: np.ndarray, crs: Any, nodes: int) -> xr.Dataset:
    """An empty flowline of evenly spaced nodes along a path."""
    if not 3 <= nodes <= MAXIMUM_NODES:
        raise ValueError(f"A flowline has 3 to {MAXIMUM_NODES:,} nodes; {nodes} were asked for.")
    path = along(x, y)
    distance = np.linspace(0, path[-1], nodes)
    coordinates = {"x": ("distance", np.interp(distance, path, x)), "y": ("distance", np.interp(distance, path, y))}
    return labelled(
        xr.Dataset(coords={"distance": distance, **coordinates}, attrs={"crs": pyproj.CRS(crs).to_string()})
    )
