"""A few float64 or uint64 as one Numba type, which stays in registers.

LLVM lowers a vector to as many registers as it takes: four numbers are one of AVX2's, or two of
NEON's. So the loops are the same on every processor.
"""

import operator
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from xmed._core.compiled import intrinsic

_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, element: Any, lanes: int) -> None:
        self.element, self.lanes = element, lanes
        super().__init__(name=f"Vector({element} x {lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        element = manager.lookup(kind.element).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.lanes))


def _of(builder: Any, scalars: Any) -> Any:
    result = ir.Constant(ir.VectorType(scalars[0].type, len(scalars)), None)
    for lane, scalar in enumerate(scalars):
        result = builder.insert_element(result, scalar, _INDEX(lane))
    return result


def _like_first(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments, with each number among them repeated to match the first."""
    first = signature.args[0]
    return [
        value
        if kind == first
        else _of(builder, [context.cast(builder, value, kind, first.element)] * first.lanes)
        for kind, value in zip(signature.args, values, strict=True)
    ]


def _address(context: Any, builder: Any, array_type: Any, array: Any, at: Any, kind: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    item = builder.gep(data, [at], inbounds=True)
    return builder.bitcast(item, context.get_value_type(kind).as_pointer())


def _loader(lanes: int) -> Any:
    def load(_: Any, array: Any, at: Any) -> Any:
        """The numbers of a C-ordered array from `array.flat[at]` on."""
        kind = _Vector(array.dtype, lanes)

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            address = _address(context, builder, array, values[0], values[1], kind)
            return builder.load(address, align=8)

        return kind(array, types.intp), build

    return intrinsic(load)


load_four, load_eight, load_sixteen = _loader(4), _loader(8), _loader(16)


@intrinsic
def load_like(_: Any, like: Any, array: Any, at: Any) -> Any:
    """As many numbers as `like` has, from `array.flat[at]` on. Only C order will compile."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[1], values[2], like), align=8)

    return (like(like, array, types.intp), build) if array.layout == "C" else None


@intrinsic
def item(_: Any, array: Any, at: Any) -> Any:
    """`array.flat[at]`, with no allowance for a negative `at`. Only C order will compile."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0], values[1], array.dtype))

    return (array.dtype(array, types.intp), build) if array.layout == "C" else None


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Start to bring `array.flat[at]` into the cache, without waiting for it."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, array, values[0], values[1], types.uint8)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(hint, [address, _INDEX(0), _INDEX(3), _INDEX(1)])  # to read, to keep, data

    return types.void(array, types.intp), build


def lane_picker(lanes: Sequence[int]) -> Any:
    """A function that makes a vector of these lanes of another."""

    def pick(_: Any, value: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            order = ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes))
            return builder.shuffle_vector(values[0], values[0], order)

        return _Vector(value.element, len(lanes))(value), build

    return intrinsic(pick)


@intrinsic
def first_lane(_: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(values[0], _INDEX(0))

    return value.element(value), build


@intrinsic
def store(_: Any, array: Any, at: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, array, values[0], values[1], value)
        builder.store(values[2], address, align=8)

    return types.void(array, types.intp, value), build


@intrinsic
def four(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """A vector of these float64."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _of(builder, values)

    return _Vector(types.float64, 4)(*[types.float64] * 4), build


@intrinsic
def swap_neighbours(_: Any, value: Any) -> Any:
    """(a, b, c, d) to (b, a, d, c)."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        order = [lane ^ 1 for lane in range(value.lanes)]
        lanes = ir.Constant(ir.VectorType(_INDEX, value.lanes), order)
        return builder.shuffle_vector(values[0], values[0], lanes)

    return value(value), build


@intrinsic
def is_below(_: Any, words: Any, limit: Any) -> Any:
    """1 in the lanes where `words < limit`, and 0 in the others."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        below = builder.icmp_unsigned("<", *_like_first(context, builder, signature, values))
        return builder.zext(below, values[0].type)

    return words(words, limit), build


@intrinsic
def byte_of_at_most(_: Any, words: Any, limit: Any) -> Any:
    """A bit for each of eight lanes, lowest first, which is set where `words <= limit`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        within = builder.icmp_unsigned("<=", *_like_first(context, builder, signature, values))
        return builder.bitcast(within, ir.IntType(8))

    return types.uint8(words, limit), build


def _define(operation: Any, on_words: str, on_floats: str | None = None) -> None:
    """Lane by lane, with a like vector or a number on the right."""

    @type_callable(operation)
    def infer(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, _Vector) else None

    @lower_builtin(operation, _Vector, _Vector)
    @lower_builtin(operation, _Vector, types.Number)
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _like_first(context, builder, signature, values)
        if on_floats and signature.args[0].element == types.float64:
            return getattr(builder, on_floats)(*operands, flags=["contract"])
        return getattr(builder, on_words)(*operands)


_define(operator.add, "add", "fadd")
_define(operator.iadd, "add", "fadd")
_define(operator.sub, "sub", "fsub")
_define(operator.mul, "mul", "fmul")
_define(operator.and_, "and_")
_define(operator.xor, "xor")
_define(operator.lshift, "shl")
_define(operator.rshift, "lshr")
