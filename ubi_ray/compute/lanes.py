"""Explicit SIMD for numba kernels: a vector of WIDTH doubles, with one driver in each lane.

Code on lanes reads like scalar code, and every operation is a vector instruction. A plain number in
an operation is broadcast to every lane. The vectors are explicit because LLVM's auto-vectoriser
gives up on loops that touch as many arrays as our kernels do. LLVM splits a vector into whatever
registers the processor has, so this runs on any of them.

The first parameter of each `@intrinsic` is numba's typing context, which callers do not pass.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from ubi_ray.compute.compiled import inlined

WIDTH = 8  # lanes in a vector, and so drivers in a block

Lanes = Any  # for annotations: the type exists only inside compiled code

intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)


class _LanesType(types.Type):
    """The numba type of a vector of WIDTH doubles."""

    def __init__(self) -> None:
        super().__init__(name=f"Lanes{WIDTH}")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    """The data model that tells numba to hold lanes as one LLVM vector."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _on_vectors(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Return a numba code generator that broadcasts scalar arguments and then calls `emit`.

    `emit(builder, *vectors)` writes the LLVM instructions and returns their result.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = []
        for value, kind in zip(values, signature.args, strict=True):
            if kind != _LANES:
                number = context.cast(builder, value, kind, types.float64)
                first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
                zeros = ir.VectorType(ir.IntType(32), WIDTH)(None)
                value = builder.shuffle_vector(first, first, zeros)
            vectors.append(value)
        return emit(builder, *vectors)

    return generate


def _binary(emit: Callable[..., Any]) -> Any:
    """Return an intrinsic of two arguments, whose instructions `emit(builder, x, y)` writes."""

    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        return _LANES(left, right), _on_vectors(emit)

    return operation


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    """Overload Python operators with an LLVM instruction, where either operand is lanes."""
    operation = _binary(lambda b, x, y: getattr(b, instruction)(x, y, flags=("contract",)))

    def implement(left, right):  # type: ignore[no-untyped-def]  # numba compares signatures
        if _LANES in (left, right):
            return lambda left, right: operation(left, right)
        return None

    for each in operators:
        overload(each)(implement)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)

# The minimum and maximum in each lane. Where either argument is NaN, both return the second.
lesser = _binary(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
greater = _binary(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """Return `number` broadcast to every lane."""
    return _LANES(number), _on_vectors(lambda builder, vector: vector)


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return `then if left < right else otherwise` in each lane, without branching."""
    choose = _on_vectors(lambda b, x, y, yes, no: b.select(b.fcmp_ordered("<", x, y), yes, no))
    return _LANES(left, right, then, otherwise), choose


def _call(builder: Any, name: str, result: Any, vector: Any) -> Any:
    """Emit a call of the LLVM intrinsic `name` on a vector. `result` is its return type."""
    kind = ir.FunctionType(result, [_VECTOR])
    function = cgutils.get_or_insert_function(builder.module, kind, f"{name}.v{WIDTH}f64")
    return builder.call(function, [vector])


@intrinsic
def round_down(_: Any, lanes: Any) -> Any:
    """Return each lane's floor."""
    return _LANES(lanes), _on_vectors(lambda b, x: _call(b, "llvm.floor", _VECTOR, x))


@intrinsic
def root(_: Any, lanes: Any) -> Any:
    """Return each lane's square root."""
    return _LANES(lanes), _on_vectors(lambda b, x: _call(b, "llvm.sqrt", _VECTOR, x))


@intrinsic
def largest(_: Any, lanes: Any) -> Any:
    """Return the maximum over the lanes, as a scalar."""
    reduce = _on_vectors(lambda b, x: _call(b, "llvm.vector.reduce.fmax", ir.DoubleType(), x))
    return types.float64(lanes), reduce


@intrinsic
def any_less(_: Any, left: Any, right: Any) -> Any:
    """Return whether `left < right` in any lane."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", x, y), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(left, right), _on_vectors(emit)


# Adding 2^52 to a small whole number puts it in the low bits of the double's mantissa. That stands
# in for conversion between doubles and 64-bit integers, for which most processors have no vector
# instruction. _BIAS is the exponent bias of an IEEE 754 double.
_SHIFTER, _BIAS = 2.0**52, 1023


@intrinsic
def _exponent(_: Any, lanes: Any) -> Any:
    """Return `floor(log2(x))` for each lane's positive x, read from its exponent bits."""

    def emit(builder: Any, x: Any) -> Any:
        bits = builder.lshr(builder.bitcast(x, _BITS), _BITS([52] * WIDTH))
        bits = builder.or_(bits, builder.bitcast(_VECTOR([_SHIFTER] * WIDTH), _BITS))
        return builder.fsub(builder.bitcast(bits, _VECTOR), _VECTOR([_SHIFTER + _BIAS] * WIDTH))

    return _LANES(lanes), _on_vectors(emit)


@intrinsic
def _power_of_two(_: Any, lanes: Any) -> Any:
    """Return `2**n` for each lane's whole number n, by writing the exponent bits."""

    def emit(builder: Any, x: Any) -> Any:
        bits = builder.bitcast(builder.fadd(x, _VECTOR([_SHIFTER + _BIAS] * WIDTH)), _BITS)
        return builder.bitcast(builder.shl(bits, _BITS([52] * WIDTH)), _VECTOR)

    return _LANES(lanes), _on_vectors(emit)


@inlined
def log(x: Lanes) -> Lanes:
    """Return the natural logarithm of positive numbers, to about 1e-12.

    LLVM's own would take one lane at a time. This one factors out a power of two, and sums the
    series of `2 * atanh(s)` for the rest.
    """
    doublings = _exponent(x * math.sqrt(2.0))
    rest = x * _power_of_two(0.0 - doublings)
    s = (rest - 1.0) / (rest + 1.0)
    square, series = s * s, splat(2 / 13)
    for term in (2 / 11, 2 / 9, 2 / 7, 2 / 5, 2 / 3, 2.0):
        series = series * square + term
    return doublings * math.log(2.0) + s * series


@inlined
def exp(x: Lanes) -> Lanes:
    """Return the exponential, to about 1e-12, of x clipped to [-300, 300]."""
    x = lesser(greater(x, -300.0), 300.0)
    doublings = round_down(x * (1 / math.log(2.0)) + 0.5)
    rest, series = x - doublings * math.log(2.0), splat(1.0)
    for k in (10, 9, 8, 7, 6, 5, 4, 3, 2, 1):
        series = series * (rest * (1 / k)) + 1.0
    return series * _power_of_two(doublings)


@inlined
def expm1(x: Lanes) -> Lanes:
    """Return `exp(x) - 1`, to full precision even near zero, of x clipped to [-300, 300]."""
    x = lesser(greater(x, -300.0), 300.0)
    doublings = round_down(x * (1 / math.log(2.0)) + 0.5)
    rest, series = x - doublings * math.log(2.0), splat(1.0)
    for k in (13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2):
        series = series * (rest * (1 / k)) + 1.0
    scale = _power_of_two(doublings)
    return scale * (series * rest) + (scale - 1.0)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit a vector pointer to `array[index]`, the first two arguments of `load` or `store`."""
    kind, index_kinds = signature.args[:2]
    index = [
        context.cast(builder, each, each_kind, types.intp)
        for each, each_kind in zip(
            cgutils.unpack_tuple(builder, values[1]), index_kinds, strict=True
        )
    ]
    array = context.make_array(kind)(context, builder, values[0])
    pointer = cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _holds_lanes(array: Any) -> bool:
    """Return whether a numba array type is C-contiguous float64, as vector access requires."""
    return bool(array.dtype == types.float64 and array.layout == "C")


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return WIDTH consecutive elements along the last axis, starting at `array[index]`.

    `index` is a tuple with an entry for every axis. Bounds are not checked.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return (_LANES(array, index), generate) if _holds_lanes(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write `lanes` to the WIDTH elements that `load(array, index)` would read."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, _LANES), generate) if _holds_lanes(array) else None


@intrinsic
def gather(_: Any, table: Any, rows: Any, shift: Any) -> Any:
    """Return `table[rows + shift]`, where `rows` has a row for each lane and `shift` is a scalar.

    A two-dimensional table has WIDTH columns, and each lane reads its own. Bounds are not checked.
    """
    width = WIDTH if table.ndim == 2 else 1

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = ir.IntType(32)
        data = context.make_array(table)(context, builder, values[0]).data
        start = builder.gep(data, [builder.mul(values[2], values[2].type(width))])
        places = builder.fptoui(values[1], ir.VectorType(whole, WIDTH))
        places = builder.mul(places, places.type([width] * WIDTH))
        result = _VECTOR(None)
        for lane in range(WIDTH):
            place = builder.zext(builder.extract_element(places, whole(lane)), ir.IntType(64))
            number = builder.load(builder.gep(builder.gep(start, [place]), [whole(lane % width)]))
            result = builder.insert_element(result, number, whole(lane))
        return result

    return (_LANES(table, _LANES, types.intp), generate) if _holds_lanes(table) else None
