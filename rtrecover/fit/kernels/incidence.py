"""Tabulate, once for a mesh, what many patches share: stars, facets and output nodes."""

from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import kernel
from ..scheme import Layout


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


@kernel
def sort_corners(
    mesh: CellArrays, axes: tuple, offsets: ndarray, cells: ndarray, corners: ndarray
) -> None:
    """Sort the cells' corners by vertex, by counting. ``offsets[vertex + 2]`` starts at zero."""
    for cell in range(len(mesh.vertices)):
        for corner in range(len(axes) + 1):
            offsets[2:][mesh.vertices[cell, corner]] += 1
    for vertex in range(1, len(offsets)):
        offsets[vertex] += offsets[vertex - 1]
    ends = offsets[1:]
    for cell in range(len(mesh.vertices)):
        for corner in range(len(axes) + 1):
            vertex = mesh.vertices[cell, corner]
            at = ends[vertex]
            cells[at], corners[at], ends[vertex] = cell, corner, at + 1


@kernel
def pair_cells(mesh: CellArrays, axes: tuple, out: ndarray) -> None:
    """Write out[facet]: its first cell and its last."""
    last = len(mesh.facets) - 1
    for cell in range(last + 1):
        for side in range(len(axes) + 1):
            out[mesh.facets[last - cell, side], 0] = last - cell
            out[mesh.facets[cell, side], 1] = cell


@kernel
def tabulate_facets(
    mesh: CellArrays, axes: tuple, layout: Layout, nodes: ndarray, dofs: ndarray
) -> None:
    """Write nodes[facet, i] and dofs[facet, i], in the facet's own orientation."""
    bits = 1 if len(axes) == 2 else 3
    width = dofs.shape[1]
    for cell in range(len(mesh.facets)):
        for i in range(nodes.shape[1]):
            for side in range(len(axes) + 1):
                orientation = mesh.orientations[cell] >> (bits * side) & (2**bits - 1)
                node = layout.facet_nodes[side, orientation, i]
                nodes[mesh.facets[cell, side], i] = mesh.nodes[cell, node]
        for i in range(width):
            for side in range(len(axes) + 1):
                dofs[mesh.facets[cell, side], i] = mesh.dofs[cell, side * width + i]


@kernel
def place_targets(mesh: CellArrays, axes: tuple, layout: Layout, out: ndarray) -> None:
    """Write out[target, axis], the coordinates of the output nodes. They start as NaN."""
    for cell in range(len(mesh.targets)):
        for node, target in enumerate(mesh.targets[cell]):
            if target >= 0 and out[target, 0] != out[target, 0]:
                for axis in range(len(axes)):
                    corner, offset = mesh.points[mesh.nodes[cell, 0], axis], 0.0
                    for i in range(1, mesh.nodes.shape[1]):
                        edge = mesh.points[mesh.nodes[cell, i], axis] - corner
                        offset += layout.output_shapes[node, i] * edge
                    out[target, axis] = corner + offset


@kernel
def has_periodic_vertex(mesh: CellArrays, axes: tuple, node_of: ndarray) -> bool:
    """Whether some vertex lies in two places. ``node_of[vertex]`` starts at -1."""
    for cell in range(len(mesh.nodes)):
        for corner in range(len(axes) + 1):
            vertex, node = mesh.vertices[cell, corner], mesh.nodes[cell, corner]
            earlier, node_of[vertex] = node_of[vertex], node
            if (earlier != node) & (earlier >= 0):
                for axis in range(len(axes)):
                    if mesh.points[earlier, axis] != mesh.points[node, axis]:
                        return True
    return False
