"""Filters that part each place's mean over the years from its change."""

import numpy as np


def polynomials(known: np.ndarray, weights: np.ndarray, degree: int) -> np.ndarray:
    """(degree + 1, year, place) filters for each place's mean, trend, curvature and so on, over its `known` years.

    They are orthonormal under the years' `weights`, and zero where a place has too few years.
    """
    times = np.linspace(-1, 1, len(known))[:, None]
    weights, basis = weights[:, None] * known, list[np.ndarray]()
    for power in range(degree + 1):
        term = times**power * known
        for earlier in basis:
            term = term - earlier * np.sum(weights * earlier * term, axis=0)
        norm = np.sqrt(np.sum(weights * term**2, axis=0))
        basis.append(term / np.where(norm > 1e-6, norm, np.inf))
    return np.array(basis) * weights
