"""Points on some cells, with the cells' maps there."""

import functools
from dataclasses import replace

import numpy as np

from ..algebra import tensors
from ..bridge.nodes import MapKind
from ..reference.rules import Rule, gauss
from .geometry import Geometry

_COORDINATE_ROUNDINGS = 4  # A point's coordinates are sums of about so many rounded terms.


class CellPoints:
    """Reference points on a few cells.

    Arrays have the axes (cell, point, ...), with one point for what is constant on a cell.

    Attributes:
        geometry: The maps of all cells.
        cells: (cell) The numbers of these cells.
        reference: The reference cell.
        points: (point, axis) In the reference cell; or (cell, point, axis), if each has its own.
    """

    def __init__(self, geometry: Geometry, cells: np.ndarray, points: np.ndarray) -> None:
        self.geometry = geometry
        self.reference = geometry.reference
        self.dim = geometry.dim
        self.cells = cells
        self.points = points

    @property
    def is_affine(self) -> bool:
        """Whether all of these cells have affine maps."""
        return self.geometry.kind_of(self.cells) == MapKind.AFFINE

    @functools.cached_property
    def x(self) -> np.ndarray:
        """(3, cell, point) The coordinates."""
        return self.geometry.coordinates(self.cells, self.points)

    @functools.cached_property
    def jacobian(self) -> np.ndarray:
        """(cell, point, axis, reference axis) The Jacobian J of the cells' maps."""
        return self.geometry.jacobians(self.cells, self.points)

    @functools.cached_property
    def inverse_jacobian(self) -> np.ndarray:
        """(cell, point, reference axis, axis) The inverse J⁻¹ of the Jacobian."""
        return tensors.inverse(self.jacobian)

    @functools.cached_property
    def volume(self) -> np.ndarray:
        """(cell, point) The density of the volume, whose mean is the cell's volume."""
        return abs(tensors.determinant(self.jacobian)) * self.reference.volume

    def place(self, cell: int, point: int) -> str:
        """The coordinates of one point on one of these cells, as a message gives them."""
        return f"({', '.join(f'{x:.6g}' for x in self.x[: self.dim, cell, point])})"

    def flux(self, reference: np.ndarray) -> np.ndarray:
        """Map vectors on the reference cell by Piola, which keeps each flow and its sense."""
        return tensors.apply(self.jacobian / self.volume[..., None, None], reference)

    def gradient(self, reference: np.ndarray) -> np.ndarray:
        """The physical gradient J⁻ᵀ g of a gradient g in reference coordinates."""
        return tensors.apply(self.inverse_jacobian, reference, transposed=True)


class QuadraturePoints(CellPoints):
    """A rule's points on a few cells, or on the same side of each.

    Attributes:
        rule: The rule, on the reference cell or facet.
        side: The side's number in the reference cell; None for points inside the cells.
        rows: The cells' places in their region.
    """

    def __init__(
        self,
        geometry: Geometry,
        rule: Rule,
        cells: np.ndarray,
        side: int | None,
        rows: np.ndarray | slice,
    ) -> None:
        points = rule.points if side is None else geometry.reference.on_side(rule.points, side)
        super().__init__(geometry, cells, points)
        self.rule = rule
        self.side = side
        self.rows = rows

    @functools.cached_property
    def x(self) -> np.ndarray:
        """(3, cell, point) The coordinates. Steep data would magnify a rounding off the side."""
        if self.side is None:
            return self.geometry.coordinates(self.cells, self.points)
        return self.geometry.coordinates_on_side(self.cells, self.points, self.side)

    def only(self, chosen: np.ndarray) -> "QuadraturePoints":
        """The rule's points on the chosen cells alone. They have no places in a region."""
        rule = self.rule
        if rule.points.ndim == 3:
            rule = replace(rule, points=rule.points[chosen])
        return QuadraturePoints(self.geometry, rule, self.cells[chosen], self.side, slice(0))

    @functools.cached_property
    def area_normal(self) -> np.ndarray:
        """(cell, point, axis) The outward normal of the side, times the density of its area."""
        assert self.side is not None
        volume = self.volume[..., None]
        with np.errstate(invalid="ignore"):  # A collapsed side has no J⁻¹, and no area.
            normals = volume * (self.reference.normals[self.side] @ self.inverse_jacobian)
        return np.where(volume > 0, normals, 0.0)

    @functools.cached_property
    def measure(self) -> np.ndarray:
        """(cell, point) The density of the volume, or of the side's area."""
        return self.volume if self.side is None else np.linalg.norm(self.area_normal, axis=2)

    def total_measure(self, side: int | None) -> np.ndarray:
        """(cell) The volume of each cell, or the area of one of its sides, whatever the rule."""
        shape = self.reference if side is None else self.reference.facet
        # det J has at most dim times the map's degree. The rest serves a curved side's area, which
        # is no polynomial.
        rule = gauss(shape, 2 * self.dim * self.geometry.degree + 4)
        whole = QuadraturePoints(self.geometry, rule, self.cells, side, self.rows)
        return whole.mean(whole.measure)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """(cell) The mean of values[cell, point] over the reference cell or facet."""
        return values[:, 0] if values.shape[1] == 1 else values @ self.rule.weights

    def integral(self, values: np.ndarray) -> np.ndarray:
        """(cell) The integral of values[cell, point]."""
        return self.mean(values * self.measure)


def coordinate_rounding(qp: QuadraturePoints) -> np.ndarray:
    """(cell) How far rounding may move a point, as a share of the cell's extent that way."""
    place = abs(qp.x[: qp.dim]).max(axis=2).T
    shifts = np.einsum("cqba,ca->cqb", abs(qp.inverse_jacobian), place)
    return _COORDINATE_ROUNDINGS * np.finfo(float).eps * shifts.max(axis=(1, 2))


def root_mean_square(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
    """(member) The root mean square of values[member, point], scaled so that none underflows."""
    values = abs(values)
    largest = values.max(axis=1)
    scaled = values / np.where(largest > 0, largest, 1)[:, None]
    return largest * np.sqrt(qp.mean(scaled * scaled))
