"""Compile a user's sliding law into a copy of the kernel."""

from functools import lru_cache
from types import FunctionType
from typing import Any

from numba import njit

from icelib.ssa import kernel, lanes
from icelib.ssa.formulas import ARGUMENTS, Formula

TINY = 1e-30  # keeps the cube root of zero defined
# The kernel's functions through which the drag is called, with how each is compiled. Numba cannot cache the copies.
_UNCACHED = njit(nogil=True, error_model="numpy")
CALLERS = {"_eliminate": _UNCACHED, "_iterate": kernel.inlined, "_converge": _UNCACHED, "run_block": _UNCACHED}


@kernel.inlined
def _cube_root(value: Any) -> Any:
    inverse = lanes.inverse_cube_root(lanes.absolute(value) + TINY)
    return value * inverse * inverse


OPERATIONS = {
    "add": njit(lambda left, right: left + right),
    "subtract": njit(lambda left, right: left - right),
    "multiply": njit(lambda left, right: left * right),
    "divide": njit(lambda left, right: left / right),
    "cbrt": _cube_root,
    "sqrt": lanes.square_root,
    "exp": lanes.exponential,
    "log": lanes.logarithm,
} | {name: getattr(lanes, name) for name in ("minimum", "maximum", "absolute", "power", "if_positive", "lanes_of")}


def _source(formula: Formula) -> str:
    """A formula as an expression in `OPERATIONS`."""
    if isinstance(formula, str):
        return formula
    if isinstance(formula, float):
        return f"lanes_of(speed, {formula!r})"
    operation, *operands = formula
    return f"{operation}({', '.join(map(_source, operands))})"


@lru_cache(maxsize=32)
def kernel_with(formula: Formula) -> Any:
    """`kernel.run_block` with this basal stress. Compiling takes some seconds, the first time that it is called."""
    # The text is made from the formula's names and numbers alone.
    stress = njit(eval(f"lambda {', '.join(ARGUMENTS)}: {_source(formula)}", OPERATIONS | {"inf": float("inf")}))

    def drag(_: kernel.Constants, contact: Any, friction: Any, speed: Any, height: Any) -> Any:
        return lanes.if_positive(contact, contact * stress(speed, friction, height) / speed, 0.0)

    names = vars(kernel) | {"_drag": kernel.inlined(drag)}
    for name, compile_it in CALLERS.items():
        names[name] = compile_it(FunctionType(getattr(kernel, name).py_func.__code__, names))
    return names["run_block"]
