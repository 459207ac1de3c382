"""Find what in a table is not grounded ice: fills, clouds and spikes, the shelf, and all beyond the ice's end.

What is smooth along the line stays, however large, and so does a single step: a surge and a calving cliff are real.
Rows run from inland to the sea.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from icelib.io.fills import is_fill, runs
from icelib.problem.priors import Picks, condition_bed, fit_covariance
from icelib.support.profiles import fill_gaps, median_of_known, smoothed
from icelib.support.units import DENSITY_RATIO, HIGHEST_SEA, HIGHEST_SHELF, SHORTEST_SHELF, STEEPEST_SHELF

SIGNIFICANCE = 8.0  # times the local scatter; normal noise never reaches it, and heavy-tailed noise seldom
MEDIAN_TO_SPREAD = 1.48  # a normal's standard deviation over its median absolute deviation
RATIO_SPEED = 30.0  # m/yr; speeds are compared as ratios above this, and as differences below it
# These are round guesses, which the clouds, seams and surges of the tests bear out.
SLOPE_ROWS, SCATTER_ROWS = 9, 41  # over which the usual step from row to row, and its scatter, are measured
MOST_JUMPS = 50  # among which the way back is sought
CAME_BACK = 0.35  # share of the displacement that may remain after it
LONGEST_CLOUD = 0.4  # share of the line; a longer stretch is the glacier's own
MOST_PICKS_ABOVE = 0.2  # share of the picks
UNLIKE_BED = 50.0  # m; a bed of 0 or -1 that is so far from its neighbours is a fill
SOFT_FILLS = (0.0, -1.0)  # fills in some products, and true values in others

MELANGE = 40.0  # m; broken ice before a front, or a sea that was left on the ellipsoid
CLIFF = (25.0, 300.0)  # m; a lower drop is a slope, and a higher one is the edge of a void
CLIFF_LENGTH = 600.0  # m over which a gridded surface smears a cliff
NO_ICE = 3.0  # m of thickness, about a pick's least error
MOST_OVERLAP = 15.0  # m by which a pick on bare ground may lie above its surface
STAGNANT = 0.5  # m/yr
SLOW_ICE = 20.0  # m/yr; a mosaic's noise on rock stays under this
# These are round guesses, which the fronts and snouts of the tests bear out.
FEWEST_ICE_ROWS = 5  # before any end
MOSTLY = 0.7  # share of the rows beyond a front that are low, which allows for icebergs
FOOT_OF_CLIFF = 0.7  # share of a cliff's height; lower rows are its smear, and no part of the glacier's surface
SNOUT_SHARE, FASTEST_SNOUT = 0.7, 150.0  # of the greatest speed, and m/yr; faster ice ends in a gap, and not a snout
MOST_MOVING_SHORE = 0.2  # share of the rows across the water that may seem to move
SHELF_RUN = 15  # a shelf is a stretch of at least one in so many of the rows
GROUNDING_MARGIN = 1.0  # m of surface above flotation, for ice that is seen to be grounded


class Limits(NamedTuple):
    """What a series can be, and the least departure that counts as wrong: in m, or as the logarithm of a ratio."""

    lowest: float
    highest: float
    against_years: float
    against_neighbours: float
    seam: float  # a jump from one row to the next that the other years lack, as where a mosaic's scenes meet


LIMITS = {
    "surface": Limits(-200.0, 9000.0, 15.0, 50.0, 15.0),  # crevasses and seracs stay under the last three
    "speed": Limits(-RATIO_SPEED, 50e3, 0.25, 0.3, 0.08),  # the fastest surges reach about 40 km/yr
}


def fills(values: np.ndarray, name: str) -> np.ndarray:
    """Where one year's profile holds a code for "no data", or a value that ice cannot have."""
    limits = LIMITS[name]
    wrong = is_fill(values) | (values < limits.lowest) | (values > limits.highest)
    doubtful = np.isin(values, SOFT_FILLS)
    nearby = fill_gaps(np.where(wrong | doubtful, np.nan, values), np.inf)
    doubtful &= nearby > RATIO_SPEED / 3
    if name == "speed":  # ice does stand still at a divide and at a snout
        doubtful[[0, -1]] &= doubtful[[1, -2]] | (nearby[[0, -1]] > 3 * RATIO_SPEED)
    return wrong | doubtful


def _running_median(values: np.ndarray, window: int) -> np.ndarray:
    return median_filter(values, min(window, len(values) - 1) | 1, mode="mirror")


def _stands_out(departure: np.ndarray, window: int, least: float) -> np.ndarray:
    scatter = MEDIAN_TO_SPREAD * _running_median(np.abs(departure), window)
    return np.abs(departure) > np.maximum(SIGNIFICANCE * scatter, least)


def _between_jumps(values: np.ndarray, least: float) -> np.ndarray:
    """Stretches that the profile jumps into and jumps back out of."""
    steps = np.diff(values)
    steps -= _running_median(steps, SLOPE_ROWS)
    jumps = np.flatnonzero(_stands_out(steps, SCATTER_ROWS, least))
    wrong = np.zeros(len(values), bool)
    first = 0
    while first < len(jumps):
        levels = np.abs(np.cumsum(steps[jumps[first : first + MOST_JUMPS]]))
        back = np.flatnonzero(levels < CAME_BACK * np.maximum.accumulate(levels))
        if len(back) and jumps[first + back[0]] - jumps[first] < LONGEST_CLOUD * len(values):
            start, stop = jumps[first] + 1, jumps[first + back[0]] + 1
            # The edges of two unrelated spikes can pair up too, but what lies between them is not displaced.
            if abs(np.median(np.cumsum(steps[start - 1 : stop - 1]))) > least / 2:
                wrong[start:stop] = True
                first += back[0]
        first += 1
    return wrong


def _outliers(values: np.ndarray, least: float, least_jump: float, window: int) -> np.ndarray:
    """Short departures from a profile with gaps, with or without sharp edges."""
    known = np.flatnonzero(np.isfinite(values))
    wrong = np.zeros(len(values), bool)
    if len(known) >= 10:
        seen = values[known]
        # The broad slope comes out first, or the running median would lag at both ends.
        level = seen - np.concatenate([[0], np.cumsum(_running_median(np.diff(seen), 2 * window))])
        short = _stands_out(level - _running_median(level, window), 4 * window, least)
        wrong[known] = short | _between_jumps(seen, least_jump)
    return wrong


def _falling_off(values: np.ndarray) -> np.ndarray:
    """The last value, if it is a drop. A glacier's edge is steep, and on a coarse table it takes a single row."""
    known = np.flatnonzero(np.isfinite(values))[-2:]
    falling = np.zeros(len(values), bool)
    falling[known[1:]] = np.diff(values[known]) < 0
    return falling


def outliers(series: np.ndarray, name: str) -> np.ndarray:
    """Where a (year, row) series departs from the other years or, with too few of those, from its neighbours."""
    limits = LIMITS[name]
    rows = series.shape[1]
    values = np.arcsinh(series / RATIO_SPEED) if name == "speed" else series
    years = np.isfinite(values).sum(axis=0)
    # Each year's overall offset comes out first, so that the usual profile does not jump where a year is missing.
    offsets = np.nan_to_num(median_of_known((values - median_of_known(values)).T))
    usual = median_of_known(values - offsets[:, None])
    wrong = np.zeros(series.shape, bool)
    for year, profile in enumerate(values):
        departure = profile - offsets[year] - usual
        confirmed = np.where(years >= 3, departure, np.nan)
        wrong[year] = _outliers(confirmed, limits.against_years, limits.seam, max(9, rows // 8))
        unconfirmed = (years == 1) | ((years == 2) & (np.abs(departure) > limits.against_years / 2))
        if unconfirmed.any():
            odd = _outliers(profile, limits.against_neighbours, limits.against_neighbours, max(7, rows // 40))
            wrong[year] |= unconfirmed & odd & ~_falling_off(profile)
    return wrong


def wrong_picks(bed: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """Picks that are fills, or a few that lie well above the surface. If many do, the datum or the sign is at fault."""
    wrong = is_fill(bed) | (np.abs(bed) > LIMITS["surface"].highest)
    known = np.isfinite(bed)
    for code in SOFT_FILLS:
        others = fill_gaps(np.where(wrong | (bed == code), np.nan, bed))
        if np.sum(bed == code) >= 3:
            wrong |= (bed == code) & (np.median(np.abs(others[bed == code])) > UNLIKE_BED)
    above = ~wrong & (bed > surface + LIMITS["surface"].against_years)
    return wrong | (above & (above.sum() <= MOST_PICKS_ABOVE * known.sum()))


class End(NamedTuple):
    rows: int  # that hold ice
    beyond: str  # "water", "ground", or nothing if the line ends on ice


def _front(distance: np.ndarray, surface: np.ndarray) -> int | None:
    """The first row of open water or mélange."""
    known = np.flatnonzero(np.isfinite(surface))
    heights = surface[known]
    places = distance[known]

    def mostly_under(height: float) -> np.ndarray:  # from each row to the end
        return (heights < height) & (np.cumsum((heights < height)[::-1]) >= MOSTLY * np.arange(1, len(known) + 1))[::-1]

    behind = np.minimum(np.searchsorted(places, places - CLIFF_LENGTH), np.arange(len(known)) - 1).clip(0)
    drop = heights[behind] - heights
    cliff = (drop > np.maximum(CLIFF[0], heights)) & (places - places[behind] < 2 * CLIFF_LENGTH)
    starts = np.flatnonzero((cliff & mostly_under(MELANGE)) | mostly_under(HIGHEST_SEA))
    for start in starts[(starts >= FEWEST_ICE_ROWS) & (drop[starts] < CLIFF[1]) & (heights[starts - 1] >= HIGHEST_SEA)]:
        if heights[start:].max() < heights[behind[start]] + CLIFF[0] or np.median(heights[start:]) < HIGHEST_SEA:
            while heights[start - 1] < FOOT_OF_CLIFF * heights[behind[start]] and start - 1 > behind[start]:
                start -= 1
            return int(known[start - 1]) + 1
    return None


def _terminus(surface: np.ndarray, speed: np.ndarray, bed: np.ndarray) -> int | None:
    """The first row of bare ground: where the surface meets the bed, or the ice has slowed to a stop."""
    thickness = surface - bed
    last_ice = np.flatnonzero(thickness > NO_ICE).max(initial=0)
    bare = np.flatnonzero((thickness >= -MOST_OVERLAP) & (thickness <= NO_ICE))
    bare = bare[bare > max(last_ice, FEWEST_ICE_ROWS)]
    moving = np.flatnonzero(speed > STAGNANT)
    stop = len(surface)
    if len(moving) >= FEWEST_ICE_ROWS and np.sum(speed[moving[-1] :] <= STAGNANT) >= 2 - len(bare):
        slowed = speed[moving[-1]] < min(SNOUT_SHARE * np.max(speed[moving]), FASTEST_SNOUT)
        stop = max(moving[-1], last_ice) + 1 if slowed else stop
    stop = int(bare.min(initial=stop))
    return stop if stop < len(surface) else None


def _up_to_the_far_shore(surface: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """The surface without any land that lies across the water, where no ice moves."""
    for start, stop in runs(surface < HIGHEST_SEA):
        shore_moves = np.mean(speed[stop - 1 :] > SLOW_ICE) > MOST_MOVING_SHORE
        if stop - start >= 3 and (speed[:start] > STAGNANT).any() and not shore_moves:
            still_seen = np.isfinite(speed[: start + 1])[-max(3, start // 10) :].any()  # or the zeros are a void
            return np.where((np.arange(len(surface)) < stop) | ~still_seen, surface, np.nan)
    return surface


def find_end(distance: np.ndarray, surface: np.ndarray, speed: np.ndarray, bed: np.ndarray) -> End:
    """The end of the ice in one year's profiles."""
    if (front := _front(distance, _up_to_the_far_shore(surface, speed))) is not None:
        return End(front, "water")
    if (terminus := _terminus(surface, speed, bed)) is not None:
        return End(terminus, "ground")
    return End(len(distance), "")


def last_grounded(distance: np.ndarray, surface: np.ndarray, picks: Picks, flags: np.ndarray | None) -> int:
    """The last node with an observed surface that is flagged as grounded or, with no flags, precedes a shelf."""
    seen = np.flatnonzero(np.isfinite(surface))
    spacing = distance[1] - distance[0]
    slope = -np.gradient(smoothed(surface, SHORTEST_SHELF / 4 / spacing), spacing)
    flat = (surface < HIGHEST_SHELF) & (slope < STEEPEST_SHELF)
    low = flat
    run = max(3, int(SHORTEST_SHELF * len(seen) / (distance[seen[-1]] - distance[seen[0]])))
    if flags is not None:
        low = fill_gaps(flags) <= 0.5
        run = max(3, len(seen) // SHELF_RUN)
        seen = seen[seen <= np.flatnonzero(~low).max(initial=0)]
    elif len(picks.bed) >= 2:
        bed, _ = condition_bed(distance, picks, fit_covariance(picks, distance[-1] - distance[0]))
        above = surface + bed * (1 / DENSITY_RATIO - 1)
        # Radar over a shelf sees its base, which puts the ice just at flotation.
        low = (above < 0) | (flat & (above < HIGHEST_SEA))
        run = max(3, len(seen) // SHELF_RUN)
    # Only a long stretch counts; past it, a high surface is a pinning point.
    starts = np.array([seen[start] for start, stop in runs(low[seen]) if stop - start >= run], int)
    return int(seen[seen < starts.min(initial=len(distance))].max(initial=0))


def deepest_bed(surface: np.ndarray) -> np.ndarray:
    """The bed (m) below which ice with this surface would float."""
    return -np.maximum(surface - GROUNDING_MARGIN, 0) * DENSITY_RATIO / (1 - DENSITY_RATIO)
