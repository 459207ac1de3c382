"""`infer`'s basal stress on Thwaites beside STREAMICE's, in means over 10 km, with the driving stress as a baseline.

python benchmarks/friction.py --out runs/friction
"""

import argparse
from pathlib import Path

import pandas as pd

import icelib
from icelib.datasets import stress_comparison
from icelib.datasets.thwaites import load_site
from icelib.support.folder import run_folder, write_table

SMOOTHINGS = (0.0, 5e3, 10e3, 20e3)  # m; each is given to both


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    rows = []
    with run_folder(parser.parse_args().out, {"study": "friction", "synthetic": False}) as folder:
        for source in ("itslive", "sample"):
            line = load_site(source).flowline
            result = icelib.infer(line)
            for smoothing in SMOOTHINGS:
                means = stress_comparison(result, line, smoothing)
                row = {"line": source, "smoothing": smoothing, "stretches": len(means), "mean": means.streamice.mean()}
                for name in ("ours", "driving"):
                    row[name] = ((means[name] - means.streamice) ** 2).mean() ** 0.5
                row["inside"] = means.streamice.between(means.low, means.high).mean()
                rows.append(row | {"width": (means.high - means.low).mean()})
        write_table(folder / "friction.csv", pd.DataFrame(rows))
    print(pd.DataFrame(rows).round(2).to_string(index=False))


if __name__ == "__main__":
    main()
