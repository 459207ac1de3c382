"""`map_bed`: read the layers, fit the field, test it and draw from it."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from icelib import scores
from icelib.io.layers.collection import LayerSet
from icelib.io.layers.layer import Grid, Grids
from icelib.support.checks import as_attributes, as_json, warn_of_failed, whole_number
from icelib.support.fingerprints import digest
from icelib.support.folder import provenance, run_folder
from icelib.support.parallel import progress
from icelib.support.randomness import Stream, generator
from icelib.support.storage import refuse_overwriting
from icelib.support.units import DENSITY_RATIO
from icelib.support.variables import labelled
from icelib.tools.bedmap.checks import SelfTest, map_checks, of_inputs, self_test
from icelib.tools.bedmap.draws import Drawn, cell_areas, draw_thickness, mass_residuals, radar_distance
from icelib.tools.bedmap.field import (
    EVALUATIONS,
    PRIOR_MEDIANS,
    Field,
    Hyperparameters,
    fit_hyperparameters,
    reweighted,
)
from icelib.tools.bedmap.terrain import Terrain, read_terrain

MOST_DRAWN_VALUES = 6e7  # draws times cells, which fill about 2 GB as they are drawn and stored


def _drawn(terrain: Terrain, draws: int, seed: int) -> tuple[Drawn, Field, Hyperparameters, SelfTest]:
    """Draws of the thickness, the field and the hyperparameters that gave them, and their test."""
    field = Field.of(terrain)
    hyperparameters = PRIOR_MEDIANS
    with progress(6, "Mapping the bed") as bar:
        # Outliers would spoil the fit, and are found only given one. So the two take turns.
        for turn, evaluations in enumerate((EVALUATIONS, EVALUATIONS // 2)):
            hyperparameters = fit_hyperparameters(field, hyperparameters, evaluations)
            bar.update()
            field = reweighted(field, hyperparameters, generator(seed, Stream.TUNING, turn))
            bar.update()
        test = self_test(field, hyperparameters, seed)
        bar.update()
        drawn = draw_thickness(field, hyperparameters, draws, seed)
        bar.update()
    return drawn, field, hyperparameters, test


def _dataset(field: Field, drawn: Drawn, crs: pyproj.CRS | None) -> xr.Dataset:
    terrain = field.terrain
    thickness = drawn.thickness
    surface = np.where(terrain.ice, terrain.surface, np.nan).astype(np.float32)
    bed = surface - thickness
    areas = cell_areas(terrain.grid, terrain.cell, crs)
    above = (scores.height_above_flotation(*pair, DENSITY_RATIO).clip(0) for pair in zip(thickness, bed, strict=True))
    maps = {"surface": surface, "grounded": terrain.ice, "bed_picks": surface - terrain.radar}
    maps["suspect_bed"] = np.where(field.pick_inflation > 1, maps["bed_picks"], np.nan)
    maps |= {
        "at_flotation": drawn.at_flotation,
        "distance_to_radar": np.where(terrain.ice, radar_distance(field), np.nan),
    }
    maps["mass_residual"], maps["draws_mass_residual"] = mass_residuals(terrain, thickness)
    variables: dict[str, Any] = {name: (("y", "x"), values) for name, values in maps.items()}
    variables |= {"bed": (("member", "y", "x"), bed), "thickness": (("member", "y", "x"), thickness)}
    variables["volume"] = ("member", [np.nansum(member * areas) for member in thickness])
    variables["volume_above_flotation"] = ("member", [np.nansum(member * areas) for member in above])
    result = labelled(xr.Dataset(variables, {"y": terrain.grid.y.values, "x": terrain.grid.x.values}))
    return result if crs is None else result.rio.write_crs(crs).rio.write_coordinate_system()


def map_bed(
    source: str | Path | None = None,
    *,
    vx: Grids | None = None,
    vy: Grids | None = None,
    surface: Grids | None = None,
    picks: Grid | Iterable[Grid] | pd.DataFrame | None = None,
    accumulation: Grids | None = None,
    dhdt: Grids | None = None,
    grounded: Grids | None = None,
    outline: Grid | None = None,
    geoid: Grid | float | None = None,
    firn: Grid | float | None = None,
    surface_datum: str | None = None,
    picks_datum: str | None = None,
    crs: Any = None,
    picks_crs: Any = None,
    picks_kind: str | None = None,
    units: Mapping[str, str] | None = None,
    years: Mapping[str, int | None] | None = None,
    bounds: tuple[float, float, float, float] | None = None,
    spacing: float | None = None,
    draws: int = 100,
    seed: int = 0,
    screen: bool = True,
    out: str | Path | None = None,
) -> xr.Dataset:
    """Draw the bed under grounded ice from all of its radar, its velocity and its surface.

    Parameters
    ----------
    source
        One file that holds the surface and the velocity, in place of `vx`, `vy` and `surface`.
    vx, vy, surface
        Each is a file, ``"FILE:VARIABLE"`` or a grid; or several years or tiles, which are averaged. The unit is the
        file's, or else m/yr and m.
    picks
        Radar: files or a table with `x`, `y` (or `lon`, `lat`) and `bed` or `thickness` (m), or a raster that is empty
        between the soundings.
    accumulation, dhdt
        Grids of the surface mass balance and of the surface's change, m of ice a year.
    grounded, outline
        Masks of the grounded ice and of all the ice; the outline may be polygons. Any layer that is not given is sought
        in the surface's file.
    geoid, firn
        Grids or numbers, m: the geoid's height above the ellipsoid, and the air to take out of the ice.
    surface_datum, picks_datum
        ``"geoid"`` or ``"ellipsoid"``, in place of what the files say.
    crs, picks_crs
        The projection of grids that record none, and of the picks' x and y if it is not the velocity's.
    picks_kind
        ``"bed"`` or ``"thickness"``: what a raster of picks holds, if its variable or its band is not named so.
    units, years
        In place of the guesses, by role or by a file's name, as in ``{"velocity": "m/day"}`` or ``{"dem.tif": 2012}``.
    bounds
        Left, bottom, right and top (m), in the velocity's projection. By default, the ice around the radar.
    spacing
        The cells' size, m. By default about three quarters of the ice's thickness, and no finer than the velocity.
    draws
        How many beds to draw.
    seed
        Sets all the random numbers.
    screen
        Treat spikes, fills and false matches in the grids as gaps.
    out
        A folder for posterior.nc, GeoTIFFs, the volumes and `report.html`.

    Returns
    -------
    xarray.Dataset
        `bed` and `thickness` (m) by (member, y, x), and each member's `volume` and `volume_above_flotation` (m³).
        By (y, x): `distance_to_radar` (m), `at_flotation`, and how far the mean and the draws are from conserving mass
        (m/yr). The variables `band_*` hold its test of itself, and the attributes its hyperparameters and checks.

    Examples
    --------
    >>> files = icelib.datasets.example_files()  # synthetic
    >>> bounds = (-1450e3, -425e3, -1385e3, -395e3)
    >>> result = icelib.map_bed(
    ...     files["bedmachine"], vx=files["velocity"], picks=files["picks"], bounds=bounds, spacing=2000, draws=40
    ... )
    >>> result.bed.dims
    ('member', 'y', 'x')
    """
    draws, seed = whole_number("draws", draws, 1), whole_number("seed", seed, 0)
    if spacing is not None and not spacing > 0:
        raise ValueError(f"Give a positive spacing; found {spacing}.")
    if bounds is not None and not (len(bounds) == 4 and bounds[0] < bounds[2] and bounds[1] < bounds[3]):
        raise ValueError(f"The bounds are {bounds}; give left, bottom, right and top.")
    surface = source if surface is None else surface
    inputs = LayerSet.from_arguments(locals())
    if not inputs.of("surface"):
        raise ValueError("A bed map needs a surface; give surface= or --surface.")
    if out is not None:
        from icelib.tools.bedmap.report import FILES, write_map  # loads matplotlib

        refuse_overwriting([Path(out, name) for name in FILES], inputs.files)
    if bounds is not None and inputs.plain_crs != inputs.crs:
        bounds = pyproj.Transformer.from_crs(inputs.plain_crs, inputs.crs, always_xy=True).transform_bounds(*bounds)
    terrain, radar = read_terrain(inputs, bounds, spacing, screen)
    if draws * max(terrain.ice.sum(), terrain.ice.size / 3) > MOST_DRAWN_VALUES:
        raise ValueError(
            f"{draws} draws of {terrain.ice.size:,} cells are too many to hold; give fewer draws= or --draws."
        )
    maps = [values for values in vars(terrain).values() if isinstance(values, np.ndarray)]
    attributes = inputs.attributes() | {"seed": seed, "spacing": terrain.cell}
    settings = {"study": "bed_map", "synthetic": "synthetic" in attributes, "draws": draws, "seed": seed}
    settings["data"] = digest([np.nan_to_num(values).tobytes() for values in maps])
    given = {"bounds": bounds, "spacing": terrain.cell, "screen": screen} | asdict(inputs.overrides) | inputs.numbers
    files = [file for file in inputs.files if not np.isscalar(file) or isinstance(file, str)]
    attributes |= provenance(files, settings | given)
    attributes["input_checks"] = as_json(of_inputs(inputs, radar, terrain))
    with run_folder(out, settings) as folder:
        drawn, field, hyperparameters, test = _drawn(terrain, draws, seed)
        result = _dataset(field, drawn, inputs.given_crs and inputs.crs).assign(labelled(test.bands))
        result = result.assign_attrs(attributes | hyperparameters._asdict() | test.facts)
        checks = map_checks(result)
        result = result.assign_attrs(as_attributes(checks))
        warn_of_failed(checks)
        if out is not None:
            write_map(folder, result)
    return result
