"""Short fingerprints of settings and data, by which a cache knows what it was made from."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

PROBE_TOLERANCES = (1e-3, 1e-2)  # relative and absolute; ten times the solver's tolerance, and a centimetre


def _bytes_of(thing: Any) -> Iterator[bytes]:
    if is_dataclass(thing):
        thing = {field.name: getattr(thing, field.name) for field in fields(thing)}
    if hasattr(thing, "data_vars"):  # an xarray data set
        arrays = {name: np.asarray(values) for name, values in thing.variables.items()}
        thing = (arrays, {name: str(value) for name, value in thing.attrs.items()})
    if isinstance(thing, Path):
        thing = (str(thing), str(thing.stat().st_mtime_ns) if thing.exists() else None)
    if isinstance(thing, np.ndarray) and thing.dtype.kind not in "fiub":
        thing = repr(thing.tolist())
    if isinstance(thing, Mapping):
        thing = sorted(thing.items())
    if isinstance(thing, list | tuple):
        yield f"{len(thing)} parts".encode()
        for part in thing:
            yield from _bytes_of(part)
    elif isinstance(thing, np.ndarray | np.number | int | float):
        # Single precision, so that the last bits of a sum, which depend on the threads, seldom matter.
        values = np.asarray(thing, "<f4")
        yield str(values.shape).encode() + values.tobytes()
    elif thing is None or isinstance(thing, str):
        yield repr(thing).encode()
    else:
        yield type(thing).__qualname__.encode()


def digest(*things: Any) -> str:
    """Of numbers, arrays, data sets, paths and text, in any tuples, mappings and data classes. Others count by type."""
    return hashlib.sha256(b"|".join(_bytes_of(things))).hexdigest()[:12]


def probes_agree(stored: Any, probe: Any, slack: float = 1.0) -> bool:
    """Whether two probes differ by no more than two processors' rounding does. A file with none cannot disagree."""
    if stored is None:
        return True
    relative, absolute = slack * np.array(PROBE_TOLERANCES)
    return np.shape(stored) == np.shape(probe) and np.allclose(stored, probe, relative, absolute, equal_nan=True)
