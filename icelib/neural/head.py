"""The Gaussian posterior whose precision has a bidiagonal Cholesky factor.

A network's output is (case, field, function, 3): the mean, the logarithm of the factor's
diagonal, and the entry below the diagonal. The last function's third entry is unused.
"""

from itertools import product
from typing import Any

import numpy as np
from keras import ops
from scipy import linalg

from icelib.problem.basis import Basis, in_use

# Few runs give a noisy covariance. It is tapered with distance and shrunk, by whichever of these predicts other runs.
TAPER_WIDTHS = (1, 2, 4, 8, 16, 64)  # spacings of the finest basis
SHRINKAGES = (0.0, 0.03, 0.1, 0.3, 0.6, 1.0)  # shares of the identity
SHRINKAGE_FOLDS = 5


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


def _taper(bases: tuple[Basis, ...], width: float) -> np.ndarray:
    """The overlap of bumps about the functions' centres, which is always a valid correlation."""
    finest = max(bases, key=lambda basis: basis.count)
    bumps = []
    for basis in bases:
        reach = max(width * finest.gap, basis.gap) if basis.count > 1 else np.inf
        bumps.append(np.exp(-(((basis.centres[:, None] - finest.centres) / reach) ** 2)))
    rows = np.vstack(bumps)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return rows @ rows.T


def _root(errors: np.ndarray, taper: np.ndarray, shrinkage: float) -> np.ndarray:
    covariance = taper * (errors.T @ errors) / len(errors)
    return np.linalg.cholesky((1 - shrinkage) * covariance + (shrinkage + 1e-4) * np.eye(len(taper)))


def _cross_validated_loss(errors: np.ndarray, taper: np.ndarray, shrinkage: float) -> float:
    loss = 0.0
    fold = np.arange(len(errors)) % SHRINKAGE_FOLDS
    for number in np.unique(fold):
        root = _root(errors[fold != number], taper, shrinkage)
        others = errors[fold == number]
        loss += np.sum(linalg.solve_triangular(root, others.T, lower=True) ** 2) / 2
        loss += len(others) * np.log(np.diag(root)).sum()
    return loss


def fit_coupling(errors: np.ndarray, bases: tuple[Basis, ...]) -> np.ndarray:
    """A root of the covariance of whitened (case, field, function) errors, between the coefficients that are in use.

    If the head were right, these errors would be independent. What correlation they still have, as between the bed and
    the friction, is measured on runs that the network was not trained on, and the draws' noise is given the same.
    """
    rows = errors[:, in_use(bases)].astype(float)
    choices = product([_taper(bases, width) for width in TAPER_WIDTHS], SHRINKAGES)
    return _root(rows, *min(choices, key=lambda choice: _cross_validated_loss(rows, *choice)))
