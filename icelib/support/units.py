"""Metres, years and MPa: the constants of real glaciers in those units, and labels as people write them, converted."""

import re
import unicodedata

DAYS_PER_YEAR = 365.25
ICE_DENSITY = 917.0  # kg/m³
WATER_DENSITY = 1028.0  # kg/m³, of the sea
DENSITY_RATIO = ICE_DENSITY / WATER_DENSITY
ICE_WEIGHT = ICE_DENSITY * 9.81e-6  # MPa/m

HIGHEST_SEA = 4.0  # m; tides, sea ice and the geoid's error stay under this
# With no mask and no picks, a shelf is known by being low and flat.
HIGHEST_SHELF = 130.0  # m, the freeboard of 1200 m of ice
STEEPEST_SHELF = 2e-3
SHORTEST_SHELF = 5e3  # m

_LENGTHS = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimeters", "centimetre", "centimetres"), 1e-2),
    **dict.fromkeys(("mm", "millimeter", "millimeters", "millimetre", "millimetres"), 1e-3),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
    "ftus": 1200 / 3937,
}
_PER_YEAR = {
    **dict.fromkeys(("a", "y", "yr", "yrs", "year", "years", "annum"), 1.0),
    **dict.fromkeys(("month", "months", "mon"), 12.0),
    **dict.fromkeys(("wk", "week", "weeks"), DAYS_PER_YEAR / 7),
    **dict.fromkeys(("d", "day", "days"), DAYS_PER_YEAR),
    **dict.fromkeys(("h", "hr", "hour", "hours"), DAYS_PER_YEAR * 24),
    **dict.fromkeys(("s", "sec", "second", "seconds"), DAYS_PER_YEAR * 86400),
}


def convert(label: str) -> tuple[float, str] | None:
    """The factor to metres of ice and years, and ``"m"`` or ``"m yr-1"``; None for any other label."""
    text = unicodedata.normalize("NFKC", label).lower().replace("\N{MINUS SIGN}", "-")
    text = re.sub(r"[\^*{}()·_.]", " ", text)
    text, water = re.subn(r"\bw ?e\b|\bw ?eq\b|water equivalent", " ", text)
    text = re.sub(r"(of )?ice( eq\w*)?|\bi ?e\b|\ba ?s ?l\b|\b(above|wgs ?84)\b.*", " ", text)
    text = re.sub(r"us[ -]?(survey)? ?(foot|feet|ft)|(foot|feet|ft) us\b", "ftus", text)
    text, mass = re.subn(r"kg ?(m *-2|/ ?m *2)", "mm ", text)
    match = re.fullmatch(r"\s*([a-z]+)\s*(?:(?:/|\bper\b)\s*(\d*\s*[a-z]+)|\s([a-z]+)\s*-\s*1)?\s*", text)
    if not match or match[1] not in _LENGTHS:
        return None
    factor = _LENGTHS[match[1]] * (1000 / ICE_DENSITY if water or mass else 1)
    time = match[2] or match[3]
    if time is None:
        return factor, "m"
    count, time = re.sub(r"\D", "", time), re.sub(r"[\d\s]", "", time)  # as in m/12d
    return (factor * _PER_YEAR[time] / max(int(count or 1), 1), "m yr-1") if time in _PER_YEAR else None


def kind_of(label: str) -> str | None:
    """``"m"`` for a length, ``"m yr-1"`` for a rate, and None for any other label."""
    converted = convert(label)
    return converted[1] if converted else None


def factor_to(label: str, wanted: str, subject: str) -> float:
    """The factor from `label` to ``"m"`` or ``"m yr-1"``. An empty label means it is that already."""
    if not label.strip():
        return 1.0
    found = convert(label)
    if found is None or found[1] != wanted:
        example = "m or km" if wanted == "m" else "m/yr or m/day"
        raise ValueError(
            f"{subject} is in {label!r}, which cannot be converted to {wanted}; use units such as {example}."
        )
    return found[0]
