"""Score a result. This is the only place that reads the withheld years and the reference profiles."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from icelib.problem.observations import QUANTITIES
from icelib.problem.priors import condition_bed, fit_covariance
from icelib.scores import in_region, score_on_shared_rows, summarise
from icelib.support.profiles import fill_gaps, linear_trend, mean_of_known
from icelib.support.randomness import Stream, generator
from icelib.support.variables import require_rows
from icelib.tools.flowline.cleaning import cleaned, set_aside
from icelib.tools.flowline.observations import picks_of

SCORED_METHODS = ("prior", "npi", "npi_free_run", "npi_filtered", "smoother")
REFERENCED = ("bed", "friction", "basal_stress")
KRIGING_NODES, KRIGING_PAIRS = 1000, 100


def _interpolate(distance: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Straight lines between the known values, on rows in either order."""
    known = np.flatnonzero(np.isfinite(values))
    known = known[np.argsort(distance[known])]
    return np.interp(distance, distance[known], values[known])


def _kriged_draws(result: xr.Dataset) -> np.ndarray:
    """(member, row) beds. They come in pairs that mirror each other, so that their mean is kriging's own."""
    distance = result.distance.values
    picks = picks_of(xr.Dataset({"bed": result.bed_picks}).sortby("distance"))
    grid = np.union1d(np.linspace(distance.min(), distance.max(), KRIGING_NODES), picks.distance)
    mean, covariance = condition_bed(grid, picks, fit_covariance(picks, np.ptp(distance)))
    factor = np.linalg.cholesky(covariance + 1e-3 * np.eye(len(grid)))
    departures = generator(0, Stream.PRIOR).standard_normal((KRIGING_PAIRS, len(grid))) @ factor.T
    return np.array([np.interp(distance, grid, draw) for draw in (*(mean + departures), *(mean - departures))])


def bed_baselines(result: xr.Dataset) -> dict[str, np.ndarray]:
    """Plain guesses of the bed: the picks joined up, draws of them kriged, and the flux joined up between them."""
    distance, bed = result.distance.values, result.bed_picks.values
    if not np.isfinite(bed).any():
        return {}
    guesses = {"bed_interpolation": _interpolate(distance, bed)}
    if np.isfinite(bed).sum() >= 2:
        guesses["kriging"] = _kriged_draws(result)
    surface, speed = (fill_gaps(mean_of_known(result[f"observed_{name}"].values)) for name in QUANTITIES)
    surface = surface - result.attrs.get("firn", 0.0)
    section = np.maximum(speed, 1.0) * (fill_gaps(result.observed_width.values) if "observed_width" in result else 1)
    grounded = result.grounded.values if "grounded" in result else np.ones(len(bed), bool)
    flux = np.log(np.where(grounded & (surface > bed), section * (surface - bed), np.nan))
    if np.isfinite(flux).any():  # afloat, the thickness says nothing of the bed
        conserved = surface - np.exp(_interpolate(distance, flux)) / section
        guesses["flux_interpolation"] = np.where(grounded, conserved, guesses["bed_interpolation"])
    return guesses


def baselines(result: xr.Dataset, year: int | None = None, *, of_bed: bool = True) -> dict[tuple[str, str], np.ndarray]:
    """Plain guesses by (method, quantity), made from the same training data."""
    guesses = {(method, "bed"): guess for method, guess in bed_baselines(result).items()} if of_bed else {}
    for name in QUANTITIES if "holdout" in result.attrs else ():
        series = result[f"observed_{name}"].values.astype(float)
        years = result.year.values
        latest = len(years) - 1 - np.argmax(np.isfinite(series[::-1]), axis=0)
        guesses["persistence", name] = series[latest, np.arange(series.shape[1])]
        level, slope = linear_trend(series, years)
        guesses["trend", name] = level + slope * ((year or result.attrs["holdout"]) - years[0])
    return guesses


def withheld_years(result: xr.Dataset) -> list[int]:
    """The years that a result forecasts."""
    if "forecast_year" in result.coords:
        return result.forecast_year.values.tolist()
    return [int(result.attrs["holdout"])] if "holdout" in result.attrs else []


class Withheld(NamedTuple):
    """What a result is scored against."""

    observed: xr.Dataset  # the surface and speed on grounded ice in every year; empty if no year was withheld
    notes: list[str]  # of what the screening took from the withheld years


def withheld_data(result: xr.Dataset, flowline: xr.Dataset) -> Withheld:
    """The whole record, screened as the training years were. They were screened apart, so that nothing leaks."""
    years = withheld_years(result)
    if not years:
        return Withheld(xr.Dataset(), [])
    line = cleaned(flowline, bool(result.attrs.get("screen", 0)))
    grounded = xr.DataArray(result.grounded.values[line.row.values], dims="distance")
    series = line[[*QUANTITIES, *(f"set_aside_{name}" for name in QUANTITIES)]].where(grounded)

    places = set_aside(line.assign(series).assign(set_aside_bed=line.set_aside_bed * np.nan).sel(year=years), flowline)
    notes = [f"Withheld but not scored, as fill values or outliers: {places}."] if places else []
    as_given = series.sortby("row").reset_coords(drop=True).assign_coords(distance=flowline.distance.values)
    return Withheld(as_given, notes)


def _draws(result: xr.Dataset, method: str, quantity: str, year: int | None) -> xr.DataArray | None:
    name = quantity if method == "npi" else f"{method}_{quantity}"
    if quantity in QUANTITIES and year != result.attrs["holdout"]:
        name = f"{'' if method == 'npi' else method + '_'}forecast_{quantity}"
        return result[name].sel(forecast_year=year) if name in result else None
    if name == "prior_bed" and name in result and result[name].equals(result.bed):  # the change left the bed alone
        return None
    return result.get(name)


def _rows(result: xr.Dataset, truths: dict[str, np.ndarray], year: int | None) -> pd.DataFrame:
    guesses = baselines(result, year, of_bed="bed" in truths)
    rows: list[dict[str, Any]] = []
    for quantity, truth in truths.items():
        found = {method: _draws(result, method, quantity, year) for method in SCORED_METHODS}
        draws = {method: some.dropna("member", how="all").values for method, some in found.items() if some is not None}
        if "npi" in draws:  # the result's own draws, which `estimate` may have made by another method
            draws = {result.attrs.get("method", "npi") if name == "npi" else name: some for name, some in draws.items()}
        draws |= {method: np.atleast_2d(guess) for (method, name), guess in guesses.items() if name == quantity}
        rows += score_on_shared_rows(draws, truth, result.grounded.values, quantity)
    return summarise(rows).drop(columns="standard_error")


def on_the_rows_of(result: xr.Dataset, flowline: xr.Dataset) -> xr.Dataset:
    """The flowline's rows in a result's order, by their distances."""
    require_rows(result, "score", "To score draws of a synthetic problem, use run_osse or scores.score_draws.")
    if "distance" not in flowline.coords:
        return flowline
    if np.isin(result.distance, flowline.distance).all():
        return flowline.sel(distance=result.distance.values)
    if result.sizes["distance"] != flowline.sizes["distance"]:
        raise ValueError("The result has distances that are no rows of this flowline; give its own table.")
    warnings.warn("The flowline has other distances than the result, so they are matched row by row.", stacklevel=3)
    return flowline


def score(result: xr.Dataset, flowline: xr.Dataset, year: int | None = None) -> pd.DataFrame:
    """Score a result against a withheld year and `bed_reference`, beside plain baselines.

    Parameters
    ----------
    result
        What `infer` or `calibrate` returned, or `estimate` for a `flowline_problem`.
    flowline
        The flowline that it was given.
    year
        Any withheld year; by default the first.

    Returns
    -------
    pandas.DataFrame
        The rows of scores.csv. The bed is scored only at rows that are not picks. Surface and speed are scored on
        grounded ice, where they are forecast. Synthetic glaciers also have references for friction and basal stress.
        Within a region all methods are scored on the same rows, whose count is the metric `rows`. A baseline that
        lacks many has a region of its own, such as ``"grounded, with trend"``, in which the others are scored again.

    Examples
    --------
    >>> line = icelib.datasets.example_flowline()  # synthetic
    >>> table = icelib.score(icelib.infer(line, draws=50), line)
    >>> sorted(set(table.quantity))
    ['basal_stress', 'bed', 'friction']
    """
    flowline = on_the_rows_of(result, flowline)
    years = withheld_years(result)
    if year is not None and year not in years:
        choice = f"choose one of {', '.join(map(str, years))}" if years else "calibrate with a holdout first"
        raise ValueError(f"This result has no forecast of {year}; {choice}.")
    withheld = withheld_data(result, flowline)
    for note in withheld.notes:
        warnings.warn(note, stacklevel=2)
    return score_table(result, flowline, withheld, year)


def score_table(result: xr.Dataset, flowline: xr.Dataset, withheld: Withheld, year: int | None = None) -> pd.DataFrame:
    """`score`, given the withheld data."""
    truths = {name: flowline[f"{name}_reference"].values for name in REFERENCED if f"{name}_reference" in flowline}
    if "bed" in truths:
        truths["bed"] = np.where(result.bed_picks.isnull(), truths["bed"], np.nan)
    if years := withheld_years(result):
        year = year or years[0]
        truths |= {name: withheld.observed[name].sel(year=year).values for name in QUANTITIES}
    return _rows(result, truths, year)


def loss_share(result: xr.Dataset) -> float:
    """The free runs' mean change of area above flotation over the observed one, between the first and last surfaces."""
    seen = result.observed_area_above_flotation.dropna("year")
    modelled = result.area_above_flotation.mean("member").sel(year=seen.year)
    return float((modelled[-1] - modelled[0]) / (seen[-1] - seen[0])) if len(seen) > 1 else np.nan


def scores_by_lead(result: xr.Dataset, flowline: xr.Dataset) -> pd.DataFrame:
    """The grounded scores of every withheld year, with its `year` and its `lead` in years.

    Parameters
    ----------
    result
        What `calibrate` returned, given a holdout.
    flowline
        The flowline that it was given.
    """
    if not withheld_years(result):
        raise ValueError("This result forecasts no year; calibrate with a holdout first.")
    return lead_table(result, withheld_data(result, on_the_rows_of(result, flowline)))


def lead_table(result: xr.Dataset, withheld: Withheld) -> pd.DataFrame:
    """`scores_by_lead`, given the withheld data."""
    seen = withheld.observed
    tables = [
        _rows(result, {name: seen[name].sel(year=year).values for name in QUANTITIES}, year).assign(
            year=year, lead=year - int(result.attrs["last_year"])
        )
        for year in withheld_years(result)
    ]
    table = pd.concat(tables, ignore_index=True)
    return table[in_region(table, "grounded")]
