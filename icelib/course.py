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
from icelib.support.units import DAYS_PER_YEAR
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

UNIT_FACTORS = (1e2, 1e3, 1e6, 1e9, DAYS_PER_YEAR, DAYS_PER_YEAR * 86400)  # as between a share and a percentage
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


def _described(shape: tuple[int, ...]) -> str:
    return "one number" if np.prod(shape) == 1 else f"an array of shape {shape}"


def _how_far(given: np.ndarray, expected: np.ndarray, within: float, subject: str) -> str:
    """What is true of numbers that miss. One number is always some factor from another, so that says nothing."""
    for factor in UNIT_FACTORS if np.abs(expected).max() > 2 * within else ():
        for way, converted in {"large": given / factor, "small": given * factor}.items():
            if np.all(np.abs(converted - expected) <= within):
                return f"{subject} is {factor:,.0f} times too {way}, so it is probably in another unit"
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


def _wrong_form(answer: Any, shape: tuple[int, ...], subject: str = "the answer") -> str | None:
    """What is wrong with an answer's type or shape, if anything is. A list, a series or a DataArray is an array too."""
    wanted = _described(shape)
    try:
        given = np.asarray(answer, float)
    except (TypeError, ValueError):
        return f"{subject} is a {type(answer).__name__}, and should be {wanted}"
    if given.squeeze().shape == (squeezed := tuple(size for size in shape if size != 1)):
        return None
    advice = "; transpose it" if given.squeeze().shape[::-1] == squeezed else ""
    return f"{subject} is {_described(given.shape)}, and should be {wanted}{advice}"


def _fault(answer: Any, expected: Any, within: float, subject: str = "the answer") -> str | None:
    """What is wrong with an answer, if anything is."""
    if isinstance(expected, str):
        words = {True: "yes", False: "no"}[bool(answer)] if isinstance(answer, bool | np.bool_) else str(answer)
        is_same = words.strip().casefold() == expected.casefold()
        return None if is_same else f"{answer!r} is not it; give one of the words that the exercise offers"
    expected = np.asarray(expected, float)
    if fault := _wrong_form(answer, expected.shape, subject):
        return fault
    known = np.isfinite(expected)
    given = np.asarray(answer, float).reshape(expected.shape)[known]
    if np.all(np.abs(given - expected[known]) <= within) and given.size:
        return None
    if unknown := np.count_nonzero(~np.isfinite(given)):
        return f"{subject} is NaN or infinite" + (f" in {unknown} of its {given.size} values" if given.size > 1 else "")
    return _how_far(given, expected[known], within, subject)


def _is_the_mistake(measured: Any, mistake: Any, expected: Any, within: float) -> bool:
    """A mistake that is a thousand times too large is recognised to a thousand times the tolerance."""
    if not isinstance(expected, str) and (size := np.nanmax(np.abs(expected))) > within:
        within = within * float(np.nanmax(np.abs(mistake)) / size)
    return _fault(measured, mistake, within) is None


def _advice(
    answer: Any,
    expected: Any,
    within: float,
    of: Callable[[Any], Any] | None,
    mistakes: Mapping[str, Any],
    form: tuple[int, ...] | str | None,
) -> str | None:
    """The hint for a known mistake, or else what is wrong, or None for a right answer."""
    if isinstance(form, tuple):
        if fault := _wrong_form(answer, form):
            return f"{fault}."
        answer = np.asarray(answer, float).reshape(form)
    measure = of or (lambda given: given)
    try:
        measured = measure(answer)
    except (TypeError, ValueError, IndexError, AttributeError, KeyError):
        shape = f" of shape {answer.shape}" if hasattr(answer, "shape") else ""
        return f"the answer is a {type(answer).__name__}{shape}, and should be {form or 'what the exercise asks for'}."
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
    form: tuple[int, ...] | str | None = None,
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
    form
        What `of` takes: the shape of an array, or in words any other kind of thing.
    """
    if answer is None:
        print("Not tried yet: fill in the cell above.")
    elif (advice := _advice(answer, expected, within, of, mistakes or {}, form)) is None:
        print("Right.")
    elif "ipykernel" in sys.modules:
        print(f"Not yet: {advice}")
    else:
        raise AssertionError(f"Not yet: {advice}")
