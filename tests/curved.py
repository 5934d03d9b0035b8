"""Read a curved mesh through Basix alone, without the code that bends it."""

import basix
import numpy as np

import rtrecover
from meshes import WORLD
from rtrecover.bridge import topology, versions


def sample(msh, points, cells=None):
    """x[cell, point, axis] and J[cell, point, axis, reference axis]; by default in owned cells."""
    given = versions.coordinate_element(msh)
    variant = basix.LagrangeVariant(given.variant)
    element = basix.create_element(basix.ElementFamily.P, msh.basix_cell(), given.degree, variant)
    cells = topology.owned_cells(msh) if cells is None else cells
    nodes = msh.geometry.x[versions.geometry_nodes(msh)[cells], : msh.topology.dim].astype(float)
    sums = element.tabulate(1, points)[:, None, :, :, 0] @ (nodes - nodes[:, :1])
    return nodes[:, :1] + sums[0], np.moveaxis(sums[1:], 0, -1)


def volume(msh, cells=None):
    """The volume of some owned cells on all ranks; by default of the mesh."""
    degree = msh.topology.dim * versions.coordinate_element(msh).degree
    points, weights = basix.make_quadrature(msh.basix_cell(), degree)
    return WORLD.allreduce(np.sum(abs(np.linalg.det(sample(msh, points, cells)[1])) @ weights))


def least_quality(msh):
    """The least det J on a lattice, over its mean in the same cell."""
    lattice = basix.create_lattice(msh.basix_cell(), 7, basix.LatticeType.equispaced, True)
    determinants = np.linalg.det(sample(msh, lattice)[1])
    ratios = determinants / determinants.mean(axis=1, keepdims=True)
    return min(WORLD.allgather(ratios.min(initial=1)))


def on_sides(msh, tags, tag, points):
    """For each local side with a tag: the owned cells, x there, and the unit normals."""
    cell = topology.reference_of(msh)
    facets = topology.entities_of_cells(msh, cell.dim - 1)[topology.owned_cells(msh)]
    for side, normal in enumerate(cell.normals):
        cells = np.flatnonzero(np.isin(facets[:, side], tags.find(tag)))
        x, jacobians = sample(msh, cell.on_side(points, side), cells)
        normals = normal @ np.linalg.inv(jacobians)
        yield cells, x, normals / np.linalg.norm(normals, axis=2, keepdims=True)


def side_nodes(msh, tags, tag):
    """(node, axis) The nodes of the facets with a tag, on all ranks."""
    facet = topology.reference_of(msh).facet
    points = facet.lagrange(versions.coordinate_element(msh).degree).points
    found = [x.reshape(-1, x.shape[2]) for _, x, _ in on_sides(msh, tags, tag, points)]
    nodes = np.vstack(WORLD.allgather(np.vstack(found)))
    assert len(nodes)
    return nodes


def bulges(msh):
    """(owned cell) How far its nodes are from those of the straight cell, in roundings."""
    cell = topology.reference_of(msh)
    points = cell.lagrange(versions.coordinate_element(msh).degree).points
    nodes = msh.geometry.x[versions.geometry_nodes(msh)[topology.owned_cells(msh)]]
    offsets = nodes - nodes[:, :1]
    misses = offsets - cell.hats(points) @ offsets[:, : len(cell.corners)]
    return abs(misses).max(axis=(1, 2)) / (np.finfo(nodes.dtype).eps * abs(nodes).max(axis=(1, 2)))


def refine_near(part, point, share=0.2, **fields):
    """Refine the share of a mesh's cells that is nearest to a point; all, if they are bricks."""
    msh = part.mesh
    distances = np.linalg.norm(topology.corners(msh).mean(axis=1) - point, axis=1)
    share = share if topology.reference_of(msh).is_simplex else 1
    limit = np.quantile(np.concatenate(WORLD.allgather(distances)), share)
    cells = np.flatnonzero(distances <= limit)
    return rtrecover.refine(msh, cells, part.cell_tags, part.facet_tags, fields=fields)
