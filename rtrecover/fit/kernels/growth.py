"""Grow patches, and list their entities and targets with a code for the weight of each.

Lists are kept free of repeats by marking each member with the patch's stamp. A repeat is written
too and then overwritten: that is faster than a branch which the CPU cannot predict.
"""

from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import inlined, kernel
from ..scheme import CellLayout
from .incidence import CELL_SHAPES, CellArrays

# Where an entity lies in its patch.
AT_VERTEX, OF_STAR, BEYOND = range(3)


class Lists(NamedTuple):
    """List i holds ``members[offsets[i]:offsets[i + 1]]``, each with a code."""

    offsets: ndarray
    members: ndarray
    codes: ndarray


class Links(NamedTuple):
    """What patches grow along.

    Attributes:
        stars: Each vertex's cells. The code says which corner of the cell the vertex is.
        facet_cells: (facet, 2) The cells on either side; twice the same on a boundary.
        frontier: (cell) Whether the cell may have neighbours that are not known here.
        cell: What touches each corner of a cell.
        one_target: Whether every vertex is known to contribute to a single target.
    """

    stars: Lists
    facet_cells: ndarray
    frontier: ndarray
    cell: CellLayout
    one_target: bool


class Recipe(NamedTuple):
    """Patches to grow: the stars of seeds, then whole layers of facet neighbours.

    Attributes:
        centres: (patch) The vertex whose polynomial the patch is for.
        seed_offsets: (patch + 1) Where each patch's seeds begin.
        seeds: Vertices; usually the centre alone.
        layers: (patch) The fewest layers to add.
        fewest_cells: Layers are added up to this size: inside the mesh, and at a boundary.
        with_rim: Whether an interior vertex's patch lists the facets that lead out of its layers.
    """

    centres: ndarray
    seed_offsets: ndarray
    seeds: ndarray
    layers: ndarray
    fewest_cells: tuple[int, int]
    with_rim: bool = True


class Patches(NamedTuple):
    """Grown patches.

    Attributes:
        cells: Coded by where they lie in the patch.
        facets: Coded likewise.
        edges: Coded likewise.
        targets: Coded by the place of their blending weight in hats[corner, Lagrange node].
        origins: (patch) The geometry node at the centre.
        layers: (patch) How many layers were added; -1 if the patch reaches the frontier.
    """

    cells: Lists
    facets: Lists
    edges: Lists
    targets: Lists
    origins: ndarray
    layers: ndarray

    def entities(self, codim: int) -> Lists:
        """The lists of one kind of entity."""
        return (self.cells, self.facets, self.edges)[codim]


class Marks(NamedTuple):
    """For each cell, facet, edge and target, the stamp of the last patch that listed it."""

    cells: ndarray
    facets: ndarray
    edges: ndarray
    targets: ndarray


def _list_shapes(per_cell: str) -> dict[str, str]:
    """The shapes of `Lists` for all patches, with room for so many members for each cell."""
    room = f"_ > {per_cell} * (room - 1)"
    return {"offsets": "_ == patch + 1", "members": room, "codes": room}


@inlined
def append(lists: Lists, count: int, member: int, code: int, marks: ndarray, stamp: int) -> int:
    """Add a member to a list of ``count`` entries, unless it is there; return the new count.

    A member is there if its entry in ``marks`` is the patch's stamp.
    """
    lists.members[count] = member
    lists.codes[count] = code
    is_new = marks[member] != stamp
    marks[member] = stamp
    return count + is_new


@inlined
def drop_rim(
    facets: ndarray, start: int, end: int, facet_cells: ndarray, marks: ndarray, stamp: int
) -> int:
    """Drop those of facets[start:end] that lead to a cell without the stamp; return the new end."""
    count = start
    for at in range(start, end):
        facet = facets[at]
        facets[count] = facet
        count += (marks[facet_cells[facet, 0]] == stamp) & (marks[facet_cells[facet, 1]] == stamp)
    return count


@inlined
def list_targets(
    mesh: CellArrays, links: Links, centre: int, out: Lists, count: int, marks: ndarray, stamp: int
) -> int:
    """Add the targets at which the centre's hat function is not zero; return the new count."""
    stars = links.stars
    supports = links.cell.supports
    for at in range(stars.offsets[centre], stars.offsets[centre + 1]):
        cell = stars.members[at]
        corner = stars.codes[at]
        for i in range(supports.shape[1]):
            node = supports[corner, i]
            target = mesh.targets[cell, node]
            if target >= 0:
                code = corner * mesh.targets.shape[1] + node
                count = append(out, count, target, code, marks, stamp)
                if links.one_target:
                    return count
    return count


@kernel(
    mesh=CELL_SHAPES,
    sides="side",
    cell_edges="edge",
    links={
        "stars": {
            "offsets": "vertex_end",
            "members": "_ == cell * corner",
            "codes": "_ == cell * corner",
        },
        "facet_cells": "facet, _ == 2",
        "frontier": "cell",
        "cell": {
            "sides_at": "corner, side",
            "edges_at": "corner, _ >= edge",
            "target_shapes": "lagrange_node, node",
            "hats": "corner, lagrange_node",
            "supports": "corner, support -> lagrange_node",
        },
    },
    recipe={
        "centres": "patch -> vertex_end - 1",
        "seed_offsets": "_ > patch -> seed + 1",
        "seeds": "seed",
        "layers": "_ >= patch",
    },
    marks={"cells": "cell", "facets": "facet", "edges": "_", "targets": "_"},
    out={
        "cells": {"offsets": "_ == patch + 1", "members": "room", "codes": "room"},
        "facets": _list_shapes("side"),
        "edges": _list_shapes("edge"),
        "targets": _list_shapes("support"),
        "origins": "patch",
        "layers": "patch",
    },
)
def grow(
    mesh: CellArrays,
    sides: tuple,
    cell_edges: tuple,
    links: Links,
    recipe: Recipe,
    marks: Marks,
    stamp: int,
    out: Patches,
) -> int:
    """Grow a recipe's patches until all are done or ``out`` is full, and return how many.

    Args:
        mesh: The cells.
        sides: 0, 1, ... for the sides of a cell.
        cell_edges: Likewise for the edges that have rows.
        links: What the patches grow along.
        recipe: The patches to grow.
        marks: The stamps that earlier patches have left.
        stamp: A number that no mark exceeds. Patch i takes the stamp ``stamp + 1 + i``.
        out: Receives the patches.
    """
    cell_marks, facet_marks, edge_marks, target_marks = marks
    stars = links.stars
    layout = links.cell
    room = len(out.cells.members) - 1
    cells = facets = edges = targets = sides_at_corner = 0
    for side in range(len(sides)):
        sides_at_corner += layout.sides_at[0, side]
    for patch in range(len(recipe.centres)):
        stamp += 1
        centre = recipe.centres[patch]
        first_cell = cells
        first_facet = facets
        seeds = recipe.seeds[recipe.seed_offsets[patch] : recipe.seed_offsets[patch + 1]]
        near = AT_VERTEX if len(seeds) == 1 and seeds[0] == centre else OF_STAR
        at_frontier = False

        # List the stars of the seeds.
        for s in range(len(seeds)):
            seed = seeds[s]
            if cells + stars.offsets[seed + 1] - stars.offsets[seed] > room:
                return patch
            for at in range(stars.offsets[seed], stars.offsets[seed + 1]):
                cell = stars.members[at]
                corner = stars.codes[at]
                cells = append(out.cells, cells, cell, OF_STAR, cell_marks, stamp)
                at_frontier |= links.frontier[cell]
                for side in range(len(sides)):
                    code = near if layout.sides_at[corner, side] else OF_STAR
                    facet = mesh.facets[cell, side]
                    facets = append(out.facets, facets, facet, code, facet_marks, stamp)
                for i in range(len(cell_edges)):
                    code = near if layout.edges_at[corner, i] else OF_STAR
                    edges = append(out.edges, edges, mesh.edges[cell, i], code, edge_marks, stamp)

        # A star is closed if its sides at the vertex pair up, each pair into one facet.
        pairs = len(sides) * (cells - first_cell) - (facets - first_facet)
        is_closed = 2 * pairs == sides_at_corner * (cells - first_cell)
        fewest = recipe.fewest_cells[0] if is_closed else recipe.fewest_cells[1]

        # Add layers: each holds the cells beyond the facets that the one before it brought.
        layers = 0
        crossed = first_facet
        while (layers < recipe.layers[patch] or cells - first_cell < fewest) and crossed < facets:
            if cells + facets - crossed > room:
                return patch
            first_new = cells
            for at in range(crossed, facets):
                for i in range(2):
                    cell = links.facet_cells[out.facets.members[at], i]
                    cells = append(out.cells, cells, cell, BEYOND, cell_marks, stamp)
            layers += 1
            crossed = facets
            for at in range(first_new, cells):
                cell = out.cells.members[at]
                at_frontier |= links.frontier[cell]
                for side in range(len(sides)):
                    facet = mesh.facets[cell, side]
                    facets = append(out.facets, facets, facet, BEYOND, facet_marks, stamp)
                for i in range(len(cell_edges)):
                    edges = append(out.edges, edges, mesh.edges[cell, i], BEYOND, edge_marks, stamp)

        if layers and is_closed and not recipe.with_rim:
            listed = out.facets.members
            facets = drop_rim(listed, crossed, facets, links.facet_cells, cell_marks, stamp)

        star = stars.offsets[centre]
        end = stars.offsets[centre + 1]
        if targets + (end - star) * layout.supports.shape[1] >= len(out.targets.members):
            return patch
        targets = list_targets(mesh, links, centre, out.targets, targets, target_marks, stamp)
        out.cells.offsets[patch + 1] = cells
        out.facets.offsets[patch + 1] = facets
        out.edges.offsets[patch + 1] = edges
        out.targets.offsets[patch + 1] = targets
        out.origins[patch] = mesh.nodes[stars.members[star], stars.codes[star]]
        out.layers[patch] = -1 if at_frontier else layers
    return len(recipe.centres)
