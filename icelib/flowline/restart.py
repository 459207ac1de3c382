"""Turn a result back into an ensemble for the solver."""

import warnings

import numpy as np
import xarray as xr

from icelib.flowline.change.model import is_forced, restored, under_trends
from icelib.flowline.physics import stored_glacier
from icelib.flowline.result import downhill, joined_channel
from icelib.flowline.state import started
from icelib.ssa import Glacier
from icelib.ssa.glacier import TRENDS
from icelib.support.constants import ICE_DENSITY, WATER_DENSITY
from icelib.support.labels import require_rows
from icelib.support.profiles import filled, joined


def from_rows(result: xr.Dataset) -> Glacier:
    """The glacier of a result that keeps none: of the paper's path, or of `infer` or `estimate` up to format 5."""
    result = downhill(result)
    result = result.isel(distance=result.has_ice.values) if "has_ice" in result else result
    rows = result.distance.values
    grid = np.linspace(rows[0], rows[-1], int(result.attrs["model_nodes"]))
    numbers = ("stiffness", "buttressing", "inflow_speed", "inflow_trend", "channel_width")
    fields = {name: result.attrs[name] for name in numbers if name in result.attrs}
    fields |= {name: result[name].values[:, None] for name in ("stiffness", "buttressing") if name in result}
    for name in ("bed", "friction", "thickness", "width", "accumulation", "basal_melt", "channel_width", "stiffness"):
        if name in result and "distance" in result[name].dims:
            join = joined_channel if name == "channel_width" else joined
            fields[name] = join(result[name].transpose(..., "distance").values, rows, grid)
        elif name in result.attrs and name not in fields:
            fields[name] = result.attrs[name]
    if "width" not in result and "observed_width" in result:
        fields["width"] = joined(filled(result.observed_width.values, 1.0), rows, grid)
    return Glacier(distance=grid, **fields, ice_density=ICE_DENSITY, water_density=WATER_DENSITY)


def as_glacier(result: xr.Dataset) -> Glacier:
    """A result's draws as an ensemble for `simulate`, on an even grid from inland to the front.

    It is the glacier that made the result, in its last year: with its sliding law, its weakening, its densities and
    each unknown. It flows at the observed speed, and starts to thin at the table's rate. With no rate it starts steady.
    After a warm-up, as with kriged beds, that takes a small change to each draw's surface, friction and width.
    It comes from the variables `model_*`, so to try another bed or friction, `replace` those of the glacier.

    From a `calibrate` of several years it also has the trends in friction, buttressing and inflow. `simulate` holds
    those and the melt fixed. It cannot carry on what `project` adds: the trend in the supply, the fading and the random
    steps of the other trends, and a melt that wanders and follows the shelf's thickness. So the two agree for some
    years, and then part. A snapshot shows no trend, so its glacier has none.

    Parameters
    ----------
    result
        What `infer` or `calibrate` returned, or `estimate` for a `flowline_problem`.

    Examples
    --------
    >>> line = icelib.datasets.example_flowline()  # synthetic
    >>> icelib.as_glacier(icelib.infer(line, draws=50)).members
    50
    """
    require_rows(result, "as_glacier", "For another problem, use problem.realise(draws.coefficients.values).")
    if own := result.attrs.get("own_physics"):
        warnings.warn(f"Draws hold no functions, so give this glacier's run your {own} again.", stacklevel=2)
    if "model_bed" not in result:
        return from_rows(result)
    if result.attrs.get("starts_steady"):
        warnings.warn("The table has no dhdt and only one surface, so this glacier starts steady.", stacklevel=2)
    if not is_forced(result):
        return stored_glacier(result)
    ensemble, forcing, _ = restored(result)
    if result.attrs.get("snapshot") and "model_dhdt" in result:
        return started(ensemble.glacier.replace(**dict.fromkeys(TRENDS, 0.0)), result.model_dhdt.values)
    return under_trends(ensemble.glacier, forcing)
