"""Steps that both calibrations share: the prior's runs, and forecasts and areas on the table's rows."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from icelib import scores
from icelib.flowline.preparation import QUANTITIES
from icelib.flowline.request import Request
from icelib.flowline.rows import DRAWS, on_rows
from icelib.flowline.series import binned, filled, mean_of_known
from icelib.flowline.survey import Survey
from icelib.io.units import DENSITY_RATIO
from icelib.problem import Problem, Stream, generator
from icelib.problem.observations import SURFACE

PAPER_STIFFNESS = 0.6  # MPa yr^(1/3), for cold ice
BATCH = 64  # members whose every year is in memory at once

Variables = dict[str, Any]
Detail = Callable[[int, tuple[int, ...]], np.ndarray]  # what the rows add to a grid's quantity, for draws of a shape


def as_observed(problem: Problem, modelled: np.ndarray, offset: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(member, quantity, year, node) model values with the discrepancy and a year's observation error added."""
    observer = problem.observer.for_year(0).everywhere()
    seen = modelled + offset[:, None].astype(np.float32)
    for member in seen:
        for year in range(member.shape[1]):
            member[:, [year]] = observer.observe(member[:, [year]], rng)
    return seen


class FreeRun(NamedTuple):
    surface: np.ndarray  # (member, year, node), in the latest observed years and up to the first withheld one
    thickness: np.ndarray  # (member, node), in the last observed year
    forecast: np.ndarray  # (member, quantity, withheld year, node)


def free_run(
    problem: Problem, draws: np.ndarray, offset: np.ndarray, leads: np.ndarray, rng: np.random.Generator
) -> FreeRun:
    """Run draws of the coefficients from the first year, with no filter. Failed members are NaN."""
    last, parts = len(problem.years) - 1, []
    for start in range(0, len(draws), BATCH):
        cases = problem.run(draws[start : start + BATCH], years=last + int(leads.max(initial=0)))
        surface = cases.observations[:, SURFACE, : last + 1 + int(leads[:1].sum())]
        forecast = as_observed(problem, cases.observations[:, :, last + leads], offset, rng)
        parts.append((surface.astype(np.float32), cases.thickness[:, last].copy(), forecast))
    return FreeRun(*map(np.concatenate, zip(*parts, strict=True)))


class PriorRun(NamedTuple):
    variables: Variables
    failed: int


def prior_run(problem: Problem, request: Request, offset: np.ndarray) -> PriorRun:
    """What the picks and a wide prior on the friction say alone, with its forecast of the first withheld year."""
    draws = problem.draw([generator(request.seed, Stream.PRIOR, member) for member in range(request.draws)])
    run = free_run(problem, draws, offset, request.leads[:1], generator(request.seed, Stream.FORECAST, 3))
    glacier, rows = problem.realise(draws), request.line.distance.values
    fields = {"bed": glacier.bed, "friction": glacier.friction, "thickness": run.thickness}
    fields |= {name: run.forecast[:, quantity, 0] for quantity, name in enumerate(QUANTITIES) if len(request.leads)}
    variables = {f"prior_{name}": (DRAWS, on_rows(values, glacier.distance, rows)) for name, values in fields.items()}
    return PriorRun(variables, int(np.isnan(run.thickness[:, 0]).sum()))


def cell_detail(line: xr.Dataset, survey: Survey) -> Detail:
    """Each row's lasting departure from the mean of its cell of the survey."""
    cells = (
        np.round((line.distance.values - survey.distance[0]) / survey.spacing).astype(int).clip(0, len(survey.distance))
    )

    def detail(quantity: int, _: tuple[int, ...]) -> np.ndarray:
        series = line[QUANTITIES[quantity]].values
        means = binned(series, cells, len(survey.distance) + 1)[:, :-1]
        joined = [np.interp(line.distance, survey.distance, filled(row, np.nan)) for row in means]
        return np.nan_to_num(mean_of_known(series - joined))

    return detail


def forecast_variables(
    request: Request, grid: np.ndarray, forecasts: Mapping[str, np.ndarray], detail: Detail
) -> Variables:
    """Each method's (member, quantity, withheld year, node) forecasts by row, under its prefix."""
    variables: Variables = {}
    for prefix, forecast in forecasts.items() if len(request.withheld) else ():
        for quantity, name in enumerate(QUANTITIES):
            values = on_rows(forecast[:, quantity], grid, request.line.distance.values)
            values += detail(quantity, values.shape)
            variables[prefix + name] = (DRAWS, values[:, 0])
            if values.shape[1] == len(request.withheld) and prefix != "npi_filtered_":
                variables[f"{prefix}forecast_{name}"] = xr.DataArray(
                    values, {"forecast_year": request.withheld}, ("member", "forecast_year", "distance")
                )
    return variables


def discrepancies(request: Request, grid: np.ndarray, offsets: np.ndarray) -> Variables:
    rows = on_rows(offsets, grid, request.line.distance.values)
    return {f"{name}_discrepancy": ("distance", values) for name, values in zip(QUANTITIES, rows, strict=True)}


def areas(
    request: Request,
    grid: np.ndarray,
    last: int,
    surfaces: np.ndarray,
    bed: np.ndarray,
    years: np.ndarray,
    observations: np.ndarray,
) -> Variables:
    """Area above flotation up to node `last`: of (member, year, node) surfaces from `years[0]` on, and as observed."""
    grid, bed = grid[: last + 1], bed[:, : last + 1]

    def area(surface: np.ndarray, under: np.ndarray) -> np.ndarray:
        return scores.area_above_flotation(surface[..., : last + 1].astype(float) - under, under, grid, DENSITY_RATIO)

    seen = observations[SURFACE, :, : last + 1]
    usual = filled(mean_of_known(seen))
    observed = np.array([usual + filled(row - usual, np.nan) for row in seen])
    modelled = np.array([area(*pair) for pair in zip(surfaces, bed, strict=True)])
    span = np.arange(int(request.line.year[0]), years[0] + surfaces.shape[1])
    return {
        "area_above_flotation": xr.DataArray(modelled, {"year": span[span >= years[0]]}, ("member", "year")).reindex(
            year=span
        ),
        "observed_area_above_flotation": xr.DataArray(area(observed, bed.mean(axis=0)), {"year": years}).reindex(
            year=span
        ),
    }
