"""One vertical datum for everything: metres of ice above the geoid."""

import warnings

import xarray as xr
from numpy.typing import ArrayLike


def above_geoid(
    heights: xr.DataArray, *, geoid: ArrayLike | None, firn: ArrayLike = 0.0, datum: str | None = None
) -> xr.DataArray:
    """Heights above the geoid, with the firn's air removed.

    Parameters
    ----------
    heights
        Along a flowline, m.
    geoid
        Height of the geoid above the WGS84 ellipsoid, m. It may be None if the heights are on the geoid already.
    firn
        Firn air content to subtract, m: zero for a bed, or for a surface that is already ice-equivalent.
    datum
        ``"geoid"`` or ``"ellipsoid"``; by default the `datum` attribute that a product's reader set.
        Any other is taken as the geoid, with a warning.
    """
    datum, source = datum or heights.attrs.get("datum", "unknown"), heights.attrs.get("source", heights.name)
    if datum == "ellipsoid" and geoid is None:
        raise ValueError(f"{source} is on the ellipsoid; give the geoid's height, such as BedMachine's geoid.")
    if datum not in ("geoid", "ellipsoid"):
        warnings.warn(
            f"The vertical datum of {source} is {datum}; it is taken as the geoid. If it is the ellipsoid, say so, "
            "or heights will be off by the geoid's (about 30 m at Thwaites).",
            stacklevel=2,
        )
    shift = geoid if datum == "ellipsoid" and geoid is not None else 0.0
    return (heights - shift - firn).assign_attrs(heights.attrs | {"datum": "geoid"})
