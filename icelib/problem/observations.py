"""What is observed, and with what errors.

Observations are (quantity, year, node) arrays: surface first, then speed, NaN where missing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from icelib.problem.priors import Exponential, correlated_noise

SURFACE, SPEED = 0, 1
QUANTITIES = ("surface", "speed")
LEAST_VARIANCE = 1e-4  # m² or (m/yr)²; a divide's speed, and so its error, is zero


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

    @property
    def keeps_nodes(self) -> bool:
        """Whether each node is a cell of its own."""
        return np.array_equal(self.cell, np.arange(len(self.cell)))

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
    """One source of Gaussian observation error.

    Parameters
    ----------
    quantity
        ``"surface"`` or ``"speed"``, or their indices `SURFACE` and `SPEED`.
    spread
        The standard deviation, m or m/yr: one number, one for each node, or one by (year, node).
    length
        Of the exponential correlation along the line, m. Zero gives independent errors.
    profile
        A factor for each year. If it is given, one pattern is drawn for all the years, and not one afresh for each.
    fraction
        If it is given, the standard deviation is at most this share of the true value.
    """

    quantity: Any
    spread: np.ndarray | float
    length: float = 0.0
    profile: np.ndarray | None = None
    fraction: float | None = None

    def in_years(self, years: slice) -> "Noise":
        spread = np.asarray(self.spread)[years] if np.ndim(self.spread) == 2 else self.spread
        return self._replace(spread=spread, profile=None if self.profile is None else self.profile[years])

    def spread_at(self, values: np.ndarray) -> np.ndarray:
        """Standard deviation by (year, node), given the true values."""
        spread = np.broadcast_to(np.float32(self.spread), values.shape)
        if self.fraction is not None:
            spread = np.minimum(spread, self.fraction * np.abs(values))
        return spread if self.profile is None else spread * self.profile[:, None]


def _checked_noise(noise: Noise, years: int, nodes: int) -> Noise:
    if noise.quantity not in (SURFACE, SPEED, *QUANTITIES):
        raise ValueError(f"A noise is of the surface or of the speed; found {noise.quantity!r}.")
    index = QUANTITIES.index(noise.quantity) if isinstance(noise.quantity, str) else noise.quantity
    name = QUANTITIES[index]
    spread = np.asarray(noise.spread, float)
    if spread.shape not in ((), (nodes,), (years, nodes)):
        raise ValueError(
            f"The spread of the {name}'s noise has shape {spread.shape}; give a number, or {nodes} of them."
        )
    if not (np.isfinite(spread).all() and spread.min() >= 0 and noise.length >= 0):
        raise ValueError(f"The spread and the length of the {name}'s noise must be finite, and not negative.")
    if noise.profile is not None and np.shape(noise.profile) != (years,):
        raise ValueError(f"The profile of the {name}'s noise needs a factor for each of the mask's {years} years.")
    return noise._replace(quantity=index, profile=None if noise.profile is None else np.asarray(noise.profile))


@dataclass(frozen=True, eq=False)
class Observer:
    """The observation model: a mask and sources of error.

    Parameters
    ----------
    distance
        The glacier's nodes, m.
    mask
        True where a value is observed, by (quantity, year, node). The surface comes first, and then the speed.
    noises
        The sources of error, which add up.
    """

    distance: np.ndarray
    mask: np.ndarray
    noises: tuple[Noise, ...]

    def __post_init__(self) -> None:
        mask = np.asarray(self.mask)
        nodes = len(self.distance)
        if mask.ndim != 3 or mask.shape[::2] != (2, nodes):
            raise ValueError(
                f"The mask has shape {mask.shape}; give (2, year, {nodes}), for the surface and the speed."
            )
        if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
            raise ValueError("The mask must be True where a value is observed, and False elsewhere.")
        noises = (self.noises,) if isinstance(self.noises, Noise) else self.noises
        object.__setattr__(self, "distance", np.asarray(self.distance, float))
        object.__setattr__(self, "mask", mask.astype(bool, copy=False))
        object.__setattr__(self, "noises", tuple(_checked_noise(noise, *mask.shape[1:]) for noise in noises))

    @property
    def observed(self) -> list[str]:
        """The quantities of which anything is seen."""
        return [name for name, seen in zip(QUANTITIES, self.mask, strict=True) if seen.any()]

    def in_years(self, years: slice) -> "Observer":
        return replace(self, mask=self.mask[:, years], noises=tuple(noise.in_years(years) for noise in self.noises))

    def first_years(self, count: int) -> "Observer":
        return self.in_years(slice(count))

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
        year = self.in_years(slice(index, index + 1 or None))
        return replace(year, noises=tuple(noise for noise in year.noises if noise.profile is None))

    def everywhere(self) -> "Observer":
        return Observer(self.distance, np.ones_like(self.mask), self.noises)

    def positions(self, pooling: Pooling) -> np.ndarray:
        return pooling(np.broadcast_to(self.distance, self.mask.shape))

    def errors(self, pooling: Pooling, typical: np.ndarray) -> "ErrorCovariance":
        """The covariance of pooled values' errors. `typical` stands in for the true values, if they matter."""
        quantity, year, _ = pooling.index
        entries = pooling.matrix.tocoo()
        node = entries.col % len(self.distance)
        variance = np.zeros(len(year))
        shared = []
        for noise in self.noises:
            spread = noise.spread_at(typical[noise.quantity])[year[entries.row], node]
            weights = np.where(quantity[entries.row] == noise.quantity, entries.data * spread, 0)
            if noise.length == 0 and noise.profile is None:
                variance += np.bincount(entries.row, weights**2, len(year))
            else:
                loading = sparse.csr_array((weights, (entries.row, node)), shape=(len(year), len(self.distance)))
                loading.eliminate_zeros()
                shared.append((noise, loading))

        # Errors are correlated within a quantity and a year, and across the years only if one pattern lasts.
        blocks = []
        for index in {noise.quantity for noise, _ in shared}:
            own = [(noise, loading) for noise, loading in shared if noise.quantity == index]
            period = 0 * year if any(noise.profile is not None for noise, _ in own) else year
            for when in np.unique(period[quantity == index]):
                rows = np.flatnonzero((quantity == index) & (period == when))
                covariance = sum(self._between(noise, loading[rows], year[rows]) for noise, loading in own)
                blocks.append((rows, np.linalg.cholesky(covariance + np.diag(variance[rows].clip(LEAST_VARIANCE)))))
        return ErrorCovariance(np.sqrt(variance.clip(LEAST_VARIANCE)), blocks)

    def _between(self, noise: Noise, loading: sparse.csr_array, year: np.ndarray) -> np.ndarray:
        """One noise's covariance between pooled values, given how much each takes from each node."""
        used = np.unique(loading.indices)
        nodes = Exponential(1.0, max(noise.length, 1e-6)).between(self.distance[used], self.distance[used])
        covariance = loading[:, used] @ (loading[:, used] @ nodes).T
        return covariance if noise.profile is not None else np.where(year[:, None] == year, covariance, 0)

    def whitener(self, pooling: Pooling, typical: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A map on pooled values that leaves their errors independent with unit variance."""
        return self.errors(pooling, typical).whiten

    def log_density(self, observed: np.ndarray, truths: np.ndarray) -> np.ndarray:
        """Of (quantity, year, node) observations, given each member's true values."""
        pooling = Pooling.by_stride(self.mask & np.isfinite(observed), 1)
        misfits = pooling(truths).astype(float) - pooling(observed)
        if all(noise.fraction is None for noise in self.noises):
            return self.errors(pooling, observed).log_density(misfits)
        if all(noise.length == 0 and noise.profile is None for noise in self.noises):
            variance = np.zeros(truths.shape)
            for noise in self.noises:
                variance[:, noise.quantity] += noise.spread_at(truths[:, noise.quantity]) ** 2
            variance = pooling(variance).clip(LEAST_VARIANCE)
            return -0.5 * np.sum(misfits**2 / variance + np.log(2 * np.pi * variance), axis=1)
        pairs = zip(truths, misfits, strict=True)
        return np.array([self.errors(pooling, truth).log_density(misfit) for truth, misfit in pairs])


class ErrorCovariance(NamedTuple):
    """A covariance that is diagonal, but for some blocks."""

    spread: np.ndarray  # of each value that is in no block
    blocks: list[tuple[np.ndarray, np.ndarray]]  # the rows of each, and its Cholesky factor

    def whiten(self, values: np.ndarray) -> np.ndarray:
        white = values / self.spread
        for rows, factor in self.blocks:
            white[..., rows] = linalg.solve_triangular(factor, values[..., rows].T, lower=True, check_finite=False).T
        return white

    def log_density(self, misfits: np.ndarray) -> np.ndarray:
        diagonal = self.spread.copy()
        for rows, factor in self.blocks:
            diagonal[rows] = np.diag(factor)
        return -0.5 * np.sum(self.whiten(misfits) ** 2, axis=-1) - np.log(np.sqrt(2 * np.pi) * diagonal).sum()
