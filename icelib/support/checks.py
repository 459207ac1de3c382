"""A check: a question about a result, its answer, and why."""

import json
import warnings
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import pandas as pd

FEWEST_FOR_INTERVALS = 39  # draws; the whole range of n holds (n - 1) / (n + 1), which is then 95 %
MOST_FAILED = 0.02  # share of the simulations


def counted(count: int, noun: str) -> str:
    """As in "1 pick" and "3 picks"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


class Check(NamedTuple):
    name: str
    question: str
    value: float | None
    passed: bool | None  # None if it cannot be judged
    sentence: str

    @property
    def answer(self) -> str:
        return {True: "Yes", False: "No", None: "Cannot tell"}[self.passed]


def judged(name: str, question: str, value: float, passed: Any, finding: str, advice: str) -> Check:
    """The advice is given only if the check fails."""
    return Check(name, question, float(value), bool(passed), finding if passed else f"{finding} {advice}")


def unjudged(name: str, question: str, reason: str, value: float | None = None) -> Check:
    return Check(name, question, value, None, reason)


def enough_draws(count: int, name: str = "draws", whose: str = "") -> Check:
    finding = f"There is 1 draw{whose}." if count == 1 else f"There are {count} draws{whose}."
    advice = f"So the intervals are too narrow; ask for at least {FEWEST_FOR_INTERVALS}."
    question = f"Are there enough draws{whose} for an interval?"
    return judged(name, question, count, count >= FEWEST_FOR_INTERVALS, finding, advice)


def few_failed(failed: int, total: int, what: str = "simulations") -> Check:
    advice = "The intervals are of the others alone, and may be biased; narrow the prior, or check the units."
    finding = f"{failed:,} of {total:,} {what} failed."
    return judged("failed", "Did nearly every simulation run?", failed, failed <= MOST_FAILED * total, finding, advice)


def warn_of_failed(checks: Iterable[Check]) -> list[str]:
    """Warn of each check that failed, and return their sentences."""
    sentences = [check.sentence for check in checks if check.passed is False]
    for sentence in sentences:
        warnings.warn(sentence, stacklevel=3)
    return sentences


def as_attributes(checks: Sequence[Check]) -> dict[str, Any]:
    """How every result stores its checks: whole, as `passed_<name>`, and as the `warning` of those that failed."""
    verdicts = {f"passed_{check.name}": int(check.passed) for check in checks if check.passed is not None}
    return verdicts | {
        "checks": as_json(checks),
        "not_judged": " ".join(check.name for check in checks if check.passed is None),
        "warning": "\n".join(check.sentence for check in checks if check.passed is False),
    }


def as_json(checks: Iterable[Check]) -> str:
    return json.dumps([check._asdict() for check in checks])


def from_json(text: str) -> list[Check]:
    return [Check(**fields) for fields in json.loads(text)]


def whole_number(name: str, value: Any, least: int) -> int:
    """The value as an int, so that 1e3 will do."""
    if not (isinstance(value, Real) and float(value).is_integer() and float(value) >= least):
        raise ValueError(f"{name} must be a whole number of at least {least}; found {value!r}.")
    return int(value)  # type: ignore[call-overload]


def as_table(checks: Iterable[Check]) -> pd.DataFrame:
    rows = [(check.question, check.answer, check.sentence) for check in checks]
    return pd.DataFrame(rows, columns=["Check", "Passed", "Why"])
