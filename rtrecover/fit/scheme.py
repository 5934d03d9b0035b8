"""Everything that the fits know about a cell, an element and a method, as tables.

An *entity* is an edge, a facet or a cell. A degree of freedom is a moment over one entity: the
integral of a test function times the field's component along one of the entity's *directions*.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .methods import Method

# A number of things. Given as a tuple of that length, Numba knows it when it compiles.
Size = int | tuple[int, ...]

# The kinds of entities, by codimension. In the plane, the edges count as facets.
CELLS, FACETS, EDGES = range(3)


class RowTable(NamedTuple):
    """The rows on one kind of entity, as quadrature sums.

    Attributes:
        shapes: (point, node) The geometry's basis functions.
        slopes: (point, tangent, node) Their derivatives, and after the last point the centroid's.
        tests: (direction, moment, point) Test functions times quadrature weights.
        from_dofs: (direction, moment, dof) The moments of the element's basis functions. For a
            gradient these are all Lagrange functions on the entity, and outnumber the moments.
        mass: The sum of the squared moments of the constant 1, in one direction.
        covariant: Whether the directions are tangents, as for Nédélec's elements, or normals.
        same_tests: Whether all directions have the same test functions.
        dim: The entity's dimension. This and the remaining fields are counts.
    """

    shapes: np.ndarray
    slopes: np.ndarray
    tests: np.ndarray
    from_dofs: np.ndarray
    mass: float
    covariant: bool
    same_tests: bool
    dim: Size
    corners: Size
    nodes: Size
    points: Size
    directions: Size
    moments: Size
    dofs: Size


class Monomials(NamedTuple):
    """Monomials by falling degree, which end with ..., ξ₁, ξ₀, 1.

    Each of the others is the product of a factor and two later ones: its parent and a linear one.
    The factors are Bombieri's. With them a rotation of ξ acts on the coefficients as an orthogonal
    matrix, so ridge and conditioning do not depend on the mesh's orientation.
    """

    parents: np.ndarray
    linears: np.ndarray
    factors: np.ndarray


class Ansatz(NamedTuple):
    """The vector polynomials to fit. Coefficient ``dim · m + b`` is component b of monomial m.

    Attributes:
        axes: 0, 1, ... as a tuple, so that Numba knows the dimension when it compiles.
        monomials: All monomials up to the degree of the fit.
        size: Their number.
        exact: How many coefficients, the last ones, belong to the flux's own degree and below.
        ridge: The penalty on the others, relative to the norm of their columns.
        stretched: The aspect ratio from which the penalty grows.
        refinements: The steps of iterative refinement for an ill-conditioned fit.
        offsets: (monomial) What is added to its values at the targets; see `Method.overshoot`.
    """

    axes: tuple[int, ...]
    monomials: Monomials
    size: Size
    exact: Size
    ridge: float
    stretched: float
    refinements: int
    offsets: np.ndarray


class EntityLayout(NamedTuple):
    """Where the entities of one kind lie in a cell.

    Attributes:
        codim: `CELLS`, `FACETS` or `EDGES`.
        nodes: (entity, orientation, i) Its geometry nodes, in the order to which its dofs refer.
        bits: (entity, 2) The shift and the mask that take its orientation out of the cell's bits.
        dofs: (entity, orientation, i) Its degrees of freedom among the cell's.
    """

    codim: int
    nodes: np.ndarray
    bits: np.ndarray
    dofs: np.ndarray


class CellLayout(NamedTuple):
    """What lies at the corners of a cell, and where its Lagrange nodes are.

    Attributes:
        sides_at: (corner, side) Whether the side touches the corner.
        edges_at: (corner, edge) Likewise.
        target_shapes: (Lagrange node, geometry node) The geometry's basis at the Lagrange nodes.
        hats: (corner, Lagrange node) The blending weights.
        supports: (corner, i) The Lagrange nodes at which the corner's hat function is not zero.
    """

    sides_at: np.ndarray
    edges_at: np.ndarray
    target_shapes: np.ndarray
    hats: np.ndarray
    supports: np.ndarray


class Scheme(NamedTuple):
    """A method, made concrete for one element on one kind of cell.

    ``entities`` and ``rows`` have an entry for each kind of entity, by rising dimension. The
    scheme ``is_affine`` if all entities with rows are.
    """

    degree: int
    method: Method
    ansatz: Ansatz
    cell: CellLayout
    entities: tuple[EntityLayout, ...]
    rows: tuple[RowTable, ...]
    is_affine: bool


def value_of(size: Size) -> int:
    """The number that a `Size` stands for: the integer itself, or the length of the tuple."""
    return len(size) if isinstance(size, tuple) else size


def monomials(dim: int, degree: int) -> Monomials:
    """The recurrence that evaluates all monomials up to ``degree`` in ``dim`` variables."""
    words = [
        word
        for length in range(degree + 1)
        for word in itertools.combinations_with_replacement(range(dim), length)
    ][::-1]
    steps = [
        (
            words.index(word[:-1]),
            words.index(word[-1:]),
            math.sqrt(len(word) / word.count(word[-1])),
        )
        for word in words[:-1]
    ]
    parents, linears, factors = zip(*steps, strict=True)
    return Monomials(np.array(parents, np.uint32), np.array(linears, np.uint32), np.array(factors))


def coefficient_count(dim: int, degree: int) -> int:
    """The dimension of the space of vector polynomials up to ``degree`` in ``dim`` variables."""
    return dim * math.comb(degree + dim, dim)
