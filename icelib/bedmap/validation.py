"""Test a map on its own radar, left out in turn, and sort the errors by the distance from the radar that remained."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from icelib.bedmap.covariates import first_guess
from icelib.bedmap.draws import draw_thickness, radar_distance
from icelib.bedmap.field import PICK_SHARE, Field, Hyperparameters
from icelib.bedmap.kriging import ordinary_kriging
from icelib.scores import interval
from icelib.support.parallel import run_tasks
from icelib.support.randomness import Stream, generator

BLOCK_FOLDS = 4
TEST_DRAWS = 60
MOST_TESTED = 500  # cells in each fold
FEWEST_IN_BAND = 10  # tested cells, for a band of distance to count as tested
CONFIDENCE = 0.95  # one-sided, at which a gap to kriging is more than its scatter
LARGE_MAP = 50_000  # cells
LARGE_FOLDS_AT_ONCE = 2  # on a larger map; at 250,000 cells two fill 4 GB


class SelfTest(NamedTuple):
    bands: xr.Dataset  # by `radar_distance`, the far edge of each band
    facts: dict[str, float]


def _folds(field: Field, seed: int) -> tuple[list[np.ndarray], float]:
    """Which sounded cells each fold leaves out, and the blocks' side (m).

    Blocks as wide as the map's usual gap test it between flights. The two halves of the survey test it far from any.
    """
    places = np.argwhere(np.isfinite(field.radar))
    gap = np.median(radar_distance(field)[field.inside]) / field.terrain.cell
    side = int(np.clip(4 * gap, 4, max(np.ptp(places, axis=0).max() / 4, 1)))
    _, block = np.unique(places // side, axis=0, return_inverse=True)
    fold = generator(seed, Stream.TEST).permutation(block.max() + 1)[block] % BLOCK_FOLDS
    along = places[:, np.ptp(places, axis=0).argmax()]
    half = along > np.median(along)
    folds = [*(fold == index for index in range(BLOCK_FOLDS)), half, ~half]
    return [left_out for left_out in folds if 0 < left_out.sum() < len(places) - 1], side * field.terrain.cell


def _tested(field: Field, hyperparameters: Hyperparameters, left_out: np.ndarray, seed: int) -> pd.DataFrame:
    """For some of the cells that are left out: their distance from the rest (m), each method's error, and a verdict."""
    terrain, places = field.terrain, np.argwhere(np.isfinite(field.radar))
    radar = field.radar.copy()
    radar[tuple(places[left_out].T)] = np.nan
    guess = first_guess(replace(terrain, radar=radar))  # or the radar that is left out would leak in
    blind = replace(field, radar=radar, guess=guess)

    known, wanted = places[~left_out], places[left_out][:: left_out.sum() // MOST_TESTED + 1]
    given, cells = tuple(known.T), tuple(wanted.T)
    truth = field.radar[cells]
    draws = draw_thickness(blind, hyperparameters, TEST_DRAWS, seed).thickness[:, *cells]
    radar_error = np.fmax(terrain.error[cells], PICK_SHARE * truth)
    low, high = interval(draws + radar_error * generator(seed, Stream.TEST, 1).standard_normal(draws.shape))
    by_bed = terrain.surface[cells] - ordinary_kriging(known, (terrain.surface - radar)[given], wanted)
    by_logarithm = np.exp(ordinary_kriging(known, np.log(radar[given]), wanted))
    squares = {"map": draws.mean(axis=0), "by_bed": by_bed, "by_logarithm": by_logarithm}
    table = pd.DataFrame({name: (guessed - truth) ** 2 for name, guessed in squares.items()})
    return table.assign(distance=radar_distance(blind)[cells], held=(low <= truth) & (truth <= high))


def _by_band(tested: pd.DataFrame, edges: np.ndarray, areas: np.ndarray) -> tuple[pd.DataFrame, pd.Series]:
    """Means in each band of distance, and their mean with each band that was tested enough weighted by its area."""
    groups = tested.groupby(np.searchsorted(edges, tested.distance))
    bands = groups.mean().assign(cells=groups.size()).reindex(range(len(edges)))
    enough = bands.cells >= min(FEWEST_IN_BAND, bands.cells.max())
    weights = enough * (areas + 1e-9)  # never all zero
    means = bands.mul(weights / weights.sum(), axis=0).sum()
    return bands.where(enough).assign(cells=bands.cells.fillna(0)), means


def _effective_folds(tested: pd.DataFrame, edges: np.ndarray, areas: np.ndarray) -> float:
    """How many folds the result rests on. A map that is mostly far from its radar may be tested by two."""
    band = np.searchsorted(edges, tested.distance)
    weights = (areas[band] + 1e-9) / np.bincount(band)[band]
    shares = np.bincount(tested.fold, weights) / weights.sum()
    return float(1 / np.sum(shares**2))


def _scatter(tested: pd.DataFrame, edges: np.ndarray, areas: np.ndarray, kriging: str) -> float:
    """How much of the gap (m) between the map's error and kriging's may be the luck of the folds, by the jackknife."""
    if tested.fold.nunique() < 2:
        return float(np.sqrt(tested[["map", kriging]].mean().max()))  # as large as any gap could be
    gaps = []
    for fold in tested.fold.unique():
        _, means = _by_band(tested[tested.fold != fold], edges, areas)
        gaps.append(np.sqrt(means["map"]) - np.sqrt(means[kriging]))
    standard_error = np.sqrt((len(gaps) - 1) * np.var(gaps))
    freedom = max(_effective_folds(tested, edges, areas) - 1, 1)
    return float(stdtrit(freedom, CONFIDENCE) * standard_error)  # Student's t


def self_test(field: Field, hyperparameters: Hyperparameters, seed: int) -> SelfTest:
    """Errors (m) and coverage in bands of distance; and their means, with each band weighted by its area on the map."""
    folds, side = _folds(field, seed)

    def run(index: int) -> pd.DataFrame:
        return _tested(field, hyperparameters, folds[index], seed)

    indices = range(len(folds))
    at_once = LARGE_FOLDS_AT_ONCE if field.inside.sum() > LARGE_MAP else len(folds)
    tables: dict[int, pd.DataFrame] = {}
    for first in indices[::at_once]:
        tables.update(run_tasks(run, indices[first : first + at_once]))
    tested = pd.concat([tables[index].assign(fold=index) for index in indices], ignore_index=True)

    distances = radar_distance(field)[field.inside]
    farthest = max(distances.max(), tested.distance.max()) / field.terrain.cell
    edges = field.terrain.cell * 2.0 ** np.arange(1, np.ceil(np.log2(max(farthest, 2))) + 1)
    areas = np.bincount(np.searchsorted(edges, distances), minlength=len(edges)) / len(distances)
    bands, means = _by_band(tested, edges, areas)
    kriging = "by_bed" if means.by_bed < means.by_logarithm else "by_logarithm"  # whichever suits this radar
    reach = float(np.sort(tested.distance)[-min(FEWEST_IN_BAND, len(tested))])
    facts = {
        "test_rmse": float(np.sqrt(means["map"])),
        "kriging_rmse": float(np.sqrt(means[kriging])),
        "test_scatter": _scatter(tested, edges, areas, kriging),
        "test_coverage": float(means.held),
        "test_block": side,
        "test_reach": reach,
        "untested_share": float(np.mean(distances > reach)),
    }
    columns = {
        "band_area": areas,
        "band_cells": bands.cells,
        "band_rmse": np.sqrt(bands["map"]),
        "band_kriging_rmse": np.sqrt(bands[kriging]),
        "band_coverage": bands.held,
    }
    variables = {name: ("radar_distance", np.asarray(values, float)) for name, values in columns.items()}
    return SelfTest(xr.Dataset(variables, {"radar_distance": edges}), facts)
