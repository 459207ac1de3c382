"""A Gaussian that is written as one least-squares problem: its mean, its draws and its normalising constant."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

DRAWS_AT_ONCE = 20  # draws whose perturbations are in memory at once
SEPARATOR_WIDTH = 2  # cells: the farthest apart that two of one constraint are
UNDIVIDED_CELLS = 16  # to divide so few would save nothing


class Constraints(NamedTuple):
    """Linear constraints: that `cells @ field + weights @ coefficients` equals `target`, each with an error of one."""

    cells: sparse.csr_array
    weights: np.ndarray  # a few dense columns
    target: np.ndarray

    def with_errors(self, spread: np.ndarray | float) -> "Constraints":
        """The same constraints, with these errors."""
        scale = np.broadcast_to(1 / spread, self.target.shape)
        return Constraints(sparse.diags_array(scale) @ self.cells, scale[:, None] * self.weights, scale * self.target)


def nested_dissection(places: np.ndarray) -> np.ndarray:
    """An order of these (cell, 2) grid indices in which a factorisation stays sparse (George, 1973).

    A strip, the separator, cuts the cells into two halves that share no constraint. Each half is ordered likewise, and
    the separator comes last.
    """
    if len(places) <= UNDIVIDED_CELLS:
        return np.arange(len(places))
    along = places[:, np.ptp(places, axis=0).argmax()]
    start = int(np.median(along))
    stop = start + SEPARATOR_WIDTH
    before = np.flatnonzero(along < start)
    after = np.flatnonzero(along >= stop)
    separator = np.flatnonzero((along >= start) & (along < stop))
    halves = [half[nested_dissection(places[half])] for half in (before, after)]
    return np.concatenate([*halves, separator])


class _Factor:
    """A sparse factorisation of a precision matrix, in an `order` of the unknowns that keeps it sparse."""

    def __init__(self, precision: sparse.csc_array, order: np.ndarray | None) -> None:
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        if order is None:
            self.lower_upper = splu(precision, "MMD_AT_PLUS_A", **options)
            self.shuffle = np.arange(precision.shape[0])
            self.order = np.argsort(self.lower_upper.perm_c)
        else:
            self.lower_upper = splu(precision[order][:, order], "NATURAL", **options)
            self.order = self.shuffle = order

    def solve(self, values: np.ndarray) -> np.ndarray:
        solution = np.empty_like(values)
        solution[self.shuffle] = self.lower_upper.solve(values[self.shuffle])
        return solution


class Gaussian:
    """The posterior of a field and a few coefficients. Those are eliminated by hand, so that the rest stays sparse."""

    def __init__(self, parts: Sequence[Constraints], order: np.ndarray | None = None) -> None:
        """The `order` in which to eliminate the cells changes only the work. By default it is minimum degree's."""
        cells, weights, targets = zip(*parts, strict=True)
        self.cells = sparse.vstack(cells, "csr")
        self.weights = np.vstack(weights)
        self.target = np.concatenate(targets)
        self.factor = _Factor((self.cells.T @ self.cells).tocsc(), order)
        cross = self.cells.T @ self.weights
        self.coupling = self.factor.solve(cross)
        self.small = linalg.cho_factor(self.weights.T @ self.weights - cross.T @ self.coupling)

    def solve(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The field and the coefficients that fit these targets best."""
        pull = self.cells.T @ targets
        coefficients = linalg.cho_solve(self.small, self.weights.T @ targets - self.coupling.T @ pull)
        return self.factor.solve(pull) - self.coupling @ coefficients, coefficients

    def residuals(self, targets: np.ndarray) -> np.ndarray:
        field, coefficients = self.solve(targets)
        return targets - self.cells @ field - self.weights @ coefficients

    def cost(self) -> float:
        """The negative logarithm of the integral over all unknowns, but for a constant."""
        pivots = np.concatenate([self.factor.lower_upper.U.diagonal(), np.diag(self.small[0]) ** 2])
        return 0.5 * float(np.log(np.abs(pivots)).sum() + np.sum(self.residuals(self.target) ** 2))

    def draws(self, rngs: Sequence[np.random.Generator]) -> tuple[np.ndarray, np.ndarray]:
        """Exact (unknown, member) draws: give every constraint an error of its own, and solve again."""
        parts = []
        for start in range(0, len(rngs), DRAWS_AT_ONCE):
            group = rngs[start : start + DRAWS_AT_ONCE]
            targets = np.empty((len(self.target), len(group)))
            for member, rng in enumerate(group):
                targets[:, member] = self.target + rng.standard_normal(len(self.target))
            parts.append(self.solve(targets))
        fields, coefficients = zip(*parts, strict=True)
        return np.hstack(fields), np.hstack(coefficients)

    def leave_one_out(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """For each constraint, by how much the rest miss it: over that miss's spread, and over its own error."""
        usual = np.mean(self.residuals(rng.standard_normal((len(self.target), DRAWS_AT_ONCE))) ** 2, axis=1)
        residuals = self.residuals(self.target)
        return np.abs(residuals) / np.sqrt(usual), np.abs(residuals) / usual
