"""Are the intervals of `infer` honest on simulated glaciers that the network never saw?

python benchmarks/unseen.py --out runs/unseen
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import icelib
from icelib import scores
from icelib.datasets.twins import world_flowlines
from icelib.support.folder import run_folder, write_failures, write_table

QUANTITIES = ("bed", "friction", "basal_stress")
DRAWS, BINS = 199, 40  # so that each bin holds five ranks, and the two outer ones 5 % between them
STRETCH = 20e3  # m
LENGTHS = (64, 128, 128, 300)  # nodes


def ranks(result: xr.Dataset, line: xr.Dataset, quantity: str) -> dict[str, np.ndarray]:
    """The truth's rank among the draws at each node, and in its mean over each whole stretch."""
    draws, truth = result[quantity].values, line[f"{quantity}_reference"].values
    size = round(STRETCH / float(line.distance[1]))
    whole = len(truth) // size * size
    means = (values[..., :whole].reshape(*values.shape[:-1], whole // size, size).mean(-1) for values in (draws, truth))
    return {"node": scores.ranks(draws, truth), "20 km": scores.ranks(*means)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=400)
    parser.add_argument("--seed", type=int, default=100, help="those under 100 were used to choose settings")
    parser.add_argument("--out", type=Path, required=True)
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    settings = {"study": "unseen", "synthetic": True, "count": options.count, "seed": options.seed}
    with run_folder(options.out, settings) as folder:
        counts, misfits, failures = dict[tuple[str, str], np.ndarray](), [], {"balance": 0, "refused": 0}
        for index, nodes in enumerate(LENGTHS):
            for line in world_flowlines(options.count // len(LENGTHS), nodes=nodes, seed=options.seed + index):
                try:
                    result = icelib.infer(line, draws=DRAWS, screen=False)
                except ValueError:
                    failures["refused"] += 1
                    continue
                failures["balance"] += result.attrs["failed_balance"]
                misfits.append(result.attrs["speed_misfit"])
                for quantity in QUANTITIES:
                    for span, values in ranks(result, line, quantity).items():
                        found = np.histogram(values, np.linspace(0, 1, BINS + 1))[0]
                        counts[quantity, span] = counts.get((quantity, span), 0) + found
        table = pd.DataFrame(counts).rename_axis(index="bin", columns=["quantity", "span"])
        write_failures(folder, failures)
        write_table(folder / "ranks.csv", table.unstack().rename("count").reset_index())
    print("95 % coverage", (table[1:-1].sum() / table.sum()).unstack().round(3), sep="\n")
    print(f"Median relative misfit of the speed: {np.median(misfits):.3f}")


if __name__ == "__main__":
    main()
