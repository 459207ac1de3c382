"""`project`: run a calibrated glacier on for decades, and measure what it loses."""

import json
import warnings
from collections import defaultdict, deque
from typing import Any

import numpy as np
import xarray as xr

from icelib import scores
from icelib.ssa import Glacier
from icelib.support.checks import enough_draws, few_failed, warn_of_failed, whole_number
from icelib.support.folder import provenance
from icelib.support.parallel import progress
from icelib.support.profiles import fill_gaps
from icelib.support.units import ICE_DENSITY
from icelib.support.variables import labelled
from icelib.tools.flowline.change.model import Ensemble, above_flotation, is_forced
from icelib.tools.flowline.restart import Ocean, years_ahead
from icelib.tools.flowline.result import downhill

MAXIMUM_YEARS = 1000
AGROUND = 5e3  # m of a shelf that come to rest on the bed, for a draw to count as run aground
INLAND_END = 0.05  # share of the grounded length; so near to the first node, its fixed inflow rules the retreat
NEAR_GROUNDING_LINE = 10e3  # m of shelf, whose melt does most to thin it and to move that line
OCEAN = 3.625e14 * 1000.0  # kg of fresh water that raise the sea by a metre
QUANTILES = [0.025, 0.5, 0.975]
PROFILE_YEARS = 6  # at most, in which the thickness and the speed are kept
TRENDS_TOLD = ("friction", "buttressing", "supply")
ATTRIBUTED = 96  # members that are run again without each trend


def _band(result: xr.Dataset, grid: np.ndarray, model_width: np.ndarray, band_width: float | None) -> np.ndarray | None:
    """The flow band's width in metres at each node, if anything fixes its scale."""
    if band_width is None and not result.attrs.get("absolute_width"):
        return None
    rows = downhill(result)
    shape = np.median(np.atleast_2d(model_width * np.ones(len(grid))), axis=0)
    if "observed_width" in rows:
        shape = np.interp(grid, rows.distance, fill_gaps(rows.observed_width.values))
    at_the_end = np.interp(rows.distance.values[rows.grounded.values][-1], grid, shape)
    return shape if band_width is None else shape * band_width / at_the_end


def _unconstrained(result: xr.Dataset, afloat: bool) -> str:
    """Why the grounding line's spread cannot be believed, if it cannot."""
    if not afloat:
        return "The line ends on grounded ice, and the model has no law for moving a front or a terminus."
    if not is_forced(result):
        return "This calibration assumes its shelf, whose step holds the grounding line in place."
    return ""


def _measures(ensemble: Ensemble, band: np.ndarray | None) -> dict[str, np.ndarray]:
    """Each member's numbers in one year. The sea level (mm) has an arbitrary zero."""
    glacier = ensemble.glacier
    geometry = (glacier.thickness.astype(float), glacier.bed, glacier.distance, glacier.density_ratio)
    measures = {
        "area_above_flotation": scores.area_above_flotation(*geometry),
        "grounding_line": scores.grounding_line(*geometry),
    }
    if band is not None:
        volume = above_flotation(glacier).astype(float) @ (band * glacier.spacing)
        measures["sea_level"] = -1e3 * ICE_DENSITY * volume / OCEAN
    return {name: np.where(ensemble.failed, np.nan, values) for name, values in measures.items()}


def _by_trend(
    draws: xr.Dataset, years: int, ocean: Ocean, seed: int, band: np.ndarray | None, series: dict[str, np.ndarray]
) -> dict[str, Any]:
    """By how much the median loss falls when each trend in turn is held at zero, on the first members."""
    some = draws.isel(member=slice(ATTRIBUTED))
    parts = defaultdict[str, list[float]](list)
    for trend in TRENDS_TOLD:
        (last,) = deque(years_ahead(some, years, ocean, seed, without=f"{trend}_trend"), maxlen=1)
        without = _measures(last, band)
        for name, key, sign in (("area_loss", "area_above_flotation", -1), ("sea_level", "sea_level", 1)):
            if key in without:
                start, end = series[key][[0, -1], :ATTRIBUTED]
                parts[name].append(sign * float(np.nanmedian(end - start) - np.nanmedian(without[key] - start)))
    return {f"{name}_from_trend": ("trend", values) for name, values in parts.items()}


def _melt_cautions(calibrated: Glacier, ocean: Ocean, afloat: bool) -> list[str]:
    if ocean == Ocean(None, 1.0):
        return []
    if not afloat:
        return ["The line has no shelf, so melt acts only on ice that comes afloat."]
    floats = ~calibrated.is_grounded(calibrated.thickness)
    near = floats & (np.cumsum(floats, axis=1) * calibrated.spacing <= max(NEAR_GROUNDING_LINE, calibrated.spacing))
    usual = float(np.broadcast_to(calibrated.basal_melt, near.shape)[near].mean())
    if ocean.melt is not None and ocean.melt < usual:
        return [
            f"A melt of {ocean.melt:g} m/yr lowers it near the grounding line, where the calibration has {usual:.0f} "
            "m/yr, so the loss may fall. To scale the calibrated melt, give melt_factor= or --melt-factor."
        ]
    if ocean.melt is None and usual <= 0:
        return ["The calibration has no melt near the grounding line for melt_factor to scale; give melt= or --melt."]
    return []


def _as_given(distance: Any, result: xr.Dataset) -> Any:
    """The model's distances as the user's, which may run upstream."""
    given = result.distance.values
    runs_upstream = (given[0] < given[-1]) == bool(result.attrs.get("turned"))
    return given[0] + given[-1] - distance if runs_upstream else distance


def _refuse_unsound(result: xr.Dataset, years: int, ocean: Ocean, members: int, band_width: float | None) -> None:
    if not (1 <= years <= MAXIMUM_YEARS and years == int(years)):
        raise ValueError(f"A projection runs for 1 to {MAXIMUM_YEARS} years; {years} were asked for.")
    if "last_year" not in result.attrs or "bed" not in result:
        raise ValueError("Only a flowline's calibration can be projected; give the result of calibrate or thwaites.")
    if members < 1 or (band_width is not None and not band_width > 0):
        raise ValueError("The number of members and the band's width must be positive.")
    if not 0 <= ocean.factor < np.inf:
        raise ValueError(f"melt_factor is {ocean.factor}; give a factor from 0 up.")
    if ocean.melt is not None and ocean.factor != 1:
        raise ValueError("melt replaces the calibrated melt, and melt_factor scales it; give only one of them.")


def project(
    result: xr.Dataset,
    years: int,
    *,
    melt_factor: float = 1.0,
    melt: float | None = None,
    members: int = 1000,
    band_width: float | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Run a calibrated glacier on from its last observed year.

    Each draw's trends in friction and buttressing go on, fade and wander, and so does the melt. The trend in the
    supply stops after ten years.

    Parameters
    ----------
    result
        What `calibrate` returned, or its posterior.nc.
    years
        How far to go.
    melt_factor
        Multiplies the calibrated melt, which keeps its profile and still follows the shelf's thickness. More melt thins
        the shelf, whose margins then hold less back.
    melt
        One basal melt, m/yr, to hold under all the floating ice in place of the calibration's. That usually peaks at
        the grounding line, so even a large number may lower it there.
    members
        Most draws to run. Fewer are quicker, and leave the intervals' ends to chance.
    band_width
        The flow band's width at the end of the grounded ice, m. A table whose `width` has a unit needs none.
    seed
        Sets the forcing's random steps.

    Returns
    -------
    xarray.Dataset
        `area_above_flotation` (m²), `grounding_line` (m) and, if the band's width is known, `sea_level` (mm), by
        (member, year); and their 95 % intervals and medians as `<name>_interval` by (quantile, year).
        `thickness` (m) and `speed` (m/yr) by (member, profile_year, distance), in up to six years: 48 bytes for each
        member and node, which is 20 MB for 1000 members on Thwaites. `area_loss_from_trend` (m²) and
        `sea_level_from_trend` (mm) are what each trend adds to the median loss. By member: `failed`; `aground`, for a
        shelf of which over 5 km came to rest on the bed; and `retreated`, for a grounding line that reached the
        line's inland end. The attribute `unconstrained` says when the grounding line means nothing.

    Examples
    --------
    >>> line = icelib.datasets.example_flowline()  # synthetic
    >>> result = icelib.calibrate(line.sel(year=slice(2014)), preset="smoke")
    >>> future = icelib.project(result, years=30, melt_factor=2, members=20)
    >>> future.profile_year.values.tolist()
    [2014, 2020, 2026, 2032, 2038, 2044]
    """
    ocean = Ocean(melt, melt_factor)
    _refuse_unsound(result, years, ocean, members, band_width)
    years = int(years)
    draws = result.isel(member=slice(whole_number("members", members, 1)))
    start = next(years_ahead(draws, 0, Ocean(None, 1.0), seed)).glacier
    band = _band(draws, start.distance, start.width, band_width)
    shelf = ~start.is_grounded(start.thickness)
    afloat = bool(np.mean(shelf[:, -1]) > 0.5)
    cautions = _melt_cautions(start, ocean, afloat)
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)

    kept_years = np.unique(np.linspace(0, years, PROFILE_YEARS).round().astype(int))
    measured, profiles = [], []
    with progress(years + 1, "Projecting", delay=2) as bar:
        for year, ensemble in enumerate(years_ahead(draws, years, ocean, seed)):
            measured.append(_measures(ensemble, band))
            if year in kept_years:
                state = np.array([ensemble.glacier.thickness, ensemble.glacier.velocity], np.float32)
                profiles.append(np.where(ensemble.failed[:, None], np.nan, state))
            bar.update()
    series = {name: np.array([measures[name] for measures in measured]) for name in measured[0]}

    variables: dict[str, Any] = {name: (("year", "member"), values) for name, values in series.items()}
    for name, values in zip(("thickness", "speed"), np.stack(profiles, axis=2), strict=True):
        variables[name] = (("member", "profile_year", "distance"), values)
    grounded_again = np.sum(shelf & start.is_grounded(ensemble.glacier.thickness), axis=1) * start.spacing
    reach = series["grounding_line"] - start.distance[0]
    retreated = (reach <= INLAND_END * np.nanmedian(reach[0])).any(axis=0)
    flags = {
        "failed": ensemble.failed,
        "aground": (grounded_again > AGROUND) & ~ensemble.failed,
        "retreated": retreated,
    }
    variables |= {name: ("member", values) for name, values in flags.items()}
    first = int(result.attrs["last_year"])
    coordinates: dict[str, Any] = {"year": first + np.arange(years + 1), "profile_year": first + kept_years}
    coordinates["distance"] = _as_given(start.distance, result)
    if is_forced(result):
        variables |= _by_trend(draws, years, ocean, seed, band, series)
        coordinates["trend"] = np.array(TRENDS_TOLD, object)

    projection = xr.Dataset(variables, coordinates, dict(result.attrs))
    if band is not None:
        projection["sea_level"] = projection.sea_level - projection.sea_level.isel(year=0, drop=True)
    projection["grounding_line"] = _as_given(projection.grounding_line, result)
    projection = labelled(projection)
    for name in series:
        projection[f"{name}_interval"] = projection[name].quantile(QUANTILES, "member", keep_attrs=True)

    failed = int(ensemble.failed.sum())
    count = len(ensemble.failed)
    cautions += warn_of_failed([few_failed(failed, count, "draws"), enough_draws(count - failed)])
    if retreated.any():
        cautions.append(
            f"In {retreated.sum()} of {len(retreated)} draws the grounding line reaches the line's inland end. "
            "They are flagged as retreated, and kept in the intervals, but their loss is a lower bound. "
            "Extend the line inland."
        )
        warnings.warn(cautions[-1], stacklevel=2)
    settings = {
        "years": years,
        "melt_factor": melt_factor,
        "melt": melt,
        "members": len(retreated),
        "band_width": band_width,
    }
    calibration = json.loads(result.attrs.get("settings", "{}")) | {"release": result.attrs.get("release")}
    projection.attrs |= provenance([], settings | {"seed": seed, "calibration": calibration})
    projection.attrs |= {name: value for name, value in settings.items() if value is not None}
    projection.attrs["inputs"] = result.attrs.get("inputs", result.attrs.get("title", "a calibration"))
    projection.attrs |= {"projection_seed": seed, "projection_warning": "\n".join(cautions)}
    return projection.assign_attrs(unconstrained=_unconstrained(result, afloat)).transpose("member", ...)


def projection_in_words(projection: xr.Dataset) -> list[str]:
    """The answer, in a few sentences."""

    def summary(values: xr.DataArray, unit: str) -> str:
        low, median, high = (scores.rounded(value) for value in values.quantile(QUANTILES).values)
        return f"{median} {unit} ({low} to {high})"

    end = projection.isel(year=-1)
    area = projection.area_above_flotation
    label = " (synthetic)" if projection.attrs.get("synthetic") else ""
    lost = summary((area.isel(year=0) - end.area_above_flotation) / 1e6, "km²")
    lines = [f"By {end.year.item()} the line{label} loses {lost} of its area above flotation: the median, and 95 %."]
    if "sea_level" in projection:
        lines.append(f"That raises the sea by {summary(end.sea_level, 'mm')}.")
    if projection.attrs["unconstrained"]:
        lines.append(f"The grounding line is not constrained. {projection.attrs['unconstrained']}")
    else:
        now = projection.grounding_line.isel(year=0).median().item() / 1e3
        lines.append(f"The grounding line goes from {now:.0f} km to {summary(end.grounding_line / 1e3, 'km')}.")
    if "area_loss_from_trend" in projection:
        parts = [
            f"{part.trend.item()} {scores.rounded(part.item() / 1e6, 2)}" for part in projection.area_loss_from_trend
        ]
        lines.append(f"The trends add so many km² to that median: {', '.join(parts)}.")
    failed, aground, retreated = (projection[name].sum().item() for name in ("failed", "aground", "retreated"))
    count = projection.sizes["member"]
    return [
        *lines,
        f"Of {count} members, {failed} failed and {aground} ran aground; {retreated} retreated off the line.",
    ]
