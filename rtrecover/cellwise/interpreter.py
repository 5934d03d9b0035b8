"""Evaluate a UFL expression with NumPy, which needs no compiling and takes any number of points.

FFCx takes seconds to compile an expression for a rule of many points, and again for each rule.
Here a `Program` lists the expression's scalar operations by their UFL types, and a table gives each
type its meaning.
"""

import functools
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from ufl import classes

Operators = Mapping[type, Callable]


def _on_real_parts(function: Callable) -> Callable:
    return lambda *operands: function(*map(np.real, operands))


def _principal_value(function: Callable) -> Callable:
    """Continue a function beyond its real domain. Values that are real stay exactly so."""

    def continued(*operands: np.ndarray) -> np.ndarray:
        # Adding zero turns −0 into +0, so that all of a branch cut belongs to its upper side.
        values = function(*(each + 0.0 for each in operands))
        is_outside = np.isnan(values)
        if not is_outside.any():
            return values
        return np.where(is_outside, function(*(each + 0j for each in operands)), values)

    return continued


def _complex_quotient(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """As in C, a number over infinity is 0, though the overflow may have left a part NaN."""
    return np.where(np.isinf(denominator) & np.isfinite(numerator), 0, numerator / denominator)


# Each operator acts on all components of its operands alike.
REAL: Operators = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: np.divide,
    classes.Power: operator.pow,
    classes.Abs: abs,
    classes.Conj: np.conj,
    classes.Real: np.real,
    classes.Imag: np.imag,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Erf: special.erf,
    classes.BesselJ: special.jv,
    classes.BesselY: special.yv,
    classes.BesselI: special.iv,
    classes.BesselK: special.kv,
    classes.Atan2: _on_real_parts(np.arctan2),
    classes.MinValue: _on_real_parts(np.fmin),  # As in C, a number wins over NaN.
    classes.MaxValue: _on_real_parts(np.fmax),
    classes.LT: _on_real_parts(np.less),
    classes.LE: _on_real_parts(np.less_equal),
    classes.GT: _on_real_parts(np.greater),
    classes.GE: _on_real_parts(np.greater_equal),
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Conditional: np.where,
}
WITH_BRANCH_CUTS = (
    *(classes.Power, classes.Sqrt, classes.Ln, classes.Acos, classes.Asin),
    *(classes.BesselJ, classes.BesselY, classes.BesselI, classes.BesselK),
)
COMPLEX: Operators = {
    **REAL,
    **{kind: _principal_value(REAL[kind]) for kind in WITH_BRANCH_CUTS},
    classes.Division: _complex_quotient,
}


class Input(NamedTuple):
    """A part of an expression whose values a program must be given.

    Attributes:
        node: A terminal or one of its derivatives; or any node that is not a known operator.
        restriction: The side of a facet from which it is taken, "+" or "-". Otherwise it is empty.
    """

    node: classes.Expr
    restriction: str


class _Load(NamedTuple):
    """The action that reads one component of an input."""

    source: Input
    component: tuple[int, ...]


class _Step(NamedTuple):
    """A number, a `_Load` or an operator's type; and the earlier steps that are its operands."""

    action: Any
    operands: tuple[int, ...]


class _Scalar(NamedTuple):
    """One component of a node, with a value for each free index, by the index's count."""

    node: classes.Expr
    component: tuple[int, ...]
    indices: dict[int, int]
    restriction: str

    def operand(self, place: int, component: tuple[int, ...]) -> "_Scalar":
        """A component of one of the node's operands, under the same indices and restriction."""
        return self._replace(node=self.node.ufl_operands[place], component=component)

    def key(self) -> tuple:
        """All that decides the scalar's value. Indices that its node does not use are left out."""
        is_condition = isinstance(self.node, classes.Condition)  # UFL does not list their indices.
        used = self.indices if is_condition else self.node.ufl_free_indices
        values = tuple((each, self.indices[each]) for each in used)
        return self.node, self.component, values, self.restriction


class Program:
    """An expression as a list of operations on scalar arrays, in which none comes twice.

    Args:
        formula: An expression whose derivatives and tensor algebra UFL has expanded.

    Attributes:
        shape: That of the formula.
        inputs: The parts of the formula whose values it must be given.
    """

    def __init__(self, formula: classes.Expr) -> None:
        self.shape = formula.ufl_shape
        self._steps: list[_Step] = []
        self._known: dict[tuple, int] = {}
        self._operations: dict[_Step, int] = {}
        components = [_Scalar(formula, each, {}, "") for each in np.ndindex(self.shape)]
        self._results = [self._visit(each) for each in components]
        self._known.clear()
        self._operations.clear()

        loads = (step.action for step in self._steps if isinstance(step.action, _Load))
        self.inputs = list(dict.fromkeys(load.source for load in loads))
        last_uses = {used: i for i, step in enumerate(self._steps) for used in step.operands}
        self._last_uses = last_uses | dict.fromkeys(self._results, -1)

    def __call__(
        self, operators: Operators, inputs: Mapping[Input, Any], size: tuple[int, int]
    ) -> np.ndarray:
        """(cell, point, *shape) The values of the expression.

        Args:
            operators: `REAL`, where √−1 is NaN; or `COMPLEX`, where it is i.
            inputs: The values [cell, point, *shape] of each input. Leading axes may be missing.
            size: The numbers of cells and of points.
        """
        results = [np.broadcast_to(each, size) for each in self.components(operators, inputs)]
        return np.stack(results, axis=-1).reshape(*size, *self.shape)

    def components(self, operators: Operators, inputs: Mapping[Input, Any]) -> list:
        """The value of each component, row by row, in whatever form the operators give it."""
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):  # A condition may guard a branch that is not finite.
            for i, (action, operands) in enumerate(self._steps):
                if operands:
                    values[i] = operators[action](*(values[each] for each in operands))
                elif isinstance(action, _Load):
                    values[i] = inputs[action.source][(..., *action.component)][()]
                else:
                    values[i] = action
                for each in {each for each in operands if self._last_uses[each] == i}:
                    del values[each]
        return [values[each] for each in self._results]

    def operators_on(self, sources: Collection[Input]) -> list[type]:
        """The operators whose operands depend on some of these inputs."""
        found: dict[int, Any] = {}
        for i, (action, operands) in enumerate(self._steps):
            if isinstance(action, _Load) and action.source in sources:
                found[i] = None
            elif any(each in found for each in operands):
                found[i] = action
        return list(dict.fromkeys(filter(None, found.values())))

    def _add(self, action: Any, *operands: int) -> int:
        step = _Step(action, operands)
        if operands and self._operations.setdefault(step, len(self._steps)) < len(self._steps):
            return self._operations[step]
        self._steps.append(step)
        return len(self._steps) - 1

    def _visit(self, scalar: _Scalar) -> int:
        """The step that gives a scalar, which is added unless it is known."""
        key = scalar.key()
        if key not in self._known:
            self._known[key] = self._translate(scalar)
        return self._known[key]

    def _translate(self, scalar: _Scalar) -> int:
        """Add the steps that compute a scalar, and return the one that gives its value."""
        node, component, indices, restriction = scalar
        if type(node) in REAL:
            operands = [
                self._visit(scalar.operand(place, component if _shape(each) else ()))
                for place, each in enumerate(node.ufl_operands)
            ]
            return self._add(type(node), *operands)

        match node:
            case classes.Zero():
                return self._add(np.float64(0))
            case classes.ScalarValue():
                return self._add(np.float64(1) * node.value())
            case classes.Identity():
                return self._add(np.float64(component[0] == component[1]))
            case classes.Variable():
                return self._visit(scalar.operand(0, component))
            case classes.Restricted():
                return self._visit(scalar.operand(0, component)._replace(restriction=node.side()))
            case classes.ListTensor():
                return self._visit(scalar.operand(component[0], component[1:]))
            case classes.Indexed():
                chosen = tuple(
                    int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                    for i in node.ufl_operands[1]
                )
                return self._visit(scalar.operand(0, chosen))
            case classes.ComponentTensor():
                counts = [i.count() for i in node.ufl_operands[1]]
                bound = indices | dict(zip(counts, component, strict=True))
                return self._visit(scalar.operand(0, ())._replace(indices=bound))
            case classes.IndexSum():
                terms = []
                for value in range(node.dimension()):
                    bound = indices | {node.index().count(): value}
                    terms.append(self._visit(scalar.operand(0, component)._replace(indices=bound)))
                return functools.reduce(functools.partial(self._add, classes.Sum), terms)
        return self._add(_Load(Input(node, restriction), component))


def _shape(node: classes.Expr) -> tuple[int, ...]:
    return () if isinstance(node, classes.Condition) else node.ufl_shape


def operators_for(dtype: np.dtype) -> Operators:
    """The table of operators for a problem with this scalar type."""
    return COMPLEX if np.dtype(dtype).kind == "c" else REAL
