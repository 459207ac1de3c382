"""Each product's conventions and traps. The product readers and the layers both take them from here."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from icelib.io.downloads import is_remote
from icelib.io.grids import component, group_with, has_variable
from icelib.io.opening import Groups, open_groups
from icelib.io.points import Source

# The two copies of ITS_LIVE's grounded height hold a reference surface, and the change from it.
HEIGHT = ("h", "height")
HEIGHT_CHANGE = ("dh", "height_change")
GROUNDED_CODES = (1, 2, 4)  # their meanings differ between BedMachine and Bedmap3, but all three rest on land
ICE_CODES = {"BedMachine": (2, 3, 4), "Bedmap3": (1, 2, 3)}
RACMO_UNIT = "kg m-2"  # totals for each step, whatever their label: the yearly file's says per second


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


def flagged_codes(mask: xr.DataArray, role: str) -> tuple[int, ...]:
    """The codes that a mask's own `flag_meanings`, if it has any, give to the ice or to what is ``"grounded"``."""
    meanings = str(mask.attrs.get("flag_meanings", "")).lower().replace("-", "_").split()
    values = re.findall(r"-?\d+", " ".join(map(str, np.ravel(mask.attrs.get("flag_values", [])))).replace(".0", ""))
    if not meanings or len(meanings) != len(values):
        return ()
    # As in BedMachine, bare land counts as grounded: it is no shelf.
    yes, no = ("ground|land|rock|lake|sheet", "float|shelf|ocean|sea|unground|not?_ground")
    if role != "grounded":
        yes, no = ("ice|glacier|ground|float|shelf|lake_vostok", "free|no_|non_|not_|sea_ice|bare")
    codes = [
        int(value)
        for value, words in zip(values, meanings, strict=True)
        if re.search(yes, words) and not re.search(no, words)
    ]
    return tuple(codes)


def _sibling(path: str, wanted: str) -> str:
    """A path with the component in its file's name changed to the one that is `wanted`, in the same letter case."""
    folder, name = re.split(r"(?=[^/\\]*$)", path, maxsplit=1)
    renamed = re.sub(r"(?i)(?<![a-z])v[xy](?![a-z])", lambda old: wanted.upper() if old[0].isupper() else wanted, name)
    return folder + renamed


def velocity_files(
    source: Source | Sequence[Source], opener: Callable[[str], Groups] = open_groups
) -> tuple[Source, Source]:
    """The files of vx and vy: a pair, one that holds both, or one of a pair whose names differ only in that."""
    if not isinstance(source, str | Path):
        east, north = source
        return east, north
    if component(source) is None or all(
        has_variable(group_with(opener(str(source)), ()), name) for name in ("vx", "vy")
    ):
        return source, source
    east, north = _sibling(str(source), "vx"), _sibling(str(source), "vy")
    for path in (east, north):
        if not is_remote(path) and not Path(path).expanduser().exists():
            raise ValueError(f"{source} holds one component, and {path} is not there; give both files, as a pair.")
    return east, north
