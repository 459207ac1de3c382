"""The flux baseline with the care that its advocate would take, and with settings chosen on the lines that score it."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter1d

from icelib.support.profiles import fill_gaps, mean_of_known


class Setting(NamedTuple):
    smoothing: float  # of the speed and the width, in mean thicknesses
    floor: float  # share of the median speed under which slower ice is not believed to be thicker
    power: float  # 1 conserves the flux, and 0 joins the thicknesses


SETTINGS = [Setting(*values) for values in product((0, 0.5, 1, 2, 4), (0, 0.5, 1), (0, 0.25, 0.5, 0.75, 1))]


def flux_bed(result: xr.Dataset, setting: Setting) -> np.ndarray:
    """The bed (m) that keeps thickness times (width times speed) to a power smooth between the grounded picks."""
    distance, picks = result.distance.values, result.bed_picks.values
    surface = fill_gaps(mean_of_known(result.observed_surface.values)) - result.attrs["firn"]
    picked = result.grounded.values & (surface > picks)
    if not picked.any():
        return np.full(len(distance), np.nan)
    thickness = (surface - picks)[picked]
    speed = fill_gaps(mean_of_known(result.observed_speed.values))
    speed = np.maximum(speed, max(setting.floor * np.median(speed[result.grounded.values]), 1.0))
    section = np.log(speed * (fill_gaps(result.observed_width.values) if "observed_width" in result else 1))
    if setting.smoothing:
        rows = setting.smoothing * thickness.mean() / np.median(np.diff(distance))
        section = gaussian_filter1d(section, rows, mode="nearest")
    steady = np.interp(distance, distance[picked], np.log(thickness) + setting.power * section[picked])
    return surface - np.exp(steady - setting.power * section)


def flux_errors(result: xr.Dataset, line: xr.Dataset) -> dict[str, float]:
    """Each setting's RMSE (m), at the rows that `icelib.score` takes."""
    truth = line.bed_reference.where(result.grounded & result.bed_picks.isnull())
    return {
        f"tuning {index}": float(((truth - flux_bed(result, setting)) ** 2).mean() ** 0.5)
        for index, setting in enumerate(SETTINGS)
    }


def with_best_flux(table: pd.DataFrame) -> pd.DataFrame:
    """Of the columns of `flux_errors`, keep for each group of lines and number of picks the one that does best."""
    tunings = table.filter(like="tuning ")
    table = table.drop(columns=tunings.columns)
    for _, errors in tunings.dropna().groupby([table.group, table.picks]):
        best = np.log(errors).mean().argmin()
        table.loc[errors.index, "flux_tuned"] = errors.iloc[:, best]
        table.loc[errors.index, "flux_setting"] = str(SETTINGS[best])
    return table
