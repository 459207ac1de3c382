"""A map's grid, and the surface, the velocity and the radar on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from icelib.io.layers import mosaic
from icelib.io.layers.collection import LayerSet
from icelib.io.layers.layer import Layer
from icelib.io.layers.radar import no_radar_near, read_radar
from icelib.support.units import HIGHEST_SEA, HIGHEST_SHELF, STEEPEST_SHELF

THINNEST_PICK_SHARE = 0.03  # share of the usual thickness; thinner picks would rule a logarithm
NO_SURFACE, NO_RADAR = "with a void in the surface", "in patches with no radar"
NO_VELOCITY = "in holes in the velocity, which are taken for rock unless an outline is given"
ABOVE_SURFACE, TOO_THIN = "with a bed above the surface", "too thin to count"
GAP_CELLS = 2  # a gap in the velocity up to twice as wide is ice
FALSE_MATCH = (20.0, 0.25)  # m/yr, plus this share of the speed, by which a cell may differ from the ice in its lane
LANE = np.arange(2, 6)  # cells up the flow and down it, with which it is compared

CELL_SHARE = 0.75  # of the usual thickness; the surface shows nothing much finer
USUAL_CELLS = 20_000  # on grounded ice by default, so that most of the radar fits the field
MOST_CELLS = 300_000  # on grounded ice, which take about 4 GB
LARGEST_BOX = 8 * MOST_CELLS  # cells, with those that hold no ice
PREVIEW = 300  # cells on a side of the first look, which finds the ice
FEWEST_SOUNDED = 20  # cells with radar; fewer cannot fit the hyperparameters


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
    known = np.where(moving, velocity, 0)
    rows, columns = np.nonzero(moving)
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


def _shared_bounds(inputs: LayerSet) -> mosaic.Bounds:
    boxes = [
        np.array([mosaic.bounds_of(layer.grid, inputs.crs) for layer in inputs.of(role)]) for role in ("vx", "surface")
    ]
    left, bottom = np.max([box[:, :2].min(axis=0) for box in boxes], axis=0)
    right, top = np.min([box[:, 2:].max(axis=0) for box in boxes], axis=0)
    if left >= right or bottom >= top:
        raise ValueError("The velocity and the surface do not overlap; check their projections.")
    return left, bottom, right, top


def _refuse_unmappable(terrain: Terrain, least: int) -> None:
    """Name the first thing that is lacking, since a lack of ice or of cells would also look like one of radar."""
    sounded = int(np.isfinite(terrain.radar).sum())
    left_out = terrain.picks_left_out
    cells = int(terrain.ice.sum()) + terrain.ice_left_out[NO_RADAR]
    if np.isnan(terrain.surface).all():
        raise ValueError("The surface has no value on the map; check its file and its projection.")
    if np.isnan(terrain.velocity).all():
        raise ValueError("The velocity has no value on the map; check its files and their projection.")
    if not cells and not terrain.is_outlined and not (np.abs(terrain.velocity) > 0).any():
        raise ValueError(
            "The velocity is zero everywhere, so no ice moves; give an outline, with outline= or --outline."
        )
    if not cells:
        raise ValueError(
            "No cell holds grounded ice above the sea. Check the outline, the mask and the surface's unit; with no "
            "mask, low and flat ice is taken for a shelf."
        )
    if sounded < least and left_out[ABOVE_SURFACE] > sounded:
        raise ValueError(
            "The radar's bed lies above the surface; check its sign and datum, or name the column thickness."
        )
    if sounded < least:
        raise ValueError(
            f"There is too little radar: {sounded} cells of grounded ice have a pick under the surface, and a map "
            f"needs {FEWEST_SOUNDED}. Add picks, give a finer spacing than {terrain.cell:g} m, "
            "or use infer along a line."
        )


def _first_box(inputs: LayerSet, bounds: mosaic.Bounds | None) -> mosaic.Bounds:
    shared = _shared_bounds(inputs)
    if bounds and (
        bounds[0] >= shared[2] or bounds[2] <= shared[0] or bounds[1] >= shared[3] or bounds[3] <= shared[1]
    ):
        raise ValueError(
            f"The bounds lie outside the data, which span {', '.join(f'{edge:.0f}' for edge in shared)}; give them in "
            "metres, in the velocity's projection."
        )
    return bounds or shared


def read_terrain(
    inputs: LayerSet, bounds: mosaic.Bounds | None, spacing: float | None, screen: bool
) -> tuple[Terrain, pd.DataFrame]:
    """The terrain, and the soundings. A first look finds the ice, and so the box and the cell that suit it."""
    box = _first_box(inputs, bounds)
    radar = read_radar(inputs, box)
    if radar.empty and inputs.picks:
        raise ValueError(f"There is too little radar. {no_radar_near(inputs, 'the ice')}")
    if len(radar) < FEWEST_SOUNDED:
        raise ValueError(
            f"There is too little radar: {len(radar)} picks, where a map needs {FEWEST_SOUNDED} cells of it."
        )
    finest = min(mosaic.cell_of(layer.grid, inputs.crs) for layer in inputs.of("vx"))
    if bounds is None:  # a continent's mosaic is mapped only around the radar
        reach = max(np.ptp(radar.x), np.ptp(radar.y), 100 * finest)
        near = (radar.x.min() - reach, radar.y.min() - reach, radar.x.max() + reach, radar.y.max() + reach)
        box = _cut(box, near, finest)
    with inputs.unrecorded():
        look = terrain_on(inputs, radar, box, max(finest, max(box[2] - box[0], box[3] - box[1]) / PREVIEW), screen)
    _refuse_unmappable(look, 1)
    inputs.question_unit(float(np.nanmax(np.abs(look.velocity), initial=0)))
    area = look.ice.sum() * look.cell**2
    x, y = look.grid.x[look.ice.any(axis=0)], look.grid.y[look.ice.any(axis=1)]
    margin = 3 * look.cell  # holds the rock and the shelf beside the ice
    box = bounds or _cut(box, (x.min() - margin, y.min() - margin, x.max() + margin, y.max() + margin), finest)
    box_area = (box[2] - box[0]) * (box[3] - box[1])
    if spacing is None:
        affordable = max(np.sqrt(area / USUAL_CELLS), np.sqrt(box_area / LARGEST_BOX))
        spacing = finest * max(round(CELL_SHARE * look.thickness / finest), np.ceil(affordable / finest))
    if area / spacing**2 > MOST_CELLS or box_area / spacing**2 > LARGEST_BOX:
        raise ValueError(
            f"A spacing of {spacing:g} m gives too many cells: {area / spacing**2:,.0f} on the ice, where "
            f"{MOST_CELLS:,} fit, and {box_area / spacing**2:,.0f} in all. "
            "Give a larger spacing= or --spacing, or smaller --bounds."
        )
    if area / spacing**2 < FEWEST_SOUNDED:
        raise ValueError(
            f"A spacing of {spacing:g} m leaves under {FEWEST_SOUNDED} cells on {area / 1e6:.3g} km² of ice; give a "
            "smaller spacing= or --spacing, in metres."
        )
    terrain = terrain_on(inputs, radar, box, spacing, screen)
    # The box was cut to the ice that is mapped, and may have lost these.
    for reason, cells in look.ice_left_out.items():
        terrain.ice_left_out[reason] = max(terrain.ice_left_out[reason], round(cells * (look.cell / spacing) ** 2))
    _refuse_unmappable(terrain, FEWEST_SOUNDED)
    return terrain, radar


def _cut(box: mosaic.Bounds, wanted: tuple[float, ...], cell: float) -> mosaic.Bounds:
    """The part of a box that is wanted, along the edges of its own cells."""
    corner = np.tile(box[:2], 2)
    edges = corner + cell * np.round((np.array(wanted, float) - corner) / cell)
    left, bottom, right, top = edges.clip(corner, np.tile(box[2:], 2))
    return left, bottom, right, top
