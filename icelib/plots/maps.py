"""Maps. They draw only what they are given, so cartopy downloads nothing."""

import cartopy.crs as ccrs
import numpy as np
import shapely
import xarray as xr
from matplotlib.colors import LogNorm

from icelib.plots.flowlines import picks_label
from icelib.plots.style import AXES, Sheet, legend, titled


def flowline_map(
    line: xr.Dataset,
    speed: xr.DataArray,
    grounding_line: shapely.Geometry | None = None,
    coast: shapely.Geometry | None = None,
) -> Sheet:
    """An Antarctic flowline and its picks over a (y, x) map of speed (m/yr), with a locator. All are in EPSG:3031."""
    polar = ccrs.SouthPolarStereo(true_scale_latitude=-71)
    (left, right), (bottom, top) = ((speed[axis].min().item(), speed[axis].max().item()) for axis in "xy")
    figure = Sheet(figsize=(10, 1.8 + 6.6 * min((top - bottom) / (right - left), 1)), layout="constrained")
    figure.suptitle(titled(str(line.attrs.get("title", "Flowline")), line), parse_math=False)
    grid = figure.add_gridspec(1, 2, width_ratios=(5, 1))
    panel, locator = (figure.add_subplot(cell, projection=polar) for cell in (grid[0], grid[1]))
    image = panel.pcolormesh(
        speed.x, speed.y, speed.transpose("y", "x"), norm=LogNorm(10, 5000), cmap="viridis", rasterized=True
    )
    figure.colorbar(image, ax=panel, label=AXES["speed"], shrink=0.8, pad=0.02)
    if grounding_line is not None:
        parts = shapely.get_parts(shapely.clip_by_rect(grounding_line, left, bottom, right, top))
        for part in parts:
            panel.plot(*shapely.get_coordinates(part).T, color="black", linewidth=1, label="grounding line")
    picked = line.bed.notnull().values
    panel.plot(line.x, line.y, color="#D55E00", linewidth=2, label="flowline")
    panel.plot(
        line.x[picked],
        line.y[picked],
        "o",
        color="white",
        markeredgecolor="black",
        markersize=4,
        label=picks_label(line),
    )
    panel.plot(line.x[0], line.y[0], "s", color="black", markersize=6, label="start")
    panel.set(xlim=(left, right), ylim=(bottom, top))
    panel.gridlines(
        draw_labels=["left", "bottom"], linewidth=0.4, color="0.6", x_inline=False, y_inline=False, rotate_labels=False
    )

    if coast is not None:
        for part in shapely.get_parts(shapely.simplify(coast, 10e3)):
            locator.fill(*shapely.get_coordinates(part).T, color="0.8", linewidth=0)
    locator.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], color="#D55E00", linewidth=1.5)
    locator.set(xlim=(-2.9e6, 2.9e6), ylim=(-2.9e6, 2.9e6), title="Antarctica")
    locator.gridlines(ylocs=np.array([-80, -70]), linewidth=0.3)
    legend(figure)
    return figure
