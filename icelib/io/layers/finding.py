"""Find each role's layers among a user's files and grids, by the conventions of the products that made them."""

import glob
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from icelib.io import grids
from icelib.io.catalogue import is_remote
from icelib.io.datums import compilation_layout, datum_of, is_ice_equivalent, title_of
from icelib.io.grids import Groups, component, group_with, has_variable, open_groups
from icelib.io.layers.layer import MASKS, UNDATED, Grid, Layer, Overrides
from icelib.io.lines import parse_crs
from icelib.io.points import Source

# The two copies of ITS_LIVE's grounded height hold a reference surface, and the change from it.
HEIGHT = ("h", "height")
HEIGHT_CHANGE = ("dh", "height_change")
GROUNDED_CODES = (1, 2, 4)  # their meanings differ between BedMachine and Bedmap3, but all three rest on land
ICE_CODES = {"BedMachine": (2, 3, 4), "Bedmap3": (1, 2, 3)}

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
ONLY_THE_SURFACES = (*MASKS, "geoid", "firn")  # another product's mask or geoid may not suit the surface

Opener = Callable[[str], Groups]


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


def listed(sources: Any) -> list[tuple[int | None, Any]]:
    """Each source with the year that it was given under, if any."""
    if isinstance(sources, Mapping) and not isinstance(sources, xr.Dataset):
        return list(sources.items())
    several = isinstance(sources, Iterable) and not isinstance(sources, str | xr.DataArray | xr.Dataset | pd.DataFrame)
    return [(None, source) for source in (sources if several else [sources]) if source is not None]


def file_and_variable(source: str | Path) -> tuple[str, str | None]:
    """The two parts of FILE:VARIABLE."""
    named = None if Path(source).expanduser().exists() else re.fullmatch(r"(.+\.\w+):([\w/]+)", str(source))
    return (named[1], named[2]) if named else (str(source), None)


def expanded(sources: Any) -> Any:
    """A role's sources with any * or ? in a file's name matched, which Windows' shells leave to the program."""
    if isinstance(sources, list | tuple | Iterator):
        return [match for source in sources for _, match in listed(expanded(source))]
    if not isinstance(sources, str | Path):
        return sources
    pattern, variable = file_and_variable(sources)
    path = Path(pattern).expanduser()
    if is_remote(pattern) or path.exists() or not re.search(r"[*?]", pattern):
        return sources
    return [f"{match}:{variable}" if variable else match for match in sorted(glob.glob(str(path)))] or sources


def _grid_of(data: xr.Dataset, path: str, names: tuple[str, ...], crs: Any, *, sole: bool = False) -> xr.DataArray:
    return grids.standard_grid(data, grids.pick_variable(data, names, path, sole=sole), path, fallback_crs=crs)


def _surface_layer(data: xr.Dataset, path: str, grid: xr.DataArray, crs: Any) -> Layer:
    labels = " ".join(str(value) for key, value in data[grid.name].attrs.items() if key != "grid_mapping")
    datum = datum_of(grid, labels, title_of(data))
    layer = Layer("surface", grid, datum=datum, ice_equivalent=is_ice_equivalent(data, labels))
    is_reference = grid.name in HEIGHT and grid.ndim == 2
    if is_reference and grids.has_variable(data, *HEIGHT_CHANGE):
        return replace(layer, grid=_grid_of(data, path, HEIGHT_CHANGE, crs), reference=grid)
    return layer


def _mask_layer(role: str, grid: xr.DataArray) -> Layer:
    if codes := flagged_codes(grid, role):
        return Layer(role, grid, codes=codes).noting(f"its flags {', '.join(map(str, codes))} mean yes")
    if role == "grounded" and str(grid.name).lower() == "mask":
        return Layer(role, grid, codes=GROUNDED_CODES)
    return Layer(role, grid)


def _from_file(role: str, source: str | Path, crs: Any, needed: bool, opener: Opener) -> Layer | None:
    """Unless it is `needed`, a file without the role's variable gives None."""
    path, variable = file_and_variable(source)
    names = (variable,) if variable and needed else NAMES[role]
    data = grids.group_with(opener(path), names)
    has_own_name = grids.has_variable(data, *names)

    product = compilation_layout(data)
    uses_mask = grids.has_variable(data, "mask") and (names == ("mask",) or not has_own_name)
    if role in MASKS and product and uses_mask:
        grid = _grid_of(data, path, ("mask",), crs)
        usual = GROUNDED_CODES if role == "grounded" else ICE_CODES[product]
        return Layer(role, grid, codes=flagged_codes(grid, role) or usual)

    if not needed and not has_own_name:
        return None
    if role == "dhdt" and not variable and not has_own_name:
        names += HEIGHT_CHANGE
    grid = _grid_of(data, path, names, crs, sole=not variable)
    if role in MASKS:
        return _mask_layer(role, grid)
    return _surface_layer(data, path, grid, crs) if role == "surface" else Layer(role, grid)


def _from_array(role: str, grid: xr.DataArray) -> Layer:
    grid = grids.as_grid(grid, f"The {role}")
    if role in MASKS:
        return _mask_layer(role, grid)
    if role != "surface":
        return Layer(role, grid)
    return Layer(role, grid, datum=grid.attrs.get("datum") or datum_of(grid, grid.attrs.get("long_name", ""), ""))


def _opened(role: str, source: Grid, overrides: Overrides, opener: Opener, needed: bool) -> Layer | None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*records no projection")  # the layer says so
        if not isinstance(source, str | Path):
            return _from_array(role, source) if needed else None
        return _from_file(role, source, overrides.crs and parse_crs(overrides.crs), needed, opener)


def open_layer(
    role: str, source: Grid, overrides: Overrides, year: int | None = None, opener: Opener = open_groups
) -> Layer:
    """A grid, a file or FILE:VARIABLE as a layer."""
    layer = _opened(role, source, overrides, opener, needed=True)
    assert layer is not None
    return overrides.applied(replace(layer, year=year or UNDATED))


def _sought(role: str, holders: list[Grid], overrides: Overrides, opener: Opener) -> Layer | None:
    """A role's layer from the first of some other roles' files that has it."""
    for source in holders:
        if (layer := _opened(role, source, overrides, opener, needed=False)) is None:
            continue
        try:
            return overrides.applied(layer)
        except ValueError as error:  # the user did not ask for this layer, so it may not stop the run
            warnings.warn(f"{error} It is left out.", stacklevel=2)
    return None


def _holders(role: str, given: Mapping[str, list[tuple[int | None, Any]]]) -> list[Grid]:
    """The files in which a role that was not given is sought."""
    if role == "speed" or (role in ("vx", "vy") and given["speed"]):
        return []
    files = [given[other][0][1] for other in ("surface", "vx", "speed") if given[other]]
    return files[:1] if role in ONLY_THE_SURFACES and given["surface"] else files


def open_layers(sources: Mapping[str, Any], overrides: Overrides) -> Iterator[Layer]:
    """Layers from each role's sources. A role with none is sought in the surface's file, and then in the velocity's.

    A role whose source is False is not sought.
    """
    given = {role: listed(sources.get(role)) for role in NAMES}
    opener = cache(open_groups)  # so that a file is opened once, however many layers it holds
    if len(given["vx"]) == 1 and not given["vy"]:
        year, source = given["vx"][0]
        if isinstance(source, str | Path):
            _, north = velocity_files(file_and_variable(source)[0], opener)
            given["vy"] = [(year, north)]
    for role, entries in given.items():
        if sources.get(role) is False:
            continue
        for year, source in entries:
            yield open_layer(role, source, overrides, year, opener)
        if not entries and (layer := _sought(role, _holders(role, given), overrides, opener)):
            yield layer
