"""A layer: one of a user's grids, with its role, unit, datum and year. The user may overrule the last three."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import xarray as xr

from icelib.io.grids import fill_is_zero
from icelib.io.layers import guesses
from icelib.io.layers.guesses import UNDATED
from icelib.io.sampling import annual, as_velocity, calendar_years
from icelib.support.units import convert, kind_of

Grid = str | Path | xr.DataArray
Grids = Grid | Iterable[Grid] | Mapping[int, Grid]
VELOCITIES = ("vx", "vy", "speed")
MASKS = ("grounded", "outline")
SEA_BALANCE = 2e-3  # m of ice a step or a year. RACMO's sea holds a smaller constant, which it declares as no fill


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
    steps_per_year: int = 1  # of an accumulation in totals for each step

    @property
    def file(self) -> str:
        return str(self.grid.attrs.get("source", "a grid"))

    def noting(self, assumption: str) -> "Layer":
        """The same layer, with one more thing that was assumed of it."""
        return replace(self, assumed=(*self.assumed, assumption))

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
        in_metres = kind_of(self.grid.attrs.get("units", "")) == guesses.LENGTH_UNIT
        if in_metres and self.role == "accumulation":
            return values.mean("time") * self.steps_per_year
        if in_metres and self.role == "dhdt":
            return xr.cov(values, values.time, "time", ddof=0) / values.time.where(values.notnull()).var("time")
        return values.mean("time")

    def row(self) -> dict[str, str]:
        """How it was read, for the user."""
        years = calendar_years(self.grid.time.values) if "time" in self.grid.dims else [self.year]
        span = " to ".join(str(year) for year in sorted({min(years), max(years)} - {UNDATED}))
        return {
            "layer": self.role,
            "file": self.file,
            "variable": str(self.grid.name or ""),
            "unit": str(self.grid.attrs.get("units", "")).replace(" yr-1", "/yr"),
            "datum": self.datum,
            "years": span,
            "assumed": "; ".join(self.assumed),
        }


@dataclass(frozen=True)
class Overrides:
    """What the user says in place of the guesses. The mappings go by role, by "velocity", or by a file's name."""

    crs: Any = None  # of grids that record none
    units: Mapping[str, str] | None = None
    years: Mapping[str, int | None] | None = None

    def _with_unit(self, layer: Layer) -> Layer:
        grid = layer.grid
        for label in stated(self.units, keys_of(layer))[:1]:
            if convert(label) is None:
                raise ValueError(f"{label!r} in units= or --units is no length or rate; write it like m, ft or m/day.")
            grid = grid.assign_attrs(units=label)
        if layer.role in MASKS:
            return replace(layer, grid=grid.assign_attrs(units="", gaps_are_zero=int(fill_is_zero(grid))))
        reading = guesses.unit_of(grid, layer.role)
        grid = grid.assign_attrs(
            units=reading.unit,
            scale_factor=reading.factor * grid.attrs.get("scale_factor", 1),
            add_offset=reading.factor * grid.attrs.get("add_offset", 0),
        )
        if layer.role == "accumulation":
            grid = grid.assign_attrs(sea_below=SEA_BALANCE / (convert(reading.unit) or [1.0])[0])
        layer = replace(layer, grid=as_velocity(grid) if layer.role in VELOCITIES else grid)
        return layer.noting(reading.assumed) if reading.assumed else layer

    def _with_year(self, layer: Layer) -> Layer:
        if years := stated(self.years, keys_of(layer)):
            return replace(layer, year=years[0] or UNDATED)
        needs_one = layer.role in (*VELOCITIES, "surface") and layer.year == UNDATED and "time" not in layer.grid.dims
        if needs_one and (year := guesses.year_in(layer.file)):
            return replace(layer, year=year).noting("the year in its name")
        return layer

    def applied(self, layer: Layer) -> Layer:
        """The layer with its unit and its year settled."""
        layer = self._with_year(self._with_unit(layer))
        return layer if "spatial_ref" in layer.grid.coords else layer.noting("the other layers' projection")

    def refuse_unused(self, known: set[str]) -> None:
        """Stop if a mapping has a key that is not `known`, since it would be passed over in silence."""
        for key in (*(self.units or {}), *(self.years or {})):
            if Path(key).name not in known:
                raise ValueError(f"--units or --year names {key!r}, which is none of: {', '.join(sorted(known))}.")


def keys_of(layer: Layer) -> list[str]:
    """The names by which a user may speak of a layer, the most particular first."""
    keys = [layer.file, layer.role]
    return [*keys, "velocity"] if layer.role in VELOCITIES else keys


def stated(mapping: Mapping[str, Any] | None, keys: list[str]) -> list[Any]:
    """What a mapping says under any of these keys. A path counts as its file's name."""
    by_name = {Path(key).name: value for key, value in (mapping or {}).items()}
    return [by_name[key] for key in keys if key in by_name]
