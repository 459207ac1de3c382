"""Profiles and yearly series that have gaps: filling, smoothing, trends and means."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage


def fill_gaps(values: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """Gaps filled by straight lines, and the ends held."""
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known]) if len(known) else np.full(len(values), otherwise)


def smoothed(values: np.ndarray, nodes: float, *, sloping: bool = True) -> np.ndarray:
    """Gaussian smoothing over `nodes`, across gaps. A slope carries on to the ends unless `sloping` is false."""
    reach = int(4 * nodes) + 1
    padded = np.pad(fill_gaps(values), reach, mode="reflect", reflect_type="odd" if sloping else "even")
    return ndimage.gaussian_filter1d(padded, nodes)[reach:-reach]


def mean_of_known(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """`numpy.nanmean`, but silent where nothing is known."""
    counts = np.isfinite(values).sum(axis)
    return np.nansum(values, axis) / np.where(counts, counts, np.nan)


class Trend(NamedTuple):
    level: np.ndarray  # in the first year
    slope: np.ndarray  # per year


def linear_trend(series: np.ndarray, years: np.ndarray) -> Trend:
    """Each node's least-squares line through a (year, node) series."""
    times = np.where(np.isfinite(series), (years - years[0])[:, None], np.nan)
    offsets = times - mean_of_known(times)
    spread = mean_of_known(offsets**2)
    slope = mean_of_known(offsets * series) / np.where(spread > 0, spread, np.nan)
    return Trend(mean_of_known(series - fill_gaps(slope) * times), slope)


def binned(values: np.ndarray, bins: np.ndarray, count: int) -> np.ndarray:
    """Means of the known values in each bin, along the last axis."""
    rows = values.reshape(-1, values.shape[-1])
    sums = np.array([np.bincount(bins, np.nan_to_num(row), count) for row in rows])
    counts = np.array([np.bincount(bins, np.isfinite(row), count) for row in rows])
    return (sums / np.where(counts, counts, np.nan)).reshape(*values.shape[:-1], count)


def median_of_known(values: np.ndarray) -> np.ndarray:
    """`numpy.nanmedian` over the first axis, but silent where nothing is known, and far quicker."""
    ordered = np.sort(values, axis=0)
    counts = np.isfinite(values).sum(axis=0)[None]
    lower, upper = (np.take_along_axis(ordered, index, 0)[0] for index in ((counts - 1).clip(0) // 2, counts // 2))
    return (lower + upper) / 2


def resampled(values: np.ndarray, given: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """A profile on an even grid: averaged where the rows are finer, joined where they are coarser, and NaN in gaps."""
    known = np.isfinite(values)
    spacing = grid[1] - grid[0]
    known &= (given > grid[0] - spacing / 2) & (given < grid[-1] + spacing / 2)
    if not known.any():
        return np.full(len(grid), np.nan)
    cells = np.round((given[known] - grid[0]) / spacing).astype(int).clip(0, len(grid) - 1)
    positions, means = binned(np.array([given[known], values[known]]), cells, len(grid))[:, np.unique(cells)]
    result = np.interp(grid, positions, means)
    if len(means) > 1:  # the end cells are half empty, so their means lie inside the ends
        for end, inner in ((0, 1), (-1, -2)):
            slope = (means[inner] - means[end]) / (positions[inner] - positions[end])
            if abs(grid[end] - positions[end]) < min(spacing, abs(positions[inner] - positions[end])):
                result[end] = means[end] + slope * (grid[end] - positions[end])
    return np.where(np.interp(grid, given, known) + np.bincount(cells, minlength=len(grid)) > 0.5, result, np.nan)


def interpolate(values: np.ndarray, grid: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(..., node) values joined by straight lines at the distances `places`, and held beyond the ends."""
    position = np.interp(places, grid[: values.shape[-1]], np.arange(values.shape[-1]))
    before, share = position.astype(int), (position % 1).astype(np.float32)
    values = values.astype(np.float32)
    left, right = values[..., before], values[..., np.minimum(before + 1, values.shape[-1] - 1)]
    return np.where(share > 0, left + share * (right - left), left)


class Interpolator:
    """Straight lines between the marked nodes of each line, held level beyond the end ones."""

    def __init__(self, marked: np.ndarray) -> None:
        nodes = marked.shape[1]
        self.marked = marked
        self.any = marked.any(axis=1, keepdims=True)
        self.node = np.arange(nodes)
        left = np.maximum.accumulate(np.where(marked, self.node, -1), axis=1)
        right = np.minimum.accumulate(np.where(marked, self.node, nodes)[:, ::-1], axis=1)[:, ::-1]
        self.from_left = np.where(left < 0, np.inf, self.node - left)
        self.from_right = np.where(right == nodes, np.inf, right - self.node)
        self.left = np.where(left < 0, right, left).clip(0, nodes - 1)
        self.right = np.where(right == nodes, left, right).clip(0, nodes - 1)
        gap = np.maximum(self.right - self.left, 1)
        self.share = np.where(self.right > self.left, (self.node - self.left) / gap, 0)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        left, right = (np.take_along_axis(values, nodes, 1) for nodes in (self.left, self.right))
        return np.where(self.any, left + self.share * (right - left), 0)

    def departure(self, values: np.ndarray) -> np.ndarray:
        """What joining the marks would miss of a profile; with no marks, its departure from its mean."""
        return values - np.where(self.any, self(values), values.mean(axis=1, keepdims=True))

    def matrix(self) -> np.ndarray:
        matrix = np.zeros((*self.left.shape, len(self.node)), np.float32)
        np.put_along_axis(matrix, self.right[..., None], (self.share * self.any)[..., None], 2)
        np.put_along_axis(matrix, self.left[..., None], ((1 - self.share) * self.any)[..., None], 2)
        return matrix


def polynomials(known: np.ndarray, weights: np.ndarray, degree: int) -> np.ndarray:
    """(degree + 1, year, place) filters for each place's mean, trend, curvature and so on, over its `known` years.

    They are orthonormal under the years' `weights`, and zero where a place has too few years.
    """
    times = np.linspace(-1, 1, len(known))[:, None]
    weights = weights[:, None] * known
    basis = list[np.ndarray]()
    for power in range(degree + 1):
        term = times**power * known
        for earlier in basis:
            term = term - earlier * np.sum(weights * earlier * term, axis=0)
        norm = np.sqrt(np.sum(weights * term**2, axis=0))
        basis.append(term / np.where(norm > 1e-6, norm, np.inf))
    return np.array(basis) * weights
