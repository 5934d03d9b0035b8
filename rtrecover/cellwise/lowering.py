"""Evaluate a UFL expression at any points of the cells, without compiling it.

UFL lowers the expression to values and derivatives on the reference cell. Basix tabulates those,
and the `interpreter` does the arithmetic.
"""

import functools
from collections.abc import Callable, Mapping

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..bridge import versions
from ..bridge.spaces import is_macro
from ..parallel.errors import meet
from ..ranges import tensors
from ..ranges.range import Range
from ..ranges.tensors import Ranges
from ..reference.rules import PROBE_INSETS, Rule, gauss
from .functions import (
    FunctionField,
    QuadratureFunction,
    by_axes,
    derivatives_below,
    is_plain_lagrange,
)
from .geometry import Geometry
from .interpreter import Input, Program, operators_for
from .pieces import Pieces
from .points import CellPoints, QuadraturePoints
from .range_rules import WITH_RULES, RangeOperators
from .smoothness import Smoothness

# For each function, its parts that have a single element.
Parts = Mapping[fem.Function, list]


def _coordinates(at: CellPoints) -> np.ndarray:
    if isinstance(at, QuadraturePoints):  # Python functions see this same x.
        return np.moveaxis(at.x[: at.dim], 0, 2)
    return at.geometry.images(at.cells, at.points)


def _corners(at: CellPoints) -> np.ndarray:
    return at.geometry.nodes(at.cells)[:, None, : len(at.reference.corners), : at.dim]


def _edge_vectors(at: CellPoints) -> np.ndarray:
    return np.diff(_corners(at)[:, :, at.reference.edges], axis=3)[..., 0, :]


def _volumes(at: CellPoints) -> np.ndarray:
    middles = QuadraturePoints(at.geometry, gauss(at.reference, 0), at.cells, None, slice(0))
    return middles.total_measure(None)[:, None]


# The geometric quantities that UFL need not lower, with their values [cell, point, *shape].
_OF_CELLS: dict[type, Callable] = {
    classes.SpatialCoordinate: _coordinates,
    classes.CellCoordinate: lambda at: at.points,
    classes.Jacobian: lambda at: at.jacobian,
    classes.CellVolume: _volumes,
    classes.ReferenceCellVolume: lambda at: at.reference.volume,
    classes.CellVertices: _corners,
    classes.CellEdgeVectors: _edge_vectors,
}
_OF_SIDES: dict[type, Callable] = {
    classes.FacetNormal: lambda qp: qp.area_normal / qp.measure[..., None],
    classes.FacetArea: lambda qp: qp.total_measure(qp.side)[:, None],
}
_GEOMETRY = _OF_CELLS | _OF_SIDES
# UFL defines these on straight cells only, and would warn before we can refuse them.
_LENGTHS = (classes.CellDiameter, classes.MinCellEdgeLength, classes.MaxCellEdgeLength)


class Formula:
    """A UFL expression of x, the cells' geometry, Constants, and functions with their derivatives.

    Making one is collective. It follows later changes of the Constants, functions and coordinates.

    Args:
        formula: The expression.
        msh: Its mesh.
        dtype: The scalar type of the problem, which decides whether √−1 has a value.
        name: What errors call it.

    Attributes:
        constants: The Constants in it.
        functions: The functions in it. Their ghost values are read as they are.
        parts: The functions' parts that have a single element.
        own_rule: The rule of its quadrature elements, if it has any.
        smoothness: How it varies within a cell.
        inputs: The nodes that `read` must evaluate.
        without_ranges: The part of it that has no range, if any, in words.
    """

    def __init__(self, formula: classes.Expr, msh: Mesh, dtype: np.dtype, name: str) -> None:
        check_formula(formula, name)
        self._name = name
        self._shape = formula.ufl_shape
        self._operators = operators_for(dtype)
        terminals = list(traverse_unique_terminals(formula))
        self.constants = [each for each in terminals if isinstance(each, fem.Constant)]
        self.functions = [each for each in terminals if isinstance(each, fem.Function)]
        if not all(map(is_plain_lagrange, self.functions)):
            meet(msh.comm)  # Other elements need the cells' orientations, which is collective.
        self.parts = {each: _single_parts(each) for each in self.functions}

        quadratures = [
            part for parts in self.parts.values() for part in parts if _is_quadrature(part)
        ]
        self._rules = [part.rule for part in quadratures]
        self.own_rule = next(iter(self._rules), None)

        expanded = expand_derivatives(formula)
        self.smoothness = Smoothness(expanded, msh)
        self._program = Program(_lowered(expanded, msh))
        self.inputs = self._program.inputs
        for node, _ in self.inputs:
            self._check_input(node)
        self.without_ranges = self._part_without_ranges()

    def check_rule(self, rule: Rule, on_sides: bool) -> None:
        """Refuse a rule, in the cells or on their sides, where the formula has no values."""
        if any(on_sides or rule is not own for own in self._rules):
            raise ValueError(
                f"{self._name} is known at quadrature points only, and is needed at others. "
                'Interpolate it into a ("DG", k) space.'
            )
        for node, _ in self.inputs:
            if type(node) in _OF_SIDES and not on_sides:
                kind = type(node).__name__
                raise ValueError(f"{self._name} has a {kind}, but is needed inside the cells.")

    def __call__(self, at: CellPoints) -> np.ndarray:
        """(cell, point, *shape) The formula's values; one point if it is constant on each cell."""
        inputs = {each: self.read(each.node, at, self.parts) for each in self.inputs}
        return self.combine(inputs, at)

    def read(self, node: classes.Expr, at: CellPoints, parts: Parts) -> np.ndarray:
        """(cell, point, *shape) The values of an input's node, with the functions from ``parts``.

        An axis along which they are constant may have one entry, or be missing.
        """
        inner, order = _without_derivatives(node)
        if isinstance(inner, fem.Constant):
            values = inner.value
        elif isinstance(inner, classes.ReferenceValue):
            [function] = inner.ufl_operands
            values = _joined([part.on_reference(at, order) for part in parts[function]])
            values = values.reshape(*values.shape[:2], *node.ufl_shape)
        elif order:
            values = _map_derivatives(at, order + isinstance(inner, classes.Jacobian))
        else:
            values = _GEOMETRY[type(inner)](at)
        return in_double_precision(values)

    def combine(self, inputs: Mapping[Input, np.ndarray], at: CellPoints) -> np.ndarray:
        """(cell, point, *shape) The formula's values at some points, from its inputs' values."""
        if self.smoothness.degree != 0:
            return self._program(self._operators, inputs, (len(at.cells), at.points.shape[-2]))
        at_first_point = {
            each: values[:, :1] if values.ndim == 2 + len(each.node.ufl_shape) else values
            for each, values in inputs.items()
        }
        return self._program(self._operators, at_first_point, (len(at.cells), 1))

    def ranges(self, pieces: Pieces, read: Callable | None = None) -> Ranges:
        """The formula's ranges on some pieces.

        Args:
            pieces: Where.
            read: Gives the values ``read(input, points)``, if the formula has restrictions.
        """

        def work(pieces: Pieces) -> Ranges:
            assert pieces.cases
            operators = RangeOperators(self._operators, pieces.cases)
            inputs = {each: self._input_on(pieces, each, read) for each in self.inputs}
            found = map(operators.lift, self._program.components(operators, inputs))
            return tensors.each(
                functools.partial(_on_all, len(pieces)), tensors.of(list(found), self._shape)
            )

        return pieces.by_cases(work)

    def _input_on(self, pieces: Pieces, source: Input, read: Callable | None) -> np.ndarray:
        """An input's values[piece, *shape] if it is constant on each piece, or else its ranges."""
        node = source.node
        if isinstance(node, classes.SpatialCoordinate):
            return pieces.x
        if isinstance(node, classes.FacetNormal) and not pieces.is_affine:
            return (-1 if source.restriction == "-" else 1) / pieces.measure * pieces.area_normal

        def sample(at: QuadraturePoints) -> np.ndarray:
            values = read(source, at) if read else self.read(node, at, self.parts)
            return values * np.ones((len(pieces), 1, *node.ufl_shape))

        if degree := self._degree(node, pieces.geometry):
            return np.asarray(pieces.polynomial(degree, sample), object)
        return sample(pieces.middles)[:, 0]

    def _degree(self, node: classes.Expr, geometry: Geometry) -> int:
        """A bound of the degree of an input's node in the reference coordinates."""
        inner, order = _without_derivatives(node)
        if isinstance(inner, classes.ReferenceValue):
            degree = max(part.degree for part in self.parts[inner.ufl_operands[0]])
        elif isinstance(inner, classes.SpatialCoordinate | classes.Jacobian):
            degree = geometry.degree
            order += isinstance(inner, classes.Jacobian)
        else:
            degree = int(isinstance(inner, classes.CellCoordinate))
        return max(degree - order, 0) if geometry.reference.is_simplex else degree

    def _part_without_ranges(self) -> str | None:
        """Name a function or an operator in the formula that has no range, if there is one."""
        if self.own_rule:
            return "a function that is known at quadrature points only"
        if any(is_macro(each.ufl_element()) for each in self.functions):
            return "a function of a macro element"
        varying = [each for each in self.inputs if not isinstance(each.node, fem.Constant)]
        unknown = [each for each in self._program.operators_on(varying) if each not in WITH_RULES]
        return f"a {unknown[0].__name__}" if unknown else None

    def _check_input(self, node: classes.Expr) -> None:
        """Refuse an input's node that `read` cannot evaluate."""
        inner, order = _without_derivatives(node)
        if isinstance(inner, classes.ReferenceValue):
            if order and any(map(_is_quadrature, self.parts[inner.ufl_operands[0]])):
                raise ValueError(
                    f"{self._name} has the derivative of a function that is known at quadrature "
                    'points only. Interpolate that into a ("DG", k) space.'
                )
            return
        known = (classes.SpatialCoordinate, classes.Jacobian) if order else tuple(_GEOMETRY)
        if not isinstance(inner, (fem.Constant, *known)):
            kind = "the derivative of a" if order else "a"
            raise ValueError(
                f"{self._name} has {kind} {type(inner).__name__}, which rtrecover cannot evaluate "
                'on this mesh. Put its values into a ("DG", k) Function.'
            )


class LoweredExpression:
    """An expression that is sampled at points which a user has chosen. Collective.

    It is called as a `FunctionField` is. If it may jump, as a conditional does, the points move a
    little into their cells, so that a jump along a facet gives each of the two cells its own value.

    Attributes:
        shape: The shape of its values.
        dtype: The type of its functions and Constants together.
        functions: The functions in it. Their ghost values are read as they are.
        degree: 0 if it is constant on each cell, and otherwise the highest among its functions, or
            1 if that is higher.
    """

    def __init__(self, formula: classes.Expr, msh: Mesh) -> None:
        self.shape = formula.ufl_shape
        self.dtype = _common_type(formula, msh)
        self._formula = Formula(formula, msh, self.dtype, "The expression")
        self.functions = self._formula.functions

        smoothness = self._formula.smoothness
        degrees = [part.degree for parts in self._formula.parts.values() for part in parts]
        self.degree = 0 if smoothness.degree == 0 else max([1, *degrees])
        self._inset = PROBE_INSETS[0] if smoothness.switches else 0.0

    def __call__(self, at: CellPoints) -> np.ndarray:
        """(cell, point, *shape) The expression's values at all of the points."""
        points = at.points + self._inset * (at.reference.centroid - at.points)
        values = self._formula(CellPoints(at.geometry, at.cells, points))
        return np.broadcast_to(values, (len(at.cells), points.shape[-2], *self.shape))


def check_formula(formula: classes.Expr, name: str) -> None:
    """Refuse an expression that is only a piece of a form, and has no values of its own."""
    if isinstance(formula, classes.Condition):
        raise ValueError(f"{name} is a condition. Pass ufl.conditional(condition, 1, 0).")
    if formula.ufl_free_indices:
        raise ValueError(f"{name} has a free index. Make it a tensor, with ufl.as_tensor.")
    for node in unique_pre_traversal(formula):
        is_symbol = isinstance(node, classes.FormArgument | classes.Constant)
        if is_symbol and not isinstance(node, fem.Function | fem.Constant):
            raise ValueError(
                f"{name} has a test or trial function, or another symbol without values. Put a "
                "dolfinx.fem.Function or Constant in its place."
            )
        if isinstance(node, classes.CellAvg | classes.FacetAvg):
            raise ValueError(
                f"{name} has a {type(node).__name__}, which needs the quadrature rule of a form. "
                'Project its operand into a ("DG", 0) Function, and use that.'
            )


def in_double_precision(values: np.ndarray) -> np.ndarray:
    """The values as real or complex doubles, whichever they are."""
    return np.asarray(values, np.result_type(values, np.float64))


def _on_all(count: int, values: Range) -> Range:
    """A range on so many pieces, from one in which one piece may stand for all."""
    if len(values.low) == count:
        return values
    return values.map(lambda array: np.broadcast_to(array, (*array.shape[:-1], count)))


def _lowered(formula: classes.Expr, msh: Mesh) -> classes.Expr:
    """The formula in terms of the reference cell. The map's derivatives need a second round."""
    is_straight = versions.coordinate_element(msh).degree == 1
    kept = (*_GEOMETRY, *(() if is_straight else _LENGTHS))
    formula = apply_function_pullbacks(formula)
    for _ in range(2):
        formula = apply_derivatives(apply_geometry_lowering(formula, kept))
    return formula


def _without_derivatives(node: classes.Expr) -> tuple[classes.Expr, int]:
    """What a node is a derivative of on the reference cell, and the order, which may be 0."""
    order = 0
    while isinstance(node, classes.ReferenceGrad):
        [node] = node.ufl_operands
        order += 1
    return node, order


def _common_type(formula: classes.Expr, msh: Mesh) -> np.dtype:
    """The scalar type that holds the mesh's coordinates and all values in a formula."""
    terminals = list(traverse_unique_terminals(formula))
    types = [each.dtype for each in terminals if isinstance(each, fem.Function | fem.Constant)]
    if any(isinstance(each, classes.ComplexValue) for each in terminals):
        types.append(np.complex64)
    return np.result_type(msh.geometry.x.dtype, *types)


def _single_parts(function: fem.Function) -> list:
    """A function's parts that have a single element, in the order of its reference values."""
    element = function.ufl_element()
    if element.is_mixed:
        return [single for part in function.split() for single in _single_parts(part)]
    return [QuadratureFunction(function) if element.is_quadrature else FunctionField(function)]


def _is_quadrature(part: object) -> bool:
    """Whether a function's part is known at quadrature points only."""
    return isinstance(part, QuadratureFunction)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """Join parts[i][cell, point, component, ...], of which the constant ones have one point."""
    if len(parts) == 1:
        return parts[0]
    points = max(part.shape[1] for part in parts)
    return np.concatenate([part.repeat(points // part.shape[1], axis=1) for part in parts], 2)


def _map_derivatives(at: CellPoints, order: int) -> np.ndarray:
    """(cell, point, axis, *reference axes) The derivatives of x of one positive order."""
    nodes = at.geometry.nodes(at.cells)[..., : at.dim]
    table = at.geometry.shape_functions(at.points, order)[derivatives_below(order, at.dim) :]
    offsets = nodes - nodes[:, :1]
    return by_axes(np.stack([each @ offsets for each in table]), at.dim, order)
