"""Meshes for the tests. Every rank builds the same arrays, and rank 0 hands them to DOLFINx."""

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import cpp, mesh

from cases import grids
from rtrecover.bridge import versions

WORLD = MPI.COMM_WORLD


def from_arrays(points, cells, comm=WORLD, ghost_mode=mesh.GhostMode.none, ranks=None, order=1):
    """A mesh of any cells. `ranks` gives each cell's owner, modulo the number of ranks."""
    dim = points.shape[1]
    if ranks is None:
        partitioning = versions.partitioning(ghost_mode, mesh.create_mesh)
    else:
        is_brick = cells.shape[1] == (order + 1) ** dim
        corners, on_facet = (2**dim, 2 ** (dim - 1)) if is_brick else (dim + 1, dim)
        owners = np.asarray(ranks) % comm.size
        destinations = _destinations(cells[:, :corners], on_facet, owners, ghost_mode)

        def partitioner(*_):
            return destinations if comm.rank == 0 else _adjacency([])

        partitioning = {"partitioner": partitioner}
    return grids.distribute(points, cells, comm, order=order, **partitioning)


def _destinations(cells, on_facet, owners, ghost_mode):
    """For each cell its owner, then the ranks that hold it as a ghost."""
    shared = (cells[:, None, :, None] == cells[None, :, None, :]).sum(axis=(2, 3))
    touching = (shared == on_facet) & (ghost_mode != mesh.GhostMode.none)
    return _adjacency(
        [[own, *(set(owners[row]) - {own})] for own, row in zip(owners, touching, strict=True)]
    )


def _adjacency(rows):
    data = np.array([rank for row in rows for rank in row], dtype=np.int32)
    offsets = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    return cpp.graph.AdjacencyList_int32(data, offsets)


def shuffled(points, cells, seed=0):
    """The same mesh with vertices, cells and each cell's corners in random order."""
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(points))
    return points[order], rng.permuted(np.argsort(order)[rng.permutation(cells)], axis=1)


def tag_cells(msh, material_at):
    """Tags on the owned cells, from a function of their midpoints x[3, cells]."""
    dim = msh.topology.dim
    cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    values = material_at(mesh.compute_midpoints(msh, dim, cells).T)
    return mesh.meshtags(msh, dim, cells, np.asarray(values, dtype=np.int32))


def import_gmsh():
    """The gmsh module; skips the test where it or its system libraries are missing."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"gmsh cannot be loaded: {error}")
    return gmsh


def outside(name, dim):
    """The mesh data of a public mesh in the folder $RTRECOVER_MESHES; skips without it."""
    if not os.environ.get("RTRECOVER_MESHES"):
        pytest.skip("RTRECOVER_MESHES names no folder of public meshes")
    gmsh = import_gmsh()
    from cases.generated import to_dolfinx

    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.merge(str(Path(os.environ["RTRECOVER_MESHES"]) / name))
        if not gmsh.model.getPhysicalGroups(dim):
            gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)], 1)
        return to_dolfinx(dim)
    finally:
        gmsh.finalize()


def tag_sides(msh):
    """Tag the boundary of the unit square or cube: 2·axis + 1 at 0, and 2·axis + 2 at 1."""
    dim = msh.topology.dim
    facets = mesh.locate_entities_boundary(msh, dim - 1, lambda x: np.full(x.shape[1], True))
    middles = mesh.compute_midpoints(msh, dim - 1, facets)[:, :dim]
    axis = abs(middles - 0.5).argmax(axis=1)
    tags = 2 * axis + 1 + (middles[np.arange(len(facets)), axis] > 0.5)
    return mesh.meshtags(msh, dim - 1, facets, tags.astype(np.int32))


def tensor(xs, ys):
    """Points and cells of a grid of rectangles, each cut in two."""
    points = np.stack(np.meshgrid(xs, ys, indexing="ij"), axis=-1).reshape(-1, 2).astype(float)
    first = np.arange(len(points)).reshape(len(xs), -1)[:-1, :-1].reshape(-1, 1, 1)
    n = len(ys)
    return points, (first + np.array([[0, n, n + 1], [0, 1, n + 1]])).reshape(-1, 3)


def fan(count):
    """Points and cells of a regular polygon, cut into triangles around its centre."""
    angles, ring = np.linspace(0, 2 * np.pi, count, endpoint=False), np.arange(count)
    points = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    return points, np.column_stack([0 * ring, 1 + ring, 1 + (ring + 1) % count])


def crossed(n, comm=WORLD):
    """The unit square, with half of its vertices in four-cell stars."""
    return mesh.create_unit_square(comm, n, n, diagonal=mesh.DiagonalType.crossed)


CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def irregular(cell, n=None, order=1, **options):
    """The unit square or cube in perturbed cells of every orientation; curved at order 2."""
    dim = 2 + CELLS.index(cell) // 2
    n = n or (6 if dim == 2 else 3)
    if cell in CELLS[::2]:
        points, cells = shuffled(*grids.perturbed(n, dim=dim, shift=0.2))
    else:
        points, cells = grids.bricks(n, dim=dim, shift=0.2, turned=True)
    if order == 2:
        points, cells = grids.quadratic(points, cells)
        points = points + 0.03 * np.sin(4 * points[:, ::-1])
    return from_arrays(points, cells, order=order, **options)
