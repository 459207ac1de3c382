"""Maps. They draw only what they are given, so cartopy downloads nothing."""

from typing import Any

import cartopy.crs as ccrs
import numpy as np
import shapely
import xarray as xr
from cartopy.mpl.geoaxes import GeoAxes
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from scipy import ndimage

from icelib.plots.flowlines import picks_label
from icelib.plots.style import (
    AXES,
    LARGE_FONT,
    Panels,
    dot,
    fitted,
    ink,
    legend,
    sheet,
    thin,
)
from icelib.scores import describe

RADAR_INK = 70.0  # points; a dot is this wide over the root of their number, so that dense radar hides no bed
SWATH = 3.0  # cells on each side of a flight of which its radar tells


def flowline_map(
    line: xr.Dataset,
    speed: xr.DataArray,
    grounding_line: shapely.Geometry | None = None,
    coast: shapely.Geometry | None = None,
    *,
    axes: Panels = None,
) -> Figure:
    """An Antarctic flowline and its picks over a (y, x) map of speed (m/yr), with a locator. All are in EPSG:3031.

    Parameters
    ----------
    line
        A flowline with `x` and `y` (m).
    speed
        A (y, x) grid, m/yr.
    grounding_line, coast
        From `read_outlines`.
    axes
        To draw in, in place of a new figure: two, best with cartopy's projection.
    """
    polar = ccrs.SouthPolarStereo(true_scale_latitude=-71)
    (left, right), (bottom, top) = ((speed[axis].min().item(), speed[axis].max().item()) for axis in "xy")
    height = 1.2 + 6.6 * min((top - bottom) / (right - left), 1)
    layout: dict[str, Any] = {"width_ratios": (5, 1), "subplot_kw": {"projection": polar}}
    figure, (panel, locator) = sheet(
        1, 2, str(line.attrs.get("title", "Flowline")), line, axes=axes, height=height, width=10, **layout
    )
    image = panel.pcolormesh(
        speed.x, speed.y, speed.transpose("y", "x"), norm=LogNorm(10, 5000), cmap="viridis", rasterized=True
    )
    figure.colorbar(image, ax=panel, label=AXES["speed"], shrink=0.8, pad=0.02)
    for outline, colour, label in ((coast, "#56B4E9", "coast"), (grounding_line, ink(), "grounding line")):
        for part in (
            [] if outline is None else shapely.get_parts(shapely.clip_by_rect(outline, left, bottom, right, top))
        ):
            panel.plot(*shapely.get_coordinates(part).T, color=colour, label=label)
    picked = line.bed.notnull().values
    panel.plot(line.x, line.y, color="#D55E00", linewidth=3 * thin(), label="flowline")
    panel.plot(
        line.x[picked],
        line.y[picked],
        "o",
        color="white",
        markeredgecolor="black",
        markersize=dot(0.7),
        label=picks_label(line),
    )
    panel.plot(line.x[0], line.y[0], "s", color=ink(), markersize=dot(1), label="start")
    panel.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    scale_bar(panel, (right - left) / 1e3, 1e3)

    if coast is not None:
        for part in shapely.get_parts(shapely.simplify(coast, 10e3)):
            locator.fill(*shapely.get_coordinates(part).T, color="0.8", linewidth=0)
    locator.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], color="#D55E00")
    locator.set(xlim=(-2.9e6, 2.9e6), ylim=(-2.9e6, 2.9e6), title="Antarctica", aspect="equal")
    if isinstance(panel, GeoAxes):
        sides = {"left": "x", "bottom": "y"}  # at Thwaites the meridians run across the page
        labels = {"draw_labels": sides, "x_inline": False, "y_inline": False, "rotate_labels": False}
        panel.gridlines(ylocs=np.arange(-89, -60, 0.5), linewidth=thin() / 2, color="0.6", **labels)
    if isinstance(locator, GeoAxes):
        locator.gridlines(ylocs=np.array([-80, -70]), linewidth=thin() / 2)
    legend([panel, locator])
    return figure


def scale_bar(panel: Axes, width: float, unit: float) -> None:
    """Draw a bar of a round length, about a fifth of the map.

    Parameters
    ----------
    panel
        Matplotlib axes.
    width
        Of the map, km.
    unit
        How many of the axes' units make a kilometre.
    """
    power = 10 ** np.floor(np.log10(width / 5))
    length = max(step for step in (1, 2, 5) if step * power <= width / 5) * power
    bar = AnchoredSizeBar(
        panel.transData,
        length * unit,
        f"{length:g} km",
        "lower left",
        pad=0.3,
        color=ink(),
        size_vertical=width * unit / 200,
    )
    bar.patch.set(facecolor=rcParams["axes.facecolor"], alpha=0.7, linewidth=0)
    panel.add_artist(bar)


def field_map(panel: Axes, values: xr.DataArray, label: str, ice: xr.DataArray | None = None, **colours: Any) -> None:
    """Draw one field of a map, with a colour bar, a scale and the ice's outline.

    Parameters
    ----------
    panel
        Matplotlib axes, which are labelled in km.
    values
        By (y, x), with those in m.
    label
        Of the colour bar.
    ice
        True inside the outline. By default it is where there are values.
    **colours
        For `pcolormesh`.
    """
    x, y = values.x.values / 1e3, values.y.values / 1e3
    image = panel.pcolormesh(x, y, values, rasterized=True, **colours)
    panel.figure.colorbar(image, ax=panel, label=fitted(label), shrink=0.7)
    inside = (values.notnull() if ice is None else ice).values.astype(float)
    if 0 < inside.mean() < 1:
        panel.contour(x, y, inside, [0.5], colors=[ink()], linewidths=thin() / 2)
    scale_bar(panel, np.ptp(x), 1.0)
    panel.set(aspect="equal", xlabel="x (km)", ylabel="y (km)")
    panel.locator_params(nbins=2 if rcParams["font.size"] > LARGE_FONT else 4)


def _cells(panel: Axes, values: xr.DataArray, style: str, **options: Any) -> None:
    rows, columns = np.nonzero(values.notnull().values)
    panel.plot(values.x[columns] / 1e3, values.y[rows] / 1e3, style, **options)


def _radar(panel: Axes, result: xr.Dataset) -> None:
    size = np.clip(RADAR_INK / np.sqrt(max(result.bed_picks.count().item(), 1)), dot(0.3), dot(0.7))
    _cells(panel, result.bed_picks, "wo", markersize=size, markeredgecolor="k", markeredgewidth=size / 8, label="radar")


def bed_map(result: xr.Dataset, title: str = "The bed and its uncertainty", *, axes: Panels = None) -> Figure:
    """The mean bed of `map_bed` with its radar, and half the width of its 95 % interval.

    Parameters
    ----------
    result
        What `map_bed` returned.
    title
        Of the figure.
    axes
        To draw in, in place of a new figure: two.
    """
    figure, (bed, uncertainty) = sheet(1, 2, title, result, axes=axes, height=5)
    low, mean, high = describe(result.bed)
    field_map(bed, mean, AXES["bed"], cmap="viridis")
    _radar(bed, result)
    _cells(bed, result.suspect_bed, "rx", markersize=dot(0.7), label="outliers")
    half = (high - low) / 2
    field_map(uncertainty, half, "Half the 95 % interval (m)", cmap="magma_r", vmin=0, vmax=half.quantile(0.99).item())
    if "at_flotation" in result and result.at_flotation.any():
        _cells(
            uncertainty,
            result.surface.where(result.at_flotation),
            ".",
            color="#0072B2",
            markersize=dot(0.3),
            label="held near flotation",
        )
    legend([bed, uncertainty])
    return figure


def mass_residual(result: xr.Dataset, *, axes: Panels = None) -> Figure:
    """How far the mean of a map, and a typical draw, are from conserving mass.

    Parameters
    ----------
    result
        What `map_bed` returned.
    axes
        To draw in, in place of a new figure: two.
    """
    figure, (mean, draws) = sheet(1, 2, "Flux divergence less the mass balance", result, axes=axes, height=5)
    limit = np.nanquantile([*result.draws_mass_residual.values.ravel(), 0.1], 0.98)
    field_map(mean, result.mass_residual, "Of the mean (m/yr)", result.grounded, cmap="RdBu_r", vmin=-limit, vmax=limit)
    label = "Root mean square over the draws (m/yr)"
    field_map(draws, result.draws_mass_residual, label, result.grounded, cmap="magma_r", vmin=0, vmax=limit)
    return figure


def bed_draws(result: xr.Dataset, *, axes: Panels = None) -> Figure:
    """Three draws of a map, less the mean of all.

    Parameters
    ----------
    result
        What `map_bed` returned.
    axes
        To draw in, in place of a new figure: three.
    """
    departures = result.bed[:6:2] - result.bed.mean("member")  # those between mirror them
    figure, panels = sheet(1, len(departures), "Draws of the bed", result, axes=axes, height=3.6)
    limit = abs(departures).quantile(0.98).item() + 1
    for panel, values in zip(panels, departures, strict=True):
        field_map(panel, values, "Less the mean (m)", cmap="RdBu_r", vmin=-limit, vmax=limit)
    return figure


def next_flight(result: xr.Dataset, *, axes: Panels = None) -> Figure:
    """The spread of a map's draws once they are smoothed over a swath, and the straight flight that crosses most.

    Parameters
    ----------
    result
        What `map_bed` returned.
    axes
        To draw in, in place of a new figure: one.
    """
    mean = result.bed.mean("member").values
    ice = result.grounded.values
    broad = np.mean([ndimage.gaussian_filter(np.nan_to_num(draw - mean), SWATH) ** 2 for draw in result.bed.values], 0)
    places = (result.x + 1j * result.y).transpose("y", "x").values[ice] / 1e3
    flights = []
    for turn in np.exp(1j * np.radians(np.arange(0, 180, 10))):
        across = (places / turn).imag
        lane = ((across - across.min()) / (SWATH * result.attrs["spacing"] / 1e3)).astype(int)
        totals = np.bincount(lane, broad[ice])
        along = (places / turn).real[lane == totals.argmax()]
        offset = across[lane == totals.argmax()].mean()
        flights.append((totals.max(), (np.array([along.min(), along.max()]) + 1j * offset) * turn))
    _, ends = max(flights, key=lambda flight: flight[0])
    figure, (panel,) = sheet(1, 1, "Where a new flight would tell most", result, axes=axes, height=5)
    field_map(
        panel,
        result.surface.copy(data=np.where(ice, np.sqrt(broad), np.nan)),
        "Broad standard deviation (m)",
        cmap="magma_r",
    )
    _radar(panel, result)
    panel.plot(ends.real, ends.imag, color="#0072B2", linewidth=3 * thin(), label="the best straight flight")
    legend([panel])
    return figure
