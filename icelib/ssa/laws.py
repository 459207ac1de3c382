"""A user's sliding law: record it as a formula, and compile that into a copy of the kernel.

The law is called on symbols that record what is done to them. A formula is a list of terms. Each is an argument, a
parameter, a number, or an operation on earlier terms, which it names by their places in the list. So a term that is
used twice is computed once.
"""

import inspect
from collections.abc import Callable, Collection, Sequence
from functools import lru_cache, partial
from numbers import Real
from types import FunctionType
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit
from numpy.lib.mixins import NDArrayOperatorsMixin

from icelib.ssa import kernel, lanes
from icelib.support.fingerprints import digest, name_of_function

SlidingLaw = Callable[..., Any]  # of the speed (m/yr), the friction and the height above flotation (m)
Term = tuple[Any, ...]  # ("argument" or "parameter", a place), ("number", its hex), or an operation and operands
Formula = tuple[Term, ...]  # the last term is the basal stress

ARGUMENTS = ("speed", "friction", "height")
ALLOWED = "numbers, + - * / **, comparisons, and NumPy's abs, sqrt, cbrt, exp, log, tanh, minimum, maximum, clip, where"
ARITHMETIC = ("add", "subtract", "multiply", "divide", "minimum", "maximum", "absolute", "sqrt", "cbrt", "exp", "log")
COMPARISONS = ("greater", "greater_equal", "less", "less_equal", "equal", "not_equal")
MOST_FACTORS = 4  # in a power that is spelt out as a product

BYTES = {"float": 4, "double": 8}  # of LLVM's two kinds of number
TINY = 1e-300  # keeps the cube root of zero defined
# The kernel's functions through which the drag is called, with how each is compiled. Numba cannot cache the copies.
_UNCACHED = njit(nogil=True, error_model="numpy")
CALLERS = dict.fromkeys(("_eliminate", "_converge", "_advance", "run_block"), _UNCACHED) | {"_iterate": kernel.inlined}


class Symbol(NDArrayOperatorsMixin):
    """Stands for a value. NumPy hands every operation on it to `__array_ufunc__` or `__array_function__`."""

    def __init__(self, terms: dict[Term, int], term: Term, is_boolean: bool = False) -> None:
        self.terms = terms  # of the whole law so far, with their places
        self.place = terms.setdefault(term, len(terms))
        self.is_boolean = is_boolean

    def apply(self, operation: str, *operands: Any, is_boolean: bool = False) -> "Symbol":
        return Symbol(self.terms, (operation, *map(self._place_of, operands)), is_boolean)

    def _place_of(self, value: Any) -> int:
        if isinstance(value, Symbol):
            return value.place
        if np.size(value) != 1 or np.asarray(value).dtype.kind not in "fiub":
            raise TypeError(f"it uses a {type(value).__name__} where it may use only a number")
        return Symbol(self.terms, ("number", float(np.asarray(value).item()).hex())).place

    def _evaluate(self, name: str, *operands: Any) -> "Symbol":
        if name in COMPARISONS:
            return self.apply(name, *operands, is_boolean=True)
        if name in LOGICAL and all(getattr(operand, "is_boolean", False) for operand in operands):
            return self.apply(LOGICAL[name], *operands, is_boolean=True)
        if name in ARITHMETIC:
            return self.apply(name, *operands)
        if name in DERIVED:
            return DERIVED[name](self, *operands)
        raise TypeError(f"it calls {name}")

    def __array_ufunc__(self, operation: np.ufunc, method: str, *operands: Any, **options: Any) -> "Symbol":
        (out,) = options.pop("out", (None,))
        if method != "__call__" or options or not isinstance(out, Symbol | None):
            raise TypeError(f"it calls {operation.__name__} with {', '.join(options) or method.strip('_')}")
        result = self._evaluate(operation.__name__, *operands)
        if out is None:
            return result
        out.place = result.place  # in place, as `stress *= 2` is, so every name for that value sees the change
        return out

    def __array_function__(self, function: Any, _: Any, operands: tuple[Any, ...], options: dict[str, Any]) -> Any:
        if function.__name__ not in DERIVED:
            raise TypeError(f"it calls {function.__name__}")
        return DERIVED[function.__name__](self, *operands, **options)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("it makes an array of its arguments")

    def __bool__(self) -> bool:
        raise TypeError("it branches on a value, which all members go through together")


def _power(symbol: Symbol, base: Any, exponent: Any) -> Symbol:
    """The general power is taken one member at a time, so the usual exponents are spelt out."""
    if isinstance(exponent, Real):
        for degree, root_of in {1: np.positive, 2: np.sqrt, 3: np.cbrt}.items():
            factors = round(float(exponent) * degree)
            if 1 <= abs(factors) <= MOST_FACTORS and factors / degree == exponent:
                root = root_of(base)
                if degree == 3:  # a negative number has a cube root, but no fractional power
                    root = np.where(base < 0, np.nan, root)
                product = root
                for _ in range(abs(factors) - 1):
                    product = product * root
                return product if factors > 0 else 1 / product
    return symbol.apply("power", base, exponent)


def _clip(symbol: Symbol, value: Any, a_min: Any = None, a_max: Any = None, **bounds: Any) -> Symbol:
    least, most = bounds.pop("min", a_min), bounds.pop("max", a_max)
    out = bounds.pop("out", None)
    if bounds:
        raise TypeError(f"it calls clip with {', '.join(bounds)}")
    raised = symbol.apply("maximum", value, -np.inf if least is None else least)
    return np.minimum(raised, np.inf if most is None else most, out=out)


# What these operations come to between truth values, which are 1 and 0.
LOGICAL = {"bitwise_and": "minimum", "multiply": "minimum", "bitwise_or": "maximum", "add": "maximum"}

# The other operations, given any symbol of the law and then their operands.
DERIVED: dict[str, Callable[..., Any]] = {
    "positive": lambda _, value: 1 * value,
    "negative": lambda _, value: -1 * value,
    "square": lambda _, value: value * value,
    "tanh": lambda _, value: 1 - 2 / (np.exp(2 * value) + 1),
    "power": _power,
    "clip": _clip,
    "where": lambda symbol, condition, then, otherwise: symbol.apply("where", condition, then, otherwise),
}


def parameters_of(law: SlidingLaw, parameters: Collection[str]) -> list[str]:
    """Those of a glacier's parameters that a law takes, after its first three arguments."""
    further = list(inspect.signature(getattr(law, "py_func", law)).parameters.values())
    if any(argument.kind is argument.VAR_KEYWORD for argument in further):
        return list(parameters)
    return [name for name in parameters if name in (argument.name for argument in further[len(ARGUMENTS) :])]


def formula_of(law: SlidingLaw, parameters: Collection[str] = ()) -> Formula:
    """What the law computes now, with the present values of any constants that it reads.

    The glacier's `parameters` are not among those constants. The formula knows each by its place.
    """
    terms: dict[Term, int] = {}
    arguments = [Symbol(terms, ("argument", place)) for place in range(len(ARGUMENTS))]
    try:
        named = {
            name: Symbol(terms, ("parameter", list(parameters).index(name))) for name in parameters_of(law, parameters)
        }
        stress = getattr(law, "py_func", law)(*arguments, **named)
        result = arguments[0]._place_of(stress)
    except (TypeError, AttributeError) as error:  # any other error is the law's own, and Python names it best
        raise ValueError(
            f"The sliding law {name_of_function(law)} cannot be compiled ({error}): it must take (speed, friction, "
            f"height) and any of the glacier's parameters, and return the basal stress, using only {ALLOWED}."
        ) from error
    return tuple(terms)[: result + 1]


def law_of(formula: Formula, parameters: Sequence[str]) -> SlidingLaw:
    """The inverse of `formula_of`. A result keeps its law as a formula, which is data and no code."""

    def stored_law(speed: Any, friction: Any, height: Any, **named: Any) -> Any:
        values: list[Any] = []
        for operation, *operands in formula:
            if operation == "argument":
                values.append((speed, friction, height)[operands[0]])
            elif operation == "parameter":
                values.append(named[parameters[operands[0]]])
            elif operation == "number":
                values.append(float.fromhex(operands[0]))
            elif operation in (*ARITHMETIC, *COMPARISONS, "power", "where"):
                value = getattr(np, operation)(*(values[place] for place in operands))
                values.append(1.0 * value if operation in COMPARISONS else value)
            else:
                raise ValueError(f"The stored sliding law has the unknown operation {operation!r}.")
        return values[-1]

    return stored_law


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
