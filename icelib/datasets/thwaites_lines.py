"""The Thwaites flowline, from the authors' series, from the sample grids, or from the paper's own products."""

import gzip
import struct
import warnings
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from icelib.io import catalogue, products
from icelib.io.datums import above_geoid, warn_of_unknown_datum
from icelib.io.layers.collection import LayerSet
from icelib.io.layers.layer import RACMO_UNIT, Overrides
from icelib.io.lines import ANTARCTIC, along, transform
from icelib.io.sampling import regrid
from icelib.io.tracing import trace
from icelib.io.vectors import grounding_position, read_outlines
from icelib.support.units import DENSITY_RATIO
from icelib.support.variables import labelled
from icelib.tools.flowline.building import sample_layers

NODES = 2001
SERIES_YEARS = np.arange(2000, 2021)
POSITIONS = {"x": 39, "y": 16055}  # the byte at which each starts, in the unzipped .rds file

START = (-1380734.0, -409698.0)  # the paper's, in EPSG:3031
SAMPLE_PICKS = 30
SAMPLE_EPOCH = 2004  # the sample's files are numbered by the months since this year
BEDMACHINE_DENSITY_RATIO = 917 / 1027
# The rows of the ITS_LIVE line at which BedMachine stands in for radar. They were drawn at random.
SERIES_PICKS = [0, 80, 200, 220, 340, 460, 480, 520, 560, 640, 840, 860, 880, 900, 940]
SERIES_PICKS += [1000, 1180, 1300, 1340, 1360, 1380, 1400, 1420, 1440, 1500, 1520, 1800, 1920, 1940, 2000]
SERIES_FIRN = 20.0  # m; the median height of that line's surface over BedMachine's, which holds no air
STAND_IN = "BedMachine samples, a stand-in for radar"
PAPER_PICK_RADIUS = 200.0  # m
PAPER_MELT = 33.0  # m/yr; the sample grids have no melt


def read_qs(path: Path, header: int, count: int) -> np.ndarray:
    """So many doubles from a file of R's qs package, in which they follow `header` bytes."""
    content = path.read_bytes()
    blocks = []
    start = 20
    for _ in range(struct.unpack_from("<Q", content, 12)[0]):
        (size,) = struct.unpack_from("<I", content, start)
        blocks.append(numcodecs.Zstd().decode(content[start + 4 : start + 4 + size]))
        start += 4 + size
    # The first bytes of all the numbers come first, then all the second bytes, and so on.
    shuffled = np.frombuffer(b"".join(blocks), np.uint8, 8 * count, header)
    values = shuffled.reshape(8, count).T.copy().view("<f8").ravel()
    return np.where(np.isnan(values), np.nan, values)  # R's NA is a NaN that makes arithmetic warn


def read_series(folder: Path) -> xr.Dataset:
    """`surface` and `speed` by (year, distance) from 2000 to 2020, and the mean `accumulation` and `basal_melt`.

    They are the R files of Vu et al., which are pinned by checksum, so only their own layouts need reading.
    """
    line = gzip.decompress((folder / "flowline_regrid.rds").read_bytes())
    x, y = (np.frombuffer(line, ">f8", NODES, start).astype(float) for start in POSITIONS.values())
    distance = along(x, y)

    def by_year(name: str) -> xr.DataArray:
        values = read_qs(folder / name, 4, len(SERIES_YEARS) * NODES)
        return xr.DataArray(values.reshape(-1, NODES), dims=("year", "distance"))

    def mean(name: str, header: int, years: int) -> xr.DataArray:
        values = read_qs(folder / name, header, years * NODES)
        return xr.DataArray(values.reshape(NODES, -1), dims=("distance", "year")).mean("year")

    variables = {
        "surface": by_year("surface_elev/surf_elev_mat.qs"),
        "speed": by_year("velocity/all_velocity_arr.qs"),
        "accumulation": mean("SMB/flowline_landice_smb.qs", 6, 38),
        "basal_melt": -mean("SMB/flowline_shelf_melt.qs", 4, 26),  # the file's is negative for melting
    }
    return xr.Dataset(
        variables, {"year": SERIES_YEARS, "distance": distance, "x": ("distance", x), "y": ("distance", y)}
    )


def sample_grid(folder: Path, name: str, units: str) -> xr.DataArray:
    """One of the sample's raw 1.5 km grids, in the form that `open_grid` gives."""
    values = np.fromfile(folder / f"{name}.bin", ">f8").reshape(300, 260)[:292, :255].astype(float)
    coordinates = {
        "y": -663000.0 + 1500 * np.arange(292),
        "x": -1643000.0 + 1500 * np.arange(255),
        "spatial_ref": ((), 0, {"crs_wkt": pyproj.CRS(ANTARCTIC).to_wkt()}),
    }
    attributes = {"units": units, "source": f"{name}.bin"}
    return xr.DataArray(np.where(values == -999999, np.nan, values), coordinates, ("y", "x"), attrs=attributes)


def sample_velocity(folder: Path) -> tuple[xr.DataArray, xr.DataArray]:
    return sample_grid(folder, "velobsSnapu", "m/yr"), sample_grid(folder, "velobsSnapv", "m/yr")


def _finished(line: xr.Dataset, columns: dict[str, xr.DataArray], **attributes: str) -> xr.Dataset:
    """A line from `sample_layers`, with the columns for which it has no role."""
    extra = {name: values.drop_attrs() for name, values in columns.items()}
    whole = xr.merge(
        [line.drop_vars(list(extra), errors="ignore").drop_attrs(), extra], join="outer", compat="override"
    )
    attributes = line.attrs | {"title": "Thwaites", "datum": "geoid, ice equivalent"} | attributes
    return labelled(whole.transpose("year", "distance")).assign_attrs(attributes)


def from_sample(folder: Path, nodes: int = 2001) -> xr.Dataset:
    """The flowline from the sample grids: speeds for 2005 to 2017, and surfaces for 2007, 2012 and 2017."""
    vx, vy = sample_velocity(folder)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The flowline leaves the velocity data")  # at the calving front
        line = trace(vx, vy, START, nodes=nodes)

    def yearly(pattern: str, years: range, units: str) -> dict[int, xr.DataArray]:
        return {year: sample_grid(folder, pattern.format(12 * (year - SAMPLE_EPOCH)), units) for year in years}

    east, north, errors = (
        yearly(f"velocity_constraints/velobsMoug{{:010d}}{part}", range(2005, 2018), "m/yr")
        for part in ("u", "v", "err")
    )
    sources = {
        "vx": east,
        "vy": north,
        "surface": yearly("surface_constraints/full_CPOM_surf{:010d}", range(2007, 2018, 5), "m"),
        "accumulation": sample_grid(folder, "RACMOant", "m/yr"),
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no data along")  # as in several early years
        warnings.filterwarnings("ignore", "Spikes .*err.bin")  # the stated errors are patchy, which is no fault
        table = sample_layers(LayerSet(sources, Overrides(surface_datum="geoid")), line, (vx, vy))
        error = xr.concat([regrid(grid, line) for grid in errors.values()], pd.Index(list(errors), name="year"))

    bed, thickness = (regrid(sample_grid(folder, name, "m"), line) for name in ("topog", "BedMachineThickRema"))
    floating = thickness * BEDMACHINE_DENSITY_RATIO + bed <= 0
    picked = np.zeros(nodes, bool)
    picked[np.random.default_rng(0).choice(nodes, min(SAMPLE_PICKS, nodes), replace=False)] = True
    columns = {
        "speed_error": error.where(table.speed.notnull()),  # its gaps hold the hypotenuse of two fill values
        "basal_melt": xr.full_like(bed, PAPER_MELT),
        "grounded": (floating.cumsum() == 0).astype(float),
        "bed": bed.where(picked),
        "bed_reference": bed,
    }
    credit = "dngoldberg/thwaites_trans_cal: MEaSUREs velocity, Bamber and CPOM surface, BedMachine v3, RACMO"
    return _finished(table, columns, source=credit, bed_picks=STAND_IN)


def from_series(series: Path, grids: Path, first_year: int = 2010) -> xr.Dataset:
    """The ITS_LIVE line from `first_year` to 2020. Its surface is of snow, and its `firn_air` attribute says so."""
    if not SERIES_YEARS[0] <= first_year < SERIES_YEARS[-1]:
        raise ValueError(
            f"The ITS_LIVE series may start from {SERIES_YEARS[0]} to {SERIES_YEARS[-2]}; {first_year} was asked for."
        )
    line = read_series(series).sel(year=slice(first_year, None)).assign_attrs(crs=ANTARCTIC)
    bed = regrid(sample_grid(grids, "topog", "m"), line).drop_attrs()
    picked = np.isin(np.arange(len(bed)), SERIES_PICKS)
    sources = "bao-anh-vu/npi_icesheet: ITS_LIVE height, speed and melt, RACMO; BedMachine v3"
    line = line.assign(bed=bed.where(picked), bed_reference=bed)
    return labelled(line).assign_attrs(title="Thwaites", source=sources, bed_picks=STAND_IN, firn_air=SERIES_FIRN)


def from_products(
    folder: Path, nodes: int = 2001, *, surface_datum: str | None = None, online: bool = True
) -> xr.Dataset:
    """The flowline from the paper's products, found in `folder` or read from their public addresses.

    `surface_datum` is that of the ITS_LIVE height, which its documents leave open.
    """
    # BedMachine comes first because it needs a login: its absence should stop the run before any long read.
    names = ["bedmachine", *(name for name in catalogue.OFFICIAL if name not in ("bedmachine", "grounding_line"))]
    found = {name: catalogue.locate(name, folder, online=online) for name in names}
    vx, vy = products.velocity_grids(found["velocity"][-1])
    line = trace(vx, vy, START, nodes=nodes)
    bedmachine = found["bedmachine"][-1]
    land = products.topography(bedmachine, line)
    if surface_datum is None:
        warn_of_unknown_datum(Path(found["height"][-1]).name, "unknown")
    years = pd.Index(catalogue.PRODUCT_YEARS, name="year")
    layers = {
        "vx": vx,
        "vy": vy,
        "surface": found["height"][-1],
        "picks": found["picks"],
        "accumulation": found["accumulation"][0],
        "dhdt": False,
        "geoid": bedmachine,
        "firn": bedmachine,
    }
    inputs = LayerSet(layers, Overrides(units={"accumulation": RACMO_UNIT}, surface_datum=surface_datum or "geoid"))
    table = sample_layers(inputs, line, (vx, vy), PAPER_PICK_RADIUS).reindex(year=years)

    speeds = xr.concat([products.velocity(found[f"velocity_{year}"][-1], line) for year in years], years)
    grounded = (~land.grounded).cumsum() == 0
    if catalogue.present("grounding_line", folder):
        found["grounding_line"] = outlines = catalogue.locate("grounding_line", folder)
        grounded = line.distance.reset_coords(drop=True) <= grounding_position(line, read_outlines(outlines[-1]))
    variables = {
        "surface_error": products.grounded_height(found["height"][-1], line, years).surface_error,
        "speed": speeds.speed,
        "speed_error": speeds.speed_error,
        "basal_melt": products.shelf_melt(found["melt"][-1], line),
        "grounded": grounded.astype(float),
        "bed_error": table.get("bed_error", xr.full_like(table.bed, np.nan)),
        "bed_reference": above_geoid(land.bed, geoid=land.geoid),
    }
    sources = ", ".join(Path(source).name for sources in found.values() for source in sources)
    return _finished(
        table,
        variables,
        source=sources,
        bed_picks="Bedmap radar",
        surface_datum=surface_datum or "unknown",
    )


def thwaites_layers(grids: Path, radar: Path) -> dict[str, Any]:
    """What `map_bed` needs: the sample grids of 2007, and the radar of 2005 where later flights cross it."""
    first, last = (sample_grid(grids, f"surface_constraints/full_CPOM_surf{months:010d}", "m") for months in (36, 156))
    bed, thickness = (sample_grid(grids, name, "m") for name in ("topog", "BedMachineThickRema"))
    crossings = pd.read_csv(radar / "matched_pairs.csv")
    x, y = transform(crossings.lon, crossings.lat, "EPSG:4326", ANTARCTIC)
    vx, vy = sample_velocity(grids)
    return {
        "vx": vx,
        "vy": vy,
        "surface": first.assign_attrs(datum="geoid"),
        "dhdt": ((last - first) / 10).assign_attrs(units="m/yr", source="CPOM, 2007 to 2017"),
        "accumulation": sample_grid(grids, "RACMOant", "m/yr"),
        "grounded": (DENSITY_RATIO * thickness + bed > 1).where(thickness > 0).assign_attrs(source="BedMachine"),
        "picks": pd.DataFrame({"x": x, "y": y, "thickness": crossings.ice_thickness_agasea - SERIES_FIRN}),
    }
