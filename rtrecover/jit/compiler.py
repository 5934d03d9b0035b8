"""How the kernels are compiled."""

import gc
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from time import monotonic
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, event
from numba.extending import intrinsic
from numpy.typing import ArrayLike

from .. import terminal
from . import cache
from .pipeline import KernelCompiler, RoutineCompiler

if numba.config.DISABLE_JIT:
    raise ImportError(
        "NUMBA_DISABLE_JIT is set, but rtrecover's kernels exist only in compiled form. Unset it. "
        "To step through a Numba function of your own, call its py_func."
    )

logger = logging.getLogger(__name__)

# Kernels do not allocate: without reference counts, taking a row of an array costs nothing.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

_KEPT = "only this once" if cache.FOLDER else "in every run until NUMBA_CACHE_DIR is writable"


class _WhileCompiling(event.Listener):
    """Shows a long wait, and pauses the garbage collector, which would add to it.

    Numba reports each routine that a kernel calls too, so the line is redrawn many times a second.
    """

    def __init__(self) -> None:
        self._depth, self._waited, self._undo = 0, 0.0, ExitStack()

    def on_start(self, started: event.Event) -> None:
        dispatcher = started.data["dispatcher"]
        if self._depth:
            self._depth += 1
            terminal.note(_KEPT)
        elif f"{dispatcher.__module__}".startswith(__package__.rpartition(".")[0]):
            self._depth = 1
            self._undo.enter_context(self._compiling(dispatcher.__name__))

    def on_end(self, ended: event.Event) -> None:
        if self._depth:
            self._depth -= 1
            if not self._depth:
                self._undo.close()

    @contextmanager
    def _compiling(self, name: str) -> Iterator[None]:
        terminal.log(logger, logging.DEBUG, f"rtrecover is compiling the kernel {name}.")
        # No single kernel takes long, so the wait is added up over all of them.
        was_collecting, since = gc.isenabled(), monotonic() - self._waited
        gc.disable()
        with terminal.activity("compiling for this CPU", since=since):
            terminal.note(_KEPT)
            yield
        self._waited = monotonic() - since
        if was_collecting:
            gc.enable()


event.register("numba:compile", _WhileCompiling())


_INNER = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": RoutineCompiler}


def kernel(function: Callable) -> Callable:
    """Compile a function that Python calls, and keep it on disk if any folder is writable."""
    dispatcher = numba.njit(pipeline_class=KernelCompiler, **_OPTIONS)(function)
    cache.keep_on_disk(dispatcher)
    return dispatcher


def routine(function: Callable) -> Callable:
    """Compile a function that only kernels call."""
    # Without this setting, it would take that of its first caller.
    return _for_any_number(numba.njit(forceinline=False, **_INNER)(function))


def inlined(function: Callable) -> Callable:
    """Compile a few lines that belong inside their caller's loop."""
    return _for_any_number(numba.njit(forceinline=True, **_INNER)(function))


def _for_any_number(dispatcher: Any) -> Callable:
    """Numba would compile a routine anew for each constant that it is called with."""
    template_for = dispatcher.get_call_template
    dispatcher.get_call_template = lambda arguments, keywords: template_for(
        [numba.types.unliteral(each) for each in arguments], keywords
    )
    return dispatcher


def read_only(array: ArrayLike, dtype: type) -> np.ndarray:
    """A contiguous view that cannot be written: Numba would compile again for another kind."""
    array = np.asarray(array)
    if array.dtype == np.int32 and dtype == np.uint32:
        array = array.view(dtype)
    view: np.ndarray = np.ascontiguousarray(array, dtype=dtype).view()
    view.flags.writeable = False
    return view


@intrinsic
def known(_: Any, size: Any) -> Any:
    """The value of a `Size`: for a tuple, a constant that lets loops be unrolled."""
    if isinstance(size, numba.types.BaseTuple):
        return numba.intp(size), lambda *_: cgutils.intp_t(len(size))
    return numba.intp(numba.intp), lambda _, __, ___, arguments: arguments[0]
