"""Labelled arrays: the units and long names that icelib writes, and the coordinates and masks by which it reads."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from icelib.support.units import factor_to

FRICTION_UNITS = "MPa m^(-1/3) yr^(1/3)"
SCORE_COLUMNS = ["method", "quantity", "region", "metric", "value", "cases"]

VARIABLES = {
    "distance": ("m", "distance along the flowline"),
    "year": ("yr", "year"),
    "x": ("m", "map x"),
    "y": ("m", "map y"),
    "bed": ("m", "bed elevation"),
    "bed_error": ("m", "standard error of a bed pick"),
    "bed_reference": ("m", "reference bed elevation, for scoring only"),
    "basal_stress": ("MPa", "basal shear stress, with the drag of any margins that are not modelled"),
    "friction_reference": (FRICTION_UNITS, "true friction of a synthetic glacier, for scoring only"),
    "basal_stress_reference": ("MPa", "true basal stress of a synthetic glacier, for scoring only"),
    "stiffness": ("MPa yr^(1/3)", "stiffness of the ice"),
    "buttressing": ("1", "share of the force at the end of the ice that is held back"),
    "channel_width": ("m", "distance between the margins that hold the ice back"),
    "has_ice": ("1", "inland of the front or terminus"),
    "dhdt": ("m yr-1", "rate of surface change"),
    "friction_trend": ("yr-1", "relative rate of change of the friction"),
    "buttressing_trend": ("yr-1", "relative rate of change of the buttressing"),
    "supply_trend": ("m yr-2", "rate of change of the ice supplied from above and from the sides"),
    "friction_modes": ("yr-1", "patterns in which the friction's trend may change"),
    "weakening_height": ("m", "height above flotation at which the friction halves"),
    "inflow_speed": ("m yr-1", "speed at the first node"),
    "inflow_speedup": ("yr-1", "relative rate of change of the speed at the first node"),
    "initial_thickness": ("m", "ice thickness at the start"),
    "inflow_trend": ("m yr-1", "rate of thickness change at the first node"),
    "sea_level": ("mm", "contribution to sea level"),
    "forecast_year": ("yr", "withheld year"),
    "friction": (FRICTION_UNITS, "basal friction coefficient"),
    "thickness": ("m", "ice thickness"),
    "surface": ("m", "surface elevation"),
    "surface_error": ("m", "standard error of the surface elevation"),
    "velocity": ("m yr-1", "velocity along the flowline"),
    "speed": ("m yr-1", "surface speed"),
    "modelled_speed": ("m yr-1", "speed of a draw in the last observed year"),
    "speed_error": ("m yr-1", "standard error of the speed"),
    "accumulation": ("m yr-1", "surface mass balance, as ice"),
    "basal_melt": ("m yr-1", "basal melt under floating ice"),
    "width": ("1", "relative flow-band width"),
    "grounded": ("1", "ice rests on the bed"),
    "grounding_line": ("m", "position of the grounding line"),
    "area_above_flotation": ("m2", "area above flotation"),
    "volume": ("m3", "volume of the grounded ice"),
    "volume_above_flotation": ("m3", "volume above flotation"),
    "surface_discrepancy": ("m", "observed less modelled surface"),
    "speed_discrepancy": ("m yr-1", "observed less modelled speed"),
    "coefficients": ("as the quantity", "coefficients of each field's basis functions, or of its logarithm's"),
    "history": ("m", "ice thickness by year"),
    "filtered_mean": ("m", "mean filtered thickness"),
    "filtered_spread": ("m", "standard deviation of the filtered thickness"),
    "bed_picks": ("m", "measured bed elevation"),
    "boundary_gain": ("m2", "ice gained through both ends since the last output, times the width"),
    "balance_gain": ("m2", "accumulation less melt since the last output, times the width"),
    "withheld_loss": ("m2", "loss that the thinnest ice was spared since the last output, times the width"),
    "failed": ("1", "the solver failed"),
    "aground": ("1", "the shelf ran aground"),
    "retreated": ("1", "the grounding line reached the inland end of the line"),
    "profile_year": ("yr", "year of a profile"),
    "trend": ("1", "part of the forcing"),
    "area_loss_from_trend": ("m2", "what a trend adds to the median loss of area above flotation"),
    "sea_level_from_trend": ("mm", "what a trend adds to the median contribution to sea level"),
    "at_flotation": ("1", "the thickness is held near that at which the ice would float"),
    "distance_to_radar": ("m", "distance to the nearest cell with radar"),
    "radar_distance": ("m", "far edge of a band of distance from the radar"),
    "band_area": ("1", "share of the map in the band"),
    "band_cells": ("1", "cells of radar that were left out and tested in the band"),
    "band_rmse": ("m", "root mean square error of the map at radar that was left out"),
    "band_kriging_rmse": ("m", "root mean square error of kriging at radar that was left out"),
    "band_coverage": ("1", "share of the radar that was left out that the 95 % intervals hold"),
    "mass_residual": ("m yr-1", "flux divergence of the mean thickness, less the mass balance"),
    "draws_mass_residual": ("m yr-1", "root mean square over the draws of the flux divergence less the mass balance"),
    "residual": ("1", "largest relative change in the last velocity iteration"),
    "substepped": ("1", "steps were shortened for accuracy or stability"),
}

PREFIXES = {
    "": "{}",
    "true_": "true {}",
    "observed_": "observed {}",
    "fitted_": "{} that the method was given",
    "predicted_": "{} that the draws predict, with its errors",
    "set_aside_": "{} set aside as a fill value or an outlier",
    "suspect_": "{} of a pick that most draws ignore",
    "forecast_": "forecast {}",
    "npi_free_run_forecast_": "forecast {} from a free run",
    "model_": "{}, on the model's grid",
    "prior_": "{} from the prior",
    "smoother_": "{} from the smoother",
    "npi_free_run_": "{} from a free run",
    "npi_filtered_": "{} from the filtered thickness",
}
_LABELS = {
    prefix + name: {"units": units, "long_name": pattern.format(description)}
    for prefix, pattern in PREFIXES.items()
    for name, (units, description) in VARIABLES.items()
}

SAME_PLACE = 0.01  # share of the spacing within which two distances are one node


def labelled(data: xr.Dataset) -> xr.Dataset:
    """Give each known variable its `units` and `long_name`, in place."""
    for name, variable in data.variables.items():
        variable.attrs.update(_LABELS.get(str(name), {}))
    return data


def axis_label(name: str) -> str:
    """A variable's name and unit, for a table or an axis."""
    words = name.replace("_", " ").capitalize()
    unit = VARIABLES.get(name, ("1",))[0]
    return words if unit == "1" else f"{words} ({unit.replace(' yr-1', '/yr')})"


def nan_where_masked(values: Any) -> np.ndarray:
    """A plain floating-point array. The number under a mask, as netCDF4 and rasterio give, is a fill."""
    values = np.ma.asarray(values)
    return (values if values.dtype.kind == "f" else values.astype(float)).filled(np.nan)


def metres(distance: xr.DataArray) -> np.ndarray:
    return distance.values * factor_to(str(distance.attrs.get("units", "")), "m", "The distance")


def along_the_line(values: Any, distance: np.ndarray, name: str) -> Any:
    """A field in the order of these nodes, after any `member`. Only xarray's arrays can say that they are not."""
    if not isinstance(values, xr.DataArray):
        return values
    if times := {"year", "time"} & {dimension for dimension, size in values.sizes.items() if size > 1}:
        raise ValueError(
            f"The {name} changes by {times.pop()}, and a glacier is of one moment. Select one year, or give simulate "
            "a forcing."
        )
    if "distance" not in values.dims:
        return values.values[:, None] if values.dims == ("member",) else values
    values = values.transpose(..., "distance")
    if "distance" not in values.coords or values.sizes["distance"] != len(distance):
        return values
    order = np.argsort(values.distance.values)
    tolerance = SAME_PLACE * (distance[1] - distance[0])
    places = metres(values.distance)
    if np.allclose(places[order], distance, rtol=0, atol=tolerance):
        return values.isel(distance=order)
    if np.ptp(places - distance) > tolerance:  # another origin does no harm
        warnings.warn(
            f"The {name} is labelled with other distances than the glacier's, and is taken node by node. If it is of "
            "other places, interpolate it first.",
            stacklevel=4,
        )
    return values


def require_rows(result: xr.Dataset, name: str, advice: str) -> None:
    """Refuse draws that are not on the rows of a table."""
    if "bed_picks" not in result or "distance" not in result.dims:
        raise ValueError(
            f"{name} takes draws on a table's rows, from infer, calibrate, or estimate for a flowline_problem. {advice}"
        )
