"""Open each of a user's grids once, as a layer whose role, unit, datum and year are known."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from icelib.io import grids, products
from icelib.io.lines import parse_crs
from icelib.io.sampling import annual, as_velocity, calendar_years
from icelib.io.units import convert
from icelib.region import guesses
from icelib.region.guesses import UNDATED

Grid = str | Path | xr.DataArray
Grids = Grid | Iterable[Grid] | Mapping[int, Grid]
_CF = "land_ice_surface_{}_velocity"
NAMES = {  # of each role's variable, in a file that holds several; the later ones are OGGM's and IGM's
    "vx": ("vx", "u", "vel_x", _CF.format("easting"), "millan_vx", "itslive_vx", "uvelsurfobs", "uvelsurf"),
    "vy": ("vy", "v", "vel_y", _CF.format("northing"), "millan_vy", "itslive_vy", "vvelsurfobs", "vvelsurf"),
    "speed": ("speed", "v", "vv", "velocity", "millan_v", "itslive_v"),
    "surface": ("surface", "surface_topography", "usurfobs", "usurf", "elevation", "dem", "h", "height", "z", "topo"),
    "accumulation": ("accumulation", "smb", "smbgl"),
    "dhdt": ("dhdt", "hugonnet_dhdt", "delta_h"),
    "grounded": ("grounded",),
    "outline": ("outline", "glacier_mask", "icemask", "icemaskobs", "ice_mask"),
    "geoid": ("geoid",),
    "firn": ("firn",),
    "picks": ("thkobs",),
}
VELOCITIES = ("vx", "vy", "speed")
MASKS = ("grounded", "outline")
ICE_CODES = {"bed": (2, 3, 4), "bed_topography": (1, 2, 3)}  # in the masks of BedMachine and of Bedmap3


@dataclass(frozen=True, eq=False)
class Layer:
    """One variable of one file. Nothing is loaded yet."""

    role: str
    grid: xr.DataArray  # its `units` are those in which it is read
    year: int = UNDATED  # unless it has a time axis
    datum: str = ""  # of a surface
    assumed: tuple[str, ...] = ()
    ice_equivalent: bool = False  # a surface that has had its firn's air removed
    reference: xr.DataArray | None = None  # heights to which `grid` is the change
    codes: tuple[int, ...] = ()  # that a product's mask means by yes

    def values(self, take: Callable[[xr.DataArray], xr.DataArray]) -> xr.DataArray:
        """In metres and years, where `take` reads a grid. Speeds and surfaces are by `year`."""
        values = take(self.grid)
        if self.reference is not None:
            values = values + take(self.reference)
        if self.role in MASKS:
            values = (values.isin(self.codes) if self.codes else values > 0.5).where(values.notnull())
        if self.role in (*VELOCITIES, "surface"):
            return annual(values) if "time" in values.dims else values.expand_dims(year=[self.year])
        if "time" not in values.dims:
            return values
        in_metres = (convert(self.grid.attrs.get("units", "")) or "??")[1] == guesses.LENGTH
        if in_metres and self.role == "accumulation":
            return products.yearly_total(values)
        if in_metres and self.role == "dhdt":
            return xr.cov(values, values.time, "time", ddof=0) / values.time.where(values.notnull()).var("time")
        return values.mean("time")

    def row(self) -> dict[str, str]:
        """How it was read, for the user."""
        years = calendar_years(self.grid.time.values) if "time" in self.grid.dims else [self.year]
        span = " to ".join(str(year) for year in sorted({min(years), max(years)} - {UNDATED}))
        return {
            "layer": self.role,
            "file": str(self.grid.attrs.get("source", "a grid")),
            "variable": str(self.grid.name or ""),
            "unit": str(self.grid.attrs.get("units", "")).replace(" yr-1", "/yr"),
            "datum": self.datum,
            "years": span,
            "assumed": "; ".join(self.assumed),
        }


def listed(sources: Any) -> list[tuple[int | None, Any]]:
    """Each source with the year that it was given under, if any."""
    if isinstance(sources, Mapping):
        return list(sources.items())
    several = isinstance(sources, Iterable) and not isinstance(sources, str | xr.DataArray | pd.DataFrame)
    return [(None, source) for source in (sources if several else [sources]) if source is not None]


def file_and_variable(source: str | Path) -> tuple[str, str | None]:
    """The two parts of FILE:VARIABLE."""
    named = None if Path(source).expanduser().exists() else re.fullmatch(r"(.+\.\w+):([\w/]+)", str(source))
    return (named[1], named[2]) if named else (str(source), None)


def _from_file(role: str, source: str | Path, crs: Any, needed: bool) -> Layer | None:
    """Unless it is `needed`, a file without the role's variable gives None."""
    path, variable = file_and_variable(source)
    names = (variable,) if variable and needed else NAMES[role]
    data = grids.open_file(path, names)

    def grid(*choices: str, sole: bool = False) -> xr.DataArray:
        return grids.standard_grid(data, grids.pick_variable(data, choices, path, sole=sole), path, fallback_crs=crs)

    bed = next((name for name in ICE_CODES if grids.has_variable(data, name)), None)
    coded = grids.has_variable(data, "mask") and (names == ("mask",) or not grids.has_variable(data, *names))
    if role in MASKS and bed and coded:
        return Layer(role, grid("mask"), codes=products.GROUNDED_CODES if role == "grounded" else ICE_CODES[bed])
    if not needed and not grids.has_variable(data, *names):
        return None
    if role == "dhdt" and not variable and not grids.has_variable(data, *names):
        names += products.HEIGHT_CHANGE
    layer = Layer(role, grid(*names, sole=not variable))
    if role == "grounded" and str(layer.grid.name).lower() == "mask":
        return replace(layer, codes=products.GROUNDED_CODES)
    if role != "surface":
        return layer
    labels = " ".join(str(value) for key, value in data[layer.grid.name].attrs.items() if key != "grid_mapping")
    datum = guesses.datum_of(layer.grid, labels, str(data.attrs.get("Title", data.attrs.get("title", ""))))
    firnless = "ice equivalent" in labels.replace("-", " ") or (bed == "bed" and grids.has_variable(data, "firn"))
    layer = replace(layer, datum=datum, ice_equivalent=firnless)
    is_reference = layer.grid.name in products.HEIGHT and layer.grid.ndim == 2
    if is_reference and grids.has_variable(data, *products.HEIGHT_CHANGE):
        return replace(layer, grid=grid(*products.HEIGHT_CHANGE), reference=layer.grid)
    return layer


@dataclass(frozen=True)
class Overrides:
    """What the user says in place of the guesses. The mappings go by role, by "velocity", or by a file's name."""

    crs: Any = None  # of grids that record none
    units: Mapping[str, str] | None = None
    years: Mapping[str, int | None] | None = None

    def _keys(self, layer: Layer) -> list[str]:
        return [layer.row()["file"], layer.role, *["velocity"] * (layer.role in VELOCITIES)]

    def applied(self, layer: Layer) -> Layer:
        """The layer with its unit and its year settled."""
        units = {Path(key).name: unit for key, unit in (self.units or {}).items()}
        years = {Path(key).name: year for key, year in (self.years or {}).items()}
        grid, assumed, year = layer.grid, [], layer.year
        if label := next((units[key] for key in self._keys(layer) if key in units), None):
            if convert(label) is None:
                raise ValueError(f"{label!r} in units= or --units is no length or rate; write it like m, ft or m/day.")
            grid = grid.assign_attrs(units=label)
        if layer.role in MASKS:
            grid = grid.assign_attrs(units="")
        else:
            label, factor, guess = guesses.unit_of(grid, layer.role)
            packing = {
                key: factor * grid.attrs.get(key, usual) for key, usual in (("scale_factor", 1), ("add_offset", 0))
            }
            grid, assumed = grid.assign_attrs(packing, units=label), [guess] * bool(guess)
        if stated := [years[key] for key in self._keys(layer) if key in years]:
            year = stated[0] or UNDATED
        elif layer.role in (*VELOCITIES, "surface") and not year and "time" not in grid.dims:
            year = guesses.year_in(layer.row()["file"])
            assumed += ["the year in its name"] * bool(year)
        assumed += ["the other layers' projection"] * ("spatial_ref" not in grid.coords)
        return replace(
            layer, grid=as_velocity(grid) if layer.role in VELOCITIES else grid, year=year, assumed=tuple(assumed)
        )

    def refuse_unused(self, layers: list[Layer]) -> None:
        known = {key for layer in layers for key in self._keys(layer)}
        for key in (*(self.units or {}), *(self.years or {})):
            if Path(key).name not in known:
                raise ValueError(f"--units or --year names {key!r}, which is none of: {', '.join(sorted(known))}.")


def open_layer(
    role: str, source: Grid, overrides: Overrides, year: int | None = None, *, needed: bool = True
) -> Layer | None:
    """A grid, a file or FILE:VARIABLE as a layer. If it is not `needed`, it is only sought in a file."""
    if isinstance(source, xr.DataArray):
        if not {"x", "y"} <= set(source.dims) & set(source.coords):
            raise ValueError(f"The {role} needs x and y axes; open it with open_grid.")
        datum = source.attrs.get("datum") or guesses.datum_of(source, source.attrs.get("long_name", ""), "")
        layer = Layer(role, source, datum=datum * (role == "surface")) if needed else None
    else:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*records no projection")  # the layer says so
            layer = _from_file(role, source, overrides.crs and parse_crs(overrides.crs), needed)
    try:
        return layer and overrides.applied(replace(layer, year=year or UNDATED))
    except ValueError as error:
        if needed:
            raise
        warnings.warn(f"{error} It is left out.", stacklevel=2)
        return None


def open_layers(sources: Mapping[str, Any], overrides: Overrides) -> Iterator[Layer]:
    """Layers from each role's sources. A role with none is sought in the surface's file, and then in the velocity's."""
    given = {role: listed(sources.get(role)) for role in NAMES}
    if len(given["vx"]) == 1 and not given["vy"] and isinstance(path := given["vx"][0][1], str | Path):
        given["vy"] = [(given["vx"][0][0], products.velocity_files(file_and_variable(path)[0])[1])]
    holders = [source for role in ("surface", "vx", "speed") for _, source in given[role][:1]]
    for role, entries in given.items():
        # Another product's mask or geoid may not suit the surface, but its rates and its surface are welcome.
        searched = holders[:1] if role in (*MASKS, "geoid", "firn") and given["surface"] else holders
        if role == "speed" or (role in ("vx", "vy") and given["speed"]) or sources.get(role) is False:
            searched = []
        found = (open_layer(role, source, overrides, year) for year, source in entries if source is not False)
        sought = (open_layer(role, source, overrides, needed=False) for source in searched)
        yield from filter(None, found) if entries else filter(None, [next(filter(None, sought), None)])
