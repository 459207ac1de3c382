"""All of a user's inputs together: in one projection, above the geoid, and as ice with no air in it."""

import json
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr

from icelib.io import points
from icelib.io.datums import height_correction
from icelib.io.grids import RASTER_ENDINGS
from icelib.io.layers import mosaic
from icelib.io.layers.finding import NAMES, expanded, file_and_variable, listed, open_layers
from icelib.io.layers.layer import MASKS, VELOCITIES, Layer, Overrides, keys_of, over_whole_years
from icelib.io.lines import ANTARCTIC, keeps_distances, parse_crs, project_lonlat, transform
from icelib.io.sampling import grid_crs, sample
from icelib.io.vectors import read_ice

FASTEST_DAILY = 50.0  # m/day; a velocity with no unit that stays under this may be in that one
GRID_ENDINGS = (*RASTER_ENDINGS, ".nc", ".nc4", ".zarr", ".h5")


def _is_vector(source: Any) -> bool:
    if isinstance(source, str | Path):
        return Path(source).suffix.lower() in points.VECTOR_ENDINGS
    return isinstance(source, shapely.Geometry) or (
        isinstance(source, pd.DataFrame | pd.Series) and hasattr(source, "geometry")
    )


def is_grid(source: Any) -> bool:
    named = isinstance(source, str | Path)
    return isinstance(source, xr.DataArray) or (named and file_and_variable(source)[0].lower().endswith(GRID_ENDINGS))


@dataclass(eq=False)
class LayerSet:
    """What `build_flowline` and `map_bed` read. `sources` gives each role's files, grids or number."""

    sources: dict[str, Any]
    overrides: Overrides
    place: Any = None  # longitude and latitude, where the map's scale matters
    radar_rows: list[dict[str, str]] = field(default_factory=list)
    picks_left_out: Counter[str] = field(default_factory=Counter)  # soundings, by the reason

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> "LayerSet":
        """From a function's arguments: those that are named for a role, and those that are named in `Overrides`."""
        sources = {role: arguments[role] for role in NAMES if role in arguments}
        return cls(sources, Overrides(**{option.name: arguments[option.name] for option in fields(Overrides)}))

    def __post_init__(self) -> None:
        self.sources = {role: expanded(given) for role, given in self.sources.items()}
        self.numbers = {
            role: value for role, value in self.sources.items() if isinstance(value, int | float | np.number)
        }
        self.picks = [source for _, source in listed(self.sources.get("picks"))]
        # What is given in another form than a grid is neither opened as one, nor sought in the surface's file.
        grids = self.sources | dict.fromkeys(self.numbers, False)
        if self.picks:
            grids["picks"] = list(filter(is_grid, self.picks)) or False
        grids |= {role: False for role in MASKS if self.shapes(role)}
        self.layers = over_whole_years(list(open_layers(grids, self.overrides)), self.sources.get("accumulation"))
        tables = [Path(source).name for source in self.picks if isinstance(source, str | Path)]
        keys = {key for layer in self.layers for key in keys_of(layer)}
        self.overrides.refuse_unused(keys | {*tables, "picks"} if self.picks else keys)
        if not self.layers or self.layers[0].role not in VELOCITIES:
            raise ValueError("There is no velocity; give vx= and vy=, or --vx and --vy.")
        # Layers that record no projection are taken to share the others'.
        shared = {"spatial_ref": ((), 0, {"crs_wkt": (self.given_crs or self.crs).to_wkt()})}
        self.layers = [
            layer if "spatial_ref" in layer.grid.coords else replace(layer, grid=layer.grid.assign_coords(shared))
            for layer in self.layers
        ]

    def of(self, role: str) -> list[Layer]:
        return [layer for layer in self.layers if layer.role == role]

    def has(self, role: str) -> bool:
        return role in self.numbers or bool(self.of(role))

    @cached_property
    def pairs(self) -> list[tuple[Layer, Layer]]:
        """Each vx with its vy."""
        east, north = (sorted(self.of(role), key=lambda layer: layer.year) for role in ("vx", "vy"))
        if [layer.year for layer in east] != [layer.year for layer in north]:
            raise ValueError("Give as many vx grids as vy grids, for the same years and in the same order.")
        for (_, first), (_, second) in zip(*(listed(self.sources.get(role)) for role in ("vx", "vy")), strict=False):
            one_file = str(first) == str(second) and not isinstance(first, xr.DataArray)
            if one_file and east[0].grid.name == north[0].grid.name:
                raise ValueError(
                    f"{first} has one band, which cannot be both vx and vy; give a speed as speed= or --speed."
                )
        return list(zip(east, north, strict=True))

    @cached_property
    def given_crs(self) -> pyproj.CRS | None:
        """The projection of the velocity, or else of the first layer that records one. Plain x and y are in it."""
        recorded = [grid_crs(layer.grid, None) for layer in self.layers if "spatial_ref" in layer.grid.coords]
        if not recorded and self.overrides.crs is None:
            warnings.warn("No layer records a projection, so the result has none; give crs= or --crs.", stacklevel=2)
            return None
        return (recorded[0] if recorded else parse_crs(self.overrides.crs)).to_2d()

    @cached_property
    def crs(self) -> pyproj.CRS:
        """The projection to work in: the given one, if its metres are near enough to those on the ground."""
        given, grid = self.given_crs, self.layers[0].grid
        if given is None:
            return pyproj.CRS(ANTARCTIC)  # nothing is transformed, so any will do
        left, bottom, right, top = mosaic.bounds_of(grid, given)
        lon, lat = self.place or transform((left + right) / 2, (bottom + top) / 2, given, "EPSG:4326")
        if keeps_distances(given, lon, lat):
            return given
        return pyproj.CRS(project_lonlat(np.array([lon]), np.array([lat]))[2])

    @property
    def plain_crs(self) -> pyproj.CRS:
        """The projection of a table's x and y, unless it names its own."""
        return self.given_crs if self.given_crs and self.given_crs.is_projected else self.crs

    @property
    def files(self) -> list[Any]:
        return [source for sources in self.sources.values() for _, source in listed(sources)]

    def located(self, start: tuple[float, float], lonlat: bool) -> tuple[float, float]:
        """A point of the user's, in the working projection. That is then chosen for this place."""
        if self.given_crs is None:
            if lonlat:
                raise ValueError("The velocity records no projection, so degrees cannot be placed; give crs= or --crs.")
            return start
        left, bottom, right, top = mosaic.bounds_of(self.layers[0].grid, self.given_crs)
        on_grid = self.given_crs.is_projected and left <= start[0] <= right and bottom <= start[1] <= top
        if not (lonlat or on_grid) and abs(start[0]) <= 360 and abs(start[1]) <= 90:
            raise ValueError(f"The start {start} looks like degrees; give lonlat=True or --lonlat.")
        self.place = start if lonlat else transform(*start, self.given_crs, "EPSG:4326")
        x, y = transform(*start, "EPSG:4326" if lonlat else self.given_crs, self.crs)
        return float(x), float(y)

    def question_unit(self, fastest: float) -> None:
        """Warn if a velocity with no unit is slow enough to be in another."""
        if fastest < FASTEST_DAILY and any(note.startswith("in m/yr") for note in self.layers[0].assumed):
            warnings.warn(
                f"The velocity has no unit, and reaches only {fastest:.2g}. It is taken as m/yr; if it is not, give "
                "units= or --units, as in velocity=m/day.",
                stacklevel=2,
            )

    @contextmanager
    def unrecorded(self) -> Iterator[None]:
        """Read without warnings or notes, as for a first look."""
        layers = list(self.layers)
        with warnings.catch_warnings(action="ignore"):
            yield
        self.layers = layers

    def shapes(self, role: str) -> list[Any]:
        """Those of a mask's sources that are polygons, and not grids."""
        given = self.sources.get(role)
        return [given] if _is_vector(given) else [source for _, source in listed(given) if _is_vector(source)]

    def inside(self, role: str, x: np.ndarray, y: np.ndarray) -> np.ndarray | None:
        """Which points lie in a mask's polygons, if it was given as polygons."""
        areas = [read_ice(source, self.crs, self.plain_crs) for source in self.shapes(role)]
        return shapely.contains_xy(shapely.union_all(areas), x, y) if areas else None

    def at(self, layers: Sequence[Layer], x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The mean of some layers at scattered points."""

        def take(grid: xr.DataArray) -> xr.DataArray:
            grid = mosaic.fewer_dates(grid, len(x))
            values = mosaic.factor_of(grid) * sample(grid, x, y, self.crs, screen=False).values
            times = {"time": grid.time.values} if "time" in grid.dims else {}
            return xr.DataArray(values, times, (*times, "point"), attrs=grid.attrs)

        parts = [np.atleast_2d(layer.values(take).transpose(..., "point").values) for layer in layers]
        return pd.DataFrame(np.vstack([np.full(len(x), np.nan), *parts])).mean().to_numpy()

    def height(self, role: str, read: Callable[[list[Layer]], Any]) -> Any:
        """The geoid or the firn's air (m), whether it was given as a number or as grids; zero if it is unknown."""
        if role in self.numbers:
            return self.numbers[role]
        return read(self.of(role)) if self.of(role) else 0.0

    def _surface_datum(self, layer: Layer) -> Layer:
        """The layer with its datum settled. That is a guess if neither the user nor the file names one."""
        if self.overrides.surface_datum or layer.datum != "unknown":
            return replace(layer, datum=self.overrides.surface_datum or layer.datum)
        if self.sources.get("geoid") is None:
            return layer.noting("on the geoid")
        # The user gave a geoid, so something needs it.
        picks_need_it = any(row["datum"] == "ellipsoid" for row in self.radar_rows)
        datum = "geoid" if picks_need_it else "ellipsoid"
        warnings.warn(
            f"{layer.file} names no datum, so it is taken to be on the {datum}; "
            "if not, give surface_datum= or --surface-datum.",
            stacklevel=2,
        )
        return replace(layer, datum="unknown" if picks_need_it else datum).noting(f"on the {datum}")

    def surface_shift(self, layer: Layer, read: Callable[[list[Layer]], Any]) -> Any:
        """What to subtract (m) from a surface to put it on the geoid and take the air out of it."""
        settled = self._surface_datum(layer)
        on_ellipsoid = settled.datum == "ellipsoid"
        if on_ellipsoid and not self.has("geoid"):
            message = f"{layer.file} is on the ellipsoid, up to 60 m from the geoid; give geoid= or --geoid."
            if self.overrides.surface_datum:
                raise ValueError(message)
            warnings.warn(message, stacklevel=2)
        if layer.ice_equivalent:
            settled = settled.noting("its firn's air is already out")
        self.layers[self.layers.index(layer)] = settled
        return self.correction(settled, read)

    def correction(self, layer: Layer, read: Callable[[list[Layer]], Any]) -> Any:
        """The same, for a layer whose datum is settled."""
        on_ellipsoid = layer.datum == "ellipsoid"
        has_air = self.sources.get("firn") is not None and not layer.ice_equivalent
        geoid = self.height("geoid", read) if on_ellipsoid else 0.0
        return height_correction(on_ellipsoid, geoid, self.height("firn", read) if has_air else 0.0)

    def attributes(self) -> dict[str, Any]:
        """For the output: its projection, whether it is synthetic, and as JSON how each layer was read."""
        rows = [layer.row() for layer in self.layers if layer.role != "picks"] + self.radar_rows
        rows += [
            dict.fromkeys(rows[0], "") | {"layer": role, "file": f"{value:g}", "unit": "m"}
            for role, value in self.numbers.items()
        ]
        files = dict.fromkeys(row["file"] for row in rows if row["layer"] in ("vx", "vy", "speed", "surface"))
        attributes: dict[str, Any] = {"source": ", ".join(files), "layers": json.dumps(rows)}
        attributes |= {"crs": self.crs.to_string()} if self.given_crs else {}
        if any(layer.grid.attrs.get("synthetic") for layer in self.layers):
            attributes["synthetic"] = 1
        return attributes


def layer_table(data: xr.Dataset) -> pd.DataFrame:
    """How each input of a flowline or a bed map was read."""
    return pd.DataFrame(json.loads(data.attrs["layers"]))
