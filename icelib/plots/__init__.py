"""Static figures. `icelib.plots.explore` has the interactive ones."""

from icelib.plots.comparison import calibration, collapse, error_and_spread, estimates, learning_curve, table, thickness
from icelib.plots.flowlines import area, flowline, forecast, posterior, projections
from icelib.plots.maps import flowline_map
from icelib.plots.simulations import against_simulations, curves, ensemble, evolution, examples, misfits, missing
from icelib.plots.style import save

__all__ = [
    "against_simulations",
    "area",
    "calibration",
    "collapse",
    "curves",
    "ensemble",
    "error_and_spread",
    "estimates",
    "evolution",
    "examples",
    "flowline",
    "flowline_map",
    "forecast",
    "learning_curve",
    "misfits",
    "missing",
    "posterior",
    "projections",
    "save",
    "table",
    "thickness",
]
