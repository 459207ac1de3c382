"""Gaussian-process priors for the bed and the friction."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr
from scipy import linalg, optimize, special

from icelib.problem.basis import Basis

ROWS_AT_ONCE = 128  # of a covariance between all the nodes, which whole may take gigabytes
PAPERS_FRICTION, PAPERS_VARIANCE = 0.02, 8e-5  # MPa (yr/m)^(1/3), and its square
MOMENT_DRAWS = 8000  # which give the variances of 150 coefficients to about 2 %


def correlated_noise(rng: np.random.Generator, shape: tuple[int, ...], spacing: float, length: float) -> np.ndarray:
    """Unit-variance noise with correlation exp(-d / length) along the last axis; independent if length is 0."""
    return correlated(rng.standard_normal(shape, dtype=np.float32), spacing, length)


def correlated(white: np.ndarray, spacing: float, length: float) -> np.ndarray:
    """`correlated_noise` from standard normal values, which are overwritten."""
    if length == 0:
        return white
    from scipy import signal  # takes half a second, and `infer` never needs it

    memory = np.exp(-spacing / length)
    white[..., 1:] *= np.sqrt(1 - memory**2)
    return signal.lfilter(np.ones(1, np.float32), np.array([1, -memory], np.float32), white)


def matern(distance: np.ndarray, length: float, rows: slice = slice(None)) -> np.ndarray:
    """The correlation between the nodes of a process with one derivative, or some of its rows."""
    scaled = np.sqrt(3) * np.abs(distance[rows, None] - distance) / length
    return (1 + scaled) * np.exp(-scaled)


class Prior(Protocol):
    """Anything that can draw a field's coefficients."""

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """One row of coefficients, with all of its randomness taken from `rng`."""


@dataclass(frozen=True, eq=False)
class GaussianPrior:
    """Coefficients distributed as mean + factor @ standard normal.

    Parameters
    ----------
    mean
        A value for each coefficient, in the unit of the basis's mean.
    factor
        A root of their covariance, such as Cholesky's; or their standard deviations, if they are independent.
    """

    mean: np.ndarray
    factor: np.ndarray

    def __post_init__(self) -> None:
        mean = np.atleast_1d(np.asarray(self.mean, float))
        factor = np.asarray(self.factor, float)
        if factor.ndim == 0 or factor.shape == mean.shape:
            factor = np.diag(factor * np.ones(len(mean)))
        if mean.ndim != 1 or factor.ndim != 2 or len(factor) != len(mean):
            raise ValueError(
                f"A prior's mean has shape {mean.shape}, and its factor {factor.shape}; give a row for each."
            )
        object.__setattr__(self, "mean", mean)
        object.__setattr__(self, "factor", factor)

    @classmethod
    def on_basis(cls, basis: Basis, covariance: np.ndarray) -> "GaussianPrior":
        """The projection of a zero-mean process with this covariance between nodes."""
        return cls._of_covariance(basis, basis.projector @ covariance @ basis.projector.T)

    @classmethod
    def _of_covariance(cls, basis: Basis, projected: np.ndarray) -> "GaussianPrior":
        jitter = 1e-8 * np.trace(projected) / basis.count * np.eye(basis.count)
        return cls(np.zeros(basis.count), np.linalg.cholesky(projected + jitter))

    @classmethod
    def smooth(cls, basis: Basis, spread: float, length: float) -> "GaussianPrior":
        """A Matérn process with this correlation length (m), whose standard deviation on the basis is `spread`."""
        blocks = (slice(start, start + ROWS_AT_ONCE) for start in range(0, len(basis.distance), ROWS_AT_ONCE))
        across = np.vstack([matern(basis.distance, length, rows) @ basis.projector.T for rows in blocks])
        factor = cls._of_covariance(basis, basis.projector @ across).factor
        variance = np.sum((basis.matrix @ factor) ** 2, axis=1).mean()
        return cls(np.zeros(basis.count), factor * spread / np.sqrt(variance))

    @classmethod
    def like(cls, prior: Prior, rng: np.random.Generator) -> "GaussianPrior":
        """The Gaussian with another prior's mean and covariance."""
        if isinstance(prior, cls):
            return prior
        draws = np.array([np.ravel(prior.draw(rng)) for _ in range(MOMENT_DRAWS)])
        variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(draws, rowvar=False)))
        return cls(draws.mean(axis=0), directions * np.sqrt(variances.clip(0)))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.mean + np.einsum("ij,j->i", self.factor, rng.standard_normal(self.factor.shape[1]))


@dataclass(frozen=True)
class TruncatedPrior:
    """One normal coefficient about zero, with this standard deviation before it is cut off above `most`."""

    spread: float
    most: float

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.spread * special.ndtri(rng.random(1) * special.ndtr(self.most / self.spread))


@dataclass(frozen=True, eq=False)
class FrictionPrior:
    """The paper's friction: covariance variance × exp(-3 (d/range)²), cut off at `floor`, then projected.

    Parameters
    ----------
    basis
        Onto which each draw is projected.
    mean, floor
        MPa (yr/m)^(1/3). By default the mean is the basis's own; or the paper's 0.02, if that one is zero.
    variance
        In the square of that unit. By default it is the paper's, scaled with the square of the mean.
    range
        At which the correlation falls to 0.05, m.
    """

    basis: Basis
    mean: Any = None
    variance: Any = None
    range: float = 10e3
    floor: float = 1e-3

    def __post_init__(self) -> None:
        if not self.range > 0 or (self.basis.logarithmic and not self.floor > 0):
            raise ValueError(f"The friction's range and floor must be positive; found {self.range} and {self.floor}.")
        mean = self.mean
        if mean is None:
            own = np.exp(self.basis.mean) if self.basis.logarithmic else self.basis.mean
            is_papers = not self.basis.mean.any() or np.allclose(own, PAPERS_FRICTION)
            mean = PAPERS_FRICTION if is_papers else own
        variance = PAPERS_VARIANCE * (np.mean(mean) / PAPERS_FRICTION) ** 2
        object.__setattr__(self, "mean", mean)
        object.__setattr__(self, "variance", variance if self.variance is None else self.variance)

    @cached_property
    def _weights(self) -> np.ndarray:
        """White noise that is smoothed with these has the wanted covariance."""
        spacing = self.basis.distance[1] - self.basis.distance[0]
        reach = int(np.ceil(1.5 * self.range / spacing))
        weights = np.exp(-6 * (np.arange(-reach, reach + 1) * spacing / self.range) ** 2)
        return weights * np.sqrt(self.variance / np.sum(weights**2))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        white = rng.standard_normal(len(self.basis.distance) + len(self._weights) - 1)
        field = self.mean + np.convolve(white, self._weights, "valid")
        return self.basis.project(np.maximum(field, self.floor))


class Picks(NamedTuple):
    """Point measurements of the bed, all in metres."""

    distance: np.ndarray
    bed: np.ndarray
    error: np.ndarray


def averaged(picks: Picks, most: int) -> Picks:
    """At most so many picks, as means of neighbours whose errors are independent."""
    if len(picks.bed) <= most:
        return picks
    group = np.arange(len(picks.bed)) * most // len(picks.bed)
    counts = np.bincount(group)
    distance, bed = (np.bincount(group, values) / counts for values in (picks.distance, picks.bed))
    return Picks(distance, bed, np.sqrt(np.bincount(group, picks.error**2)) / counts)


class Exponential(NamedTuple):
    """Covariance variance × exp(-d / length), plus a nugget at d = 0."""

    variance: float
    length: float
    nugget: float = 0.0

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        gaps = np.abs(first[:, None] - second)
        return self.variance * np.exp(-gaps / self.length) + self.nugget * (gaps == 0)


def local_regression(positions: np.ndarray, values: np.ndarray, targets: np.ndarray, span: float) -> np.ndarray:
    """Quadratics fitted with tricube weights to the nearest `span` fraction of the points."""
    offsets = positions - targets[:, None]
    neighbours = min(max(round(span * len(positions)), 5), len(positions)) - 1
    offsets /= 1.001 * np.partition(np.abs(offsets), neighbours, axis=1)[:, neighbours, None]
    weights = np.maximum(1 - np.abs(offsets) ** 3, 0) ** 3
    moments = np.stack([(weights * offsets**power).sum(axis=1) for power in range(5)], axis=1)
    sums = np.stack([(weights * offsets**power) @ values for power in range(3)], axis=1)
    return np.linalg.solve(moments[:, np.add.outer(range(3), range(3))], sums[..., None])[:, 0, 0]


def negative_log_likelihood(values: np.ndarray, covariance: np.ndarray, design: np.ndarray) -> float:
    """Restricted likelihood of a Gaussian vector whose mean is an unknown combination of `design`'s columns."""
    factor = np.linalg.cholesky(covariance)
    white = linalg.solve_triangular(factor, np.column_stack([design, values]), lower=True)
    diagonal = np.abs(np.diag(np.linalg.qr(white, mode="r")))
    return float(np.log(np.diag(factor)).sum() + np.log(diagonal[:-1]).sum() + diagonal[-1] ** 2 / 2)


def fit_covariance(picks: Picks, extent: float, drifts: np.ndarray | None = None) -> Exponential:
    """Maximum-likelihood covariance of the bed along a line `extent` metres long.

    `drifts` are (pick, column) profiles that add to the bed with standard normal weights. A handful of
    picks cannot fix two numbers, so a weak penalty draws them toward 200 m and a tenth of the line.
    """
    usual = np.log([200.0**2, extent / 10])
    fixed = np.diag(picks.error**2) + (0 if drifts is None else drifts @ drifts.T)

    def cost(logarithms: np.ndarray) -> float:
        covariance = Exponential(*np.exp(logarithms)).between(picks.distance, picks.distance) + fixed
        penalty = np.sum(((logarithms - usual) / [3.0, 2.0]) ** 2) / 2
        return negative_log_likelihood(picks.bed, covariance, np.ones((len(picks.bed), 1))) + float(penalty)

    return Exponential(*np.exp(optimize.minimize(cost, usual, bounds=[(value - 9, value + 5) for value in usual]).x))


def condition_bed(
    distance: np.ndarray,
    picks: Picks,
    covariance: Exponential,
    trend: np.ndarray | None = None,
    drifts: tuple[np.ndarray, np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Mean (m) and covariance (m²) of the bed at the nodes, given the picks.

    Without a `trend` at the nodes, the process has an unknown constant mean.
    `drifts` are those of `fit_covariance`, at the nodes and at the picks.
    """
    vague = 0.0 if trend is not None else 100 * covariance.variance
    trend = trend if trend is not None else np.full(len(distance), picks.bed.mean())
    at_nodes, at_picks = drifts or (np.zeros((len(distance), 1)), np.zeros((len(picks.bed), 1)))
    across = covariance.between(picks.distance, distance) + at_picks @ at_nodes.T + vague
    among = covariance.between(picks.distance, picks.distance) + at_picks @ at_picks.T + vague + np.diag(picks.error**2)
    gain = linalg.solve(among, across, assume_a="pos").T
    mean = trend + gain @ (picks.bed - np.interp(picks.distance, distance, trend))
    return mean, covariance.between(distance, distance) + at_nodes @ at_nodes.T + vague - gain @ across


def kriged(
    distance: np.ndarray, places: np.ndarray, heights: np.ndarray, *, error: float, bump: float, length: float
) -> xr.Dataset:
    """The `bed` and its standard deviation, `spread`, given picks of a process with mean zero.

    Parameters
    ----------
    distance
        Where the bed is wanted, m.
    places, heights
        Of the picks, m.
    error
        The picks' standard error, m.
    bump
        The bed's standard deviation, m.
    length
        Of its exponential correlation, m.
    """
    picks = Picks(places, heights, np.full(len(places), error))
    mean, covariance = condition_bed(distance, picks, Exponential(bump**2, length), np.zeros(len(distance)))
    variables = {"bed": ("distance", mean), "spread": ("distance", np.sqrt(np.diag(covariance)))}
    return xr.Dataset(variables, {"distance": distance})
