"""Refuse at once a count that is no whole number, and work that cannot fit in memory."""

from numbers import Real
from typing import Any

import psutil

USABLE_MEMORY = 0.75  # share of the machine's; the rest is for the system, the libraries and temporary arrays


def whole_number(name: str, value: Any, least: int) -> int:
    """The value as an int, so that 1e3 will do."""
    if not (isinstance(value, Real) and float(value).is_integer() and float(value) >= least):
        raise ValueError(f"{name} must be a whole number of at least {least}; found {value!r}.")
    return int(value)  # type: ignore[call-overload]


def refuse_too_large(size: float, what: str, advice: str) -> None:
    """Given the bytes that some work would hold at once."""
    usable = USABLE_MEMORY * psutil.virtual_memory().total
    if size > usable:
        raise ValueError(
            f"{what} would take {size / 1e9:,.0f} GB of memory, where {usable / 1e9:.0f} can be spared; {advice}."
        )
