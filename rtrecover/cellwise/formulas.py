"""Fields that are given by a formula: in UFL, or as a Python function of x."""

import functools
import math
import sys
from collections.abc import Callable, Iterator

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from .. import terminal
from ..bridge import topology, versions
from ..bridge.spaces import is_macro
from ..parallel.errors import meet
from ..reference.cell import ReferenceCell
from ..reference.rules import Rule
from .fields import Field, Sampler, Switch
from .functions import FunctionField, is_lagrange
from .interpreter import Program
from .points import QuadraturePoints

_COORDINATES = (classes.SpatialCoordinate, classes.CellCoordinate)
_SWITCHES = (classes.Conditional, classes.MinValue, classes.MaxValue)
# By default FFCx moves a point that is within 1e-6 of a corner onto it, and perhaps across a jump.
_EXACT_TABLES = {"table_rtol": 1e-15, "table_atol": 1e-14}
_KEEP_POLYNOMIALS = (
    *(classes.Sum, classes.Product, classes.IndexSum, classes.Indexed, classes.ComponentTensor),
    *(classes.ListTensor, classes.Grad, classes.Variable, classes.Conj, classes.Real, classes.Imag),
)
_own_rules: dict[tuple[ReferenceCell, bytes, bytes], Rule] = {}


class Expression(Field):
    """A UFL expression, which NumPy evaluates.

    Its inputs need no compiling if they are x, the normal, the size of the cell or the side,
    Constants, or Lagrange or DG functions. FFCx compiles each of the others, such as a gradient,
    once for each set of points.
    """

    def __init__(self, formula: classes.Expr, msh: Mesh, dtype: np.dtype) -> None:
        self._mesh, self._reference = msh, topology.reference_of(msh)
        self._compiled: dict[tuple[classes.Expr, bytes], fem.Expression] = {}
        terminals = list(traverse_unique_terminals(formula))
        self._functions = [each for each in terminals if isinstance(each, fem.Function)]
        self._constants = [each for each in terminals if isinstance(each, fem.Constant)]
        self._dtype = next((each.dtype for each in self._functions + self._constants), dtype)

        expanded = expand_derivatives(formula)
        self._program = Program(expanded)
        is_straight = versions.coordinate_element(msh).degree == 1
        is_affine = is_straight and self._reference.is_simplex  # wherever the mesh may move
        varying = _varying(expanded, is_affine)
        self.switches = any(isinstance(node, _SWITCHES) for node in varying)
        self._conditions = list(dict.fromkeys(_conditions(varying)))
        self.degree = _degree(expanded, is_affine) if is_straight or not varying else None
        self._affine_degree = _degree(expanded, is_affine=True)
        for element in (function.ufl_element() for function in self._functions):
            if element.is_quadrature:
                self.own_rule = _rule_of(self._reference, *element.custom_quadrature())
            elif is_macro(element):  # it has kinks inside the cells
                self.switches = True
            else:
                continue
            self.degree = self._affine_degree = None

    @property
    def affine_degree(self) -> int | None:
        """See `Field`."""
        return self._affine_degree

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        if self.own_rule and rule is not self.own_rule:
            raise ValueError(
                f"{self.name} is known at quadrature points only, and is needed at others. "
                'Interpolate it into a ("DG", k) space.'
            )
        points = rule.points[:1] if self.degree == 0 else rule.points
        inputs = {node: self._input(node, points, on_sides) for node in self._program.inputs}

        def sample(qp: QuadraturePoints) -> np.ndarray:
            values = {node: look_up(qp) for node, look_up in inputs.items()}
            return self._program(values, (len(qp.cells), len(points)))

        return sample

    def _input(self, node: classes.Expr, points: np.ndarray, on_sides: bool) -> Sampler:
        """The sampler of one of the program's inputs. Collective."""
        if isinstance(node, classes.FacetNormal | classes.FacetArea) and not on_sides:
            kind = type(node).__name__
            raise ValueError(f"{self.name} has a {kind}, but is needed inside the cells.")
        match node:
            case fem.Constant():
                return lambda _: node.value
            case classes.SpatialCoordinate():
                return lambda qp: np.moveaxis(qp.x[: qp.dim], 0, 2)
            case classes.FacetNormal():  # on a straight edge, one point may stand for all
                return lambda qp: (qp.area_normal / qp.measure[..., None])[:, : len(points)]
            case classes.FacetArea():
                return lambda qp: qp.total_measure(qp.side)[:, None]
            case classes.CellVolume():  # which FFCx knows on straight simplices only
                return lambda qp: qp.total_measure(None)[:, None]
        if is_lagrange(node):
            return FunctionField(node)

        sides = range(len(self._reference.sides))
        if on_sides:  # on the cell, whose facets' orientation is the same in all versions
            points = np.vstack([self._reference.on_side(points, side) for side in sides])
        key = node, points.tobytes()
        if key not in self._compiled:
            with terminal.activity(f"compiling {self.name}"):
                self._compiled[key] = self._compile(node, points)

        def sample(qp: QuadraturePoints) -> np.ndarray:
            values = versions.evaluate(self._compiled[key], self._mesh, qp.cells)
            return values if qp.side is None else np.split(values, len(sides), axis=1)[qp.side]

        return sample

    def _compile(self, node: classes.Expr, points: np.ndarray) -> fem.Expression:
        msh = self._mesh
        meet(msh.comm)  # compiling is collective
        points = np.ascontiguousarray(points, msh.geometry.x.dtype)
        # FFCx looks for compiled code under the printed points, which NumPy would round and cut.
        with np.printoptions(threshold=sys.maxsize, formatter={"float": lambda x: float(x).hex()}):
            return fem.Expression(node, points, msh.comm, _EXACT_TABLES, dtype=self._dtype)

    def state(self) -> list[np.ndarray]:
        """The values of its Constants and Functions."""
        return [each.value for each in self._constants] + [each.x.array for each in self._functions]

    @functools.cached_property
    def conditions(self) -> list[Switch]:
        """See `Field`."""
        field = functools.partial(Expression, msh=self._mesh, dtype=self._dtype)
        return [
            Switch(field(ufl.conditional(each, 1.0, 0.0)), [*map(field, _levels(each))])
            for each in self._conditions
        ]


def _rule_of(cell: ReferenceCell, points: np.ndarray, weights: np.ndarray) -> Rule:
    """The rule of a quadrature element. Equal ones are one object, as rules compare by identity."""
    key = cell, points.tobytes(), weights.tobytes()
    return _own_rules.setdefault(key, Rule(cell, points, weights / weights.sum()))


def _varying(formula: classes.Expr, is_affine: bool) -> dict[classes.Expr, None]:
    """The nodes that are not constant on each cell, in order."""
    found: dict[classes.Expr, None] = {}
    for node in unique_post_traversal(formula):
        if isinstance(node, classes.Coefficient):
            varies = not node.is_cellwise_constant() or node.ufl_element().is_quadrature
        elif isinstance(node, classes.GeometricQuantity):
            is_constant = is_affine or node.is_cellwise_constant()
            varies = isinstance(node, _COORDINATES) or not is_constant
        else:
            varies = any(operand in found for operand in node.ufl_operands)
        if varies:
            found[node] = None
    return found


def _degree(formula: classes.Expr, is_affine: bool) -> int | None:
    """The degree in the reference coordinates, under a map of degree 1; None for no polynomial."""
    varying = _varying(formula, is_affine)
    if not varying:
        return 0
    if not is_affine and any(map(_needs_jacobian, varying)):
        return None
    is_polynomial = all(_keeps_polynomials(node, varying) for node in varying)
    return estimate_total_polynomial_degree(formula) if is_polynomial else None


def _needs_jacobian(node: classes.Expr) -> bool:
    """Whether its values depend on the Jacobian, and so are no polynomial where that varies."""
    if isinstance(node, classes.Coefficient):
        element = node.ufl_element()
        return any(
            each.pullback != ufl.identity_pullback for each in element.sub_elements or [element]
        )
    is_geometric = isinstance(node, classes.GeometricQuantity | classes.Grad)
    return is_geometric and not isinstance(node, _COORDINATES)


def _keeps_polynomials(node: classes.Expr, varying: dict) -> bool:
    if isinstance(node, classes.Division):
        return node.ufl_operands[1] not in varying
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        return isinstance(exponent, classes.IntValue) and int(exponent) >= 0
    return not node.ufl_operands or isinstance(node, _KEEP_POLYNOMIALS)


def _conditions(varying: dict) -> Iterator[classes.Condition]:
    """The conditions on x alone that switch something on, where the formula is otherwise flat."""

    def on_place(condition: classes.Condition) -> bool:
        others = (classes.Coefficient, classes.GeometricFacetQuantity)
        if any(isinstance(each, others) for each in traverse_unique_terminals(condition)):
            return False
        return condition in varying and not condition.ufl_operands[0].ufl_free_indices

    def parts(condition: classes.Condition) -> Iterator[classes.Condition]:
        operands = [each for each in condition.ufl_operands if isinstance(each, classes.Condition)]
        if isinstance(condition, classes.OrCondition) or not all(map(on_place, operands)):
            for operand in operands:
                yield from parts(operand)
        elif on_place(condition):
            yield condition

    for node in varying:
        if isinstance(node, classes.Conditional):
            condition, if_true, if_false = node.ufl_operands
            if if_false not in varying and not isinstance(if_true, classes.Zero):
                yield from parts(condition)
            elif isinstance(if_true, classes.Zero) and on_place(condition):
                yield ufl.Not(condition)


def _levels(condition: classes.Condition) -> list[classes.Expr]:
    """Expressions that are negative wherever the condition holds."""
    if isinstance(condition, classes.AndCondition):
        return [level for each in condition.ufl_operands for level in _levels(each)]
    if isinstance(condition, classes.NotCondition):
        [inner] = condition.ufl_operands
        return [] if isinstance(inner, classes.AndCondition) else [-each for each in _levels(inner)]
    left, right = condition.ufl_operands
    if isinstance(condition, classes.LT | classes.LE):
        return [left - right]
    return [right - left] if isinstance(condition, classes.GT | classes.GE) else []


class PythonFunction(Field):
    """A function of x[3, point], as ``Function.interpolate`` takes. It is sampled directly."""

    degree = None
    switches = True

    def __init__(self, function: Callable, shapes: list[tuple[int, ...]], dtype: np.dtype) -> None:
        self._function, self._shapes, self._dtype = function, shapes, dtype

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        def sample(qp: QuadraturePoints) -> np.ndarray:
            if not len(qp.cells):
                return np.empty((0, 1, *self._shapes[0]))
            x = qp.x.reshape(3, -1)
            values = self._checked(_stacked(self._function(x.copy()), x.shape[1]))
            return np.moveaxis(values, -1, 0).reshape(*qp.x.shape[1:], *values.shape[:-1])

        return sample

    def _checked(self, values: np.ndarray) -> np.ndarray:
        """(*shape, point) DOLFINx lets a tensor's entries come in one list."""
        if not np.can_cast(values.dtype, self._dtype, "same_kind"):
            raise ValueError(
                f"{self.name} returned {values.dtype}, but the problem holds "
                f"{np.dtype(self._dtype)}. Return a NumPy array of such numbers."
            )
        for shape in self._shapes:
            if values.shape[:-1] in (shape, (math.prod(shape),)):
                return values.reshape(*shape, -1)
        allowed = " or ".join(str((*shape, values.shape[-1])) for shape in self._shapes)
        raise ValueError(
            f"For x of the shape (3, {values.shape[-1]}), {self.name} returned the shape "
            f"{values.shape}; it must return {allowed}."
        )


def _stacked(result: object, points: int) -> np.ndarray:
    """(..., point) What a function returned, with plain numbers repeated for each point."""
    if isinstance(result, list | tuple) and len(result) != points:
        return np.stack([_stacked(each, points) for each in result])
    values = np.asarray(result)
    if values.shape[-1:] == (points,):
        return values
    return np.broadcast_to(values[..., None], (*values.shape, points))
