"""The network, the localised filter and the smoother on ten cases of a protocol that does not give the bed away.

python benchmarks/fair_protocols.py blind --out runs/osse-blind-quick
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import icelib
from icelib import scores
from icelib.osse.comparison import Comparison
from icelib.problem import Stream
from icelib.support.folder import write_table
from icelib.support.parallel import keep_freed_memory
from icelib.support.presets import PRESETS

SIZES = replace(PRESETS["quick"], filter_cases=10)  # as many as the paper's Table 1 has
METHODS = {
    "blind": ["npi", "aug_enkf_local", "smoother"],
    "altimetry": ["npi", "aug_enkf_local", "smoother", "gauss_newton"],  # the last cannot treat blind's process noise
}


def beds_by_case(protocol: str, folder: Path) -> pd.DataFrame:
    """Each method's RMSE of the grounded bed in each case, and the mean width of its 95 % interval, both in m."""
    problem = icelib.osse_problem(protocol, SIZES)
    cases = problem.simulate(0, Stream.TEST, range(2 * SIZES.filter_cases))
    truths = problem.dataset(cases).isel(year=-1)
    comparison, rows = Comparison(problem, SIZES, 0, folder / "filters", {}), []
    for case in np.flatnonzero(~cases.failed)[: SIZES.filter_cases].tolist():
        grounded = truths.grounded.values[case]
        for method in METHODS[protocol]:
            errors = (comparison.draws(method, case)["bed"] - truths.bed.values[case])[:, grounded]
            low, high = scores.interval(errors)
            rmse = np.sqrt(np.mean(errors.mean(axis=0) ** 2))
            rows.append({"method": method, "case": case, "rmse": rmse, "width": np.mean(high - low)})
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("protocol", choices=METHODS)
    parser.add_argument("--out", type=Path, required=True)
    options = parser.parse_args()
    keep_freed_memory()
    table = icelib.run_osse(options.protocol, methods=METHODS[options.protocol], preset=SIZES, out=options.out)
    write_table(options.out / "beds_by_case.csv", beds_by_case(options.protocol, options.out))
    print(scores.readable(table).to_string())


if __name__ == "__main__":
    main()
