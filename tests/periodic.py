"""A mesh that is periodic in its topology."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import cpp, mesh

from meshes import WORLD, from_arrays
from rtrecover.bridge import versions


def periodic(dim, n, ranks=3, joined=True, bricks=False):
    """The unit square or cube, in slabs of x for the ranks. Its first axes are ``joined``.

    Each cell has nodes of its own. The test is skipped where DOLFINx cannot build that.
    """
    if dolfinx.__version__.startswith("0.9"):
        pytest.skip("DOLFINx 0.9 cannot build such a mesh")
    options = (
        {"cell_type": mesh.CellType[["quadrilateral", "hexahedron"][dim - 2]]} if bricks else {}
    )
    create = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2]
    box = create(MPI.COMM_SELF, *dim * [n], **options)
    corners = box.geometry.x[versions.geometry_nodes(box), :dim]
    places = np.rint(n * corners).astype(int).reshape(-1, dim)
    places[:, : int(joined)] %= n
    places, cells = np.unique(places, axis=0, return_inverse=True)
    slabs = (ranks * corners[..., 0].mean(axis=1)).astype(int)
    ring = from_arrays(places / n, cells.reshape(corners.shape[:2]), ranks=slabs)
    x = corners[ring.topology.original_cell_index].reshape(-1, dim)
    nodes, numbers = cpp.common.IndexMap(WORLD, len(x)), np.arange(len(x), dtype=np.int32)
    element, inputs = versions.coordinate_element(ring), nodes.local_to_global(numbers)
    if dolfinx.__version__.startswith("0.10"):  # which does not unwrap it
        element = element._cpp_object
    of_cells = numbers.reshape(-1, corners.shape[1])
    geometry = mesh.create_geometry(nodes, of_cells, element, x, inputs)
    flat = cpp.mesh.Mesh_float64(WORLD, ring.topology._cpp_object, geometry._cpp_object)
    return mesh.Mesh(flat, ufl.Mesh(ring.ufl_domain().ufl_coordinate_element()))
