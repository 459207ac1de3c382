"""Figures of model runs and of what is observed of them."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from icelib.plots.style import (
    AXES,
    DISTANCE,
    Panels,
    band,
    colour_of,
    dot,
    finish,
    fitted,
    ink,
    is_dark,
    kilometres,
    legend,
    legible,
    observed_grounding_line,
    sheet,
    subtitle,
    thin,
)
from icelib.scores import end_of


def by_year(panel: Axes, series: xr.DataArray, *, bar: bool = True) -> None:
    """One line a year, lighter as time passes."""
    ends = (0.25, 1.0) if is_dark() else (0.0, 0.85)  # of viridis, whose other end is too like the background
    colours = ListedColormap(colormaps["viridis"](np.linspace(*ends, 128)))
    shades = ScalarMappable(Normalize(series.year.min().item(), series.year.max().item() + 1e-6), colours)
    for year in series.year.values:
        panel.plot(kilometres(series), series.sel(year=year), color=shades.to_rgba(year), linewidth=thin())
    if bar and len(series.year) > 1:
        panel.figure.colorbar(shades, ax=panel, label="Year", ticks=MaxNLocator(5, integer=True), pad=0.01)


def evolution(
    run: xr.Dataset,
    title: str = "Model glacier (synthetic)",
    *,
    window: tuple[float, float] | None = None,
    axes: Panels = None,
) -> Figure:
    """The shape and speed of one `simulate` run by year, optionally between two distances (m).

    Parameters
    ----------
    run
        What `simulate` returned, for one glacier.
    title
        Of the figure.
    window
        The first and last distance to show, m.
    axes
        To draw in, in place of a new figure: two.
    """
    line = end_of(run.grounded.isel(year=-1))
    run = run.sel(distance=slice(*window)) if window else run
    figure, (shape, speed) = sheet(2, 1, title, axes=axes, sharex=True)
    by_year(shape, run.surface)
    by_year(shape, run.surface - run.thickness, bar=False)
    shape.fill_between(kilometres(run), run.bed, run.bed.min() - 50, color="#c9b79c", label="bed")
    by_year(speed, run.velocity)
    finish(shape, "Elevation (m)", line)
    finish(speed, "speed", line)
    legend([shape, speed])
    return figure


def examples(
    cases: xr.Dataset,
    title: str = "Simulated glaciers and observations (synthetic)",
    picks: xr.DataArray | None = None,
    *,
    axes: Panels = None,
) -> Figure:
    """For two cases: the observed surface and speed through time, and the friction, bed and any picks behind them.

    Parameters
    ----------
    cases
        From `Problem.dataset`.
    title
        Of the figure.
    picks
        The bed by distance (m), with NaN between the picks.
    axes
        To draw in, in place of a new figure: 4 by 2.
    """
    figure, panels = sheet(4, 2, title, axes=axes, height=2.1, sharex=True)
    for column in range(2):
        case = cases.isel(member=column)
        own = panels[column::2]
        line = end_of(case.grounded.isel(year=-1))
        for panel, name in zip(own[:2], ("surface", "speed"), strict=True):
            colours = colormaps["viridis"].with_extremes(bad="0.85")
            both = cases[name].isel(member=slice(2))  # one scale, so that the two can be compared
            scale = PowerNorm(0.5 if name == "speed" else 1, max(both.min().item(), 0), both.max().item())
            image = panel.pcolormesh(kilometres(case), case.year, case[name], cmap=colours, norm=scale, rasterized=True)
            figure.colorbar(image, ax=panel, label=fitted(AXES[name]), pad=0.01)
            panel.set(ylabel=fitted("Year (grey: missing)"))
            panel.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        for panel, name in zip(own[2:], ("friction", "bed"), strict=True):
            panel.plot(
                kilometres(case),
                case[name].where((case.distance <= line) | (name == "bed")),
                color=ink(),
                linewidth=thin(),
            )
            finish(panel, name, line)
            panel.set_ylabel(AXES[name].replace(" (", "\n("))  # these panels are low
        if picks is not None:
            own[-1].plot(kilometres(picks), picks, "o", color=colour_of("npi"), markersize=dot(0.5), label="bed picks")
    legend(panels)
    return figure


def missing(case: xr.Dataset, title: str = "Observed in dark, missing in light", *, axes: Panels = None) -> Figure:
    """The pattern of missing surface and speed.

    Parameters
    ----------
    case
        One member of `Problem.dataset`.
    title
        Of the figure.
    axes
        To draw in, in place of a new figure: two.
    """
    figure, panels = sheet(1, 2, title, case, axes=axes, sharey=True)
    for panel, name in zip(panels, ("surface", "speed"), strict=True):
        panel.pcolormesh(
            kilometres(case), case.year, case[name].notnull(), cmap="Greys", vmin=-0.1, vmax=1.5, rasterized=True
        )
        subtitle(panel, name.capitalize())
        panel.set(xlabel=DISTANCE, ylabel="Year")
        panel.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure


def ensemble(
    draws: xr.Dataset,
    title: str,
    grounding_line: float | None = None,
    *,
    method: str = "prior",
    truth: xr.Dataset | None = None,
    axes: Panels = None,
) -> Figure:
    """The interval and one draw of the bed and the friction, with the truth if it is given.

    Parameters
    ----------
    draws
        `bed` (m) and `friction` by (member, distance).
    title
        Of the figure.
    grounding_line
        Where to mark it, m.
    method
        Its stored name, which sets the colour.
    truth
        The same two fields by distance.
    axes
        To draw in, in place of a new figure: two.
    """
    figure, panels = sheet(2, 1, title, draws, axes=axes, sharex=True)
    for panel, name in zip(panels, ("bed", "friction"), strict=True):
        band(panel, draws[name], method)
        panel.plot(
            kilometres(draws),
            draws[name][0],
            color=colour_of(method),
            linewidth=thin(),
            linestyle="--",
            label="one draw",
        )
        if truth is not None:
            panel.plot(kilometres(truth), truth[name], color=ink(), linewidth=thin(), label="truth")
        finish(panel, name, grounding_line)
    legend(panels)
    return figure


def curves(
    lines: Mapping[str, xr.DataArray],
    label: str,
    title: str,
    grounding_line: float | None = None,
    *,
    axes: Panels = None,
) -> Figure:
    """Named profiles on one pair of axes; `label` gives the quantity and its units.

    Parameters
    ----------
    lines
        Profiles by distance (m), under the names to show.
    label
        The quantity and its unit.
    title
        Of the figure.
    grounding_line
        Where to mark it, m.
    axes
        To draw in, in place of a new figure: one.
    """
    figure, (panel,) = sheet(1, 1, title, axes=axes, height=3.2)
    for (name, values), colour in zip(lines.items(), (ink(), "#56B4E9", "#E69F00", "#882255", "#44AA99"), strict=False):
        panel.plot(kilometres(values), values, label=name, color=legible(colour))
    finish(panel, label, grounding_line)
    legend([panel])
    return figure


def against_simulations(observed: xr.Dataset, simulated: xr.Dataset, title: str, *, axes: Panels = None) -> Figure:
    """Observed surface and speed in red, over three simulations in grey.

    Parameters
    ----------
    observed
        `surface` (m) and `speed` (m/yr) by (year, distance).
    simulated
        The same, by member too.
    title
        Of the figure.
    axes
        To draw in, in place of a new figure: 3 by 2.
    """
    figure, panels = sheet(3, 2, title, axes=axes, height=2.2, sharex=True)
    for index, panel in enumerate(panels):
        name = ("surface", "speed")[index % 2]
        for series, shades, label in (
            (simulated[name].isel(member=index // 2), "Greys", "one prior simulation, lighter with time"),
            (observed[name], "Reds", "observed, lighter with time"),
        ):
            panel.set_prop_cycle(color=colormaps[shades](np.linspace(0.65 if is_dark() else 0.9, 0.35, len(series))))
            panel.plot(kilometres(series), series.T, linewidth=thin())[0].set_label(label)
        finish(panel, name, observed_grounding_line(observed))
    legend(panels)
    return figure


def misfits(difference: xr.Dataset, discrepancy: xr.Dataset, title: str, *, axes: Panels = None) -> Figure:
    """Observed less simulated surface and speed for three simulations, with the fitted discrepancy.

    Parameters
    ----------
    difference
        `surface` (m) and `speed` (m/yr) by (member, year, distance).
    discrepancy
        The same, by distance alone.
    title
        Of the figure.
    axes
        To draw in, in place of a new figure: 3 by 2.
    """
    figure, panels = sheet(3, 2, title, axes=axes, height=2.2, sharex=True)
    line = observed_grounding_line(difference.isel(member=0))
    for index, panel in enumerate(panels):
        name = ("surface", "speed")[index % 2]
        by_year(panel, difference[name].isel(member=index // 2), bar=name == "speed")
        panel.plot(
            kilometres(discrepancy),
            discrepancy[name].where(discrepancy.distance <= line),
            color=ink(),
            label="discrepancy",
        )
        finish(panel, AXES[name].replace(" (", " misfit ("), line)
    legend(panels)
    return figure
