"""Colours, labels and marks that every figure shares. Sizes and the background follow Matplotlib's style."""

import io
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure

from icelib.scores import METHOD_NAMES, describe
from icelib.support.storage import atomic
from icelib.support.variables import VARIABLES, axis_label

# One for each method, from Okabe and Ito's palette and from Tol's, which suit people with colour blindness.
COLOURS = {
    "prior": "#999999",
    "npi": "#D55E00",
    "forced": "#D55E00",
    "npi_paper_cnn": "#E69F00",
    "aug_enkf": "#0072B2",
    "aug_enkf_paper_start": "#56B4E9",
    "aug_enkf_local": "#009E73",
    "smoother": "#CC79A7",
    "gauss_newton": "#332288",
    "mcmc": "#117733",
    "npi_free_run": "#882255",
    "persistence": "#999933",
    "trend": "#44AA99",
    "bed_interpolation": "#33BBEE",
    "kriging": "#DDCC77",
    "flux_interpolation": "#AA4499",
}
OTHER_COLOURS = ("#1B3A5C", "#B08B57", "#7FA6C9", "#5A5A5A")  # for curves that are no method's
OWN_COLOURS = ("#1B3A5C", "#8B5A2B", "#EE3377", "#6A3D9A", "#225555")  # for the user's methods
STYLE: dict[Any, Any] = {
    "axes.prop_cycle": matplotlib.rcsetup.cycler(color=OTHER_COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.constrained_layout.use": True,
    "figure.figsize": (9, 3.2),
    "figure.dpi": 80,
    "legend.frameon": False,
    "lines.linewidth": 1.1,
}
AXES = {
    "bed": "Bed (m)",
    "friction": "Friction (MPa m$^{-1/3}$ yr$^{1/3}$)",
    "thickness": "Thickness (m)",
    "surface": "Surface (m)",
    "speed": "Speed (m/yr)",
    "velocity": "Speed (m/yr)",
    "width": "Relative width",
    "accumulation": "Accumulation (m/yr)",
}
DISTANCE = "Distance (km)"
USUAL_FONT = 10.0  # points, for which the figures' sizes were chosen
LARGE_FONT = 12.0  # points; beyond this a unit gets a line of its own
LETTER_WIDTH = 0.55  # of the font's size, on average
LEAST_CONTRAST = 0.3  # in brightness, between a line and its background

Panels = Axes | Sequence[Axes] | np.ndarray | None


def as_png(figure: Figure, dpi: float) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


class Sheet(Figure):
    """A figure that shows itself in a notebook and needs no pyplot state."""

    def _repr_png_(self) -> bytes:
        return as_png(self, self.dpi)


def _size(width: float, height: float, growth: float) -> tuple[float, float]:
    """The style's own size, if it sets one. Otherwise this one, which grows with the font to the power `growth`."""
    chosen = tuple(rcParams["figure.figsize"])
    if chosen not in (tuple(matplotlib.rcParamsDefault["figure.figsize"]), STYLE["figure.figsize"]):
        return chosen
    factor = (rcParams["font.size"] / USUAL_FONT) ** growth
    return factor * width, factor * height


def sheet(
    rows: int,
    columns: int,
    title: str,
    source: Any = None,
    *,
    axes: Panels = None,
    height: float = 2.6,
    width: float | None = None,
    growth: float = 0.6,
    **sharing: Any,
) -> tuple[Any, Any]:
    """A figure and its flat list of axes: the given ones, or new ones. The title says so if `source` is synthetic."""
    if axes is None:
        size = _size(width or (9 if columns == 1 else 11), 0.6 + height * rows, growth)
        figure = Sheet(figsize=size, layout="constrained")
        can_wrap = "$" not in title  # Matplotlib's wrapping reads dollars as mathematics, whatever parse_math says
        figure.suptitle(titled(title, source), parse_math=False, wrap=can_wrap)
        return figure, figure.subplots(rows, columns, squeeze=False, **sharing).ravel()
    panels = np.ravel(np.asarray(axes, object))
    if len(panels) != rows * columns:
        raise ValueError(f"This figure needs {rows * columns} axes, in {rows} by {columns}; found {len(panels)}.")
    panels[0].set_title(titled(title, source), parse_math=False)
    return panels[0].figure.figure, panels


def subtitle(panel: Axes, text: str) -> None:
    """A panel's own title, under any that it has."""
    panel.set_title(f"{panel.get_title()}\n{text}".strip(), parse_math=False)


def ink() -> Any:
    """The style's colour for text, in which the data and the truth are drawn."""
    return rcParams["text.color"]


def thin() -> float:
    """The width of a line that is not a figure's subject, points."""
    return 0.6 * rcParams["lines.linewidth"]


def dot(share: float) -> float:
    """A marker's size, as a share of the style's."""
    return share * rcParams["lines.markersize"]


def is_dark() -> bool:
    return bool(np.mean(to_rgb(ink())) > 0.5)


def legible(colour: Any) -> Any:
    """A colour, made lighter if it would vanish on a dark background."""
    rgb = np.array(to_rgb(colour))
    return to_hex((1 + rgb) / 2) if is_dark() and rgb @ [0.3, 0.6, 0.1] < LEAST_CONTRAST else colour


def colour_of(method: str) -> Any:
    """One of the user's own methods always has the same colour."""
    return legible(COLOURS.get(method) or OWN_COLOURS[zlib.crc32(method.encode()) % len(OWN_COLOURS)])


def label_of(method: str) -> str:
    return METHOD_NAMES.get(method) or method.replace("$", r"\$").lstrip("_")


def use_style() -> None:
    """Give all later Matplotlib figures the style of icelib's own."""
    matplotlib.rcParams.update(STYLE)


def titled(title: str, source: Any) -> str:
    return f"{title} (synthetic)" if getattr(source, "attrs", {}).get("synthetic") else title


def kilometres(data: Any) -> Any:
    return data.distance.values / 1e3


def observed_grounding_line(observed: xr.Dataset) -> float:
    """The last distance (m) with an observed surface that is not flagged as afloat."""
    seen = observed.surface.notnull()
    seen = (seen.any("year") if "year" in seen.dims else seen) & (observed.get("grounded", 1) != 0)
    return float(observed.distance.where(seen).max())


def band(
    panel: Axes, values: xr.DataArray, method: str, *, label: str | None = None, colour: str | None = None
) -> None:
    """Draw a method's mean and 95 % interval along the line, in its own colour.

    Parameters
    ----------
    panel
        Matplotlib axes. Distance is drawn in km.
    values
        Draws by (member, distance), or what `scores.describe` makes of them.
    method
        A key of `COLOURS`, or any label of your own.
    label, colour
        In place of the method's.
    """
    colour = colour or colour_of(method)
    low, mean, high = (describe(values) if "member" in values.dims else values).transpose("statistic", ...).values
    panel.fill_between(kilometres(values), low, high, color=colour, alpha=0.25, linewidth=0)
    panel.plot(kilometres(values), mean, color=colour, label=label or label_of(method))


def fitted(label: str) -> str:
    """An axis's label, in two lines if the font is large."""
    return label.replace(" (", "\n(", 1) if rcParams["font.size"] > LARGE_FONT else label


def finish(panel: Axes, quantity: str, grounding_line: float | None = None, label: str = "grounding line") -> None:
    """Label both axes, and mark the grounding line (m)."""
    panel.set_ylabel(fitted(AXES.get(quantity) or (axis_label(quantity) if quantity in VARIABLES else quantity)))
    if panel.xaxis.get_tick_params().get("labelbottom", True):  # stacked panels share the lowest one's label
        panel.set_xlabel(DISTANCE)
    if grounding_line is not None:
        panel.axvline(grounding_line / 1e3, color=ink(), linestyle=":", linewidth=thin(), label=label)


def legend(panels: Sequence[Axes]) -> None:
    """One legend for all that these panels label: under a figure of icelib's, or in the first of the user's axes."""
    pairs = (pair for panel in panels for pair in zip(*panel.get_legend_handles_labels(), strict=True))
    entries = {label: handle for handle, label in pairs}
    figure = panels[0].figure
    if not entries:
        return
    if isinstance(figure, Sheet):
        longest = (max(map(len, entries)) * LETTER_WIDTH + 3) * rcParams["font.size"] / 72  # inches, with its mark
        columns = int(np.clip(figure.get_figwidth() // longest, 1, len(entries)))
        box = figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False)
    else:
        box = panels[0].legend(entries.values(), entries.keys(), fontsize="small")
    for text in box.get_texts():
        text.set_parse_math(False)


def save(figure: Figure, path: str | Path) -> None:
    """Write a figure in the format that the path's ending names.

    Parameters
    ----------
    figure
        Any Matplotlib figure.
    path
        The file to write, such as one ending in .png or .pdf.
    """
    with atomic(Path(path)) as scratch:
        figure.savefig(scratch, dpi=120 if rcParams["savefig.dpi"] == "figure" else None)
