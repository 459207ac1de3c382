"""Methods that fit all years at once: an ensemble smoother, and a Gauss-Newton approximation."""

from typing import NamedTuple

import numpy as np

from icelib.filters.enkf import Tuning, assimilate, survivors
from icelib.problem.model import Problem
from icelib.problem.observations import Pooling
from icelib.problem.priors import GaussianPrior

MODE_ITERATIONS, MEAN_ITERATIONS = 25, 6


class Smoothed(NamedTuple):
    coefficients: np.ndarray  # (member, field, function)
    thickness: np.ndarray  # (member, node), in the last year
    failures: np.ndarray  # members that failed, and were replaced by copies of others


def run_smoother(
    problem: Problem, observations: np.ndarray, coefficients: np.ndarray, tuning: Tuning, rng: np.random.Generator
) -> Smoothed:
    """The ensemble smoother with multiple data assimilation (ES-MDA), from prior `coefficients`.

    Each member's process noise is an unknown too. Drawing it afresh would count the data once for every pass.
    """
    members, size, years = len(coefficients), coefficients[0].size, len(problem.years) - 1
    states = coefficients.reshape(members, -1)
    positions = np.concatenate([basis.centres for basis in problem.bases])
    patterns = problem.noise_patterns([rng] * members, years)
    if patterns is not None:
        states = np.hstack([states, patterns.reshape(members, -1)], dtype=np.float32)
        positions = np.concatenate([positions, np.tile(problem.glacier.distance, years)])
    failures = 0
    for remaining in range(tuning.passes, -1, -1):
        if patterns is not None:
            patterns = states[:, size:].reshape(patterns.shape)
        cases = problem.run(states[:, :size].reshape(coefficients.shape), patterns)
        kept, failed = survivors(cases.failed, rng), cases.failed
        failures += int(failed.sum())
        for values in (states, cases.observations, cases.thickness):
            values[failed] = values[kept[failed]]
        predicted, thickness = cases.observations, cases.thickness[:, -1].copy()
        del cases
        if remaining:
            states = assimilate(states, positions, predicted, observations, problem.observer, tuning, rng).astype(
                np.float32
            )
        del predicted
    return Smoothed(states[:, :size].reshape(coefficients.shape).copy(), thickness, np.array(failures))


def gauss_newton(
    problem: Problem, observations: np.ndarray, prior: GaussianPrior, pooling: Pooling, rng: np.random.Generator
) -> tuple[GaussianPrior, float]:
    """A Gaussian approximation to the posterior, and the mean squared whitened misfit at its mode.

    It needs a problem without process noise. Derivatives are finite differences, one member for each coefficient.
    """
    whiten, target = problem.observer.whitener(pooling, np.nan_to_num(observations)), pooling(observations)
    size = len(prior.mean)
    root = np.linalg.inv(prior.factor)
    # Each coefficient moves by a fraction of its spread given all the others: well above rounding, yet nearly linear.
    nudges = 0.1 / np.linalg.norm(root, axis=0)

    def misfits(points: np.ndarray) -> np.ndarray:
        return whiten(pooling(problem.run(points.reshape(len(points), len(problem.bases), -1)).observations) - target)

    point, cost = prior.mean, np.inf
    for _ in range(MODE_ITERATIONS):
        nudged = misfits(np.vstack([point, point + np.diag(nudges)]))
        if np.isnan(nudged[0]).any():
            raise RuntimeError("The solver failed on the prior mean; check the units of the surface, speed and bed.")
        slopes = prior.factor.T @ np.nan_to_num((nudged[1:] - nudged[0]) / nudges[:, None])
        values, vectors = np.linalg.eigh(slopes @ slopes.T + np.eye(size))
        gradient = vectors.T @ (slopes @ nudged[0] + root @ (point - prior.mean))
        # One batch tries every mixture of Levenberg's damping and step length, and staying put.
        steps = [length / (values + damping) for damping in (0, *np.logspace(0, 6, 9)) for length in (1, 0.5, 0.2)]
        trials = point - (np.array([np.zeros(size), *steps]) * gradient) @ (prior.factor @ vectors).T
        squares = np.nan_to_num(np.sum(misfits(trials) ** 2, axis=1), nan=np.inf)
        costs = squares + np.sum(((trials - prior.mean) @ root.T) ** 2, axis=1)
        best = np.argmin(costs)
        point, previous, cost = trials[best], cost, costs[best]
        if previous - cost < 1:
            break

    # The model is not linear, so draws about the mode are biased. Move the centre until they fit on average.
    factor = prior.factor @ vectors / np.sqrt(values)
    offsets = rng.standard_normal((64, size)) @ factor.T
    centre, cost = point, np.inf
    for _ in range(MEAN_ITERATIONS):
        scattered = misfits(point + np.vstack([offsets, -offsets]))
        misfit, departure = np.median(scattered[np.isfinite(scattered[:, 0])], axis=0), root @ (point - prior.mean)
        if misfit @ misfit + departure @ departure < cost:
            centre, cost = point, misfit @ misfit + departure @ departure
        point = point - 0.7 * factor @ (vectors.T @ (slopes @ misfit + departure) / np.sqrt(values))
    return GaussianPrior(centre, factor), float(squares[best] / len(target))
