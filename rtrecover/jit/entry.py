"""The entry from Python into a kernel: check the arguments, and find the code for their types."""

import functools
import inspect
import threading
from collections.abc import Callable, Hashable
from typing import Any

import numba
import numpy as np

from . import cache
from .shapes import Declaration, Shapes
from .wrapping import wrapped

# Threads can run kernels side by side, and a division by zero gives ∞ or NaN.
_OPTIONS = {"nogil": True, "error_model": "numpy"}

_first_call = threading.RLock()


class Kernel:
    """A compiled function that Python calls with NumPy's arrays, numbers, and tuples of these.

    Args:
        function: The source, which sees a view in place of each array.
        declarations: The axes of its arrays; see `shapes`.

    Attributes:
        shapes: Checks the arguments of every call.
        dispatchers: Numba's compiled function for each signature that has been called.
    """

    def __init__(self, function: Callable, declarations: dict[str, Declaration]) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        parameters = list(inspect.signature(function).parameters)
        self.shapes = Shapes(f"The kernel {function.__name__}", parameters, declarations)
        self.dispatchers: dict[Any, Any] = {}
        self._by_kind: dict[Hashable, Callable] = {}

    def __call__(self, *arguments: Any) -> Any:
        """Run the kernel, after compiling or loading it if these types are new to it."""
        self.shapes.check(arguments)
        strided: list[np.ndarray] = []
        kind = _kind_of(arguments, strided)
        if strided:
            return self._call_on_copies(arguments, strided)
        if dispatcher := self._by_kind.get(kind):
            return dispatcher(*arguments)
        with _first_call:
            signature = numba.typeof(arguments)
            if signature in self.dispatchers:
                result = self.dispatchers[signature](*arguments)
            else:
                result = self._compile_and_call(signature, arguments)
            self._by_kind[kind] = self.dispatchers[signature]
        return result

    def _call_on_copies(self, arguments: tuple, strided: list[np.ndarray]) -> Any:
        """Pass contiguous copies of the strided arrays, and copy back what may have changed."""
        copies = {id(array): array.copy() for array in strided}
        for array in strided:
            copies[id(array)].flags.writeable = array.flags.writeable
        result = self(*_replaced(arguments, copies))
        for array in strided:
            if array.flags.writeable:
                array[...] = copies[id(array)]
        return result

    def _compile_and_call(self, signature: Any, arguments: tuple) -> Any:
        name = cache.unique_name(self._function, str(signature))
        entry = wrapped(self._function, takes_arrays=True)
        entry.__qualname__ = name  # Numba names its files and symbols after this.
        try:
            dispatcher = cache.cached(entry, name, _OPTIONS)
            result = dispatcher(*arguments)
            cache.seal(name)
        except OSError:  # Only the cache raises this, and before the kernel has run.
            dispatcher = numba.njit(**_OPTIONS)(entry)
            result = dispatcher(*arguments)
        self.dispatchers[signature] = dispatcher
        return result


def _kind_of(value: tuple, strided: list[np.ndarray]) -> Hashable:
    """A key that tells Numba's types of tuples apart, and is much quicker to find than they are.

    Arrays that are not contiguous are added to ``strided``.
    """
    kinds: list[Any] = [type(value)]
    for each in value:
        if isinstance(each, np.ndarray):
            flags = each.flags
            kinds.append((each.dtype, each.ndim, flags.writeable, flags.aligned))
            if not flags.c_contiguous:
                strided.append(each)
        else:
            kinds.append(_kind_of(each, strided) if isinstance(each, tuple) else type(each))
    return tuple(kinds)


def _replaced(value: Any, copies: dict[int, np.ndarray]) -> Any:
    """A value with each array, within tuples too, replaced by its copy if it has one."""
    if not isinstance(value, tuple):
        return copies.get(id(value), value)
    return getattr(value, "_make", tuple)(_replaced(each, copies) for each in value)
