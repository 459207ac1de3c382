"""Draws of the thickness: the fitted field's, with the errors that its radar cannot show."""

from typing import NamedTuple

import numpy as np
import pyproj
import xarray as xr
from scipy import ndimage
from scipy.special import erfcx

from icelib.io.lines import transform
from icelib.support.randomness import Stream, generator
from icelib.support.units import DENSITY_RATIO
from icelib.tools.bedmap.field import FLOW_SMOOTHING, Field, Hyperparameters
from icelib.tools.bedmap.gaussian import DRAWS_AT_ONCE
from icelib.tools.bedmap.terrain import Terrain

# These were chosen on Pine Island, Thwaites and Aletsch. Lengths are in the radar's mean thickness.
BROAD_SPREAD = 0.2  # of ln(thickness), far from all radar
BROAD_LENGTH = 12.0  # over which that error grows in, and keeps its sign
ERROR_POWER = 0.5  # errors in metres grow as this power of the thickness, and not in proportion to it
ERROR_FACTORS = (0.4, 1.5)  # least and most by which that scales the field's
FREEBOARD_ERROR = 13.0  # m: firn, the geoid, the tide, and thinning since the mask. It is 120 m of floating ice


class Drawn(NamedTuple):
    thickness: np.ndarray  # (member, y, x), m
    at_flotation: np.ndarray  # (y, x) cells in which most draws would otherwise be thick enough to float


def radar_distance(field: Field) -> np.ndarray:
    """(y, x) distance to the nearest cell with radar, m."""
    return ndimage.distance_transform_edt(np.isnan(field.radar)) * field.terrain.cell


def _smooth_noise(field: Field, rngs: list[np.random.Generator]) -> np.ndarray:
    """(cell, pair) noise of unit variance: a sum of bells that stand `BROAD_LENGTH` apart."""
    bells_per_cell = field.terrain.cell / (BROAD_LENGTH * field.terrain.thickness)
    places = np.nonzero(field.inside)
    bells = []
    for indices in places:
        along = bells_per_cell * np.arange(indices.max() + 1)
        values = np.exp(-((along[:, None] - np.arange(-1, along.max() + 2)) ** 2))
        bells.append(values / np.linalg.norm(values, axis=1, keepdims=True))
    rows, columns = bells
    amplitudes = (rng.standard_normal((rows.shape[1], columns.shape[1])) for rng in rngs)
    return np.column_stack([(rows @ amplitude @ columns.T)[places] for amplitude in amplitudes])


def _mirrored(departures: np.ndarray, count: int) -> np.ndarray:
    return np.stack([departures, -departures], axis=-1).reshape(len(departures), -1)[:, :count]


def _factor(departures: np.ndarray) -> np.ndarray:
    """On the thickness. It is exponential downward, so that ice remains, and linear upward, so that no pit opens."""
    return np.where(departures < 0, np.exp(np.minimum(departures, 0)), 1 + departures)


def _mean_factor(spread: np.ndarray) -> np.ndarray:
    """The mean of `_factor`, for normal departures."""
    return (erfcx(spread / np.sqrt(2)) + 1) / 2 + spread / np.sqrt(2 * np.pi)


def draw_thickness(field: Field, hyperparameters: Hyperparameters, count: int, seed: int) -> Drawn:
    """Draws come in pairs that mirror each other about the mean, which is then free of sampling noise."""
    terrain = field.terrain
    posterior = field.posterior(hyperparameters)
    rngs = [generator(seed, Stream.POSTERIOR, pair) for pair in range((count + 1) // 2)]
    pilots = [generator(seed, Stream.PRIOR, member) for member in range(DRAWS_AT_ONCE)]
    solutions = posterior.solve(posterior.target[:, None]), posterior.draws(rngs), posterior.draws(pilots)
    mean, drawn, pilot = (values + field.trend @ coefficients for values, coefficients in solutions)
    del posterior, solutions  # the factorisation is large

    def smoothed(values: np.ndarray, thicknesses: float) -> np.ndarray:
        return terrain.smooth(field.on_map(values[:, 0]), thicknesses)[field.inside, None]

    # Each cell has a roughness of its own, which its radar knows.
    nugget, error = field.errors(hyperparameters)
    trust = np.where(field.sounded, nugget**2 / (nugget**2 + error**2), 0)[:, None]
    rough = np.column_stack([rng.standard_normal(len(mean)) for rng in rngs])
    departures = (1 - trust) * (drawn - mean) + nugget * np.sqrt(1 - trust) * rough
    variance = smoothed(np.mean((pilot - mean) ** 2, axis=1, keepdims=True), 0.5)

    # Radar is flown over some kinds of ice and not others, and cannot say how far the fit holds for the rest.
    broad = BROAD_SPREAD * np.tanh(radar_distance(field)[field.inside, None] / (BROAD_LENGTH * terrain.thickness))
    departures += broad * _smooth_noise(field, rngs)
    variance += broad**2

    # A bed's relief does not double where the ice over it does.
    scale = np.exp((ERROR_POWER - 1) * smoothed(mean, 0.5)).clip(*ERROR_FACTORS)
    departures, variance = scale * departures, scale**2 * variance

    # The flux goes as the thickness, so it is the mean that conserves mass, and the median lies under it.
    median = mean - np.log(_mean_factor(np.sqrt(variance)))
    seen = np.log(field.radar[field.inside, None] / terrain.thickness)
    median += trust * np.nan_to_num(seen - median)
    thickness = terrain.thickness * np.exp(median) * _factor(_mirrored(departures, count))

    # Grounded ice is no thicker than would float, but the height at which it would is itself uncertain.
    freeboard = terrain.surface[field.inside, None] - 1
    held = np.mean(thickness > freeboard / (1 - DENSITY_RATIO), axis=1) > 0.5
    error = np.minimum(FREEBOARD_ERROR, freeboard / 4) * _mirrored(_smooth_noise(field, rngs), count).clip(-3, 3)
    thickness = np.minimum(thickness, (freeboard + error) / (1 - DENSITY_RATIO))
    return Drawn(field.on_map(thickness), field.on_map(held) == 1)


def mass_residuals(terrain: Terrain, thickness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flux divergence less the mass balance (m/yr): of the mean draw, and as a root mean square over the draws.

    The surface's velocity stands for the whole column's, and a balance that was not given counts as zero.
    """
    velocity = terrain.smooth(terrain.velocity, FLOW_SMOOTHING)
    balance = np.nan_to_num(terrain.accumulation) - np.nan_to_num(terrain.dhdt)

    def residual(ice: np.ndarray) -> np.ndarray:
        flux = ice * velocity
        divergence = np.gradient(flux.real, terrain.cell, axis=1) + np.gradient(flux.imag, terrain.cell, axis=0)
        return np.where(terrain.ice, divergence - balance, np.nan)

    squares = sum(residual(draw) ** 2 for draw in thickness)
    return residual(thickness.mean(axis=0)).astype(np.float32), np.sqrt(squares / len(thickness)).astype(np.float32)


def cell_areas(grid: xr.Dataset | xr.DataArray, cell: float, crs: pyproj.CRS | None) -> np.ndarray:
    """The (y, x) areas on the ground, m², of cells that are `cell` metres wide on the map."""
    x, y = np.meshgrid(grid.x, grid.y)
    if crs is None:
        return np.full(x.shape, cell**2)
    scale = pyproj.Proj(crs).get_factors(*transform(x, y, crs, "EPSG:4326")).areal_scale
    return cell**2 / np.asarray(scale)
