"""The ensemble Kalman analysis: plain array code that knows nothing of ice."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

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


def _stochastic(anomalies: np.ndarray, responses: np.ndarray, innovations: np.ndarray) -> np.ndarray:
    """Kalman increments, solved in ensemble space or in observation space, whichever is smaller."""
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


def _global(anomalies: np.ndarray, responses: np.ndarray, miss: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`_stochastic` for more observations than members, given the `miss` of the mean prediction.

    Only the perturbations' products with the responses matter. Their covariance is the responses' Gram matrix, so
    they are drawn from its root, and no large array is made or multiplied twice.
    """
    # NumPy's routines alone: SciPy has a second pool of threads, and the two slow each other.
    members = len(responses)
    gram, diagonal = responses @ responses.T, np.diag_indices(members)
    system = gram.copy()
    system[diagonal] += 1e-12 * np.trace(gram) + 1e-30  # the anomalies sum to zero, so the Gram matrix is singular
    root = np.linalg.cholesky(system).astype(anomalies.dtype)
    white = rng.standard_normal((members, members), dtype=np.float32)
    perturbed = root @ (white - white.mean(axis=0)).T
    system[diagonal] = gram[diagonal] + members - 1
    weights = np.linalg.solve(system, (responses @ miss)[:, None] - gram + perturbed)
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
    if not (sound := np.isfinite(predicted).all(axis=1) & np.isfinite(states).all(axis=1)).all():
        if sound.sum() < 2 or pairs is not None:
            raise ValueError(f"{np.sum(~sound)} of {len(sound)} members have missing values; replace them first.")
        warnings.warn("Members with a missing state or prediction are left as they were.", stacklevel=2)
        seen = localisation and localisation._replace(observations=localisation.observations[present])
        options: dict[str, Any] = {"localisation": seen, "inflation": inflation, "square_root": square_root}
        updated = states.astype(float)
        updated[sound] = analyse(states[sound], predicted[sound], observed[present], rng, **options)
        return updated
    if localisation is None and pairs is None and not square_root and len(states) <= predicted.shape[1]:
        expected = predicted.mean(axis=0)
        anomalies = states - states.mean(axis=0, dtype=float).astype(np.result_type(states, np.float32))
        return _inflated(
            states + _global(anomalies, predicted - expected, observed[present] - expected, rng), inflation
        )
    anomalies = states - states.mean(axis=0, dtype=float)
    responses, innovations = predicted - predicted.mean(axis=0), observed[present] - predicted
    if pairs is not None:
        anomalies, responses = ((part[pairs[:, 0]] - part[pairs[:, 1]]) / np.sqrt(2) for part in (anomalies, responses))
    if not square_root:
        perturbations = rng.standard_normal(predicted.shape)
        innovations += perturbations - perturbations.mean(axis=0)
    increments = _square_root if square_root else _stochastic
    if localisation is None:
        updated = states + increments(anomalies, responses, innovations)
    else:
        # Transposed, so that picking a domain's states and observations copies whole rows.
        responses, innovations, anomalies, columns = (
            part.T.astype(float, order="C") for part in (responses, innovations, anomalies, states)
        )
        for local, near, weights in localisation._replace(observations=localisation.observations[present]).domains():
            taper = np.sqrt(weights)[:, None]
            columns[local] += increments(
                anomalies[local].T, (responses[near] * taper).T, (innovations[near] * taper).T
            ).T
        updated = np.ascontiguousarray(columns.T)
    if square_root:
        from scipy.stats import ortho_group  # slow to import, and seldom needed

        contrasts, mean = linalg.helmert(len(states)), updated.mean(axis=0)
        updated = mean + contrasts.T @ ortho_group.rvs(len(contrasts), random_state=rng) @ contrasts @ (updated - mean)
    return _inflated(updated, inflation)
