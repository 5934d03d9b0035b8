"""Evaluate a UFL expression at points that differ from cell to cell.

FFCx compiles an expression for one set of reference points, so each probed point would need a
compilation of its own. Instead UFL lowers the expression to derivatives on the reference cell,
and Basix tabulates those at any points.
"""

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.corealg.traversal import traverse_unique_terminals

from ..reference.rules import PROBE_INSETS, gauss
from .formulas import Expression
from .functions import FunctionField, by_axes
from .geometry import Geometry
from .interpreter import Program
from .points import CellPoints, QuadraturePoints

_KEPT = (classes.Jacobian, classes.CellCoordinate, classes.CellVolume)


class LoweredExpression:
    """An expression of x, Constants, and functions of any element with their derivatives.

    Making one is collective. It is sampled as a `FunctionField` is. If it may jump, as a
    conditional does, the points move a little into their cells, so that a jump along a facet gives
    each of the two cells its own value.

    Attributes:
        shape: That of its values.
        dtype: The type of its functions and Constants together.
        functions: Those in it. Their ghost values are read as they are.
        degree: 0 if it is constant on each cell, and otherwise the highest among its functions, or
            1 if that is higher.
    """

    def __init__(self, formula: classes.Expr, msh: Mesh) -> None:
        self._geometry, terminals = Geometry(msh), list(traverse_unique_terminals(formula))
        self.shape, self.dtype = formula.ufl_shape, _common_type(terminals, msh)
        self.functions = [each for each in terminals if isinstance(each, fem.Function)]
        self._parts = {each: [*map(FunctionField, _single_parts(each))] for each in self.functions}
        self._program = Program(_lowered(formula))
        self._inputs = {node: self._input(node) for node in self._program.inputs}

        plain = Expression(formula, msh, self.dtype)
        degrees = [part.degree for parts in self._parts.values() for part in parts]
        self.degree = 0 if plain.degree == 0 else max([1, *degrees])
        self._inset = PROBE_INSETS[0] if plain.switches else 0.0

    def __call__(self, at: CellPoints) -> np.ndarray:
        """(cell, point, *shape) Its values."""
        points = at.points + self._inset * (at.reference.centroid - at.points)
        at = CellPoints(self._geometry, at.cells, points)
        precision = np.result_type(self.dtype, np.float64)
        values = {
            node: np.asarray(look_up(at), precision) for node, look_up in self._inputs.items()
        }
        return self._program(values, (len(at.cells), points.shape[-2]))

    def _input(self, node: classes.Expr) -> Callable[[CellPoints], np.ndarray]:
        """What gives the values (cell, point, *shape) of one of the program's inputs."""
        geometry, inner, order = self._geometry, node, 0
        while isinstance(inner, classes.ReferenceGrad):
            [inner], order = inner.ufl_operands, order + 1
        match inner:
            case classes.ReferenceValue():
                parts = self._parts[inner.ufl_operands[0]]

                def joined(at: CellPoints) -> np.ndarray:
                    values = np.concatenate([part.on_reference(at, order) for part in parts], 2)
                    return values.reshape(*values.shape[:2], *node.ufl_shape)

                return joined
            case classes.Jacobian():
                return lambda at: (
                    _map_derivatives(geometry, at, order + 1) if order else at.jacobian
                )
            case classes.SpatialCoordinate():
                return lambda at: _map_derivatives(geometry, at, order)
        match node:
            case fem.Constant():
                return lambda _: node.value
            case classes.CellCoordinate():
                return lambda at: at.points
            case classes.CellVolume():
                return lambda at: _volumes(geometry, at.cells)[:, None]
            case classes.CellVertices():
                return lambda at: _corners(geometry, at)
            case classes.CellEdgeVectors():
                edges = geometry.reference.edges
                return lambda at: np.diff(_corners(geometry, at)[:, :, edges], axis=3)[..., 0, :]
        raise ValueError(
            f"The expression has a {type(inner).__name__}, which has no value at a point inside a "
            "cell. Build it from Functions, Constants, x and the cell's size."
        )


def _lowered(formula: classes.Expr) -> classes.Expr:
    """The formula in terms of the reference cell. The map's derivatives need a second round."""
    formula = apply_function_pullbacks(expand_derivatives(formula))
    for _ in range(2):
        formula = apply_derivatives(apply_geometry_lowering(formula, _KEPT))
    return formula


def _common_type(terminals: list[classes.Expr], msh: Mesh) -> np.dtype:
    types = [each.dtype for each in terminals if isinstance(each, fem.Function | fem.Constant)]
    if any(isinstance(each, classes.ComplexValue) for each in terminals):
        types.append(np.complex64)
    return np.result_type(msh.geometry.x.dtype, *types)


def _single_parts(function: fem.Function) -> list[fem.Function]:
    """The parts that have a single element, in the order of the function's reference values."""
    if not function.ufl_element().is_mixed:
        return [function]
    return [single for part in function.split() for single in _single_parts(part)]


def _map_derivatives(geometry: Geometry, at: CellPoints, order: int) -> np.ndarray:
    """(cell, point, axis, *reference axes) The derivatives of x of one order."""
    if not order:
        return geometry.images(at.cells, at.points)
    nodes = geometry.nodes(at.cells)[..., : at.dim]
    table = geometry.shape_functions(at.points, order)
    offsets = nodes - nodes[:, :1]
    return by_axes(np.stack([each @ offsets for each in table]), at.dim, order)


def _corners(geometry: Geometry, at: CellPoints) -> np.ndarray:
    """(cell, 1, corner, axis) Where the cells' corners lie."""
    return geometry.nodes(at.cells)[:, None, : len(at.reference.corners), : at.dim]


def _volumes(geometry: Geometry, cells: np.ndarray) -> np.ndarray:
    middles = QuadraturePoints(geometry, gauss(geometry.reference, 0), cells, None, slice(0))
    return middles.total_measure(None)
