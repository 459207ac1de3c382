"""Drawings of the ideas: an ice sheet, a state-space model, and chains of steps."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from icelib.plots.flowlines import ICE
from icelib.plots.style import (
    Panels,
    ink,
    sheet,
)

KNOWN, UNKNOWN, STEP_COLOUR = "#e5e5e5", "#fbd9c0", "#d6ecf7"
LINKS = {(1.45, 1.1): "a year of flow", (2.5, 1.1): "more years", (1.2, 2.08): "the bed is part of the surface"}
Place = tuple[float, float]


def _canvas(title: str, height: float, axes: Panels) -> tuple[Figure, Axes]:
    figure, (panel,) = sheet(1, 1, title, axes=axes, height=height, growth=1)
    panel.axis("off")
    return figure, panel


def _box(panel: Axes, place: Place, text: str, colour: str) -> object:
    frame = {"boxstyle": "round,pad=0.45", "facecolor": colour, "edgecolor": "0.4"}
    return panel.text(*place, text, ha="center", va="center", bbox=frame, color="black").get_bbox_patch()


def _arrow(panel: Axes, start: Place, end: Place, boxes: dict[Place, object] | None = None, style: str = "-|>") -> None:
    ends = {"patchA": boxes[start], "patchB": boxes[end]} if boxes else {}
    panel.annotate("", end, start, arrowprops={"arrowstyle": style, "color": ink(), **ends}, zorder=5)


def steps(title: str, *rows: Sequence[str], axes: Panels = None) -> Figure:
    """Rows of boxes joined by arrows. Each row is (its name, its input, steps..., its output).

    Parameters
    ----------
    title
        Of the figure.
    *rows
        The texts of each row.
    axes
        One Matplotlib axes to draw in, in place of a new figure.
    """
    figure, panel = _canvas(title, 1.15 * len(rows), axes)
    for number, (name, *texts) in enumerate(rows):
        places = [((index + 0.5) / len(texts), -float(number)) for index in range(len(texts))]
        colours = [KNOWN, *[STEP_COLOUR] * (len(texts) - 2), UNKNOWN]
        boxes = {
            place: _box(panel, place, text, colour) for place, text, colour in zip(places, texts, colours, strict=True)
        }
        for start, end in pairwise(places):
            _arrow(panel, start, end, boxes)
        panel.text(0, 0.42 - number, name, style="italic")
    panel.set(xlim=(0, 1), ylim=(0.55 - len(rows), 0.6))
    return figure


def ice_sheet(*, axes: Panels = None) -> Figure:
    """A marine ice sheet along a flowline, with the model's names; after the paper's Figure 1."""
    figure, panel = _canvas("A marine ice sheet along a flowline (a sketch)", 3.6, axes)
    along = np.linspace(0, 10, 501)
    bed = -0.55 + 0.1 * np.sin(2.1 * along) + 0.05 * np.sin(5 * along) - 0.35 * np.maximum(along - 6.5, 0) ** 0.7
    afloat = along > 6.5
    draft = bed[325] * (0.45 + 0.55 * np.exp(-(along - 6.5).clip(0)))
    base = np.where(afloat, draft, bed)
    surface = -0.2 * draft + 1.5 * (1 - (along / 6.5).clip(0, 1) ** 2) ** 0.7
    panel.fill_between(along, bed, np.where(along < 9.2, base, 0), where=along >= 6.5, color="#0072B2", alpha=0.5)
    panel.fill_between(along, bed, -1.6, color="#c9b79c", alpha=0.6)
    panel.fill_between(along, base, surface, where=along < 9.2, color=ICE, edgecolor="#0072B2")
    labels = {(1, 2.1): "snow $a$", (5.6, 1.15): "surface $z$", (2.35, 0.5): "thickness $h$", (4.2, 0.35): "speed $u$"}
    labels |= {(3, -1.0): "bed $b$, with friction $c$", (6.1, -1.25): "grounding line", (8.3, -0.85): "melt $m$"}
    for (x, y), text in (labels | {(8, 0.25): "shelf", (9.7, 0.3): "calving\nfront"}).items():
        panel.text(x, y, text, ha="center", va="center")
    for start, end in [
        ((1, 1.95), (1, 1.6)),
        ((3.6, 0.15), (4.9, 0.15)),
        ((6.1, -1.12), (6.5, bed[325])),
        ((8.3, -0.7), (8.3, -0.28)),
    ]:
        _arrow(panel, start, end)
    _arrow(panel, (1.6, bed[80]), (1.6, surface[80]), style="<|-|>")
    panel.set(xlim=(0, 10), ylim=(-1.6, 2.3))
    return figure


def state_space(*, axes: Panels = None) -> Figure:
    """Fixed parameters drive a hidden state, which is seen with error; after the paper's Figure 2."""
    figure, panel = _canvas("What is fixed, what moves, and what is seen", 3.0, axes)
    top = (2.0, 2.0)
    years = {1.0: "1", 2.0: "2", 3.0: "T"}
    boxes = {top: _box(panel, top, r"bed and friction, $\theta$", UNKNOWN)}
    for x, year in years.items():
        boxes[x, 1] = _box(panel, (x, 1), f"thickness $x_{year}$", UNKNOWN)
        boxes[x, 0] = _box(panel, (x, 0), f"surface and speed $y_{year}$", KNOWN)
        _arrow(panel, top, (x, 1), boxes)
        _arrow(panel, (x, 1), (x, 0), boxes)
        route = "arc3,rad=0.55" if x == 2 else "angle,angleA=0,angleB=90,rad=20"  # round the thickness
        ends = {"patchA": boxes[top], "patchB": boxes[x, 0], "connectionstyle": route}
        panel.annotate("", (x + 0.22 * (x - 2), 0), top, arrowprops={"arrowstyle": "-|>", "color": "#D55E00", **ends})
        if x > 1:
            _arrow(panel, (x - 1, 1), (x, 1), boxes)
    for place, text in LINKS.items():
        panel.text(*place, text, ha="center", fontsize="small", style="italic")
    panel.set(xlim=(0.5, 3.5), ylim=(-0.3, 2.3))
    return figure


def neural_inference(*, axes: Panels = None) -> Figure:
    """Train once on simulations, then ask about any data; after the paper's Figure 3."""
    return steps(
        "Neural posterior inference",
        (
            "Once",
            "draw a bed and\nfriction from the prior",
            "simulate what\na satellite sees",
            "show the network\nthat alone",
            "reward the density it\ngives the true draw",
        ),
        (
            "For each glacier",
            "real\nobservations",
            "the trained\nnetwork",
            "a mean and\na covariance",
            "posterior\ndraws",
        ),
        axes=axes,
    )


def two_stages(*, axes: Panels = None) -> Figure:
    """The network, then the filter; after the paper's Figure 7."""
    return steps(
        "Two stages",
        (
            "Stage one: what is fixed",
            "all the years'\nsurface and speed",
            "the trained\nnetwork",
            "draws of the\nbed and friction",
        ),
        (
            "Stage two: what moves, given each draw",
            "each year's\nsurface and speed",
            "an ensemble\nKalman filter",
            "draws of the\nthickness",
        ),
        axes=axes,
    )


def networks(*, axes: Panels = None) -> Figure:
    """The paper's network beside the compact one."""
    head = "a mean and a banded\nprecision for each field"
    return steps(
        "Two networks for the synthetic experiment",
        (
            "The paper's: 57 million weights",
            "an image of\nnodes by years",
            "three 2-D convolutions,\neach pooled",
            "one dense layer\nover everything",
            head,
        ),
        (
            "The compact one: 0.1 million",
            "cells, with years and\nhints as channels",
            "five dilated convolutions\nalong the line",
            "one small layer,\nshared by all places",
            head,
        ),
        axes=axes,
    )
