"""How far a field changes when the mesh is mapped onto its true shape.

Arrays and Functions move with their cells. A formula sees the new place x + d, and the new
Jacobian in its gradients and normals. Difference quotients show how it depends on both.
"""

import functools

import numpy as np

from ..bridge.shapes import Deviation
from ..reference.rules import Rule
from .fields import Field, Sampler
from .points import QuadraturePoints

_STEP = 1e-3  # This share of a cell is far above rounding, and far below what a rule resolves.
_SAFETY = 2  # A derivative is taken to be at most this multiple of its difference quotient.


class Change(Field):
    """A bound of the Euclidean norm of a field's change, for any displacement within a deviation.

    A sample has two components: that bound, and the field's variation over one difference step.
    """

    degree = None

    def __init__(self, field: Field, deviation: Deviation) -> None:
        self._field = field
        self._deviation = deviation
        self.name = field.name

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        field = self._field.sampler(rule, on_sides)

        def sample(qp: QuadraturePoints) -> np.ndarray:
            differences = _differences(field, qp)
            by_place = _norm(differences @ qp.inverse_jacobian)
            # The Frobenius norm of ∇d is at most √dim times its spectral norm.
            by_strain = np.sqrt(qp.dim) * _norm(_strain_differences(field, qp))
            change = self._deviation.distance[qp.cells, None] * by_place
            change = change + self._deviation.strain[qp.cells, None] * by_strain
            both = np.broadcast_arrays(_SAFETY / _STEP * change, _norm(differences))
            return np.stack(both, axis=2)

        return sample


def relative(change: np.ndarray, least: np.ndarray) -> np.ndarray:
    """(member) The largest ratio of the samples of a `Change` to a weight's least[member, point].

    Within one difference step of a zero or a jump, the weight counts with its value a step away.
    """
    sizes = np.maximum(least, change[..., 1])
    return (change[..., 0] / np.where(sizes > 0, sizes, 1)).max(axis=1)


class Slope(Field):
    """The gradient of a scalar field with respect to the place x alone."""

    degree = None

    def __init__(self, field: Field) -> None:
        self._field = field
        self.name = field.name

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        field = self._field.sampler(rule, on_sides)
        return lambda qp: (_differences(field, qp) @ qp.inverse_jacobian)[:, :, 0] / _STEP


class _Stepped(QuadraturePoints):
    """A rule's points, whose coordinates x have taken one step towards a corner of the cell."""

    def __init__(self, qp: QuadraturePoints, corner: int) -> None:
        super().__init__(qp.geometry, qp.rule, qp.cells, qp.side, qp.rows)
        self._corner = corner

    @functools.cached_property
    def x(self) -> np.ndarray:
        """(3, cell, point) The coordinates after the step."""
        steps = _STEP * (self.reference.corners[self._corner] - self.points)
        return self.geometry.coordinates(self.cells, self.points + steps)

    def only(self, chosen: np.ndarray) -> "_Stepped":
        """The stepped points on the chosen cells alone."""
        return _Stepped(super().only(chosen), self._corner)


class _Strained(QuadraturePoints):
    """A rule's points, at which the Jacobian J has become (I + strain) J."""

    def __init__(self, qp: QuadraturePoints, strain: np.ndarray) -> None:
        super().__init__(qp.geometry, qp.rule, qp.cells, qp.side, qp.rows)
        self._plain = qp
        self._strain = strain

    @functools.cached_property
    def x(self) -> np.ndarray:
        """(3, cell, point) The coordinates, which stay."""
        return self._plain.x

    @functools.cached_property
    def jacobian(self) -> np.ndarray:
        """(cell, point, axis, reference axis) The strained Jacobian."""
        return self._plain.jacobian + self._strain @ self._plain.jacobian

    def only(self, chosen: np.ndarray) -> "_Strained":
        """The strained points on the chosen cells alone."""
        return _Strained(self._plain.only(chosen), self._strain)


def _differences(field: Sampler, qp: QuadraturePoints) -> np.ndarray:
    """(cell, point, component, reference axis) The field's differences over one step.

    All steps go towards corners, since the data may have no values outside the mesh.
    """
    start = _flat(field(_Stepped(qp, 0)))
    ends = [_flat(field(_Stepped(qp, corner))) for corner in qp.reference.axis_ends]
    return np.stack(ends, axis=3) - start[..., None]


def _strain_differences(field: Sampler, qp: QuadraturePoints) -> np.ndarray:
    """(cell, point, component, entry) The field's differences for one step in each entry of ∇d."""
    strains = _STEP * np.eye(qp.dim**2).reshape(-1, qp.dim, qp.dim)
    ends = [_flat(field(_Strained(qp, strain))) for strain in strains]
    return np.stack(ends, axis=3) - _flat(field(qp))[..., None]


def _flat(values: np.ndarray) -> np.ndarray:
    """(cell, point, component) A scalar's, a vector's or a tensor's values."""
    return values.reshape(*values.shape[:2], np.prod(values.shape[2:], dtype=int))


def _norm(values: np.ndarray) -> np.ndarray:
    """(cell, point) The Euclidean norm over the last two axes."""
    return np.linalg.norm(values, axis=(2, 3))
