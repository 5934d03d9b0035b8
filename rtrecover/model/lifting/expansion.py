"""Expand boundary values in a hierarchical basis.

The terms up to the potential's degree become its values at the nodes. The others, and what they
leave, make up the `Lifting`.
"""

import functools
import math

import numpy as np

from ...cellwise.dofmaps import DofMap
from ...reference.cell import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE, ReferenceCell
from ...reference.hierarchy import Hierarchy
from ...reference.rules import gauss
from .lifting import Lifting
from .proof import prove_tail
from .series import Tail, measure_tail
from .sides import BoundaryValues, DirichletSides

# By the cell's dimension, the first expansion goes so many degrees beyond the potential's. Where
# the mesh resolves the data, each gains about a factor 10. In 3D, a degree costs more functions.
_EXTRA_DEGREES = {2: 4, 3: 3}
# The degrees to try if the first leaves a large tail, each with several times the functions on a
# side. At the same degree, a hexahedron has three times the functions of a tetrahedron, so it stops
# earlier.
_HIGHER_DEGREES = {
    TRIANGLE: (24, 96),
    QUADRILATERAL: (24, 96),
    TETRAHEDRON: (12, 20),
    HEXAHEDRON: (10, 14),
}
_SMALL_TAIL = 0.05  # At this share of the higher terms, its cruder bound does not matter.
_NEGLIGIBLE = 0.01  # A doubt of this share of the higher terms hardly widens a bound.
_SLOW = 0.3  # For smooth data, two more degrees shrink the tail to less than this share.
# The work is about the number of sides times degree^(2 dim − 1). So much takes a few seconds.
_AFFORDABLE = 5e9
_TAIL_DEGREES = 4  # The fit's rule sees the squares of so many further degrees, and so the tail.


def lift(
    data: list[BoundaryValues], nodes: DofMap, degree: int, u: np.ndarray, conductances: np.ndarray
) -> Lifting:
    """Expand values on sides, for a potential of this degree with these nodes. Collective.

    Args:
        data: The sides, and what is given on them.
        nodes: Numbers the potential's nodes.
        degree: The potential's degree.
        u: (cell) Values near the solution's. They give the type, and the size of rounding.
        conductances: (cell) They weigh the sides against each other, to choose a degree.
    """
    if not data:
        return Lifting(np.zeros(nodes.size, bool), np.zeros(nodes.size, u.dtype))
    sides = DirichletSides(data, nodes, degree, u)
    at_vertices, jumps = sides.limits()
    expansion = _expand(sides, at_vertices, conductances)
    fit = sides, expansion.on_side, expansion.terms, expansion.rms
    tail = prove_tail(*fit, _NEGLIGIBLE * degree * expansion.low_rms)
    why_sampled = None
    rounding = sides.local_rounding
    if isinstance(tail, str):
        why_sampled = tail
        rounding = sides.rounding  # Samples cannot tell a smaller ripple from noise.
        tail = measure_tail(*fit, expansion.rms > _SLOW * expansion.earlier_rms)

    has_tail = tail.amplitudes > 0
    low_part = *expansion.nodal_values(), sides.region.cells[jumps | tail.diverges], why_sampled
    if not sides.region[(expansion.low_rms > rounding) | has_tail].count():
        return Lifting(*low_part)
    cells, higher_terms = expansion.higher_terms()
    amplitudes = _on_cells(sides, tail, cells)
    return Lifting(*low_part, expansion.on_cell, cells, higher_terms, amplitudes, tail.spacing)


def _expand(
    sides: DirichletSides, at_vertices: np.ndarray, conductances: np.ndarray
) -> "_Expansion":
    """Raise the degree until the tail is small beside the higher terms, if that is cheap."""
    region = sides.region
    degree = sides.element.degree
    dim = sides.reference.dim
    first = degree + _EXTRA_DEGREES[dim]
    for top in (first, *(each for each in _HIGHER_DEGREES[sides.reference] if each > first)):
        if top > first and region.count() * top ** (2 * dim - 1) > _AFFORDABLE:
            break
        expansion = _Expansion(sides, at_vertices, top)
        rms = np.where(expansion.rms > sides.rounding, expansion.rms, 0)
        # A polynomial's gradient is roughly its degree times its size.
        slopes = np.array([top * rms, degree * expansion.low_rms])
        tail, higher = region.mesh.comm.allreduce(slopes**2 @ conductances[region.cells])
        if tail <= _SMALL_TAIL**2 * higher:
            break
    return expansion


def _on_cells(sides: DirichletSides, tail: Tail, cells: np.ndarray) -> np.ndarray:
    """(cell) The sum of the tail's amplitudes on each cell's sides and other edges. Collective."""
    edges = sides.edges_of(cells)[0]
    on_edges = sides.means(sides.edges, tail.on_edges[..., None]).at(edges)[..., 0]
    rows = cells.searchsorted(sides.region.cells)
    on_edges[rows[:, None], sides.local_edges] = 0
    amplitudes = on_edges.sum(axis=1)
    np.add.at(amplitudes, rows, tail.amplitudes)
    return amplitudes


class _Tables:
    """The reference tables of an expansion up to the degree ``top``, for a potential's degree.

    Attributes:
        on_cell: The basis on a cell.
        on_side: The basis on a side.
        functions: (side, function) The cell's function that has each of the side's as its trace.
        at_nodes: (node, function) The cell's basis at the potential's nodes.
        rule: That of the least squares on a side.
        weighted: (point, function) The side's basis, times the roots of that rule's weights.
    """

    def __init__(self, cell: ReferenceCell, top: int, degree: int) -> None:
        self.on_cell = Hierarchy(cell, top, cell.dim == 3)
        self.on_side = Hierarchy(cell.facet, top, cell.dim == 3)
        self.functions = self.on_cell.on_sides(self.on_side)
        self.at_nodes = self.on_cell(cell.lagrange(degree).points)
        self.rule = gauss(cell.facet, 2 * (top + _TAIL_DEGREES))
        self.weighted = self.on_side(self.rule.points) * np.sqrt(self.rule.weights)[:, None]
        self.fit = functools.cache(self._fit)

    def _fit(self, first: int) -> np.ndarray:
        """(point, function) The least-squares fit by the functions from ``first`` on."""
        norms = np.linalg.norm(self.weighted[:, first:], axis=0)
        return np.linalg.pinv(self.weighted[:, first:] / norms).T / norms


_tables = functools.cache(_Tables)


class _Expansion:
    """The data's expansion: values at the vertices, then least squares on edges and faces.

    Attributes:
        on_cell: The basis on a cell, up to the degree ``top``.
        on_side: The basis on a side, up to that degree.
        terms: (side, function) The coefficients in the side's basis.
        rms: (side) The root mean square of the data less all terms.
        earlier_rms: (side) The root mean square of the data less all but the last two degrees.
        low_rms: (side) The root mean square of the data less the terms up to the potential's
            degree.
    """

    def __init__(self, sides: DirichletSides, at_vertices: np.ndarray, top: int) -> None:
        region = sides.region
        cell = sides.reference
        tables = _tables(cell, top, sides.element.degree)
        self.on_cell = tables.on_cell
        self.on_side = tables.on_side
        self._sides = sides
        self._functions = tables.functions[region.sides]
        self._at_nodes = tables.at_nodes

        samples = sides.sample(tables.rule) * np.sqrt(tables.rule.weights)
        table = tables.weighted
        self.terms = terms = np.zeros((len(region), table.shape[1]), samples.dtype)

        def fit(first: int) -> np.ndarray:
            """The coefficients of the functions from ``first`` on, fitted to what is left."""
            return (samples - terms @ table.T) @ tables.fit(first)

        edges = len(cell.facet.corners)
        faces = edges + len(cell.facet.edges) * (top - 1)
        terms[:, :edges] = at_vertices
        terms[:, edges:faces] = self._agreed_on_edges(fit(edges)[:, : faces - edges])
        terms[:, faces:] = fit(faces)
        self.rms, self.earlier_rms, self.low_rms = [
            np.linalg.norm(samples - (terms * (self.on_side.degrees <= each)) @ table.T, axis=1)
            for each in (top, top - 2, sides.element.degree)
        ]

    def _signs(self, backwards: np.ndarray) -> np.ndarray:
        """(…, edge, function) Reversing an edge changes the signs of its odd functions."""
        return np.where(backwards[..., None], (-1) ** np.arange(self.on_cell.degree - 1), 1)

    def _agreed_on_edges(self, found: np.ndarray) -> np.ndarray:
        """Average the terms that an edge has in each of its faces."""
        sides = self._sides
        signs = self._signs(sides.backwards)
        self._edge_terms = sides.means(sides.edges, signs * found.reshape(signs.shape))
        return (signs * self._edge_terms.at(sides.edges)).reshape(found.shape)

    def nodal_values(self) -> tuple[np.ndarray, np.ndarray]:
        """Which nodes lie on the sides, and the low terms' value there. Collective."""
        sides = self._sides
        region = sides.region
        element = sides.element
        on_side = np.array(element.entity_closure_dofs[region.dim])[region.sides]
        low = self.on_side.degrees <= element.degree
        table = self._at_nodes[on_side[:, :, None], self._functions[:, None, low]]
        values = np.einsum("snf,sf->sn", table, self.terms[:, low])
        means = sides.means(sides.nodes.numbers[region.cells[:, None], on_side], values[..., None])
        return means.places >= 0, np.append(means.rows, 0)[means.places]

    def higher_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells that have an edge on the sides, and their coefficients (cell, function)."""
        sides = self._sides
        basis = self.on_cell
        on_edges = sides.nodes.numbers[:, np.ravel(sides.element.entity_dofs[1])]
        is_reached = (self._edge_terms.places[on_edges] >= 0).any(axis=1)
        cells = np.flatnonzero(is_reached).astype(np.int32)
        edges, backwards = sides.edges_of(cells)
        terms = np.zeros((len(cells), len(basis.labels)), self.terms.dtype)
        terms[cells.searchsorted(sides.region.cells)[:, None], self._functions] = self.terms
        edge_terms = self._signs(backwards) * self._edge_terms.at(edges)
        first = len(sides.reference.corners)
        count = math.prod(edge_terms.shape[1:])
        terms[:, first : first + count] = edge_terms.reshape(len(cells), count)
        return cells, np.where(basis.degrees > sides.element.degree, terms, 0)
