"""Figures of a flowline's data, and of the bed and friction inferred from them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from icelib.plots.simulations import by_year
from icelib.plots.style import (
    Panels,
    band,
    colour_of,
    dot,
    finish,
    fitted,
    ink,
    kilometres,
    legend,
    observed_grounding_line,
    sheet,
    thin,
)
from icelib.support.units import DENSITY_RATIO
from icelib.support.variables import require_rows

SET_ASIDE: dict[str, Any] = {"color": "#CC0000", "marker": "x", "linestyle": "none", "clip_on": False}
ICE = "#56B4E944"  # faint, over any background


def picks_label(line: xr.Dataset) -> str:
    """What the bed picks are, if the table says."""
    return f"picks: {line.attrs['bed_picks']}" if "bed_picks" in line.attrs else "bed picks"


def _mark_set_aside(panel: Axes, data: xr.Dataset, name: str) -> None:
    """Crosses along the foot of the panel, since the values themselves are often far off its scale."""
    if f"set_aside_{name}" in data:
        taken = data[f"set_aside_{name}"].notnull()
        places = kilometres(data)[taken.any("year") if "year" in taken.dims else taken]
        if len(places):
            panel.plot(places, 0 * places + 0.03, transform=panel.get_xaxis_transform(), label="set aside", **SET_ASIDE)


def flowline(line: xr.Dataset, title: str = "Flowline data", *, axes: Panels = None) -> Figure:
    """The surface and bed picks, the change of the surface, and the speed: of a table, or as a result used them.

    Parameters
    ----------
    line
        A flowline, or what `infer` or `calibrate` returned.
    title
        Of the figure.
    axes
        To draw in, in place of a new figure: three, or two if there is one surface.
    """
    if "observed_surface" in line:
        line = line.assign(surface=line.observed_surface, speed=line.observed_speed, bed=line.bed_picks)
    surface, speeds = (
        line[name] if "year" in line[name].dims else line[name].expand_dims(year=[0]) for name in ("surface", "speed")
    )
    surface, speeds = surface.dropna("year", how="all"), speeds.dropna("year", how="all")
    changes = len(surface.year) > 1
    figure, panels = sheet(3 if changes else 2, 1, title, line, axes=axes, sharex=True, height=2.2)
    panels[0].plot(kilometres(line), surface.isel(year=-1), color=ink(), label="latest surface")
    panels[0].plot(kilometres(line), line.bed, "o", color=ink(), markersize=dot(0.5), label=picks_label(line))
    if changes:
        by_year(panels[1], surface - surface.isel(year=0, drop=True))
    by_year(panels[-1], speeds)
    for panel, name in ((panels[0], "bed"), (panels[-2], "surface"), (panels[-1], "speed")):
        _mark_set_aside(panel, line, name)
    end = line.attrs.get("grounding_line", observed_grounding_line(line.assign(surface=surface.max("year"))))
    labels = ["Elevation (m)", "Surface change (m)", "speed"] if changes else ["Elevation (m)", "speed"]
    for panel, label in zip(panels, labels, strict=True):
        finish(panel, label, end, end_label(line))
    legend(panels)
    return figure


def end_label(data: xr.Dataset) -> str:
    """What lies at the end of the grounded ice."""
    if "has_ice" in data and (data.has_ice == data.grounded).all():
        return "end of the ice, or of the line"
    return "grounding line"


def _bed(panel: Axes, result: xr.Dataset, line: xr.Dataset | None) -> None:
    band(panel, result.bed, "npi", label="inferred: mean and 95 %")
    if line is not None and "bed_reference" in line:
        # Radar is scattered points, which a line would not show.
        style = "-" if line.bed_reference.notnull().mean() > 0.9 else "."
        panel.plot(
            kilometres(line),
            line.bed_reference,
            style,
            color=ink(),
            linewidth=thin(),
            markersize=dot(0.4),
            label="reference, not an input",
        )
    label = picks_label(result if line is None else line)
    panel.plot(
        kilometres(result),
        result.bed_picks,
        "o",
        color=ink(),
        markerfacecolor="white",
        markeredgecolor="black",
        markersize=dot(0.8),
        label=label,
    )


def section(
    result: xr.Dataset, line: xr.Dataset | None = None, title: str | None = None, *, axes: Panels = None
) -> Figure:
    """The glacier from the side, its bed more closely, and its basal stress, from `infer` or `calibrate`.

    Parameters
    ----------
    result
        What `infer` or `calibrate` returned.
    line
        The flowline that it was given, for its references and withheld years.
    title
        Of the figure.
    axes
        To draw in, in place of a new figure: three.
    """
    require_rows(result, "section", "For another problem, draw each field with plots.band.")
    title = title or str(result.attrs.get("title", "Inferred bed and basal stress"))
    figure, (side, bed, stress) = sheet(3, 1, title, result, axes=axes, sharex=True, height=2.3)
    thickness = result.thickness.mean("member").where(result.has_ice)
    floating = np.maximum(result.bed + result.thickness, result.thickness * (1 - DENSITY_RATIO))
    top = floating.mean("member").where(result.has_ice)
    side.fill_between(
        kilometres(result), top - thickness, top, color=ICE, edgecolor="#0072B2", linewidth=thin(), label="ice"
    )
    band(side, result.bed, "npi", label="inferred: mean and 95 %")
    side.plot(
        kilometres(result),
        result.bed[0],
        color=colour_of("npi"),
        linewidth=thin(),
        linestyle="--",
        label="one draw",
    )
    _bed(bed, result, line)
    band(stress, 1e3 * result.basal_stress.where(result.grounded), "npi", label="inferred: mean and 95 %")
    if line is not None and "basal_stress_reference" in line:
        stress.plot(kilometres(line), 1e3 * line.basal_stress_reference, color=ink(), linewidth=thin())
    stress.set_ylim(bottom=0)
    for name in ("surface", "bed"):
        _mark_set_aside(side, result, name)
    _mark_set_aside(stress, result, "speed")
    for panel, label in ((side, "Elevation (m)"), (bed, "bed"), (stress, "Basal stress (kPa)")):
        finish(panel, label, result.attrs["grounding_line"], end_label(result))
    legend([side, bed, stress])
    return figure


def radar(result: xr.Dataset, line: xr.Dataset, title: str, *, axes: Panels = None) -> Figure:
    """The inferred bed on grounded ice against the radar that it was not shown, beside the picks interpolated.

    Parameters
    ----------
    result
        What `infer` or `calibrate` returned.
    line
        The flowline, with the radar as `bed_reference` (m).
    title
        Of the figure.
    axes
        To draw in, in place of a new figure: one.
    """
    inland = {"distance": result.grounded.values}
    result, line = result.isel(inland), line.isel(inland)
    figure, (panel,) = sheet(1, 1, title, result, axes=axes, height=3.6)
    panel.fill_between(kilometres(result), result.bed.mean("member"), result.observed_surface.mean("year"), color=ICE)
    picks = result.bed_picks.dropna("distance")
    panel.plot(kilometres(picks), picks, "--", color="0.45", label="picks interpolated")
    _bed(panel, result, line)
    finish(panel, "Elevation (m)")
    legend([panel])
    return figure


def world(lines: Sequence[xr.Dataset], *, axes: Panels = None) -> Figure:
    """Synthetic tables side by side: each one's surface, picks and true bed, over its speed.

    Parameters
    ----------
    lines
        From `datasets.world_flowlines`.
    axes
        To draw in, in place of a new figure: two rows, with a column for each line.
    """
    figure, panels = sheet(2, len(lines), "Glaciers from the network's world", lines[0], axes=axes, sharex="col")
    for column, line in enumerate(lines):
        side, speed = panels[column :: len(lines)]
        side.fill_between(kilometres(line), line.bed_reference, line.surface, color=ICE)
        side.plot(kilometres(line), line.surface, color="#0072B2", label="observed")
        side.plot(kilometres(line), line.bed_reference, color="#8c6d46", label="true bed")
        side.plot(kilometres(line), line.bed, "o", color=ink(), markersize=dot(0.5), label="picks")
        speed.plot(kilometres(line), line.speed, color="#0072B2")
        side.set_ylabel(fitted("Elevation (m)"))
        finish(speed, "speed")
    legend(panels)
    return figure


def posterior(
    result: xr.Dataset, line: xr.Dataset, title: str = "Posterior means and 95 % intervals", *, axes: Panels = None
) -> Figure:
    """Bed and friction from `calibrate` beside their priors, and the thickness and width if the width was inferred.

    Parameters
    ----------
    result
        What `calibrate` returned.
    line
        The flowline that it was given, for its references and withheld years.
    title
        Of the figure.
    axes
        To draw in, in place of a new figure: 2 by 2, or two if the width is fixed.
    """
    quantities = ("bed", "friction", "thickness", "width")[: 4 if "width" in result and result.width.std() > 0 else 2]
    figure, panels = sheet(len(quantities) // 2, 2, title, result, axes=axes, sharex=True, height=3.2)
    for panel, name in zip(panels, quantities, strict=True):
        names = [key for key in (f"prior_{name}", name) if key in result and key != "prior_thickness"]
        shown = result[names].where(result.grounded) if name in ("friction", "width") else result
        if f"prior_{name}" in names and not result[f"prior_{name}"].equals(result[name]):
            band(panel, shown[f"prior_{name}"], "prior")
        if name == "bed":
            _bed(panel, result, line)
        elif name in result:
            band(panel, shown[name], "npi", label="inferred: mean and 95 %")
        finish(panel, name, result.attrs["grounding_line"], end_label(result))
    panels[1].set_yscale("log")
    legend(panels)
    return figure
