"""Joint draws beside the paper's head and Gauss-Newton, on synthetic cases of `altimetry` on the smoke grid.

python benchmarks/joint.py
"""

import tempfile
from copy import copy

import numpy as np
import pandas as pd

import icelib
from icelib import scores
from icelib.filters import run_gauss_newton
from icelib.neural import train
from icelib.problem import Stream, build_bank

RUNS, EPOCHS, CASES, DRAWS = 12_000, 12, 16, 200
GROUNDED_FUNCTIONS = range(3, 18)  # well inland of the grounding line
YEARS = 30  # ten past the data


def main() -> None:
    problem, rng, rows = icelib.osse_problem("altimetry", "smoke"), np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        joint = train(build_bank(problem, RUNS, folder), EPOCHS, architecture="tailored", joint=True)
    papers = copy(joint)
    papers.coupling = None
    grounded = problem.glacier.is_grounded(problem.glacier.thickness)
    for number in range(CASES):
        case = problem.simulate(0, Stream.TEST, [number])
        seen, future = case.observations[0], problem.run(case.coefficients, years=YEARS).observations[0, 0, -1]
        posteriors = {"The paper's head": papers.sample(seen, DRAWS, rng), "Joint": joint.sample(seen, DRAWS, rng)}
        posteriors["Gauss-Newton"] = run_gauss_newton(problem, seen).draw(problem, DRAWS, rng)
        for name, draws in posteriors.items():
            row = {
                "posterior": name,
                "tilt": np.mean([np.corrcoef(draws[:, :, at].T)[0, 1] for at in GROUNDED_FUNCTIONS]),
            }
            for field, truth in problem.fields(case.coefficients).items():
                found = scores.score_draws(problem.fields(draws)[field], truth[0], grounded)
                wanted = (each for each in found if each["region"] == "grounded" and each["metric"] != "energy")
                row |= {f"{field} {each['metric']}": each["value"] for each in wanted}
            forecast = problem.run(draws, years=YEARS)
            surfaces = forecast.observations[~forecast.failed, 0, -1]
            rows.append(row | {"forecast crps": scores.crps(surfaces, future)[grounded].mean()})
    print(pd.DataFrame(rows).groupby("posterior", sort=False).mean().T.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
