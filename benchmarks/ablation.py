"""What each stage of the default calibration adds to its forecasts, and what it costs, on synthetic twins.

python benchmarks/ablation.py --out runs/ablation
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from twins import SIZES

from icelib import scores
from icelib.datasets.twins import changing_truth, observed_table
from icelib.problem.observations import QUANTITIES
from icelib.support.folder import run_folder, write_table
from icelib.support.parallel import keep_freed_memory
from icelib.tools.flowline.change.calibration import filter_thickness, hindcast, prepare, run_forecast
from icelib.tools.flowline.change.learning import learn
from icelib.tools.flowline.cleaning import training_data
from icelib.tools.flowline.result import RowDetail
from icelib.tools.flowline.settings import CalibrationSettings

HOLDOUT = 2016


def stages(seed: int) -> Iterator[dict[str, object]]:
    """Scores of each withheld year after each stage."""
    line, rng = (
        observed_table(changing_truth(seed, SIZES.nodes, 2020), seed, shelf=bool(seed % 2)),
        np.random.default_rng(0),
    )
    withheld = line.year.values[line.year >= HOLDOUT]
    settings = CalibrationSettings("balanced", 0.0, seed, None, None, SIZES, HOLDOUT, tuple(withheld))
    clock = [time.perf_counter()]
    state, unknowns = prepare(training_data(line, HOLDOUT, 0.0, None), settings)
    clock.append(time.perf_counter())
    mean, runs = state.glacier, max(SIZES.runs // 8, 6 * sum(unknowns.sizes))
    with tempfile.TemporaryDirectory() as folder:
        weights = learn(mean, unknowns, runs, seed, Path(folder)).weights
    tracks = [hindcast(mean, unknowns, values)[1] for values in (rng.standard_normal(weights.shape), weights)]
    clock.append(time.perf_counter())
    tracks.append(filter_thickness(mean, unknowns, weights, tracks[-1].offsets, len(weights) // 2, rng))
    clock.append(time.perf_counter())

    detail = RowDetail(unknowns.survey, np.array([errors.by_year for errors in unknowns.errors]))
    grounded = line.basal_stress_reference.notnull().values
    for stage, track, cost in zip(("state", "rounds", "filter"), tracks, np.diff(clock), strict=True):
        forecast = run_forecast(track, unknowns, len(withheld), rng).observed
        by_row = detail.forecasts({"": forecast[~np.isnan(forecast[:, 0, -1, 0])]}, withheld, rng)
        for name in QUANTITIES:
            for lead, truth in enumerate(line[name].sel(year=withheld).values):
                labels = {"stage": stage, "seconds": cost, "quantity": name, "lead": lead + 1}
                yield from scores.score_draws(by_row[f"forecast_{name}"].values[:, lead], truth, grounded, **labels)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=100)
    parser.add_argument("--count", type=int, default=6)
    parser.add_argument("--out", type=Path, required=True)
    options = parser.parse_args()
    keep_freed_memory()
    settings = {"study": "ablation", "synthetic": True, "first": options.first, "count": options.count}
    with run_folder(options.out, settings) as folder:
        rows = pd.DataFrame(row for seed in range(options.count) for row in stages(options.first + seed))
        groups = rows[rows.region == "grounded"].groupby(["stage", "quantity", "metric", "lead"], sort=False)
        table = groups.agg({"value": "mean", "seconds": "median"}).reset_index()
        write_table(folder / "ablation.csv", table)
    shown = table.query("lead in (1, 5) and metric != 'energy'")
    print(shown.pivot_table("value", ["quantity", "metric", "lead"], "stage", sort=False).round(3).to_string())


if __name__ == "__main__":
    main()
