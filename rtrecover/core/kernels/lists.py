"""List each patch's cells, facets and output nodes, with a code for the weight of each."""

from typing import NamedTuple

from numpy import ndarray, uint32

from .compiler import inlined, kernel
from .tables import CellArrays

AT_VERTEX, OF_STAR, BEYOND = range(3)


class Lists(NamedTuple):
    """List i holds ``members[offsets[i]:offsets[i + 1]]``, each with a code."""

    offsets: ndarray
    members: ndarray
    codes: ndarray


@inlined
def corner_of(mesh: CellArrays, cell: int, vertex: int, dim: int) -> int:
    """Which corner of the cell the vertex is; -1 if none."""
    corner = -1
    for i in range(dim + 1):
        corner += (i + 1) * (mesh.vertices[cell, i] == vertex)
    return corner


@kernel
def list_facets(
    mesh: CellArrays, axes: tuple, centres: ndarray, cells: Lists, seen: ndarray, out: Lists
) -> None:
    """List the facets of each patch once each, and code them and the cells by where they lie.

    ``seen[facet]`` starts at zero, and holds one more than the facet's latest place in the list.
    The codes of ``out`` start as `BEYOND`.
    """
    count = 0
    for patch in range(len(centres)):
        start = count
        for at in range(cells.offsets[patch], cells.offsets[patch + 1]):
            cell = cells.members[at]
            corner = corner_of(mesh, cell, centres[patch], len(axes))
            code = cells.codes[at] = BEYOND if corner < 0 else AT_VERTEX
            for side in range(len(axes) + 1):
                facet = mesh.facets[cell, side]
                # Arithmetic instead of branches, which the CPU could not predict.
                new = seen[facet] <= start
                place = uint32(max(count * new, seen[facet] - 1))
                out.members[place] = facet
                out.codes[place] = min(out.codes[place], code + OF_STAR * (corner == side))
                seen[facet] = place + 1
                count += new
        out.offsets[patch + 1] = count


@kernel
def list_targets(
    mesh: CellArrays,
    axes: tuple,
    supports: ndarray,
    centres: ndarray,
    stars: Lists,
    seen: ndarray,
    out: Lists,
    origins: ndarray,
) -> None:
    """List the output nodes at which each centre has a blending weight, once each.

    The code is the weight's place in barycentric[corner, node]. ``seen[target]`` starts at zero.
    ``origins[patch]`` gets the geometry node at the centre.
    """
    count = 0
    for patch in range(len(centres)):
        vertex = centres[patch]
        for at in range(stars.offsets[vertex], stars.offsets[vertex + 1]):
            cell = stars.members[at]
            corner = uint32(corner_of(mesh, cell, vertex, len(axes)))
            for i in range(supports.shape[1]):
                node = supports[corner, i]
                target = mesh.targets[cell, node]
                if target >= 0:
                    # A repeat is written too, and then overwritten.
                    out.members[uint32(count)] = target
                    out.codes[uint32(count)] = corner * mesh.targets.shape[1] + node
                    count += seen[target] != patch + 1
                    seen[target] = patch + 1
            origins[patch] = mesh.nodes[cell, corner]
        out.offsets[patch + 1] = count
