"""Sample layers along a line, as the columns of a flowline's table."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from icelib.io import columns
from icelib.io.layers.collection import LayerSet
from icelib.io.layers.consistency import check_layers
from icelib.io.layers.guesses import UNDATED
from icelib.io.layers.layer import MASKS, Layer
from icelib.io.layers.radar import no_radar_near, read_radar
from icelib.io.sampling import NoOverlapError, NoPicksError, map_position, place_picks, regrid
from icelib.io.tracing import flow_band_width
from icelib.support.checks import Check, as_json
from icelib.support.constants import HIGHEST_SEA
from icelib.support.profiles import mean_of_known, median_of_known

PICK_RADIUS = 300.0  # m; about the width of a radar's footprint on the bed
RADAR_MARGIN = 5e3  # m around the line's box, within which soundings are read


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
    for failed in (check for check in checks if check.passed is False):
        warnings.warn(failed.sentence, stacklevel=3)
    return line.assign_attrs(input_checks=as_json(checks))
