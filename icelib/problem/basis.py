"""Unknown fields as sums of bisquare functions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from icelib.support.variables import along_the_line, labelled

RIPPLE_FREE_RADIUS = 1.448  # spacings of the centres; at this radius equal bisquares add up with almost no ripple


@dataclass(frozen=True, eq=False)
class Basis:
    """One unknown field of a `Glacier`: its mean plus evenly spaced bisquares, (1 - (d/R)²)² for d < R.

    Parameters
    ----------
    name
        Of the field, such as ``"bed"``.
    distance
        The glacier's nodes, m.
    mean
        A number, or a value for each node, in the field's unit.
    count
        How many functions. A single one is the same everywhere.
    radius
        R, m. By default 1.448 times the spacing of their centres.
    logarithmic
        Whether the mean and the sum describe the field's logarithm, which keeps it positive.
    floor
        The least value of the mean plus the sum.
    """

    name: str
    distance: np.ndarray
    mean: Any
    count: int
    radius: float | None = None
    logarithmic: bool = False
    floor: np.ndarray | float = -np.inf

    def __post_init__(self) -> None:
        distance = np.asarray(self.distance, float)
        mean = np.asarray(along_the_line(self.mean, distance, f"mean of the {self.name}"), float)
        if not (isinstance(self.count, int | np.integer) and 1 <= self.count <= len(distance)):
            raise ValueError(f"The {self.name} may have 1 to {len(distance)} functions; found {self.count}.")
        if mean.shape not in ((), distance.shape) or not np.isfinite(mean).all():
            raise ValueError(f"The mean of the {self.name} must be a finite number, or {len(distance)} of them.")
        if self.radius is not None and not self.radius > 0:
            raise ValueError(f"The radius of the {self.name}'s functions must be positive; found {self.radius}.")
        object.__setattr__(self, "distance", distance)
        object.__setattr__(self, "mean", mean + np.zeros(len(distance)))
        object.__setattr__(self, "count", int(self.count))
        object.__setattr__(self, "radius", float(self.radius or RIPPLE_FREE_RADIUS * self.gap))

    @property
    def label(self) -> str:
        """The field's name in results, where `thickness` is that of the last year."""
        return "initial_thickness" if self.name == "thickness" else self.name

    @property
    def gap(self) -> float:
        """Between the centres, m."""
        return float(self.distance[-1] - self.distance[0]) / max(self.count - 1, 1)

    @property
    def centres(self) -> np.ndarray:
        return np.linspace(self.distance[0], self.distance[-1], self.count)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """(node, function) values. Sparse products round alike in any batch, which dense ones do not."""
        if self.count == 1:
            return sparse.csr_array(np.ones((len(self.distance), 1)))
        offsets = (self.distance[:, None] - self.centres) / self.radius
        return sparse.csr_array(np.maximum(1 - offsets**2, 0) ** 2)

    @cached_property
    def projector(self) -> np.ndarray:
        """(function, node) matrix that fits departures from the mean by least squares."""
        dense = self.matrix.toarray()
        return np.linalg.solve(dense.T @ dense, dense.T)

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        """(member, node) fields from (member, function) coefficients."""
        coefficients = coefficients[:, : self.count]  # the rest is padding
        # In C order, since later steps read one member at a time.
        field = np.maximum(np.add(self.mean, (self.matrix @ coefficients.T).T, order="C"), self.floor)
        return np.exp(np.clip(field, -30, 30)) if self.logarithmic else field

    def project(self, field: np.ndarray) -> np.ndarray:
        """The coefficients that best fit one field."""
        return np.einsum("ij,j->i", self.projector, (np.log(field) if self.logarithmic else field) - self.mean)


def expand_all(bases: tuple[Basis, ...], coefficients: np.ndarray) -> dict[str, np.ndarray]:
    """(member, node) fields by their labels, from (member, field, function) coefficients."""
    return {basis.label: basis.expand(coefficients[:, index]) for index, basis in enumerate(bases)}


def in_use(bases: tuple[Basis, ...]) -> np.ndarray:
    """Which (field, function) coefficients exist. A field with fewer functions than another is padded with zeros."""
    counts = np.array([basis.count for basis in bases])
    return np.arange(counts.max()) < counts[:, None]


def padded(bases: tuple[Basis, ...], rows: np.ndarray) -> np.ndarray:
    """(member, field, function) coefficients from (member, coefficient) rows that hold each field's in turn."""
    used = in_use(bases)
    coefficients = np.zeros((len(rows), *used.shape), rows.dtype)
    coefficients[:, used] = rows
    return coefficients


def fields_dataset(bases: tuple[Basis, ...], coefficients: np.ndarray) -> xr.Dataset:
    """Draws of the unknown fields by (member, distance)."""
    fields = {name: (("member", "distance"), values) for name, values in expand_all(bases, coefficients).items()}
    return labelled(xr.Dataset(fields, coords={"distance": bases[0].distance}))


def draws_dataset(bases: tuple[Basis, ...], coefficients: np.ndarray) -> xr.Dataset:
    """`fields_dataset`, with the coefficients themselves."""
    draws = fields_dataset(bases, coefficients).assign(coefficients=(("member", "field", "function"), coefficients))
    return labelled(draws.assign_coords(field=np.array([basis.label for basis in bases], object)))
