"""Do the observations look like the simulations that the network learned from?"""

from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from icelib.problem.bank import CELLS_PER_CENTRE, Bank

THRESHOLD = 0.02  # of the p-value; the smallest banks cannot give a lower one


class Resemblance(NamedTuple):
    """Distances from the simulations, divided by their median."""

    observed: float
    simulated: np.ndarray  # of simulations that were not used to fit the distance

    @property
    def p_value(self) -> float:
        """The share of simulations at least as unusual as the observations."""
        return float((1 + np.sum(self.simulated >= self.observed)) / (1 + len(self.simulated)))

    @property
    def alike(self) -> bool:
        return self.p_value > THRESHOLD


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
    values, split = np.vstack([simulated, summary @ bank.pooling(observations)]), 3 * len(simulated) // 4
    values = (values - values[:split].mean(axis=0)) / np.maximum(values[:split].std(axis=0), 1e-9)
    factor = np.linalg.cholesky(np.atleast_2d(np.cov(values[:split], rowvar=False)) + 1e-5 * np.eye(values.shape[1]))
    lengths = np.linalg.norm(linalg.solve_triangular(factor, values[split:].T, lower=True), axis=0)
    lengths /= np.median(lengths[:-1])
    return Resemblance(float(lengths[-1]), lengths[:-1])
