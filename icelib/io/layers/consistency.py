"""The one step in which a line's or a map's layers are checked against each other, at some points on its ice."""

from functools import partial

import numpy as np
import pandas as pd

from icelib.io.layers.collection import LayerSet
from icelib.io.sampling import grid_crs
from icelib.io.tracing import heading_in
from icelib.support import physics
from icelib.support.checks import Check
from icelib.support.profiles import mean_of_known, median_of_known

MOST_PLACES = 300  # at which the grids are read again
MOST_SOUNDINGS = 20_000  # of each survey, that are compared
SLOPE_REACH = 2.0  # ice thicknesses to each side, over which the surface's slope drives the flow
UNKNOWN_THICKNESS = 500.0  # m, for that reach where there is no radar
SAME_SURFACES = 100.0  # m; the fastest thinning has not reached this across a whole glacier


def _velocity(layers: LayerSet, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of the last pair of grids that has a value at each point, along the working projection's axes."""
    result = np.full(len(x), np.nan, complex)
    for east, north in reversed(layers.pairs):
        if np.isnan(result).mean() > 0.2:
            velocity = layers.at([east], x, y) + 1j * layers.at([north], x, y)
            turned = np.abs(velocity) * heading_in(velocity, x, y, grid_crs(east.grid, layers.crs), layers.crs)
            result = np.where(np.isnan(result), turned, result)
    return result


def _descent(layers: LayerSet, x: np.ndarray, y: np.ndarray, reach: float) -> np.ndarray:
    """The surface's steepest way down, as complex numbers whose size is the slope."""
    around = (x + 1j * y) + reach * np.array([1, -1, 1j, -1j])[:, None]
    east, west, north, south = layers.at(layers.of("surface"), around.real.ravel(), around.imag.ravel()).reshape(4, -1)
    return (west - east + 1j * (south - north)) / (2 * reach)


def _surveys(layers: LayerSet, radar: pd.DataFrame) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    surveys = {}
    for number, points in radar.groupby("survey"):
        points = points.iloc[:: len(points) // MOST_SOUNDINGS + 1]
        read = partial(layers.at, x=points.x.to_numpy(), y=points.y.to_numpy())
        surfaces = [read([layer]) - layers.correction(layer, read) for layer in layers.of("surface")[-1:]]
        thickness = points.thickness.fillna(surfaces[0] - points.bed if surfaces else np.nan)
        name = layers.radar_rows[int(number)]["file"]  # type: ignore[arg-type]
        surveys[f"{name} ({int(number) + 1})" if name in surveys else name] = (
            points[["x", "y"]].to_numpy(),
            thickness.to_numpy(),
        )  # type: ignore[arg-type]
    return surveys


def check_layers(layers: LayerSet, radar: pd.DataFrame, x: np.ndarray, y: np.ndarray, thickness: float) -> list[Check]:
    """Given points on grounded ice, and the typical `thickness` at the picks (m), which is NaN if there are none."""
    every = slice(None, None, len(x) // MOST_PLACES + 1)
    x = x[every]
    y = y[every]
    checks = []
    scale = thickness if thickness > 0 else UNKNOWN_THICKNESS
    if layers.of("surface") and layers.pairs:
        velocity = _velocity(layers, x, y)
        descent = _descent(layers, x, y, max(SLOPE_REACH * scale, 100.0))
        checks.append(physics.flows_downhill(velocity, descent))
        slope, speed = (float(median_of_known(np.abs(values))) for values in (descent, velocity))
        checks.append(physics.stress_is_possible(thickness, slope, speed))
    if len(surfaces := layers.of("surface")) > 1:
        read = partial(layers.at, x=x, y=y)
        heights = np.array([read([layer]) - layers.correction(layer, read) for layer in surfaces])
        offsets = {
            f"{layer.file} and the other surfaces": row - mean_of_known(np.delete(heights, index, axis=0))
            for index, (layer, row) in enumerate(zip(surfaces, heights, strict=True))
        }
        advice = "Check their units and datums."
        checks.append(physics.sources_agree("surfaces_agree", "Do the surfaces agree?", offsets, SAME_SURFACES, advice))
    if radar.survey.nunique() > 1:
        checks.append(physics.surveys_agree(_surveys(layers, radar), scale))
    return checks
