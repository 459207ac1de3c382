"""Calibrate a flowline: from a table of observations to posterior draws."""

import dataclasses
import hashlib
import logging
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from icelib.flowline.checks import resemblance
from icelib.flowline.estimation import Estimation, first_round, second_problem, smooth, with_prior_bed
from icelib.flowline.outputs import assemble, on_flowline
from icelib.flowline.problem import PATHS, flowline_problem
from icelib.flowline.scoring import score
from icelib.flowline.survey import Survey, training_data
from icelib.problem import Stream, build_bank, generator
from icelib.runs.folder import read_posterior, run_folder, write_failures, write_json, write_scores
from icelib.runs.presets import Preset, get_preset
from icelib.runs.steps import stage_one
from icelib.storage import Arrays, compute_missing, load_arrays, save_dataset

CHECKS = ("unlikeness", "p_value", "misfit", "speed_misfit", "warning")
POOR_SPEED = 0.25  # median relative error of the draws' speeds
POOR_FIT = 2.0  # mean squared misfit, in units of the assumed errors


def _fingerprint(line: xr.Dataset) -> str:
    digest = hashlib.sha256()
    for name in sorted(map(str, line.variables)):
        if line[name].dtype.kind in "fiub":
            digest.update(name.encode() + np.nan_to_num(line[name].values.astype("<f8"), nan=-9999).tobytes())
    return digest.hexdigest()[:16]


def calibrate(
    flowline: xr.Dataset,
    *,
    holdout: int | None = None,
    firn: float = 0.0,
    preset: str | Preset = "quick",
    seed: int = 0,
    path: str = "balanced",
    leave_out: Mapping[str, Iterable[int]] | None = None,
    stiffness: float = 0.6,
    channel_width: float | None = None,
    out: str | Path | None = None,
    client: Any = None,
) -> xr.Dataset:
    """Infer the bed, friction and thickness of a flowline from its surface and speed.

    Parameters
    ----------
    flowline
        From `read_flowline`. Heights are above the geoid.
    holdout
        A year to forecast. It and all later years are withheld.
    firn
        Firn air content to subtract from the surface, m. Forecasts get it back.
    preset
        ``"smoke"``, ``"quick"`` or ``"full"``.
    path
        ``"balanced"``, or ``"paper"`` for the method of Vu et al. ``"flow_band"``,
        ``"force_balance"`` and ``"surface_relief"`` are the steps between them.
    leave_out
        Years to ignore, such as ``{"speed": [2010, 2011]}``. Very sparse years are always left out.
    stiffness
        B, MPa yr^(1/3). The default suits cold ice; temperate ice has about 0.25.
    channel_width
        Distance between the margins, m, to include their drag.
    out
        A run folder, in which an interrupted run resumes and the scores and figures are left.
    client
        A `dask.distributed.Client` for the simulations and the filters.

    Returns
    -------
    xarray.Dataset
        Draws by (member, distance) on the flowline's own nodes: `bed` (m), `friction`, `width`, `thickness`
        (m) in the last observed year, and `surface` (m) and `speed` (m/yr) in the withheld one.
        Other methods' draws have names like `prior_bed`. docs/api.md lists the rest.

    Warns
    -----
    UserWarning
        If the observations are unlike the simulations, or the model cannot fit them.
    """
    sizes = get_preset(preset)
    if path not in PATHS:
        raise ValueError(f"Unknown path {path!r}; choose one of {', '.join(PATHS)}.")
    if seed < 0:
        raise ValueError(f"The seed is {seed}; give a whole number from 0 up.")
    line = training_data(flowline, holdout, firn, leave_out)
    survey = Survey.of(line, sizes.nodes)
    walls = np.inf if channel_width is None else channel_width
    problem = flowline_problem(survey, PATHS[path], sizes.centres, stiffness=stiffness, channel_width=walls)
    choices = {"path": path, "holdout": holdout, "firn": firn, "seed": seed, "stiffness": stiffness}
    synthetic = bool(flowline.attrs.get("synthetic"))
    settings: dict[str, Any] = {"study": "flowline", "synthetic": synthetic, "data": _fingerprint(line)}
    settings |= choices | {"channel_width": channel_width, "preset": dataclasses.asdict(sizes)}
    with run_folder(out, settings) as folder:
        if line.attrs["too_sparse"]:
            logging.getLogger("icelib").info("Leaving out %s: too sparse.", line.attrs["too_sparse"])
        if not (folder / "posterior.nc").exists():
            lead = 0 if holdout is None else int(holdout - survey.years[-1])
            estimation = Estimation.of(problem, survey, PATHS[path], lead, sizes.draws, seed)
            result = on_flowline(_infer(estimation, sizes, folder, client), line, firn)
            result.attrs |= {name: value for name, value in choices.items() if value is not None}
            result.attrs |= {"channel_width": walls, "preset": sizes.name, "synthetic": int(synthetic)}
            save_dataset(folder / "posterior.nc", result)
        result = read_posterior(folder)
        if result.attrs["warning"]:
            warnings.warn(result.attrs["warning"], stacklevel=2)
        notes = {name: np.asarray(value).item() for name, value in result.attrs.items()}
        write_failures(folder, {name[7:]: count for name, count in notes.items() if name.startswith("failed_")})
        if out is not None:
            from icelib.plots.reports import flowline_figures

            write_json(folder / "checks.json", {name: notes.get(name) for name in CHECKS})
            write_scores(folder, score(result, flowline))
            flowline_figures(result, flowline, load_arrays(folder / "network.npz")[1]["history"], folder / "figures")
    return result


def _stored(path: Path, compute: Callable[[], Arrays], label: str) -> Arrays:
    compute_missing(lambda _: compute(), {0: path}, label=label)
    return load_arrays(path)[0]


def _infer(estimation: Estimation, sizes: Preset, folder: Path, client: Any) -> xr.Dataset:
    """Both stages and the forecasts, on the model's grid."""
    problem, adjusted, seed = estimation.problem, estimation.adjusted, estimation.seed
    training, two_rounds = problem, estimation.approach.second_round
    others = {"prior": problem.draw([generator(seed, Stream.PRIOR, member) for member in range(sizes.draws)])}
    notes: dict[str, Any] = {}
    if two_rounds:
        fit = _stored(folder / "first_round.npz", lambda: first_round(problem, adjusted, seed), "First round")
        training = second_problem(problem, fit)
        smoothed = _stored(
            folder / "smoother.npz",
            lambda: smooth(training, adjusted, estimation.survey.scale, sizes.draws, seed),
            "Smoothing",
        )
        others["smoother"] = smoothed["coefficients"]
        notes |= {"misfit": float(fit["misfit"]), "failed_smoother": int(smoothed["failures"])}
    bank = build_bank(training, sizes.runs, folder / "bank", seed=seed, client=client)
    likeness = resemblance(bank, adjusted)
    notes |= {"failed_bank": bank.failed, "unlikeness": likeness.observed, "p_value": likeness.p_value}
    epochs = max(2, sizes.epochs // 4)  # there is less to learn from ten years with no process noise
    network = stage_one(bank, epochs, seed, folder / "network.npz", decorrelate=two_rounds)
    draws = network.sample(adjusted, sizes.draws, generator(seed, Stream.POSTERIOR))
    if two_rounds:
        draws = with_prior_bed(draws, fit, generator(seed, Stream.POSTERIOR, 1))
    filters, notes["failed_filter"] = estimation.stage_two(draws, sizes, folder / "filters", client)
    result = assemble(estimation, draws, others, filters)
    return result.assign_attrs(notes, warning=_caution(likeness.alike, notes | result.attrs))


def _caution(alike: bool, notes: dict[str, Any]) -> str:
    if not alike:
        return (
            f"The observations are unlike the training simulations ({notes['unlikeness']:.1f} times as far from them "
            "as a typical simulation), so the network may be confidently wrong. Check the datum, firn and units, "
            "and use the balanced path."
        )
    if notes.get("misfit", 0) > POOR_FIT:
        return (
            f"The model misses the observations by {np.sqrt(notes['misfit']):.1f} times their assumed errors, so the "
            "intervals are too narrow. Check the datum, firn, stiffness and units."
        )
    if notes.get("speed_misfit", 0) > POOR_SPEED:
        return (
            f"The posterior draws miss the observed speed by {notes['speed_misfit']:.0%}, so the friction is "
            "unreliable. Check the stiffness, and whether this ice slides at all."
        )
    return ""
