"""The correlations that the head cannot express, such as those between the bed and the friction.

If the head were right, a network's errors would be independent once whitened by its own factor. What correlation they
still have is measured on runs that it was not trained on, and the draws' noise is given the same.
"""

from itertools import product

import numpy as np
from scipy import linalg

from icelib.problem.basis import Basis, in_use

# Few runs give a noisy covariance. It is tapered with distance and shrunk, by whichever of these predicts other runs.
TAPER_WIDTHS = (1, 2, 4, 8, 16, 64)  # spacings of the finest basis
SHRINKAGES = (0.0, 0.03, 0.1, 0.3, 0.6, 1.0)  # shares of the identity
SHRINKAGE_FOLDS = 5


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
    loss, fold = 0.0, np.arange(len(errors)) % SHRINKAGE_FOLDS
    for number in np.unique(fold):
        root, others = _root(errors[fold != number], taper, shrinkage), errors[fold == number]
        loss += np.sum(linalg.solve_triangular(root, others.T, lower=True) ** 2) / 2
        loss += len(others) * np.log(np.diag(root)).sum()
    return loss


def fit_coupling(errors: np.ndarray, bases: tuple[Basis, ...]) -> np.ndarray:
    """A root of the covariance of whitened (case, field, function) errors, between the coefficients that are in use."""
    rows = errors[:, in_use(bases)].astype(float)
    choices = product([_taper(bases, width) for width in TAPER_WIDTHS], SHRINKAGES)
    return _root(rows, *min(choices, key=lambda choice: _cross_validated_loss(rows, *choice)))
