"""Fields that are given by a formula: in UFL, or as a Python function of x."""

import math
from collections.abc import Callable

import numpy as np
from dolfinx.mesh import Mesh
from ufl import classes

from ..reference.rules import Rule
from .fields import Field, Ranger, Sampler
from .lowering import Formula
from .points import QuadraturePoints


class Expression(Field):
    """A UFL expression without restrictions, as a field. Collective.

    It follows later changes of its Constants and Functions.

    Args:
        formula: The expression.
        msh: Its mesh.
        dtype: The problem's scalar type, which decides whether √−1 has a value.
        name: What the user calls it.
    """

    def __init__(
        self, formula: classes.Expr, msh: Mesh, dtype: np.dtype, name: str = Field.name
    ) -> None:
        self._formula = Formula(formula, msh, dtype, name)
        self.name = name
        self.degree = self._formula.smoothness.degree
        self.switches = self._formula.smoothness.switches
        self.is_continuous = self._formula.smoothness.is_continuous
        self.own_rule = self._formula.own_rule

    @property
    def affine_degree(self) -> int | None:
        """The degree on an affine cell; None if it is no polynomial even there."""
        return self._formula.smoothness.affine_degree

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        self._formula.check_rule(rule, on_sides)
        return self._formula

    @property
    def without_ranges(self) -> str | None:
        """The part of the formula that has no range, if any."""
        part = self._formula.without_ranges
        return part and f"{self.name} has {part}"

    def ranger(self, on_sides: bool) -> Ranger:
        """Make a function that gives the formula's ranges on pieces."""
        return self._formula.ranges

    def state(self) -> list[np.ndarray]:
        """The values of the Constants and Functions in the formula."""
        constants = [each.value for each in self._formula.constants]
        return constants + [each.x.array for each in self._formula.functions]


class PythonFunction(Field):
    """A Python function of x[3, point], as ``Function.interpolate`` takes, as a field.

    It is called at the quadrature points themselves, and nothing is known of it between them.

    Args:
        function: Returns values[..., point].
        shapes: The shapes that one value may have.
        dtype: The problem's scalar type, to which the values must convert.
    """

    degree = None
    switches = True

    def __init__(self, function: Callable, shapes: list[tuple[int, ...]], dtype: np.dtype) -> None:
        self._function = function
        self._shapes = shapes
        self._dtype = dtype

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        def sample(qp: QuadraturePoints) -> np.ndarray:
            if not len(qp.cells):
                return np.empty((0, 1, *self._shapes[0]))
            x = qp.x.reshape(3, -1)
            values = self._checked(_stacked(self._function(x.copy()), x.shape[1]))
            return np.moveaxis(values, -1, 0).reshape(*qp.x.shape[1:], *values.shape[:-1])

        return sample

    @property
    def without_ranges(self) -> str:
        """That it is a Python function."""
        return f"{self.name} is a Python function"

    def _checked(self, values: np.ndarray) -> np.ndarray:
        """(*shape, point) Check what the function returned. As in DOLFINx, a tensor may be flat."""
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
