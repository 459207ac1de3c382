"""Fit the bed prior's weights, and score it, on validation lines through the sample grids.

The lines stay 10 km from the two lines that docs/results.md scores. BedMachine is their truth, and gives their picks.

    python benchmarks/bed_prior.py thwaites_itslive_flowline.csv
"""

import argparse
import warnings
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

import icelib
from icelib.flowline.bed_prior import WEIGHTS, bed_prior, roughened, thinness
from icelib.flowline.survey import PICK_ERROR, Survey
from icelib.io import catalogue, thwaites
from icelib.io.tracing import flow_band_width
from icelib.io.units import ICE_DENSITY, WATER_DENSITY
from icelib.problem.priors import Picks
from icelib.scores import interval

SPACING, SHORTEST, PICK_SPACING = 800.0, 80e3, 10e3  # m
FROM_SCORED, FROM_EACH_OTHER = 10e3, 3e3  # m
GRIDS = {"bed": "topog", "thickness": "BedMachineThickRema", "surface": "surface_constraints/full_CPOM_surf0000000096"}


def gaps(points: np.ndarray, lines: list[xr.Dataset]) -> np.ndarray:
    return np.min([KDTree(np.column_stack([line.x, line.y])).query(points)[0] for line in lines], axis=0)


def validation_lines(table: Path) -> list[xr.Dataset]:
    """Grounded lines from a lattice of starts in moving ice, each cut where it nears an earlier one."""
    folder = catalogue.fetch_public("thwaites-grids")
    vx, vy = thwaites.sample_velocity(folder)
    grids = {name: thwaites.sample_grid(folder, file, "m") for name, file in GRIDS.items()}
    grids["speed"] = np.hypot(vx, vy).assign_attrs(units="m/yr")
    scored, lines = [icelib.trace(vx, vy, thwaites.START), icelib.read_flowline(table)], []
    for x, y in product(np.arange(-1275e3, -1600e3, -25e3), np.arange(-650e3, -235e3, 20e3)):
        if not grids["speed"].interp(x=x, y=y) > 30 or gaps(np.array([x, y]), scored + lines) < FROM_SCORED:
            continue
        line = icelib.trace(vx, vy, (x, y), length=300e3)
        line = line.isel(distance=slice(None, None, round(SPACING / float(line.distance[1]))))
        line = line.assign({name: icelib.regrid(grid, line) for name, grid in grids.items()})
        points = np.column_stack([line.x, line.y])
        kept = (line.bed + line.thickness * ICE_DENSITY / WATER_DENSITY > 0) & line.surface.notnull()
        kept &= (gaps(points, scored) > FROM_SCORED) & (gaps(points, scored + lines) > FROM_EACH_OTHER)
        line = line.isel(distance=(~kept).cumsum() == 0)
        if line.distance.size and line.distance[-1] >= SHORTEST:
            lines.append(line.assign(width=flow_band_width(vx, vy, line)))
    return lines


def surveyed(line: xr.Dataset, rng: np.random.Generator) -> Survey:
    distance = line.distance.values
    picked = np.sort(rng.choice(len(distance), int(distance[-1] / PICK_SPACING), replace=False))
    picks = Picks(distance[picked], line.bed.values[picked], np.full(len(picked), PICK_ERROR))
    observations = np.array([[line.surface] * 2, [line.speed] * 2])
    return Survey(distance, np.arange(2), observations, picks, {"width": line.width.values}, len(distance) - 1)


def fitted_weights(cases: list[tuple[Survey, np.ndarray]]) -> np.ndarray:
    """Least squares on steps of 4 km, which whitens a bed with an exponential covariance of length 40 km."""
    rows = []
    for survey, bed in cases:
        values = np.column_stack([thinness(survey), bed])[::5]
        steps = values[1:] - np.exp(-0.1) * values[:-1]
        rows.append((steps - steps.mean(axis=0)) / steps[:, -1].std())
    stacked = np.vstack(rows)
    return np.linalg.lstsq(stacked[:, :-1], stacked[:, -1])[0]


def scored(survey: Survey, bed: np.ndarray, from_surface: bool, rng: np.random.Generator) -> dict[str, float]:
    basis, prior = bed_prior(survey, min(150, len(bed) // 3), from_surface)
    draws = basis.expand(np.array([prior.draw(rng) for _ in range(400)]))
    low, high = interval(roughened(survey, basis, draws, rng) if from_surface else draws)
    return {"rmse": np.sqrt(np.mean((basis.mean - bed) ** 2)), "coverage95": np.mean((low <= bed) & (bed <= high))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, help="the ITS_LIVE flowline; only its position is used")
    with warnings.catch_warnings(action="ignore"):  # most lines leave the data
        lines = validation_lines(parser.parse_args().table)
    rng = np.random.default_rng(0)
    cases = [(surveyed(line, rng), line.bed.values) for line in lines for _ in range(5)]
    print(f"{len(lines)} lines, 5 sets of picks each. Weights in use: {WEIGHTS}")
    print("Fitted with the width:", fitted_weights(cases).round(3))
    print("Fitted without it:", fitted_weights([(replace(s, columns={}), bed) for s, bed in cases]).round(3))
    rows = []
    for survey, bed in cases:
        joined, bare = np.interp(survey.distance, *survey.picks[:2]), replace(survey, columns={})
        rows += [
            {"bed": "picks joined up", "rmse": np.sqrt(np.mean((joined - bed) ** 2))},
            {"bed": "picks kriged", **scored(bare, bed, False, rng)},
            {"bed": "with the surface", **scored(bare, bed, True, rng)},
            {"bed": "with the surface and a traced width", **scored(survey, bed, True, rng)},
        ]
    print(pd.DataFrame(rows).groupby("bed", sort=False).mean().round(3))


if __name__ == "__main__":
    main()
