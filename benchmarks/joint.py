"""The network's draws with and without stage two, beside Gauss-Newton's, on synthetic cases of `altimetry`.

python benchmarks/joint.py [--preset quick --runs 16000 --epochs 16 --cases 6 --seeds 1]
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

import icelib
from icelib import scores
from icelib.filters import fit_each_draw, run_gauss_newton
from icelib.neural import Network, train
from icelib.problem import Problem, Stream, build_bank

DRAWS = 200
INLAND = (60e3, 360e3)  # m, well inland of the grounding line
YEARS = 30  # ten past the data


def posteriors(problem: Problem, joint: Network, seen: np.ndarray, rng: np.random.Generator) -> Iterator[Any]:
    """Each posterior's name and draws, and the seconds that fitting them took."""
    papers = copy(joint)
    papers.coupling = None
    starts = {
        "The paper's head": (papers.sample(seen, DRAWS, rng), ["bed"]),
        "Joint": (joint.sample(seen, DRAWS, rng), ["bed"]),
        "Gauss-Newton": (run_gauss_newton(problem, seen).draw(problem, DRAWS, rng), []),
    }
    for name, (draws, keep) in starts.items():
        yield name, draws, 0.0
        started = time.perf_counter()
        fitted = fit_each_draw(problem, seen, draws, rng, keep)
        yield f"{name}, fitted", fitted, time.perf_counter() - started


def scored(problem: Problem, seed: int, options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """A row for each case and each posterior. Each seed has its own bank, training and draws."""
    with tempfile.TemporaryDirectory() as folder:
        bank = build_bank(problem, options.runs, options.bank or folder, seed=seed)
        joint = train(bank, options.epochs, seed=seed, architecture="tailored", joint=True)
    rng, grounded = np.random.default_rng(seed), problem.glacier.is_grounded(problem.glacier.thickness)
    inland = range(*np.searchsorted(problem.bases[0].centres, INLAND))
    for number in range(options.cases):
        case = problem.simulate(0, Stream.TEST, [number])
        future = problem.run(case.coefficients, years=YEARS).observations[0, 0, -1]
        for name, draws, seconds in posteriors(problem, joint, case.observations[0], rng):
            tilt = np.mean([np.corrcoef(draws[:, :, at].T)[0, 1] for at in inland])
            row = {"posterior": name, "seed": seed, "tilt": tilt, "seconds to fit": seconds}
            for field, truth in problem.fields(case.coefficients).items():
                found = scores.score_draws(problem.fields(draws)[field], truth[0], grounded)
                wanted = (each for each in found if each["region"] == "grounded" and each["metric"] != "energy")
                row |= {f"{field} {each['metric']}": each["value"] for each in wanted}
            forecast = problem.run(draws, years=YEARS)
            row["forecast crps"] = scores.crps(forecast.observations[:, 0, -1], future)[grounded].mean()
            yield row | {"failed forecasts": forecast.failed.sum()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", default="smoke", help="sets the grid and the basis")
    for name, default in {"runs": 12_000, "epochs": 12, "cases": 16, "seeds": 3}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--bank", help="a folder in which to keep the simulations")
    options = parser.parse_args()
    problem = icelib.osse_problem("altimetry", options.preset)
    table = pd.DataFrame(row for seed in range(options.seeds) for row in scored(problem, seed, options))
    by_seed = table.groupby(["posterior", "seed"], sort=False).mean()
    summary = by_seed.groupby("posterior", sort=False).agg(["mean", "min", "max"])
    print(summary.T.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
