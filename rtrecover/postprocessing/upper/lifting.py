"""Carry Dirichlet data into the cells, as a continuous function.

The data is expanded in a hierarchical basis. The terms up to the potential's degree become its
boundary values. The higher terms and the remainder are small, and fall off quickly from the
boundary; the bound needs only their energy.
"""

import math
from typing import NamedTuple

import numpy as np

from ...cellwise.gluing import Gluing
from ...reference.hierarchy import Hierarchy
from ...reference.rules import gauss
from .remainder import Remainder, measure_remainder
from .rims import Given, Rims

_HIGHER_DEGREES = {2: (24, 96), 3: (12, 20)}
_SMALL_REMAINDER = 0.05  # beside the higher terms, so that its cruder bound does not matter
_SLOW = 0.3  # the fall of the remainder over the last two degrees
_AFFORDABLE = 5e9  # sides times degree^(2 dim − 1)


class Lifting(NamedTuple):
    """The data's expansion.

    Attributes:
        fixed: (node) Whether the potential's node lies where the data is given.
        values: (node) Its value there.
        hierarchy: The basis on a cell; None if there are no higher terms and no remainder.
        cells: The cells that those reach, in rising order.
        higher: (cell of those, function) The terms beyond the potential's degree.
        remainders: (cell of those) The amplitude of what is left; see `remainder`.
        jumps: The cells at whose sides the data jumps, or varies too fast to be told from a jump.
    """

    fixed: np.ndarray
    values: np.ndarray
    hierarchy: Hierarchy | None
    cells: np.ndarray
    higher: np.ndarray
    remainders: np.ndarray
    jumps: np.ndarray


def lift(
    data: list[Given], nodes: Gluing, degree: int, u: np.ndarray, conductances: np.ndarray
) -> Lifting:
    """Expand data on sides, for a potential of this degree with these nodes. Collective.

    Args:
        data: The sides, and what is given on them.
        nodes: Of the potential.
        degree: Of the potential.
        u: (cell, scalar) The solution. It gives the type, and the size of rounding.
        conductances: (cell) They weigh the sides against each other, to choose a degree.
    """
    no_cells = np.empty(0, np.int32)
    nothing = None, no_cells, np.empty((0, 0)), np.empty(0)
    if not data:
        return Lifting(
            np.zeros(nodes.size, bool), np.zeros(nodes.size, u.dtype), *nothing, no_cells
        )
    rims = Rims(data, nodes, degree, u)
    at_vertices, jumps = rims.limits()
    expansion = _expand(rims, at_vertices, conductances)
    missed, by_fewer, by_low = expansion.missed
    is_slow = missed > _SLOW * by_fewer
    remainder = measure_remainder(rims, expansion.on_side, expansion.terms, missed, is_slow)

    (fixed, values), jumps = expansion.nodal_values(), rims.region.cells[jumps | remainder.diverges]
    is_left = (by_low > rims.rounding) | remainder.on_edges.any(axis=1) | (remainder.inside > 0)
    if not rims.region[is_left].count():
        return Lifting(fixed, values, *nothing, jumps)
    cells, higher = expansion.higher_terms()
    remainders = _on_cells(rims, remainder, cells)
    return Lifting(fixed, values, expansion.on_cell, cells, higher, remainders, jumps)


def _expand(rims: Rims, at_vertices: np.ndarray, conductances: np.ndarray) -> "_Expansion":
    """Raise the degree until the remainder is small beside the higher terms, if that is cheap."""
    region, degree, dim = rims.region, rims.element.degree, rims.reference.dim
    first = degree + 6 - dim
    for top in (first, *(each for each in _HIGHER_DEGREES[dim] if each > first)):
        if top > first and region.count() * top ** (2 * dim - 1) > _AFFORDABLE:
            break
        expansion = _Expansion(rims, at_vertices, top)
        missed, _, by_low = expansion.missed
        # These are roughly the two energies.
        squares = np.array([top * missed * (missed > rims.rounding), degree * by_low]) ** 2
        left, higher = region.mesh.comm.allreduce(squares @ conductances[region.cells])
        if left <= _SMALL_REMAINDER**2 * higher:
            break
    return expansion


def _on_cells(rims: Rims, remainder: Remainder, cells: np.ndarray) -> np.ndarray:
    """Add up the amplitudes of each cell's edges and faces. Collective."""
    on_edges = rims.means(rims.edges, remainder.on_edges[..., None])
    amplitudes = on_edges.at(rims.edges_of(cells)[0]).sum(axis=(1, 2))
    np.add.at(amplitudes, cells.searchsorted(rims.region.cells), remainder.inside)
    return amplitudes


class _Expansion:
    """The data's values at the vertices, then a least-squares fit on the edges and the faces.

    Attributes:
        on_cell: The basis on a cell, up to the degree ``top``.
        on_side: The same on a side.
        terms: (side, function) The factors of the latter.
        missed: Three arrays (side): the root mean square of the data less all terms, less all but
            those of the last two degrees, and less those up to the potential's degree.
    """

    def __init__(self, rims: Rims, at_vertices: np.ndarray, top: int) -> None:
        region, cell = rims.region, rims.reference
        self.on_cell, self.on_side = (Hierarchy(c, top, cell.dim == 3) for c in (cell, cell.facet))
        self._rims, self._functions = rims, self.on_cell.on_sides(self.on_side)[region.sides]
        self._low = self.on_side.degrees <= rims.element.degree

        rule = gauss(region.reference, 2 * top + 8)
        roots = np.sqrt(rule.weights)
        samples = rims.sample(rule) * roots
        table = self.on_side(rule.points) * roots[:, None]
        self.terms = terms = np.zeros((len(region), table.shape[1]), samples.dtype)

        def fit(first: int) -> np.ndarray:
            """The factors of the functions from this one on, for what the earlier ones leave."""
            norms = np.linalg.norm(table[:, first:], axis=0)
            return (samples - terms @ table.T) @ np.linalg.pinv(table[:, first:] / norms).T / norms

        edges = len(cell.facet.corners)
        faces = edges + len(cell.facet.edges) * (top - 1)
        terms[:, :edges] = at_vertices
        terms[:, edges:faces] = self._agreed_on_edges(fit(edges)[:, : faces - edges])
        terms[:, faces:] = fit(faces)
        self.missed = [
            np.linalg.norm(samples - (terms * (self.on_side.degrees <= each)) @ table.T, axis=1)
            for each in (top, top - 2, rims.element.degree)
        ]

    def _signs(self, backwards: np.ndarray) -> np.ndarray:
        """(…, edge, function) Reversing an edge changes the signs of its odd functions."""
        return 1 - 2 * (backwards[..., None] & (np.arange(self.on_cell.degree - 1) % 2 == 1))

    def _agreed_on_edges(self, found: np.ndarray) -> np.ndarray:
        """Average the terms that an edge has in each of its faces."""
        rims, signs = self._rims, self._signs(self._rims.backwards)
        self._edge_terms = rims.means(rims.edges, signs * found.reshape(signs.shape))
        return (signs * self._edge_terms.at(rims.edges)).reshape(found.shape)

    def nodal_values(self) -> tuple[np.ndarray, np.ndarray]:
        """Which nodes lie on the sides, and the low terms' value there. Collective."""
        rims, region, element = self._rims, self._rims.region, self._rims.element
        on_side = np.array(element.entity_closure_dofs[region.dim])[region.sides]
        table = self.on_cell(element.points)[
            on_side[:, :, None], self._functions[:, None, self._low]
        ]
        values = np.einsum("snf,sf->sn", table, self.terms[:, self._low])
        means = rims.means(rims.nodes.numbers[region.cells[:, None], on_side], values[..., None])
        return means.places >= 0, np.append(means.rows, 0)[means.places]

    def higher_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells that have an edge on the sides, and (cell of those, function) their factors."""
        rims, basis = self._rims, self.on_cell
        on_edges = rims.nodes.numbers[:, np.ravel(rims.element.entity_dofs[1])]
        cells = np.flatnonzero((self._edge_terms.places[on_edges] >= 0).any(axis=1)).astype(
            np.int32
        )
        edges, backwards = rims.edges_of(cells)
        terms = np.zeros((len(cells), len(basis.labels)), self.terms.dtype)
        terms[cells.searchsorted(rims.region.cells)[:, None], self._functions] = self.terms
        edge_terms = self._signs(backwards) * self._edge_terms.at(edges)
        first, count = len(rims.reference.corners), math.prod(edge_terms.shape[1:])
        terms[:, first : first + count] = edge_terms.reshape(len(cells), count)
        return cells, terms * (basis.degrees > rims.element.degree)
