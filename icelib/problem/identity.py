"""How a cache knows a problem: by what its parts hold now, and by what they do."""

from collections.abc import Callable
from copy import copy
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from icelib.problem.forward import ForwardModel
from icelib.ssa.laws import formula_of
from icelib.ssa.solver import SOLVER_REVISION
from icelib.support.fingerprints import contents, digest, is_library, probes_agree, unchanged
from icelib.support.parallel import Item, Result
from icelib.support.randomness import Stream

FINGERPRINT_DRAWS = 64  # by which a prior is known, since it may be any object
PROBE_MEMBERS, PROBE_STRETCHES = 2, 4
OTHER_SOLVERS_SLACK = 5.0  # on the probe's tolerances; 0.5.0's probes of the three protocols are within 1.6 of them


def fingerprint_of(problem: ForwardModel) -> str:
    """Two digests: of the physics and the observer, which a network must share; and of all else that a bank needs."""
    glacier = {field.name: getattr(problem.glacier, field.name) for field in fields(problem.glacier)}
    sliding = glacier.pop("sliding")
    glacier |= glacier.pop("parameters")
    numerics = asdict(problem.numerics)
    stepping = (SOLVER_REVISION, numerics.pop("adaptive"))
    model = (
        glacier,
        len(problem.years),
        numerics,
        problem.process_noise,
        problem.surface,
        problem.shelf,
        problem.warm_up,
    )
    draws = problem.draw([np.random.default_rng(0)] * FINGERPRINT_DRAWS)
    numbers = digest(model, problem.bases, problem.priors, draws, problem.observer)
    law = repr(formula_of(sliding, problem.glacier.parameters)) if sliding else None
    return f"{numbers}-{digest(_own_code(problem), law, stepping, problem.dhdt)}"


def _own_code(problem: ForwardModel) -> Any:
    """The user's own functions and classes, with their settings, but without what a simulation changes in them."""
    kinds = [type(part) for part in (problem, problem.observer, *problem.bases)]
    parts = (kinds, *problem.priors, problem.forcing, problem.simulator)
    has_own_class = not all(map(is_library, (*kinds, *map(type, problem.priors))))
    if not (has_own_class or problem.forcing or problem.simulator):
        return contents(parts)
    snapshots = []
    for _ in range(2):  # the first run may fill a function's own cache, and the second then leaves that alone
        problem.simulate(0, Stream.PRIOR, [0])
        snapshots.append(contents(parts))
    return unchanged(*snapshots)


def probe_of(problem: ForwardModel) -> list[float]:
    """A few means from two simulations. They show a change of physics that is hidden in another module or file."""
    fixed = copy(problem)  # in fixed steps, since the choice of steps is no physics
    object.__setattr__(fixed, "numerics", replace(problem.numerics, adaptive=False))
    cases = fixed.simulate(0, Stream.PRIOR, range(PROBE_MEMBERS))
    thinning = cases.thickness - cases.thickness[:, :1]
    series = np.nan_to_num(np.concatenate([thinning[:, None], cases.observations], axis=1))
    stretches = np.array_split(series, min(PROBE_STRETCHES, series.shape[-1]), axis=-1)
    return [float(f"{mean:.6g}") for part in stretches for mean in part.mean(axis=(0, 2, 3), dtype=float)]


def origin_of(problem: ForwardModel) -> dict[str, Any]:
    """What a bank, and so a network, records of its problem."""
    return {"problem": fingerprint_of(problem), "probe": probe_of(problem), "solver": SOLVER_REVISION}


def is_origin(origin: dict[str, Any], problem: ForwardModel) -> bool:
    """Whether a network's problem has this one's numbers and probe. How its code is written is no matter."""
    if "problem" not in origin:  # as in formats 1 to 3
        return True
    has_same_numbers = origin["problem"].split("-")[0] == fingerprint_of(problem).split("-")[0]
    if origin.get("solver") == SOLVER_REVISION:
        return has_same_numbers and probes_agree(origin["probe"], probe_of(problem))
    # Another solver also spun the synthetic glacier up to another thickness, by some millimetres.
    has_same_probe = probes_agree(origin.get("probe"), probe_of(problem), OTHER_SOLVERS_SLACK)
    return has_same_probe and (has_same_numbers or problem.synthetic)


def if_probe_agrees(
    problem: ForwardModel, probe: list[float], function: Callable[[Item], Result], item: Item
) -> Result:
    """A task for a cluster. A worker imports the user's modules for itself, and may hold them as they once were."""
    if not probes_agree(probe, probe_of(problem)):
        raise RuntimeError(
            "A worker simulates this problem otherwise than this process does, so its work is not kept. Save any "
            "module that you have changed, and restart the workers with client.restart()."
        )
    return function(item)
