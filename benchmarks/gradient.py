"""The gradient of a Lagrange solution: its recovery, and its bounds.

All figures are relative to the raw gradient's error, for the solutions of `accuracy`, which did not
tune the fit. The errors are their geometric means, and the bounds are the worst.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import rtrecover
from cases import exact, grids

from .accuracy import SOLUTIONS, geometric_mean
from .peers import Projection, ngsolve_averaged_gradient
from .timing import header, row


def meshes():
    yield "86 triangles", grids.distribute(*grids.square86())
    yield "perturbed 40²", grids.distribute(*grids.perturbed(40))
    yield "perturbed 40² quadrilaterals", grids.distribute(*grids.bricks(40, shift=0.2))
    yield "6,000 tetrahedra", mesh.create_unit_cube(MPI.COMM_WORLD, 10, 10, 10)
    yield "10³ cubes", grids.distribute(*grids.bricks(10, dim=3))


def relative_errors(msh, degree, solution):
    problem, gradient, u = exact.manufacture(msh, degree, solution)
    u_h = exact.galerkin(msh, degree, u)
    fields = ufl.grad(u_h), Projection(u_h).from_scratch(), rtrecover.recover_gradient(u_h)
    raw, projected, recovered = (exact.norm(gradient - each, 8) for each in fields)
    averaged = raw * ngsolve_averaged_gradient(msh, degree, solution)
    bound = problem.error_bound(scalar=u_h)
    return np.array([projected, averaged, recovered, bound.lower, bound.total]) / raw


if __name__ == "__main__":
    header("Mesh", "k", "Projection", "NGSolve", "`recover_gradient`", "`lower`", "`total`")
    for name, msh in meshes():
        for degree in (1, 2):
            errors = np.array([relative_errors(msh, degree, solution) for solution in SOLUTIONS])
            figures = *geometric_mean(errors[:, :3], axis=0), errors[:, 3].min(), errors[:, 4].max()
            row(name, degree, *(f"{each:.3f}" for each in figures))
