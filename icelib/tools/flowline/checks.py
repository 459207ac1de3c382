"""Whether to trust a result. One list of checks gives its warnings, its attributes, checks.json and its report."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from icelib.io.fills import describe_stretches
from icelib.scores import describe
from icelib.support import physics
from icelib.support.checks import (
    FEWEST_FOR_INTERVALS,
    MOST_FAILED,
    Check,
    as_table,
    counted,
    enough_draws,
    from_json,
    judged,
    unjudged,
)
from icelib.support.profiles import mean_of_known, median_of_known
from icelib.support.units import DENSITY_RATIO
from icelib.tools.flowline.observations import Survey

FEWEST_TO_SUSPECT = 6  # picks; fewer cannot outvote one
MAP_FLOOR, MAP_SHARE = 60.0, 0.1  # m, or this share of the thickness: firn, a geoid, and a slope across a cell
LEAST_SHIFT = 15.0  # m; less is within a radar's error, and a geoid or the firn is usually more
MOST_PICKS_SET_ASIDE = 0.25  # share; the screening has warned of each already

POOR_FIT = 2.0  # mean squared misfit, in units of the assumed errors
LEAST_P_VALUE = 0.02  # of the observed change among the simulated ones
POOR_SPEED = 0.25  # median relative error of the draws' speeds
FEWEST_COMPARED = 4  # picks; with fewer, chance decides whether joining them does better
FEWEST_SURFACES = 4  # years; fewer cannot part a lasting discrepancy from a trend and from noise
MOST_HELD = 0.02  # share of the grounded ice whose bed may be held at flotation


def _same_level(offsets: np.ndarray) -> Check:
    """Given the bed map's surface less the table's (m). A datum shifts all of it alike, which thinning does not."""
    question = "Is the bed map on the table's datum?"
    if np.isfinite(offsets).sum() < physics.FEWEST_PLACES:
        return unjudged("map_datum", question, "Their surfaces hardly overlap.")
    low, middle, high = np.nanquantile(offsets, [0.25, 0.5, 0.75])
    is_shifted = abs(middle) > max(LEAST_SHIFT, high - low)
    finding = f"The map's surface is typically {abs(middle):.0f} m {'above' if middle > 0 else 'below'} the table's."
    advice = "Unless the ice changed so much between their dates, the bed is as far out; check the datums and the firn."
    return judged("map_datum", question, middle, not is_shifted, finding, advice)


def input_checks(survey: Survey) -> list[Check]:
    """Those that came with the table, then its own."""
    line, grounded = survey.line, survey.grounded_rows
    surface = mean_of_known(line.surface.values)
    thickness = float(median_of_known((surface - line.bed.values)[grounded]))
    heights = survey.surface[survey.grounded]
    length = survey.distance[survey.last_grounded] - survey.distance[0]
    speed = float(np.median(survey.speed[survey.grounded]))
    checks = [physics.stress_is_possible(thickness, abs(heights[0] - heights[-1]) / length, speed)]

    if line.set_aside_bed.count():
        reasons = {"as fills or above the surface": int(line.set_aside_bed.count())}
        kept = int(line.get("table_bed", line.bed).count())
        advice = "Check the bed's datum and its sign."
        checks.append(
            physics.little_is_left_out(
                "picks_left_out", "picks", kept, reasons, set(reasons), MOST_PICKS_SET_ASIDE, advice
            )
        )
    if "mapped_surface" in line:
        offsets = {"the surfaces of the bed map and of the table": (line.mapped_surface.values - surface)[grounded]}
        advice = "The map may be of another place or on another datum; check both projections, or leave it out."
        allowed = max(MAP_FLOOR, MAP_SHARE * survey.thickness)
        checks.append(physics.sources_agree("map_surface", "Is the bed map of this ice?", offsets, allowed, advice))
        checks.append(_same_level(next(iter(offsets.values()))))
    if "mapped_bed" in line:
        checks.append(enough_draws(line.sizes["draw"], "map_draws", " of the bed map"))
    own = {check.name for check in checks}
    return [check for check in from_json(line.attrs.get("input_checks", "[]")) if check.name not in own] + checks


def _of_picks(result: xr.Dataset) -> Iterator[Check]:
    facts = result.attrs
    if share := facts.get("bed_map"):
        finding = f"The bed map covers {share:.0%} of the grounded ice."
        advice = "The network draws the rest."
        yield judged("bed_map", "Does the bed map cover the line?", share, share > 0.9, finding, advice)
    if "grounded_picks" not in facts or share:
        return
    count = int(facts["grounded_picks"])
    finding = f"The grounded ice has {counted(count, 'pick')}."
    advice = "So the depth rests on the prior, which is the simulated glaciers. Add picks to test and to narrow it."
    yield judged("grounded_picks", "Do picks set the depth?", count, count >= 2, finding, advice)
    if "picks_rmse" in facts:
        yield _of_prediction(result, count)
        yield _of_agreement(result, count)


def _of_prediction(result: xr.Dataset, count: int) -> Check:
    facts = result.attrs
    question = "Does it predict the picks better than joining them?"
    ours = facts["picks_rmse"]
    plain = facts["joined_rmse"]
    suspects = result.suspect_bed.count().item()
    finding = f"Left out in turn, the picks are predicted to {ours:.0f} m, and by joining the others to {plain:.0f} m."
    if suspects:
        finding += f" Both figures omit {counted(suspects, 'suspect pick')}."
    if facts["widening"] >= 1.05:
        finding += f" The draws were widened {facts['widening']:.1f} times."
    if count < FEWEST_COMPARED:
        return unjudged("picks_rmse", question, f"{finding} With so few picks, chance decides which is better.", ours)
    advice = "Joining the picks does better here, so the surface and the speed add little to them."
    return judged("picks_rmse", question, ours, ours <= plain, finding, advice)


def _of_agreement(result: xr.Dataset, count: int) -> Check:
    question = "Do the picks agree?"
    suspect = result.suspect_bed.notnull().values
    if count < FEWEST_TO_SUSPECT:
        return unjudged("suspect_picks", question, f"It takes {FEWEST_TO_SUSPECT} picks to outvote a wrong one.")
    finding = "None is far from what the others and the surface suggest."
    if suspect.any():
        finding = (
            f"The pick at {describe_stretches(suspect, result.distance.values)} is far from what the rest suggest."
        )
    advice = "It may be wrong, so most draws ignore it. If it is a real trough or ridge, add a pick beside it."
    return judged("suspect_picks", question, suspect.sum(), not suspect.any(), finding, advice)


def _of_flotation(result: xr.Dataset) -> Check:
    question = "Does the ice that is given as grounded rest on the bed that the data suggest?"
    if result.sizes["member"] < FEWEST_FOR_INTERVALS:
        return unjudged("at_flotation", question, "There are too few draws to tell.")
    near_flotation = (result.bed[0] + DENSITY_RATIO * result.thickness[0] < 50).values
    rows = np.flatnonzero(result.grounded.values & near_flotation)
    low, high = np.quantile(result.bed.values[:, rows], [0.25, 0.75], axis=0)
    held = np.zeros(len(near_flotation), bool)
    held[rows] = high - low < 1
    share = held.sum() / result.grounded.values.sum()
    finding = "Few draws had to be raised to keep it so."
    if share >= MOST_HELD:
        finding = f"At {describe_stretches(held, result.distance.values)} the bed is held at flotation."
    return judged("at_flotation", question, share, share < MOST_HELD, finding, "Its interval there is too narrow.")


def enough_surfaces(surfaces: xr.DataArray) -> Check:
    """For the paper's path."""
    count = surfaces.notnull().any("distance").sum().item()
    finding = f"The table has {counted(count, 'surface')} to learn from."
    advice = f"That is too few surfaces for the paper's method, which needs {FEWEST_SURFACES}; use the default path."
    return judged("surfaces", "Are there enough surfaces?", count, count >= FEWEST_SURFACES, finding, advice)


def _of_state(result: xr.Dataset) -> Iterator[Check]:
    facts = result.attrs
    if "outside" in facts:
        outside = facts["outside"]
        finding = f"Here {outside} on which the network was trained." if outside else "By size, speed, slope and width."
        question = "Is the line like the glaciers that the network learned from?"
        yield judged("outside", question, bool(outside), not outside, finding, "Its intervals may be wrong.")
    if "speed_misfit" not in facts:
        return
    yield _of_flotation(result)
    misfit = facts["speed_misfit"]
    finding = f"The draws miss the observed speed by {misfit:.1%}."
    advice = (
        "So the friction is unreliable. Either the surface's slope cannot drive this speed, as when the line cuts "
        "across the flow, or the stiffness is wrong."
    )
    yield judged(
        "speed_misfit", "Do the draws flow at the observed speed?", misfit, misfit <= POOR_SPEED, finding, advice
    )


def _of_change(result: xr.Dataset) -> Iterator[Check]:
    facts = result.attrs
    if facts.get("snapshot"):
        advice = "The bed and the friction are those of infer, and the forcing keeps its prior."
        finding = "The table holds a single snapshot, so there is no change to learn from."
        yield judged("snapshot", "Does the table show a change?", 1, False, finding, advice)
        return
    if "misfit" in facts:
        misfit = facts["misfit"]
        finding = f"The model misses the observed change by {np.sqrt(misfit):.1f} times its errors; 1 is right."
        advice = "So the forecasts' intervals are too narrow. The glacier may change abruptly, as in a surge."
        yield judged(
            "misfit", "Does the model follow the observed change?", misfit, misfit <= POOR_FIT, finding, advice
        )
    if "unlikeness" in facts:
        distance = facts["unlikeness"]
        finding = f"The observations are {distance:.1f} times as far from the simulations as a typical one is."
        advice = "So the result may be confidently wrong. A year from a sensor with its own bias can do this."
        passed = facts["p_value"] > LEAST_P_VALUE
        yield judged(
            "unlikeness", "Do the data look like this glacier's simulations?", distance, passed, finding, advice
        )
    if "last_year" in facts and facts["path"] != "balanced":
        yield enough_surfaces(result.observed_surface)


def failures(result: xr.Dataset) -> dict[str, int]:
    """How many simulations failed in each step."""
    counts = {name: int(value) for name, value in result.attrs.items() if name.startswith("failed_")}
    return {name.removeprefix("failed_"): count for name, count in counts.items()}


def checks_of(result: xr.Dataset) -> list[Check]:
    """The checks that a result stores. If it has none, as up to format 5, they follow from its numbers."""
    if "checks" in result.attrs:
        return from_json(result.attrs["checks"])
    failed = {step: count for step, count in failures(result).items() if count}
    finding = ", ".join(f"{count} failed in the {step}" for step, count in failed.items()) or "None failed"
    advice = "They are left out. Runs fail where a draw fits the speed so badly that its ice becomes a cliff."
    few = max(failed.values(), default=0) <= MOST_FAILED * result.sizes["member"]
    ran = judged("failed", "Did nearly every simulation run?", sum(failed.values()), few, f"{finding}.", advice)
    of_inputs = from_json(result.attrs.get("input_checks", "[]"))
    return [
        *of_inputs,
        *_of_picks(result),
        *_of_state(result),
        *_of_change(result),
        ran,
        enough_draws(result.sizes["member"]),
    ]


def headline(result: xr.Dataset) -> list[str]:
    """The answer in a sentence, and how well the picks were predicted unless that is a warning."""
    grounded = result.bed.isel(distance=result.grounded.values)
    low, _, high = describe(grounded)
    answer = (
        f"The bed under {np.ptp(grounded.distance.values) / 1e3:.0f} km of grounded ice is typically known to "
        f"±{(high - low).mean().item() / 2:.0f} m, at 95 %."
    )
    if result.sizes["member"] < FEWEST_FOR_INTERVALS:
        answer = "There are too few draws to say how well the bed is known."
    return [
        answer,
        *(check.sentence for check in _of_picks(result) if check.name == "picks_rmse" and check.passed is not False),
    ]


def check_table(result: xr.Dataset) -> pd.DataFrame:
    """A result's checks, as its report words them.

    Parameters
    ----------
    result
        What `estimate`, `infer`, `calibrate` or `map_bed` returned.
    """
    from icelib.tools.bedmap.checks import map_checks  # loads the readers of rasters

    checks = map_checks(result) if "band_area" in result else checks_of(result)
    return as_table(checks).set_index("Check")
