"""The ensemble smoother, which fits all years at once."""

from typing import NamedTuple

import numpy as np

from icelib.filters.enkf import Tuning, assimilate, survivors
from icelib.problem.model import Problem


class Smoothed(NamedTuple):
    coefficients: np.ndarray  # (member, field, function)
    thickness: np.ndarray  # (member, node), in the last year
    failures: np.ndarray  # members that failed, and were replaced by copies of others


def run_smoother(
    problem: Problem, observations: np.ndarray, coefficients: np.ndarray, tuning: Tuning, rng: np.random.Generator
) -> Smoothed:
    """The ensemble smoother with multiple data assimilation (ES-MDA), from prior `coefficients`.

    Each member's process noise is an unknown too. Drawing it afresh would count the data once for every pass.
    """
    members, size, years = len(coefficients), coefficients[0].size, len(problem.years) - 1
    states = coefficients.reshape(members, -1)
    positions = np.concatenate([basis.centres for basis in problem.bases])
    patterns = problem.noise_patterns([rng] * members, years)
    if patterns is not None:
        states = np.hstack([states, patterns.reshape(members, -1)], dtype=np.float32)
        positions = np.concatenate([positions, np.tile(problem.glacier.distance, years)])
    failures = 0
    for remaining in range(tuning.passes, -1, -1):
        if patterns is not None:
            patterns = states[:, size:].reshape(patterns.shape)
        cases = problem.run(states[:, :size].reshape(coefficients.shape), patterns)
        kept, failed = survivors(cases.failed, rng), cases.failed
        failures += int(failed.sum())
        for values in (states, cases.observations, cases.thickness):
            values[failed] = values[kept[failed]]
        predicted, thickness = cases.observations, cases.thickness[:, -1].copy()
        del cases
        if remaining:
            states = assimilate(states, positions, predicted, observations, problem.observer, tuning, rng).astype(
                np.float32
            )
        del predicted
    return Smoothed(states[:, :size].reshape(coefficients.shape).copy(), thickness, np.array(failures))
