"""Static figures. `diagrams` has the drawings, and `explore` the interactive plots."""

from typing import TYPE_CHECKING

from icelib.support.lazy import lazy_attributes

if TYPE_CHECKING:
    from icelib.plots.checks import predictions as predictions
    from icelib.plots.comparison import calibration as calibration
    from icelib.plots.comparison import collapse as collapse
    from icelib.plots.comparison import error_and_spread as error_and_spread
    from icelib.plots.comparison import estimates as estimates
    from icelib.plots.comparison import learning_curve as learning_curve
    from icelib.plots.comparison import table as table
    from icelib.plots.comparison import thickness as thickness
    from icelib.plots.flowlines import flowline as flowline
    from icelib.plots.flowlines import posterior as posterior
    from icelib.plots.flowlines import radar as radar
    from icelib.plots.flowlines import section as section
    from icelib.plots.flowlines import world as world
    from icelib.plots.forecasts import area as area
    from icelib.plots.forecasts import forcing as forcing
    from icelib.plots.forecasts import forecast as forecast
    from icelib.plots.forecasts import projections as projections
    from icelib.plots.forecasts import skill as skill
    from icelib.plots.maps import bed_draws as bed_draws
    from icelib.plots.maps import bed_map as bed_map
    from icelib.plots.maps import field_map as field_map
    from icelib.plots.maps import flowline_map as flowline_map
    from icelib.plots.maps import mass_residual as mass_residual
    from icelib.plots.maps import next_flight as next_flight
    from icelib.plots.maps import scale_bar as scale_bar
    from icelib.plots.simulations import against_simulations as against_simulations
    from icelib.plots.simulations import curves as curves
    from icelib.plots.simulations import ensemble as ensemble
    from icelib.plots.simulations import evolution as evolution
    from icelib.plots.simulations import examples as examples
    from icelib.plots.simulations import misfits as misfits
    from icelib.plots.simulations import missing as missing
    from icelib.plots.style import COLOURS as COLOURS
    from icelib.plots.style import band as band
    from icelib.plots.style import save as save
    from icelib.plots.style import use_style as use_style

_HOMES = {
    "COLOURS": "style",
    "against_simulations": "simulations",
    "area": "forecasts",
    "band": "style",
    "bed_draws": "maps",
    "bed_map": "maps",
    "predictions": "checks",
    "calibration": "comparison",
    "collapse": "comparison",
    "curves": "simulations",
    "ensemble": "simulations",
    "error_and_spread": "comparison",
    "estimates": "comparison",
    "evolution": "simulations",
    "examples": "simulations",
    "field_map": "maps",
    "flowline": "flowlines",
    "flowline_map": "maps",
    "forcing": "forecasts",
    "forecast": "forecasts",
    "learning_curve": "comparison",
    "mass_residual": "maps",
    "misfits": "simulations",
    "missing": "simulations",
    "next_flight": "maps",
    "posterior": "flowlines",
    "projections": "forecasts",
    "radar": "flowlines",
    "save": "style",
    "scale_bar": "maps",
    "section": "flowlines",
    "skill": "forecasts",
    "table": "comparison",
    "thickness": "comparison",
    "use_style": "style",
    "world": "flowlines",
}
_PARTS = ("diagrams", "explore")

__all__ = list(_HOMES)
__getattr__ = lazy_attributes(__name__, _HOMES, _PARTS)


def __dir__() -> list[str]:
    return [*_HOMES, *_PARTS]
