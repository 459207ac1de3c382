"""The small records that a problem holds and returns."""

from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    from icelib.problem.model import Problem


class ProcessNoise(NamedTuple):
    """A random change to the thickness each year, which stands for the model's errors. The defaults are the paper's.

    Parameters
    ----------
    fraction
        Its standard deviation, as a share of the thickness.
    limit
        The most that this may be, m.
    length
        Of its exponential correlation along the line, m.
    """

    fraction: float = 0.02
    limit: float = 20.0
    length: float = 50e3 / 3


class Shelf(NamedTuple):
    """The ice beyond the grounding line, which no unknown bed changes."""

    node: int  # the last grounded one
    length: float | None = 61.7e3  # m over which it thins by a factor of e, as in the paper; None keeps the glacier's


class TableRows(Protocol):
    """What the core needs to know of the table from which a problem was made."""

    def as_given(self, distance: np.ndarray) -> np.ndarray:
        """The model's distances as the table measures them, m."""

    def on_rows(self, problem: "Problem", draws: xr.Dataset) -> xr.Dataset:
        """Draws on the model's grid, as draws on the table's rows."""


class Cases(NamedTuple):
    """Simulated glaciers and what would be seen of them. Failed ones are NaN."""

    coefficients: np.ndarray  # (member, field, function)
    thickness: np.ndarray  # (member, year, node)
    observations: np.ndarray  # (member, quantity, year, node)
    failed: np.ndarray
