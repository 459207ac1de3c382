"""Profiles and yearly series that have gaps: filling, smoothing, trends and means."""

import numpy as np
from scipy import ndimage


def filled(values: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """Gaps filled by straight lines, and the ends held."""
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known]) if len(known) else np.full(len(values), otherwise)


def smoothed(values: np.ndarray, nodes: float, *, sloping: bool = True) -> np.ndarray:
    """Gaussian smoothing over `nodes`, across gaps. A slope carries on to the ends unless `sloping` is false."""
    reach = int(4 * nodes) + 1
    padded = np.pad(filled(values), reach, mode="reflect", reflect_type="odd" if sloping else "even")
    return ndimage.gaussian_filter1d(padded, nodes)[reach:-reach]


def mean_of_known(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """`numpy.nanmean`, but silent where nothing is known."""
    counts = np.isfinite(values).sum(axis)
    return np.nansum(values, axis) / np.where(counts, counts, np.nan)


def linear_trend(series: np.ndarray, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's least-squares line through a (year, node) series: its value in the first year, and its slope."""
    times = np.where(np.isfinite(series), (years - years[0])[:, None], np.nan)
    offsets = times - mean_of_known(times)
    spread = mean_of_known(offsets**2)
    slope = mean_of_known(offsets * series) / np.where(spread > 0, spread, np.nan)
    return mean_of_known(series - filled(slope) * times), slope


def binned(values: np.ndarray, bins: np.ndarray, count: int) -> np.ndarray:
    """Means of the known values in each bin, along the last axis."""
    rows = values.reshape(-1, values.shape[-1])
    sums = np.array([np.bincount(bins, np.nan_to_num(row), count) for row in rows])
    counts = np.array([np.bincount(bins, np.isfinite(row), count) for row in rows])
    return (sums / np.where(counts, counts, np.nan)).reshape(*values.shape[:-1], count)


def running_means(series: np.ndarray, memory: float) -> np.ndarray:
    """Means of the known values up to each year, in which a year's weight shrinks by `memory` each year."""
    ages = np.arange(len(series))[:, None] - np.arange(len(series))
    weights = np.where(ages >= 0, max(memory, 1e-3) ** np.abs(ages), 0)
    counts = weights @ np.isfinite(series)
    return weights @ np.nan_to_num(series) / np.where(counts > 0, counts, np.nan)
