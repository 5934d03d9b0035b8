"""Singular problems: Kellogg's checkerboard, an L-shape, and Fichera's corner."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import rtrecover

GAMMA, RHO = 0.1, np.pi / 4
SIGMA = np.pi / 4 - np.pi / (2 * GAMMA)
CONTRAST = 1 / np.tan(np.pi * GAMMA / 4) ** 2


def checkerboard(n=8, comm=MPI.COMM_WORLD):
    """2 n² triangles on (−1, 1)²."""
    return mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [n, n])


def kellogg_data(msh):
    """The diffusion, about 161 in two quadrants and 1 in the others; and u = r^0.1 μ(θ)."""
    x, y = ufl.SpatialCoordinate(msh)
    side = ufl.conditional(y < 0, -1.0, 1.0)  # the solution is odd
    theta = ufl.atan2(side * y, side * x)
    first = np.cos((np.pi / 2 - SIGMA) * GAMMA) * ufl.cos((theta - np.pi / 2 + RHO) * GAMMA)
    second = np.cos(RHO * GAMMA) * ufl.cos((theta - np.pi + SIGMA) * GAMMA)
    u = side * (x**2 + y**2) ** (GAMMA / 2) * ufl.conditional(x * y > 0, first, second)
    return ufl.conditional(x * y > 0, CONTRAST, 1.0), u


def kellogg(msh, degree):
    """The problem with these data."""
    diffusion, u = kellogg_data(msh)
    return rtrecover.MixedProblem(msh, degree, diffusion=diffusion, dirichlet=u)


def energy_error(flux, diffusion, u):
    """For fluxes without divergence. Green's formula keeps the exact one away from its pole."""
    msh = flux.function_space.mesh
    square = (
        u * ufl.dot(diffusion * ufl.grad(u) - 2 * flux, ufl.FacetNormal(msh)) * ufl.ds(degree=12)
    )
    square += ufl.dot(flux, flux) / diffusion * ufl.dx(degree=2 * flux.ufl_element().degree)
    return np.sqrt(msh.comm.allreduce(fem.assemble_scalar(fem.form(square))))


L_SHAPE_MEAN = 0.08058537738  # ± 4e-10


def l_shape(comm=MPI.COMM_WORLD):
    """96 triangles on (−1, 1)² without x > 0 > y. The cells in [½, ¾] × [¼, ½] have the tag 1."""
    square = checkerboard(8, comm)
    cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    x, y, _ = mesh.compute_midpoints(square, 2, cells).T
    msh = mesh.create_submesh(square, 2, cells[(x < 0) | (y > 0)])[0]
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    x, y, _ = mesh.compute_midpoints(msh, 2, cells).T
    inside = (abs(x - 0.625) < 0.125) & (abs(y - 0.375) < 0.125)
    return msh, mesh.meshtags(msh, 2, cells, inside.astype(np.int32))


def adapt_l_shape(degree, by_goal=True, **options):
    """The steps for −Δu = 1 with u = 0, steered by the mean over the tag 1 or by the bound."""

    def solve(msh, cell_tags):
        return rtrecover.MixedProblem(msh, degree, source=1.0, dirichlet=0.0, cell_tags=cell_tags)

    msh, cell_tags = l_shape()
    goal = (lambda problem: problem.enclose(mean=1)) if by_goal else None
    return rtrecover.adapt(solve, msh, cell_tags=cell_tags, goal=goal, **options)


def fichera(n, comm=MPI.COMM_WORLD):
    """The cube (−1, 1)³ without its first octant, in 42 n³ tetrahedra."""
    cube = mesh.create_box(comm, [3 * [-1], 3 * [1]], 3 * [2 * n])
    cells = np.arange(cube.topology.index_map(3).size_local, dtype=np.int32)
    kept = cells[(mesh.compute_midpoints(cube, 3, cells) < 0).any(axis=1)]
    return mesh.create_submesh(cube, 3, kept)[0]
