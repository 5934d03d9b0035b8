"""Notice a change to a dict or a list that was read once, when the problem was stated.

Such a change is reported, and not followed: a program may well fill one dict again for its next
problem, and expect the first problem to stay as it is.
"""

from collections.abc import Callable, Mapping
from numbers import Number
from typing import Any

from mpi4py import MPI

import numpy as np

from ..parallel.warning import warn


class Containers:
    """The user's containers, each with a test of whether it still holds what it held."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._watched: list[tuple[str, Callable[[], bool]]] = []

    def watch_entries(self, container: Any, name: str, depth: int = 1) -> None:
        """Watch which objects a dict or list holds, down to this depth. They may change inside."""
        is_container = isinstance(container, Mapping | list | tuple) or _is_object_array(container)
        if not (depth and is_container):
            return
        entries = _entries(container)
        if not isinstance(container, tuple):
            self._watched.append((name, lambda: _are_same(_entries(container), entries)))
        for entry in entries:
            self.watch_entries(entry, name, depth - 1)

    def watch_numbers(self, container: Any, name: str) -> None:
        """Watch the values in nested lists and arrays of numbers."""
        numbers = np.array(container)
        self._watched.append((name, lambda: np.array_equal(container, numbers)))

    def report(self) -> None:
        """Warn of each watched container that has changed on any rank. Collective."""
        changed = {name for name, is_unchanged in self._watched if not is_unchanged()}
        for name in sorted(self._comm.allreduce(changed, op=set.union)):
            warn(
                self._comm,
                f"changed container {name}",
                f"The dict or list given as {name} has changed, but the problem keeps what it held "
                "at first. State a new problem. For a value that is to change, put in a Constant, "
                "and set its value.",
            )


def _is_object_array(container: Any) -> bool:
    return isinstance(container, np.ndarray) and container.dtype == object


def _entries(container: Any) -> list:
    if isinstance(container, Mapping):
        return [*container, *container.values()]
    return list(container.flat if _is_object_array(container) else container)


def _are_same(entries: list, others: list) -> bool:
    """Whether two lists hold the same objects, or equal numbers and strings, in one order."""

    def is_same(a: Any, b: Any) -> bool:
        return a is b or (isinstance(a, Number | str) and isinstance(b, Number | str) and a == b)

    return len(entries) == len(others) and all(map(is_same, entries, others))
