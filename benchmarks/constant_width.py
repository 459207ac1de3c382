"""What the paper's constant width costs: its calibration of one synthetic twin, with and without converging flow.

python benchmarks/constant_width.py --out runs/constant-width
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import pandas as pd
from twins import SIZES

import icelib
from icelib.parallel import keep_freed_memory
from icelib.runs.folder import run_folder, write_failures, write_table
from icelib.synthetic.twins import observed, twin_truth

SEED = 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    keep_freed_memory()
    warnings.simplefilter("ignore", UserWarning)
    with run_folder(parser.parse_args().out, {"study": "constant_width", "synthetic": True, "seed": SEED}) as folder:
        rows, failures = [], {}
        for name, converging in {"parallel": False, "converging": True}.items():
            line = observed(twin_truth(SEED, converging=converging), SEED)
            result = icelib.calibrate(
                line, holdout=2020, path="paper", preset=replace(SIZES, epochs=6, parameter_draws=1)
            )
            scores = icelib.score(result, line).query("region == 'grounded' and metric == 'rmse'")
            errors = scores.pivot_table("value", "method", "quantity")[["surface", "speed", "bed"]].round(1)
            for method, label in {"prior": "Prior", "npi": "Posterior"}.items():
                rows.append({"Flow": name, "From": label, **errors.rename(columns=str.capitalize).loc[method]})
            failures[name] = sum(int(count) for key, count in result.attrs.items() if key.startswith("failed_"))
        write_failures(folder, failures)
        write_table(folder / "widths.csv", pd.DataFrame(rows))
    print(pd.DataFrame(rows))


if __name__ == "__main__":
    main()
