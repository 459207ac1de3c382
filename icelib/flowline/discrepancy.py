"""What separates the observations from the model, beyond their noise."""

import numpy as np
from scipy.interpolate import make_lsq_spline

from icelib.flowline.series import filled, linear_trend, mean_of_known, running_means, smoothed
from icelib.flowline.survey import Survey
from icelib.problem import Problem, Stream, generator
from icelib.problem.observations import SURFACE

SPLINE_INTERVALS = 16
TREND_SHARE = 0.5  # of a broad misfit's past trend that is carried into a forecast
MEMORIES = (0.0, 0.3, 0.55, 0.75, 1.0)


def prior_mean(problem: Problem, runs: int, seed: int) -> np.ndarray:
    """Mean (quantity, year, node) of noise-free prior runs."""
    total, count = np.zeros(problem.observer.mask.shape), 0
    for start in range(0, runs, 256):
        cases = problem.run(
            problem.draw([generator(seed, Stream.PRIOR, i) for i in range(start, min(start + 256, runs))])
        )
        total, count = total + cases.observations[~cases.failed].sum(axis=0, dtype=float), count + (~cases.failed).sum()
    if not count:
        raise RuntimeError("Every prior run failed; check the units of the surface, speed and bed.")
    return total / count


def spline_discrepancy(survey: Survey, modelled: np.ndarray) -> np.ndarray:
    """The paper's (quantity, node) discrepancy: a cubic spline through the mean misfit over the years. Zero afloat."""
    distance = survey.distance[survey.grounded]
    breaks = np.linspace(distance[0], distance[-1], min(SPLINE_INTERVALS, len(distance) // 4) + 1)
    discrepancy = np.zeros((2, len(survey.distance)))
    for row, misfit in zip(discrepancy, mean_of_known(survey.observations - modelled, axis=1), strict=True):
        spline = make_lsq_spline(distance, filled(misfit[survey.grounded]), np.pad(breaks, 3, mode="edge"))
        row[survey.grounded] = spline(distance)
    return discrepancy


def roughness_discrepancy(survey: Survey) -> np.ndarray:
    """The (quantity, node) discrepancy of a balanced model: only the lasting surface detail too fine for it."""
    discrepancy = np.zeros((2, len(survey.distance)))
    discrepancy[SURFACE] = np.nan_to_num(linear_trend(survey.observations[SURFACE], survey.years)[0] - survey.surface)
    return discrepancy


def tracked_discrepancy(misfits: np.ndarray, nodes: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A (year, node) misfit's level in the last year, its yearly drift, and the errors of the same rule a year ahead.

    Broad misfits drift while fine ones last, so each part, split by smoothing over `nodes`,
    takes the running mean whose memory best foretold the observed years.
    """
    years = np.arange(len(misfits))
    drift = TREND_SHARE * smoothed(linear_trend(misfits, years)[1], 3 * nodes, sloping=False)
    misfits = misfits - drift * (years - years[-1])[:, None]
    broad = np.array([smoothed(row, nodes, sloping=False) for row in misfits - mean_of_known(misfits)]) + 0 * misfits
    level, errors = np.zeros(misfits.shape[1]), np.zeros_like(misfits[1:])
    for part in (broad, misfits - broad):
        candidates = [running_means(part, memory) for memory in MEMORIES]
        best = min(candidates, key=lambda means: np.nansum(np.abs(part[1:] - means[:-1])))
        level, errors = level + best[-1], errors + part[1:] - best[:-1]
    return filled(level), drift, errors
