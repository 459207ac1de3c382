"""What a file's name and labels say of its year, its unit and its datum."""

import re
from datetime import date, datetime
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from icelib.io.units import convert

UNDATED = 0
RATE, LENGTH = "m yr-1", "m"
UNITS = dict.fromkeys(("vx", "vy", "speed", "accumulation", "dhdt"), RATE)
UNITS |= dict.fromkeys(("surface", "geoid", "firn", "picks"), LENGTH)
# Names of projections, datums, inventories, cell sizes and releases, which hold numbers that look like years.
_CODES = re.compile(
    r"(epsg|egm|egg|geoid|wgs|nad|itrf|etrs|etrf|gda|nzgd|cgvd|navd|sirgas|rgi|nsidc|version|released?|rel|created"
    r"|processed|produced|downloaded)[-_: ]?\d{4}([-_]?[01]\d([-_]?[0-3]\d)?(?!\d))?"
    r"|(?<![a-z])(g|nn|rh)\d{4}|v\d{4}\.\d"
)
_COMPILATIONS = re.compile("bedmachine|bedmap")  # of many years; a date in the name is that of the release
_ELLIPSOIDAL = re.compile(r"ellips|wgs ?84|(?<![a-z])(atl(06|11|14)|rema|arcticdem|setsm|gr?imp|tdm1|tandem)")
_GEOIDAL = re.compile(r"geoid|sea.level|orthometric|egm.?\d|eigen|(?<![a-z])m?a\.?s\.?l(?![a-z])")
_IN_NAMES = {r"(?<![a-z])m[-_]?(per[-_]?)?day|(?<![a-z])mpd(?![a-z])": "m/day", r"_(ft|feet)(?![a-z])": "ft"}
LARGEST_FLUX = 0.01  # kg/m²/s, or 340 m of ice a year


def _times_in(name: str) -> list[float]:
    """Decimal years of the dates in a file's name. A year alone stands for its middle."""
    name = _CODES.sub(" ", name.lower())
    if days := re.findall(r"(?<!\d)[0-3]\d(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\d\d(?!\d)", name):
        return [day.year + (day.month - 0.5) / 12 for day in (datetime.strptime(text[2:], "%b%y") for text in days)]
    found = re.findall(r"(?<!\d)(?<!\d\.)((?:19|20)\d\d)(?:-?([01]\d)-?[0-3]\d)?(?!\d|k?m(?![a-z]))", name)
    times = [int(year) + (int(month or 0) - 0.5) / 12 if month else int(year) + 0.5 for year, month in found]
    return [time for time in times if time < date.today().year + 1]


def year_in(name: str) -> int:
    """The year that a file's name gives. A season across New Year counts for its middle, and a longer span for none."""
    times = _times_in(name)
    if not times or np.ptp(times) > 1.1 or _COMPILATIONS.search(name.lower()):
        return UNDATED
    return int((min(times) + max(times)) / 2)


def unit_of(grid: xr.DataArray, role: str) -> tuple[str, float, str]:
    """The unit in which to read a grid, a factor on its values, and what was assumed to find them."""
    label, source, wanted = str(grid.attrs.get("units", "")).strip(), str(grid.attrs.get("source", "")), UNITS[role]
    found = convert(label)
    if found is None:
        named = [unit for pattern, unit in _IN_NAMES.items() if re.search(pattern, source.lower())]
        named += [_vertical_axis(grid).unit_name] if wanted == LENGTH and _vertical_axis(grid) else []
        unit = next((unit for unit in named if (convert(unit) or "??")[1] == wanted), wanted)
        return unit, 1.0, f"in {unit.replace(' yr-1', '/yr')}, " + (f"not {label!r}" if label else "as it has no unit")
    stepped = "time" in grid.dims
    if role == "accumulation" and stepped and "kg" in label and found[0] > 1e4 and _largest(grid) > LARGEST_FLUX:
        return "kg m-2", 1.0, "totals for each step, though labelled per second"  # as RACMO's yearly file is
    if found[1] == wanted:
        return label, 1.0, ""
    if wanted == RATE and stepped and role in ("accumulation", "dhdt"):
        return label, 1.0, "totals for each step" if role == "accumulation" else "the trend of the heights"
    if wanted == RATE and (role == "accumulation" or re.match("millan_|hugonnet_", str(grid.name))):
        return "m/yr", found[0], f"a year's, though labelled {label}"  # OGGM labels its rates m
    if role == "dhdt" and (span := np.ptp(_times_in(source) or [0])) > 0:
        return "m/yr", found[0] / span, f"a change over the {span:.3g} years in its name"
    kind = "a rate" if wanted == LENGTH else "a displacement or a change, and not a rate"
    example = "m" if wanted == LENGTH else "m/yr, or m/12d over twelve days"
    raise ValueError(
        f"The {role} in {source} has the unit {label!r}, which is {kind}. Give its true unit, such as {example}, "
        f"with units= or --units {role}=UNIT."
    )


def _largest(grid: xr.DataArray) -> float:
    first = grid.isel(
        time=0, x=slice(None, None, grid.sizes["x"] // 50 + 1), y=slice(None, None, grid.sizes["y"] // 50 + 1)
    )
    return float(abs(first.where(abs(first) < 9999)).max())


def _projection(grid: xr.DataArray) -> pyproj.CRS | None:
    return pyproj.CRS(grid.spatial_ref.attrs["crs_wkt"]) if "spatial_ref" in grid.coords else None


def _vertical_axis(grid: xr.DataArray) -> Any:
    crs = _projection(grid)
    return crs.axis_info[2] if crs and len(crs.axis_info) > 2 else None


def datum_of(grid: xr.DataArray, labels: str, title: str) -> str:
    """``"geoid"``, ``"ellipsoid"`` or ``"unknown"``, from the projection, the variable's labels or the product."""
    if axis := _vertical_axis(grid):
        return "ellipsoid" if "ellips" in axis.name.lower() else "geoid"
    if _COMPILATIONS.search(title.lower()) and "ell" not in str(grid.name):
        return "geoid"
    # In a file's name, WGS84 is usually the map's datum.
    for text in (labels.lower(), re.sub(r"wgs.?84", "", f"{grid.name} {grid.attrs.get('source', '')}".lower())):
        if _GEOIDAL.search(text):
            return "geoid"
        if _ELLIPSOIDAL.search(text):
            return "ellipsoid"
    return "unknown"
