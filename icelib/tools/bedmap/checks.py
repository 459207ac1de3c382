"""Whether to trust a map: a test on its own radar, left out in turn, beside kriging; and the checks of its inputs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, optimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import stdtrit

from icelib.io.layers.collection import LayerSet
from icelib.io.layers.consistency import check_layers
from icelib.scores import interval
from icelib.support.checks import Check, counted, enough_draws, from_json, judged, unjudged
from icelib.support.parallel import run_tasks
from icelib.support.physics import little_is_left_out
from icelib.support.randomness import Purpose, Stream, generator
from icelib.tools.bedmap.draws import draw_thickness, radar_distance
from icelib.tools.bedmap.field import PICK_SHARE, Field, Hyperparameters, first_guess
from icelib.tools.bedmap.terrain import ABOVE_SURFACE, NO_RADAR, NO_SURFACE, NO_VELOCITY, Terrain

FITTED = 250  # cells to which the kriging's covariance is fitted
NEIGHBOURS = 40  # from which each cell is kriged

BLOCK_FOLDS = 4
TEST_DRAWS = 60
MOST_TESTED = 500  # cells in each fold
FEWEST_IN_BAND = 10  # tested cells, for a band of distance to count as tested
CONFIDENCE = 0.95  # one-sided, at which a gap to kriging is more than its scatter
LARGE_MAP = 50_000  # cells
LARGE_FOLDS_AT_ONCE = 2  # on a larger map; at 250,000 cells two fill 4 GB

LEAST_COVERAGE = 0.8  # of the radar that is left out
MOST_UNTESTED = 0.5  # share of the map; a test that reaches less than half of it does not speak for the whole
MOST_ICE_LEFT_OUT = 0.03  # share of the cells, which the volume then lacks
MOST_PICKS_ABOVE = 0.05  # share of the cells with radar; some at a steep margin are usual
MOST_AT_FLOTATION = 0.05  # share of the cells
LEAST_MOVING = 0.2  # share of the ice that has a velocity


def _covariance(first: np.ndarray, second: np.ndarray, length: float, nugget: float) -> np.ndarray:
    """Half exponential and half Matérn's of order 3/2, plus a nugget."""
    gaps = cdist(first, second) / length
    return 0.5 * (2 + gaps) * np.exp(-gaps) + nugget * (gaps == 0)


def ordinary_kriging(places: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Ordinary kriging from the nearest cells, with the likeliest length and nugget."""
    some = np.random.default_rng(0).permutation(len(places))[:FITTED]
    departures = values[some] - values.mean()

    def cost(logarithms: np.ndarray) -> float:
        factor = linalg.cho_factor(_covariance(places[some], places[some], *np.exp(logarithms)))
        variance = departures @ linalg.cho_solve(factor, departures) + 1e-12
        return float(len(some) / 2 * np.log(variance) + np.log(np.diag(factor[0])).sum())

    fitted = np.exp(optimize.minimize(cost, [2, -3], bounds=[(0, 6), (-9, 1)], tol=1e-3).x)
    guesses = []
    for place, near in zip(wanted, KDTree(places).query(wanted, min(NEIGHBOURS, len(places)))[1], strict=True):
        among = np.pad(_covariance(places[near], places[near], *fitted), (0, 1), constant_values=1)
        among[-1, -1] = 0  # the last row makes the weights add up to one
        weights = np.linalg.solve(among, np.append(_covariance(places[near], place[None], *fitted), 1))
        guesses.append(weights[:-1] @ values[near])
    return np.array(guesses)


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
    terrain = field.terrain
    places = np.argwhere(np.isfinite(field.radar))
    radar = field.radar.copy()
    radar[tuple(places[left_out].T)] = np.nan
    guess = first_guess(replace(terrain, radar=radar))  # or the radar that is left out would leak in
    blind = replace(field, radar=radar, guess=guess)

    known, wanted = places[~left_out], places[left_out][:: left_out.sum() // MOST_TESTED + 1]
    given, cells = tuple(known.T), tuple(wanted.T)
    truth = field.radar[cells]
    draws = draw_thickness(blind, hyperparameters, TEST_DRAWS, seed).thickness[:, *cells]
    radar_error = np.fmax(terrain.error[cells], PICK_SHARE * truth)
    low, high = interval(draws + radar_error * generator(seed, *Purpose.RADAR_ERRORS).standard_normal(draws.shape))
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


def of_inputs(inputs: LayerSet, radar: pd.DataFrame, terrain: Terrain) -> list[Check]:
    """The physics between the layers, and an account of each cell and pick that is left out."""
    x, y = (axis[terrain.ice] for axis in np.meshgrid(terrain.grid.x, terrain.grid.y))
    checks = check_layers(inputs, radar, x, y, float(np.nanmedian(terrain.radar)))

    # With no outline, what moves includes the neighbouring glaciers, which nobody asked for.
    faults = {NO_SURFACE, NO_RADAR} if terrain.is_outlined else {NO_SURFACE, NO_VELOCITY}
    advice = "The volumes are of the mapped ice alone."
    cells = int(terrain.ice.sum())
    checks.append(
        little_is_left_out(
            "ice_left_out", "cells of grounded ice", cells, terrain.ice_left_out, faults, MOST_ICE_LEFT_OUT, advice
        )
    )

    sounded = int(np.isfinite(terrain.radar).sum())
    advice = "Check the datum and the sign of that radar."
    picks = little_is_left_out(
        "picks_left_out", "cells with radar", sounded, terrain.picks_left_out, {ABOVE_SURFACE}, MOST_PICKS_ABOVE, advice
    )
    if earlier := [f"{counted(count, 'point')} {reason}" for reason, count in inputs.picks_left_out.items() if count]:
        picks = picks._replace(sentence=f"{picks.sentence} Before that were set aside: {'; '.join(earlier)}.")

    moving = float(np.mean(np.abs(terrain.velocity[terrain.ice]) > 0))
    finding = f"{moving:.0%} of the ice has a velocity."
    advice = "Elsewhere the map is little better than kriging."
    return [
        *checks,
        picks,
        judged("velocity", "Does the ice have a velocity?", moving, moving >= LEAST_MOVING, finding, advice),
    ]


def _against_kriging(facts: dict[str, float]) -> Check:
    question = "Does it beat kriging?"
    ours = facts["test_rmse"]
    kriging = facts["kriging_rmse"]
    if facts["untested_share"] > MOST_UNTESTED:
        finding = (
            f"At radar that is left out, it misses by {ours:.0f} m and kriging by {kriging:.0f} m. "
            "But most of the map lies beyond the reach of that test, so it cannot tell which makes the better map."
        )
        return unjudged("test_rmse", question, finding, ours)

    finding = (
        "At radar that is left out, as far from the rest as the map's cells are, "
        f"it misses by {ours:.0f} m and kriging by {kriging:.0f} m."
    )
    if "test_scatter" in facts:  # maps of format 4 and earlier lack it
        finding += f" That gap scatters by ±{facts['test_scatter']:.0f} m over the folds of the test."
        if abs(ours - kriging) <= facts["test_scatter"]:
            return unjudged("test_rmse", question, f"{finding} So this radar cannot tell which is better.", ours)
    advice = "Kriging predicts this radar better than the map does; check the velocity and the surface."
    return judged("test_rmse", question, ours, ours <= kriging, finding, advice)


def _of_self_test(facts: dict[str, float]) -> list[Check]:
    error = _against_kriging(facts)
    coverage = facts["test_coverage"]
    finding = f"The 95 % intervals hold {coverage:.0%} of the radar that was left out."
    held = judged(
        "test_coverage", "Do its intervals hold?", coverage, coverage >= LEAST_COVERAGE, finding, "They are too narrow."
    )

    question = "Is all of the map as near to radar as the test went?"
    share = facts["untested_share"]
    reach = facts["test_reach"] / 1e3
    finding = f"The test reaches {reach:.3g} km from the radar, and {share:.0%} of the map lies farther."
    if share < 0.005:
        return [error, held, judged("untested_share", question, share, True, finding, "")]
    return [
        error,
        held,
        unjudged("untested_share", question, f"{finding} There the intervals rest on the prior.", share),
    ]


def map_checks(result: xr.Dataset) -> list[Check]:
    """Every check of a map."""
    held, cells = int(result.at_flotation.sum()), int(result.grounded.sum())
    finding = (
        f"In {counted(held, 'cell')} the data suggest ice thick enough to float, "
        "and the thickness is held near flotation."
    )
    advice = "They may be afloat; check the mask and the surface's datum."
    question = "Does the ice that is taken as grounded rest on its bed?"
    flotation = judged("at_flotation", question, held / cells, held <= MOST_AT_FLOTATION * cells, finding, advice)
    inputs = from_json(result.attrs["input_checks"])
    return [*inputs, *_of_self_test(result.attrs), flotation, enough_draws(result.sizes["member"])]


def verdict(result: xr.Dataset) -> str:
    """How a map did on its own radar, and what of it that could not test."""
    return " ".join(check.sentence for check in _of_self_test(result.attrs) if check.passed is not False)
