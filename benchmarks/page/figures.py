"""Figures of the results page, from the benchmarks' tables."""

import numpy as np
import pandas as pd

from icelib.plots.style import (
    COLOURS,
    OTHER_COLOURS,
    Sheet,
    colour_of,
    dot,
    ink,
    label_of,
    legend,
    sheet,
    thin,
)

OURS = COLOURS["npi"]
BED_MARKERS = {"kriging": "s", "flux_interpolation": "^", "npi": "o"}


def real_beds(table: pd.DataFrame) -> Sheet:
    """Each table's error over that of its picks interpolated, at each spacing of the picks."""
    table = table[table.group.isin(["radar", "BedMachine"]) & table.picks.isin(["all", "a third"])]
    is_tuned = "flux_tuned" in table  # the baseline at its best, which earlier runs lack
    table = table.assign(flux_interpolation=table.flux_tuned) if is_tuned else table
    lines = table.drop_duplicates("line").sort_values(["group", "line"], ascending=[False, True])
    figure, axes = sheet(1, 2, "The bed between the picks on real glaciers", height=4.6, sharey=True, sharex=True)
    for panel, (spacing, rows) in zip(axes, table.groupby("picks", sort=False), strict=False):
        rows = rows.set_index("line").reindex(lines.line)
        for method, marker in BED_MARKERS.items():
            colour = colour_of(method)
            label = label_of(method)
            label = "Flux, tuned" if is_tuned and method == "flux_interpolation" else label
            panel.semilogx(rows[method] / rows.bed_interpolation, range(len(rows)), marker, color=colour, label=label)
        panel.axvline(1, color=ink(), linewidth=thin())
        panel.axhline((lines.group == "radar").sum() - 0.5, color="0.7", linewidth=thin())
        panel.set(title=f"{str(spacing).capitalize()} of the picks", xlabel="RMSE over that of the picks interpolated")
        panel.set_xticks([0.25, 0.5, 1, 2], ["0.25", "0.5", "1", "2"])
        panel.minorticks_off()
    names = [f"{row.line.replace('_', ' ')} ({row.group})" for row in lines.itertuples()]
    axes[0].set_yticks(range(len(lines)), names, parse_math=False)
    axes[0].invert_yaxis()
    legend(figure.axes)
    return figure


def rank_histograms(table: pd.DataFrame) -> Sheet:
    """Histograms of the truth's rank among the draws, for each quantity and span."""
    figure, axes = sheet(1, table.quantity.nunique(), "Ranks on unseen glaciers (synthetic)", sharey=True)
    for panel, (quantity, rows) in zip(axes, table.groupby("quantity", sort=False), strict=True):
        for (span, bins), colour in zip(rows.groupby("span", sort=False), (OURS, OTHER_COLOURS[0]), strict=True):
            label = "at each node" if span == "node" else f"means over {span}"
            counts = bins["count"].to_numpy().reshape(-1, 2).sum(axis=1)
            panel.stairs(counts / counts.mean(), np.linspace(0, 1, len(counts) + 1), color=colour, label=label)
        panel.axhline(1, color=ink(), linewidth=thin(), label="ideal")
        panel.set(title=str(quantity).replace("_", " ").capitalize(), xlabel="Rank of the truth among the draws")
    axes[0].set_ylabel("Relative frequency")
    legend(figure.axes)
    return figure


def twin_projections(table: pd.DataFrame) -> Sheet:
    """Each twin's projected loss and grounding line, with their 95 % intervals, beside the truth."""
    figure, (loss, line) = sheet(1, 2, "Projections over 30 years (synthetic)", height=3.2)
    table, places = table.sort_values("true_loss"), np.arange(len(table))
    for panel, name, zero in ((loss, "loss", 0), (line, "line", table.true_line)):
        panel.vlines(places, table[f"low_{name}"] - zero, table[f"high_{name}"] - zero, color=OURS, alpha=0.4, lw=4)
        panel.plot(places, table[name] - zero, "o", color=OURS, markersize=dot(0.7), label="median and 95 %")
        panel.plot(places, table[f"true_{name}"] - zero, "_", color=ink(), markersize=dot(1.7), label="truth")
        panel.set(xlabel="Twins, in order of their true loss", xticks=[])
    loss.plot(places, table.trend_loss, "x", color="#0072B2", markersize=dot(0.7), label="the observed trend, extended")
    loss.set_ylabel("Loss of area above flotation (km²)")
    line.set_ylabel("Grounding line, less the true one (km)")
    legend(figure.axes)
    return figure
