"""Figures of a flowline and its calibration."""

from collections.abc import Mapping

import xarray as xr
from matplotlib.ticker import MaxNLocator

from icelib.plots.simulations import by_year
from icelib.plots.style import AXES, METHODS, Sheet, band, finish, kilometres, last_grounded, legend, sheet


def picks_label(line: xr.Dataset) -> str:
    """What the bed picks are, which is not always radar."""
    if "bed_picks" in line.attrs:
        return f"picks: {line.attrs['bed_picks']}"
    return "bed picks"


def flowline(line: xr.Dataset, title: str = "Flowline data") -> Sheet:
    """The surface and bed picks, the change of the surface, and the speed."""
    figure, (shape, change, speed) = sheet(3, 1, title, line, sharex=True, height=2.2)
    surface = line.surface.dropna("year", how="all")
    shape.plot(kilometres(line), surface.isel(year=-1), color="black", linewidth=1, label="latest surface")
    shape.plot(kilometres(line), line.bed, "o", color="black", markersize=3, label=picks_label(line))
    by_year(change, surface - surface.isel(year=0, drop=True))
    by_year(speed, line.speed)
    for panel, label in ((shape, "Elevation (m)"), (change, "Surface change (m)"), (speed, "speed")):
        finish(panel, label, last_grounded(line))
    legend(figure)
    return figure


def posterior(result: xr.Dataset, line: xr.Dataset, title: str = "Posterior means and 95 % intervals") -> Sheet:
    """Bed, friction, thickness and flow-band width from `calibrate`."""
    figure, axes = sheet(2, 2, title, result, sharex=True, height=2.9)
    for panel, name in zip(axes, ("bed", "friction", "thickness", "width"), strict=True):
        shown = result.where(result.grounded) if name in ("friction", "width") else result
        if name in ("bed", "friction"):
            band(panel, shown[f"prior_{name}"], "prior")
        band(panel, shown[name], "npi")
        if f"{name}_reference" in line:
            reference = line[f"{name}_reference"].where(shown[name][0].notnull().values)
            panel.plot(kilometres(line), reference, color="black", linewidth=0.8, label="reference, not an input")
        finish(panel, name, result.attrs["grounding_line"])
    axes[0].plot(kilometres(result), result.bed_picks, "o", color="black", markersize=3, label=picks_label(line))
    if result.attrs["path"] == "balanced":
        axes[0].set_title("From the picks and the surface; the network leaves it alone", fontsize="medium")
    axes[1].set_yscale("log")
    legend(figure)
    return figure


def forecast(result: xr.Dataset, line: xr.Dataset) -> Sheet:
    """Prior and posterior forecasts of the withheld year; below, the posterior's less what was observed."""
    year = result.attrs["holdout"]
    figure, axes = sheet(2, 2, f"Forecasts of {year}, which was withheld", result, sharex=True)
    for column, name in enumerate(("surface", "speed")):
        top, bottom = axes[column::2]
        observed = line[name].sel(year=year).where(result.grounded.values).values
        band(top, result[f"prior_{name}"], "prior")
        band(top, result[name], "npi")
        top.plot(kilometres(result), observed, color="black", linewidth=0.7, label="observed")
        band(bottom, result[name] - observed, "npi")
        bottom.axhline(0, color="black", linewidth=0.7)
        finish(top, name, result.attrs["grounding_line"])
        finish(bottom, AXES[name].replace(" (", " less observed ("), result.attrs["grounding_line"])
    legend(figure)
    return figure


def area(result: xr.Dataset) -> Sheet:
    """Area above flotation by year from a free run of each posterior draw, and its change since the first surface."""
    figure, axes = sheet(1, 2, "Area above flotation", result, height=3.3)
    modelled, observed = result.area_above_flotation.dropna("member") / 1e6, result.observed_area_above_flotation / 1e6
    first = observed.dropna("year").year[0]
    for panel, offset, label in zip(axes, (0, 1), ("Area (km²)", f"Change since {first.item()} (km²)"), strict=True):
        style = {"color": METHODS["npi"][0]}
        panel.boxplot(
            (modelled - offset * modelled.sel(year=first)).values,
            positions=result.year,
            whis=(2.5, 97.5),
            showfliers=False,
            manage_ticks=False,
            medianprops=style,
            boxprops=style,
            label="posterior: quartiles and 95 %",
        )
        panel.plot(
            result.year,
            observed - offset * observed.sel(year=first),
            "o",
            color="black",
            markersize=4,
            label="observed surface over the mean bed",
        )
        panel.set(xlabel="Year", ylabel=label)
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    legend(figure)
    return figure


def projections(scenarios: Mapping[str, xr.Dataset]) -> Sheet:
    """Medians and 95 % intervals from `project`, for named scenarios."""
    figure, axes = sheet(1, 2, "Projections", next(iter(scenarios.values())), height=3.3)
    measures = (
        ("area_above_flotation", 1e6, "Area above flotation (km²)"),
        ("grounding_line", 1e3, "Grounding line (km)"),
    )
    for panel, (name, unit, label) in zip(axes, measures, strict=True):
        for (scenario, projection), style in zip(scenarios.items(), ("-", "--", ":", "-."), strict=False):
            low, middle, high = projection[f"{name}_interval"].transpose("quantile", "year").values / unit
            panel.fill_between(projection.year, low, high, color=METHODS["npi"][0], alpha=0.18, linewidth=0)
            panel.plot(projection.year, middle, style, color=METHODS["npi"][0], label=scenario)
        panel.set(xlabel="Year", ylabel=label)
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    low, high = axes[1].get_ylim()
    axes[1].set_ylim(low - 1, high + 1)  # a close view would make metres look meaningful
    axes[1].set_title("The assumed shelf holds it in place: the interval is too narrow", fontsize="medium")
    legend(figure)
    return figure
