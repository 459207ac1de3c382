"""Another model's basal stress under Thwaites, with which to compare ours. It is no truth, and guided no setting."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter1d

from icelib.datasets.thwaites_lines import sample_grid, sample_velocity
from icelib.io import catalogue
from icelib.io.sampling import regrid
from icelib.support.constants import ICE_WEIGHT
from icelib.support.profiles import filled, mean_of_known
from icelib.support.variables import labelled

STRETCH = 10e3  # m over which stresses are averaged; finer ones depend on each model's grid and regularisation


def streamice_stress(flowline: xr.Dataset) -> xr.DataArray:
    """The basal stress (MPa) of the two-dimensional model STREAMICE along a line on Thwaites; downloaded if need be.

    Parameters
    ----------
    flowline
        With `x` and `y` (m).
    """
    grids = catalogue.fetch_public("thwaites-grids")
    beta = sample_grid(catalogue.fetch_public("thwaites-friction"), "BetaWeert", "1")
    vx, vy = sample_velocity(grids)
    pascals = beta**2 * np.cbrt(np.hypot(vx, vy))  # with the speed in m/yr
    stress = (1e-6 * pascals.where(sample_grid(grids, "hmask_bm", "1") == 1)).assign_attrs(
        units="1", source="STREAMICE"
    )
    return labelled(xr.Dataset({"basal_stress": regrid(stress, flowline, screen=False)})).basal_stress


def stress_comparison(result: xr.Dataset, flowline: xr.Dataset, smoothing: float = 0.0) -> pd.DataFrame:
    """Means (kPa) over each 10 km of grounded ice: of our basal stress, of STREAMICE's, and of the driving stress.

    The driving stress is the baseline, since it needs no inversion. Ours has the ends of its 95 % interval too.

    Parameters
    ----------
    result
        What `infer` or `calibrate` returned, for a line on Thwaites that runs downstream.
    flowline
        That line.
    smoothing
        The standard deviation (m) of a Gaussian that smooths our means and the driving stress's alike.
    """
    distance = result.distance.values
    surface = filled(mean_of_known(result.observed_surface.values))
    driving = -ICE_WEIGHT * result.thickness.mean("member") * np.gradient(surface, distance)
    stresses = xr.Dataset({"ours": result.basal_stress, "driving": driving})
    stresses["streamice"] = ("distance", streamice_stress(flowline).values)
    # The last stretch is left out: it is short, and the two models need not have the same grounding line.
    stretch = (distance - distance[0]) // STRETCH
    kept = (
        result.grounded.values & (stretch < stretch[result.grounded.values].max()) & stresses.streamice.notnull().values
    )
    centres = xr.DataArray(distance[0] + (stretch[kept] + 0.5) * STRETCH, dims="distance", name="centre")
    means = 1e3 * stresses.isel(distance=kept).groupby(centres).mean()
    for name in ("ours", "driving") if smoothing else ():
        along = means[name].get_axis_num("centre")
        means[name].values = gaussian_filter1d(means[name].values, smoothing / STRETCH, along, mode="nearest")
    low, high = means.ours.quantile([0.025, 0.975], "member").values
    table = means.assign(ours=means.ours.mean("member")).to_dataframe().assign(low=low, high=high)
    return table.rename_axis("distance")[["ours", "low", "high", "streamice", "driving"]]
