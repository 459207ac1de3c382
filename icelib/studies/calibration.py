"""Calibrate a flowline: from a table of observations to posterior draws."""

import dataclasses
import hashlib
import logging
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from icelib import scores
from icelib.filters import Tuning, run_smoother
from icelib.problem import Stream, build_bank, generator
from icelib.problem.basis import expand_all
from icelib.problem.observations import SPEED, SURFACE
from icelib.storage import Arrays, compute_missing, load_arrays, save_dataset
from icelib.studies import discrepancy
from icelib.studies.assessment import score
from icelib.studies.checks import resemblance
from icelib.studies.estimation import Estimation, first_round, second_problem
from icelib.studies.flowline_problem import PATHS, flowline_problem
from icelib.studies.folder import run_folder, write_scores
from icelib.studies.presets import Preset, get_preset
from icelib.studies.stages import stage_one
from icelib.studies.survey import QUANTITIES, Survey, binned, filled, mean_of_known, training_data
from icelib.variables import labelled

logger = logging.getLogger("icelib")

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
    settings = {"study": "flowline", "synthetic": bool(flowline.attrs.get("synthetic")), "data": _fingerprint(line)}
    settings |= choices | {"channel_width": channel_width, "preset": dataclasses.asdict(sizes)}
    with run_folder(out, settings) as folder:

        def stored(name: str, compute: Any, label: str) -> Arrays:
            compute_missing(lambda _: compute(), {0: folder / f"{name}.npz"}, label=label)
            return load_arrays(folder / f"{name}.npz")[0]

        lead = 0 if holdout is None else int(holdout - survey.years[-1])
        if PATHS[path].second_round:
            offset = discrepancy.roughness_discrepancy(survey)
        else:
            offset = discrepancy.spline_discrepancy(survey, discrepancy.prior_mean(problem, sizes.draws, seed))
        estimation = Estimation(problem, survey, PATHS[path], offset, lead, seed)
        adjusted, training, others = estimation.adjusted, problem, {}
        notes: dict[str, Any] = {}
        if PATHS[path].second_round:
            fit = stored("first_round", lambda: first_round(problem, adjusted, seed), "First round")
            training, notes["misfit"] = second_problem(problem, fit), float(fit["misfit"])
            rng = generator(seed, Stream.FILTER)
            tuning = Tuning(passes=2, stride=max(1, len(survey.distance) * len(survey.years) // 1500))
            start = training.draw([rng] * 2 * sizes.draws)
            smoothed = stored(
                "smoother", lambda: run_smoother(training, adjusted, start, tuning, rng)._asdict(), "Smoothing"
            )
            others["smoother"], notes["failed_smoother"] = (
                smoothed["coefficients"][: sizes.draws],
                int(smoothed["failures"]),
            )

        bank = build_bank(training, sizes.runs, folder / "bank", seed=seed, client=client)
        likeness = resemblance(bank, adjusted)
        notes |= {"failed_bank": bank.failed, "unlikeness": likeness.observed, "p_value": likeness.p_value}
        notes["warning"] = _caution(likeness.alike, notes)
        if notes["warning"]:
            warnings.warn(notes["warning"], stacklevel=2)
        epochs = max(1, sizes.epochs // 2)  # there is less to learn from ten years with no process noise
        network = stage_one(bank, epochs, seed, folder / "network.npz", decorrelate=PATHS[path].second_round)
        draws = network.sample(adjusted, sizes.draws, generator(seed, Stream.POSTERIOR))
        others["prior"] = problem.draw([generator(seed, Stream.PRIOR, member) for member in range(sizes.draws)])

        result = _draws(estimation, draws, others, estimation.stage_two(draws, sizes, folder / "filters", client))
        result = _on_flowline(result, line, firn)
        result.attrs |= {name: value for name, value in choices.items() if value is not None} | notes
        result.attrs |= {"channel_width": walls, "preset": sizes.name, "synthetic": int(settings["synthetic"])}
        failures = (f"{name[7:]} {count}" for name, count in result.attrs.items() if name.startswith("failed_"))
        logger.info("Failed runs: %s.", ", ".join(failures))
        if out is not None:
            from icelib.plots.reports import flowline_figures

            save_dataset(folder / "posterior.nc", result)
            write_scores(folder, score(result, flowline))
            flowline_figures(result, flowline, network.history, folder / "figures")
    return result


def _caution(alike: bool, notes: dict[str, Any]) -> str:
    if not alike:
        return (
            f"The observations are unlike the training simulations ({notes['unlikeness']:.1f} times as far from them as a "
            "typical simulation), so the network may be confidently wrong. Check the datum, firn and units, "
            "and use the balanced path."
        )
    if notes.get("misfit", 0) > POOR_FIT:
        return (
            f"The model misses the observations by {np.sqrt(notes['misfit']):.1f} times their assumed errors, so the "
            "intervals are too narrow. Check the datum, firn, stiffness and units."
        )
    return ""


def _draws(estimation: Estimation, draws: np.ndarray, others: dict[str, np.ndarray], filters: list[Any]) -> xr.Dataset:
    """Everything that the draws imply, on the model's grid."""
    problem, survey, balanced = estimation.problem, estimation.survey, estimation.approach.second_round
    run = estimation.from_filter(draws, filters)
    glacier, shape = run.glacier, run.glacier.bed.shape
    fields = {
        name: np.broadcast_to(getattr(glacier, name), shape) for name in ("bed", "friction", "thickness", "width")
    }
    for method, coefficients in others.items():
        fields |= {
            f"{method}_{name}": values
            for name, values in expand_all(problem.bases, coefficients).items()
            if name != "width"
        }
    history, free = estimation.free_run(draws, balance=balanced)
    prior_history, prior = estimation.free_run(others["prior"], balance=False)
    fields["prior_thickness"] = prior_history[:, len(survey.years) - 1]
    forecasts = {"": run.forecast, "npi_free_run_": free} if balanced else {"": free, "npi_filtered_": run.forecast}
    for prefix, values in (forecasts | {"prior_": prior}).items():
        if values is not None:
            values = np.pad(values, [(0, len(draws) - len(values)), (0, 0), (0, 0)], constant_values=np.nan)
            values[..., survey.last_grounded + 1 :] = np.nan
            fields |= {prefix + name: values[:, index] for index, name in enumerate(QUANTITIES)}

    mean_bed, years = glacier.bed.mean(axis=0), history.shape[1]
    grounded = np.arange(shape[1]) <= survey.last_grounded

    def area(thickness: np.ndarray, bed: np.ndarray) -> np.ndarray:
        return scores.area_above_flotation(thickness * grounded, bed, survey.distance, glacier.density_ratio)

    surfaces = [filled(row, np.nan) for row in survey.observations[SURFACE]] + [
        np.full(shape[1], np.nan)
    ] * estimation.lead
    result = xr.Dataset(
        {name: (("member", "distance"), values.astype(np.float32)) for name, values in fields.items()}
        | {
            "accumulation": ("distance", glacier.accumulation),
            "basal_melt": ("distance", np.broadcast_to(glacier.basal_melt, shape[1])),
            "surface_discrepancy": ("distance", estimation.discrepancy[SURFACE]),
            "speed_discrepancy": ("distance", estimation.discrepancy[SPEED]),
            "area_above_flotation": (
                ("member", "year"),
                np.array([area(*pair) for pair in zip(history, glacier.bed, strict=True)]),
            ),
            "observed_area_above_flotation": ("year", area(np.array(surfaces) - mean_bed, mean_bed)),
        },
        coords={"distance": survey.distance, "year": survey.years[0] + np.arange(years)},
    )
    return result.assign_attrs(
        last_year=int(survey.years[-1]),
        model_nodes=shape[1],
        grounding_line=float(survey.distance[survey.last_grounded]),
        inflow_speed=glacier.inflow_speed,
        inflow_trend=glacier.inflow_trend,
        failed_filter=int(sum(part.failures for part in filters)),
        failed_forecast=int(run.failures + np.isnan(history[:, 0, 0]).sum()),
        failed_prior=int(np.isnan(prior_history[:, 0, 0]).sum()),
    )


def _on_flowline(result: xr.Dataset, line: xr.Dataset, firn: float) -> xr.Dataset:
    """Move draws to the flowline's own nodes, restore the firn, and keep the training data beside them."""
    given, grid = line.distance.values, result.distance.values
    nearest = np.round((given - grid[0]) / (grid[1] - grid[0])).astype(int)
    moved = result.isel(distance=nearest).assign_coords(distance=given)
    if len(given) != len(grid) or (nearest != np.arange(len(grid))).any():
        moved = result.interp(distance=given).fillna(moved)
        # A forecast holds for its whole cell. Each node keeps its lasting departure from the cell's mean.
        for quantity in QUANTITIES:
            series = line[quantity].values
            detail = np.nan_to_num(mean_of_known(series - binned(series, nearest, len(grid))[:, nearest]))
            for name in (name for name in map(str, result.data_vars) if name.endswith(quantity)):
                moved[name] = (result[name].dims, result[name].values[:, nearest] + detail)
    grounded = ("distance", grid[nearest] <= result.attrs["grounding_line"])
    for name in QUANTITIES:
        moved[f"observed_{name}"] = line[name].reset_coords(drop=True).reindex(year=moved.year)
    for name in map(str, moved.data_vars):
        if name.endswith("surface"):
            moved[name] = moved[name] + firn
    moved = moved.assign(grounded=grounded, bed_picks=("distance", line.bed.values))
    return labelled(
        moved.assign_coords({name: ("distance", line[name].values) for name in ("x", "y") if name in line.coords})
    )
