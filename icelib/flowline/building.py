"""From rasters and radar points to a flowline table."""

import logging
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from icelib.flowline.ends import find_end
from icelib.io import columns, points, vectors
from icelib.io.fills import runs
from icelib.io.flowline import write_flowline
from icelib.io.layers.along import PICK_RADIUS, mean_along, sample_layers
from icelib.io.layers.collection import LayerSet
from icelib.io.layers.layer import Grid, Grids, Overrides
from icelib.io.layers.mosaic import velocity_field
from icelib.io.lines import crs_of, resample, transform
from icelib.io.sampling import map_position
from icelib.io.tables import Table
from icelib.io.tracing import flow_direction, trace
from icelib.support.constants import RELEASE
from icelib.support.profiles import mean_of_known
from icelib.support.storage import refuse_overwriting
from icelib.support.variables import labelled

ASKEW = 45.0  # degrees between a drawn line and the flow, beyond which the line is no flowline


def _drawn(start: str | Path | xr.Dataset, inputs: LayerSet) -> tuple[np.ndarray, np.ndarray]:
    """The vertices of a line that the user drew."""
    if isinstance(start, xr.Dataset):
        return transform(*map_position(start), crs_of(start, inputs.layers[0].grid), inputs.crs)
    path = Path(start).expanduser()
    if path.suffix.lower() in points.VECTOR_ENDINGS:
        return map_position(vectors.read_path(path, nodes=20_001, crs=inputs.crs))
    table = Table.open(path, columns.recognise, "x and y, or lon and lat")
    vertices = pd.concat(map(pd.DataFrame, table.chunks()))
    if {"lon", "lat"} <= set(vertices):
        return transform(vertices.lon, vertices.lat, "EPSG:4326", inputs.crs)
    if not {"x", "y"} <= set(vertices):
        raise ValueError(f"{path} has no x and y columns, nor lon and lat; add them.")
    return transform(vertices.x, vertices.y, table.stated_crs or inputs.plain_crs, inputs.crs)


def _refuse_askew(line: xr.Dataset, direction: np.ndarray) -> None:
    tangent = np.gradient(line.x.values + 1j * line.y.values)
    alignment = np.abs((direction * np.conj(tangent)).real) / np.abs(tangent)
    share = mean_of_known(np.where(np.isfinite(alignment), alignment < np.cos(np.radians(ASKEW)), np.nan))
    message = f"{share:.0%} of the line runs across the flow; redraw it, or trace one with --start."
    if share > 0.5:
        raise ValueError(message)
    if share > 0.15:
        warnings.warn(message, stacklevel=3)


def _on_ice(inputs: LayerSet, line: xr.Dataset, screen: bool) -> np.ndarray | None:
    """Which rows lie inside the outline, if there is one."""
    if inputs.of("outline"):
        return mean_along(inputs.of("outline"), line, screen).values != 0
    return inputs.inside("outline", *map_position(line))


def _up_to_the_front(line: xr.Dataset, on_ice: np.ndarray | None) -> xr.Dataset:
    """The line without rows beyond the ice's end in every year, or beyond its longest stretch inside the outline."""
    speed, bed = mean_of_known(np.atleast_2d(line.speed)), line.bed.values
    surfaces = [row for row in np.atleast_2d(line.get("surface", np.nan)) if np.isfinite(row).any()]
    reached = [find_end(line.distance.values, surface, speed, bed).rows for surface in surfaces]
    first, rows = 0, max(reached, default=len(bed))
    if on_ice is not None and on_ice[:rows].any():
        gapless = np.convolve(on_ice[:rows], np.ones(3), "same") >= 2  # one cell of a nunatak does not end a glacier
        first, rows = max(runs(gapless | on_ice[:rows]), key=np.ptp)
    if rows - first < len(bed):
        ends = line.distance.values[[first, rows - 1]] / 1e3
        logging.getLogger("icelib").info("The line is kept from %.1f km to the ice's end at %.1f km.", *ends)
    return line.isel(distance=slice(first, rows))


def build_flowline(
    start: tuple[float, float] | str | Path | xr.Dataset,
    *,
    vx: Grids | None = None,
    vy: Grids | None = None,
    speed: Grids | None = None,
    surface: Grids | None = None,
    picks: Grid | Iterable[Grid] | pd.DataFrame | None = None,
    accumulation: Grids | None = None,
    dhdt: Grids | None = None,
    grounded: Grids | None = None,
    outline: Grid | None = None,
    geoid: Grid | float | None = None,
    firn: Grid | float | None = None,
    surface_datum: str | None = None,
    picks_datum: str | None = None,
    crs: Any = None,
    picks_crs: Any = None,
    picks_kind: str | None = None,
    units: Mapping[str, str] | None = None,
    years: Mapping[str, int | None] | None = None,
    lonlat: bool = False,
    spacing: float = 250.0,
    length: float | None = None,
    upstream: float = 0.0,
    to_front: bool = True,
    pick_radius: float = PICK_RADIUS,
    screen: bool = True,
    out: str | Path | None = None,
) -> xr.Dataset:
    """Make the table that `infer` and `calibrate` read, with its flow band's width traced.

    Its `layers` attribute says how each input was read.

    Parameters
    ----------
    start
        A point to trace from, in the velocity grid's projection or as (longitude, latitude) if `lonlat`. Or a drawn
        line: a vector file, a table of its vertices, or a flowline.
    vx, vy, surface
        Each is a file, ``"FILE:VARIABLE"`` or a grid from `open_grid`; or several years or tiles, in a list or by
        year in a mapping. Years come from a time axis or a file's name. The mean velocity is traced.
    speed
        In place of `vx` and `vy`, along a drawn line. The table then has no width.
    picks
        Radar: Bedmap, CReSIS or GlaThiDa files, tables with `x`, `y` (or `lon`, `lat`) and `bed` or `thickness`, or a
        raster that is empty between the soundings.
    accumulation, dhdt, grounded, outline
        More grids; the last two may be polygons. Any layer that is not given is sought in the surface's file.
    geoid, firn
        Grids or numbers, m: the geoid's height above the ellipsoid, and the air to take out of the ice.
    surface_datum, picks_datum
        ``"geoid"`` or ``"ellipsoid"``, in place of what the files say.
    crs, picks_crs
        The projection of grids that record none, and of the picks' x and y if it is not the velocity's.
    picks_kind
        ``"bed"`` or ``"thickness"``: what a raster of picks holds, if its variable or its band is not named so.
    units, years
        In place of the guesses, by role or by a file's name, as in ``{"velocity": "m/day"}`` or ``{"dem.tif": 2012}``.
    lonlat
        Whether `start` is a longitude and a latitude, in degrees.
    spacing, length, upstream
        Between rows, at most downstream of the start, and upstream of it, m.
    to_front
        Leave out open water and bare ground beyond the ice.
    pick_radius
        How far from the line a radar point may lie, m.
    screen
        Treat spikes and fills in the grids as gaps.
    out
        Also write the table there.

    Examples
    --------
    >>> files = icelib.datasets.example_files()  # synthetic
    >>> line = icelib.build_flowline(
    ...     icelib.datasets.START, vx=files["velocity"], surface=files["bedmachine"], spacing=1000, length=50e3
    ... )
    >>> line.sizes["distance"]
    51
    """
    sources = {
        "vx": vx,
        "vy": vy,
        "speed": speed,
        "surface": surface,
        "picks": picks,
        "accumulation": accumulation,
        "dhdt": dhdt,
        "grounded": grounded,
        "outline": outline,
        "geoid": geoid,
        "firn": firn,
    }
    inputs = LayerSet(sources, Overrides(crs, units, years), surface_datum, picks_datum, picks_crs, picks_kind)
    refuse_overwriting([out] if out else [], [start, *inputs.files])

    if isinstance(start, str | Path | xr.Dataset):
        if upstream:
            raise ValueError("A drawn line is not traced upstream; leave out upstream= or --upstream.")
        line = resample(*_drawn(start, inputs), inputs.crs, 3, spacing).sel(distance=slice(length))
        velocity = velocity_field(inputs.pairs, inputs.crs) if inputs.pairs else None
        if velocity:
            _refuse_askew(line, flow_direction(*velocity, *map_position(line), inputs.crs))
    else:
        if not inputs.pairs:
            raise ValueError(
                "A speed alone cannot be traced; draw the line and give it as --line, or give --vx and --vy."
            )
        origin = inputs.located(start, lonlat)
        velocity = velocity_field(inputs.pairs, inputs.crs)
        line = trace(*velocity, origin, length=length, spacing=spacing, upstream=upstream, screen=screen)

    on_ice = _on_ice(inputs, line, screen)
    line = sample_layers(inputs, line, velocity, pick_radius, screen)
    if to_front:
        line = _up_to_the_front(line, on_ice)
    del line.attrs["crs"]  # the layers know whether there is one
    line = labelled(line.assign_attrs(inputs.attributes(), release=RELEASE))
    if line.attrs.get("synthetic"):
        line.attrs["bed_picks"] = "synthetic"
    if out is not None:
        write_flowline(line, out)
    return line
