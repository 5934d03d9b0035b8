"""Everything that the fits know about an element and a method, as tables."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .methods import Method

# A number of things. Given as a tuple of that length, Numba knows it when it compiles.
Size = int | tuple[int, ...]


class Moments(NamedTuple):
    """The degrees of freedom on one kind of entity, facet or cell, as quadrature sums.

    The points come in groups that share a Jacobian: one group on straight entities, and a group
    for each point on curved ones. A facet has one direction, its normal; a cell has dim of them.

    Attributes:
        directions: 0, 1, ... as a tuple, so that Numba knows their number when it compiles.
        shapes: (group, point, node) The geometry's basis functions.
        slopes: (group, tangent, node) Their derivatives.
        middle_slopes: (tangent, node) Their derivatives at the entity's barycentre.
        tests: (group, moment, point) Test functions times quadrature weights.
        from_dofs: (moment, direction, dof) The moments of the element's basis functions.
        mass: The sum of the squared moments of the constant 1.
        sizes: The numbers of groups, moments, points and nodes.
    """

    directions: tuple[int, ...]
    shapes: np.ndarray
    slopes: np.ndarray
    middle_slopes: np.ndarray
    tests: np.ndarray
    from_dofs: np.ndarray
    mass: float
    sizes: tuple[Size, Size, Size, Size]


class Monomials(NamedTuple):
    """Monomials by rising degree: each is ``factor · parent · ξ[axis]``.

    The factors are Bombieri's. With them a rotation of ξ acts on the coefficients as an orthogonal
    matrix, so ridge and conditioning do not depend on the mesh's orientation.
    """

    parents: np.ndarray
    axes: np.ndarray
    factors: np.ndarray


class Basis(NamedTuple):
    """The vector polynomials of a fit. Coefficient ``dim · m + b`` goes with monomial m.

    Attributes:
        axes: 0, 1, ... as a tuple, so that Numba knows the dimension when it compiles.
        monomials: All monomials up to the degree of the fit.
        size: Their number.
        exact: How many coefficients belong to the flux's own degree and below.
        ridge: The penalty on the others, relative to the norm of their columns.
        stretched: The aspect ratio from which the penalty grows.
        refinements: How often a delicate fit is solved again for its residual.
    """

    axes: tuple[int, ...]
    monomials: Monomials
    size: Size
    exact: Size
    ridge: float
    stretched: float
    refinements: int


class Tables(NamedTuple):
    """What the kernels need to set up a fit."""

    facets: Moments
    cells: Moments
    basis: Basis


class Layout(NamedTuple):
    """Where things lie in a cell.

    Attributes:
        facet_nodes: (facet, orientation, node) The facet's geometry nodes, in the order to which
            its degrees of freedom refer.
        output_shapes: (output node, node) The geometry's basis at the Lagrange nodes.
        barycentric: (corner, output node) The blending weights.
        supports: (corner, i) The output nodes at which the corner's weight is not zero.
        facet_dofs: The number of degrees of freedom on a facet. The interior ones come last.
    """

    facet_nodes: np.ndarray
    output_shapes: np.ndarray
    barycentric: np.ndarray
    supports: np.ndarray
    facet_dofs: int


class Scheme(NamedTuple):
    """A method, made concrete for one element on one kind of cell."""

    degree: int
    method: Method
    layout: Layout
    tables: Tables


def monomials(dim: int, degree: int) -> Monomials:
    """Tabulate the recurrence for the monomials up to ``degree``."""
    words = [
        word
        for length in range(degree + 1)
        for word in itertools.combinations_with_replacement(range(dim), length)
    ]
    steps = [(0, 0, 1.0)] + [
        (words.index(word[:-1]), word[-1], math.sqrt(len(word) / word.count(word[-1])))
        for word in words[1:]
    ]
    parents, axes, factors = zip(*steps, strict=True)
    return Monomials(np.array(parents, np.uint32), np.array(axes, np.uint32), np.array(factors))


def coefficient_count(dim: int, degree: int) -> int:
    """The dimension of the vector polynomials up to ``degree``."""
    return dim * math.comb(degree + dim, dim)
