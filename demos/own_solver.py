"""Recovery, defect correction, a conservative flux and a bound, added to a plain DOLFINx script.

Poisson's equation −div p = f, p = ∇u, with u = g on the boundary, in mixed form:

    (p, q) + (u, div q) = ⟨g, q·n⟩,    (div p, v) = −(f, v).
"""

import os
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from matplotlib.figure import Figure
from petsc4py import PETSc

import rtrecover

comm = MPI.COMM_WORLD
results = Path(os.environ.get("RTRECOVER_RESULTS", "results"))
results.mkdir(parents=True, exist_ok=True)

# The script that you already have, here on a grid whose inner vertices are moved at random.
size, degree = 32, 2
msh = mesh.create_unit_square(comm, size, size, diagonal=mesh.DiagonalType.left_right)
points = msh.geometry.x[:, :2]
moves = np.random.default_rng(0).uniform(-0.25 / size, 0.25 / size, ((size + 1) ** 2, 2))
points += moves[msh.geometry.input_global_indices] * (abs(points - 0.5) < 0.499)

x, y = ufl.SpatialCoordinate(msh)
g = ufl.exp(x) * ufl.sin(ufl.pi * (x + 2 * y))  # also the exact solution
f, n = -ufl.div(ufl.grad(g)), ufl.FacetNormal(msh)

RT = basix.ufl.element("RT", "triangle", degree)
DG = basix.ufl.element("DG", "triangle", degree - 1)
W = fem.functionspace(msh, basix.ufl.mixed_element([RT, DG]))
(p, u), (q, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
a = (ufl.inner(p, q) + ufl.inner(u, ufl.div(q)) + ufl.inner(ufl.div(p), v)) * ufl.dx
L = ufl.inner(g * n, q) * ufl.ds - ufl.inner(f, v) * ufl.dx
mumps = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
prefix = {} if dolfinx.__version__.startswith("0.9.") else {"petsc_options_prefix": "poisson_"}
problem = petsc.LinearProblem(a, L, petsc_options=mumps, **prefix)
w = problem.solve()
flux, scalar = w.split()

# 1. A continuous flux.
recovered = rtrecover.recover(flux, name="recovered")

# 2. Defect correction restores the extra order on an irregular mesh. A round is one more load for
# the factorisation at hand. If the flux has essential conditions, zero their entries in the load.
shifted, shift = w.copy(), fem.Function(W)
for _ in range(2):
    defect = rtrecover.flux_defect(shifted.sub(0))
    load = petsc.assemble_vector(fem.form(-ufl.inner(defect, q) * ufl.dx))
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    problem.solver.solve(load, shift.x.petsc_vec)
    shift.x.scatter_forward()
    shifted.x.array[:] = w.x.array + shift.x.array
corrected = rtrecover.recover(shifted.sub(0), name="corrected")

# 3. A better flux with the same divergence, by local work.
conservative = rtrecover.recover_conservative(flux, name="conservative")

# 4. Guaranteed bounds of the error. They need to know the equation.
bound = rtrecover.MixedProblem(msh, degree, source=f, dirichlet=g).error_bound(flux, scalar)


def norm(field):
    square = fem.form(ufl.inner(field, field) * ufl.dx(degree=8))
    return np.sqrt(comm.allreduce(fem.assemble_scalar(square)))


fluxes = {"raw": flux, "recovered": recovered, "corrected": corrected, "conservative": conservative}
errors = {name: norm(ufl.grad(g) - each) for name, each in fluxes.items()}

rtrecover.write(results / "own_solver.vtu", recovered, corrected, conservative, bound.indicators)
figure = Figure(figsize=(9.4, 3.8), layout="constrained")
left, right = figure.subplots(1, 2)
rtrecover.plot(conservative, left, title="The conservative flux")
rtrecover.plot(bound.indicators, right, colors="magma", title="Each cell's part of the bound")

if comm.rank == 0:
    figure.savefig(results / "own_solver.png")
    for name, error in errors.items():
        print(f"L² error of the {name + ' flux':18} {error:.3e}")
    print(f"The raw error is guaranteed to lie between {bound.lower:.3e} and {bound.total:.3e}")
    print(f"Wrote own_solver.png and own_solver.vtu in {results}")
