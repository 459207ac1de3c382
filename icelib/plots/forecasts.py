"""Figures of a calibration's change: forecasts, their skill, the forcing, and projections."""

import textwrap
from collections.abc import Mapping
from itertools import cycle

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.ticker import MaxNLocator

from icelib.plots.flowlines import end_label
from icelib.plots.style import AXES, METHOD_STYLES, OTHER_COLOURS, Sheet, band, finish, kilometres, legend, sheet
from icelib.problem.observations import QUANTITIES
from icelib.scores import describe, rounded
from icelib.support.profiles import fill_gaps, linear_trend

SKILL_WIDTH = 11.0  # inches, which its legend needs even with one column


def forecast(result: xr.Dataset, line: xr.Dataset, year: int | None = None) -> Sheet:
    """Forecasts of a withheld year, by default the first; below, each less what was observed.

    Parameters
    ----------
    result
        What `calibrate` returned.
    line
        The flowline that it was given, for its references and withheld years.
    year
        Any withheld year.
    """
    year = year or result.attrs["holdout"]
    dated = [name for name in QUANTITIES if "year" in line[name].dims]
    withheld = {name: line[name].sel(year=year).where(result.grounded.values).values for name in dated}
    withheld = {name: values for name, values in withheld.items() if np.isfinite(values).any()}
    names = list(withheld) or QUANTITIES  # one that was not observed would leave an empty panel
    figure, axes = sheet(2, len(names), f"Forecasts of {year}, which was withheld", result, sharex=True)
    for column, name in enumerate(names):
        top, bottom = axes[column :: len(names)]
        first = year == result.attrs["holdout"]
        draws = result[name] if first else result[f"forecast_{name}"].sel(forecast_year=year)
        observed = withheld.get(name, np.full(result.sizes["distance"], np.nan))
        bands = {"posterior": (draws, METHOD_STYLES["npi"][0])}
        bands = {"prior": (result[f"prior_{name}"], METHOD_STYLES["prior"][0]), **bands} if first else bands
        widths = []
        for label, (values, colour) in bands.items():
            band(top, values, "npi", label=f"{label}: mean and 95 %", colour=colour)
            band(bottom, values - observed, "npi", label=f"{label}: mean and 95 %", colour=colour)
            low, _, high = describe(values)
            widths.append(f"{label} {rounded((high - low).mean().item())}")
        top.set_title(f"Mean width of the interval: {', '.join(widths)} {AXES[name].split()[-1][1:-1]}", fontsize=10)
        top.plot(kilometres(result), observed, color="black", linewidth=0.7, label="observed")
        level, slope = linear_trend(result[f"observed_{name}"].values.astype(float), result.year.values)
        trend = level + slope * (year - result.year.values[0])
        bottom.plot(
            kilometres(result),
            trend - observed,
            color=METHOD_STYLES["trend"][0],
            linewidth=0.8,
            label=METHOD_STYLES["trend"][1],
            zorder=3,
        )
        bottom.axhline(0, color="black", linewidth=0.7)
        finish(top, name, result.attrs["grounding_line"], end_label(result))
        finish(bottom, AXES[name].replace(" (", " less observed ("), result.attrs["grounding_line"], end_label(result))
    legend(figure)
    return figure


def skill(
    scores: pd.DataFrame, source: xr.Dataset | None = None, title: str = "Forecasts of the withheld years"
) -> Sheet:
    """Error and coverage against lead time, beside the baselines, from `scores_by_lead`.

    Parameters
    ----------
    scores
        From `scores_by_lead`.
    source
        The result, so that the title can say if it is synthetic.
    title
        Of the figure.
    """
    names = [name for name in QUANTITIES if (scores.quantity == name).any()] or QUANTITIES
    figure, axes = sheet(2, len(names), title, source, sharex=True)
    figure.set_figwidth(SKILL_WIDTH)
    forced = (scores.method == "npi_free_run").any()
    for column, name in enumerate(names):
        top, bottom = axes[column :: len(names)]
        own = scores[scores.quantity == name]
        regions = own.get("region", pd.Series("grounded", own.index))
        for method in ("persistence", "trend", "npi_free_run", "npi"):
            colour, label = METHOD_STYLES["forced" if method == "npi" and forced else method]
            rows = own[(own.method == method) & (regions == "grounded")]
            for panel, metric in ((top, "rmse"), (bottom, "coverage95")):
                if len(some := rows[rows.metric == metric]):
                    panel.plot(some.lead, some.value, "o-", color=colour, markersize=4, label=label, clip_on=False)
            # A baseline that lacks many rows is set beside the model on its own rows alone.
            sparse = own[(regions == f"grounded, with {method}") & (own.metric == "rmse")]
            if len(sparse):
                plain, model = (sparse[sparse.method == key] for key in (method, "npi"))
                top.plot(
                    plain.lead, plain.value, "o:", color=colour, fillstyle="none", label=f"{label}, on its few rows"
                )
                top.plot(
                    model.lead, model.value, "x:", color=colour, label=f"The model, on the rows of the {label.lower()}"
                )
        top.set(ylabel=AXES[name].replace(" (", " RMSE ("), ylim=(0, None))
        bottom.axhline(0.95, color="black", linewidth=0.7, linestyle=":", label="the 95 % that is claimed")
        bottom.set(xlabel="Years after the last observed", ylabel="Coverage", ylim=(0, 1.02))
        bottom.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    legend(figure)
    return figure


def forcing(result: xr.Dataset) -> Sheet:
    """The trends in friction, in the supply of ice and in buttressing, in the last observed year.

    Parameters
    ----------
    result
        What `calibrate` returned.
    """
    profiles = {"Friction trend (% a year)": 100 * result.friction_trend}
    if "supply_trend" in result:
        profiles["Supply trend (m/yr each year)"] = result.supply_trend
    widths = [2] * len(profiles) + [1]
    figure, (*along, held) = sheet(1, len(widths), "What drives the change", result, height=3.0, width_ratios=widths)
    for panel, (label, values) in zip(along, profiles.items(), strict=True):
        band(panel, values.where(result.grounded), "npi", label="mean and 95 %")
        panel.axhline(0, color="black", linewidth=0.7)
        finish(panel, label, result.attrs["grounding_line"], end_label(result))
    held.hist(100 * result.buttressing_trend, 20, color=METHOD_STYLES["npi"][0], alpha=0.6)
    held.set(xlabel="Buttressing trend\n(% a year)", ylabel="Draws")
    legend(figure)
    return figure


def _withheld_area(result: xr.Dataset, line: xr.Dataset) -> float:
    """The observed area (m²) in the first withheld year: the last known one, and the surface's change since."""
    known = result.observed_area_above_flotation.dropna("year")[-1]
    change = line.surface.sel(year=result.attrs["holdout"]).values - result.observed_surface.sel(year=known.year).values
    lengths = np.abs(np.gradient(result.distance.values))[result.grounded.values]
    return known.item() + fill_gaps(change[result.grounded.values], np.nan) @ lengths


def area(result: xr.Dataset, line: xr.Dataset | None = None) -> Sheet:
    """Area above flotation by year from a free run of each posterior draw, and its change since the first surface.

    Given the flowline, it also shows what was observed in the first withheld year.

    Parameters
    ----------
    result
        What `calibrate` returned.
    line
        The flowline that it was given, for its references and withheld years.
    """
    figure, axes = sheet(1, 2, "Area above flotation", result, height=3.3)
    modelled, observed = result.area_above_flotation.dropna("member") / 1e6, result.observed_area_above_flotation / 1e6
    first = observed.dropna("year").year[0]
    for panel, as_change, label in zip(
        axes, (False, True), ("Area (km²)", f"Change since {first.item()} (km²)"), strict=True
    ):
        style = {"color": METHOD_STYLES["npi"][0]}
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
            label="posterior: quartiles and 95 %",
        )
        panel.plot(
            result.year,
            observed - observed_start,
            "o",
            color="black",
            markersize=4,
            label="observed surface over the mean bed",
        )
        if line is not None and "holdout" in result.attrs and "year" in line.surface.dims:
            withheld = _withheld_area(result, line) / 1e6 - observed_start
            panel.plot(result.attrs["holdout"], withheld, "o", color="black", fillstyle="none", label="withheld year")
        panel.set(xlabel="Year", ylabel=label)
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    legend(figure)
    return figure


def projections(scenarios: Mapping[str, xr.Dataset]) -> Sheet:
    """Medians and 95 % intervals from `project`, for named scenarios.

    Parameters
    ----------
    scenarios
        What `project` returned, by the name to show.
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
    figure, axes = sheet(1, len(measures), title, first, height=3.3)
    for panel, (name, (unit, label)) in zip(axes, measures.items(), strict=True):
        if name == "grounding_line" and first.attrs.get("unconstrained"):
            text = textwrap.fill(f"The grounding line is not constrained. {first.attrs['unconstrained']}", 36)
            panel.text(0.5, 0.5, text, ha="center", va="center", transform=panel.transAxes, parse_math=False)
            panel.axis("off")
            continue
        for (scenario, projection), colour in zip(scenarios.items(), cycle(OTHER_COLOURS), strict=False):
            values = projection[name]
            if name == "area_above_flotation":
                values = values - values.isel(year=0)
            low, middle, high = (
                values.quantile([0.025, 0.5, 0.975], "member").transpose("quantile", "year").values / unit
            )
            panel.fill_between(projection.year, low, high, color=colour, alpha=0.18, linewidth=0)
            panel.plot(projection.year, middle, color=colour, label=scenario)
        panel.set(xlabel="Year", ylabel=label)
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if name == "grounding_line":
            low, high = panel.get_ylim()
            panel.set_ylim(low - 1, high + 1)  # a close view would make metres look meaningful
    legend(figure)
    return figure
