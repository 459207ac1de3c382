"""Flowlines as tables and as NetCDF."""

import gzip
import json
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from icelib.io import columns as layout
from icelib.io.cells import name_and_unit
from icelib.io.columns import PROFILE_COLUMNS, SERIES, Columns
from icelib.io.coordinates import decimal_years
from icelib.io.fills import is_missing
from icelib.io.lines import MAXIMUM_ROWS, parse_crs
from icelib.io.tables import DATE, WORKBOOK_ENDINGS, Table
from icelib.support.storage import FORMAT_VERSION, check_version, open_dataset, save_dataset, write_bytes
from icelib.support.units import convert

NETCDF_ENDINGS = (".nc", ".nc4")
OTHER_FORMATS = (
    *(".gpkg", ".shp", ".dbf", ".shx", ".prj", ".geojson", ".kml", ".tif", ".tiff", ".zarr", ".h5", ".parquet"),
    *(*WORKBOOK_ENDINGS, ".xls", ".ods", ".zip", ".bz2", ".xz"),
)
MAXIMUM_BYTES = 200_000_000
MAXIMUM_VALUES = 45_000_000  # 100,000 rows of both series for 200 years, and the profiles


def _ends_in_totals(columns: Columns) -> bool:
    """Whether the last row has the sum of the others in each cell that it fills, as a spreadsheet's may."""
    filled = [values for name, values in columns.items() if name not in ("line", DATE) and np.isfinite(values[-1])]
    sums = sum(np.count_nonzero(np.nan_to_num(values[:-1])) > 1 for values in filled)
    return bool(sums > 1) and all(np.isclose(values[-1], np.nansum(values[:-1]), rtol=1e-3) for values in filled)


def _read_columns(table: Table) -> Columns:
    """The table's columns in metres and years."""
    chunks: list[Columns] = []
    most = MAXIMUM_VALUES // max(len(table.columns) + 1, 9) if DATE in table.columns else MAXIMUM_ROWS
    for chunk in table.chunks():
        chunks.append(chunk)
        rows = sum(len(part["line"]) for part in chunks)
        if rows > most:
            raise ValueError(f"{table.path} has over {most:,} rows; thin the line.")
        if rows * len(table.columns) > MAXIMUM_VALUES:
            raise ValueError(f"{table.path} has over {MAXIMUM_VALUES:,} values; thin the line.")
    if not chunks:
        raise ValueError(f"{table.path} has a header but no rows; add the data.")
    columns = {name: np.concatenate([chunk.pop(name) for chunk in chunks]) for name in list(chunks[0])}
    if _ends_in_totals(columns):
        line = columns["line"][-1]
        warnings.warn(f"Line {line} of {table.path} holds the columns' totals, and is left out.", stacklevel=4)
        columns = {name: values[:-1] for name, values in columns.items()}
    layout.convert_units(columns, table.units, table.path)
    return columns


def _attributes(table: Table) -> dict[str, object]:
    """What `write_flowline` put above the header, and a projection that a comment there names."""
    matches = (re.fullmatch(r'"?# @(\w+) = (.*?)[,;\t]*', line) for line in table.preamble)
    attributes = {}
    for match in filter(None, matches):
        try:
            attributes[match[1]] = json.loads(match[2])
        except ValueError:
            attributes[match[1]] = match[2]
    if table.stated_crs:
        attributes.setdefault("crs", table.stated_crs)
    check_version(attributes.pop("format_version", FORMAT_VERSION), table.path)
    return attributes


def _warn_of_unknown(names: list[str], path: Path) -> None:
    if names:
        warnings.warn(
            f"Columns of {path} that icelib does not know are left out: {', '.join(names[:8])}.", stacklevel=4
        )


def _with_both_series(flowline: xr.Dataset, path: Path) -> xr.Dataset:
    """In a user's file, a missing series is likely a misnamed one. icelib's own may be only half made."""
    for name in ("surface", "speed"):
        if name not in flowline:
            raise ValueError(f"{path} has no {name}_YYYY column, nor an undated {name}; add one.")
    return flowline


def _from_table(path: Path, crs: Any) -> xr.Dataset:
    if path.is_file() and path.stat().st_size > MAXIMUM_BYTES:
        raise ValueError(f"{path} is over {MAXIMUM_BYTES // 10**6} MB, too large for a flowline; thin the line.")
    table = Table.open(path, layout.recognise, "distance, surface_YYYY, speed_YYYY and bed")
    for name in layout.unused(table.columns):
        del table.columns[name], table.units[name]
    layout.check_years([int(name[-4:]) for name in table.columns if name[-1].isdigit()], path)
    used = {0, *table.columns.values()}
    _warn_of_unknown([cell for index, cell in enumerate(table.header) if index not in used and cell.strip()], path)
    columns = _read_columns(table)
    attributes = _attributes(table) | crs
    if convert(table.units.get("width", "")):  # a width with a unit is the band's own, and not only its shape
        attributes["width_units"] = "m"
    flowline = layout.assemble(columns, attributes, path)
    is_ours = any(line.startswith("# @format_version") for line in table.preamble)
    return flowline if is_ours else _with_both_series(flowline, path)


def _columns_of(data: xr.Dataset, path: Path) -> Columns:
    """The variables of a NetCDF flowline that was written by other means, as a table's columns."""
    found = {str(name): name_and_unit(str(name), layout.recognise) for name in data.variables}
    surfaces = [data[name] for name, (known, _) in found.items() if str(known).startswith("surface")]
    if not surfaces:
        raise ValueError(f"{path} has no surface variable; add one.")
    times = [name for name in map(str, data.dims) if found.get(name, [""])[0] == DATE]
    along = max((name for name in surfaces[0].dims if name not in times), key=data.sizes.__getitem__)
    for name in set(surfaces[0].dims) - {along, *times}:
        if not (surfaces[0].fillna(0) == surfaces[0].isel({name: 0}).fillna(0)).all():
            raise ValueError(f"{path} is a map, not a line; sample it along one with `icelib flowline`.")
        data = data.isel({name: 0}, drop=True)
    columns = {"line": np.arange(data.sizes[along]) + 1.0}
    units = {}
    unknown = []
    for name in sorted(map(str, data.variables), key=lambda name: name == along):
        known, unit = found[name]
        variable = data[name]
        if name == along and "y" not in columns:  # the line's own axis, whatever it is called
            known = "distance"
        if along not in variable.dims or known in columns:
            continue
        if known is None or known == DATE or variable.dtype.kind not in "fiub" or set(variable.dims) - {along, *times}:
            if name != along:
                unknown.append(name)
            continue
        profiles = {known: variable}
        if variable.ndim == 2:
            years = np.floor(decimal_years(data, data[times[0]], str(path)) + 1e-6).astype(int)
            yearly = variable.assign_coords(when=(times[0], years)).groupby("when").mean()
            profiles = {f"{known}_{year}": yearly.sel(when=year) for year in yearly.when.values}
            profiles = profiles if known in SERIES else {known: yearly.mean("when")}
        for column, values in profiles.items():
            columns[column] = np.where(is_missing(values.values), np.nan, values.values.astype(float))
            units[column] = str(variable.attrs.get("units", unit))
    for name in layout.unused(columns):
        del columns[name], units[name]
    _warn_of_unknown(unknown, path)
    layout.convert_units(columns, units, path)
    return columns


def _from_netcdf(path: Path, crs: Any) -> xr.Dataset:
    with open_dataset(path) as data:
        if max(data.sizes.values(), default=0) > MAXIMUM_ROWS or data.nbytes > 16 * MAXIMUM_VALUES:
            raise ValueError(f"{path} has over {MAXIMUM_ROWS:,} rows or {MAXIMUM_VALUES:,} values; thin the line.")
        ours = data.attrs.pop("format_version", None) is not None and "distance" in data.dims
        if not ours:
            return _with_both_series(layout.assemble(_columns_of(data, path), data.attrs | crs, path), path)
        return layout.in_our_units(data.load().drop_encoding(), path).assign_attrs(crs)


def read_flowline(path: str | Path, *, crs: Any = None) -> xr.Dataset:
    """Read a flowline from a delimited table, an .xlsx workbook or NetCDF.

    Parameters
    ----------
    path
        A table with `distance` (or `x` and `y`, or `lon` and `lat`), `surface` and `speed` (undated, as
        `surface_YYYY`, or beside a `date` column), and any picks as `bed` or `thickness`. Units are metres and years
        unless the table gives others. docs/data.md has the rest.
    crs
        The projection of `x` and `y`, such as ``"EPSG:3413"``. Only sampling grids and writing maps need it.

    Returns
    -------
    xarray.Dataset
        `surface` (m) and `speed` (m/yr) by (year, distance), or by distance if undated, and the other columns.

    Raises
    ------
    ValueError
        Naming the line or column at fault.

    Examples
    --------
    >>> _ = Path("line.csv").write_text("distance (km),surface,speed\\n0,900,50\\n1,890,55\\n2,878,61")
    >>> icelib.read_flowline("line.csv").distance.values.tolist()
    [0.0, 1000.0, 2000.0]
    """
    path = Path(path).expanduser()
    stated = {} if crs is None else {"crs": parse_crs(crs).to_string()}
    flowline = (_from_netcdf if path.suffix.lower() in NETCDF_ENDINGS else _from_table)(path, stated)
    flowline.encoding["source"] = str(path)  # as xarray does, so that a result can name its input
    return flowline


def _comment(name: str, value: object) -> str:
    """An attribute as one line. With separators escaped, no text can start a cell, where a spreadsheet might run it."""
    value = value.item() if isinstance(value, np.generic) else value
    text = json.dumps(value if isinstance(value, int | float) else str(value))
    escapes = {ord(mark): f"\\u{ord(mark):04x}" for mark in ",;|"}
    return f"# @{re.sub(r'[^A-Za-z0-9]', '_', name)} = {text.translate(escapes)}\n"


def _dated(name: str, year: Any) -> str:
    """The name of one year's column, if `read_flowline` would know it."""
    column = f"{name}_{year}".removesuffix(".0")
    if layout.recognise(column) != column:
        raise ValueError(f"A flowline table has no column {column}; give whole years of a series, or write NetCDF.")
    return column


def write_flowline(flowline: xr.Dataset, path: str | Path) -> None:
    """Write a flowline as NetCDF if `path` ends in .nc or .nc4, and otherwise as CSV with its attributes in comments.

    Parameters
    ----------
    flowline
        From `read_flowline` or `build_flowline`.
    path
        The file to write; a name that ends in .gz is compressed. It is replaced only once the new one is whole.

    Examples
    --------
    >>> line = icelib.datasets.example_flowline()  # synthetic
    >>> icelib.write_flowline(line, "glacier.csv")
    >>> icelib.read_flowline("glacier.csv").attrs["title"]
    'Example glacier'
    """
    path = Path(path).expanduser()
    if "year" in flowline.coords and "year" not in flowline.dims:  # one year that was selected keeps its date
        flowline = flowline.assign(
            {name: flowline[name].expand_dims("year") for name in SERIES[:2] if name in flowline}
        )
    if path.suffix.lower() in NETCDF_ENDINGS:
        save_dataset(path, layout.in_our_units(flowline, path).drop_encoding())
        return
    if path.suffix.lower() in OTHER_FORMATS or path.name.lower().endswith((".nc.gz", ".nc4.gz")):
        raise ValueError(f"A flowline is written as CSV or NetCDF, so {path} would be misnamed; end it in .csv or .nc.")
    flowline = layout.in_our_units(flowline, path)
    if "thickness" in flowline and "bed" in flowline:  # there the bed was worked out, and will be again
        flowline = flowline.assign(bed=flowline.bed.where(flowline.thickness.isnull()))
    columns = {name: flowline[name].values for name in ("distance", "x", "y") if name in flowline.coords}
    for name, variable in flowline.data_vars.items():
        if name not in (*SERIES, *PROFILE_COLUMNS) or set(variable.dims) - {"year", "distance"}:
            raise ValueError(f"A flowline table has no column for {name} by {variable.dims}; drop it, or write NetCDF.")
        if "year" in variable.dims:
            columns |= {_dated(str(name), year): variable.sel(year=year).values for year in flowline.year.values}
        else:
            columns[str(name)] = variable.values.astype(float)
    comments = [_comment(*item) for item in {"format_version": FORMAT_VERSION, **flowline.attrs}.items()]
    content = ("".join(comments) + pd.DataFrame(columns).to_csv(index=False, lineterminator="\n")).encode()
    write_bytes(path, gzip.compress(content, mtime=0) if path.suffix.lower() == ".gz" else content)
