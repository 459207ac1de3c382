"""What every notebook needs: its sizes, its run folders, and a check for exercises."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from icelib.osse.problem import PROTOCOLS, fields, synthetic_glacier, test_cases
from icelib.osse.run import assess
from icelib.ssa.exact import van_der_veen_shelf
from icelib.support import parallel
from icelib.support.presets import folder, preset
from icelib.tools.flowline.checks import check_table as checks
from icelib.tools.flowline.paper import papers_problem, with_leftover
from icelib.tools.flowline.scoring import scores_by_lead

__all__ = [
    "PROTOCOLS",
    "assess",
    "check",
    "checks",
    "fields",
    "folder",
    "papers_problem",
    "preset",
    "scores_by_lead",
    "synthetic_glacier",
    "test_cases",
    "van_der_veen_shelf",
    "with_bar",
    "with_leftover",
]

SAME_FACTOR = 0.1  # share by which an answer's ratios to the right values may differ, and still be called one factor


def with_bar(items: Sequence[Any], label: str) -> Iterator[Any]:
    """Loop over some items under a progress bar, which ICELIB_QUIET hides.

    Parameters
    ----------
    items
        Any sequence.
    label
        What is being done.
    """
    with parallel.progress(len(items), label) as bar:
        for item in items:
            yield item
            bar.update()


def _described(values: np.ndarray) -> str:
    return "one number" if values.size == 1 else f"an array of shape {values.shape}"


def _how_far(given: np.ndarray, expected: np.ndarray, within: float, subject: str) -> str:
    """What is true of numbers that miss. One number is always some factor from another, so that says nothing."""
    if given.size == 1:
        return f"{subject} is {given.item():.4g}, which is too {'high' if given > expected else 'low'}"
    ratios = given[expected != 0] / expected[expected != 0]
    ratio = np.median(ratios) if ratios.size > 1 else 0.0
    if ratio and np.allclose(ratios, ratio, rtol=SAME_FACTOR):
        if ratio < 0:
            return f"{subject} has the wrong sign"
        if max(ratio, 1 / ratio) > 1 + SAME_FACTOR:
            size = f"{ratio:.3g} times too large" if ratio > 1 else f"{1 / ratio:.3g} times too small"
            return f"{subject} is about {size} throughout"
    return f"{subject} is out by as much as {np.abs(given - expected).max():.3g}, and should be within {within:.3g}"


def _fault(answer: Any, expected: Any, within: float, subject: str = "the answer") -> str | None:
    """What is wrong with an answer, if anything is."""
    if isinstance(expected, str):
        is_same = str(answer).strip().casefold() == str(expected).casefold()
        return None if is_same else f"{answer!r} is not it; give one of the words that the exercise offers"
    expected = np.asarray(expected, float)
    wanted = _described(expected)
    try:
        given = np.asarray(answer, float)
    except (TypeError, ValueError):
        return f"{subject} is a {type(answer).__name__}, and should be {wanted}"
    wrong_shape = f"{subject} is {_described(given)}, and should be {wanted}"
    has_shape = given.squeeze().shape == expected.squeeze().shape
    if not has_shape and (expected.ndim or not given.size):
        return wrong_shape
    given, expected = np.broadcast_arrays(given.squeeze(), expected.squeeze())
    given = given[np.isfinite(expected)]
    expected = expected[np.isfinite(expected)]
    if np.all(np.abs(given - expected) <= within) and given.size:
        return None
    if not has_shape:
        return wrong_shape
    if unknown := np.count_nonzero(~np.isfinite(given)):
        return f"{subject} is NaN or infinite" + (f" in {unknown} of its {given.size} values" if given.size > 1 else "")
    return _how_far(given, expected, within, subject)


def _is_the_mistake(measured: Any, mistake: Any, expected: Any, within: float) -> bool:
    """A mistake that is a thousand times too large is recognised to a thousand times the tolerance."""
    if not isinstance(expected, str) and (size := np.nanmax(np.abs(expected))) > within:
        within = within * float(np.nanmax(np.abs(mistake)) / size)
    return _fault(measured, mistake, within) is None


def _advice(
    answer: Any, expected: Any, within: float, of: Callable[[Any], Any] | None, mistakes: Mapping[str, Any]
) -> str | None:
    """The hint for a known mistake, or else what is wrong, or None for a right answer."""
    measure = of or (lambda given: given)
    try:
        measured = measure(answer)
    except (TypeError, ValueError, IndexError, AttributeError, KeyError):
        shape = f" of shape {answer.shape}" if hasattr(answer, "shape") else ""
        return f"the answer is a {type(answer).__name__}{shape}, which is not what the exercise asks for."
    fault = _fault(measured, expected, within, "what the check measures of the answer" if of else "the answer")
    if fault is None:
        return None
    fitting = (hint for hint, wrong in mistakes.items() if _is_the_mistake(measured, measure(wrong), expected, within))
    return next(fitting, f"{fault}.")


def check(
    answer: Any,
    expected: Any,
    within: float = 0.0,
    of: Callable[[Any], Any] | None = None,
    mistakes: Mapping[str, Any] | None = None,
) -> None:
    """Say whether an exercise's answer is `within` that much of what icelib gives. None means not yet tried.

    A wrong answer gets a sentence in a notebook, and raises it as an AssertionError in a script.

    Parameters
    ----------
    answer
        The reader's number, array or word.
    expected
        The right one, in the same unit.
    within
        The largest difference that counts as right, in that unit.
    of
        A function that takes from the answer what is to be compared.
    mistakes
        Likely wrong answers, each under the hint that it gets.
    """
    if answer is None:
        print("Not tried yet: fill in the cell above.")
    elif (advice := _advice(answer, expected, within, of, mistakes or {})) is None:
        print("Right.")
    elif "ipykernel" in sys.modules:
        print(f"Not yet: {advice}")
    else:
        raise AssertionError(f"Not yet: {advice}")
