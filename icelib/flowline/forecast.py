"""Carry a calibrated glacier forward: balance it, forecast a withheld year, project decades."""

from typing import Any

import numpy as np
import xarray as xr

from icelib import scores
from icelib.flowline.problem import yearly_error
from icelib.flowline.series import running_means
from icelib.flowline.survey import Survey
from icelib.io.units import ICE_DENSITY, WATER_DENSITY
from icelib.problem import Problem
from icelib.problem.model import continued
from icelib.problem.observations import SURFACE
from icelib.problem.priors import correlated_noise
from icelib.ssa import Glacier
from icelib.ssa.solver import Numerics, integrate
from icelib.variables import labelled

RATE_ERROR = 0.3  # relative error of a thinning rate carried into the future
MAXIMUM_YEARS = 1000


def balanced(glacier: Glacier, survey: Survey, rate: np.ndarray) -> Glacier:
    """Give each member the width at which its thickness changes at `rate` (m/yr), so that it starts without a shock.

    Width does not enter the stress balance, so one pass down the line is exact.
    """
    glacier = continued(glacier, integrate(glacier, 0, Numerics()))
    flux = np.maximum(glacier.velocity, 0.2 * survey.speed) * glacier.thickness
    grounded = glacier.is_grounded(glacier.thickness)
    gain = (glacier.accumulation - np.where(grounded, 0, glacier.basal_melt) - rate) * glacier.spacing
    logarithms = np.cumsum(np.log(flux[:, :-1] / np.maximum(flux - gain, 0.5 * flux)[:, 1:]), axis=1)
    return glacier.replace(width=np.exp(np.clip(np.pad(logarithms, [(0, 0), (1, 0)]), -20, 20)))


def future_rates(survey: Survey, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws of the coming rate of surface change (m/yr): the observed trend, with its sampling error and some doubt."""
    years = survey.years[np.isfinite(survey.observations[SURFACE]).any(axis=1)]
    span = years[-1] - years[0]
    sampling = yearly_error(survey, SURFACE) / np.sqrt(span) if span else 1.0
    spread = np.hypot(sampling, RATE_ERROR * survey.surface_rate)
    pattern = correlated_noise(rng, (count, len(survey.distance)), survey.spacing, 10 * survey.scale)
    return survey.surface_rate + spread * pattern


def forecast_errors(
    survey: Survey,
    quantity: int,
    past_errors: np.ndarray,
    drift: np.ndarray | float,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draws of what a forecast will miss, sized by the (year, node) errors of the same rule, the recent ones most."""
    measured = np.isfinite(past_errors).sum(axis=0).max(initial=0)
    if measured >= 3:
        variance = survey.smooth(running_means(past_errors**2, 0.6)[-1], 4, sloping=False)
        variance *= (measured + 2) / (measured - 1)  # the rule was fitted to these same few years
    else:
        variance = 2 * yearly_error(survey, quantity) ** 2
    shape, spacing = (count, len(survey.distance)), survey.spacing
    pattern = sum(correlated_noise(rng, shape, spacing, length * survey.scale) for length in (0.5, 20)) / np.sqrt(2)
    return np.sqrt(variance + drift**2) * pattern


def paper_forecast(
    problem: Problem, modelled: np.ndarray, discrepancy: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(member, quantity, node) model values with the discrepancy and one year's observation error added."""
    observer = problem.observer.for_year(0).everywhere()
    return np.array([observer.observe(member[:, None], rng)[:, 0] for member in modelled + discrepancy])


def project(result: xr.Dataset, years: int, *, melt: float | None = None, members: int = 200) -> xr.Dataset:
    """Run a calibrated glacier on from its last observed year.

    Parameters
    ----------
    result
        What `calibrate` returned, or its posterior.nc.
    years
        How far to go.
    melt
        Basal melt under floating ice, m/yr; by default that of the calibration. A shelf holds
        the glacier back only through lateral drag or by running aground, so melt matters little
        unless the calibration had a `channel_width`.
    members
        Most draws to run.

    Returns
    -------
    xarray.Dataset
        `area_above_flotation` (m²) and `grounding_line` (m) by (member, year), their 95 % intervals and
        medians as `<name>_interval` by (quantile, year), and `failed`. The intervals hold the
        uncertainty of the calibration, not that of the climate or of the model's physics. The grounding
        line's is too narrow, because the step down to the assumed shelf tends to hold it in place.
    """
    if not 1 <= years <= MAXIMUM_YEARS:
        raise ValueError(f"A projection runs for 1 to {MAXIMUM_YEARS} years; {years} were asked for.")
    if "last_year" not in result.attrs:
        raise ValueError("Only a flowline's calibration can be projected; give the result of calibrate or thwaites.")
    draws = result.isel(member=slice(members))
    given = draws.distance.values
    fields = (
        draws[["bed", "friction", "thickness", "width", "accumulation", "basal_melt"]]
        .reset_coords(drop=True)
        .interp(distance=np.linspace(given[0], given[-1], int(result.attrs["model_nodes"])))
    )
    arrays: dict[str, Any] = {str(name): values.values for name, values in fields.variables.items()}
    glacier = Glacier(
        **arrays,
        **{name: float(result.attrs[name]) for name in ("stiffness", "channel_width", "inflow_speed", "inflow_trend")},
        ice_density=ICE_DENSITY,
        water_density=WATER_DENSITY,
    )
    if melt is not None:
        glacier = glacier.replace(basal_melt=melt)
    measures = {"area_above_flotation": scores.area_above_flotation, "grounding_line": scores.grounding_line}
    series: dict[str, list[np.ndarray]] = {name: [] for name in measures}
    failed = np.zeros(len(draws.member), bool)
    for year in range(years + 1):
        history = integrate(glacier, min(year, 1), Numerics())
        glacier, failed = continued(glacier, history), failed | history.failed
        for name, measure in measures.items():
            values = measure(glacier.thickness.astype(float), glacier.bed, glacier.distance, glacier.density_ratio)
            series[name].append(np.where(failed, np.nan, values))
    variables = {name: (("year", "member"), np.array(values)) for name, values in series.items()}
    coordinates = {"year": int(result.attrs["last_year"]) + np.arange(years + 1)}
    projection = labelled(xr.Dataset({**variables, "failed": ("member", failed)}, coordinates, dict(result.attrs)))
    for name in measures:
        projection[f"{name}_interval"] = projection[name].quantile([0.025, 0.5, 0.975], "member", keep_attrs=True)
    return projection.transpose("member", ...)
