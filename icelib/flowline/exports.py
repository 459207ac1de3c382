"""A result's means and intervals by row, for spreadsheets and for a GIS."""

import logging
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import shapely
import xarray as xr

from icelib.scores import describe
from icelib.storage import atomic, write_text

SUMMARISED = ("bed", "thickness", "friction", "basal_stress", "surface", "speed")


def summary(result: xr.Dataset) -> pd.DataFrame:
    """For each row, the mean and the ends of the 95 % interval of each quantity, in metres, years and MPa."""
    table = {name: result[name].values for name in ("distance", "x", "y") if name in result.coords}
    table |= {"grounded": result.grounded.values.astype(int), "bed_pick": result.bed_picks.values}
    for name in (name for name in SUMMARISED if name in result):
        draws = result[name].where(result.grounded) if name == "friction" else result[name]
        described = describe(draws)
        table |= {f"{name}_{part}": described.sel(statistic=part).values for part in ("mean", "low", "high")}
    frame = pd.DataFrame(table)
    return frame.assign(synthetic=1) if result.attrs.get("synthetic") else frame


def write_summary(folder: Path, result: xr.Dataset) -> None:
    """summary.csv and, if the line has map coordinates, summary.gpkg."""
    table = summary(result)
    write_text(folder / "summary.csv", table.to_csv(index=False, float_format="%.9g", lineterminator="\n"))
    if not {"x", "y"} <= set(table):
        return
    if "crs" not in result.attrs:
        logging.getLogger("icelib").info("The table names no projection, so summary.gpkg has none; give --crs.")
    placed = table[np.isfinite(table.x + table.y)]
    with atomic(folder / "summary.gpkg") as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.raw.write(
            scratch,
            shapely.to_wkb(shapely.points(placed.x, placed.y)),
            [placed[name].to_numpy() for name in placed],
            list(placed),
            layer="flowline",
            driver="GPKG",
            geometry_type="Point",
            crs=result.attrs.get("crs"),
        )
