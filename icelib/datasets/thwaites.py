"""Thwaites Glacier: its sources of data, its calibration, and another model's basal stress to compare with ours."""

import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.ndimage import gaussian_filter1d

from icelib.datasets import thwaites_lines as thwaites
from icelib.datasets.synthetic_products import write_products
from icelib.datasets.thwaites_lines import sample_grid, sample_velocity
from icelib.io import catalogue, products
from icelib.io.catalogue import data_folder
from icelib.io.flowline import write_flowline
from icelib.io.sampling import regrid, surroundings
from icelib.io.vectors import read_outlines
from icelib.support.folder import check_writable
from icelib.support.profiles import fill_gaps, mean_of_known
from icelib.support.units import ICE_WEIGHT
from icelib.support.variables import labelled
from icelib.tools.flowline.inference import calibrate

HOLDOUTS = {"sample": 2017, "official": 2020, "synthetic": 2020, "itslive": 2020}
FOLDERS = {"sample": ("thwaites-grids",), "itslive": ("thwaites-series", "thwaites-grids")}  # of public files

STRETCH = 10e3  # m over which stresses are averaged; finer ones depend on each model's grid and regularisation


class Site(NamedTuple):
    """A flowline and what its map shows."""

    flowline: xr.Dataset
    speed: xr.DataArray  # by (y, x), m/yr
    grounding_line: shapely.Geometry | None
    coast: shapely.Geometry | None


def _outline(name: str) -> shapely.Geometry | None:
    present = catalogue.has_public("boundaries")
    return read_outlines(data_folder() / "boundaries" / f"{name}_Antarctica_v2.shp") if present else None


def _from_products(folder: Path, surface_datum: str | None, online: bool) -> Site:
    line = thwaites.from_products(folder, surface_datum=surface_datum, online=online)
    vx, vy = products.velocity_grids(catalogue.locate("velocity", folder, online=online)[-1])
    lines = catalogue.present("grounding_line", folder)
    speed = (surroundings(vx, line) ** 2 + surroundings(vy, line) ** 2) ** 0.5
    return Site(line, speed, read_outlines(lines[-1]) if lines else _outline("GroundingLine"), _outline("Coastline"))


def load_site(source: str = "sample", *, surface_datum: str | None = None, first_year: int | None = None) -> Site:
    """Thwaites from the authors' ``"itslive"`` series, the ``"sample"`` grids or the ``"official"`` products, or a
    ``"synthetic"`` stand-in. The series start in 2010, as the paper's do, or in any `first_year` from 2000.
    """
    if source not in HOLDOUTS:
        raise ValueError(f"Unknown source {source!r}; choose one of {', '.join(HOLDOUTS)}.")
    if first_year is not None and source != "itslive":
        raise ValueError("Only the itslive source has a choice of first year; give --source itslive.")
    if source in FOLDERS:
        *series, grids = map(catalogue.fetch_public, FOLDERS[source])
        try:
            catalogue.fetch_public("boundaries")
        except OSError as error:
            warnings.warn(f"The map will have no outlines. {error}", stacklevel=2)
        line = thwaites.from_series(series[0], grids, first_year or 2010) if series else thwaites.from_sample(grids)
        vx, vy = thwaites.sample_velocity(grids)
        return Site(line, surroundings((vx**2 + vy**2) ** 0.5, line), _outline("GroundingLine"), _outline("Coastline"))
    if source == "official":
        site = _from_products(data_folder() / "official", surface_datum, online=True)
        if "synthetic" in site.flowline.attrs["source"].lower():
            raise ValueError(
                f"{data_folder() / 'official'} holds synthetic files; remove them, or use the synthetic source."
            )
        return site
    with tempfile.TemporaryDirectory(prefix="icelib-", ignore_cleanup_errors=True) as scratch:
        site = _from_products(write_products(Path(scratch)), "geoid", online=False)
    site.flowline.attrs.update(synthetic=1, title="Synthetic glacier", bed_picks="synthetic")
    return site


def available_source(wanted: str = "sample") -> str:
    """The `wanted` source if its files are present, and otherwise ``"synthetic"``; the caller must say which."""
    return wanted if all(map(catalogue.has_public, (*FOLDERS[wanted], "boundaries"))) else "synthetic"


def run_thwaites(
    source: str,
    *,
    out: Path,
    surface_datum: str | None = None,
    first_year: int | None = None,
    holdout: int | None = None,
    **options: Any,
) -> tuple[xr.Dataset, xr.Dataset]:
    """A source's flowline, and its calibration with the last year withheld, or those from `holdout` on."""
    from icelib.plots import flowline_map, save

    check_writable(out)
    site = load_site(source, surface_datum=surface_datum, first_year=first_year)
    result = calibrate(site.flowline, holdout=holdout or HOLDOUTS[source], out=out, **options)
    write_flowline(site.flowline, out / "flowline.nc")
    write_flowline(site.flowline, out / "flowline.csv")
    save(flowline_map(*site), out / "figures" / "map.png")
    return site.flowline, result


def streamice_stress(flowline: xr.Dataset) -> xr.DataArray:
    """The basal stress (MPa) of the two-dimensional model STREAMICE along a line on Thwaites; downloaded if need be.

    It is no truth, and guided no setting.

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
    surface = fill_gaps(mean_of_known(result.observed_surface.values))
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
