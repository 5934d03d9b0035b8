"""Turn coefficients and data, in every form that users have them, into fields."""

import copy
from collections.abc import Mapping
from numbers import Number
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..bridge import topology, versions
from ..cellwise.fields import Field, PerCell, Uniform
from ..cellwise.formulas import Expression, PythonFunction
from ..cellwise.functions import FunctionField, is_plain_lagrange
from ..cellwise.interpreter import Program, operators_for
from ..cellwise.lowering import check_formula, in_double_precision
from ..cellwise.regions import Region
from ..parallel.arguments import as_array
from ..parallel.errors import refuse_if_any, together
from .composite import ByMaterial
from .containers import Containers
from .tags import materials_for
from .twins import TwoSidedExpression

Data = Any  # `Reader` lists its forms.

# These are the tensor ranks that a datum may have.
SCALAR = (0,)
VECTOR = (1,)
SCALAR_OR_VECTOR = (0, 1)
SCALAR_OR_TENSOR = (0, 2)

# A formula whose terminals are all of these types has one value on the whole mesh.
_UNIFORM = (classes.ConstantValue, fem.Constant, classes.MultiIndex, classes.Label)


class Reader:
    """Checks the user's data on one mesh, and turns it into fields. Collective.

    Data is a number, a Constant, a Function or a UFL expression; a list of these; an array with a
    value for each local cell; a Python function of x; or ``{tag: data}`` for the cell tags.
    Fields follow the values of Constants, Functions and arrays. Dicts and lists are read once.

    Args:
        msh: The mesh.
        dtype: The problem's scalar type, to which the data must convert.
        cell_tags: The tags that the keys of a dict refer to, if any.

    Attributes:
        containers: The dicts and lists that were read.
    """

    def __init__(self, msh: Mesh, dtype: np.dtype, cell_tags: MeshTags | None = None) -> None:
        if cell_tags is not None:
            topology.check_tags(msh, cell_tags, msh.topology.dim, "cell_tags")
        self.comm = msh.comm
        self.containers = Containers(msh.comm)
        self._mesh = msh
        self._dtype = np.dtype(dtype)
        self._cell_tags = cell_tags
        self._sides: Region | None = None
        self._is_shared = False

    def on_sides(self, sides: Region, *, is_shared: bool) -> "Reader":
        """A reader for the data of a condition, whose formulas may use both sides of a facet.

        Args:
            sides: Where the condition holds.
            is_shared: Whether a facet's two sides have one value, as at a contact.
        """
        other = copy.copy(self)
        other._sides = sides
        other._is_shared = is_shared
        return other

    def __call__(self, value: Data, name: str, ranks: tuple[int, ...] = SCALAR) -> Field:
        """Check one datum, and return it as a field. Collective.

        Args:
            value: The datum, in any of the forms that the class lists.
            name: What errors and warnings call it.
            ranks: The tensor ranks that it may have.
        """
        shapes = [rank * (self._mesh.geometry.dim,) for rank in ranks]
        if isinstance(value, Mapping):
            field = self._by_material(value, name, ranks, shapes)
            self.containers.watch_entries(value, name)
        elif _has_expression(value):
            with together(self.comm):
                formula = self._as_ufl(value, name)
                self._check_formula(formula, name, shapes)
            with together(self.comm):
                field = self._expression(formula, name)
        elif callable(value) and not isinstance(value, ufl.Form):
            field = PythonFunction(value, shapes, self._dtype)
        else:
            field = self._array(value, name, shapes)
        field.name = name
        return field

    def optional(self, value: Data, name: str, ranks: tuple[int, ...] = SCALAR) -> Field | None:
        """Read a datum that may be left out. None stays None. Collective."""
        return None if value is None else self(value, name, ranks)

    def number(self, value: Data, name: str) -> Uniform:
        """Read a scalar that must be the same everywhere, such as a well's rate. Collective."""
        field = self(value, name)
        if not isinstance(field, Uniform):
            raise TypeError(f"{name} must be a number or a Constant.")
        return field

    def _by_material(self, data: Mapping, name: str, ranks: tuple, shapes: list) -> Field:
        """The field of ``{cell tag: data}``, with one of these ranks and shapes. Collective."""
        materials = materials_for(data, name, self._mesh, self._cell_tags)
        parts = {f"{name}[{key!r}]": value for key, value in data.items()}
        are_numbers = all(isinstance(value, Number) for value in parts.values())
        # Numbers cannot change, so one table serves all materials.
        if self.comm.allreduce(are_numbers, op=MPI.LAND):
            with together(self.comm):
                values = [self._numbers(value, part) for part, value in parts.items()]
                _check_shape((), next(iter(parts), name), shapes)
            return PerCell(np.array(values)[materials])
        fields = [self(value, part, ranks) for part, value in parts.items()]
        return ByMaterial(name, fields, materials)

    def _as_ufl(self, value: Data, name: str) -> Expr:
        """Join nested lists of numbers and UFL expressions into one tensor expression."""
        if isinstance(value, Expr):
            return value
        if isinstance(value, np.ndarray) and value.dtype != object:
            self.containers.watch_numbers(value, name)  # The formula takes a copy.
            return ufl.as_tensor(value.tolist()) if value.ndim else ufl.as_ufl(value.item())
        if isinstance(value, list | tuple | np.ndarray) and len(value):
            self.containers.watch_entries(value, name)
            parts = [self._as_ufl(each, name) for each in value]
            if len({part.ufl_shape for part in parts}) > 1:
                raise ValueError(f"The entries of {name} have different shapes. Make them alike.")
            return ufl.as_tensor(parts)
        if not isinstance(value, Number | np.bool_):
            raise _bad_entries(name)
        return ufl.as_ufl(value.item() if isinstance(value, np.generic) else value)

    def _check_formula(self, formula: Expr, name: str, shapes: list) -> None:
        """Refuse a formula on another mesh, of a wrong shape or type, or not evaluable."""
        if not versions.formula_belongs_to(formula, self._mesh):
            raise ValueError(f"{name} is defined on another mesh. Build it on this one.")
        check_formula(formula, name)
        _check_shape(formula.ufl_shape, name, shapes)
        for terminal in traverse_unique_terminals(formula):
            is_complex = isinstance(terminal, classes.ComplexValue)
            self._check_type(getattr(terminal, "dtype", complex if is_complex else float), name)

    def _expression(self, formula: Expr, name: str) -> Field:
        """The simplest kind of field that can evaluate a checked UFL formula."""
        if isinstance(formula, fem.Constant):
            return Uniform(lambda: formula.value)
        if is_plain_lagrange(formula):
            return FunctionField(formula)
        nodes = list(unique_pre_traversal(formula))
        if any(isinstance(node, classes.Restricted) for node in nodes):
            if self._sides is None:
                raise ValueError(
                    f'{name} has a restriction, such as ufl.avg, ufl.jump or T("+"), but is needed '
                    "inside the cells. Only the data of a condition on inner facets has two sides."
                )
            return TwoSidedExpression(formula, self._sides, self._dtype, name, self._is_shared)
        if all(isinstance(node, _UNIFORM) for node in nodes if not node.ufl_operands):
            return _uniform(formula, self._dtype)
        return Expression(formula, self._mesh, self._dtype, name)

    def _array(self, value: Data, name: str, shapes: list) -> Field:
        """Read numbers: a single value on all ranks, or else a row for each cell."""
        comm = self.comm
        cells = topology.index_map(self._mesh, self._mesh.topology.dim)
        with together(comm):
            numbers = self._numbers(value, name)
        if isinstance(value, list | tuple):
            self.containers.watch_numbers(value, name)
        if comm.allreduce(numbers.shape in shapes, op=MPI.LAND):
            return Uniform(lambda: numbers)
        # A rank without cells cannot know the shape of a value.
        shape = comm.allreduce(numbers.shape[1:] if numbers.size else (), op=MPI.MAX)
        counts = dict.fromkeys([cells.size_local, topology.local_count(cells)])
        vector = (self._mesh.geometry.dim,)
        diagonals = [vector] if 2 * vector in shapes and vector not in shapes else []
        fits = numbers.shape in [(count, *shape) for count in counts]
        is_empty = numbers.size == cells.size_local == 0
        message = (
            f"{name} has the shape {numbers.shape}; it must have {' or '.join(map(str, shapes))}, "
            f"or hold one such value for each of this rank's {' or '.join(map(str, counts))} cells."
        )
        if numbers.shape[-1:] in diagonals:
            message += " For a diagonal tensor pass np.diag(values), or a row for each cell."
        refuse_if_any(comm, shape not in shapes + diagonals or not (fits or is_empty), message)
        return PerCell(numbers if fits else np.empty((0, *shape)), shape in diagonals)

    def _numbers(self, value: Data, name: str) -> np.ndarray:
        """A datum as an array of finite numbers; a view if it is an array already.

        A lone True is refused, as a likely slip.
        """
        numbers = as_array(value).view()
        if numbers.dtype.kind not in ("biufc" if numbers.ndim else "iufc"):
            if isinstance(value, list | tuple):
                raise _bad_entries(name)
            raise TypeError(
                f"{name} must be numbers, a Constant, a Function, a UFL expression, a function of "
                f"x or {{tag: value}}, not {type(value).__name__}."
            )
        self._check_type(numbers.dtype, name)
        if np.ma.is_masked(value) or not np.isfinite(numbers).all():
            raise ValueError(
                f"{name} contains NaN, infinity or masked values. Pass finite numbers."
            )
        return numbers

    def _check_type(self, dtype: Any, name: str) -> None:
        if not np.can_cast(dtype, self._dtype, "same_kind"):
            raise ValueError(
                f"{name} is complex, but the problem is real. Use a complex PETSc build."
            )


def _bad_entries(name: str) -> TypeError:
    """The error for nested lists that make no vector or tensor."""
    return TypeError(
        f"The entries of {name} must be numbers or UFL expressions, in rows of equal length. For "
        "Python functions, pass a single one that returns all components."
    )


def _has_expression(value: Data) -> bool:
    """Whether a datum is a UFL expression, or nested lists with one among their entries."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return any(map(_has_expression, value))
    return isinstance(value, Expr)


def _uniform(formula: Expr, dtype: np.dtype) -> Uniform:
    """The field of a formula in numbers and Constants, which follows the Constants' values."""
    program = Program(expand_derivatives(formula))

    def look_up() -> np.ndarray:
        inputs = {each: in_double_precision(each.node.value) for each in program.inputs}
        value = program(operators_for(dtype), inputs, (1, 1))[0, 0]
        return value if value.imag.any() else value.real

    return Uniform(look_up)


def _check_shape(shape: tuple, name: str, shapes: list) -> None:
    if shape not in shapes:
        allowed = " or ".join(map(str, shapes))
        raise ValueError(f"{name} has the shape {shape}; it must have {allowed}.")
