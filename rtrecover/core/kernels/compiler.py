"""How the kernels are compiled."""

import gc
import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from numba.core import cgutils, event
from numba.core.compiler import Compiler
from numba.extending import intrinsic

from . import cache

if numba.config.DISABLE_JIT:
    raise ImportError(
        "NUMBA_DISABLE_JIT is set, but rtrecover's kernels exist only in compiled form. Unset it. "
        "To step through a Numba function of your own, call its py_func."
    )

logger = logging.getLogger(__name__)

# Kernels do not allocate: without reference counts, taking a row of an array costs nothing.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class _WhileCompiling(event.Listener):
    """Explains the wait, once, and pauses the garbage collector, which would add to it."""

    explained = was_collecting = False
    depth = 0

    def on_start(self, started: event.Event) -> None:
        if not self.depth and f"{started.data['dispatcher'].__module__}".startswith(__package__):
            self._explain()
            self.was_collecting, self.depth = gc.isenabled(), 1
            gc.disable()
        elif self.depth:
            self.depth += 1

    def on_end(self, ended: event.Event) -> None:
        if self.depth == 1 and self.was_collecting:
            gc.enable()
        self.depth = max(0, self.depth - 1)

    def _explain(self) -> None:
        if not self.explained:
            self.explained = True
            logger.warning(
                "rtrecover is compiling its kernels for this CPU, which takes about 20 seconds. %s",
                f"Later runs load them from {cache.FOLDER}."
                if cache.FOLDER
                else "To keep them for later runs, set NUMBA_CACHE_DIR to a writable folder.",
            )


event.register("numba:compile", _WhileCompiling())


class _ForLinking(Compiler):
    """Stops at LLVM's intermediate code, which a calling kernel links in and optimises anyway.

    Numba would optimise a routine and make machine code of it, and again at every level of callers.
    """

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        library = self.state.library = self.state.targetctx.codegen().create_library("routine")
        library._optimize_final_module = partial(_set_aside, library)


def _set_aside(library: Any) -> None:
    library._shared_module = library._final_module.clone()
    for module, linkage in (
        (library._shared_module, "linkonce_odr"),
        (library._final_module, "available_externally"),
    ):
        for function in module.functions:
            if not function.is_declaration:
                function.linkage = linkage


_INNER = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": _ForLinking}


def kernel(function: Callable) -> Callable:
    """Compile a function that Python calls, and keep it on disk if any folder is writable."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    cache.keep_on_disk(dispatcher)
    return dispatcher


def routine(function: Callable) -> Callable:
    """Compile a function that only kernels call."""
    return numba.njit(**_INNER)(function)


def inlined(function: Callable) -> Callable:
    """Compile a few lines that belong inside their caller's loop."""
    return numba.njit(forceinline=True, **_INNER)(function)


@intrinsic
def known(_: Any, size: Any) -> Any:
    """The value of a `Size`: for a tuple, a constant that lets loops be unrolled."""
    if isinstance(size, numba.types.BaseTuple):
        return numba.intp(size), lambda *_: cgutils.intp_t(len(size))
    return numba.intp(numba.intp), lambda _, __, ___, arguments: arguments[0]
