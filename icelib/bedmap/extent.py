"""Choose a map's box and its cells, and say what is lacking if no map can be made."""

import numpy as np
import pandas as pd

from icelib.bedmap.terrain import ABOVE_SURFACE, NO_RADAR, Terrain, terrain_on
from icelib.io.layers import mosaic
from icelib.io.layers.collection import LayerSet
from icelib.io.layers.radar import no_radar_near, read_radar

CELL_SHARE = 0.75  # of the usual thickness; the surface shows nothing much finer
USUAL_CELLS = 20_000  # on grounded ice by default, so that most of the radar fits the field
MOST_CELLS = 300_000  # on grounded ice, which take about 4 GB
LARGEST_BOX = 8 * MOST_CELLS  # cells, with those that hold no ice
PREVIEW = 300  # cells on a side of the first look, which finds the ice
FEWEST_SOUNDED = 20  # cells with radar; fewer cannot fit the hyperparameters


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
    sounded, left_out = int(np.isfinite(terrain.radar).sum()), terrain.picks_left_out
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
