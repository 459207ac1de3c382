"""A Gaussian approximation to a posterior, from finite differences of the simulator."""

import numpy as np

from icelib.problem.model import Problem
from icelib.problem.observations import Pooling
from icelib.problem.priors import GaussianPrior

MODE_ITERATIONS, MEAN_ITERATIONS = 25, 6
DAMPINGS, LENGTHS = (0, *np.logspace(0, 6, 9)), (1, 0.5, 0.2)


def gauss_newton(
    problem: Problem,
    observations: np.ndarray,
    prior: GaussianPrior,
    pooling: Pooling,
    rng: np.random.Generator,
    held: int = 0,
) -> tuple[GaussianPrior, float]:
    """Fit a problem that has no process noise; return the Gaussian, and the mean squared whitened misfit at its mode.

    The first `held` coefficients keep their prior, and the others are fitted given them.
    The prior's factor must be lower triangular. All work is in coordinates where the prior is standard normal.
    """
    whiten, target = problem.observer.whitener(pooling, np.nan_to_num(observations)), pooling(observations)
    size, free = len(prior.mean), slice(held, None)

    def misfits(points: np.ndarray) -> np.ndarray:
        coefficients = (prior.mean + points @ prior.factor.T).reshape(len(points), len(problem.bases), -1)
        return whiten(pooling(problem.run(coefficients).observations) - target)

    root = np.linalg.inv(prior.factor)
    nudges = 0.1 * (root / np.linalg.norm(root, axis=0)).T  # one coefficient at a time
    point, factor, cost = np.zeros(size), np.eye(size), np.inf
    for _ in range(MODE_ITERATIONS):
        nudged = misfits(np.vstack([point, point + nudges]))
        if np.isnan(nudged[0]).any():
            raise RuntimeError("The solver failed on the prior mean; check the units of the surface, speed and bed.")
        slopes = np.linalg.solve(nudges, np.nan_to_num(nudged[1:] - nudged[0]))
        values, vectors = np.linalg.eigh(slopes[free] @ slopes[free].T + np.eye(size - held))
        inverse = vectors / values @ vectors.T
        following = -inverse @ (slopes[free] @ slopes[:held].T)
        # A response beyond the prior's own spread is nonlinearity, and would feed back through the nudges.
        following /= np.maximum(np.linalg.norm(following, axis=0), 1)
        factor[free] = np.hstack([following, vectors / np.sqrt(values)])
        nudges = 0.2 * factor.T  # on the posterior's own scale, differences are far above rounding yet nearly linear

        # One batch tries staying put, and every mixture of Levenberg's damping and step length.
        gradient = vectors.T @ (slopes @ nudged[0] + point)[free]
        steps = [length * vectors @ (gradient / (values + damping)) for damping in DAMPINGS for length in LENGTHS]
        trials = point - np.pad(steps, [(1, 0), (held, 0)])
        squares = np.nan_to_num(np.sum(misfits(trials) ** 2, axis=1), nan=np.inf)
        costs = squares + np.sum(trials**2, axis=1)
        best = np.argmin(costs)
        point, previous, cost = trials[best], cost, costs[best]
        if previous - cost < 1:
            break

    # The model is not linear, so draws about the mode are biased. Move the centre until they fit on average.
    offsets = rng.standard_normal((64, size)) @ factor.T
    centre, cost = point, np.inf
    for _ in range(MEAN_ITERATIONS):
        scattered = misfits(point + np.vstack([offsets, -offsets]))
        misfit = np.median(scattered[np.isfinite(scattered[:, 0])], axis=0)
        if misfit @ misfit + point @ point < cost:
            centre, cost = point, misfit @ misfit + point @ point
        point = point - 0.7 * np.pad(inverse @ (slopes @ misfit + point)[free], (held, 0))
    return GaussianPrior(prior.mean + prior.factor @ centre, prior.factor @ factor), float(squares[best] / len(target))
