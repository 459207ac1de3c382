"""Standardisation of a network's inputs and targets."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from icelib.problem.bank import Bank
from icelib.problem.observations import SPEED

SPEED_SCALE = 10.0  # m/yr; asinh is linear below this and logarithmic above
LEAST_SPREAD = 1e-6


def _correlation_root(rows: np.ndarray) -> np.ndarray:
    varies, correlation = rows.std(axis=0) > 0, np.eye(rows.shape[1])
    correlation[np.ix_(varies, varies)] = np.corrcoef(rows[:, varies], rowvar=False)
    values, vectors = np.linalg.eigh(correlation)
    return vectors * np.sqrt(np.maximum(values, 1e-12)) @ vectors.T


def _moments_with_zeros(values: np.ndarray, size: int) -> tuple[float, float]:
    """The mean and the standard deviation of rows that are each padded with zeros to this size."""
    count = len(values) * size
    mean = values.sum(dtype=float) / count
    mean_square = np.square(values).sum(dtype=float) / count
    return mean, max(np.sqrt(mean_square - mean**2), LEAST_SPREAD)


class Scalers(NamedTuple):
    """Means and spreads of the pooled observations and the coefficients."""

    compressed: np.ndarray  # which pooled values pass through asinh first
    feature_mean: np.ndarray
    feature_spread: np.ndarray
    target_mean: np.ndarray
    target_spread: np.ndarray
    mixing: np.ndarray  # symmetric root of the coefficients' correlation, or empty
    gap: np.ndarray  # for each quantity, the input that stands for a missing value

    @classmethod
    def fit(cls, bank: Bank, as_published: bool, decorrelate: bool) -> "Scalers":
        """Scale each value apart, so that a gap reads as its mean.

        The paper instead sets the gaps to zero, and then scales each quantity as a whole, zeros and all.
        """
        speeds = bank.pooling.index[0] == SPEED
        compressed = speeds & (not as_published)
        features = np.concatenate([features for _, features in islice(bank.chunks(), 8)])
        features[:, compressed] = np.arcsinh(features[:, compressed] / SPEED_SCALE)
        mean, spread = features.mean(axis=0, dtype=float), np.maximum(features.std(axis=0), LEAST_SPREAD)
        spread[np.ptp(features, axis=0) == 0] = LEAST_SPREAD  # rounding may give even a constant some spread
        targets = bank.coefficients().astype(float)
        gap = np.zeros(len(bank.pooling.mask))
        if as_published:
            for quantity, mask in enumerate(bank.pooling.mask):
                columns = bank.pooling.index[0] == quantity
                overall_mean, overall_spread = _moments_with_zeros(features[:, columns], mask.size)
                mean[columns] = overall_mean
                spread[columns] = overall_spread
                gap[quantity] = -overall_mean / overall_spread
        axes = (0, 2) if as_published else (0,)
        target_mean, target_spread = targets.mean(axes, keepdims=True), targets.std(axes, keepdims=True)
        target_spread[target_spread == 0] = LEAST_SPREAD  # of padding, or of what the prior fixes
        mixing = _correlation_root(targets.reshape(len(targets), -1)) if decorrelate else np.empty((0, 0))
        return cls(compressed, mean.astype(np.float32), spread, target_mean, target_spread, mixing, gap)

    @property
    def is_constant(self) -> np.ndarray:
        """Which features never varied in training, so that nothing was learned from them."""
        return np.isclose(self.feature_spread, LEAST_SPREAD, atol=0)

    def with_constants(self, features: np.ndarray) -> np.ndarray:
        """Features in which each constant one has the value that it had in training."""
        usual = self.feature_mean.copy()
        usual[self.compressed] = SPEED_SCALE * np.sinh(usual[self.compressed])
        return np.where(self.is_constant, usual, features)

    def inputs(self, features: np.ndarray) -> np.ndarray:
        """Standardised features, with a last column of zeros to stand for what is missing."""
        features = np.where(self.compressed, np.arcsinh(features / SPEED_SCALE), features)
        standard = np.clip((features - self.feature_mean) / self.feature_spread, -1e3, 1e3)
        standard[:, self.is_constant] = 0
        return np.pad(standard.astype(np.float16), [(0, 0), (0, 1)])

    def targets(self, coefficients: np.ndarray) -> np.ndarray:
        targets = (coefficients - self.target_mean) / self.target_spread
        if self.mixing.size:
            return np.linalg.solve(self.mixing, targets.reshape(len(targets), -1).T).T.reshape(targets.shape)
        return targets

    def coefficients(self, targets: np.ndarray) -> np.ndarray:
        """The inverse of `targets`."""
        if self.mixing.size:
            targets = (targets.reshape(len(targets), -1) @ self.mixing).reshape(targets.shape)
        return self.target_mean + self.target_spread * targets
