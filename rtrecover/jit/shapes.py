"""Check the shapes of a kernel's arrays before it runs, since the kernel itself checks nothing.

A kernel declares the axes of each argument in a string, such as ``"cell, n, _ >= n + 1"``:

- An axis is a name, or a comparison that starts with one. Axes of one name have one extent, except
  for those named ``_``. The name ``lane`` stands for the number of lanes.
- ``"cell, corner -> vertex"`` also says that the entries are indices, below the extent ``vertex``.
- A count, given as an integer or as the length of a tuple, has one axis.
- An array or named tuple that is None has no axes. Names that only it would give stand for 0.

For a named tuple, a dictionary declares the fields. For a plain tuple, a list with one item
declares every member. A name that occurs only within such lists has a value for each member, and
comparisons outside the lists see these values as an array.
"""

import ast
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from .lanes import LANES

Declaration = str | dict[str, Any] | list[Any]

_REMEMBERED = 256  # sets of shapes that have passed; an iteration repeats far fewer


class _Axes:
    """The parsed declaration of one array or count, which messages call by its ``label``."""

    def __init__(self, label: str, text: str) -> None:
        self.label = label
        self.text = text
        axes, _, indexed = text.partition("->")
        self.index_limit = compile(indexed.strip(), label, "eval") if indexed else None
        nodes = ast.parse(f"[{axes}]", mode="eval").body.elts  # type: ignore[attr-defined]
        self.names = [getattr(node, "left", node).id for node in nodes]
        self.comparisons = {
            axis: compile(ast.Expression(node), label, "eval")
            for axis, node in enumerate(nodes)
            if isinstance(node, ast.Compare)
        }


# An array's declaration, the member of a plain tuple that holds it, and its shape.
_Found = tuple[_Axes, int | None, tuple[int, ...] | None]
# The extent of each name: outside plain tuples under the key None, and for each of their members.
_Extents = dict[int | None, dict[str, Any]]


class Shapes:
    """The shapes that a function expects of its arguments.

    Args:
        function: The function's name, for messages.
        parameters: The names of all its parameters, in their order.
        declarations: The axes of those that hold arrays, as this module describes them.
    """

    def __init__(
        self, function: str, parameters: Iterable[str], declarations: dict[str, Declaration]
    ) -> None:
        self._function = function
        self.declarations = declarations
        positions = {name: position for position, name in enumerate(parameters)}
        self._parsed = {positions[name]: _parse(name, each) for name, each in declarations.items()}
        self._extents = functools.lru_cache(_REMEMBERED)(self._match)

    def check(self, arguments: tuple) -> None:
        """Raise a ValueError for a shape that does not fit, and an IndexError for an index."""
        found: list[_Found] = []
        indices: list[tuple[Any, int | None, np.ndarray]] = []
        for position, parsed in self._parsed.items():
            _collect(parsed, None, arguments[position], found, indices)
        extents = self._extents(tuple(found))
        for axes, member, array in indices:
            if array.size and array.max() >= eval(axes.index_limit, {}, extents[member]):
                problem = f"holds the index {array.max()}"
                raise IndexError(self._message(axes, problem, extents[member]))

    def _match(self, found: tuple[_Found, ...]) -> _Extents:
        """Give each name its extent, and hold all shapes to these and to their comparisons."""
        shared: dict[str, Any] = {"lane": LANES}
        extents: _Extents = {None: shared}
        for axes, member, shape in sorted(found, key=lambda each: each[1] is not None):
            known = extents.setdefault(member, dict(shared))
            if shape is not None and not _bind(axes.names, shape, known):
                raise ValueError(self._message(axes, f"has the shape {shape}", known))
        for axes, member, _ in found:
            extents[member] = dict.fromkeys(axes.names, 0) | extents[member]

        members = [known for member, known in extents.items() if member is not None]
        for name in members[0].keys() - extents[None].keys() if members else ():
            extents[None][name] = np.array([known[name] for known in members])
        for axes, member, shape in found:
            for axis, comparison in axes.comparisons.items():
                if shape is not None and not eval(comparison, extents[member] | {"_": shape[axis]}):
                    raise ValueError(self._message(axes, f"has the shape {shape}", extents[member]))
        return extents

    def _message(self, axes: _Axes, problem: str, known: dict[str, Any]) -> str:
        values = ", ".join(f"{name} = {known[name]}" for name in known if name != "_")
        return (
            f"{self._function} expects {axes.label} with the axes ({axes.text}), but it {problem}. "
            f"Here {values}. rtrecover does not support this input; please report it."
        )


def _parse(label: str, declaration: Declaration) -> Any:
    """The same nested declaration, with `_Axes` in place of its strings."""
    if isinstance(declaration, str):
        return _Axes(label, declaration)
    if isinstance(declaration, dict):
        return {name: _parse(f"{label}.{name}", each) for name, each in declaration.items()}
    [member] = declaration
    return [_parse(f"{label}[:]", member)]


def _collect(parsed: Any, member: int | None, value: Any, found: list, indices: list) -> None:
    """Add the declared shapes within a value to ``found``, and its index arrays to ``indices``."""
    if isinstance(parsed, dict):
        for name, field in parsed.items():
            _collect(field, member, value and getattr(value, name), found, indices)
    elif isinstance(parsed, list):
        for position, each in enumerate(value):
            _collect(parsed[0], position, each, found, indices)
    elif isinstance(value, np.ndarray):
        found.append((parsed, member, value.shape))
        if parsed.index_limit:
            indices.append((parsed, member, value))
    elif value is None:
        found.append((parsed, member, None))
    else:
        found.append((parsed, member, (len(value) if isinstance(value, tuple) else value,)))


def _bind(names: list[str], shape: tuple[int, ...], known: dict[str, Any]) -> bool:
    """Add the extents of new names to ``known``; return whether the shape agrees with all."""
    return len(names) == len(shape) and all(
        name == "_" or known.setdefault(name, extent) == extent
        for name, extent in zip(names, shape, strict=True)
    )
