"""Bed maps on real glaciers, scored on withheld radar beside GSTools' kriging and, on Aletsch, two published maps.

    ICELIB_DATA=... python benchmarks/bed_maps.py --out runs/bed-maps

A folder under ICELIB_DATA/maps is a case, with grid.nc, given.csv and withheld.csv. Two more cases are made from the
downloads alone.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import gstools
import numpy as np
import pandas as pd
import xarray as xr

import icelib
from icelib import course
from icelib.io import catalogue
from icelib.io.catalogue import data_folder
from icelib.scores import interval
from icelib.support.folder import run_folder, write_table

MODELS = (gstools.Exponential, gstools.Spherical, gstools.Matern)
MOST_KRIGED = 2500  # points; denser radar is averaged in the map's cells, and then in larger ones
FAR = 8.0  # mean thicknesses from the given radar: 10 km on Pine Island
PUBLISHED = {"consensus": "consensus_ice_thickness", "millan": "millan_ice_thickness"}


class Case(NamedTuple):
    name: str
    layers: dict[str, Any]
    given: pd.DataFrame
    withheld: pd.DataFrame  # with x, y and thickness


def cases() -> Iterator[Case]:
    for folder in sorted(data_folder().glob("maps/*/")):
        yield Case(
            folder.name,
            {"source": folder / "grid.nc"},
            *(pd.read_csv(folder / f"{part}.csv") for part in ("given", "withheld")),
        )
    if not (data_folder() / "maps").is_dir():
        print("Skipping the cases in maps/, which cannot be downloaded.")
    for name, side in (("thwaites", 20e3), ("aletsch", 1e3)):
        for folder in icelib.datasets.MAPS[name]:
            catalogue.fetch_public(folder)
        layers = icelib.datasets.map_layers(name)
        radar = layers.pop("picks")
        black = (radar.x // side + radar.y // side) % 2 == 0  # the squares of a chessboard
        yield Case(f"{name}_download", layers, radar[black], radar[~black])
        west = radar.x < radar.x.median()
        yield Case(f"{name}_west_only", layers, radar[west], radar[~west])
    glaciers = data_folder() / "glaciers"
    if glaciers.is_dir():
        layers = {"source": glaciers / "grids/pine_island_lower_500m.nc"}
        given, flights = (
            pd.read_csv(glaciers / f"radar/pine_island_{name}") for name in ("bedmap_cells.csv", "bbas_points.csv.gz")
        )
        flights = (
            flights.groupby([flights.x // 1000, flights.y // 1000], as_index=False)[["x", "y", "bed"]].median().dropna()
        )
        surface = xr.load_dataset(layers["source"]).surface.interp(x=xr.DataArray(flights.x), y=xr.DataArray(flights.y))
        yield Case(
            "pine_island_one_sided",
            layers,
            given[["x", "y", "bed"]],
            flights.assign(thickness=surface - flights.bed).dropna(),
        )


def at(grid: xr.DataArray, points: pd.DataFrame) -> np.ndarray:
    """Values in the nearest cell."""
    return grid.sel(x=xr.DataArray(points.x), y=xr.DataArray(points.y), method="nearest").values


def rmse(guess: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((guess - truth) ** 2)))


def kriging(result: xr.Dataset, withheld: pd.DataFrame) -> float:
    """The least error of three variograms, each for the bed and for ln(thickness). The withheld radar picks it."""
    cells = result[["bed_picks", "surface"]].reset_coords(drop=True)
    while cells.bed_picks.count() > MOST_KRIGED:
        cells = cells.where(cells.bed_picks.notnull()).coarsen(x=2, y=2, boundary="trim").mean()
    radar, errors = cells.to_dataframe().dropna().reset_index(), []
    places, wanted = (radar.x, radar.y), (withheld.x, withheld.y)
    for logarithm, values in enumerate((radar.bed_picks, np.log(radar.surface - radar.bed_picks))):
        lags, variogram = gstools.vario_estimate(places, values)
        for kind in MODELS:
            model = kind(dim=2)
            model.fit_variogram(lags, variogram, nugget=True, weights="inv")
            guess = gstools.krige.Ordinary(model, places, values, pseudo_inv=False)(wanted, return_var=False)
            errors.append(
                rmse(np.exp(guess) if logarithm else at(result.surface, withheld) - guess, withheld.thickness)
            )
    return float(np.nanmin(errors))


def scored(case: Case, seed: int) -> dict[str, Any]:
    started = time.perf_counter()
    result = icelib.map_bed(**case.layers, picks=case.given, seed=seed)
    row = {"case": case.name, "seconds": time.perf_counter() - started, "cell": result.attrs["spacing"]}
    near = [case.withheld[axis].between(result[axis].min().item(), result[axis].max().item()) for axis in "xy"]
    withheld = case.withheld[at(result.grounded, case.withheld) & near[0] & near[1]]
    draws, truth = at(result.thickness, withheld), withheld.thickness.to_numpy()
    low, high = interval(draws)
    row |= {
        "points": len(truth),
        "off_the_map": len(case.withheld) - len(truth),
        "map": rmse(draws.mean(axis=0), truth),
    }
    row |= {"coverage": np.mean((low <= truth) & (truth <= high)), "kriging": kriging(result, withheld)}
    row["width"] = np.mean(high - low)
    flat_bed = result.bed_picks.mean().item()
    row["flat_bed"] = rmse(at(result.surface, withheld) - flat_bed, truth)
    far = at(result.distance_to_radar, withheld) > FAR * np.nanmean(result.surface - result.bed_picks)
    if far.sum() >= 20:
        row |= {"far_points": far.sum(), "far_coverage": np.mean(((low <= truth) & (truth <= high))[far])}
    row |= {"own_error": result.attrs["test_rmse"], "own_kriging": result.attrs["kriging_rmse"]}
    row["own_scatter"] = result.attrs["test_scatter"]
    row["own_verdict"] = course.checks(result).Passed["Does it beat kriging?"]
    row |= {"warnings": len(result.attrs["warning"].splitlines())}
    print(case.name, result.attrs["warning"])
    if case.name.startswith("aletsch"):
        published = xr.load_dataset(icelib.datasets.map_layers("aletsch")["source"]).fillna(0)
        row |= {name: rmse(at(published[variable], withheld), truth) for name, variable in PUBLISHED.items()}
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, required=True)
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    with run_folder(options.out, {"study": "bed_maps", "synthetic": False, "seed": options.seed}) as folder:
        table = pd.DataFrame(scored(case, options.seed) for case in cases())
        write_table(folder / "bed_maps.csv", table)
    print(table.round(2).to_string(index=False))


if __name__ == "__main__":
    main()
