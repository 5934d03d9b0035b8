"""Data that can be sampled at any points of the cells."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

import numpy as np

from ..ranges import tensors
from ..ranges.tensors import Ranges
from ..reference.polynomials import Polynomials
from ..reference.rules import Rule
from .pieces import Pieces
from .points import QuadraturePoints

Sampler = Callable[[QuadraturePoints], np.ndarray]
Ranger = Callable[[Pieces], Ranges]


class Field(ABC):
    """A scalar, vector or tensor on the mesh, which can be sampled at the points of a rule.

    Unless it is `without_ranges`, it can also be bounded on pieces of the cells.

    Attributes:
        name: What the user calls it.
        degree: Its degree in the reference coordinates of any cell whose map has degree 1; None
            if it is no polynomial there.
        switches: Whether it may have a jump or a kink inside a cell.
        is_continuous: Whether it is known to have no jump anywhere, also between cells.
        own_rule: The only rule at whose points it is known, if any.
    """

    name = "data"
    degree: int | None = 0
    switches = False
    is_continuous = False
    own_rule: Rule | None = None

    @property
    def affine_degree(self) -> int | None:
        """The field's degree on an affine cell, where gradients are polynomials too."""
        return self.degree

    @property
    def inverse_degree(self) -> int | None:
        """The degree of the field's inverse, which is a polynomial only if it is constant."""
        return None if self.degree else self.degree

    def sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        """Make a function that gives the field's values, (cell, point, *shape). Collective.

        The values are finite doubles, and complex only if they must be. If the field is constant
        on each cell, there is one point. Calling the function is not collective.

        Args:
            rule: The rule at whose points it will be called.
            on_sides: Whether those lie on the cells' sides, and not inside them.
        """
        sample = self._sampler(rule, on_sides)

        def checked(qp: QuadraturePoints) -> np.ndarray:
            values = sample(qp)
            if np.iscomplexobj(values) and not values.imag.any():
                values = values.real
            if not np.isfinite(values).all():
                cell, point = np.argwhere(~np.isfinite(values))[0, :2]
                raise Unsolvable(
                    f"{self.name} is NaN or infinite near {qp.place(cell, point)}. Pass data that "
                    "is finite."
                )
            return values.astype(np.result_type(values, np.float64), copy=False)

        return checked

    @abstractmethod
    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        """Make the function of `sampler`, but without the check of its values."""

    @property
    def without_ranges(self) -> str | None:
        """Why the field has no ranges, as a clause that names it; None if it has them."""
        return f"{self.name} is known by its samples only"

    def ranger(self, on_sides: bool) -> Ranger:
        """Make a function that gives the field's ranges on pieces. Collective, as `sampler` is."""
        raise NotImplementedError(self.without_ranges)

    def state(self) -> list[np.ndarray] | None:
        """The arrays that determine the field on a given mesh; None if only sampling can tell."""
        return None


class Unsolvable(ValueError, RuntimeError):
    """Data without a solution. Callers may catch it as a wrong value, or as a failed solve."""


class _Flat(Field):
    """A field that is constant on each cell or side, so that one sample gives its range."""

    without_ranges = None

    def ranger(self, on_sides: bool) -> Ranger:
        """Make a function that gives the field's ranges on pieces."""

        def ranges(pieces: Pieces) -> Ranges:
            at = pieces.middles
            return tensors.constant(self._sampler(at.rule, on_sides)(at)[:, 0])

        return ranges


class Uniform(_Flat):
    """A field with the same value everywhere, such as a number or a Constant.

    Args:
        look_up: Returns the value. It is called anew each time, so the field follows changes.
    """

    def __init__(self, look_up: Callable[[], np.ndarray]) -> None:
        self._look_up = look_up

    def value(self) -> np.ndarray:
        """The present value, after a check that it is finite."""
        value = np.asarray(self._look_up())
        if not np.isfinite(value).all():
            raise Unsolvable(f"{self.name} is NaN or infinite. Give it a finite value.")
        return value

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        value = self.value()
        return lambda qp: np.broadcast_to(value, (len(qp.cells), 1, *value.shape))

    def state(self) -> list[np.ndarray]:
        """The present value, which alone determines the field."""
        return [np.asarray(self._look_up())]


ZERO = Uniform(lambda: np.zeros(()))
ONE = Uniform(lambda: np.ones(()))


class PerSide(_Flat):
    """A field that is constant on each side of the cells, given as values[cell, side]."""

    def __init__(self, values: np.ndarray) -> None:
        self._values = values

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        return lambda qp: self._values[qp.cells, qp.side, None]


class PerCell(_Flat):
    """A field that is constant on each cell. It follows later changes of its array.

    Args:
        values: (cell, ...) The value on each cell.
        diagonal: Whether each value is the diagonal of a tensor.
    """

    def __init__(self, values: np.ndarray, diagonal: bool = False) -> None:
        self._values = values
        self._diagonal = diagonal

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        def sample(qp: QuadraturePoints) -> np.ndarray:
            values = self._values[qp.cells][:, None]
            return values[..., None] * np.eye(qp.dim) if self._diagonal else values

        return sample

    def state(self) -> list[np.ndarray]:
        """The array of the cells' values."""
        return [self._values]


class Combination(Field):
    """A field that is a linear combination of reference polynomials on each cell.

    Args:
        polynomials: The basis. If it has vector values, Piola's map turns them into a flux.
        local: (cell, function) The coefficients.
    """

    without_ranges: str | None = None

    def __init__(self, polynomials: Polynomials, local: np.ndarray) -> None:
        self._polynomials = polynomials
        self._local = local
        self.degree = polynomials.degree

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        def sample(qp: QuadraturePoints) -> np.ndarray:
            values = self._polynomials.combine(self._local[qp.cells], qp.points)
            return values if values.ndim == 2 else qp.flux(values)

        return sample

    def ranger(self, on_sides: bool) -> Ranger:
        """Make a function that gives the field's ranges on pieces."""

        def sample(at: QuadraturePoints) -> np.ndarray:
            return self._polynomials.combine(self._local[at.cells], at.points)

        def ranges(pieces: Pieces) -> Ranges:
            values = pieces.polynomial(self._polynomials.degree, sample)
            return pieces.jacobian @ values / pieces.volume if np.ndim(values) else values

        return ranges


def first_without_ranges(fields: Iterable[Field]) -> str | None:
    """Why the first of some fields that has no ranges has none; None if all have them."""
    return next(filter(None, (field.without_ranges for field in fields)), None)
