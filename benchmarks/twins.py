"""Test the whole flowline calibration on synthetic twins whose truth has physics that the model lacks.

Seeds 0 to 3 were used to choose settings; the reported ones start at 10.

    python benchmarks/twins.py --out runs/twins
"""

import argparse
import json
from collections import Counter
from dataclasses import asdict, replace
from pathlib import Path

import pandas as pd

import icelib
from icelib.runs.folder import run_folder, write_failures, write_scores
from icelib.runs.presets import PRESETS
from icelib.scores import overview, summarise
from icelib.synthetic.twins import twin_flowline

SIZES = replace(
    PRESETS["quick"], name="reduced", nodes=401, centres=100, runs=3072, epochs=8, draws=500, state_members=50
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=10)
    parser.add_argument("--count", type=int, default=20)
    parser.add_argument("--out", type=Path, required=True)
    options = parser.parse_args()
    settings = {"study": "twins", "synthetic": True, "first": options.first, "preset": asdict(SIZES)}
    with run_folder(options.out, settings) as folder:
        tables, failures = [], Counter[str]()
        for seed in range(options.first, options.first + options.count):
            line = twin_flowline(seed, SIZES.nodes)
            result = icelib.calibrate(line, holdout=2020, preset=SIZES, seed=seed, out=folder / f"twin-{seed}")
            tables.append(icelib.score(result, line))
            failures.update(json.loads((folder / f"twin-{seed}" / "failures.json").read_text()))
        scores = summarise(pd.concat(tables).to_dict("records"))
        write_failures(folder, failures)
        write_scores(folder, scores)
    print(overview(scores).round(3))


if __name__ == "__main__":
    main()
