"""What is observed, with what errors, and how observations are pooled into cells.

Observations are (quantity, year, node) arrays: surface first, then speed, NaN where missing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from icelib.problem.priors import Exponential, correlated_noise

SURFACE, SPEED = 0, 1


@dataclass(frozen=True, eq=False)
class Pooling:
    """Means of the observed entries of each cell, by quantity and year. Empty cells are dropped."""

    mask: np.ndarray  # (quantity, year, node)
    cell: np.ndarray  # of each node

    @classmethod
    def around_centres(cls, mask: np.ndarray, centres: int, cells_each: int) -> "Pooling":
        return cls(mask, (np.linspace(0.5, centres - 0.5, mask.shape[-1]) * cells_each).astype(int))

    @classmethod
    def by_stride(cls, mask: np.ndarray, stride: int) -> "Pooling":
        return cls(mask, np.arange(mask.shape[-1]) // stride)

    @cached_property
    def _groups(self) -> tuple[np.ndarray, sparse.csr_array]:
        quantity, year, node = np.nonzero(self.mask)
        shape = (*self.mask.shape[:2], self.cell[-1] + 1)
        keys = np.ravel_multi_index((quantity, year, self.cell[node]), shape)
        unique, row, counts = np.unique(keys, return_inverse=True, return_counts=True)
        weights = (1 / counts[row]).astype(np.float32)
        matrix = sparse.csr_array((weights, (row, np.flatnonzero(self.mask))), shape=(len(unique), self.mask.size))
        return np.array(np.unravel_index(unique, shape)), matrix

    @property
    def index(self) -> np.ndarray:
        """Quantity, year and cell of each pooled value."""
        return self._groups[0]

    @property
    def matrix(self) -> sparse.csr_array:
        return self._groups[1]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """(..., quantity, year, node) to (..., pooled value)."""
        rows = values.reshape(-1, self.mask.size)
        if self.matrix.nnz == self.matrix.shape[0] and rows.dtype.kind == "f":  # one entry in each cell
            pooled = rows.take(self.matrix.indices, axis=1)
        else:
            pooled = np.array([self.matrix @ row for row in rows])
        return pooled.reshape(*values.shape[:-3], -1)


class Noise(NamedTuple):
    """One source of observation error.

    It is drawn afresh each year, or else once and multiplied by `profile`.
    """

    quantity: int
    spread: np.ndarray | float  # standard deviation, at each node
    length: float = 0.0  # of the exponential correlation, m; zero for independent errors
    profile: np.ndarray | None = None  # (year,)
    fraction: float | None = None  # if set, the spread is at most this fraction of the true value

    def spread_at(self, values: np.ndarray) -> np.ndarray:
        """Standard deviation by (year, node), given the true values."""
        spread = np.broadcast_to(np.float32(self.spread), values.shape)
        if self.fraction is not None:
            spread = np.minimum(spread, self.fraction * np.abs(values))
        return spread if self.profile is None else spread * self.profile[:, None]


@dataclass(frozen=True, eq=False)
class Observer:
    """The observation model: a mask and sources of error."""

    distance: np.ndarray
    mask: np.ndarray
    noises: tuple[Noise, ...]

    def observe(self, truth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One member's noisy observations."""
        observed = truth.copy()
        for noise in self.noises:
            shape = truth.shape[1:] if noise.profile is None else truth.shape[2:]
            pattern = correlated_noise(rng, shape, self.distance[1] - self.distance[0], noise.length)
            observed[noise.quantity] += noise.spread_at(truth[noise.quantity]) * pattern
        return np.where(self.mask, observed, np.nan)

    def for_year(self, index: int) -> "Observer":
        """One year alone, with the errors that are drawn afresh."""
        return Observer(self.distance, self.mask[:, [index]], tuple(n for n in self.noises if n.profile is None))

    def everywhere(self) -> "Observer":
        return Observer(self.distance, np.ones_like(self.mask), self.noises)

    def positions(self, pooling: Pooling) -> np.ndarray:
        return pooling(np.broadcast_to(self.distance, self.mask.shape))

    def whitener(self, pooling: Pooling, typical: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A map on pooled values that leaves their errors independent with unit variance.

        `typical` stands in for the true values where errors depend on them.
        """
        quantity, year, _ = pooling.index
        entries = pooling.matrix.tocoo()
        node = entries.col % len(self.distance)
        variance = np.full(len(year), 1e-4)  # a divide's speed, and so its error, is zero
        shared = []
        for noise in self.noises:
            spread = noise.spread_at(typical[noise.quantity])[year[entries.row], node]
            weights = entries.data * spread * (quantity[entries.row] == noise.quantity)
            if noise.length == 0 and noise.profile is None:
                variance += np.bincount(entries.row, weights**2, len(year))
                continue
            loading = sparse.csr_array((weights, (entries.row, node)), shape=(len(year), len(self.distance)))
            loading.eliminate_zeros()
            used = np.unique(loading.indices)
            nodes = Exponential(1.0, max(noise.length, 1e-6)).between(self.distance[used], self.distance[used])
            covariance = loading[:, used] @ (loading[:, used] @ nodes).T
            shared.append(covariance * (year[:, None] == year) if noise.profile is None else covariance)
        if not shared:
            return lambda values: values / np.sqrt(variance)
        factor = np.linalg.cholesky(sum(shared) + np.diag(variance))
        return lambda values: linalg.solve_triangular(factor, values.T, lower=True, check_finite=False).T
