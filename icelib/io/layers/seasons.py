"""A part of a year is not a year: snow and melt are averaged over whole years alone."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from icelib.io.layers.layer import Layer
from icelib.io.sampling import calendar_years


def _whole_years(times: np.ndarray, steps: int) -> np.ndarray:
    """Those of some sorted times that fill calendar years or, failing that, years from the first of them."""
    years = calendar_years(times)
    leap_days = steps // 360
    filled = [year for year in np.unique(years) if 0 <= np.sum(years == year) - steps <= leap_days]
    if filled or steps == 1:
        return times[np.isin(years, filled)] if filled else times
    first = times[: len(times) // steps * steps]  # as in a hydrological year
    has_no_gap = len(first) and np.ptp(first) < (len(first) + leap_days) / steps
    return first if has_no_gap else first[:0]


def over_whole_years(layers: list[Layer], given: Any) -> list[Layer]:
    """The layers, with those of the accumulation cut to the whole years that they cover together.

    If they cover none they are refused; or, if the user has not `given` them, left out.
    """
    series = [layer for layer in layers if layer.role == "accumulation" and "time" in layer.grid.dims]
    if not series:
        return layers
    times = np.unique(np.concatenate([layer.grid.time.values for layer in series]))
    step = np.median(np.diff(times)) if len(times) > 1 else series[0].grid.attrs.get("time_step", 1.0)
    steps = max(round(1 / step), 1)
    kept = _whole_years(times, steps)
    if not len(kept):
        message = (
            f"The accumulation in {series[0].file} has {len(times)} of a year's {steps} steps, and its seasons differ. "
            "It must hold at least one whole year, in one file or several"
        )
        if given is not None:
            raise ValueError(f"{message}.")
        warnings.warn(f"{message}, so it is left out.", stacklevel=2)

    cut = []
    for layer in layers:
        if layer not in series:
            cut.append(layer)
        elif (inside := np.isin(layer.grid.time.values, kept)).any():
            grid = layer.grid if inside.all() else layer.grid.isel(time=inside)
            cut.append(replace(layer, grid=grid, steps_per_year=steps))
    return cut
