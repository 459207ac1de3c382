"""Turn a result back into an ensemble for the solver, and step it through the years to come."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from icelib.ssa import Glacier
from icelib.ssa.glacier import TRENDS
from icelib.ssa.solver import Numerics
from icelib.support.profiles import fill_gaps, interpolate
from icelib.support.randomness import Purpose, generator
from icelib.support.units import ICE_DENSITY, WATER_DENSITY
from icelib.support.variables import require_rows
from icelib.tools.flowline.change.model import NUMERICS, Ensemble, is_forced, restored, under_trends
from icelib.tools.flowline.result import downhill, interpolate_channel, stored_glacier
from icelib.tools.flowline.state import started

MELT_WANDER = 0.07  # of the melt's logarithm, each root year: a factor of 1.5 in 30 years
MOST_MELT_CHANGE = 1.0  # of that logarithm
MELT_EXPONENT = 2.0  # melt goes as the square of the water's warmth, which grows with the shelf's draft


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
            join = interpolate_channel if name == "channel_width" else interpolate
            fields[name] = join(result[name].transpose(..., "distance").values, rows, grid)
        elif name in result.attrs and name not in fields:
            fields[name] = result.attrs[name]
    if "width" not in result and "observed_width" in result:
        fields["width"] = interpolate(fill_gaps(result.observed_width.values, 1.0), rows, grid)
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


class Ocean(NamedTuple):
    """What the user asks of the melt."""

    melt: float | None  # m/yr, held everywhere
    factor: float  # on the calibrated melt


def _unforced_years(result: xr.Dataset, years: int, ocean: Ocean) -> Iterator[Ensemble]:
    """The paper's path, and the first release, infer no forcing."""
    glacier = from_rows(result)
    melt = ocean.factor * glacier.basal_melt if ocean.melt is None else ocean.melt
    ensemble = Ensemble(glacier.replace(basal_melt=melt), len(glacier.distance), np.zeros(result.sizes["member"], bool))
    for year in range(years + 1):
        ensemble = ensemble.solved(min(year, 1), Numerics(adaptive=False))  # as it was calibrated
        yield ensemble


def years_ahead(
    result: xr.Dataset, years: int, ocean: Ocean, seed: int, without: str | None = None
) -> Iterator[Ensemble]:
    """The ensemble in the last observed year and in each one after it, perhaps `without` one of the trends."""
    if not is_forced(result):
        yield from _unforced_years(result, years, ocean)
        return
    ensemble, forcing, walk = restored(result)
    calibrated = ensemble.glacier.basal_melt
    start_melt = ocean.factor * calibrated if ocean.melt is None else np.array(ocean.melt)
    ensemble = ensemble.changed(basal_melt=start_melt).solved(0, NUMERICS)
    yield ensemble

    start_thickness = ensemble.glacier.thickness
    climate = np.zeros((len(ensemble.failed), 1))
    for year in range(years):
        # Each year has its own streams, so that a member's numbers do not depend on how many members follow it.
        forcing = walk.step(forcing, year, generator(seed, *Purpose.FUTURE_TRENDS, year))
        if without is not None:
            forcing = forcing._replace(**{without: np.zeros_like(getattr(forcing, without))})
        if ocean.melt is None:
            steps = MELT_WANDER * generator(seed, *Purpose.FUTURE_MELT, year).standard_normal(climate.shape)
            climate = (climate + steps).clip(-MOST_MELT_CHANGE, MOST_MELT_CHANGE)
            # Deeper water is warmer, so a shelf that thickens melts faster. Without this it would run aground.
            deepening = (ensemble.glacier.thickness / start_thickness) ** MELT_EXPONENT
            ensemble = ensemble.changed(
                basal_melt=start_melt * np.exp(climate) * np.where(calibrated > 0, deepening, 1)
            )
        ensemble = ensemble.next_year(forcing)
        yield ensemble
