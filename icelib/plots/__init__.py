"""Static figures. `icelib.plots.explore` has the interactive ones."""

from icelib.plots import diagrams
from icelib.plots.comparison import calibration, collapse, error_and_spread, estimates, learning_curve, table, thickness
from icelib.plots.flowlines import flowline, posterior, radar, section, world
from icelib.plots.forecasts import area, forcing, forecast, projections, skill
from icelib.plots.maps import bed_draws, bed_map, flowline_map, next_flight
from icelib.plots.simulations import against_simulations, curves, ensemble, evolution, examples, misfits, missing
from icelib.plots.style import save

__all__ = [
    "against_simulations",
    "area",
    "bed_draws",
    "bed_map",
    "calibration",
    "collapse",
    "curves",
    "diagrams",
    "ensemble",
    "error_and_spread",
    "estimates",
    "evolution",
    "examples",
    "flowline",
    "flowline_map",
    "forcing",
    "forecast",
    "learning_curve",
    "misfits",
    "missing",
    "next_flight",
    "posterior",
    "projections",
    "radar",
    "save",
    "section",
    "skill",
    "table",
    "thickness",
    "world",
]
