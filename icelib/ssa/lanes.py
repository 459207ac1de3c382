"""A SIMD number type for numba: one value per ensemble member.

The kernel is written as if for one member and runs on a block of them at once.
Lanes never mix, so a member's result cannot depend on its neighbours. Explicit
vectors stay in registers, which numba's loop vectoriser does not manage for a
recurrence. LLVM lowers them to whatever instructions the processor has. It may not
reorder arithmetic, and fuses only where told to, so the block's width cannot change a result.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import models, overload, register_model

intrinsic: Any = extending.intrinsic  # its own annotation does not drop the first argument, as calls do

# Numba's array types know their rank but not their shape, so the rank stands for the width: each axis doubles it.
NARROW = (8,)  # quickest for a single member
# Two registers' worth of float32 hides the latency of the recurrences. More would not stay in the registers.
WIDE = (2, 2, 8) if "+avx512f" in get_host_cpu_features() else (2, 8)

# Polynomials for (1 - e)^(-1/3), highest power first: over the error of the first guess, and near zero.
_CHEBYSHEV = (0.17284517, 0.22373599, 0.33333847, 0.99999802)
_TAYLOR = (2 / 9, 1 / 3, 1.0)


class Lanes(types.Type):
    """Numba's type for one row of a (row, *NARROW) or (row, *WIDE) array."""

    def __init__(self, array: Any) -> None:
        self.dtype, self.width = array.dtype, NARROW[0] * 2 ** (array.ndim - 2)
        super().__init__(name=f"Lanes({self.dtype}, {self.width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


def _spread(context: Any, builder: Any, value: Any, source: Any, kind: Lanes) -> Any:
    """Copy a scalar into every lane, at the lanes' precision."""
    if isinstance(source, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(kind), ir.Undefined)
    scalar = context.cast(builder, value, source, kind.dtype)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), kind.width)(None))


def lanewise(emit: Callable[..., Any], *sources: Any) -> Any:
    """Signature and code for an operation on lanes and scalars."""
    kind = next((source for source in sources if isinstance(source, Lanes)), None)
    if kind is None:
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, *pair, kind) for pair in pairs))

    return kind(*sources), generate


def _binary(emit: Callable[..., Any]) -> Any:
    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        return lanewise(emit, left, right)

    return operation


def call_llvm(name: str, builder: Any, *values: Any) -> Any:
    """One of LLVM's own functions, such as ``"sqrt"``."""
    kind = values[0].type
    full_name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    signature = ir.FunctionType(kind, [kind] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), values)


def _arithmetic(symbol: Any, instruction: str) -> None:
    operation = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b))

    @overload(symbol)
    def implement(left, right):  # type: ignore[no-untyped-def]  # numba compares signatures
        if isinstance(left, Lanes) or isinstance(right, Lanes):
            return lambda left, right: operation(left, right)
        return None


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
_arithmetic(operator.truediv, "fdiv")

# On NaN both return their second argument, as the x86 instructions do.
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
power = _binary(lambda builder, a, b: call_llvm("pow", builder, a, b))


def _positive(builder: Any, value: Any) -> Any:
    return builder.fcmp_ordered(">", value, value.type(None))


@intrinsic
def absolute(_: Any, value: Any) -> Any:
    return lanewise(partial(call_llvm, "fabs"), value)


@intrinsic
def multiply_add(_: Any, factor: Any, other: Any, term: Any) -> Any:
    """factor × other + term, in one instruction where the processor has it."""
    return lanewise(partial(call_llvm, "fmuladd"), factor, other, term)


@intrinsic
def if_positive(_: Any, test: Any, then: Any, otherwise: Any) -> Any:
    """Choose lane by lane. NaN is not positive."""
    return lanewise(lambda builder, t, a, b: builder.select(_positive(builder, t), a, b), test, then, otherwise)


@intrinsic
def any_positive(_: Any, test: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(_positive(builder, values[0]), ir.IntType(test.width))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(test), generate


@intrinsic
def lanes_of(_: Any, like: Any, value: Any) -> Any:
    return lanewise(lambda builder, a, b: b, like, value)


def emit_inverse_cube_root(builder: Any, value: Any) -> Any:
    kind = value.type
    single = ir.VectorType(ir.FloatType(), kind.count)
    integer = ir.VectorType(ir.IntType(32), kind.count)

    fused = partial(call_llvm, "fmuladd", builder)

    # A float's leading 32 bits are nearly its logarithm, so scaling them by -1/3 is within 3.5 %.
    def guess(bits: Any, bias: int) -> Any:
        scaled = fused(builder.sitofp(bits, single), single(-1 / 3), single(float(bias)))
        return builder.fptosi(scaled, integer)

    if kind == single:
        root = builder.bitcast(guess(builder.bitcast(value, integer), 0x54A21D2A), kind)
    else:
        long = ir.VectorType(ir.IntType(64), kind.count)
        leading = builder.trunc(builder.lshr(builder.bitcast(value, long), long(32)), integer)
        root = builder.bitcast(builder.shl(builder.zext(guess(leading, 0x553EEE50), long), long(32)), kind)
    for coefficients in (_CHEBYSHEV,) if kind == single else (_CHEBYSHEV, _TAYLOR):
        error = fused(builder.fneg(builder.fmul(value, root)), builder.fmul(root, root), kind(1.0))
        factor = kind(coefficients[0])
        for coefficient in coefficients[1:]:
            factor = fused(factor, error, kind(coefficient))
        root = builder.fmul(root, factor)
    return root


@intrinsic
def inverse_cube_root(_: Any, value: Any) -> Any:
    """x^(-1/3), to 3e-6 in float32 and to rounding in float64."""
    return lanewise(emit_inverse_cube_root, value)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    kind = Lanes(signature.args[0])
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    start = builder.gep(array.data, [builder.mul(row, row.type(kind.width))])
    return builder.bitcast(start, context.get_value_type(kind).as_pointer())


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """One row of a C-ordered block."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, signature, values), typ=kind, align=4)

    return Lanes(array)(array, row), generate


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return types.none(array, row, value), generate
