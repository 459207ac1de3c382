"""A made-up glacier written in the layouts of the real products, traps included."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyogrio
import shapely
import xarray as xr

from icelib.datasets.thwaites_lines import START
from icelib.datasets.twins import TWIN_LENGTH, observation_errors, twin_truth
from icelib.io.lines import ANTARCTIC, transform
from icelib.support.units import ICE_DENSITY

GEOID, FIRN = -29.0, 18.0  # m
POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "latitude_of_projection_origin": -90.0,
    "standard_parallel": -71.0,
    "straight_vertical_longitude_from_pole": 0.0,
    "false_easting": 0.0,
    "false_northing": 0.0,
}
ROTATED: dict[str, Any] = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": -180.0,
    "grid_north_pole_longitude": -170.0,
}
PACKED = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32767}
DAYS = {"units": "days since 1950-01-01"}


def _spread(profile: xr.DataArray, spacing: float) -> xr.DataArray:
    """A profile laid out on the map, flowing toward -x from the paper's start point, with y descending."""
    x = START[0] + np.arange(-TWIN_LENGTH, 2 * spacing, spacing)
    y = START[1] + spacing / 3 + np.arange(20e3, -20e3, -spacing)
    along = (
        profile.astype(float)
        .interp(distance=xr.DataArray(np.clip(START[0] - x, 0, TWIN_LENGTH), {"x": x}))
        .drop_vars("distance")
    )
    return along.expand_dims(y=y).transpose(..., "y", "x").drop_attrs()


def _write(path: Path, variables: dict[str, tuple[xr.DataArray, str, Any]], title: str = "", **mapping: Any) -> None:
    name = "rotated_pole" if mapping else "mapping"
    data = xr.Dataset(
        {key: grid.assign_attrs(units=units, grid_mapping=name) for key, (grid, units, _) in variables.items()}
    )
    data[name] = ((), np.float32(0), mapping or POLAR | {"spatial_epsg": 3031.0})
    data.attrs = {"title": f"synthetic {title}".strip(), "synthetic": 1}
    data.to_netcdf(path, encoding={key: encoding for key, (_, _, encoding) in variables.items()})


def _timed(grid: xr.DataArray, years: np.ndarray) -> xr.DataArray:
    return grid.assign_coords(time=("time", (years - 1950) * 365.25, DAYS))


def _velocities(folder: Path, truth: xr.Dataset, errors: xr.DataArray) -> None:
    slope = _spread(np.log(truth.width).differentiate("distance"), 500.0)
    turn = slope * (slope.y - START[1])
    speeds = {0: truth.velocity.mean("year")}
    for year in truth.year.values:
        speed = (truth.velocity + errors).sel(year=year, drop=True)
        speeds[year] = speed.where((year >= 2013) | (abs(speed.distance - 130e3) < 5e3))
    for year, profile in speeds.items():
        speed = _spread(profile, 500.0)
        floats = {"dtype": "float32", "_FillValue": -32767.0}
        variables = {"vx": -speed, "vy": (speed * turn).transpose("y", "x"), "v": speed}
        written = {name: (grid, "meter/year", floats) for name, grid in variables.items()}
        written["v_error"] = (
            5 + 0.012 * speed,
            "meter/year",
            {"dtype": "uint16", "_FillValue": None, "missing_value": 32767},
        )
        _write(folder / f"ITS_LIVE_velocity_120m_RGI19A_{year:04d}_v02_synthetic.nc", written)


def _heights(folder: Path, truth: xr.Dataset, errors: xr.DataArray, grounded: xr.DataArray) -> None:
    snow = _spread((truth.surface + errors + FIRN).where(grounded), 1920.0)
    reference = snow.sel(year=2013, drop=True)
    months = 2010 + (np.arange(12 * len(truth.year)) + 0.5) / 12
    change = (snow - reference).isel(year=xr.DataArray(np.arange(len(months)) // 12, dims="time")).drop_vars("year")
    change = _timed(change + xr.DataArray(0.1 * np.sin(2 * np.pi * months), dims="time"), months)
    variables = {
        "h": (reference, "m", {"dtype": "float32"}),
        "dh": (change, "m", PACKED),
        "rmse": (0 * change + 0.3, "m", PACKED),
    }
    _write(folder / "ANT_G1920V01_GroundedIceHeight_synthetic.nc", variables)
    melt = _spread(-truth.basal_melt.where(~grounded), 1920.0)
    _write(
        folder / "NSIDC-0792_synthetic.nc",
        {"melt": (_timed(melt.expand_dims(time=4), 2016.2 + np.arange(4) / 4), "m of ice per year", PACKED)},
    )


def _racmo(folder: Path, truth: xr.Dataset) -> None:
    axes = {"rlat": np.arange(-8, 0, 0.25), "rlon": np.arange(-18, -9, 0.25)}
    rlon, rlat = np.radians(np.meshgrid(axes["rlon"], axes["rlat"]))
    lat = -np.degrees(np.arcsin(np.cos(rlon) * np.cos(rlat)))
    lon = 10 + np.degrees(np.arctan2(np.cos(rlat) * np.sin(rlon), np.sin(rlat)))
    x, _ = transform(lon, lat, "EPSG:4326", ANTARCTIC)
    balance = xr.DataArray(
        ICE_DENSITY * np.interp(START[0] - x, truth.distance, truth.accumulation), axes, ("rlat", "rlon")
    )
    yearly = _timed(balance.expand_dims(time=3, height=[0.0]), 2014.5 + np.arange(3))
    _write(
        folder / "SMB_RACMO2.3p2_yearly_ANT27_synthetic.nc",
        {"smb": (yearly, "kg m-2 s-1", {"dtype": "float32"})},
        **ROTATED,
    )


def _bed(folder: Path, truth: xr.Dataset, grounded: xr.DataArray, rng: np.random.Generator) -> None:
    state = truth.sel(year=2015, drop=True)
    fields = {
        "bed": state.bed,
        "surface": state.surface,
        "thickness": state.thickness,
        "geoid": 0 * state.bed + GEOID,
        "firn": 0 * state.bed + FIRN,
    }
    variables = {name: (_spread(values, 500.0), "meters", {"dtype": "float32"}) for name, values in fields.items()}
    variables["mask"] = (_spread(3 - grounded.astype(int), 500.0).round().astype("int8"), "1", {})
    _write(folder / "BedMachineAntarctica_synthetic.nc", variables, "BedMachine")

    crossings, offsets = np.meshgrid(np.sort(rng.uniform(0, TWIN_LENGTH, 25)), np.arange(-3000, 3000, 100.0))
    lon, lat = transform(START[0] - crossings.ravel(), START[1] + offsets.ravel(), ANTARCTIC, "EPSG:4326")
    bed = (
        np.interp(crossings, truth.distance, truth.bed)
        + GEOID
        + rng.normal(0, 15, 25)
        + rng.normal(0, 10, crossings.shape)
    )
    columns = {
        "trajectory_id": "synthetic",
        "trace_number": -9999,
        "longitude (degree_east)": lon,
        "latitude (degree_north)": lat,
    }
    columns |= {"surface_altitude (m)": -9999, "land_ice_thickness (m)": -9999, "bedrock_altitude (m)": bed.ravel()}
    header = "#project: synthetic survey\n#comment: made up, in the layout of Bedmap3\n#firn_correction: 0 (m)\n"
    (folder / "SYNTHETIC_2019_Survey_AIR_BM3.csv").write_text(
        header + pd.DataFrame(columns).to_csv(index=False), encoding="utf-8"
    )

    x = START[0] - float(truth.distance[grounded][-1])
    line = shapely.LineString(
        np.column_stack(transform(np.full(9, x), START[1] + np.linspace(-20e3, 20e3, 9), ANTARCTIC, "EPSG:4326"))
    )
    pyogrio.raw.write(
        folder / "InSAR_GL_Antarctica_v02_synthetic.shp",
        shapely.to_wkb([line]),
        [np.array(["synthetic"], object)],
        ["SENSOR"],
        geometry_type="LineString",
        crs="EPSG:4326",
    )


def write_products(folder: Path, seed: int = 100) -> Path:
    """Write a synthetic twin as velocity, height, melt, RACMO, Bedmap, BedMachine and grounding-line files."""
    folder.mkdir(parents=True, exist_ok=True)
    truth = twin_truth(seed)
    grounded = (~truth.grounded.all("year")).cumsum() == 0
    surface_errors, speed_errors = observation_errors(truth, seed)
    _velocities(folder, truth, speed_errors)
    _heights(folder, truth, surface_errors, grounded)
    _racmo(folder, truth)
    _bed(folder, truth, grounded, np.random.default_rng(seed))
    return folder
