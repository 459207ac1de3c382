"""The paper's method on real tables: the network on a kriged prior, beside `infer` and the default problem.

    ICELIB_DATA=... python benchmarks/own_glacier.py --out runs/own-glacier
    python benchmarks/own_glacier.py --development --set flow_band=False --seeds 1

All methods are scored at the same rows, which are not picks.
"""

import argparse
import ast
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from real_beds import tables
from traced_lines import development_lines

import icelib
from icelib.io.catalogue import data_folder
from icelib.support.folder import run_folder, write_table

DEVELOPMENT_LINES = 6  # from each region, evenly spread


def bed_scores(result: xr.Dataset, line: xr.Dataset) -> pd.Series:
    table = icelib.score(result, line).query("region == 'grounded' and quantity == 'bed'")
    return table.set_index(["metric", "method"]).value


def scored(line: xr.Dataset, seed: int, method: str, changes: dict[str, Any]) -> dict[str, Any]:
    started = time.process_time()
    problem, observations = icelib.flowline_problem(line, **{"surface_relief": False} | changes)
    draws = icelib.estimate(problem, observations, method, seed=seed)
    seconds = time.process_time() - started
    ours, prior = bed_scores(draws, line), icelib.estimate(problem, observations, "prior", seed=seed, checks=False)
    inferred = icelib.infer(line, draws=400, seed=seed)
    row = {name: ours["rmse", name] for name in ("bed_interpolation", "kriging", "flux_interpolation")}
    row |= {"prior": bed_scores(prior, line)["rmse", "prior"], "infer": bed_scores(inferred, line)["rmse", "npi"]}
    row |= {"ours": ours["rmse", method], "coverage": ours["coverage95", method]}
    default = bed_scores(icelib.estimate(*icelib.flowline_problem(line), "gauss_newton", seed=seed), line)
    row |= {"default": default["rmse", "gauss_newton"], "default_coverage": default["coverage95", "gauss_newton"]}
    row["width"] = float(np.mean(np.diff(icelib.scores.interval(draws.bed.values[:, draws.grounded.values]), axis=0)))
    row |= {"speed_misfit": draws.attrs["speed_misfit"], "infer_speed_misfit": inferred.attrs["speed_misfit"]}
    failed = [
        name.removeprefix("passed_") for name, value in draws.attrs.items() if name.startswith("passed_") and not value
    ]
    return row | {"warns": " ".join(failed), "cpu_seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--development", action="store_true", help="the traced lines, on which defaults are chosen")
    parser.add_argument("--set", nargs="+", default=[], metavar="NAME=VALUE", help="arguments of flowline_problem")
    parser.add_argument("--method", default="npi")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--out", type=Path, help="a folder for own_glacier.csv")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    changes = {name: ast.literal_eval(value) for name, value in (text.split("=") for text in options.set)}
    lines = {name: line for name, group, line in tables(data_folder()) if group == "radar"}
    if options.development:
        lines = {
            f"{region} {index}": some[index]
            for region, some in development_lines(data_folder()).items()
            for index in np.unique(np.linspace(0, len(some) - 1, DEVELOPMENT_LINES).astype(int))
        }
    rows = [
        {"line": name, "seed": seed} | scored(line, seed, options.method, changes)
        for name, line in lines.items()
        for seed in range(options.seeds)
    ]
    table = pd.DataFrame(rows)
    ratios = table[["kriging", "flux_interpolation", "prior", "infer", "default", "ours"]].div(
        table.bed_interpolation, axis=0
    )
    print(table.round(2).to_string(), np.exp(np.log(ratios).mean()).round(3), table.coverage.mean(), sep="\n")
    if options.out:
        with run_folder(options.out, {"study": "own_glacier", "synthetic": False}) as folder:
            write_table(folder / "own_glacier.csv", table)


if __name__ == "__main__":
    main()
