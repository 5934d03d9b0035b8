"""A Numba number type that holds one float for each of eight patches.

Arithmetic on it is LLVM vector arithmetic. A kernel is therefore written as the formula for one
patch, and runs in vector instructions without relying on a loop vectoriser.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
_BYTES = 8 * LANES
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def empty(*shapes: tuple[int, ...]) -> list[np.ndarray]:
    """Allocate an array of floats with the axes (*shape, lane) for each shape, on cache lines."""
    sizes = [LANES * math.prod(shape) for shape in shapes]
    memory = np.empty(sum(sizes) + LANES)
    start, arrays = -memory.ctypes.data % _BYTES // 8, []
    for size, shape in zip(sizes, shapes, strict=True):
        arrays.append(memory[start : start + size].reshape(*shape, LANES))
        start += size
    return arrays


def _array_type(ndim: int) -> types.Array:
    return types.Array(_LANES, ndim, "C", aligned=False)


def _array_at(context: Any, builder: Any, pointer: ir.Value, shape: list[ir.Value]) -> ir.Value:
    """A C-ordered array of lanes over memory that it does not own."""
    strides = [cgutils.intp_t(_BYTES)]
    for extent in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], extent))
    array = context.make_array(_array_type(len(shape)))(context, builder)
    data = builder.bitcast(pointer, array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
    )
    return array._getvalue()


@intrinsic
def as_lanes(_: Any, floats: Any) -> Any:
    """View contiguous floats with the axes (..., lane) as an array of lanes."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> ir.Value:
        array = context.make_array(floats)(context, builder, args[0])
        shape = cgutils.unpack_tuple(builder, array.shape)
        return _array_at(context, builder, array.data, shape[:-1])

    if floats.dtype == types.float64 and floats.layout == "C":
        return _array_type(floats.ndim - 1)(floats), generate


@intrinsic
def scratch(_: Any, shape: Any) -> Any:
    """A small array of lanes on the stack. Ask for it outside loops, and do not return it."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> ir.Value:
        extents = cgutils.unpack_tuple(builder, args[0])
        size = cgutils.intp_t(1)
        for extent in extents:
            size = builder.mul(size, extent)
        return _array_at(context, builder, builder.alloca(_VECTOR, size), extents)

    return _array_type(len(shape))(types.UniTuple(types.intp, len(shape))), generate


@intrinsic
def scratch_or(_: Any, room: Any, rows: Any, columns: Any) -> Any:
    """The matrix ``room``, whose shape is two `Size`s; scratch if those are known, and so tiny."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> ir.Value:
        if not isinstance(rows, types.BaseTuple):
            return args[0]
        memory = cgutils.alloca_once(builder, _VECTOR, len(rows) * len(columns))
        shape = [cgutils.intp_t(len(size)) for size in (rows, columns)]
        return _array_at(context, builder, memory, shape)

    return room(room, rows, columns), generate


def _broadcast(context: Any, builder: Any, value: ir.Value, kind: types.Type) -> ir.Value:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, LANES)(None))


@intrinsic
def everywhere(_: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _LANES(number), lambda context, builder, _, args: _broadcast(
        context, builder, args[0], number
    )


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """The square root in every lane."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> ir.Value:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64")
        return builder.call(root, args)

    return _LANES(_LANES), generate


@intrinsic
def gather(_: Any, values: Any, rows: Any, column: Any) -> Any:
    """``values[rows[lane], column]`` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        def element(kind: types.Array, value: ir.Value, *index: ir.Value) -> ir.Value:
            array = context.make_array(kind)(context, builder, value)
            return builder.load(cgutils.get_item_pointer(context, builder, kind, array, index))

        result = _VECTOR(ir.Undefined)
        for lane in range(LANES):
            row = builder.zext(element(rows, args[1], cgutils.intp_t(lane)), cgutils.intp_t)
            number = element(values, args[0], row, args[2])
            result = builder.insert_element(result, number, cgutils.int32_t(lane))
        return result

    return _LANES(values, rows, types.intp), generate


@intrinsic
def prefetch(_: Any, vector: Any, index: Any) -> Any:
    """Start loading ``vector[index]`` into the cache. The index may lie beyond the end."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        start = context.make_array(vector)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(start, [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *3 * [cgutils.int32_t]])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, *map(cgutils.int32_t, (0, 3, 1))])  # read, keep, data

    return types.none(vector, types.intp), generate


def _define(instruction: str, *operators: Callable) -> None:
    """Let the Python operators between lanes, or lanes and a number, emit this instruction."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        a, b = map(partial(_broadcast, context, builder), args, signature.args)
        return getattr(builder, instruction)(a, b, flags=["contract"])  # allows a·b + c fused

    def result(left: Any, right: Any) -> types.Type | None:
        return _LANES if _LANES in (left, right) else None

    for python_operator in operators:
        type_callable(python_operator)(lambda _: result)
        for operands in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
            lower_builtin(python_operator, *operands)(generate)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
