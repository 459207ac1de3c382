"""The bed on real glaciers: the shipped network beside plain interpolation, scored only at rows that are not picks.

    ICELIB_DATA=... python benchmarks/real_beds.py --out runs/real-beds

The tables have a pick about every 10 km. "30 km" keeps every third, in all three offsets.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import icelib
from icelib import plots
from icelib.io.downloads import data_folder
from icelib.runs.folder import run_folder, write_table

RADAR = ("79north", "helheim", "pine_island")  # the starts of the tables' names; the others hold BedMachine
# No range of the simulated world was fitted to these.
SET_ASIDE = ("79north", "kangerlussuup", "petermann", "pope", "thwaites_itslive")
ITSLIVE_FIRN = 20.0  # m


def thinned(line: xr.Dataset) -> Iterator[tuple[int, xr.Dataset]]:
    yield 10, line
    order = line.bed.notnull().cumsum()
    for offset in range(3):
        if (kept := line.bed.where(order % 3 == offset)).count() >= 2:
            yield 30, line.assign(bed=kept)


def scored(name: str, group: str, line: xr.Dataset, weights: Path | None, figures: Path | None) -> pd.DataFrame:
    rows = []
    for spacing, case in thinned(line):
        result = icelib.infer(case, firn=ITSLIVE_FIRN * name.startswith("thwaites"), draws=400, weights=weights)
        if figures and spacing == 10:
            plots.save(plots.section(result, case, name), figures / f"{name}.png")
        values = icelib.score(result, case).query("region == 'grounded'").set_index(["metric", "method"]).value
        facts = {"coverage": values["coverage95", "npi"], "speed_misfit": result.attrs["speed_misfit"]}
        rows.append({"picks_km": spacing, **values["rmse"], **facts, "outside": "outside" in result.attrs["warning"]})
    means = pd.DataFrame(rows).groupby("picks_km", as_index=False).mean()
    return means.assign(line=name, group=group, set_aside=name.startswith(SET_ASIDE))


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """Geometric means of the RMSE over that of the joined picks, and the mean coverage."""
    ratios = np.log(table[["kriging", "flux_interpolation", "npi"]].div(table.bed_interpolation, axis=0))
    keys = [table.group, table.picks_km]
    means = np.exp(ratios.groupby(keys).mean())
    return means.assign(worst=np.exp(ratios.npi.groupby(keys).max()), coverage=table.coverage.groupby(keys).mean())


def headline(path: Path, figure: Path) -> None:
    """The README's figure: a third of one line's picks as input, against all of its radar."""
    line = icelib.read_flowline(path)
    line = line.assign(bed=line.bed.where(line.bed.notnull().cumsum() % 3 == 1))
    plots.save(plots.radar(icelib.infer(line), line, "A tributary of Pine Island Glacier"), figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--weights", type=Path, help="from icelib pretrain; by default the shipped ones")
    parser.add_argument("--development", action="store_true", help="traced lines in place of those set aside")
    parser.add_argument("--out", type=Path, help="a folder for real_beds.csv and a figure of each table")
    options, data = parser.parse_args(), data_folder()
    warnings.simplefilter("ignore", UserWarning)
    paths = [*sorted(data.glob("glaciers/tables/*.csv")), data / "thwaites_itslive_flowline.csv"]
    lines = [
        (path.stem, "radar" if path.stem.startswith(RADAR) else "BedMachine", icelib.read_flowline(path))
        for path in paths
        if not (options.development and path.stem.startswith(SET_ASIDE))
    ]
    if options.development:
        from traced_lines import development_lines

        regions = development_lines(data)
        lines += [(f"traced {i}", region, line) for region in regions for i, line in enumerate(regions[region])]
    table = pd.concat([scored(*line, options.weights, options.out) for line in lines], ignore_index=True)
    shown = table[~table.line.str.startswith("traced")].drop(columns="group").set_index(["picks_km", "line"])
    print(shown.assign(ratio=shown.npi / shown.bed_interpolation).sort_index().round(2).to_string())
    print(summary(table).round(3).to_string())
    if options.out:
        with run_folder(options.out, {"study": "real_beds", "synthetic": False}) as folder:
            headline(data / "glaciers" / "tables" / "pine_island_tributary.csv", folder / "headline.png")
            write_table(folder / "real_beds.csv", table)


if __name__ == "__main__":
    main()
