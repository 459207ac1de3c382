"""The ensemble Kalman filter for thickness, alone or augmented with the bed and friction."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from icelib.filters.analysis import Localisation, analyse
from icelib.problem.basis import expand_all
from icelib.problem.model import Problem, continued
from icelib.problem.observations import SPEED, SURFACE, Observer, Pooling
from icelib.problem.priors import correlated_noise, local_regression
from icelib.ssa.glacier import Glacier
from icelib.ssa.kernel import MINIMUM_THICKNESS


class DivergedError(RuntimeError):
    """Most of an ensemble failed at once."""


@dataclass(frozen=True)
class Tuning:
    """How observations are assimilated. The defaults are the paper's filter."""

    half_width: float | None = None  # of the localisation, m
    inflation: float = 1.0
    passes: int = 1  # analyses of the same data, each with errors inflated to match
    stride: int = 1  # nodes pooled into one observation
    speed_scale: float | None = None  # m/yr; speeds above it are assimilated as logarithms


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
        speeds, scale = pooling.index[0] == SPEED, tuning.speed_scale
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
    observations
        (quantity, year, node), NaN where missing.
    coefficients
        (member, field, function). Stage two repeats one posterior draw; an augmented filter takes prior draws.
    augmented
        Update the coefficients along with the thickness.
    from_surface
        Start from `paper_start` instead of the problem's own start.
    """
    glacier, _ = problem.start(coefficients)
    if from_surface:
        glacier = glacier.replace(thickness=paper_start(glacier, observations[SURFACE, 0], rng))
    nodes, members = len(glacier.distance), len(coefficients)
    positions = np.concatenate([glacier.distance, *(basis.centres for basis in problem.bases if augmented)])
    failures, summaries = 0, []

    def advance(years: int) -> np.ndarray:
        """Move the ensemble on, or only solve for its velocity; return what would be seen of it."""
        nonlocal glacier, coefficients, failures
        history = problem.advance(glacier, years, problem.noise_patterns([rng] * members, years) if years else None)
        glacier = continued(glacier, history)
        if history.failed.any():
            failures += int(history.failed.sum())
            kept = survivors(history.failed, rng)
            coefficients = coefficients[kept]
            state = {"thickness": glacier.thickness[kept], "velocity": glacier.velocity[kept]}
            glacier = glacier.replace(**state, **expand_all(problem.bases, coefficients))
        return np.stack([glacier.surface_of(glacier.thickness), glacier.velocity], axis=1)[:, :, None]

    for year in range(len(problem.years)):
        observer, observed = problem.observer.for_year(year), observations[:, [year]]
        predicted = advance(min(year, 1))
        # The paper's first ensemble is made from the first surface, which must not be used twice.
        for _ in range(0 if from_surface and year == 0 else tuning.passes):
            states = glacier.thickness
            if augmented:
                states = np.hstack([states, coefficients.reshape(members, -1)], dtype=np.float32)
            states = assimilate(states, positions, predicted, observed, observer, tuning, rng)
            changes = {"thickness": np.maximum(states[:, :nodes], MINIMUM_THICKNESS).astype(np.float32)}
            if augmented:
                coefficients = states[:, nodes:].reshape(coefficients.shape)
                changes |= expand_all(problem.bases, coefficients)
            glacier = glacier.replace(**changes)
            predicted = advance(0)
        moments = [
            moment(field, 0, float) for field in (glacier.thickness, glacier.friction) for moment in (np.mean, np.std)
        ]
        summaries.append((*moments, predicted.mean(0, float)[:, 0]))
    mean, spread, friction_mean, friction_spread, fitted = map(np.array, zip(*summaries, strict=True))
    history = mean, spread, friction_mean, friction_spread, fitted.swapaxes(0, 1)
    return Filtered(coefficients, glacier.thickness, *history, np.array(failures))
