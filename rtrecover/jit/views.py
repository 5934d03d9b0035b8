"""The kernels' array type, the *view*: an address and a shape, in C order.

Numba's own arrays carry strides and a counted owner, and test each index for being negative. In
loops as short as these, that would be most of the work. A view has `len`, `shape`, and integer
indices of which the last may be a slice. Negative indices do not count from the end. All integers
are read as signed ones of 64 bits, since Numba would make floats of a mixture.

With ``NUMBA_BOUNDSCHECK=1``, every access through a view is checked.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core.cgutils import create_struct_proxy
from numba.extending import (
    intrinsic,
    lower_builtin,
    make_attribute_wrapper,
    models,
    overload,
    register_jitable,
    register_model,
    type_callable,
)

from .scalars import INDEX, convert, members, stored_type, tuple_of

CHECKS_BOUNDS = bool(numba.config.BOUNDSCHECK)


class View(types.Type):
    """Numba's type of a view with ``ndim`` axes and entries of the type ``dtype``."""

    def __init__(self, dtype: types.Type, ndim: int) -> None:
        self.dtype = dtype
        self.ndim = ndim
        super().__init__(f"View({dtype}, {ndim})")


@register_model(View)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, view: View) -> None:
        shape = types.UniTuple(types.intp, view.ndim)
        super().__init__(manager, view, [("data", types.CPointer(view.dtype)), ("shape", shape)])


make_attribute_wrapper(View, "shape", "shape")


def pack(context: Any, builder: Any, view: View, data: ir.Value, shape: list) -> ir.Value:
    """Emit a view of the memory at ``data``, with a value in ``shape`` for each extent."""
    struct = context.get_value_type(view)
    value = builder.insert_value(struct(ir.Undefined), builder.bitcast(data, struct.elements[0]), 0)
    for axis, extent in enumerate(shape):
        value = builder.insert_value(value, extent, (1, axis))
    return value


def unpack(builder: Any, view: View, value: ir.Value) -> tuple[ir.Value, list]:
    """Emit a view's address and its extents."""
    shape = [builder.extract_value(value, (1, axis)) for axis in range(view.ndim)]
    return builder.extract_value(value, 0), shape


def checked_by(is_inside: Callable) -> Callable[[Callable], Callable]:
    """Decorate an intrinsic so that, if bounds are checked, it raises unless they are kept.

    Args:
        is_inside: A function of the intrinsic's arguments that Numba can compile.
    """

    def decorate(unchecked: Callable) -> Callable:
        if not CHECKS_BOUNDS:
            return unchecked

        def checked(*arguments: Any) -> Any:
            if not is_inside(*arguments):
                raise IndexError("A kernel has reached beyond an array.")
            return unchecked(*arguments)

        return register_jitable(checked)

    return decorate


# From Numba's arrays to views


def _with_views(kind: types.Type) -> types.Type:
    if isinstance(kind, types.Array):
        if kind.layout != "C":
            raise TypeError(f"A view needs a contiguous array, not {kind}.")
        return View(kind.dtype, kind.ndim)
    if isinstance(kind, types.BaseTuple):
        fields = [_with_views(field) for field in kind]
        return types.BaseTuple.from_types(fields, getattr(kind, "instance_class", None))
    return kind


@intrinsic
def with_views(_: Any, argument: Any) -> Any:
    """An argument of a kernel, with views in place of its arrays, within tuples too."""

    def replace(context: Any, builder: Any, kind: types.Type, value: ir.Value) -> ir.Value:
        result = _with_views(kind)
        if result == kind:
            return value
        if isinstance(result, View):
            array = create_struct_proxy(kind)(context, builder, value=value)
            return pack(context, builder, result, array.data, members(builder, array.shape))
        fields = zip(kind, members(builder, value), strict=True)
        replaced = [replace(context, builder, *field) for field in fields]
        return tuple_of(context, builder, result, replaced)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> ir.Value:
        return replace(context, builder, argument, args[0])

    return _with_views(argument)(argument), generate


# Other shapes of the same memory


@register_jitable
def _has_room(view: Any, shape: tuple) -> bool:
    size = 1
    for extent in shape:
        size *= extent
    return min(shape) >= 0 and size <= len(flat(view))


@checked_by(_has_room)
@intrinsic
def reshape(_: Any, view: Any, shape: Any) -> Any:
    """A view's first entries in another shape. Extents that are constant let loops be unrolled."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        data, _ = unpack(builder, view, args[0])
        return pack(context, builder, signature.return_type, data, members(builder, args[1]))

    return View(view.dtype, len(shape))(view, types.UniTuple(types.intp, len(shape))), generate


@intrinsic
def flat(_: Any, view: Any) -> Any:
    """All entries of a view, as a vector."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        data, shape = unpack(builder, view, args[0])
        size = functools.reduce(builder.mul, shape)
        return pack(context, builder, signature.return_type, data, [size])

    return View(view.dtype, 1)(view), generate


# Indexing


def _item_type(view: Any, index: types.Type) -> types.Type | None:
    """The type of ``view[index]``, or None if that is no valid use of a view."""
    if not isinstance(view, View):
        return None
    indices = list(index) if isinstance(index, types.BaseTuple) else [index]
    integers = indices[:-1] if indices[-1] == types.slice2_type else indices
    if len(indices) > view.ndim or not all(isinstance(each, types.Integer) for each in integers):
        return None
    if len(integers) < view.ndim:
        return View(view.dtype, view.ndim - len(integers))
    return types.intp if isinstance(view.dtype, types.Integer) else view.dtype


def _assignment_type(view: Any, index: types.Type, value: types.Type) -> types.Type | None:
    """The type of ``view[index] = value``, which is valid for a single entry only."""
    item = _item_type(view, index)
    return None if item is None or isinstance(item, View) else types.none


def _starts(
    context: Any, builder: Any, kind: types.Type, index: ir.Value
) -> tuple[list, ir.Value | None]:
    """Emit the first position that an index takes on each of its axes, and a slice's stop."""
    indices = [(kind, index)]
    if isinstance(kind, types.BaseTuple):
        indices = list(zip(kind, members(builder, index), strict=True))
    starts: list[ir.Value] = []
    for kind, index in indices:
        if kind == types.slice2_type:
            bounds = create_struct_proxy(kind)(context, builder, value=index)
            return [*starts, bounds.start], bounds.stop
        starts.append(convert(context, builder, index, kind, types.intp))
    return starts, None


def address_of(builder: Any, data: ir.Value, shape: list, starts: list) -> ir.Value:
    """Emit the address of the first entry whose leading indices are ``starts``."""
    offset = starts[0]
    for axis in range(1, len(shape)):
        offset = builder.mul(offset, shape[axis], flags=["nsw"])
        if axis < len(starts):
            offset = builder.add(offset, starts[axis], flags=["nsw"])
    return builder.gep(data, [offset], inbounds=True)


def load(context: Any, builder: Any, dtype: types.Type, address: ir.Value) -> ir.Value:
    """Emit the entry at an address, as the type that indexing gives."""
    if isinstance(dtype, types.Record):  # Numba passes a record as its address.
        return builder.bitcast(address, context.get_value_type(dtype))
    entry = builder.load(address, align=1)
    result = types.intp if isinstance(dtype, types.Integer) else dtype
    return convert(context, builder, entry, stored_type(dtype), result)


def _get(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
    view, index = signature.args
    data, shape = unpack(builder, view, args[0])
    starts, stop = _starts(context, builder, index, args[1])
    address = address_of(builder, data, shape, starts)
    rest = shape[len(starts) :]
    if stop is not None:
        extent = shape[len(starts) - 1]
        stop = builder.select(builder.icmp_signed("<", stop, extent), stop, extent)
        rest.insert(0, builder.sub(stop, starts[-1]))
    if rest:
        return pack(context, builder, signature.return_type, address, rest)
    return load(context, builder, view.dtype, address)


def _set(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
    view, index, kind = signature.args
    data, shape = unpack(builder, view, args[0])
    starts, _ = _starts(context, builder, index, args[1])
    number = convert(context, builder, args[2], kind, view.dtype)
    stored = convert(context, builder, number, view.dtype, stored_type(view.dtype))
    builder.store(stored, address_of(builder, data, shape, starts), align=1)
    return context.get_value_type(types.none)(None)


type_callable(len)(lambda _: lambda view: types.intp if isinstance(view, View) else None)


@lower_builtin(len, View)
def _length(_: Any, builder: Any, __: Any, args: Any) -> ir.Value:
    return builder.extract_value(args[0], (1, 0))


# Indexing with checked bounds


@intrinsic
def _is_inside(_: Any, view: Any, index: Any) -> Any:
    """Whether ``view[index]`` lies within the view. An empty slice may start at the very end."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> ir.Value:
        _, shape = unpack(builder, view, args[0])
        starts, stop = _starts(context, builder, index, args[1])
        ends = shape[: len(starts)]
        tests = [builder.icmp_signed(">=", start, INDEX(0)) for start in starts]
        if stop is not None:
            ends[-1] = builder.add(ends[-1], INDEX(1))
            tests.append(builder.icmp_signed("<=", starts[-1], stop))
        tests += [builder.icmp_signed("<", *pair) for pair in zip(starts, ends, strict=True)]
        return functools.reduce(builder.and_, tests)

    return types.boolean(view, index), generate


@intrinsic
def _get_unchecked(_: Any, view: Any, index: Any) -> Any:
    return _item_type(view, index)(view, index), _get  # type: ignore[misc]


@intrinsic
def _set_unchecked(_: Any, view: Any, index: Any, value: Any) -> Any:
    return types.none(view, index, value), _set


def _get_checked(view, index):  # type: ignore[no-untyped-def]
    if not _is_inside(view, index):
        raise IndexError("A kernel has read beyond an array.")
    return _get_unchecked(view, index)


def _set_checked(view, index, value):  # type: ignore[no-untyped-def]
    if not _is_inside(view, index):
        raise IndexError("A kernel has written beyond an array.")
    _set_unchecked(view, index, value)


# Only Python source can raise by documented means, and it takes longer to compile.
if CHECKS_BOUNDS:
    overload(operator.getitem)(lambda view, index: _item_type(view, index) and _get_checked)
    overload(operator.setitem)(
        lambda view, index, value: _assignment_type(view, index, value) and _set_checked
    )
else:
    type_callable(operator.getitem)(lambda _: _item_type)
    type_callable(operator.setitem)(lambda _: _assignment_type)
    lower_builtin(operator.getitem, View, types.Any)(_get)
    lower_builtin(operator.setitem, View, types.Any, types.Any)(_set)
