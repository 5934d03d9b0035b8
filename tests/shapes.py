"""Functions of any shape and element with known values, and a curved mesh with a known map."""

import itertools
import math

import numpy as np
from dolfinx import fem

from cases import grids
from meshes import WORLD, from_arrays, shuffled, tensor
from rtrecover.reference.cell import HEXAHEDRON, QUADRILATERAL


def polynomials(degree, dim, shape=(), dtype=np.float64, symmetric=False):
    """A random polynomial for each component, as a function of x[axis, point]."""
    exponents = itertools.product(range(degree + 1), repeat=dim)
    powers = np.array([p for p in exponents if sum(p) <= degree])
    real, imaginary = np.random.default_rng(degree).uniform(-1, 1, (2, *shape, len(powers)))
    weights = real + 1j * imaginary if np.dtype(dtype).kind == "c" else real
    weights = weights + weights.swapaxes(0, 1) if symmetric else weights
    weights = weights.reshape(math.prod(shape), -1)
    return lambda x: weights @ np.prod(x[None, :dim] ** powers[:, :, None], axis=1)


def function(msh, element, formula, dtype=np.float64, name="f"):
    """The formula's interpolant, with wrong ghost values."""
    u = fem.Function(fem.functionspace(msh, element), dtype=dtype, name=name)
    u.interpolate(formula)
    spoil_ghosts(u)
    return u


def noise(msh, element, dtype=np.float64):
    """A function with random coefficients, and wrong ghost values."""
    u = fem.Function(fem.functionspace(msh, element), dtype=dtype, name="noise")
    numbers = u.x.array.view(u.x.array.real.dtype)
    numbers[:] = np.random.default_rng(WORLD.rank).uniform(-1, 1, len(numbers))
    spoil_ghosts(u)
    return u


def spoil_ghosts(u):
    dofmap = u.function_space.dofmap
    u.x.array[dofmap.index_map.size_local * dofmap.index_map_bs :] = 1e9


def bent_square(n):
    """Second-order triangles, and the map of area 1 that takes the unit square onto them."""

    def bend(x):
        return x + np.outer(0.9 * x[:, 0] * (0.8 - x[:, 0]), [0, 1])

    points, cells = shuffled(*tensor(*2 * [np.linspace(0, 1, n + 1)]))
    edges = np.sort(cells[:, [[1, 2], [0, 2], [0, 1]]].reshape(-1, 2))
    edges, numbers = np.unique(edges, axis=0, return_inverse=True)
    cells = np.hstack([cells, len(points) + numbers.reshape(-1, 3)])
    return from_arrays(bend(np.vstack([points, points[edges].mean(axis=1)])), cells, order=2), bend


def bent_bricks(n, dim=2, order=2, **options):
    """Turned bricks of some order, and the quadratic map that takes the unit box onto them."""

    def bend(x):
        return x + np.outer(0.9 * x[:, 0] * (0.8 - x[:, 0]), np.eye(dim)[-1])

    points, cells = grids.bricks(n, dim=dim, turned=True)
    cell = QUADRILATERAL if dim == 2 else HEXAHEDRON
    nodes = cell.hats(cell.lagrange(order).points) @ points[cells]
    points, numbers = np.unique(nodes.reshape(-1, dim).round(14), axis=0, return_inverse=True)
    return from_arrays(bend(points), numbers.reshape(len(cells), -1), order=order, **options), bend
