"""The bed on real glaciers: `infer` beside plain interpolation, scored only at rows that are not picks.

    ICELIB_DATA=... python benchmarks/real_beds.py --out runs/real-beds
    python benchmarks/real_beds.py --aletsch --out runs/aletsch-lines

Each line is given all its picks, every third in all three offsets, the middle one, and none.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from tuned_flux import flux_errors, with_best_flux

import icelib
from icelib.io import catalogue
from icelib.io.catalogue import data_folder
from icelib.support.folder import run_folder, write_table

RADAR = ("79north", "helheim", "pine_island")  # the starts of the tables' names; the others hold BedMachine
ITSLIVE_FIRN = 20.0  # m
ALETSCH_STARTS = [(419050, 5150360), (425650, 5154760), (426850, 5155360), (423450, 5149760)]  # one on each branch
ALETSCH_GAP = 1000.0  # m between the picks that are given

Lines = Iterator[tuple[str, str, xr.Dataset]]  # name, group and table


def tables(data: Path) -> Lines:
    for path in [*sorted(data.glob("glaciers/tables/*.csv")), data / "thwaites_itslive_flowline.csv"]:
        line = icelib.read_flowline(path).assign_attrs(firn_air=ITSLIVE_FIRN * path.stem.startswith("thwaites"))
        yield path.stem, "radar" if path.stem.startswith(RADAR) else "BedMachine", line


def aletsch() -> Lines:
    catalogue.fetch_public("aletsch")
    layers = icelib.datasets.map_layers("aletsch")
    for index, start in enumerate(ALETSCH_STARTS):
        line = icelib.build_flowline(
            start, surface=layers["source"], picks=layers["picks"], spacing=50, pick_radius=100
        )
        kept, last = np.zeros(len(line.distance), bool), -np.inf
        for row in np.flatnonzero(line.bed.notnull()):
            if line.distance[row] - last >= ALETSCH_GAP:
                kept[row], last = True, line.distance[row]
        yield (
            f"aletsch {index}",
            "Aletsch radar",
            line.drop_vars("thickness").assign(bed=line.bed.where(kept), bed_reference=line.bed),
        )


def thinned(line: xr.Dataset) -> Iterator[tuple[str, xr.DataArray]]:
    order = line.bed.notnull().cumsum()
    yield "all", line.bed
    yield from (("a third", kept) for offset in range(3) if (kept := line.bed.where(order % 3 == offset)).count() >= 2)
    yield "one", line.bed.where(order == (order.max() + 1) // 2)
    yield "none", line.bed * np.nan


def scored(name: str, group: str, line: xr.Dataset, weights: Path | None) -> pd.DataFrame:
    rows = []
    for picks, bed in thinned(line):
        result = icelib.infer(line.assign(bed=bed), draws=400, weights=weights)
        values = icelib.score(result, line).query("region == 'grounded'").set_index(["metric", "method"]).value
        facts = {"coverage": values["coverage95", "npi"], "speed_misfit": result.attrs["speed_misfit"]}
        low, high = icelib.scores.interval(result.bed.values)
        is_scored = (result.grounded & result.bed_picks.isnull() & line.bed_reference.notnull()).values
        facts |= {"width": np.mean((high - low)[is_scored]), "warns": bool(result.attrs["warning"])}
        rows.append({"picks": picks, **values["rmse"], **facts, **flux_errors(result, line)})
    return pd.DataFrame(rows).groupby("picks", as_index=False, sort=False).mean().assign(line=name, group=group)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--weights", type=Path, help="from icelib pretrain; by default the shipped ones")
    parser.add_argument("--aletsch", action="store_true", help="lines built from the downloads, in place of the tables")
    parser.add_argument("--development", action="store_true", help="lines traced through BedMachine, for tuning")
    parser.add_argument("--out", type=Path, help="a folder for real_beds.csv")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    lines = aletsch() if options.aletsch else tables(data_folder())
    if options.development:
        from traced_lines import development_lines

        regions = development_lines(data_folder())
        lines = ((f"traced {i}", region, line) for region in regions for i, line in enumerate(regions[region]))
    table = with_best_flux(pd.concat([scored(*line, options.weights) for line in lines], ignore_index=True))
    print(table.set_index(["group", "picks", "line"]).sort_index().round(2).to_string())
    if options.out:
        study = "aletsch_lines" if options.aletsch else "real_beds"
        with run_folder(options.out, {"study": study, "synthetic": False}) as folder:
            write_table(folder / "real_beds.csv", table)


if __name__ == "__main__":
    main()
