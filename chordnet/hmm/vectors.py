"""Vectors of ``LANES`` floats for numba kernels, which LLVM maps onto whatever registers the CPU has.

Numba's own vectoriser pays for alias checks and remainders in every loop, and at 25 states those cost more than
the arithmetic. Vectors take ``+``, ``-`` and ``*``, with each other or with a number on the right.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.cpython.unsafe import numbers
from numba.extending import models, overload, register_model

intrinsic: Any = extending.intrinsic  # its stubs have callers pass the first parameter, which is numba's own
trailing_zeros: Any = numbers.trailing_zeros  # the lowest lane of a mask

LANES = 32
_INDEX = ir.IntType(32)
_SUMS = ("contract",)  # products may be fused into sums; nothing else changes a result


class Vector(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), LANES))


def _lanes(values: list[int]) -> ir.Constant:
    return ir.Constant(ir.VectorType(_INDEX, len(values)), values)


def _repeated(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, LANES)(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, _lanes([0] * LANES))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, dtype: types.Float) -> Any:
    return value if isinstance(kind, Vector) else _repeated(builder, context.cast(builder, value, kind, dtype))


def _call(builder: Any, name: str, result: ir.Type, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _place(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """From (array, row, column): the address of the vector there, and which lanes lie within the row."""
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, arguments[0])
    row, column = (context.cast(builder, arguments[n], signature.args[n], types.intp) for n in (1, 2))
    width = builder.extract_value(array.shape, 1)
    pointer = builder.gep(array.data, [builder.add(builder.mul(row, width), column)])
    left = _repeated(builder, builder.trunc(builder.sub(width, column), _INDEX))
    vector = context.get_value_type(Vector(kind.dtype))
    return builder.bitcast(pointer, vector.as_pointer()), builder.icmp_signed("<", _lanes(list(range(LANES))), left)


def _is_table(array: Any) -> bool:
    return isinstance(array, types.Array) and array.ndim == 2 and array.layout == "C"


@intrinsic
def load(_typing: Any, array: Any, row: Any, column: Any) -> Any:
    """``array[row, column : column + LANES]``, of an array whose rows are whole vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_place(context, builder, signature, arguments)[0], align=4)

    return (Vector(array.dtype)(array, row, column), generate) if _is_table(array) else None


@intrinsic
def store(_typing: Any, array: Any, row: Any, column: Any, vector: Any) -> Any:
    """The reverse of ``load``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[3], _place(context, builder, signature, arguments)[0], align=4)

    return (types.void(array, row, column, Vector(array.dtype)), generate) if _is_table(array) else None


@intrinsic
def load_part(_typing: Any, array: Any, row: Any, column: Any, fill: Any) -> Any:
    """As ``load`` for rows of any length, with ``fill`` in the lanes past the end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, inside = _place(context, builder, signature, arguments)
        rest = _as_vector(context, builder, arguments[3], fill, array.dtype)
        name = f"llvm.masked.load.v{LANES}f{array.dtype.bitwidth}.p0"
        return _call(builder, name, rest.type, pointer, _INDEX(4), inside, rest)

    return (Vector(array.dtype)(array, row, column, fill), generate) if _is_table(array) else None


@intrinsic
def store_part(_typing: Any, array: Any, row: Any, column: Any, vector: Any) -> Any:
    """As ``store``, without the lanes past the row's end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, inside = _place(context, builder, signature, arguments)
        name = f"llvm.masked.store.v{LANES}f{array.dtype.bitwidth}.p0"
        _call(builder, name, ir.VoidType(), arguments[3], pointer, _INDEX(4), inside)

    return (types.void(array, row, column, Vector(array.dtype)), generate) if _is_table(array) else None


@intrinsic
def filled(_typing: Any, array: Any, value: Any) -> Any:
    """``value`` in every lane, in the type of ``array``."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _as_vector(context, builder, arguments[1], value, array.dtype)

    return Vector(array.dtype)(array, value), generate


def _of_two(emit: Callable[[Any, Any, Any], Any], result: Any = None) -> Any:
    @intrinsic
    def function(_typing: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return emit(builder, arguments[0], _as_vector(context, builder, arguments[1], second, first.dtype))

        return (result or first)(first, second), generate

    return function


def _overload(symbol: Any, instruction: str) -> None:
    function = _of_two(lambda builder, first, second: getattr(builder, instruction)(first, second, flags=_SUMS))

    @overload(symbol)
    def implementation(first, second):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        return (lambda first, second: function(first, second)) if isinstance(first, Vector) else None


_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")


def _larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", first, second), second, first)


def _zero_below(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", first, second), first.type(None), first)


def _mask(builder: Any, first: Any, second: Any) -> Any:
    return builder.zext(builder.bitcast(builder.fcmp_ordered(">=", first, second), ir.IntType(LANES)), ir.IntType(64))


maximum = _of_two(_larger)  # NaN in the first stays, and NaN in the second is passed over
zero_below = _of_two(_zero_below)
at_least = _of_two(_mask, types.uint64)  # bit n says whether lane n of the first is at least the second's


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def function(_typing: Any, vector: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            value, half = arguments[0], LANES // 2
            while half:
                halves = (builder.shuffle_vector(value, value, _lanes(list(range(n, n + half)))) for n in (0, half))
                value, half = combine(builder, *halves), half // 2
            return builder.extract_element(value, _INDEX(0))

        return vector.dtype(vector), generate

    return function


total = _reduction(lambda builder, first, second: builder.fadd(first, second))
peak = _reduction(_larger)


def _exp_float32(builder: Any, x: Any) -> Any:
    """exp(x) = 2^n exp(r), where r = x - n ln 2 is small enough for seven terms of the series."""

    def constant(value: float) -> Any:
        return x.type([value] * LANES)

    def multiply_add(first: Any, second: Any, third: Any) -> Any:
        return builder.fadd(builder.fmul(first, second, flags=_SUMS), third, flags=_SUMS)

    # Adding 1.5 * 2^23 rounds to a whole number in the low bits, and 127 more makes those the exponent of 2^n.
    rounding, ln2_high = constant(1.5 * 2**23 + 127), 355 / 512
    shifted = multiply_add(x, constant(1 / math.log(2)), rounding)
    whole = builder.fsub(shifted, rounding)
    rest = multiply_add(whole, constant(ln2_high - math.log(2)), multiply_add(whole, constant(-ln2_high), x))
    series = constant(1 / math.factorial(7))
    for power in range(6, -1, -1):
        series = multiply_add(series, rest, constant(1 / math.factorial(power)))
    bits = builder.shl(builder.bitcast(shifted, ir.VectorType(_INDEX, LANES)), _lanes([23] * LANES))
    return builder.fmul(series, builder.bitcast(bits, x.type))


def _exp_above(builder: Any, x: Any, cut: Any) -> Any:
    inside, is_single = _larger(builder, x, cut), isinstance(x.type.element, ir.FloatType)
    value = _exp_float32(builder, inside) if is_single else _call(builder, f"llvm.exp.v{LANES}f64", x.type, inside)
    return builder.select(builder.fcmp_ordered("<", x, cut), x.type(None), value)


exp_above = _of_two(_exp_above)  # exp of the first, which is at most 0; exactly 0 where it is below the second
