"""How a cache knows a problem: by what its parts hold now, and by what they do."""

from collections.abc import Callable
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from icelib.ssa.formulas import formula_of
from icelib.support.contents import contents, is_library, unchanged
from icelib.support.digest import digest, probes_agree
from icelib.support.parallel import Item, Result
from icelib.support.randomness import Stream

if TYPE_CHECKING:
    from icelib.problem.model import Problem

FINGERPRINT_DRAWS = 64  # by which a prior is known, since it may be any object
PROBE_MEMBERS, PROBE_STRETCHES = 2, 4


def fingerprint_of(problem: "Problem") -> str:
    """Two digests: of the problem's numbers, which is all that format 4 stored, and of the user's own code."""
    glacier = {field.name: getattr(problem.glacier, field.name) for field in fields(problem.glacier)}
    sliding = glacier.pop("sliding")
    model = (
        glacier,
        len(problem.years),
        problem.numerics,
        problem.process_noise,
        problem.surface,
        problem.shelf,
        problem.warm_up,
    )
    draws = problem.draw([np.random.default_rng(0)] * FINGERPRINT_DRAWS)
    numbers = digest(model, problem.bases, problem.priors, draws, problem.observer)
    law = repr(formula_of(sliding)) if sliding else None
    return f"{numbers}-{digest(_own_code(problem), law)}"


def _own_code(problem: "Problem") -> Any:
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


def probe_of(problem: "Problem") -> list[float]:
    """A few means from two simulations. They show a change of physics that is hidden in another module or file."""
    cases = problem.simulate(0, Stream.PRIOR, range(PROBE_MEMBERS))
    thinning = cases.thickness - cases.thickness[:, :1]
    series = np.nan_to_num(np.concatenate([thinning[:, None], cases.observations], axis=1))
    stretches = np.array_split(series, min(PROBE_STRETCHES, series.shape[-1]), axis=-1)
    return [float(f"{mean:.6g}") for part in stretches for mean in part.mean(axis=(0, 2, 3), dtype=float)]


def if_probe_agrees(problem: "Problem", probe: list[float], function: Callable[[Item], Result], item: Item) -> Result:
    """A task for a cluster. A worker imports the user's modules for itself, and may hold them as they once were."""
    if not probes_agree(probe, problem.probe()):
        raise RuntimeError(
            "A worker simulates this problem otherwise than this process does, so its work is not kept. Save any "
            "module that you have changed, and restart the workers with client.restart()."
        )
    return function(item)
