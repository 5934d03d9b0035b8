"""The kernels' `range`. Numba's own takes about a hundred instructions, most of a short loop."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable


class _Counter(types.SimpleIteratorType):
    pass


_COUNTER = _Counter("Counter", types.intp)


@register_model(_Counter)
class _CounterModel(models.StructModel):
    def __init__(self, manager: Any, counter: types.Type) -> None:
        fields = [("at", types.CPointer(types.intp)), ("stop", types.intp), ("step", types.intp)]
        super().__init__(manager, counter, fields)


def count(*bounds: int) -> range:
    """What `range` means in a kernel: the same numbers, for a single ``for`` loop."""
    return range(*bounds)


@type_callable(count)
def _type_count(_: Any) -> Any:
    def result(first: Any, second: Any = types.intp, step: Any = types.intp) -> types.Type | None:
        are_integers = all(isinstance(each, types.Integer) for each in (first, second, step))
        return _COUNTER if are_integers else None

    return result


@lower_builtin(count, types.VarArg(types.Integer))
def _start(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
    given = zip(args, signature.args, strict=True)
    bounds = [context.cast(builder, value, kind, types.intp) for value, kind in given]
    if len(bounds) == 1:
        bounds.insert(0, cgutils.intp_t(0))
    start, stop, step = [*bounds, cgutils.intp_t(1)][:3]
    at = cgutils.alloca_once_value(builder, start)
    return cgutils.make_anonymous_struct(builder, (at, stop, step))


@lower_builtin("iternext", _Counter)
def _next(_: Any, builder: Any, __: Any, args: Any) -> ir.Value:
    at, stop, step = cgutils.unpack_tuple(builder, args[0], 3)
    number = builder.load(at)
    builder.store(builder.add(number, step, flags=["nsw"]), at)
    is_rising = builder.icmp_signed(">", step, step.type(0))
    below, above = (builder.icmp_signed(relation, number, stop) for relation in "<>")
    return cgutils.make_anonymous_struct(builder, (number, builder.select(is_rising, below, above)))
