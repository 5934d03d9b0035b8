"""Kellogg's checkerboard, on which an estimate misleads and the guaranteed bound does not.

    −div p = 0,    p = K ∇u    on (−1, 1)²,

with K ≈ 161 in the first and third quadrants and 1 in the others. The solution is r^0.1 μ(θ), so
nearly all the error sits at the centre. No polynomial can follow it there, so recovery misses most
of that error. The bound, which drives the refinement here, needs no smoothness.
"""

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import rtrecover

comm = MPI.COMM_WORLD
results = Path(os.environ.get("RTRECOVER_RESULTS", "results"))

GAMMA, RHO = 0.1, np.pi / 4
SIGMA = np.pi / 4 - np.pi / (2 * GAMMA)
CONTRAST = 1 / np.tan(np.pi * GAMMA / 4) ** 2


def diffusion(msh):
    x, y = ufl.SpatialCoordinate(msh)
    return ufl.conditional(x * y > 0, CONTRAST, 1.0)


def exact_scalar(msh):
    x, y = ufl.SpatialCoordinate(msh)
    side = ufl.conditional(y < 0, -1.0, 1.0)  # the solution is odd
    theta = ufl.atan2(side * y, side * x)
    first = np.cos((np.pi / 2 - SIGMA) * GAMMA) * ufl.cos((theta - np.pi / 2 + RHO) * GAMMA)
    second = np.cos(RHO * GAMMA) * ufl.cos((theta - np.pi + SIGMA) * GAMMA)
    return side * (x**2 + y**2) ** (GAMMA / 2) * ufl.conditional(x * y > 0, first, second)


def energy_error(flux):
    """Both fluxes are free of divergence, so Green's formula keeps p away from the centre."""
    msh = flux.function_space.mesh
    u, K, n = exact_scalar(msh), diffusion(msh), ufl.FacetNormal(msh)
    square = u * ufl.dot(K * ufl.grad(u) - 2 * flux, n) * ufl.ds(degree=12)
    square += ufl.dot(flux, flux) / K * ufl.dx
    return np.sqrt(comm.allreduce(fem.assemble_scalar(fem.form(square))))


def solve(msh, cell_tags):
    """Returning the problem makes `adapt` use its bound; returning the flux, the estimate."""
    return rtrecover.MixedProblem(msh, 1, diffusion=diffusion(msh), dirichlet=exact_scalar(msh))


def main(tolerance=0.08):
    msh = mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [8, 8])
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    x, y, _ = mesh.compute_midpoints(msh, 2, cells).T
    materials = mesh.meshtags(msh, 2, cells, (x * y > 0).astype(np.int32))

    rows = []
    say(" cells   lower   error   upper  estimate")
    for step in rtrecover.adapt(solve, msh, cell_tags=materials, tolerance=tolerance):
        bound, weight = step.estimate, 1 / diffusion(step.mesh)
        estimate = rtrecover.estimate(step.flux, weight, subdomains=step.cell_tags).total
        rows.append((step.num_cells, bound.lower, energy_error(step.flux), bound.total, estimate))
        say("{:6} {:7.4f} {:7.4f} {:7.4f} {:9.4f}".format(*rows[-1]))

    scalar = step.solution.recover_scalar(name="u")
    results.mkdir(parents=True, exist_ok=True)
    rtrecover.write(results / "checkerboard.vtu", scalar, step.flux, bound.indicators)
    draw(step.mesh, scalar, *np.transpose(rows))
    say(f"Wrote checkerboard.png and checkerboard.vtu in {results}")
    return np.transpose(rows)


def draw(msh, scalar, cells, lower, error, upper, estimate):
    figure = Figure(figsize=(12.5, 3.9), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    rtrecover.plot(scalar, left, colors="coolwarm", title="The solution")
    rtrecover.plot(msh, middle, title=f"{cells[-1]:.0f} cells")
    right.fill_between(cells, lower, upper, alpha=0.25, label="guaranteed")
    right.loglog(cells, error, color="black", label="true error")
    right.loglog(cells, estimate, "--", color="tab:red", label="estimate")
    right.set(xlim=(100, None), xlabel="cells", title="Energy error of the flux")
    right.tick_params(which="minor", labelbottom=False)
    right.legend(loc="upper right")
    if comm.rank == 0:
        figure.savefig(results / "checkerboard.png")


def say(line):
    if comm.rank == 0:
        print(line, flush=True)


if __name__ == "__main__":
    main()
