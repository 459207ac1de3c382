"""A layer: one of a user's grids, with the unit and the year that its labels give, unless the user overrules them."""

import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from icelib.io.datums import names_a_compilation, vertical_axis
from icelib.io.grids import fill_is_zero
from icelib.io.sampling import annual, as_velocity, calendar_years
from icelib.support.units import convert, kind_of

RACMO_UNIT = "kg m-2"  # totals for each step, whatever their label: the yearly file's says per second
UNDATED = 0
RATE_UNIT, LENGTH_UNIT = "m yr-1", "m"
UNITS = dict.fromkeys(("vx", "vy", "speed", "accumulation", "dhdt"), RATE_UNIT)
UNITS |= dict.fromkeys(("surface", "geoid", "firn", "picks"), LENGTH_UNIT)
# Names of projections, datums, inventories, cell sizes and releases, which hold numbers that look like years.
_CODES = re.compile(
    r"(epsg|egm|egg|geoid|wgs|nad|itrf|etrs|etrf|gda|nzgd|cgvd|navd|sirgas|rgi|nsidc|version|released?|rel|created"
    r"|processed|produced|downloaded)[-_: ]?\d{4}([-_]?[01]\d([-_]?[0-3]\d)?(?!\d))?"
    r"|(?<![a-z])(g|nn|rh)\d{4}|v\d{4}\.\d"
    r"|\d+ ?[x×] ?\d+|(?<![a-z])(res|resolution|dx|cell|size|scale|tile|row|col)[-_]?\d+|\d+px"
)
LAST_YEAR = 2040  # larger numbers are codes, such as Switzerland's projection 2056
NO_UNIT = ("", "1", "-", "none", "unknown", "unitless", "dimensionless", "n/a")  # labels that declare nothing
_IN_NAMES = {r"(?<![a-z])m[-_]?(per[-_]?)?day|(?<![a-z])mpd(?![a-z])": "m/day", r"_(ft|feet)(?![a-z])": "ft"}
LARGEST_FLUX = 0.01  # kg/m²/s, or 340 m of ice a year

Grid = str | Path | xr.DataArray
Grids = Grid | Iterable[Grid] | Mapping[int, Grid]
VELOCITIES = ("vx", "vy", "speed")
MASKS = ("grounded", "outline")
SEA_BALANCE = 2e-3  # m of ice a step or a year. RACMO's sea holds a smaller constant, which it declares as no fill


def _times_in(name: str) -> list[float]:
    """Decimal years of the dates in a file's name. A year alone stands for its middle."""
    name = _CODES.sub(" ", name.lower())
    if days := re.findall(r"(?<!\d)[0-3]\d(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\d\d(?!\d)", name):
        return [day.year + (day.month - 0.5) / 12 for day in (datetime.strptime(text[2:], "%b%y") for text in days)]
    found = re.findall(r"(?<!\d)(?<!\d\.)((?:19|20)\d\d)(?:-?([01]\d)-?[0-3]\d)?(?!\d|k?m(?![a-z]))", name)
    times = [int(year) + (int(month or 0) - 0.5) / 12 if month else int(year) + 0.5 for year, month in found]
    return [time for time in times if time < LAST_YEAR]


def year_in(name: str) -> int:
    """The year that a file's name gives. A season across New Year counts for its middle, and a longer span for none."""
    times = _times_in(name)
    if not times or np.ptp(times) > 1.1 or names_a_compilation(name):  # whose date is that of the release
        return UNDATED
    return int((min(times) + max(times)) / 2)


class Reading(NamedTuple):
    """How to read a grid's values."""

    unit: str
    factor: float = 1.0  # on the values, before that unit applies
    assumed: str = ""  # to find those two, in words


def _unlabelled(grid: xr.DataArray, wanted: str) -> Reading:
    """For a grid that declares no unit: one from its file's name or its projection, or else the `wanted` one."""
    source = str(grid.attrs.get("source", "")).lower()
    candidates = [unit for pattern, unit in _IN_NAMES.items() if re.search(pattern, source)]
    if axis := vertical_axis(grid):
        candidates.append(axis.unit_name)
    unit = next((unit for unit in candidates if kind_of(unit) == wanted), wanted)
    return Reading(unit, assumed=f"in {unit.replace(' yr-1', '/yr')}, as it has no unit")


def unit_of(grid: xr.DataArray, role: str) -> Reading:
    """How to read a grid that has this role."""
    label = str(grid.attrs.get("units", "")).strip()
    wanted = UNITS[role]
    source = str(grid.attrs.get("source", ""))
    has_steps = "time" in grid.dims
    if label.lower() in NO_UNIT:
        return _unlabelled(grid, wanted)
    if (converted := convert(label)) is None:
        raise ValueError(
            f"The {role} in {source} has the unit {label!r}, which icelib does not know. Give it as icelib writes it, "
            f"such as m, ft, m/yr or m/12d, with units= or --units {role}=UNIT."
        )
    factor, found = converted
    mass_per_second = "kg" in label and factor > 1e4
    if role == "accumulation" and has_steps and mass_per_second and _largest(grid) > LARGEST_FLUX:
        return Reading(RACMO_UNIT, assumed="totals for each step, though labelled per second")
    if found == wanted:
        return Reading(label)
    if has_steps and role == "accumulation":
        return Reading(label, assumed="totals for each step")
    if has_steps and role == "dhdt":
        return Reading(label, assumed="the trend of the heights")
    from_oggm = re.match("millan_|hugonnet_", str(grid.name))  # which labels its rates m
    if wanted == RATE_UNIT and (role == "accumulation" or from_oggm):
        return Reading("m/yr", factor, f"a year's, though labelled {label}")
    if role == "dhdt" and (span := np.ptp(_times_in(source) or [0])) > 0:
        return Reading("m/yr", factor / span, f"a change over the {span:.3g} years in its name")
    kind = "a rate" if wanted == LENGTH_UNIT else "a displacement or a change, and not a rate"
    example = "m" if wanted == LENGTH_UNIT else "m/yr, or m/12d over twelve days"
    raise ValueError(
        f"The {role} in {source} has the unit {label!r}, which is {kind}. Give its true unit, such as {example}, "
        f"with units= or --units {role}=UNIT."
    )


def _largest(grid: xr.DataArray) -> float:
    first = grid.isel(
        time=0, x=slice(None, None, grid.sizes["x"] // 50 + 1), y=slice(None, None, grid.sizes["y"] // 50 + 1)
    )
    return float(abs(first.where(abs(first) < 9999)).max())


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
        in_metres = kind_of(self.grid.attrs.get("units", "")) == LENGTH_UNIT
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
    surface_datum: str | None = None
    picks_datum: str | None = None
    picks_crs: Any = None
    picks_kind: str | None = None  # of a raster

    def __post_init__(self) -> None:
        for name in ("surface_datum", "picks_datum"):
            if getattr(self, name) not in (None, "geoid", "ellipsoid"):
                raise ValueError(f"{name} is {getattr(self, name)!r}; choose geoid or ellipsoid.")
        if self.picks_kind not in (None, "bed", "thickness"):
            raise ValueError(f"picks_kind is {self.picks_kind!r}; choose bed or thickness.")

    def _with_unit(self, layer: Layer) -> Layer:
        grid = layer.grid
        for label in stated(self.units, keys_of(layer))[:1]:
            if convert(label) is None:
                raise ValueError(f"{label!r} in units= or --units is no length or rate; write it like m, ft or m/day.")
            grid = grid.assign_attrs(units=label)
        if layer.role in MASKS:
            return replace(layer, grid=grid.assign_attrs(units="", gaps_are_zero=int(fill_is_zero(grid))))
        reading = unit_of(grid, layer.role)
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
        if needs_one and (year := year_in(layer.file)):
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


def _whole_years(times: np.ndarray, steps: int) -> np.ndarray:
    """Those of some sorted times that fill calendar years or, failing that, years from the first of them."""
    years = calendar_years(times)
    leap_days = steps // 360
    filled = [year for year in np.unique(years) if 0 <= np.sum(years == year) - steps <= leap_days]
    if filled or steps == 1:
        return times[np.isin(years, filled)] if filled else times
    first = times[: len(times) // steps * steps]  # as in a hydrological year
    has_no_gap = len(first) and np.ptp(first) < (len(first) + leap_days) / steps
    return first if has_no_gap else first[:0]


def over_whole_years(layers: list[Layer], given: Any) -> list[Layer]:
    """The layers, with those of the accumulation cut to the whole years that they cover together.

    Snow and melt have seasons, so a part of a year would mislead.
    If they cover none they are refused; or, if the user has not `given` them, left out.
    """
    series = [layer for layer in layers if layer.role == "accumulation" and "time" in layer.grid.dims]
    if not series:
        return layers
    times = np.unique(np.concatenate([layer.grid.time.values for layer in series]))
    step = np.median(np.diff(times)) if len(times) > 1 else series[0].grid.attrs.get("time_step", 1.0)
    steps = max(round(1 / step), 1)
    kept = _whole_years(times, steps)
    if not len(kept):
        message = (
            f"The accumulation in {series[0].file} has {len(times)} of a year's {steps} steps, and its seasons differ. "
            "It must hold at least one whole year, in one file or several"
        )
        if given is not None:
            raise ValueError(f"{message}.")
        warnings.warn(f"{message}, so it is left out.", stacklevel=2)

    cut = []
    for layer in layers:
        if layer not in series:
            cut.append(layer)
        elif (inside := np.isin(layer.grid.time.values, kept)).any():
            grid = layer.grid if inside.all() else layer.grid.isel(time=inside)
            cut.append(replace(layer, grid=grid, steps_per_year=steps))
    return cut
