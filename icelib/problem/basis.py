"""Unknown fields as sums of bisquare functions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Basis:
    """One field of a `Glacier`: `mean` plus `count` evenly spaced bisquares, (1 - (d/R)²)² for d < R.

    If `logarithmic`, the mean and the sum describe the field's logarithm. Lengths are in metres.
    """

    name: str
    distance: np.ndarray
    mean: np.ndarray
    count: int
    radius: float
    logarithmic: bool = False
    floor: np.ndarray | float = -np.inf  # least value of the mean plus the sum

    @property
    def centres(self) -> np.ndarray:
        return np.linspace(self.distance[0], self.distance[-1], self.count)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """(node, function) values. Sparse products round alike in any batch, which dense ones do not."""
        offsets = (self.distance[:, None] - self.centres) / self.radius
        return sparse.csr_array(np.maximum(1 - offsets**2, 0) ** 2)

    @cached_property
    def projector(self) -> np.ndarray:
        """(function, node) matrix that fits departures from the mean by least squares."""
        dense = self.matrix.toarray()
        return np.linalg.solve(dense.T @ dense, dense.T)

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        """(member, node) fields from (member, function) coefficients."""
        # In C order, since later steps read one member at a time.
        field = np.maximum(np.add(self.mean, (self.matrix @ coefficients.T).T, order="C"), self.floor)
        return np.exp(np.clip(field, -30, 30)) if self.logarithmic else field

    def project(self, field: np.ndarray) -> np.ndarray:
        """The coefficients that best fit one field."""
        return np.einsum("ij,j->i", self.projector, (np.log(field) if self.logarithmic else field) - self.mean)


def expand_all(bases: tuple[Basis, ...], coefficients: np.ndarray) -> dict[str, np.ndarray]:
    """Named (member, node) fields from (member, field, function) coefficients."""
    return {basis.name: basis.expand(coefficients[:, index]) for index, basis in enumerate(bases)}
