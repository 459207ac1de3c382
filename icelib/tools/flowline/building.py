"""From rasters and radar points to a flowline table."""

import logging
import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from icelib import __version__
from icelib.io import columns, points, vectors
from icelib.io.fills import runs
from icelib.io.flowline import write_flowline
from icelib.io.layers.collection import LayerSet
from icelib.io.layers.consistency import check_layers
from icelib.io.layers.layer import MASKS, UNDATED, Grid, Grids, Layer
from icelib.io.layers.mosaic import velocity_field
from icelib.io.layers.radar import no_radar_near, read_radar
from icelib.io.lines import crs_of, resample, transform
from icelib.io.sampling import NoOverlapError, NoPicksError, map_position, place_picks, regrid
from icelib.io.tables import Table
from icelib.io.tracing import flow_band_width, flow_direction, trace
from icelib.support.checks import Check, as_json, warn_of_failed
from icelib.support.profiles import mean_of_known, median_of_known
from icelib.support.storage import refuse_overwriting
from icelib.support.units import HIGHEST_SEA
from icelib.support.variables import labelled
from icelib.tools.flowline.screening import find_end

PICK_RADIUS = 300.0  # m; about the width of a radar's footprint on the bed
RADAR_MARGIN = 5e3  # m around the line's box, within which soundings are read

ASKEW = 45.0  # degrees between a drawn line and the flow, beyond which the line is no flowline


def _along(layers: list[Layer], line: xr.Dataset, screen: bool) -> list[xr.DataArray]:
    """Each layer at the rows. One of several may be a tile, which need not cover the line."""

    def profile(layer: Layer) -> xr.DataArray:
        method = "nearest" if layer.role in MASKS else "bilinear"
        return layer.values(lambda grid: regrid(grid, line, method=method, screen=screen)).drop_attrs(deep=False)

    if len(layers) == 1:
        return [profile(layers[0])]
    profiles, missed = [], []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The flowline leaves|.*has no data along")
        for layer in layers:
            try:
                profiles.append(profile(layer))
            except NoOverlapError as error:
                profiles.append(xr.full_like(line.x, np.nan).reset_coords(drop=True))
                missed.append(error)
    if missed and len(missed) == len(layers):
        raise missed[0]
    return profiles


def _by_year(profiles: list[xr.DataArray], name: str) -> xr.DataArray:
    """Profiles as one (year, distance) series; or as one profile, if none has a date."""
    stacked = xr.concat([profile for profile in profiles if "year" in profile.dims], "year")
    merged = stacked.groupby("year").mean().transpose("year", "distance")
    if UNDATED not in merged.year:
        return merged
    if len(merged.year) > 1:
        warnings.warn(f"A {name} grid with no year is left out of the series; give it years= or --year.", stacklevel=3)
        return merged.drop_sel(year=UNDATED)
    if (stacked.count("year") > 1).mean() > 0.5:
        warnings.warn(f"The {name} grids name no years, so they are averaged; give years= or --year.", stacklevel=3)
    return merged.isel(year=0, drop=True)


def _speed(inputs: LayerSet, line: xr.Dataset, screen: bool) -> xr.DataArray:
    layers = inputs.of("speed") or [east for east, _ in inputs.pairs]
    speeds = _along(layers, line, screen)
    if not inputs.of("speed"):
        north = _along([north for _, north in inputs.pairs], line, screen)
        speeds = [(u**2 + v**2) ** 0.5 for u, v in zip(speeds, north, strict=True)]
    speed = _by_year(speeds, "speed")
    if speed.isnull().all():
        raise ValueError("The velocity has no value along the line; check its files and their projection.")
    inputs.question_unit(float(speed.max()))
    return speed


def mean_along(layers: list[Layer], line: xr.Dataset, screen: bool) -> xr.DataArray:
    """The mean of a role's tiles at the rows."""
    return xr.concat(_along(layers, line, screen), "tile").mean("tile")


def _surface(inputs: LayerSet, line: xr.Dataset, screen: bool) -> xr.DataArray:
    read = partial(mean_along, line=line, screen=screen)
    layers = inputs.of("surface")
    profiles = zip(layers, _along(layers, line, screen), strict=True)
    return _by_year([heights - inputs.surface_shift(layer, read) for layer, heights in profiles], "surface")


def _with_picks(inputs: LayerSet, line: xr.Dataset, radar: pd.DataFrame, radius: float) -> xr.Dataset:
    try:
        placed = place_picks(radar, line, radius, ("thickness",))
    except NoPicksError as error:
        if inputs.picks:  # radar that was only found in the surface's file need not reach the line
            cause = no_radar_near(inputs, "the line") if radar.empty else str(error)
            warnings.warn(f"{cause} The table has no picks.", stacklevel=4)
        return line
    measured = {name: values for name, values in placed.items() if values.count()}
    return line.assign(measured).assign_attrs(bed_picks="radar")


def _checks(inputs: LayerSet, line: xr.Dataset, radar: pd.DataFrame) -> list[Check]:
    surface = mean_of_known(np.atleast_2d(line.surface.values)) if "surface" in line else np.nan * line.bed.values
    resting = (
        (line.get("grounded", 1) != 0)
        & (surface > HIGHEST_SEA)
        & line.speed.notnull().any(set(line.speed.dims) - {"distance"})
    )
    rows = np.asarray(resting)
    if not rows.any():
        return []
    thickness = float(median_of_known((surface - line.bed.values)[rows]))
    return check_layers(inputs, radar, line.x.values[rows], line.y.values[rows], thickness)


def sample_layers(
    inputs: LayerSet,
    line: xr.Dataset,
    velocity: tuple[xr.DataArray, xr.DataArray] | None,
    pick_radius: float = PICK_RADIUS,
    screen: bool = True,
) -> xr.Dataset:
    """An empty line with a column for each role that the layers have, and the flow band of the mean `velocity`."""
    x, y = map_position(line)
    series = {"speed": _speed(inputs, line, screen)}
    margin = pick_radius + RADAR_MARGIN
    # The radar comes before the surface, whose datum may have to be guessed from the radar's.
    radar = read_radar(inputs, (x.min() - margin, y.min() - margin, x.max() + margin, y.max() + margin))
    if inputs.of("surface"):
        series["surface"] = _surface(inputs, line, screen)
    for role in ("accumulation", "dhdt", "grounded"):
        if inputs.of(role):
            series[role] = mean_along(inputs.of(role), line, screen)
    if (grounded := inputs.inside("grounded", x, y)) is not None:
        series["grounded"] = xr.DataArray(grounded * 1.0, dims="distance")
    if velocity:
        try:
            series["width"] = flow_band_width(*velocity, line)
        except ValueError as error:
            warnings.warn(f"{error} The table has none.", stacklevel=2)
    line = xr.merge([line, series], join="outer", compat="override", combine_attrs="override")
    line = columns.with_bed(_with_picks(inputs, line, radar, pick_radius), "the picks")
    checks = _checks(inputs, line, radar)
    warn_of_failed(checks)
    return line.assign_attrs(input_checks=as_json(checks))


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
    speed = mean_of_known(np.atleast_2d(line.speed))
    bed = line.bed.values
    surfaces = [row for row in np.atleast_2d(line.get("surface", np.nan)) if np.isfinite(row).any()]
    reached = [find_end(line.distance.values, surface, speed, bed).rows for surface in surfaces]
    first = 0
    rows = max(reached, default=len(bed))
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
    inputs = LayerSet.from_arguments(locals())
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
    line = labelled(line.assign_attrs(inputs.attributes(), release=__version__))
    if line.attrs.get("synthetic"):
        line.attrs["bed_picks"] = "synthetic"
    if out is not None:
        write_flowline(line, out)
    return line
