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

from .views import View, locate, pack, unpack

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


@intrinsic
def as_lanes(_: Any, floats: Any) -> Any:
    """View floats with the axes (..., lane) as lanes. None stays None."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        data, shape = unpack(builder, floats, args[0])
        return pack(context, builder, signature.return_type, data, shape[:-1])

    if floats == types.none:
        return floats(floats), lambda _, __, ___, args: args[0]
    if isinstance(floats, View) and floats.dtype == types.float64:
        return View(_LANES, floats.ndim - 1)(floats), generate


@intrinsic
def scratch(_: Any, sizes: Any) -> Any:
    """A small array of lanes on the stack, with an extent for each tuple. Do not return it."""

    def generate(context: Any, builder: Any, *_: Any) -> ir.Value:
        return _on_stack(context, builder, sizes)

    return View(_LANES, len(sizes))(sizes), generate


@intrinsic
def scratch_or(_: Any, room: Any, sizes: Any) -> Any:
    """An array whose extents are `Size`s: scratch if all are known, and else part of ``room``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        is_known = [isinstance(size, types.BaseTuple) for size in sizes]
        if all(is_known):
            return _on_stack(context, builder, sizes)
        shape = [
            cgutils.intp_t(len(sizes[axis])) if is_known[axis] else extent
            for axis, extent in enumerate(cgutils.unpack_tuple(builder, args[1]))
        ]
        data, _ = unpack(builder, room, args[0])
        return pack(context, builder, signature.return_type, data, shape)

    return View(_LANES, len(sizes))(room, sizes), generate


def _on_stack(context: Any, builder: Any, sizes: Any) -> ir.Value:
    shape = [len(size) for size in sizes]
    memory = cgutils.alloca_once(builder, _VECTOR, math.prod(shape))
    return pack(context, builder, View(_LANES, len(shape)), memory, [*map(cgutils.intp_t, shape)])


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
def gather(_: Any, table: Any, rows: Any, column: Any) -> Any:
    """``table[rows[lane], column]`` in every lane. Integers come as a tuple, and can be rows."""
    is_float = table.dtype == types.float64

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        def entry(view: View, value: ir.Value, *index: ir.Value) -> ir.Value:
            kinds = (view, types.UniTuple(types.intp, len(index)))
            index = cgutils.pack_array(builder, [builder.zext(i, cgutils.intp_t) for i in index])
            return builder.load(locate(context, builder, kinds, (value, index))[0])

        if isinstance(rows, View):
            numbers = [entry(rows, args[1], cgutils.intp_t(lane)) for lane in range(LANES)]
        else:
            numbers = cgutils.unpack_tuple(builder, args[1])
        entries = [entry(table, args[0], row, args[2]) for row in numbers]
        if not is_float:
            return cgutils.pack_array(builder, entries)
        result = _VECTOR(ir.Undefined)
        for lane, number in enumerate(entries):
            result = builder.insert_element(result, number, cgutils.int32_t(lane))
        return result

    result = _LANES if is_float else types.UniTuple(table.dtype, LANES)
    return result(table, rows, types.intp), generate


@intrinsic
def prefetch(_: Any, vector: Any, index: Any) -> Any:
    """Start loading ``vector[index]`` into the cache. The index may lie beyond the end."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        start, _ = unpack(builder, vector, args[0])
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
