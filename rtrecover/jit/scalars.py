"""Emit LLVM's code for tuples, and for conversions between Numba's types of numbers.

Numba has helpers for these, but does not document them.
"""

from typing import Any

from llvmlite import ir
from numba import types

INDEX = ir.IntType(types.intp.bitwidth)


def members(builder: Any, value: ir.Value) -> list[ir.Value]:
    """Emit the members of a tuple."""
    return [builder.extract_value(value, i) for i in range(len(value.type.elements))]


def tuple_of(context: Any, builder: Any, kind: types.Type, values: list[ir.Value]) -> ir.Value:
    """Emit a tuple, or a complex number, of the type ``kind`` from its members."""
    result = context.get_value_type(kind)(ir.Undefined)
    for i, value in enumerate(values):
        result = builder.insert_value(result, value, i)
    return result


def stored_type(dtype: types.Type) -> types.Type:
    """The type of an array's entry in memory, where a Boolean takes a byte and not a bit."""
    return types.uint8 if dtype == types.boolean else dtype


def convert(
    context: Any, builder: Any, value: ir.Value, source: types.Type, target: types.Type
) -> ir.Value:
    """Emit a number of the type ``source`` as one of the type ``target``.

    Raises:
        TypeError: If that would drop a fraction or an imaginary part.
    """
    result = context.get_value_type(target)
    if value.type == result:
        return value
    if isinstance(target, types.Complex):
        part = target.underlying_float
        if isinstance(source, types.Complex):
            given = members(builder, value)
            parts = [convert(context, builder, x, source.underlying_float, part) for x in given]
        else:
            parts = [convert(context, builder, value, source, part), result.elements[1](0)]
        return tuple_of(context, builder, target, parts)
    if isinstance(source, types.Float) and isinstance(target, types.Float):
        is_wider = target.bitwidth > source.bitwidth
        return (builder.fpext if is_wider else builder.fptrunc)(value, result)
    if isinstance(source, types.Integer | types.Boolean):
        is_signed = isinstance(source, types.Integer) and source.signed
        if isinstance(target, types.Boolean):
            return builder.icmp_unsigned("!=", value, value.type(0))
        if isinstance(target, types.Float):
            return (builder.sitofp if is_signed else builder.uitofp)(value, result)
        if isinstance(target, types.Integer) and result.width < value.type.width:
            return builder.trunc(value, result)
        if isinstance(target, types.Integer):
            return (builder.sext if is_signed else builder.zext)(value, result)
    raise TypeError(f"A kernel cannot take a number of the type {source} as {target}.")
