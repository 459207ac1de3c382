"""From rasters and radar points to a flowline table."""

import logging
import re
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from icelib.flowline.ends import find_end
from icelib.flowline.series import mean_of_known
from icelib.io import columns, grids, points, products, vectors
from icelib.io.flowline import write_flowline
from icelib.io.lines import crs_of, parse_crs, project_lonlat, resample, transform
from icelib.io.sampling import annual, as_velocity, map_position, place_picks, regrid
from icelib.io.tables import Table
from icelib.io.tracing import flow_band_width, trace
from icelib.variables import labelled

Grid = str | Path | xr.DataArray
Grids = Grid | Iterable[Grid] | Mapping[int, Grid]
NAMES = {  # of each role's variable, in a file that holds several
    "vx": ("vx", "u", "vel_x", "land_ice_surface_easting_velocity"),
    "vy": ("vy", "v", "vel_y", "land_ice_surface_northing_velocity"),
    "surface": ("surface", "surface_topography", "usurf", "elevation", "dem", "h", "height", "z"),
    "accumulation": ("accumulation", "smb"),
    "dhdt": ("dhdt",),
    "grounded": ("grounded",),
    "geoid": ("geoid",),
}
UNDATED = 0
PICK_RADIUS = 300.0  # m; about the width of a radar's footprint on the bed


def _is_topography(data: xr.Dataset) -> bool:
    """Whether a file has the layout of BedMachine or Bedmap3, whose `mask` says where the ice is grounded."""
    has_mask = grids.has_variable(data, "mask") and not grids.has_variable(data, "grounded")
    return has_mask and grids.has_variable(data, "bed", "bed_topography")


def _opened(source: Grid, role: str, crs: Any, *, needed: bool = True) -> xr.DataArray | None:
    """A grid, a file, or FILE:VARIABLE. Unless it is `needed`, a file without the role's variable gives None."""
    if isinstance(source, xr.DataArray):
        return source if needed else None
    named = None if Path(source).expanduser().exists() else re.fullmatch(r"(.+\.\w+):([\w/]+)", str(source))
    path, names = (named[1], (named[2],) if needed else NAMES[role]) if named else (str(source), NAMES[role])
    data = grids.open_file(path, names)
    if role == "grounded" and not (named and needed) and _is_topography(data):
        return grids.standard_grid(data, grids.pick_variable(data, ("mask",), path), path, units="1", fallback_crs=crs)
    if not needed and not grids.has_variable(data, *names):
        return None
    return grids.standard_grid(data, grids.pick_variable(data, names, path, sole=not named), path, fallback_crs=crs)


def _year_in_name(grid: xr.DataArray) -> int:
    years = set(
        re.findall(r"(?<![\d.])((?:19|20)\d\d)(?:[01]\d[0-3]\d)?(?![\dm])", Path(grid.attrs.get("source", "")).name)
    )
    return int(years.pop()) if len(years) == 1 else UNDATED


def _listed(sources: Grids) -> list[tuple[int | None, Grid]]:
    if isinstance(sources, Mapping):
        return list(sources.items())
    return [(None, source) for source in ([sources] if isinstance(sources, str | Path | xr.DataArray) else sources)]


def _dated(sources: list[tuple[int | None, Grid]], role: str, crs: Any) -> list[tuple[int, xr.DataArray]]:
    """Each grid with its year: the one given, or else the one in its file's name."""
    opened = [(year, _opened(source, role, crs)) for year, source in sources]
    return [(year or _year_in_name(grid), grid) for year, grid in opened if grid is not None]


def _by_year(profiles: list[tuple[int, xr.DataArray]], name: str) -> xr.DataArray:
    """Profiles as one (year, distance) series; or as one profile, if none has a date."""
    series = [annual(values) if "time" in values.dims else values.expand_dims(year=[year]) for year, values in profiles]
    merged = xr.concat(series, "year").groupby("year").mean().transpose("year", "distance").drop_attrs(deep=False)
    if UNDATED not in merged.year:
        return merged
    if len(merged.year) > 1:
        warnings.warn(
            f"A {name} grid with no year in its name or on a time axis is left out of the series.", stacklevel=3
        )
        return merged.drop_sel(year=UNDATED)
    if len(profiles) > 1:
        warnings.warn(
            f"The {name} grids name no years, so they are averaged; put each one's year in its name.", stacklevel=3
        )
    return merged.isel(year=0, drop=True)


def _drawn(path: Path, crs: Any, spacing: float) -> xr.Dataset:
    if path.suffix.lower() in points.VECTOR_ENDINGS:
        x, y = map_position(vectors.read_path(path, nodes=20_001, crs=crs))
    else:
        table = Table.open(path, columns.recognise, "x and y, or lon and lat")
        vertices = pd.concat(map(pd.DataFrame, table.chunks()))
        if not ({"lon", "lat"} <= set(vertices) or {"x", "y"} <= set(vertices)):
            raise ValueError(f"{path} has no x and y columns, nor lon and lat; add them.")
        x, y = (
            transform(vertices.lon, vertices.lat, "EPSG:4326", crs)
            if "lat" in vertices
            else (vertices.x.to_numpy(), vertices.y.to_numpy())
        )
    return resample(x, y, crs, 3, spacing)


def _with_picks(line: xr.Dataset, sources: Any, geoid: Any, radius: float) -> xr.Dataset:
    radar = sources if isinstance(sources, pd.DataFrame) else points.radar_points(sources, line)
    ellipsoid = radar.get("ellipsoid", radar.attrs.get("datum") == "ellipsoid")
    radar = radar.reindex(columns=["x", "y", "bed", "error", "thickness"]).assign(ellipsoid=ellipsoid)
    if geoid is None:  # a thickness needs no datum
        radar["bed"] = radar.bed.mask(radar.ellipsoid & radar.thickness.notna())
    radar["thickness"] = radar.thickness.where(radar.bed.isna())
    radar["ellipsoid"] = radar.ellipsoid.astype(float).where(radar.bed.notna())
    picks = place_picks(radar, line, radius, ("thickness", "ellipsoid"))
    if geoid is None and picks.ellipsoid.sum() > 0:
        warnings.warn(
            "The picks are on the ellipsoid, and no geoid was given, so they are off by its height (up to 60 m); "
            "give geoid= or --geoid.",
            stacklevel=3,
        )
    line["bed"] = picks.bed - (0 if geoid is None else picks.ellipsoid * geoid)
    return line.assign({name: picks[name] for name in ("bed_error", "thickness") if picks[name].count()})


def _up_to_the_front(line: xr.Dataset) -> xr.Dataset:
    """The line without rows beyond the ice's end in every year."""
    speed, bed = mean_of_known(np.atleast_2d(line.speed)), line.bed.values
    surfaces = [row for row in np.atleast_2d(line.surface) if np.isfinite(row).any()]
    rows = max((find_end(line.distance.values, row, speed, bed).rows for row in surfaces), default=len(bed))
    if rows < len(bed):
        logging.getLogger("icelib").info(
            "The line stops at the ice's end, %.1f km along.", line.distance[rows - 1] / 1e3
        )
    return line.isel(distance=slice(rows))


def build_flowline(
    start: tuple[float, float] | str | Path | xr.Dataset,
    *,
    vx: Grids,
    vy: Grids,
    surface: Grids | None = None,
    picks: str | Path | Iterable[str | Path] | pd.DataFrame | None = None,
    accumulation: Grid | None = None,
    dhdt: Grid | None = None,
    grounded: Grid | None = None,
    geoid: Grid | float | None = None,
    surface_datum: str = "geoid",
    crs: Any = None,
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

    Parameters
    ----------
    start
        A point to trace from, in the velocity grid's projection or as (longitude, latitude) if `lonlat`. Or a drawn
        line: a vector file, a table of its vertices, or a flowline.
    vx, vy, surface
        Each is a file, ``"FILE:VARIABLE"`` or a grid from `open_grid`; or several, in a list or by year in a mapping.
        Years come from a time axis or a file's name. The first velocity is traced.
    picks
        Radar points: Bedmap or CReSIS files, or tables with `x`, `y` (or `lon`, `lat`) and `bed` or `thickness`.
    accumulation, dhdt, grounded, geoid
        More grids. By default they are the variables of those names in the first surface's file, if it has them.
        The geoid (m above the ellipsoid) may be a number; it moves ellipsoidal picks, and the surface if
        `surface_datum` is ``"ellipsoid"``.
    crs
        The projection of grids that record none.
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
    if surface_datum not in ("geoid", "ellipsoid"):
        raise ValueError(f"surface_datum is {surface_datum!r}; choose geoid or ellipsoid.")
    crs = None if crs is None else parse_crs(crs)
    surface_sources = _listed([] if surface is None else surface)
    east, north, surfaces = (
        _dated(_listed(vx), "vx", crs),
        _dated(_listed(vy), "vy", crs),
        _dated(surface_sources, "surface", crs),
    )
    if not east or [year for year, _ in east] != [year for year, _ in north]:
        raise ValueError("Give as many vx grids as vy grids, for the same years and in the same order.")
    eastward, northward = (
        grid.isel(time=grid.sizes["time"] // 2, drop=True) if "time" in grid.dims else grid
        for _, grid in (east[0], north[0])
    )
    if "spatial_ref" not in eastward.coords:
        raise ValueError(f"{eastward.attrs.get('source', 'The velocity')} records no projection; give crs= or --crs.")
    if isinstance(start, xr.Dataset):
        line = resample(*map_position(start), crs_of(start, eastward), 3, spacing)
    elif isinstance(start, str | Path):
        projection = parse_crs(eastward.spatial_ref.attrs["crs_wkt"])
        if projection.is_geographic:
            projection = parse_crs(project_lonlat(eastward.x.values[[0]], eastward.y.values[[0]])[2])
        line = _drawn(Path(start).expanduser(), projection, spacing)
    else:
        line = trace(
            eastward, northward, start, lonlat=lonlat, length=length, spacing=spacing, upstream=upstream, screen=screen
        )

    def along(grid: xr.DataArray, method: str = "bilinear") -> xr.DataArray:
        return regrid(grid, line, method=method, screen=screen)

    speeds = [
        (year, np.hypot(along(as_velocity(u)), along(as_velocity(v))))
        for (year, u), (_, v) in zip(east, north, strict=True)
    ]
    series = {"speed": _by_year(speeds, "speed")}  # type: ignore[arg-type]
    if surfaces:
        series["surface"] = _by_year([(year, along(grid)) for year, grid in surfaces], "surface")
    line = xr.merge([line, series], join="outer", compat="override", combine_attrs="override")
    line["width"] = flow_band_width(eastward, northward, line)

    companion = surface_sources[0][1] if surface_sources else None
    heights: Any = geoid
    for role, source in {"accumulation": accumulation, "dhdt": dhdt, "grounded": grounded, "geoid": geoid}.items():
        given = companion if source is None else source
        grid = (
            None
            if given is None or isinstance(given, int | float)
            else _opened(given, role, crs, needed=source is not None)
        )
        if grid is not None:
            values = along(grid, "nearest" if role == "grounded" else "bilinear")
            if role == "grounded" and str(grid.name).lower() == "mask" and values.max() > 1:
                values = values.isin(products.GROUNDED_CODES).where(values.notnull())
            line[role] = (values.mean("time") if "time" in values.dims else values).drop_attrs(deep=False)
    if "geoid" in line:
        heights, line = line.geoid, line.drop_vars("geoid")
    if surface_datum == "ellipsoid":
        if heights is None:
            raise ValueError("A surface on the ellipsoid needs the geoid's height; give geoid= or --geoid.")
        line["surface"] = line.surface - heights
    if picks is not None:
        line = _with_picks(line, picks, heights, pick_radius).assign_attrs(bed_picks="radar")
    line = columns.with_bed(line, "the picks")
    line = _up_to_the_front(line) if to_front and surfaces else line
    sources = dict.fromkeys(str(grid.attrs.get("source", "a grid")) for _, grid in (*east, *north, *surfaces))
    line = labelled(line.assign_attrs(source=", ".join(sources)))
    if any(grid.attrs.get("synthetic") for _, grid in (*east, *surfaces)):
        line.attrs |= {"synthetic": 1, "bed_picks": "synthetic"}
    if out is not None:
        write_flowline(line, out)
    return line
