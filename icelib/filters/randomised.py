"""Move each draw until it fits the data, by randomised maximum likelihood.

Each draw gets its own draw of the prior, its anchor, and its own draw of the observations' errors. It then seeks the
least of |residuals - errors|² + |unknowns - anchor|², in units in which both are standard normal. For a linear model
those minima are exact draws of the posterior. docs/method.md has the equations.
"""

from collections.abc import Callable, Collection

import numpy as np
from scipy import linalg

from icelib.filters.gauss_newton import Residuals
from icelib.problem.model import Problem
from icelib.support.profiles import median_of_known

# These were chosen on the altimetry experiment's validation cases.
NUDGE = 0.1  # of the prior's standard deviation, by which the slopes are measured
MOST_FITTING_STEPS = 8
SHORTER, LONGER = 0.4, 1.5  # factors on a draw's share of the full step, after one that failed or helped
FITTED = 0.01  # for each unknown; a draw whose cost could fall by less has arrived
POOR_MISFIT = 2.0  # times the cost that chance leaves, above which the draws are fitted again
CHANCE_MISS = 2.0  # errors; in that second fit, a datum that most draws miss by more has its error raised to match
STRANDED = 5.0  # times the median cost; a draw that starts so badly starts again from the draws' mean
FARTHEST = 2.0  # times the prior's radius, by which a fit may move a draw; another draw of the prior is 1.4 away
RADIUS_MARGIN = 4.0  # standard deviations; n standard normals lie within so many of √n from their mean
DRAWS_AT_ONCE = 256  # whose residuals are in memory together


def fit_each_draw(
    problem: Problem,
    observations: np.ndarray,
    coefficients: np.ndarray,
    rng: np.random.Generator,
    keep: Collection[str] = (),
) -> np.ndarray:
    """Draws that fit the data as closely as the posterior's do. A prior counts by its mean and covariance.

    If most draws still fit badly, the data that they miss are taken for outliers, and are given larger errors. So a
    datum that lies far outside the prior is followed only in part; `estimate` has a check for such data.

    Parameters
    ----------
    problem
        With no process noise.
    observations
        By (quantity, year, node), in m and m/yr. NaN is missing.
    coefficients
        Draws that are roughly right, by (member, field, function). They share one Jacobian, taken at their mean.
    rng
        Draws the anchors and the errors.
    keep
        Names of fields that each draw keeps. Its others are drawn given those and the data.
    """
    if problem.process_noise is not None:
        raise ValueError("Draws cannot be fitted through process noise; give the problem process_noise=None.")
    names = [basis.name for basis in problem.bases]
    if not set(keep) <= set(names):
        raise ValueError(f"keep is {keep!r}; give a list of this problem's unknowns, from {', '.join(names)}.")
    prior = problem.gaussian_prior
    rows = problem.as_rows(coefficients).astype(float)
    is_kept = np.concatenate([[basis.name in keep] * basis.count for basis in problem.bases])
    if is_kept.all():
        return coefficients

    # The free unknowns are those directions of the whitened prior which move no kept coefficient.
    directions = linalg.null_space(prior.factor[is_kept]) if is_kept.any() else np.eye(prior.factor.shape[1])
    effects = (prior.factor @ directions).T * ~is_kept  # of each on the coefficients
    whitened = np.linalg.lstsq(prior.factor, (rows - prior.mean).T)[0].T
    unknowns = whitened @ directions
    origins = np.where(is_kept, rows, prior.mean + whitened @ prior.factor.T) - unknowns @ effects

    residuals = Residuals(problem, observations, len(problem.years))
    residuals.centre_on(rows.mean(axis=0))
    unknowns, misfit = _fit(residuals, origins, effects, unknowns, rng)
    if misfit > POOR_MISFIT:
        # What is kept cannot fit some data, as a bed may not at the grounding line. The rest must not take the blame.
        misses = residuals((origins + unknowns @ effects)[:DRAWS_AT_ONCE])
        weights = 1 / np.sqrt(np.fmax(1, median_of_known(misses**2) / CHANCE_MISS**2))
        unknowns, _ = _fit(lambda some: weights * residuals(some), origins, effects, unknowns, rng)
    return problem.from_rows(np.where(is_kept, rows, origins + unknowns @ effects))


def _fit(
    residuals: Callable[[np.ndarray], np.ndarray],
    origins: np.ndarray,
    effects: np.ndarray,
    unknowns: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """The fitted (member, unknown) values, and their median cost over what chance would leave."""
    centre = np.mean(origins + unknowns @ effects, axis=0)
    differences = residuals(centre + NUDGE * effects) - residuals(centre - NUDGE * effects)
    slopes = np.nan_to_num(differences / (2 * NUDGE), copy=False)

    fitted = unknowns.copy()
    costs = np.empty(len(unknowns))
    for start in range(0, len(unknowns), DRAWS_AT_ONCE):
        some = slice(start, start + DRAWS_AT_ONCE)

        def residuals_of(members: np.ndarray, values: np.ndarray, origins: np.ndarray = origins[some]) -> np.ndarray:
            return residuals(origins[members] + values @ effects)

        fitted[some], costs[some] = _descend(residuals_of, fitted[some], slopes, rng)
    by_chance = 2 * slopes.shape[1]  # for each observation: its own error, and the draw's
    return fitted, float(np.median(costs)) / by_chance


def _descend(
    residuals_of: Callable[[np.ndarray, np.ndarray], np.ndarray],
    unknowns: np.ndarray,
    slopes: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """(member, unknown) values after damped Gauss-Newton steps on the (unknown, datum) slopes; and their costs."""
    covariance = np.linalg.inv(np.eye(len(slopes)) + slopes @ slopes.T)
    anchors = rng.standard_normal(unknowns.shape)
    errors = rng.standard_normal((len(unknowns), slopes.shape[1]), np.float32)

    def cost_and_gradient(members: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        misses, strays = residuals_of(members, values) - errors[members], values - anchors[members]
        cost = np.sum(misses**2, axis=1) + np.sum(strays**2, axis=1)
        return np.where(np.isnan(cost), np.inf, cost), np.nan_to_num(misses) @ slopes.T + strays

    costs, gradients = cost_and_gradient(np.arange(len(unknowns)), unknowns)

    def try_out(members: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Move those members whose cost falls, and return them."""
        tried_costs, tried_gradients = cost_and_gradient(members, values)
        is_better = tried_costs < costs[members]
        better = members[is_better]
        unknowns[better] = values[is_better]
        costs[better] = tried_costs[is_better]
        gradients[better] = tried_gradients[is_better]
        return better

    # The slopes say nothing of a draw whose shelf has run aground, and almost any wild step lowers so large a cost.
    # So such a draw starts afresh, and no draw may go far unless that brings it nearer to the prior's mean.
    if len(stranded := np.flatnonzero(costs > STRANDED * np.median(costs))):
        try_out(stranded, np.tile(unknowns.mean(axis=0), (len(stranded), 1)))
    starts = unknowns.copy()
    reach = FARTHEST * (np.sqrt(len(slopes)) + RADIUS_MARGIN)

    shares = np.ones(len(unknowns))
    for _ in range(MOST_FITTING_STEPS):
        steps = gradients @ covariance
        expected_gains = shares * np.sum(steps * gradients, axis=1)
        is_moving = expected_gains > FITTED * len(slopes)
        tried = unknowns - shares[:, None] * steps
        is_near = np.linalg.norm(tried - starts, axis=1) <= reach
        is_inward = np.linalg.norm(tried, axis=1) <= np.linalg.norm(starts, axis=1)
        members = np.flatnonzero(is_moving & (is_near | is_inward))

        factors = np.where(is_moving, SHORTER, 1.0)
        factors[try_out(members, tried[members])] = LONGER
        shares = np.minimum(shares * factors, 1)
    return unknowns, costs
