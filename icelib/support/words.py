"""Small helps for messages."""

from typing import Any


def counted(count: int, noun: str) -> str:
    """As in "1 pick" and "3 picks"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def name_of_function(function: Any) -> str:
    """Also of one that `functools.partial` made, or of an object that can be called."""
    function = function if hasattr(function, "__name__") else getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__).strip("<>")
