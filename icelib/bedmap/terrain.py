"""What is known of a region before its bed is: the maps and the radar, in the cells of one grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from icelib.io.layers import mosaic
from icelib.io.layers.collection import LayerSet
from icelib.io.layers.layer import Layer
from icelib.support.constants import HIGHEST_SEA, HIGHEST_SHELF, STEEPEST_SHELF

THINNEST_PICK_SHARE = 0.03  # share of the usual thickness; thinner picks would rule a logarithm
NO_SURFACE, NO_RADAR = "with a void in the surface", "in patches with no radar"
NO_VELOCITY = "in holes in the velocity, which are taken for rock unless an outline is given"
ABOVE_SURFACE, TOO_THIN = "with a bed above the surface", "too thin to count"
GAP_CELLS = 2  # a gap in the velocity up to twice as wide is ice
FALSE_MATCH = (20.0, 0.25)  # m/yr, plus this share of the speed, by which a cell may differ from the ice in its lane
LANE = np.arange(2, 6)  # cells up the flow and down it, with which it is compared


@dataclass(frozen=True, eq=False)
class Terrain:
    """Arrays by (y, x), both ascending. Heights are ice-equivalent and above the geoid, m."""

    grid: xr.DataArray
    surface: np.ndarray
    velocity: np.ndarray  # complex, m/yr, with gaps
    accumulation: np.ndarray  # m/yr; it and the next are NaN where unknown
    dhdt: np.ndarray
    ice: np.ndarray  # grounded, and to be mapped
    afloat: np.ndarray
    rock: np.ndarray
    radar: np.ndarray  # each cell's median thickness, or NaN
    error: np.ndarray  # of that, as stated
    ice_left_out: dict[str, int]  # cells, by the reason
    picks_left_out: dict[str, int]  # cells with radar, likewise
    is_outlined: bool  # whether an outline or a mask says where the ice is

    @cached_property
    def cell(self) -> float:
        return float(self.grid.x[1] - self.grid.x[0])

    @cached_property
    def thickness(self) -> float:
        """The usual one, m."""
        return float(np.nanmean(self.radar))

    def smooth(self, values: np.ndarray, thicknesses: float, known: np.ndarray | bool = True) -> np.ndarray:
        """A Gaussian mean over the ice, which also fills small gaps."""
        known = known & self.ice & np.isfinite(values)
        cells = thicknesses * self.thickness / self.cell
        sums, weights = (ndimage.gaussian_filter(part, cells) for part in (np.where(known, values, 0), known * 1.0))
        return sums * np.where(weights > 1e-6, 1 / weights.clip(1e-6), np.nan)


def _masks(
    surface: np.ndarray, velocity: np.ndarray, outline: np.ndarray, grounded: np.ndarray, cell: float
) -> tuple[np.ndarray, ...]:
    """Grounded ice, floating ice, rock and voids. With no mask, ice is what moves, and a shelf is low and flat."""
    land = surface > HIGHEST_SEA
    if np.isfinite(outline).any():
        ice = outline >= 0.5
    elif np.isfinite(grounded).any():
        ice = np.isfinite(grounded)
    else:
        moving = np.abs(velocity) > 0
        ice = moving | (ndimage.binary_closing(moving, iterations=GAP_CELLS) & ndimage.binary_fill_holes(moving))
    slope = np.hypot(*np.gradient(surface, cell))
    flat = ndimage.median_filter((surface < HIGHEST_SHELF) & (slope < 2 * STEEPEST_SHELF), 5)
    afloat = grounded < 0.5 if np.isfinite(grounded).any() else flat
    rock = land & ~ice & ~afloat & (np.isfinite(outline) | np.isnan(grounded).all())
    # Beyond the surface's edge, only an outline vouches for the ice.
    voids = ice & ~afloat & np.isnan(surface) & (np.isfinite(outline) | ndimage.binary_fill_holes(np.isfinite(surface)))
    return ice & land & ~afloat, ice & afloat, rock, voids


def _without_false_matches(velocity: np.ndarray, ice: np.ndarray) -> np.ndarray:
    """Feature tracking fails in patches, which are unlike the ice both before and after them in their own lane."""
    moving = ice & (np.abs(velocity) > 0)
    known, (rows, columns) = np.where(moving, velocity, 0), np.nonzero(moving)
    heading = np.exp(1j * np.angle(ndimage.gaussian_filter(known, LANE[0])[moving]))

    def usual(steps: np.ndarray) -> np.ndarray:
        lane = ndimage.map_coordinates(known, [rows + steps.imag, columns + steps.real], order=0)
        return np.where(lane.all(axis=0), np.median(lane.real, axis=0) + 1j * np.median(lane.imag, axis=0), np.nan)

    before, after = usual(-LANE[:, None] * heading), usual(LANE[:, None] * heading)
    gap = np.minimum(np.abs(known[moving] - before), np.abs(known[moving] - after))
    allowed = FALSE_MATCH[0] + FALSE_MATCH[1] * np.minimum(np.abs(before), np.abs(after))
    odd = np.zeros_like(moving)
    odd[moving] = gap > allowed + np.abs(after - before) / 2  # a cell midway between the two is usual
    return np.where(odd, np.nan, velocity)


def _radar_in_cells(
    radar: pd.DataFrame, bounds: mosaic.Bounds, cell: float, surface: np.ndarray, ice: np.ndarray
) -> tuple[np.ndarray, np.ndarray, dict[str, int]]:
    """Each cell's median thickness and stated error (m), and how many cells with radar were left out, by the reason."""
    rows = np.floor((radar.y - bounds[1]) / cell).astype(int)
    columns = np.floor((radar.x - bounds[0]) / cell).astype(int)
    medians = radar.groupby([rows, columns]).median()
    on_grid = medians.reindex(pd.MultiIndex.from_product([range(size) for size in ice.shape]))
    bed, thickness, error = (on_grid[name].to_numpy().reshape(ice.shape) for name in ("bed", "thickness", "error"))
    sounded = np.isfinite(bed) | np.isfinite(thickness)
    thickness = np.where(np.isfinite(bed), surface - bed, thickness)

    usable = sounded & ice & (thickness > 0)
    least = THINNEST_PICK_SHARE * thickness[usable].mean() if usable.any() else 0.0
    kept, above = usable & (thickness >= least), sounded & ice & (thickness < -least)
    left_out = {
        "beyond the map": len(medians) - int(sounded.sum()),
        "off the grounded ice": int(np.sum(sounded & ~ice)),
        ABOVE_SURFACE: int(above.sum()),
        TOO_THIN: int(np.sum(sounded & ice & ~kept & ~above)),
    }
    return np.where(kept, thickness, np.nan), error, left_out


def terrain_on(inputs: LayerSet, radar: pd.DataFrame, bounds: mosaic.Bounds, cell: float, screen: bool) -> Terrain:
    """The layers and the radar in cells of this size (m)."""
    left, bottom, right, top = bounds
    x, y = (np.arange(low + cell / 2, max(high, low + 3 * cell), cell) for low, high in ((left, right), (bottom, top)))
    grid = mosaic.blank(x, y, inputs.crs)

    def mapped(layers: list[Layer]) -> np.ndarray:
        return mosaic.on_map(layers, grid, inputs.crs, screen).values

    def mask(role: str) -> np.ndarray:
        polygons = inputs.inside(role, *np.meshgrid(x, y))
        return mapped(inputs.of(role)) if polygons is None else polygons * 1.0

    surfaces = [grid.copy(data=mapped([layer]) - inputs.surface_shift(layer, mapped)) for layer in inputs.of("surface")]
    surface = xr.concat(surfaces, "layer").mean("layer").values
    velocity = mosaic.velocity_on_map(inputs.pairs, grid, inputs.crs, screen)
    outline, grounded = mask("outline"), mask("grounded")
    ice, afloat, rock, voids = _masks(surface, velocity, outline, grounded, cell)
    velocity = _without_false_matches(velocity, ice) if screen else velocity

    thickness, error, picks_left_out = _radar_in_cells(radar, bounds, cell, surface, ice)
    patches, _ = ndimage.label(ice)
    reached = np.isin(patches, patches[np.isfinite(thickness)])  # nothing sets the depth of a patch with no radar
    is_outlined = bool(np.isfinite(outline).any() or np.isfinite(grounded).any())
    holes = rock & ndimage.binary_fill_holes((ice & reached) | afloat) & (not is_outlined)
    return Terrain(
        grid=grid,
        surface=surface,
        velocity=velocity,
        accumulation=mapped(inputs.of("accumulation")),
        dhdt=mapped(inputs.of("dhdt")),
        ice=ice & reached,
        afloat=afloat,
        rock=rock,
        radar=thickness,
        error=error,
        ice_left_out={
            NO_SURFACE: int(voids.sum()),
            NO_RADAR: int(np.sum(ice & ~reached)),
            NO_VELOCITY: int(holes.sum()),
        },
        picks_left_out=picks_left_out,
        is_outlined=is_outlined,
    )
