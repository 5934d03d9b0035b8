"""Add the statements that every compiled function needs at its start and its end."""

import ast
import inspect
import textwrap
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from .views import with_views

# LLVM's hints against unrolling a loop of unknown length, and against vectorising it.
_HINTS = [["llvm.loop.unroll.runtime.disable"], ["llvm.loop.isvectorized", ir.IntType(32)(1)]]


@intrinsic
def _keep_loops_plain(_: Any) -> Any:
    """Tell LLVM that the loops which the calling function has run so far are short.

    It would prepare them for long runs, and the fit would take a quarter longer. Loops of known
    length are still unrolled.
    """

    def generate(_: Any, builder: Any, *__: Any) -> None:
        loop = builder.module.add_metadata(_HINTS)
        loop.operands = (loop, *loop.operands)  # LLVM knows a loop's hints by this first operand.
        for block in builder.function.blocks:
            if isinstance(block.terminator, ir.Branch | ir.ConditionalBranch):
                block.terminator.set_metadata("llvm.loop", loop)

    return numba.types.none(), generate


def wrapped(function: Callable, *, takes_arrays: bool = False) -> Callable:
    """A copy of a function for Numba to compile, which ends by keeping its loops plain.

    The statements are added to its source. A function around it would have to be inlined by Numba,
    which adds a fifth to the time to compile.

    Args:
        function: The source.
        takes_arrays: Whether its caller passes Numba's arrays, which must first become views.
    """
    lines, first_line = inspect.getsourcelines(function)
    module: Any = ast.parse(textwrap.dedent("".join(lines)))
    [definition] = module.body
    definition.decorator_list = []
    body = definition.body
    end = len(body) - isinstance(body[-1], ast.Return)
    body[end:end] = ast.parse("_keep_loops_plain()").body
    for name in inspect.signature(function).parameters if takes_arrays else ():
        body[:0] = ast.parse(f"{name} = _with_views({name})").body
    ast.increment_lineno(module, first_line - 1)

    scope = function.__globals__ | dict(inspect.getclosurevars(function).nonlocals)
    scope |= {"_keep_loops_plain": _keep_loops_plain, "_with_views": with_views}
    exec(compile(module, function.__code__.co_filename, "exec"), scope)
    return scope[function.__name__]
