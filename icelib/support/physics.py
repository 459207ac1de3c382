"""Do a glacier's layers make sense together? The same few laws judge a line, a table and a map."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from icelib.support.checks import Check, judged, unjudged
from icelib.support.units import ICE_WEIGHT

FEWEST_PLACES = 10  # on which any of these is judged
FLOWING = 10.0  # m/yr; the direction of slower ice is mostly noise
LEAST_ALIGNMENT = 0.2  # mean cosine between the flow and the way down
BETTER_ALIGNMENT = 0.2  # by which a mirrored velocity must beat the given one
MOST_STRESS = 0.6  # MPa; Jakobshavn's driving stress peaks near 0.4
LEAST_STRESS_TO_FLOW = 0.001  # MPa; the Siple Coast's ice plains have about 0.002
THIN_ICE, LEAST_THIN_STRESS, BRISK_FLOW = 60.0, 0.01, 50.0  # m, MPa and m/yr; so thin a glacier is steep, or slow
AGREEMENT_FLOOR, AGREEMENT_SHARE = 30.0, 0.05  # m, or this share of the thickness: firn, datum and the radar's speed


def flows_downhill(velocity: np.ndarray, descent: np.ndarray) -> Check:
    """Given complex velocities (m/yr) and the broad surface's steepest descent, at the same places."""
    question = "Does the ice flow downhill?"
    known = (np.abs(velocity) > FLOWING) & (np.abs(descent) > 0)
    if known.sum() < FEWEST_PLACES:
        return unjudged("downhill", question, "Too little of the ice has both a slope and a clear flow.")
    flow = velocity[known] / np.abs(velocity[known])
    descent = descent[known]

    def alignment(directions: np.ndarray) -> float:
        return float(np.sum((directions * descent.conj()).real) / np.abs(descent).sum())

    slips = {
        "vy has the wrong sign": flow.conj(),
        "vx has the wrong sign": -flow.conj(),
        "both vx and vy have the wrong sign": -flow,
        "vx and vy are swapped": 1j * flow.conj(),
    }
    given = alignment(flow)
    slip = max(slips, key=lambda name: alignment(slips[name]))
    is_slip = alignment(slips[slip]) > max(given + BETTER_ALIGNMENT, LEAST_ALIGNMENT)
    finding = f"The flow follows the surface's slope with a mean cosine of {given:.2f}."
    advice = "Check that the velocity and the surface are of one place."
    if is_slip:
        advice = f"It would be {alignment(slips[slip]):.2f} if {slip}; check the velocity."
    return judged("downhill", question, given, given >= LEAST_ALIGNMENT and not is_slip, finding, advice)


def stress_is_possible(thickness: float, slope: float, speed: float) -> Check:
    """Given a glacier's typical thickness at its picks (m), surface slope and speed (m/yr)."""
    question = "Can this thickness and slope drive this speed?"
    stress = ICE_WEIGHT * thickness * slope
    if not np.isfinite(stress + speed):
        return unjudged("driving_stress", question, "No pick gives a thickness under a known slope.")
    least = LEAST_THIN_STRESS if thickness < THIN_ICE else LEAST_STRESS_TO_FLOW
    possible = stress <= MOST_STRESS and (stress >= least or speed < BRISK_FLOW)
    finding = f"A thickness of {thickness:.0f} m gives a driving stress of {1e3 * stress:.3g} kPa, at {speed:.0f} m/yr."
    advice = "No glacier does that; check the units of the radar, which may be a travel time, and of the surface."
    return judged("driving_stress", question, stress, possible, finding, advice)


def sources_agree(name: str, question: str, offsets: Mapping[str, np.ndarray], allowed: float, advice: str) -> Check:
    """Given the differences (m) at shared places, for each pair of sources, under words that name the pair."""
    medians = {
        pair: float(np.nanmedian(np.abs(values)))
        for pair, values in offsets.items()
        if np.isfinite(values).sum() >= FEWEST_PLACES
    }
    if not medians:
        return unjudged(name, question, "They do not overlap.")
    pair = max(medians, key=medians.__getitem__)
    finding = f"Where they overlap, {pair} typically differ by {medians[pair]:.0f} m."
    return judged(name, question, medians[pair], medians[pair] <= allowed, finding, advice)


def surveys_agree(surveys: Mapping[str, tuple[np.ndarray, np.ndarray]], thickness: float) -> Check:
    """Given each radar survey's (point, 2) places and its thicknesses (m)."""
    offsets = {}
    for (name, (places, values)), (other, (other_places, other_values)) in combinations(surveys.items(), 2):
        gaps, nearest = KDTree(other_places).query(places, distance_upper_bound=max(thickness / 10, 30))
        near = np.isfinite(gaps)
        offsets[f"{name} and {other}"] = values[near] - other_values[nearest[near]]
    advice = "The surveys are averaged, so the intervals are too narrow; check their datums, units and firn."
    allowed = max(AGREEMENT_FLOOR, AGREEMENT_SHARE * thickness)
    return sources_agree("surveys", "Do the radar surveys agree?", offsets, allowed, advice)


def little_is_left_out(
    name: str, what: str, kept: int, reasons: Mapping[str, int], faults: set[str], most: float, advice: str
) -> Check:
    """An account of what was not used. It fails if those left out for the `faults` are over a share of the total."""
    reasons = {reason: int(count) for reason, count in reasons.items() if count}
    share = sum(count for reason, count in reasons.items() if reason in faults) / max(kept + sum(reasons.values()), 1)
    finding = f"All {kept:,} {what} are used."
    if reasons:
        listed = "; ".join(f"{count:,} {reason}" for reason, count in reasons.items())
        finding = f"{kept:,} {what} are used, and these are left out: {listed}."
    return judged(name, f"Are nearly all the {what} used?", share, share <= most, finding, advice)
