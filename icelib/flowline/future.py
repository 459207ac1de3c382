"""Step a calibrated ensemble through the years to come."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from icelib.flowline.change.model import NUMERICS, Ensemble, is_forced, restored
from icelib.flowline.restart import from_rows
from icelib.ssa.solver import Numerics
from icelib.support.randomness import Stream, generator

MELT_WANDER = 0.07  # of the melt's logarithm, each root year: a factor of 1.5 in 30 years
MOST_MELT_CHANGE = 1.0  # of that logarithm
MELT_EXPONENT = 2.0  # melt goes as the square of the water's warmth, which grows with the shelf's draft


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

    start_thickness, climate = ensemble.glacier.thickness, np.zeros((len(ensemble.failed), 1))
    for year in range(years):
        # Each year has its own streams, so that a member's numbers do not depend on how many members follow it.
        forcing = walk.step(forcing, year, generator(seed, Stream.FORECAST, 10, year))
        if without is not None:
            forcing = forcing._replace(**{without: np.zeros_like(getattr(forcing, without))})
        if ocean.melt is None:
            steps = MELT_WANDER * generator(seed, Stream.FORECAST, 11, year).standard_normal(climate.shape)
            climate = (climate + steps).clip(-MOST_MELT_CHANGE, MOST_MELT_CHANGE)
            # Deeper water is warmer, so a shelf that thickens melts faster. Without this it would run aground.
            deepening = (ensemble.glacier.thickness / start_thickness) ** MELT_EXPONENT
            ensemble = ensemble.changed(
                basal_melt=start_melt * np.exp(climate) * np.where(calibrated > 0, deepening, 1)
            )
        ensemble = ensemble.next_year(forcing)
        yield ensemble
