"""Stage two: what the network's draws lack, drawn given each of them and the data.

With process noise that is the thickness, which a filter finds. With none, a draw fixes its own thickness, but its
friction does not suit its bed. So it keeps its bed, and its other unknowns are fitted.
"""

from collections.abc import Sequence

import numpy as np

from icelib.filters import Tuning, fit_each_draw, run_filter
from icelib.filters.enkf import DivergedError
from icelib.methods.tunings import tuning_for
from icelib.problem import Problem
from icelib.problem.forward import rebedded
from icelib.support.parallel import run_tasks
from icelib.support.presets import Preset
from icelib.support.storage import Arrays

RUNS_HELD = 64  # members whose every year is in memory at once


def stage_two(
    problem: Problem, observations: np.ndarray, coefficients: np.ndarray, sizes: Preset, rng: np.random.Generator
) -> Arrays:
    """The network's draws completed: their coefficients, their last thickness, and the count of failed runs."""
    if problem.process_noise is None:
        keep = ["bed"] if problem.basis_of("bed") else []
        coefficients = fit_each_draw(problem, observations, coefficients, rng, keep)
    return with_thickness(problem, observations, coefficients, sizes, rng)


def with_thickness(
    problem: Problem, observations: np.ndarray, coefficients: np.ndarray, sizes: Preset, rng: np.random.Generator
) -> Arrays:
    """Any draws, unchanged, with their last thickness: from filters if there is process noise, and else from a run."""
    if problem.process_noise is None:
        return run_forward(problem, coefficients, rng)
    impossible = problem.possible_fields(coefficients)[1]
    coefficients = coefficients[~impossible]
    tuning = tuning_for(problem, "npi")
    rngs = rng.spawn(min(sizes.parameter_draws, len(coefficients)))

    def filter_one(index: int) -> Arrays:
        return filter_draw(problem, observations, coefficients[index], sizes.state_members, tuning, rngs[index])

    runs = dict(run_tasks(filter_one, range(len(rngs))))
    result = pool_filters(problem, [runs[index] for index in sorted(runs)], coefficients)
    return result | {"failures": result["failures"] + impossible.sum()}


def run_forward(problem: Problem, coefficients: np.ndarray, rng: np.random.Generator) -> Arrays:
    """Draws with the thickness that each has in the last year. Those whose run fails are left out, and counted."""
    parts = []
    for start in range(0, len(coefficients), RUNS_HELD):
        some = coefficients[start : start + RUNS_HELD]
        cases = problem.run(some, problem.noise_patterns([rng] * len(some), len(problem.years) - 1))
        parts.append((some[~cases.failed], cases.thickness[~cases.failed, -1]))
    kept, thickness = map(np.concatenate, zip(*parts, strict=True))
    return {"coefficients": kept, "thickness": thickness, "failures": np.array(len(coefficients) - len(kept))}


def filter_draw(
    problem: Problem, observations: np.ndarray, draw: np.ndarray, members: int, tuning: Tuning, rng: np.random.Generator
) -> Arrays:
    """The filter for the thickness, given one (field, function) draw."""
    try:
        return run_filter(problem, observations, np.repeat(draw[None], members, axis=0), tuning, rng)._asdict()
    except DivergedError:  # its members are counted as failed, and the other draws give the thickness
        return {"failures": np.array(members)}


def filtered_members(runs: Sequence[Arrays]) -> list[np.ndarray]:
    """The coefficients and the last thickness of every member of the filters that did not diverge."""
    return [np.concatenate([run[name] for run in runs if name in run]) for name in ("coefficients", "thickness")]


def pool_filters(problem: Problem, runs: Sequence[Arrays], coefficients: np.ndarray) -> Arrays:
    """Lay the surfaces of a few filters' members over all the draws, and combine those filters' histories."""
    sound = [run for run in runs if "thickness" in run]
    if not sound:
        raise DivergedError("The filter for the thickness diverges on every draw, so they do not fit the observations.")
    sources, thickness = filtered_members(sound)
    means, spreads = (np.array([run[name] for run in sound]) for name in ("mean", "spread"))
    return {
        "coefficients": coefficients,
        "thickness": rebedded(problem, sources, thickness, coefficients).thickness,
        "mean": means.mean(axis=0),
        "spread": np.sqrt(means.var(axis=0) + np.mean(spreads**2, axis=0)),
        "failures": np.array(sum(int(run["failures"]) for run in runs)),
    }
