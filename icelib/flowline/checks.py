"""Do the observations look like the simulations that the network learned from?"""

from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from icelib.problem.bank import CELLS_PER_CENTRE, Bank

THRESHOLD = 0.01


class Resemblance(NamedTuple):
    """Mahalanobis distances from the training simulations, divided by their median."""

    observed: float
    simulated: np.ndarray  # of simulations that were not used to fit the distance

    @property
    def p_value(self) -> float:
        """The share of simulations at least as unusual as the observations."""
        return float((1 + np.sum(self.simulated >= self.observed)) / (1 + len(self.simulated)))

    @property
    def alike(self) -> bool:
        return self.p_value > max(THRESHOLD, 1 / (1 + len(self.simulated)))


def resemblance(bank: Bank, observations: np.ndarray) -> Resemblance:
    """Compare (quantity, year, node) observations with a bank, by each stretch's mean and trend over the years."""
    quantity, year, cell = bank.pooling.index
    _, group, counts = np.unique(
        2 * (cell // (2 * CELLS_PER_CENTRE)) + quantity, return_inverse=True, return_counts=True
    )
    offsets = year - (np.bincount(group, year) / counts)[group]
    summary = sparse.vstack(
        [sparse.csr_array((w, (group, np.arange(len(group))))) for w in (np.ones(len(group)), offsets)]
    )
    simulated = np.concatenate([features @ summary.T for _, features in islice(bank.chunks(), 16)])
    values = np.vstack([simulated, summary @ bank.pooling(observations)])
    split = 3 * len(simulated) // 4
    values = (values - values[:split].mean(axis=0)) / np.maximum(values[:split].std(axis=0), 1e-9)
    factor = np.linalg.cholesky(np.cov(values[:split], rowvar=False) + 1e-5 * np.eye(values.shape[1]))
    distances = np.linalg.norm(linalg.solve_triangular(factor, values[split:].T, lower=True), axis=0)
    distances /= np.median(distances[:-1])
    return Resemblance(float(distances[-1]), distances[:-1])
