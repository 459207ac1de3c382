"""Units and long names of everything icelib returns."""

import xarray as xr

FRICTION_UNITS = "MPa m^(-1/3) yr^(1/3)"

VARIABLES = {
    "distance": ("m", "distance along the flowline"),
    "year": ("yr", "year"),
    "x": ("m", "map x"),
    "y": ("m", "map y"),
    "bed": ("m", "bed elevation"),
    "bed_error": ("m", "standard error of a bed pick"),
    "bed_reference": ("m", "reference bed elevation, for scoring only"),
    "friction": (FRICTION_UNITS, "basal friction coefficient"),
    "thickness": ("m", "ice thickness"),
    "surface": ("m", "surface elevation"),
    "surface_error": ("m", "standard error of the surface elevation"),
    "velocity": ("m yr-1", "velocity along the flowline"),
    "speed": ("m yr-1", "surface speed"),
    "speed_error": ("m yr-1", "standard error of the speed"),
    "accumulation": ("m yr-1", "surface mass balance, as ice"),
    "basal_melt": ("m yr-1", "basal melt under floating ice"),
    "width": ("1", "relative flow-band width"),
    "grounded": ("1", "ice rests on the bed"),
    "grounding_line": ("m", "position of the grounding line"),
    "area_above_flotation": ("m2", "area above flotation"),
    "surface_discrepancy": ("m", "observed less modelled surface"),
    "speed_discrepancy": ("m yr-1", "observed less modelled speed"),
    "history": ("m", "ice thickness by year"),
    "filtered_mean": ("m", "mean filtered thickness"),
    "filtered_spread": ("m", "standard deviation of the filtered thickness"),
    "bed_picks": ("m", "measured bed elevation"),
    "boundary_gain": ("m2", "ice gained through both ends since the last output, times the width"),
    "failed": ("1", "the solver failed"),
    "residual": ("1", "largest relative change in the last velocity iteration"),
    "substepped": ("1", "steps were shortened for stability"),
}

PREFIXES = {
    "": "{}",
    "true_": "true {}",
    "observed_": "observed {}",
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


def labelled(data: xr.Dataset) -> xr.Dataset:
    """Give each known variable its `units` and `long_name`, in place."""
    for name, variable in data.variables.items():
        variable.attrs.update(_LABELS.get(str(name), {}))
    return data
