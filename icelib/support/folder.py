"""A run folder, and the record that every result keeps of how it was made."""

import json
import logging
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from filelock import FileLock, Timeout

from icelib import __version__
from icelib.support.fingerprints import probes_agree
from icelib.support.storage import FORMAT_VERSION, check_version, load_dataset, write_text
from icelib.support.variables import SCORE_COLUMNS


def _flat(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        flat |= _flat(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
    return flat


def _stored_settings(folder: Path) -> dict[str, Any]:
    path = folder / "settings.json"
    try:
        stored = _flat(json.loads(path.read_text(encoding="utf-8")))
        version = int(stored.pop("format_version"))
    except (ValueError, KeyError, AttributeError, TypeError) as error:
        raise ValueError(f"{path} is damaged or is not icelib's; choose another folder.") from error
    check_version(version, path)
    return stored


def _as_text(settings: dict[str, Any]) -> str:
    return json.dumps(settings, indent=2, default=lambda value: value.item()) + "\n"


def _is_unchanged(name: str, stored: Any, wanted: Any) -> bool:
    return probes_agree(stored, wanted) if name == "probe" else stored == wanted


def _refuse_differences(folder: Path, settings: dict[str, Any]) -> None:
    stored = _stored_settings(folder)
    wanted = _flat(json.loads(_as_text(settings)))
    changed = [key for key, value in wanted.items() if not _is_unchanged(key, stored.get(key), value)]
    if "method" in changed and "study" not in changed:
        raise ValueError(
            f"{folder} holds a run of another release of icelib, and is left as it is. Choose another folder; "
            "read_posterior opens what is there."
        )
    if "preset.name" in changed:  # the sizes follow from the name
        changed = [key for key in changed if key == "preset.name" or not key.startswith("preset.")]
    if changed == ["probe"]:
        raise ValueError(f"{folder} holds a run of a problem that simulates otherwise now. Choose another folder.")
    if changed := [key for key in changed if key != "probe"]:
        differences = ", ".join(f"{key} ({stored.get(key)} there, {wanted[key]} now)" for key in changed)
        raise ValueError(f"{folder} holds a run with other settings: {differences}. Choose another folder.")


def _check_settings(folder: Path, settings: dict[str, Any]) -> None:
    if (folder / "settings.json").exists():
        _refuse_differences(folder, settings)
        return
    clashes = [name for name in ("bank", "network.npz", "posterior.nc", "scores.csv") if (folder / name).exists()]
    if clashes:
        raise ValueError(f"{folder} holds {clashes[0]} but no settings.json; choose another folder.")
    write_text(folder / "settings.json", _as_text({"format_version": FORMAT_VERSION, **settings}))


def check_writable(folder: Path) -> None:
    """Make the folder, or say why files cannot be written in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"Cannot write to {folder}: {error.strerror}. Choose another folder.") from error


@contextmanager
def run_folder(out: str | Path | None, settings: dict[str, Any]) -> Iterator[Path]:
    """Claim a folder for these settings; with no `out`, a temporary one."""
    if out is None:
        with tempfile.TemporaryDirectory(prefix="icelib-") as temporary:
            yield Path(temporary)
        return
    folder = Path(out).expanduser()
    check_writable(folder)
    if (folder / "settings.json").exists():  # before the lock, so that a folder that is refused is not touched
        _refuse_differences(folder, settings)
    lock = FileLock(folder / ".lock", timeout=0)  # the system frees it if the process is killed
    try:
        lock.acquire()
    except Timeout as error:
        raise RuntimeError(f"Another run is using {folder}; wait for it to end or choose another folder.") from error
    except (OSError, NotImplementedError):  # as on some network disks
        warnings.warn(f"The disk of {folder} has no locks, so take care that no other run uses it.", stacklevel=3)
    try:
        _check_settings(folder, settings)
        for leftover in folder.rglob(".partial-*"):
            leftover.unlink(missing_ok=True)
        yield folder
    finally:
        lock.release()


def write_json(path: Path, document: dict[str, Any]) -> None:
    write_text(path, json.dumps(document, indent=2) + "\n")


def write_failures(folder: Path, failures: dict[str, int]) -> None:
    """Record, and report, how many simulations failed in each step."""
    write_json(folder / "failures.json", failures)
    logging.getLogger("icelib").info(
        "Failed runs: %s.", ", ".join(f"{name} {count}" for name, count in failures.items())
    )


def write_table(path: Path, table: pd.DataFrame) -> None:
    write_text(path, table.to_csv(index=False, float_format="%.6g", lineterminator="\n"))


def write_scores(folder: Path, scores: pd.DataFrame) -> None:
    """scores.csv, with its fixed columns, and the standard errors over cases beside it."""
    if "standard_error" in scores:
        write_text(
            folder / "standard_errors.csv", scores.drop(columns="value").to_csv(index=False, float_format="%.3g")
        )
    write_table(folder / "scores.csv", scores[SCORE_COLUMNS])


def _read_table(path: Path) -> pd.DataFrame:
    """A method's name stays text, even if it is NA or a number."""
    return pd.read_csv(path, dtype={"method": str}, keep_default_na=False, na_values=[""])


def read_scores(folder: Path) -> pd.DataFrame:
    """The table that `write_scores` wrote; standard errors are NaN if it had none."""
    if not (folder / "scores.csv").is_file():
        raise FileNotFoundError(f"{folder} has no scores.csv; give the folder of a finished run.")
    scores = _read_table(folder / "scores.csv")
    errors = folder / "standard_errors.csv"
    if not errors.exists():
        return scores.assign(standard_error=float("nan"))
    return scores.merge(_read_table(errors), how="left")


def load_posterior(path: str | Path) -> xr.Dataset:
    """Read the posterior.nc of a run folder, given the folder or the file."""
    path = Path(path).expanduser()
    path = path / "posterior.nc" if path.is_dir() else path
    if not path.exists():
        raise FileNotFoundError(f"There is no {path}; give the folder of a finished run.")
    if path.suffix.lower() in (".tif", ".tiff", ".csv", ".html", ".json", ".npz"):
        raise ValueError(f"{path} holds no draws; give its run folder, or the posterior.nc there.")
    return load_dataset(path)


def name_of(source: Any) -> str:
    """A file's name, with no folder that would tell of its owner; or what a data set says of its own source."""
    if isinstance(source, xr.Dataset | xr.DataArray):
        read_from = source.encoding.get("source")
        return (
            name_of(read_from)
            if read_from
            else str(source.attrs.get("source") or source.attrs.get("title", "data in memory"))
        )
    return Path(source).name if isinstance(source, str | Path) else "data in memory"


def provenance(inputs: Iterable[Any], settings: Mapping[str, Any]) -> dict[str, str]:
    """The attributes `release`, `inputs` and `settings`. The last is JSON."""
    names = dict.fromkeys(name_of(source) for source in inputs if source is not None)
    text = json.dumps(
        settings, default=lambda value: value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)
    )
    return {"release": __version__, "inputs": ", ".join(names), "settings": text}
