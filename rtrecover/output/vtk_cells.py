"""VTK's numbers for its cells, and its order of their nodes, for any degree."""

import itertools

import numpy as np

from ..reference.cell import (
    HEXAHEDRON,
    INTERVAL,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    ReferenceCell,
)

# The numbers of the cell of degree 1, and of the Lagrange cell.
_NUMBERS = {
    INTERVAL: (3, 68),
    TRIANGLE: (5, 69),
    QUADRILATERAL: (9, 70),
    TETRAHEDRON: (10, 71),
    HEXAHEDRON: (12, 72),
}
# A simplex's edges and faces, by their corners.
_EDGES = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]
_FACES = [(0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1)]
# The other cells' entities, by their coordinates: * stands for all between 0 and 1. This is the
# order in files of version 1.0, which meshio reads too. Version 2.1 swaps the edges 01* and 11*.
_ENTITIES = {
    INTERVAL: "0 1  *",
    QUADRILATERAL: "00 10 11 01  *0 1* *1 0*  **",
    HEXAHEDRON: "000 100 110 010 001 101 111 011  *00 1*0 *10 0*0 *01 1*1 *11 0*1 00* 10* 01* 11*  "
    "0** 1** *0* *1* **0 **1  ***",
}


class VtkCell:
    """VTK's cell of one kind and degree.

    Attributes:
        number: What VTK calls it.
        points: (node, axis) The nodes in the reference cell.
        mirrored: (node) The order of the nodes that reverses the cell's orientation.
    """

    def __init__(self, cell: ReferenceCell, degree: int) -> None:
        if cell in _ENTITIES:
            lattice = _product_lattice(_ENTITIES[cell].split(), degree)
        else:
            lattice = _simplex_lattice(cell.dim, degree)[:, 1:]
        self.number = _NUMBERS[cell][int(degree > 1)]
        self.points = lattice / degree
        swapped = lattice[:, [1, 0, *range(2, cell.dim)]] if cell.dim > 1 else degree - lattice
        self.mirrored = (swapped[:, None] == lattice).all(axis=2).argmax(axis=1)


def _simplex_lattice(dim: int, degree: int) -> np.ndarray:
    """(node, corner) Barycentric coordinates times the degree, from the outside in."""
    if degree <= 0:
        return np.zeros((int(degree == 0), dim + 1), int)
    corners = np.eye(dim + 1, dtype=int)
    steps = np.arange(1, degree)[:, None]
    edges = [(degree - steps) * corners[a] + steps * corners[b] for a, b in _EDGES[: 3 * dim - 3]]
    in_face = 1 + _simplex_lattice(2, degree - 3)
    faces = [in_face @ corners[[*face]] for face in _FACES if dim == 3]
    inner = 1 + _simplex_lattice(dim, degree - dim - 1)
    return np.vstack([degree * corners, *edges, *faces, inner])


def _product_lattice(entities: list[str], degree: int) -> np.ndarray:
    """(node, axis) Coordinates times the degree. In each entity, the first axis runs fastest."""
    steps = {"0": range(1), "1": range(degree, degree + 1), "*": range(1, degree)}
    grids = (itertools.product(*(steps[axis] for axis in reversed(each))) for each in entities)
    return np.array([node[::-1] for grid in grids for node in grid])
