"""Gather a calibration's draws into the data set that users get."""

import numpy as np
import xarray as xr

from icelib import scores
from icelib.filters.enkf import Filtered
from icelib.flowline.estimation import Estimation
from icelib.flowline.series import binned, filled, mean_of_known
from icelib.flowline.survey import QUANTITIES
from icelib.problem.basis import expand_all
from icelib.problem.observations import SPEED, SURFACE
from icelib.variables import labelled


def assemble(
    estimation: Estimation, draws: np.ndarray, others: dict[str, np.ndarray], filters: list[Filtered]
) -> xr.Dataset:
    """Everything that the draws imply, on the model's grid."""
    problem, survey, balanced = estimation.problem, estimation.survey, estimation.approach.second_round
    run = estimation.from_filter(draws, filters)
    glacier, shape = run.glacier, run.glacier.bed.shape
    fields = {
        name: np.broadcast_to(getattr(glacier, name), shape) for name in ("bed", "friction", "thickness", "width")
    }
    for method, coefficients in others.items():
        expanded = expand_all(problem.bases, coefficients)
        fields[f"{method}_bed"] = estimation.roughened(expanded["bed"])
        fields[f"{method}_friction"] = expanded["friction"]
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

    surfaces = np.full((years, shape[1]), np.nan)
    surfaces[: len(survey.years)] = [filled(row, np.nan) for row in survey.observations[SURFACE]]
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
            "observed_area_above_flotation": ("year", area(surfaces - mean_bed, mean_bed)),
        },
        coords={"distance": survey.distance, "year": survey.years[0] + np.arange(years)},
    )
    if balanced:  # only then has the last year's velocity been solved
        result.attrs["speed_misfit"] = float(np.median(np.abs(glacier.velocity / survey.speed - 1)[:, grounded]))
    return result.assign_attrs(
        last_year=int(survey.years[-1]),
        model_nodes=shape[1],
        grounding_line=float(survey.distance[survey.last_grounded]),
        inflow_speed=glacier.inflow_speed,
        inflow_trend=glacier.inflow_trend,
        failed_forecast=int(run.failures + np.isnan(history[:, 0, 0]).sum()),
        failed_prior=int(np.isnan(prior_history[:, 0, 0]).sum()),
    )


def on_flowline(result: xr.Dataset, line: xr.Dataset, firn: float) -> xr.Dataset:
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
