"""Refuse at once a count that is no whole number, and work that cannot fit in memory."""

from numbers import Real
from pathlib import Path
from typing import Any

import psutil

USABLE_MEMORY = 0.75  # share of the machine's; the rest is for the system, the libraries and temporary arrays
CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))  # v2, v1


def whole_number(name: str, value: Any, least: int) -> int:
    """The value as an int, so that 1e3 will do."""
    if not (isinstance(value, Real) and float(value).is_integer() and float(value) >= least):
        raise ValueError(f"{name} must be a whole number of at least {least}; found {value!r}.")
    return int(value)  # type: ignore[call-overload]


def memory_limit() -> int:
    """The most bytes that this process may hold: the machine's memory, or a container's or `ulimit`'s share of it."""
    limits = [psutil.virtual_memory().total]
    if psutil.LINUX:
        limits += [psutil.Process().rlimit(kind)[0] for kind in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA)]
        texts = [path.read_text().strip() for path in CONTAINER_LIMITS if path.is_file()]
        limits += [int(text) for text in texts if text.isdigit()]
    return min(limit for limit in limits if limit > 0)  # no limit is written as -1, or as "max"


def refuse_too_large(size: float, what: str, advice: str) -> None:
    """Given the bytes that some work would hold at once."""
    usable = USABLE_MEMORY * memory_limit()
    if size > usable:
        raise ValueError(
            f"{what} would take {size / 1e9:,.0f} GB of memory, where {usable / 1e9:.0f} can be spared; {advice}."
        )
