"""Figures of a calibration's change: forecasts, their skill, the forcing, and projections."""

import textwrap
from collections.abc import Mapping
from itertools import cycle

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from icelib.plots.flowlines import end_label
from icelib.plots.style import (
    AXES,
    OTHER_COLOURS,
    Panels,
    band,
    colour_of,
    dot,
    finish,
    fitted,
    ink,
    kilometres,
    label_of,
    legend,
    legible,
    sheet,
    subtitle,
    thin,
)
from icelib.problem.observations import QUANTITIES
from icelib.scores import describe, rounded
from icelib.support.profiles import fill_gaps, linear_trend


def forecast(result: xr.Dataset, line: xr.Dataset, year: int | None = None, *, axes: Panels = None) -> Figure:
    """Forecasts of a withheld year, by default the first; below, each less what was observed.

    Parameters
    ----------
    result
        What `calibrate` returned.
    line
        The flowline that it was given, for its references and withheld years.
    year
        Any withheld year.
    axes
        To draw in, in place of a new figure: two rows, with a column for each observed quantity.
    """
    year = year or result.attrs["holdout"]
    dated = [name for name in QUANTITIES if "year" in line[name].dims]
    withheld = {name: line[name].sel(year=year).where(result.grounded.values).values for name in dated}
    withheld = {name: values for name, values in withheld.items() if np.isfinite(values).any()}
    names = list(withheld) or QUANTITIES  # one that was not observed would leave an empty panel
    figure, panels = sheet(2, len(names), f"Forecasts of {year}, which was withheld", result, axes=axes, sharex=True)
    for column, name in enumerate(names):
        top, bottom = panels[column :: len(names)]
        first = year == result.attrs["holdout"]
        draws = result[name] if first else result[f"forecast_{name}"].sel(forecast_year=year)
        observed = withheld.get(name, np.full(result.sizes["distance"], np.nan))
        bands = {"posterior": (draws, colour_of("npi"))}
        bands = {"prior": (result[f"prior_{name}"], colour_of("prior")), **bands} if first else bands
        widths = []
        for label, (values, colour) in bands.items():
            band(top, values, "npi", label=f"{label}: mean and 95 %", colour=colour)
            band(bottom, values - observed, "npi", label=f"{label}: mean and 95 %", colour=colour)
            low, _, high = describe(values)
            widths.append(f"{label} {rounded((high - low).mean().item())}")
        subtitle(top, f"Mean width of the interval\n{', '.join(widths)} {AXES[name].split()[-1][1:-1]}")
        top.plot(kilometres(result), observed, color=ink(), linewidth=thin(), label="observed")
        level, slope = linear_trend(result[f"observed_{name}"].values.astype(float), result.year.values)
        trend = level + slope * (year - result.year.values[0])
        bottom.plot(
            kilometres(result),
            trend - observed,
            color=colour_of("trend"),
            linewidth=thin(),
            label=label_of("trend"),
            zorder=3,
        )
        bottom.axhline(0, color=ink(), linewidth=thin())
        finish(top, name, result.attrs["grounding_line"], end_label(result))
        finish(bottom, AXES[name].replace(" (", " error ("), result.attrs["grounding_line"], end_label(result))
    legend(panels)
    return figure


def skill(
    scores: pd.DataFrame,
    source: xr.Dataset | None = None,
    title: str = "Forecasts of the withheld years",
    *,
    axes: Panels = None,
) -> Figure:
    """Error and coverage against lead time, beside the baselines, from `scores_by_lead`.

    Parameters
    ----------
    scores
        From `scores_by_lead`.
    source
        The result, so that the title can say if it is synthetic.
    title
        Of the figure.
    axes
        To draw in, in place of a new figure: two rows, with a column for each observed quantity.
    """
    names = [name for name in QUANTITIES if (scores.quantity == name).any()] or QUANTITIES
    figure, panels = sheet(2, len(names), title, source, axes=axes, sharex=True)
    forced = (scores.method == "npi_free_run").any()
    for column, name in enumerate(names):
        top, bottom = panels[column :: len(names)]
        own = scores[scores.quantity == name]
        regions = own.get("region", pd.Series("grounded", own.index))
        for method in ("persistence", "trend", "npi_free_run", "npi"):
            colour = colour_of("forced" if method == "npi" and forced else method)
            label = label_of("forced" if method == "npi" and forced else method)
            rows = own[(own.method == method) & (regions == "grounded")]
            for panel, metric in ((top, "rmse"), (bottom, "coverage95")):
                if len(some := rows[rows.metric == metric]):
                    panel.plot(
                        some.lead, some.value, "o-", color=colour, markersize=dot(0.7), label=label, clip_on=False
                    )
            # A baseline that lacks many rows is set beside the model on its own rows alone.
            sparse = own[(regions == f"grounded, with {method}") & (own.metric == "rmse")]
            if len(sparse):
                plain, model = (sparse[sparse.method == key] for key in (method, "npi"))
                top.plot(plain.lead, plain.value, "o:", color=colour, fillstyle="none")
                top.plot(model.lead, model.value, "x:", color=colour)
                top.plot([], [], ":", color=ink(), label="On a baseline's few rows: it (o), and the model (x)")
        top.set(ylabel=fitted(AXES[name].replace(" (", " RMSE (")), ylim=(0, None))
        bottom.axhline(0.95, color=ink(), linewidth=thin(), linestyle=":")
        bottom.set(xlabel="Years after the last observed", ylabel="Coverage", ylim=(0, 1.02), yticks=[0, 0.5, 0.95])
        bottom.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    legend(panels)
    return figure


def forcing(result: xr.Dataset, *, axes: Panels = None) -> Figure:
    """The trends in friction, in the supply of ice and in buttressing, in the last observed year.

    Parameters
    ----------
    result
        What `calibrate` returned.
    axes
        To draw in, in place of a new figure: three.
    """
    profiles = {"Friction trend (% a year)": 100 * result.friction_trend}
    if "supply_trend" in result:
        profiles["Supply trend (m/yr each year)"] = result.supply_trend
    widths = [2] * len(profiles) + [1]
    figure, (*along, held) = sheet(
        1, len(widths), "What drives the change", result, axes=axes, height=3.0, width_ratios=widths
    )
    for panel, (label, values) in zip(along, profiles.items(), strict=True):
        band(panel, values.where(result.grounded), "npi", label="mean and 95 %")
        panel.axhline(0, color=ink(), linewidth=thin())
        finish(panel, label, result.attrs["grounding_line"], end_label(result))
    held.hist(100 * result.buttressing_trend, 20, color=colour_of("npi"), alpha=0.6)
    held.set(xlabel="Buttressing trend\n(% a year)", ylabel="Draws")
    legend([*along, held])
    return figure


def _withheld_area(result: xr.Dataset, line: xr.Dataset) -> float:
    """The observed area (m²) in the first withheld year: the last known one, and the surface's change since."""
    known = result.observed_area_above_flotation.dropna("year")[-1]
    change = line.surface.sel(year=result.attrs["holdout"]).values - result.observed_surface.sel(year=known.year).values
    lengths = np.abs(np.gradient(result.distance.values))[result.grounded.values]
    return known.item() + fill_gaps(change[result.grounded.values], np.nan) @ lengths


def area(result: xr.Dataset, line: xr.Dataset | None = None, *, axes: Panels = None) -> Figure:
    """Area above flotation by year from a free run of each posterior draw, and its change since the first surface.

    Given the flowline, it also shows what was observed in the first withheld year.

    Parameters
    ----------
    result
        What `calibrate` returned.
    line
        The flowline that it was given, for its references and withheld years.
    axes
        To draw in, in place of a new figure: two.
    """
    figure, panels = sheet(1, 2, "Area above flotation", result, axes=axes, height=3.3)
    modelled, observed = result.area_above_flotation.dropna("member") / 1e6, result.observed_area_above_flotation / 1e6
    first = observed.dropna("year").year[0]
    for panel, as_change, label in zip(
        panels, (False, True), ("Area (km²)", f"Change since {first.item()} (km²)"), strict=True
    ):
        style = {"color": colour_of("npi"), "linewidth": thin()}
        model_start = modelled.sel(year=first) if as_change else 0
        observed_start = observed.sel(year=first) if as_change else 0
        panel.boxplot(
            (modelled - model_start).values,
            positions=result.year,
            whis=(2.5, 97.5),
            showfliers=False,
            manage_ticks=False,
            medianprops=style,
            boxprops=style,
            whiskerprops=style,
            capprops=style,
            label="posterior: quartiles and 95 %",
        )
        panel.plot(
            result.year,
            observed - observed_start,
            "o",
            color=ink(),
            markersize=dot(0.7),
            label="observed surface over the mean bed",
        )
        if line is not None and "holdout" in result.attrs and "year" in line.surface.dims:
            withheld = _withheld_area(result, line) / 1e6 - observed_start
            panel.plot(result.attrs["holdout"], withheld, "o", color=ink(), fillstyle="none", label="withheld year")
        panel.set(xlabel="Year", ylabel=fitted(label))
        panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    legend(panels)
    return figure


def projections(scenarios: Mapping[str, xr.Dataset], *, axes: Panels = None) -> Figure:
    """Medians and 95 % intervals from `project`, for named scenarios.

    Parameters
    ----------
    scenarios
        What `project` returned, by the name to show.
    axes
        To draw in, in place of a new figure: two, or three with a sea level.
    """
    first = next(iter(scenarios.values()))
    measures = {
        "area_above_flotation": (1e6, "Change of area above flotation (km²)"),
        "grounding_line": (1e3, "Grounding line (km)"),
        "sea_level": (1, "Sea-level contribution (mm)"),
    }
    measures = {name: measure for name, measure in measures.items() if name in first}
    title = "Projections"
    if first.attrs.get("snapshot"):
        title += " from one snapshot: the forcing is only its prior"
    figure, panels = sheet(1, len(measures), title, first, axes=axes, height=3.3)
    for panel, (name, (unit, label)) in zip(panels, measures.items(), strict=True):
        if name == "grounding_line" and first.attrs.get("unconstrained"):
            text = textwrap.fill(f"The grounding line is not constrained. {first.attrs['unconstrained']}", 36)
            panel.text(0.5, 0.5, text, ha="center", va="center", transform=panel.transAxes, parse_math=False)
            panel.axis("off")
            continue
        for (scenario, projection), colour in zip(scenarios.items(), cycle(map(legible, OTHER_COLOURS)), strict=False):
            values = projection[name]
            if name == "area_above_flotation":
                values = values - values.isel(year=0)
            low, middle, high = (
                values.quantile([0.025, 0.5, 0.975], "member").transpose("quantile", "year").values / unit
            )
            panel.fill_between(projection.year, low, high, color=colour, alpha=0.18, linewidth=0)
            panel.plot(projection.year, middle, color=colour, label=scenario)
        panel.set(xlabel="Year", ylabel=fitted(label))
        panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        if name == "grounding_line":
            low, high = panel.get_ylim()
            panel.set_ylim(low - 1, high + 1)  # a close view would make metres look meaningful
    legend(panels)
    return figure
