"""Meshes as plain arrays: (points, cells). They are small, so every rank builds them."""

import itertools
import json
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh
from scipy.spatial import Delaunay

_SHAPES = [["triangle", "tetrahedron"], ["quadrilateral", "hexahedron"]]


def distribute(points, cells, comm=MPI.COMM_WORLD, partitioner=None, order=1, **options):
    """Hand rank 0's copy of the arrays to DOLFINx."""
    dim = points.shape[1]
    is_brick = cells.shape[1] == (order + 1) ** dim
    shape = _SHAPES[is_brick][dim - 2]
    element = basix.ufl.element("Lagrange", shape, order, shape=(dim,), dtype=points.dtype)
    mine = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(
        comm, cells[mine], e=element, x=points[mine], partitioner=partitioner, **options
    )


def square86():
    """Our stand-in for the paper's unpublished Delaunay mesh of the unit square."""
    data = json.loads(Path(__file__).with_name("square86.json").read_text())
    return np.array(data["points"]), np.array(data["cells"])


def perturbed(n, seed=0, dim=2, shift=0.3):
    """The Delaunay mesh of a grid on the unit square or cube, its points moved by ±shift·h."""
    grid = np.stack(np.meshgrid(*dim * [np.linspace(0, 1, n + 1)]), axis=-1).reshape(-1, dim)
    moves = np.random.default_rng(seed).uniform(-shift / n, shift / n, grid.shape)
    points = grid + moves * ((grid > 0) & (grid < 1))
    cells = Delaunay(points).simplices.astype(np.int64)
    volumes = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
    return points, cells[volumes > 1e-12]


def bricks(n, seed=0, dim=2, shift=0.0, turned=False):
    """Quadrilaterals or hexahedra on the unit square or cube, their points moved by ±shift·h.

    With `turned`, points and cells come in random order, and each cell is turned or mirrored.
    """
    rng, index = np.random.default_rng(seed), np.indices(dim * [n + 1]).reshape(dim, -1).T
    points = (index + shift * rng.uniform(-1, 1, index.shape) * (index % n > 0)) / n
    corners = np.indices(dim * [2]).reshape(dim, -1)[::-1].T
    strides = (n + 1) ** np.arange(dim)[::-1]
    cells = np.flatnonzero((index < n).all(axis=1))[:, None] + corners @ strides
    return turn_bricks(points, cells, rng) if turned else (points, cells)


def kuhn(cells):
    """Kuhn's simplices of bricks: one for each path of edges from the first corner to the last."""
    dim = cells.shape[1].bit_length() - 1
    paths = [np.cumsum([0, *steps]) for steps in itertools.permutations(2 ** np.arange(dim))]
    return cells[:, paths].reshape(-1, dim + 1)


def kershaw(n=8, squeeze=0.1):
    """Hexahedra of Kershaw's type on the unit cube: y zigzags along x, and z along y.

    Args:
        n: The number of cells along an edge, a multiple of 8.
        squeeze: The least length of a cell's edge, over that of a cube.
    """
    points, cells = bricks(n, dim=3)
    # A middle layer lies low, climbs, drops, climbs again and stays high.
    swings = np.interp(points[:, :2], np.array([1, 3, 5, 7]) / 8, [-1, 1, -1, 1])
    points[:, 1:] += (1 - squeeze) * np.minimum(points[:, 1:], 1 - points[:, 1:]) * swings
    return points, cells


def turn_bricks(points, cells, rng):
    """The same bilinear or trilinear cells in random order, each under a random symmetry."""
    dim = points.shape[1]
    corners = np.indices(dim * [2]).reshape(dim, -1)[::-1].T
    symmetries = [
        (corners[:, axes] ^ flips) @ 2 ** np.arange(dim)
        for axes in itertools.permutations(range(dim))
        for flips in corners
    ]
    cells = np.take_along_axis(rng.permutation(cells), rng.choice(symmetries, len(cells)), axis=1)
    order = rng.permutation(len(points))
    return points[order], np.argsort(order)[cells]


def quadratic(points, cells):
    """The same cells with the nodes of a map of degree 2, each at the middle of some corners."""
    dim = points.shape[1]
    is_brick = cells.shape[1] == 2**dim
    entities = basix.topology(basix.CellType[_SHAPES[is_brick][dim - 2]])
    nodes = [cells]
    for corners in entities[1 : None if is_brick else 2]:
        listed = np.sort(cells[:, corners]).reshape(-1, len(corners[0]))
        distinct, numbers = np.unique(listed, axis=0, return_inverse=True)
        nodes.append(len(points) + numbers.reshape(len(cells), -1))
        points = np.vstack([points, points[distinct].mean(axis=1)])
    return points, np.hstack(nodes)


def as_quadrilaterals(points, cells):
    """Each triangle split into three quadrilaterals, which meet at its centroid."""
    points, nodes = quadratic(points, cells)
    nodes = np.column_stack([nodes, len(points) + np.arange(len(cells))])
    points = np.vstack([points, points[cells].mean(axis=1)])
    return points, nodes[:, [[0, 5, 4, 6], [1, 3, 5, 6], [2, 4, 3, 6]]].reshape(-1, 4)


def quartered(points, cells):
    """Each triangle split into four similar ones."""
    points, nodes = quadratic(points, cells)
    return points, nodes[:, [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]]].reshape(-1, 3)


def regular(levels):
    """`square86`, quartered `levels` times."""
    return quartered(*regular(levels - 1)) if levels else square86()


def bisected(levels):
    """`square86` under newest vertex bisection, twice a level, from longest-edge labels."""
    points, cells = square86()
    opposite = points[cells[:, [1, 2, 0]]] - points[cells[:, [2, 0, 1]]]
    newest = np.linalg.norm(opposite, axis=2).argmax(axis=1)
    cells = np.take_along_axis(cells, (newest[:, None] + np.arange(3)) % 3, axis=1)
    for _ in range(levels):  # corner 0 is the newest vertex
        points, nodes = quadratic(points, cells)
        cells = nodes[:, [[5, 3, 0], [5, 1, 3], [4, 3, 2], [4, 0, 3]]].reshape(-1, 3)
    return points, cells
