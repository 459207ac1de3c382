"""Score a calibration. This is the only place that reads the withheld year and the reference bed."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from icelib.flowline.series import linear_trend
from icelib.flowline.survey import QUANTITIES
from icelib.scores import score_draws, summarise

METHODS = ("prior", "npi", "npi_free_run", "npi_filtered", "smoother")


def baselines(result: xr.Dataset) -> dict[tuple[str, str], np.ndarray]:
    """Plain guesses by (method, quantity), made from the same training data."""
    picks = result.bed_picks.dropna("distance")
    guesses = {("bed_interpolation", "bed"): np.interp(result.distance, picks.distance, picks)}
    for name in QUANTITIES if "holdout" in result.attrs else ():
        series, years = result[f"observed_{name}"].values, result.year.values
        latest = len(years) - 1 - np.argmax(np.isfinite(series[::-1]), axis=0)
        guesses["persistence", name] = series[latest, np.arange(series.shape[1])]
        level, slope = linear_trend(series, years)
        guesses["trend", name] = level + slope * (result.attrs["holdout"] - years[0])
    return guesses


def score(result: xr.Dataset, flowline: xr.Dataset) -> pd.DataFrame:
    """Score a calibration against the withheld year and `bed_reference`, beside plain baselines.

    Parameters
    ----------
    result
        What `calibrate` returned.
    flowline
        The flowline that it was given.

    Returns
    -------
    pandas.DataFrame
        The rows of scores.csv. Surface and speed are scored on grounded ice, where they are forecast.
    """
    truths = {"bed": flowline.bed_reference.values} if "bed_reference" in flowline else {}
    if "holdout" in result.attrs:
        truths |= {
            name: flowline[name].sel(year=result.attrs["holdout"]).where(result.grounded.values).values
            for name in QUANTITIES
        }
    draws = {}
    for quantity in truths:
        for method in METHODS:
            name = quantity if method == "npi" else f"{method}_{quantity}"
            if name in result:
                draws[method, quantity] = result[name].dropna("member", how="all").values
    draws |= {key: guess[None] for key, guess in baselines(result).items() if key[1] in truths}
    rows: list[dict[str, Any]] = []
    for (method, quantity), values in draws.items():
        rows += score_draws(values, truths[quantity], result.grounded.values, method=method, quantity=quantity)
    return summarise(rows).drop(columns="standard_error")
