"""Test the calibration and its projections on synthetic twins, whose truth has physics that the model lacks.

Seeds 0 to 7 were used to choose settings; the reported ones start at 100. Odd seeds have an observed shelf.

    python benchmarks/twins.py --out runs/twins
"""

import argparse
import warnings
from collections import Counter
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import icelib
from icelib import scores
from icelib.datasets.twins import changing_truth, observed_table
from icelib.support.folder import run_folder, write_failures, write_scores, write_table
from icelib.support.parallel import keep_freed_memory
from icelib.support.presets import PRESETS
from icelib.support.units import DENSITY_RATIO
from icelib.tools.flowline.scoring import scores_by_lead

SIZES = replace(PRESETS["quick"], name="reduced", nodes=401, centres=90, runs=4096, epochs=3, draws=256)
HORIZON, HOLDOUT, MORE_MELT = 30, 2020, 20.0  # years; a year; m/yr


def projected(truth: xr.Dataset, line: xr.Dataset, result: xr.Dataset) -> dict[str, float]:
    """The true, projected and extrapolated loss of area (km²), and the true and projected grounding line (km)."""
    start = result.attrs["last_year"]
    geometry = (truth.thickness.sel(year=[start, start + HORIZON]).values, truth.bed.values, truth.distance.values)
    true_areas = scores.area_above_flotation(*geometry, DENSITY_RATIO)
    runs = [icelib.project(result, HORIZON, melt=melt) for melt in (None, float(line.basal_melt.mean()) + MORE_MELT)]
    losses = [(run.area_above_flotation[:, 0] - run.area_above_flotation[:, -1]).dropna("member") / 1e6 for run in runs]
    seen = result.observed_area_above_flotation.dropna("year")
    row = {
        "true_loss": (true_areas[0] - true_areas[1]) / 1e6,
        "trend_loss": -HORIZON * np.polyfit(seen.year, seen, 1)[0] / 1e6,
        "loss_with_more_melt": float(losses[1].median()),
        "true_line": scores.grounding_line(*geometry, DENSITY_RATIO)[1] / 1e3,
        "failed": int(runs[0].failed.sum()),
    }
    for name, values in {"loss": losses[0], "line": runs[0].grounding_line[:, -1] / 1e3}.items():
        row |= dict(
            zip((f"low_{name}", name, f"high_{name}"), np.nanquantile(values, [0.025, 0.5, 0.975]), strict=True)
        )
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=100)
    parser.add_argument("--count", type=int, default=20)
    parser.add_argument("--out", type=Path, required=True)
    options = parser.parse_args()
    keep_freed_memory()
    warnings.simplefilter("ignore", UserWarning)  # they are counted
    settings = {"study": "twins", "synthetic": True, "first": options.first, "preset": asdict(SIZES)}
    with run_folder(options.out, settings) as folder:
        tables, leads, projections, failures = [], [], [], Counter[str]()
        for seed in range(options.first, options.first + options.count):
            truth = changing_truth(seed, SIZES.nodes)
            line = observed_table(truth, seed, shelf=bool(seed % 2))
            result = icelib.calibrate(line, holdout=HOLDOUT, preset=SIZES, seed=seed)
            tables.append(icelib.score(result, line))
            leads.append(scores_by_lead(result, line))
            projections.append({"seed": seed, "warned": bool(result.attrs["warning"])} | projected(truth, line, result))
            failures.update(
                {name[7:]: int(count) for name, count in result.attrs.items() if name.startswith("failed_")}
            )
        by_lead = pd.concat(leads).groupby(["method", "quantity", "metric", "lead"], as_index=False).value.mean()
        table, summary = pd.DataFrame(projections), scores.summarise(pd.concat(tables).to_dict("records"))
        write_failures(folder, failures)
        write_scores(folder, summary)
        write_table(folder / "scores_by_lead.csv", by_lead)
        write_table(folder / "projections.csv", table)
    shown = by_lead[by_lead.metric.isin(["rmse", "coverage95"]) & (by_lead.method != "prior")]
    print(scores.overview(summary).round(3), table.round(1).to_string(), sep="\n")
    print(shown.pivot_table("value", ["quantity", "lead"], ["metric", "method"]).round(2).to_string())


if __name__ == "__main__":
    main()
