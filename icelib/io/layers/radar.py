"""A user's soundings, from tables and rasters, on the same terms as the surface."""

import re
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj

from icelib.io import points
from icelib.io.datums import height_correction
from icelib.io.layers import mosaic
from icelib.io.layers.collection import LayerSet, is_grid
from icelib.io.layers.layer import Layer, stated
from icelib.io.lines import parse_crs
from icelib.io.sampling import decoded, grid_crs
from icelib.support.checks import counted

RADAR_COLUMNS = ["x", "y", "bed", "thickness", "error"]
RASTER_KINDS = {  # the names of a variable or a band that declare each
    "bed": r"((radar|mean|observed)_)?(bed(rock)?|topg(obs)?)(_(elevation|altitude|topography|height))?(_m)?",
    "thickness": r"([a-z]+_)*(thick(ness)?|thk(obs)?)(_m)?",
}
MOVING = 10.0  # m/yr; ice that moves so fast has some thickness
THICKEST_ICE, HIGHEST_BED = 5500.0, 9000.0  # m; Antarctica's thickest has 4900
SAME_SURFACE = 150.0  # m; a survey's elevations that lie farther from the user's surface are of something else


def _kind_of(layer: Layer) -> str:
    """Whether a raster declares that it holds the bed or the thickness. A file's name declares nothing."""
    for label in (str(layer.grid.name), str(layer.grid.attrs.get("long_name"))):
        words = "_".join(re.findall(r"[a-z]+", label.lower()))
        if kinds := [kind for kind, pattern in RASTER_KINDS.items() if re.fullmatch(pattern, words)]:
            return kinds[0]
    raise ValueError(
        f"{layer.file} does not say whether it holds the bed or the thickness; give picks_kind= or --picks-kind, as "
        "bed or thickness."
    )


def _raster_points(layer: Layer, kind: str, bounds: mosaic.Bounds, crs: pyproj.CRS) -> pd.DataFrame:
    """The cells of a radar raster that have a value, within `bounds` of `crs`."""
    grid = layer.grid
    own = grid_crs(layer.grid, crs)
    source = layer.file
    left, bottom, right, top = pyproj.Transformer.from_crs(crs, own, always_xy=True).transform_bounds(*bounds)
    near = grid.isel(x=(grid.x > left) & (grid.x < right), y=(grid.y > bottom) & (grid.y < top))
    values = mosaic.factor_of(near) * decoded(near.transpose(..., "y", "x").values, near.attrs)
    values = values.reshape(near.sizes["y"], near.sizes["x"])
    rows, columns = np.nonzero(np.isfinite(values) & (values != 0))
    frame = pd.DataFrame({"x": near.x.values[columns], "y": near.y.values[rows]})
    frame[kind] = values[rows, columns]
    return points.from_frame(frame, crs, own, source)


def _stated_unit(layers: LayerSet, file: str) -> str | None:
    return next(iter(stated(layers.overrides.units, [file, "picks"])), None)


def _surveys(layers: LayerSet, bounds: mosaic.Bounds) -> Iterator[tuple[dict[str, str], pd.DataFrame]]:
    """Each source's soundings as it gives them, with the start of its row in the table of layers."""
    working_crs = layers.crs if layers.given_crs else None
    own_crs = parse_crs(layers.overrides.picks_crs or layers.plain_crs)
    for source in layers.picks:
        if isinstance(source, pd.DataFrame):
            survey = points.from_frame(source, working_crs, own_crs, "The table of picks", _stated_unit(layers, ""))
            yield {"file": "a table"}, points.not_beyond(survey, bounds)  # as a file's are, or they would widen a map
        elif not is_grid(source):
            path = Path(source).expanduser()
            yield (
                {"file": path.name},
                points.read_points(path, working_crs, own_crs, bounds, _stated_unit(layers, path.name)),
            )
    for layer in layers.of("picks"):
        yield layer.row(), _raster_points(layer, layers.overrides.picks_kind or _kind_of(layer), bounds, layers.crs)


def _at_soundings(layers: LayerSet, survey: pd.DataFrame, some: list[Layer]) -> np.ndarray:
    return layers.at(some, survey.x.to_numpy(), survey.y.to_numpy())


def _without_fills(layers: LayerSet, survey: pd.DataFrame, source: str) -> pd.DataFrame:
    placed = np.isfinite(survey.x + survey.y)
    survey = survey[placed]
    impossible = (survey.thickness > THICKEST_ICE) | (survey.bed.abs() > HIGHEST_BED)
    layers.picks_left_out.update(
        {"with no position": int((~placed).sum()), "that no ice could give": int(impossible.sum())}
    )
    if impossible.any():
        example = survey.loc[impossible, ["thickness", "bed"]].abs().max().max()
        message = f"{source} has {counted(impossible.sum(), 'point')} that no ice could give, up to {example:g} m"
        if impossible.mean() > 0.5:
            raise ValueError(f"{message}; give the unit of its heights, with units= or --units picks=UNIT.")
        warnings.warn(f"{message}. They are set aside as fill values.", stacklevel=2)
    survey = survey[~impossible]

    zeros = survey[survey.thickness == 0]
    speeds = [_at_soundings(layers, zeros, layers.of(role)) for role in ("vx", "vy", "speed")]
    fills = zeros.index[np.nansum(np.abs(speeds), axis=0) > MOVING]
    if len(fills):
        message = f"{len(fills)} points of {source} with zero thickness lie on moving ice, and are set aside."
        warnings.warn(message, stacklevel=2)
    layers.picks_left_out["with zero thickness on moving ice"] += len(fills)
    return survey.drop(fills)


def _elevation_is_surface(layers: LayerSet, survey: pd.DataFrame) -> bool:
    """Whether a column that is only called elevation holds the surface, and neither the bed nor the aircraft."""
    usable = survey.bed.isna() & survey.elevation.notna()
    if not usable.any():
        return False
    offset = (survey.elevation - _at_soundings(layers, survey, layers.of("surface")))[usable]
    as_surface, as_bed = abs(offset.median()), abs((offset + survey.thickness).median())
    return as_surface < min(SAME_SURFACE, as_bed)


def _on_the_geoid(layers: LayerSet, survey: pd.DataFrame) -> pd.DataFrame:
    survey = survey.assign(ellipsoid=survey.ellipsoid & survey.bed.notna())
    if layers.has("geoid"):
        geoid = layers.height("geoid", partial(_at_soundings, layers, survey))
        return survey.assign(bed=survey.bed - height_correction(survey.ellipsoid.to_numpy(), geoid))
    if any((layers.overrides.surface_datum or layer.datum) == "ellipsoid" for layer in layers.of("surface")):
        return survey  # both are off by as much, so the thickness is right
    survey = survey.assign(bed=survey.bed.mask(survey.ellipsoid & survey.thickness.notna()))  # which needs no datum
    if (survey.ellipsoid & survey.bed.notna()).any():
        warnings.warn(
            "The picks are on the ellipsoid, and no geoid was given, so they are off by its height "
            "(up to 60 m); give geoid= or --geoid.",
            stacklevel=2,
        )
    return survey


def _levelled(layers: LayerSet, survey: pd.DataFrame, source: str) -> tuple[pd.DataFrame, list[str]]:
    """One survey on the surface's terms, and what that assumed."""
    assumed = []
    survey = _without_fills(layers, survey, source)
    if _elevation_is_surface(layers, survey):
        survey = survey.assign(bed=survey.bed.fillna(survey.elevation - survey.thickness))
        assumed.append("its elevation is the surface when it was flown")
    survey = _on_the_geoid(layers, survey)
    survey["thickness"] = survey.thickness.where(survey.bed.isna())

    surfaces = layers.of("surface")
    surface_has_no_air = layers.sources.get("firn") is not None or any(layer.ice_equivalent for layer in surfaces)
    if survey.thickness.notna().any() and surface_has_no_air and layers.has("firn"):
        firn = np.nan_to_num(layers.height("firn", partial(_at_soundings, layers, survey)))
        survey["thickness"] = (survey.thickness - firn).clip(0)
        assumed.append("its thickness includes the firn's air, which is taken out")
    return survey[survey.bed.notna() | survey.thickness.notna()], assumed


def _row(survey: pd.DataFrame, known: dict[str, str], assumed: list[str]) -> dict[str, str]:
    """How a survey was read, for the table of layers."""
    kinds = [name for name in ("bed", "thickness") if survey[name].notna().any()]
    datum = "ellipsoid" if survey.ellipsoid.any() else "geoid"
    row = {"layer": "picks", "file": "", "variable": " and ".join(kinds), "unit": "m", "datum": "", "years": ""} | known
    row["datum"] = datum if "bed" in kinds else ""
    row["assumed"] = "; ".join([f"{len(survey):,} points nearby", *assumed])
    return row


def read_radar(layers: LayerSet, bounds: mosaic.Bounds) -> pd.DataFrame:
    """Soundings near `bounds`: `x`, `y`, `error`, and a `bed` above the geoid or else a `thickness` of ice.

    `survey` numbers their sources, as `layers.radar_rows` lists them.
    """
    parts = [pd.DataFrame(columns=[*RADAR_COLUMNS, "survey"], dtype=float)]
    for known, survey in _surveys(layers, bounds):
        if layers.overrides.picks_datum:
            survey = survey.assign(ellipsoid=layers.overrides.picks_datum == "ellipsoid")
        survey, assumed = _levelled(layers, survey.drop_duplicates(ignore_index=True), known["file"])
        layers.radar_rows.append(_row(survey, known, assumed))
        parts.append(survey[RADAR_COLUMNS].assign(survey=len(layers.radar_rows) - 1))
    return pd.concat(parts, ignore_index=True).drop_duplicates(RADAR_COLUMNS, ignore_index=True)


def no_radar_near(layers: LayerSet, what: str) -> str:
    return (
        f"No bed point of {', '.join(row['file'] for row in layers.radar_rows)} lies near {what}. "
        "If their x and y are in another projection, give picks_crs= or --picks-crs."
    )
