"""Atomic, versioned files that hold numbers and JSON, and never code."""

import filecmp
import json
import logging
import os
import shutil
import threading
import uuid
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from icelib.support.parallel import Item, run_tasks

TRUE_UNITS = "icelib_units"  # holds a unit that CF cannot express
RECOMMENDED = {"title": "Data from icelib", "history": "Written by icelib"}  # unless the data have their own

FORMAT_VERSION = 6

Arrays = dict[str, np.ndarray]

_one_reader = threading.Lock()  # NumPy parses headers with `ast`, which can fail on two threads in Python 3.11


def as_cf(data: xr.Dataset) -> xr.Dataset:
    """A shallow copy that is ready to write."""
    data = data.copy()
    for name, variable in data.variables.items():
        attributes = variable.attrs
        if name in data.dims:
            variable.encoding["_FillValue"] = None  # a coordinate may have no gaps
        if "/3)" in str(attributes.get("units")) or attributes.get("units") in ("as the quantity", "as given"):
            # UDUNITS has no cube roots, so the value is written as a pure number of that unit.
            attributes[TRUE_UNITS] = attributes["units"]
            attributes |= {"units": "1", "long_name": f"{attributes.get('long_name', name)} [{attributes[TRUE_UNITS]}]"}
        if attributes.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in attributes:
            attributes.setdefault(
                "latitude_of_projection_origin", 90.0 if attributes["standard_parallel"] > 0 else -90.0
            )
    data.attrs = RECOMMENDED | data.attrs
    return data.assign_attrs(Conventions="CF-1.10")


def from_cf(data: xr.Dataset) -> xr.Dataset:
    """Give back the units that `as_cf` set aside, and drop the attributes that it filled in, in place."""
    for name, filler in RECOMMENDED.items():
        if data.attrs.get(name) == filler:
            del data.attrs[name]
    for variable in data.variables.values():
        if unit := variable.attrs.pop(TRUE_UNITS, None):
            variable.attrs |= {"units": unit, "long_name": variable.attrs["long_name"].removesuffix(f" [{unit}]")}
    return data


class DamagedFileError(ValueError):
    """A stored file is cut short or corrupt."""


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once it is wholly written."""
    scratch = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        advice = "Free some space or choose another folder"
        if isinstance(error, PermissionError):
            advice = "If it is open in another program, close it there; or else choose another folder"
        raise OSError(f"Cannot write {path}: {error.strerror or error}. {advice}, and run again.") from error
    finally:
        if scratch.exists():
            scratch.unlink()


@contextmanager
def keeping_earlier(path: Path) -> Iterator[None]:
    """If the body gives a file other contents, keep what it held under a numbered name beside it."""
    if not path.is_file():
        yield
        return
    names = (path.with_name(f"{path.stem}.earlier-{number}{path.suffix}") for number in count(1))
    kept = next(name for name in names if not name.exists() or filecmp.cmp(name, path, shallow=False))
    is_new = not kept.exists()
    if is_new:  # before the body, so that no failure and no interruption can lose it
        with atomic(kept) as scratch:
            shutil.copyfile(path, scratch)
    try:
        yield
    finally:
        filecmp.clear_cache()
        if not (path.is_file() and filecmp.cmp(kept, path, shallow=False)):
            logging.getLogger("icelib").warning("%s held another result, which is kept as %s.", path, kept.name)
        elif is_new:
            kept.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def check_version(version: Any, path: Path) -> None:
    """Refuse a file from a later release, which this one could misread."""
    if int(version) > FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}, but this icelib reads up to {FORMAT_VERSION}; upgrade icelib.")


def save_arrays(path: Path, arrays: Mapping[str, Any], *, compress: bool = False, **description: Any) -> None:
    header = np.array(json.dumps({"format_version": FORMAT_VERSION, **description}))
    with atomic(path) as scratch, scratch.open("wb") as file:
        (np.savez_compressed if compress else np.savez)(file, allow_pickle=False, header=header, **arrays)


def load_arrays(path: Path) -> tuple[Arrays, dict[str, Any]]:
    """The arrays and description given to `save_arrays`. The archive's checksums catch damage."""
    with _one_reader, path.open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            description = json.loads(str(arrays.pop("header")))
            version = description["format_version"]
        except (zipfile.BadZipFile, zlib.error, ValueError, KeyError, EOFError, OSError, TypeError) as error:
            raise DamagedFileError(f"{path} is damaged or was not written by icelib.") from error
    check_version(version, path)
    return arrays, description


def load_if_sound(path: Path) -> tuple[Arrays, dict[str, Any]] | None:
    """`load_arrays` for a file that can be made again: None if it is absent or damaged."""
    try:
        return load_arrays(path)
    except FileNotFoundError:
        return None
    except DamagedFileError as error:
        warnings.warn(f"{error} Computing it again.", stacklevel=2)
        return None


def compute_missing(
    function: Callable[[Item], Arrays], paths: Mapping[Item, Path], *, client: Any = None, label: str | None = None
) -> None:
    """Store `function(item)` at each path that lacks it. Only this process writes, so workers need no shared disk."""
    missing = [item for item, path in paths.items() if load_if_sound(path) is None]
    for item, arrays in run_tasks(function, missing, client=client, label=label):
        save_arrays(paths[item], arrays)


def _engine(path: Path) -> Any:
    """netCDF4 cannot open a path on Windows that is not ASCII."""
    return "netcdf4" if str(path.absolute()).isascii() else "h5netcdf"


def reading_engine(path: Path) -> Any:
    """The library that can read this NetCDF file. h5netcdf cannot read the classic format."""
    with path.open("rb") as file:  # a file that is absent or locked says so here, and is not called damaged
        is_classic = file.read(3) == b"CDF"
    return "netcdf4" if is_classic else _engine(path)


def save_dataset(path: Path, data: xr.Dataset) -> None:
    data = as_cf(data).assign_attrs(format_version=FORMAT_VERSION)
    with atomic(path) as scratch:
        try:
            data.to_netcdf(scratch, engine=_engine(path))
        except RuntimeError as error:  # how the NetCDF library reports a full disk
            raise OSError(str(error)) from error


@contextmanager
def open_dataset(path: Path) -> Iterator[xr.Dataset]:
    """A NetCDF file, not yet loaded."""
    engine = reading_engine(path)
    try:
        with xr.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False) as data:
            check_version(data.attrs.get("format_version", FORMAT_VERSION), path)
            yield from_cf(data)
    except (OSError, RuntimeError) as error:
        if isinstance(error, PermissionError | BlockingIOError):
            raise OSError(f"Cannot read {path}: {error.strerror}. Is it open in another program?") from error
        raise DamagedFileError(f"{path} is damaged or is not NetCDF, or another program is writing it.") from error


def load_dataset(path: Path) -> xr.Dataset:
    with open_dataset(path) as data:
        data.attrs.pop("format_version", None)
        return data.load()


def refuse_overwriting(outputs: Iterable[str | Path], inputs: Iterable[Any]) -> None:
    """Stop before any output replaces an input. Inputs that are not files, or FILE:VARIABLE, are passed over."""
    named = [str(source) for source in inputs if isinstance(source, str | Path)]
    paths = [Path(name).expanduser() for text in named for name in (text, text.rpartition(":")[0]) if name]
    for output in (Path(output).expanduser() for output in outputs):
        if output.is_file() and any(os.path.isfile(path) and output.samefile(path) for path in paths):
            raise ValueError(f"{output} is one of the inputs, and would be lost; give another out= or --out.")
