"""Copy patches out of the mesh into arrays with one patch in each lane."""

from typing import NamedTuple

from numpy import ndarray

from ..methods import Weights
from ..scheme import Layout
from .compiler import inlined, kernel
from .lanes import LANES


class CellArrays(NamedTuple):
    """Simplices with a Raviart–Thomas space on them. All numbers are local.

    Attributes:
        points: (node, axis) Coordinates; axes beyond the dimension are ignored.
        nodes: (cell, node) Geometry nodes, corners first.
        vertices: (cell, corner) Patches form around these.
        facets: (cell, facet) Patches grow across these. Facet i lies opposite corner i.
        orientations: (cell) A code for each facet's orientation, in DOLFINx's bits.
        dofs: (cell, dof) The flux's degrees of freedom, facet by facet, then the interior.
        targets: (cell, output node) Where each recovered value goes; -1 for nowhere.
    """

    points: ndarray
    nodes: ndarray
    vertices: ndarray
    facets: ndarray
    orientations: ndarray
    dofs: ndarray
    targets: ndarray


class Lists(NamedTuple):
    """List i holds the cells ``cells[offsets[i]:offsets[i + 1]]``, or one part of each."""

    offsets: ndarray
    cells: ndarray
    parts: ndarray


class Batch(NamedTuple):
    """Patches of about one size. Every array has the axes (block, ..., lane).

    Coordinates are relative to the patch's vertex. Smaller patches are padded with repeats of
    weight zero.

    Attributes:
        facet_x: (facet, node, axis)
        facet_weights: (facet)
        cell_x: (cell, node, axis)
        cell_weights: (cell)
        dofs: (row) The degree of freedom behind each row, the facets' first.
        node_x: (output node, axis) The Lagrange nodes that the vertex contributes to.
        node_weights: (output node) Their blending weights.
        targets: (output node) Their numbers; -1 for padding.
    """

    facet_x: ndarray
    facet_weights: ndarray
    cell_x: ndarray
    cell_weights: ndarray
    dofs: ndarray
    node_x: ndarray
    node_weights: ndarray
    targets: ndarray


@inlined
def corner_of(mesh: CellArrays, cell: int, vertex: int, dim: int) -> int:
    """Which corner of the cell the vertex is; -1 if none."""
    corner = -1
    for i in range(dim + 1):
        corner += (i + 1) * (mesh.vertices[cell, i] == vertex)
    return corner


@kernel
def list_facets(
    mesh: CellArrays, axes: tuple, centres: ndarray, patches: Lists, seen: ndarray, out: Lists
) -> None:
    """List the facets of each patch once each, by a cell of the star where there is one.

    ``seen[facet]`` starts at zero, and holds one more than the facet's latest place in the list.
    """
    count = 0
    for patch, vertex in enumerate(centres):
        start = count
        for at in range(patches.offsets[patch], patches.offsets[patch + 1]):
            cell = patches.cells[at]
            in_star = corner_of(mesh, cell, vertex, len(axes)) >= 0
            for side in range(len(axes) + 1):
                facet = mesh.facets[cell, side]
                new = seen[facet] <= start
                place = count if new else seen[facet] - 1
                if in_star or new:
                    out.cells[place], out.parts[place] = cell, side
                seen[facet] = place + 1
                count += new
        out.offsets[patch + 1] = count


@kernel
def list_nodes(
    mesh: CellArrays,
    axes: tuple,
    layout: Layout,
    centres: ndarray,
    stars: Lists,
    last_seen: ndarray,
    out: Lists,
) -> None:
    """List the output nodes at which each centre has a blending weight, once each."""
    count = 0
    for patch, vertex in enumerate(centres):
        for at in range(stars.offsets[vertex], stars.offsets[vertex + 1]):
            cell = stars.cells[at]
            for node in layout.supports[corner_of(mesh, cell, vertex, len(axes))]:
                target = mesh.targets[cell, node]
                if target >= 0:
                    # A repeat is written too, then overwritten: that is faster than a branch.
                    out.cells[count], out.parts[count] = cell, node
                    count += last_seen[target] != patch + 1
                    last_seen[target] = patch + 1
        out.offsets[patch + 1] = count


@inlined
def entry(lists: Lists, patch: int, slot: int) -> tuple[int, bool]:
    """Where a slot's entry lies, and whether it is one; padding repeats the last entry."""
    at, end = lists.offsets[patch] + slot, lists.offsets[patch + 1]
    return min(at, end - 1), at < end


@kernel
def lay_out(
    mesh: CellArrays,
    axes: tuple,
    layout: Layout,
    weights: Weights,
    centres: ndarray,
    stars: Lists,
    cells: Lists,
    facets: Lists,
    nodes: Lists,
    members: ndarray,
    batch: Batch,
) -> None:
    """Fill a batch with the patches ``members``. Spare lanes repeat the last."""
    dim = len(axes)
    bits = 1 if dim == 2 else 3
    on_facet = layout.facet_dofs
    interior = mesh.dofs.shape[1] - (dim + 1) * on_facet
    for block in range(len(batch.dofs)):
        for lane in range(LANES):
            spare = block * LANES + lane >= len(members)
            patch = members[-1] if spare else members[block * LANES + lane]
            vertex = centres[patch]
            cell = stars.cells[stars.offsets[vertex]]
            origin = mesh.points[mesh.nodes[cell, corner_of(mesh, cell, vertex, dim)]]
            row = 0

            for slot in range(batch.facet_x.shape[1]):
                at, real = entry(facets, patch, slot)
                cell, side = facets.cells[at], facets.parts[at]
                corner = corner_of(mesh, cell, vertex, dim)
                weight = weights.facet_of_star if corner == side else weights.facet_at_vertex
                weight = weights.facet_beyond if corner < 0 else weight
                batch.facet_weights[block, slot, lane] = weight * real
                orientation = mesh.orientations[cell] >> (bits * side) & (2**bits - 1)
                for i in range(batch.facet_x.shape[2]):
                    point = mesh.points[mesh.nodes[cell, layout.facet_nodes[side, orientation, i]]]
                    for axis in range(dim):
                        batch.facet_x[block, slot, i, axis, lane] = point[axis] - origin[axis]
                for i in range(on_facet):
                    batch.dofs[block, row + i, lane] = mesh.dofs[cell, side * on_facet + i]
                row += on_facet

            for slot in range(batch.cell_x.shape[1]):
                at, real = entry(cells, patch, slot)
                cell = cells.cells[at]
                in_star = corner_of(mesh, cell, vertex, dim) >= 0
                weight = weights.cell_of_star if in_star else weights.cell_beyond
                batch.cell_weights[block, slot, lane] = weight * real
                for i in range(batch.cell_x.shape[2]):
                    point = mesh.points[mesh.nodes[cell, i]]
                    for axis in range(dim):
                        batch.cell_x[block, slot, i, axis, lane] = point[axis] - origin[axis]
                for i in range(interior):
                    batch.dofs[block, row + i, lane] = mesh.dofs[cell, (dim + 1) * on_facet + i]
                row += interior

            for slot in range(batch.node_x.shape[1]):
                at, real = entry(nodes, patch, slot)
                cell, node = nodes.cells[at], nodes.parts[at]
                corner = corner_of(mesh, cell, vertex, dim)
                batch.node_weights[block, slot, lane] = layout.barycentric[corner, node]
                wanted = real and not spare
                batch.targets[block, slot, lane] = mesh.targets[cell, node] if wanted else -1
                for axis in range(dim):
                    offset = 0.0
                    for i in range(mesh.nodes.shape[1]):
                        x = mesh.points[mesh.nodes[cell, i], axis] - origin[axis]
                        offset += layout.output_shapes[node, i] * x
                    batch.node_x[block, slot, axis, lane] = offset
