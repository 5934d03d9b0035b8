"""All that depends on the kind of cell.

Every cell is a product of simplices, its *factors*. A triangle or a tetrahedron has one, and a
quadrilateral or a hexahedron has an interval for each axis. Hat functions, polynomials and
subdivisions are products too. So a polynomial's degree is its highest in any factor: the
polynomials of degree k are P_k on a simplex, and Q_k on the other cells.

A *side* is a facet as one of its two cells sees it. Measures are means: the weights of a rule add
up to one, and a polynomial is orthonormal in the mean.
"""

import functools
import itertools
import math
from typing import NamedTuple

import basix
import numpy as np
from basix import CellType, LagrangeVariant
from basix.finite_element import FiniteElement

from .tables import polynomial_set


class _Facts(NamedTuple):
    """What cannot be derived from Basix's description of a cell.

    Attributes:
        factor_dim: The dimension of each of its factors.
        highest_degree: That of a flux. Beyond it, a single patch takes gigabytes.
        poincare: The C in ‖w − mean of w‖ ≤ C ‖∇w‖ in L², on the regular cell with unit edges. It
            is Lamé's exact value on the triangle, Payne and Weinberger's bound on the tetrahedron,
            and exact on the others, where cos πx attains it.
    """

    factor_dim: int
    highest_degree: int
    poincare: float


_FACTS = {
    CellType.interval: _Facts(1, 20, 1 / math.pi),
    CellType.triangle: _Facts(2, 20, 3 / (4 * math.pi)),
    CellType.tetrahedron: _Facts(3, 8, 1 / math.pi),
    CellType.quadrilateral: _Facts(1, 12, 1 / math.pi),
    CellType.hexahedron: _Facts(1, 5, 1 / math.pi),
}
KINDS = [kind for kind in _FACTS if kind != CellType.interval]


class ReferenceCell:
    """One of Basix's reference cells. There is a single object for each, from `reference_cell`.

    Attributes:
        kind: Basix's name for it.
        corners: (corner, axis) The coordinates of its corners.
        entities: For each dimension, each entity's corners.
        sides: (side, i) The corners of each facet.
        edges: (edge, end) The corners of each edge.
        axis_ends: The corners that lie one unit from corner 0, along each axis.
        factors: (factor, i) The axes of each factor.
        factor_corners: (corner, factor) The corner of the factor onto which a corner projects.
        is_simplex: Whether there is one factor. A map of degree 1 is then always affine.
    """

    def __init__(self, kind: CellType) -> None:
        self.kind = kind
        self.corners = basix.geometry(kind)
        self.entities = basix.topology(kind)
        self.dim = self.corners.shape[1]
        self.volume = basix.cell.volume(kind)
        self.centroid = self.corners.mean(axis=0)
        self.sides = np.array(self.entities[-2])
        self.edges = np.array(self.entities[1])
        self.axis_ends = (self.corners[:, None] == np.eye(self.dim)).all(axis=2).argmax(axis=0)
        self._facts = _FACTS[kind]
        self.factors = np.arange(self.dim).reshape(-1, self._facts.factor_dim)
        self.factor_corners = barycentric(self.corners[:, self.factors]).argmax(axis=2)
        self.is_simplex = len(self.factors) == 1

    def __repr__(self) -> str:
        return self.kind.name

    def entity(self, dim: int) -> "ReferenceCell":
        """The reference cell of its edges, of its faces, or itself."""
        return reference_cell(basix.cell.subentity_types(self.kind)[dim][0])

    @functools.cached_property
    def facet(self) -> "ReferenceCell":
        """The reference cell of its sides."""
        return self.entity(self.dim - 1)

    # Places in the cell

    def hats(self, points: np.ndarray) -> np.ndarray:
        """(..., corner) The corners' hat functions at points[..., axis]."""
        if self.is_simplex:
            return barycentric(points)
        of_factors = barycentric(points[..., self.factors])
        return of_factors[..., np.arange(len(self.factors)), self.factor_corners].prod(axis=-1)

    def hat_gradients(self, points: np.ndarray) -> np.ndarray:
        """(axis, point, corner) The derivatives of the corners' hat functions."""
        return self.lagrange(1).tabulate(1, points)[1:, ..., 0]

    def on_side(self, points: np.ndarray, side: int) -> np.ndarray:
        """(point, axis) Where points of the reference facet lie on one side of the cell."""
        return self.facet.hats(points) @ self.corners[self.sides[side]]

    def clipped(self, points: np.ndarray) -> np.ndarray:
        """Move those of the points[point, axis] that lie outside the cell onto its boundary."""
        weights = barycentric(points[:, self.factors]).clip(min=0)
        return (weights[..., 1:] / weights.sum(axis=2, keepdims=True)).reshape(points.shape)

    @functools.cached_property
    def height_gradients(self) -> np.ndarray:
        """(side, axis) The gradients of `heights`."""
        inwards = -basix.cell.facet_outward_normals(self.kind)
        return inwards / np.ptp(self.corners @ inwards.T, axis=0)[:, None]

    def heights(self, points: np.ndarray) -> np.ndarray:
        """(..., side) How far points lie inside each side, as a share of the cell's height."""
        at_origin = -(self.corners[self.sides[:, 0]] * self.height_gradients).sum(axis=1)
        return at_origin + points @ self.height_gradients.T

    @functools.cached_property
    def normals(self) -> np.ndarray:
        """(side, axis) The outward normals, times the side's area over the cell's volume."""
        return -self._facts.factor_dim * np.rint(self.height_gradients)

    @functools.cached_property
    def from_regular(self) -> np.ndarray:
        """The Jacobian of the map from the regular cell with unit edges to this one."""
        # The edges from one corner of a regular simplex have these inner products.
        products = np.kron(np.eye(len(self.factors)), (np.eye(self._facts.factor_dim) + 1) / 2)
        return np.linalg.inv(np.linalg.cholesky(products).T)

    def subdivision(self, splits: int) -> np.ndarray:
        """(piece, corner, axis) The splits^dim equal cells of a regular subdivision."""
        starts = np.array(list(np.ndindex(self.dim * (splits,))))
        if not self.is_simplex:
            return (starts[:, None] + self.corners) / splits
        # This is Freudenthal's subdivision. In the partial sums y_i = x_i + … + x_dim the simplex
        # is 1 ≥ y_1 ≥ … ≥ 0, and is cut by a grid of Kuhn's simplices.
        pieces = starts[:, None, None] + monotone_paths(self.dim)
        corners = -np.diff(pieces.reshape(-1, self.dim + 1, self.dim) / splits, axis=2, append=0)
        return corners[(corners >= 0).all(axis=(1, 2))]

    # Polynomials

    @property
    def highest_degree(self) -> int:
        """The highest degree of a flux that is supported on this kind of cell."""
        return self._facts.highest_degree

    def polynomial_count(self, degree: int) -> int:
        """The dimension of the polynomials up to ``degree``."""
        dim = self._facts.factor_dim
        return math.comb(degree + dim, dim) ** len(self.factors)

    def derivative_degree(self, degree: int) -> int:
        """The degree of a polynomial's gradient. A derivative lowers it in one factor only."""
        return max(degree - 1, 0) if self.is_simplex else degree

    def _basix_degrees(self, degree: int) -> np.ndarray:
        """(function, factor) The degrees of Basix's orthonormal polynomials, in its own order."""
        dim = self._facts.factor_dim
        in_factor = [n for n in range(degree + 1) for _ in range(math.comb(n + dim - 1, n))]
        degrees = list(itertools.product(in_factor, repeat=len(self.factors)))
        return np.array(degrees, int).reshape(-1, len(self.factors))

    def polynomial_order(self, degree: int) -> np.ndarray:
        """(function) Basix's number for each of the `orthonormal` polynomials."""
        return np.argsort(self._basix_degrees(degree).max(axis=1), kind="stable")

    def polynomial_degrees(self, degree: int) -> np.ndarray:
        """(function, factor) The degree of each of the `orthonormal` polynomials in each factor."""
        return self._basix_degrees(degree)[self.polynomial_order(degree)]

    def orthonormal(self, degree: int, points: np.ndarray, derivatives: int = 0) -> np.ndarray:
        """(derivative, function, point) An orthonormal basis by rising degree. The first is 1."""
        table = polynomial_set(self.kind, basix.PolysetType.standard, degree, derivatives, points)
        if not self.is_simplex:
            table = table[:, self.polynomial_order(degree)]
        return table / table[0, 0, 0] if table.size else table

    @functools.cache  # noqa: B019  (reference cells live for ever)
    def lagrange(self, degree: int, variant: int = LagrangeVariant.gll_warped) -> FiniteElement:
        """A Lagrange element in double precision; by default that of DOLFINx's spaces."""
        family = basix.ElementFamily.P
        variant = LagrangeVariant(variant)
        return basix.create_element(family, self.kind, degree, variant, discontinuous=not degree)

    # Orientation

    @property
    def orientation_count(self) -> int:
        """In how many ways a side can be turned against its facet's global orientation."""
        return 2 if self.dim == 2 else 2 * len(self.facet.corners)

    def orientation_bits(self, dim: int, entity: int) -> tuple[int, int]:
        """The shift and the mask that take an entity's code out of DOLFINx's bits for a cell.

        An edge's code is 1 if it is reversed. A face's is 2 · rotations + reflections.
        """
        if dim in (0, self.dim):
            return 0, 0
        return (3 * entity, 7) if dim == 2 else (3 * len(self.sides) * (self.dim == 3) + entity, 1)

    # Inequalities on the regular cell

    @property
    def poincare_constants(self) -> tuple[float, float]:
        """The C in ‖w − mean of w‖ ≤ C ‖∇w‖: in L², and in L¹.

        In L¹ it is Acosta and Durán's bound, half the diameter.
        """
        return self._facts.poincare, math.sqrt(len(self.factors)) / 2

    @property
    def trace_constants(self) -> tuple[float, float]:
        """The C in ‖w − mean of w‖ on a side ≤ C ‖∇w‖, in L² and L¹, by the divergence theorem."""
        in_l2, in_l1 = self.poincare_constants
        dim = self._facts.factor_dim  # The field from the far end to the side has this divergence.
        return math.sqrt(in_l2**2 + 2 * in_l2 / dim), in_l1 + 1 / dim


def barycentric(points: np.ndarray) -> np.ndarray:
    """(..., corner) The barycentric coordinates of points[..., axis] in a reference simplex."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def monotone_paths(dim: int) -> np.ndarray:
    """(path, corner, axis) Kuhn's simplices, which fill the unit cube around its diagonal."""
    steps = np.eye(dim)[list(itertools.permutations(range(dim)))].cumsum(axis=1)
    return np.pad(steps, ((0, 0), (1, 0), (0, 0)))


reference_cell = functools.cache(ReferenceCell)
INTERVAL = reference_cell(CellType.interval)
TRIANGLE = reference_cell(CellType.triangle)
TETRAHEDRON = reference_cell(CellType.tetrahedron)
QUADRILATERAL = reference_cell(CellType.quadrilateral)
HEXAHEDRON = reference_cell(CellType.hexahedron)
SIMPLICES = {1: INTERVAL, 2: TRIANGLE, 3: TETRAHEDRON}
