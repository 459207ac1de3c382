"""The ensemble Kalman filter for thickness, alone or augmented with the bed and friction; and the smoother."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from icelib.filters.analysis import Localisation, analyse
from icelib.problem.basis import Basis
from icelib.problem.model import Problem
from icelib.problem.observations import SPEED, SURFACE, Observer, Pooling
from icelib.problem.priors import correlated_noise, local_regression
from icelib.ssa.glacier import Glacier
from icelib.ssa.kernel import MINIMUM_THICKNESS
from icelib.ssa.stepping import continued

BROAD_GAP = 2.0  # half-widths of the localisation; functions that are farther apart than this get copies

FEWEST_HEIGHTS = 5  # to which the paper's start can fit a smooth surface


@dataclass(frozen=True, eq=False)
class LocalCoefficients:
    """Where a localised analysis takes each coefficient to be.

    A narrow basis function is at its centre. A broad one, such as a single number for the whole glacier, is felt too
    widely for that, and yet one analysis of all its observations would collapse the ensemble. So it has a copy in each
    stretch that it spans. The copies are updated apart, and averaged by how much each has learned.
    """

    owners: np.ndarray  # the coefficient of which each column is a copy
    positions: np.ndarray  # m

    @classmethod
    def of(cls, bases: tuple[Basis, ...], half_width: float | None) -> "LocalCoefficients":
        places: list[np.ndarray] = []
        for basis in bases:
            if half_width is None or basis.gap <= BROAD_GAP * half_width:
                places += list(basis.centres[:, None])
            else:
                stretches = np.arange(basis.distance[0], basis.distance[-1], half_width)
                places += [stretches[np.abs(stretches - centre) <= basis.gap] for centre in basis.centres]
        owners = np.repeat(np.arange(len(places)), [len(some) for some in places])
        return cls(owners, np.concatenate(places))

    def spread_out(self, rows: np.ndarray) -> np.ndarray:
        """(member, copy) values from (member, coefficient) ones."""
        return rows.take(self.owners, axis=1)

    def merged(self, rows: np.ndarray, updated: np.ndarray, inflation: float = 1.0) -> np.ndarray:
        """(member, coefficient) values, given those before an analysis and the copies after it."""
        if updated.shape == rows.shape:
            return updated
        # A copy that learned nothing is only inflated, which no average should keep: nothing would ever undo it.
        centre = updated.mean(axis=0)
        deflated = centre + (updated - centre) / inflation
        gained = self.spread_out(rows).var(axis=0) / np.maximum(deflated.var(axis=0), 1e-30) - 1
        weights = np.maximum(gained, 1e-6)
        weights /= np.bincount(self.owners, weights)[self.owners]
        single = np.bincount(self.owners)[self.owners] == 1
        firsts = np.flatnonzero(np.diff(self.owners, prepend=-1))
        return np.add.reduceat(np.where(single, updated, deflated * weights), firsts, axis=1)


class DivergedError(RuntimeError):
    """Most of an ensemble failed at once."""


@dataclass(frozen=True)
class Tuning:
    """How observations are assimilated. The defaults are the paper's filter.

    Parameters
    ----------
    half_width
        Of the localisation, m; None for none.
    inflation
        The factor on the ensemble's spread after a year's analyses.
    passes
        Analyses of the same data, each with errors inflated to match.
    stride
        Nodes pooled into one observation.
    speed_scale
        Speeds above this are assimilated as logarithms, m/yr.
    """

    half_width: float | None = None
    inflation: float = 1.0
    passes: int = 1
    stride: int = 1
    speed_scale: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not value > 0:
                raise ValueError(f"{name} must be positive; found {value}.")


class Filtered(NamedTuple):
    """A filter's final ensemble, and its history."""

    coefficients: np.ndarray  # (member, field, function)
    thickness: np.ndarray  # (member, node), in the last year
    mean: np.ndarray  # (year, node) of the thickness
    spread: np.ndarray
    friction_mean: np.ndarray  # (year, node)
    friction_spread: np.ndarray
    fitted: np.ndarray  # (quantity, year, node) mean surface and speed after each analysis
    failures: np.ndarray  # members that failed, and were replaced by copies of others


def assimilate(
    states: np.ndarray,
    positions: np.ndarray,
    predicted: np.ndarray,
    observed: np.ndarray,
    observer: Observer,
    tuning: Tuning,
    rng: np.random.Generator,
) -> np.ndarray:
    """One of `tuning.passes` analyses, from (member, quantity, year, node) predictions of the observations."""
    pooling = Pooling.by_stride(observer.mask & np.isfinite(observed), tuning.stride)
    if not pooling.mask.any():
        return states
    whiten = observer.whitener(pooling, np.sqrt(np.einsum("m...,m...->...", predicted, predicted) / len(predicted)))
    target = pooling(observed)
    misfits = pooling(predicted) - target
    if tuning.speed_scale:
        # Speed is a power of stress. Scaled to unit slope at the observation, its logarithm keeps the same error.
        speeds = pooling.index[0] == SPEED
        scale = tuning.speed_scale
        seen = target[speeds] / scale
        misfits[:, speeds] = (
            scale * np.hypot(1, seen) * (np.arcsinh(misfits[:, speeds] / scale + seen) - np.arcsinh(seen))
        )
    localisation = (
        Localisation(positions, observer.positions(pooling), tuning.half_width) if tuning.half_width else None
    )
    return analyse(
        states,
        whiten(misfits) / np.sqrt(tuning.passes),
        np.zeros(len(target)),
        rng,
        localisation=localisation,
        inflation=tuning.inflation ** (1 / tuning.passes),
    )


def survivors(failed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Member indices in which each failed member is replaced by a random sound one."""
    if failed.mean() > 0.5:
        raise DivergedError(f"{failed.sum()} of {len(failed)} members failed in one step; the ensemble has diverged.")
    members = np.arange(len(failed))
    members[failed] = rng.choice(members[~failed], failed.sum())
    return members


def paper_start(glacier: Glacier, surface: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The paper's first ensemble: the smoothed observed surface less each bed, plus correlated error.

    Where no surface is observed the glacier keeps its own thickness.
    """
    seen = np.isfinite(surface)
    smooth = np.full(len(surface), np.nan)
    smooth[seen] = local_regression(glacier.distance[seen], surface[seen], glacier.distance[seen], span=0.1)
    trend = np.where(seen, glacier.thickness_under(smooth), glacier.thickness)
    errors = correlated_noise(rng, trend.shape, glacier.spacing, 50e3 / 3)
    return np.maximum(trend + np.where(seen, 50.0, 20.0) * errors, MINIMUM_THICKNESS)


class _Ensemble:
    """A filter's members. Any that fail are counted, and replaced by copies of others."""

    def __init__(self, problem: Problem, coefficients: np.ndarray, rng: np.random.Generator) -> None:
        self.problem = problem
        self.coefficients = coefficients
        self.rng = rng
        self.failures = 0
        self.elapsed = 0
        self.shape = (len(coefficients), len(problem.glacier.distance))
        glacier, failed = problem.start(coefficients)
        self.glacier = glacier.replace(thickness=np.broadcast_to(glacier.thickness, self.shape))
        self._replace(failed)

    def _replace(self, failed: np.ndarray) -> None:
        if failed.any():
            self.failures += int(failed.sum())
            kept = survivors(failed, self.rng)
            self.coefficients = self.coefficients[kept]
            self.glacier = self.glacier.subset(kept)

    def update(self, thickness: np.ndarray, coefficients: np.ndarray | None = None) -> None:
        fields: dict[str, np.ndarray] = {}
        impossible = np.zeros(len(thickness), bool)
        if coefficients is not None:
            self.coefficients = coefficients
            fields, impossible = self.problem.possible_fields(coefficients)
            if self.glacier.is_forced:  # the coefficients describe the start, since when the trends have acted
                now = self.problem.glacier.replace(**fields).after(self.problem.warm_up + self.elapsed)
                fields = {name: values for name, values in now.arrays.items() if name != "velocity"}
        self.glacier = self.glacier.replace(**fields | {"thickness": thickness})
        self._replace(impossible)

    def advance(self, years: int) -> np.ndarray:
        """Move on, or only solve for the velocity; return the (member, quantity, 1, node) values that would be seen."""
        patterns = self.problem.noise_patterns([self.rng] * self.shape[0], years) if years else None
        history = self.problem.advance(self.glacier, years, patterns, self.elapsed)
        glacier = continued(self.glacier, history)
        self.glacier = glacier.after(years) if years and glacier.is_forced else glacier
        self.elapsed += years
        self._replace(history.failed)
        return np.stack([self.glacier.surface_of(self.glacier.thickness), self.glacier.velocity], axis=1)[:, :, None]

    def moments(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        values = np.broadcast_to(getattr(self.glacier, name), self.shape)
        return values.mean(axis=0, dtype=float), values.std(axis=0, dtype=float)


def run_filter(
    problem: Problem,
    observations: np.ndarray,
    coefficients: np.ndarray,
    tuning: Tuning,
    rng: np.random.Generator,
    *,
    augmented: bool = False,
    from_surface: bool = False,
) -> Filtered:
    """Filter the thickness through the observed years.

    Parameters
    ----------
    problem
        Its simulator moves the members on, and its observer gives the errors.
    observations
        By (quantity, year, node), in m and m/yr. NaN is missing.
    coefficients
        (member, field, function). Stage two repeats one posterior draw; an augmented filter takes prior draws.
    tuning
        How the observations are assimilated.
    rng
        Draws the process noise and the perturbations.
    augmented
        Update the coefficients along with the thickness.
    from_surface
        Start from `paper_start` instead of the problem's own start.
    """
    members, nodes = len(coefficients), len(problem.glacier.distance)
    if members < 2:
        raise ValueError("A filter needs at least 2 members.")
    if from_surface and np.isfinite(observations[SURFACE, 0]).sum() < FEWEST_HEIGHTS:
        raise ValueError("The paper's start is made from the first year's surface, and none is observed.")
    if any(noise.profile is not None for noise in problem.observer.noises):
        warnings.warn(
            "A filter takes each year's errors as new, so it leaves out those with a profile, which last. Its "
            "intervals will be too narrow; the smoother treats them.",
            stacklevel=2,
        )
    ensemble = _Ensemble(problem, coefficients, rng)
    if from_surface:
        ensemble.update(paper_start(ensemble.glacier, observations[SURFACE, 0], rng))
    copies = LocalCoefficients.of(problem.bases, tuning.half_width)
    positions = problem.glacier.distance
    if augmented:
        positions = np.concatenate([positions, copies.positions])

    summaries = []
    for year in range(len(problem.years)):
        observer = problem.observer.for_year(year)
        observed = observations[:, [year]]
        predicted = ensemble.advance(min(year, 1))
        # The paper's first ensemble is made from the first surface, which must not be used twice.
        passes = 0 if from_surface and year == 0 else tuning.passes
        for _ in range(passes if np.isfinite(observed[observer.mask]).any() else 0):
            states = ensemble.glacier.thickness
            rows = problem.as_rows(ensemble.coefficients)
            if augmented:
                states = np.hstack([states, copies.spread_out(rows)], dtype=np.float32)
            states = assimilate(states, positions, predicted, observed, observer, tuning, rng)
            thickness = np.maximum(states[:, :nodes], MINIMUM_THICKNESS).astype(np.float32)
            if augmented:
                rows = copies.merged(rows, states[:, nodes:], tuning.inflation ** (1 / tuning.passes))
                ensemble.update(thickness, problem.from_rows(rows))
            else:
                ensemble.update(thickness)
            predicted = ensemble.advance(0)
        summaries.append(
            (*ensemble.moments("thickness"), *ensemble.moments("friction"), predicted.mean(0, float)[:, 0])
        )

    mean, spread, friction_mean, friction_spread, fitted = map(np.array, zip(*summaries, strict=True))
    history = mean, spread, friction_mean, friction_spread, fitted.swapaxes(0, 1)
    return Filtered(ensemble.coefficients, ensemble.glacier.thickness, *history, np.array(ensemble.failures))


class Smoothed(NamedTuple):
    coefficients: np.ndarray  # (member, field, function)
    thickness: np.ndarray  # (member, node), in the last year
    failures: np.ndarray  # members that failed, and were replaced by copies of others


def run_smoother(
    problem: Problem, observations: np.ndarray, coefficients: np.ndarray, tuning: Tuning, rng: np.random.Generator
) -> Smoothed:
    """The ensemble smoother with multiple data assimilation (ES-MDA), from prior `coefficients`.

    Each member's process noise is an unknown too. Drawing it afresh would count the data once for every pass.

    Parameters
    ----------
    problem
        Its simulator runs the members, and its observer gives the errors.
    observations
        By (quantity, year, node), in m and m/yr. NaN is missing.
    coefficients
        Draws of the prior, by (member, field, function).
    tuning
        How the observations are assimilated.
    rng
        Draws the process noise and the perturbations.
    """
    members = len(coefficients)
    years = len(problem.years) - 1
    rows = problem.as_rows(coefficients)
    copies = LocalCoefficients.of(problem.bases, tuning.half_width)
    size = len(copies.owners)
    positions = copies.positions
    patterns = problem.noise_patterns([rng] * members, years)
    if patterns is not None:
        rows = rows.astype(np.float32)
        positions = np.concatenate([positions, np.tile(problem.glacier.distance, years)])

    failures = 0
    for remaining in range(tuning.passes, -1, -1):
        cases = problem.run(problem.from_rows(rows), patterns)
        kept = survivors(cases.failed, rng)
        failed = cases.failed
        failures += int(failed.sum())
        for values in (rows, patterns, cases.observations, cases.thickness):
            if values is not None:
                values[failed] = values[kept[failed]]
        predicted = cases.observations
        thickness = cases.thickness[:, -1].copy()
        del cases  # every year's thickness is large
        if remaining:
            states = copies.spread_out(rows)
            if patterns is not None:
                states = np.hstack([states, patterns.reshape(members, -1)])
            states = assimilate(states, positions, predicted, observations, problem.observer, tuning, rng)
            rows = copies.merged(rows, states[:, :size]).astype(np.float32)
            if patterns is not None:
                patterns = states[:, size:].astype(np.float32).reshape(patterns.shape)
            del states
        del predicted
    return Smoothed(problem.from_rows(rows), thickness, np.array(failures))
