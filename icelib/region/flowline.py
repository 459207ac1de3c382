"""From rasters and radar points to a flowline table."""

import logging
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from icelib.flowline.ends import find_end
from icelib.io import columns, points, vectors
from icelib.io.fills import runs
from icelib.io.flowline import write_flowline
from icelib.io.lines import crs_of, resample, transform
from icelib.io.sampling import NoOverlapError, map_position, place_picks, regrid
from icelib.io.tables import Table
from icelib.io.tracing import flow_band_width, flow_direction, trace
from icelib.profiles import mean_of_known
from icelib.region.guesses import UNDATED
from icelib.region.inputs import Inputs
from icelib.region.layers import MASKS, Grid, Grids, Layer, Overrides
from icelib.region.mosaic import velocity_field
from icelib.storage import refuse_overwriting
from icelib.variables import labelled

PICK_RADIUS = 300.0  # m; about the width of a radar's footprint on the bed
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


def _drawn(start: str | Path | xr.Dataset, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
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


def _speed(inputs: Inputs, line: xr.Dataset, screen: bool) -> xr.DataArray:
    layers = inputs.of("speed") or [east for east, _ in inputs.pairs]
    speeds = _along(layers, line, screen)
    if not inputs.of("speed"):
        north = _along([north for _, north in inputs.pairs], line, screen)
        speeds = [(u**2 + v**2) ** 0.5 for u, v in zip(speeds, north, strict=True)]
    speed = _by_year(speeds, "speed")
    inputs.doubt_unit(float(speed.max()))
    return speed


def _up_to_the_front(line: xr.Dataset, on_ice: np.ndarray | None) -> xr.Dataset:
    """The line without rows beyond the ice's end in every year, or beyond its longest stretch inside the outline."""
    speed, bed = mean_of_known(np.atleast_2d(line.speed)), line.bed.values
    surfaces = [row for row in np.atleast_2d(line.get("surface", np.nan)) if np.isfinite(row).any()]
    first, rows = 0, max((find_end(line.distance.values, row, speed, bed).rows for row in surfaces), default=len(bed))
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
        More grids; the outline may be polygons. Any layer that is not given is sought in the surface's file.
    geoid, firn
        Grids or numbers, m: the geoid's height above the ellipsoid, and the air to take out of the ice.
    surface_datum, picks_datum
        ``"geoid"`` or ``"ellipsoid"``, in place of what the files say.
    crs, picks_crs
        The projection of grids that record none, and of the picks' x and y if it is not the velocity's.
    units, years
        In place of the guesses, by role or by a file's name, as in ``{"velocity": "m/day"}`` or ``{"dem.tif": 2012}``.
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
    """
    sources = {"vx": vx, "vy": vy, "speed": speed, "surface": surface, "picks": picks, "accumulation": accumulation}
    sources |= {"dhdt": dhdt, "grounded": grounded, "outline": outline, "geoid": geoid, "firn": firn}
    inputs = Inputs(sources, Overrides(crs, units, years), surface_datum, picks_datum, picks_crs)
    refuse_overwriting([out] if out else [], [start, *inputs.files])
    drawn = isinstance(start, str | Path | xr.Dataset)
    if not drawn and not inputs.pairs:
        raise ValueError("A speed alone cannot be traced; draw the line and give it as --line, or give --vx and --vy.")
    if drawn and upstream:
        raise ValueError("A drawn line is not traced upstream; leave out upstream= or --upstream.")
    origin = None if isinstance(start, str | Path | xr.Dataset) else inputs.located(start, lonlat)
    field = velocity_field(inputs.pairs, inputs.crs) if inputs.pairs else None
    if origin and field:
        line = trace(*field, origin, length=length, spacing=spacing, upstream=upstream, screen=screen)
    else:
        line = resample(*_drawn(start, inputs), inputs.crs, 3, spacing).sel(distance=slice(length))  # type: ignore[arg-type]
    x, y = map_position(line)

    def along(layers: list[Layer]) -> xr.DataArray:
        return xr.concat(_along(layers, line, screen), "tile").mean("tile")

    series = {"speed": _speed(inputs, line, screen)}
    if field and drawn:
        _refuse_askew(line, flow_direction(*field, x, y, inputs.crs))
    margin = pick_radius + 5e3
    radar = inputs.radar((x.min() - margin, y.min() - margin, x.max() + margin, y.max() + margin))
    if surfaces := inputs.of("surface"):
        profiles = zip(surfaces, _along(surfaces, line, screen), strict=True)
        series["surface"] = _by_year(
            [heights - inputs.surface_shift(layer, along) for layer, heights in profiles], "surface"
        )
    series |= {role: along(inputs.of(role)) for role in ("accumulation", "dhdt", "grounded") if inputs.of(role)}
    try:
        series |= {"width": flow_band_width(*field, line)} if field else {}
    except ValueError as error:
        warnings.warn(f"{error} The table has none.", stacklevel=2)
    on_ice = along(inputs.of("outline")).values != 0 if inputs.of("outline") else inputs.inside_outline(x, y)
    line = xr.merge([line, series], join="outer", compat="override", combine_attrs="override")
    # Radar that was only found in the surface's file need not reach the line.
    with suppress(*[ValueError] * (picks is None)):
        placed = place_picks(radar, line, pick_radius, ("thickness",))
        line = line.assign({name: values for name, values in placed.items() if values.count()})
        line.attrs["bed_picks"] = "radar"
    line = columns.with_bed(line, "the picks")
    line = _up_to_the_front(line, on_ice) if to_front else line
    del line.attrs["crs"]
    line = labelled(line.assign_attrs(inputs.attributes()))
    line.attrs |= {"bed_picks": "synthetic"} if line.attrs.get("synthetic") else {}
    if out is not None:
        write_flowline(line, out)
    return line
