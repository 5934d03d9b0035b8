"""The gradient of a Lagrange solution of the paper's problem: its recovery, and its bounds.

All figures are relative to the raw gradient's error, for k = 1 and k = 2.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import rtrecover
from cases import exact, grids

from .peers import Projection, ngsolve_averaged_gradient
from .timing import header, row


def meshes():
    yield "86 triangles", grids.distribute(*grids.square86())
    yield "refined 3 times", grids.distribute(*grids.regular(3))
    yield "perturbed 40²", grids.distribute(*grids.perturbed(40))
    yield "perturbed 40² quadrilaterals", grids.distribute(*grids.bricks(40, shift=0.2))
    yield "6,000 tetrahedra", mesh.create_unit_cube(MPI.COMM_WORLD, 10, 10, 10)
    yield "10³ cubes", grids.distribute(*grids.bricks(10, dim=3))


def relative_errors(msh, degree):
    problem, gradient, u = exact.manufacture(msh, degree)
    u_h = exact.galerkin(msh, degree, u)
    fields = ufl.grad(u_h), Projection(u_h).from_scratch(), rtrecover.recover_gradient(u_h)
    raw, projected, recovered = (exact.norm(gradient - each, 8) for each in fields)
    bound, averaged = problem.error_bound(scalar=u_h), raw * ngsolve_averaged_gradient(msh, degree)
    return np.array([projected, averaged, recovered, bound.lower, bound.total]) / raw


if __name__ == "__main__":
    header("Mesh", "Projection", "NGSolve", "`recover_gradient`", "`lower`", "`total`")
    for name, msh in meshes():
        columns = zip(relative_errors(msh, 1), relative_errors(msh, 2), strict=True)
        row(name, *(f"{first:.3f}, {second:.3f}" for first, second in columns))
