"""Numbers that stand for "no data", and cells of a grid that cannot be data."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

MISSING_NUMBERS = (-9999, -9999.9, -9999.99, -99999, -999999, -32767, -32768)
INTEGER_LIMITS = (32767, 65535)
POSITIVE_CODES = (*INTEGER_LIMITS, 9999, 99999, 999999)  # possible distances, so never applied to positions
FILL_KEYS = ("_FillValue", "missing_value", "nodata")  # attributes that hold a fill, where a reader left it in
HUGE = 1e9  # beyond any coordinate; Greenland's mosaics fill with -2e9, and NetCDF with 1e36
LEAST_SPIKE = 100.0  # m or m/yr; smaller departures do no harm, and masks never reach it
STILL = 20.0  # m/yr; a component that is exactly zero beside slower ice than this may be true


def is_missing(values: np.ndarray) -> np.ndarray:
    """Codes that are no value in any column."""
    return np.isin(values, MISSING_NUMBERS) | (np.abs(values) >= HUGE)


def is_fill(values: np.ndarray) -> np.ndarray:
    """Codes that are no height and no speed."""
    return is_missing(values) | np.isin(values, POSITIVE_CODES)


def spikes(neighbourhoods: np.ndarray) -> np.ndarray:
    """Which centres of (..., 9) blocks of three by three cells are unlike all their neighbours, or all but one.

    A ridge or a stream that is one cell wide has two like neighbours, and stays.
    """
    centre = neighbourhoods[..., 4:5]
    around = np.sort(np.delete(neighbourhoods, 4, axis=-1))
    known = np.isfinite(around).sum(axis=-1, keepdims=True)
    low, middle, high = (np.take_along_axis(around, (known - 1).clip(0) * part // 4, -1) for part in (1, 2, 3))
    allowed = np.maximum(np.maximum(6 * (high - low), 0.2 * np.abs(middle)), LEAST_SPIKE)
    alike = (np.abs(around - centre) < np.abs(centre - middle) / 2).sum(axis=-1, keepdims=True)
    return ((known >= 4) & (np.abs(centre - middle) > allowed) & (alike <= 1))[..., 0]


def neighbourhoods(window: np.ndarray) -> np.ndarray:
    """A view of the three by three block around each cell of (..., y, x) values."""
    padded = np.pad(window, [(0, 0)] * (window.ndim - 2) + [(1, 1)] * 2, constant_values=np.nan)
    return sliding_window_view(padded, (3, 3), axis=(-2, -1))


def still_patches(velocity: np.ndarray, factor: float = 1.0) -> np.ndarray:
    """Patches of exactly 0 or -1 in a (y, x) velocity, around which the ice all moves briskly one way.

    `factor` turns its unit into m/yr.
    """
    coded = np.isin(velocity, (0, -1))
    if not coded.any():
        return coded
    patches, count = ndimage.label(coded)
    rim = np.where(coded | np.isnan(velocity), 0, ndimage.maximum_filter(patches, 3))
    cells, forward, backward = (
        np.bincount(rim.ravel(), weights.ravel(), count + 1)
        for weights in (np.ones(rim.shape), factor * velocity > STILL, factor * velocity < -STILL)
    )
    return coded & (np.maximum(forward, backward) > 0.7 * cells)[patches]


def runs(marked: np.ndarray) -> np.ndarray:
    """(run, 2) starts and stops of the stretches that are marked."""
    return np.flatnonzero(np.diff(np.pad(marked, 1).astype(int))).reshape(-1, 2)


def describe_stretches(wrong: np.ndarray, distance: np.ndarray) -> str:
    """The first few stretches that are marked, in km."""
    stretches = [sorted(distance[[start, stop - 1]] / 1e3) for start, stop in runs(wrong)]
    texts = [f"{low:.1f}" if high - low < 0.1 else f"{low:.1f} to {high:.1f}" for low, high in sorted(stretches)[:3]]
    return ", ".join(texts) + " km" + (f" and {len(stretches) - 3} more" if len(stretches) > 3 else "")
