"""All of a user's inputs together: in one projection, above the geoid, and as ice with no air in it."""

import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr

from icelib.io import points
from icelib.io.grids import RASTER_ENDINGS
from icelib.io.lines import ANTARCTIC, parse_crs, project_lonlat, transform
from icelib.io.sampling import decoded, grid_crs, sample
from icelib.io.vectors import read_features
from icelib.region import mosaic
from icelib.region.layers import VELOCITIES, Layer, Overrides, file_and_variable, listed, open_layers

DATUMS = (None, "geoid", "ellipsoid")
MOST_DISTORTION = 0.06  # of a map's scale; the polar projections stay within it, and Web Mercator does not
FASTEST_DAILY = 50.0  # m/day; a velocity with no unit that stays under this may be in that one
MOVING = 10.0  # m/yr; ice that moves so fast has some thickness
SAME_SURFACE = 150.0  # m; a survey's elevations that lie farther from the user's surface are of something else
GRID_ENDINGS = (*RASTER_ENDINGS, ".nc", ".nc4", ".zarr", ".h5")


def _is_vector(source: Any) -> bool:
    return isinstance(source, str | Path) and Path(source).suffix.lower() in points.VECTOR_ENDINGS


def _is_grid(source: Any) -> bool:
    named = isinstance(source, str | Path)
    return isinstance(source, xr.DataArray) or (named and file_and_variable(source)[0].lower().endswith(GRID_ENDINGS))


def _raster_points(layer: Layer, bounds: mosaic.Bounds, crs: pyproj.CRS) -> pd.DataFrame:
    """The cells of a radar raster that have a value, within `bounds` of `crs`."""
    grid, own, source = layer.grid, grid_crs(layer.grid, crs), layer.row()["file"]
    left, bottom, right, top = pyproj.Transformer.from_crs(crs, own, always_xy=True).transform_bounds(*bounds)
    near = grid.isel(x=(grid.x > left) & (grid.x < right), y=(grid.y > bottom) & (grid.y < top))
    values = mosaic.factor_of(near) * decoded(near.transpose(..., "y", "x").values, near.attrs)
    values = values.reshape(near.sizes["y"], near.sizes["x"])
    rows, columns = np.nonzero(np.isfinite(values) & (values != 0))
    is_bed = "bed" in f"{grid.name} {source}".lower() and "thick" not in str(grid.name)
    frame = pd.DataFrame({"x": near.x.values[columns], "y": near.y.values[rows]})
    frame["bed" if is_bed else "thickness"] = values[rows, columns]
    return points.from_frame(frame, crs, own, source)


@dataclass(eq=False)
class Inputs:
    """What `build_flowline` and `map_bed` read. `sources` gives each role's files, grids or number."""

    sources: dict[str, Any]
    overrides: Overrides
    surface_datum: str | None = None
    picks_datum: str | None = None
    picks_crs: Any = None
    place: Any = None  # longitude and latitude, where the map's scale matters
    radar_rows: list[dict[str, str]] = field(default_factory=list)

    def __post_init__(self) -> None:
        for name in ("surface_datum", "picks_datum"):
            if getattr(self, name) not in DATUMS:
                raise ValueError(f"{name} is {getattr(self, name)!r}; choose geoid or ellipsoid.")
        # A glob can be read only once.
        self.sources = {
            role: list(given) if isinstance(given, Iterator) else given for role, given in self.sources.items()
        }
        self.numbers = {
            role: value for role, value in self.sources.items() if isinstance(value, int | float | np.number)
        }
        self.picks = [source for _, source in listed(self.sources.get("picks"))]
        grids = self.sources | dict.fromkeys(self.numbers, False)
        grids |= {"picks": list(filter(_is_grid, self.picks)) or (False if self.picks else None)}
        grids |= {"outline": False} if _is_vector(self.sources.get("outline")) else {}
        self.layers = list(open_layers(grids, self.overrides))
        self.overrides.refuse_unused(self.layers)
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
        if given.is_projected and given.axis_info[0].unit_conversion_factor == 1:
            scales = pyproj.Proj(given).get_factors(lon, lat)
            if not max(abs(scales.meridional_scale - 1), abs(scales.parallel_scale - 1)) > MOST_DISTORTION:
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

    def doubt_unit(self, fastest: float) -> None:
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

    def inside_outline(self, x: np.ndarray, y: np.ndarray) -> np.ndarray | None:
        """Which points lie in the polygons of a vector outline, if one was given."""
        if not _is_vector(self.sources.get("outline")):
            return None
        shapes = read_features(self.sources["outline"], self.crs).geometry.dropna().to_numpy()
        return shapely.contains_xy(shapely.union_all(shapely.make_valid(shapes)), x, y)

    def at(self, layers: Sequence[Layer], x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The mean of some layers at scattered points."""

        def take(grid: xr.DataArray) -> xr.DataArray:
            grid = mosaic.thinned(grid, len(x))
            values = mosaic.factor_of(grid) * sample(grid, x, y, self.crs, screen=False).values
            times = {"time": grid.time.values} if "time" in grid.dims else {}
            return xr.DataArray(values, times, (*times, "point"), attrs=grid.attrs)

        parts = [np.atleast_2d(layer.values(take).transpose(..., "point").values) for layer in layers]
        return pd.DataFrame(np.vstack([np.full(len(x), np.nan), *parts])).mean().to_numpy()

    def _height(self, role: str, read: Callable[[list[Layer]], Any]) -> Any:
        return self.numbers[role] if role in self.numbers else read(self.of(role))

    def surface_shift(self, layer: Layer, read: Callable[[list[Layer]], Any]) -> Any:
        """What to subtract (m) from a surface to put it on the geoid and take the air out of it."""
        datum, shift = self.surface_datum or layer.datum, 0.0
        asked = self.sources.get("geoid") is not None
        if datum == "unknown" and asked and not any(row["datum"] == "ellipsoid" for row in self.radar_rows):
            datum = "ellipsoid"  # nothing else could need the geoid
        guessed = not self.surface_datum and layer.datum == "unknown"
        notes = [f"on the {'geoid' if datum == 'unknown' else datum}"] if guessed else []
        source = layer.row()["file"]
        if notes and asked:
            warnings.warn(
                f"{source} names no datum, so it is taken to be {notes[0]}; "
                "if not, give surface_datum= or --surface-datum.",
                stacklevel=2,
            )
        if datum == "ellipsoid" and self.has("geoid"):
            shift = self._height("geoid", read)
        elif datum == "ellipsoid":
            message = f"{source} is on the ellipsoid, up to 60 m from the geoid; give geoid= or --geoid."
            if self.surface_datum:
                raise ValueError(message)
            warnings.warn(message, stacklevel=2)
        if self.sources.get("firn") is not None and not layer.ice_equivalent:
            shift = shift + self._height("firn", read)
        notes += ["its firn's air is already out"] * layer.ice_equivalent
        self.layers[self.layers.index(layer)] = replace(layer, datum=datum, assumed=(*layer.assumed, *notes))
        return shift

    def _soundings(self, bounds: mosaic.Bounds) -> Iterator[tuple[dict[str, str], pd.DataFrame]]:
        known = self.given_crs and self.crs
        own = parse_crs(self.picks_crs or self.plain_crs)
        for source in (source for source in self.picks if not _is_grid(source)):
            if isinstance(source, pd.DataFrame):
                yield {"file": "a table"}, points.from_frame(source, known, own, "The table of picks")
            else:
                yield {"file": Path(source).name}, points.read_points(Path(source).expanduser(), known, own, bounds)
        for layer in self.of("picks"):
            yield layer.row(), _raster_points(layer, bounds, self.crs)

    def radar(self, bounds: mosaic.Bounds) -> pd.DataFrame:
        """Soundings near `bounds`: `x`, `y`, `error`, and a `bed` above the geoid or else a `thickness` of ice."""
        parts = [pd.DataFrame(columns=["x", "y", "bed", "thickness", "error"], dtype=float)]
        for row, found in self._soundings(bounds):
            found = found.assign(ellipsoid=self.picks_datum == "ellipsoid") if self.picks_datum else found
            found, assumed = self._levelled(found.drop_duplicates(ignore_index=True), row["file"])
            kinds = " and ".join(name for name in ("bed", "thickness") if found[name].notna().any())
            datum = ("ellipsoid" if found.ellipsoid.any() else "geoid") * ("bed" in kinds)
            usual = {"layer": "picks", "file": "", "variable": kinds, "unit": "m", "datum": datum, "years": ""}
            self.radar_rows.append(
                usual | row | {"datum": datum, "assumed": "; ".join([f"{len(found):,} points nearby", *assumed])}
            )
            parts.append(found[parts[0].columns])
        radar = pd.concat(parts, ignore_index=True).drop_duplicates(ignore_index=True)
        if radar.empty and self.picks:
            raise ValueError(
                f"No bed point of {', '.join(row['file'] for row in self.radar_rows)} lies near the ice. "
                "If their x and y are in another projection, give picks_crs= or --picks-crs."
            )
        return radar

    def _levelled(self, found: pd.DataFrame, source: str) -> tuple[pd.DataFrame, list[str]]:
        """One survey on the surface's terms, and what that assumed."""
        assumed, zero = [], found[found.thickness == 0]
        speeds = [self.at(self.of(role), zero.x.to_numpy(), zero.y.to_numpy()) for role in ("vx", "vy", "speed")]
        if len(fills := zero.index[np.nansum(np.abs(speeds), axis=0) > MOVING]):
            warnings.warn(
                f"{len(fills)} points of {source} with zero thickness lie on moving ice, and are set aside.",
                stacklevel=2,
            )
            found = found.drop(fills)

        def read(layers: list[Layer]) -> np.ndarray:
            return self.at(layers, found.x.to_numpy(), found.y.to_numpy())

        if (dated := found.bed.isna() & found.elevation.notna()).any():
            offset = (found.elevation - read(self.of("surface")))[dated]
            if abs(offset.median()) < min(SAME_SURFACE, abs((offset + found.thickness).median())):
                found = found.assign(bed=found.bed.fillna(found.elevation - found.thickness))
                assumed.append("its elevation is the surface when it was flown")
        found = found.assign(ellipsoid=found.ellipsoid & found.bed.notna())
        if self.has("geoid"):
            found["bed"] -= np.where(found.ellipsoid, self._height("geoid", read), 0)
        elif found.ellipsoid.any() and not any(
            (self.surface_datum or layer.datum) == "ellipsoid" for layer in self.of("surface")
        ):
            found["bed"] = found.bed.mask(found.ellipsoid & found.thickness.notna())  # a thickness needs no datum
            if (found.ellipsoid & found.bed.notna()).any():
                warnings.warn(
                    "The picks are on the ellipsoid, and no geoid was given, so they are off by its height "
                    "(up to 60 m); give geoid= or --geoid.",
                    stacklevel=2,
                )
        found["thickness"] = found.thickness.where(found.bed.isna())
        firnless = self.sources.get("firn") is not None or any(layer.ice_equivalent for layer in self.of("surface"))
        if found.thickness.notna().any() and firnless and self.has("firn"):
            found["thickness"] = (found.thickness - np.nan_to_num(self._height("firn", read))).clip(0)
            assumed.append("its thickness includes the firn's air, which is taken out")
        return found[found.bed.notna() | found.thickness.notna()], assumed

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
