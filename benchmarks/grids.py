"""Does a projection depend on the grid? Calibrate on finer and finer grids, and project each for 30 years.

ICELIB_DATA=... python benchmarks/grids.py --refine 1 2 4
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np

import icelib
from icelib.io.catalogue import data_folder
from icelib.support.presets import PRESETS

SIZES = replace(PRESETS["quick"], runs=1600, draws=128)  # as for the variants of notebook 9
YEARS = 30
TABLES = {"Haynes": "glaciers/tables/haynes.csv", "Thwaites": "thwaites_itslive_flowline.csv"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refine", type=int, nargs="+", default=[1, 2])
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    lines = {"The example (synthetic)": icelib.datasets.example_flowline()}
    paths = {name: data_folder() / path for name, path in TABLES.items()}
    lines |= {name: icelib.read_flowline(path) for name, path in paths.items() if path.exists()}
    for refine in options.refine:
        for name, line in lines.items():
            result = icelib.calibrate(line, preset=SIZES, refine=refine)
            area = icelib.project(result, YEARS).area_above_flotation / 1e6
            low, median, high = (area.isel(year=0) - area.isel(year=-1)).quantile([0.25, 0.5, 0.75]).values
            spacing = np.diff(result.model_distance)[0]
            print(f"{name}, {spacing:.0f} m: loses {median:.3g} km², with quartiles {low:.3g} and {high:.3g}")


if __name__ == "__main__":
    main()
