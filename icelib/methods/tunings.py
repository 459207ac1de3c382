"""Each method's settings for the problem in hand.

Localisation cuts real correlations as well as chance ones, so none is used where enough members can be afforded.
Otherwise its width follows the problem's basis and its errors, in the proportion that benchmarks/tune_filters.py chose
on the synthetic experiment's validation cases.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from icelib.filters import Tuning
from icelib.problem import SURFACE, Problem
from icelib.support.presets import PRESETS

PRECISE_SURFACE = 3.0  # m; between the two errors at which settings were chosen
TUNED_LENGTH = 800e3  # m, of the glacier on which they were
FEWEST_FUNCTIONS = PRESETS["smoke"].centres  # a coarser basis does not widen the localisation any more
MEMBERS_EACH = 8  # for each unknown, with no localisation; the spread is 0.86 of MCMC's with 5, and 0.96 with 12
MOST_MEMBERS = 3000  # an analysis costs the cube of their number
MOST_HELD = 20e6  # members × years × nodes, about as many as the synthetic experiment's smoother holds
ERROR_REACH = 2.0  # correlation lengths of the errors; a narrower localisation would see mostly their differences


class Training(NamedTuple):
    architecture: str | None  # None lets `train` choose
    patience: int  # times the preset's epochs


# Precise surfaces hold more to learn.
TRAINING = {"published": Training(None, 1), "blind": Training(None, 1), "altimetry": Training("tailored", 2)}

STATE = Tuning(half_width=12e3)

LOCAL = {
    protocol: Tuning(half_width, inflation=1.02, passes=3, stride=3, speed_scale=50.0)
    for protocol, half_width in {"published": 7e3, "blind": 7e3, "altimetry": 20e3}.items()
}

SMOOTHER = {
    protocol: Tuning(half_width, passes=6, stride=6, speed_scale=50.0)
    for protocol, half_width in {"published": 8e3, "blind": 5e3, "altimetry": 14e3}.items()
}


def _scaled(tuning: Tuning, nodes: int, functions: int, length: float) -> Tuning:
    paper = PRESETS["full"]
    half_width = tuning.half_width and tuning.half_width * paper.centres / functions * (length / TUNED_LENGTH)
    return replace(tuning, half_width=half_width, stride=max(1, tuning.stride * nodes // paper.nodes))


def likest_protocol(problem: Problem) -> str:
    errors = [np.median(noise.spread) for noise in problem.observer.noises if noise.quantity == SURFACE]
    is_precise = "surface" in problem.observer.observed and np.linalg.norm(errors) <= PRECISE_SURFACE
    if problem.surface is None:
        return "published"
    return "altimetry" if is_precise and problem.process_noise is None else "blind"


def training_for(problem: Problem) -> Training:
    training = TRAINING[likest_protocol(problem)]
    has_hints = problem.basis_of("bed") is not None and len(problem.observer.observed) == 2
    return training if has_hints else training._replace(architecture=None)


def members_without_localisation(problem: Problem) -> int | None:
    """How many members suffice, if so many can be afforded. Process noise adds an unknown for each node and year."""
    members = MEMBERS_EACH * sum(basis.count for basis in problem.bases)
    held = members * len(problem.years) * len(problem.glacier.distance)
    return members if problem.process_noise is None and members <= MOST_MEMBERS and held <= MOST_HELD else None


def tuning_for(problem: Problem, method: str) -> Tuning:
    """Of a filter or the smoother. That of ``"npi"`` is for its stage two."""
    protocol = likest_protocol(problem)
    distance = problem.glacier.distance
    tuning = {"npi": STATE, "aug_enkf_local": LOCAL[protocol], "smoother": SMOOTHER[protocol]}.get(method, Tuning())
    functions = max(*(basis.count for basis in problem.bases), FEWEST_FUNCTIONS)
    tuning = _scaled(tuning, len(distance), functions, float(np.ptp(distance)))
    if tuning.half_width is None or members_without_localisation(problem):
        return replace(tuning, half_width=None, inflation=1.0)
    error_length = max((noise.length for noise in problem.observer.noises), default=0.0)
    return replace(tuning, half_width=max(tuning.half_width, ERROR_REACH * error_length))
