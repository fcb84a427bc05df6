"""Vectors of ``LANES`` floats for numba kernels, which LLVM maps onto whatever registers the CPU has.

Numba's own vectoriser pays for alias checks and remainders in every loop, and at 25 states those cost more than
the arithmetic. Vectors take ``+``, ``+=``, ``-`` and ``*``, with each other or with a number on the right.

Each operation is a numba intrinsic: a function of the arguments' types that returns a signature, and a function that
generates the LLVM code. This rests on numba's internals, so ``backends`` tries it before the first use.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import extending
from numba.core import cgutils, codegen, config, types
from numba.cpython.unsafe import numbers
from numba.extending import models, overload, register_model

intrinsic: Any = extending.intrinsic  # its stubs have callers pass the first parameter, which is numba's own
trailing_zeros: Any = numbers.trailing_zeros  # the lowest lane of a mask


def _has_avx512() -> bool:
    features = config.CPU_FEATURES if config.CPU_FEATURES is not None else codegen.get_host_cpu_features()  # type: ignore[attr-defined]
    return "+avx512f" in features.split(",")


# Two registers of float32. A matrix product keeps four vectors of sums, which must not be spilled to memory.
LANES = 32 if _has_avx512() else 16

_INDEX = ir.IntType(32)
_SUMS = ("contract",)  # products may be fused into sums; nothing else changes a result


class Vector(types.Type):
    """Numba's type for ``LANES`` values of ``dtype``."""

    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _indices(values: list[int]) -> ir.Constant:
    return ir.Constant(ir.VectorType(_INDEX, len(values)), values)


def _repeated(builder: Any, value: Any) -> Any:
    undefined = ir.VectorType(value.type, LANES)(ir.Undefined)
    in_first_lane = builder.insert_element(undefined, value, _INDEX(0))
    return builder.shuffle_vector(in_first_lane, in_first_lane, _indices([0] * LANES))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, dtype: types.Float) -> Any:
    """``value`` itself if its ``kind`` is a vector, and else that number in every lane."""
    if isinstance(kind, Vector):
        return value
    return _repeated(builder, context.cast(builder, value, kind, dtype))


def _call(builder: Any, name: str, result: ir.Type, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


# Loading and storing


class _Place(NamedTuple):
    pointer: Any  # to the vector
    room: Any  # how many elements are left in the row from there


def _place(context: Any, builder: Any, signature: Any, arguments: Any) -> _Place:
    """Find the vector that an intrinsic's first three arguments name: an array, a row and a column."""
    array_type, row_type, column_type = signature.args[:3]
    array = context.make_array(array_type)(context, builder, arguments[0])
    row = context.cast(builder, arguments[1], row_type, types.intp)
    column = context.cast(builder, arguments[2], column_type, types.intp)

    width = builder.extract_value(array.shape, 1)
    element = builder.gep(array.data, [builder.add(builder.mul(row, width), column)])
    vector_type = context.get_value_type(Vector(array_type.dtype))
    room = builder.trunc(builder.sub(width, column), _INDEX)
    return _Place(builder.bitcast(element, vector_type.as_pointer()), room)


def _lanes_within(builder: Any, room: Any) -> Any:
    return builder.icmp_signed("<", _indices(list(range(LANES))), _repeated(builder, room))


def _is_table(array: Any) -> bool:
    return isinstance(array, types.Array) and array.ndim == 2 and array.layout == "C"


@intrinsic
def load(_typing: Any, array: Any, row: Any, column: Any) -> Any:
    """``array[row, column : column + LANES]``, of an array whose rows are whole vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_place(context, builder, signature, arguments).pointer, align=4)

    return (Vector(array.dtype)(array, row, column), generate) if _is_table(array) else None


@intrinsic
def store(_typing: Any, array: Any, row: Any, column: Any, vector: Any) -> Any:
    """The reverse of ``load``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[3], _place(context, builder, signature, arguments).pointer, align=4)

    return (types.void(array, row, column, Vector(array.dtype)), generate) if _is_table(array) else None


@intrinsic
def load_part(_typing: Any, array: Any, row: Any, column: Any, fill: Any) -> Any:
    """As ``load`` for rows of any length, with ``fill`` in the lanes past the end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, room = _place(context, builder, signature, arguments)
        rest = _as_vector(context, builder, arguments[3], fill, array.dtype)
        name = f"llvm.masked.load.v{LANES}f{array.dtype.bitwidth}.p0"
        return _call(builder, name, rest.type, pointer, _INDEX(4), _lanes_within(builder, room), rest)

    return (Vector(array.dtype)(array, row, column, fill), generate) if _is_table(array) else None


@intrinsic
def store_part(_typing: Any, array: Any, row: Any, column: Any, vector: Any) -> Any:
    """As ``store``, without the lanes past the row's end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, room = _place(context, builder, signature, arguments)
        name = f"llvm.masked.store.v{LANES}f{array.dtype.bitwidth}.p0"

        # On many CPUs a masked store takes ten times as long as a plain one.
        with builder.if_else(builder.icmp_signed(">=", room, _INDEX(LANES))) as (whole, partial):
            with whole:
                builder.store(arguments[3], pointer, align=4)
            with partial:
                _call(builder, name, ir.VoidType(), arguments[3], pointer, _INDEX(4), _lanes_within(builder, room))

    return (types.void(array, row, column, Vector(array.dtype)), generate) if _is_table(array) else None


@intrinsic
def filled(_typing: Any, array: Any, value: Any) -> Any:
    """``value`` in every lane, in the type of ``array``."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _as_vector(context, builder, arguments[1], value, array.dtype)

    return Vector(array.dtype)(array, value), generate


# Operations on a vector and a second vector or a number


def _of_two(emit: Callable[[Any, Any, Any], Any], result: Any = None) -> Any:
    """The intrinsic whose code is ``emit(builder, first, second)``. It gives a vector, or the type ``result``."""

    @intrinsic
    def function(_typing: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return emit(builder, arguments[0], _as_vector(context, builder, arguments[1], second, first.dtype))

        return (result or first)(first, second), generate

    return function


def _overload(symbol: Any, instruction: str) -> None:
    """Let the Python operator ``symbol`` stand for an LLVM ``instruction`` on vectors."""
    function = _of_two(lambda builder, first, second: getattr(builder, instruction)(first, second, flags=_SUMS))

    @overload(symbol)
    def implementation(first, second):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        return (lambda first, second: function(first, second)) if isinstance(first, Vector) else None


_overload(operator.add, "fadd")
_overload(operator.iadd, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")


def _larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", first, second), second, first)


def _zero_below(builder: Any, first: Any, second: Any) -> Any:
    zeros = first.type(None)
    return builder.select(builder.fcmp_ordered("<", first, second), zeros, first)


def _mask(builder: Any, first: Any, second: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">=", first, second), ir.IntType(LANES))
    return builder.zext(bits, ir.IntType(64))


maximum = _of_two(_larger)  # NaN in the first stays, and NaN in the second is passed over
zero_below = _of_two(_zero_below)  # the first, with 0 where it is below the second
at_least = _of_two(_mask, types.uint64)  # bit n says whether lane n of the first is at least the second's


# Reductions of a vector to a number


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    """The intrinsic that folds a vector in half with ``combine(builder, low, high)``, until one lane is left."""

    @intrinsic
    def function(_typing: Any, vector: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            value = arguments[0]
            while value.type.count > 1:
                lanes = list(range(value.type.count))
                low = builder.shuffle_vector(value, value, _indices(lanes[: len(lanes) // 2]))
                high = builder.shuffle_vector(value, value, _indices(lanes[len(lanes) // 2 :]))
                value = combine(builder, low, high)
            return builder.extract_element(value, _INDEX(0))

        return vector.dtype(vector), generate

    return function


total = _reduction(lambda builder, first, second: builder.fadd(first, second))
peak = _reduction(_larger)


# The exponential


class _Format(NamedTuple):
    """What the exponential needs to know of a floating-point type."""

    bits: int
    fraction_bits: int
    exponent_bias: int
    degree: int  # of the series that is right to the last digit


_FLOAT32 = _Format(bits=32, fraction_bits=23, exponent_bias=127, degree=7)
_FLOAT64 = _Format(bits=64, fraction_bits=52, exponent_bias=1023, degree=13)

# ln 2 in two parts, of which the first has so few digits that its products with whole numbers are exact.
_LN2_HIGH = 355 / 512
_LN2_LOW = -2.1219444005469058277e-4


def _exp(builder: Any, x: Any) -> Any:
    """exp(x) = 2^n exp(r), where r = x - n ln 2 is small enough for a few terms of the series."""
    number = _FLOAT32 if isinstance(x.type.element, ir.FloatType) else _FLOAT64

    def constant(value: float) -> Any:
        return x.type([value] * LANES)

    def multiply_add(first: Any, second: Any, third: Any) -> Any:
        return builder.fadd(builder.fmul(first, second, flags=_SUMS), third, flags=_SUMS)

    # Adding 1.5 * 2^fraction_bits rounds to a whole number in the low bits. With the bias, those are 2^n's exponent.
    rounding = constant(1.5 * 2**number.fraction_bits + number.exponent_bias)
    shifted = multiply_add(x, constant(1 / math.log(2)), rounding)
    whole = builder.fsub(shifted, rounding)
    rest = multiply_add(whole, constant(-_LN2_HIGH), x)
    rest = multiply_add(whole, constant(-_LN2_LOW), rest)

    series = constant(1 / math.factorial(number.degree))
    for power in reversed(range(number.degree)):
        series = multiply_add(series, rest, constant(1 / math.factorial(power)))

    integers = ir.VectorType(ir.IntType(number.bits), LANES)
    power_of_two = builder.shl(builder.bitcast(shifted, integers), integers([number.fraction_bits] * LANES))
    return builder.fmul(series, builder.bitcast(power_of_two, x.type))


def _exp_above(builder: Any, x: Any, cut: Any) -> Any:
    zeros = x.type(None)
    return builder.select(builder.fcmp_ordered("<", x, cut), zeros, _exp(builder, x))


exp_above = _of_two(_exp_above)  # exp of the first, which must not overflow; exactly 0 where it is below the second
