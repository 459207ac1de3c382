"""What is recorded of a cleaned table, and what its user is told of the cleaning."""

import hashlib
import logging
import warnings

import numpy as np
import xarray as xr

from icelib.io.fills import describe_stretches
from icelib.problem.observations import QUANTITIES

ADDED = ("row", "ice_rows", "ground", "set_aside_surface", "set_aside_speed", "set_aside_bed", "mapped_surface")
LISTED = 4  # profiles whose screened values a warning names


def fingerprint(line: xr.Dataset) -> str:
    """A short digest of the training data."""
    digest = hashlib.sha256()
    for name in sorted(set(map(str, line.variables)) - set(ADDED)):
        if line[name].dtype.kind in "fiub":
            digest.update(name.encode() + np.nan_to_num(line[name].values.astype("<f8"), False, -9999).tobytes())
    return digest.hexdigest()[:16]


def set_aside(line: xr.Dataset, flowline: xr.Dataset) -> str:
    """What the screening took from a `cleaned` line, by year and by the user's own distances."""
    distance, places = flowline.distance.values[line.row.values], []
    for name in QUANTITIES:
        for year, values in zip(line.year.values, line[f"set_aside_{name}"].values, strict=True):
            if np.isfinite(values).any():
                when = "" if name in line.attrs["undated"] else f" of {year}"
                places.append(f"the {name}{when} at {describe_stretches(np.isfinite(values), distance)}")
    if line.set_aside_bed.notnull().any():
        places.append(f"the bed at {describe_stretches(line.set_aside_bed.notnull().values, distance)}")
    return "; ".join(places)


def announce(line: xr.Dataset, flowline: xr.Dataset) -> list[str]:
    """Warn of each thing that `training_data` did to the user's flowline, and return the sentences."""
    notes = []
    if line.attrs["turned"]:
        notes.append(
            "The surface rises along the line, so it was drawn upstream from the terminus. It is modelled in reverse; "
            "results are in your order."
        )
    if places := set_aside(line, flowline):
        if places.count("; ") >= LISTED:
            count = sum(line[f"set_aside_{name}"].count().item() for name in (*QUANTITIES, "bed"))
            places = f"{count} values, which the report and the result's set_aside attribute list"
        notes.append(f"Set aside as fill values or outliers: {places}. To keep them, use screen=False or --no-screen.")
    if line.attrs["beyond"]:
        ends = flowline.distance.values[line.row.values][line.ice_rows.values[[0, -1]] - 1] / 1e3
        where = f"{ends[0]:.1f} km" + (f" at first and {ends[1]:.1f} km at last" if ends[0] != ends[1] else "")
        end, rest = ("front", "open water") if line.attrs["beyond"] == "water" else ("terminus", "ice-free ground")
        notes.append(f"The {end} is at {where}, with {rest} beyond it. The ice is modelled up to there.")
    for note in notes:
        warnings.warn(note, stacklevel=3)
    if sparse := line.attrs["too_sparse"]:  # which is usual in early years, and so no warning
        notes.append(f"Left out as too sparse: {sparse}.")
        logging.getLogger("icelib").info(notes[-1])
    return notes
