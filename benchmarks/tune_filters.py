"""Choose the OSSE's filter settings on synthetic validation cases, which share nothing with the test cases.

From a first guess, each setting in turn moves to its best listed value. The objective is the CRPS on
grounded ice as a fraction of the prior's, averaged over bed, friction and thickness.

    python benchmarks/tune_filters.py published aug_enkf_local
"""

import argparse
from dataclasses import replace

import numpy as np

from icelib.filters import Tuning
from icelib.methods.estimation import run_method
from icelib.osse.problem import PROTOCOLS, osse_problem
from icelib.problem.basis import expand_all
from icelib.scores import crps
from icelib.support.parallel import run_tasks
from icelib.support.randomness import Stream, generator

SEARCHES = {
    "aug_enkf_local": (
        Tuning(half_width=12e3, inflation=1.02, passes=3, stride=3),
        {"half_width": [7e3, 20e3], "inflation": [1.0, 1.04], "speed_scale": [50.0]},
    ),
    "smoother": (
        Tuning(half_width=8e3, passes=4, stride=6, speed_scale=50.0),
        {"passes": [6], "half_width": [5e3, 14e3, 24e3]},
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("protocol", choices=PROTOCOLS)
    parser.add_argument("method", choices=SEARCHES)
    parser.add_argument("--cases", type=int, default=2)
    parser.add_argument("--members", type=int, default=300)
    options = parser.parse_args()
    problem = osse_problem(options.protocol)
    cases = problem.simulate(0, Stream.TUNING, range(options.cases))
    truths = problem.dataset(cases).isel(year=-1)
    prior = problem.dataset(problem.simulate(0, Stream.PRIOR, range(128))).isel(year=-1)

    def objective(tuning: Tuning) -> float:
        def ratios(case: int) -> list[float]:
            rng, truth = generator(0, Stream.FILTER, case), truths.isel(member=case)
            result = run_method(options.method, problem, cases.observations[case], options.members, tuning, rng)
            draws = expand_all(problem.bases, result["coefficients"]) | {"thickness": result["thickness"]}
            nodes = truth.grounded.values
            return [
                crps(draws[name], truth[name].values)[nodes].mean()
                / crps(prior[name].values, truth[name].values)[nodes].mean()
                for name in draws
            ]

        try:
            means = np.mean([result for _, result in run_tasks(ratios, range(options.cases))], axis=0)
        except RuntimeError:
            means = np.full(3, np.inf)
        print(f"{means.mean():.3f}", means.round(3), tuning, flush=True)
        return float(means.mean())

    best, search = SEARCHES[options.method]
    lowest = objective(best)
    for name, values in search.items():
        for candidate in [replace(best, **{name: value}) for value in values]:
            if (value := objective(candidate)) < lowest:
                best, lowest = candidate, value
    print("Best:", best)


if __name__ == "__main__":
    main()
