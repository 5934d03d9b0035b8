"""Tabulate a method on the reference cell, from the element's own moments and map."""

import functools

import basix
import numpy as np
from basix.finite_element import FiniteElement

from ..bridge.elements import Elements
from ..fit.methods import Method, refinements
from ..fit.scheme import (
    Ansatz,
    CellLayout,
    EntityLayout,
    RowTable,
    Scheme,
    Size,
    coefficient_count,
    monomials,
)
from ..reference.cell import ReferenceCell
from ..reference.moments import entity_map, moment_fields

_ROUNDING = 1e-9  # The tables' entries are either zero but for rounding, or far larger than this.


@functools.cache
def tabulate_scheme(elements: Elements, method: Method, is_affine: bool) -> Scheme:
    """All tables for a method on these elements. Those for affine cells are cheaper to apply."""
    dim = elements.dim
    degree = elements.degree
    flux = elements.flux()
    fit_degree = degree + method.extra_degree
    powers = monomials(dim, fit_degree)
    # The overshoot is a multiple of the Laplacian, to which at the vertex only squares add.
    is_square = np.append(powers.parents == powers.linears, False)
    ansatz = Ansatz(
        axes=tuple(range(dim)),
        monomials=powers,
        size=_size(elements, coefficient_count(dim, fit_degree) // dim),
        exact=_size(elements, coefficient_count(dim, degree)),
        ridge=method.ridge,
        stretched=method.stretched,
        refinements=refinements(degree),
        offsets=-method.overshoot * is_square,
    )
    dims = [d for d, dofs in enumerate(flux.entity_dofs) if dofs[0]]
    is_affine = is_affine or all(_is_straight(elements, d) for d in dims)
    if len(dims) == 1 and not _is_smallest(elements):
        dims.append(dim)  # With an empty table for the cells, the next degree's kernels serve.
    entities = tuple(_entity_layout(elements, d) for d in dims)
    rows = tuple(_row_table(elements, method, is_affine, d) for d in dims)
    return Scheme(degree, method, ansatz, _cell_layout(elements), entities, rows, is_affine)


def _is_straight(elements: Elements, dim: int) -> bool:
    """Whether the entities of a dimension are affine in every mesh."""
    return elements.geometry_degree == 1 and elements.cell.entity(dim).is_simplex


def _is_smallest(elements: Elements) -> bool:
    """Whether a fit has one row a side, on straight cells.

    Such fits get kernels of their own, since loop overhead would dominate them.
    """
    return elements.flux().dim == len(elements.cell.sides) and elements.geometry_degree == 1


def _size(elements: Elements, count: int) -> Size:
    """A loop's length for the kernels: for the smallest fits a tuple, so that it is unrolled."""
    return tuple(range(count)) if _is_smallest(elements) else int(count)


def _row_table(elements: Elements, method: Method, is_affine: bool, dim: int) -> RowTable:
    """The moments on the first entity of a dimension. Once oriented, the others have the same."""
    flux = elements.flux()
    entity = elements.cell.entity(dim)
    order = elements.geometry_degree
    is_affine = is_affine or _is_straight(elements, dim)
    origin, tangents = entity_map(elements.cell, dim, 0)
    covariant = flux.map_type == basix.MapType.covariantPiola
    directions = tangents if covariant or dim == elements.dim else _normal(tangents)
    tested = _tested(flux, dim, directions)
    degrees = entity.polynomial_degrees(flux.degree)[tested]
    test_degree = int(degrees.max(initial=0))

    # The rule is exact on curved cells too: a quadrature error would depend on the numbering.
    fit_degree = elements.degree + method.extra_degree
    normal_degree = (elements.dim - 1) * order - (elements.dim - 1 if entity.is_simplex else 1)
    exactness = test_degree + order * fit_degree + (0 if is_affine else normal_degree)
    points, weights = basix.make_quadrature(entity.kind, exactness)
    functions = _test_functions(entity, dim == elements.dim, test_degree, method, points)
    tests = functions[tested] * weights / weights.sum()
    if elements.is_gradient and tested.size:
        along = entity.lagrange(elements.degree).tabulate(1, points)[1:, :, :, 0].transpose(1, 2, 0)
    else:
        basis = flux.tabulate(0, origin + points @ tangents)[0][:, flux.entity_dofs[dim][0]]
        along = basis @ directions.T
    from_dofs = np.einsum("ajq,qia->aji", tests, along)

    geometry = elements.geometry(dim)
    shapes = geometry.tabulate(1, np.vstack([points, entity.centroid]))[..., 0]
    arrays = (shapes[0, :-1], shapes[1:].swapaxes(0, 1), tests, from_dofs)
    mass = float((tests[0].sum(axis=1) ** 2).sum())
    same_tests = bool((tested == tested[0]).all())
    counts = (dim, len(entity.corners), geometry.dim, len(points), *from_dofs.shape)
    sizes = (_size(elements, count) for count in counts)
    return RowTable._make([*map(np.ascontiguousarray, arrays), mass, covariant, same_tests, *sizes])


def _normal(tangents: np.ndarray) -> np.ndarray:
    """(1, axis) A facet's normal, in the sense that Basix gives it."""
    return np.cross(*tangents)[None] if len(tangents) == 2 else tangents[:, ::-1] * [-1, 1]


def _tested(flux: FiniteElement, dim: int, directions: np.ndarray) -> np.ndarray:
    """(direction, moment) The orthonormal polynomials against which the element tests each."""
    if not flux.entity_dofs[dim][0]:
        return np.empty((len(directions), 0), dtype=int)
    fields = np.linalg.pinv(directions.T) @ moment_fields(flux, dim, 0).coefficients
    sizes = np.linalg.norm(fields, axis=2).T
    return np.nonzero(sizes > _ROUNDING * sizes.max())[1].reshape(len(directions), -1)


def _test_functions(
    entity: ReferenceCell, is_cell: bool, degree: int, method: Method, points: np.ndarray
) -> np.ndarray:
    """(function, point) The method's basis of the polynomials up to ``degree``."""
    [values] = entity.orthonormal(degree, points)
    if not method.nodal_moments:
        values[0] *= 1.0 if is_cell else method.facet_mean
        return values
    if is_cell and not entity.is_simplex:
        return values  # The directions' test functions differ, and share no nodal basis.
    if is_cell:
        nodal = entity.lagrange(degree, basix.LagrangeVariant.equispaced)
        return nodal.tabulate(0, points)[0, :, :, 0].T
    if entity.dim == 1:  # These moments are the values at the Gauss points.
        gauss = (np.polynomial.legendre.leggauss(degree + 1)[0][:, None] + 1) / 2
        return entity.orthonormal(degree, gauss)[0].T @ values
    return np.sqrt(len(values)) * values  # So they weigh as values at Gauss points would.


def _entity_layout(elements: Elements, dim: int) -> EntityLayout:
    """Where a cell lists the nodes and dofs of its entities of one dimension, however turned."""
    cell = elements.cell
    entity = cell.entity(dim)
    orders = [list(range(len(entity.corners)))] if dim == cell.dim else _orientations(entity)
    corners = cell.corners[np.array(cell.entities[dim])[:, orders]]

    def numbers(on_entity: FiniteElement, on_cell: FiniteElement) -> np.ndarray:
        """(entity, orientation, i) The cell's number for each node of an entity."""
        places = entity.hats(on_entity.points) @ corners
        return np.linalg.norm(places[..., None, :] - on_cell.points, axis=-1).argmin(axis=-1)

    # DOLFINx refers a vector element's coefficients to the oriented entity, but not nodal values.
    dofs = np.array(elements.flux().entity_dofs[dim])[:, None].repeat(len(orders), axis=1)
    if elements.is_gradient and dofs.size:
        dofs = numbers(entity.lagrange(elements.degree), cell.lagrange(elements.degree))
    bits = [cell.orientation_bits(dim, each) for each in range(len(corners))]
    tables = (numbers(elements.geometry(dim), elements.geometry(cell.dim)), bits, dofs)
    return EntityLayout(
        cell.dim - dim, *(np.array(table, np.uint32, order="C") for table in tables)
    )


def _orientations(entity: ReferenceCell) -> list[list[int]]:
    """(code, i) The corners in their global order. A code is 2 · rotations + reflections."""
    if entity.dim == 1:
        return [[0, 1], [1, 0]]
    x, y = (entity.corners - entity.centroid).T
    cycle = np.arctan2(y, x).argsort()  # The corners go anticlockwise from corner 0.
    reflected = np.roll(cycle[::-1], 1)
    cycles = [np.roll(each, turns) for turns in range(len(cycle)) for each in (cycle, reflected)]
    return [each[cycle.argsort()].tolist() for each in cycles]


def _cell_layout(elements: Elements) -> CellLayout:
    """Which sides and edges meet at each corner, and the tables that blend the corners' fits."""
    cell = elements.cell
    corners = np.arange(len(cell.corners))[:, None, None]
    nodes = cell.lagrange(elements.degree).points
    hats = cell.hats(nodes).T.copy()
    is_supported = hats > 1e-12  # Anything smaller is the rounding of a zero.
    return CellLayout(
        sides_at=(cell.sides == corners).any(axis=2),
        edges_at=(cell.edges == corners).any(axis=2),
        target_shapes=elements.geometry(cell.dim).tabulate(0, nodes)[0, :, :, 0].copy(),
        hats=hats,
        supports=np.nonzero(is_supported)[1].reshape(len(hats), -1).astype(np.uint16),
    )
