"""Describe the arguments of a call, so that the ranks can compare them.

A description holds all that must be the same on every rank, and nothing that may differ. Every
argument is compared in full, unless its name is listed here. A name means the same in all calls.
"""

import hashlib
import os
from collections.abc import Iterator, Mapping, Set
from contextlib import suppress
from numbers import Number
from typing import Any

import numpy as np

# Each rank has its own numbers in these. Their form, and the keys of a dict, steer collective work.
LOCAL_VALUES = frozenset(
    {
        *("source", "diffusion", "drift", "reaction", "body_force"),
        *("dirichlet", "neumann", "robin", "contact"),
        *("weight", "porosity", "expression", "velocity", "field", "fields", "limits"),
    }
)
# These steer no collective work: marked cells, labels, and what only rank 0 has or draws with.
UNCOMPARED = frozenset({"cells", "shapes", "name", "ax", "colors", "colorbar", "title"})

_NUMBERS = "numbers"
_LONGEST_LIST = 6  # Two points in space are spelled out in a message. More numbers are hashed.


def describe_arguments(arguments: Mapping[str, Any]) -> dict[str, str]:
    """The description of each argument that the ranks must agree on, by the argument's name."""
    return {
        name: describe(value, with_values=name not in LOCAL_VALUES)
        for name, value in arguments.items()
        if name not in UNCOMPARED
    }


def describe(value: Any, with_values: bool = True) -> str:
    """A text that is equal on two ranks if they would do the same collective work for a value.

    Args:
        value: Anything that a user may pass. An iterator is not consumed.
        with_values: Whether numbers count. If not, any number or array is like any other.
    """
    if value is None:
        return "None"
    if isinstance(value, str | os.PathLike):
        return repr(str(os.fspath(value)))
    if hasattr(value, "ufl_operands"):
        return _describe_formula(value, with_values)
    if isinstance(value, Mapping):
        items = [f"{describe(key)}: {describe(each, with_values)}" for key, each in value.items()]
        # Tags and fields are worked through in their order, but options are only looked up.
        are_options = all(isinstance(each, Number | str | None) for each in value.values())
        return "{" + ", ".join(sorted(items) if with_values and are_options else items) + "}"
    if isinstance(value, Set):
        return "{" + ", ".join(sorted(map(describe, value))) + "}"
    if callable(value):
        return "a Python function"
    numbers = as_array(value)
    if numbers.dtype.kind in "biufc":
        return _describe_numbers(numbers) if with_values else _NUMBERS
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value):
        parts = [describe(each, with_values) for each in value]
        return _NUMBERS if set(parts) <= {_NUMBERS} else f"[{', '.join(parts)}]"
    return _describe_object(value)


def as_array(value: Any) -> np.ndarray:
    """What a user has passed, as an array whose type and shape the caller can check.

    What NumPy refuses, such as a ragged list, becomes a single object.
    """
    try:
        return np.asarray(value)
    except (TypeError, ValueError):
        return np.array(None)


def _describe_numbers(numbers: np.ndarray) -> str:
    """The values alone, so that 1 is like 1.0, −0 like 0, and a list like an array."""
    if not numbers.size:
        return "[]"
    if numbers.dtype.kind != "b":
        numbers = numbers.astype(complex if numbers.dtype.kind == "c" else float) + 0
    if numbers.size > _LONGEST_LIST:
        digest = hashlib.sha256(numbers.tobytes()).hexdigest()
        return f"an array of shape {numbers.shape} with the hash {digest}"
    if numbers.ndim:
        return f"[{', '.join(map(_describe_numbers, numbers))}]"
    return repr(numbers.item()).removesuffix(".0")


def _describe_formula(formula: Any, with_values: bool) -> str:
    """A Function, a Constant, or a UFL expression by its shape and the symbols in it."""
    if not _is_symbol(formula):
        symbols = sorted({_describe_object(each) for each in _symbols_in(formula)})
        shape = getattr(formula, "ufl_shape", ())
        return f"an expression of shape {shape} in {' and '.join(symbols) or _NUMBERS}"
    if with_values and hasattr(formula, "value"):
        return f"{_describe_object(formula)} with the value {describe(formula.value)}"
    return _describe_object(formula)


def _symbols_in(formula: Any) -> Iterator[Any]:
    """The Functions, Constants and geometric quantities of a UFL expression, once each."""
    waiting = [formula]
    seen = set()
    while waiting:
        node = waiting.pop()
        if id(node) not in seen:
            seen.add(id(node))
            waiting += node.ufl_operands
            if _is_symbol(node):
                yield node


def _is_symbol(node: Any) -> bool:
    """Whether a node of an expression is a leaf that belongs to a mesh, unlike a plain number."""
    return not node.ufl_operands and bool(node.ufl_domains())


def _describe_object(thing: Any) -> str:
    """An object's type, and such of its element, shape, dimension and mesh as it has."""
    words = f"a {type(thing).__name__}"
    if hasattr(thing, "ufl_element"):
        words += f" of {thing.ufl_element()}"
    elif shape := getattr(thing, "ufl_shape", ()):
        words += f" of shape {shape}"
    if isinstance(times := getattr(thing, "times", None), np.ndarray):
        words += f" of {len(times)} particles"
    for attribute in ("dim", "dtype"):
        if isinstance(detail := getattr(thing, attribute, None), int | np.dtype):
            words += f" with {attribute} {detail}"
    for step in ("function_space", "mesh", "_mesh", "topology"):
        thing = getattr(thing, step, thing)
    with suppress(AttributeError, RuntimeError, TypeError):  # Not all have a mesh of one cell type.
        words += f" on {thing.index_map(thing.dim).size_global} cells"
    return words
