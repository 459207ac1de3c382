"""A network's inputs: the pooled observations, standardised, and hints that it would struggle to make for itself.

The hints are each cell's mean and change, and the two balances. The bed shows in the third digit of flux over speed,
and the friction in the slope between nearly equal heights.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from icelib.problem.bank import Bank
from icelib.problem.basis import Basis
from icelib.problem.observations import SPEED, SURFACE, Pooling
from icelib.support.profiles import polynomials

SPEED_SCALE = 10.0  # m/yr; asinh is linear below this and logarithmic above
LEAST_SPREAD = 1e-6

DEGREES = {SURFACE: 4, SPEED: 2}  # of the polynomials through each cell's years; higher ones hold only noise
SPEED_OFFSET = 5.0  # m/yr, added to a speed before dividing by it
SMOOTHING = 1.0  # cells, for the stretching: its cube root magnifies the noise where the ice hardly stretches
PERIODS = (0.0, 0.1, 0.3, 0.6, 1.0)  # shares of the record; the first are short, as the ice adjusts fastest then
REGIONAL_CELLS = 30.0  # cells, beyond which the errors of the summed thinning outweigh what the flux says of the bed
LARGEST_HINT = 8.0  # spreads


def _correlation_root(rows: np.ndarray) -> np.ndarray:
    varies = rows.std(axis=0) > 0
    correlation = np.eye(rows.shape[1])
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
        mean = features.mean(axis=0, dtype=float)
        spread = np.maximum(features.std(axis=0), LEAST_SPREAD)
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
        target_mean = targets.mean(axes, keepdims=True)
        target_spread = targets.std(axes, keepdims=True)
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


def bed_index(bases: tuple[Basis, ...]) -> int:
    return [basis.name for basis in bases].index("bed")


def why_no_hints(bank: Bank) -> str:
    """What keeps a network from reading hints for this bank, if anything does."""
    if "bed" not in [basis.name for basis in bank.bases]:
        return "the bed is not an unknown"
    return "" if bank.pooling.mask[SURFACE].any() else "no surface is observed"


class Means(NamedTuple):
    """(case, cell) means over some years."""

    surface: np.ndarray
    speed: np.ndarray
    released: np.ndarray  # by the thinning inland of each cell, m²/yr


class Calibration(NamedTuple):
    """What `Hints` learns from a bank."""

    supply: np.ndarray  # (cell,) flux that the snow and the inflow provide, m²/yr
    hint_mean: np.ndarray  # (cell, hint)
    hint_spread: np.ndarray  # (hint,), the same everywhere, so that a convolution can weigh one against another


@dataclass(frozen=True, eq=False)
class Hints:
    """The hints for pooled observations, at the cells as far as the last with a surface."""

    pooling: Pooling
    bed: Basis

    @cached_property
    def cells(self) -> int:
        quantity, _, cell = self.pooling.index
        return int(cell[quantity == SURFACE].max()) + 1

    @cached_property
    def _places(self) -> np.ndarray:
        """(quantity, year, cell) index of each pooled value, or -1."""
        places = np.full((*self.pooling.mask.shape[:2], self.pooling.cell[-1] + 1), -1)
        places[tuple(self.pooling.index)] = np.arange(self.pooling.index.shape[1])
        return places[..., : self.cells]

    @cached_property
    def _filters(self) -> dict[int, np.ndarray]:
        known = self._places >= 0
        known[SPEED] &= self._full_years[:, None]
        return {q: polynomials(known[q], np.ones(known.shape[1]), DEGREES[q]).astype(np.float32) for q in DEGREES}

    @cached_property
    def _full_years(self) -> np.ndarray:
        counts = (self._places[SPEED] >= 0).sum(axis=1)
        return counts >= 0.9 * counts.max()

    @cached_property
    def _nodes(self) -> np.ndarray:
        return np.maximum(np.bincount(self.pooling.cell)[: self.cells], 1)

    def on_cells(self, values: np.ndarray) -> np.ndarray:
        """Cell means of (..., node) values."""
        inside = self.pooling.cell[:, None] == np.arange(self.cells)
        return (values @ (inside / self._nodes)).astype(np.float32)

    @cached_property
    def _geometry(self) -> np.ndarray:
        return self.on_cells(np.array([self.bed.distance, self.bed.mean]))

    def series(self, features: np.ndarray) -> np.ndarray:
        """(case, quantity, year, cell) values, with zero for what is missing."""
        return np.take(features, self._places, axis=1) * (self._places >= 0)

    def means(self, series: np.ndarray, period: np.ndarray) -> Means:
        known = (self._places >= 0) & period[:, None]
        years = np.arange(known.shape[1])[:, None]
        shares = (known / np.maximum(known.sum(axis=1, keepdims=True), 1)).astype(np.float32)
        surface, speed = np.einsum("mqyc,qyc->qmc", series, shares)
        offsets = (years - np.sum(years * shares[SURFACE], axis=0)) * known[SURFACE]
        slopes = (offsets / np.maximum(np.sum(offsets**2, axis=0), 1e-9)).astype(np.float32)
        spacing = self.bed.distance[1] - self.bed.distance[0]
        lost = -np.einsum("myc,yc->mc", series[:, SURFACE] - surface[:, None], slopes) * self._nodes * spacing
        released = np.cumsum(lost, axis=1) - lost * (self._nodes - 1) / (2 * self._nodes)
        return Means(surface, np.abs(speed) + SPEED_OFFSET, released.astype(np.float32))

    def _forces(self, surface: np.ndarray, speed: np.ndarray) -> list[np.ndarray]:
        """The driving stress and what stretching adds to it, over the cube root of the speed, less their constants."""
        distance, usual_bed = self._geometry
        thickness, gaps = np.maximum(surface - usual_bed, 1), np.maximum(np.gradient(distance), 1e-9)
        pull = thickness * np.cbrt(np.gradient(gaussian_filter1d(speed, SMOOTHING), axis=1) / gaps)
        stresses = (-thickness * np.gradient(surface, axis=1), np.gradient(pull, axis=1))
        return [stress / (gaps * np.cbrt(speed)) for stress in stresses]

    def raw(self, features: np.ndarray, supply: np.ndarray) -> np.ndarray:
        """(case, cell, hint) values in their own units."""
        series = self.series(features)
        surface, speed, released = self.means(series, self._full_years)
        usual_bed = self._geometry[1]
        times = np.linspace(0, 1, series.shape[2])
        hints = [*np.einsum("myc,kyc->kmc", series[:, SURFACE], self._filters[SURFACE])]
        hints += [*np.einsum("myc,kyc->kmc", np.arcsinh(series[:, SPEED] / SPEED_OFFSET), self._filters[SPEED])]

        # Mass: the thickness is the flux over the speed.
        thickness = np.maximum(surface - usual_bed, 1)
        bed = thickness - (supply + released + SPEED_OFFSET * thickness) / speed
        hints += [bed, bed - gaussian_filter1d(bed, REGIONAL_CELLS, truncate=2)]

        # Force gives the friction. The surfaces alone give the flux, and so a speed, in periods when none was seen.
        hints += self._forces(surface, speed)
        for start, end in pairwise(PERIODS):
            then = self.means(series, (times > start - 1e-6) & (times < end + 1e-6))
            implied = np.abs(supply + then.released) / np.maximum(then.surface - usual_bed, 1) + SPEED_OFFSET
            hints += [*self._forces(then.surface, implied), np.log(implied / speed)]
        return np.stack(hints, axis=-1)

    def calibrate(self, bank: Bank) -> Calibration:
        coefficients, features = map(np.concatenate, zip(*islice(bank.chunks(), 4), strict=True))
        surface, speed, released = self.means(self.series(features), self._full_years)
        thickness = surface - self.on_cells(self.bed.expand(coefficients[:, bed_index(bank.bases)]))
        supply = np.median(thickness * (speed - SPEED_OFFSET) - released, axis=0)
        hints = self.raw(features, supply)
        spread = np.median(hints.std(axis=0), axis=0)
        return Calibration(supply, np.median(hints, axis=0), np.where(spread > 0, spread, np.inf))

    def standardised(self, features: np.ndarray, calibration: Calibration) -> np.ndarray:
        """(case, cell × hint) values of order one."""
        hints = (self.raw(features, calibration.supply) - calibration.hint_mean) / calibration.hint_spread
        return (LARGEST_HINT * np.tanh(hints / LARGEST_HINT)).reshape(len(features), -1)
