"""Meshes that gmsh generates."""

from collections import namedtuple
from contextlib import contextmanager

from mpi4py import MPI

import gmsh

try:
    from dolfinx.io.gmsh import model_to_mesh
except ImportError:  # DOLFINx 0.9
    from dolfinx.io.gmshio import model_to_mesh

MeshData = namedtuple("MeshData", ["mesh", "cell_tags", "facet_tags"])


@contextmanager
def model(size):
    """An empty gmsh model, with a target size for its cells."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        yield gmsh.model
    finally:
        gmsh.finalize()


def generate(dim, order=1):
    """Mesh the present model on rank 0, and return the mesh with its tags."""
    if not gmsh.model.getPhysicalGroups(dim):
        gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)], 1)
    if MPI.COMM_WORLD.rank == 0:
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(order)
    return to_dolfinx(dim)


def to_dolfinx(dim):
    """The mesh that the present model has on rank 0, with its tags."""
    return MeshData(*model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=dim)[:3])


def unit_bricks(size, dim=2, order=1):
    """The unit square in quadrilaterals, or the cube in hexahedra that are cut from tetrahedra."""
    with model(size) as shapes:
        gmsh.option.setNumber("Mesh.RecombineAll", dim == 2)
        gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", dim - 1)
        shapes.occ.addRectangle(0, 0, 0, 1, 1) if dim == 2 else shapes.occ.addBox(0, 0, 0, 1, 1, 1)
        shapes.occ.synchronize()
        return generate(dim, order).mesh


def unit_box(size, dim=2, algorithm=6):
    """The unit square or cube. In 2D, algorithm 6 is frontal (the default) and 5 is Delaunay."""
    with model(size) as shapes:
        gmsh.option.setNumber("Mesh.Algorithm", algorithm)
        shapes.occ.addRectangle(0, 0, 0, 1, 1) if dim == 2 else shapes.occ.addBox(0, 0, 0, 1, 1, 1)
        shapes.occ.synchronize()
        return generate(dim).mesh


def unit_ball(size, dim=2, order=2):
    """The unit disc or ball, with curved cells from order 2."""
    with model(size) as shapes:
        shapes.occ.addDisk(0, 0, 0, 1, 1) if dim == 2 else shapes.occ.addSphere(0, 0, 0, 1)
        shapes.occ.synchronize()
        return generate(dim, order).mesh
