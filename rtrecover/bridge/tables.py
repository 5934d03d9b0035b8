"""Tabulate a method on the reference cell, with Basix."""

import functools
import itertools
from typing import NamedTuple

import basix
import numpy as np
from basix import ElementFamily, LagrangeVariant
from basix.finite_element import FiniteElement

from ..fit.methods import Method, refinements
from ..fit.scheme import Basis, Layout, Moments, Scheme, Size, Tables, coefficient_count, monomials
from ..reference.cell import ReferenceCell


class Elements(NamedTuple):
    """What identifies the flux's element and the mesh's."""

    cell: ReferenceCell
    degree: int
    variant: LagrangeVariant
    geometry_degree: int
    geometry_variant: LagrangeVariant
    family: ElementFamily = ElementFamily.RT

    @property
    def dim(self) -> int:
        """That of the mesh."""
        return self.cell.dim

    def flux(self) -> FiniteElement:
        """The flux's element, in double precision whatever the mesh's."""
        return basix.create_element(self.family, self.cell.kind, self.degree, self.variant)

    def raviart_thomas(self) -> "Elements":
        """These elements, with the Raviart–Thomas one of its degree in the place of BDM."""
        if self.family == ElementFamily.RT:
            return self
        return self._replace(family=ElementFamily.RT, variant=LagrangeVariant.legendre)

    def geometry(self, dim: int) -> FiniteElement:
        """The coordinate element of the cell, or of a facet."""
        return self.cell.entity(dim).lagrange(self.geometry_degree, self.geometry_variant)


def entity_frame(
    cell: ReferenceCell, entity_dim: int, entity: int, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Place points of a facet or the cell in the cell; give its normal or the axes, as rows."""
    dim = cell.dim
    if entity_dim == dim:
        return points, np.eye(dim)
    corners = cell.corners[cell.sides[entity]]
    tangents = corners[1:] - corners[0]
    normal = np.cross(*tangents) if dim == 3 else np.array([-tangents[0, 1], tangents[0, 0]])
    return cell.on_side(points, entity), normal[None]


def _test_functions(
    cell: ReferenceCell, on_facet: bool, degree: int, method: Method, at: np.ndarray
) -> np.ndarray:
    """(function, point) The polynomials whose weighted means are the rows of a fit."""
    if degree < 0:
        return np.empty((0, len(at)))
    [values] = cell.orthonormal(degree, at)
    if not method.nodal_moments:
        values[0] *= method.facet_mean if on_facet else 1.0
        return values
    if not on_facet:
        return cell.lagrange(degree, LagrangeVariant.equispaced).tabulate(0, at)[0, :, :, 0].T
    if cell.dim == 1:  # these means are the values at the Gauss points
        gauss = (np.polynomial.legendre.leggauss(degree + 1)[0][:, None] + 1) / 2
        return cell.orthonormal(degree, gauss)[0].T @ values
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
    entity = elements.cell.entity(dim)
    points, weights = basix.make_quadrature(entity.kind, exactness)
    tests = _test_functions(entity, on_facet, test_degree, method, points)
    tests = tests * weights / weights.sum()

    flux = elements.flux()
    on_cell, directions = entity_frame(elements.cell, dim, 0, points)
    densities = flux.tabulate(0, on_cell)[0] @ directions.T
    from_dofs = np.einsum("jq,qia->jai", tests, densities[:, flux.entity_dofs[dim][0]])

    geometry = elements.geometry(dim)
    table = geometry.tabulate(1, points)[..., 0]
    middle = geometry.tabulate(1, entity.centroid[None])[1:, 0, :, 0]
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
    cell, dim = elements.cell, elements.dim
    on_cell, on_facet = elements.geometry(dim).points, elements.geometry(dim - 1).points
    codes = range(cell.orientation_count)
    nodes = np.empty((len(cell.sides), len(codes), len(on_facet)), dtype=np.uint16)
    for side, code in itertools.product(range(len(cell.sides)), codes):
        rotations, reflected = divmod(code, 2)
        order = list(cell.sides[side])
        if reflected:
            order[-2], order[-1] = order[-1], order[-2]
        places = cell.facet.hats(on_facet) @ cell.corners[np.roll(order, rotations)]
        nodes[side, code] = np.linalg.norm(places[:, None] - on_cell, axis=2).argmin(axis=1)
    return nodes


def _layout(elements: Elements) -> Layout:
    dim = elements.dim
    nodes = elements.cell.lagrange(elements.degree).points
    hats = elements.cell.hats(nodes).T.copy()
    return Layout(
        facet_nodes=_facet_nodes(elements),
        output_shapes=elements.geometry(dim).tabulate(0, nodes)[0, :, :, 0].copy(),
        barycentric=hats,
        supports=np.nonzero(hats > 1e-12)[1].reshape(len(hats), -1).astype(np.uint16),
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
