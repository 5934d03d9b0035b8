"""Carry Dirichlet data into the cells, as a continuous function of high degree.

The data is expanded in a hierarchical basis. The terms up to the potential's degree become its
boundary values. The others are small, and fall off quickly from the boundary; the bound needs only
their energy.
"""

import math
from typing import NamedTuple

import numpy as np

from ..bridge import topology, versions
from ..cellwise.fields import Field
from ..cellwise.gluing import Gluing
from ..cellwise.hierarchy import Hierarchy
from ..cellwise.polynomials import lagrange_element
from ..cellwise.regions import Region
from ..cellwise.rules import gauss

_HIGHER_DEGREES = {2: (24, 96), 3: (12, 20)}
_RESOLVED, _HOPELESS = 0.01, 0.4  # the remainder
_AFFORDABLE = 5e9  # sides times degree^(2 dim − 1)


class Given(NamedTuple):
    """Data on some sides, and its means (side) from finer rules; NaN where none are known."""

    region: Region
    field: Field
    means: np.ndarray


class Lifting(NamedTuple):
    """The data's expansion.

    Attributes:
        fixed: (node) Whether the potential's node lies where the data is given.
        values: (node) Its value there.
        hierarchy: The basis on a cell; None if there are no higher terms.
        cells: The cells that the higher terms reach, in rising order.
        higher: (cell of those, function) The terms beyond the potential's degree.
        remainder: What the expansion misses, relative to those terms, in about the norm of H^½.
    """

    fixed: np.ndarray
    values: np.ndarray
    hierarchy: Hierarchy | None
    cells: np.ndarray
    higher: np.ndarray
    remainder: float

    @property
    def resolved(self) -> bool:
        """False if the data jumps, or varies too fast."""
        return self.remainder < _HOPELESS


def lift(data: list[Given], nodes: Gluing, degree: int, u: np.ndarray) -> Lifting:
    """Expand data on sides, for a potential of this degree with these nodes. Collective.

    The solution's u[cell, scalar] gives the type, and the size beside which data is rounding.
    """
    nowhere = np.empty(0, np.int32), np.empty((0, 0))
    if not data:
        return Lifting(
            np.zeros(nodes.size, bool), np.zeros(nodes.size, u.dtype), None, *nowhere, 0.0
        )
    region = Region.joined([each.region for each in data])
    dim, sides = region.dim + 1, region.count()
    tops = [degree + 6 - dim]
    tops += [top for top in _HIGHER_DEGREES[dim] if tops[0] < top]
    tails = [np.inf]
    for top in tops:
        if top > tops[0] and sides * top ** (2 * dim - 1) > _AFFORDABLE:
            break
        expansion = _Expansion(region, data, nodes, degree, top, u)
        tails.append(expansion.tail)
        if expansion.remainder < _RESOLVED:
            break
    fixed, values = expansion.nodal_values()
    if not expansion.rough:
        return Lifting(fixed, values, None, *nowhere, 0.0)
    # At a jump the tail does not fall, however small it is beside the rest of the data.
    stuck = expansion.remainder > _RESOLVED and tails[-1] > 0.8 * tails[-2]
    remainder = 1.0 if stuck else expansion.remainder
    return Lifting(fixed, values, expansion.cell, *expansion.higher_terms(), remainder)


class _Expansion:
    """A least-squares fit of degree ``top``: on the vertices, then the edges, then the faces.

    Attributes:
        rough: Whether the data differs from its terms up to the potential's degree.
        tail: What the fit misses, in about the norm of H^½.
        remainder: See `Lifting`.
    """

    def __init__(
        self, region: Region, data: list[Given], nodes: Gluing, degree: int, top: int, u: np.ndarray
    ) -> None:
        dim, rule = region.dim + 1, gauss(region.dim, 2 * top + 8)
        self._region, self._nodes, self._element = region, nodes, lagrange_element(dim, degree)
        self.cell, facet = Hierarchy(dim, top, dim == 3), Hierarchy(dim - 1, top, dim == 3)
        self._functions = self.cell.on_sides(facet)[region.sides]
        self._low = facet.degrees <= degree

        roots = np.sqrt(rule.weights)
        parts = [where.map(rule, lambda _, g: g * roots, field) for where, field, _ in data]
        samples, table = np.concatenate(parts).astype(u.dtype), facet(rule.points) * roots[:, None]
        self._terms = terms = np.zeros((len(region), table.shape[1]), u.dtype)
        ends = np.cumsum([0, dim, len(facet.edges) * (top - 1), len(facet.labels)])
        for first, end, agree in zip(
            ends, ends[1:], (self._at_vertices, self._on_edges, None), strict=False
        ):
            norms = np.linalg.norm(table[:, first:], axis=0)
            inverse = np.linalg.pinv(table[:, first:] / norms).T / norms
            found = (samples - terms @ table.T) @ inverse[:, : end - first]
            terms[:, first:end] = agree(found) if agree else found

        missed = [samples - terms @ table.T, samples - (terms * self._low) @ table.T, samples]
        missed.append(
            np.nan_to_num(np.concatenate([each.means for each in data]) - samples @ roots)
        )
        squares = region.mesh.comm.allreduce(np.array([np.vdot(e, e).real for e in missed]))
        by_all, by_low, whole, between = np.sqrt(squares)
        by_all, by_low = by_all + between, by_low + between  # what lies between these samples
        whole += region.count() ** 0.5 * region.mesh.comm.allreduce(abs(u).max(initial=0), op=max)
        noise = 1e3 * np.finfo(region.mesh.geometry.x.dtype).eps * whole
        self.rough = bool(by_low > noise)
        self.tail = top * by_all * (by_all > noise)
        self.remainder = self.tail / (degree * by_low) if self.rough else 0.0

    def _at_vertices(self, found: np.ndarray) -> np.ndarray:
        keys = self._nodes.numbers[
            self._region.cells[:, None], self._functions[:, : found.shape[1]]
        ]
        rows, means = _means(self._nodes, keys.ravel(), found.reshape(-1, 1))
        return means[rows[keys], 0]

    def _on_edges(self, found: np.ndarray) -> np.ndarray:
        dim, width = self.cell.dim, self.cell.degree - 1
        edges = (self._functions[:, dim : dim + found.shape[1] : width] - dim - 1) // width
        keys, signs = (
            each[np.arange(len(edges))[:, None], edges] for each in self._edges(self._region.cells)
        )
        turned = signs * found.reshape(signs.shape)
        self._edge_rows, self._edge_terms = _means(
            self._nodes, keys.ravel(), turned.reshape(-1, width)
        )
        return (signs * self._edge_terms[self._edge_rows[keys]]).reshape(found.shape)

    def _edges(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(cell, edge) A node that names it; and (cell, edge, function) the signs in its direction.

        Nodes serve where the mesh's own edges would not: they tell the two sides of a slit apart.
        """
        local, on_edges = self._nodes.numbers[cells], np.array(self._element.entity_dofs[1])
        numbers = topology.to_global(self._nodes.index_map, local)
        first = numbers[:, on_edges].argmin(axis=2)[..., None]
        keys = np.take_along_axis(local[:, on_edges], first, axis=2)[..., 0]
        backwards = numbers[:, self.cell.edges[:, 0]] > numbers[:, self.cell.edges[:, 1]]
        return keys, 1 - 2 * (backwards[..., None] & (np.arange(self.cell.degree - 1) % 2 == 1))

    def nodal_values(self) -> tuple[np.ndarray, np.ndarray]:
        """Which nodes lie on the sides, and the low terms' value there. Collective."""
        region, table = self._region, self.cell(self._element.points)
        on_side = np.array(self._element.entity_closure_dofs[region.dim])[region.sides]
        table = table[on_side[:, :, None], self._functions[:, None, self._low]]
        values = np.einsum("snf,sf->sn", table, self._terms[:, self._low])
        keys = self._nodes.numbers[region.cells[:, None], on_side]
        rows, means = _means(self._nodes, keys.ravel(), values.reshape(-1, 1))
        return rows >= 0, np.append(means, 0)[rows]

    def higher_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells that have any, and (cell of those, function) their factors."""
        on_edges = self._nodes.numbers[:, np.ravel(self._element.entity_dofs[1])]
        cells = np.flatnonzero((self._edge_rows[on_edges] >= 0).any(axis=1)).astype(np.int32)
        keys, signs = self._edges(cells)
        terms = np.zeros((len(cells), len(self.cell.labels)), self._terms.dtype)
        terms[cells.searchsorted(self._region.cells)[:, None], self._functions] = self._terms
        edge_terms = signs * np.pad(self._edge_terms, ((0, 1), (0, 0)))[self._edge_rows[keys]]
        first, count = self.cell.dim + 1, math.prod(signs.shape[1:])
        terms[:, first : first + count] = edge_terms.reshape(len(cells), count)
        return cells, terms * (self.cell.degrees > self._element.degree)


def _means(nodes: Gluing, keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average the rows of values[use, i] that name one node, over all ranks. Collective.

    Returns:
        For each node its row of the means, or −1; and the means.
    """
    index_map, comm = nodes.index_map, nodes.index_map.comm
    uses = topology.sum_over_ranks(index_map, np.bincount(keys, minlength=nodes.size))
    named, ghosts = uses > 0, slice(nodes.owned, None)
    rows, count = np.where(named, np.cumsum(named) - 1, -1), int(named[: nodes.owned].sum())
    numbers = nodes.extend(rows[: nodes.owned] + float(comm.exscan(count) or 0))
    owners = np.asarray(index_map.owners)[named[ghosts]]
    only_named = versions.new_index_map(comm, count, numbers[ghosts][named[ghosts]], owners)
    sums = Gluing(only_named, values.shape[1], rows[keys][:, None]).assemble(values)
    return rows, sums.reshape(-1, values.shape[1]) / uses[named, None]
