"""Evaluate DOLFINx's functions of any element, without compiling anything."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

import basix
import numpy as np
from basix import MapType
from dolfinx import fem

from ..algebra import tensors
from ..bridge import topology
from ..reference.cell import ReferenceCell
from ..reference.rules import Rule
from ..reference.tables import polynomial_set
from .fields import Field, Ranger, Sampler
from .orientations import codes, transformations
from .points import CellPoints

_ROUNDING = 1e-14  # A tabulated basis function is right to a few units of 1e-16.


class FunctionField(Field):
    """A DOLFINx function as a field. Making one is collective, unless it `is_plain_lagrange`.

    It follows later changes of the function, and reads its ghost values as they are.

    Args:
        function: Its element may have any shape and map, but must not be mixed.

    Attributes:
        shape: The shape of its values.
        dtype: The function's scalar type.
        functions: A list of the one function, as an expression has a list of several.
    """

    def __init__(self, function: fem.Function) -> None:
        V = function.function_space
        self._function = function
        self._element = V.element.basix_element
        self.degree: int = self._element.embedded_superdegree
        self.shape = function.ufl_shape
        self.dtype = np.dtype(function.dtype)
        self.functions = [function]
        self._is_symmetric = getattr(V.ufl_element(), "is_symmetric", False)
        self._copied: np.ndarray | None = None
        self._needs_transformations = V.element.needs_dof_transformations
        if self._needs_transformations:
            self._cell_permutations = topology.orientations(V.mesh)
            self._transformations = transformations(self._element)

    def coefficients(self, cells: np.ndarray) -> np.ndarray:
        """(cell, basis function, block) The coefficients in the reference element's basis."""
        if self._copied is not None:
            return self._copied[cells]
        local = _on_cells(self._function, cells, self._element.dim)
        if not self._needs_transformations:
            return local
        orientations = codes(self._element, self._cell_permutations[cells])[..., None]
        return sum(  # type: ignore[return-value]
            np.tensordot(np.where(orientations == code, local, 0), matrix, (1, 1)).swapaxes(1, 2)
            for code, matrix in enumerate(self._transformations)
        )

    def with_coefficients(self, local: np.ndarray) -> "FunctionField":
        """A field of this element on copies of cells, from local[cell, basis function, block]."""
        other = copy.copy(self)
        other._copied = local
        return other

    def __call__(self, at: CellPoints) -> np.ndarray:
        """(cell, point, *shape) The values, with one point if they are constant on each cell."""
        element = self._element
        values = _push_forward(self._derivatives(at, 0)[0], element.map_type, at)
        if self._is_symmetric and element.value_size == 1:  # The lower triangle is stored by rows.
            row, column = np.sort(np.indices(self.shape), axis=0)[::-1]
            values = values[:, :, row * (row + 1) // 2 + column]
        return values.reshape(*values.shape[:2], *self.shape)

    def on_reference(self, at: CellPoints, order: int) -> np.ndarray:
        """(cell, point, component, *reference axes) Derivatives of one order, before any map."""
        values = self._derivatives(at, order)
        values = values.reshape(*values.shape[:3], math.prod(values.shape[3:]))
        return by_axes(_padded(values, self._function), at.dim, order)

    def _derivatives(self, at: CellPoints, order: int) -> np.ndarray:
        """(derivative, cell, point, block, component) The reference derivatives of one order."""
        local = self.coefficients(at.cells)
        is_one_piece = self._element.polyset_type == basix.PolysetType.standard
        is_constant = order >= self.degree and at.reference.is_simplex and is_one_piece
        table = self._basis(at.points[..., :1, :] if is_constant else at.points, order)
        table = table[derivatives_below(order, at.dim) :]
        if self.degree == 0:  # Basix's 1 has a rounding error, which a condition would notice.
            table = np.where(abs(table - 1) < _ROUNDING, 1, table)
        if at.points.ndim == 2:
            return np.tensordot(local, table, (1, 2)).transpose(2, 0, 3, 1, 4)
        return local.swapaxes(1, 2)[:, None] @ table

    def _basis(self, points: np.ndarray, order: int) -> np.ndarray:
        """(derivative, [cell], point, function, component) Tabulate the basis up to an order.

        The element's own tables would have the precision of the mesh. These are always doubles.
        """
        element = self._element
        listed = points.reshape(-1, points.shape[-1])
        kind = element.cell_type, element.polyset_type
        polynomials = polynomial_set(*kind, self.degree, order, listed).swapaxes(1, 2)
        table = polynomials @ element.coefficient_matrix.reshape(-1, polynomials.shape[2]).T
        table = table.reshape(len(table), *points.shape[:-1], element.dim, element.value_size)
        return table[..., np.argsort(element.dof_ordering), :] if element.dof_ordering else table

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        return self

    @property
    def without_ranges(self) -> str | None:
        """Why the function is no polynomial on each reference cell, unless it is."""
        is_one_piece = self._element.polyset_type == basix.PolysetType.standard
        is_plain = is_one_piece and self._element.map_type == MapType.identity
        return None if is_plain else f"{self.name} has a macro element or a Piola map"

    def ranger(self, on_sides: bool) -> Ranger:
        """Make a function that gives the function's ranges on pieces."""
        return lambda pieces: pieces.polynomial(self.degree, self)

    def state(self) -> list[np.ndarray]:
        """The function's vector of coefficients."""
        return [self._function.x.array]


class QuadratureFunction:
    """A function with a quadrature element, which has values at the points of one rule only.

    Attributes:
        rule: The element's rule. Equal ones are one object, since rules compare by identity.
    """

    _rules: ClassVar[dict[tuple[ReferenceCell, bytes, bytes], Rule]] = {}

    def __init__(self, function: fem.Function) -> None:
        self._function = function
        cell = topology.reference_of(function.function_space.mesh)
        points, weights = function.ufl_element().custom_quadrature()
        key = cell, points.tobytes(), weights.tobytes()
        self.rule = self._rules.setdefault(key, Rule(cell, points, weights / weights.sum()))

    def on_reference(self, at: CellPoints, order: int) -> np.ndarray:
        """(cell, point, component) The stored values at the rule's points. The order must be 0."""
        stored = _on_cells(self._function, at.cells, len(self.rule.weights))
        return _padded(stored, self._function)


def _on_cells(function: fem.Function, cells: np.ndarray, size: int) -> np.ndarray:
    """(cell, basis function, block) The stored coefficients, for a scalar element of this size."""
    dofmap = function.function_space.dofmap
    rows = function.x.array.reshape(-1, dofmap.bs)
    local = rows.take(dofmap.list.take(cells, axis=0), axis=0)
    return local.reshape(len(cells), size, math.prod(local.shape[1:]) // size)


def _padded(values: np.ndarray, function: fem.Function) -> np.ndarray:
    """Lengthen values[..., component]: UFL keeps room for all entries of a symmetric tensor."""
    spare = function.ufl_element().reference_value_size - values.shape[-1]
    return np.pad(values, (values.ndim - 1) * [(0, 0)] + [(0, spare)]) if spare else values


def derivatives_below(order: int, dim: int) -> int:
    """How many rows of Basix's tables come before the derivatives of this order."""
    return math.comb(order + dim - 1, dim)


def by_axes(table: np.ndarray, dim: int, order: int) -> np.ndarray:
    """(..., *axes) A tensor of derivatives, from Basix's table[derivative, ...] of this order."""
    if not order:
        return table[0]
    shape = order * (dim,)
    rows = [basix.index(*map(axes.count, range(dim))) for axes in np.ndindex(shape)]
    tensor = table[np.subtract(rows, derivatives_below(order, dim))]
    return np.moveaxis(tensor, 0, -1).reshape(*table.shape[1:], *shape)


def _push_forward(values: np.ndarray, kind: MapType, at: CellPoints) -> np.ndarray:
    """Apply an element's Piola map to values[cell, point, block, component]."""
    if kind == MapType.identity:
        return values
    determinant = tensors.determinant(at.jacobian)[..., None, None]
    if kind == MapType.L2Piola:
        return values / determinant
    is_covariant = kind in (MapType.covariantPiola, MapType.doubleCovariantPiola)
    transposed = at.inverse_jacobian if is_covariant else at.jacobian.swapaxes(2, 3) / determinant
    if values.shape[3] == at.dim:
        return values @ transposed
    matrices = values.reshape(*values.shape[:2], at.dim, at.dim)
    return transposed.swapaxes(2, 3) @ matrices @ transposed


def is_plain_lagrange(function: object) -> bool:
    """Whether this is a Lagrange or DG Function whose vector holds all components at each node."""
    if not isinstance(function, fem.Function):
        return False
    V = function.function_space
    element = function.ufl_element()
    return (
        not (element.is_mixed or element.is_quadrature or element.is_symmetric)
        and element.family_name == "P"
        and not V.element.needs_dof_transformations
        and V.dofmap.bs == np.prod(function.ufl_shape)
    )


@contextmanager
def updated_ghosts(*functions: fem.Function) -> Iterator[None]:
    """A block in which the functions' ghosts have their owners' values. Collective.

    Putting the user's values back afterwards is cheaper than working on copies of the vectors.
    """
    vectors = [function.x for function in functions]
    ghosts = [x.array[x.index_map.size_local * x.block_size :] for x in vectors]
    as_found = [each.copy() for each in ghosts]
    try:
        for x in vectors:
            x.scatter_forward()
        yield
    finally:
        for each, values in zip(ghosts, as_found, strict=True):
            each[:] = values
