"""Compile a user's sliding law into a copy of the kernel."""

from collections.abc import Callable
from functools import lru_cache, partial
from types import FunctionType
from typing import Any

from llvmlite import ir
from numba import njit

from icelib.ssa import kernel, lanes
from icelib.ssa.formulas import Formula
from icelib.support.digest import digest

BYTES = {"float": 4, "double": 8}  # of LLVM's two kinds of number
TINY = 1e-300  # keeps the cube root of zero defined
# The kernel's functions through which the drag is called, with how each is compiled. Numba cannot cache the copies.
_UNCACHED = njit(nogil=True, error_model="numpy")
CALLERS = dict.fromkeys(("_eliminate", "_converge", "_advance", "run_block"), _UNCACHED) | {"_iterate": kernel.inlined}


def _compare(sign: str, builder: Any, left: Any, right: Any) -> Any:
    """1 or 0. As in NumPy, NaN is unequal to everything, and neither above nor below anything."""
    compare = builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered
    return builder.select(compare(sign, left, right), left.type(1.0), left.type(0.0))


def _extreme(sign: str, builder: Any, left: Any, right: Any) -> Any:
    """The greater or the lesser. As in NumPy, it is NaN if either is."""
    takes_left = builder.or_(builder.fcmp_ordered(sign, left, right), builder.fcmp_unordered("!=", left, left))
    return builder.select(takes_left, left, right)


def _where(builder: Any, condition: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_unordered("!=", condition, condition.type(0.0)), then, otherwise)


def _cube_root(builder: Any, value: Any) -> Any:
    size = builder.fadd(lanes.call_llvm("fabs", builder, value), value.type(TINY))
    inverse = lanes.emit_inverse_cube_root(builder, size)
    root = builder.fmul(builder.fmul(value, inverse), inverse)
    return builder.select(builder.fcmp_ordered("<", size, value.type(float("inf"))), root, value)


# How each operation of a formula is written in LLVM's instructions, given a builder and the operands.
INSTRUCTIONS: dict[str, Callable[..., Any]] = {
    "add": ir.IRBuilder.fadd,
    "subtract": ir.IRBuilder.fsub,
    "multiply": ir.IRBuilder.fmul,
    "divide": ir.IRBuilder.fdiv,
    "absolute": partial(lanes.call_llvm, "fabs"),
    "sqrt": partial(lanes.call_llvm, "sqrt"),
    "exp": partial(lanes.call_llvm, "exp"),
    "log": partial(lanes.call_llvm, "log"),
    "power": partial(lanes.call_llvm, "pow"),
    "cbrt": _cube_root,
    "minimum": partial(_extreme, "<"),
    "maximum": partial(_extreme, ">"),
    "greater": partial(_compare, ">"),
    "greater_equal": partial(_compare, ">="),
    "less": partial(_compare, "<"),
    "less_equal": partial(_compare, "<="),
    "equal": partial(_compare, "=="),
    "not_equal": partial(_compare, "!="),
    "where": _where,
}


def _emit(formula: Formula, builder: Any, address: Any, *arguments: Any) -> Any:
    """A formula's terms in turn. They are in float64, as NumPy's are, since a law in pascals would overflow float32."""
    given = arguments[0].type
    double = ir.VectorType(ir.DoubleType(), given.count)
    values: list[Any] = []
    for operation, *operands in formula:
        if operation == "argument":
            values.append(builder.fpext(arguments[operands[0]], double))
        elif operation == "parameter":  # a row of lanes, from that address on
            row = builder.add(address, address.type(operands[0] * given.count * BYTES[str(given.element)]))
            values.append(
                builder.fpext(builder.load(builder.inttoptr(row, given.as_pointer()), typ=given, align=4), double)
            )
        elif operation == "number":
            values.append(double(float.fromhex(operands[0])))
        else:
            values.append(INSTRUCTIONS[operation](builder, *(values[place] for place in operands)))
    return builder.fptrunc(values[-1], given)


def compiled_stress(formula: Formula) -> Any:
    """The formula as a function of its parameters' address and of three lanes, which only compiled code can call."""

    @lanes.intrinsic
    def stress(_: Any, parameters: Any, speed: Any, friction: Any, height: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _emit(formula, builder, *values)

        return speed(parameters, speed, friction, height), generate

    return stress


@lru_cache(maxsize=32)
def kernel_with(formula: Formula) -> Any:
    """`kernel.run_block` with this basal stress. Compiling takes some seconds, the first time that it is called."""
    stress = compiled_stress(formula)

    def drag(_: kernel.Constants, parameters: int, contact: Any, friction: Any, speed: Any, height: Any) -> Any:
        return lanes.if_positive(contact, contact * stress(parameters, speed, friction, height) / speed, 0.0)

    names = vars(kernel) | {"_drag": kernel.inlined(drag)}
    for name, compile_it in CALLERS.items():
        copy = FunctionType(getattr(kernel, name).py_func.__code__, names)
        # Machine code is linked by name. Under its own, a copy could answer for the kernel that Numba has cached.
        copy.__qualname__ = f"{name}_with_law_{digest(repr(formula))}"
        names[name] = compile_it(copy)
    return names["run_block"]
