"""Pieces of cells or of their sides, on which fields have ranges as they have values at points."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..algebra import tensors as at_points
from ..bridge.nodes import MapKind
from ..ranges import complexes, tensors
from ..ranges.conditions import Cases
from ..ranges.polynomials import expansion
from ..ranges.range import Range
from ..ranges.tensors import Ranges
from ..reference.cell import ReferenceCell
from ..reference.rules import Rule, gauss
from .geometry import Geometry
from .points import QuadraturePoints

# Beside the origin, nodes keep the rounding of the larger numbers that they were computed from.
_LEAST_INSET = 2e-13
_LARGEST_INSET = 1e-5  # A cell whose coordinates have fewer digits gets no further allowance.
_LARGEST_SHARE = 0.01  # A piece that is hardly larger than the inset keeps most of itself.
_MOST_FORKS = 4  # So many open comparisons meet at a corner of a box, with one to spare.


class Pieces:
    """Parts of a few cells, or of the same side of each.

    A range holds on a piece but for a rim as thin as the rounding of the coordinates. That decides
    a condition whose edge is a line of the mesh, wherever rounding has put the nodes.

    Args:
        geometry: The maps of all cells.
        cells: (piece) The cell of each. Cells may repeat.
        side: The side on which they lie; None for parts of the cells themselves.
        corners: ([piece], corner, axis) Simplices, or boxes along the axes, in the reference cell
            or the reference facet. By default that is the one piece.
        order: The highest order of the slopes, which is one more than a distance's degree.

    Attributes:
        reference: The reference cell or the reference facet.
        cases: The outcomes that `by_cases` assumes, while it is at work.
    """

    def __init__(
        self,
        geometry: Geometry,
        cells: np.ndarray,
        side: int | None,
        corners: np.ndarray | None = None,
        order: int = 2,
    ) -> None:
        self.geometry = geometry
        self.dim = geometry.dim
        self.reference = geometry.reference if side is None else geometry.reference.facet
        self.cells = cells
        self.side = side
        self.corners = self.reference.corners if corners is None else corners
        self.order = max(order, 2)
        self.cases: Cases | None = None

    @classmethod
    def of(cls, qp: QuadraturePoints, order: int, corners: np.ndarray | None = None) -> "Pieces":
        """The members on which some points lie, or one piece of each."""
        return cls(qp.geometry, qp.cells, qp.side, corners, order)

    def __len__(self) -> int:
        return len(self.cells)

    def only(self, chosen: np.ndarray) -> "Pieces":
        """The chosen pieces alone, for a mask or for rows."""
        corners = self.corners if self.corners.ndim == 2 else self.corners[chosen]
        part = Pieces(self.geometry, self.cells[chosen], self.side, corners, self.order)
        part.cases = self.cases and self.cases.only(chosen)
        return part

    def at(self, points: np.ndarray) -> QuadraturePoints:
        """The same points[point, axis] of each piece, as a rule without weights."""
        rule = Rule(self.reference, self.reference.hats(points) @ self.corners, np.empty(0))
        return QuadraturePoints(self.geometry, rule, self.cells, self.side, slice(0))

    def polynomial(self, degree: int, sample: Callable[[QuadraturePoints], np.ndarray]) -> Ranges:
        """The ranges of a polynomial in the reference coordinates.

        Args:
            degree: A bound of its degree.
            sample: Gives its values[piece, point, ...], with one point if they are constant. The
                reference points that it gets may have an axis of pieces.
        """
        if not degree:
            return tensors.constant(sample(self.at(self.reference.centroid[None]))[:, 0])
        values = sample(self.at(expansion(self.reference, degree, False).points))
        if values.shape[1] == 1:
            return tensors.constant(values[:, 0])
        return self._expanded(values[:, 0], values - values[:, :1], degree, is_total=False)

    def _expanded(
        self, levels: np.ndarray, offsets: np.ndarray, degree: int, is_total: bool
    ) -> Ranges:
        """The ranges of a polynomial with the values levels[piece] + offsets[piece, point]."""
        expand = expansion(self.reference, degree, is_total)

        def component(level: np.ndarray, offset: np.ndarray) -> complexes.Scalar:
            real = expand(level.real, offset.real, self.insets, self.order)
            if not np.iscomplexobj(offset):
                return real
            return complexes.joined(real, expand(level.imag, offset.imag, self.insets, self.order))

        shape = levels.shape[1:]
        parts = [component(levels[:, *i], offsets[:, :, *i]) for i in np.ndindex(shape)]
        return tensors.of(parts, shape)

    def by_cases(self, work: Callable[["Pieces"], Ranges]) -> Ranges:
        """What ``work(pieces)`` gives, narrowed by trying both outcomes of each open comparison.

        The work also gets other pieces than these. All that it reads must come from its argument.
        """
        if self.cases:
            return work(self)
        nothing = np.zeros(len(self), int)
        self.cases = trial = Cases(nothing, nothing)
        try:
            values = work(self)
        finally:
            self.cases = None
        forks = np.minimum(trial.forks, _MOST_FORKS)
        if not (rows := np.flatnonzero(forks)).size:
            return values

        counts = 2 ** forks[rows]
        starts = np.cumsum(counts) - counts
        repeated = self.only(rows.repeat(counts))
        patterns = np.arange(len(repeated)) - starts.repeat(counts)
        repeated.cases = Cases(patterns, forks[rows].repeat(counts))

        def narrowed(whole: Range, in_cases: Range) -> Range:
            low, high = whole.low.copy(), whole.high.copy()
            low[rows] = np.maximum(low[rows], np.minimum.reduceat(in_cases.low, starts))
            high[rows] = np.minimum(high[rows], np.maximum.reduceat(in_cases.high, starts))
            return replace(whole, low=low, high=np.maximum(low, high))

        return tensors.each(narrowed, values, work(repeated))

    # The geometry

    @functools.cached_property
    def middles(self) -> QuadraturePoints:
        """The middle of each piece's whole cell or side."""
        rule = gauss(self.reference, 0)
        return QuadraturePoints(self.geometry, rule, self.cells, self.side, slice(0))

    @property
    def rounding(self) -> np.ndarray:
        """(piece) How far rounding may move a point, as a share of its cell's extent that way."""
        return self.geometry.rounding.take(self.cells)

    @functools.cached_property
    def insets(self) -> np.ndarray:
        """(piece) The share of the way to its centroid that its rim takes."""
        # A centroid is no nearer to a side than this share of the height.
        insets = np.fmax(np.fmin(self.rounding * (self.dim + 1), _LARGEST_INSET), _LEAST_INSET)
        return np.minimum(insets / np.ptp(self.corners, axis=-2).max(axis=-1), _LARGEST_SHARE)

    @property
    def map_degree(self) -> int:
        """The degree of these cells' maps."""
        return self.geometry.degree if self.geometry.kind_of(self.cells) == MapKind.CURVED else 1

    @property
    def is_affine(self) -> bool:
        """Whether all of these cells have affine maps."""
        return self.geometry.kind_of(self.cells) == MapKind.AFFINE

    @functools.cached_property
    def x(self) -> np.ndarray:
        """(axis) The coordinates. One that all nodes of a side share is exactly constant on it."""
        cell = self.geometry.reference
        degree = self.map_degree
        element = self.geometry.element if degree > 1 else cell.lagrange(1)
        points = self.at(expansion(self.reference, degree, False).points).points
        table = self.geometry.shape_functions(points)[0] if degree > 1 else cell.hats(points)
        own = np.arange(element.dim)
        if self.side is not None:
            own = np.array(element.entity_closure_dofs[self.dim - 1][self.side])
        nodes = self.geometry.nodes(self.cells)[:, own, : self.dim]
        offsets = nodes - nodes[:, :1]
        if table.ndim == 2:  # One large product is far faster than a small one for each piece.
            offsets = np.tensordot(table[:, own], offsets, (1, 1)).swapaxes(0, 1)
        else:
            offsets = table[..., own] @ offsets
        return self._expanded(nodes[:, 0], offsets, degree, is_total=self.is_affine)

    @functools.cached_property
    def jacobian(self) -> np.ndarray:
        """(axis, reference axis) The Jacobian J of the cells' maps."""
        degree = 0 if self.is_affine else self.geometry.reference.derivative_degree(self.map_degree)
        return self.polynomial(degree, lambda at: at.jacobian)

    @functools.cached_property
    def inverse_jacobian(self) -> np.ndarray:
        """(reference axis, axis) The inverse J⁻¹ of the Jacobian."""
        factor = self._orientations * self.geometry.reference.volume / self.volume
        return factor * tensors.cofactors(self.jacobian).T

    @functools.cached_property
    def volume(self) -> Range:
        """The density of the volume, whose mean is the cell's volume. det J must keep its sign."""
        cell = self.geometry.reference
        degree = self.dim * self.map_degree - len(cell.factors[0])
        signs = cell.volume * self._orientations[:, None]
        return self.polynomial(
            0 if self.is_affine else degree, lambda at: signs * at_points.determinant(at.jacobian)
        )

    @functools.cached_property
    def area_normal(self) -> np.ndarray:
        """(axis) The outward normal of the side, times the density of its area."""
        assert self.side is not None
        if self.is_affine:
            return tensors.constant(self.middles.area_normal[:, 0])
        cell = self.geometry.reference
        normal = tensors.constant(
            cell.volume * cell.normals[self.side] * self._orientations[:, None]
        )
        return tensors.cofactors(self.jacobian) @ normal

    @functools.cached_property
    def measure(self) -> Range:
        """The density of the volume, or of the side's area."""
        return self.volume if self.side is None else (self.area_normal @ self.area_normal) ** 0.5

    @functools.cached_property
    def _orientations(self) -> np.ndarray:
        """(piece) The sign of det J."""
        jacobians = self.geometry.jacobians(self.cells, self.geometry.reference.centroid[None])
        return np.sign(at_points.determinant(jacobians)[:, 0])


@functools.cache
def halvings(cell: ReferenceCell) -> tuple[np.ndarray, np.ndarray]:
    """The ways to halve a piece: across any edge of a simplex, or any axis of a box.

    Returns:
        (way, end) The corners of an edge that is cut; and (way, half, corner, corner) the halves'
        corners as combinations of the piece's.
    """
    ends = cell.edges if cell.is_simplex else cell.edges[cell.edges[:, 0] == 0]
    directions = np.diff(cell.corners[cell.edges], axis=1)[:, 0]
    matrices = np.tile(np.eye(len(cell.corners)), (len(ends), 2, 1, 1))
    for way, (start, end) in enumerate(ends):
        is_parallel = (directions == cell.corners[end] - cell.corners[start]).all(axis=1)
        for edge in cell.edges[is_parallel]:
            middle = np.eye(len(cell.corners))[edge].mean(axis=0)
            matrices[way, [0, 1], edge] = middle
    return ends, matrices
