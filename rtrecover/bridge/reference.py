"""Tabulate a method on the reference cell, with Basix."""

import functools
import itertools
from typing import NamedTuple

import basix
import numpy as np
from basix import CellType, ElementFamily, LagrangeVariant
from basix.finite_element import FiniteElement

from ..core.methods import Method, refinements
from ..core.scheme import Basis, Layout, Moments, Scheme, Size, Tables, coefficient_count, monomials

SIMPLICES = {1: CellType.interval, 2: CellType.triangle, 3: CellType.tetrahedron}


class Elements(NamedTuple):
    """What identifies the flux's element and the mesh's."""

    dim: int
    degree: int
    variant: LagrangeVariant
    geometry_degree: int
    geometry_variant: LagrangeVariant
    family: ElementFamily = ElementFamily.RT

    def flux(self) -> FiniteElement:
        """The flux's element, in double precision whatever the mesh's."""
        return basix.create_element(self.family, SIMPLICES[self.dim], self.degree, self.variant)

    def raviart_thomas(self) -> "Elements":
        """These elements, with the Raviart–Thomas one of its degree in the place of BDM."""
        if self.family == ElementFamily.RT:
            return self
        return self._replace(family=ElementFamily.RT, variant=LagrangeVariant.legendre)

    def geometry(self, dim: int) -> FiniteElement:
        """The coordinate element of the cell, or of a facet."""
        return _lagrange(dim, self.geometry_degree, self.geometry_variant)


def _lagrange(dim: int, degree: int, variant: LagrangeVariant) -> FiniteElement:
    family = ElementFamily.P
    return basix.create_element(family, SIMPLICES[dim], degree, variant, discontinuous=not degree)


def barycentric(points: np.ndarray) -> np.ndarray:
    """(..., corner) The barycentric coordinates of reference points[..., axis]."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def orthonormal(dim: int, degree: int, points: np.ndarray) -> np.ndarray:
    """(function, point) Polynomials up to ``degree``, orthonormal in the mean over a simplex."""
    legendre = basix.PolynomialType.legendre
    values = basix.tabulate_polynomials(legendre, SIMPLICES[dim], degree, points)
    return values / values[0, 0]


def entity_frame(
    dim: int, entity_dim: int, entity: int, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Place points of a facet or the cell in the cell; give its normal or the axes, as rows."""
    if entity_dim == dim:
        return points, np.eye(dim)
    corners = basix.geometry(SIMPLICES[dim])[basix.topology(SIMPLICES[dim])[entity_dim][entity]]
    tangents = corners[1:] - corners[0]
    normal = np.cross(*tangents) if dim == 3 else np.array([-tangents[0, 1], tangents[0, 0]])
    return barycentric(points) @ corners, normal[None]


def _test_functions(
    dim: int, on_facet: bool, degree: int, method: Method, at: np.ndarray
) -> np.ndarray:
    """(function, point) The polynomials whose weighted means are the rows of a fit."""
    if degree < 0:
        return np.empty((0, len(at)))
    values = orthonormal(dim, degree, at)
    if not method.nodal_moments:
        values[0] *= method.facet_mean if on_facet else 1.0
        return values
    if not on_facet:
        return _lagrange(dim, degree, LagrangeVariant.equispaced).tabulate(0, at)[0, :, :, 0].T
    if dim == 1:  # these means are the values at the Gauss points
        gauss = (np.polynomial.legendre.leggauss(degree + 1)[0][:, None] + 1) / 2
        return orthonormal(dim, degree, gauss).T @ values
    return np.sqrt(len(values)) * values  # as values at points of equal Gauss weight would be


def _size(elements: Elements, count: int) -> Size:
    """The smallest fits get kernels of their own, since loop overhead would dominate them."""
    smallest = (elements.dim, elements.degree, elements.geometry_degree) == (2, 1, 1)
    return tuple(range(count)) if smallest else int(count)


def _moments(elements: Elements, method: Method, on_facet: bool) -> Moments:
    dim, order = elements.dim - on_facet, elements.geometry_degree
    test_degree = elements.degree - (1 if on_facet else 2)
    # Exact on curved cells too: a quadrature error would depend on the numbering.
    fit_degree = elements.degree + method.extra_degree
    exactness = max(test_degree, 0) + order * fit_degree + (order - 1) * (elements.dim - 1)
    points, weights = basix.make_quadrature(SIMPLICES[dim], exactness)
    tests = _test_functions(dim, on_facet, test_degree, method, points)
    tests = tests * weights / weights.sum()

    flux = elements.flux()
    on_cell, directions = entity_frame(elements.dim, dim, 0, points)
    densities = flux.tabulate(0, on_cell)[0] @ directions.T
    from_dofs = np.einsum("jq,qia->jai", tests, densities[:, flux.entity_dofs[dim][0]])

    geometry = elements.geometry(dim)
    table = geometry.tabulate(1, points)[..., 0]
    middle = geometry.tabulate(1, np.full((1, dim), 1 / (dim + 1)))[1:, 0, :, 0]
    groups = 1 if order == 1 else len(points)
    grouped = (groups, len(points) // groups)
    arrays = (
        table[0].reshape(*grouped, -1),
        table[1:, :groups].swapaxes(0, 1),
        middle,
        tests.reshape(len(tests), *grouped).swapaxes(0, 1),
        from_dofs,
    )
    counts = (groups, len(tests), grouped[1], geometry.dim)
    sizes = tuple(_size(elements, count) for count in counts)
    mass = float((tests.sum(axis=1) ** 2).sum())
    return Moments._make(
        [tuple(range(len(directions))), *map(np.ascontiguousarray, arrays), mass, sizes]
    )


def _facet_nodes(elements: Elements) -> np.ndarray:
    """See `Layout`. DOLFINx's code for an orientation is 2 · rotations + reflections."""
    dim = elements.dim
    corners = basix.geometry(SIMPLICES[dim])
    on_cell, on_facet = elements.geometry(dim).points, elements.geometry(dim - 1).points
    codes = range(2 if dim == 2 else 6)
    nodes = np.empty((dim + 1, len(codes), len(on_facet)), dtype=np.uint16)
    for side, code in itertools.product(range(dim + 1), codes):
        rotations, reflected = divmod(code, 2)
        order = list(basix.topology(SIMPLICES[dim])[dim - 1][side])
        if reflected:
            order[-2], order[-1] = order[-1], order[-2]
        places = barycentric(on_facet) @ corners[np.roll(order, rotations)]
        nodes[side, code] = np.linalg.norm(places[:, None] - on_cell, axis=2).argmin(axis=1)
    return nodes


def _layout(elements: Elements) -> Layout:
    dim = elements.dim
    nodes = _lagrange(dim, elements.degree, LagrangeVariant.gll_warped).points
    hats = barycentric(nodes).T.copy()
    return Layout(
        facet_nodes=_facet_nodes(elements),
        output_shapes=elements.geometry(dim).tabulate(0, nodes)[0, :, :, 0].copy(),
        barycentric=hats,
        supports=np.nonzero(hats > 1e-12)[1].reshape(dim + 1, -1).astype(np.uint16),
        facet_dofs=len(elements.flux().entity_dofs[dim - 1][0]),
    )


@functools.cache
def tabulate_scheme(elements: Elements, method: Method) -> Scheme:
    """All tables for a method on these elements."""
    dim, degree = elements.dim, elements.degree
    fit_degree = degree + method.extra_degree
    basis = Basis(
        axes=tuple(range(dim)),
        monomials=monomials(dim, fit_degree),
        size=_size(elements, coefficient_count(dim, fit_degree) // dim),
        exact=_size(elements, coefficient_count(dim, degree)),
        ridge=method.ridge,
        stretched=method.stretched,
        refinements=refinements(degree),
    )
    facets, cells = (_moments(elements, method, on_facet) for on_facet in (True, False))
    return Scheme(degree, method, _layout(elements), Tables(facets, cells, basis))
