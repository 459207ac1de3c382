"""The Gaussian posterior whose precision has a bidiagonal Cholesky factor.

A network's output is (case, field, function, 3): the mean, the logarithm of the factor's
diagonal, and the entry below the diagonal. The last function's third entry is unused.
"""

from typing import Any

import numpy as np
from keras import ops


def gaussian_loss(coefficients: Any, output: Any) -> Any:
    """Negative log density of each case's coefficients.

    Parameters
    ----------
    coefficients
        The true ones, standardised, by (case, field, function).
    output
        The network's, by (case, field, function, 3).
    """
    mean, log_diagonal, below = output[..., 0], output[..., 1], output[..., 2]
    error = coefficients - mean
    following = ops.concatenate([error[..., 1:], ops.zeros_like(error[..., :1])], axis=-1)
    white = ops.exp(log_diagonal) * error + below * following
    return ops.sum(0.5 * white**2 - log_diagonal + 0.5 * float(np.log(2 * np.pi)), axis=(1, 2))


def whitened_errors(coefficients: np.ndarray, output: np.ndarray) -> np.ndarray:
    """The (case, field, function) errors of the mean, which the head holds to be independent and standard normal."""
    mean, log_diagonal, below = np.moveaxis(output, -1, 0)
    errors = coefficients - mean
    return np.exp(log_diagonal) * errors + below * np.pad(errors[..., 1:], [(0, 0), (0, 0), (0, 1)])


def gaussian_draws(output: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """(member, field, function) draws from one case's output."""
    return unwhitened(output, rng.standard_normal((count, *output.shape[:2])))


def unwhitened(output: np.ndarray, white: np.ndarray) -> np.ndarray:
    """The (member, field, function) coefficients that have these `whitened_errors` under one case's output."""
    mean, log_diagonal, below = np.moveaxis(output.astype(float), -1, 0)
    errors = white.copy()
    errors[..., -1] *= np.exp(-log_diagonal[:, -1])
    for index in range(mean.shape[1] - 2, -1, -1):
        errors[..., index] -= below[:, index] * errors[..., index + 1]
        errors[..., index] *= np.exp(-log_diagonal[:, index])
    return mean + errors


def head_mask(used: np.ndarray) -> np.ndarray:
    """Factors on an output that keep padding apart from the (field, function) coefficients that are `used`."""
    has_next = np.pad(used[:, 1:], [(0, 0), (0, 1)])
    return np.stack([used, used, has_next], axis=-1).astype(np.float32)
