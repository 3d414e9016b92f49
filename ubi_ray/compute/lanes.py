"""A number type for kernels that holds one value for each of WIDTH drivers.

Code on lanes reads like code on numbers, and every operation is a vector instruction. The
compiler's own vectoriser gives up on loops that touch as many arrays as our kernels do. LLVM
splits a lane into whatever registers the processor has, so this runs on any of them.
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

WIDTH = 8

Lanes = Any  # for annotations: the type exists only inside compiled code

intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"Lanes{WIDTH}")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _on_vectors(emit: Callable[..., Any]) -> Callable[..., Any]:
    """A code generator that first copies any plain number into every lane."""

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
    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        return _LANES(left, right), _on_vectors(emit)

    return operation


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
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

# Where the first argument is not a number, both give the second.
lesser = _binary(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
greater = _binary(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _LANES(number), _on_vectors(lambda builder, vector: vector)


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then if left < right else otherwise`."""
    choose = _on_vectors(lambda b, x, y, yes, no: b.select(b.fcmp_ordered("<", x, y), yes, no))
    return _LANES(left, right, then, otherwise), choose


def _call(builder: Any, name: str, result: Any, vector: Any) -> Any:
    kind = ir.FunctionType(result, [_VECTOR])
    function = cgutils.get_or_insert_function(builder.module, kind, f"{name}.v{WIDTH}f64")
    return builder.call(function, [vector])


@intrinsic
def round_down(_: Any, lanes: Any) -> Any:
    """Each lane's floor."""
    return _LANES(lanes), _on_vectors(lambda b, x: _call(b, "llvm.floor", _VECTOR, x))


@intrinsic
def root(_: Any, lanes: Any) -> Any:
    """Each lane's square root."""
    return _LANES(lanes), _on_vectors(lambda b, x: _call(b, "llvm.sqrt", _VECTOR, x))


@intrinsic
def largest(_: Any, lanes: Any) -> Any:
    """The largest of the lanes, as a number."""
    reduce = _on_vectors(lambda b, x: _call(b, "llvm.vector.reduce.fmax", ir.DoubleType(), x))
    return types.float64(lanes), reduce


@intrinsic
def any_less(_: Any, left: Any, right: Any) -> Any:
    """Whether `left < right` in any lane."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", x, y), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(left, right), _on_vectors(emit)


# Added to this, a small whole number fills the last bits. Most processors have no vector
# instruction that converts between floats and 64-bit integers.
_SHIFTER, _BIAS = 2.0**52, 1023


@intrinsic
def _exponent(_: Any, lanes: Any) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        bits = builder.lshr(builder.bitcast(x, _BITS), _BITS([52] * WIDTH))
        bits = builder.or_(bits, builder.bitcast(_VECTOR([_SHIFTER] * WIDTH), _BITS))
        return builder.fsub(builder.bitcast(bits, _VECTOR), _VECTOR([_SHIFTER + _BIAS] * WIDTH))

    return _LANES(lanes), _on_vectors(emit)


@intrinsic
def _power_of_two(_: Any, lanes: Any) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        bits = builder.bitcast(builder.fadd(x, _VECTOR([_SHIFTER + _BIAS] * WIDTH)), _BITS)
        return builder.bitcast(builder.shl(bits, _BITS([52] * WIDTH)), _VECTOR)

    return _LANES(lanes), _on_vectors(emit)


@inlined
def log(x: Lanes) -> Lanes:
    """The logarithm of positive numbers, to about 1e-12. LLVM's would take one lane at a time."""
    doublings = _exponent(x * math.sqrt(2.0))
    rest = x * _power_of_two(0.0 - doublings)
    s = (rest - 1.0) / (rest + 1.0)
    square, series = s * s, splat(2 / 13)
    for term in (2 / 11, 2 / 9, 2 / 7, 2 / 5, 2 / 3, 2.0):
        series = series * square + term
    return doublings * math.log(2.0) + s * series


@inlined
def exp(x: Lanes) -> Lanes:
    """The exponential, to about 1e-12, of numbers that are first held within 300 of zero."""
    x = lesser(greater(x, -300.0), 300.0)
    doublings = round_down(x * (1 / math.log(2.0)) + 0.5)
    rest, series = x - doublings * math.log(2.0), splat(1.0)
    for k in (10, 9, 8, 7, 6, 5, 4, 3, 2, 1):
        series = series * (rest * (1 / k)) + 1.0
    return series * _power_of_two(doublings)


@inlined
def expm1(x: Lanes) -> Lanes:
    """`exp(x) - 1` to full precision, even near zero, of numbers held within 300 of zero."""
    x = lesser(greater(x, -300.0), 300.0)
    doublings = round_down(x * (1 / math.log(2.0)) + 0.5)
    rest, series = x - doublings * math.log(2.0), splat(1.0)
    for k in (13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2):
        series = series * (rest * (1 / k)) + 1.0
    scale = _power_of_two(doublings)
    return scale * (series * rest) + (scale - 1.0)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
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
    return bool(array.dtype == types.float64 and array.layout == "C")


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """WIDTH neighbours along the last axis, from `array[index]` on. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return (_LANES(array, index), generate) if _holds_lanes(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, _LANES), generate) if _holds_lanes(array) else None


@intrinsic
def gather(_: Any, table: Any, rows: Any, shift: Any) -> Any:
    """In each lane, `table[rows + shift]`. Rows are not checked.

    A table with a second axis is WIDTH wide, and each lane reads its own column.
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
