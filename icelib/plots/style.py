"""Colours, labels and marks that every figure shares."""

import io
import zlib
from pathlib import Path
from typing import Any

import matplotlib
import xarray as xr
from matplotlib.axes import Axes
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
METHOD_STYLES = {method: (colour, METHOD_NAMES[method]) for method, colour in COLOURS.items()}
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


class Sheet(Figure):
    """A figure that shows itself in a notebook and needs no pyplot state."""

    def png(self, dpi: int) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=dpi)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png(80)


def sheet(
    rows: int, columns: int, title: str, source: Any = None, *, height: float = 2.6, **sharing: Any
) -> tuple[Sheet, Any]:
    """A figure and its flat list of axes. The title says so if `source` is synthetic."""
    figure = Sheet(figsize=(9 if columns == 1 else 11, 0.6 + height * rows), layout="constrained")
    figure.suptitle(titled(title, source), parse_math=False)
    with matplotlib.rc_context(STYLE):
        return figure, figure.subplots(rows, columns, squeeze=False, **sharing).ravel()


def style_of(method: str) -> tuple[str, str]:
    """A method's colour and name. One of the user's own keeps its name, and always has the same colour."""
    colour = OWN_COLOURS[zlib.crc32(method.encode()) % len(OWN_COLOURS)]
    return METHOD_STYLES.get(method, (colour, method.replace("$", r"\$").lstrip("_")))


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
    usual_colour, name = style_of(method)
    colour = colour or usual_colour
    low, mean, high = (describe(values) if "member" in values.dims else values).transpose("statistic", ...).values
    panel.fill_between(kilometres(values), low, high, color=colour, alpha=0.25, linewidth=0)
    panel.plot(kilometres(values), mean, color=colour, linewidth=1.1, label=label or name)


def finish(panel: Axes, quantity: str, grounding_line: float | None = None, label: str = "grounding line") -> None:
    """Label both axes, and mark the grounding line (m)."""
    panel.set(ylabel=AXES.get(quantity) or (axis_label(quantity) if quantity in VARIABLES else quantity))
    if panel.xaxis.get_tick_params().get("labelbottom", True):  # stacked panels share the lowest one's label
        panel.set_xlabel(DISTANCE)
    if grounding_line is not None:
        panel.axvline(grounding_line / 1e3, color="black", linestyle=":", linewidth=1, label=label)


def legend(figure: Figure) -> None:
    """One legend under the figure, for everything labelled in it."""
    entries = {
        label: handle for panel in figure.axes for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    columns = min(len(entries), 4 if len(entries) <= 6 else 3)  # more entries would run off the page
    box = figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False)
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
        figure.savefig(scratch, dpi=120)
