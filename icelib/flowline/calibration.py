"""Calibrate a flowline: check the request, claim a run folder, and hand over to one of the two calibrations."""

import dataclasses
import hashlib
import logging
import warnings
from collections.abc import Iterable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from icelib.flowline.change.calibration import calibrate_change
from icelib.flowline.outputs import PAPER_STIFFNESS
from icelib.flowline.paper.calibration import calibrate_as_published
from icelib.flowline.paper.problem import PATHS
from icelib.flowline.preparation import QUANTITIES, announce, fingerprint, training_data
from icelib.flowline.request import LONGEST_LEAD, Request
from icelib.flowline.rows import as_given
from icelib.flowline.scoring import unscored
from icelib.flowline.survey import Survey
from icelib.runs.folder import finished_by_another_release, read_posterior, run_folder
from icelib.runs.presets import Preset, get_preset
from icelib.storage import save_dataset

REVISION = 3  # of the calibrations; pieces of a run from another revision are never resumed


def method() -> str:
    """Names the code and the shipped weights that made a run's pieces."""
    weights = (files("icelib.pretrained") / "weights.npz").read_bytes()
    return f"revision {REVISION}, weights {hashlib.sha256(weights).hexdigest()[:8]}"


def _check(line: xr.Dataset, path: str, seed: int, **lengths: float | None) -> None:
    if path not in PATHS:
        raise ValueError(f"Unknown path {path!r}; choose one of {', '.join(PATHS)}.")
    if seed < 0:
        raise ValueError(f"The seed is {seed}; give a whole number from 0 up.")
    for name, value in lengths.items():
        if value is not None and not value > 0:
            raise ValueError(f"{name} must be positive; found {value}.")
    if line.bed.count() < 2:
        raise ValueError(f"The bed column has {line.bed.count().item()} picks; give at least 2, or use infer.")
    Survey.of(line, 201)  # refuses a line with no grounded ice


def _withheld(flowline: xr.Dataset, holdout: int | None, line: xr.Dataset) -> np.ndarray:
    if holdout is None:
        return np.array([], int)
    years, last = np.unique(flowline.year.values).astype(int), int(line.year[-1])
    return years[(years == holdout) | ((years > holdout) & (years <= last + LONGEST_LEAD))]


def calibrate(
    flowline: xr.Dataset,
    *,
    holdout: int | None = None,
    firn: float = 0.0,
    preset: str | Preset = "quick",
    seed: int = 0,
    path: str = "balanced",
    leave_out: Mapping[str, Iterable[int]] | None = None,
    stiffness: float | None = None,
    channel_width: float | None = None,
    screen: bool = True,
    out: str | Path | None = None,
    client: Any = None,
) -> xr.Dataset:
    """Infer the bed, friction and thickness of a flowline from its surface and speed.

    Parameters
    ----------
    flowline
        From `read_flowline`. Heights are above the geoid.
    holdout
        The first year to withhold. It and all later years are forecast.
    firn
        Firn air content to subtract from the surface, m. Forecasts get it back.
    preset
        ``"smoke"``, ``"quick"`` or ``"full"``.
    path
        ``"balanced"`` starts from the draws of `infer` and learns the forcing from the change.
        ``"paper"`` is the method of Vu et al. ``"flow_band"``, ``"force_balance"`` and ``"surface_relief"`` each add
        one setting to the paper's.
    leave_out
        Years to ignore, such as ``{"speed": [2010, 2011]}``. Very sparse years are always left out.
    stiffness
        B, MPa yr^(1/3). By default it is inferred, or 0.6 on the paper's path. Temperate ice has about 0.25.
    channel_width
        Distance between the margins, m, to take their drag on grounded ice out of the friction.
    screen
        Set aside fill values and outliers, with a warning that says where.
    out
        A run folder, in which an interrupted run resumes and the scores and figures are left.
    client
        A `dask.distributed.Client` for the simulations and the filters.

    Returns
    -------
    xarray.Dataset
        Draws by (member, distance) on the flowline's own nodes: `bed` (m), `friction`, `width`, `thickness`
        (m) in the last observed year, and `surface` (m) and `speed` (m/yr) in the first withheld one.
        Other methods' draws have names like `prior_bed`. docs/api.md lists the rest.

    Warns
    -----
    UserWarning
        Of data that were set aside, of a single snapshot, and of observations that the model cannot follow.
    """
    sizes, leave_out = get_preset(preset), {name: list(years) for name, years in (leave_out or {}).items()}
    line = training_data(flowline, holdout, firn, leave_out, screen)
    _check(line, path, seed, stiffness=stiffness, channel_width=channel_width)
    walls = np.inf if channel_width is None else channel_width
    request = Request(line, _withheld(flowline, holdout, line), sizes, seed, stiffness, walls, client)
    synthetic = bool(flowline.attrs.get("synthetic"))
    choices = {"path": path, "holdout": holdout, "firn": firn, "seed": seed}
    settings: dict[str, Any] = {"study": "flowline", "synthetic": synthetic, "data": fingerprint(line)} | choices
    settings |= {"stiffness": stiffness, "channel_width": channel_width, "preset": dataclasses.asdict(sizes)}

    def as_first_release() -> dict[str, Any]:  # which screened nothing, and always fixed the stiffness
        unscreened = training_data(flowline, holdout, firn, leave_out, screen=False)
        return settings | {"data": fingerprint(unscreened), "stiffness": stiffness or PAPER_STIFFNESS}

    if out is not None and finished_by_another_release(Path(out, "posterior.nc"), method(), settings, as_first_release):
        return read_posterior(out)
    with run_folder(out, settings | {"method": method(), "withheld": request.withheld.tolist()}) as folder:
        notes = announce(line, flowline)
        if line.attrs["too_sparse"]:
            logging.getLogger("icelib").info("Leaving out %s: too sparse.", line.attrs["too_sparse"])
        if (folder / "posterior.nc").exists():
            result = read_posterior(folder)
        else:
            default = path == "balanced"
            result = (
                calibrate_change(request, folder) if default else calibrate_as_published(request, PATHS[path], folder)
            )
            for name in map(str, result.data_vars):
                if name.endswith(QUANTITIES) and "distance" in result[name].dims:
                    result[name] = result[name].where(result.grounded)
            result = as_given(result, line, flowline, firn)
            result.attrs |= {name: value for name, value in choices.items() if value is not None}
            result.attrs |= {"channel_width": walls, "preset": sizes.name, "synthetic": int(synthetic)}
            result.attrs |= {"last_year": int(line.year[-1]), "screen": int(screen), "notes": "\n".join(notes)}
            if out is not None:
                save_dataset(folder / "posterior.nc", result)
        for caution in result.attrs["warning"].splitlines() + unscored(result, flowline):
            warnings.warn(caution, stacklevel=2)
        if out is not None:
            from icelib.flowline.report import write_run

            write_run(folder, result, flowline)
    return result
