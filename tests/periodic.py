"""Meshes that are periodic in their topology."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import cpp, mesh

from meshes import WORLD, from_arrays
from rtrecover.bridge import versions


def periodic(dim, n, ranks=3, joined=True, bricks=False):
    """The unit square or cube, in slabs of x for the ranks. Its first axes are ``joined``."""
    options = (
        {"cell_type": mesh.CellType[["quadrilateral", "hexahedron"][dim - 2]]} if bricks else {}
    )
    create = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2]
    box = create(MPI.COMM_SELF, *dim * [n], **options)
    corners = box.geometry.x[versions.geometry_nodes(box), :dim]
    places = np.rint(n * corners).astype(int).reshape(-1, dim)
    places[:, : int(joined)] %= n
    slabs = (ranks * corners[..., 0].mean(axis=1)).astype(int)
    return _glued(corners, places / n, slabs)


def sector(rings, slices):
    """A quarter of the unit disc in triangles, whose two radii are joined by a rotation."""
    halves = np.array([[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]])
    steps = (np.indices((rings, slices)).reshape(2, -1).T[:, None, None] + halves).reshape(-1, 3, 2)
    ring, turn = steps[(steps[..., 0] == 0).sum(axis=1) < 2].transpose(2, 0, 1)
    z = ring / rings * 1j ** (turn / slices)
    names = np.dstack([ring, (ring > 0) * turn % slices]).reshape(-1, 2)
    return _glued(np.dstack([z.real, z.imag]), 1.0 * names, turn.min(axis=1))


def _glued(corners, names, ranks):
    """Cells with corners[cell, corner, axis], which are one vertex where their names are equal.

    Each cell has nodes of its own. The test is skipped where DOLFINx cannot build that.
    """
    if dolfinx.__version__.startswith("0.9"):
        pytest.skip("DOLFINx 0.9 cannot build such a mesh")
    names, cells = np.unique(names, axis=0, return_inverse=True)
    ring = from_arrays(names, cells.reshape(corners.shape[:2]), ranks=ranks)
    x = corners[ring.topology.original_cell_index].reshape(-1, corners.shape[2])
    nodes, numbers = cpp.common.IndexMap(WORLD, len(x)), np.arange(len(x), dtype=np.int32)
    element, inputs = versions.coordinate_element(ring), nodes.local_to_global(numbers)
    if dolfinx.__version__.startswith("0.10"):  # which does not unwrap it
        element = element._cpp_object
    of_cells = numbers.reshape(-1, corners.shape[1])
    geometry = mesh.create_geometry(nodes, of_cells, element, x, inputs)
    flat = cpp.mesh.Mesh_float64(WORLD, ring.topology._cpp_object, geometry._cpp_object)
    return mesh.Mesh(flat, ufl.Mesh(ring.ufl_domain().ufl_coordinate_element()))
