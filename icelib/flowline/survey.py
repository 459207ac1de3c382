"""What a calibration may know: a flowline's training years on the model grid, and plain summaries of them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from icelib.flowline.series import binned, filled, linear_trend, mean_of_known, smoothed
from icelib.io.units import ICE_DENSITY, WATER_DENSITY
from icelib.problem.observations import SPEED, SURFACE
from icelib.problem.priors import Picks, condition_bed, fit_covariance

QUANTITIES = ("surface", "speed")
MINIMUM_NODES = 201
MAXIMUM_PICKS = 500  # denser picks are averaged in as many bins
PICK_ERROR = 20.0  # m, where the table gives none
SPARSE = 0.25  # a year with less than this fraction of the best year's coverage is left out


def training_data(
    flowline: xr.Dataset, holdout: int | None, firn: float, leave_out: Mapping[str, Iterable[int]] | None
) -> xr.Dataset:
    """The flowline without its reference bed, the withheld year and all after it, or the years left out."""
    for name in (*QUANTITIES, "bed"):
        if name not in flowline:
            raise ValueError(f"The flowline has no {name}; add it.")
    if not 0 <= firn < 200:
        raise ValueError(f"firn is {firn}; give the firn air content in metres, such as 20.")
    line = flowline.drop_vars("bed_reference", errors="ignore").sortby("year").transpose("year", "distance", ...)
    if len(line.distance) < 10 or not (np.diff(line.distance) > 0).all():
        raise ValueError("The flowline needs at least 10 nodes at increasing distances; sort or resample it.")
    years = line.year.values
    if holdout is not None:
        if holdout not in years:
            raise ValueError(
                f"There are no data for {holdout} to withhold; choose one of {', '.join(map(str, years[1:]))}."
            )
        if holdout == years[0]:
            raise ValueError(f"Withholding {holdout} leaves no earlier year to learn from; choose a later one.")
        line = line.sel(year=years[years < holdout])
    for name, dropped in (leave_out or {}).items():
        if name not in QUANTITIES:
            raise ValueError(f"Years can be left out of surface or speed, not of {name!r}.")
        line[name] = line[name].where(~line.year.isin(list(dropped)))
    line["surface"] = line.surface - firn
    sparse_years = []
    for name in QUANTITIES:
        counts = line[name].where(line.surface.notnull().any("year")).count("distance")
        if counts.max() < 5:
            raise ValueError(
                f"The {name} has under 5 values in every training year; add data or withhold a later year."
            )
        sparse = (counts < SPARSE * counts.max()) & line[name].notnull().any("distance")
        if sparse.any():
            sparse_years.append(f"the {name} of {', '.join(map(str, line.year.values[sparse]))}")
        line[name] = line[name].where(~sparse)
    _check_values(line)
    seen = line.year.values[(line.surface.notnull() | line.speed.notnull()).any("distance")]
    line = line.reindex(year=np.arange(min(seen[0], seen[-1] - 1), seen[-1] + 1))
    return line.assign_attrs(too_sparse=" and ".join(sparse_years))


def _check_values(line: xr.Dataset) -> None:
    distance = line.distance.values
    if line.bed.count() < 2:
        raise ValueError(f"The bed column has {line.bed.count().item()} picks; give at least 2.")
    buried = (line.surface.min("year") <= line.bed).values
    if buried.any():
        raise ValueError(
            f"The surface is below the bed at {distance[buried][0]:g} m; check their signs, datum and the firn."
        )
    if not line.speed.median() > 0 or abs(line.speed).max() > 1e5:
        raise ValueError(
            "Speeds must be positive toward the sea and under 100 km/yr; check their sign, units and fill value."
        )
    thickness = float((line.surface.mean() - line.bed.mean()).item())
    if distance[-1] - distance[0] < 2 * thickness:
        raise ValueError(
            f"The line is only {distance[-1] - distance[0]:g} m long; if that is km, name the column distance_km."
        )
    for name in ("width", "bed_error", "surface_error", "speed_error"):
        if name in line and ((line[name] <= 0) if name == "width" else (line[name] < 0)).any():
            raise ValueError(f"{name} must be positive; leave unknown values empty.")
    if "grounded" in line and (abs(line.grounded - 0.5) > 0.5).any():
        raise ValueError("grounded has values other than 0 and 1; turn a product's mask codes into 1 for grounded ice.")
    if "accumulation" in line and abs(line.accumulation).max() > 50:
        raise ValueError("The accumulation passes 50 m of ice a year; if it is in mm w.e./yr, say so in the header.")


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
        """Put the output of `training_data` on the model's grid."""
        given = line.distance.values
        distance = np.linspace(given[0], given[-1], min(most_nodes, max(len(given), MINIMUM_NODES)))
        nearest = np.round((given - given[0]) / (distance[1] - distance[0])).astype(int)
        observations = binned(np.array([line[name].values for name in QUANTITIES], float), nearest, len(distance))
        columns = {
            name: binned(mean_of_known(np.atleast_2d(line[name].values.astype(float))), nearest, len(distance))
            for name in ("accumulation", "basal_melt", "width", "grounded", "surface_error", "speed_error")
            if name in line and line[name].notnull().any()
        }
        picks = _picks(line)
        last = _last_grounded(distance, mean_of_known(observations[SURFACE]), picks, columns.get("grounded"))
        observations[..., last + 1 :] = np.nan
        if last < 10 or not np.isfinite(observations[SPEED]).any():
            raise ValueError(
                "Almost none of the line is grounded and observed; it must run from inland toward the sea."
            )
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
    def scale(self) -> float:
        """The shortest length (m) that the flow resolves: the mean ice thickness, or more on a coarse grid."""
        thickness = mean_of_known(self.observations[SURFACE]) - np.interp(
            self.distance, self.picks.distance, self.picks.bed
        )
        return float(max(np.nanmean(thickness), (self.distance[-1] - self.distance[0]) / 200))

    @cached_property
    def surface(self) -> np.ndarray:
        """The smooth surface in the first year, m."""
        return self.smooth(linear_trend(self.observations[SURFACE], self.years)[0], 0.5)

    @cached_property
    def surface_rate(self) -> np.ndarray:
        """Its smooth rate of change, m/yr; zero if there is only one surface."""
        return self.smooth(linear_trend(self.observations[SURFACE], self.years)[1], 0.5, sloping=False)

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


def _picks(line: xr.Dataset) -> Picks:
    known = line.bed.notnull().values
    error = line.bed_error.fillna(PICK_ERROR).values if "bed_error" in line else np.full(len(known), PICK_ERROR)
    values = np.array([line.distance.values, line.bed.values, np.maximum(error, 1.0)], float)[:, known]
    if known.sum() > MAXIMUM_PICKS:
        values = binned(values, np.arange(known.sum()) * MAXIMUM_PICKS // known.sum(), MAXIMUM_PICKS)
    return Picks(*values)


def _last_grounded(distance: np.ndarray, surface: np.ndarray, picks: Picks, flags: np.ndarray | None) -> int:
    """The last node with an observed surface that is flagged as grounded or, with no flags, precedes a shelf."""
    if flags is not None:
        grounded = filled(flags) > 0.5
    else:
        bed, _ = condition_bed(distance, picks, fit_covariance(picks, distance[-1] - distance[0]))
        low = surface < -bed * (WATER_DENSITY / ICE_DENSITY - 1)
        # Only a long stretch counts, since the bed is a guess; past it, a high surface is a pinning point.
        seen = np.flatnonzero(np.isfinite(surface))
        run = max(3, len(seen) // 15)
        starts = seen[np.flatnonzero(np.convolve(low[seen], np.ones(run), "valid") == run)]
        grounded = np.arange(len(distance)) < starts.min(initial=len(distance))
    return int(np.flatnonzero(grounded & np.isfinite(surface)).max(initial=0))
