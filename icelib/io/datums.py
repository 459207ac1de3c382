"""One vertical datum for everything: metres of ice above the geoid."""

import re
import warnings
from typing import Any

import pyproj
import xarray as xr
from numpy.typing import ArrayLike

from icelib.io.grids import has_variable

_ELLIPSOIDAL = re.compile(r"ellips|wgs ?84|(?<![a-z])(atl(06|11|14)|rema|arcticdem|setsm|gr?imp|tdm1|tandem)")
_GEOIDAL = re.compile(r"geoid|sea.level|orthometric|egm.?\d|eigen|(?<![a-z])m?a\.?s\.?l(?![a-z])")


def vertical_axis(grid: xr.DataArray) -> Any:
    """The third axis of a grid's projection, if it has one."""
    if "spatial_ref" not in grid.coords:
        return None
    axes = pyproj.CRS(grid.spatial_ref.attrs["crs_wkt"]).axis_info
    return axes[2] if len(axes) > 2 else None


def product_datum(title: str) -> str:
    """The datum that a file's title vouches for. A crop that has lost its title may have been shifted."""
    return "geoid" if names_a_compilation(title) else "unknown"


def datum_of(grid: xr.DataArray, labels: str, title: str) -> str:
    """``"geoid"``, ``"ellipsoid"`` or ``"unknown"``, from the projection, the product or the variable's labels."""
    if axis := vertical_axis(grid):
        return "ellipsoid" if "ellips" in axis.name.lower() else "geoid"
    if product_datum(title) == "geoid" and "ell" not in str(grid.name):
        return "geoid"
    # In a file's name, WGS84 is usually the map's datum.
    names = re.sub(r"wgs.?84", "", f"{grid.name} {grid.attrs.get('source', '')}".lower())
    for text in (labels.lower(), names):
        if _GEOIDAL.search(text):
            return "geoid"
        if _ELLIPSOIDAL.search(text):
            return "ellipsoid"
    return "unknown"


def height_correction(on_ellipsoid: Any, geoid: Any, firn: Any = 0.0) -> Any:
    """What to subtract (m) from heights to put them on the geoid, with no air in the ice."""
    return xr.where(on_ellipsoid, geoid, 0.0) + firn


def warn_of_unknown_datum(source: str, datum: str) -> None:
    warnings.warn(
        f"The vertical datum of {source} is {datum}; it is taken as the geoid. If it is the ellipsoid, say so, "
        "or heights will be off by the geoid's (about 30 m at Thwaites).",
        stacklevel=3,
    )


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
    datum = datum or heights.attrs.get("datum", "unknown")
    source = heights.attrs.get("source", heights.name)
    if datum == "ellipsoid" and geoid is None:
        raise ValueError(f"{source} is on the ellipsoid; give the geoid's height, such as BedMachine's geoid.")
    if datum not in ("geoid", "ellipsoid"):
        warn_of_unknown_datum(source, datum)
    correction = height_correction(datum == "ellipsoid", 0.0 if geoid is None else geoid, firn)
    return (heights - correction).assign_attrs(heights.attrs | {"datum": "geoid"})


def title_of(data: xr.Dataset) -> str:
    return str(data.attrs.get("Title", data.attrs.get("title", "")))


def names_a_compilation(text: str) -> bool:
    """Whether a title or a file's name is that of BedMachine or Bedmap, which span many years and lie on a geoid."""
    return bool(re.search("bedmachine|bedmap", text, re.IGNORECASE))


def compilation_layout(data: xr.Dataset) -> str | None:
    """Whose variables a file has: ``"BedMachine"``, ``"Bedmap3"`` or neither's."""
    if has_variable(data, "bed"):
        return "BedMachine"
    return "Bedmap3" if has_variable(data, "bed_topography") else None


def is_ice_equivalent(data: xr.Dataset, labels: str = "", *, known_product: bool = False) -> bool:
    """Whether the firn's air is already out of a file's surface, as it is in BedMachine Antarctica alone.

    A crop of that may have lost its firn variable. It is recognised only if the caller knows it for a product.
    """
    if "ice equivalent" in labels.replace("-", " "):
        return True
    if compilation_layout(data) != "BedMachine":
        return False
    return has_variable(data, "firn") or (known_product and "greenland" not in str(data.attrs).lower())
