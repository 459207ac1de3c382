"""What a method may know: a flowline's training years on an even grid, and plain summaries of them."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr

from icelib.io.lines import transform
from icelib.io.sampling import map_position
from icelib.problem.observations import QUANTITIES, SPEED, SURFACE
from icelib.problem.priors import Picks
from icelib.support.folder import load_posterior
from icelib.support.profiles import binned, fill_gaps, linear_trend, mean_of_known, median_of_known, resampled, smoothed
from icelib.tools.flowline.screening import deepest_bed, last_grounded
from icelib.tools.pretrained.inputs import thickness_from_slope
from icelib.tools.pretrained.world import SPACING

FEWEST_NODES, FINE_NODES = 201, 2001  # of the paper's grid; the second is used to find the grounding line
MOST_STATE_NODES = 1200  # on grounded ice, for the shipped network
INFLOW_NODES = 4  # inland of the table, on the paper's path: the pile at the boundary dies away over so many
FEWEST_GROUNDED = 24  # nodes of the network's grid
LONGEST = 30  # years; the change is learned from the latest so many
MAXIMUM_PICKS = 500  # denser picks are averaged in as many bins
PICK_ERROR = 20.0  # m, where the table gives none
THINNEST_MEAN = 20.0  # m; keeps the grid finite if the only picks lie at the snout
SHELF_SCATTER = 0.1  # speeds afloat that differ by more than this from year to year are noise
FASTEST_SPEED_UP = 0.2  # 1/yr; a steeper trend is a surge, which no straight line follows


@dataclass(frozen=True, eq=False)
class Survey:
    """Training data on an even grid, as far as the ice ever reaches. The surface is ice-equivalent."""

    line: xr.Dataset  # from `training_data`
    distance: np.ndarray
    years: np.ndarray
    last_grounded: int  # node
    grounded_rows: np.ndarray  # of the table
    thickness: float  # the mean of the grounded ice, m
    scale: float  # the shortest length that the flow resolves, m: that thickness, or more on a coarse grid
    sees_shelf: bool = False  # whether speeds afloat count
    most_grounded: int = FINE_NODES  # nodes that the network's grid may have on grounded ice

    @classmethod
    def of(cls, line: xr.Dataset, most_nodes: int) -> "Survey":
        """On the paper's grid: the table's own rows, if they are even and not too many."""
        rows = line.distance.values
        ice = slice(int(line.ice_rows.max()))
        given = rows[ice]
        distance = np.linspace(given[0], given[-1], min(most_nodes, max(len(given), FEWEST_NODES)))
        spacing = distance[1] - distance[0]
        picks = picks_of(line)
        nearest = np.round((given - given[0]) / spacing).astype(int)
        surface, flags = (binned(profile(line, name)[ice], nearest, len(distance)) for name in ("surface", "grounded"))
        last = last_grounded(distance, surface, picks, flags if np.isfinite(flags).any() else None)
        if last < 10:
            raise ValueError("Almost none of the line is grounded ice with a surface; extend it inland.")
        grounded_rows = rows <= min(distance[last] + spacing / 2, given[-1])
        if line.speed[:, grounded_rows].isnull().all():
            raise ValueError("There is no speed on grounded ice; add some.")
        thickness = _mean_thickness(distance[: last + 1], fill_gaps(surface)[: last + 1], picks)
        scale = max(thickness, (given[-1] - given[0]) / (FEWEST_NODES - 1))
        return cls(line, distance, line.year.values, last, grounded_rows, thickness, scale)

    @classmethod
    def for_network(cls, line: xr.Dataset, most_grounded: int) -> "Survey":
        """On the shipped network's grid, which is spaced by the ice's thickness."""
        fine = cls.of(line, FINE_NODES)
        start, grounding_line, front = fine.distance[[0, fine.last_grounded, -1]]
        last = _intervals(grounding_line - start, fine.thickness, most_grounded)
        spacing = (grounding_line - start) / last
        distance = start + spacing * np.arange(round((front - start) / spacing) + 1)
        years = fine.years[-LONGEST:]
        scale = spacing / SPACING
        return replace(
            fine,
            distance=distance,
            years=years,
            last_grounded=last,
            scale=scale,
            sees_shelf=True,
            most_grounded=most_grounded,
        )

    def grounded_grid(self, picks: Picks) -> np.ndarray:
        """The network's nodes on the grounded ice (m), had the table only these picks."""
        nodes = self.distance[self.grounded]
        thickness = _mean_thickness(nodes, fill_gaps(self.means[SURFACE])[self.grounded], picks)
        return np.linspace(nodes[0], nodes[-1], _intervals(np.ptp(nodes), thickness, self.most_grounded) + 1)

    def refined(self, times: int) -> "Survey":
        """With so many times the nodes. The grounding line and the `scale` stay as they are."""
        distance = np.linspace(self.distance[0], self.distance[-1], times * (len(self.distance) - 1) + 1)
        return self if times == 1 else replace(self, distance=distance, last_grounded=times * self.last_grounded)

    def with_inflow_nodes(self) -> "Survey":
        """With unobserved nodes inland of the table, since ice piles up behind a first node that is held fixed."""
        inland = self.distance[0] - self.spacing * np.arange(INFLOW_NODES, 0, -1)
        distance = np.concatenate([inland, self.distance])
        return replace(self, distance=distance, last_grounded=self.last_grounded + INFLOW_NODES)

    @property
    def rows(self) -> np.ndarray:
        """The table's distances, m."""
        return self.line.distance.values

    @property
    def spacing(self) -> float:
        return float(self.distance[1] - self.distance[0])

    @property
    def grounded(self) -> slice:
        return slice(0, self.last_grounded + 1)

    @property
    def afloat(self) -> slice:
        return slice(self.last_grounded + 1, None)

    @cached_property
    def whole_distance(self) -> np.ndarray:
        """The grid, carried on to the end of the table."""
        steps = np.ceil((self.rows[-1] - self.distance[0]) / self.spacing - 1e-6)
        return self.distance[0] + self.spacing * np.arange(steps + 1)

    @cached_property
    def picks(self) -> Picks:
        return picks_of(self.line)

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """A profile by the table's rows, at the nodes."""
        inside = self.distance > self.rows[0] - self.spacing / 2
        return np.where(inside, resampled(values, self.rows, self.distance), np.nan)

    def column(self, name: str) -> np.ndarray:
        """An optional column at the nodes, with NaN where the table lacks it."""
        return self.on_grid(profile(self.line, name))

    def smooth(self, values: np.ndarray, scales: float, *, sloping: bool = True) -> np.ndarray:
        """Smooth the grounded part over so many times `scale`, and hold its last value afloat."""
        result = smoothed(values[self.grounded], scales * self.scale / self.spacing, sloping=sloping)
        return np.pad(result, (0, len(self.distance) - len(result)), mode="edge")

    def smooth_all(self, values: np.ndarray, scales: float) -> np.ndarray:
        """Smooth grounded and floating ice alike."""
        return smoothed(values, scales * self.scale / self.spacing, sloping=False)

    def _elapsed(self, quantity: int) -> np.ndarray:
        """(year, 1) times since the one for which a quantity's mean stands; NaN for years without it."""
        years = self.line.year.where(self.line[QUANTITIES[quantity]].notnull().any("distance")).values
        return years[:, None] - np.nanmean(years)

    def epoch(self, quantity: int) -> float:
        """Years from the first of `years` to the time for which a quantity's mean stands."""
        return float(np.nanmean(self.line.year.values - self._elapsed(quantity)[:, 0]) - self.years[0])

    @cached_property
    def observed_rate(self) -> np.ndarray:
        """The surface's trend (m/yr) or, with only one surface, the table's `dhdt`. It has gaps."""
        slope = self.on_grid(linear_trend(self.line.surface.values, self.line.year.values).slope)
        return slope if np.isfinite(slope[self.grounded]).any() else self.column("dhdt")

    @property
    def lacks_rate(self) -> bool:
        return not np.isfinite(self.observed_rate[self.grounded]).any()

    @cached_property
    def surface_rate(self) -> np.ndarray:
        """That rate, smoothed; zero if it is unknown."""
        return self.smooth(self.observed_rate, 0.5, sloping=False)

    @cached_property
    def row_means(self) -> np.ndarray:
        """(quantity, row) means over the years. The trends come out first, so that a missing year leaves no step."""
        surfaces, speeds = self.line.surface.values, self.line.speed.values
        rate = np.interp(self.rows, self.distance, self.surface_rate) * self.grounded_rows
        surface = mean_of_known(surfaces - rate * self._elapsed(SURFACE))

        speed_up = linear_trend(speeds, self.line.year.values).slope / np.maximum(mean_of_known(speeds), 1.0)
        speed_up = self.smooth(self.on_grid(speed_up.clip(-FASTEST_SPEED_UP, FASTEST_SPEED_UP)), 4, sloping=False)
        growth = np.exp(np.interp(self.rows, self.distance, speed_up) * self._elapsed(SPEED))
        missed = mean_of_known(growth) / mean_of_known(np.where(np.isfinite(speeds), growth, np.nan))
        return np.array([surface, mean_of_known(speeds) * missed])

    @cached_property
    def means(self) -> np.ndarray:
        """(quantity, node) of the same, with gaps. A shelf's speed is a gap too where the years disagree."""
        surface, speed = map(self.on_grid, self.row_means)
        speeds = self.line.speed.values
        scatter = self.on_grid(mean_of_known(np.abs(speeds - median_of_known(speeds))))
        noisy = mean_of_known(scatter[self.afloat]) > SHELF_SCATTER * mean_of_known(speed[self.afloat])
        if noisy or not self.sees_shelf:
            speed[self.afloat] = np.nan
        return np.array([surface, np.maximum(speed, 1.0)])

    @cached_property
    def surface(self) -> np.ndarray:
        """The smooth mean surface of the grounded ice, m. A shallow model cannot hold finer detail."""
        return self.smooth(self.means[SURFACE], 0.5)

    @cached_property
    def speed(self) -> np.ndarray:
        """Its smooth mean speed, m/yr."""
        return np.maximum(self.smooth(self.means[SPEED], 0.5), 1.0)

    @cached_property
    def deepest_bed(self) -> np.ndarray:
        """The bed (m) below which the grounded ice would have floated, in its thinnest year."""
        since_mean = self.line.year.values[[0, -1], None] - self.years[0] - self.epoch(SURFACE)
        return deepest_bed(self.surface + np.min(self.surface_rate * since_mean, axis=0, initial=0))

    def series(self, quantity: int) -> np.ndarray:
        """(year, row) observations in `years`."""
        return self.line[QUANTITIES[quantity]].values[-len(self.years) :]

    @cached_property
    def fronts(self) -> np.ndarray:
        """How many nodes hold ice in each year. A terminus on land is left to thin in place."""
        reached = self.rows[self.line.ice_rows.values[-len(self.years) :] - 1]
        short = np.round((reached.max() - reached) / self.spacing).astype(int)
        if self.line.attrs["beyond"] != "water":
            short[:] = 0
        return np.maximum(len(self.distance) - short, 10)

    @cached_property
    def observations(self) -> np.ndarray:
        """(quantity, year, node). Each row's mean comes out before rows are merged, so that a gap leaves no step."""
        departures = [self.series(quantity) - self.row_means[quantity] for quantity in (SURFACE, SPEED)]
        values = np.array([[self.on_grid(row) for row in series] for series in departures]) + self.means[:, None]
        values[SURFACE, :, self.afloat] = np.nan  # tides and firn rule a shelf's height from year to year
        values[:, np.arange(len(self.distance)) >= self.fronts[:, None]] = np.nan
        return values

    @cached_property
    def times_seen(self) -> np.ndarray:
        """(quantity, node) counts of years."""
        return np.isfinite(self.observations).sum(axis=1)

    def residuals(self, quantity: int) -> np.ndarray:
        """(year, node) departures from each node's trend, scaled up for the two numbers that it fitted."""
        series, counts = self.observations[quantity], self.times_seen[quantity]
        level, slope = linear_trend(series, self.years)
        fitted = level + slope * (self.years - self.years[0])[:, None]
        return (series - fitted) * np.sqrt(counts / np.where(counts > 2, counts - 2, np.nan))

    def dataset(self) -> xr.Dataset:
        """The observed surface and speed, with names and coordinates."""
        series = zip(QUANTITIES, self.observations, strict=True)
        variables = {name: (("year", "distance"), values) for name, values in series}
        return xr.Dataset(variables, {"year": self.years, "distance": self.distance})


def _intervals(length: float, thickness: float, most_nodes: int) -> int:
    """Into how many the network's grid cuts so many metres of grounded ice."""
    return int(np.clip(round(length / (SPACING * thickness)), FEWEST_GROUNDED - 1, most_nodes - 1))


def _mean_thickness(distance: np.ndarray, surface: np.ndarray, picks: Picks) -> float:
    """Of grounded ice (m), from the picks on it or else from its slope."""
    inland = picks.distance <= 2 * distance[-1] - distance[-2]
    if not inland.any():
        return float(thickness_from_slope((surface[0] - surface[-1]) / (distance[-1] - distance[0])))
    at_picks = np.interp(picks.distance[inland], distance, surface) - picks.bed[inland]
    return max(float(np.interp(distance, picks.distance[inland], at_picks).mean()), THINNEST_MEAN)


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


def with_bed_map(line: xr.Dataset, bed_map: xr.Dataset | str | Path) -> xr.Dataset:
    """The line with a map's draws as `mapped_bed`. Where they reach, their mean replaces the table's own picks.

    The map has seen all the radar, so those picks would count twice.
    """
    draws = bed_map if isinstance(bed_map, xr.Dataset) else load_posterior(bed_map)
    if "bed" not in draws or set(draws.bed.dims) != {"member", "y", "x"}:
        raise ValueError("The bed map must be what map_bed returned, or the folder that icelib map wrote.")
    x, y = map_position(line)
    if "crs" in line.attrs and "crs" in draws.attrs:
        x, y = transform(x, y, line.attrs["crs"], draws.attrs["crs"])
    places = {"x": xr.DataArray(x, dims="distance"), "y": xr.DataArray(y, dims="distance")}
    covered = draws.bed[0].notnull().astype(float).interp(places).values
    if not (covered >= 0.5).any():
        raise ValueError("The flowline does not cross the bed map's ice; check that both name their projection.")
    mapped = (draws.bed.fillna(0).interp(places).values / np.where(covered >= 0.5, covered, np.nan)).astype(np.float32)
    elsewhere = np.isnan(mapped[0])
    if "surface" in draws:
        line = line.assign(mapped_surface=("distance", draws.surface.interp(places).values))
    return line.assign(
        mapped_bed=(("draw", "distance"), mapped),
        table_bed=line.bed,
        bed=line.bed.where(elsewhere, mapped.mean(axis=0)),
        bed_error=("distance", np.where(elsewhere, profile(line, "bed_error"), mapped.std(axis=0))),
    )
