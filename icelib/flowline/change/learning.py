"""Stage one: learn the forcing from simulations of this glacier, given each draw of its state.

The same data need another forcing over another bed, so every draw of the state has its own centre, and all share one
spread. A round simulates offsets from those centres and learns to tell an offset from the difference that it makes.
Asked about the difference between the observations and a centre's own run, the fit then moves that centre. The early
rounds are Gauss-Newton steps on a growing share of the likelihood, which bring the simulations near the data. The last
is a network, and takes the rest of the likelihood, so the data count once.
"""

import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from icelib.flowline.change import model
from icelib.flowline.change.summaries import SETTLED_YEARS, Summaries
from icelib.flowline.checks import Resemblance, distances
from icelib.problem import Stream, generator
from icelib.problem.observations import SURFACE
from icelib.ssa import Glacier
from icelib.storage import Arrays, compute_missing, load_arrays

SHARES = (0.02, 0.1, 0.25, 0.75)  # of the likelihood: in all after each early round, and then the rest
USUAL = 0.9  # share of the runs to which a linear response is fitted
CHUNK = 256
ERROR_DRAWS = 4096


def _simulate(state: Glacier, summaries: Summaries, weights: np.ndarray, start: int) -> Arrays:
    members, record = np.arange(start, min(start + CHUNK, len(weights))), summaries.unknowns.record
    scenario = summaries.unknowns.scenario(weights[members])
    run = model.run(model.first_year(state.subset(members % len(state.bed)), scenario, record), scenario, record)
    ensemble, surfaces = run.last, []
    for _ in range(SETTLED_YEARS):
        ensemble = ensemble.next_year(scenario.forcings[-1])
        surfaces.append(ensemble.visible()[:, SURFACE])
    values = summaries.of_run(run.visible, np.stack(surfaces, axis=1))
    return {"summaries": np.where(ensemble.failed[:, None], np.nan, values)}


class Update(NamedTuple):
    """What differences in the summaries say of the offsets, if the two are jointly Gaussian."""

    gain: np.ndarray  # (summary, weight)
    bias: np.ndarray  # the mean difference, which a curved response makes
    root: np.ndarray  # of the covariance that remains

    @classmethod
    def fit(cls, offsets: np.ndarray, differences: np.ndarray, errors: np.ndarray, prior: np.ndarray) -> "Update":
        """Given the offsets' `prior` precision. What the straight-line response leaves counts as more error."""
        design = np.column_stack([np.ones(len(offsets)), offsets])
        fitted = np.linalg.solve(design.T @ design, design.T @ differences)
        # The few runs in which the ice jumps to another state would otherwise blur the response for all.
        oddness = np.mean(((differences - design @ fitted) / errors.std(axis=0)) ** 2, axis=1)
        design, differences = (values[oddness <= np.quantile(oddness, USUAL)] for values in (design, differences))
        fitted = np.linalg.solve(design.T @ design, design.T @ differences)
        bias, response, unexplained = fitted[0], fitted[1:], differences - design @ fitted
        noise = unexplained.T @ unexplained / (len(design) - len(fitted)) + errors.T @ errors / len(errors)
        weighted = np.linalg.solve(noise + 1e-6 * np.diag(np.diag(noise)), response.T)
        covariance = np.linalg.inv(prior + response @ weighted)
        return cls(weighted @ covariance, bias, np.linalg.cholesky(covariance))

    def __call__(self, differences: np.ndarray) -> np.ndarray:
        return (differences - self.bias) @ self.gain


class Learned(NamedTuple):
    """(member, weight) draws, one for each draw of the state."""

    weights: np.ndarray
    linear_weights: np.ndarray  # with a linear fit in the last round too: an ensemble smoother
    likeness: Resemblance
    failed: int
    network_seconds: float


def learn(
    state: Glacier, summaries: Summaries, runs: int, epochs: int, seed: int, folder: Path, client: Any
) -> Learned:
    """Simulate `runs` members in the last round and half as many in each other, keeping finished pieces in `folder`."""
    from icelib.neural.correction import correction  # loads Keras

    draws, size, failed = len(state.bed), sum(summaries.unknowns.sizes), 0
    centres, root = np.zeros((draws, size)), np.eye(size)
    errors = np.vstack(
        [
            summaries.errors(CHUNK, generator(seed, Stream.TUNING, part))
            for part in range(min(runs, ERROR_DRAWS) // CHUNK + 1)
        ]
    )
    for index, share in enumerate(SHARES):
        last, rng = index == len(SHARES) - 1, generator(seed, Stream.BANK, index)
        offsets = rng.standard_normal((runs if last else max(runs // 2, 6 * size), size))
        owners = np.arange(len(offsets)) % draws
        weights = np.vstack([centres, centres[owners] + offsets @ root.T])
        paths = {start: folder / "bank" / f"round{index}-{start:07d}.npz" for start in range(0, len(weights), CHUNK)}
        label = f"Simulating, round {index + 1} of {len(SHARES)}"
        compute_missing(partial(_simulate, state, summaries, weights), paths, client=client, label=label)
        simulated = np.concatenate([load_arrays(path)[0]["summaries"] for path in paths.values()]).astype(float)

        differences = simulated[draws:] - simulated[owners]
        sound = np.isfinite(differences[:, 0])
        failed += int(np.isnan(simulated[:, 0]).sum())
        if sound.mean() < 0.5:
            raise RuntimeError(
                f"{np.sum(~sound)} of {len(sound)} simulations failed, as happens when the surface has a cliff or "
                "rises downstream. infer needs no run through time."
            )
        offsets, differences = offsets[sound], differences[sound]
        misfits = np.nan_to_num(summaries.observed - simulated[:draws])  # a centre whose run failed stays where it is
        # An early round weighs its data against the first prior, so that it forgets the errors of those before it.
        update = Update.fit(offsets, differences, errors / np.sqrt(share), np.eye(size) if last else root.T @ root)
        pull = 0 if last else centres @ root @ update.root @ update.root.T
        centres += (update(misfits) - pull) @ root.T
        root = root @ update.root

    # The network learns what the last linear fit misses, in units of that fit's own spread.
    started = time.perf_counter()
    noisy = differences + rng.choice(errors, len(differences)) / np.sqrt(share)
    missed = np.linalg.solve(update.root, (offsets - update(noisy)).T).T
    mean, spread = correction(noisy, missed, misfits, epochs, seed, folder / "network.npz")
    white = generator(seed, Stream.POSTERIOR, 2).standard_normal(centres.shape)
    likeness = distances(noisy, np.median(misfits, axis=0))
    corrected, linear = centres + (mean + spread * white) @ root.T, centres + white @ root.T
    return Learned(corrected, linear, likeness, failed, time.perf_counter() - started)
