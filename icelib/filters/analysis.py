"""The ensemble Kalman analysis: plain array code that knows nothing of ice."""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

FELT = 1.75  # half-widths; farther observations have weights under a thousandth


def gaspari_cohn(distance: np.ndarray, half_width: float) -> np.ndarray:
    """A Gaussian-like taper that reaches zero at twice the half-width.

    Parameters
    ----------
    distance
        Between an observation and a state, m.
    half_width
        In the same unit.
    """
    z = np.abs(distance) / half_width
    near = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    far = 4 + z * (-5 + z * (5 / 3 + z * (5 / 8 + z * (z / 12 - 1 / 2)))) - 2 / (3 * np.maximum(z, 1))
    return np.where(z <= 1, near, np.where(z < 2, far, 0.0))


class Localisation(NamedTuple):
    """Where the states and the observations are, and how far an observation reaches.

    Parameters
    ----------
    states, observations
        Their positions, m.
    half_width
        Of the taper, m. It reaches zero at twice this.
    period
        The length of a circular domain, m.
    """

    states: np.ndarray
    observations: np.ndarray
    half_width: float
    period: float | None = None  # of a circular domain

    def domains(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Groups of states that share one analysis, with their observations and those observations' weights."""
        _, group, sizes = np.unique(self.states // (self.half_width / 2), return_inverse=True, return_counts=True)
        offsets = self.observations - (np.bincount(group, self.states) / sizes)[:, None]
        if self.period:
            offsets = (offsets + self.period / 2) % self.period - self.period / 2
        domain, near = np.nonzero(np.abs(offsets) < FELT * self.half_width)
        weights = gaspari_cohn(offsets[domain, near], self.half_width)
        starts = np.searchsorted(domain, np.arange(len(sizes) + 1))
        members = np.split(np.argsort(group, kind="stable"), np.cumsum(sizes)[:-1])
        for states, start, stop in zip(members, starts, starts[1:], strict=False):
            if stop > start:
                yield states, near[start:stop], weights[start:stop]


def analyse(
    states: np.ndarray,
    predicted: np.ndarray,
    observed: np.ndarray,
    rng: np.random.Generator,
    *,
    localisation: Localisation | None = None,
    inflation: float = 1.0,
    square_root: bool = False,
    pairs: np.ndarray | None = None,
) -> np.ndarray:
    """Update an ensemble with observations whose errors are independent with unit variance.

    Parameters
    ----------
    states, predicted
        (member, state) and (member, observation). A member with a missing value takes no part.
    observed
        The observations; NaN is missing.
    rng
        Draws the observations' perturbations.
    localisation
        If given, each part of the state sees only nearby observations, weighted by `gaspari_cohn`.
    inflation
        Factor on the spread after the update.
    square_root
        Transform and rotate the ensemble instead of perturbing the observations. It suits very small ensembles.
    pairs
        (pair, 2) members that share their parameters. If given, the covariances are those within the pairs, so
        differences between parameters are left alone.
    """
    present = np.isfinite(observed)
    predicted = (predicted if present.all() else predicted[:, present]).astype(float, copy=False)
    observed = observed[present]
    if localisation is not None:
        localisation = localisation._replace(observations=localisation.observations[present])

    sound = np.isfinite(predicted).all(axis=1) & np.isfinite(states).all(axis=1)
    if sound.all():
        return _inflated(_updated(states, predicted, observed, rng, localisation, square_root, pairs), inflation)
    if sound.sum() < 2 or pairs is not None:
        raise ValueError(f"{np.sum(~sound)} of {len(sound)} members have missing values; replace them first.")
    warnings.warn("Members with a missing state or prediction are left as they were.", stacklevel=2)
    updated = states.astype(float)
    some = _updated(states[sound], predicted[sound], observed, rng, localisation, square_root, None)
    updated[sound] = _inflated(some, inflation)
    return updated


def _updated(
    states: np.ndarray,
    predicted: np.ndarray,
    observed: np.ndarray,
    rng: np.random.Generator,
    localisation: Localisation | None,
    square_root: bool,
    pairs: np.ndarray | None,
) -> np.ndarray:
    """The textbook update: each member moves by the gain times its own innovation. Nothing here is missing."""
    if len(states) <= len(observed) and localisation is None and pairs is None and not square_root:
        return states + _from_gram(states, predicted, observed, rng)

    anomalies = states - states.mean(axis=0, dtype=float)
    responses = predicted - predicted.mean(axis=0)
    innovations = observed - predicted
    if pairs is not None:
        anomalies, responses = ((part[pairs[:, 0]] - part[pairs[:, 1]]) / np.sqrt(2) for part in (anomalies, responses))
    if not square_root:
        perturbations = rng.standard_normal(predicted.shape)
        innovations += perturbations - perturbations.mean(axis=0)

    increments = _square_root if square_root else _stochastic
    if localisation is None:
        updated = states + increments(anomalies, responses, innovations)
    else:
        updated = states + _localised(increments, localisation, anomalies, responses, innovations)
    return _rotated(updated, rng) if square_root else updated


def _localised(increments: Callable[..., np.ndarray], localisation: Localisation, *parts: np.ndarray) -> np.ndarray:
    """The increments of each group of states, from its own tapered observations."""
    # Transposed, so that picking a domain's states and observations copies whole rows.
    anomalies, responses, innovations = (part.T.astype(float, order="C") for part in parts)
    total = np.zeros((len(anomalies), innovations.shape[1]))
    for local, near, weights in localisation.domains():
        taper = np.sqrt(weights)[:, None]
        total[local] = increments(anomalies[local].T, (responses[near] * taper).T, (innovations[near] * taper).T).T
    return np.ascontiguousarray(total.T)


def _stochastic(anomalies: np.ndarray, responses: np.ndarray, innovations: np.ndarray) -> np.ndarray:
    """The Kalman increments D (YᵀY + (N - 1) I)⁻¹ YᵀA, of N members' innovations D, responses Y and anomalies A.

    The last line is that formula. The others are the same product in whichever order takes the fewest operations.
    """
    members, count = responses.shape
    if members <= count:
        system = responses @ responses.T + (members - 1) * np.eye(members)
        if anomalies.shape[1] < members:
            return innovations @ (responses.T @ np.linalg.solve(system, anomalies))
        return np.linalg.solve(system, responses @ innovations.T).T @ anomalies
    system = responses.T @ responses + (members - 1) * np.eye(count)
    if anomalies.shape[1] > members:  # as in a smoother, whose states hold every year's noise
        return (responses @ np.linalg.solve(system, innovations.T)).T @ anomalies
    return innovations @ np.linalg.solve(system, responses.T @ anomalies)


def _from_gram(states: np.ndarray, predicted: np.ndarray, observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The same increments as `_stochastic`, far sooner, for more observations than members.

    Only the perturbations' products with the responses matter. Their covariance is the responses' Gram matrix, so
    they are drawn from its root, and no large array is made or multiplied twice.
    """
    anomalies = states - states.mean(axis=0, dtype=float).astype(np.result_type(states, np.float32))
    expected = predicted.mean(axis=0)
    responses = predicted - expected
    # NumPy's routines alone: SciPy has a second pool of threads, and the two slow each other.
    members = len(responses)
    gram = responses @ responses.T
    diagonal = np.diag_indices(members)
    system = gram.copy()
    system[diagonal] += 1e-12 * np.trace(gram) + 1e-30  # the anomalies sum to zero, so the Gram matrix is singular
    root = np.linalg.cholesky(system).astype(anomalies.dtype)
    white = rng.standard_normal((members, members), dtype=np.float32)
    perturbed = root @ (white - white.mean(axis=0)).T
    system[diagonal] = gram[diagonal] + members - 1
    weights = np.linalg.solve(system, (responses @ (observed - expected))[:, None] - gram + perturbed)
    return weights.astype(anomalies.dtype).T @ anomalies


def _square_root(anomalies: np.ndarray, responses: np.ndarray, innovations: np.ndarray) -> np.ndarray:
    """Increments of the symmetric ensemble transform, which draws no random numbers."""
    scale = np.sqrt(len(anomalies) - 1)
    left, values, right = np.linalg.svd(responses / scale, full_matrices=False)
    projected = left.T @ anomalies
    shift = (right @ innovations.mean(axis=0) * values / (1 + values**2) / scale) @ projected
    return shift + (left * (1 / np.sqrt(1 + values**2) - 1)) @ projected


def _inflated(states: np.ndarray, inflation: float) -> np.ndarray:
    return states if inflation == 1 else inflation * states - (inflation - 1) * states.mean(axis=0)


def _rotated(states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Other members with the same mean and covariance. A transform alone would let a few hold all the spread."""
    from scipy.stats import ortho_group  # slow to import, and seldom needed

    contrasts = linalg.helmert(len(states))
    mean = states.mean(axis=0)
    return mean + contrasts.T @ ortho_group.rvs(len(contrasts), random_state=rng) @ contrasts @ (states - mean)
