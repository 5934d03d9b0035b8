"""Fields with known values, and ways to compare functions with them."""

import itertools

from mpi4py import MPI

import numpy as np
from dolfinx import fem


def polynomial(degree, dim, seed=0):
    """A random vector polynomial, as a function of x[3, points]."""
    exponents = itertools.product(range(degree + 1), repeat=dim)
    powers = np.array([p for p in exponents if sum(p) <= degree])
    coefficients = np.random.default_rng(seed).uniform(-1, 1, (dim, len(powers)))
    return lambda x: coefficients @ np.prod(x[None, :dim] ** powers[:, :, None], axis=1)


def wavy(dim):
    """A smooth vector field that no fit reproduces."""
    return lambda x: np.sin(np.array([[3, 1, 2], [-2, 4, 1], [1, -1, 3]])[:dim] @ x + 0.5)


def evaluate(expression, msh, cells):
    """(cell, point, *shape) A compiled expression's values. DOLFINx 0.9 returns them flat."""
    values = expression.eval(msh, np.ascontiguousarray(cells, np.int32))
    return values.reshape(len(cells), len(expression.X()), *expression.ufl_expression.ufl_shape)


def interpolated(msh, degree, field, dtype=None):
    """The field in a new Raviart–Thomas space."""
    flux = fem.Function(fem.functionspace(msh, ("RT", degree)), dtype=dtype or msh.geometry.x.dtype)
    flux.interpolate(field)
    flux.x.scatter_forward()
    return flux


def largest(values, comm=MPI.COMM_WORLD):
    """The largest magnitude over all ranks, so that an assertion fails on all or none."""
    return comm.allreduce(np.nan_to_num(np.abs(values), nan=np.inf).max(initial=0), op=MPI.MAX)


def by_cell(function):
    """(cell, node, axis) A vector Lagrange function's values, ghosts included."""
    V = function.function_space
    return function.x.array.reshape(-1, V.mesh.geometry.dim)[V.dofmap.list]


def mismatch(recovered, field):
    """The largest error at the Lagrange nodes, ghosts included, relative to the field."""
    V = recovered.function_space
    exact = field(V.tabulate_dof_coordinates().T).T.ravel()
    return largest(recovered.x.array - exact, V.mesh.comm) / largest(exact, V.mesh.comm)
