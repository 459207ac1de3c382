"""Whether to trust a map. One list of checks gives its warnings, its attributes, checks.json and its report."""

import numpy as np
import pandas as pd
import xarray as xr

from icelib.bedmap.terrain import ABOVE_SURFACE, NO_RADAR, NO_SURFACE, NO_VELOCITY, Terrain
from icelib.io.layers.collection import LayerSet
from icelib.io.layers.consistency import check_layers
from icelib.support.checks import Check, enough_draws, from_json, judged, unjudged
from icelib.support.physics import little_is_left_out
from icelib.support.words import counted

LEAST_COVERAGE = 0.8  # of the radar that is left out
MOST_ICE_LEFT_OUT = 0.03  # share of the cells, which the volume then lacks
MOST_PICKS_ABOVE = 0.05  # share of the cells with radar; some at a steep margin are usual
MOST_AT_FLOTATION = 0.05  # share of the cells
LEAST_MOVING = 0.2  # share of the ice that has a velocity


def of_inputs(inputs: LayerSet, radar: pd.DataFrame, terrain: Terrain) -> list[Check]:
    """The physics between the layers, and an account of each cell and pick that is left out."""
    x, y = (axis[terrain.ice] for axis in np.meshgrid(terrain.grid.x, terrain.grid.y))
    checks = check_layers(inputs, radar, x, y, float(np.nanmedian(terrain.radar)))

    # With no outline, what moves includes the neighbouring glaciers, which nobody asked for.
    faults = {NO_SURFACE, NO_RADAR} if terrain.is_outlined else {NO_SURFACE, NO_VELOCITY}
    advice = "The volumes are of the mapped ice alone."
    cells = int(terrain.ice.sum())
    checks.append(
        little_is_left_out(
            "ice_left_out", "cells of grounded ice", cells, terrain.ice_left_out, faults, MOST_ICE_LEFT_OUT, advice
        )
    )

    sounded, advice = int(np.isfinite(terrain.radar).sum()), "Check the datum and the sign of that radar."
    picks = little_is_left_out(
        "picks_left_out", "cells with radar", sounded, terrain.picks_left_out, {ABOVE_SURFACE}, MOST_PICKS_ABOVE, advice
    )
    if earlier := [f"{counted(count, 'point')} {reason}" for reason, count in inputs.picks_left_out.items() if count]:
        picks = picks._replace(sentence=f"{picks.sentence} Before that were set aside: {'; '.join(earlier)}.")

    moving = float(np.mean(np.abs(terrain.velocity[terrain.ice]) > 0))
    finding, advice = f"{moving:.0%} of the ice has a velocity.", "Elsewhere the map is little better than kriging."
    return [
        *checks,
        picks,
        judged("velocity", "Does the ice have a velocity?", moving, moving >= LEAST_MOVING, finding, advice),
    ]


def _against_kriging(facts: dict[str, float]) -> Check:
    question, ours, kriging = "Does it beat kriging?", facts["test_rmse"], facts["kriging_rmse"]
    finding = (
        "At radar that is left out, as far from the rest as the map's cells are, "
        f"it misses by {ours:.0f} m and kriging by {kriging:.0f} m."
    )
    if "test_scatter" in facts:  # maps of format 4 and earlier lack it
        finding += f" That gap scatters by ±{facts['test_scatter']:.0f} m over the folds of the test."
        if abs(ours - kriging) <= facts["test_scatter"]:
            return unjudged("test_rmse", question, f"{finding} So this radar cannot tell which is better.", ours)
    advice = "Kriging predicts this radar better than the map does; check the velocity and the surface."
    return judged("test_rmse", question, ours, ours <= kriging, finding, advice)


def _of_self_test(facts: dict[str, float]) -> list[Check]:
    error, coverage = _against_kriging(facts), facts["test_coverage"]
    finding = f"The 95 % intervals hold {coverage:.0%} of the radar that was left out."
    held = judged(
        "test_coverage", "Do its intervals hold?", coverage, coverage >= LEAST_COVERAGE, finding, "They are too narrow."
    )

    question, share, reach = (
        "Is all of the map as near to radar as the test went?",
        facts["untested_share"],
        facts["test_reach"] / 1e3,
    )
    finding = f"The test reaches {reach:.3g} km from the radar, and {share:.0%} of the map lies farther."
    if share < 0.005:
        return [error, held, judged("untested_share", question, share, True, finding, "")]
    return [
        error,
        held,
        unjudged("untested_share", question, f"{finding} There the intervals rest on the prior.", share),
    ]


def map_checks(result: xr.Dataset) -> list[Check]:
    """Every check of a map."""
    held, cells = int(result.at_flotation.sum()), int(result.grounded.sum())
    finding = (
        f"In {counted(held, 'cell')} the data suggest ice thick enough to float, "
        "and the thickness is held near flotation."
    )
    advice = "They may be afloat; check the mask and the surface's datum."
    question = "Does the ice that is taken as grounded rest on its bed?"
    flotation = judged("at_flotation", question, held / cells, held <= MOST_AT_FLOTATION * cells, finding, advice)
    inputs = from_json(result.attrs["input_checks"])
    return [*inputs, *_of_self_test(result.attrs), flotation, enough_draws(result.sizes["member"])]


def verdict(result: xr.Dataset) -> str:
    """How a map did on its own radar, and what of it that could not test."""
    return " ".join(check.sentence for check in _of_self_test(result.attrs) if check.passed is not False)
