"""A short vector of float64, one lane for each resample, as a Numba type.

Numba vectorises loops over arrays, which keeps running totals in memory. Totals of this type
stay in registers. LLVM lowers it to whatever the processor has; lanes never mix, so results
do not depend on their number.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

# Numba's own annotations do not know that callers leave out the first argument.
intrinsic: Any = extending.intrinsic


def _has_avx512() -> bool:
    # Numba keys its cache on these same features, so cached code always matches LANES.
    features = config.CPU_FEATURES  # type: ignore[attr-defined]
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            return False
    return "+avx512f" in features


LANES = 16 if _has_avx512() else 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def lane_words(packed: np.ndarray) -> np.ndarray:
    """Bits packed as [row, byte], regrouped as [run of LANES resamples, row]."""
    return np.array(packed.view(f"<u{LANES // 8}").T, order="C")


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _repeat(builder: Any, scalar: Any) -> Any:
    index = ir.IntType(32)
    first = builder.insert_element(ir.Constant(_VECTOR, None), scalar, index(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(index, LANES), None))


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    struct = context.make_array(array_type)(context, builder, array)
    indices = cgutils.unpack_tuple(builder, index)
    item = cgutils.get_item_pointer(context, builder, array_type, struct, indices)
    return builder.bitcast(item, _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The LANES numbers of a C-ordered array that start at the tuple `index`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8)

    return _lanes(array, index), build


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)

    return types.void(array, index, vector), build


@intrinsic
def from_bits(_: Any, word: Any, unset: Any) -> Any:
    """1 in the lanes whose bit of `word` is set, and `unset` in the others."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        mask = builder.bitcast(values[0], ir.VectorType(ir.IntType(1), LANES))
        return builder.select(mask, ir.Constant(_VECTOR, 1.0), _repeat(builder, values[1]))

    return _lanes(word, types.float64), build


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            other = values[1] if right == _lanes else _repeat(builder, values[1])
            return getattr(builder, instruction)(values[0], other, flags=["contract"])

        return _lanes(left, right), build

    @overload(operation, strict=False)
    def dispatch(left: Any, right: Any) -> Any:
        if left == _lanes and right in (_lanes, types.float64):
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.mul, "fmul")
