"""Figures that compare methods with a known truth, or with the data."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from icelib.plots.style import (
    AXES,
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
    save,
    sheet,
    subtitle,
    thin,
)
from icelib.scores import end_of
from icelib.support.checks import counted

SHOWN_AFLOAT = {"bed": 100e3, "friction": 10e3}  # m beyond the grounding line; the data say nothing of the rest

Epochs = Sequence[Mapping[str, float]]


def _present(methods: Sequence[str], data: xr.Dataset) -> list[str]:
    return [method for method in methods if method in data.estimator]


def _truth(panel: Axes, case: xr.Dataset, values: xr.DataArray, label: str) -> None:
    panel.plot(kilometres(case), values, color=ink(), linewidth=thin(), label="truth")
    finish(panel, label, end_of(case.true_grounded))


def estimates(comparison: xr.Dataset, quantity: str, methods: Sequence[str], *, axes: Panels = None) -> Figure:
    """Means and 95 % intervals against the truth, for the first two cases of a run's comparison.nc.

    Parameters
    ----------
    comparison
        The comparison.nc of `run_osse`.
    quantity
        An unknown field, such as ``"bed"``.
    methods
        Their stored names, such as ``"npi"``.
    axes
        To draw in, in place of a new figure: one for each case.
    """
    count = min(2, comparison.sizes["case"])
    figure, panels = sheet(
        count, 1, f"Estimated {quantity.replace('_', ' ')}", comparison, axes=axes, sharex=True, height=2.8
    )
    for panel, number in zip(panels, range(count), strict=True):
        case = comparison.isel(case=number)
        if quantity in SHOWN_AFLOAT:
            case = case.sel(distance=slice(None, end_of(case.true_grounded) + SHOWN_AFLOAT[quantity]))
        for method in _present(methods, comparison):
            band(panel, case[quantity].sel(estimator=method), method)
        if quantity == "bed":
            panel.plot(kilometres(case), case.bed_picks, "o", color=ink(), markersize=dot(0.5), label="picks")
        _truth(panel, case, case[f"true_{quantity}"], quantity)
    legend(panels)
    return figure


def thickness(
    comparison: xr.Dataset, methods: Sequence[str] = ("aug_enkf_paper_start", "aug_enkf", "npi"), *, axes: Panels = None
) -> Figure:
    """Filtered thickness and its error in the first and last years of the first case, with two standard deviations.

    Parameters
    ----------
    comparison
        The comparison.nc of `run_osse`.
    methods
        Their stored names, such as ``"npi"``.
    axes
        To draw in, in place of a new figure: 2 by 2.
    """
    case = comparison.isel(case=0)
    figure, panels = sheet(2, 2, "Filtered thickness", comparison, axes=axes, sharex=True)
    for index, panel in enumerate(panels):
        state = case.isel(year=-(index % 2))
        error = index >= 2
        baseline = state.true_history if error else 0
        for method in _present(methods, comparison):
            filtered = state.sel(estimator=method)
            limits = filtered.filtered_mean + filtered.filtered_spread * xr.DataArray([-2, 0, 2], dims="statistic")
            band(panel, limits - baseline, method)
        _truth(panel, case, state.true_history - baseline, "Thickness error (m)" if error else "thickness")
        subtitle(panel, "" if error else f"Year {state.year.item()}")
    legend(panels)
    return figure


def collapse(
    errors: Mapping[str, np.ndarray], spreads: Mapping[str, np.ndarray], title: str, *, axes: Panels = None
) -> Figure:
    """The error and the spread of each method's friction, by year.

    Parameters
    ----------
    errors, spreads
        For each method, the friction's root mean square error and its standard deviation by year, MPa (yr/m)^(1/3).
    title
        Of the figure.
    axes
        To draw in, in place of a new figure: one.
    """
    figure, (panel,) = sheet(1, 1, title, axes=axes, height=3.6)
    for method in errors:
        colour = colour_of(method)
        name = label_of(method)
        panel.semilogy(errors[method], color=colour, label=f"{name}: error")
        panel.semilogy(spreads[method], color=colour, linestyle="--", label=f"{name}: standard deviation")
    panel.set(xlabel="Year", ylabel=fitted(AXES["friction"]))
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend([panel])
    return figure


def learning_curve(history: Sequence[Mapping[str, float]], *, axes: Panels = None) -> Figure:
    """Training and validation loss by epoch.

    Parameters
    ----------
    history
        A network's `history`.
    axes
        To draw in, in place of a new figure: one.
    """
    figure, (panel,) = sheet(1, 1, "Learning curve on synthetic simulations", axes=axes)
    for name, style in (("training", "o--"), ("validation", "o-")):
        panel.plot(
            np.arange(len(history)) + 1,
            [row[name] for row in history],
            style,
            color=colour_of("npi"),
            label=name,
        )
    panel.set(xlabel="Epoch", ylabel="Loss (nats)")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend([panel])
    return figure


def calibration(
    diagnostics: xr.Dataset,
    methods: Sequence[str] = ("npi", "aug_enkf", "aug_enkf_local", "smoother", "gauss_newton"),
    *,
    axes: Panels = None,
) -> Figure:
    """Rank histograms, and coverage against nominal level, on grounded ice, from a run's diagnostics.nc.

    Parameters
    ----------
    diagnostics
        The diagnostics.nc of `run_osse`.
    methods
        Their stored names, such as ``"npi"``.
    axes
        To draw in, in place of a new figure: two rows, with a column for each unknown.
    """
    quantities = diagnostics.quantity.values.tolist()
    figure, panels = sheet(2, len(quantities), "Are the intervals honest?", diagnostics, axes=axes)
    for column, quantity in enumerate(quantities):
        top, bottom = panels[column :: len(quantities)]
        for method in _present(methods, diagnostics):
            colour = colour_of(method)
            name = label_of(method)
            selected = diagnostics.sel(estimator=method, quantity=quantity)
            top.stairs(
                selected.ranks / selected.ranks.mean(),
                np.linspace(0, 1, len(selected.ranks) + 1),
                color=colour,
                baseline=None,
            )
            curve = selected.coverage.where(selected.level < 1, drop=True)  # the whole line holds any truth
            label = f"{name}, {counted(int(selected.cases), 'case')}" if "cases" in selected else name
            bottom.plot(curve.level, curve, ".-", color=colour, label=label)
        top.axhline(1, color=ink(), linewidth=thin())
        subtitle(top, quantity.capitalize())
        top.set(xlabel="Rank of the truth among the draws", ylabel="Relative frequency")
        top.set_ylim(0, max(2, top.get_ylim()[1]))  # a close view would make chance look like bias
        bottom.plot([0, 1], [0, 1], color=ink(), linewidth=thin(), label="ideal")
        bottom.set(xlabel="Nominal level", ylabel="Coverage")
    legend(panels)
    return figure


def error_and_spread(
    diagnostics: xr.Dataset,
    methods: Sequence[str] = ("prior", "npi", "aug_enkf", "aug_enkf_local", "gauss_newton"),
    *,
    axes: Panels = None,
) -> Figure:
    """Error and spread along the line, from a run's diagnostics.nc.

    Parameters
    ----------
    diagnostics
        The diagnostics.nc of `run_osse`.
    methods
        Their stored names, such as ``"npi"``.
    axes
        To draw in, in place of a new figure: one for each unknown.
    """
    figure, panels = sheet(
        len(diagnostics.quantity),
        1,
        "Error (solid) and standard deviation (dashed) over test cases",
        diagnostics,
        axes=axes,
        sharex=True,
        height=2.8,
    )
    for panel, quantity in zip(panels, diagnostics.quantity.values.tolist(), strict=True):
        for method in _present(methods, diagnostics):
            colour = colour_of(method)
            name = label_of(method)
            selected = diagnostics.sel(estimator=method, quantity=quantity)
            panel.semilogy(kilometres(selected), selected.error, color=colour, label=name)
            panel.semilogy(kilometres(selected), selected.spread, color=colour, linestyle="--")
        finish(panel, quantity, diagnostics.attrs["grounding_line"])
    legend(panels)
    return figure


def table(frame: pd.DataFrame, title: str, *, axes: Panels = None) -> Figure:
    """A small table of text as a figure.

    Parameters
    ----------
    frame
        Its cells are shown as they are.
    title
        Of the figure.
    axes
        To draw in, in place of a new figure: one.
    """
    figure, (panel,) = sheet(
        1, 1, title, axes=axes, height=0.4 * (len(frame) + 1), width=max(9, 1.45 * frame.shape[1]), growth=1
    )
    panel.axis("off")
    cells = panel.table(
        frame.astype(str).values.tolist(), colLabels=list(frame.columns), loc="center", edges="horizontal"
    )
    cells.auto_set_font_size(False)
    cells.set_fontsize(rcParams["font.size"])
    cells.auto_set_column_width(range(frame.shape[1]))
    for cell in cells.get_celld().values():
        cell.set(height=1 / (len(frame) + 1), edgecolor=ink())
        cell.get_text().set_parse_math(False)
    return figure


def predictions(
    draws: xr.Dataset, title: str = "The data among the draws' predictions", *, axes: Panels = None
) -> Figure:
    """Each quantity's data and 95 % predictive intervals in its best observed year; and the same less their mean.

    Parameters
    ----------
    draws
        What `estimate` returned, with its checks on.
    title
        Of the figure.
    axes
        To draw in, in place of a new figure: two rows, with a column for each observed quantity.
    """
    if "predicted_surface" not in draws.coords:
        raise ValueError("Only the draws of estimate hold predictions, and only if its checks were on.")
    names = [name for name in ("surface", "speed") if draws[f"fitted_{name}"].count()]
    figure, panels = sheet(2, len(names), title, draws, axes=axes, sharex=True)
    for column, name in enumerate(names):
        seen = draws[f"fitted_{name}"].reset_coords(drop=True)
        counts = seen.count("distance").values
        year = len(counts) - 1 - np.argmax(counts[::-1])  # the latest of the best observed
        seen, predicted = seen.isel(year=year), draws[f"predicted_{name}"].reset_coords(drop=True).isel(year=year)
        is_outside = (seen < predicted.sel(statistic="low")) | (seen > predicted.sel(statistic="high"))
        whole, close = panels[column :: len(names)]
        for panel, zero in ((whole, 0), (close, predicted.sel(statistic="mean", drop=True))):
            band(panel, predicted - zero, draws.attrs["method"], label="predicted: mean and 95 %")
            panel.plot(
                kilometres(seen), (seen - zero).where(~is_outside), ".", color=ink(), markersize=dot(0.3), label="data"
            )
            panel.plot(
                kilometres(seen),
                (seen - zero).where(is_outside),
                "x",
                color="#0072B2",
                markersize=dot(0.7),
                label="data outside",
            )
        subtitle(whole, f"Year {seen.year.item()}" if len(counts) > 1 else "")
        finish(whole, name)
        finish(close, f"Less the mean ({'m' if name == 'surface' else 'm/yr'})")
    legend(panels)
    return figure


def osse_figures(cases: xr.Dataset, diagnostics: xr.Dataset, history: Epochs, folder: Path) -> None:
    present = cases.estimator.values.tolist()
    crowded = {"prior", "aug_enkf_paper_start", "smoother"} if len(present) > 4 else set()
    methods = [method for method in reversed(present) if method not in crowded]
    for quantity in diagnostics.quantity.values.tolist():
        save(estimates(cases, quantity, methods), folder / f"{quantity}.png")
    filters = [method for method in present if cases.filtered_mean.sel(estimator=method).notnull().any()]
    if filters:
        save(thickness(cases, filters), folder / "thickness.png")
    save(calibration(diagnostics, present[1:] or present), folder / "calibration.png")
    save(error_and_spread(diagnostics, sorted({"prior", *methods})), folder / "error_and_spread.png")
    if history:
        save(learning_curve(history), folder / "learning_curve.png")
