"""Development lines traced through the real grids, which guide the ranges of the simulated world."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

import icelib
from icelib.datasets import thwaites_lines as thwaites
from icelib.io.sampling import place_picks
from icelib.io.tracing import flow_band_width
from icelib.support.units import DENSITY_RATIO

SPACING, PICK_SPACING = 500.0, 10e3  # m
FROM_SET_ASIDE, FROM_EACH_OTHER = 10e3, 3e3  # m


def gaps(points: np.ndarray, lines: list[xr.Dataset]) -> np.ndarray:
    return np.min([KDTree(np.column_stack([line.x, line.y])).query(points)[0] for line in lines], axis=0)


def lattice(
    grids: dict[str, xr.DataArray], step: float, shortest: float, avoided: list[xr.Dataset]
) -> list[xr.Dataset]:
    """Grounded lines from a lattice of starts in moving ice, each cut where it nears an earlier one."""
    vx, vy, lines = grids.pop("vx").load(), grids.pop("vy").load(), list[xr.Dataset]()
    grids["speed"] = np.hypot(vx, vy).assign_attrs(units="m/yr")
    starts = list(product(*(np.arange(vx[axis].min() + 5e3, vx[axis].max(), step) for axis in "xy")))
    for x, y in sorted(
        starts, key=lambda start: -grids["surface"].sel(x=start[0], y=start[1], method="nearest").fillna(0)
    ):
        if not grids["speed"].interp(x=x, y=y) > 30 or gaps(np.array([x, y]), avoided + lines) < FROM_SET_ASIDE:
            continue
        try:
            line = icelib.trace(vx, vy, (x, y), length=300e3, spacing=SPACING)
        except ValueError:
            continue
        line = line.assign({name: icelib.regrid(grid, line) for name, grid in grids.items()})
        points = np.column_stack([line.x, line.y])
        kept = line.surface.notnull() & (gaps(points, avoided) > FROM_SET_ASIDE)
        kept &= gaps(points, avoided + lines) > FROM_EACH_OTHER
        kept &= (
            line.grounded > 0.99 if "grounded" in line else line.bed + (line.surface - line.bed) * DENSITY_RATIO > 10
        )
        line = line.isel(distance=(~kept).cumsum() == 0)
        if line.distance.size and line.distance[-1] >= shortest:
            lines.append(line.assign(width=flow_band_width(vx, vy, line), grounded=xr.ones_like(line.surface)))
    return lines


def with_picks(line: xr.Dataset, reference: xr.DataArray) -> xr.Dataset:
    """The known row nearest to each multiple of the picks' spacing is a pick."""
    known = reference.dropna("distance").distance
    wanted = np.arange(known[0] + PICK_SPACING / 4, known[-1], PICK_SPACING)
    picked = line.distance.isin(known.sel(distance=wanted, method="nearest").values)
    return line.assign(bed=reference.where(picked), bed_reference=reference)


def development_lines(data: Path) -> dict[str, list[xr.Dataset]]:
    """Lines by region. Only Pine Island's have radar; BedMachine is the truth of the others."""
    aside = [
        icelib.read_flowline(data / name) for name in ("thwaites_itslive_flowline.csv", "glaciers/tables/pope.csv")
    ]
    folder = data / "thwaites-grids"
    grids = dict(zip(("vx", "vy"), thwaites.sample_velocity(folder), strict=True))
    files = {"bed": "topog", "surface": "surface_constraints/full_CPOM_surf0000000096"}
    grids |= {name: thwaites.sample_grid(folder, file, "m") for name, file in files.items()}
    grids["accumulation"] = thwaites.sample_grid(folder, "RACMOant", "m/yr")
    regions = {"Thwaites basin": [with_picks(line, line.bed) for line in lattice(grids, 25e3, 80e3, aside)]}

    names = ("vx", "vy", "surface", "accumulation", "dhdt", "grounded")
    grids = {name: icelib.open_grid(data / "glaciers/grids/pine_island_lower_500m.nc", name) for name in names}
    radar = pd.read_csv(data / "glaciers/radar/pine_island_bedmap_cells.csv").dropna().assign(error=np.nan)
    regions["Pine Island radar"] = []
    for line in lattice(grids, 6e3, 30e3, aside):
        if (KDTree(radar[["x", "y"]]).query(np.column_stack([line.x, line.y]))[0] < 300).sum() >= 15:
            regions["Pine Island radar"].append(with_picks(line, place_picks(radar, line, 300).bed))
    return regions
