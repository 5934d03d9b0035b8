"""Evaluate a UFL expression with NumPy, which needs no compiling and takes any number of points.

FFCx takes seconds to compile an expression for a rule of many points, and again for each rule.
"""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special
from ufl import classes

Indices = dict[int, int]  # the values of free indices, by their counts


def _on_real_parts(function: Callable) -> Callable:
    return lambda *operands: function(*map(np.real, operands))


# These act on each component of their operands alike.
_ELEMENTWISE: dict[type, Callable] = {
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
    classes.MinValue: _on_real_parts(np.minimum),
    classes.MaxValue: _on_real_parts(np.maximum),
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


def _is_scalar(node: classes.Expr) -> bool:
    return isinstance(node, classes.Condition) or not node.ufl_shape


class Program:
    """An expression as a list of operations on scalar arrays, in which none comes twice.

    Its derivatives must have been expanded.

    Attributes:
        inputs: The nodes whose values it must be given: terminals, and their gradients.
    """

    def __init__(self, formula: classes.Expr) -> None:
        self._shape = formula.ufl_shape
        self._steps: list[tuple[Any, tuple[int, ...]]] = []  # operations, and their operands' steps
        self._known: dict[tuple, int] = {}
        self._results = [self._visit(formula, each, {}) for each in np.ndindex(self._shape)]
        self._known.clear()
        last_uses = {used: i for i, (_, operands) in enumerate(self._steps) for used in operands}
        self.inputs = [*dict.fromkeys(step[0] for step, _ in self._steps if type(step) is tuple)]
        self._last_uses = last_uses | dict.fromkeys(self._results, -1)

    def __call__(
        self, inputs: Mapping[classes.Expr, np.ndarray], size: tuple[int, int]
    ) -> np.ndarray:
        """(cell, point, *shape) The values, from inputs[node][cell, point, *shape]."""
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):  # a condition may guard a branch that is not finite
            for i, (step, operands) in enumerate(self._steps):
                if isinstance(step, tuple):
                    node, component = step
                    values[i] = inputs[node][(..., *component)]
                else:
                    values[i] = step(*(values[each] for each in operands)) if operands else step
                for each in {each for each in operands if self._last_uses[each] == i}:
                    del values[each]
        results = [np.broadcast_to(values[each], size) for each in self._results]
        return np.stack(results, axis=-1).reshape(*size, *self._shape)

    def _add(self, step: Any, *operands: int) -> int:
        self._steps.append((step, operands))
        return len(self._steps) - 1

    def _visit(self, node: classes.Expr, component: tuple[int, ...], indices: Indices) -> int:
        """The step that gives one component of a node."""
        free = indices if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = node, component, tuple((each, indices[each]) for each in free)
        if key not in self._known:
            self._known[key] = self._translate(node, component, indices)
        return self._known[key]

    def _translate(self, node: classes.Expr, component: tuple[int, ...], indices: Indices) -> int:
        operands = node.ufl_operands
        if type(node) in _ELEMENTWISE:
            steps = [
                self._visit(each, () if _is_scalar(each) else component, indices)
                for each in operands
            ]
            return self._add(_ELEMENTWISE[type(node)], *steps)
        match node:
            case classes.Zero():
                return self._add(np.float64(0))
            case classes.ScalarValue():
                return self._add(np.float64(1) * node.value())
            case classes.Identity():
                return self._add(np.float64(component[0] == component[1]))
            case classes.Variable():
                return self._visit(operands[0], component, indices)
            case classes.ListTensor():
                return self._visit(operands[component[0]], component[1:], indices)
            case classes.Indexed():
                chosen = (
                    int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                    for i in operands[1]
                )
                return self._visit(operands[0], tuple(chosen), indices)
            case classes.ComponentTensor():
                bound = {i.count(): value for i, value in zip(operands[1], component, strict=True)}
                return self._visit(operands[0], (), indices | bound)
            case classes.IndexSum():
                count, values = node.index().count(), range(node.dimension())
                terms = [self._visit(operands[0], component, indices | {count: i}) for i in values]
                return functools.reduce(functools.partial(self._add, operator.add), terms)
        return self._add((node, component))
