"""A Numba number type that holds one float for each of eight patches, or of eight points.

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
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_jitable,
    register_model,
    type_callable,
)

from .scalars import INDEX, convert, members, tuple_of
from .views import CHECKS_BOUNDS, View, address_of, checked_by, load, pack, reshape, unpack

LANES = 8  # one cache line of floats, and one register of AVX-512
_CACHE_LINE = 64  # bytes
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT32 = ir.IntType(32)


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
    memory = np.empty(sum(sizes) + _CACHE_LINE)
    start = -memory.ctypes.data % _CACHE_LINE // memory.itemsize
    arrays = []
    for size, shape in zip(sizes, shapes, strict=True):
        arrays.append(memory[start : start + size].reshape(*shape, LANES))
        start += size
    return arrays


@register_jitable
def _ends_in_lanes(floats: Any) -> bool:
    if floats is None:
        return True
    return floats.shape[-1] == LANES


@checked_by(_ends_in_lanes)
@intrinsic
def as_lanes(_: Any, floats: Any) -> Any:
    """View floats with the axes (..., lane) as an array of lanes. None stays None."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        data, shape = unpack(builder, floats, args[0])
        return pack(context, builder, signature.return_type, data, shape[:-1])

    if floats == types.none:
        return floats(floats), lambda _, __, ___, args: args[0]
    if isinstance(floats, View) and floats.dtype == types.float64:
        return View(_LANES, floats.ndim - 1)(floats), generate


@intrinsic
def scratch(_: Any, sizes: Any) -> Any:
    """A small array of lanes on the stack, whose extents are the lengths of the tuples in sizes.

    The function that makes it must not return it.
    """

    def generate(context: Any, builder: Any, *_: Any) -> ir.Value:
        return _on_stack(context, builder, sizes)

    return View(_LANES, len(sizes))(sizes), generate


@intrinsic
def _extents(_: Any, sizes: Any) -> Any:
    """The numbers that a tuple of `Size`s stands for."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        return tuple_of(context, builder, signature.return_type, _shape(builder, sizes, args[0]))

    return types.UniTuple(types.intp, len(sizes))(sizes), generate


@intrinsic
def _scratch_or(_: Any, room: Any, sizes: Any) -> Any:
    """An array whose extents are `Size`s: `scratch` if all are known, and else part of room."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        if all(isinstance(size, types.BaseTuple) for size in sizes):
            return _on_stack(context, builder, sizes)
        data, _ = unpack(builder, room, args[0])
        return pack(context, builder, signature.return_type, data, _shape(builder, sizes, args[1]))

    return View(_LANES, len(sizes))(room, sizes), generate


@register_jitable
def _part_of(room: Any, sizes: tuple) -> Any:
    return reshape(room, _extents(sizes))


# A function that checks bounds could not return its own stack, so it always takes the room.
scratch_or = _part_of if CHECKS_BOUNDS else _scratch_or


def _shape(builder: Any, sizes: types.BaseTuple, value: ir.Value) -> list[ir.Value]:
    """Emit the number for each `Size` in a tuple."""
    return [
        INDEX(len(size)) if isinstance(size, types.BaseTuple) else extent
        for size, extent in zip(sizes, members(builder, value), strict=True)
    ]


def _on_stack(context: Any, builder: Any, sizes: Any) -> ir.Value:
    shape = [len(size) for size in sizes]
    # Only memory that a function takes at its start can be replaced by registers.
    with builder.goto_entry_block():
        memory = builder.alloca(_VECTOR, math.prod(shape))
    return pack(context, builder, View(_LANES, len(shape)), memory, [*map(INDEX, shape)])


def _broadcast(context: Any, builder: Any, value: ir.Value, kind: types.Type) -> ir.Value:
    if kind == _LANES:
        return value
    number = convert(context, builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, LANES)(None))


def _call(builder: Any, name: str, result: ir.Type, args: list[ir.Value]) -> ir.Value:
    """Emit a call of one of LLVM's own functions."""
    kind = ir.FunctionType(result, [each.type for each in args])
    return builder.call(builder.module.declare_intrinsic(name, fnty=kind), args)


@intrinsic
def everywhere(_: Any, number: Any) -> Any:
    """The same number in every lane."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> ir.Value:
        return _broadcast(context, builder, args[0], number)

    return _LANES(number), generate


def _in_every_lane(name: str) -> Callable:
    """LLVM's function of this name, of one number in every lane."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> ir.Value:
        return _call(builder, f"llvm.{name}.v{LANES}f64", _VECTOR, args)

    @intrinsic
    def function(_: Any, value: Any) -> Any:
        return _LANES(_LANES), generate

    return function


sqrt, log, exp, absolute = map(_in_every_lane, ("sqrt", "log", "exp", "fabs"))


@intrinsic
def where_positive(_: Any, test: Any, chosen: Any, other: Any) -> Any:
    """In every lane, ``chosen`` if the test is positive, or else the other. Both may be numbers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        test, *values = map(partial(_broadcast, context, builder), args, signature.args)
        return builder.select(builder.fcmp_ordered(">", test, _VECTOR(None)), *values)

    return _LANES(_LANES, chosen, other), generate


@intrinsic
def any_positive(_: Any, test: Any) -> Any:
    """Whether some lane holds a positive number."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> ir.Value:
        bits = builder.bitcast(builder.fcmp_ordered(">", args[0], _VECTOR(None)), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_LANES), generate


@register_jitable
def _has_entries(table: Any, rows: Any, column: int) -> bool:
    is_inside = 0 <= column < table.shape[1]
    for lane in range(LANES):
        is_inside &= 0 <= rows[lane] < len(table)
    return is_inside


@checked_by(_has_entries)
@intrinsic
def gather(_: Any, table: Any, rows: Any, column: Any) -> Any:
    """``table[rows[lane], column]`` in every lane. Integers come as a tuple, and can be rows."""
    is_float = table.dtype == types.float64

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        def entry(view: View, value: ir.Value, *index: ir.Value) -> ir.Value:
            address = address_of(builder, *unpack(builder, view, value), list(index))
            return load(context, builder, view.dtype, address)

        if isinstance(rows, View):
            numbers = [entry(rows, args[1], INDEX(lane)) for lane in range(LANES)]
        else:
            numbers = members(builder, args[1])
        entries = [entry(table, args[0], row, args[2]) for row in numbers]
        if not is_float:
            return tuple_of(context, builder, signature.return_type, entries)
        result = _VECTOR(ir.Undefined)
        for lane, number in enumerate(entries):
            result = builder.insert_element(result, number, _INT32(lane))
        return result

    result = _LANES if is_float else types.UniTuple(types.intp, LANES)
    return result(table, rows, types.intp), generate


@intrinsic
def prefetch(_: Any, vector: Any, index: Any) -> Any:
    """Start loading ``vector[index]`` into the cache. The index may lie beyond the end."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        start, _ = unpack(builder, vector, args[0])
        address = builder.gep(start, [args[1]])
        address = builder.bitcast(address, context.get_value_type(types.voidptr))
        hints = map(_INT32, (0, 3, 1))  # for reading, into all levels of the cache, as data
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, *hints])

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
