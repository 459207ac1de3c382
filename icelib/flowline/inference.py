"""Infer a flowline's bed and friction with the shipped network: no training, and no run through time."""

import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from icelib.flowline import rows
from icelib.flowline.checks import speed_caution
from icelib.flowline.preparation import announce, fingerprint, training_data
from icelib.flowline.state import SURVEY_NODES, Section, draw_state
from icelib.flowline.survey import Survey
from icelib.runs.folder import run_folder
from icelib.storage import save_dataset


def infer(
    flowline: xr.Dataset,
    *,
    firn: float = 0.0,
    draws: int = 1000,
    seed: int = 0,
    screen: bool = True,
    weights: str | Path | None = None,
    out: str | Path | None = None,
) -> xr.Dataset:
    """Infer the bed and the friction from a flowline's mean surface and speed, and from any picks, in about a second.

    Parameters
    ----------
    flowline
        From `read_flowline` or `build_flowline`. Heights are above the geoid. One surface and one speed are enough;
        picks, a traced `width`, `accumulation` and `dhdt` each sharpen the answer.
    firn
        Firn air content to subtract from the surface, m.
    draws
        How many to return. A table of over 8,000 rows gets fewer in proportion.
    screen
        Set aside fill values and outliers, with a warning that says where.
    weights
        What `icelib pretrain` wrote, to use in place of the shipped network.
    out
        A folder for the draws, a summary table, the scores, the figures and `report.html`.

    Returns
    -------
    xarray.Dataset
        Draws by (member, distance) on the flowline's own rows: `bed` (m), `thickness` (m) under the mean surface,
        `friction` and `basal_stress` (MPa). The last two include the drag of the margins, which a flowline cannot
        tell from the bed's. docs/api.md lists the rest.

    Warns
    -----
    UserWarning
        Of data that were set aside, of a line outside the network's training, and of draws that miss the speed.
    """
    if draws < 1 or seed < 0:
        raise ValueError(f"Give at least 1 draw and a seed from 0 up; found {draws} and {seed}.")
    line = training_data(flowline, None, firn, None, screen)
    section = Section(line, Survey.of(line, SURVEY_NODES))
    synthetic = bool(flowline.attrs.get("synthetic"))
    choices = {"path": "infer", "firn": firn, "seed": seed}
    settings = {"study": "infer", "synthetic": synthetic, "data": fingerprint(line), "draws": draws} | choices
    with run_folder(out, settings) as folder:
        notes = announce(line, flowline)
        result = rows.as_given(_infer(section, draws, seed, weights), line, flowline, firn)
        result.attrs |= choices | {"screen": int(screen), "synthetic": int(synthetic), "notes": "\n".join(notes)}
        for caution in str(result.attrs["warning"]).splitlines():
            warnings.warn(caution, stacklevel=2)
        if out is not None:
            from icelib.flowline.report import write_run

            save_dataset(folder / "posterior.nc", result)
            write_run(folder, result, flowline)
    return result


def _infer(section: Section, draws: int, seed: int, weights: str | Path | None) -> xr.Dataset:
    from icelib.pretrained.network import (  # loads Keras, so only once the input is known to be sound
        Pretrained,
        shipped,
    )

    line = section.line
    network = shipped() if weights is None else Pretrained.load(weights)
    state = draw_state(section, network, rows.affordable(draws, len(line.distance)), seed)
    smooth = rows.on_rows(section.smooth_surface, section.distance, line.distance.values)
    detail = np.nan_to_num(section.row_surface - smooth)
    result = rows.glacier_on_rows(section, state.glacier, state.bed, detail, int(line.ice_rows.max()))
    return result.assign_attrs(
        stiffness=float(np.median(state.glacier.stiffness)),
        speed_misfit=state.speed_misfit,
        failed_balance=int(state.failed.sum()),
        warning="\n".join(section.outside(network) + speed_caution(state.speed_misfit)),
    )
