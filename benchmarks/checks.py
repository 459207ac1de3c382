"""How often `estimate`'s checks warn of sound synthetic data, what they catch, and how long they take.

python benchmarks/checks.py
"""

import time
import warnings
from collections import Counter

import numpy as np

import icelib
from icelib.methods.checks import PriorRuns, check_prior
from icelib.problem import Stream

CASES = 40
SLIPS = {"m/day": (1, 1 / 365.25, 0), "feet": (0, 3.28, 0), "50 m high": (0, 1, 50)}  # quantity, factor and offset


def failed_checks(problem: icelib.problem.Problem, method: str, cases: int) -> Counter[str]:
    counts = Counter[str]()
    for number in range(cases):
        seen = problem.simulate(0, Stream.TEST, [number]).observations[0]
        facts = icelib.estimate(problem, seen, method, seed=number).attrs
        counts.update(name for name, value in facts.items() if name.startswith("passed_") and not value)
        counts["any"] += bool(facts["warning"])
    return counts


def caught(problem: icelib.problem.Problem, cases: int = 10) -> Counter[str]:
    counts = Counter[str]()
    for number, seen in enumerate(problem.simulate(0, Stream.TEST, range(cases)).observations):
        runs = PriorRuns(problem, seen, number)
        for name in (*SLIPS, "fill"):
            runs.observed = seen.copy()
            if name == "fill":
                runs.observed[0, 1, 20] = -9999
            else:
                quantity, factor, offset = SLIPS[name]
                runs.observed[quantity] = factor * seen[quantity] + offset
            counts[name] += not check_prior(runs).passed
    return counts


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    for protocol, method in {
        "altimetry": "gauss_newton",
        "blind": "aug_enkf_local",
        "published": "aug_enkf_local",
    }.items():
        problem = icelib.osse_problem(protocol, "smoke", years=5)
        print(f"{protocol}, {method}, of {CASES}:", dict(failed_checks(problem, method, CASES)), flush=True)
        print("  slips caught, of 10:", dict(caught(problem)), flush=True)

    problem = icelib.osse_problem("published", "quick")
    print("The paper's filter at quick, of 1:", dict(failed_checks(problem, "aug_enkf_paper_start", 1)))
    seen, seconds = problem.simulate(0, Stream.TEST, [0]).observations[0], []
    for checks in (False, True) * 3:
        started = time.perf_counter()
        icelib.estimate(problem, seen, "prior", checks=checks)
        seconds.append(time.perf_counter() - started)
    print(f"At quick the checks add {np.median(np.diff(seconds)[::2]):.1f} s (target 5)")


if __name__ == "__main__":
    main()
