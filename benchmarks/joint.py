"""Joint draws beside the paper's head and Gauss-Newton, on synthetic cases of `altimetry` on the smoke grid.

python benchmarks/joint.py
"""

import tempfile
from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

import icelib
from icelib import scores
from icelib.filters import run_gauss_newton
from icelib.neural import train
from icelib.problem import Problem, Stream, build_bank

RUNS, EPOCHS, CASES, DRAWS = 12_000, 12, 16, 200
SEEDS = range(3)  # each has its own bank, training and draws; the cases are the same
GROUNDED_FUNCTIONS = range(3, 18)  # well inland of the grounding line
YEARS = 30  # ten past the data


def scored(problem: Problem, seed: int) -> Iterator[dict[str, Any]]:
    """A row for each case and each posterior."""
    with tempfile.TemporaryDirectory() as folder:
        bank = build_bank(problem, RUNS, folder, seed=seed)
        joint = train(bank, EPOCHS, seed=seed, architecture="tailored", joint=True)
    papers = copy(joint)
    papers.coupling = None
    rng, grounded = np.random.default_rng(seed), problem.glacier.is_grounded(problem.glacier.thickness)
    for number in range(CASES):
        case = problem.simulate(0, Stream.TEST, [number])
        seen, future = case.observations[0], problem.run(case.coefficients, years=YEARS).observations[0, 0, -1]
        posteriors = {"The paper's head": papers.sample(seen, DRAWS, rng), "Joint": joint.sample(seen, DRAWS, rng)}
        posteriors["Gauss-Newton"] = run_gauss_newton(problem, seen).draw(problem, DRAWS, rng)
        for name, draws in posteriors.items():
            tilt = np.mean([np.corrcoef(draws[:, :, at].T)[0, 1] for at in GROUNDED_FUNCTIONS])
            row = {"posterior": name, "seed": seed, "tilt": tilt}
            for field, truth in problem.fields(case.coefficients).items():
                found = scores.score_draws(problem.fields(draws)[field], truth[0], grounded)
                wanted = (each for each in found if each["region"] == "grounded" and each["metric"] != "energy")
                row |= {f"{field} {each['metric']}": each["value"] for each in wanted}
            forecast = problem.run(draws, years=YEARS)
            surfaces = forecast.observations[~forecast.failed, 0, -1]
            row["forecast crps"] = scores.crps(surfaces, future)[grounded].mean()
            yield row | {"failed forecasts": forecast.failed.sum()}


def main() -> None:
    problem = icelib.osse_problem("altimetry", "smoke")
    table = pd.DataFrame(row for seed in SEEDS for row in scored(problem, seed))
    by_seed = table.groupby(["posterior", "seed"], sort=False).mean()
    summary = by_seed.groupby("posterior", sort=False).agg(["mean", "min", "max"])
    print(summary.T.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
