"""How the kernels are compiled."""

import functools
import gc
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from time import monotonic
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.extending import intrinsic, overload
from numpy.typing import ArrayLike

from .. import terminal
from . import cache
from .entry import Kernel
from .scalars import INDEX
from .shapes import Declaration
from .wrapping import wrapped

if numba.config.DISABLE_JIT:
    raise ImportError(
        "NUMBA_DISABLE_JIT is set, but rtrecover's kernels exist only in compiled form. Unset it. "
        "To step through a Numba function of your own, call its py_func."
    )

logger = logging.getLogger(__name__)

_KEPT = "only this once" if cache.FOLDER else "in every run until NUMBA_CACHE_DIR is writable"


class _WhileCompiling(event.Listener):
    """Shows a long wait, and pauses the garbage collector, which would add to it.

    Numba reports each routine that a kernel calls too, so the line is redrawn many times a second.
    """

    def __init__(self) -> None:
        self._depth = 0
        self._waited = 0.0
        self._undo = ExitStack()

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
        was_collecting = gc.isenabled()
        since = monotonic() - self._waited
        gc.disable()
        with terminal.activity("compiling for this CPU", since=since):
            terminal.note(_KEPT)
            yield
        self._waited = monotonic() - since
        if was_collecting:
            gc.enable()


event.register("numba:compile", _WhileCompiling())


def kernel(**declarations: Declaration) -> Callable[[Callable], Kernel]:
    """Compile a function that Python calls, and keep it on disk if any folder is writable.

    Args:
        **declarations: The axes of each argument that holds arrays, in the notation of `shapes`.
            Every call is checked against them.
    """
    return lambda function: Kernel(function, declarations)


def routine(function: Callable) -> Callable:
    """Compile a function that only kernels call, once for each set of types that they pass."""
    return _for_kernels(function, forceinline=False)


def inlined(function: Callable) -> Callable:
    """Compile a few lines that belong inside their caller's loop."""
    return _for_kernels(function, forceinline=True)


def _for_kernels(function: Callable, forceinline: bool) -> Callable:
    """Tell Numba how to compile a function. It is wrapped only once a kernel needs it."""
    source = functools.cache(lambda: wrapped(function))
    overload(function, jit_options={"forceinline": forceinline}, strict=False)(lambda *_: source())
    return function


def merged(function: Callable) -> Callable:
    """Compile a long function as part of each caller, so that LLVM does not optimise it twice.

    For short functions with many callers, `inlined` compiles faster.
    """
    return numba.njit(inline="always")(function)


def read_only(array: ArrayLike, dtype: type) -> np.ndarray:
    """An array as a kernel's input: contiguous, of the given type, and not writable.

    Numba compiles a kernel anew for each kind of array, so inputs are all brought to one kind. The
    data is copied only if it must be.
    """
    array = np.asarray(array)
    if array.dtype == np.int32 and dtype == np.uint32:
        array = array.view(dtype)
    view: np.ndarray = np.ascontiguousarray(array, dtype=dtype).view()
    view.flags.writeable = False
    return view


@intrinsic
def known(_: Any, size: Any) -> Any:
    """The number that a `Size` stands for. A tuple gives a constant, so that loops are unrolled."""
    if isinstance(size, numba.types.BaseTuple):
        return numba.intp(size), lambda *_: INDEX(len(size))
    return numba.intp(numba.intp), lambda _, __, ___, arguments: arguments[0]
