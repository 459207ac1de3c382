"""Check a table's columns against each other and against any bed map, as `build_flowline` does its layers."""

import numpy as np

from icelib.flowline.observations import Survey
from icelib.support import physics
from icelib.support.checks import Check, enough_draws, from_json, judged, unjudged
from icelib.support.profiles import mean_of_known, median_of_known

MAP_FLOOR, MAP_SHARE = 60.0, 0.1  # m, or this share of the thickness: firn, a geoid, and a slope across a cell
LEAST_SHIFT = 15.0  # m; less is within a radar's error, and a geoid or the firn is usually more
MOST_PICKS_SET_ASIDE = 0.25  # share; the screening has warned of each already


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
    heights, length = survey.surface[survey.grounded], survey.distance[survey.last_grounded] - survey.distance[0]
    speed = float(np.median(survey.speed[survey.grounded]))
    checks = [physics.stress_is_possible(thickness, abs(heights[0] - heights[-1]) / length, speed)]

    if line.set_aside_bed.count():
        reasons = {"as fills or above the surface": int(line.set_aside_bed.count())}
        kept, advice = int(line.get("table_bed", line.bed).count()), "Check the bed's datum and its sign."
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
