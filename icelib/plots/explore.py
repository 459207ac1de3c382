"""Interactive HoloViews plots. Panels share the distance axis, so they zoom together."""

import json
from collections.abc import Callable
from typing import Any

import holoviews as hv
import numpy as np
import panel as pn
import xarray as xr
from bokeh.models import DataRange1d

from icelib.plots.style import AXES, COLOURS, DISTANCE, kilometres, titled
from icelib.scores import describe, end_of
from icelib.support.variables import VARIABLES, axis_label

PLOT_WIDTH = 620  # pixels
REMINDER = "<small>The title names what is drawn. If it does not follow the sliders, run the notebook again.</small>"
ON_WHITE = {"background": "white", "color": "black"}  # like the plots, in either theme

DISTANCE_AXIS = hv.Dimension("distance", label=DISTANCE)
PLAIN_LABELS = AXES | {"friction": "Friction (MPa (yr/m)^⅓)", "elevation": "Elevation (m)"}
SLIDER_LABELS = {"member": "Draw", "stiffness": "Stiffness (MPa yr^⅓)", "melt": "Melt (m/yr)"}
FEWEST_STEPS = 20  # of a slider


def _control(dimension: hv.Dimension) -> Any:
    options = {"name": dimension.label, "width": PLOT_WIDTH // 2, "stylesheets": [":host, select { color: black; }"]}
    if not dimension.values:
        low, high = dimension.range
        return pn.widgets.FloatSlider(
            start=low,
            end=high,
            step=dimension.step,
            value=dimension.default,
            format="0[.][0000]",
            tooltips=False,
            **options,
        )
    values = np.asarray(dimension.values)
    if values.dtype.kind in "iu" and len(steps := np.unique(np.diff(values))) == 1 and steps[0] > 0:
        return pn.widgets.IntSlider(
            start=int(values[0]), end=int(values[-1]), step=int(steps[0]), tooltips=False, **options
        )
    return pn.widgets.Select(options=[str(value) for value in dimension.values], **options)


def _resend_title(plot: Any, _: Any) -> None:
    """Bokeh sends only what has changed in the kernel, but a reloaded page has the first title."""
    if title := plot.state.title:
        title.trigger("text", "", title.text)


def _fit_height(plot: Any, _: Any) -> None:
    """This kind of range follows the data until the reader zooms, and then keeps that zoom."""
    if not isinstance(plot.state.y_range, DataRange1d):
        plot.state.y_range = DataRange1d()


MAP_PANEL = {"frame_width": PLOT_WIDTH - 170, "hooks": [_resend_title]}  # the rest is for the axis and the colour bar
PROFILE_PANEL = {"width": PLOT_WIDTH, "hooks": [_resend_title, _fit_height]}


class Steered(hv.DynamicMap):
    """A `DynamicMap` that shows itself with sliders that stay true when their page is reloaded.

    A reloaded page shows the sliders as they started, while the kernel remembers where they were left. So the kernel's
    memory is never used: each move sends the values of all the sliders, as the reader sees them.
    """

    def with_controls(self) -> pn.Column:
        controls = {f"control{index}": _control(dimension) for index, dimension in enumerate(self.kdims)}
        first = [control.value for control in controls.values()]
        message = pn.widgets.TextInput(value=json.dumps(first), visible=False)
        # The time comes last, and makes each message a new one.
        send = f"message.value = JSON.stringify([{''.join(f'{name}.value, ' for name in controls)}Date.now()])"
        for control in controls.values():
            control.jscallback(args={"message": message, **controls}, value=send)

        def draw(text: str) -> Any:
            chosen = {}
            for dimension, value in zip(self.kdims, json.loads(text), strict=False):
                named = {str(option): option for option in dimension.values}
                chosen[dimension.name] = named.get(str(value), value)
            return self.callback.callable(**chosen)

        plot = hv.DynamicMap(draw, streams={"text": message.param.value})
        reminder = [pn.pane.HTML(REMINDER)] if controls else []
        return pn.Column(*controls.values(), message, *reminder, pn.pane.HoloViews(plot), styles=ON_WHITE)

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> Any:
        return self.with_controls()._repr_mimebundle_(include, exclude)


def steered(draw: Callable[..., Any], dimensions: list[hv.Dimension]) -> Steered:
    """A plot of `draw(**values)`, with a control for each dimension."""
    # In every call, since running a cell again discards the scripts that it held. Inline, so that they work offline.
    hv.extension("bokeh", logo=False, inline=True)
    return Steered(draw, kdims=dimensions)


def _axis(quantity: str) -> hv.Dimension:
    label = PLAIN_LABELS.get(quantity) or (axis_label(quantity) if quantity in VARIABLES else quantity)
    return hv.Dimension(quantity, label=label)


def _slider_label(name: str) -> str:
    return SLIDER_LABELS.get(name, name.replace("_", " ").capitalize())


def _curve(values: xr.DataArray, quantity: str, colour: str = "black", label: str = "") -> hv.Curve:
    curve = hv.Curve((kilometres(values), values.values), DISTANCE_AXIS, _axis(quantity), label=label)
    return curve.opts(color=colour, tools=["hover"])


def _profile_panel(layers: list[Any], data: xr.Dataset, title: str, height: int = 230) -> hv.Overlay:
    if "grounded" in data:
        line = hv.VLines([end_of(data.grounded > 0) / 1e3], DISTANCE_AXIS)
        layers = [*layers, line.opts(color="black", line_dash="dotted", line_width=1)]
    return hv.Overlay(layers).opts(title=title, height=height, **PROFILE_PANEL)


def _step(low: float, first: float, high: float) -> float:
    """A round step, if there is one with which the slider can come back to its first value."""
    power = 10 ** np.floor(np.log10((high - low) / FEWEST_STEPS))
    for step in power * np.array([5, 2, 1, 0.5, 0.1]):
        counts = np.array([first - low, high - low]) / step
        if counts[1] >= FEWEST_STEPS and np.allclose(counts, counts.round()):
            return float(step)
    return (first - low) / np.ceil((first - low) / power) if first > low else float(power)


def sliders(run: Callable[..., xr.Dataset], **ranges: tuple[Any, ...]) -> hv.DynamicMap:
    """A glacier's shape and speed at the end of `run(**values)`, with a slider for each (low, default, high).

    Parameters
    ----------
    run
        Takes each slider's value by name, and returns what `simulate` does.
    **ranges
        For each slider, its lowest, first and highest value, and optionally its label.
    """

    def draw(**values: float) -> hv.Layout:
        result = run(**values)
        start, end = result.isel(year=0), result.isel(year=-1)
        shape = [
            _curve(end.bed, "elevation", "#8c6d46"),
            _curve(start.surface, "elevation", "#999999", "start"),
            _curve(end.surface, "elevation", "#1B3A5C", "end"),
            _curve(end.surface - end.thickness, "elevation", "#1B3A5C"),
        ]
        drawn = ", ".join(f"{name.replace('_', ' ')} {value:g}" for name, value in values.items())
        outcome = f"The front ends at {end.velocity[-1].item():.0f} m/yr"
        speed = [_curve(end.velocity, "speed")]
        panels = _profile_panel(shape, end, f"Synthetic glacier: {drawn}"), _profile_panel(speed, end, outcome)
        return hv.Layout(panels).cols(1).opts(title="")

    dimensions = []
    for name, (low, first, high, *label) in ranges.items():
        if not (low <= first <= high and low < high):
            raise ValueError(f"Give the slider of {name} as (lowest, first, highest); found {(low, first, high)}.")
        limits = {"range": (float(low), float(high)), "default": float(first), "step": _step(low, first, high)}
        dimensions.append(hv.Dimension(name, label=label[0] if label else _slider_label(name), **limits))
    return steered(draw, dimensions)


def picks(run: Callable[[int, bool], tuple[xr.Dataset, xr.Dataset]], most: int) -> hv.DynamicMap:
    """The bed that `run(picks, width)` infers, with a slider for the number of picks and a choice of using the width.

    `run` returns the result and the flowline, whose `bed_reference` is drawn as the truth.

    Parameters
    ----------
    run
        Takes the number of picks and whether to use the width.
    most
        The slider's largest number of picks.
    """

    def draw(picks: int, width: str) -> hv.Overlay:
        result, line = run(int(picks), width == "used")
        low, mean, high = describe(result.bed)
        band = hv.Area((kilometres(result), low, high), DISTANCE_AXIS, [_axis("bed"), "high"])
        points = hv.Scatter((kilometres(result), result.bed_picks.values), DISTANCE_AXIS, _axis("bed"))
        layers = [
            band.opts(color=COLOURS["npi"], alpha=0.25, line_alpha=0),
            _curve(mean, "bed", COLOURS["npi"], "inferred"),
            _curve(line.bed_reference, "bed", "black", "truth"),
            points.opts(color="black", size=7),
        ]
        error = float(((mean - line.bed_reference) ** 2).where(result.grounded).mean() ** 0.5)
        title = titled(f"{picks} picks, width {width}: RMSE {error:.0f} m on grounded ice", result)
        return _profile_panel(layers, result, title, 330).opts(legend_position="bottom")

    counts = hv.Dimension("picks", label="Radar picks", range=(0, most), default=most // 2, step=1)
    return steered(draw, [counts, hv.Dimension("width", label="The flow band's width", values=["used", "left out"])])


def _map_panel(values: xr.DataArray, limits: tuple[float, float], title: str) -> hv.Image:
    axes = [hv.Dimension(name, label=f"{name} (km)") for name in "xy"]
    grid = (values.x.values / 1e3, values.y.values / 1e3, values.transpose("y", "x").values)
    image = hv.Image(grid, axes, _axis(str(values.name)))
    colours = {"cmap": "viridis", "clim": limits, "colorbar": True, "clabel": image.vdims[0].label}
    return image.opts(title=title, data_aspect=1, tools=["hover"], **colours, **MAP_PANEL)


def browse(data: xr.Dataset, *quantities: str) -> hv.DynamicMap:
    """Profiles or maps of some variables, with a slider for each of their other dimensions, such as `member`.

    Parameters
    ----------
    data
        With a `distance` (m), or else a map by `y` and `x` (m).
    *quantities
        The variables to draw, one to a panel.
    """
    is_map = "distance" not in data.dims
    others = sorted({str(dimension) for name in quantities for dimension in data[name].dims} - {"distance", "x", "y"})
    data = data.assign_coords({name: data[name].values for name in others})
    limits = {name: tuple(np.nanquantile(data[name], [0.01, 0.99])) for name in quantities if is_map}

    def draw(**position: int) -> hv.Layout:
        chosen = data.sel(position)
        title = titled(", ".join(f"{_slider_label(name)} {value}" for name, value in position.items()), data)
        if is_map:
            return hv.Layout([_map_panel(chosen[name], limits[name], title) for name in quantities]).opts(title="")
        if "grounded" in chosen and chosen.grounded.ndim > 1:
            chosen = chosen.assign(grounded=chosen.grounded.all(set(chosen.grounded.dims) - {"distance"}))
        panels = [_profile_panel([_curve(chosen[name], name, "#1B3A5C")], chosen, title) for name in quantities]
        return hv.Layout(panels).cols(1).opts(title="")

    dimensions = [hv.Dimension(name, label=_slider_label(name), values=data[name].values.tolist()) for name in others]
    return steered(draw, dimensions)
