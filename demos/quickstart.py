"""Solve Poisson's equation in mixed form on a coarse, irregular mesh, and recover the flux.

    −div p = f,    p = ∇u    on the unit square,    u = exp(x + y) sin(2πx) sin(πy).

The lowest Raviart–Thomas flux jumps from cell to cell. The recovered one is continuous and much
closer to p, so the distance between the two estimates the error.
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
results.mkdir(parents=True, exist_ok=True)

# A grid whose inner vertices are moved at random.
n = 12
msh = mesh.create_unit_square(comm, n, n, diagonal=mesh.DiagonalType.left_right)
points = msh.geometry.x[:, :2]
moves = np.random.default_rng(0).uniform(-0.25 / n, 0.25 / n, ((n + 1) ** 2, 2))
points += moves[msh.geometry.input_global_indices] * (abs(points - 0.5) < 0.499)

x, y = ufl.SpatialCoordinate(msh)
u = ufl.exp(x + y) * ufl.sin(2 * ufl.pi * x) * ufl.sin(ufl.pi * y)
p = ufl.grad(u)

problem = rtrecover.MixedProblem(msh, degree=1, source=-ufl.div(p), dirichlet=u)
flux, scalar = problem.solve()
recovered = rtrecover.recover(flux, name="recovered")
estimate = rtrecover.estimate(flux)


def norm(field):
    square = fem.form(ufl.inner(field, field) * ufl.dx(degree=6))
    return np.sqrt(comm.allreduce(fem.assemble_scalar(square)))


raw_error, recovered_error = norm(p - flux), norm(p - recovered)

rtrecover.write(results / "quickstart.vtu", scalar, flux, recovered)
figure = Figure(figsize=(8.4, 3.8), layout="constrained")
left, right = figure.subplots(1, 2)
rtrecover.plot(flux, left, limits=(0, 28), colorbar=False, title=f"Raw: error {raw_error:.2f}")
rtrecover.plot(recovered, right, limits=(0, 28), title=f"Recovered: error {recovered_error:.2f}")

if comm.rank == 0:
    figure.savefig(results / "quickstart.png")
    print(f"L² errors on {2 * n**2} triangles")
    print(f"  raw flux        {raw_error:.4f}, estimated as {estimate.total:.4f}")
    print(f"  recovered flux  {recovered_error:.4f}")
    print(f"Wrote quickstart.png and quickstart.vtu in {results}")
