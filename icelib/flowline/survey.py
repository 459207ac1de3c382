"""What a calibration may know: a flowline's training years on the model grid, and plain summaries of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from icelib.flowline.ends import last_grounded
from icelib.flowline.preparation import QUANTITIES, training_data
from icelib.flowline.series import binned, filled, linear_trend, mean_of_known, smoothed
from icelib.pretrained.inputs import thickness_from_slope
from icelib.problem.observations import SPEED, SURFACE
from icelib.problem.priors import Picks

__all__ = ["QUANTITIES", "Survey", "training_data"]  # the first release's notebooks import all three from here

MINIMUM_NODES = 201
MAXIMUM_PICKS = 500  # denser picks are averaged in as many bins
PICK_ERROR = 20.0  # m, where the table gives none
THINNEST = 20.0  # m; keeps the grid finite if the only picks lie at the snout
COLUMNS = ("accumulation", "basal_melt", "width", "grounded", "surface_error", "speed_error", "dhdt")


@dataclass(frozen=True, eq=False)
class Survey:
    """Training data on an even grid. The surface is ice-equivalent, and nothing is observed afloat."""

    distance: np.ndarray
    years: np.ndarray
    observations: np.ndarray  # (quantity, year, node)
    picks: Picks
    columns: dict[str, np.ndarray]  # optional profiles, with gaps
    last_grounded: int

    @classmethod
    def of(cls, line: xr.Dataset, most_nodes: int) -> "Survey":
        """Put the output of `training_data` on an even grid, as far as the ice ever reaches."""
        picks, line = picks_of(line), line.isel(distance=slice(int(line.ice_rows.max())))
        given = line.distance.values
        distance = np.linspace(given[0], given[-1], min(most_nodes, max(len(given), MINIMUM_NODES)))
        nearest = np.round((given - given[0]) / (distance[1] - distance[0])).astype(int)
        observations = np.array([binned(line[name].values, nearest, len(distance)) for name in QUANTITIES])
        columns = {
            name: binned(profile(line, name), nearest, len(distance))
            for name in COLUMNS
            if name in line and line[name].notnull().any()
        }
        last = last_grounded(distance, mean_of_known(observations[SURFACE]), picks, columns.get("grounded"))
        observations[..., last + 1 :] = np.nan
        if last < 10:
            raise ValueError("Almost none of the line is grounded ice with a surface; extend it inland.")
        if not np.isfinite(observations[SPEED]).any():
            raise ValueError("There is no speed on grounded ice; add some.")
        return cls(distance, line.year.values, observations, picks, columns, last)

    def dataset(self) -> xr.Dataset:
        """The observed surface and speed, with names and coordinates."""
        series = {
            name: (("year", "distance"), values) for name, values in zip(QUANTITIES, self.observations, strict=True)
        }
        return xr.Dataset(series, {"year": self.years, "distance": self.distance})

    @property
    def spacing(self) -> float:
        return float(self.distance[1] - self.distance[0])

    @property
    def grounded(self) -> slice:
        return slice(0, self.last_grounded + 1)

    def smooth(self, values: np.ndarray, scales: float, *, sloping: bool = True) -> np.ndarray:
        """Smooth the grounded part over so many times `scale`, and hold its last value afloat."""
        result = smoothed(values[self.grounded], scales * self.scale / self.spacing, sloping=sloping)
        return np.pad(result, (0, len(self.distance) - len(result)), mode="edge")

    @cached_property
    def thickness(self) -> float:
        """The mean thickness of the grounded ice (m), from the picks on it or else from its slope."""
        surface, distance = (
            filled(mean_of_known(self.observations[SURFACE]))[self.grounded],
            self.distance[self.grounded],
        )
        inland = self.picks.distance <= distance[-1] + self.spacing
        if not inland.any():
            return float(thickness_from_slope((surface[0] - surface[-1]) / (distance[-1] - distance[0])))
        places = self.picks.distance[inland]
        at_picks = np.interp(places, distance, surface) - self.picks.bed[inland]
        return max(float(np.interp(distance, places, at_picks).mean()), THINNEST)

    @cached_property
    def scale(self) -> float:
        """The shortest length (m) that the flow resolves: the mean ice thickness, or more on a coarse grid."""
        return float(max(self.thickness, (self.distance[-1] - self.distance[0]) / 200))

    @cached_property
    def knows_rate(self) -> bool:
        return "dhdt" in self.columns or bool((np.isfinite(self.observations[SURFACE]).sum(axis=0) > 1).any())

    @cached_property
    def surface(self) -> np.ndarray:
        """The smooth surface in the first year, m."""
        return self.smooth(linear_trend(self.observations[SURFACE], self.years).level, 0.5)

    @cached_property
    def surface_rate(self) -> np.ndarray:
        """Its smooth rate of change, m/yr. With only one surface it is the table's `dhdt`, or else zero."""
        slope = linear_trend(self.observations[SURFACE], self.years).slope
        return self.smooth(slope if np.isfinite(slope).any() else self.columns.get("dhdt", slope), 0.5, sloping=False)

    @cached_property
    def speed(self) -> np.ndarray:
        """The smooth mean speed, m/yr."""
        return np.maximum(self.smooth(mean_of_known(self.observations[SPEED]), 0.5), 1.0)

    def scatter(self, quantity: int) -> np.ndarray | None:
        """Standard deviation of a series about each node's trend, or None with too few years to tell."""
        series = self.observations[quantity]
        level, slope = linear_trend(series, self.years)
        counts = np.isfinite(series).sum(axis=0)
        if counts.max() < 4:
            return None
        squares = np.nansum((series - level - slope * (self.years - self.years[0])[:, None]) ** 2, axis=0)
        return np.sqrt(self.smooth(squares / np.where(counts >= 4, counts - 2, np.nan), 4, sloping=False))


def profile(line: xr.Dataset, name: str) -> np.ndarray:
    """An optional column, as its mean over any years; NaN if the table lacks it."""
    if name not in line:
        return np.full(len(line.distance), np.nan)
    return mean_of_known(np.atleast_2d(line[name].values.astype(float)))


def picks_of(line: xr.Dataset) -> Picks:
    known = line.bed.notnull().values
    error = np.nan_to_num(profile(line, "bed_error"), nan=PICK_ERROR)
    values = np.array([line.distance.values, line.bed.values, np.maximum(error, 1.0)], float)[:, known]
    if known.sum() > MAXIMUM_PICKS:
        values = binned(values, np.arange(known.sum()) * MAXIMUM_PICKS // known.sum(), MAXIMUM_PICKS)
    return Picks(*values)
