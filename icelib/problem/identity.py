"""How a cache knows a problem: by what its parts hold now, and by what they do."""

from dataclasses import fields
from typing import TYPE_CHECKING

import numpy as np

from icelib.ssa.formulas import formula_of
from icelib.support.contents import contents
from icelib.support.digest import digest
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
    kinds = [type(part) for part in (problem, problem.observer, *problem.bases)]
    code = [contents(part) for part in (kinds, *problem.priors, problem.forcing, problem.simulator)]
    return f"{numbers}-{digest(code, repr(formula_of(sliding)) if sliding else None)}"


def probe_of(problem: "Problem") -> list[float]:
    """A few means from two simulations. They show a change of physics that is hidden in another module or file."""
    cases = problem.simulate(0, Stream.PRIOR, range(PROBE_MEMBERS))
    thinning = cases.thickness - cases.thickness[:, :1]
    series = np.nan_to_num(np.concatenate([thinning[:, None], cases.observations], axis=1))
    stretches = np.array_split(series, min(PROBE_STRETCHES, series.shape[-1]), axis=-1)
    return [float(f"{mean:.6g}") for part in stretches for mean in part.mean(axis=(0, 2, 3), dtype=float)]
