"""A user's own method: a plain function from a problem and its observations to coefficients."""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from icelib.methods.named import METHODS
from icelib.problem import Problem
from icelib.problem.basis import in_use
from icelib.scores import METHOD_NAMES
from icelib.support.labels import nan_where_masked
from icelib.support.words import name_of_function

OwnMethod = Callable[[Problem, np.ndarray, int, np.random.Generator], Any]
Method = str | OwnMethod

TAKEN_NAMES = set(METHOD_NAMES) - {"mcmc"}  # by rows of scores, such as the baseline "kriging"; icelib has no MCMC


def method_name(method: Method) -> str:
    """The name under which a method is scored and drawn."""
    if isinstance(method, str):
        return method
    if not callable(method):
        raise ValueError(f"A method is a name or a function(problem, observations, draws, rng); found {method!r}.")
    if (name := name_of_function(method)) in METHODS:
        raise ValueError(f"The function {name} has the name of one of icelib's methods; rename it.")
    return f"{name} (own)" if name in TAKEN_NAMES else name


def method_number(name: str) -> int:
    """Sets a method's random numbers, whatever other methods run beside it."""
    return METHODS.index(name) if name in METHODS else zlib.crc32(name.encode())


def run_own(
    method: OwnMethod, problem: Problem, observations: np.ndarray, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """The method's (member, field, function) coefficients, checked."""
    name, used = name_of_function(method), in_use(problem.bases)
    returned = method(problem.copy(), observations.copy(), draws, rng)
    try:
        coefficients = nan_where_masked(returned).astype(float)
    except (TypeError, ValueError):
        coefficients = np.empty(())
    if coefficients.shape[1:] != used.shape or not len(coefficients):
        found = f"shape {coefficients.shape}" if coefficients.ndim else f"a {type(returned).__name__}"
        raise ValueError(
            f"The method {name} returned {found}; it must return coefficients of shape {(draws, *used.shape)}, by "
            "(member, field, function). problem.from_rows makes those from one row for each member."
        )
    if missing := np.sum(~np.isfinite(coefficients[:, used]).all(axis=1)):
        raise ValueError(
            f"The method {name} returned NaN or infinity in {missing} of its {len(coefficients)} members. The "
            "observations are NaN where they are missing, and so is a member whose run failed."
        )
    return np.where(used, coefficients, 0)
