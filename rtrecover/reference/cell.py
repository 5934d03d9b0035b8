"""All that depends on the kind of cell.

A *side* is a facet as one of its two cells sees it. Measures are means: the weights of a rule add
up to one, and a polynomial is orthonormal in the mean.
"""

import functools
import itertools
import math

import basix
import numpy as np
from basix import CellType, LagrangeVariant
from basix.finite_element import FiniteElement


class ReferenceCell:
    """One of Basix's reference cells. There is a single object for each, from `reference_cell`.

    Attributes:
        kind: Basix's name for it.
        corners: (corner, axis) Their coordinates.
        entities: For each dimension, each entity's corners.
        sides: (side, i) The corners of each facet.
        edges: (edge, end) The corners of each edge.
        axis_ends: The corners that lie one unit from corner 0, along each axis.
    """

    def __init__(self, kind: CellType) -> None:
        self.kind, self.corners, self.entities = kind, basix.geometry(kind), basix.topology(kind)
        self.dim, self.volume = self.corners.shape[1], basix.cell.volume(kind)
        self.centroid = self.corners.mean(axis=0)
        self.sides, self.edges = np.array(self.entities[-2]), np.array(self.entities[1])
        self.axis_ends = (self.corners[:, None] == np.eye(self.dim)).all(axis=2).argmax(axis=0)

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
        return barycentric(points)

    def hat_gradients(self, points: np.ndarray) -> np.ndarray:
        """(axis, point, corner) Their derivatives."""
        return self.lagrange(1).tabulate(1, points)[1:, ..., 0]

    def on_side(self, points: np.ndarray, side: int) -> np.ndarray:
        """Place points of the reference facet on one side."""
        return self.facet.hats(points) @ self.corners[self.sides[side]]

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
        return -self.dim * np.rint(self.height_gradients)

    @functools.cached_property
    def from_regular(self) -> np.ndarray:
        """The Jacobian of the map from the regular cell with unit edges to this one."""
        # The edges from one corner of a regular simplex have these inner products.
        return np.linalg.inv(np.linalg.cholesky((np.eye(self.dim) + 1) / 2).T)

    def subdivision(self, splits: int) -> np.ndarray:
        """(piece, corner, axis) The splits^dim equal cells of Freudenthal's subdivision."""
        # In the partial sums y_i = x_i + … + x_dim the simplex is 1 ≥ y_1 ≥ … ≥ 0, cut by a grid.
        steps = np.eye(self.dim)[list(itertools.permutations(range(self.dim)))].cumsum(axis=1)
        paths = np.pad(steps, ((0, 0), (1, 0), (0, 0)))
        starts = np.array(list(np.ndindex(self.dim * (splits,))))
        pieces = (starts[:, None, None] + paths).reshape(-1, self.dim + 1, self.dim) / splits
        corners = -np.diff(pieces, axis=2, append=0)
        return corners[(corners >= 0).all(axis=(1, 2))]

    # Polynomials

    @property
    def highest_degree(self) -> int:
        """The highest degree of a flux. Beyond it, a single patch takes gigabytes."""
        return 20 if self.dim == 2 else 8

    def polynomial_count(self, degree: int) -> int:
        """The dimension of the polynomials up to ``degree``."""
        return math.comb(degree + self.dim, self.dim)

    def orthonormal(self, degree: int, points: np.ndarray, derivatives: int = 0) -> np.ndarray:
        """(derivative, function, point) An orthonormal basis by rising degree. The first is 1."""
        standard = basix.PolysetType.standard
        table = basix.polynomials.tabulate_polynomial_set(
            self.kind, standard, degree, derivatives, np.ascontiguousarray(points)
        )
        return table / table[0, 0, 0]

    @functools.cache  # noqa: B019  (reference cells live for ever)
    def lagrange(self, degree: int, variant: int = LagrangeVariant.gll_warped) -> FiniteElement:
        """A Lagrange element in double precision; by default that of DOLFINx's spaces."""
        family, variant = basix.ElementFamily.P, LagrangeVariant(variant)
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

        In L² it is Lamé's exact value for the triangle, and Payne and Weinberger's bound for the
        tetrahedron. In L¹ it is Acosta and Durán's bound, half the diameter.
        """
        return (3 / (4 * np.pi) if self.dim == 2 else 1 / np.pi), 1 / 2

    @property
    def trace_constants(self) -> tuple[float, float]:
        """The same for the norm of w on a side. They follow from the divergence theorem."""
        in_l2, in_l1 = self.poincare_constants
        return math.sqrt(in_l2**2 + 2 * in_l2 / self.dim), in_l1 + 1 / self.dim


reference_cell = functools.cache(ReferenceCell)
INTERVAL, TRIANGLE = reference_cell(CellType.interval), reference_cell(CellType.triangle)
TETRAHEDRON = reference_cell(CellType.tetrahedron)
SIMPLICES = {1: INTERVAL, 2: TRIANGLE, 3: TETRAHEDRON}


def barycentric(points: np.ndarray) -> np.ndarray:
    """(..., corner) The barycentric coordinates of points[..., axis] in a reference simplex."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)
