"""What a file's name and labels say of its year and its unit."""

import re
from datetime import datetime
from typing import NamedTuple

import numpy as np
import xarray as xr

from icelib.io.conventions import RACMO_UNIT, names_a_compilation
from icelib.io.datums import vertical_axis
from icelib.support.units import convert, kind_of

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
    label, wanted = str(grid.attrs.get("units", "")).strip(), UNITS[role]
    source, has_steps = str(grid.attrs.get("source", "")), "time" in grid.dims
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
