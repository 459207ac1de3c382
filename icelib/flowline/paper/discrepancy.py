"""What separates the observations from the model, beyond their noise."""

import numpy as np
from scipy.interpolate import make_lsq_spline

from icelib.flowline.paper.priors import REGIONAL
from icelib.flowline.series import filled, linear_trend, mean_of_known
from icelib.flowline.survey import Survey
from icelib.problem import Problem, Stream, generator
from icelib.problem.observations import SPEED, SURFACE, Noise, Observer

SPLINE_INTERVALS = 16
# The errors that stand for what the spline leaves, as (correlation length in ice thicknesses, share of its spread).
# Both were chosen by forecasting 2019 on the ITS_LIVE line.
LASTING_ERRORS = {SURFACE: ((0.5, 0.78),), SPEED: ((1.0, 0.55), (12.0, 0.55))}
TREND_ERRORS = ((1.0, 0.22), (12.0, 0.22))  # at its full size the network would ignore the trend, and not mend it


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


def with_leftover(observer: Observer, survey: Survey, leftover: np.ndarray) -> Observer:
    """An observer whose errors also hold the (quantity, year, node) misfit that the spline leaves.

    The spline is smooth and constant in time. What remains is a lasting pattern of finer detail, and a trend, because
    the prior's glaciers do not thin as the real one does. A network that never saw either answers wildly.
    """
    elapsed = (survey.years - survey.years.mean()).astype(np.float32)
    noises = list(observer.noises)
    for quantity, misfit in enumerate(leftover):
        slope = linear_trend(misfit, survey.years).slope
        lasting = (mean_of_known(misfit), np.ones_like(elapsed), LASTING_ERRORS[quantity])
        for values, profile, errors in (lasting, (slope, elapsed, TREND_ERRORS)):
            spread = np.sqrt(survey.smooth(values**2, REGIONAL, sloping=False))
            noises += [Noise(quantity, share * spread, length * survey.scale, profile) for length, share in errors]
    return Observer(observer.distance, observer.mask, tuple(noises))
