"""Kellogg's checkerboard, a known trap for recovery estimators.

On (−1, 1)² the diffusion is about 161 in the first and third quadrants and 1 in the others. The
solution is r^0.1 μ(θ), so nearly all the error sits at the centre, where no polynomial can follow.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import rtrecover
from cases import pictures
from cases.exact import order

GAMMA, RHO = 0.1, np.pi / 4
SIGMA = np.pi / 4 - np.pi / (2 * GAMMA)
CONTRAST = 1 / np.tan(np.pi * GAMMA / 4) ** 2


def diffusion(msh, **_):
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
    return np.sqrt(msh.comm.allreduce(fem.assemble_scalar(fem.form(square))))


def run(degree, subdomains, max_cells):
    def solve(msh, cell_tags):
        u = exact_scalar(msh)
        return rtrecover.MixedProblem(msh, degree, diffusion=diffusion(msh), dirichlet=u).solve()

    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [8, 8])
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    x, y, _ = mesh.compute_midpoints(msh, 2, cells).T
    rows, options = [], {"max_cells": max_cells, "max_steps": 150, "fraction": 0.5}
    tags = mesh.meshtags(msh, 2, cells, (x * y > 0).astype(np.int32))
    for step in rtrecover.adapt(
        solve,
        msh,
        cell_tags=tags,
        subdomains=subdomains,
        weight=lambda m, **_: 1 / diffusion(m),
        **options,
    ):
        error = energy_error(step.flux)
        rows.append((step.num_cells, error, step.estimate.total / error))
        if step.index % 10 == 0 or step.stop:
            pictures.say("{:8} cells, error {:.3e}, effectivity {:.2f}".format(*rows[-1]))
    return step.mesh, np.transpose(rows)


def main(max_cells=10_000):
    figure, (left, middle, right) = pictures.panels(3)
    results = {}
    for degree, subdomains in ((1, False), (2, True), (1, True)):
        name = f"k = {degree}, {'with' if subdomains else 'without'} subdomains"
        pictures.say(name)
        msh, (cells, errors, effectivity) = results[degree, subdomains] = run(
            degree, subdomains, max_cells
        )
        late = cells > cells[-1] / 3
        pictures.say(f"    order {order(cells[late], errors[late]):.2f} over the last tripling")
        pictures.draw_curves(middle, cells, {name: errors}, "Energy error of the flux")
        right.semilogx(cells, effectivity)
    right.set(xlabel="cells", title="Estimate / error", ylim=(0, 1.5))
    right.grid(alpha=0.3)
    pictures.draw_mesh(left, msh, name)
    pictures.save(figure, "checkerboard.png")
    return {key: table for key, (_, table) in results.items()}


if __name__ == "__main__":
    main()
