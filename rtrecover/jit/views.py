"""The kernels' array type: an address and a shape, in C order.

Numba's own arrays carry an owner and strides, and check each index for being negative. Most of the
code that a kernel compiles would be that. A view has `len`, `shape`, and integer indices of which
the last may be a slice. Negative indices do not count from the end. All integers are read as
signed ones of 64 bits, since Numba would make floats of a mixture.
"""

import functools
import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)


class View(types.Type):
    """Numba's description of a view."""

    def __init__(self, dtype: types.Type, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"View({dtype}, {ndim})")

    @property
    def literal_type(self) -> "View":
        """With this, Numba decides ``view is None`` when it compiles, and drops a branch."""
        return self


@register_model(View)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, view: View) -> None:
        shape = types.UniTuple(types.intp, view.ndim)
        super().__init__(manager, view, [("data", types.CPointer(view.dtype)), ("shape", shape)])


make_attribute_wrapper(View, "shape", "shape")


def pack(context: Any, builder: Any, view: View, data: ir.Value, shape: list) -> ir.Value:
    """Emit a view of the memory at ``data``."""
    struct = context.get_value_type(view)
    value = builder.insert_value(struct(ir.Undefined), builder.bitcast(data, struct.elements[0]), 0)
    for axis, extent in enumerate(shape):
        value = builder.insert_value(value, extent, (1, axis))
    return value


def unpack(builder: Any, view: View, value: ir.Value) -> tuple[ir.Value, list]:
    """Emit a view's address and shape."""
    shape = [builder.extract_value(value, (1, axis)) for axis in range(view.ndim)]
    return builder.extract_value(value, 0), shape


def _with_views(kind: types.Type) -> types.Type:
    if isinstance(kind, types.Array) and kind.layout == "C":
        return View(kind.dtype, kind.ndim)
    if isinstance(kind, types.BaseTuple):
        members = [_with_views(member) for member in kind]
        return types.BaseTuple.from_types(members, getattr(kind, "instance_class", None))
    return kind


@intrinsic
def with_views(_: Any, argument: Any) -> Any:
    """An argument of a kernel, with views in place of its contiguous arrays, in tuples too."""

    def convert(context: Any, builder: Any, kind: types.Type, value: ir.Value) -> ir.Value:
        result = _with_views(kind)
        if result == kind:
            return value
        if isinstance(result, View):
            fields = context.data_model_manager[kind]
            data, shape = (fields.get(builder, value, name) for name in ("data", "shape"))
            return pack(context, builder, result, data, cgutils.unpack_tuple(builder, shape))
        members = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
        return context.make_tuple(builder, result, [convert(context, builder, *m) for m in members])

    def generate(context: Any, builder: Any, _: Any, args: Any) -> ir.Value:
        return convert(context, builder, argument, args[0])

    return _with_views(argument)(argument), generate


@intrinsic
def reshape(_: Any, view: Any, shape: Any) -> Any:
    """A view's first entries in another shape. Extents that are constant let loops be unrolled."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        data, given = unpack(builder, view, args[0])
        extents = cgutils.unpack_tuple(builder, args[1])
        if context.enable_boundscheck:
            room = builder.add(_size(builder, given), cgutils.intp_t(1))
            cgutils.do_boundscheck(context, builder, _size(builder, extents), room)
        return pack(context, builder, signature.return_type, data, extents)

    return View(view.dtype, len(shape))(view, types.UniTuple(types.intp, len(shape))), generate


@intrinsic
def flat(_: Any, view: Any) -> Any:
    """All entries of a view, as a vector."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        data, shape = unpack(builder, view, args[0])
        return pack(context, builder, signature.return_type, data, [_size(builder, shape)])

    return View(view.dtype, 1)(view), generate


def _size(builder: Any, shape: list) -> ir.Value:
    return functools.reduce(builder.mul, shape)


def _indexed(view: Any, index: types.Type) -> types.Type | None:
    """The type of ``view[index]``."""
    if not isinstance(view, View):
        return None
    indices = list(index) if isinstance(index, types.BaseTuple) else [index]
    integers = indices[:-1] if indices[-1] == types.slice2_type else indices
    if not all(isinstance(each, types.Integer) for each in integers):
        return None
    if len(integers) < view.ndim:
        return View(view.dtype, view.ndim - len(integers))
    return types.intp if isinstance(view.dtype, types.Integer) else view.dtype


def locate(context: Any, builder: Any, kinds: tuple, args: tuple) -> tuple[ir.Value, list]:
    """Emit the address and the shape of ``args[0][args[1]]``."""
    data, shape = unpack(builder, kinds[0], args[0])
    indices = [(kinds[1], args[1])]
    if isinstance(kinds[1], types.BaseTuple):
        indices = list(zip(kinds[1], cgutils.unpack_tuple(builder, args[1]), strict=True))
    offset, rest = cgutils.intp_t(0), shape[len(indices) :]
    for axis, extent in enumerate(shape):
        offset = builder.mul(offset, extent, flags=["nsw"]) if axis else offset
        if axis < len(indices):
            kind, index = indices[axis]
            if kind == types.slice2_type:
                index, stop = (builder.extract_value(index, field) for field in (0, 1))
                stop = builder.select(builder.icmp_signed("<", stop, extent), stop, extent)
                rest.insert(0, builder.sub(stop, index))
            else:
                index = context.cast(builder, index, kind, types.intp)
                if context.enable_boundscheck:
                    cgutils.do_boundscheck(context, builder, index, extent, axis)
            offset = builder.add(offset, index, flags=["nsw"]) if axis else index
    return builder.gep(data, [offset], inbounds=True), rest


type_callable(operator.getitem)(lambda _: _indexed)
type_callable(len)(lambda _: lambda view: types.intp if isinstance(view, View) else None)


@type_callable(operator.setitem)
def _type_setitem(_: Any) -> Any:
    return lambda view, index, value: types.none if _indexed(view, index) else None


@lower_builtin(len, View)
def _length(_: Any, builder: Any, __: Any, args: Any) -> ir.Value:
    return builder.extract_value(args[0], (1, 0))


@lower_builtin(operator.getitem, View, types.Any)
def _get(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
    address, shape = locate(context, builder, signature.args, args)
    if shape:
        return pack(context, builder, signature.return_type, address, shape)
    dtype = signature.args[0].dtype
    entry = context.unpack_value(builder, dtype, address, align=1)
    return context.cast(builder, entry, dtype, signature.return_type)


@lower_builtin(operator.setitem, View, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
    view, _, kind = signature.args
    address, _ = locate(context, builder, signature.args, args)
    number = context.cast(builder, args[2], kind, view.dtype)
    context.pack_value(builder, view.dtype, number, address, align=1)
    return context.get_dummy_value()
