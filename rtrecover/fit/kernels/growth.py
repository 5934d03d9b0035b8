"""Grow patches, and list their cells, facets and output nodes with a code for each one's weight.

Lists are kept free of repeats by marking each member with the patch's stamp. A repeat is written
too and then overwritten: that is faster than a branch which the CPU cannot predict.
"""

from typing import NamedTuple

from numpy import ndarray, uint32

from ...jit.compiler import inlined, kernel
from .incidence import CellArrays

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
        supports: (corner, i) The output nodes at which the corner's blending weight is not zero.
        one_target: Whether every vertex is known to contribute to a single target.
    """

    stars: Lists
    facet_cells: ndarray
    frontier: ndarray
    supports: ndarray
    one_target: bool


class Recipe(NamedTuple):
    """Patches to grow: the stars of seeds, then whole layers of facet neighbours.

    Attributes:
        centres: (patch) The vertex whose polynomial the patch is for.
        seed_offsets: (patch + 1) Where each patch's seeds begin.
        seeds: Vertices; usually the centre alone.
        layers: (patch) The fewest layers to add.
        fewest_cells: Layers are added up to this size: for an interior seed, and any other.
    """

    centres: ndarray
    seed_offsets: ndarray
    seeds: ndarray
    layers: ndarray
    fewest_cells: tuple[int, int]


class Listing(NamedTuple):
    """Grown patches.

    Attributes:
        facets: Coded by where they lie.
        cells: Coded likewise.
        targets: The output nodes, coded by their weight's place in barycentric[corner, node].
        origins: (patch) The geometry node at the centre.
        layers: (patch) How many layers were added; -1 if the patch reaches the frontier.
    """

    facets: Lists
    cells: Lists
    targets: Lists
    origins: ndarray
    layers: ndarray


@inlined
def append(lists: Lists, count: int, member: int, code: int, marks: ndarray, stamp: int) -> int:
    """Add a member unless it bears the stamp; return the new count."""
    lists.members[uint32(count)], lists.codes[uint32(count)] = member, code
    new, marks[member] = marks[member] != stamp, stamp
    return count + new


@inlined
def list_targets(
    mesh: CellArrays, links: Links, centre: int, out: Lists, count: int, marks: ndarray, stamp: int
) -> int:
    """Add the output nodes at which the centre has a blending weight; return the new count."""
    stars, supports = links.stars, links.supports
    for at in range(stars.offsets[centre], stars.offsets[centre + 1]):
        cell, corner = stars.members[at], stars.codes[at]
        for node in supports[corner]:
            target = mesh.targets[cell, node]
            if target >= 0:
                code = corner * mesh.targets.shape[1] + node
                count = append(out, count, uint32(target), code, marks, stamp)
                if links.one_target:
                    return count
    return count


@kernel
def grow(
    mesh: CellArrays,
    axes: tuple,
    links: Links,
    recipe: Recipe,
    marks: tuple[ndarray, ndarray, ndarray],
    stamp: int,
    out: Listing,
) -> int:
    """Grow patches until ``out`` is full; return how many. No mark may be above ``stamp``."""
    stars, (facet_marks, cell_marks, target_marks) = links.stars, marks
    dim, room = len(axes), len(out.cells.members) - 1
    facets = cells = targets = 0
    for patch in range(len(recipe.centres)):
        centre, stamp = recipe.centres[patch], stamp + 1
        first_facet, first_cell = facets, cells
        seeds = recipe.seeds[recipe.seed_offsets[patch] : recipe.seed_offsets[patch + 1]]
        own_star = len(seeds) == 1 and seeds[0] == centre
        unknown = False

        for seed in seeds:
            if cells + stars.offsets[seed + 1] - stars.offsets[seed] > room:
                return patch
            for at in range(stars.offsets[seed], stars.offsets[seed + 1]):
                cell, corner = stars.members[at], stars.codes[at]
                cells = append(out.cells, cells, cell, OF_STAR, cell_marks, stamp)
                unknown |= links.frontier[cell]
                for side in range(dim + 1):
                    code = AT_VERTEX if own_star & (side != corner) else OF_STAR
                    facet = mesh.facets[cell, side]
                    facets = append(out.facets, facets, facet, code, facet_marks, stamp)

        # In a closed star each cell has one outer facet, and shares its other dim.
        closed = 2 * (facets - first_facet) == (dim + 2) * (cells - first_cell)
        fewest = recipe.fewest_cells[0] if closed else recipe.fewest_cells[1]
        layers, crossed = 0, first_facet
        while (layers < recipe.layers[patch] or cells - first_cell < fewest) and crossed < facets:
            if cells + facets - crossed > room:
                return patch
            rim, before = out.facets.members[crossed:facets], cells
            layers, crossed = layers + 1, facets
            for facet in rim:
                for i in range(2):
                    cell = links.facet_cells[facet, i]
                    cells = append(out.cells, cells, cell, BEYOND, cell_marks, stamp)
            for cell in out.cells.members[before:cells]:
                unknown |= links.frontier[cell]
                for side in range(dim + 1):
                    facet = mesh.facets[cell, side]
                    facets = append(out.facets, facets, facet, BEYOND, facet_marks, stamp)

        star, end = stars.offsets[centre], stars.offsets[centre + 1]
        if targets + (end - star) * links.supports.shape[1] >= len(out.targets.members):
            return patch
        targets = list_targets(mesh, links, centre, out.targets, targets, target_marks, stamp)
        out.facets.offsets[patch + 1], out.cells.offsets[patch + 1] = facets, cells
        out.targets.offsets[patch + 1] = targets
        out.origins[patch] = mesh.nodes[stars.members[star], stars.codes[star]]
        out.layers[patch] = -1 if unknown else layers
    return len(recipe.centres)
