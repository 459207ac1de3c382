"""Sliders for a HoloViews plot that stay true when their cell is run again, or their page is reloaded.

A reloaded page shows the sliders as they started, while the kernel remembers where they were left. So the kernel's
memory is never used: each move sends the values of all the sliders, as the reader sees them.
"""

import json
from collections.abc import Callable
from typing import Any

import holoviews as hv
import numpy as np
import panel as pn
from bokeh.models import DataRange1d

PLOT_WIDTH = 620  # pixels
REMINDER = "<small>The title names what is drawn. If it does not follow the sliders, run the notebook again.</small>"
ON_WHITE = {"background": "white", "color": "black"}  # like the plots, in either theme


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
    """A `DynamicMap` that shows itself with these sliders."""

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
