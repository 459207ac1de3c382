"""Flowlines as tables and as NetCDF."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from icelib.io.lines import MAXIMUM_NODES, along, project_lonlat
from icelib.io.tables import Table
from icelib.io.units import factor_to
from icelib.storage import FORMAT_VERSION, check_version, load_dataset, save_dataset, write_text
from icelib.variables import VARIABLES, labelled

MAXIMUM_BYTES = 200_000_000
MAXIMUM_YEARS = 200  # from the first to the last

SERIES = ("surface", "speed", "surface_error", "speed_error")
PROFILES = (
    "accumulation",
    "basal_melt",
    "bed",
    "bed_error",
    "bed_reference",
    "width",
    "grounded",
    "surface_error",
    "speed_error",
)
_ALIASES = {"longitude": "lon", "latitude": "lat", "easting": "x", "northing": "y", "smb": "accumulation"}


def _recognise(name: str) -> str | None:
    name = _ALIASES.get(name, re.sub(r"^velocity_", "speed_", name))
    known = name in (*PROFILES, "distance", "x", "y", "lon", "lat")
    return name if known or re.fullmatch(rf"({'|'.join(SERIES)})_\d{{4}}", name) else None


def _read_columns(table: Table) -> dict[str, np.ndarray]:
    """The table's columns in metres and years."""
    chunks: list[dict[str, np.ndarray]] = []
    for chunk in table.chunks():
        chunks.append(chunk)
        if sum(len(part["line"]) for part in chunks) > MAXIMUM_NODES:
            raise ValueError(f"{table.path} has over {MAXIMUM_NODES:,} rows; thin the line.")
    if not chunks:
        raise ValueError(f"{table.path} has a header but no rows; add the data.")
    columns = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
    for name, label in table.units.items():
        values = columns[name]
        # -999 is a common fill value, but also a possible bed or coordinate.
        if name not in ("x", "y", "distance") and (not name.startswith("bed") or np.mean(values == -999) > 0.05):
            values[values == -999] = np.nan
        wanted = VARIABLES.get(re.sub(r"_\d{4}$", "", name), ("1",))[0]
        if wanted != "1":
            values *= factor_to(label, wanted, f"Column {name} of {table.path}")
    return columns


def _attributes(table: Table) -> dict[str, object]:
    """What `write_flowline` put above the header."""
    matches = (re.fullmatch(r'"?# @(\w+) = (.*?)[,;\t]*', line) for line in table.preamble)
    attributes = {}
    for match in filter(None, matches):
        try:
            attributes[match[1]] = json.loads(match[2])
        except ValueError:
            attributes[match[1]] = match[2]
    check_version(attributes.pop("format_version", FORMAT_VERSION), table.path)
    return attributes


def _from_table(path: Path) -> xr.Dataset:
    if path.is_file() and path.stat().st_size > MAXIMUM_BYTES:
        raise ValueError(f"{path} is over {MAXIMUM_BYTES // 10**6} MB, too large for a flowline; thin the line.")
    table = Table.open(path, _recognise, "distance, surface_YYYY, speed_YYYY and bed")
    ignored = [
        cell
        for index, cell in enumerate(table.header)
        if index and index not in table.columns.values() and cell.strip()
    ]
    if ignored:
        warnings.warn(
            f"Columns of {path} that icelib does not know are left out: {', '.join(ignored[:8])}.", stacklevel=3
        )
    attributes, columns = _attributes(table), _read_columns(table)
    if "x" not in columns and {"lon", "lat"} <= columns.keys():
        columns["x"], columns["y"], attributes["crs"] = project_lonlat(columns["lon"], columns["lat"])
    if "distance" not in columns:
        if not {"x", "y"} <= columns.keys():
            raise ValueError(f"{path} has no distance column, nor x and y; add one or the other.")
        columns["distance"] = along(columns["x"], columns["y"])
    distance, lines = columns["distance"], columns["line"]
    if np.isnan(distance).any():
        raise ValueError(
            f"Line {lines[np.argmax(np.isnan(distance))]} of {path} has no distance; fill it or delete the row."
        )
    if (np.diff(distance) <= 0).any():
        line = lines[np.argmax(np.diff(distance) <= 0) + 1]
        raise ValueError(
            f"The distance on line {line} of {path} does not increase; sort the rows from inland to the sea."
        )
    years = sorted({int(name[-4:]) for name in columns if name[-1].isdigit()})
    if years and years[-1] - years[0] >= MAXIMUM_YEARS:
        raise ValueError(
            f"{path} runs from {years[0]} to {years[-1]}, over {MAXIMUM_YEARS} years; check the column names."
        )
    data = {name: ("distance", columns[name]) for name in PROFILES if name in columns}
    coordinates = {name: ("distance", columns[name]) for name in ("distance", "x", "y") if name in columns}
    flowline = xr.Dataset(data, coords=coordinates, attrs=attributes)
    for name in SERIES:
        if any(f"{name}_{year}" in columns for year in years):
            rows = [columns.get(f"{name}_{year}", columns.get(name, np.full(len(distance), np.nan))) for year in years]
            flowline = flowline.assign({name: (("year", "distance"), np.array(rows))}).assign_coords(year=years)
    return labelled(flowline)


def read_flowline(path: str | Path) -> xr.Dataset:
    """Read a flowline from a delimited table, or from NetCDF that `write_flowline` wrote.

    Parameters
    ----------
    path
        A table with `distance` (or `x` and `y`), `surface_YYYY`, `speed_YYYY` and a few values of
        `bed`. Units are metres and years unless the header gives others. docs/data.md has the rest.

    Returns
    -------
    xarray.Dataset
        `surface` (m) and `speed` (m/yr) by (year, distance), and the other columns by distance.

    Raises
    ------
    ValueError
        Naming the line or column at fault.
    """
    path = Path(path).expanduser()
    flowline = load_dataset(path) if path.suffix.lower() in (".nc", ".nc4") else _from_table(path)
    for name, column in (("surface", "surface_YYYY"), ("speed", "speed_YYYY"), ("bed", "bed")):
        if name not in flowline:
            raise ValueError(f"{path} has no {column} column; add one.")
    return flowline


def _comment(name: str, value: object) -> str:
    """An attribute as one line. With separators escaped, no text can start a cell, where a spreadsheet might run it."""
    value = value.item() if isinstance(value, np.generic) else value
    text = json.dumps(value if isinstance(value, int | float) else str(value))
    escapes = {ord(mark): f"\\u{ord(mark):04x}" for mark in ",;|"}
    return f"# @{re.sub(r'[^A-Za-z0-9]', '_', name)} = {text.translate(escapes)}\n"


def write_flowline(flowline: xr.Dataset, path: str | Path) -> None:
    """Write a flowline as NetCDF if `path` ends in .nc, and otherwise as CSV with its attributes in comments."""
    path = Path(path).expanduser()
    if path.suffix.lower() == ".nc":
        save_dataset(path, flowline)
        return
    columns = {name: flowline[name].values for name in ("distance", "x", "y") if name in flowline.coords}
    for name, variable in flowline.data_vars.items():
        if name not in (*SERIES, *PROFILES):
            raise ValueError(f"A flowline table has no column for {name}; drop it, or write NetCDF.")
        if "year" in variable.dims:
            columns |= {f"{name}_{year}": variable.sel(year=year).values for year in flowline.year.values}
        else:
            columns[str(name)] = variable.values.astype(float)
    comments = [_comment(*item) for item in {"format_version": FORMAT_VERSION, **flowline.attrs}.items()]
    write_text(path, "".join(comments) + pd.DataFrame(columns).to_csv(index=False, lineterminator="\n"))
