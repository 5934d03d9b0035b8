"""Tabulate, once for a mesh, what many patches share: stars, entities and targets.

``corners``, ``sides`` and ``axes`` are tuples 0, 1, ..., so that Numba unrolls the loops over them.
"""

from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import kernel
from ..scheme import EntityLayout


class CellArrays(NamedTuple):
    """Cells with a finite element space on them. All numbers are local.

    Attributes:
        points: (node, axis) Coordinates; axes beyond the dimension are ignored.
        nodes: (cell, node) Geometry nodes, corners first.
        vertices: (cell, corner) Patches form around these.
        facets: (cell, side) Patches grow across these.
        edges: (cell, edge) It has no columns unless the edges of a solid have rows.
        orientations: (cell) DOLFINx's bits, which say how each facet and edge is turned.
        dofs: (cell, dof) The flux's degrees of freedom.
        targets: (cell, Lagrange node) Where each recovered value goes; -1 for nowhere.
    """

    points: ndarray
    nodes: ndarray
    vertices: ndarray
    facets: ndarray
    edges: ndarray
    orientations: ndarray
    dofs: ndarray
    targets: ndarray


CELL_SHAPES = {
    "points": "point, coordinate",
    "nodes": "cell, node >= corner",
    "vertices": "cell, corner",
    "facets": "cell, side",
    "edges": "cell, edge",
    "orientations": "cell",
    "dofs": "cell, dof",
    "targets": "cell, lagrange_node",
}


@kernel(
    vertices="cell, corner -> offset - 2",
    corners="corner",
    offsets="offset",
    cells="_ == cell * corner",
    codes="_ == cell * corner",
)
def sort_corners(
    vertices: ndarray, corners: tuple, offsets: ndarray, cells: ndarray, codes: ndarray
) -> None:
    """List the cells around each vertex, by a counting sort of all cells' corners.

    Args:
        vertices: (cell, corner) The vertices of the cells.
        corners: 0, 1, ... for the corners of a cell.
        offsets: Zeros, two more than there are vertices. Receives where each vertex's list begins.
        cells: Receives the lists of cells, one after another.
        codes: Receives for each entry which corner of that cell the vertex is.
    """
    for cell in range(len(vertices)):
        for corner in range(len(corners)):
            offsets[vertices[cell, corner] + 2] += 1
    for vertex in range(1, len(offsets)):
        offsets[vertex] += offsets[vertex - 1]
    ends = offsets[1:]
    for cell in range(len(vertices)):
        for corner in range(len(corners)):
            vertex = vertices[cell, corner]
            at = ends[vertex]
            cells[at] = cell
            codes[at] = corner
            ends[vertex] = at + 1


@kernel(facets="cell, side -> facet", sides="side", out="facet, _ == 2")
def pair_cells(facets: ndarray, sides: tuple, out: ndarray) -> None:
    """Write each facet's first and last cell to out[facet], given facets[cell, side]."""
    last = len(facets) - 1
    for cell in range(last + 1):
        for side in range(len(sides)):
            out[facets[last - cell, side], 0] = last - cell
            out[facets[cell, side], 1] = cell


@kernel(
    mesh=CELL_SHAPES,
    of_cells="cell, own -> entity",
    layout={
        "nodes": "own, orientation, i -> node",
        "bits": "own, _ == 2",
        "dofs": "own, orientation, j -> dof",
    },
    nodes="entity, i",
    dofs="entity, j",
)
def tabulate_entities(
    mesh: CellArrays, of_cells: ndarray, layout: EntityLayout, nodes: ndarray, dofs: ndarray
) -> None:
    """List the geometry nodes and the degrees of freedom of all entities of one kind.

    Args:
        mesh: The cells.
        of_cells: (cell, entity) The cells' facets, or their edges.
        layout: Where those lie in the reference cell.
        nodes: (entity, i) Receives the nodes, in the entity's global orientation.
        dofs: (entity, i) Receives the degrees of freedom likewise.
    """
    for cell in range(len(of_cells)):
        for e in range(of_cells.shape[1]):
            entity = of_cells[cell, e]
            orientation = mesh.orientations[cell] >> layout.bits[e, 0] & layout.bits[e, 1]
            for i in range(nodes.shape[1]):
                nodes[entity, i] = mesh.nodes[cell, layout.nodes[e, orientation, i]]
            for i in range(dofs.shape[1]):
                dofs[entity, i] = mesh.dofs[cell, layout.dofs[e, orientation, i]]


@kernel(
    mesh=CELL_SHAPES | {"nodes": "cell, node -> point", "targets": "cell, lagrange_node -> target"},
    axes="dim <= coordinate",
    shapes="lagrange_node, node",
    holders="target, _ == 2",
    out="target, dim",
)
def place_targets(
    mesh: CellArrays, axes: tuple, shapes: ndarray, holders: ndarray, out: ndarray
) -> None:
    """Write the coordinates of the targets that the cells have to out[target, axis].

    Args:
        mesh: The cells.
        axes: 0, 1, ... for the axes.
        shapes: (Lagrange node, geometry node) The geometry's basis at the targets of a cell.
        holders: (target, 2) Starts at -1, and receives a cell and its Lagrange node there.
        out: (target, axis) Receives the coordinates.
    """
    # Two passes spare the test for a target's first cell, which the CPU could not predict.
    for cell in range(len(mesh.targets)):
        for node in range(mesh.targets.shape[1]):
            target = mesh.targets[cell, node]
            if target >= 0:
                holders[target, 0] = cell
                holders[target, 1] = node
    for target in range(len(out)):
        cell = holders[target, 0]
        for axis in range(len(axes) if cell >= 0 else 0):
            corner = mesh.points[mesh.nodes[cell, 0], axis]
            offset = 0.0
            for i in range(1, mesh.nodes.shape[1]):
                edge = mesh.points[mesh.nodes[cell, i], axis] - corner
                offset += shapes[holders[target, 1], i] * edge
            out[target, axis] = corner + offset


@kernel(
    mesh=CELL_SHAPES
    | {"nodes": "cell, node >= corner -> point", "vertices": "cell, corner -> vertex"},
    corners="corner",
    axes="_ <= coordinate",
    node_of="vertex",
)
def has_periodic_vertex(mesh: CellArrays, corners: tuple, axes: tuple, node_of: ndarray) -> bool:
    """Whether the cells put some vertex in two places. ``node_of[vertex]`` is overwritten."""
    for cell in range(len(mesh.nodes)):
        for corner in range(len(corners)):
            node_of[mesh.vertices[cell, corner]] = mesh.nodes[cell, corner]
    for cell in range(len(mesh.nodes)):
        for corner in range(len(corners)):
            node = mesh.nodes[cell, corner]
            other = node_of[mesh.vertices[cell, corner]]
            if other != node:
                for axis in range(len(axes)):
                    if mesh.points[other, axis] != mesh.points[node, axis]:
                        return True
    return False
