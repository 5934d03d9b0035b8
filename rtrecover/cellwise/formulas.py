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

from ..bridge import topology, versions
from ..bridge.spaces import is_macro
from ..parallel.errors import meet
from ..reference.cell import ReferenceCell
from ..reference.rules import Rule
from .fields import Field, Sampler, Switch
from .functions import FunctionField, is_lagrange
from .interpreter import Program, inputs_of
from .points import QuadraturePoints

_SWITCHES = (classes.Conditional, classes.MinValue, classes.MaxValue)
# By default FFCx moves a point that is within 1e-6 of a corner onto it, and perhaps across a jump.
_EXACT_TABLES = {"table_rtol": 1e-15, "table_atol": 1e-14}
_KEEP_POLYNOMIALS = (
    *(classes.Sum, classes.Product, classes.IndexSum, classes.Indexed, classes.ComponentTensor),
    *(classes.ListTensor, classes.Grad, classes.Variable, classes.Conj, classes.Real, classes.Imag),
)
_own_rules: dict[tuple[ReferenceCell, bytes, bytes], Rule] = {}


class Expression(Field):
    """A UFL expression.

    NumPy evaluates it if it has no other inputs than x, the normal, Constants and Lagrange or DG
    functions. Otherwise FFCx compiles it, once for each set of points.
    """

    def __init__(self, formula: classes.Expr, msh: Mesh, dtype: np.dtype) -> None:
        self._formula, self._mesh, self._reference = formula, msh, topology.reference_of(msh)
        self._compiled: dict[tuple[bytes, bool], fem.Expression] = {}
        terminals = list(traverse_unique_terminals(formula))
        self._functions = [each for each in terminals if isinstance(each, fem.Function)]
        self._constants = [each for each in terminals if isinstance(each, fem.Constant)]
        self._dtype = next((each.dtype for each in self._functions + self._constants), dtype)
        self._side_normal = fem.Constant(msh, np.zeros(msh.topology.dim, self._dtype))

        expanded = expand_derivatives(formula)
        curved = versions.coordinate_element(msh).degree > 1
        varying = _varying(expanded, curved)
        self.switches = any(isinstance(node, _SWITCHES) for node in varying)
        self.degree = estimate_total_polynomial_degree(expanded) if varying else 0
        if (varying and curved) or not all(_keeps_polynomials(node, varying) for node in varying):
            self.degree = None
        self._inputs = inputs_of(expanded)
        self._program = Program(expanded) if all(map(_needs_no_compiling, self._inputs)) else None
        self._conditions = list(dict.fromkeys(_conditions(varying)))
        for element in (function.ufl_element() for function in self._functions):
            if element.is_quadrature:
                self.own_rule = _rule_of(self._reference, *element.custom_quadrature())
                self.degree = None
            elif is_macro(element):  # it has kinks inside the cells
                self.degree, self.switches = None, True

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        if self.own_rule and rule is not self.own_rule:
            raise ValueError(
                f"{self.name} is known at quadrature points only, and is needed at others. "
                'Interpolate it into a ("DG", k) space.'
            )
        if self._program:
            return self._interpreter(self._program, rule, on_sides)
        points, cell = rule.points[: 1 if self.degree == 0 else None], self._reference
        if on_sides:  # on the cell, whose facets' orientation is the same in all versions
            points = np.vstack([cell.on_side(points, side) for side in range(len(cell.sides))])
        key = points.tobytes(), on_sides
        if key not in self._compiled:
            self._compiled[key] = self._compile(points, on_sides)
        compiled = self._compiled[key]

        def sample(qp: QuadraturePoints) -> np.ndarray:
            if qp.side is None:
                return versions.evaluate(compiled, self._mesh, qp.cells)
            self._side_normal.value = cell.normals[qp.side]
            values = versions.evaluate(compiled, self._mesh, qp.cells)
            return np.split(values, len(cell.sides), axis=1)[qp.side]

        return sample

    def _interpreter(self, program: Program, rule: Rule, on_sides: bool) -> Sampler:
        if not on_sides and any(isinstance(node, classes.FacetNormal) for node in self._inputs):
            raise ValueError(f"{self.name} has a FacetNormal, but is needed inside the cells.")
        functions = {node: FunctionField(node) for node in self._inputs if is_lagrange(node)}

        def look_up(node: classes.Expr, qp: QuadraturePoints) -> np.ndarray:
            if isinstance(node, classes.SpatialCoordinate):
                return np.moveaxis(qp.x[: qp.dim], 0, 2)
            if isinstance(node, classes.FacetNormal):
                return qp.area_normal / qp.measure[..., None]
            return functions[node](qp) if node in functions else node.value

        def sample(qp: QuadraturePoints) -> np.ndarray:
            size = len(qp.cells), 1 if self.degree == 0 else len(qp.points)
            return program({node: look_up(node, qp) for node in self._inputs}, size)

        return sample

    def _compile(self, points: np.ndarray, on_sides: bool) -> fem.Expression:
        msh, formula = self._mesh, self._formula
        if on_sides:
            jacobian = ufl.Jacobian(msh)
            normal = ufl.inv(jacobian).T * self._side_normal
            length = ufl.sqrt(ufl.dot(normal, normal))
            area = abs(ufl.det(jacobian)) * self._reference.volume * length
            facet = {ufl.FacetNormal(msh): normal / length, ufl.FacetArea(msh): area}
            formula = ufl.replace(expand_derivatives(formula), facet)
        # DOLFINx refuses an expression in which no trace of the mesh is left, such as ∇x.
        trace = fem.Constant(msh, np.zeros(formula.ufl_shape, self._dtype))
        formula += trace * ufl.SpatialCoordinate(msh)[0]
        meet(msh.comm)  # compiling is collective
        points = np.ascontiguousarray(points, msh.geometry.x.dtype)
        # FFCx looks for compiled code under the printed points, which NumPy would round and cut.
        with np.printoptions(threshold=sys.maxsize, formatter={"float": lambda x: float(x).hex()}):
            return fem.Expression(formula, points, msh.comm, _EXACT_TABLES, dtype=self._dtype)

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


def _needs_no_compiling(node: classes.Expr) -> bool:
    plain = classes.SpatialCoordinate | classes.FacetNormal | fem.Constant
    return isinstance(node, plain) or is_lagrange(node)


def _rule_of(cell: ReferenceCell, points: np.ndarray, weights: np.ndarray) -> Rule:
    """The rule of a quadrature element. Equal ones are one object, as rules compare by identity."""
    key = cell, points.tobytes(), weights.tobytes()
    return _own_rules.setdefault(key, Rule(cell, points, weights / weights.sum()))


def _varying(formula: classes.Expr, curved: bool) -> dict[classes.Expr, None]:
    """The nodes that are not constant on each cell, in order."""
    found: dict[classes.Expr, None] = {}
    for node in unique_post_traversal(formula):
        if isinstance(node, classes.Coefficient):
            varies = not node.is_cellwise_constant() or node.ufl_element().is_quadrature
        elif isinstance(node, classes.GeometricQuantity):
            varies = curved or isinstance(node, classes.SpatialCoordinate | classes.CellCoordinate)
        else:
            varies = any(operand in found for operand in node.ufl_operands)
        if varies:
            found[node] = None
    return found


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
